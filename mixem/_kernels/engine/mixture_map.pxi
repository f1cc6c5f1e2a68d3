# The Python interface to a mixture's EM map.
from mixem._kernels.engine.assessment cimport few_rows
from mixem._kernels.engine.operations cimport (
    LARGE_SWEEP, Caller, Compiled, Points, for_each, new_points,
)
from mixem._kernels.engine.ties cimport ties_of
from mixem._kernels.families.composite cimport EncodedRows
from mixem._kernels.families.family cimport plain_sweep
from mixem._kernels.support.arrays cimport address, flags, indices, matrix, require, vector
from mixem._kernels.support.runtime cimport Workspace
from mixem._kernels.support.table cimport Table


def most_spurious_rows(Py_ssize_t needed):
    """Return the most rows that a spurious component can have, if `needed` rows determine one."""
    return few_rows(needed)


cdef inline const unsigned char* mask_of(array, Py_ssize_t rows, Py_ssize_t columns) except? NULL:
    return NULL if array is None else flags(array, rows, columns)


# A request for starting values, with a Point for each start.
cdef struct Drawing:
    const Mixture* mixture
    Point** points
    bint is_exact


cdef void draw_some(
    const Drawing* drawing, Context* context, Py_ssize_t first, Py_ssize_t count
) noexcept nogil:
    """Compute `count` of the requested starts, from index `first` on, into their `update` arrays.

    The Points come with no other array, so temporary ones are allocated here.
    """
    cdef const Operations* map = &drawing.mixture.map.operations
    cdef Py_ssize_t each = lay_out_point(map, NULL, NULL), i
    cdef double* memory = allocate(context, count * each)
    cdef double* update
    if memory == NULL:
        return
    for i in range(count):
        update = drawing.points[first + i].update
        lay_out_point(map, memory + i * each, drawing.points[first + i])
        drawing.points[first + i].update = update
    start_from(drawing.mixture, context, drawing.points + first, count, drawing.is_exact)
    release(context, memory)


cdef void draw_one(void* drawing, Context* context, Py_ssize_t index) noexcept nogil:
    draw_some(<const Drawing*>drawing, context, index, 1)


cdef class MixtureMap(CompiledMap):
    """The compiled EM map of a mixture, on a batch of data sets.

    `model` has an attribute for most fields of the struct Mixture, which mixture.pxd explains and
    models/compiled.py fills in.
    """

    def __cinit__(
        self, Compiled family not None, Compiled structure not None, EncodedRows rows,
        Table points, Table exact, hooks, model, int threads,
    ):
        cdef Mixture* mixture = &self.mixture
        cdef Py_ssize_t k = family.operations.k, d = family.operations.d
        cdef Py_ssize_t size = family.operations.size, n = len(model.total)
        self.operations, self.n_sets, self.threads = &mixture.map.operations, n, threads
        self.owners = [family, structure, rows, points, exact, hooks, vars(model).copy()]
        self.numbers = self.numbers | {
            "family_step": FAMILY_STEP, "complete": COMPLETE, "log_likelihood": LOG_LIKELIHOOD,
            "lay_floors": LAY_FLOORS, "catch_collapse": CATCH_COLLAPSE, "make_start": MAKE_START,
            "density_range": DENSITY_RANGE, "diagnose": DIAGNOSE,
        }
        require(structure.operations.k == k and structure.operations.size == size, "structure")
        require(min(family.n_sets, structure.n_sets) >= n, "data sets")
        mixture.family, mixture.structure = family.operations, structure.operations
        mixture.is_fused, mixture.hooks = model.is_fused, <void*>hooks
        if rows is not None:
            require(rows.encoded.sets.count == n, "rows")
            require(model.is_fused or rows.encoded.unit_bounds != NULL, "units")
            mixture.rows = &rows.encoded
        if points is not None:
            require(points.sets.count == n and not points.packed, "points")
            mixture.points = &points.sets
        mixture.starts_in_python = model.starts_in_python
        mixture.needs_whole_sets = model.needs_whole_sets
        mixture.held, mixture.idle = mask_of(model.held, size, 1), mask_of(model.idle, k, 1)
        mixture.given = NULL if model.given is None else vector(model.given, size)
        if model.ties is not None:
            mixture.ties, mixture.family_end = ties_of(model.ties, size), model.family_end
            mixture.ties_family, mixture.ties_structure = model.ties_family, model.ties_structure
        mixture.n_places = len(model.places) // k
        mixture.places = indices(model.places, k * mixture.n_places, size)
        if model.inner is not None:
            weights, kinds, places = model.inner
            require(k <= weights <= size - k * len(kinds), "inner weights")
            mixture.inner = InnerComponents(
                len(kinds), weights, <Py_ssize_t*>address(kinds, "lq", 8, len(kinds), 1, NULL),
                indices(places.ravel(), k * len(kinds) * places.shape[1], size), places.shape[1],
            )
        mixture.start_steps, mixture.flatness = model.start_steps, model.flatness
        mixture.is_textbook, mixture.refines = model.is_textbook, model.refines
        mixture.has_prior = model.has_prior
        mixture.has_several_families = model.has_several_families
        mixture.ascends, mixture.ascends_on_floor = model.ascends, model.ascends_on_floor
        mixture.map.sweep_work = vector(model.sweep_work, n)
        mixture.total, mixture.row_weight = vector(model.total, n), vector(model.row_weight, n)
        mixture.forced = indices(model.forced, n, PY_SSIZE_T_MAX)
        mixture.forced_columns = flags(model.forced_columns, n, d)
        mixture.redundant_columns = flags(model.redundant_columns, n, d)
        mixture.floored, mixture.has_count_floor = flags(model.floored, k, d), model.has_count_floor
        if model.base is not None:
            require(len(model.base) in (1, n), "base")
            mixture.base = matrix(model.base, len(model.base), k * d)
            mixture.base_stride = k * d * (len(model.base) > 1)
        if model.floor is not None:
            mixture.floor = matrix(model.floor, n, d)
            mixture.resolution = matrix(model.resolution, n, d)
            mixture.measure, mixture.lock = measure_data_floor, PyThread_allocate_lock()
            if mixture.lock == NULL:
                raise MemoryError("there is not enough memory for this fit")
        if exact is not None:
            require(exact.sets.count == n and exact.sets.d == d and not exact.packed, "exact")
            mixture.exact = &exact.sets
        mixture.criteria = Criteria(
            k, d, model.dimension, model.thin_rows, False, model.floor_is_given,
            mask_of(model.may_be_empty, k, 1),
        )
        mixture.few_rows = model.few_rows
        set_up_mixture(mixture)
        if not model.has_score:
            self.operations.functions[<int>em_map.SCORE] = NULL
            self.operations.functions[<int>em_map.ESCAPE] = NULL

    def __dealloc__(self):
        if self.mixture.lock != NULL:
            PyThread_free_lock(self.mixture.lock)

    cdef double sweep_work(self, int operation, const Point* point) noexcept:
        cdef bint sweeps = operation in (
            em_map.EVALUATE, FAMILY_STEP, LOG_LIKELIHOOD, DENSITY_RANGE
        )
        return self.mixture.map.sweep_work[point.set] * sweeps

    def regrouped(self, sets, theta):
        """Return each parameter vector with its inner components reassigned to outer components.

        This is for nested mixtures: see regrouping.pxi.
        """
        cdef Points points = new_points(self, sets)
        cdef Caller caller = Caller(self.operations.scratch_size, self.threads)
        cdef Py_ssize_t i
        require(self.mixture.points != NULL, "points")
        points.attach({"theta": theta, "update": (update := theta.copy())})
        with nogil:
            for i in range(points.count if self.mixture.inner.count else 0):
                regroup(&self.mixture, &caller.context, points.points[i])
        caller.check()
        return update

    def starts(self, sets, centers, metric, *, bint hard=True, seeds=None, bint is_exact=False):
        """Return a starting parameter vector for each of `sets`, by assigning rows to `centers`.

        Rows are assigned by their distance under `metric`: with `hard`, wholly to the nearest
        center. With `seeds`, each row draws its component at random. With `is_exact`, each
        component gets exactly the estimate from its rows, even on a boundary.
        """
        cdef const Mixture* mixture = &self.mixture
        require(mixture.points != NULL, "points")
        cdef Points points = new_points(self, sets)
        cdef Py_ssize_t count = points.count, k = mixture.family.k, d = mixture.points.d, i
        cdef const double* all_centers = matrix(centers, count, k * d)
        cdef const double* metrics = matrix(metric, count, d)
        cdef const uint64_t* streams = NULL
        cdef Workspace memory = Workspace(doubles_for(count, sizeof(Assignment)))
        cdef Assignment* assignment
        cdef double work = 0, largest = 0
        if seeds is not None:
            streams = <const uint64_t*>address(seeds, "LQ", 8, count, 1, NULL)
        points.attach({"update": (theta := np.empty((count, mixture.family.size)))})
        for i in range(count):
            points.points[i].request = assignment = <Assignment*>memory.start + i
            assignment[0] = Assignment(
                plain_sweep(rows_of(mixture.points, points.points[i].set), d),
                all_centers + i * k * d, metrics + i * d, mixture.given,
            )
            assignment.sweep.hard, assignment.sweep.draws = hard, streams != NULL
            assignment.sweep.seed = 0 if streams == NULL else streams[i]
            largest = max(largest, mixture.map.sweep_work[points.points[i].set])
            work += mixture.map.sweep_work[points.points[i].set] / count
        cdef Drawing drawing = Drawing(mixture, points.points, is_exact)
        cdef Caller caller = Caller(self.operations.scratch_size, self.threads)
        work = (1 + mixture.start_steps) * (work + self.operations.model_work)
        with nogil:
            if self.operations.calls_python or mixture.starts_in_python or largest > LARGE_SWEEP:
                draw_some(&drawing, &caller.context, 0, count)
            else:
                for_each(&caller.context, count, draw_one, &drawing, work)
        caller.check()
        return theta
