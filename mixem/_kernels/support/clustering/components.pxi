# Matching cluster centers to components, for when the components are not interchangeable: they are
# of different families, or some rows are labelled.
from libc.math cimport INFINITY
from libc.string cimport memcpy


cdef void deal_in_turn(
    Py_ssize_t d, Py_ssize_t k, Py_ssize_t number, double* centers, double* scratch
) noexcept nogil:
    """Permute the centers so that, over successive starts, each component gets each center.

    Components of different families need this. The centers are ranked by their first coordinate,
    and the ranks are rotated by the start's `number`, and reversed after every k starts.
    """
    cdef Py_ssize_t rank, c, other
    memcpy(scratch, centers, k * d * sizeof(double))
    for c in range(k):
        rank = 0
        for other in range(k):
            rank += scratch[other * d] < scratch[c * d] or (
                other < c and scratch[other * d] == scratch[c * d]
            )
        rank = k - 1 - rank if number // k % 2 else rank
        memcpy(centers + (rank + k - number % k) % k * d, scratch + c * d, d * sizeof(double))


cdef void match_to_labels(
    const Rows* rows, Py_ssize_t d, Py_ssize_t k, Py_ssize_t number, const double* metric,
    double* centers, double* scratch,
) noexcept nogil:
    """Give each component with labelled rows the free center that is nearest to their mean.

    The components choose in order. Starts with an even `number` use those means as the centers.
    """
    cdef double* weights = scratch + k * d
    cdef double* mean
    cdef double distance, least, kept
    cdef Py_ssize_t nearest, other, c, i, j
    memset(scratch, 0, k * (d + 1) * sizeof(double))
    for i in range(rows.n):
        c = rows.label[i]
        if c >= 0 and row_weight(rows, i) > 0:
            weights[c] += row_weight(rows, i)
            for j in range(d):
                scratch[c * d + j] += row_weight(rows, i) * cell(rows, i, j)
    for c in range(k):
        if not weights[c] > 0:
            continue
        mean, nearest, least = scratch + c * d, c, INFINITY
        for j in range(d):
            mean[j] /= weights[c]
        for other in range(k):
            distance = 0
            for j in range(d):
                distance += ((centers[other * d + j] - mean[j]) * metric[j]) ** 2
            if distance < least and not (other < c and weights[other] > 0):
                nearest, least = other, distance
        for j in range(d):
            kept = centers[c * d + j]
            centers[c * d + j], centers[nearest * d + j] = centers[nearest * d + j], kept
        if number % 2 == 0:
            memcpy(centers + c * d, mean, d * sizeof(double))


cdef void give_to_components(
    const Rows* rows, Py_ssize_t d, Py_ssize_t k, Py_ssize_t number, bint kinds_differ,
    const double* metric, double* centers, double* scratch,
) noexcept nogil:
    """Reorder the centers (k, d) of start `number` in place, so that center c suits component c.

    The order matters if the components are of different families (`kinds_differ`), or if some rows
    are labelled.
    """
    if kinds_differ:
        deal_in_turn(d, k, number, centers, scratch)
    if rows.label != NULL:
        match_to_labels(rows, d, k, number, metric, centers, scratch)


def order_centers(Table table not None, sets, numbers, bint kinds_differ, centers, metric):
    """Reorder each start's centers in place, to suit the components' families and labelled rows.

    Row i of `centers` and `metric` belongs to start numbers[i] of data set sets[i].
    """
    cdef Py_ssize_t count = len(sets), d = table.sets.d, k = centers.shape[1] // d, i
    cdef const Py_ssize_t* chosen = indices(sets, count, table.sets.count)
    cdef const Py_ssize_t* starts = indices(numbers, count, 1 << 30)
    cdef double* found = matrix(centers, count, k * d)
    cdef const double* metrics = matrix(metric, count, d)
    cdef Workspace scratch = Workspace(giving_workspace(d, k))
    cdef Rows rows
    with nogil:
        for i in range(count):
            rows = rows_of(&table.sets, chosen[i])
            give_to_components(
                &rows, d, k, starts[i], kinds_differ, metrics + i * d, found + i * k * d,
                scratch.start,
            )
