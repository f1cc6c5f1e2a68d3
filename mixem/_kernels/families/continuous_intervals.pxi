# The E-step of a continuous family on one column of intervals, as for censored data.
#
# A row is encoded as in vector/intervals.pxi. The statistics are those of exact values, and an
# interval contributes their conditional expectation within it (NKM 3.3). So the M-step is left to
# the family's ordinary table.


cdef void prepare_standard(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """PREPARE: write each component's standardisation, a Standard of vector/intervals.pxi."""
    cdef const Univariate* family = <const Univariate*>table
    cdef bint is_valid = True
    cdef Values values
    cdef Py_ssize_t c
    memset(point.coefficients, 0, table.coefficient_size * sizeof(double))
    for c in range(table.k):
        values = values_at(family, point.theta, c)
        is_valid &= are_in_range(family.formulas, &values)
        family.formulas.standardize(values.of, coefficients_of(table, point, c))
    write_offsets(table, point, is_valid)


cdef void sweep_intervals(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP: sum the expected terms of the standardised variable, and convert them to statistics.
    """
    cdef const Formulas* formulas = (<const Univariate*>table).formulas
    cdef double* statistics
    cdef Py_ssize_t c
    sweep_terms(table, context, point)
    if formulas.from_standard != NULL and (<const Sweep*>point.request).wants_statistics:
        for c in range(table.k):
            statistics = statistics_of(table, point, c)
            if statistics[0]:
                formulas.from_standard(coefficients_of(table, point, c), statistics + 1)


cdef class IntervalFamily(EncodedFamily):
    """PREPARE and SWEEP for the named continuous family, on one column of intervals."""
    cdef Univariate family

    def __cinit__(self, Py_ssize_t k, str name):
        cdef const Formulas* formulas = registered(name)
        cdef Plan plan = plain_plan(k, 3, POINTWISE, TERMS, False, False)
        require(formulas.standardize != NULL, "a family without intervals")
        plan.formula, self.family.formulas = formulas.interval_formula, formulas
        set_up_encoded(
            &self.family.encoded, plan, 1, formulas.n_parameters, UNIVARIATE_PARAMETERS,
            formulas.n_statistics + 1,
        )
        self.adopt(&self.family.encoded, 0)
        self.operations.functions[<int>contract.PREPARE] = prepare_standard
        self.operations.functions[<int>contract.SWEEP] = sweep_intervals


cdef void prepare_normal_standard(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    """PREPARE for normal intervals: write each component's mean, 1 / sd and log(1 / sd).

    After the weights, theta has the k means, and then either k variances or one shared variance.
    """
    cdef Py_ssize_t k = table.k, c
    cdef bint is_valid = True
    cdef double* standard
    cdef double variance
    memset(point.coefficients, 0, table.coefficient_size * sizeof(double))
    for c in range(k):
        standard = coefficients_of(table, point, c)
        variance = point.theta[min(2 * k + c, table.size - 1)]
        standard[0], standard[1] = point.theta[k + c], 1 / sqrt(variance)
        standard[2] = -log(variance) / 2
        is_valid &= variance > 0
    write_offsets(table, point, is_valid)


cdef void sweep_normal_intervals(
    const Operations* table, Context* context, Point* point
) noexcept nogil:
    """SWEEP for normal intervals: write each component's expected moments about its mean.

    The kernel sums z = (x - mean) / sd and z^2, which are then multiplied by sd and sd^2.
    """
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Py_ssize_t k = table.k, c
    cdef Components model = plain_components(point.coefficients, NULL, point.coefficients + k, NULL)
    cdef double* results = context.scratch
    cdef const double* sums
    cdef double* moments
    cdef double rate
    sweep_with(context, request, (<const Encoded*>table).plan, &model, results)
    memset(point.statistics, 0, table.statistics_size * sizeof(double))
    point.statistics[0] = results[0]
    for c in range(k if request.wants_statistics else 0):
        sums, moments = results + 1 + k + 3 * c, statistics_of(table, point, c)
        moments[0], rate = results[1 + c], coefficients_of(table, point, c)[1]
        if moments[0]:
            moments[1], moments[2] = sums[0] / rate, sums[1] / (rate * rate)


cdef class NormalIntervalFamily(EncodedFamily):
    """PREPARE and SWEEP for normal components on one column of intervals."""
    cdef Encoded family

    def __cinit__(self, Py_ssize_t k, bint has_one_variance):
        cdef Plan plan = plain_plan(k, 3, POINTWISE, TERMS, False, False)
        plan.formula = NORMAL_INTERVAL
        set_up_encoded(&self.family, plan, 1, 2, UNIVARIATE_PARAMETERS, 2)
        self.adopt(&self.family, 0)
        self.operations.size -= (k - 1) * has_one_variance
        self.operations.functions[<int>contract.PREPARE] = prepare_normal_standard
        self.operations.functions[<int>contract.SWEEP] = sweep_normal_intervals
