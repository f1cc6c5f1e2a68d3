# The interface of newton.pyx: Newton's method for the mixing weights of known components.
from mixem._kernels.support.runtime cimport Alarm
from mixem._kernels.vector.structs cimport Known


# Mixing weights with the results of one sweep at them, for rows scaled to a largest entry of one.
cdef struct Evaluation:
    double log_likelihood
    double gap  # the largest entry of the gradient, which bounds the remaining gain
    double* weights  # (m,)
    double* gradient  # (m,): the directional derivative towards each component (PL 5.1)
    double* density  # (n,): each row's mixture density

# The state of the solver.
cdef struct Newton:
    const Known* known
    double cells  # the number of stored entries of the matrix
    int threads
    double total  # the sum of the row weights
    double tol
    bint mixed  # interleave plain EM steps with the Newton steps
    Py_ssize_t most_chosen  # the largest size of the working set
    const Py_ssize_t* order  # an order of the columns in which neighbours are similar, or NULL
    Alarm alarm
    Evaluation look  # at the current weights
    Evaluation trial
    Py_ssize_t passes
    Py_ssize_t em_steps  # EM steps that remain before the next Newton step
    Py_ssize_t em_taken  # EM steps since the last Newton step
    double gaps[11]  # a ring buffer of the gaps after the latest EM steps
    Py_ssize_t size  # of the working set
    Py_ssize_t* chosen  # (m,): the columns of the working set
    unsigned char* is_chosen  # (m,); between steps, the columns to which the last gave weight
    bint is_first  # no earlier Newton step has left a working set to start from
    double* values  # (2, m) of scratch
    double least_gap
    int idle  # consecutive steps that have failed to lower a gap at the level of rounding error

cdef Py_ssize_t lay_out_newton(Newton* newton, double* base) noexcept nogil
cdef Py_ssize_t cycle_workspace(const Newton* newton, Py_ssize_t size) noexcept nogil
cdef void evaluate_at_weights(Newton* newton, Evaluation* point, double* workspace) noexcept nogil
cdef void plan_cycle(Newton* newton) noexcept nogil
cdef bint run_cycle(Newton* newton, double* workspace) noexcept nogil
