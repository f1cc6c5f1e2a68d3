# Forward-backward for a single segment, when no others can share the vector lanes (Rabiner 1989).
#
# With r_t the densities of row t divided by their largest, and P the transition matrix,
#
#     alpha_t = r_t * (P' alpha_{t-1}),  beta_t = P (r_{t+1} * beta_{t+1}),  Z_t = alpha_t' beta_t,
#
# the posterior probabilities are alpha_t * beta_t / Z_t, and the expected transitions from i to j
# are P_ij times the sum of alpha_t(i) r_{t+1}(j) beta_{t+1}(j) / Z_t.
#
# Only the two recursions are sequential. They run in one loop, so that each fills the other's
# latency, and they do not normalize: a message that has become small is multiplied by a power of
# two, which is exact and cancels against Z_t. All other steps vectorize over the rows.
from mixem._kernels.vector.simd cimport vsum
from mixem._kernels.vector.structs cimport LINE, round_up


cdef enum:
    # A message is multiplied by 2^RESCALING when its first entry is below one. Its entries are
    # within a factor of 1e40 of each other, and one row shrinks none by as much as 1e80. So they
    # stay between 1e-40 and 1e131, where the product of two neither overflows nor underflows.
    RESCALING = 300


# The forward and backward messages of one segment. Per-row arrays are (k, pitch).
cdef struct Messages:
    Py_ssize_t pitch
    Py_ssize_t width  # k, rounded up to two vectors
    double* alpha
    double* beta
    double* following  # r_{t+1} * beta_{t+1}, on the scale of beta_t
    double* matrices  # (k, 2, width): the rows of P and of P', padded with zeros
    double* current  # (4, width)
    Alarm* alarm
    int thread


cdef inline double exponentiate_rows(
    double* joint, Py_ssize_t rows, Py_ssize_t k, Py_ssize_t stride
) noexcept nogil:
    """Replace each row's log-densities by its densities divided by their largest.

    Returns the sum of the rows' largest log-densities.
    """
    cdef vec tops = splat(0)
    cdef vec top
    cdef Py_ssize_t block, j, t
    cdef double* place
    for block in range((rows + LANES - 1) // LANES):
        t = block * LANES
        top = splat(-INFINITY)
        for j in range(k):
            top = vmax(load_some(joint + j * stride + t, rows - t), top)
        for j in range(k):
            place = joint + j * stride + t
            store_some(place, rows - t, below_top(load_some(place, rows - t), top))
        tops = tops + top
    for j in range(k):  # a separate loop, in which many exponentials overlap
        place = joint + j * stride
        for block in range(rows // LANES):
            store(place + block * LANES, density_ratio(load(place + block * LANES)))
        t = rows // LANES * LANES
        if t < rows:
            store_some(place + t, rows - t, density_ratio(load_some(place + t, rows - t)))
    return vsum(tops)


cdef inline void step_both_ways(
    const double* matrices, Py_ssize_t k, Py_ssize_t width, double* current
) noexcept nogil:
    """Advance the forward and backward messages by one multiplication with the transition matrix.

    With x and y the first two rows of `current`, its last two rows become P' x and P y.
    """
    cdef vec sums[4]
    cdef const double* row
    cdef Py_ssize_t i, j, part
    if k <= FEW_STATES:
        for part in range(2):
            row = matrices + part * width
            for j in range(k):
                current[(2 + part) * width + j] = current[part * width] * row[j]
                for i in range(1, k):
                    current[(2 + part) * width + j] += (
                        current[part * width + i] * row[2 * i * width + j]
                    )
        return
    for j in range(width // (2 * LANES)):
        row = matrices + 2 * LANES * j
        for part in range(4):
            sums[part] = splat(0)
        for i in range(k):
            for part in range(4):
                sums[part] = sums[part] + current[part // 2 * width + i] * load(
                    row + (2 * i + part // 2) * width + part % 2 * LANES
                )
        for part in range(4):
            store(current + (2 + part // 2) * width + (2 * j + part % 2) * LANES, sums[part])


cdef inline Py_ssize_t run_recursions(
    const Segment* segment, Py_ssize_t k, Py_ssize_t stride, const Messages* messages
) noexcept nogil:
    """Compute the unnormalized forward and backward messages of a segment, in one loop.

    Returns how many times the forward message alpha was multiplied by 2^RESCALING.
    """
    cdef double few[2 * FEW_STATES * (2 + FEW_STATES)]  # which the compiler keeps in registers
    cdef Py_ssize_t width = FEW_STATES if k <= FEW_STATES else messages.width
    cdef double* current = &few[0] if k <= FEW_STATES else messages.current
    cdef double* matrices = &few[4 * FEW_STATES] if k <= FEW_STATES else messages.matrices
    cdef double* following = current + width
    cdef double* predicted = current + 2 * width
    cdef double* beta = current + 3 * width
    cdef const double* ratio = segment.joint
    cdef double* alphas = messages.alpha
    cdef double* betas = messages.beta
    cdef double* followings = messages.following
    cdef double factor = 2.0 ** <double>RESCALING
    cdef Py_ssize_t rows = segment.rows, pitch = messages.pitch, rescalings = 0, back, i, j, t
    for i in range(k):
        for j in range(width):
            matrices[2 * i * width + j] = segment.transition[i * k + j] if j < k else 0
            matrices[(2 * i + 1) * width + j] = segment.transition[j * k + i] if j < k else 0
        following[i], predicted[i], beta[i] = 0, segment.before[i], segment.after[i]
    for t in range(rows):
        if k > FEW_STATES and is_raised(messages.alarm, messages.thread, 4.0 * k * k):
            break
        back = rows - 1 - t
        if predicted[0] < 1:
            rescalings += 1
            for j in range(k):
                predicted[j] *= factor
        if beta[0] < 1:
            for j in range(k):
                beta[j], following[j] = beta[j] * factor, following[j] * factor
        for j in range(k):
            betas[j * pitch + back], followings[j * pitch + back] = beta[j], following[j]
            current[j] = predicted[j] * ratio[j * stride + t]
            following[j] = beta[j] * ratio[j * stride + back]
            alphas[j * pitch + t] = current[j]
        step_both_ways(matrices, k, width, current)
    return rescalings


cdef inline void write_posteriors(
    const Segment* segment, Py_ssize_t k, Py_ssize_t stride, const Messages* messages
) noexcept nogil:
    """Write the smoothed probabilities alpha_t * beta_t / Z_t, times the weight, to segment.joint.

    alpha_t is replaced by alpha_t / Z_t, which `count_transitions` needs.
    """
    cdef Py_ssize_t rows = segment.rows, pitch = messages.pitch, block, j, t
    cdef double* alpha = messages.alpha
    cdef double* beta = messages.beta
    cdef double* joint = segment.joint
    cdef double weight = segment.weight
    cdef vec scale, scaled
    for j in range(k):
        for t in range(j * pitch + rows, j * pitch + round_up(rows, LANES)):
            alpha[t], beta[t], messages.following[t] = 1, 1, 0
    for block in range((rows + LANES - 1) // LANES):
        t = block * LANES
        scale = splat(0)
        for j in range(k):
            scale = scale + load(alpha + j * pitch + t) * load(beta + j * pitch + t)
        scale = splat(1) / scale
        for j in range(k):
            scaled = load(alpha + j * pitch + t) * scale
            store(alpha + j * pitch + t, scaled)
            scaled = scaled * load(beta + j * pitch + t)
            store_some(joint + j * stride + t, rows - t, weight * scaled)


cdef void count_transitions(
    const Segment* segment, Py_ssize_t k, const Messages* messages
) noexcept nogil:
    """Compute a segment's expected transition counts from its forward and backward messages.

    The (k, k) matrix is summed in 2 x 4 blocks that stay in registers. Blocks that extend beyond
    the matrix repeat the last state.
    """
    cdef vec sums[8]
    cdef const double* lines[6]
    cdef Py_ssize_t at, i, j, part, t
    for i in range(0, k, 2):
        if k > FEW_STATES and is_raised(messages.alarm, messages.thread, 4.0 * k * segment.rows):
            return
        for j in range(0, k, 4):
            for part in range(2):
                lines[part] = messages.alpha + min(i + part, k - 1) * messages.pitch
            for part in range(4):
                lines[2 + part] = messages.following + min(j + part, k - 1) * messages.pitch
                sums[part] = sums[4 + part] = splat(0)
            for t in range((segment.rows + LANES - 1) // LANES):
                for part in range(8):
                    sums[part] = sums[part] + (
                        load(lines[part // 4] + t * LANES) * load(lines[2 + part % 4] + t * LANES)
                    )
            for part in range(8):
                at = min(i + part // 4, k - 1) * k + min(j + part % 4, k - 1)
                segment.result[1 + k + at] = segment.transition[at] * vsum(sums[part])


cdef inline void smooth_with(
    Segment* segment, Py_ssize_t k, Py_ssize_t stride, const Messages* messages
) noexcept nogil:
    """Run forward-backward; `smooth_alone` inlines this with a constant k for few states."""
    cdef double tops = exponentiate_rows(segment.joint, segment.rows, k, stride)
    cdef double rescalings = run_recursions(segment, k, stride, messages)
    cdef double totals[LANES]
    cdef double total = 0
    cdef vec exponent = splat(0)
    cdef Py_ssize_t j
    for j in range(k):
        total += messages.alpha[j * messages.pitch + segment.rows - 1]
    for j in range(k):
        segment.last[j] = messages.alpha[j * messages.pitch + segment.rows - 1] / total
    cdef vec log_fraction = vlog(split_exponent(splat(total), &exponent))
    store(totals, minus_ln2_times(log_fraction, RESCALING * rescalings - exponent))
    segment.result[0] = tops + totals[0]
    write_posteriors(segment, k, stride, messages)
    for j in range(k):
        segment.result[1 + j] = (
            messages.alpha[j * messages.pitch] * messages.beta[j * messages.pitch]
        )
    count_transitions(segment, k, messages)


cdef void smooth_alone(
    Segment* segment, Py_ssize_t k, Py_ssize_t stride, double* workspace, Alarm* alarm, int thread
) noexcept nogil:
    """Run forward-backward on one segment, filling its smoothed probabilities and its `result`.

    workspace: 3 k (rows + 2 LINE) + (2 k + 4) (k + 2 LANES) doubles.
    """
    # An odd number of cache lines, so that the states do not compete for one set of the cache.
    cdef Py_ssize_t pitch = round_up(segment.rows, LINE) | LINE, width = round_up(k, 2 * LANES)
    cdef double* matrices = workspace + 3 * k * pitch
    cdef Messages messages = Messages(
        pitch, width, workspace, workspace + k * pitch, workspace + 2 * k * pitch, matrices,
        matrices + 2 * k * width, alarm, thread,
    )
    if k == 2:
        smooth_with(segment, 2, stride, &messages)
    elif k == 3:
        smooth_with(segment, 3, stride, &messages)
    elif k == 4:
        smooth_with(segment, 4, stride, &messages)
    else:
        smooth_with(segment, k, stride, &messages)
