# Whether an optimum is degenerate, how much of its likelihood is evidence of groups, and which runs
# of a race to drop.
from libc.math cimport INFINITY, M_PI, fabs, isnan, log, sqrt

from mixem._kernels.engine.operations cimport AT_FLOOR


cdef enum:
    CHECK_EVERY = 4  # iterations. A single one's gain is too erratic under a quasi-Newton solver.
    # A run of more iterations is crawling, mostly toward a boundary. It must promise a new leader.
    LONG_RUN = 200
    SAME_OPTIMUM = 100  # times tol. Runs that end closer than this have found the same optimum.
    # The charge on a component with few rows fades over some more, or else the search would find
    # the optima that just escape it: half as many again, and so many. In the search for one k it is
    # no more than so many quarters of the thin rows, or real small groups in one column would lose.
    FADING_ROWS = 6
    MOST_FADING = 5

cdef enum Condition:
    REGULAR
    COLLAPSED
    EMPTY
    ON_FLOOR


cdef inline double empty_rows() noexcept nogil:
    """On so few, a component gains too little for any tol to see, even if it would grow again."""
    return 1e-6


cdef inline double tied_share() noexcept nogil:
    """With more of the rows on the data's floor, the data are tied: optima differ most in which
    ties they catch, and the likeliest is seldom the one with the real groups."""
    return 0.25


# What the fits of a race have in common.
cdef struct Criteria:
    Py_ssize_t k
    Py_ssize_t d
    Py_ssize_t dimension  # free parameters
    double thin_rows  # on so few, a component's spread may be small by chance; or 0
    bint is_for_selection  # for a choice of k
    bint floor_is_given
    const unsigned char* held  # (k,): the components that may be without rows, or NULL

cdef struct Assessment:
    Py_ssize_t degeneracy  # zero with no more collapse than the data force on any fit
    double spurious  # how much of the objective is no evidence of groups
    double at_floor  # the share of the rows in components on the data's floor
    double unit  # the weight of one row


cdef inline Condition condition_of(
    const Criteria* criteria, const double* counts, const int* collapsed, double unit, Py_ssize_t c
) noexcept nogil:
    if counts[c] < empty_rows() * unit and (criteria.held == NULL or not criteria.held[c]):
        return EMPTY
    return ON_FLOOR if collapsed[c] == AT_FLOOR else COLLAPSED if collapsed[c] > 0 else REGULAR


cdef inline double few_rows(Py_ssize_t needed) noexcept nogil:
    """The most rows of a spurious component, if `needed` rows determine one. Up to this size a
    choice of k charges for it too."""
    return 3 * (needed - 1) + FADING_ROWS


cdef inline bint is_too_narrow(
    Py_ssize_t k, Py_ssize_t d, const double* counts, const double* variances, const double* floor,
    Py_ssize_t c,
) noexcept nogil:
    """Whether a component with few rows makes a spurious optimum: in some column it is below the
    data's floor (d,), if there is one, and fifty times narrower than the other components are
    on average.

    Among many rows, a few always lie that close to a point, a line or a plane. The narrowest
    component of the galaxies, two rows that the literature keeps, is some thirty times narrower.
    `variances` (k, d) are infinite where a component has none.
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
    """What a component at the floor gains on a row for its being rounded.

    A value that is rounded to a step h has a probability of at most 1, so a density above 1 / h
    says nothing. Without this charge a component on every step would beat the truth.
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
    """`variances` (k, d) and `resolution` (d,) are NULL unless the data's floor has been laid.
    `fewest` is `counts`, but for a component that is a mixture has that of its smallest part.

    A few rows that happen to lie close make a spurious optimum, which a wide search will find. So
    each thin component is charged what BIC charges for it, and so is each one on the data's floor.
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
        if thin > 0:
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


# Where a run that has ended stands among others of its data set. The earlier fields count first.
cdef struct Rank:
    bint has_failed
    Py_ssize_t degeneracy
    bint was_dropped
    double value  # the objective, less what is spurious


cdef inline bint ranks_higher(Rank one, Rank other) noexcept nogil:
    if one.has_failed != other.has_failed:
        return other.has_failed
    if one.degeneracy != other.degeneracy:
        return one.degeneracy < other.degeneracy
    if one.was_dropped != other.was_dropped:
        return other.was_dropped
    return one.value > other.value or (isnan(other.value) and not isnan(one.value))


# A run in a race. The runs of a team lie side by side, and can drop each other.
cdef struct RunState:
    double objective
    Assessment assessment
    bint running
    bint dropped
    double tol
    double known  # a value that it must beat
    double best_known  # that of its data set's best fit, which is no lower
    const double* known_counts  # (k,): of the optimum with that value, or NULL
    Py_ssize_t follows  # see duplicates.pxi
    double horizon  # it stays in while so many times its last gain would take it ahead
    double checked  # its objective at the last check
    double pace  # its gain between the last two
    double forecast  # the most that it is heading for


cdef inline void begin_run_state(
    RunState* run, double objective, double tol, double work
) noexcept nogil:
    """Where a sweep is less work than the rest of an iteration, a slow run is given longer."""
    run[0] = RunState(
        objective, Assessment(0, 0, 0, 1), True, False, tol, run.known, run.best_known,
        run.known_counts, -1, min(max(sqrt(1e6 / max(work, 1)), 5), 15), objective, 0, -INFINITY,
    )


cdef inline double value_of(const RunState* run) noexcept nogil:
    """The penalized objective, by which optima are ranked."""
    return run.objective - run.assessment.spurious


cdef inline bint is_check(Py_ssize_t iteration) noexcept nogil:
    """Ties and duplicate runs show in the first iterations."""
    return iteration % CHECK_EVERY == 0 or iteration < 4 * CHECK_EVERY


cdef inline void keep_first_if_tied(RunState* team, Py_ssize_t size) noexcept nogil:
    cdef double shares = 0
    cdef Py_ssize_t i
    for i in range(size):
        shares += team[i].assessment.at_floor
    if min(shares / size, team[0].assessment.at_floor) > tied_share() and not team[0].dropped:
        for i in range(1, size):
            if team[i].assessment.at_floor > 0:
                team[i].dropped, team[i].running = True, False


cdef inline void prune(
    RunState* team, Py_ssize_t size, Py_ssize_t iteration, bint keeps_first
) noexcept nogil:
    """At a check, stop the hopeless runs and those that are heading for a finished one's optimum.

    With `keeps_first`, if the data turn out to be tied, the first run is the only one that may go on
    at the variance floor.
    """
    cdef double best_fit = -INFINITY
    cdef double finished = -INFINITY
    cdef double before, value, reached
    cdef bint slows
    cdef RunState* run
    cdef Py_ssize_t i
    if keeps_first and iteration in (1, 2, CHECK_EVERY, 2 * CHECK_EVERY):
        keep_first_if_tied(team, size)
    if iteration % CHECK_EVERY:
        return
    for i in range(size):
        run, slows = team + i, True
        if run.running:
            before, run.pace, run.checked = run.pace, run.objective - run.checked, run.objective
            slows = run.pace <= before / 2  # or else it may be collapsing, and drops no others
        if run.assessment.degeneracy == 0 and not run.dropped and value_of(run) > -INFINITY:
            best_fit = max(best_fit, value_of(run) if slows else -INFINITY)
            finished = max(finished, -INFINITY if run.running else value_of(run))
    for i in range(size if iteration > CHECK_EVERY else 0):
        run, value = team + i, value_of(team + i)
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
