# The last races of a search, which start near the leader.


cdef bint frees_a_floor(
    const Search* search, Context* context, Contest* contest, Point* point
) noexcept nogil:
    """From the family's step at the leader: keep in `variances` the floors that it still needs.

    Returns whether that frees a component that is at its floor.
    """
    cdef const Mixture* mixture = search.mixture
    cdef Py_ssize_t k = mixture.family.k, d = mixture.family.d, n_forced = 0, c, j
    cdef const unsigned char* is_forced = mixture.forced_columns + contest.set * d
    cdef const unsigned char* floored = contest.leader.floored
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
                frees |= search.winners[contest.row].collapsed[c] == AT_FLOOR
    return frees


cdef void release_floors(
    Search* search, Context* context, Contest** contests, Py_ssize_t count
) noexcept nogil:
    """Let leaders go on without the floors that they no longer need. The list is used up.

    A component may collapse early in a run, and later gather rows enough for a variance of its own
    that is below the floor. One that collapses again gets its floor back.
    """
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t left = 0, c, i, j
    cdef bint is_at_floor
    cdef Point** points
    cdef Point** copies
    cdef Heat heat
    for i in range(count):
        contests[left], is_at_floor = contests[i], False
        for c in range(map.k):
            is_at_floor |= search.winners[contests[i].row].collapsed[c] == AT_FLOOR
        left += is_at_floor and contests[i].is_settled
    for _ in range(map.k):
        points = NULL
        if left > 0 and not is_over(search, context):
            points = at_leaders(search, context, contests, left, 1)
        if points == NULL:
            return
        call(map, FAMILY_STEP, context, points, left)
        copies, count, left = copies_of(search.mixture, context, points, left), left, 0
        for i in range(0 if is_aborted(context) else count):
            contests[left], points[left] = contests[i], points[i]
            left += frees_a_floor(search, context, contests[i], copies[i])
        release(context, copies)
        if left and open_heat(search, context, &heat, left):
            for i in range(left):
                enter_team(&heat, contests[i], True)
                enter(search, &heat, contests[i], contests[i].leader)
                heat.race.standings[i].known_counts = NULL  # it is no duplicate, though it is near
                for j in range(map.k * map.d):
                    heat.floored[i * map.k * map.d + j] = points[i].least[j] > 0
            run_heat(search, context, &heat, True, False)
            challenge(search, context, &heat, contests, left, LAST_RACES)
            close_heat(context, &heat)
        release(context, points)
        count, left = left, 0
        for i in range(count):
            contests[left] = contests[i]
            left += contests[i].has_won


cdef void try_regrouping(
    Search* search, Context* context, Contest** contests, Py_ssize_t count
) noexcept nogil:
    """Race each leader with its inner components regrouped. A winner gets its own moves, and is
    regrouped in turn."""
    cdef Contest** trying = <Contest**>allocate(context, count)
    cdef Point** points
    cdef Py_ssize_t left, i
    cdef Heat heat
    cdef Fit start
    if trying != NULL:
        memcpy(trying, contests, count * sizeof(Contest*))
    while count and not is_over(search, context):
        points, left = at_leaders(search, context, trying, count, 1), 0
        for i in range(0 if points == NULL else count):
            if isfinite(trying[i].leader.value) and regroup(search.mixture, context, points[i]):
                trying[left], points[left], left = trying[i], points[i], left + 1
        count = 0
        if left and open_heat(search, context, &heat, left):
            for i in range(left):
                enter_team(&heat, trying[i], True)
                start = trying[i].leader
                start.theta, start.counts = points[i].update, NULL
                enter(search, &heat, trying[i], start)
            run_heat(search, context, &heat, True, False)
            challenge(search, context, &heat, trying, left, LAST_RACES)
            close_heat(context, &heat)
            for i in range(left):
                trying[count], trying[i].is_going = trying[i], True
                count += trying[i].has_won
        release(context, points)
        if count:
            play_rounds(search, context, trying, count)
    release(context, trying)


cdef void try_other_starts(
    Search* search, Context* context, Contest** contests, Py_ssize_t count
) noexcept nogil:
    """Race the starts that the latent structure suggests beside each leader."""
    cdef const Operations* map = search.solver.map
    cdef const Operations* structure = search.mixture.structure
    cdef Py_ssize_t k = map.k, total = 0, n_trying = 0, i
    cdef Point** points = at_leaders(search, context, contests, count, k)
    cdef Contest** trying = <Contest**>allocate(context, count)
    cdef Point* point
    cdef Heat heat
    cdef Fit start
    for i in range(0 if is_aborted(context) else count * k):
        point = points[i]
        point.statistics = search.winners[contests[i // k].row].cache + map.cache_size
        point.statistics -= structure.statistics_size
        point.vector, point.flag = point.update, i % k
        memcpy(point.vector, point.theta, map.size * sizeof(double))
    call(structure, OTHER_START, context, points, count * k)
    for i in range(0 if is_aborted(context) else count * k):
        points[i].flag &= contests[i // k].is_settled
        total += points[i].flag
    if total and open_heat(search, context, &heat, total):
        for i in range(count * k):
            if not points[i].flag:
                continue
            if n_trying == 0 or trying[n_trying - 1] != contests[i // k]:
                trying[n_trying], n_trying = contests[i // k], n_trying + 1
                enter_team(&heat, contests[i // k], True)
            start = contests[i // k].leader
            start.theta, start.counts = points[i].vector, NULL  # it is no duplicate, though near
            enter(search, &heat, contests[i // k], start)
        run_heat(search, context, &heat, True, False)
        challenge(search, context, &heat, trying, n_trying, LAST_RACES)
        close_heat(context, &heat)
    release(context, trying)
    release(context, points)
