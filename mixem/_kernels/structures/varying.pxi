# The scaled forward-backward pass for a series in which each row t has a separate transition matrix
# P_t, none of whose entries is tiny.
#
# With the predicted probabilities a_t = P_t' f_{t-1}, the filtered probabilities f_t are
# proportional to a_t times the densities. The smoothed ones are g_{t-1} = f_{t-1} * P_t (g_t /
# a_t), where * and / are elementwise.


cdef inline double filter_scaled(const Walk* walk, Py_ssize_t k, double* predicted) noexcept nogil:
    """Run the forward pass: replace the densities in `joint` by filtered probabilities f_t.

    `predicted` receives the predicted probabilities a_t. Returns the log-likelihood.
    """
    cdef Py_ssize_t stride = walk.chains.stride, i, j, t
    cdef const double* transitions = walk.segment.transition
    cdef double* joint = walk.segment.joint
    cdef double product = 1, logs = 0, total, ahead
    for t in range(walk.segment.rows):
        if gives_up(walk, t):
            break
        total = 0
        for j in range(k):
            ahead = t == 0
            for i in range(k if t else 0):
                ahead += joint[i * stride + t - 1] * transitions[(i * k + j) * stride + t]
            predicted[j * stride + t] = ahead
            joint[j * stride + t] *= ahead
            total += joint[j * stride + t]
        product, total = product * total, 1 / total
        for j in range(k):
            joint[j * stride + t] *= total
        if product < 1e-200:  # one logarithm serves many rows
            logs, product = logs + log(product), 1
    return logs + log(product)


cdef inline void smooth_scaled(const Walk* walk, Py_ssize_t k, double* ratios) noexcept nogil:
    """Run the backward pass: replace the filtered probabilities in `joint` by smoothed ones g_t.

    `ratios` comes in as a_t and goes out as g_t / a_t. The expected transition counts are added to
    the segment's result.
    """
    cdef Py_ssize_t stride = walk.chains.stride, i, j, t
    cdef const double* transitions = walk.segment.transition
    cdef double* joint = walk.segment.joint
    cdef double* counts = walk.segment.result + 1 + k
    cdef double total, way
    for t in range(walk.segment.rows - 1, 0, -1):
        if gives_up(walk, t):
            return
        for j in range(k):
            ratios[j * stride + t] = joint[j * stride + t] / ratios[j * stride + t]
        for i in range(k):
            total = 0
            for j in range(k):
                way = joint[i * stride + t - 1] * transitions[(i * k + j) * stride + t]
                way *= ratios[j * stride + t]
                counts[i * k + j] += way
                total += way
            joint[i * stride + t - 1] = total


cdef void smooth_varying(const Walk* walk) noexcept nogil:
    """Run forward-backward on one series whose transition matrix varies by row.

    The log-densities become weighted posterior probabilities, and `log_ratios` gets the logs of the
    smoothed over the predicted probabilities.
    """
    cdef Py_ssize_t k = walk.chains.k, stride = walk.chains.stride, j, t
    cdef Segment* segment = walk.segment
    cdef double* ratios = walk.chains.log_ratios + (segment.joint - walk.chains.joint)
    cdef double top
    for t in range(segment.rows):
        top = -INFINITY
        for j in range(k):
            top = max(top, segment.joint[j * stride + t])
        for j in range(k):
            segment.joint[j * stride + t] = (
                segment.joint[j * stride + t] - top if top > -INFINITY else 0
            )
        segment.result[0] += top
    for j in range(k):
        vector_kernels().exponentiate(segment.joint + j * stride, segment.rows)
    if k == 2:  # a constant k unrolls the loops, which would cost more than their arithmetic
        segment.result[0] += filter_scaled(walk, 2, ratios)
        smooth_scaled(walk, 2, ratios)
    else:
        segment.result[0] += filter_scaled(walk, k, ratios)
        smooth_scaled(walk, k, ratios)
    for j in range(k):
        segment.result[1 + j] = segment.joint[j * stride]
        for t in range(j * stride, j * stride + segment.rows):
            segment.joint[t] *= segment.weight
            ratios[t] = log(ratios[t]) if ratios[t] > 0 else no_ratio()
