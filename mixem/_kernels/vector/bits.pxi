# The LINEAR density for binary statistics, packed BITS_PER_BYTE to a byte whose other bits are
# zero.
#
# A column adds `factor` to the log-density where it is 1 and `location` where it is 0, so either
# may be -inf. The components lie in the vector lanes. A byte of data then costs one lookup in a
# table of the sums for all its values, and one addition to a histogram of posteriors.
from libc.string cimport memset

from mixem._kernels.vector.simd cimport LANES, splat, vec
from mixem._kernels.vector.structs cimport BITS_PER_BYTE, TILE, Components, Plan, Rows, carve


cdef enum:
    BYTE_VALUES = 1 << BITS_PER_BYTE

# The lookup tables and histograms. A group is LANES components.
cdef struct Lookup:
    Py_ssize_t bytes
    Py_ssize_t groups
    vec* sums  # (groups, bytes, BYTE_VALUES): the log-density term of each value of each byte
    vec* histogram  # (groups, bytes, BYTE_VALUES): the posterior weight of the rows with that value
    vec* by_row  # (TILE,)


cdef inline void lay_out_lookup(
    const Plan* plan, double* base, Py_ssize_t* used, Lookup* lookup
) noexcept nogil:
    """Reserve the lookup tables and histograms for packed binary data in a workspace."""
    lookup.bytes = plan.d // BITS_PER_BYTE
    lookup.groups = (plan.k + LANES - 1) // LANES
    cdef Py_ssize_t size = lookup.groups * lookup.bytes * BYTE_VALUES * LANES
    lookup.sums = <vec*>carve(base, used, size)
    lookup.histogram = <vec*>carve(base, used, size)
    lookup.by_row = <vec*>carve(base, used, TILE * LANES)


cdef inline Py_ssize_t members(const Plan* plan, Py_ssize_t group) noexcept nogil:
    """Return the number of components in a group: LANES, or fewer in the last group."""
    return min(<Py_ssize_t>LANES, plan.k - group * LANES)


cdef inline vec across(const double* values, Py_ssize_t stride, Py_ssize_t count) noexcept nogil:
    """Gather `count` strided values into the lanes of a vector, with zeros in the other lanes."""
    cdef vec lanes = splat(0)
    cdef Py_ssize_t i
    for i in range(count):
        (<double*>&lanes)[i] = values[i * stride]
    return lanes


cdef void fill_lookup(const Plan* plan, const Components* model, Lookup* lookup) noexcept nogil:
    """Tabulate the log-density term of every value of every byte, and clear the histograms.

    The components' offsets are included in the table of the first byte.
    """
    cdef vec* sums = lookup.sums
    cdef vec one, zero
    cdef Py_ssize_t group, count, byte, bit, value, at
    for group in range(lookup.groups):
        count = members(plan, group)
        for byte in range(lookup.bytes):
            sums[0] = across(model.offset + group * LANES, 1, count if byte == 0 else 0)
            for bit in range(BITS_PER_BYTE):
                at = group * LANES * plan.d + byte * BITS_PER_BYTE + bit
                one = across(model.factor + at, plan.d, count)
                zero = across(model.location + at, plan.d, count)
                for value in range(1 << bit):
                    sums[value + (1 << bit)] = sums[value] + one
                    sums[value] = sums[value] + zero
            sums += BYTE_VALUES
    memset(lookup.histogram, 0, (sums - lookup.sums) * sizeof(vec))


cdef void bit_densities(
    const Plan* plan, const Rows* rows, const Lookup* lookup, Tile* tile
) noexcept nogil:
    """Compute a tile's log joint densities for packed binary rows, by one table lookup per byte."""
    cdef const unsigned char* x = <const unsigned char*>rows.x + tile.first_row * rows.row_stride
    cdef Py_ssize_t stride = rows.row_stride
    cdef Py_ssize_t last = tile.rows - 1
    cdef double* joint = <double*>tile.joint
    cdef const unsigned char* row[4]
    cdef const vec* sums
    cdef vec total[4]
    cdef Py_ssize_t group, byte, first, c, i
    for group in range(lookup.groups):
        for first in range(0, tile.vectors * LANES, 4):
            sums = lookup.sums + group * lookup.bytes * BYTE_VALUES
            for i in range(4):
                row[i] = x + min(first + i, last) * stride
                total[i] = splat(0)
            for byte in range(lookup.bytes):
                for i in range(4):
                    total[i] = total[i] + sums[row[i][byte]]
                sums += BYTE_VALUES
            for i in range(4):
                lookup.by_row[first + i] = total[i]
        for c in range(members(plan, group)):
            for i in range(tile.vectors * LANES):
                joint[c * PITCH + i] = (<const double*>lookup.by_row)[i * LANES + c]
        joint += LANES * PITCH


cdef inline void add_to_histograms(
    Width* width, const unsigned char* x, Py_ssize_t stride, Py_ssize_t count, const vec* by_row,
    vec* histogram,
) noexcept nogil:
    """Add each row's posteriors to the histogram bins for its values of a few adjacent bytes."""
    cdef Py_ssize_t size = sizeof(width[0])
    cdef vec* bucket
    cdef vec posterior
    cdef Py_ssize_t i, j
    for i in range(count):
        posterior = by_row[i]
        for j in range(size):
            bucket = histogram + j * BYTE_VALUES + x[j]
            bucket[0] = bucket[0] + posterior
        x += stride


cdef void add_bit_moments(
    const Plan* plan, const Rows* rows, const Lookup* lookup, const Tile* tile
) noexcept nogil:
    """Add a tile's weighted posteriors to the histograms of byte values, for packed binary rows."""
    cdef const unsigned char* x = <const unsigned char*>rows.x + tile.first_row * rows.row_stride
    cdef Py_ssize_t stride = rows.row_stride
    cdef Py_ssize_t count = tile.rows
    cdef const double* posterior = <const double*>tile.joint
    cdef vec* by_row = lookup.by_row
    cdef vec* histogram = lookup.histogram
    cdef Py_ssize_t group, byte, c, i
    for group in range(lookup.groups):
        for i in range(count):
            by_row[i] = splat(0)
        for c in range(members(plan, group)):
            for i in range(count):
                (<double*>by_row)[i * LANES + c] = posterior[c * PITCH + i]
        byte = 0
        while byte + 3 <= lookup.bytes:
            add_to_histograms(<Three*>NULL, x + byte, stride, count, by_row, histogram)
            byte, histogram = byte + 3, histogram + 3 * BYTE_VALUES
        while byte < lookup.bytes:
            add_to_histograms(<One*>NULL, x + byte, stride, count, by_row, histogram)
            byte, histogram = byte + 1, histogram + BYTE_VALUES
        posterior += LANES * PITCH


cdef void gather_bits(const Plan* plan, const Lookup* lookup, double* statistics) noexcept nogil:
    """Convert the histograms of byte values to each component's count and weighted column sums.

    Each histogram is folded in half repeatedly, from its highest bit down.
    """
    cdef vec* histogram = lookup.histogram
    cdef vec ones
    cdef Py_ssize_t group, byte, bit, value, c
    for group in range(lookup.groups):
        for byte in range(lookup.bytes):
            for bit in range(BITS_PER_BYTE - 1, -1, -1):
                ones = splat(0)
                for value in range(1 << bit):
                    ones = ones + histogram[value + (1 << bit)]
                    histogram[value] = histogram[value] + histogram[value + (1 << bit)]
                for c in range(members(plan, group)):
                    statistics[c * (1 + plan.d) + 1 + byte * BITS_PER_BYTE + bit] = (
                        (<double*>&ones)[c]
                    )
            for c in range(members(plan, group)):
                statistics[c * (1 + plan.d)] = (<double*>histogram)[c]
            histogram += BYTE_VALUES
        statistics += LANES * (1 + plan.d)
