# The settings and the arguments of the search in search.pyx.
from libc.stdint cimport uint64_t

from mixem._kernels.engine.loop cimport Method, Solver, Trace
from mixem._kernels.engine.mixture cimport Mixture
from mixem._kernels.engine.operations cimport Context, Point


# The tuning constants that search/policy.py defines and explains under the same names.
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

# The table MOVES of search/policy.py, and the properties of the model that moves depend on.
cdef struct MoveTable:
    const double* table  # (count, 5)
    Py_ssize_t count
    double fewest_rows  # the least size of a component that is split off
    bint swaps  # the components are not exchangeable, so swaps of rows replace perturbations
    bint in_time  # the rows form time series

# One call of the search: its settings, its starts and its results.
cdef struct Search:
    const Mixture* mixture
    Solver solver
    Policy policy
    MoveTable move_table
    uint64_t seed
    Py_ssize_t first_max_iter  # the iterations left for the first multistart after a checkpoint
    Py_ssize_t moves_done  # the moves that were made before a checkpoint
    bint searches  # the user left the starts automatic, which allows moves
    bint reruns  # starts that were dropped too early are run again
    bint releases  # variance floors that the best fit no longer needs are removed
    bint on_subsample  # the results are only starts
    void* hooks  # a Python object that runs the multistarts and sees each new best fit, or NULL
    bint is_stopped  # the hooks have asked to stop
    # By start. Data set i has the starts from bounds[i] up to bounds[i + 1].
    const Py_ssize_t* bounds
    const uint64_t* seeds
    const double* theta
    const unsigned char* floored  # (k, d): the variances that have the data's floor
    const double* known  # a value to beat, or NULL
    # By data set of the map:
    const double* tol
    const double* row_weight
    const double* work  # a rough count of the operations of a sweep
    const double* rare_count  # moves follow if a component of the first best fit has less weight
    # The results, by data set of the search:
    Point** winners
    signed char* status
    Trace* traces

# The rule for how many starts a data set gets. search/plan.py fills it in.
cdef struct StartRule:
    Py_ssize_t fewest
    Py_ssize_t most
    Py_ssize_t affordable_rows  # the limit on rows times starts for one data set
    double row_work  # the work of a sweep for one row
    double tiny_work  # a data set whose sweep is less work gets `tiny_starts`
    Py_ssize_t tiny_starts
    double easy_rows  # a data set with more observations gets `fewest`

cdef void search_all(Search* search, Context* context, Py_ssize_t count) noexcept nogil


cdef inline Py_ssize_t start_count(
    const StartRule* rule, Py_ssize_t rows, double total, double row_weight
) noexcept nogil:
    """Return the number of starts for a data set.

    A sweep covers `rows` rows. `total` is the weight of the whole data set, and `row_weight` that
    of one observation.
    """
    if rows * rule.row_work < rule.tiny_work:
        return rule.tiny_starts
    if total > rule.easy_rows * row_weight:
        return rule.fewest
    return min(max(rule.affordable_rows // max(rows, 1), rule.fewest), rule.most)


cdef class Settings:
    cdef Search search
    cdef Method prober
    cdef object owners
