"""Python's way to the operations in secants.pxd, for a batch of problems."""
import numpy as np

from mixem._kernels.runtime cimport Workspace, parallel_for, team_size
from mixem._kernels.table cimport require


cdef struct Job:
    Py_ssize_t size
    Py_ssize_t depth
    Py_ssize_t* counts
    double* memories
    const Py_ssize_t* ids
    const double* theta
    const double* score
    const double* length
    double* vector
    double* slope


cdef inline Memory memory_of(const Job* job, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t problem = job.ids[i]
    cdef double* base = job.memories + problem * memory_size(job.size, job.depth)
    return memory_at(job.size, job.depth, job.counts + problem, base)


cdef void reduce_one(void* context, Py_ssize_t i, int _thread) noexcept nogil:
    cdef const Job* job = <const Job*>context
    cdef Memory memory = memory_of(job, i)
    remember(&memory, job.theta + i * job.size, job.score + i * job.size, job.length[job.ids[i]])
    reduce(&memory, job.vector + i * job.size)


cdef void expand_one(void* context, Py_ssize_t i, int _thread) noexcept nogil:
    cdef const Job* job = <const Job*>context
    cdef Memory memory = memory_of(job, i)
    job.slope[i] = expand(&memory, job.vector + i * job.size)


cdef class Secants:
    """The memories of `problems` problems, which calls pick out by `ids`."""
    cdef Job job
    cdef Workspace memories
    cdef Py_ssize_t problems
    cdef int threads
    cdef readonly object counts  # set a problem's to -1 and it forgets
    cdef readonly object lengths  # of each problem's last step, in directions

    def __cinit__(self, Py_ssize_t problems, Py_ssize_t size, int threads):
        self.problems, self.threads = problems, threads
        self.counts = np.full(problems, -1, np.intp)
        self.lengths = np.ones(problems)
        cdef Py_ssize_t[::1] counts = self.counts
        cdef double[::1] lengths = self.lengths
        self.job.size, self.job.depth = size, memory_depth(size)
        self.memories = Workspace(problems * memory_size(size, self.job.depth))
        self.job.counts, self.job.length = &counts[0], &lengths[0]
        self.job.memories = self.memories.start

    cdef int prepare(self, Job* job, const Py_ssize_t[::1] ids, double[:, ::1] vector) except -1:
        """Returns the team."""
        cdef Py_ssize_t count = ids.shape[0]
        cdef Py_ssize_t i
        require(vector.shape[0] == count and vector.shape[1] == job.size, "vector")
        for i in range(count):
            require(0 <= ids[i] < self.problems, "ids")
        job.ids, job.vector = &ids[0], &vector[0, 0]
        return team_size(self.threads, count, count * job.depth * (10.0 * job.size + 200))

    def reduce(
        self, const Py_ssize_t[::1] ids not None, const double[:, ::1] theta not None,
        const double[:, ::1] score not None,
    ):
        """Remember the points. Returns the vectors that the first matrix is to multiply."""
        cdef Job job = self.job
        require(theta.shape[0] == score.shape[0] == ids.shape[0], "theta or score")
        require(theta.shape[1] == score.shape[1] == job.size, "theta or score")
        vector = np.empty((ids.shape[0], job.size))
        cdef int team = self.prepare(&job, ids, vector)
        job.theta, job.score = &theta[0, 0], &score[0, 0]
        with nogil:
            parallel_for(ids.shape[0], reduce_one, &job, team)
        return vector

    def expand(self, const Py_ssize_t[::1] ids not None, double[:, ::1] vector not None):
        """Turn the products into directions, in place. Returns the slopes along them."""
        cdef Job job = self.job
        cdef int team = self.prepare(&job, ids, vector)
        slopes = np.empty(ids.shape[0])
        cdef double[::1] slope = slopes
        job.slope = &slope[0]
        with nogil:
            parallel_for(ids.shape[0], expand_one, &job, team)
        return slopes
