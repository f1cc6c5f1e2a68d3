# Numbering the groups of a factor from their integer keys, and sorting the rows by group.


cdef int compare_keys(const void* one, const void* other) noexcept nogil:
    cdef int64_t a = (<const int64_t*>one)[0], b = (<const int64_t*>other)[0]
    return (a > b) - (a < b)


cdef Py_ssize_t number_keys(
    const int64_t* keys, Py_ssize_t n, Py_ssize_t* numbers, int64_t* scratch
) noexcept nogil:
    """Set `numbers` to the rank of each row's key among the distinct keys, and return the number of
    distinct keys. `scratch` has n items."""
    cdef int64_t least = keys[0], most = keys[0]
    cdef Py_ssize_t count = 0, span, i
    cdef int64_t* found
    for i in range(n):
        least, most = min(least, keys[i]), max(most, keys[i])
    if <uint64_t>most - <uint64_t>least < <uint64_t>n:  # a table indexed by key fits in `scratch`
        span = most - least + 1
        memset(scratch, 0, span * sizeof(int64_t))
        for i in range(n):
            scratch[keys[i] - least] = 1
        for i in range(span):
            scratch[i], count = count, count + scratch[i]
        for i in range(n):
            numbers[i] = scratch[keys[i] - least]
        return count
    for i in range(n):
        scratch[count] = keys[i]
        count += i == 0 or keys[i] != keys[i - 1]
    qsort(scratch, count, sizeof(int64_t), compare_keys)
    span, count = count, 1
    for i in range(1, span):
        scratch[count] = scratch[i]
        count += scratch[i] != scratch[count - 1]
    for i in range(n):
        found = <int64_t*>bsearch(keys + i, scratch, count, sizeof(int64_t), compare_keys)
        numbers[i] = found - scratch
    return count


cdef void sort_rows(
    const Py_ssize_t* numbers, Py_ssize_t n, Py_ssize_t count, Py_ssize_t* bounds, Py_ssize_t* order
) noexcept nogil:
    """Sort the rows by group number, with a stable counting sort. `order` receives the row indices,
    and `bounds` (count + 1,) the position at which each group begins."""
    cdef Py_ssize_t i
    memset(bounds, 0, (count + 1) * sizeof(Py_ssize_t))
    for i in range(n):
        bounds[numbers[i]] += 1
    for i in range(count):
        bounds[i + 1] += bounds[i]
    for i in range(n - 1, -1, -1):
        bounds[numbers[i]] -= 1
        order[bounds[numbers[i]]] = i
