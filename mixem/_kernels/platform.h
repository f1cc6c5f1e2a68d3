/* What the compiler, the processor and OpenMP offer. */
#ifndef MIXEM_PLATFORM_H
#define MIXEM_PLATFORM_H

#ifdef _OPENMP
#include <omp.h>
#define HAS_OPENMP 1
#define openmp_threads() omp_get_max_threads()
#define openmp_thread() omp_get_thread_num()
#else
#define HAS_OPENMP 0
#define openmp_threads() 1
#define openmp_thread() 0
#endif

/* Cython's prange takes the GIL on its way in and out, which callers of the C API may hold on
 * another thread. So the one parallel loop is written here. */
static inline void openmp_for(Py_ssize_t count, void (*task)(void *, Py_ssize_t, int), void *context,
                              int team, int grain) {
    Py_ssize_t index;
#ifdef _OPENMP
#pragma omp parallel for num_threads(team) schedule(dynamic, grain)
#endif
    for (index = 0; index < count; index++) task(context, index, openmp_thread());
}

/* Unlike Python's os.register_at_fork, this also sees a fork by C. */
#ifdef _WIN32
#define in_forked_child(function) ((void)0)
#else
#include <pthread.h>
#define in_forked_child(function) pthread_atfork(NULL, NULL, function)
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
