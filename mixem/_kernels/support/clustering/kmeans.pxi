# k-means by Lloyd's iterations, with split-and-merge steps ("trades") to escape its usual local
# optimum, where two centers share one cluster and one center covers two clusters.
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memcpy, memset

from mixem._kernels.support.runtime cimport add_scaled, dot, total_of
from mixem._kernels.vector.structs cimport COUNTS, SQUARES


cdef enum:
    LLOYD_ITERATIONS = 20
    SPLIT_ITERATIONS = 4
    TRADE_ROUNDS = 8
    TRADE_WORK = 200_000_000  # limits the trades in one round, since each compares all pairs
    # k-means runs per start. There are two if k d exceeds FEW_NUMBERS, and one if n k d exceeds
    # COSTLY: there the trades find the same clusters, and a second run costs a fifth of the fit.
    RUNS = 4
    FEW_NUMBERS = 100
    COSTLY = 10_000_000
    # A column is heavy-tailed if its kurtosis exceeds twice a normal's. For each further multiple
    # of that, TAIL_SPREAD is added to its within-cluster variance as a penalty. These values were
    # the best in a scan on the data sets of bench/answers.py.
    HEAVY_KURTOSIS = 6
    TAIL_SPREAD = 3


cdef inline double* statistics_of(const Cloud* cloud, Py_ssize_t c) noexcept nogil:
    """Return cluster c's count, sums and sums of squares, from the last assignment of the rows."""
    return cloud.result + 1 + c * (1 + 2 * cloud.d)


cdef void lloyd(Cloud* cloud) noexcept nogil:
    """Run Lloyd's k-means iterations from the current centers, until the improvement is small."""
    cdef double before = INFINITY
    cdef double cost
    cdef const double* statistics
    cdef Py_ssize_t _iteration, c, j
    for _iteration in range(LLOYD_ITERATIONS):
        if gives_up(cloud):
            return
        cost = assign(cloud, 0, cloud.k, SQUARES, False)
        for c in range(cloud.k):
            statistics = statistics_of(cloud, c)
            for j in range(cloud.d if statistics[0] > 0 else 0):
                cloud.centers[c * cloud.d + j] += statistics[1 + j] / statistics[0]
        if before - cost <= 0.02 * cost / cloud.d:  # EM does the rest
            return
        before = cost


cdef void split_in_two(
    Py_ssize_t n, Py_ssize_t d, const double* rows, Py_ssize_t stride, double* plane, double* low,
    double* scratch,
) noexcept nogil:
    """Split one cluster by 2-means, beginning with the cut along `plane`.

    rows:    (1 + d, stride): the weights of its n rows, and then their columns.
    plane:   (1 + d,): a threshold and a direction. It is overwritten.
    low:     out (2, 1 + d): each half's count and mean.
    scratch: n + 1 + d doubles.
    """
    cdef double* high = low + 1 + d
    cdef double* above = scratch
    cdef double* whole = scratch + n  # the cluster's count and sums
    cdef double threshold
    cdef Py_ssize_t _iteration, i, j
    for j in range(1 + d):
        whole[j] = dot(rows, rows + j * stride, n) if j else total_of(rows, n)
    for _iteration in range(SPLIT_ITERATIONS):
        memset(above, 0, n * sizeof(double))
        for j in range(1, 1 + d):
            add_scaled(above, plane[j], rows + j * stride, n)
        threshold = plane[0]
        for i in range(n):  # keep the weights of the rows whose projections are above it
            above[i] = rows[i] * (above[i] > threshold)
        for j in range(1 + d):
            high[j] = dot(above, rows + j * stride, n) if j else total_of(above, n)
            low[j] = whole[j] - high[j]
        if not (low[0] > 0 and high[0] > 0):
            return
        plane[0] = 0
        for j in range(1, 1 + d):
            low[j] /= low[0]
            high[j] /= high[0]
            plane[j] = high[j] - low[j]
            plane[0] += plane[j] * (high[j] + low[j]) / 2


cdef void find_splits(Cloud* cloud, double* halves, double* planes) noexcept nogil:
    """Split every cluster in two by 2-means.

    The first cut is the plane through the center that is perpendicular to the direction of the
    cluster's farthest row. The rows are sorted by cluster, so that the sums use the vector kernels.

    halves: out (k, 2, 1 + d): each half's count and mean.
    planes: scratch (k, 1 + d): a threshold and a direction.
    """
    cdef Py_ssize_t n = cloud.n, d = cloud.d, k = cloud.k, first = 0, c, i, j
    cdef Py_ssize_t* order = <Py_ssize_t*>cloud.by_row
    cdef Py_ssize_t* ends = cloud.ends
    cdef const int64_t* label = cloud.label
    cdef const double* column
    cdef double* by_cluster = cloud.by_cluster
    cdef double* plane
    memset(planes, 0, k * (1 + d) * sizeof(double))
    memset(ends, 0, (k + 1) * sizeof(Py_ssize_t))
    for i in range(n):
        plane = planes + label[i] * (1 + d)
        ends[label[i] + 1] += 1
        if cloud.closeness[i] < plane[0]:
            plane[0] = cloud.closeness[i]
            for j in range(d):
                plane[1 + j] = cloud.x[j * n + i] - cloud.centers[label[i] * d + j]
    for c in range(k):
        ends[c + 1] += ends[c]
    for i in range(n):  # a counting sort, after which cluster c ends at ends[c]
        order[ends[label[i]]] = i
        ends[label[i]] += 1
    for j in range(1 + d):
        column = cloud.x + (j - 1) * n if j else cloud.weight
        for i in range(n):
            by_cluster[j * n + i] = column[order[i]]
    for c in range(k):
        plane = planes + c * (1 + d)
        plane[0] = dot(plane + 1, cloud.centers + c * d, d)
        split_in_two(
            ends[c] - first, d, by_cluster + first, n, plane, halves + 2 * c * (1 + d),
            cloud.by_row,
        )
        first = ends[c]


cdef bint trade(Cloud* cloud) noexcept nogil:
    """Split clusters wherever that lowers the sum of squares more than merging two others adds.

    Each split is paired with such a merge, so k stays the same. Returns whether any was made.
    """
    cdef Py_ssize_t d = cloud.d, k = cloud.k
    cdef double* halves = cloud.by_center
    cdef double* gain = halves + 3 * k * (1 + d)  # negative once a cluster is split or merged
    cdef double* low
    cdef double cost, least
    cdef bint traded = False
    cdef Py_ssize_t _trade, c, other, split
    cdef Py_ssize_t kept = 0, freed = 0
    assign(cloud, 0, k, SQUARES, True)
    if gives_up(cloud):  # in which case some rows may have no label
        return False
    find_splits(cloud, halves, halves + 2 * k * (1 + d))
    for c in range(k):
        low = halves + 2 * c * (1 + d)
        gain[c] = merge_cost(d, low[0], low + 1, low[1 + d], low + 2 + d)
    for _trade in range(1 + <Py_ssize_t>(TRADE_WORK / (<double>k * k * d))):
        split = 0
        for c in range(k):
            if gain[c] > gain[split]:
                split = c
        least = gain[split]
        for c in range(k):
            for other in range(c if gain[c] >= 0 and c != split else 0):
                if gain[other] >= 0 and other != split:
                    cost = merge_cost(
                        d, statistics_of(cloud, c)[0], cloud.centers + c * d,
                        statistics_of(cloud, other)[0], cloud.centers + other * d,
                    )
                    if cost < least:
                        least, kept, freed = cost, c, other
        if not least < gain[split]:
            break
        merge_into(
            d, statistics_of(cloud, kept)[0], cloud.centers + kept * d,
            statistics_of(cloud, freed)[0], cloud.centers + freed * d,
        )
        low = halves + 2 * split * (1 + d)
        memcpy(cloud.centers + split * d, low + 1, d * sizeof(double))
        memcpy(cloud.centers + freed * d, low + 2 + d, d * sizeof(double))
        gain[split] = gain[kept] = gain[freed] = -1
        traded = True
    return traded


cdef void measure_tails(Cloud* cloud, double total) noexcept nogil:
    """Store each column's kurtosis, relative to HEAVY_KURTOSIS and at least 1, in cloud.tails.

    Heavy-tailed columns are then downweighted in the distance. A column that is nearly constant
    except in a few rows is extreme there once standardized, and would otherwise get a cluster for
    those rows alone.
    """
    cdef const double* x
    cdef double fourth
    cdef Py_ssize_t i, j
    for j in range(cloud.d):
        x, fourth = cloud.x + j * cloud.n, 0
        for i in range(cloud.n if cloud.d > 1 else 0):
            fourth += cloud.weight[i] * (x[i] * x[i]) * (x[i] * x[i])
        cloud.tails[j] = max(fourth / (total * HEAVY_KURTOSIS), 1)


cdef double rescale(Cloud* cloud, double total) noexcept nogil:
    """Set the metric to the inverse within-cluster standard deviation of each column.

    The total variance would also count the distances between clusters. Returns the log-determinant
    of the metric, which is higher for a tighter partition, whatever the columns' units.
    """
    cdef double tightness = 0
    cdef double within
    cdef Py_ssize_t c, j
    for j in range(cloud.d):
        within = 0
        for c in range(cloud.k):
            within += statistics_of(cloud, c)[1 + cloud.d + j] / total
        cloud.metric[j] = 1 / sqrt(within + 1e-6 + TAIL_SPREAD * (cloud.tails[j] - 1))
        tightness += log(cloud.metric[j])
    return tightness


cdef void cluster(Cloud* cloud) noexcept nogil:
    """Run k-means in the cloud's current metric: k-means++, Lloyd, and split-and-merge steps."""
    cdef Py_ssize_t _round
    seed_on_rows(cloud, True)
    lloyd(cloud)
    for _round in range(TRADE_ROUNDS if cloud.k > 2 else 0):
        if gives_up(cloud) or not trade(cloud):
            break
        lloyd(cloud)


cdef double kmeans_once(Cloud* cloud, double total) noexcept nogil:
    """Run k-means once, adapting the column scales to the within-cluster variances.

    Returns the tightness of the partition, as `rescale` defines it.
    """
    cdef Py_ssize_t _round, j
    for j in range(cloud.d):
        cloud.metric[j] = 1 / sqrt(cloud.tails[j])
    cluster(cloud)
    for _round in range(2 if cloud.d > 1 else 0):
        rescale(cloud, total)
        lloyd(cloud)
    return rescale(cloud, total)


cdef void kmeans(Cloud* cloud, double total) noexcept nogil:
    """Run k-means several times where that is cheap, and keep the tightest partition.

    One run is unreliable: once standardized, a column of noise is as likely to be split as a column
    with clusters.
    """
    cdef Py_ssize_t size = cloud.k * cloud.d
    cdef double best = -INFINITY
    cdef double tightness
    cdef Py_ssize_t runs = RUNS if size <= FEW_NUMBERS else 2
    cdef Py_ssize_t _run
    measure_tails(cloud, total)
    for _run in range(1 if cloud.d == 1 or cloud.n * size > COSTLY else runs):
        tightness = kmeans_once(cloud, total)
        if tightness > best or best == -INFINITY:
            best = tightness
            memcpy(cloud.best, cloud.centers, size * sizeof(double))
            memcpy(cloud.best + size, cloud.metric, cloud.d * sizeof(double))
    memcpy(cloud.centers, cloud.best, size * sizeof(double))
    memcpy(cloud.metric, cloud.best + size, cloud.d * sizeof(double))


cdef void kmeans_in_raw_units(Cloud* cloud, const double* scale) noexcept nogil:
    """Run k-means in the columns' original units, by undoing the standardizing factors `scale`."""
    cdef double least = INFINITY
    cdef Py_ssize_t j
    for j in range(cloud.d):
        least = min(least, scale[j]) if scale[j] > 0 else least
    for j in range(cloud.d):
        cloud.metric[j] = least / scale[j] if scale[j] > 0 else 0
    cluster(cloud)


cdef void with_farthest_row(Cloud* cloud, double total) noexcept nogil:
    """Find k - 1 centers by k-means, and put the last center on the row farthest from them.

    k-means seldom gives a center to a small, distant cluster. With two components it also cuts near
    the middle of the data, whereas the other optima cut off a tail.
    """
    cdef Py_ssize_t farthest = 0, i
    cdef double least = INFINITY
    cloud.k -= 1
    if cloud.k > 1:  # a single center is the mean, which is zero
        measure_tails(cloud, total)
        kmeans_once(cloud, total)
    assign(cloud, 0, cloud.k, COUNTS, True)
    for i in range(0 if gives_up(cloud) else cloud.n):
        if cloud.closeness[i] < least:
            farthest, least = i, cloud.closeness[i]
    center_on_row(cloud, cloud.k, farthest)
    cloud.k += 1


cdef void without_smallest_cluster(Cloud* cloud) noexcept nogil:
    """Run k-means, then reuse the smallest cluster's center to split the cluster that gains most.

    With too few components, the optima differ in which clusters share a component. k-means gives a
    center to a distant cluster, where the likelihood may prefer to split a large one.
    """
    cdef Py_ssize_t d = cloud.d, smallest = 0, split = -1, c
    cdef double* halves = cloud.by_center
    cdef double* low
    cdef double gain, most = 0
    seed_on_rows(cloud, True)
    lloyd(cloud)
    assign(cloud, 0, cloud.k, SQUARES, True)
    if gives_up(cloud):
        return
    find_splits(cloud, halves, halves + 2 * cloud.k * (1 + d))
    for c in range(cloud.k):
        if statistics_of(cloud, c)[0] < statistics_of(cloud, smallest)[0]:
            smallest = c
    for c in range(cloud.k):
        low = halves + 2 * c * (1 + d)
        gain = merge_cost(d, low[0], low + 1, low[1 + d], low + 2 + d)
        if c != smallest and gain > most:
            split, most = c, gain
    if split >= 0:
        low = halves + 2 * split * (1 + d)
        memcpy(cloud.centers + split * d, low + 1, d * sizeof(double))
        memcpy(cloud.centers + smallest * d, low + 2 + d, d * sizeof(double))
