# The fused E-step over one chunk of rows, on one thread.
#
# Each tile goes through log-densities, posterior probabilities and statistics while it is in cache.
from libc.string cimport memset

from mixem._kernels.vector.simd cimport LANES, splat, vec, vsum
from mixem._kernels.vector.structs cimport (
    BITS, COUNTS, DENSITIES, FACTORS, FIRST_DENSITIES, FULL, GATE, NOISY, POINTWISE, REGRESSION,
    STATISTICS, STUDENT, WHOLE, Components, Plan, RowOutputs, Rows, Stage, carve,
    univariate_columns, extra_size, factor_size, statistic_size, terms_of,
)


# One thread's workspace.
cdef struct Work:
    Tile tile
    vec* winner  # (STRIDE,): each row's most probable component, under a hard plan
    vec* log_density  # (STRIDE,)
    vec* latent  # per-row terms that some densities compute and their statistics reuse
    double* totals
    vec* extras  # (k, extra_size)
    Lookup lookup
    Missing missing


cdef inline Py_ssize_t lay_out(const Plan* plan, double* base, Work* work) noexcept nogil:
    """Point the arrays of `work` into the workspace `base`, and return the doubles used.

    The accumulators come last, from work.totals on, so that one memset clears them all.
    """
    cdef Py_ssize_t used = 0
    cdef Py_ssize_t latent = 2 * plan.k if plan.density == STUDENT else (plan.k + 1) * plan.rank
    cdef Py_ssize_t scratch = scratch_size(plan)
    if plan.density == POINTWISE:
        latent = plan.k * terms_of(plan.formula) * univariate_columns(plan)
    elif plan.density == REGRESSION or plan.density == GATE:
        latent = plan.k + 1 if plan.density == GATE else plan.k * terms_of(plan.formula)
        scratch = (plan.variables + 4) * PITCH  # as for PRODUCTS
    elif plan.density == NOISY:
        scratch = (plan.variables + 2) * (plan.variables + 3) // 2 * GROUP * LANES
    work.tile.x = <vec*>carve(base, &used, 0 if plan.density == BITS else plan.d * PITCH)
    work.tile.joint = <vec*>carve(base, &used, plan.k * PITCH)
    work.tile.weight = <vec*>carve(base, &used, PITCH)
    work.tile.length, work.tile.has_ones, work.tile.mantissa = tile_length(plan), False, splat(1)
    work.winner = <vec*>carve(base, &used, PITCH)
    work.log_density = <vec*>carve(base, &used, PITCH)
    work.tile.scratch = <vec*>carve(base, &used, scratch)
    work.latent = <vec*>carve(base, &used, latent * PITCH)
    if plan.density == BITS:
        lay_out_lookup(plan, base, &used, &work.lookup)
    if plan.has_missing:
        lay_out_missing(plan, base, &used, &work.missing)
    work.totals = carve(base, &used, plan.k * totals_stride(plan))
    work.extras = <vec*>carve(base, &used, plan.k * extra_size(plan) * LANES)
    return used


cdef Py_ssize_t chunk_workspace(const Plan* plan) noexcept nogil:
    """Return the doubles of workspace that `sweep_chunk` needs, a multiple of LINE."""
    cdef Work work
    return lay_out(plan, NULL, &work)


cdef inline Plan one_component_plan(const Plan* plan) noexcept nogil:
    """Return a copy of the plan for one component, with Student t replaced by a normal."""
    cdef Plan single = plan[0]
    single.k = 1
    if plan.density == STUDENT:
        single.density = FULL
    return single


cdef void densities_in_turn(const Plan* plan, const Components* model, Work* work) noexcept nogil:
    """Compute a tile's log joint densities one component at a time.

    This serves Student t components, and missing values, which each component fills differently.
    """
    cdef Plan single = one_component_plan(plan)
    cdef Tile tile = work.tile
    cdef Components one = model[0]
    cdef double offset
    cdef Py_ssize_t c, v
    one.offset = &offset
    for c in range(plan.k):
        offset = 0 if plan.density == STUDENT else model.offset[c]
        if plan.has_missing:
            fill_missing(plan, model, c, &tile, &work.missing, False)
        log_joint_densities(&single, &one, &tile)
        if plan.density == STUDENT:
            student_densities(plan, model, c, &tile, &work.missing, work.latent + 2 * c * STRIDE)
        for v in range(tile.vectors if plan.has_missing else 0):
            tile.joint[v] = tile.joint[v] + work.missing.correction[v]
        one.location += plan.d
        one.factor += 0 if plan.shared_factor else factor_size(plan)
        tile.joint += STRIDE


cdef void moments_in_turn(const Plan* plan, const Components* model, Work* work) noexcept nogil:
    """Accumulate a tile's statistics one component at a time, for Student t or missing values."""
    cdef Plan single = one_component_plan(plan)
    cdef Tile tile = work.tile
    cdef Py_ssize_t c
    for c in range(plan.k):
        if plan.has_missing:
            fill_missing(plan, model, c, &tile, &work.missing, True)
        if plan.density == STUDENT:
            add_student_moments(
                plan, &tile, &work.missing, work.latent + 2 * c * STRIDE,
                work.extras + c * extra_size(plan),
            )
        add_any_moments(
            &single, &tile, model.center + c * plan.d, work.totals + c * totals_stride(plan)
        )
        tile.joint += STRIDE


cdef inline void tile_densities(
    const Plan* plan, const Rows* rows, const Components* model, const RowOutputs* outputs,
    Work* work,
) noexcept nogil:
    """Fill tile.joint with log joint densities, using the kernel for the plan's density kind."""
    if plan.density == BITS:
        bit_densities(plan, rows, &work.lookup, &work.tile)
    elif plan.density == FACTORS:
        factor_densities(plan, model, &work.tile, work.latent)
    elif plan.density == POINTWISE:
        pointwise_densities(plan, model, &work.tile, work.latent)
    elif plan.density == REGRESSION:
        regression_densities(plan, model, &work.tile, work.latent)
    elif plan.density == GATE:
        gate_densities(plan, model, outputs, &work.tile, work.latent)
    elif plan.density >= NOISY:
        noisy_densities(plan, model, &work.tile)
    elif plan.has_missing or plan.density == STUDENT:
        densities_in_turn(plan, model, work)
    else:
        log_joint_densities(plan, model, &work.tile)


cdef inline vec tile_posteriors(
    const Plan* plan, const Rows* rows, const RowOutputs* outputs, Work* work
) noexcept nogil:
    """Turn a tile's log joint densities into weighted posteriors, and write any per-row outputs.

    Annealing, known labels, hard assignment and random draws are applied as the plan requests.
    Returns the log-likelihood by lane, apart from the factor that is kept in tile.mantissa.
    """
    cdef Tile* tile = &work.tile
    cdef vec log_likelihood
    if plan.power != 1:
        temper(tile, plan.k, plan.power)
    if rows.label != NULL:
        rule_out_other_labels(tile, plan.k, rows.label + tile.first_row)
    if plan.hard:
        log_likelihood = hard_posteriors(tile, plan.k, work.log_density, work.winner)
    else:
        log_likelihood = soft_posteriors(tile, plan.k, work.log_density)
    if plan.draws > 0:
        draw_posteriors(tile, plan.k, plan.draws, plan.seed)
    if outputs != NULL:
        write_rows(tile, plan.k, <double*>work.log_density, <double*>work.winner, outputs)
    return log_likelihood


cdef inline void tile_moments(
    const Plan* plan, const Rows* rows, const Components* model, Work* work
) noexcept nogil:
    """Add a tile's posterior-weighted statistics to the totals, using the kernel for the plan."""
    if plan.moments == COUNTS:
        add_moments(plan, &work.tile, NULL, <vec*>work.totals)
    elif plan.density == BITS:
        add_bit_moments(plan, rows, &work.lookup, &work.tile)
    elif plan.density == POINTWISE:
        add_pointwise_moments(plan, &work.tile, work.latent, <vec*>work.totals, work.extras)
    elif plan.density == REGRESSION:
        add_regression_moments(plan, model, &work.tile, work.latent, <vec*>work.totals, work.extras)
    elif plan.density == GATE:
        add_gate_moments(plan, model, &work.tile, work.latent, <vec*>work.totals, work.extras)
    elif plan.density >= NOISY:
        add_noisy_moments(plan, model, &work.tile, <vec*>work.totals, work.extras)
    elif plan.density == FACTORS:
        add_factor_moments(plan, model, &work.tile, work.latent, <vec*>work.totals, work.extras)
    elif plan.has_missing or plan.density == STUDENT:
        moments_in_turn(plan, model, work)
    else:
        add_any_moments(plan, &work.tile, model.center, work.totals)


cdef void gather(const Plan* plan, Work* work, double* statistics) noexcept nogil:
    """Sum a chunk's per-lane totals into `statistics`, with the extra statistics at the end."""
    cdef double* extras = statistics + plan.k * statistic_size(plan.moments, plan.d)
    cdef Py_ssize_t i
    if plan.density == BITS and plan.moments != COUNTS:
        gather_bits(plan, &work.lookup, statistics)
        return
    gather_totals(plan, work.totals, statistics)
    if plan.has_missing and plan.moments != COUNTS:
        gather_missing(plan, &work.missing, statistics)
    for i in range(plan.k * extra_size(plan)):
        extras[i] = vsum(work.extras[i])


cdef void sweep_chunk(
    const Plan* plan, const Rows* rows, const Components* model, const RowOutputs* outputs,
    Py_ssize_t first, Py_ssize_t stop, double* workspace, double* result,
) noexcept nogil:
    """Run the E-step on rows [first, stop), on the calling thread.

    workspace: chunk_workspace doubles, starting on a cache line.
    outputs:   per-row results, or NULL. Labels require a hard plan.
    result:    out: the log-likelihood, then each component's statistics.
    """
    cdef Work work
    cdef double* end = workspace + lay_out(plan, workspace, &work)
    cdef Stage stage = WHOLE if outputs == NULL else outputs.stage
    cdef vec log_likelihood = splat(0)
    cdef bint in_one_loop = outputs == NULL and is_one_column(plan, rows)
    if outputs == NULL or outputs.log_density == NULL:
        work.log_density = NULL
    memset(work.totals, 0, (end - work.totals) * sizeof(double))
    if plan.density == BITS:
        fill_lookup(plan, model, &work.lookup)
    if plan.has_missing:
        clear_missing(plan, &work.missing)

    while first < stop:
        if plan.density == BITS:
            load_weights(&work.tile, rows, first, stop)
            if rows.weight != NULL:
                inspect_weights(&work.tile, 0, NULL)
        else:
            load_tile(&work.tile, rows, first, stop, plan.d, model.center)
        if in_one_loop:
            log_likelihood = log_likelihood + sweep_one_column(
                plan, model, &work.tile, <vec*>work.totals
            )
            first += work.tile.length
            continue
        if plan.has_missing:
            find_missing(plan.d, &work.tile, &work.missing)
        if stage != STATISTICS or plan.density in (STUDENT, FACTORS, POINTWISE, REGRESSION):
            tile_densities(plan, rows, model, outputs, &work)
        if stage == DENSITIES or stage == FIRST_DENSITIES:
            hand_out_densities(&work.tile, plan.k, outputs)
        else:
            if stage == STATISTICS:
                take_in_posteriors(&work.tile, plan.k, outputs)
            else:
                log_likelihood = log_likelihood + tile_posteriors(plan, rows, outputs, &work)
            tile_moments(plan, rows, model, &work)
        first += work.tile.length

    result[0] = vsum(log_likelihood) + (0 if plan.hard else log_of_mantissa(&work.tile))
    gather(plan, &work, result + 1)
