# The simulated E-step of stochastic and Monte Carlo EM (NKM 4.1).
from libc.math cimport ceil, floor, sqrt
from libc.stdint cimport uint64_t

from mixem._kernels.random cimport standard_normal, substream, uniform


cdef double binomial(double trials, double chance, uint64_t seed) noexcept nogil:
    """By inversion while the mean is small, and by the normal approximation above 30."""
    cdef double mean = trials * chance
    cdef double successes = 0
    cdef double mass, left
    if chance > 0.5:
        return trials - binomial(trials, 1 - chance, seed)
    if not mean > 0:
        return 0
    if trials == 1:
        return uniform(seed, 0) < chance
    if mean > 30:
        successes = floor(mean + sqrt(mean * (1 - chance)) * standard_normal(seed, 0) + 0.5)
        return max(0.0, min(trials, successes))
    mass = (1 - chance) ** trials
    left = uniform(seed, 0)
    while left > mass > 0 and successes < trials:
        left -= mass
        mass *= (trials - successes) / (successes + 1) * chance / (1 - chance)
        successes += 1
    return successes


cdef void draw_posteriors(Tile* tile, Py_ssize_t k, Py_ssize_t draws, uint64_t seed) noexcept nogil:
    """Replace each row's posteriors by the shares of a multinomial draw from them.

    A row of weight w stands for w rows, so it gets w times the draws.
    """
    cdef double* posterior = <double*>tile.joint
    cdef const double* weight = <const double*>tile.weight
    cdef double trials, share, mass_left, mass, count
    cdef uint64_t row_seed
    cdef Py_ssize_t c, i
    for i in range(tile.rows):
        if weight[i] == 0:
            continue
        row_seed = substream(seed, tile.first_row + i)
        trials = ceil(weight[i]) * draws
        share = weight[i] / trials
        mass_left = weight[i]
        for c in range(k):
            mass = posterior[c * PITCH + i]
            count = trials
            if c < k - 1 and mass < mass_left:
                count = binomial(trials, mass / mass_left, substream(row_seed, c))
            posterior[c * PITCH + i] = count * share
            trials -= count
            mass_left -= mass
