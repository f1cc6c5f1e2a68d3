# The interface of sweep.pyx, which runs the E-step over the rows of a data set.
from mixem._kernels.support.runtime cimport Interrupted
from mixem._kernels.vector.structs cimport (
    Components, Plan, RowOutputs, Rows, extra_size, statistic_size,
)


cdef double row_work(const Plan* plan) noexcept nogil
cdef Py_ssize_t sweep_workspace(const Plan* plan, Py_ssize_t n, int threads) noexcept nogil
cdef Py_ssize_t sweep_workspace_bound(const Plan* plan, Py_ssize_t n, int threads) noexcept nogil
cdef void add_results(
    double* total, const double* part, Py_ssize_t size, int threads
) noexcept nogil
cdef bint sweep_rows(
    const Plan* plan, const Rows* rows, const Components* model, const RowOutputs* outputs,
    int threads, double* workspace, double* result, Interrupted interrupted,
) noexcept nogil


cdef inline Py_ssize_t result_size(const Plan* plan) noexcept nogil:
    """Return the length of a sweep's result: the log-likelihood and all components' statistics."""
    return 1 + plan.k * (statistic_size(plan.moments, plan.d) + extra_size(plan))
