# Rounds of moves from the leader, and from runners-up, since the best optimum may lie far from it.


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef void rank_components(Py_ssize_t k, const double* losses, Py_ssize_t* order) noexcept nogil:
    """By rising loss, and stably."""
    cdef Py_ssize_t c, place
    for c in range(k):
        place = c
        while place and losses[order[place - 1]] > losses[c]:
            order[place], place = order[place - 1], place - 1
        order[place] = c


cdef void leave_out(
    const Search* search, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """theta -> theta, without the component that is each Point's `seed`."""
    cdef Py_ssize_t i
    for i in range(count):
        points[i].vector, points[i].flag = points[i].theta, <int>points[i].seed
    call(search.mixture.structure, LEAVE_OUT, context, points, count)


cdef void refit_without(
    const Search* search, Context* context, Contest** contests, Py_ssize_t count, double* losses
) noexcept nogil:
    """For the few cheapest components of each leader, replace the loss by that after one EM step,
    in which the others take over their rows."""
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t k = map.k, n_refits = 0, n_wholes = 0, before, c, i, j
    cdef Py_ssize_t most = min(k, <Py_ssize_t>search.policy.REFITTED)
    # With two components that are alike, either leaves the same single one.
    cdef bint is_pair = k == 2 and not search.mixture.has_unlike_components
    cdef Point** points = at_leaders(search, context, contests, count, most + 1)
    cdef Point** refits = <Point**>allocate(context, count * (2 * most + 1))
    cdef Point** wholes = refits + count * most
    cdef double apart = search.policy.WELL_APART / k
    cdef Point* point
    for i in range(0 if is_aborted(context) else count):
        before = n_refits
        for j in range(most):
            c, point = contests[i].order[j], points[i * (most + 1) + j]
            if -INFINITY < losses[i * k + c] < apart * search.mixture.total[point.set]:
                if not (is_pair and c):
                    point.seed, refits[n_refits], n_refits = c, point, n_refits + 1
                    lay_floors_at(search, context, point, contests[i].leader.floored)
        if n_refits > before:
            wholes[n_wholes], n_wholes = points[i * (most + 1) + most], n_wholes + 1
    leave_out(search, context, refits, n_refits)
    for i in range(n_refits):
        refits[i].flag = True
    call(map, EVALUATE, context, refits, n_refits)
    for i in range(n_refits):
        memcpy(refits[i].theta, refits[i].update, map.size * sizeof(double))
    leave_out(search, context, refits, n_refits)
    for i in range(n_refits):
        wholes[n_wholes + i] = refits[i]
    for i in range(n_wholes + n_refits):
        wholes[i].flag = False
    call(map, LOG_LIKELIHOOD, context, wholes, n_wholes + n_refits)
    for j in range(n_refits):
        i, c = refits[j].run // (most + 1), <Py_ssize_t>refits[j].seed
        losses[i * k + c] = points[i * (most + 1) + most].objective - refits[j].objective
        losses[i * k + c] = losses[i * k + c] if losses[i * k + c] < 1e300 else 1e300
    for i in range(count if is_pair else 0):
        losses[2 * i + 1] = losses[2 * i]
    release(context, refits)
    release(context, points)


cdef void weigh_components(
    const Search* search, Context* context, Contest** contests, Py_ssize_t count
) noexcept nogil:
    """For new leaders: order the components by the log-likelihood that is lost without each, and
    settle the moves that are due. One without parameters comes last, as it cannot be split off."""
    cdef const Mixture* mixture = search.mixture
    cdef Py_ssize_t k = mixture.family.k, c, i
    cdef double* losses = allocate(context, count * k)
    cdef Point** points = NULL
    cdef double loss
    if losses == NULL:
        return
    if k > 2:
        points = at_leaders(search, context, contests, count, 1)
        plain_losses(mixture, context, points, 0 if points == NULL else count)
    for i in range(count):
        for c in range(k):
            loss = 0 if points == NULL else points[i].counts[c]
            losses[i * k + c] = loss if loss < 1e300 else 1e300
            if mixture.idle != NULL and mixture.idle[c]:
                losses[i * k + c] = INFINITY
        rank_components(k, losses + i * k, contests[i].order)
    release(context, points)
    refit_without(search, context, contests, count, losses)
    for i in range(count):
        rank_components(k, losses + i * k, contests[i].order)
        loss = max(losses[i * k + contests[i].order[0]], 0) / contests[i].row_weight
        contests[i].worth = loss / contests[i].penalty
        contests[i].due = max(moves_due(search, contests[i]), cheap_moves(search, contests[i]))
    release(context, losses)


cdef inline Py_ssize_t repeats_of_first_move(Py_ssize_t k) noexcept nogil:
    """Among many components the commonest fault is one that covers two clusters. So the first move
    is repeated until it has been round most hosts."""
    return max(k - 5, 0)


cdef inline double usual_moves(const Search* search) noexcept nogil:
    cdef Py_ssize_t k = search.solver.map.k
    return search.policy.MOVES_PER_COMPONENT * (k - 1) + repeats_of_first_move(k)


cdef double cheap_moves(const Search* search, const Contest* contest) noexcept nogil:
    """The moves that a leader gets because its data set is small. The less its least needed
    component adds, the more places suit that component about as well, and the more it gets."""
    cdef const Policy* policy = &search.policy
    cdef double worth = max(contest.worth, policy.LEAST_WORTH)
    cdef double count = policy.CHEAP_WORK / (worth * worth * contest.work)
    if contest.is_tied or not contest.is_small:
        return 0
    if worth <= policy.CLEAR_WORTH:
        return max(count, usual_moves(search))
    # A better optimum is rare now, but far better: with too few components, the wrong clusters may
    # share one. Moves from such a fit end soon.
    return 0 if contest.is_easy else usual_moves(search) * min(0.75 * search.solver.map.k, 2.5)


cdef double moves_due(const Search* search, const Contest* contest) noexcept nogil:
    """The moves that a new leader gets in any case, by what its least needed component adds."""
    cdef const Policy* policy = &search.policy
    cdef double k = search.solver.map.k, dimension = search.mixture.criteria.dimension
    cdef double base = usual_moves(search)
    cdef double loss = contest.worth * contest.penalty
    cdef bint is_spare = loss < contest.penalty + policy.SPARE_LOSS * contest.rows / k * (k > 2)
    if not (is_spare or contest.degeneracy > 0 or search.repertoire.swaps):
        return base * (contest.in_doubt and not contest.is_tied and (
            contest.is_small
            or (contest.rows > dimension and 4 * base * contest.work < policy.MOVES_WORK)
        ))
    # About two for each pair of components. Where optima differ by more than a unit by noise alone,
    # few components get fewer: the later moves would mostly find such optima.
    cdef double most = min(2 * k * k + 8, 3 * base + 24)
    if contest.noise_level > 1:
        most = min(most, base * max(k - 2, 1.0))
    cdef double many = clip(min(3 * dimension, base * contest.rows / dimension), base, most)
    # Each unlike component may belong in another's place, however few its parameters.
    return 2 * max(many, 2.0 * search.repertoire.count) if search.repertoire.swaps else many


cdef inline double patience_of(const Search* search, const Contest* contest) noexcept nogil:
    """The moves that a set with a rugged likelihood gets in all."""
    cdef const Policy* policy = &search.policy
    if not (contest.is_small and contest.noise_level > policy.RUGGED):
        return 0
    return min(
        policy.PATIENCE * usual_moves(search) * contest.noise_level,
        policy.PATIENCE_WORK / contest.work, policy.MOST_PATIENCE,
        policy.MOVES_PER_VALUE * contest.rows * search.solver.map.d,
    )


cdef Py_ssize_t round_size(const Search* search, const Contest* contest) noexcept nogil:
    """The moves from the leader in the next round, or zero if the search of that set is over."""
    cdef const Policy* policy = &search.policy
    cdef double base = usual_moves(search), earned = 0
    cdef double affordable = floor(policy.MOVES_WORK / contest.work), tried = contest.tried
    cdef bint is_rugged = (
        contest.worth < policy.NEEDLESS or contest.returns < 4 + tried / policy.SELDOM
    )
    if is_rugged and contest.due > 0 and not contest.is_tied:
        earned = patience_of(search, contest) - (contest.spent - tried)
    cdef double left = min(max(contest.due, earned), max(affordable, 1.0)) - tried
    if left < (policy.FEWEST_MOVES if tried else 1):
        return 0
    return <Py_ssize_t>min(
        base + min(tried, policy.GROWTH), clip(affordable, policy.FEWEST_MOVES, policy.MOST_MOVES),
        left,
    )


cdef Move move_numbered(
    const Mixture* mixture, const Repertoire* repertoire, Py_ssize_t number,
    const Py_ssize_t* order, uint64_t seed, double rows,
) noexcept nogil:
    """`order` has the least needed components first."""
    cdef const double* row = repertoire.table + 5 * (number % repertoire.count)
    cdef Py_ssize_t k = mixture.family.k, n_idle = 0, c
    cdef Py_ssize_t rank = 2 + number // repertoire.count if row[3] > 1 else <Py_ssize_t>row[3]
    for c in range(0 if mixture.idle == NULL else k):
        n_idle += mixture.idle[c]
    # Multiples of the golden ratio go round the hosts more evenly than random numbers.
    cdef Move move = Move(
        row[0], row[1], fmod((seed & 0xFFFFFFFFULL) * 0.6180339887498949, 1), row[2],
        order[rank % (k - min(n_idle, k - 1))], row[4] > 0, repertoire.fewest_rows, 1,
        repertoire.in_time and repertoire.swaps and seed % 5 > 1,
    )
    # Every other move in a series is on windows of 64, 16 or 4 rows, and so is each kind in turn.
    if repertoire.in_time and move.power == 1 and (seed + seed // repertoire.count) % 2:
        move.window = <Py_ssize_t>clip(rows / (8 * k), 1, 64 >> 2 * (seed // 2 % 3))
    if repertoire.swaps and (move.power < 1 or row[3] > 1):
        move.power, move.smallness, move.freed = 1, -1, order[2 * number // 7 % k]
    return move


cdef struct Moving:
    const Mixture* mixture
    Point** points


cdef void move_one(void* argument, Context* context, Py_ssize_t index) noexcept nogil:
    cdef const Moving* moving = <const Moving*>argument
    make_moves(moving.mixture, context, moving.points + index, 1)


cdef void move_all(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    cdef Moving moving = Moving(mixture, points)
    cdef double work = mixture.map.sweep_work[points[0].set]
    if mixture.map.operations.calls_python or work > LARGE_SWEEP:
        make_moves(mixture, context, points, count)
    else:
        work = (2 + mixture.start_steps) * (work + mixture.map.operations.model_work)
        for_each(context, count, move_one, &moving, work)


cdef inline Py_ssize_t moves_of(const Search* search, const Contest* contest) noexcept nogil:
    return contest.size + contest.n_runners_up * <Py_ssize_t>search.policy.MOVES_PER_RUNNER_UP


cdef void enter_moves(
    const Search* search, Heat* heat, Contest* contest, Move* moves
) noexcept nogil:
    """A team for the leader, and one for each runner-up. `moves` has room for one for each run."""
    cdef Py_ssize_t k = search.solver.map.k, d = search.solver.map.d, number = contest.tried
    cdef Py_ssize_t i, team, _move
    cdef Fit parent
    for team in range(1 + contest.n_runners_up):
        parent = contest.runners_up[team - 1] if team else contest.leader
        if team == 0 and contest.degeneracy > 0:
            parent.value = -INFINITY
        enter_team(heat, contest, team == 0)
        for _move in range(<Py_ssize_t>search.policy.MOVES_PER_RUNNER_UP if team else contest.size):
            i, parent.seed = heat.n_runs, search.seed + contest.spent + number - contest.tried
            enter(search, heat, contest, parent)
            moves[i] = move_numbered(
                search.mixture, &search.repertoire, max(number - repeats_of_first_move(k), 0),
                contest.order, parent.seed, contest.rows,
            )
            # If a component adds nothing, the fit is the optimum with one fewer. Then only a new
            # component where the gradient function is positive can improve it (Lindsay, 1983).
            if contest.worth < search.policy.NO_WORTH and number % 2 and not team:
                moves[i].power, moves[i].tilt, moves[i].smallness = 1, 1, 1
                moves[i].freed, moves[i].elsewhere, moves[i].window = contest.order[0], False, 1
            if team or contest.degeneracy == 0:
                heat.race.standings[i].best_known = contest.leader.value
            heat.race.runs[i].point.request, number = moves + i, number + 1
            if moves[i].power == 1:
                memset(heat.floored + (i * k + moves[i].freed) * d, False, d)


cdef void choose_runners_up(
    const Search* search, const Heat* heat, Contest* contest, unsigned char* is_close
) noexcept nogil:
    """A runner-up goes on from its best move. One that reaches the leader, or gains nothing, is
    replaced by a run that has ended close to the leader."""
    cdef const Policy* policy = &search.policy
    cdef Py_ssize_t each = <Py_ssize_t>policy.MOVES_PER_RUNNER_UP, first = contest.first, best, i
    cdef Py_ssize_t most = min(contest.tried // (2 * each), <Py_ssize_t>policy.RUNNERS_UP), kept = 0
    cdef Py_ssize_t stop = first + contest.size
    cdef double value
    while first < contest.stop and kept < most:
        best = first
        for i in range(first + 1, stop):
            if regular_value(heat.results + i) > regular_value(heat.results + best):
                best = i
        value = regular_value(heat.results + best)
        if value > heat.race.standings[best].known + SAME_OPTIMUM * contest.tol:
            if not reaches_leader(contest, heat.results + best):
                keep_fit(search, contest.runners_up + kept, heat.race.runs + best, value)
                kept, is_close[best] = kept + 1, False
        first, stop = stop, stop + each
    for i in range(contest.first, contest.stop):
        if is_close[i] and kept < most:
            keep_fit(search, contest.runners_up + kept, heat.race.runs + i, heat.results[i].value)
            kept += 1
    contest.n_runners_up = kept


cdef void play_round(
    Search* search, Context* context, Contest** contests, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t total = 0, i, j
    cdef Contest* contest
    cdef double noise, gain
    cdef Heat heat
    for i in range(count):
        total += moves_of(search, contests[i])
    cdef double* before = allocate(context, count + doubles_for(total, sizeof(Move) + 1))
    cdef Move* moves = <Move*>(before + count)
    cdef unsigned char* is_close = <unsigned char*>(moves + total)
    if before == NULL or not open_heat(search, context, &heat, total):
        release(context, before)
        return
    for i in range(count):
        enter_moves(search, &heat, contests[i], moves)
    move_all(search.mixture, context, <Point**>heat.race.going, total)
    run_heat(search, context, &heat, True, False)
    for i in range(0 if is_aborted(context) else count):
        contest, before[i] = contests[i], contests[i].leader.value
        contest.tried += contest.stop - contest.first
        contest.spent += contest.stop - contest.first
        # Closer than this, the data do not tell optima apart.
        noise = search.mixture.criteria.dimension / (2.0 * search.solver.map.k) * contest.row_weight
        for j in range(contest.first, contest.stop):
            contest.returns += reaches_leader(contest, heat.results + j)
            is_close[j] = not reaches_leader(contest, heat.results + j) and (
                regular_value(heat.results + j) > before[i] - noise
            )
    challenge(search, context, &heat, contests, count, ROUND)
    for i in range(0 if is_over(search, context) else count):
        contest = contests[i]
        choose_runners_up(search, &heat, contest, is_close)
        # Unless the likelihood is rugged, a gain that noise explains earns no further moves.
        gain = (contest.leader.value - before[i]) / contest.row_weight
        contest.is_going = not 0 < gain <= contest.noise_level or contest.spent < max(
            contest.due, patience_of(search, contest)
        )
    close_heat(context, &heat)
    release(context, before)


cdef void play_rounds(
    Search* search, Context* context, Contest** contests, Py_ssize_t count
) noexcept nogil:
    cdef Contest** going = <Contest**>allocate(context, 2 * count)
    cdef Contest** fresh = going + count
    cdef Py_ssize_t left = 0, n_fresh, first, size, i
    cdef Contest* contest
    for i in range(0 if going == NULL else count):
        contest = going[left] = contests[i]
        left += isfinite(contest.leader.value) and (contest.is_settled or search.on_subsample)
    while left and not is_over(search, context):
        count, left, n_fresh = left, 0, 0
        for i in range(count):
            contest = going[left] = fresh[n_fresh] = going[i]
            # On tied data with few rows, moves only find more ties.
            if contest.is_going and not (
                contest.is_tied and contest.noise_level * search.policy.TIED_ROWS >= 1
            ):
                left, n_fresh = left + 1, n_fresh + (contest.tried == 0)
        if n_fresh:
            weigh_components(search, context, fresh, n_fresh)
        count, left = left, 0
        for i in range(0 if is_aborted(context) else count):
            going[i].size, going[left] = round_size(search, going[i]), going[i]
            left += going[i].size > 0
        first = size = 0
        for i in range(left):  # in parts, which bounds the solver's memory
            size += moves_of(search, going[i]) * search.solver.map.size
            if not is_over(search, context) and (
                i == left - 1 or size >= search.policy.NUMBERS_AT_ONCE
            ):
                play_round(search, context, going + first, i + 1 - first)
                first, size = i + 1, 0
    release(context, going)
