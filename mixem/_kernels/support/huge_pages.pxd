# Requests transparent huge pages for a large workspace, on Linux.
#
# Page faults in a large workspace can take a quarter of the time of a pass, as measured in the
# Kalman smoother with 12 states and missing values. Huge pages avoid them.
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
