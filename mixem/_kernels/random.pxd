# Counter-based random numbers: any draw can be made on any thread, in any order.
from libc.math cimport M_PI, cos, floor, log, sqrt
from libc.stdint cimport uint64_t


cdef inline uint64_t substream(uint64_t seed, uint64_t index) noexcept nogil:
    """The index-th output of SplitMix64."""
    cdef uint64_t bits = seed + (index + 1) * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


cdef inline double uniform(uint64_t seed, uint64_t index) noexcept nogil:
    """Strictly between 0 and 1."""
    return (<double>(substream(seed, index) >> 12) + 0.5) / 4503599627370496.0


cdef inline double standard_normal(uint64_t seed, uint64_t index) noexcept nogil:
    return sqrt(-2 * log(uniform(seed, 2 * index))) * cos(2 * M_PI * uniform(seed, 2 * index + 1))


cdef inline double binomial(double trials, double chance, uint64_t seed) noexcept nogil:
    """For a chance up to a half. By inversion while the mean is small, and by the normal
    approximation above 30."""
    cdef double mean = trials * chance
    cdef double successes = 0
    cdef double mass, left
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


cdef inline void multinomial(
    Py_ssize_t k, double* masses, Py_ssize_t step, double total, double trials, uint64_t seed
) noexcept nogil:
    """Replace k masses with that total by the counts of so many trials."""
    cdef double mass, count
    cdef Py_ssize_t c
    for c in range(k):
        mass, count = masses[c * step], trials
        if c < k - 1 and mass < total:
            if mass / total > 0.5:
                count -= binomial(trials, 1 - mass / total, substream(seed, c))
            else:
                count = binomial(trials, mass / total, substream(seed, c))
        masses[c * step] = count
        trials -= count
        total -= mass
