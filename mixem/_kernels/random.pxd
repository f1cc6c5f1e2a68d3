# Counter-based random numbers: any draw can be made on any thread, in any order.
from libc.math cimport M_PI, cos, log, sqrt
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
