# Counter-based random numbers: any draw can be made on any thread, in any order.
from libc.math cimport M_PI, cos, exp, floor, log, log1p, sqrt
from libc.stdint cimport uint64_t


cdef inline uint64_t substream(uint64_t seed, uint64_t index) noexcept nogil:
    """Return output number `index` of SplitMix64 for this seed, as random bits or a new seed."""
    cdef uint64_t bits = seed + (index + 1) * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


cdef inline double uniform(uint64_t seed, uint64_t index) noexcept nogil:
    """Return draw number `index` of the seed's uniform stream, strictly between 0 and 1."""
    return (<double>(substream(seed, index) >> 12) + 0.5) / 4503599627370496.0


cdef inline double standard_normal(uint64_t seed, uint64_t index) noexcept nogil:
    """Return draw number `index` of the seed's standard normal stream, by Box-Muller."""
    return sqrt(-2 * log(uniform(seed, 2 * index))) * cos(2 * M_PI * uniform(seed, 2 * index + 1))


cdef inline double standard_gamma(double shape, uint64_t seed) noexcept nogil:
    """Draw from the gamma distribution with the given shape and scale one.

    It uses rejection sampling (Marsaglia and Tsang 2000), which rejects under 5% of its proposals.
    """
    cdef double mode = shape + (shape < 1) - 1.0 / 3
    cdef double normal, cube, level
    cdef uint64_t attempt = 0
    while True:
        attempt += 2
        normal, level = standard_normal(seed, attempt), uniform(seed, 2 * attempt + 2)
        cube = (1 + normal / sqrt(9 * mode)) ** 3
        if not cube <= 0 and (
            level < 1 - 0.0331 * normal ** 4
            or log(level) < normal * normal / 2 + mode * (1 - cube + log(cube))
        ):
            return mode * cube * (uniform(seed, 0) ** (1 / shape) if shape < 1 else 1)


cdef inline double binomial(double trials, double probability, uint64_t seed) noexcept nogil:
    """Draw the number of successes in `trials` trials with the given success probability.

    That is the number of uniforms below the probability. While many are expected, it draws the
    order statistic of the expected rank, and continues with the uniforms on one side of it
    (Devroye 1986, X.4.3). The rest is drawn by inversion.
    """
    cdef double known = 0
    cdef double sign = 1
    cdef double successes = 0
    cdef double rank, level, mass, left
    while True:
        if probability > 0.5:  # count the failures
            known, sign, probability = known + sign * trials, -sign, 1 - probability
        if not trials * probability > 30:  # 30 inversion steps cost as much as two gamma draws
            break
        rank, seed = floor(trials * probability), substream(seed, 1)
        level = standard_gamma(rank, substream(seed, 2))
        level /= level + standard_gamma(trials + 1 - rank, substream(seed, 3))
        if level < probability:
            known, trials = known + sign * rank, trials - rank
            probability = (probability - level) / (1 - level)
        else:
            trials, probability = rank - 1, probability / level
    if not trials * probability > 0:
        return known
    left = uniform(seed, 0)
    if trials == 1:
        return known + sign * (left < probability)
    mass = exp(trials * log1p(-probability))
    while left > mass > 0 and successes < trials:
        left -= mass
        mass *= (trials - successes) / (successes + 1) * probability / (1 - probability)
        successes += 1
    return known + sign * successes


cdef inline void multinomial(
    Py_ssize_t k, double* masses, Py_ssize_t step, double total, double trials, uint64_t seed
) noexcept nogil:
    """Replace k masses by the counts of a multinomial draw with `trials` trials.

    The masses lie `step` apart and sum to `total`, so the probabilities are masses / total.
    """
    cdef double mass, count
    cdef Py_ssize_t c
    for c in range(k):
        mass, count = masses[c * step], trials
        if c < k - 1 and mass < total:
            count = binomial(trials, mass / total, substream(seed, c))
        masses[c * step] = count
        trials -= count
        total -= mass
