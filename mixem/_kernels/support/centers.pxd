from libc.stdint cimport uint64_t

from mixem._kernels.support.runtime cimport Alarm
from mixem._kernels.support.subsample cimport DataSummary
from mixem._kernels.vector.structs cimport Rows


cdef enum Method:
    KMEANS  # k-means++ seeds, Lloyd's iterations, and trades of a split for a merge
    SPREAD_ROWS  # k-means++ seeds alone
    RANDOM_ROWS
    RANDOM_MEANS  # drawn with the data's mean and covariance (NKM 3.4)
    WARD  # hierarchical clustering
    FARTHEST  # k-means with one center fewer, and the row that is farthest from those
    WITHOUT_SMALLEST  # k-means, whose smallest cluster then gives its center to the widest
    RAW_KMEANS  # k-means in the columns' units, for a model that depends on those

cdef Py_ssize_t centers_workspace(Py_ssize_t n, Py_ssize_t d, Py_ssize_t k) noexcept nogil
cdef void find_centers(
    const Rows* rows, Py_ssize_t d, Py_ssize_t k, const DataSummary* data_summary, Method method,
    uint64_t seed, double* workspace, double* centers, double* metric, Alarm* alarm, int thread,
) noexcept nogil
cdef void give_to_components(
    const Rows* rows, Py_ssize_t d, Py_ssize_t k, Py_ssize_t number, bint are_unlike,
    const double* metric, double* centers, double* scratch,
) noexcept nogil


cdef inline Py_ssize_t giving_workspace(Py_ssize_t d, Py_ssize_t k) noexcept nogil:
    return k * (d + 1)


cdef inline Method varied_method(Py_ssize_t number, bint has_units) noexcept nogil:
    """For start `number` of the automatic ones. They ignore the columns' units, but for every
    fourth one of a model that depends on those."""
    if has_units and number % 4 == 2:
        return RAW_KMEANS
    if number == 1:
        return FARTHEST
    if number == 3:
        return WITHOUT_SMALLEST
    if number % 2 or number == 2:
        return SPREAD_ROWS
    return RANDOM_ROWS if number % 4 else KMEANS


cdef inline uint64_t root_of(uint64_t seed) noexcept nogil:
    """Start j uses root + j, so neighbouring seeds must have roots far apart."""
    return seed * 0xD1342543DE82EF95ULL
