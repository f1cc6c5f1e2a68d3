# A hidden Potts field, with sites in the lanes (NKM 5.3.2).
#
# A site's prior is in proportion to weight * exp(coupling * votes), where a neighbour's vote is
# its mean field. But that field has in part echoed the site's own. Taken for evidence, the echo
# finds a strong coupling in pure noise. So it is divided out, as in the cavity method.
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libc.string cimport memset

from mixem._kernels.support.random cimport uniform
from mixem._kernels.vector.simd cimport LANES, LARGEST, if_greater, load, splat, vec, vmax, vsum
from mixem._kernels.vector.structs cimport RUN, Field, Neighbours, SiteRun


cdef enum:
    RUN_VECTORS = RUN // LANES


# Some sites of a run: `count` of them, `step` apart on a grid.
cdef struct Chosen:
    const Neighbours* sites
    Py_ssize_t first
    Py_ssize_t place
    Py_ssize_t count
    Py_ssize_t vectors


cdef inline Neighbours sites_of(const Field* field, bint is_grid) noexcept nogil:
    """A copy, from which the compiler can tell a grid. Few states on one get loops of their own."""
    cdef Neighbours sites = field.sites
    if is_grid:
        sites.starts = NULL
    return sites


cdef inline Chosen chosen_of(
    const Field* field, const SiteRun* run, Py_ssize_t skip, Py_ssize_t step
) noexcept nogil:
    cdef Py_ssize_t count = (run.length - skip + step - 1) // step
    return Chosen(
        &field.sites, run.first + skip, run.place + skip, count, (count + LANES - 1) // LANES
    )


cdef inline Py_ssize_t row_of(const Chosen* own, Py_ssize_t step, Py_ssize_t i) noexcept nogil:
    return own.first + i * step if own.sites.starts == NULL else own.sites.order[own.first + i]


cdef inline Py_ssize_t place_of(const Chosen* own, Py_ssize_t step, Py_ssize_t i) noexcept nogil:
    return own.place + i * step if own.sites.starts == NULL else own.sites.order[own.first + i]


cdef inline void pad(const Chosen* own, double* values) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(own.count, own.vectors * LANES):
        values[i] = 0


cdef inline void add_densities(
    const Field* field, const Chosen* own, Py_ssize_t step, Py_ssize_t c, double* logs
) noexcept nogil:
    cdef Chosen local = own[0]
    cdef const double* source = field.joint + c * field.stride
    cdef Py_ssize_t i
    for i in range(local.count):
        logs[i] += source[row_of(&local, step, i)]


cdef inline void softmax(
    Py_ssize_t k, Py_ssize_t vectors, vec* logs, vec* top, vec* total
) noexcept nogil:
    """In place. The logs' own total is top + log(total). An impossible site has all k alike."""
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
    const Chosen* own, const float* states, Py_ssize_t step, Py_ssize_t v, Py_ssize_t slot
) noexcept nogil:
    """Of a vector of sites: each one's neighbour of that number or zero, or for -1 its own."""
    cdef const Neighbours* sites = own.sites
    cdef double lanes[LANES]
    cdef Py_ssize_t at, lane, row
    if sites.starts == NULL:  # beyond the run's end it reads other sites, or the margin
        states += own.place + v * LANES * step
        states += 0 if slot < 0 else sites.steps[slot >> 1] * (1 - (slot & 1) * 2)
        for lane in range(LANES):
            lanes[lane] = states[lane * step]
        return load(lanes)
    for lane in range(LANES):
        row = sites.order[own.first + min(v * LANES + lane, own.count - 1)]
        at = sites.starts[row] + slot
        if slot < 0:
            lanes[lane] = states[row]
        else:
            lanes[lane] = states[sites.lists[at]] if at < sites.starts[row + 1] else 0
    return load(lanes)


cdef inline Py_ssize_t most_neighbours(const Chosen* own, Py_ssize_t v) noexcept nogil:
    cdef const Neighbours* sites = own.sites
    cdef Py_ssize_t most = 2 * sites.axes
    cdef Py_ssize_t i, row
    for i in range(v * LANES, 0 if sites.starts == NULL else min((v + 1) * LANES, own.count)):
        row = sites.order[own.first + i]
        most = max(most, sites.starts[row + 1] - sites.starts[row])
    return most


cdef inline void count_votes(
    const Field* field, const Chosen* own, Py_ssize_t step, Py_ssize_t k, vec* neighbour_field, vec* spare
) noexcept nogil:
    """spare: (k, RUN_VECTORS), and 2 k more."""
    cdef vec few[2 * FEW_STATES]
    cdef vec* heard = &few[0] if k <= FEW_STATES else spare + k * RUN_VECTORS
    cdef vec* sums = heard + k
    cdef const float* states = field.states
    cdef Py_ssize_t places = own.sites.places
    cdef double reaction = field.reaction
    cdef vec total
    cdef Py_ssize_t c, slot, v
    for c in range(k):
        for v in range(own.vectors):
            total = states_of(own, states + c * places, step, v, -1)
            spare[c * RUN_VECTORS + v] = vexp(min(reaction, 0.0) - reaction * total)
    for v in range(own.vectors):
        for c in range(k):
            sums[c] = splat(0)
        for slot in range(most_neighbours(own, v)):
            total = splat(1e-200)
            for c in range(k):
                heard[c] = states_of(own, states + c * places, step, v, slot)
                total = total + heard[c] * spare[c * RUN_VECTORS + v]
            total = splat(1) / total
            for c in range(k):
                sums[c] = sums[c] + heard[c] * total
        for c in range(k):
            neighbour_field[c * RUN_VECTORS + v] = sums[c] * spare[c * RUN_VECTORS + v]


cdef inline void draw_labels(const Field* field, const Chosen* own, double* chances) noexcept nogil:
    cdef double left
    cdef Py_ssize_t c, drawn, i
    for i in range(own.count):
        left, drawn = uniform(field.seed, row_of(own, 2, i)), 0
        for c in range(field.k):
            drawn = c if left > 0 and chances[c * RUN + i] > 0 else drawn
            left -= chances[c * RUN + i]
            chances[c * RUN + i] = 0
        chances[drawn * RUN + i] = 1


cdef inline double update_run(
    const Field* field, const SiteRun* run, Py_ssize_t colour, Py_ssize_t k, bint is_grid,
    double* workspace,
) noexcept nogil:
    cdef Neighbours sites = sites_of(field, is_grid)
    cdef Chosen own = chosen_of(field, run, colour ^ run.colour, 1 + (sites.starts == NULL))
    cdef vec* logs = <vec*>workspace
    cdef vec* spare = logs + k * RUN_VECTORS
    cdef float* states
    cdef vec change = splat(0)
    cdef vec new
    cdef Py_ssize_t c, i, v
    own.sites = &sites
    count_votes(field, &own, 2, k, logs, spare)
    for c in range(k):
        for v in range(c * RUN_VECTORS, c * RUN_VECTORS + own.vectors):
            logs[v] = field.log_weights[c] + field.coupling * logs[v]
        if field.joint != NULL:
            add_densities(field, &own, 2, c, workspace + c * RUN)
    softmax(k, own.vectors, logs, spare, spare + RUN_VECTORS)
    if field.draws:
        draw_labels(field, &own, workspace)
    for c in range(k):
        states = field.states + c * sites.places
        for v in range(own.vectors):
            new = logs[c * RUN_VECTORS + v]
            spare[v] = if_greater(new, splat(1e-30), new, splat(0))  # no subnormal floats
            new = new - states_of(&own, states, 2, v, -1)
            logs[c * RUN_VECTORS + v] = vmax(new, -new)
        pad(&own, workspace + c * RUN)
        for v in range(own.vectors):
            change = change + logs[c * RUN_VECTORS + v]
        for i in range(own.count):
            states[place_of(&own, 2, i)] = <float>(<double*>spare)[i]
    return vsum(change)


cdef double update_sites(
    const Field* field, const SiteRun* run, Py_ssize_t colour, double* workspace
) noexcept nogil:
    """The mean field, or a Gibbs draw, of the run's sites of one colour, no two of which are
    neighbours. Returns their total change.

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
    Py_ssize_t k, Py_ssize_t vectors, const vec* neighbour_field, const vec* prior, const vec* posterior,
    vec* sums,
) noexcept nogil:
    """The prior is a multinomial logit in the log weights and the coupling. These are the gradient
    (k + 1,) of the expected log prior, and the lower triangle of its information."""
    cdef vec* information = sums + k + 1
    cdef vec mean, away, gap
    cdef Py_ssize_t at, c, other, v
    for v in range(vectors):
        mean = splat(0)
        for c in range(k):
            mean = mean + prior[c * RUN_VECTORS + v] * neighbour_field[c * RUN_VECTORS + v]
        for c in range(k):
            at = c * RUN_VECTORS + v
            away, gap = neighbour_field[at] - mean, posterior[at] - prior[at]
            sums[c], sums[k] = sums[c] + gap, sums[k] + gap * away
            for other in range(c):
                information[c * (k + 1) + other] = (
                    information[c * (k + 1) + other] - prior[at] * prior[other * RUN_VECTORS + v]
                )
            information[k * (k + 1) + c] = information[k * (k + 1) + c] + prior[at] * away
            information[k * (k + 2)] = information[k * (k + 2)] + prior[at] * away * away


cdef inline void weigh_run(
    const Field* field, const SiteRun* run, Py_ssize_t k, bint is_grid, vec* neighbour_field, vec* sums
) noexcept nogil:
    cdef Neighbours sites = sites_of(field, is_grid)
    cdef Chosen own = chosen_of(field, run, 0, 1)
    cdef vec* prior = neighbour_field + k * RUN_VECTORS
    cdef vec* posterior = prior + k * RUN_VECTORS
    cdef vec* tops = posterior + k * RUN_VECTORS
    cdef vec* totals = tops + 2 * RUN_VECTORS
    cdef double* by_site = <double*>posterior
    cdef double* target
    cdef Py_ssize_t best, c, i, v
    own.sites = &sites
    count_votes(field, &own, 1, k, neighbour_field, prior)
    for c in range(k):
        for v in range(c * RUN_VECTORS, c * RUN_VECTORS + own.vectors):
            prior[v] = posterior[v] = field.log_weights[c] + field.coupling * neighbour_field[v]
        add_densities(field, &own, 1, c, by_site + c * RUN)
    softmax(k, own.vectors, prior, tops, totals)
    softmax(k, own.vectors, posterior, tops + RUN_VECTORS, totals + RUN_VECTORS)
    for v in range(own.vectors):
        tops[v] = tops[RUN_VECTORS + v] - tops[v] + vlog(
            (splat(1) if field.hard else totals[RUN_VECTORS + v]) / totals[v]
        )
    pad(&own, <double*>tops)
    for v in range(own.vectors):
        sums[0] = sums[0] + tops[v]
    for c in range(k):
        pad(&own, <double*>prior + c * RUN)
        pad(&own, by_site + c * RUN)
        target = field.joint + c * field.stride
        for i in range(own.count):
            target[row_of(&own, 1, i)] = by_site[c * RUN + i]
    add_site_statistics(k, own.vectors, neighbour_field, prior, posterior, sums + 1)
    for i in range(0 if field.log_density == NULL else own.count):
        field.log_density[row_of(&own, 1, i)] = (<double*>tops)[i]
    for i in range(0 if field.label == NULL else own.count):
        best = 0
        for c in range(1, k):
            best = c if by_site[c * RUN + i] > by_site[best * RUN + i] else best
        field.label[row_of(&own, 1, i)] = <int64_t>best


cdef void weigh_sites(
    const Field* field, const SiteRun* runs, Py_ssize_t count, double* workspace, double* result
) noexcept nogil:
    """Replace the log-densities of some runs by posteriors.

    workspace: (3 k + 4) RUN + LANES times the results, starting on a cache line.
    result:    out, 1 + (k + 1) (k + 2): the log-densities' sum, and the statistics.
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
