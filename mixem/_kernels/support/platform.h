/* Platform-specific code: the OpenMP loop, a fork handler, and detection of instruction sets. */
#ifndef MIXEM_PLATFORM_H
#define MIXEM_PLATFORM_H

#include <Python.h>

#ifdef _OPENMP
#include <omp.h>
#define HAS_OPENMP 1
#define openmp_threads() omp_get_max_threads()
#else
#define HAS_OPENMP 0
#define openmp_threads() 1
#endif

/* Attempts at a lock before sleeping on it: about 0.1 ms, roughly what waking up would cost. */
#define LOCK_SPINS 5000
#define MICROSECONDS_BETWEEN_POLLS 50000

/* Wait until another thread releases the lock, and call poll(alarm) periodically. */
static inline void poll_until_released(PyThread_type_lock lock, void (*poll)(void *), void *alarm) {
    int spin;
    for (spin = 0; spin < LOCK_SPINS; spin++)
        if (PyThread_acquire_lock(lock, NOWAIT_LOCK)) return;
    while (PyThread_acquire_lock_timed(lock, MICROSECONDS_BETWEEN_POLLS, 0) != PY_LOCK_ACQUIRED)
        poll(alarm);
}

/* Run task(context, index, thread) for every index below count, on `team` threads.
 *
 * This is the library's only parallel loop. It is written in C because Cython's prange takes the
 * GIL on entry and exit, and a caller of the C API may hold the GIL on another thread.
 *
 * Unless `alarm` is NULL, thread 0 polls it while it waits for the others. It could not do that in
 * OpenMP's barrier, so it waits on a lock, which the last thread to finish releases. */
static inline void openmp_for(Py_ssize_t count, void (*task)(void *, Py_ssize_t, int),
                              void *context, int team, int grain, void (*poll)(void *),
                              void *alarm) {
    Py_ssize_t index;
#ifdef _OPENMP
    PyThread_type_lock busy = alarm == NULL ? NULL : PyThread_allocate_lock();
    int finished = 0;
    if (busy != NULL) PyThread_acquire_lock(busy, WAIT_LOCK);
#pragma omp parallel num_threads(team)
    {
        int thread = omp_get_thread_num();
#pragma omp for schedule(dynamic, grain) nowait
        for (index = 0; index < count; index++) task(context, index, thread);
        if (busy != NULL) {
#pragma omp critical(mixem_finished)
            if (++finished == omp_get_num_threads()) PyThread_release_lock(busy);
            if (thread == 0) {
                poll_until_released(busy, poll, alarm);
                PyThread_release_lock(busy);
            }
        }
    }
    if (busy != NULL) PyThread_free_lock(busy);
#else
    for (index = 0; index < count; index++) task(context, index, 0);
#endif
}

/* Register a function to run in a forked child. Unlike Python's os.register_at_fork, this also
 * covers a fork by C code. */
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
