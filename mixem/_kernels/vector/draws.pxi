# The simulated E-step of stochastic and Monte Carlo EM (NKM 4.1).
from libc.math cimport ceil
from libc.stdint cimport uint64_t

from mixem._kernels.random cimport multinomial, substream


cdef void draw_posteriors(Tile* tile, Py_ssize_t k, Py_ssize_t draws, uint64_t seed) noexcept nogil:
    """Replace each row's posteriors by the shares of a multinomial draw from them.

    A row of weight w stands for w rows, so it gets w times the draws.
    """
    cdef double* posterior = <double*>tile.joint
    cdef const double* weight = <const double*>tile.weight
    cdef double trials
    cdef Py_ssize_t c, i
    for i in range(tile.rows):
        if weight[i] == 0:
            continue
        trials = ceil(weight[i]) * draws
        multinomial(k, posterior + i, PITCH, weight[i], trials, substream(seed, tile.first_row + i))
        for c in range(k):
            posterior[c * PITCH + i] *= weight[i] / trials
