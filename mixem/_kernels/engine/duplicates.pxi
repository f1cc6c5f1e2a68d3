# Runs that have met. Most starts and moves of a search end at an optimum that another run finds
# too, and half of their iterations would only add digits to it.
#
# Two runs count as one if their objectives and their components' sizes agree, in any order of the
# components. The later one is then dropped, and shares the result of the other. That is never done
# on a plateau, where runs that are close may still part.

cdef enum:
    NO_RUN = -1
    KNOWN_OPTIMUM = -2


cdef double meeting_gap(Py_ssize_t k, const double* counts, double unit) noexcept nogil:
    """In log-likelihood. A point that is a half below an optimum is within one standard error of it
    in every parameter. A component of under 20 rows adds little wherever it is, so then the
    objectives must agree better."""
    cdef double share = 1
    cdef Py_ssize_t c
    for c in range(k):
        share = min(share, counts[c] / (20 * unit))
    return 0.5 * unit * share * share


cdef bint have_equal_sizes(
    Py_ssize_t k, const double* counts, const double* others, double unit
) noexcept nogil:
    """To three tenths of the standard deviation of a Poisson count."""
    cdef Py_ssize_t c, j
    for c in range(k):
        for j in range(k):
            if (counts[c] - others[j]) ** 2 <= 0.09 * unit * counts[c]:
                break
        else:
            return False
    return True


cdef Py_ssize_t met_by(const Race* race, Py_ssize_t first, Py_ssize_t i) noexcept nogil:
    """The earlier run of its team, which begins at `first`, that run i has met."""
    cdef const Standing* run = race.standings + i
    cdef const Standing* other
    cdef const double* counts = race.runs[i].point.counts
    cdef double unit = run.verdict.unit, value = value_of(run)
    cdef Py_ssize_t k = race.solver.map.k, j
    if not run.running or run.verdict.degeneracy or run.verdict.at_floor:
        return NO_RUN
    cdef double gap = meeting_gap(k, counts, unit)
    if run.known_counts != NULL and 0 < run.known - value < gap:
        if have_equal_sizes(k, counts, run.known_counts, unit):
            return KNOWN_OPTIMUM
    for j in range(first, i):
        other = race.standings + j
        if fabs(value_of(other) - value) < gap and not other.dropped:
            if race.runs[j].status == RUNNING or race.runs[j].status == CONVERGED:
                if have_equal_sizes(k, counts, race.runs[j].point.counts, unit):
                    return j
    return NO_RUN


cdef void drop_duplicates(Race* race, Context* context) noexcept nogil:
    cdef Run** found = race.going + race.count
    cdef Py_ssize_t count = 0, first, team, i
    cdef Standing* standing
    for team in range(race.n_teams):
        first = race.bounds[team] - race.bounds[0]
        for i in range(first, race.bounds[team + 1] - race.bounds[0]):
            if race.standings[i].running:
                race.standings[i].follows = met_by(race, first, i)
                found[count], race.runs[i].point.value = race.runs + i, 1
                count += race.standings[i].follows != NO_RUN
    call(race.solver.map, TOL_FACTOR, context, <Point**>found, count)
    for i in range(count):
        standing = race.standings + (found[i] - race.runs)
        if found[i].point.value > flat_factor():
            standing.dropped, standing.running, standing.forecast = True, False, standing.known
        else:
            standing.follows = NO_RUN


cdef void share_results(Race* race, Context* context) noexcept nogil:
    """After the race, give each duplicate the forecast that the run which it met has come to."""
    cdef const Standing* other
    cdef Py_ssize_t i
    assess(race, context)
    for i in range(race.count):
        if race.standings[i].dropped and race.standings[i].follows >= 0:
            other = race.standings + race.standings[i].follows
            race.standings[i].forecast = other.forecast if other.dropped else value_of(other)
