# Helpers shared by groups.pyx and crossed.pyx, which describe the rows of a mixed model as a Design
# (vector/structs.pxd) and evaluate the response distribution on them.
from libc.string cimport memcpy

from mixem._kernels.support.arrays cimport matrix, vector
from mixem._kernels.support.runtime cimport vector_kernels
from mixem._kernels.vector.structs cimport (
    BINOMIAL, DESIGN_PITCH, GAMMA, NEGATIVE_BINOMIAL, NORMAL, POISSON, SIZE, Y, Design, Formula,
)


cdef inline Formula formula_of(str name) except *:
    """Return the enum value of the response distribution with this name."""
    return <Formula><int>{
        "normal": NORMAL, "poisson": POISSON, "binomial": BINOMIAL, "gamma": GAMMA,
        "negative binomial": NEGATIVE_BINOMIAL,
    }[name]


cdef inline Design design_of(str formula, double dispersion, observed, x, z, fixed) except *:
    """Return a Design that points into the given arrays, which the caller keeps alive.

    `observed` (3, n) holds the responses, their sizes (trials or exposures) and their weights. The
    design matrices of the fixed and random effects are `x` (p, n) and `z` (q, n). `fixed` is the
    linear predictor without the random effects.
    """
    cdef Py_ssize_t n = len(fixed)
    cdef const double* y = matrix(observed, 3, n)
    return Design(
        formula_of(formula), dispersion, n, len(x), len(z), y, y + n, y + 2 * n,
        matrix(x, len(x), n), matrix(z, len(z), n), vector(fixed, n),
    )


cdef inline void respond_to_rows(
    const Design* design, Py_ssize_t first, Py_ssize_t count, double* tile
) noexcept nogil:
    """Compute the log-densities of `count` rows from `first`, and their derivatives in the linear
    predictor. The tile must already hold the rows' predictors, and receives the results."""
    memcpy(tile + Y * DESIGN_PITCH, design.y + first, count * sizeof(double))
    memcpy(tile + SIZE * DESIGN_PITCH, design.size + first, count * sizeof(double))
    vector_kernels().respond(design, count, tile)
