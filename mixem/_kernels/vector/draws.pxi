# The simulated E-step of stochastic and Monte Carlo EM (NKM 4.1), and of the Gibbs sampler (5.2).
from libc.math cimport ceil, sqrt
from libc.stdint cimport uint64_t

from mixem._kernels.support.random cimport (
    multinomial, standard_gamma, standard_normal, substream, uniform,
)
from mixem._kernels.vector.simd cimport LANES, if_greater, splat, vec


cdef void draw_once(Tile* tile, Py_ssize_t k, uint64_t seed) noexcept nogil:
    """Draw one component for each row from its posteriors, and give it the row's whole weight.

    The draw is by inversion: the first component whose cumulative posterior exceeds a uniform.
    """
    cdef vec levels[STRIDE]
    cdef vec* joint = tile.joint
    cdef Py_ssize_t first = tile.first_row
    cdef vec zero = splat(0)
    cdef vec running, level, left, share
    cdef Py_ssize_t c, i, v
    for i in range(tile.vectors * LANES):
        (<double*>levels)[i] = uniform(seed, first + i)
    for v in range(tile.vectors):
        running = zero
        for c in range(k):
            running = running + joint[c * STRIDE + v]
            joint[c * STRIDE + v] = running
        level, left = levels[v] * running, tile.weight[v]
        for c in range(k):
            share = if_greater(joint[c * STRIDE + v], level, left, zero)
            joint[c * STRIDE + v], left = share, left - share


cdef void draw_posteriors(Tile* tile, Py_ssize_t k, Py_ssize_t draws, uint64_t seed) noexcept nogil:
    """Replace each row's weighted posteriors by the proportions in a multinomial draw from them.

    A row of weight w stands for w rows, so it gets ceil(w) * draws trials. Its proportions are
    scaled to sum to w.
    """
    cdef double* posterior = <double*>tile.joint
    cdef const double* weight = <const double*>tile.weight
    cdef double trials
    cdef Py_ssize_t c, i
    if draws == 1 and tile.unit_weights:
        draw_once(tile, k, seed)
        return
    for i in range(tile.rows):
        if weight[i] == 0:
            continue
        trials = ceil(weight[i]) * draws
        multinomial(k, posterior + i, PITCH, weight[i], trials, substream(seed, tile.first_row + i))
        for c in range(k):
            posterior[c * PITCH + i] *= weight[i] / trials


cdef void add_imputation_noise(
    Py_ssize_t m, const Py_ssize_t* columns, const double* root, double copies, uint64_t seed,
    double* row, double* scatter, Py_ssize_t stride, double* noise,
) noexcept nogil:
    """Add normal noise to m imputed entries of a row, independently for each of the row's copies.

    `root` is the lower Cholesky factor of the noise's covariance. The row receives the mean of the
    copies. Their scatter matrix about that mean is Wishart, and is added to `scatter` one column of
    the Bartlett factor at a time.
    """
    cdef Py_ssize_t part, i, j
    for part in range(<Py_ssize_t>min(copies, m + 1.0)):  # the mean, then the Bartlett columns
        seed = substream(seed, 2 * m + 1)
        for i in range(m):
            noise[i] = standard_normal(seed, i) if i >= part else 0
        if part:
            noise[part - 1] = sqrt(2 * standard_gamma((copies - part) / 2, substream(seed, 2 * m)))
        for i in range(m - 1, -1, -1):
            noise[i] *= root[i * m + i]
            for j in range(i):
                noise[i] += root[i * m + j] * noise[j]
        for i in range(m):
            if not part:
                row[columns[i] * PITCH] += noise[i] / sqrt(copies)
            for j in range(i + 1 if part else 0):
                scatter[columns[i] * stride + columns[j]] += noise[i] * noise[j]
