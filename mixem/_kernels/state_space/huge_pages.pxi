# With missing values every row has a stage, and the page faults of that memory took a quarter of
# the smoother's time for 12 states. Linux avoids them with huge pages, where it is asked to.
cdef extern from * nogil:
    """
    #ifdef __linux__
    #include <sys/mman.h>
    #endif
    static void ask_for_huge_pages(double *start, size_t count) {
    #ifdef MADV_HUGEPAGE
        size_t page = (size_t)1 << 21, first = ((size_t)start + page - 1) / page * page;
        size_t end = (size_t)(start + count) / page * page;
        if (end > first + page) madvise((void *)first, end - first, MADV_HUGEPAGE);
    #endif
    }
    """
    void ask_for_huge_pages(double* start, size_t count)
