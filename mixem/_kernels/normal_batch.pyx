"""Python's way to normal.pyx: arrays with a row for each model."""
import numpy as np

from mixem._kernels cimport normal
from mixem._kernels.normal cimport (
    EACH_DIAGONAL, EACH_FULL, SPHERICAL, TIED, Models, Shape, normal_workspace, shape_of,
)
from mixem._kernels.runtime cimport Workspace
from mixem._kernels.table cimport require


ctypedef void (*Operation)(const Models*) noexcept nogil

cdef dict STRUCTURES = {
    "full": EACH_FULL, "tied": TIED, "diag": EACH_DIAGONAL, "spherical": SPHERICAL,
}


cdef double* checked(const double[:, ::1] array, Py_ssize_t count, Py_ssize_t size) except NULL:
    require(array is not None and array.shape[0] == count and array.shape[1] == size, "an array")
    return <double*>&array[0, 0]


cdef class NormalBatch:
    cdef Shape shape
    cdef int threads
    cdef double extra_count

    def __cinit__(
        self, Py_ssize_t k, Py_ssize_t d, str structure, int threads, double extra_count=0
    ):
        require(k > 0 and d > 0, "k or d")
        self.shape = shape_of(k, d, STRUCTURES[structure])
        self.threads = threads
        self.extra_count = extra_count

    cdef Models describe(
        self, const double[:, ::1] theta, const double[:, :, ::1] floors, const Py_ssize_t[::1] sets
    ):
        cdef Models models
        cdef Py_ssize_t i
        models.shape = self.shape
        models.count = theta.shape[0]
        models.threads = self.threads
        models.extra_count = self.extra_count
        models.theta = checked(theta, models.count, self.shape.size)
        models.floors = NULL
        if floors is not None:
            require(floors.shape[1] == 2 and floors.shape[2] == self.shape.d, "floors")
            require(sets is not None and sets.shape[0] == models.count, "sets")
            for i in range(models.count):
                require(0 <= sets[i] < floors.shape[0], "sets")
            models.floors = &floors[0, 0, 0]
            models.sets = &sets[0]
        return models

    cdef int run(self, Operation operation, Models* models) except -1:
        cdef Workspace space = Workspace(normal_workspace(&self.shape, models.count, self.threads))
        models.workspace = space.start
        with nogil:
            operation(models)
        return 0

    def factorize(self, theta, floors=None, sets=None):
        """Returns a sweep's offset and factor."""
        cdef Models models = self.describe(theta, floors, sets)
        cdef Py_ssize_t size = self.shape.blocks * self.shape.factor_size
        offset = np.empty((models.count, self.shape.k))
        factor = np.empty((models.count, size))
        models.offset = checked(offset, models.count, self.shape.k)
        models.factor = checked(factor, models.count, size)
        self.run(normal.factorize, &models)
        return offset, factor

    def maximize(
        self, theta, results, center, floors, sets, const unsigned char[::1] fixed_mean=None
    ):
        """Returns the update, the counts, the floored directions, and the models that drifted."""
        cdef Models models = self.describe(theta, floors, sets)
        cdef Py_ssize_t count = models.count
        cdef Py_ssize_t k = self.shape.k
        cdef Py_ssize_t i, c
        cdef Workspace drifted = Workspace(count * k // 8 + 1)
        update = np.empty((count, self.shape.size))
        counts = np.empty((count, k))
        floored = np.empty((count, k), np.intc)
        cdef int[:, ::1] floored_view = floored
        require(fixed_mean is None or fixed_mean.shape[0] == k, "fixed_mean")
        models.fixed_mean = <const unsigned char*>NULL if fixed_mean is None else &fixed_mean[0]
        models.results = checked(
            results, count, 1 + k * (1 + self.shape.d + self.shape.factor_size)
        )
        models.center = checked(center, count, self.shape.size)
        models.update = checked(update, count, self.shape.size)
        models.counts = checked(counts, count, k)
        models.floored = &floored_view[0, 0]
        models.drifted = <unsigned char*>drifted.start
        self.run(normal.maximize, &models)
        again = []
        for i in range(count):
            for c in range(k):
                if models.drifted[i * k + c]:
                    again.append(i)
                    break
        return update, counts, floored, again

    def floor(self, double[:, ::1] theta not None, floors, sets):
        """In place. Returns the floored directions."""
        cdef Models models = self.describe(theta, floors, sets)
        floored = np.empty((models.count, self.shape.k), np.intc)
        cdef int[:, ::1] floored_view = floored
        models.update, models.floored = &theta[0, 0], &floored_view[0, 0]
        self.run(normal.apply_floors, &models)
        return floored

    def twins(self, theta):
        """The models in which two components nearly coincide, the one of them, and the other."""
        cdef Models models = self.describe(theta, None, None)
        found = np.empty((models.count, 3), np.intp)
        cdef Py_ssize_t[:, ::1] view = found
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t i
        for i in range(models.count):
            view[count, 0] = i
            count += normal.find_twins(
                &self.shape, models.theta + i * self.shape.size, &view[count, 1]
            )
        return found[:count].T

    def score(self, theta, update, counts):
        cdef Models models = self.describe(theta, None, None)
        vector = np.empty((models.count, self.shape.size))
        models.update = checked(update, models.count, self.shape.size)
        models.counts = checked(counts, models.count, self.shape.k)
        models.vector = checked(vector, models.count, self.shape.size)
        self.run(normal.score, &models)
        return vector

    def precondition(self, theta, counts, double[:, ::1] vector not None):
        """In place."""
        cdef Models models = self.describe(theta, None, None)
        models.counts = checked(counts, models.count, self.shape.k)
        models.vector = checked(vector, models.count, self.shape.size)
        self.run(normal.precondition, &models)

    def pool(self, double[:, ::1] theta not None, counts, const double[::1] strength not None):
        """In place."""
        cdef Py_ssize_t count = strength.shape[0]
        cdef double* first = checked(theta, count, self.shape.size)
        cdef const double* rows = checked(counts, count, self.shape.k)
        cdef Workspace scratch = Workspace(self.shape.block_size)
        cdef Py_ssize_t i
        with nogil:
            for i in range(count):
                normal.pool(
                    &self.shape, rows + i * self.shape.k, strength[i], first + i * self.shape.size,
                    scratch.start,
                )

    def floors(self, mean, variance, double[:, ::1] covariance=None):
        """(sets, 2, d), from each set's moments. Overwrites the flattened covariances."""
        cdef Py_ssize_t count = len(mean)
        cdef Py_ssize_t d = self.shape.d
        cdef const double* means = checked(mean, count, d)
        cdef const double* variances = checked(variance, count, d)
        cdef double* matrices = NULL
        cdef Workspace scratch = Workspace(self.shape.factor_size + d)
        cdef Py_ssize_t i
        floors = np.empty((count, 2 * d))
        cdef double* out = checked(floors, count, 2 * d)
        if covariance is not None and self.shape.matrices:
            matrices = checked(covariance, count, d * d)
        with nogil:
            for i in range(count):
                normal.set_floors(
                    &self.shape, means + i * d, variances + i * d,
                    NULL if matrices == NULL else matrices + i * d * d, out + i * 2 * d,
                    scratch.start,
                )
        return floors.reshape(count, 2, d)
