# The E-step of a linear mixed model (a normal response), in closed form and at a cost that does not
# grow with the number of rows.
#
# An orthogonal transformation of a group's weighted rows [Z X y] leaves the likelihood unchanged. A
# QR decomposition gives q rows [R C c], and further rows in which Z is zero. Those further rows of
# all groups are pooled into one triangular factor T. Unlike sums of squares, these factors lose no
# digits where the variance between groups is far larger than that within them.


cdef inline void eliminate(
    double* lines, Py_ssize_t pitch, Py_ssize_t count, Py_ssize_t length, double* row
) noexcept nogil:
    """Take one step of modified Gram-Schmidt: project the first of `count` vectors out of the
    others, and set `row` to the corresponding row of the triangular factor. The vectors in `lines`
    have `length` entries and are `pitch` apart."""
    cdef double squares = dot(lines, lines, length), size = sqrt(squares), along
    cdef Py_ssize_t j
    memset(row, 0, count * sizeof(double))
    if squares > 1e-290:
        row[0] = size
        for j in range(1, count):
            along = dot(lines, lines + j * pitch, length)
            add_scaled(lines + j * pitch, -along / squares, lines, length)
            row[j] = along / size


cdef void reduce_rows(const Job* job, Context* context, double* reduced) noexcept nogil:
    """Compress the rows of a linear mixed model by QR decompositions, once for all E-steps.

    `reduced` receives each group's q rows [R C c], then the pooled triangular factor T of the rest
    of [X y], then the lower triangle of the cross products of T's columns for X.
    """
    cdef const Design* design = &job.design
    cdef Py_ssize_t n = design.n, p = design.p, q = design.q, width = q + p + 1, group, i, j
    cdef double* lines = allocate(context, (width + 1) * n)
    cdef double* triangle = reduced + job.n_groups * q * width
    cdef double* products = triangle + (p + 1) * (p + 1)
    cdef const double* line
    if lines == NULL:
        return
    cdef double* roots = lines + width * n
    memset(reduced, 0, reduced_size(p, q, job.n_groups) * sizeof(double))
    for i in range(n):
        roots[i] = 1 if design.weight[i] == 1 else sqrt(design.weight[i])
    for j in range(width):
        line = design.z + j * n if j < q else design.x + (j - q) * n if j < q + p else design.y
        for i in range(n):
            lines[j * n + i] = roots[i] * line[i]
    for group in range(job.n_groups):
        i = job.bounds[group + 1] - job.bounds[group]
        for j in range(q):
            if not is_raised(&context.control.alarm, context.thread, 4.0 * i * width):
                eliminate(
                    lines + j * n + job.bounds[group], n, width - j, i,
                    reduced + (group * q + j) * width + j,
                )
    for j in range(p + 1):
        if is_raised(&context.control.alarm, context.thread, 4.0 * (n + p) * (p + 1 - j)):
            break
        eliminate(lines + (q + j) * n, n, p + 1 - j, n, triangle + j * (p + 2))
        for i in range(j, p):
            add_scaled(products + i * p, triangle[j * (p + 1) + i], triangle + j * (p + 1), i + 1)
    release(context, lines)


cdef inline void add_normal_group(
    Py_ssize_t q, const Job* job, Py_ssize_t group, double* scratch
) noexcept nogil:
    """Add one group's terms of a linear mixed model's E-step to the job's outputs, from its reduced
    rows [R C c].

    With t for the residual precision and A = sqrt(t) R root, the residual r = sqrt(t) (c - C coef)
    has the covariance I + A A'. If W is the inverse Cholesky factor of that and B = W A, then u has
    the posterior mean B' W r and the posterior covariance I - B' B.
    """
    cdef Py_ssize_t p = job.design.p, width = q + p + 1, a, b, j
    cdef const double* rows = job.reduced + group * q * width
    cdef double scale = sqrt(job.design.dispersion), squares = 0
    cdef double* loading = scratch  # A, and then B' B
    cdef double* covariance = loading + q * q  # I + A A', and then B
    cdef double* factor = covariance + q * q  # W
    cdef double* residual = factor + q * q
    cdef double* whitened = residual + q
    cdef double* mean = whitened + q
    cdef double* line = mean + q  # a row of sqrt(t) W C
    for a in range(q):
        residual[a] = scale * (rows[a * width + q + p] - dot(rows + a * width + q, job.coef, p))
        product(loading + a * q, scale, False, rows + a * width, False, job.root, False, 1, q, q)
    product(covariance, 1, False, loading, False, loading, True, q, q, q)
    for a in range(q):
        covariance[a * (q + 1)] += 1
    job.expected[0] += whitener(q, covariance, NULL, factor)
    product(whitened, 1, False, factor, False, residual, False, q, q, 1)
    product(residual, 1, False, factor, True, whitened, False, q, q, 1)  # r - A E[u]
    product(covariance, 1, False, factor, False, loading, False, q, q, q)
    product(mean, 1, False, covariance, True, whitened, False, q, q, 1)
    product(loading, 1, False, covariance, True, covariance, False, q, q, q)
    for a in range(q):
        job.expected[0] -= 0.5 * whitened[a] * whitened[a]
        squares += residual[a] * residual[a] + loading[a * (q + 1)]
        for j in range(p):
            line[j] = 0
            for b in range(a + 1):
                line[j] += scale * factor[a * q + b] * rows[b * width + q + j]
            job.expected[3 + j] += whitened[a] * line[j]
            add_scaled(job.shared + 1 + q * q + j * p, line[j], line, j + 1)
        for b in range(0 if job.sensitivities == NULL else q):
            for j in range(p):
                job.sensitivities[(group * q + b) * p + j] += covariance[a * q + b] * line[j]
        for b in range(q):
            job.expected[3 + p + a * q + b] += mean[a] * mean[b] - loading[a * q + b]
            job.shared[1 + a * q + b] += loading[a * q + b]
            if job.means != NULL:
                job.means[group * q + a] = mean[a]
                job.squares[(group * q + a) * q + b] = (
                    mean[a] * mean[b] + ((a == b) - loading[a * q + b])
                )
    job.expected[1] += 0.5 * squares / job.design.dispersion


cdef void expect_normal(const Job* job, Context* context) noexcept nogil:
    """Run the closed-form E-step of a linear mixed model: add the terms of each group, and then
    those of the pooled triangular factor, whose rows have no random effects."""
    cdef Py_ssize_t p = job.design.p, q = job.design.q, group, j
    cdef const double* triangle = job.reduced + job.n_groups * q * (q + p + 1)
    cdef double precision = job.design.dispersion, residual
    cdef double* scratch = allocate(context, 3 * q * (q + 1) + p)
    for group in range(job.n_groups):
        if is_raised(&context.control.alarm, context.thread, q * (50 + 10 * q * q + p * p)):
            break
        if q == 1:  # so that the loops are compiled for the usual sizes
            add_normal_group(1, job, group, scratch)
        elif q == 2:
            add_normal_group(2, job, group, scratch)
        else:
            add_normal_group(q, job, group, scratch)
    release(context, scratch)
    for j in range(p + 1):
        residual = triangle[j * (p + 1) + p] - dot(triangle + j * (p + 1), job.coef, p)
        job.expected[0] -= 0.5 * precision * residual * residual
        job.expected[1] += 0.5 * residual * residual
        add_scaled(job.expected + 3, precision * residual, triangle + j * (p + 1), p)
    add_scaled(job.shared + 1 + q * q, precision, triangle + (p + 1) * (p + 1), p * p)
