# How much each component adds to the log-likelihood. The search moves the one that adds least.

cdef void subtract_log_shares(
    Py_ssize_t k, const Rows* rows, double* joint, Py_ssize_t stride, double* losses,
    double* scratch
) noexcept nogil:
    """Subtract sum_i weight_i * log(1 - posterior_ic) from losses[c], for each component c.

    `joint` holds the rows' log joint densities, and is overwritten. The loss of a component that
    coincides with another becomes -inf.
    """
    cdef Change job
    cdef Tempering posteriors = Tempering(joint, k, rows.n, stride, NULL, 1, -1, scratch, False)
    cdef double share, product
    cdef Py_ssize_t c, i
    job.k, job.stride = k, stride
    for c in range(k):
        losses[c] = losses[c] if twin_of(&job, rows.n, joint, c) < 0 else -INFINITY
    vector_kernels().temper(&posteriors)
    for c in range(k):
        product = 1
        for i in range(rows.n):
            share = 1 - joint[c * stride + i]
            share = share if share > 1e-15 else 1e-15
            if rows.weight != NULL:
                losses[c] -= rows.weight[i] * log(share) if rows.weight[i] > 0 and share < 1 else 0
            elif product < 1e-200:  # one logarithm serves many rows
                losses[c], product = losses[c] - log(product), share
            else:
                product *= share
        losses[c] -= log(product)


cdef void plain_losses(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Write to `counts` the log-likelihood that theta loses without each component.

    The other components are not refitted, and only their weights are renormalized. A row's density
    then changes by the factor (1 - posterior) / (1 - weight).
    """
    cdef Py_ssize_t k = mixture.family.k, done = 0, c, i, n
    cdef Point** copies
    cdef double* scratch
    cdef double* joint
    cdef Block block
    cdef Rows rows
    for i in range(count):
        for c in range(k):
            points[i].counts[c] = mixture.total[points[i].set] * log1p(-points[i].theta[c])
    while done < count and not is_aborted(context):
        if not open_block(mixture, context, points + done, count - done, True, &block):
            return
        block.points = copies = copies_of(mixture, context, block.points, block.count)
        scratch = allocate(context, block.stride)
        n = rows_of(mixture.points, points[done].set).n
        while not is_aborted(context):
            take_half(mixture, context, &block, FIRST_DENSITIES)
            joint = block.values
            for i in range(0 if is_aborted(context) else block.count):
                rows = rows_in(mixture, &block, i)
                subtract_log_shares(k, &rows, joint, block.stride, copies[i].counts, scratch)
                joint += rows.n
            if n - block.first <= block.most:
                break
            block.first += block.most
        release(context, scratch)
        release(context, copies)
        release(context, block.values)
        done += block.count
