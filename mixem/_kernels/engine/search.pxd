from libc.stdint cimport uint64_t

from mixem._kernels.engine.loop cimport Method, Solver, Trace
from mixem._kernels.engine.mixture cimport Mixture
from mixem._kernels.engine.operations cimport Context, Point


# The constants of search/policy.py with those names.
cdef struct Policy:
    double NEW_OPTIMUM
    double REFITTED
    double WELL_APART
    double MOVES_PER_COMPONENT
    double FEWEST_MOVES
    double GROWTH
    double MOST_MOVES
    double MOVES_WORK
    double SPARE_LOSS
    double PENALIZED_PARAMETERS
    double RUGGED
    double PATIENCE
    double NEEDLESS
    double CHEAP_WORK
    double PASS_WORK
    double NO_GAIN
    double LEAST_GAIN
    double CLEAR_GAIN
    double SELDOM
    double SMALL_WORK
    double MOST_PATIENCE
    double PATIENCE_WORK
    double MOVES_PER_VALUE
    double RUNNERS_UP
    double MOVES_PER_RUNNER_UP
    double TIED_ROWS
    double NUMBERS_AT_ONCE

# The table policy.MOVES, and what else a move needs to know.
cdef struct MoveTable:
    const double* table  # (count, 5)
    Py_ssize_t count
    double fewest_rows  # of a component that is split off
    bint swaps  # the components are unlike, so they swap rows in place of a perturbation
    bint in_time  # the rows are those of series

cdef struct Search:
    const Mixture* mixture
    Solver solver
    Policy policy
    MoveTable move_table
    uint64_t seed
    Py_ssize_t first_max_iter  # what a checkpoint has left for the first race
    Py_ssize_t moves_done  # before a checkpoint
    bint searches  # the starts are left wholly to the search
    bint reruns  # starts that were dropped too early run again
    bint releases  # floors
    bint on_subsample  # the results are only starts
    void* hooks  # a Python object that runs the races and sees each new leader, or NULL
    bint is_stopped  # by that
    # By start, of which data set i has those from bounds[i] to bounds[i + 1]:
    const Py_ssize_t* bounds
    const uint64_t* seeds
    const double* theta
    const unsigned char* floored
    const double* known  # a value to beat, or NULL
    # By data set of the map:
    const double* tol
    const double* row_weight
    const double* work
    const double* rare_count  # it gets moves if its first leader has a component with less weight
    # The results, by data set of the search:
    Point** winners
    signed char* status
    Trace* traces

# How many starts a data set gets. search/plan.py fills it in.
cdef struct StartRule:
    Py_ssize_t fewest
    Py_ssize_t most
    Py_ssize_t affordable_rows  # in all the starts of a set
    double row_work
    double tiny_work  # of a sweep, below which there are `tiny_starts`
    Py_ssize_t tiny_starts
    double easy_rows  # above which there are the fewest

cdef void search_all(Search* search, Context* context, Py_ssize_t count) noexcept nogil


cdef inline Py_ssize_t start_count(
    const StartRule* rule, Py_ssize_t rows, double total, double row_weight
) noexcept nogil:
    """`rows` are swept, and `total` is the weight of all."""
    if rows * rule.row_work < rule.tiny_work:
        return rule.tiny_starts
    if total > rule.easy_rows * row_weight:
        return rule.fewest
    return min(max(rule.affordable_rows // max(rows, 1), rule.fewest), rule.most)


cdef class Settings:
    cdef Search search
    cdef Method prober
    cdef object owners
