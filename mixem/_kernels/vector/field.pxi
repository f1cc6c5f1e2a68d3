# The mean-field E-step and Gibbs sampler of a hidden Potts model (a Markov random field), with
# sites in the vector lanes (NKM 5.3.2).
#
# The prior of site i is proportional to weight_c exp(coupling h_i(c)), where the neighbour field
# h_i sums the mean fields m_j of its neighbours. But each m_j partly reflects m_i. If that reaction
# term is treated as evidence, a strong coupling is found in pure noise. So it is divided out, as in
# the cavity method:
#
#     h_i(c) = sum_j m_j(c) exp(-reaction m_i(c)) / sum_b m_j(b) exp(-reaction m_i(b)).
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libc.string cimport memset

from mixem._kernels.support.random cimport uniform
from mixem._kernels.vector.simd cimport LANES, LARGEST, if_greater, load, splat, vec, vmax, vsum
from mixem._kernels.vector.structs cimport RUN, Field, Neighbours, SiteRun


cdef enum:
    RUN_VECTORS = RUN // LANES


# The sites of a run that are being processed: `count` of them, which on a grid lie `step` apart.
cdef struct Chosen:
    const Neighbours* sites
    Py_ssize_t first
    Py_ssize_t place
    Py_ssize_t count
    Py_ssize_t vectors


cdef inline Neighbours sites_of(const Field* field, bint is_grid) noexcept nogil:
    """Return a copy of the field's neighbourhood structure, marked as a grid if `is_grid`.

    With a constant `is_grid`, the compiler can then specialize the loops for a grid with few
    states.
    """
    cdef Neighbours sites = field.sites
    if is_grid:
        sites.starts = NULL
    return sites


cdef inline Chosen chosen_of(
    const Field* field, const SiteRun* run, Py_ssize_t skip, Py_ssize_t step
) noexcept nogil:
    """Select every `step`-th site of a run, after skipping the first `skip` sites."""
    cdef Py_ssize_t count = (run.length - skip + step - 1) // step
    return Chosen(
        &field.sites, run.first + skip, run.place + skip, count, (count + LANES - 1) // LANES
    )


cdef inline Py_ssize_t row_of(const Chosen* chosen, Py_ssize_t step, Py_ssize_t i) noexcept nogil:
    """Return the data row of the i-th selected site."""
    return (
        chosen.first + i * step if chosen.sites.starts == NULL
        else chosen.sites.order[chosen.first + i]
    )


cdef inline Py_ssize_t place_of(const Chosen* chosen, Py_ssize_t step, Py_ssize_t i) noexcept nogil:
    """Return the index of the i-th selected site in the array of states."""
    return (
        chosen.place + i * step if chosen.sites.starts == NULL
        else chosen.sites.order[chosen.first + i]
    )


cdef inline void pad(const Chosen* chosen, double* values) noexcept nogil:
    """Zero the lanes of `values` that lie beyond the last selected site."""
    cdef Py_ssize_t i
    for i in range(chosen.count, chosen.vectors * LANES):
        values[i] = 0


cdef inline void add_densities(
    const Field* field, const Chosen* chosen, Py_ssize_t step, Py_ssize_t c, double* logs
) noexcept nogil:
    """Add the selected sites' log-densities under component c to `logs`."""
    cdef Chosen local = chosen[0]
    cdef const double* source = field.joint + c * field.stride
    cdef Py_ssize_t i
    for i in range(local.count):
        logs[i] += source[row_of(&local, step, i)]


cdef inline void softmax(
    Py_ssize_t k, Py_ssize_t vectors, vec* logs, vec* top, vec* total
) noexcept nogil:
    """Replace each site's k log-probabilities by normalized probabilities, in place.

    Their log-sum-exp is top + log(total). A site where all are -inf gets equal probabilities.
    """
    cdef Py_ssize_t c, v
    for v in range(vectors):
        top[v], total[v] = splat(-INFINITY), splat(0)
    for c in range(k):
        for v in range(vectors):
            top[v] = vmax(logs[c * RUN_VECTORS + v], top[v])
    for c in range(k):
        for v in range(vectors):
            logs[c * RUN_VECTORS + v] = vexp(
                if_greater(top[v], splat(-LARGEST), logs[c * RUN_VECTORS + v] - top[v], splat(0))
            )
            total[v] = total[v] + logs[c * RUN_VECTORS + v]
    cdef vec share
    for v in range(vectors):
        share = splat(1) / total[v]
        for c in range(k):
            logs[c * RUN_VECTORS + v] = logs[c * RUN_VECTORS + v] * share


cdef inline vec states_of(
    const Chosen* chosen, const float* states, Py_ssize_t step, Py_ssize_t v, Py_ssize_t slot
) noexcept nogil:
    """Load one component's state at neighbour number `slot` of each site in vector v.

    A site without such a neighbour gets zero. Slot -1 loads the states of the sites themselves.
    """
    cdef const Neighbours* sites = chosen.sites
    cdef double lanes[LANES]
    cdef Py_ssize_t at, lane, row
    if sites.starts == NULL:  # beyond the run's end, this reads other sites or the padding
        states += chosen.place + v * LANES * step
        states += 0 if slot < 0 else sites.steps[slot >> 1] * (1 - (slot & 1) * 2)
        for lane in range(LANES):
            lanes[lane] = states[lane * step]
        return load(lanes)
    for lane in range(LANES):
        row = sites.order[chosen.first + min(v * LANES + lane, chosen.count - 1)]
        at = sites.starts[row] + slot
        if slot < 0:
            lanes[lane] = states[row]
        else:
            lanes[lane] = states[sites.lists[at]] if at < sites.starts[row + 1] else 0
    return load(lanes)


cdef inline Py_ssize_t most_neighbours(const Chosen* chosen, Py_ssize_t v) noexcept nogil:
    """Return the largest number of neighbours of any selected site in vector v."""
    cdef const Neighbours* sites = chosen.sites
    cdef Py_ssize_t most = 2 * sites.axes
    cdef Py_ssize_t i, row
    for i in range(v * LANES, 0 if sites.starts == NULL else min((v + 1) * LANES, chosen.count)):
        row = sites.order[chosen.first + i]
        most = max(most, sites.starts[row + 1] - sites.starts[row])
    return most


cdef inline void sum_neighbour_field(
    const Field* field, const Chosen* chosen, Py_ssize_t step, Py_ssize_t k, vec* neighbour_field,
    vec* spare,
) noexcept nogil:
    """Compute the selected sites' neighbour field: the sum of their neighbours' mean fields.

    The reaction term is divided out of each neighbour, by the formula at the top of this file.
    `spare` is scratch for k RUN_VECTORS + 2 k vectors.
    """
    cdef vec few[2 * FEW_STATES]
    cdef vec* neighbour = &few[0] if k <= FEW_STATES else spare + k * RUN_VECTORS
    cdef vec* sums = neighbour + k
    cdef const float* states = field.states
    cdef Py_ssize_t places = chosen.sites.places
    cdef double reaction = field.reaction
    cdef vec total
    cdef Py_ssize_t c, slot, v
    for c in range(k):
        for v in range(chosen.vectors):
            total = states_of(chosen, states + c * places, step, v, -1)
            spare[c * RUN_VECTORS + v] = vexp(min(reaction, 0.0) - reaction * total)
    for v in range(chosen.vectors):
        for c in range(k):
            sums[c] = splat(0)
        for slot in range(most_neighbours(chosen, v)):
            total = splat(1e-200)
            for c in range(k):
                neighbour[c] = states_of(chosen, states + c * places, step, v, slot)
                total = total + neighbour[c] * spare[c * RUN_VECTORS + v]
            total = splat(1) / total
            for c in range(k):
                sums[c] = sums[c] + neighbour[c] * total
        for c in range(k):
            neighbour_field[c * RUN_VECTORS + v] = sums[c] * spare[c * RUN_VECTORS + v]


cdef inline void draw_labels(
    const Field* field, const Chosen* chosen, double* probabilities
) noexcept nogil:
    """Replace each selected site's probabilities by the indicator of a label drawn from them."""
    cdef double left
    cdef Py_ssize_t c, drawn, i
    for i in range(chosen.count):
        left, drawn = uniform(field.seed, row_of(chosen, 2, i)), 0
        for c in range(field.k):
            drawn = c if left > 0 and probabilities[c * RUN + i] > 0 else drawn
            left -= probabilities[c * RUN + i]
            probabilities[c * RUN + i] = 0
        probabilities[drawn * RUN + i] = 1


cdef inline double update_run(
    const Field* field, const SiteRun* run, Py_ssize_t colour, Py_ssize_t k, bint is_grid,
    double* workspace,
) noexcept nogil:
    """Update a run's sites for `update_sites`, which inlines it with a constant k and `is_grid`."""
    cdef Neighbours sites = sites_of(field, is_grid)
    cdef Chosen chosen = chosen_of(field, run, colour ^ run.colour, 1 + (sites.starts == NULL))
    cdef vec* logs = <vec*>workspace
    cdef vec* spare = logs + k * RUN_VECTORS
    cdef float* states
    cdef vec change = splat(0)
    cdef vec new
    cdef Py_ssize_t c, i, v
    chosen.sites = &sites
    sum_neighbour_field(field, &chosen, 2, k, logs, spare)
    for c in range(k):
        for v in range(c * RUN_VECTORS, c * RUN_VECTORS + chosen.vectors):
            logs[v] = field.log_weights[c] + field.coupling * logs[v]
        if field.joint != NULL:
            add_densities(field, &chosen, 2, c, workspace + c * RUN)
    softmax(k, chosen.vectors, logs, spare, spare + RUN_VECTORS)
    if field.draws:
        draw_labels(field, &chosen, workspace)
    for c in range(k):
        states = field.states + c * sites.places
        for v in range(chosen.vectors):
            new = logs[c * RUN_VECTORS + v]
            spare[v] = if_greater(new, splat(1e-30), new, splat(0))  # no subnormal floats
            new = new - states_of(&chosen, states, 2, v, -1)
            logs[c * RUN_VECTORS + v] = vmax(new, -new)
        pad(&chosen, workspace + c * RUN)
        for v in range(chosen.vectors):
            change = change + logs[c * RUN_VECTORS + v]
        for i in range(chosen.count):
            states[place_of(&chosen, 2, i)] = <float>(<double*>spare)[i]
    return vsum(change)


cdef double update_sites(
    const Field* field, const SiteRun* run, Py_ssize_t colour, double* workspace
) noexcept nogil:
    """Update the mean field of a run's sites of one colour, or draw their labels (Gibbs sampling).

    No two sites of one colour are neighbours. Returns the total absolute change of their states.

    workspace: (3 k + 1, RUN), starting on a cache line.
    """
    if field.sites.starts != NULL:
        return update_run(field, run, colour, field.k, False, workspace)
    if field.k == 2:
        return update_run(field, run, colour, 2, True, workspace)
    if field.k == 3:
        return update_run(field, run, colour, 3, True, workspace)
    return update_run(field, run, colour, field.k, True, workspace)


cdef inline void add_site_statistics(
    Py_ssize_t k, Py_ssize_t vectors, const vec* neighbour_field, const vec* prior,
    const vec* posterior, vec* sums,
) noexcept nogil:
    """Accumulate the gradient and information of the Potts prior's expected log-probability.

    Given the neighbour field, the prior is a multinomial logit in the k log weights and the
    coupling. `sums` holds the gradient (k + 1,), and then the lower triangle of the information.
    The diagonal entries for the log weights are not accumulated.
    """
    cdef vec* information = sums + k + 1
    cdef vec mean, deviation, residual
    cdef Py_ssize_t at, c, other, v
    for v in range(vectors):
        mean = splat(0)
        for c in range(k):
            mean = mean + prior[c * RUN_VECTORS + v] * neighbour_field[c * RUN_VECTORS + v]
        for c in range(k):
            at = c * RUN_VECTORS + v
            deviation, residual = neighbour_field[at] - mean, posterior[at] - prior[at]
            sums[c], sums[k] = sums[c] + residual, sums[k] + residual * deviation
            for other in range(c):
                information[c * (k + 1) + other] = (
                    information[c * (k + 1) + other] - prior[at] * prior[other * RUN_VECTORS + v]
                )
            information[k * (k + 1) + c] = information[k * (k + 1) + c] + prior[at] * deviation
            information[k * (k + 2)] = information[k * (k + 2)] + prior[at] * deviation * deviation


cdef inline void weigh_run(
    const Field* field, const SiteRun* run, Py_ssize_t k, bint is_grid, vec* neighbour_field,
    vec* sums,
) noexcept nogil:
    """Replace one run's log-densities by posteriors, given the neighbour field of its sites.

    It adds the run's log-likelihood and the prior's statistics to `sums`, and writes each site's
    log-density and most probable label if the field asks for them.
    """
    cdef Neighbours sites = sites_of(field, is_grid)
    cdef Chosen chosen = chosen_of(field, run, 0, 1)
    cdef vec* prior = neighbour_field + k * RUN_VECTORS
    cdef vec* posterior = prior + k * RUN_VECTORS
    cdef vec* tops = posterior + k * RUN_VECTORS
    cdef vec* totals = tops + 2 * RUN_VECTORS
    cdef double* by_site = <double*>posterior
    cdef double* target
    cdef Py_ssize_t best, c, i, v
    chosen.sites = &sites
    sum_neighbour_field(field, &chosen, 1, k, neighbour_field, prior)
    for c in range(k):
        for v in range(c * RUN_VECTORS, c * RUN_VECTORS + chosen.vectors):
            prior[v] = posterior[v] = field.log_weights[c] + field.coupling * neighbour_field[v]
        add_densities(field, &chosen, 1, c, by_site + c * RUN)
    softmax(k, chosen.vectors, prior, tops, totals)
    softmax(k, chosen.vectors, posterior, tops + RUN_VECTORS, totals + RUN_VECTORS)
    for v in range(chosen.vectors):
        tops[v] = tops[RUN_VECTORS + v] - tops[v] + vlog(
            (splat(1) if field.hard else totals[RUN_VECTORS + v]) / totals[v]
        )
    pad(&chosen, <double*>tops)
    for v in range(chosen.vectors):
        sums[0] = sums[0] + tops[v]
    for c in range(k):
        pad(&chosen, <double*>prior + c * RUN)
        pad(&chosen, by_site + c * RUN)
        target = field.joint + c * field.stride
        for i in range(chosen.count):
            target[row_of(&chosen, 1, i)] = by_site[c * RUN + i]
    add_site_statistics(k, chosen.vectors, neighbour_field, prior, posterior, sums + 1)
    for i in range(0 if field.log_density == NULL else chosen.count):
        field.log_density[row_of(&chosen, 1, i)] = (<double*>tops)[i]
    for i in range(0 if field.label == NULL else chosen.count):
        best = 0
        for c in range(1, k):
            best = c if by_site[c * RUN + i] > by_site[best * RUN + i] else best
        field.label[row_of(&chosen, 1, i)] = <int64_t>best


cdef void weigh_sites(
    const Field* field, const SiteRun* runs, Py_ssize_t count, double* workspace, double* result
) noexcept nogil:
    """Run the E-step of a hidden Potts model on `count` runs: replace log-densities by posteriors.

    workspace: (3 k + 4) RUN doubles plus LANES times the result, starting on a cache line.
    result:    out, 1 + (k + 1) (k + 2) doubles: the sum of the sites' log-densities, and then the
               statistics of `add_site_statistics`.
    """
    cdef Py_ssize_t k = field.k, size = 1 + (field.k + 1) * (field.k + 2)
    cdef vec* sums = <vec*>workspace + (3 * k + 4) * RUN_VECTORS
    cdef Py_ssize_t i
    memset(sums, 0, size * sizeof(vec))
    for i in range(count):
        if field.sites.starts != NULL:
            weigh_run(field, runs + i, k, False, <vec*>workspace, sums)
        elif k == 2:
            weigh_run(field, runs + i, 2, True, <vec*>workspace, sums)
        elif k == 3:
            weigh_run(field, runs + i, 3, True, <vec*>workspace, sums)
        else:
            weigh_run(field, runs + i, k, True, <vec*>workspace, sums)
    for i in range(size):
        result[i] = vsum(sums[i])
