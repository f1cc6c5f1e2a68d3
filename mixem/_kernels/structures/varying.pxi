# Smoothing where each row has its own transition matrix P_t, none of whose entries is tiny.
#
# With the predicted probabilities a_t = P_t' f_{t-1}, the filtered ones f_t are proportional to a_t
# times the densities. The smoothed ones are g_{t-1} = f_{t-1} * P_t (g_t / a_t).


cdef inline double filter_scaled(const Walk* walk, Py_ssize_t k, double* predicted) noexcept nogil:
    """From densities in `joint` to filtered probabilities. Returns the log-likelihood."""
    cdef Py_ssize_t stride = walk.chains.stride, i, j, t
    cdef const double* moves = walk.own.transition
    cdef double* joint = walk.own.joint
    cdef double product = 1, logs = 0, total, ahead
    for t in range(walk.own.rows):
        if gives_up(walk, t):
            break
        total = 0
        for j in range(k):
            ahead = t == 0
            for i in range(k if t else 0):
                ahead += joint[i * stride + t - 1] * moves[(i * k + j) * stride + t]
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
    """From filtered to smoothed probabilities, and from a_t to g_t / a_t in `ratios`."""
    cdef Py_ssize_t stride = walk.chains.stride, i, j, t
    cdef const double* moves = walk.own.transition
    cdef double* joint = walk.own.joint
    cdef double* counts = walk.own.result + 1 + k
    cdef double total, way
    for t in range(walk.own.rows - 1, 0, -1):
        if gives_up(walk, t):
            return
        for j in range(k):
            ratios[j * stride + t] = joint[j * stride + t] / ratios[j * stride + t]
        for i in range(k):
            total = 0
            for j in range(k):
                way = joint[i * stride + t - 1] * moves[(i * k + j) * stride + t]
                way *= ratios[j * stride + t]
                counts[i * k + j] += way
                total += way
            joint[i * stride + t - 1] = total


cdef void smooth_varying(const Walk* walk) noexcept nogil:
    cdef Py_ssize_t k = walk.chains.k, stride = walk.chains.stride, j, t
    cdef Segment* own = walk.own
    cdef double* ratios = walk.chains.log_ratios + (own.joint - walk.chains.joint)
    cdef double top
    for t in range(own.rows):
        top = -INFINITY
        for j in range(k):
            top = max(top, own.joint[j * stride + t])
        for j in range(k):
            own.joint[j * stride + t] = own.joint[j * stride + t] - top if top > -INFINITY else 0
        own.result[0] += top
    for j in range(k):
        vector_kernels().exponentiate(own.joint + j * stride, own.rows)
    if k == 2:  # with so few, the loops would cost more than their arithmetic
        own.result[0] += filter_scaled(walk, 2, ratios)
        smooth_scaled(walk, 2, ratios)
    else:
        own.result[0] += filter_scaled(walk, k, ratios)
        smooth_scaled(walk, k, ratios)
    for j in range(k):
        own.result[1 + j] = own.joint[j * stride]
        for t in range(j * stride, j * stride + own.rows):
            own.joint[t] *= own.weight
            ratios[t] = log(ratios[t]) if ratios[t] > 0 else no_ratio()
