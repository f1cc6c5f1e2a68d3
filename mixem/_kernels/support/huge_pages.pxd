# Page faults in a large workspace can take a quarter of a pass, as they did in the Kalman smoother
# with 12 states and missing values. Linux avoids them with huge pages, where it is asked to.
cdef extern from * nogil:
    """
    #ifdef __linux__
    #include <sys/mman.h>
    #endif
    static inline void ask_for_huge_pages(double *start, size_t count) {
    #ifdef MADV_HUGEPAGE
        size_t page = (size_t)1 << 21, first = ((size_t)start + page - 1) / page * page;
        size_t end = (size_t)(start + count) / page * page;
        if (end > first + page) madvise((void *)first, end - first, MADV_HUGEPAGE);
    #endif
    }
    """
    void ask_for_huge_pages(double* start, size_t count)
