# The E-step of a count family on one column of intervals, as for censored or truncated data.
#
# A row begins with the encoding that the family's ordinary table takes, in which the value is
# missing unless it is exact. Three more columns follow: the first count of the row's range
# (NaN for an exact row), one past its last count, and its size (trials or exposure). The
# coefficients are those of the ordinary table, followed by a copy of the parameters.
from mixem._kernels.engine.operations cimport allocate, release
from mixem._kernels.support.alarm cimport is_raised
from mixem._kernels.vector.structs cimport (
    COUNTS, FIRST_DENSITIES, GIVEN, STATISTICS, WHOLE, RowOutputs,
)


cdef enum:
    RANGE_WORK = 2000  # a rough count of the operations for one range and component

cdef struct CountIntervals:
    Encoded encoded
    Univariate exact  # the ordinary table, which sweeps the exact rows


cdef void prepare_counts(const Operations* table, Context* context, Point* point) noexcept nogil:
    """PREPARE: write the ordinary table's coefficients, and append the parameters themselves."""
    cdef const Operations* exact = &(<const CountIntervals*>table).exact.encoded.operations
    exact.functions[<int>contract.PREPARE](exact, context, point)
    memcpy(
        point.coefficients + exact.coefficient_size, point.theta + table.k,
        (table.size - table.k) * sizeof(double),
    )


cdef void sweep_half(
    const Univariate* family, Context* context, Point point, Sweep request
) noexcept nogil:
    """Run one half of a sweep on censored counts: the log-densities, or the statistics.

    The ordinary table handles the exact rows. Each range then adds its log-probability, or its
    expected statistics times its posterior.
    """
    cdef const Operations* exact = &family.encoded.operations
    cdef const Rows* rows = &request.rows
    cdef Py_ssize_t width = family.encoded.plan.d, c, i, s
    cdef double sums[MOST_STATISTICS + 1]
    cdef double* joint
    cdef Values values
    cdef CountRange counts
    request.columns, point.request = width, &request
    exact.functions[<int>contract.SWEEP](exact, context, &point)
    counts.formulas, counts.values = family.formulas, values.of
    for c in range(exact.k if request.outputs.stage != WHOLE else 0):
        values = values_at(family, point.coefficients + exact.coefficient_size - exact.k, c)
        joint = request.outputs.by_component + c * request.outputs.stride
        for i in range(rows.n):
            counts.first = cell(rows, i, width)
            if isnan(counts.first):
                continue
            if is_raised(&context.control.alarm, context.thread, RANGE_WORK):
                return
            counts.stop, counts.size = cell(rows, i, width + 1), cell(rows, i, width + 2)
            if request.outputs.stage != STATISTICS:
                joint[i] += log_range_probability(&counts)
            elif joint[i] > 0:
                expect_in_range(&counts, sums)
                for s in range(family.formulas.n_statistics + 1):
                    statistics_of(exact, &point, c)[1 + s] += joint[i] * sums[s]


cdef void sweep_counts(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP for censored counts: the log-densities, then Bayes' rule, then the statistics.

    If the request names one half of a sweep, only that half is run.
    """
    cdef const Univariate* family = &(<const CountIntervals*>table).exact
    cdef Sweep request = (<const Sweep*>point.request)[0], half = request
    cdef Py_ssize_t k = table.k, n = request.rows.n, c
    cdef bint is_valid = True
    for c in range(k):
        is_valid &= not isnan(point.coefficients[c])
    if not is_valid:
        half.outputs.stage = WHOLE  # so that only the ordinary table runs
    if not is_valid or request.outputs.stage != WHOLE:
        sweep_half(family, context, point[0], half)
        return
    cdef double* zeros = allocate(context, k * (1 + n))
    if zeros == NULL:
        return
    cdef double* joint = zeros + k
    cdef double* wanted = request.outputs.by_component
    cdef Py_ssize_t stride = request.outputs.stride
    cdef Components given = plain_components(zeros, NULL, NULL, NULL)
    memset(zeros, 0, k * sizeof(double))
    half.outputs = RowOutputs(NULL, NULL, NULL, joint, n, FIRST_DENSITIES)
    half.log_base, half.wants_statistics = NULL, False
    sweep_half(family, context, point[0], half)

    request.rows.x, request.rows.single = <const char*>joint, False
    request.rows.row_stride, request.rows.column_stride = sizeof(double), n * sizeof(double)
    request.outputs.by_component, request.outputs.stride = joint, n
    sweep_with(
        context, &request, plain_plan(k, k, GIVEN, COUNTS, False, False), &given, point.statistics
    )
    cdef double log_likelihood = point.statistics[0]
    if request.wants_statistics:
        half.outputs.stage, half.wants_statistics = STATISTICS, True
        sweep_half(family, context, point[0], half)
        point.statistics[0] = log_likelihood
    for c in range(k if wanted != NULL else 0):
        memcpy(wanted + c * stride, joint + c * n, n * sizeof(double))
    release(context, zeros)


cdef class CountIntervalFamily(EncodedFamily):
    """PREPARE and SWEEP for the named count family, on one column of intervals."""
    cdef CountIntervals family

    def __cinit__(self, Py_ssize_t k, str name):
        cdef Encoded* encoded = &self.family.encoded
        cdef Operations* table = &encoded.operations
        require(registered(name).recurrence != NULL, "a family without ranges of counts")
        set_up_univariate(&self.family.exact, registered(name), k, 1)
        encoded[0] = self.family.exact.encoded
        encoded.complete_width = encoded.plan.d = encoded.plan.d + 3
        table.coefficient_size += table.size - k
        memset(table.functions, 0, sizeof(table.functions))
        table.functions[<int>contract.PREPARE] = prepare_counts
        table.functions[<int>contract.SWEEP] = sweep_counts
        self.adopt(encoded, 0)

    @property
    def least_count(self):
        """The smallest count in the family's support."""
        return self.family.exact.formulas.least_count
