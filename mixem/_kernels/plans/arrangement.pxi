# The same data in the rows that are cheapest to sweep: `arranged` of models/preparation.py.

# The rows that stay together: series, groups, or else single rows.
cdef struct Units:
    Py_ssize_t count
    Py_ssize_t* bounds  # (count + 1,)
    Data data  # a row for each, with its weight, label, stratum and concomitants


cdef Py_ssize_t* equals_together(Arena* arena, Key key, Py_ssize_t n) noexcept nogil:
    """The stable order that puts equal keys side by side, by their first rows."""
    cdef Py_ssize_t* order = <Py_ssize_t*>take(arena, n, sizeof(Py_ssize_t))
    cdef Py_ssize_t* first = <Py_ssize_t*>allocate(arena.context, n + slots_for(n))
    cdef Py_ssize_t* places = first + n
    cdef Py_ssize_t before = 0, i
    if order == NULL or first == NULL:
        release(arena.context, first)
        return NULL
    find_first_equals(key, n, places, first)
    memset(places, 0, n * sizeof(Py_ssize_t))
    for i in range(n):
        places[first[i]] += 1
    for i in range(n):
        places[i], before = before, before + places[i]
    for i in range(n):
        order[places[first[i]]] = i
        places[first[i]] += 1
    release(arena.context, first)
    return order


cdef bint bring_units_together(Arena* arena, Data* data, Py_ssize_t** order) noexcept nogil:
    """`order` gets the rows that they were before, or NULL if none has moved."""
    cdef const int64_t* keys = <const int64_t*>array_of(data, UNIT)
    cdef Py_ssize_t i
    order[0] = NULL
    for i in range(1, 0 if keys == NULL else data.n):
        if keys[i] < keys[i - 1]:
            order[0] = equals_together(arena, data.fields[<int>UNIT], data.n)
            return order[0] != NULL and take_rows(arena, data, order[0], data.n)
    return True


cdef bint drop_rows(Arena* arena, Data* data, bint are_blank) noexcept nogil:
    """Those without weight, or else those without any value or label."""
    cdef Py_ssize_t* kept = <Py_ssize_t*>take(arena, data.n, sizeof(Py_ssize_t))
    cdef Rows rows = values_of(data)
    cdef Py_ssize_t count = 0, i
    if kept == NULL:
        return False
    for i in range(data.n):
        kept[count] = i
        if are_blank:
            count += label_at(data, i) >= 0 or not is_all_missing(&rows, data.d, i)
        else:
            count += weight_at(data, i) > 0
    return count == data.n or take_rows(arena, data, kept, count)


cdef bint merge_equal_rows(Arena* arena, Data* data, double most_distinct) noexcept nogil:
    cdef const double* weight = <const double*>array_of(data, WEIGHT)
    cdef double* summed = take_doubles(arena, data.n)
    cdef Py_ssize_t* slots = <Py_ssize_t*>allocate(arena.context, slots_for(data.n))
    cdef Key keys[<int>WEIGHT]
    cdef Py_ssize_t count = 0, i
    for i in range(<int>WEIGHT):
        keys[count] = data.fields[i]
        count += data.fields[i].size > 0
    if not is_aborted(arena.context):
        most_distinct = most_distinct if weight == NULL else 1
        sum_weights_of_equals(keys, count, data.n, weight, most_distinct, slots, summed)
    release(arena.context, slots)
    for i in range(0 if is_aborted(arena.context) else data.n):
        if not summed[i] > 0:
            data.fields[<int>WEIGHT] = contiguous(summed, 0, 8)
            return drop_rows(arena, data, False)
    return not is_aborted(arena.context)


cdef bint group_by_gaps(Arena* arena, Data* data) noexcept nogil:
    cdef Py_ssize_t width = (data.d + 7) // 8, i, j
    cdef unsigned char* patterns = <unsigned char*>take_zeros(arena, data.n, width)
    cdef Rows rows = values_of(data)
    if patterns == NULL:
        return False
    for i in range(data.n):
        for j in range(data.d):
            patterns[i * width + j // 8] |= (isnan(cell(&rows, i, j)) != 0) << (j % 8)
    cdef const Py_ssize_t* order = equals_together(arena, contiguous(patterns, 0, width), data.n)
    return order != NULL and take_rows(arena, data, order, data.n)


cdef bint find_units(
    Arena* arena, const Rules* rules, const Data* data, Units* units
) noexcept nogil:
    """Of data in which each unit's rows lie together. A group counts once, and has the highest
    label of its rows with weight."""
    cdef const int64_t* keys = <const int64_t*>array_of(data, UNIT)
    cdef const unsigned char* is_stratified = <const unsigned char*>array_of(data, STRATIFIED)
    cdef bint is_one = rules.is_chain and keys == NULL
    cdef Py_ssize_t count = 0, unit, i
    units.bounds = <Py_ssize_t*>take(arena, 2 if is_one else data.n + 1, sizeof(Py_ssize_t))
    if units.bounds == NULL:
        return False
    for i in range(min(data.n, 1) if is_one else data.n):
        units.bounds[count] = i
        count += keys == NULL or i == 0 or keys[i] != keys[i - 1]
    units.bounds[count], units.count, units.data = data.n, count, data[0]
    if not rules.has_groups:
        return True
    if not take_rows(arena, &units.data, units.bounds, count):
        return False
    cdef double* weight = <double*>array_of(&units.data, WEIGHT)
    cdef int64_t* label = <int64_t*>array_of(&units.data, LABEL)
    cdef unsigned char* stratified = <unsigned char*>array_of(&units.data, STRATIFIED)
    for unit in range(count):
        if weight != NULL:
            weight[unit] = 1
        if label != NULL:
            label[unit] = -1
        for i in range(units.bounds[unit], units.bounds[unit + 1]):
            if label != NULL and weight_at(data, i) > 0:
                label[unit] = max(label[unit], label_at(data, i))
            if stratified != NULL:
                stratified[unit] |= is_stratified[i]
    return True


cdef bint is_constant_within(const Units* units, Key key) noexcept nogil:
    """Whether all rows of each unit have the same doubles in a field."""
    cdef const double* values = <const double*>key.first
    cdef Py_ssize_t width = key.size // 8, unit, i
    for unit in range(units.count if width else 0):
        for i in range((units.bounds[unit] + 1) * width, units.bounds[unit + 1] * width):
            if values[i] != values[i - width]:
                return False
    return True


cdef int check_observations(Arena* arena, const Data* observed, const Mixture* map) noexcept nogil:
    """If all are labelled, each component needs one. A latent structure needs k with weight."""
    cdef Py_ssize_t k = map.family.k
    cdef unsigned char* is_seen = <unsigned char*>take_zeros(arena, k + 1, 1)
    cdef Py_ssize_t live = 0, i
    if is_seen == NULL:
        return MIXEM_NO_MEMORY
    for i in range(observed.n):
        if weight_at(observed, i) > 0:
            live, is_seen[label_at(observed, i) + 1] = live + 1, True
    for i in range(0 if is_seen[0] else k):
        if not is_seen[i + 1]:
            return MIXEM_TOO_FEW_ROWS
    return MIXEM_OK if live >= k or map.is_fused else MIXEM_TOO_FEW_ROWS


cdef int arrange(Arena* arena, const Program* program, bint has_missing, Data* data) noexcept nogil:
    cdef const Rules* rules = &program.rules
    cdef bint is_keyed = rules.is_chain or rules.has_groups
    cdef Py_ssize_t* order
    cdef Units units
    units.data = data[0]
    if is_keyed:
        if not bring_units_together(arena, data, &order):
            return MIXEM_NO_MEMORY
        if not find_units(arena, rules, data, &units):
            return MIXEM_NO_MEMORY
        if rules.is_chain and not is_constant_within(&units, data.fields[<int>WEIGHT]):
            return capi.MIXEM_BAD_WEIGHT
        if not is_constant_within(&units, data.fields[<int>CONCOMITANTS]):
            return MIXEM_BAD_DATA
        if array_of(data, WEIGHT) != NULL and not (
            drop_rows(arena, data, False) and find_units(arena, rules, data, &units)
        ):
            return MIXEM_NO_MEMORY
    cdef int status = check_observations(arena, &units.data, program.mixture)
    if status != MIXEM_OK:
        return status
    if has_missing and rules.drops_all_missing and not drop_rows(arena, data, True):
        return MIXEM_NO_MEMORY
    if rules.merges_rows:
        merge_equal_rows(arena, data, rules.most_distinct)
    elif has_missing and rules.groups_missing:
        group_by_gaps(arena, data)
    return MIXEM_NO_MEMORY if is_aborted(arena.context) else MIXEM_OK
