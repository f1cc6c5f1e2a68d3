# Agglomerative clustering by Ward's criterion. SciPy's would cost a Python call per data set.
from libc.math cimport INFINITY
from libc.string cimport memcpy


cdef void find_partner(Cloud* cloud, Py_ssize_t i) noexcept nogil:
    """Find the cluster after i that is cheapest to merge with cluster i, by Ward's criterion.

    cloud.label[i] receives that cluster, and cloud.closeness[i] the cost.
    """
    cdef Py_ssize_t d = cloud.d
    cdef double cost
    cdef Py_ssize_t other
    cloud.closeness[i], cloud.label[i] = INFINITY, -1
    for other in range(i + 1, cloud.n):
        if cloud.weight[other] > 0:
            cost = merge_cost(
                d, cloud.weight[i], cloud.x + i * d, cloud.weight[other], cloud.x + other * d
            )
            if cost < cloud.closeness[i]:
                cloud.closeness[i], cloud.label[i] = cost, other


cdef void ward(Cloud* cloud) noexcept nogil:
    """Merge the rows agglomeratively into k clusters, and use their means as the centers.

    Here cloud.x is (n, d), and its rows become cluster means in place. A cluster that has been
    merged into another has weight zero.
    """
    cdef Py_ssize_t d = cloud.d
    cdef Py_ssize_t merge, i, kept, gone
    cdef Py_ssize_t found = 0
    for i in range(cloud.n):
        if i % 64 == 0 and gives_up(cloud):
            return
        find_partner(cloud, i)
    for merge in range(cloud.n - cloud.k):
        if merge % 64 == 0 and gives_up(cloud):
            return
        kept = 0
        for i in range(cloud.n):
            if cloud.closeness[i] < cloud.closeness[kept]:
                kept = i
        gone = cloud.label[kept]
        merge_into(
            d, cloud.weight[kept], cloud.x + kept * d, cloud.weight[gone], cloud.x + gone * d
        )
        cloud.weight[kept] += cloud.weight[gone]
        cloud.weight[gone], cloud.closeness[gone] = 0, INFINITY
        # The union is no nearer to a third cluster than the nearer of its parts was.
        for i in range(gone):
            if cloud.weight[i] > 0 and (cloud.label[i] == kept or cloud.label[i] == gone):
                find_partner(cloud, i)
    for i in range(cloud.n):
        if cloud.weight[i] > 0:
            memcpy(cloud.centers + found * d, cloud.x + i * d, d * sizeof(double))
            found += 1
