# Rounds of moves: how many moves a data set gets, which ones, and their multistart.
#
# Moves start from the best fit so far, and also from runners-up, since the best optimum may lie far
# from the best fit. search/policy.py explains the constants.


cdef inline double clip(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef void rank_components(Py_ssize_t k, const double* losses, Py_ssize_t* order) noexcept nogil:
    """Write to `order` the components sorted by increasing loss. Equal losses keep their order."""
    cdef Py_ssize_t c, place
    for c in range(k):
        place = c
        while place and losses[order[place - 1]] > losses[c]:
            order[place], place = order[place - 1], place - 1
        order[place] = c


cdef void leave_out(
    const Search* search, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Remove one component from each Point's theta. The Point's `seed` holds its index."""
    cdef Py_ssize_t i
    for i in range(count):
        points[i].vector, points[i].flag = points[i].theta, <int>points[i].seed
    call(search.mixture.structure, LEAVE_OUT, context, points, count)


cdef void refit_without(
    const Search* search, Context* context, SetState** states, Py_ssize_t count, double* losses
) noexcept nogil:
    """Refine the `losses` (count, k) of the few least needed components of each best fit.

    Each of them is removed in turn, and one EM step lets the other components take over its rows.
    Its loss becomes the fall in log-likelihood that then remains.
    """
    cdef const Operations* map = search.solver.map
    cdef Py_ssize_t k = map.k, n_refits = 0, n_wholes = 0, before, c, i, j
    cdef Py_ssize_t most = min(k, <Py_ssize_t>search.policy.REFITTED)
    # With two components of the same family, removing either leads to the same fit.
    cdef bint is_pair = k == 2 and not search.mixture.has_several_families
    cdef Point** points = at_best_fits(search, context, states, count, most + 1)
    cdef Point** refits = <Point**>allocate(context, count * (2 * most + 1))
    cdef Point** wholes = refits + count * most
    cdef double apart = search.policy.WELL_APART / k
    cdef Point* point
    for i in range(0 if is_aborted(context) else count):
        before = n_refits
        for j in range(most):
            c, point = states[i].order[j], points[i * (most + 1) + j]
            if -INFINITY < losses[i * k + c] < apart * search.mixture.total[point.set]:
                if not (is_pair and c):
                    point.seed, refits[n_refits], n_refits = c, point, n_refits + 1
                    lay_floors_at(search, context, point, states[i].best_fit.floored)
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
    const Search* search, Context* context, SetState** states, Py_ssize_t count
) noexcept nogil:
    """Rank the components of each new best fit, and decide how many moves the fit gets.

    Components are ordered by the log-likelihood that is lost without each. One without parameters
    comes last, as it cannot be split off. This sets `order`, `relative_gain` and `due`.
    """
    cdef const Mixture* mixture = search.mixture
    cdef Py_ssize_t k = mixture.family.k, c, i
    cdef double* losses = allocate(context, count * k)
    cdef Point** points = NULL
    cdef double loss
    if losses == NULL:
        return
    if k > 2:
        points = at_best_fits(search, context, states, count, 1)
        plain_losses(mixture, context, points, 0 if points == NULL else count)
    for i in range(count):
        for c in range(k):
            loss = 0 if points == NULL else points[i].counts[c]
            losses[i * k + c] = loss if loss < 1e300 else 1e300
            if mixture.idle != NULL and mixture.idle[c]:
                losses[i * k + c] = INFINITY
        rank_components(k, losses + i * k, states[i].order)
    release(context, points)
    refit_without(search, context, states, count, losses)
    for i in range(count):
        rank_components(k, losses + i * k, states[i].order)
        loss = max(losses[i * k + states[i].order[0]], 0) / states[i].row_weight
        states[i].relative_gain = loss / states[i].penalty
        states[i].due = max(moves_due(search, states[i]), cheap_moves(search, states[i]))
    release(context, losses)


cdef inline Py_ssize_t repeats_of_first_move(Py_ssize_t k) noexcept nogil:
    """Return how many extra times the first kind of move is made for k components.

    With many components, the commonest defect is one component that covers two clusters. So the
    first move is repeated until it has tried most components as its host.
    """
    return max(k - 5, 0)


cdef inline double usual_moves(const Search* search) noexcept nogil:
    """Return the number of moves in a first round."""
    cdef Py_ssize_t k = search.solver.map.k
    return search.policy.MOVES_PER_COMPONENT * (k - 1) + repeats_of_first_move(k)


cdef double cheap_moves(const Search* search, const SetState* state) noexcept nogil:
    """Return the number of moves that a best fit gets because its data set is small.

    The less its least needed component adds, the more other places suit that component about as
    well, and the more moves the fit gets. Tied data get none.
    """
    cdef const Policy* policy = &search.policy
    cdef double relative_gain = max(state.relative_gain, policy.LEAST_GAIN)
    cdef double count = policy.CHEAP_WORK / (relative_gain * relative_gain * state.work)
    if state.is_tied or not state.is_small:
        return 0
    if relative_gain <= policy.CLEAR_GAIN:
        return max(count, usual_moves(search))
    # Every component is clearly needed. A better optimum is then rare, but far better: with too few
    # components, the wrong clusters may share one. Runs from such a fit's moves end soon.
    return 0 if state.is_easy else usual_moves(search) * min(0.75 * search.solver.map.k, 2.5)


cdef double moves_due(const Search* search, const SetState* state) noexcept nogil:
    """Return the number of moves that a new best fit gets even if its data set is not small.

    It gets many if a component is hardly needed, if it is degenerate, or if its components are not
    exchangeable. Otherwise it gets at most one round, and that only if no second start confirmed
    it.
    """
    cdef const Policy* policy = &search.policy
    cdef double k = search.solver.map.k, dimension = search.mixture.criteria.dimension
    cdef double base = usual_moves(search)
    cdef double loss = state.relative_gain * state.penalty
    cdef bint is_spare = loss < state.penalty + policy.SPARE_LOSS * state.rows / k * (k > 2)
    if not (is_spare or state.degeneracy > 0 or search.move_table.swaps):
        return base * (state.is_unconfirmed and not state.is_tied and (
            state.is_small
            or (state.rows > dimension and 4 * base * state.work < policy.MOVES_WORK)
        ))
    # About two moves for each pair of components. Where noise alone makes optima differ by more
    # than 1 in log-likelihood, a small k gets fewer, since later moves would mostly find such
    # optima.
    cdef double most = min(2 * k * k + 8, 3 * base + 24)
    if state.noise_level > 1:
        most = min(most, base * max(k - 2, 1.0))
    cdef double many = clip(min(3 * dimension, base * state.rows / dimension), base, most)
    # A component that is not exchangeable may belong in another's place, however few parameters it
    # has.
    return 2 * max(many, 2.0 * search.move_table.count) if search.move_table.swaps else many


cdef inline double patience_of(const Search* search, const SetState* state) noexcept nogil:
    """Return the total number of moves for a small data set with many local optima, or else 0.

    Optima abound if p^2 / rows is above RUGGED, for p free parameters.
    """
    cdef const Policy* policy = &search.policy
    if not (state.is_small and state.noise_level > policy.RUGGED):
        return 0
    return min(
        policy.PATIENCE * usual_moves(search) * state.noise_level,
        policy.PATIENCE_WORK / state.work, policy.MOST_PATIENCE,
        policy.MOVES_PER_VALUE * state.rows * search.solver.map.d,
    )


cdef Py_ssize_t round_size(const Search* search, const SetState* state) noexcept nogil:
    """Return the number of moves from the best fit in the next round, or 0 to end the search."""
    cdef const Policy* policy = &search.policy
    cdef double base = usual_moves(search), earned = 0
    cdef double affordable = floor(policy.MOVES_WORK / state.work), tried = state.tried
    cdef bint is_rugged = (
        state.relative_gain < policy.NEEDLESS or state.returns < 4 + tried / policy.SELDOM
    )
    if is_rugged and state.due > 0 and not state.is_tied:
        earned = patience_of(search, state) - (state.spent - tried)
    cdef double left = min(max(state.due, earned), max(affordable, 1.0)) - tried
    if left < (policy.FEWEST_MOVES if tried else 1):
        return 0
    return <Py_ssize_t>min(
        base + min(tried, policy.GROWTH), clip(affordable, policy.FEWEST_MOVES, policy.MOST_MOVES),
        left,
    )


cdef Move move_numbered(
    const Mixture* mixture, const MoveTable* move_table, Py_ssize_t number,
    const Py_ssize_t* order, uint64_t seed, double rows,
) noexcept nogil:
    """Return the Move with this `number` in the sequence that cycles through the table of moves.

    `order` lists the components with the least needed first. `seed` varies the host and the window,
    and `rows` is the number of observations.
    """
    cdef const double* row = move_table.table + 5 * (number % move_table.count)
    cdef Py_ssize_t k = mixture.family.k, n_idle = 0, c
    cdef Py_ssize_t rank = 2 + number // move_table.count if row[3] > 1 else <Py_ssize_t>row[3]
    for c in range(0 if mixture.idle == NULL else k):
        n_idle += mixture.idle[c]
    # Multiples of the golden ratio cover the hosts more evenly than random numbers would.
    cdef Move move = Move(
        row[0], row[1], fmod((seed & 0xFFFFFFFFULL) * 0.6180339887498949, 1), row[2],
        order[rank % (k - min(n_idle, k - 1))], row[4] > 0, move_table.fewest_rows, 1,
        move_table.in_time and move_table.swaps and seed % 5 > 1,
    )
    # In a series, every other move averages over windows of 64, 16 or 4 rows. The alternation
    # shifts with each cycle, so that every kind of move gets its turn.
    if move_table.in_time and move.power == 1 and (seed + seed // move_table.count) % 2:
        move.window = <Py_ssize_t>clip(rows / (8 * k), 1, 64 >> 2 * (seed // 2 % 3))
    if move_table.swaps and (move.power < 1 or row[3] > 1):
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
    """Apply each point's requested Move to its theta, on several threads if that pays."""
    cdef Moving moving = Moving(mixture, points)
    cdef double work = mixture.map.sweep_work[points[0].set]
    if mixture.map.operations.calls_python or work > LARGE_SWEEP:
        make_moves(mixture, context, points, count)
    else:
        work = (2 + mixture.start_steps) * (work + mixture.map.operations.model_work)
        for_each(context, count, move_one, &moving, work)


cdef inline Py_ssize_t moves_of(const Search* search, const SetState* state) noexcept nogil:
    """Return a data set's number of moves in this round, from its best fit and its runners-up."""
    return state.size + state.n_runners_up * <Py_ssize_t>search.policy.MOVES_PER_RUNNER_UP


cdef void enter_moves(
    const Search* search, Candidates* candidates, SetState* state, Move* moves
) noexcept nogil:
    """Enter a data set's runs for one round, and choose the Move of each.

    The best fit gets one group of runs, and so does each runner-up. `moves` has an entry for each
    run of the multistart.
    """
    cdef Py_ssize_t k = search.solver.map.k, d = search.solver.map.d, number = state.tried
    cdef Py_ssize_t i, group, _move
    cdef Fit parent
    for group in range(1 + state.n_runners_up):
        parent = state.runners_up[group - 1] if group else state.best_fit
        if group == 0 and state.degeneracy > 0:
            parent.value = -INFINITY
        begin_group(candidates, state, group == 0)
        for _move in range(<Py_ssize_t>search.policy.MOVES_PER_RUNNER_UP if group else state.size):
            i, parent.seed = candidates.n_runs, search.seed + state.spent + number - state.tried
            enter(search, candidates, state, parent)
            moves[i] = move_numbered(
                search.mixture, &search.move_table, max(number - repeats_of_first_move(k), 0),
                state.order, parent.seed, state.rows,
            )
            # If a component adds nothing, the fit is the optimum with one fewer. Then only a new
            # component where the gradient function is positive can improve it (Lindsay, 1983).
            if state.relative_gain < search.policy.NO_GAIN and number % 2 and not group:
                moves[i].power, moves[i].tilt, moves[i].smallness = 1, 1, 1
                moves[i].freed, moves[i].elsewhere, moves[i].window = state.order[0], False, 1
            if group or state.degeneracy == 0:
                candidates.multistart.run_states[i].best_known = state.best_fit.value
            candidates.multistart.runs[i].point.request, number = moves + i, number + 1
            if moves[i].power == 1:
                memset(candidates.floored + (i * k + moves[i].freed) * d, False, d)


cdef void choose_runners_up(
    const Search* search, const Candidates* candidates, SetState* state, unsigned char* is_close
) noexcept nogil:
    """Choose the local optima, other than the best fit, from which the next round makes moves.

    A runner-up is succeeded by the best result of its moves. One that reaches the best fit, or
    gains nothing, is replaced by a run that ended a little below the best fit, as `is_close` marks.
    """
    cdef const Policy* policy = &search.policy
    cdef Py_ssize_t each = <Py_ssize_t>policy.MOVES_PER_RUNNER_UP, first = state.first, best, i
    cdef Py_ssize_t most = min(state.tried // (2 * each), <Py_ssize_t>policy.RUNNERS_UP), kept = 0
    cdef Py_ssize_t stop = first + state.size
    cdef double value
    while first < state.stop and kept < most:
        best = first
        for i in range(first + 1, stop):
            if regular_value(candidates.results + i) > regular_value(candidates.results + best):
                best = i
        value = regular_value(candidates.results + best)
        if value > candidates.multistart.run_states[best].known + SAME_OPTIMUM * state.tol:
            if not reaches_best_fit(state, candidates.results + best):
                keep_fit(search, state.runners_up + kept, candidates.multistart.runs + best, value)
                kept, is_close[best] = kept + 1, False
        first, stop = stop, stop + each
    for i in range(state.first, state.stop):
        if is_close[i] and kept < most:
            keep_fit(
                search, state.runners_up + kept, candidates.multistart.runs + i,
                candidates.results[i].value,
            )
            kept += 1
    state.n_runners_up = kept


cdef void run_round(
    Search* search, Context* context, SetState** states, Py_ssize_t count
) noexcept nogil:
    """Run one round of moves for the data sets, and update their best fits and runners-up."""
    cdef Py_ssize_t total = 0, i, j
    cdef SetState* state
    cdef double noise, gain
    cdef Candidates candidates
    for i in range(count):
        total += moves_of(search, states[i])
    cdef double* before = allocate(context, count + doubles_for(total, sizeof(Move) + 1))
    cdef Move* moves = <Move*>(before + count)
    cdef unsigned char* is_close = <unsigned char*>(moves + total)
    if before == NULL or not open_candidates(search, context, &candidates, total):
        release(context, before)
        return
    for i in range(count):
        enter_moves(search, &candidates, states[i], moves)
    move_all(search.mixture, context, <Point**>candidates.multistart.going, total)
    run_candidates(search, context, &candidates, True, False)
    for i in range(0 if is_aborted(context) else count):
        state, before[i] = states[i], states[i].best_fit.value
        state.tried += state.stop - state.first
        state.spent += state.stop - state.first
        # The data cannot tell apart optima whose log-likelihoods differ by less than this.
        noise = search.mixture.criteria.dimension / (2.0 * search.solver.map.k) * state.row_weight
        for j in range(state.first, state.stop):
            state.returns += reaches_best_fit(state, candidates.results + j)
            is_close[j] = not reaches_best_fit(state, candidates.results + j) and (
                regular_value(candidates.results + j) > before[i] - noise
            )
    update_best_fits(search, context, &candidates, states, count, ROUND)
    for i in range(0 if is_over(search, context) else count):
        state = states[i]
        choose_runners_up(search, &candidates, state, is_close)
        # Unless the likelihood is rugged, a gain that noise explains earns no further moves.
        gain = (state.best_fit.value - before[i]) / state.row_weight
        state.is_going = not 0 < gain <= state.noise_level or state.spent < max(
            state.due, patience_of(search, state)
        )
    close_candidates(context, &candidates)
    release(context, before)


cdef void run_rounds(
    Search* search, Context* context, SetState** states, Py_ssize_t count
) noexcept nogil:
    """Run rounds of moves until none of the data sets is due any more moves."""
    cdef SetState** going = <SetState**>allocate(context, 2 * count)
    cdef SetState** fresh = going + count
    cdef Py_ssize_t left = 0, n_fresh, first, size, i
    cdef SetState* state
    for i in range(0 if going == NULL else count):
        state = going[left] = states[i]
        left += isfinite(state.best_fit.value) and (state.has_converged or search.on_subsample)
    while left and not is_over(search, context):
        count, left, n_fresh = left, 0, 0
        for i in range(count):
            state = going[left] = fresh[n_fresh] = going[i]
            # On tied data with few rows, moves only find more ties.
            if state.is_going and not (
                state.is_tied and state.noise_level * search.policy.TIED_ROWS >= 1
            ):
                left, n_fresh = left + 1, n_fresh + (state.tried == 0)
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
                run_round(search, context, going + first, i + 1 - first)
                first, size = i + 1, 0
    release(context, going)
