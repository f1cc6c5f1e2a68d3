# Lloyd's iterations, and a way out of their usual trap: two centers in one cluster and one
# center for two clusters.
from libc.math cimport INFINITY, log, sqrt
from libc.string cimport memcpy, memset

from mixem._kernels.support.runtime cimport dot
from mixem._kernels.vector.structs cimport COUNTS, SQUARES


cdef enum:
    LLOYD_ITERATIONS = 20
    SPLIT_ITERATIONS = 4
    TRADE_ROUNDS = 8
    TRADE_WORK = 200_000_000  # in one round, since each trade compares all pairs
    # Runs. Fewer where centers have more than so many numbers, and one where an assignment takes
    # so much work: there the trades find the same clusters, and a second run is a fifth of the fit.
    RUNS = 4
    FEW_NUMBERS = 100
    COSTLY = 10_000_000
    # Twice a normal's, and the spread that a column is charged for each such unit more. They are
    # the best of a scan on the tables of bench/answers.py.
    HEAVY_KURTOSIS = 6
    TAIL_SPREAD = 3


cdef inline double* statistics_of(const Cloud* cloud, Py_ssize_t c) noexcept nogil:
    return cloud.result + 1 + c * (1 + 2 * cloud.d)


cdef void lloyd(Cloud* cloud) noexcept nogil:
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


cdef void find_splits(Cloud* cloud, double* halves, double* planes) noexcept nogil:
    """Cut every cluster in two by 2-means, first across the line to its farthest row.

    halves: out (k, 2, 1 + d): each half's count and mean.
    planes: scratch (k, 1 + d): a threshold and a direction.
    """
    cdef Py_ssize_t n = cloud.n, d = cloud.d, k = cloud.k
    cdef Py_ssize_t* half = <Py_ssize_t*>cloud.by_row
    cdef const int64_t* label = cloud.label
    cdef const double* weight = cloud.weight
    cdef const double* x = cloud.x
    cdef double* plane
    cdef double* low
    cdef double* high
    cdef double side
    cdef Py_ssize_t _iteration, c, i, j
    memset(planes, 0, k * (1 + d) * sizeof(double))
    for i in range(n):
        plane = planes + cloud.label[i] * (1 + d)
        if cloud.closeness[i] < plane[0]:
            plane[0] = cloud.closeness[i]
            for j in range(d):
                plane[1 + j] = cloud.x[j * n + i] - cloud.centers[cloud.label[i] * d + j]
    for c in range(k):
        planes[c * (1 + d)] = dot(planes + c * (1 + d) + 1, cloud.centers + c * d, d)

    for _iteration in range(SPLIT_ITERATIONS):
        memset(halves, 0, 2 * k * (1 + d) * sizeof(double))
        for i in range(n):
            plane, side = planes + label[i] * (1 + d), 0
            for j in range(d):
                side += x[j * n + i] * plane[1 + j]
            half[i] = (2 * label[i] + (side > plane[0])) * (1 + d)
        for i in range(n):
            low = halves + half[i]
            low[0] += weight[i]
            for j in range(d):
                low[1 + j] += weight[i] * x[j * n + i]
        for c in range(k):
            low, high = halves + 2 * c * (1 + d), halves + (2 * c + 1) * (1 + d)
            plane = planes + c * (1 + d)
            plane[0] = 0
            for j in range(1, 1 + d if low[0] > 0 and high[0] > 0 else 1):
                low[j] /= low[0]
                high[j] /= high[0]
                plane[j] = high[j] - low[j]
                plane[0] += plane[j] * (high[j] + low[j]) / 2


cdef bint trade(Cloud* cloud) noexcept nogil:
    """Split clusters wherever that gains more than merging two others costs. True if any were."""
    cdef Py_ssize_t d = cloud.d, k = cloud.k
    cdef double* halves = cloud.by_center
    cdef double* gain = halves + 3 * k * (1 + d)  # negative once a cluster has been traded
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
    """A column that is nearly constant but for a few rows is far out there in standard units, and
    would get a cluster for those rows alone. So heavy-tailed columns count for less.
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
    """Measure columns by their spread within clusters: the total one counts the gaps too.

    Returns the log of the metric's determinant, which ranks partitions whatever the units.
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
    """In the cloud's metric."""
    cdef Py_ssize_t _round
    seed_on_rows(cloud, True)
    lloyd(cloud)
    for _round in range(TRADE_ROUNDS if cloud.k > 2 else 0):
        if gives_up(cloud) or not trade(cloud):
            break
        lloyd(cloud)


cdef double kmeans_once(Cloud* cloud, double total) noexcept nogil:
    cdef Py_ssize_t _round, j
    for j in range(cloud.d):
        cloud.metric[j] = 1 / sqrt(cloud.tails[j])
    cluster(cloud)
    for _round in range(2 if cloud.d > 1 else 0):
        rescale(cloud, total)
        lloyd(cloud)
    return rescale(cloud, total)


cdef void kmeans(Cloud* cloud, double total) noexcept nogil:
    """In standard units a column of noise is as tempting to split as one with clusters. So where
    it is cheap, take the best of several runs.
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
    """`scale` has taken the columns to standard units."""
    cdef double least = INFINITY
    cdef Py_ssize_t j
    for j in range(cloud.d):
        least = min(least, scale[j]) if scale[j] > 0 else least
    for j in range(cloud.d):
        cloud.metric[j] = least / scale[j] if scale[j] > 0 else 0
    cluster(cloud)


cdef void with_farthest_row(Cloud* cloud, double total) noexcept nogil:
    """k-means seldom spends a center on a small, distant cluster. With two components it also cuts
    near the middle of the data, and the other optima are those that cut off a tail."""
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
    """With too few components, the optima differ in which clusters share one. k-means spends a
    center on a distant cluster, where the likelihood may rather use it to split a large one."""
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
