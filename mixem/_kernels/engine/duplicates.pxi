# Detection of duplicate runs in a multistart. Most starts and moves of a search end at an optimum
# that another run finds too, and half of their iterations would only add digits to it.
#
# Two runs are duplicates if their objectives and their components' sizes agree, in any order of the
# components. The later one is then dropped, and shares the result of the other. That is never done
# on a plateau, where runs that are close may still diverge.

# Special values of a RunState's `follows`, which is otherwise the index of the run it duplicates.
cdef enum:
    NO_RUN = -1
    KNOWN_OPTIMUM = -2  # the run is returning to the optimum that it had to beat


cdef double duplicate_gap(Py_ssize_t k, const double* counts, double unit) noexcept nogil:
    """Return the difference in log-likelihood within which two runs may be duplicates.

    It is 0.5 * unit * min(1, n / 20)^2, where `unit` is the weight of one row and the smallest
    component has n rows. A point that is 0.5 below an optimum is within one standard error of it in
    every parameter. A component of under 20 rows adds little wherever it is, so the objectives must
    then agree better.
    """
    cdef double share = 1
    cdef Py_ssize_t c
    for c in range(k):
        share = min(share, counts[c] / (20 * unit))
    return 0.5 * unit * share * share


cdef bint have_equal_sizes(
    Py_ssize_t k, const double* counts, const double* others, double unit
) noexcept nogil:
    """Return whether each of the component `counts` nearly equals one of the `others`.

    The tolerance is 0.3 standard deviations of a Poisson count. `unit` is the weight of one row.
    """
    cdef Py_ssize_t c, j
    for c in range(k):
        for j in range(k):
            if (counts[c] - others[j]) ** 2 <= 0.09 * unit * counts[c]:
                break
        else:
            return False
    return True


cdef Py_ssize_t duplicate_of(
    const Multistart* multistart, Py_ssize_t first, Py_ssize_t i
) noexcept nogil:
    """Return the earlier run that run i duplicates, or KNOWN_OPTIMUM, or NO_RUN.

    Only the runs of its group are compared, which begin at index `first`.
    """
    cdef const RunState* run = multistart.run_states + i
    cdef const RunState* other
    cdef const double* counts = multistart.runs[i].point.counts
    cdef double unit = run.assessment.unit, value = value_of(run)
    cdef Py_ssize_t k = multistart.solver.map.k, j
    if not run.running or run.assessment.degeneracy or run.assessment.at_floor:
        return NO_RUN
    cdef double gap = duplicate_gap(k, counts, unit)
    if run.known_counts != NULL and 0 < run.known - value < gap:
        if have_equal_sizes(k, counts, run.known_counts, unit):
            return KNOWN_OPTIMUM
    for j in range(first, i):
        other = multistart.run_states + j
        if fabs(value_of(other) - value) < gap and not other.dropped:
            if multistart.runs[j].status == RUNNING or multistart.runs[j].status == CONVERGED:
                if have_equal_sizes(k, counts, multistart.runs[j].point.counts, unit):
                    return j
    return NO_RUN


cdef void drop_duplicates(Multistart* multistart, Context* context) noexcept nogil:
    """Mark as dropped each run that duplicates another, unless it is on a plateau."""
    cdef Run** found = multistart.going + multistart.count
    cdef Py_ssize_t count = 0, first, group, i
    cdef RunState* run_state
    for group in range(multistart.n_groups):
        first = multistart.bounds[group] - multistart.bounds[0]
        for i in range(first, multistart.bounds[group + 1] - multistart.bounds[0]):
            if multistart.run_states[i].running:
                multistart.run_states[i].follows = duplicate_of(multistart, first, i)
                found[count], multistart.runs[i].point.value = multistart.runs + i, 1
                count += multistart.run_states[i].follows != NO_RUN
    call(multistart.solver.map, TOL_FACTOR, context, <Point**>found, count)
    for i in range(count):
        run_state = multistart.run_states + (found[i] - multistart.runs)
        if found[i].point.value > flat_factor():
            run_state.dropped, run_state.running, run_state.forecast = True, False, run_state.known
        else:
            run_state.follows = NO_RUN


cdef void share_results(Multistart* multistart, Context* context) noexcept nogil:
    """After a multistart, set each duplicate's forecast to the result of the run it duplicated."""
    cdef const RunState* other
    cdef Py_ssize_t i
    assess(multistart, context)
    for i in range(multistart.count):
        if multistart.run_states[i].dropped and multistart.run_states[i].follows >= 0:
            other = multistart.run_states + multistart.run_states[i].follows
            multistart.run_states[i].forecast = other.forecast if other.dropped else value_of(other)
