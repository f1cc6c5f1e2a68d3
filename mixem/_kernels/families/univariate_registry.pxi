# The registry of the families of one variable, which the files in formulas/ fill at import, and its
# Python interface.

cdef enum:
    MOST_FAMILIES = 32

cdef Formulas FAMILIES[MOST_FAMILIES]
cdef int n_families = 0

# The usual ranges of parameters. A floor of 1e-100 stands for zero, and its reciprocal can still be
# squared.
cdef Parameter REAL = Parameter(Range(-INFINITY, INFINITY, -INFINITY, INFINITY), False, NAN)
cdef Parameter POSITIVE = Parameter(Range(0, INFINITY, 1e-100, INFINITY), False, NAN)
cdef Parameter RATE = Parameter(Range(0, INFINITY, 1e-100, INFINITY), True, NAN)
# At the ceiling, 1 - p still has three correct digits.
cdef Parameter PROBABILITY = Parameter(Range(0, 1, 1e-100, 1 - 1e-13), True, NAN)
# For a parameter without units. Beyond 1e8, the linear kernel's log-density is mostly rounding
# error.
cdef Parameter CONCENTRATION = Parameter(Range(0, INFINITY, 1e-100, 1e8), False, 1e8)


cdef Formulas* new_family(const char* name, int n_statistics, list parameters) except NULL:
    """Register an exponential family with these Parameters, and return its Formulas to fill in."""
    global n_families
    require(n_families < MOST_FAMILIES, "the number of families")
    require(len(parameters) <= MOST_PARAMETERS and n_statistics <= MOST_STATISTICS, name)
    cdef Formulas* formulas = &FAMILIES[n_families]
    n_families += 1
    formulas.name, formulas.density, formulas.n_statistics = name, LINEAR, n_statistics
    for parameter in parameters:
        formulas.parameters[formulas.n_parameters] = parameter
        formulas.n_parameters += 1
    return formulas


cdef const Formulas* formulas_named(const char* name) noexcept nogil:
    """Return the formulas of the registered family with this name, or NULL if there is none."""
    cdef int i
    for i in range(n_families):
        if strcmp(FAMILIES[i].name, name) == 0:
            return &FAMILIES[i]
    return NULL


cdef const Formulas* registered(str name) except NULL:
    """Return the formulas of the registered family with this name, or raise ValueError."""
    cdef const Formulas* formulas = formulas_named(name.encode())
    if formulas == NULL:
        raise ValueError(f"no file in _kernels/families/formulas registers the family {name!r}")
    return formulas


cdef bint is_positive(double x, double _size) noexcept nogil:
    return x > 0


cdef inline double location(const Formulas* formulas, const double* values) noexcept nogil:
    """Return the key by which components are sorted: the family's location, or its first parameter.
    """
    return values[0] if formulas.location == NULL else formulas.location(values)


def parameters_of(str name):
    """Return (low, high, is_closed) for the range of each parameter of the named family."""
    cdef const Formulas* formulas = registered(name)
    cdef Parameter each
    found = []
    for each in formulas.parameters[: formulas.n_parameters]:
        found.append((each.allowed.low, each.allowed.high, each.is_closed))
    return found


def evaluate(str name, str formula, *arguments):
    """Evaluate a formula of the named exponential family elementwise, and return a list of arrays.

    `formula` is "coefficients", "estimate" or "encode", as in univariate.pxd. The list has one
    array for each number that the formula writes. For "coefficients" and "encode", the return value
    comes last: the log partition, or the log base measure.
    """
    cdef const Formulas* formulas = registered(name)
    cdef int which = ("coefficients", "estimate", "encode").index(formula)
    cdef int p = formulas.n_parameters, m = formulas.n_statistics
    cdef int n_inputs = (p, m, 2)[which], n_outputs = (m + 1, p, m + 1)[which]
    require(len(arguments) == n_inputs and formulas.density != POINTWISE, "formula")
    shape = np.broadcast(*arguments).shape
    table = np.zeros((*shape, n_inputs + n_outputs))
    for place, argument in enumerate(arguments):
        table[..., place] = argument
    cdef Py_ssize_t size = table.size, _i
    cdef double* given = matrix(table.reshape(1, size), 1, size)
    cdef double* found
    for _i in range(size // (n_inputs + n_outputs)):
        found = given + n_inputs
        if which == 0:
            found[m] = formulas.coefficients(given, found)
        elif which == 1:
            formulas.estimate(given, found)
        else:
            found[m] = formulas.encode(given[0], given[1], found)
        given = found + n_outputs
    return [table[..., place] for place in range(n_inputs, n_inputs + n_outputs)]
