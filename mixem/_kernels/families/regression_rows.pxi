# The row encoder of regressions. An encoded row consists of the covariates, the response and, in a
# generalised linear model, the trials or exposure. A point for starts consists of the covariates
# and a rough linear predictor.
from libc.math cimport isnan

from mixem._kernels.families.encoded cimport (
    Encoder, Encoding, RowEncoder, log_choose, log_factorial,
)
from mixem._kernels.families.univariate cimport Formulas, formulas_named
from mixem._kernels.vector.structs cimport cell


cdef struct Response:
    Formula formula
    const Formulas* family  # gives the support; NULL for a normal response
    bint on_logs  # for a location-scale response: whether the model is for its logarithm
    bint takes_zero  # for such a response: whether an exact zero is valid


cdef inline double rough_predictor(Formula response, double y, double size) noexcept nogil:
    """Return the linear predictor that a single response suggests: the link function applied to it.

    Adding half a count keeps the result finite at the ends of the support.
    """
    if response == GAMMA:
        return log(y)
    return log((y + 0.5) / (size - y + 0.5 if response in (BINOMIAL, BETA_BINOMIAL) else size))


cdef inline double response_log_base(Formula response, double y, double size) noexcept nogil:
    """Return a response's log base measure: the parameter-free term that the vector code omits."""
    if response == GAMMA:
        return -log(y)
    if response == BINOMIAL or response == BETA_BINOMIAL:
        return log_choose(size, y)
    return (y * log(size) if response == POISSON and y and size != 1 else 0) - log_factorial(y)


cdef inline void copy_covariates(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop, double* out
) noexcept nogil:
    """Copy the covariates of the rows from `first` to below `stop` to the front of `out`."""
    cdef Py_ssize_t i, j
    for j in range(encoder.table_width):
        for i in range(first, stop):
            out[j * request.rows.n + i] = cell(&request.table, i, j)


cdef bint encode_regression(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Encode each row as its covariates, its response, and any trials or exposure.

    A gamma response is stored as its log. Unless the response is normal, a missing or impossible
    value becomes a zero, with a size of zero.
    """
    cdef const Response* response = <const Response*>encoder.details
    cdef double* out = request.points if request.columns == NULL else request.columns
    cdef Py_ssize_t n = request.rows.n, p = encoder.table_width, i
    cdef double y, size
    cdef bint is_possible
    copy_covariates(encoder, request, first, stop, out)
    out += p * n
    for i in range(first, stop):
        out[i] = y = cell(&request.rows, i, 0)
        if response.family == NULL:
            continue
        size = 1 if request.sizes.x == NULL else cell(&request.sizes, i, 0)
        is_possible = isfinite(y) and response.family.in_support(y, size)
        if request.columns == NULL:
            y = rough_predictor(response.formula, y, size)
            out[i] = y if is_possible and isfinite(y) else NAN
        elif is_possible:
            request.log_base[i], out[n + i] = response_log_base(response.formula, y, size), size
            if response.formula == GAMMA:
                out[i] = -request.log_base[i]
        else:
            out[i], out[n + i], request.log_base[i] = 0, 0, 0 if isnan(y) else -INFINITY
    return True


cdef class RegressionEncoder(RowEncoder):
    """The row encoder for a regression, whose `table` holds the p covariates.

    `formula` names the kind of response. `family` names the univariate family that gives its
    support, and is None for a normal response.
    """
    cdef Response response

    def __cinit__(self, Py_ssize_t p, str formula, str family):
        cdef Py_ssize_t width = p + 1 + (family is not None)
        self.response.formula = RESPONSES[formula]
        if is_location_scale(self.response.formula):
            self.response.on_logs = formula != "censored normal"
            self.response.takes_zero = formula == "exponential"
            self.encoder = Encoder(
                encode_intervals, &self.response, 1, p + 3, p + 3, p + 1, False, False, True, p
            )
            return
        if family is not None:
            self.response.family = formulas_named(family.encode())
        require((self.response.family == NULL) == (self.response.formula == NORMAL), "family")
        self.encoder = Encoder(
            encode_regression, &self.response, 1, width, width, p + 1, False, False,
            family is not None, p,
        )
