# Declarations for gaussian.pyx: the struct behind the table of operations of normal components.
from mixem._kernels.engine.operations cimport Operations
from mixem._kernels.families.covariances cimport Pattern
from mixem._kernels.families.normal cimport Shape
from mixem._kernels.vector.structs cimport Plan


# The normal-inverse-Wishart prior: see normal_prior.pxi. Without a prior, every field is zero.
cdef struct Conjugate:
    double shrinkage
    double divisor
    const double* mean  # per data set: (d,)
    # Per data set: (d, d), or (d,) if the covariances are not stored as matrices.
    const double* scale
    # For BIND: whether the prior's mean is the data's mean, and the number by which the data's
    # variances are divided to give the scale. That divisor is zero if the scale is given.
    bint has_mean_of_data
    double variance_divisor

cdef struct Normal:
    Operations operations
    Shape shape
    Pattern pattern
    Plan plan
    bint imposes  # whether the M-step must impose the covariance structure `pattern`
    double max_ratio  # the bound on the largest variance over the smallest, or zero for none
    Py_ssize_t scatters_size  # the doubles at the front of the cache that hold the scatter matrices
    # The offset in the cache of a copy of the update, or -1. The score is computed from the update,
    # which the engine replaces if there are equality constraints.
    Py_ssize_t kept_update
    const unsigned char* fixed_mean  # (k,), or NULL
    const unsigned char* fixed_covariance
    Conjugate prior
    # For BIND: whether to look for linearly dependent columns, and whether the numerical limits
    # must be equal in all columns.
    bint finds_dependence
    bint has_equal_limits
    # Per data set:
    const double* limits  # (2, d): the numerical limits of the variances, from `set_floors`
    const double* rows  # the total weight, in units of `row_weight`
    const double* row_weight  # the weight of one observation
    const double* mean  # (d,); only GUESS uses `mean` and `variance`
    const double* variance

cdef void set_up_normal(Normal* family, Shape shape, Pattern pattern, int threads) noexcept nogil
