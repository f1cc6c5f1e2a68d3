"""Conventional and paired EM for mixing weights, and the cycles of paired steps (PL 2 to 4).

A paired step divides the ordered, possibly rotated columns into blocks of equal width, and pairs
each block with the next. A pair's total weight takes an EM step, and the share of its first block
takes one Newton step. A last block without a partner updates only its total.
"""
import numpy as np

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from mixem._kernels.nonparametric.known cimport (
    Chunks, KnownTable, add_slots, chunks_for, chunks_size, slot_of, sweep_chunks, sweep_table,
)
from mixem._kernels.support.alarm cimport new_alarm
from mixem._kernels.support.arrays cimport indices, require, vector
from mixem._kernels.support.runtime cimport (
    Alarm, Workspace, dot, is_raised, parallel_for, raise_pending, signalled, vector_kernels,
)
from mixem._kernels.vector.structs cimport LINE, Known, Request, lines_at_once, round_up, row_weight


cdef enum:
    RESTORE_EVERY = 10  # cycles between checks for eliminated columns that should be restored

# A weight below this counts as stuck at zero, since EM would take too long to raise it again.
cdef double STUCK = 1e-12

# One pair's sums over the rows, per unit of the pair's weight. With its two blocks' densities f1
# and f0, the current share s, the mixture density f and row weights w, the pair's part of the
# expected log-likelihood at a share t is
#
#     B(t) = sum_i w_i (s f1_i + (1 - s) f0_i) / f_i * log(t f1_i + (1 - t) f0_i).
cdef struct Sums:
    double count  # the expected count
    double slope  # B' at the current share
    double curvature  # -B'' at the current share
    double slope_at[2]  # B' at the shares 0 and 1
    double curvature_at[2]  # -B'' at the shares 0 and 1

# The state of one paired step.
cdef struct Step:
    const Known* known
    const double* weights
    Py_ssize_t size  # of `columns`
    Py_ssize_t* columns  # in pairing order, after any rotation
    Py_ssize_t width  # columns per block
    Py_ssize_t pairs
    double* relative  # (size,): each column's weight within its block
    double* total  # (pairs,): each pair's weight
    double* share  # (pairs,): the first block's fraction of that weight
    Sums* sums  # (pairs,)
    Chunks chunks
    double* workspace


cdef inline Py_ssize_t block_end(const Step* step, Py_ssize_t block) noexcept nogil:
    return min((block + 1) * step.width, step.size)


cdef inline double block_density(
    const Step* step, Py_ssize_t block, const double* line
) noexcept nogil:
    """Return one row's density under a block of columns, mixed by their relative weights."""
    cdef double density = 0
    cdef Py_ssize_t place
    for place in range(block * step.width, block_end(step, block)):
        density += step.relative[place] * line[step.columns[place]]
    return density


cdef inline void add_row(
    const Step* step, const double* line, double scale, Sums* sums
) noexcept nogil:
    """Add one row to every pair's sums. `scale` is the row's weight divided by its density."""
    cdef double ends[2]
    cdef double mixed, apart, ratio
    cdef Py_ssize_t pair, end
    for pair in range(step.pairs):
        ends[1] = block_density(step, 2 * pair, line)
        ends[0] = block_density(step, 2 * pair + 1, line)
        apart = ends[1] - ends[0]
        mixed = step.share[pair] * ends[1] + (1 - step.share[pair]) * ends[0]
        if mixed > 0:
            sums[pair].count += scale * mixed
            sums[pair].slope += scale * apart
            sums[pair].curvature += scale * apart * (apart / mixed)
            for end in range(2):
                ratio = apart / ends[end]
                sums[pair].slope_at[end] += scale * mixed * ratio
                sums[pair].curvature_at[end] += scale * mixed * ratio * ratio


cdef void sum_one_chunk(void* context, Py_ssize_t index, int thread) noexcept nogil:
    """Compute every pair's sums over chunk `index` of the rows, as a task of `parallel_for`."""
    cdef const Step* step = <const Step*>context
    cdef const Known* known = step.known
    cdef Py_ssize_t first = index * step.chunks.rows
    cdef Py_ssize_t stop = min(first + step.chunks.rows, known.rows.n)
    cdef double* lines = step.workspace + thread * step.chunks.thread_size
    cdef Sums* sums = <Sums*>slot_of(&step.chunks, step.workspace, index)
    cdef const double* line
    cdef double weight
    cdef Py_ssize_t count, i
    memset(sums, 0, step.pairs * sizeof(Sums))
    while first < stop:
        count = min(lines_at_once(known.m), stop - first)
        vector_kernels().load_lines(known, first, count, lines)
        for i in range(count):
            line, weight = lines + i * round_up(known.m, LINE), row_weight(&known.rows, first + i)
            if weight > 0:
                add_row(step, line, weight / dot(line, step.weights, known.m), sums)
        first += count


cdef inline double next_share(double share, const Sums* sums) noexcept nogil:
    """Return the share of a pair's first block after one Newton step, kept in [0, 1] (PL 3.3)."""
    if not sums.curvature > 0:
        return share
    cdef double proposed = share + sums.slope / sums.curvature
    if 0 <= proposed <= 1:
        return proposed
    cdef int end = proposed > 1
    if sums.slope_at[end] * (2 * end - 1) >= 0:
        return end
    proposed = end + sums.slope_at[end] / sums.curvature_at[end]
    # Where a row needs the block that would vanish, the derivatives there are infinite.
    return proposed if 0 < proposed < 1 else (share + end) / 2


cdef inline double flushed(double weight) noexcept nogil:
    """Return the weight, or zero if it is below 1e-150, since subnormal products are slow."""
    return 0 if weight < 1e-150 else weight


cdef double take_block(Step* step, Py_ssize_t block) noexcept nogil:
    """Store the relative weights of a block's columns, and return the block's total weight.

    A block of weight zero gets equal relative weights.
    """
    cdef Py_ssize_t first = block * step.width
    cdef Py_ssize_t stop = block_end(step, block)
    cdef double total = 0
    cdef Py_ssize_t place
    for place in range(first, stop):
        total += step.weights[step.columns[place]]
    for place in range(first, stop):
        step.relative[place] = (
            step.weights[step.columns[place]] / total if total > 0 else 1.0 / (stop - first)
        )
    return total


cdef void paired_step(Step* step, double* weights) noexcept nogil:
    """Update the mixing weights in place by one step of paired EM, with blocks of step.width."""
    cdef double everything = 0
    cdef double part, share
    cdef Py_ssize_t pair, place
    step.pairs = (step.size + 2 * step.width - 1) // (2 * step.width)
    for pair in range(step.pairs):
        part = take_block(step, 2 * pair)
        step.total[pair] = part + take_block(step, 2 * pair + 1)
        step.share[pair] = part / step.total[pair] if step.total[pair] > 0 else 0.5
    parallel_for(step.chunks.count, sum_one_chunk, step, step.chunks.team)
    add_slots(&step.chunks, step.workspace, <double*>step.sums, step.pairs * sizeof(Sums) // 8)
    for pair in range(step.pairs):
        step.total[pair] *= step.sums[pair].count
        everything += step.total[pair]
    for pair in range(step.pairs):
        share = 1
        if block_end(step, 2 * pair) < step.size:
            share = next_share(step.share[pair], step.sums + pair)
        for place in range(2 * pair * step.width, block_end(step, 2 * pair + 1)):
            part = share if place < block_end(step, 2 * pair) else 1 - share
            part *= step.total[pair] / everything * step.relative[place]
            weights[step.columns[place]] = flushed(part)


cdef struct Scheme:
    const Py_ssize_t* order
    int shifts  # the number of rotations of the pairing per cycle; 0 for conventional EM
    bint hierarchical  # repeat each step with blocks of 2, 4, 8, ... columns
    bint eliminates  # columns of weight zero are left out of the pairing (PL 3.4)


cdef void cycle(const Scheme* scheme, Step* step, double* weights) noexcept nogil:
    """Run one cycle of paired EM in place: a paired step for each rotation and block width."""
    cdef Py_ssize_t m = step.known.m
    cdef Py_ssize_t shift, place, first
    for shift in range(scheme.shifts):
        step.size = 0
        for place in range(m):
            if weights[scheme.order[place]] > 0 or not scheme.eliminates:
                step.columns[step.size] = scheme.order[place]
                step.size += 1
        if shift:
            first = step.columns[0]
            for place in range(1, step.size):
                step.columns[place - 1] = step.columns[place]
            step.columns[step.size - 1] = first
        step.width = 1
        while step.width < step.size and (step.width == 1 or scheme.hierarchical):
            paired_step(step, weights)
            step.width *= 2


cdef inline void em_step(
    Py_ssize_t m, const double* before, const double* sums, double* weights
) noexcept nogil:
    """Set `weights` to the conventional EM update of `before`: before * sums, normalized."""
    cdef double total = dot(before, sums, m)
    cdef Py_ssize_t j
    for j in range(m):
        weights[j] = flushed(before[j] * (sums[j] / total))


cdef bint has_arrived(
    Py_ssize_t m, const double* weights, const double* sums, double total, double tol, bint due
) noexcept nogil:
    """Return whether the cycles should stop, at the optimum or to restore columns stuck at zero.

    The gradient is sums - total. Restoring is needed if a stuck column's gradient exceeds `tol`,
    and either a check is `due` or the other columns' gradients are below 1% of that gradient.
    """
    cdef double gaps[2]
    cdef Py_ssize_t j
    gaps[0] = gaps[1] = -INFINITY
    for j in range(m):
        gaps[weights[j] < STUCK] = max(gaps[weights[j] < STUCK], sums[j] - total)
    if max(gaps[0], gaps[1]) <= tol:
        return tol > 0
    return gaps[1] > tol and (due or gaps[0] < 0.01 * gaps[1])


def run_cycles(
    KnownTable table not None, weights, order, int shifts, bint hierarchical, bint eliminates,
    double total, double tol, Py_ssize_t most,
):
    """Run one to `most` cycles of paired or conventional EM on the mixing weights, in place.

    Returns the log-likelihood of the scaled rows after each cycle. A cycle that would lower it is
    replaced by a conventional EM step.
    """
    cdef const Known* known = &table.known
    cdef Py_ssize_t m = known.m
    cdef Scheme scheme = Scheme(indices(order, m, m), shifts, hierarchical, eliminates)
    cdef Chunks sweeps = sweep_chunks(known, table.entries, 0, table.threads)
    cdef Py_ssize_t sums_size = (m + 1) // 2 * sizeof(Sums) // 8
    cdef double work = 60.0 * known.rows.n * m if shifts else 20 * table.entries
    cdef Step step
    cdef double* now = vector(weights, m)
    require(most > 0, "most")
    cdef Py_ssize_t lines_size = lines_at_once(m) * round_up(m, LINE)
    step.chunks = chunks_for(known, work, lines_size, sums_size, table.threads)
    cdef Workspace workspace = Workspace(max(chunks_size(&sweeps), chunks_size(&step.chunks)))
    cdef Workspace arrays = Workspace(8 * m + 2 + sums_size)
    cdef double* before = arrays.start
    cdef double* old = before + m  # the sweep's results at `before`
    cdef double* new = old + 1 + m
    step.known, step.weights, step.workspace = known, now, workspace.start
    step.relative, step.total, step.share = new + 1 + m, new + 1 + 2 * m, new + 1 + 3 * m
    step.columns, step.sums = <Py_ssize_t*>(step.share + m), <Sums*>(step.share + 2 * m)
    cdef Alarm alarm = new_alarm(signalled)
    cdef Request request = Request(now, NULL, 0, NULL, &alarm)
    trace = np.empty(most)
    cdef double* values = vector(trace, most)
    cdef Py_ssize_t done = 0
    with nogil:
        sweep_table(known, &request, &sweeps, workspace.start, new)
        while done < most:
            old, new = new, old
            memcpy(before, now, m * sizeof(double))
            if shifts:
                cycle(&scheme, &step, now)
                sweep_table(known, &request, &sweeps, workspace.start, new)
            if not (shifts and new[0] >= old[0] - 1e-14 * (total + fabs(old[0]))):
                em_step(m, before, old + 1, now)
                sweep_table(known, &request, &sweeps, workspace.start, new)
            values[done] = new[0]
            done += 1
            if has_arrived(m, now, new + 1, total, tol, eliminates and done % RESTORE_EVERY == 0):
                break
            if is_raised(&alarm, 0, work + 1000):
                break
    raise_pending()
    return trace[:done]


stuck = STUCK
