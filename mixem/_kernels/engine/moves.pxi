# Moves, which make new starts near a fit of any family. A move changes the fit's posterior
# probabilities, and an M-step follows.
#
# Split and merge. With many components, nearly every start ends with two components in one cluster
# and one component across two clusters, and a rare class is seldom found at all. More such starts
# help little, but one split-and-merge move repairs it. The *freed* component, which is hardly
# needed, is merged into the others. It is then split off anew from a *host* component, with the
# host's rows that are nearest to a *seed row*.
#
# Swap. Components that are not exchangeable, such as those of different families, may swap their
# rows instead.
#
# Perturbation. With many columns, optima also differ by a few rows that a component holds only
# because it was fitted to them. To free those, each row draws its component from a tempered
# posterior.
#
# The states of a Markov chain may last long, and overlap too much for single rows to tell them
# apart. So some moves work on moving averages of the log-densities and of the points.
#
# search/policy.py explains the settings of a Move.
from mixem._kernels.support.inverse_cdf cimport pick
from mixem._kernels.support.random cimport uniform
from mixem._kernels.support.runtime cimport dot, total_of
from mixem._kernels.vector.structs cimport Tempering

# One move, on the rows of one data set.
cdef struct Change:
    Move move
    Py_ssize_t k
    Py_ssize_t d
    Py_ssize_t stride  # of the joint densities, from one component to the next
    double unit  # the weight of one observation
    uint64_t seed


cdef inline bint is_movable(const Rows* rows, Py_ssize_t i) noexcept nogil:
    """Return whether a move may reassign row i, which needs a positive weight and no label."""
    return row_weight(rows, i) > 0 and (rows.label == NULL or rows.label[i] < 0)


cdef void average_in_time(
    double* values, Py_ssize_t n, Py_ssize_t window, double factor, double* sums
) noexcept nogil:
    """Replace `values` by `factor` times their centered moving average over `window` rows.

    A window of 1 changes nothing, and the boundaries between series are ignored. A value of -inf
    (an impossible row) stays -inf, and counts as -100 in its neighbours' averages. `sums` is
    scratch for n + 1 numbers.
    """
    cdef Py_ssize_t first, stop, i
    sums[0] = 0
    for i in range(n if window > 1 else 0):
        sums[i + 1] = sums[i] + (values[i] if values[i] > -INFINITY else -100)
    for i in range(n if window > 1 else 0):
        first, stop = max(i - window // 2, 0), min(i - window // 2 + window, n)
        if values[i] > -INFINITY:
            values[i] = factor * (sums[stop] - sums[first]) / (stop - first)


cdef double within_share(
    const double* values, Py_ssize_t n, Py_ssize_t picked, double place
) noexcept nogil:
    """Return the relative position, from 0 to 1, of `place` within the value that `pick` chose.

    This lets one uniform number serve for a second draw.
    """
    cdef double left = 0
    cdef Py_ssize_t i
    for i in range(n):
        left += values[i] * (place - (i < picked))
    return left / values[picked] if values[picked] > 0 else 0


cdef void find_distances(
    const Rows* rows, Py_ssize_t d, const double* host, double mass, Py_ssize_t seed_row,
    Py_ssize_t window, double* distance,
) noexcept nogil:
    """Write each row's squared distance from the seed row, scaled by the host's column variances.

    `host` has the host component's weighted posterior probabilities, which sum to `mass`.
    `distance` has room for 4 n + 1 numbers: the first n get the result, and those from 2 n on are
    scratch.
    """
    cdef Py_ssize_t n = rows.n, i, j
    cdef double* away = distance + 2 * n
    cdef Rows source = rows[0]  # a copy, which the stores below cannot change
    cdef double origin
    memset(distance, 0, n * sizeof(double))
    for j in range(d):
        origin = cell(&source, seed_row, j)
        for i in range(n):
            away[i] = cell(&source, i, j) - origin
        average_in_time(away, n, window, 1, away + n)
        vector_kernels().add_distances(away, away[seed_row], host, mass, n, distance)


cdef void put_beside_host(
    const Change* job, Py_ssize_t n, double* joint, Py_ssize_t host
) noexcept nogil:
    """Renumber the states of a chain so that the freed state is next to its host.

    It goes before the host if its rows mostly precede the host's in time, and otherwise after.
    """
    cdef Py_ssize_t at = job.move.freed, step = 1 if at < host else -1, _place, i
    cdef double* line = joint + at * job.stride
    cdef const double* other = joint + host * job.stride
    cdef bint is_earlier = dot(line, other + 1, n - 1) > dot(other, line + 1, n - 1)
    cdef Py_ssize_t stops_short = is_earlier if at < host else not is_earlier
    for _place in range(step * (host - at) - stops_short):
        for i in range(n):
            line[i], line[step * job.stride + i] = line[step * job.stride + i], line[i]
        line += step * job.stride


cdef void split(
    const Change* job, const Rows* rows, double* joint, double* scratch
) noexcept nogil:
    """Split a host component, by giving the freed component its rows nearest to a seed row.

    The host and the seed row are drawn in proportion to posterior * density^(-tilt). Of a host with
    the weight m, the freed component takes (m / 2) * min(2 f / m, 1)^smallness, where f is the
    weight of the fewest rows allowed. `joint` holds weighted posterior probabilities, and `scratch`
    begins with the rows' log-densities.
    """
    cdef Move setting = job.move
    cdef Py_ssize_t n = rows.n
    cdef double* preference = scratch
    cdef double* host = scratch + n
    cdef double* masses = scratch + 3 * n
    cdef double* freed = joint + job.move.freed * job.stride
    cdef double* source
    cdef double highest = -1e300 if setting.tilt else 0
    cdef double mass, wanted, radius, rim, share, spare
    cdef Py_ssize_t c, i, seed_row
    for i in range(n):
        share = -setting.tilt * preference[i]
        preference[i] = share if preference[i] > -INFINITY else -INFINITY
    for i in range(n if setting.tilt else 0):
        highest = max(highest, preference[i])
    for i in range(n):
        preference[i] -= highest
    vector_kernels().exponentiate(preference, n)
    for c in range(job.k):
        masses[c] = dot(joint + c * job.stride, preference, n if c != job.move.freed else 0)
    c = pick(masses, NULL, job.k, 1, setting.place)
    source = joint + c * job.stride
    memcpy(host, source, n * sizeof(double))
    for i in range(0 if rows.label == NULL else n):
        host[i] = host[i] if is_movable(rows, i) else 0
    mass = total_of(host, n)
    if not mass > 0 or source == freed:
        return
    seed_row = pick(host, preference, n, 1, within_share(masses, job.k, c, setting.place))
    find_distances(rows, job.d, host, mass, seed_row, setting.window, scratch)
    wanted = max(setting.fewest_rows, setting.window) * job.unit
    wanted = mass / 2 * min(2 * wanted / mass, 1) ** setting.smallness
    memcpy(scratch + 2 * n, scratch, 2 * n * sizeof(double))  # the distances, and then `host`
    radius = vector_kernels().weighted_quantile(scratch + 2 * n, scratch + 3 * n, n, wanted, &rim)
    # Each part also gets a thin slice of the whole host, up to the weight of one row, which keeps
    # its parameters off their boundaries.
    spare = min((1 - setting.smallness) * job.unit / mass, 0.1)
    for i in range(n):
        share = rim if scratch[i] == radius else 0
        share = 1 if scratch[i] < radius else share
        share = host[i] * (spare + (1 - 2 * spare) * share)
        freed[i] += share
        source[i] -= share
    if setting.in_order and rows.label == NULL:
        put_beside_host(job, n, joint, c)


cdef void swap(const Change* job, const Rows* rows, double* joint) noexcept nogil:
    """Exchange the log joint densities of the freed component and one other, to swap their rows.

    A row that either component cannot produce stays as it is.
    """
    cdef Py_ssize_t step = 1 + <Py_ssize_t>(job.move.place * (job.k - 1))
    cdef double* one = joint + job.move.freed * job.stride
    cdef double* other = joint + (job.move.freed + step) % job.k * job.stride
    cdef Py_ssize_t i
    for i in range(rows.n):
        if one[i] > -INFINITY and other[i] > -INFINITY:
            one[i], other[i] = other[i], one[i]


cdef Py_ssize_t twin_of(
    const Change* job, Py_ssize_t n, const double* joint, Py_ssize_t component
) noexcept nogil:
    """Return the index of another component that coincides with `component`, or -1.

    Two components coincide if their log density ratio on every row is within 0.1 of that on the
    first row.
    """
    cdef const double* target = joint + component * job.stride
    cdef const double* line
    cdef Py_ssize_t c, i
    for c in range(job.k if n > 1 else 0):
        line, i = joint + c * job.stride, 0
        while c != component and i < n and fabs(target[i] - line[i] - (target[0] - line[0])) < 0.1:
            i += 1
        if i == n and target[0] - line[0] < 700:
            return c
    return -1


cdef void merge_with_twin(const Change* job, Py_ssize_t n, double* joint) noexcept nogil:
    """Give the freed component's whole weight to a component that coincides with it, if any.

    Sharing that weight among all components would spoil a fit that loses nothing by the merge.
    """
    cdef Py_ssize_t twin = twin_of(job, n, joint, job.move.freed), i
    cdef double gain
    if twin >= 0:
        gain = log1p(exp(joint[job.move.freed * job.stride] - joint[twin * job.stride]))
        for i in range(n):
            joint[twin * job.stride + i] += gain


cdef void change_posteriors(
    const Change* job, const Rows* rows, double* joint, double* scratch
) noexcept nogil:
    """Apply a move: turn the log joint densities in `joint` into changed posterior probabilities.

    The results are multiplied by the rows' weights. `scratch` has room for 4 n + k numbers.
    """
    cdef bint draws = job.move.power < 1, swaps = job.move.smallness < 0
    cdef Py_ssize_t without = -1 if draws or swaps else job.move.freed
    cdef Py_ssize_t c, i, owner
    for c in range(job.k):
        average_in_time(
            joint + c * job.stride, rows.n, job.move.window, sqrt(job.move.window), scratch
        )
    if without >= 0:
        merge_with_twin(job, rows.n, joint)
    if swaps:
        swap(job, rows, joint)
    cdef Tempering tempering = Tempering(
        joint, job.k, rows.n, job.stride, rows.weight, job.move.power, without, scratch,
        job.move.elsewhere,
    )
    vector_kernels().temper(&tempering)
    for i in range(rows.n if draws or rows.label != NULL or rows.weight != NULL else 0):
        owner = -1
        if not is_movable(rows, i):
            scratch[i], owner = -INFINITY, 0 if rows.label == NULL else max(rows.label[i], 0)
        elif draws:
            owner = pick(joint + i, NULL, job.k, job.stride, uniform(job.seed, i))
        for c in range(job.k if owner >= 0 else 0):
            joint[c * job.stride + i] = row_weight(rows, i) if c == owner else 0
    if without >= 0:
        split(job, rows, joint, scratch)


cdef void perturb(const Mixture* mixture, Context* context, const Block* block) noexcept nogil:
    """Fill a block with each model's posterior probabilities, as changed by its requested Move."""
    cdef Py_ssize_t k = mixture.family.k, n_fresh = 0, i
    cdef double* joint = block.values
    cdef double* scratch = allocate(context, 4 * block.stride + k)
    cdef const Point* point
    cdef Change job
    cdef Rows rows
    memset(joint, 0, k * block.stride * sizeof(double))  # an invalid model writes nothing
    take_half(mixture, context, block, FIRST_DENSITIES)
    for i in range(0 if is_aborted(context) else block.count):
        point, rows = block.points[i], rows_in(mixture, block, i)
        job = Change(
            (<const Move*>point.request)[0], k, mixture.points.d, block.stride,
            mixture.row_weight[point.set], point.seed,
        )
        change_posteriors(&job, &rows, joint, scratch)
        joint += rows.n
    # An iterative M-step hardly leaves a boundary, such as a variance of zero under measurement
    # errors, or an infinite size parameter. So a third of the moves discard the fit's parameters,
    # and keep only its posterior probabilities.
    cdef Point** fresh = <Point**>allocate(context, block.count)
    for i in range(0 if is_aborted(context) or mixture.starts_in_python else block.count):
        fresh[n_fresh] = block.points[i]
        n_fresh += block.points[i].seed % 3 == 0 or (<const Move*>block.points[i].request).in_order
    guess_family(mixture, context, fresh, n_fresh)
    release(context, fresh)
    release(context, scratch)


cdef void make_moves(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Replace each Point's theta by the start that the Move in its `request` makes from it.

    The move's random numbers come from the Point's `seed`. Its other arrays are scratch.
    """
    cdef Py_ssize_t size = mixture.family.size, i
    cdef double* fits = allocate(context, count * size)
    if fits == NULL:
        return
    for i in range(count):
        copy_theta(mixture, fits + i * size, points[i].theta)
    fit_to_posteriors(mixture, context, points, count, perturb)
    for i in range(count):
        copy_theta(mixture, points[i].theta, fits + i * size)
    make_start(mixture, context, points, count, True)
    for i in range(count):
        copy_theta(mixture, points[i].theta, points[i].update)
    release(context, fits)
