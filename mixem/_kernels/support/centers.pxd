# The interface of centers.pyx, which chooses cluster centers for EM's starting values.
from libc.stdint cimport uint64_t

from mixem._kernels.support.runtime cimport Alarm
from mixem._kernels.support.subsample cimport DataSummary
from mixem._kernels.vector.structs cimport Rows


# The ways of choosing centers.
cdef enum Method:
    KMEANS  # k-means++ seeds, Lloyd's iterations, and split-and-merge steps
    SPREAD_ROWS  # only the k-means++ seeds
    RANDOM_ROWS
    RANDOM_MEANS  # drawn with the data's mean and covariance (NKM 3.4)
    WARD  # hierarchical clustering by Ward's criterion
    FARTHEST  # k-means with k - 1 centers, plus the row that is farthest from them
    WITHOUT_SMALLEST  # k-means, after which the smallest cluster's center splits another cluster
    RAW_KMEANS  # k-means on unstandardized columns, for a model that depends on their units

cdef Py_ssize_t centers_workspace(Py_ssize_t n, Py_ssize_t d, Py_ssize_t k) noexcept nogil
cdef void find_centers(
    const Rows* rows, Py_ssize_t d, Py_ssize_t k, const DataSummary* data_summary, Method method,
    uint64_t seed, double* workspace, double* centers, double* metric, Alarm* alarm, int thread,
) noexcept nogil
cdef void give_to_components(
    const Rows* rows, Py_ssize_t d, Py_ssize_t k, Py_ssize_t number, bint kinds_differ,
    const double* metric, double* centers, double* scratch,
) noexcept nogil


cdef inline Py_ssize_t giving_workspace(Py_ssize_t d, Py_ssize_t k) noexcept nogil:
    """Return the doubles of scratch space that `give_to_components` needs."""
    return k * (d + 1)


cdef inline Method varied_method(Py_ssize_t number, bint has_units) noexcept nogil:
    """Return the clustering method for automatic start `number`, so that the starts are diverse.

    The methods standardize the columns. If the model depends on the columns' units (`has_units`),
    every fourth start uses k-means in the original units instead.
    """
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
    """Scramble a user's seed into the root seed of the starts.

    Start j uses root + j, so consecutive seeds must have roots that are far apart.
    """
    return seed * 0xD1342543DE82EF95ULL
