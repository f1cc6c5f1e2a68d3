# Rearranging a data set into equivalent rows that are cheapest to sweep. This is the C counterpart
# of `arranged` in models/preparation.py.

# A data set's units, whose rows stay together: its series, its groups, or else its single rows.
cdef struct Units:
    Py_ssize_t count
    Py_ssize_t* bounds  # (count + 1,)
    Data data  # for groups, one row for each: its weight, label, stratum and concomitants


cdef Py_ssize_t* equals_together(Arena* arena, Key key, Py_ssize_t n) noexcept nogil:
    """Return a stable order of n rows that makes equal keys adjacent. The distinct keys come in the
    order of their first appearance."""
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
    """Reorder `data` so that the rows of each group or series are adjacent. `order` receives each
    row's original index, or NULL if the keys were already sorted."""
    cdef const int64_t* keys = <const int64_t*>array_of(data, UNIT)
    cdef Py_ssize_t i
    order[0] = NULL
    for i in range(1, 0 if keys == NULL else data.n):
        if keys[i] < keys[i - 1]:
            order[0] = equals_together(arena, data.fields[<int>UNIT], data.n)
            return order[0] != NULL and take_rows(arena, data, order[0], data.n)
    return True


cdef bint drop_rows(Arena* arena, Data* data, bint drops_all_missing) noexcept nogil:
    """Remove the rows of weight zero from `data`, or with `drops_all_missing` instead the rows that
    have neither an observed value nor a label."""
    cdef Py_ssize_t* kept = <Py_ssize_t*>take(arena, data.n, sizeof(Py_ssize_t))
    cdef Rows rows = values_of(data)
    cdef Py_ssize_t count = 0, i
    if kept == NULL:
        return False
    for i in range(data.n):
        kept[count] = i
        if drops_all_missing:
            count += label_at(data, i) >= 0 or not is_all_missing(&rows, data.d, i)
        else:
            count += weight_at(data, i) > 0
    return count == data.n or take_rows(arena, data, kept, count)


cdef bint merge_equal_rows(Arena* arena, Data* data, double most_distinct) noexcept nogil:
    """Replace each set of identical rows by one row with the sum of their weights. Unweighted data
    are left alone if the fraction of distinct rows is above `most_distinct`."""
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


cdef bint group_by_missing_pattern(Arena* arena, Data* data) noexcept nogil:
    """Reorder `data` so that rows with the same pattern of missing values are adjacent."""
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
    """Find the bounds of the groups or series in `data`, in which each unit's rows must be
    adjacent.

    Each group also gets one row in `units.data`. It has the weight 1, and the highest label among
    the group's rows with positive weight.
    """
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
    """Return whether a field of doubles is the same in all rows of each unit."""
    cdef const double* values = <const double*>key.first
    cdef Py_ssize_t width = key.size // 8, unit, i
    for unit in range(units.count if width else 0):
        for i in range((units.bounds[unit] + 1) * width, units.bounds[unit + 1] * width):
            if values[i] != values[i - width]:
                return False
    return True


cdef int check_observations(Arena* arena, const Data* observed, const Mixture* map) noexcept nogil:
    """Return MIXEM_TOO_FEW_ROWS if there are too few observations for k components.

    If all observations with positive weight are labelled, each component needs one. A latent
    structure other than independent rows also needs at least k observations with positive weight.
    """
    cdef Py_ssize_t k = map.family.k
    cdef unsigned char* is_seen = <unsigned char*>take_zeros(arena, k + 1, 1)
    cdef Py_ssize_t n_positive = 0, i
    if is_seen == NULL:
        return MIXEM_NO_MEMORY
    for i in range(observed.n):
        if weight_at(observed, i) > 0:
            n_positive, is_seen[label_at(observed, i) + 1] = n_positive + 1, True
    for i in range(0 if is_seen[0] else k):
        if not is_seen[i + 1]:
            return MIXEM_TOO_FEW_ROWS
    return MIXEM_OK if n_positive >= k or map.is_fused else MIXEM_TOO_FEW_ROWS


cdef int arrange(Arena* arena, const Program* program, bint has_missing, Data* data) noexcept nogil:
    """Check a data set's groups or series, rearrange its rows for fast sweeps, and return a status.

    As the program's rules say, this makes each unit's rows adjacent, drops rows that carry no
    information, and merges identical rows or groups them by their pattern of missing values.
    """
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
        group_by_missing_pattern(arena, data)
    return MIXEM_NO_MEMORY if is_aborted(arena.context) else MIXEM_OK
