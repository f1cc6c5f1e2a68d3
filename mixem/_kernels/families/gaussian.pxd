from mixem._kernels.engine.operations cimport Operations
from mixem._kernels.families.covariances cimport Pattern
from mixem._kernels.families.normal cimport Shape
from mixem._kernels.vector.structs cimport Plan


# The normal-inverse-Wishart prior: see normal_prior.pxi. Without one, all is zero.
cdef struct Conjugate:
    double shrinkage
    double divisor
    const double* mean  # by data set: (d,)
    const double* scale  # by data set: a matrix, or a diagonal if the covariances are no matrices
    # For BIND: whether the mean is the data's, and by what their variances are divided to give the
    # scale, or zero if that is given.
    bint has_mean_of_data
    double variance_divisor

cdef struct Normal:
    Operations operations
    Shape shape
    Pattern pattern
    Plan plan
    bint imposes  # the M-step must impose the pattern
    double max_ratio  # of the largest variance to the smallest, or zero
    Py_ssize_t scatters_size  # at the front of the cache
    # Where the cache has a copy of the update, or -1. The score is read off the update, and under
    # constraints the engine replaces that.
    Py_ssize_t kept_update
    const unsigned char* fixed_mean  # (k,), or NULL
    const unsigned char* fixed_covariance
    Conjugate prior
    # For BIND: whether it looks for dependent columns, and whether all limits must be equal.
    bint finds_dependence
    bint has_equal_limits
    # By data set:
    const double* limits  # (2, d): the numerical limits of the variances, from `set_floors`
    const double* rows  # the total weight, in rows
    const double* row_weight
    const double* mean  # (d,); this and the next are only for GUESS
    const double* variance

cdef void set_up_normal(Normal* family, Shape shape, Pattern pattern, int threads) noexcept nogil
