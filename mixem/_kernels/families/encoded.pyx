"""The sweeps and the Python interface of the families whose rows are encoded: see encoded.pxd."""
import numpy as np

from libc.math cimport isnan
from libc.string cimport memcpy, memset

from mixem._kernels.engine.arena cimport take_doubles
from mixem._kernels.engine.operations cimport allocate, release
from mixem._kernels.families.family cimport Binding, sweep_with
from mixem._kernels.support.arrays cimport flags, matrix, require, vector
from mixem._kernels.vector.structs cimport (
    BITS, DENSITIES, FIRST_DENSITIES, POINTWISE, RowOutputs, extra_size, plain_components,
    row_weight,
)
from mixem._kernels.vector.sweep cimport result_size, row_work

include "encoders.pxi"
include "background.pxi"

# A log-density below this contains a term with the coefficient `impossible()`, and stands for -inf.
cdef double RULED_OUT = -1e100


cdef bint has_impossible(const Plan* plan, const Components* model) noexcept nogil:
    """Return whether any coefficient of the model is `impossible()`, the stand-in for -inf."""
    cdef Py_ssize_t i
    for i in range(plan.k * plan.d):
        if model.factor[i] == impossible():
            return True
        if model.location != NULL and model.location[i] == impossible():
            return True
    return False


cdef inline void rule_out(double* logs, Py_ssize_t n) noexcept nogil:
    """Replace by -inf each of n log-densities that is below RULED_OUT."""
    cdef Py_ssize_t i
    for i in range(n):
        logs[i] = -INFINITY if logs[i] < RULED_OUT else logs[i]


cdef void sweep_marking_impossible_rows(
    Context* context, Sweep request, Plan plan, const Components* model, double* results
) noexcept nogil:
    """Run a sweep with per-row outputs, and mark the rows that no component can produce.

    Such a row gets the log-density -inf and, if its weight is positive, NaN posteriors and the
    label -1.
    """
    cdef RowOutputs* outputs = &request.outputs
    cdef Py_ssize_t n = request.rows.n, c, i
    cdef double* memory = NULL
    if outputs.log_density == NULL:
        outputs.log_density = memory = allocate(context, n)
    if outputs.log_density != NULL and sweep_with(context, &request, plan, model, results):
        rule_out(outputs.log_density, n)
        for i in range(n):
            if outputs.log_density[i] == -INFINITY and row_weight(&request.rows, i) > 0:
                for c in range(plan.k if outputs.posterior != NULL else 0):
                    outputs.posterior[i * plan.k + c] = NAN
                if outputs.label != NULL:
                    outputs.label[i] = -1
    release(context, memory)


cdef void sweep_sums(
    Context* context, const Sweep* request, Plan plan, const Components* model, double* results
) noexcept nogil:
    """Run a linear or bit-packed sweep whose coefficients may be `impossible()`, standing for -inf.

    Log-densities that contain such a term are returned as -inf.
    """
    cdef const RowOutputs* outputs = &request.outputs
    cdef bint by_row = outputs.log_density or outputs.posterior or outputs.label
    cdef Py_ssize_t c
    if by_row and not request.wants_statistics and has_impossible(&plan, model):
        sweep_marking_impossible_rows(context, request[0], plan, model, results)
    else:
        sweep_with(context, request, plan, model, results)
    if outputs.stage in (DENSITIES, FIRST_DENSITIES) and has_impossible(&plan, model):
        for c in range(plan.k):
            rule_out(outputs.by_component + c * outputs.stride, request.rows.n)
    rule_out(results, 1)


cdef void sweep_terms(const Operations* table, Context* context, Point* point) noexcept nogil:
    """SWEEP by the pointwise kernel, with its results regrouped by component.

    The kernel gives all the counts first, and then all the sums.
    """
    cdef const Plan* plan = &(<const Encoded*>table).plan
    cdef const Sweep* request = <const Sweep*>point.request
    cdef Py_ssize_t k = table.k, n_sums = extra_size(plan), c
    cdef Components model = plain_components(point.coefficients, NULL, point.coefficients + k, NULL)
    cdef double* results = context.scratch
    sweep_with(context, request, plan[0], &model, results)
    point.statistics[0] = results[0]
    for c in range(k if request.wants_statistics else 0):
        point.statistics[1 + c * (1 + n_sums)] = results[1 + c]
        memcpy(
            point.statistics + 2 + c * (1 + n_sums), results + 1 + k + c * n_sums,
            n_sums * sizeof(double),
        )


cdef void average_statistics(
    const Operations* single, Context* context, Sweep rows, double* memory
) noexcept nogil:
    """Write the weighted mean of the rows' statistics, starting at `memory + 2`.

    They come from one sweep of `single`, which is the family with one component.
    """
    cdef Point point
    cdef Py_ssize_t i
    rows.rows.label = NULL
    # The sweep has read the coefficients before it writes the statistics.
    memset(memory, 0, single.coefficient_size * sizeof(double))
    point.coefficients, point.statistics, point.request = memory, memory, &rows
    single.functions[<int>contract.SWEEP](single, context, &point)
    for i in range(2, single.statistics_size):
        memory[i] /= memory[1]


cdef void bind_encoded(const Operations* table, Context* context, Point* point) noexcept nogil:
    """BIND: store the data set's average statistics, or else its points' means and variances."""
    cdef Encoded* family = <Encoded*>table
    cdef Binding* binding = <Binding*>point.request
    cdef double* memory = take_doubles(binding.arena, 2 + family.average_size)
    cdef Py_ssize_t i
    if memory == NULL or family.average_size == 0:
        return
    family.average = memory + 2
    if family.single != NULL:
        average_statistics(family.single, context, binding.encoded, memory)
    else:
        memcpy(memory + 2, binding.mean, binding.d * sizeof(double))
        memcpy(memory + 2 + binding.d, binding.variance, binding.d * sizeof(double))
    for i in range(family.average_size):  # a level that never occurs has an average of zero
        binding.may_be_unidentified |= family.average[i] == 0


cdef void set_up_encoded(
    Encoded* family, Plan plan, Py_ssize_t d, Py_ssize_t n_parameters, Py_ssize_t n_coefficients,
    Py_ssize_t n_sums,
) noexcept nogil:
    """Initialise an encoded family's sizes and its BIND. The caller sets the other operations.

    `n_parameters`, `n_coefficients` and `n_sums` are per component.
    """
    cdef Operations* table = &family.operations
    cdef Py_ssize_t k = plan.k
    memset(family, 0, sizeof(Encoded))
    family.plan, family.complete_width = plan, plan.d
    table.functions[<int>contract.BIND] = bind_encoded
    table.k, table.d, table.size = k, d, k * (1 + n_parameters)
    table.coefficient_size, table.statistics_size = k * (1 + n_coefficients), 1 + k * (1 + n_sums)
    # Room for a sweep's results and, unless pointwise, for the model rearranged to suit the rows.
    table.scratch_size = result_size(&plan) + (plan.density != POINTWISE) * k * (1 + 2 * plan.d)
    table.model_work = 1000.0 + 500.0 * k * n_parameters


cdef class EncodedFamily(CompiledFamily):
    """The base class of the compiled families whose rows are encoded before the fit.

    A subclass's first argument is k. The subclass sets up an Encoded struct and passes it to
    `adopt`.
    """

    cdef int adopt(self, Encoded* encoded, size_t size) except -1:
        """Use `encoded` as this family's table.

        `size` is the size in bytes of the struct that begins with it, or zero if BIND may not copy
        that struct.
        """
        self.encoded, self.operations, encoded.operations.bytes = encoded, &encoded.operations, size
        self.row_work = row_work(&encoded.plan)
        return 0

    cdef int check_columns(self, Py_ssize_t columns, bint is_packed) except -1:
        cdef const Encoded* family = self.encoded
        cdef bint fits = columns == family.plan.d or columns == family.complete_width
        return require(fits and is_packed == (family.plan.density == BITS), "rows")

    def resized(self, Py_ssize_t k):
        """Return this family with k components: itself if k is unchanged, or else an unbound copy.
        """
        return self if k == self.operations.k else type(self)(k, *self.arguments[1:])

    def bind(self, average, is_free=None, double shrinkage=0, EncodedFamily single=None):
        """Give the M-step each data set's average, the mask of free parameters, and the prior.

        The fields of Encoded in encoded.pxd explain the arguments.
        """
        self.encoded.average = self.by_set(average, self.encoded.average_size)
        self.encoded.shrinkage = shrinkage
        if single is not None:
            self.kept_arrays.append(None if single is self else single)
            self.encoded.single = single.operations
        if is_free is not None:
            self.kept_arrays.append(is_free)
            self.encoded.is_free = flags(is_free, len(is_free), self.operations.k)

    def sort_keys(self, theta):
        """Return the keys (models, k, keys) for sorting components, from public parameter vectors.
        """
        cdef Py_ssize_t k = self.operations.k
        theta = np.ascontiguousarray(theta[:, : self.operations.size])
        keys = np.empty(theta.shape)
        self.apply("sort_keys", np.zeros(len(theta), np.intp), theta=theta, vector=keys)
        return keys[:, : k * self.encoded.n_keys].reshape(len(theta), k, self.encoded.n_keys)
