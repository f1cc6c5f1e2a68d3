# cython: boundscheck=False
"""Fits a plan to each row of a matrix, in a parallel loop of its own."""
import numpy as np

from cython.parallel cimport parallel, prange
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from mixem cimport capi


cdef const capi.mixem_api* api = capi.mixem_import()


cdef capi.mixem_sample sample_of(const double* x, Py_ssize_t n) noexcept nogil:
    cdef capi.mixem_sample sample
    memset(&sample, 0, sizeof(sample))
    sample.data = capi.mixem_rows(x, n, 1)
    return sample


cdef int fit_one(
    const capi.mixem_layout* layout, const double* x, Py_ssize_t n, double* parameters,
    void* workspace, size_t size,
) noexcept nogil:
    cdef capi.mixem_sample sample = sample_of(x, n)
    return api.plan_fit(layout, &sample, parameters, NULL, 1, workspace, size)


def fit_rows(plan, const double[:, ::1] series):
    """Returns each row's parameters, which are NaN if it could not be fitted, and its status."""
    cdef Py_ssize_t count = series.shape[0], n = series.shape[1], i
    cdef capi.mixem_sample like = sample_of(NULL, 0)  # only its columns and fields matter
    cdef const capi.mixem_layout* layout
    cdef char[200] why
    if api.plan_layout(api.plan_of(<void*>plan), &like, 0, &layout, why, sizeof(why)) < 0:
        raise ValueError(why.decode())

    cdef size_t size = api.plan_workspace_size(layout, n, 1)
    cdef double[:, ::1] parameters
    cdef int[::1] statuses
    cdef void* workspace
    try:
        parameters, statuses = np.full((count, layout.size), np.nan), np.empty(count, np.intc)
        with nogil, parallel():
            workspace = malloc(size)  # one for each thread
            for i in prange(count, schedule="dynamic"):
                statuses[i] = fit_one(layout, &series[i, 0], n, &parameters[i, 0], workspace, size)
            free(workspace)
    finally:
        api.layout_release(layout)
    return np.asarray(parameters), np.asarray(statuses)
