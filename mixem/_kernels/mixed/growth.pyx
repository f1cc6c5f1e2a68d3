"""The compiled family of a growth mixture, whose components are linear mixed models (Verbeke and
Lesaffre 1996).

In a component, a group's responses are normal with the mean X b and the covariance matrix V = Z L
L' Z' + v I. The parameter vector has the mixing weights, the coefficients b (k, p), the lower
triangular roots L (k, q, q), and the variances v (k,). In terms of the root, a variance of zero is
an interior point. A root is stored as a symmetric matrix, as the engine expects of a covariance,
and each copy of an off-diagonal entry has half its score.

The columns of Z are among those of X. The encoded rows and the statistics have them first, in the
`order` of the terms. The rows always come in groups, so the family has no fused sweep: it computes
the log-densities and the statistics in separate passes.
"""
import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, fabs, isfinite, isnan, log, sqrt
from libc.string cimport memset

from mixem._kernels.engine.operations cimport Context, Operations, Point, allocate, release
from mixem._kernels.families cimport family as contract
from mixem._kernels.families.cached cimport (
    cached_score, floor_last_variances, last_variances, raise_last_variances,
)
from mixem._kernels.families.family cimport CompiledFamily, Sweep, no_count
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.support.arrays cimport flags, indices, matrix, require, vector
from mixem._kernels.support.decompositions cimport invert_spanned
from mixem._kernels.support.matrices cimport whitener
from mixem._kernels.support.products cimport add_times, copy, mirror, product
from mixem._kernels.vector.structs cimport FIRST_DENSITIES, STATISTICS, WHOLE, Rows, cell


cdef struct Growth:
    Operations operations
    Py_ssize_t p, q
    const Py_ssize_t* order  # (p,): the terms, with those that have random effects first
    const unsigned char* is_shared  # (p,): all components have the same coefficient
    # These are NULL until the family is bound to data:
    const unsigned char* free_coef  # (k,)
    const unsigned char* free_variance  # (k,)
    const double* summary  # (sets, SQUARES + q)

# A data set's summary has the response's mean, its variance, the least variance that is numerically
# meaningful, and then the mean square of each column of Z.
cdef enum:
    MEAN, VARIANCE, LIMIT, SQUARES

# One component's statistics: sums over the groups, weighted by their posterior probabilities. With
# r for the residuals y - X b:
cdef struct Sums:
    double* totals  # indexed by the enum below
    double* gradient  # (p,): X' V^-1 r, whose first q entries are a = Z' V^-1 r
    double* information  # (p, p), the lower triangle: X' V^-1 X, which begins with A = Z' V^-1 Z
    double* products  # (q, q): a a'

cdef enum:
    ROWS
    GROUPS
    RESIDUAL_SQUARES  # v r' V^-2 r
    TRACE  # v trace(V^-1)
    TOTALS


cdef inline Py_ssize_t sums_size(const Growth* family) noexcept nogil:
    return TOTALS + family.p * (family.p + 1) + family.q * family.q


cdef inline Sums sums_of(const Growth* family, double* statistics, Py_ssize_t c) noexcept nogil:
    """Return pointers to component c's sums within the E-step's statistics."""
    cdef double* totals = statistics + 1 + c * sums_size(family)
    cdef double* gradient = totals + <int>TOTALS
    return Sums(totals, gradient, gradient + family.p, gradient + family.p * (family.p + 1))


cdef inline double* root_of(const Growth* family, double* theta, Py_ssize_t c) noexcept nogil:
    """Return a pointer to component c's covariance root in an array that is laid out as theta."""
    return theta + family.operations.k * (1 + family.p) + c * family.q * family.q


cdef inline void read_root(
    const Growth* family, double* theta, Py_ssize_t c, double scale, double* lower
) noexcept nogil:
    """Set `lower` to `scale` times component c's covariance root, with zeros above the diagonal."""
    cdef Py_ssize_t q = family.q, j
    for j in range(q * q):
        lower[j] = scale * root_of(family, theta, c)[j] if j % q <= j // q else 0


cdef inline double short_dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    """Return the dot product of two vectors so short that the vector kernel's call would cost
    more."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += a[i] * b[i]
    return total


include "growth_rows.pxi"
include "growth_sweep.pxi"
include "growth_steps.pxi"


cdef void to_roots(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """The TO_WORKING operation: replace each covariance matrix in theta by its Cholesky factor,
    stored symmetrically. A pivot that is zero up to rounding gives a column of zeros."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t q = family.q, c, i, j
    cdef double* root
    cdef double remainder
    for c in range(table.k):
        root = root_of(family, point.theta, c)
        for i in range(q):
            for j in range(i + 1):
                remainder = root[i * q + j] - short_dot(root + i * q, root + j * q, j)
                if j < i:
                    root[i * q + j] = remainder / root[j * (q + 1)] if root[j * (q + 1)] else 0
                    root[j * q + i] = root[i * q + j]
                else:
                    root[i * q + j] = 0 if remainder <= 1e-15 * root[i * q + j] else sqrt(remainder)


cdef void to_covariances(const Operations* table, Context* context, Point* point) noexcept nogil:
    """The TO_PUBLIC operation: replace each root L in theta by the covariance matrix L L'."""
    cdef const Growth* family = <const Growth*>table
    cdef Py_ssize_t q = family.q, c
    cdef double* root = context.scratch
    for c in range(table.k):
        read_root(family, point.theta, c, 1, root)
        product(root_of(family, point.theta, c), 1, False, root, False, root, True, q, q, q)


cdef class GrowthFamily(CompiledFamily):
    """The table of operations for k components that are linear mixed models.

    `is_random` marks the coefficients that have random effects, and `is_shared` those that are the
    same in all components.
    """
    cdef Growth family

    def __cinit__(self, Py_ssize_t k, is_random, is_shared):
        cdef Growth* family = &self.family
        cdef Operations* table = &family.operations
        cdef Py_ssize_t p = len(is_random), q = is_random.sum()
        require(k > 0 and is_random[0], "k or is_random")
        self.operations, family.p, family.q = table, p, q
        self.kept_arrays.append(order := np.argsort(~is_random, kind="stable"))
        family.order, family.is_shared = indices(order, p, p), self.mask(is_shared, p)
        table.k, table.d, table.size = k, 1, k * (2 + p + q * q)
        table.statistics_size = 1 + k * sums_size(family)
        table.coefficient_size = k * (1 + model_size(family))
        table.cache_size = table.size + k * (p * (k * p + 1) + q * q * (q + 2) + 2)
        table.scratch_size = k * p * (k * p + 2) + 2 * q * q
        table.model_work = 1000.0 * k + 2.0 * (k * p) ** 3 + k * q ** 4
        table.functions[<int>contract.PREPARE] = prepare
        table.functions[<int>contract.SWEEP] = sweep
        table.functions[<int>contract.MAXIMIZE] = maximize
        table.functions[<int>contract.SCORE] = cached_score
        table.functions[<int>contract.PRECONDITION] = precondition
        table.functions[<int>contract.SCALES] = scales
        table.functions[<int>contract.CONSTRAIN] = constrain
        table.functions[<int>contract.VARIANCES] = last_variances
        table.functions[<int>contract.RAISE_TO] = raise_last_variances
        table.functions[<int>contract.FLOOR_UPDATE] = floor_last_variances
        table.functions[<int>contract.LEAVE_BOUNDARY] = leave_boundary
        table.functions[<int>contract.SOFTEN] = soften
        table.functions[<int>contract.UNDETERMINED] = undetermined
        table.functions[<int>contract.TO_WORKING] = to_roots
        table.functions[<int>contract.TO_PUBLIC] = to_covariances
        self.row_work = k * (40.0 + p * p + q * q * q)

    cdef const unsigned char* mask(self, values, Py_ssize_t size) except? NULL:
        """Keep a copy of a boolean array alive, and return a pointer to it."""
        self.kept_arrays.append(values := values.copy())
        return flags(values, size, 1)

    cdef int check_columns(self, Py_ssize_t columns, bint is_packed) except -1:
        return require(columns == VALUES + self.family.p + 1 and not is_packed, "rows")

    def bind(self, summary, free_coef, free_variance):
        """Bind the family to a batch, given each data set's summary and the masks (k,) of the
        components whose coefficients and whose residual variances are free."""
        self.family.summary = self.by_set(summary, SQUARES + self.family.q)
        self.family.free_coef = self.mask(free_coef, self.operations.k)
        self.family.free_variance = self.mask(free_variance, self.operations.k)
        self.operations.functions[<int>contract.GUESS] = guess

    def cached(self, cache):
        """Return two arrays from the caches of some models: a mask (models, k, p) of the
        coefficients that the data do not determine, and the information on the random effects
        (models, k, q, q)."""
        cdef Py_ssize_t k = self.operations.k, p = self.family.p, q = self.family.q
        cdef Py_ssize_t first = self.operations.size + (k * p) ** 2
        flagged, information = np.split(cache[:, first : first + k * (p + q * q)], [k * p], axis=1)
        return flagged.reshape(-1, k, p) > 0, information.reshape(-1, k, q, q)
