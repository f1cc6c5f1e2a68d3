# The rules that assess and rank local optima: whether an optimum is degenerate, how much of its
# likelihood is spurious (no evidence of groups), and which runs of a multistart to drop.
from libc.math cimport INFINITY, M_PI, fabs, isnan, log, sqrt

from mixem._kernels.engine.operations cimport AT_FLOOR


cdef enum:
    # Runs are compared every CHECK_EVERY iterations. The gain of a single iteration is too erratic
    # under a quasi-Newton solver.
    CHECK_EVERY = 4
    # A run of more than LONG_RUN iterations is crawling, mostly toward a boundary. It goes on only
    # if it promises a new best fit.
    LONG_RUN = 200
    # Runs that end within SAME_OPTIMUM * tol of each other have found the same optimum.
    SAME_OPTIMUM = 100
    # The penalty on a component with at most thin_rows rows fades out over a further thin_rows / 2
    # + FADING_ROWS rows, or else the search would find the optima that just escape it. In the
    # search for a given k, it fades over at most MOST_FADING * thin_rows / 4 rows, or else real
    # small groups in one column would lose.
    FADING_ROWS = 6
    MOST_FADING = 5

cdef enum Condition:
    REGULAR
    COLLAPSED
    EMPTY
    ON_FLOOR


cdef inline double empty_rows() noexcept nogil:
    """Return the expected number of rows below which a component counts as empty.

    Such a component gains too little for any tol to see, even if it would grow again.
    """
    return 1e-6


cdef inline double tied_share() noexcept nogil:
    """Return the share of rows in components at the data's floor above which data count as tied.

    On tied data, optima differ most in which repeated values they catch, and the likeliest is
    seldom the one with the real groups.
    """
    return 0.25


# The settings by which all the fits of a multistart are assessed.
cdef struct Criteria:
    Py_ssize_t k
    Py_ssize_t d
    Py_ssize_t dimension  # the number of free parameters
    double thin_rows  # up to this many rows, a component's variance may be small by chance; or 0
    bint is_for_selection  # the assessment is for a choice of k
    bint floor_is_given  # the variance floor comes from the user, and not from the data
    const unsigned char* held  # (k,): the components that are allowed to be empty, or NULL

# The degeneracy and the penalty of one fit.
cdef struct Assessment:
    Py_ssize_t degeneracy  # zero if there is no more collapse than the data force on any fit
    double spurious  # the penalty: the part of the objective that is no evidence of groups
    double at_floor  # the share of the rows in components at the data's variance floor
    double unit  # the weight of one row


cdef inline Condition condition_of(
    const Criteria* criteria, const double* counts, const int* collapsed, double unit, Py_ssize_t c
) noexcept nogil:
    """Return whether component c is regular, collapsed, empty or at a variance floor."""
    if counts[c] < empty_rows() * unit and (criteria.held == NULL or not criteria.held[c]):
        return EMPTY
    return ON_FLOOR if collapsed[c] == AT_FLOOR else COLLAPSED if collapsed[c] > 0 else REGULAR


cdef inline double few_rows(Py_ssize_t needed) noexcept nogil:
    """Return the most rows that a spurious component can have, if `needed` rows determine one.

    A choice of k also penalizes components up to this size.
    """
    return 3 * (needed - 1) + FADING_ROWS


cdef inline bint is_too_narrow(
    Py_ssize_t k, Py_ssize_t d, const double* counts, const double* variances, const double* floor,
    Py_ssize_t c,
) noexcept nogil:
    """Return whether component c is so narrow that, on few rows, it makes a spurious optimum.

    It is so if in some column its standard deviation is under 1/50 of that of the other components
    (from their count-weighted mean variance), and its variance is below the data's `floor` (d,).
    That may be NULL. `variances` (k, d) are infinite where a component has none.

    Among many rows, a few always lie that close to a point, a line or a plane. For comparison, the
    narrowest component of the galaxy data, two rows that the literature keeps, is some thirty times
    narrower than the others.
    """
    cdef double rows, total
    cdef Py_ssize_t j, other
    for j in range(d):
        rows = total = 0
        for other in range(k):
            if other != c and variances[other * d + j] < INFINITY:
                rows += counts[other]
                total += counts[other] * variances[other * d + j]
        if floor == NULL or variances[c * d + j] < floor[j]:
            if 50 * 50 * variances[c * d + j] * rows < total:
                return True
    return False


cdef inline double rounding_gain(
    Py_ssize_t d, const double* variances, const double* resolution
) noexcept nogil:
    """Return the log-density per row that a component at the floor owes to the data's rounding.

    A value that is rounded to a step h has a probability of at most 1, so a density above 1 / h
    says nothing. With h_j from `resolution`, the gain is sum_j max(log(h_j^2 / (2 pi variance_j)),
    0) / 2. Without this penalty, a component on every rounded value would beat the true model.
    """
    cdef double gain = 0
    cdef double peak
    cdef Py_ssize_t j
    for j in range(d):
        peak = resolution[j] * resolution[j] / (2 * M_PI * variances[j])
        gain += log(peak) / 2 if peak > 1 else 0
    return gain


cdef inline Assessment assessment_of(
    const Criteria* criteria, const double* counts, const double* fewest, const int* collapsed,
    double total, double unit, Py_ssize_t forced, const double* variances, const double* resolution,
) noexcept nogil:
    """Return the degeneracy of a fit, and the penalty for its possibly spurious components.

    A few rows that happen to lie close make a spurious optimum, which a wide search will find. So
    each component with few rows pays its BIC penalty, and so does each one at the data's floor. For
    n = total / unit rows and p free parameters, that is unit * log(n) * (p + 1) / (2 k). A
    component at the floor also pays its `rounding_gain` on each row.

    `fewest` equals `counts`, except that a component that is itself a mixture has the count of its
    smallest inner component. `forced` is the number of directions in which the data make every
    component collapse. `variances` (k, d) and `resolution` (d,) are NULL unless the data's floor
    has been imposed.
    """
    cdef Py_ssize_t d = criteria.d
    cdef Assessment assessment = Assessment(0, 0, 0, unit)
    cdef double thin = criteria.thin_rows
    cdef double fading = min(
        thin / 2 + FADING_ROWS, INFINITY if criteria.is_for_selection else MOST_FADING * thin / 4
    )
    cdef double doubtful = 0
    cdef double rows = 0
    cdef Py_ssize_t c
    for c in range(criteria.k):
        rows += counts[c]
        assessment.degeneracy += max(collapsed[c] - forced, 0)
        assessment.degeneracy += condition_of(criteria, counts, collapsed, unit, c) == EMPTY
        if thin > 0 and not fewest[c] > (thin + fading) * unit:
            doubtful += 1 - min(max((fewest[c] / unit - thin) / fading, 0), 1)
        if collapsed[c] == AT_FLOOR and not criteria.floor_is_given and variances != NULL:
            doubtful += 1
            assessment.at_floor += fewest[c]
            assessment.spurious += fewest[c] * rounding_gain(d, variances + c * d, resolution)
    assessment.at_floor /= max(rows, 1e-300)
    if doubtful > 0:
        assessment.spurious += (
            doubtful * unit * log(total / unit) * (criteria.dimension + 1) / (2 * criteria.k)
        )
    return assessment


# The key by which the finished runs of a data set are ranked. Earlier fields take precedence.
cdef struct Rank:
    bint has_failed
    Py_ssize_t degeneracy
    bint was_dropped
    double value  # the objective minus the penalty for spurious components


cdef inline bint ranks_higher(Rank one, Rank other) noexcept nogil:
    """Return whether the finished run `one` is strictly better than `other`."""
    if one.has_failed != other.has_failed:
        return other.has_failed
    if one.degeneracy != other.degeneracy:
        return one.degeneracy < other.degeneracy
    if one.was_dropped != other.was_dropped:
        return other.was_dropped
    return one.value > other.value or (isnan(other.value) and not isnan(one.value))


# What pruning knows of a run in a multistart. The runs of a group are adjacent, and a run can be
# dropped in favour of any other in its group.
cdef struct RunState:
    double objective
    Assessment assessment
    bint running
    bint dropped
    double tol
    double known  # a penalized objective that the run must beat
    double best_known  # the penalized objective of the data set's best fit, at least `known`
    const double* known_counts  # (k,): the component sizes of the optimum at `known`, or NULL
    Py_ssize_t follows  # the run that this one duplicates: see duplicates.pxi
    double horizon  # the number of checks over which `pace` is extrapolated
    double checked  # the objective at the last check
    double pace  # the gain between the last two checks
    double forecast  # the most that the run is expected to reach: value + horizon * |pace|


cdef inline void begin_run_state(
    RunState* run, double objective, double tol, double work
) noexcept nogil:
    """Initialize a run's state for pruning, but keep the values that it must beat.

    The horizon is sqrt(1e6 / work), clipped to [5, 15]. So a slow run is given longer where the
    `work` of a sweep is less than the rest of an iteration.
    """
    run[0] = RunState(
        objective, Assessment(0, 0, 0, 1), True, False, tol, run.known, run.best_known,
        run.known_counts, -1, min(max(sqrt(1e6 / max(work, 1)), 5), 15), objective, 0, -INFINITY,
    )


cdef inline double value_of(const RunState* run) noexcept nogil:
    """Return a run's penalized objective, by which optima are ranked."""
    return run.objective - run.assessment.spurious


cdef inline bint is_check(Py_ssize_t iteration) noexcept nogil:
    """Return whether the runs of a multistart are compared after this iteration.

    Early on that is every iteration, since tied data and duplicate runs show in the first few.
    """
    return iteration % CHECK_EVERY == 0 or iteration < 4 * CHECK_EVERY


cdef inline void keep_first_if_tied(RunState* group, Py_ssize_t size) noexcept nogil:
    """If the data appear to be tied, drop every run at the variance floor except the first."""
    cdef double shares = 0
    cdef Py_ssize_t i
    for i in range(size):
        shares += group[i].assessment.at_floor
    if min(shares / size, group[0].assessment.at_floor) > tied_share() and not group[0].dropped:
        for i in range(1, size):
            if group[i].assessment.at_floor > 0:
                group[i].dropped, group[i].running = True, False


cdef inline void prune(
    RunState* group, Py_ssize_t size, Py_ssize_t iteration, bint keeps_first
) noexcept nogil:
    """Drop the runs of a group that cannot win, or that approach a finished run's optimum.

    A run is dropped if its forecast is below the best value so far, or if it is degenerate and
    there is a regular fit. With `keeps_first`, if the data turn out to be tied, the first run is
    the only one that may go on at the variance floor.
    """
    cdef double best_fit = -INFINITY
    cdef double finished = -INFINITY
    cdef double before, value, reached
    cdef bint slows
    cdef RunState* run
    cdef Py_ssize_t i
    if keeps_first and iteration in (1, 2, CHECK_EVERY, 2 * CHECK_EVERY):
        keep_first_if_tied(group, size)
    if iteration % CHECK_EVERY:
        return
    for i in range(size):
        run, slows = group + i, True
        if run.running:
            before, run.pace, run.checked = run.pace, run.objective - run.checked, run.objective
            # A run that is not slowing down may be collapsing, so no run is dropped in its favour.
            slows = run.pace <= before / 2
        if run.assessment.degeneracy == 0 and not run.dropped and value_of(run) > -INFINITY:
            best_fit = max(best_fit, value_of(run) if slows else -INFINITY)
            finished = max(finished, -INFINITY if run.running else value_of(run))
    for i in range(size if iteration > CHECK_EVERY else 0):
        run, value = group + i, value_of(group + i)
        if run.running:
            run.forecast = value + run.horizon * fabs(run.pace)
            reached = max(finished, run.known)
            run.dropped = (
                run.forecast < max(best_fit, run.known)
                or (run.assessment.degeneracy > 0 and max(best_fit, run.known) > -INFINITY)
                or (value < reached and run.forecast < reached + SAME_OPTIMUM * run.tol)
                or (iteration > LONG_RUN and run.forecast < run.best_known + SAME_OPTIMUM * run.tol)
            )
            run.running = not run.dropped
