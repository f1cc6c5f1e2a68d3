"""Mean-field and Gibbs passes over a hidden Potts model (a Markov random field).

The input is the rows' log-densities. The sites are coloured so that no two neighbours share a
colour, and the colours are updated in turn. Sums are added in order. So the bits of the results do
not depend on the thread count.
"""
import numpy as np

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memset

from mixem._kernels.support.alarm cimport new_alarm
from mixem._kernels.support.arrays cimport address, indices, matrix, require, strided, vector
from mixem._kernels.support.runtime cimport (
    Alarm, Workspace, is_raised, parallel_for, raise_pending, signalled, team_size, vector_kernels,
)
from mixem._kernels.vector.structs cimport LINE, RUN, Field, Neighbours, SiteRun, round_up


cdef enum:
    TASK_SITES = 4096  # about this many sites make one task, whose results are gathered once
    MARGIN = 16  # the padding that a SIMD vector may read beyond a grid's last place

longest_run, margin = RUN, MARGIN


# One pass over some runs of sites, divided into tasks for the threads.
cdef struct Job:
    Field field
    const SiteRun* runs
    Py_ssize_t count
    Py_ssize_t each  # the number of runs in a task
    Py_ssize_t colour
    double* workspace
    Py_ssize_t thread_size
    double* results  # (tasks, size)
    Py_ssize_t size
    Alarm alarm


cdef inline bint gives_up(Job* job, int thread) noexcept nogil:
    return is_raised(&job.alarm, thread, 100.0 * TASK_SITES * job.field.k)


cdef void update_some(void* context, Py_ssize_t task, int thread) noexcept nogil:
    """Update the sites of the current colour in one task, and add their change to its result."""
    cdef Job* job = <Job*>context
    cdef Py_ssize_t index
    if gives_up(job, thread):
        return
    for index in range(task * job.each, min((task + 1) * job.each, job.count)):
        job.results[task] += vector_kernels().update_sites(
            &job.field, job.runs + index, job.colour, job.workspace + thread * job.thread_size
        )


cdef void weigh_some(void* context, Py_ssize_t task, int thread) noexcept nogil:
    """Compute the posterior probabilities and the statistics of the sites in one task."""
    cdef Job* job = <Job*>context
    if not gives_up(job, thread):
        vector_kernels().weigh_sites(
            &job.field, job.runs + task * job.each, min(job.each, job.count - task * job.each),
            job.workspace + thread * job.thread_size, job.results + task * job.size,
        )


cdef class Sites:
    """The sites of a Markov random field and their neighbours, on a grid or on a graph.

    `runs` (count, 4) has a SiteRun, a short stretch of sites, in each row. A graph's runs are
    sorted by colour. vector/structs.pxd explains SiteRun, and under Neighbours the other arguments.
    """
    cdef Neighbours neighbours
    cdef const SiteRun* runs
    cdef Py_ssize_t count
    cdef Py_ssize_t rows
    cdef readonly Py_ssize_t places
    cdef list colours  # for each colour: (colour, first run, the run after its last)
    cdef object owners

    def __cinit__(self, runs, Py_ssize_t places, steps, starts=None, lists=None, order=None):
        self.owners = runs, steps, starts, lists, order
        self.count, self.places = len(runs), places
        self.runs = <const SiteRun*>address(runs, "ilqn", sizeof(Py_ssize_t), self.count, 4, NULL)
        first, length, place, colour = runs.T
        self.rows = length.sum()
        require(length.min() > 0 and length.max() <= RUN, "length")
        require(first.min() >= 0 and (first + length).max() <= self.rows, "first")
        self.neighbours.places, self.neighbours.axes = places, len(steps)
        self.neighbours.steps = indices(steps, len(steps), places)
        if starts is None:
            require(steps.max() <= place.min(), "place")
            require((place + length).max() + steps.max() + MARGIN <= places, "places")
            require(colour.min() >= 0 and colour.max() <= 1, "colour")
            self.colours = [(0, 0, self.count), (1, 0, self.count)]
            return
        require(places == self.rows and not len(steps), "places")
        self.neighbours.starts = indices(starts, places + 1, len(lists) + 1)
        self.neighbours.lists = indices(lists, len(lists), places)
        self.neighbours.order = indices(order, places, places)
        limits = np.flatnonzero(np.diff(colour, prepend=-1, append=-1)).tolist()
        self.colours = [(int(colour[a]), a, b) for a, b in zip(limits, limits[1:])]

    cdef Job job_for(self, states, joint, log_weights, double coupling) except *:
        cdef Job job
        cdef Py_ssize_t k = len(log_weights)
        memset(&job, 0, sizeof(Job))
        job.field.sites, job.field.k, job.field.coupling = self.neighbours, k, coupling
        job.field.states = <float*>address(states, "f", sizeof(float), k, self.places, NULL)
        job.field.log_weights = vector(log_weights, k)
        if joint is not None:
            job.field.joint = strided(joint, k, self.rows, &job.field.stride)
        job.each = max(1, TASK_SITES * self.count // self.rows)
        job.size = 1 + (k + 1) * (k + 2)
        job.thread_size = round_up((3 * k + 4) * RUN + vector_kernels().lanes * job.size, LINE)
        job.alarm = new_alarm(signalled)
        return job

    def update(
        self, states, joint, log_weights, double coupling, double reaction, int threads, seed=None
    ):
        """Update `states` in place by one mean-field sweep, or with a `seed` by one Gibbs sweep.

        Returns the mean change of a site. If `joint` is None, the sweep is under the prior alone.
        """
        cdef Job job = self.job_for(states, joint, log_weights, coupling)
        cdef Py_ssize_t colour, first, stop, tasks
        cdef int team = team_size(threads, self.count, 100.0 * self.rows * job.field.k)
        cdef Workspace workspace = Workspace(team * job.thread_size)
        changes = np.zeros(self.count // job.each + 1)
        job.workspace, job.results = workspace.start, vector(changes, len(changes))
        job.field.reaction = reaction
        job.field.draws, job.field.seed = seed is not None, <uint64_t>(seed or 0)
        for colour, first, stop in self.colours:
            job.colour, job.runs, job.count = colour, self.runs + first, stop - first
            tasks = (job.count + job.each - 1) // job.each
            with nogil:
                parallel_for(tasks, update_some, &job, <int>min(team, tasks))
            raise_pending()
        return changes.sum() / self.rows

    def weigh(
        self, states, joint not None, log_weights, double coupling, double reaction, int threads, *,
        bint hard=False, log_density=None, label=None,
    ):
        """Replace the log-densities in `joint` by posterior probabilities, given `states`.

        Returns the objective and the statistics, summed over the sites: see vector/field.pxi.
        """
        cdef Job job = self.job_for(states, joint, log_weights, coupling)
        cdef Py_ssize_t tasks = (self.count + job.each - 1) // job.each
        cdef int team = team_size(threads, tasks, 150.0 * self.rows * job.field.k)
        cdef Workspace workspace = Workspace(team * job.thread_size)
        results = np.empty((tasks, job.size))
        job.workspace, job.results = workspace.start, matrix(results, tasks, job.size)
        job.runs, job.count, job.field.reaction, job.field.hard = (
            self.runs, self.count, reaction, hard
        )
        if log_density is not None:
            job.field.log_density = vector(log_density, self.rows)
        if label is not None:
            job.field.label = <int64_t*>address(label, "lq", 8, self.rows, 1, NULL)
        with nogil:
            parallel_for(tasks, weigh_some, &job, team)
        raise_pending()
        return results.sum(axis=0)


def colouring(starts, lists):
    """Return a greedy colouring of a graph, in which no two neighbours share a colour.

    Each row gets the lowest colour that no earlier neighbour has. The neighbours of row i are
    lists[starts[i]:starts[i + 1]].
    """
    cdef Py_ssize_t rows = len(starts) - 1
    cdef const Py_ssize_t* first = indices(starts, rows + 1, len(lists) + 1)
    cdef const Py_ssize_t* others = indices(lists, len(lists), rows)
    colours, marks = np.zeros(rows, np.intp), np.zeros(rows + 1, np.intp)
    cdef Py_ssize_t* colour = <Py_ssize_t*>indices(colours, rows, 1)
    cdef Py_ssize_t* taken = <Py_ssize_t*>indices(marks, rows + 1, 1)
    cdef Py_ssize_t at, row
    for row in range(rows):
        for at in range(first[row], first[row + 1]):
            if others[at] < row:
                taken[colour[others[at]]] = row + 1
        while taken[colour[row]] == row + 1:
            colour[row] += 1
    return colours
