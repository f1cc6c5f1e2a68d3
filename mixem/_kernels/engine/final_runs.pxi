# The last stages of a search, whose runs start near the best fit: with fewer variance floors, with
# regrouped inner components, or at starts that the latent structure suggests.


cdef bint frees_a_floor(
    const Search* search, Context* context, SetState* state, Point* point
) noexcept nogil:
    """Find the variance floors that the best fit still needs. Return whether an active one can go.

    `point` holds the family's M-step at the best fit, without floors. Its `least` and `variances`
    become positive where a floor is still needed. A floor is active if its component is held at it.
    """
    cdef const Mixture* mixture = search.mixture
    cdef Py_ssize_t k = mixture.family.k, d = mixture.family.d, n_forced = 0, c, j
    cdef const unsigned char* is_forced = mixture.forced_columns + state.set * d
    cdef const unsigned char* floored = state.best_fit.floored
    cdef bint frees = False
    for j in range(d):
        n_forced += is_forced[j]
    for j in range(k * d):
        point.least[j] = floored[j] and (is_forced[j % d] or point.collapsed[j // d] > n_forced)
        point.variances[j] = point.least[j]
    share_floor(mixture, context, point)
    for c in range(k):
        for j in range(c * d, c * d + d):
            if floored[j] and point.variances[j] == 0:
                frees |= search.winners[state.row].collapsed[c] == AT_FLOOR
    return frees


cdef void release_floors(
    Search* search, Context* context, SetState** states, Py_ssize_t count
) noexcept nogil:
    """Refit each best fit without the variance floors that it no longer needs.

    A component may collapse early in a run, and later gather enough rows for a proper variance that
    is below the floor. One that collapses again gets its floor back. The list `states` is
    overwritten.
    """
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t left = 0, c, i, j
    cdef bint is_at_floor
    cdef Point** points
    cdef Point** copies
    cdef Candidates candidates
    for i in range(count):
        states[left], is_at_floor = states[i], False
        for c in range(map.k):
            is_at_floor |= search.winners[states[i].row].collapsed[c] == AT_FLOOR
        left += is_at_floor and states[i].has_converged
    for _ in range(map.k):
        points = NULL
        if left > 0 and not is_over(search, context):
            points = at_best_fits(search, context, states, left, 1)
        if points == NULL:
            return
        call(map, FAMILY_STEP, context, points, left)
        copies, count, left = copies_of(search.mixture, context, points, left), left, 0
        for i in range(0 if is_aborted(context) else count):
            states[left], points[left] = states[i], points[i]
            left += frees_a_floor(search, context, states[i], copies[i])
        release(context, copies)
        if left and open_candidates(search, context, &candidates, left):
            for i in range(left):
                begin_group(&candidates, states[i], True)
                enter(search, &candidates, states[i], states[i].best_fit)
                # The run starts at the best fit, but must not be dropped as its duplicate.
                candidates.multistart.run_states[i].known_counts = NULL
                for j in range(map.k * map.d):
                    candidates.floored[i * map.k * map.d + j] = points[i].least[j] > 0
            run_candidates(search, context, &candidates, True, False)
            update_best_fits(search, context, &candidates, states, left, FINAL_RUNS)
            close_candidates(context, &candidates)
        release(context, points)
        count, left = left, 0
        for i in range(count):
            states[left] = states[i]
            left += states[i].has_won


cdef void try_regrouping(
    Search* search, Context* context, SetState** states, Py_ssize_t count
) noexcept nogil:
    """Run from each best fit of a nested mixture with its inner components regrouped.

    If that gives a new best fit, it gets rounds of moves, and is then regrouped in turn.
    """
    cdef SetState** trying = <SetState**>allocate(context, count)
    cdef Point** points
    cdef Py_ssize_t left, i
    cdef Candidates candidates
    cdef Fit start
    if trying != NULL:
        memcpy(trying, states, count * sizeof(SetState*))
    while count and not is_over(search, context):
        points, left = at_best_fits(search, context, trying, count, 1), 0
        for i in range(0 if points == NULL else count):
            if isfinite(trying[i].best_fit.value) and regroup(search.mixture, context, points[i]):
                trying[left], points[left], left = trying[i], points[i], left + 1
        count = 0
        if left and open_candidates(search, context, &candidates, left):
            for i in range(left):
                begin_group(&candidates, trying[i], True)
                start = trying[i].best_fit
                start.theta, start.counts = points[i].update, NULL
                enter(search, &candidates, trying[i], start)
            run_candidates(search, context, &candidates, True, False)
            update_best_fits(search, context, &candidates, trying, left, FINAL_RUNS)
            close_candidates(context, &candidates)
            for i in range(left):
                trying[count], trying[i].is_going = trying[i], True
                count += trying[i].has_won
        release(context, points)
        if count:
            run_rounds(search, context, trying, count)
    release(context, trying)


cdef void try_other_starts(
    Search* search, Context* context, SetState** states, Py_ssize_t count
) noexcept nogil:
    """Run from the starts that the latent structure suggests near each best fit, and keep any gain.

    There is at most one for each component, such as a Markov chain that begins in that state.
    """
    cdef const Operations* map = search.solver.map
    cdef const Operations* structure = search.mixture.structure
    cdef Py_ssize_t k = map.k, total = 0, n_trying = 0, i
    cdef Point** points = at_best_fits(search, context, states, count, k)
    cdef SetState** trying = <SetState**>allocate(context, count)
    cdef Point* point
    cdef Candidates candidates
    cdef Fit start
    for i in range(0 if is_aborted(context) else count * k):
        point = points[i]
        point.statistics = search.winners[states[i // k].row].cache + map.cache_size
        point.statistics -= structure.statistics_size
        point.vector, point.flag = point.update, i % k
        memcpy(point.vector, point.theta, map.size * sizeof(double))
    call(structure, OTHER_START, context, points, count * k)
    for i in range(0 if is_aborted(context) else count * k):
        points[i].flag &= states[i // k].has_converged
        total += points[i].flag
    if total and open_candidates(search, context, &candidates, total):
        for i in range(count * k):
            if not points[i].flag:
                continue
            if n_trying == 0 or trying[n_trying - 1] != states[i // k]:
                trying[n_trying], n_trying = states[i // k], n_trying + 1
                begin_group(&candidates, states[i // k], True)
            start = states[i // k].best_fit
            # Without counts, the run is not dropped as a duplicate of the nearby best fit.
            start.theta, start.counts = points[i].vector, NULL
            enter(search, &candidates, states[i // k], start)
        run_candidates(search, context, &candidates, True, False)
        update_best_fits(search, context, &candidates, trying, n_trying, FINAL_RUNS)
        close_candidates(context, &candidates)
    release(context, trying)
    release(context, points)
