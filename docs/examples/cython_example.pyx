# cython: boundscheck=False
"""EM over data that come in chunks: sweep each, merge the statistics, and maximize."""
import numpy as np

from libc.stdint cimport int64_t
from mixem cimport capi


cdef const capi.mixem_api* mixem = capi.mixem_import()


cdef int check(int status) except -1 nogil:
    if status < 0:
        with gil:
            raise ValueError(mixem.message(status).decode())
    return status


def chunked_em(
    const double[:, ::1] x, double[::1] weights, double[:, ::1] mean,
    double[:, :, ::1] covariance, int iterations, Py_ssize_t chunk,
):
    """Updates the parameters in place, and returns each row's component."""
    cdef Py_ssize_t n = x.shape[0], d = x.shape[1], k = weights.shape[0]
    cdef capi.mixem_normal model = capi.mixem_normal(
        k, d, capi.MIXEM_FULL, &weights[0], &mean[0, 0], &covariance[0, 0, 0]
    )
    cdef size_t size = mixem.workspace_size(capi.MIXEM_STEP, n, d, k, capi.MIXEM_FULL, 0)
    cdef Py_ssize_t count = mixem.statistics_size(d, k, capi.MIXEM_FULL)
    cdef unsigned char[::1] workspace = np.empty(size, np.uint8)
    cdef double[::1] total = np.empty(count), part = np.empty(count)
    cdef int64_t[::1] labels = np.empty(n, np.int64)
    cdef void* space = &workspace[0]
    cdef capi.mixem_data rows
    cdef Py_ssize_t _iteration, first
    with nogil:
        for _iteration in range(iterations):
            total[:] = 0
            first = 0
            while first < n:
                rows = capi.mixem_rows(&x[first, 0], min(chunk, n - first), d)
                check(mixem.normal_sweep(&rows, &model, &part[0], 0, space, size))
                check(mixem.merge(&total[0], &part[0], count, 0))
                first += chunk
            check(mixem.normal_maximize(&total[0], &model, 0, space, size))
        rows = capi.mixem_rows(&x[0, 0], n, d)
        check(mixem.normal_predict(&rows, &model, NULL, NULL, &labels[0], 0, space, size))
    return np.asarray(labels)
