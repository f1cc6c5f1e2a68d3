/* What the compiler, the processor and OpenMP offer. */
#ifndef MIXEM_PLATFORM_H
#define MIXEM_PLATFORM_H

#ifdef _OPENMP
#include <omp.h>
#define HAS_OPENMP 1
#define openmp_threads() omp_get_max_threads()
#else
#define HAS_OPENMP 0
#define openmp_threads() 1
#endif

/* These builtins also check that the operating system saves the wide registers. */
#if defined(__x86_64__) && defined(__GNUC__)
#define has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#define has_avx512()                                                                     \
    (has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") \
     && __builtin_cpu_supports("avx512vl"))
#else
#define has_avx2() 0
#define has_avx512() 0
#endif

#endif
