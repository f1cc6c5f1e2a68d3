"""Composite families, whose parts each model some of the components on some of the columns.

The parts' log-densities are added. All parts share the posterior probabilities, and each part has a
separate M-step. The arrays of family.pxd are laid out as follows.

- Coefficients: the log weights, then each part's coefficients, computed for weights of one.
- Statistics: the log-likelihood, the counts, each part's statistics, then the latent structure's.
- Cache: each part's counts and cache, then the latent structure's statistics.
"""
import numpy as np

from libc.math cimport INFINITY, NAN, fabs, isnan, log, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from mixem._kernels.engine.arena cimport take as take_memory
from mixem._kernels.engine.operations cimport (
    Compiled, Context, Point, allocate, call, doubles_for, in_batches, is_aborted, release,
)
from mixem._kernels.families.encoded cimport fewest_events
from mixem._kernels.families.family cimport (
    CONSTRAIN, ESCAPE, FLOOR_UPDATE, GUESS, INNER_COUNTS, LEAVE_BOUNDARY, LOG_PRIOR, MAXIMIZE,
    ON_BOUNDARY, PRECONDITION, PREPARE, RAISE_TO, REFINE, SCALES, SCORE, SHARE_FLOOR, SOFTEN, START,
    SWEEP, TO_PUBLIC, TO_WORKING, TOL_FACTOR, UNDETERMINED, VARIANCES, CompiledFamily, Range, kept,
    sweep_with,
)
from mixem._kernels.support.arrays cimport address, flags, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport Workspace, add_scaled, parallel_for, team_size
from mixem._kernels.support.table cimport Table
from mixem._kernels.vector.structs cimport (
    COUNTS, DENSITIES, FIRST_DENSITIES, GIVEN, STATISTICS, WHOLE, Components, RowOutputs, Stage,
    from_row, plain_components, plain_plan, row_outputs,
)

# One part: a family, and the components and columns of the composite that it models.
cdef struct Part:
    const Operations* family
    const Py_ssize_t* components  # (family.k,), ascending; inner components repeat their outer one
    const Py_ssize_t* columns  # (family.d,)
    bint is_discrete
    # The offsets of the part's sections within the composite's arrays:
    Py_ssize_t parameters
    Py_ssize_t coefficients
    Py_ssize_t statistics
    Py_ssize_t cache

cdef struct Composite:
    Operations operations
    Py_ssize_t n_parts
    const Part* parts
    bint counts_all_missing  # whether rows whose values are all missing add to the counts
    Py_ssize_t tail  # the number of the latent structure's statistics
    # How many of those, at the end, are copied from `summaries` and not summed.
    Py_ssize_t n_summary
    const double* summaries  # (data sets, n_summary)
    # The remaining fields are for a nested family: see `NestedFamily.nest` in nested.pxi.
    Py_ssize_t n_inner  # inner components per component, or zero
    const Py_ssize_t* inner_numbers  # 0, 1, 2 and so on
    const Py_ssize_t* kinds
    const Py_ssize_t* places
    Py_ssize_t n_places
    const unsigned char* is_moved

include "composite_sweep.pxi"


# Bit flags for the fields of a Point that an operation uses. A part works on copies of its sections
# of those fields.
cdef enum:
    THETA = 1
    UPDATE = 2
    VECTOR = 4
    LEAST = 8
    WHOLE_COUNTS = 16  # use the composite's counts in place of the part's cached counts


cdef inline int fields_read(int operation, int flag) noexcept nogil:
    """Return the bit flags of the fields that must be copied to a part before an operation."""
    if operation == PREPARE or operation == LOG_PRIOR or operation == VARIANCES:
        return THETA
    if operation == CONSTRAIN:
        return VECTOR | UPDATE | WHOLE_COUNTS | (THETA if flag else 0)
    if operation == RAISE_TO:
        return VECTOR | UPDATE | WHOLE_COUNTS | LEAST
    if operation == SHARE_FLOOR:
        return LEAST
    if operation == GUESS or operation == TO_WORKING or operation == TO_PUBLIC:
        return THETA
    if operation == UNDETERMINED or operation == INNER_COUNTS:
        return 0
    if operation == ON_BOUNDARY:
        return THETA | VECTOR
    if operation == FLOOR_UPDATE:
        return THETA | UPDATE | LEAST
    if operation == SOFTEN:
        return UPDATE
    if operation in (MAXIMIZE, TOL_FACTOR, REFINE):
        return THETA | UPDATE
    return THETA | UPDATE | VECTOR


cdef inline Py_ssize_t part_point_size(const Operations* family) noexcept nogil:
    """Return the number of doubles for a part's Point and the arrays that follow it."""
    return doubles_for(1, sizeof(Point)) + 3 * (family.size + family.k) + 2 * family.k * family.d


cdef inline void take(const Part* part, const double* whole, double* share) noexcept nogil:
    """Copy a part's parameters from the composite's vector to `share`, with weights of one."""
    cdef Py_ssize_t k = part.family.k, c
    for c in range(k):
        share[c] = 1
    memcpy(share + k, whole + part.parameters, (part.family.size - k) * sizeof(double))


cdef inline void put(const Part* part, double* whole, const double* share) noexcept nogil:
    """Copy a part's parameters from `share` back into the composite's vector."""
    cdef Py_ssize_t k = part.family.k
    memcpy(whole + part.parameters, share + k, (part.family.size - k) * sizeof(double))


cdef bint enter(
    const Part* part, Py_ssize_t d, int operation, const Point* whole, Point* point
) noexcept nogil:
    """Build a part's Point from the composite's, with the arrays in the memory that follows it.

    Returns False if the part can skip the operation, which concerns floors that the part lacks.
    """
    cdef const Operations* family = part.family
    cdef int fields = fields_read(operation, whole.flag)
    cdef double* memory = <double*>point + doubles_for(1, sizeof(Point))
    cdef Py_ssize_t k = family.k, size = family.size, c, j
    cdef bint has_floor = False
    point[0] = whole[0]
    point.theta, point.update, point.vector = memory, memory + size, NULL
    point.least, point.variances = memory + 3 * size, memory + 3 * size + k * family.d
    point.counts = point.variances + k * family.d
    point.collapsed = <int*>(point.counts + k)
    point.at_floor = <unsigned char*>(point.counts + 2 * k)
    point.coefficients += part.coefficients * (whole.coefficients != NULL)
    point.statistics += part.statistics * (whole.statistics != NULL)
    if fields & THETA:
        take(part, whole.theta, point.theta)
    if fields & UPDATE:
        take(part, whole.update, point.update)
    if fields & VECTOR:
        point.vector = memory + 2 * size
        take(part, whole.vector, point.vector)
    if whole.cache != NULL:
        point.cache = whole.cache + part.cache + k
    if fields & WHOLE_COUNTS:
        for c in range(k):
            point.counts[c] = whole.counts[part.components[c]]
    elif whole.cache != NULL:
        point.counts = whole.cache + part.cache
    memset(point.at_floor, False, k)
    for c in range(k if fields & LEAST else 0):
        for j in range(family.d):
            point.least[c * family.d + j] = whole.least[part.components[c] * d + part.columns[j]]
            has_floor |= point.least[c * family.d + j] > 0
    return has_floor or not fields & LEAST


cdef void leave(
    const Part* part, Py_ssize_t d, int operation, Point* whole, const Point* point
) noexcept nogil:
    """Merge the results of an operation on one part into the composite's Point."""
    cdef Py_ssize_t k = part.family.k, width = part.family.d, c, j
    cdef Py_ssize_t at
    cdef int most_collapsed = 0  # over the inner components of one outer component
    if operation == GUESS or operation == TO_WORKING or operation == TO_PUBLIC:
        put(part, whole.theta, point.theta)
    elif operation in (MAXIMIZE, FLOOR_UPDATE, REFINE, SOFTEN):
        put(part, whole.update, point.update)
    elif point.vector != NULL:
        put(part, whole.vector, point.vector)
    elif operation == LOG_PRIOR:
        whole.value += point.value
    elif operation == TOL_FACTOR:
        whole.value = min(whole.value, point.value)
    for c in range(k):
        if operation == PREPARE and isnan(point.coefficients[c]):
            for j in range(k):
                whole.coefficients[part.components[j]] = NAN
        elif operation == MAXIMIZE:
            most_collapsed = max(most_collapsed, point.collapsed[c])
            if c == k - 1 or part.components[c + 1] != part.components[c]:
                whole.collapsed[part.components[c]] += most_collapsed
                most_collapsed = 0
        elif operation == RAISE_TO or operation == FLOOR_UPDATE or operation == UNDETERMINED:
            whole.at_floor[part.components[c]] |= point.at_floor[c]
        for j in range(width if operation in (SHARE_FLOOR, VARIANCES, INNER_COUNTS) else 0):
            at = part.components[c] * d + part.columns[j]
            if operation == SHARE_FLOOR:
                whole.least[at] = max(whole.least[at], point.least[c * width + j])
            elif not point.variances[c * width + j] >= whole.variances[at]:
                whole.variances[at] = point.variances[c * width + j]


cdef void clear(const Composite* family, int operation, Point* point) noexcept nogil:
    """Initialise the results of an operation, before the parts contribute to them.

    This writes the results that belong to no part, and neutral values for those that the parts
    accumulate.
    """
    cdef const Operations* table = &family.operations
    cdef Py_ssize_t k = table.k, sums = family.tail - family.n_summary, i
    cdef double* tail = point.cache
    if operation == PREPARE:
        for i in range(k):
            point.coefficients[i] = log(point.theta[i])
    elif operation == MAXIMIZE:
        memcpy(point.update, point.theta, table.size * sizeof(double))
        memcpy(point.counts, point.statistics + 1, k * sizeof(double))
        memset(point.collapsed, 0, k * sizeof(int))
        tail += table.cache_size - family.tail
        memcpy(tail, point.statistics + table.statistics_size - family.tail, sums * sizeof(double))
        for i in range(family.n_summary):
            tail[sums + i] = family.summaries[point.set * family.n_summary + i]
    elif operation == LOG_PRIOR:
        point.value = 0
    elif operation == RAISE_TO or operation == FLOOR_UPDATE or operation == UNDETERMINED:
        memset(point.at_floor, False, k)
    for i in range(k * table.d if operation == VARIANCES or operation == INNER_COUNTS else 0):
        point.variances[i] = INFINITY


cdef void in_each_part(
    const Operations* table, int operation, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Run an operation of a composite family on `count` models, calling each part once for all.

    SWEEP is the exception: it takes one model at a time.
    """
    cdef const Composite* family = <const Composite*>table
    cdef const Part* part
    cdef Point** shares
    cdef Py_ssize_t* owners
    cdef Py_ssize_t each, index, n_shares, i
    for i in range(count):
        if operation == SWEEP:
            sweep(family, context, points[i])
        else:
            clear(family, operation, points[i])
    for index in range(0 if operation == SWEEP else family.n_parts):
        part, n_shares = family.parts + index, 0
        if not takes_part(part.family, operation):
            continue
        each = part_point_size(part.family)
        shares = <Point**>allocate(context, count * (2 + each))
        if shares == NULL:
            return
        owners = <Py_ssize_t*>(shares + count)
        for i in range(count):
            shares[n_shares] = <Point*>(<double*>shares + 2 * count + i * each)
            owners[n_shares] = i
            n_shares += enter(part, table.d, operation, points[i], shares[n_shares])
        call(part.family, operation, context, shares, n_shares)
        for i in range(n_shares):
            leave(part, table.d, operation, points[owners[i]], shares[i])
        release(context, shares)


cdef inline bint takes_part(const Operations* family, int operation) noexcept nogil:
    """Return whether a composite should pass this operation on to a part with this table.

    A family's special rules for plateaus and saddles compare its components, so they hold only in a
    model with no other parts. The same is true of the SOFTEN that goes with a family's START.
    """
    if operation == SOFTEN and family.functions[<int>START] != NULL:
        return False
    if operation == TOL_FACTOR and family.functions[<int>ESCAPE] != NULL:
        return False
    return family.functions[operation] != NULL


cdef const Operations* with_parts(
    const Operations* table, Arena* arena, const Operations** members, const double* summary
) noexcept nogil:
    """Return a copy of a composite's table whose parts are the bound tables `members`.

    This serves as BIND for a composite. Returns NULL if memory runs out.
    """
    cdef Py_ssize_t count = (<const Composite*>table).n_parts, i
    cdef Composite* bound = <Composite*>take_memory(
        arena, 1, sizeof(Composite) + count * sizeof(Part)
    )
    if bound == NULL:
        return NULL
    cdef Part* parts = <Part*>(bound + 1)
    bound[0] = (<const Composite*>table)[0]
    for i in range(count):
        parts[i] = bound.parts[i]
        parts[i].family = members[i]
    bound.parts, bound.summaries = parts, summary
    return &bound.operations


cdef class CompositeFamily(CompiledFamily):
    """The table of operations for a family that is composed of other families.

    Each item of `parts` is a tuple: the part's compiled family, its components, its columns, the
    index of its first parameter in the parameter vector, and whether it is discrete. `tail` is the
    number of the latent structure's statistics.
    """
    cdef Composite family
    cdef Workspace memory

    def __cinit__(
        self, parts, Py_ssize_t k, Py_ssize_t d, Py_ssize_t size, Py_ssize_t tail,
        bint counts_all_missing,
    ):
        cdef Operations* table = &self.family.operations
        cdef Compiled member
        cdef const Operations* inner
        cdef int operation
        self.operations, self.memory = table, Workspace(doubles_for(len(parts), sizeof(Part)))
        cdef Part* part = <Part*>self.memory.start
        self.family.parts, self.family.n_parts, self.family.tail = part, len(parts), tail
        self.family.counts_all_missing, table.batched = counts_all_missing, in_each_part
        table.k, table.d, table.size = k, d, size
        table.coefficient_size, table.statistics_size = k, 1 + k
        for member, components, columns, first, is_discrete in parts:
            inner = member.operations
            require(0 <= first <= size - (inner.size - inner.k), "parts")
            part[0] = Part(
                inner, indices(components, inner.k, k), indices(columns, inner.d, d), is_discrete,
                first, table.coefficient_size, table.statistics_size, table.cache_size,
            )
            table.coefficient_size += inner.coefficient_size
            table.statistics_size += inner.statistics_size
            table.cache_size += inner.k + inner.cache_size
            table.scratch_size = max(table.scratch_size, inner.scratch_size)
            table.model_work += inner.model_work
            table.calls_python |= inner.calls_python
            self.n_sets = min(self.n_sets, member.n_sets)
            for operation in range(UNDETERMINED + 1):
                if takes_part(inner, operation) and operation not in (ESCAPE, START):
                    table.functions[operation] = in_batches
            part += 1
        table.statistics_size += tail
        table.cache_size += tail

    def bind(self, summaries):
        """Store the latent structure's constant statistics, with one row per data set."""
        self.family.n_summary = summaries.shape[1]
        require(self.family.n_summary <= self.family.tail, "summaries")
        self.family.summaries = self.by_set(summaries, self.family.n_summary)

    cdef int check_columns(self, Py_ssize_t _columns, bint _is_packed) except -1:
        return require(False, "rows of a composite family, which only an EM map can give it")


include "nested.pxi"


cdef class EncodedRows:
    """A view for compiled code of an encoded batch, and of the encoded batches of its parts.

    It fills an Encoded struct (composite.pxd), and keeps alive the arrays that the struct points
    to.
    """

    def __cinit__(self, batch, unit_bounds=None, Table units=None, repeats=None, summaries=None):
        cdef Table table = batch.table
        cdef Py_ssize_t n = table.sets.rows.n, count = table.sets.count, i
        cdef Workspace memory = Workspace(doubles_for(len(batch.parts), sizeof(Encoded)))
        cdef EncodedRows part
        cdef const Py_ssize_t* bounds
        extras, self.owners = batch.extras, [batch, table, memory, unit_bounds]
        self.owners += [units, repeats, summaries]
        self.encoded.sets, self.encoded.parts = &table.sets, <Encoded*>memory.start
        if not (batch.parts or table.packed) and batch.has_missing:
            self.encoded.has_missing = flags(batch.has_missing_by_set, count, 1)
        if "log_base" in extras:
            self.encoded.log_base = vector(extras["log_base"], n)
            self.encoded.total_log_base = vector(batch.log_base, count)
        if "atoms" in extras:
            self.encoded.is_atom = flags(extras["atoms"], n, 1)
        if "blank" in extras:
            self.encoded.is_all_missing = flags(extras["blank"], n, 1)
        for i, rows in enumerate(batch.parts):
            self.owners.append(part := EncodedRows(rows))
            (<Encoded*>memory.start)[i] = part.encoded
        if unit_bounds is not None:
            self.owners.append(first_unit := unit_bounds.searchsorted(batch.bounds))
            self.encoded.unit_bounds = indices(unit_bounds, len(unit_bounds), n + 1)
            self.encoded.first_unit = indices(first_unit, count + 1, len(unit_bounds))
        if units is not None and unit_bounds is not None:
            require(units.sets.count == count and not units.packed, "units")
            bounds = table.sets.bounds if units.sets.rows.n == n else self.encoded.first_unit
            for i in range(count + 1):
                require(units.sets.bounds[i] == bounds[i], "units")
            self.encoded.units = &units.sets
        if repeats is not None:
            self.encoded.repeats = vector(repeats, n)
        if summaries is not None and summaries.size:
            self.encoded.summary_size = summaries.shape[1]
            self.encoded.summaries = matrix(summaries, count, summaries.shape[1])
