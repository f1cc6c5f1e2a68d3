"""The EM map of a mixture, which combines a latent structure with a component family.

Fixed and tied parameters, priors and variance floors are applied here, once, for every family and
structure. Each function takes a list of models, so that any part that is written in Python is
called once for all of them. em_map.pxd and mixture.pxd specify the operations.
"""
import numpy as np

from cpython.pyport cimport PY_SSIZE_T_MAX
from cpython.pythread cimport (
    WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_free_lock,
    PyThread_release_lock,
)
from libc.math cimport INFINITY, exp, fabs, isfinite, isnan, log, log1p, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from mixem._kernels.engine cimport em_map
from mixem._kernels.engine.loop cimport collapses, is_constrained, lay_out_point
from mixem._kernels.engine.operations cimport (
    AT_FLOOR, allocate, call, doubles_for, fail, in_batches, is_aborted, release, view_of,
)
from mixem._kernels.families cimport family as families
from mixem._kernels.structures cimport structure as structures
from mixem._kernels.support.runtime cimport add_scaled, vector_kernels
from mixem._kernels.support.table cimport rows_of
from mixem._kernels.vector.structs cimport Rows, cell, row_weight

include "expectation.pxi"
include "floors.pxi"
include "constraints.pxi"
include "plateaus.pxi"
include "assessments.pxi"
include "starts.pxi"
include "moves.pxi"
include "regrouping.pxi"
include "losses.pxi"
include "mixture_map.pxi"


cdef Point** copies_of(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Return a list of shallow copies of the Points, which the caller releases.

    The copies share the originals' arrays, except that each gets new scratch arrays for
    coefficients, statistics, variances and at_floor. Returns NULL if there is no memory.
    """
    cdef const Operations* family = mixture.family
    cdef Py_ssize_t front = doubles_for(1, sizeof(Point)), entries = family.k * family.d, i
    cdef Py_ssize_t each = (
        front + family.coefficient_size + family.statistics_size + entries + family.k
    )
    cdef Point** copies = <Point**>allocate(context, count * (1 + each))
    cdef Point* copy
    for i in range(count if copies != NULL else 0):
        copy = copies[i] = <Point*>(<double*>copies + count + i * each)
        copy[0] = points[i][0]
        copy.coefficients = <double*>copy + front
        copy.statistics = copy.coefficients + family.coefficient_size
        copy.variances = copy.statistics + family.statistics_size
        copy.at_floor = <unsigned char*>(copy.variances + entries)
    return copies


cdef inline void call_structure(
    const Mixture* mixture, int operation, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Run an operation of the latent structure, after pointing `statistics` at its statistics.

    Those are the counts for independent rows, and otherwise the end of the cache.
    """
    cdef Py_ssize_t start = mixture.family.cache_size - mixture.structure.statistics_size, i
    for i in range(count):
        points[i].statistics = points[i].counts
        if not mixture.is_fused and points[i].cache != NULL:
            points[i].statistics = points[i].cache + start
    call(mixture.structure, operation, context, points, count)


cdef inline void hold(const Mixture* mixture, double* theta, const double* source) noexcept nogil:
    """Copy the fixed entries of `theta` from `source`, or set them to zero if `source` is NULL."""
    cdef Py_ssize_t i
    for i in range(0 if mixture.held == NULL else mixture.family.size):
        if mixture.held[i]:
            theta[i] = 0 if source == NULL else source[i]


cdef inline void copy_theta(
    const Mixture* mixture, double* target, const double* source
) noexcept nogil:
    memcpy(target, source, mixture.family.size * sizeof(double))


cdef void complete_update(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Finish the M-step after the family's part.

    This does the structure's M-step, and then applies ties, variance floors and fixed values.
    """
    cdef Py_ssize_t i
    call_structure(mixture, structures.MAXIMIZE, context, points, count)
    for i in range(count if mixture.ties.count else 0):
        tie_update(mixture, context, points[i])
    keep_update_above_floors(mixture, context, points, count)
    for i in range(count):
        hold(mixture, points[i].update, points[i].theta)


cdef void refine(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Let the family refine each update by further sweeps, and reapply the constraints."""
    cdef Point** copies = copies_of(mixture, context, points, count)
    cdef Py_ssize_t i
    if copies == NULL:
        return
    for i in range(count):
        copies[i].flag = mixture.is_textbook
        copies[i].value = collapses(mixture.family.k, points[i]) == 0
    call(mixture.family, families.REFINE, context, copies, count)
    for i in range(count):
        copies[i].vector, copies[i].update = points[i].update, points[i].theta
    raise_to_floors(mixture, context, copies, count)
    for i in range(count):
        hold(mixture, points[i].update, points[i].theta)
    release(context, copies)


cdef void add_term(
    const Operations* table, int operation, double sign, Context* context, Point** points,
    Py_ssize_t count,
) noexcept nogil:
    """Run an operation that yields a `value`, and add sign * value to each point's objective."""
    cdef Py_ssize_t i
    call(table, operation, context, points, count)
    for i in range(count if table.functions[operation] != NULL else 0):
        points[i].objective += sign * points[i].value


cdef void complete(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Finish EVALUATE after the family's step: complete the update and the objective.

    The objective gains the log prior, and loses the term for rows whose component was set by
    design.
    """
    cdef Point** valid = <Point**>allocate(context, count)
    cdef Py_ssize_t n_valid = 0, i
    if valid == NULL:
        return
    complete_update(mixture, context, points, count)
    for i in range(count):
        if points[i].objective > -INFINITY:
            valid[n_valid], n_valid = points[i], n_valid + 1
            points[i].passes[0] += 1
    if mixture.refines:
        refine(mixture, context, valid, n_valid)
    add_term(mixture.structure, structures.DESIGN_TERM, -1, context, valid, n_valid)
    if mixture.has_prior:
        add_term(mixture.family, families.LOG_PRIOR, 1, context, valid, n_valid)
        add_term(mixture.structure, structures.LOG_PRIOR, 1, context, valid, n_valid)
    release(context, valid)


cdef void evaluate(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Carry out EVALUATE: one E-step and M-step at each point's theta."""
    cdef Py_ssize_t i
    for i in range(count if mixture.ties.count else 0):
        keep_ties(mixture, context, points[i], points[i].theta)
    if points[0].flag:
        raise_given_to_floors(mixture, context, points, count)
    family_step(mixture, context, points, count)
    complete(mixture, context, points, count)


cdef void score(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Carry out SCORE: write the gradient within the constraints to each point's `vector`."""
    cdef Py_ssize_t i
    for i in range(count):
        copy_theta(mixture, points[i].vector, points[i].theta)
    call(mixture.family, families.SCORE, context, points, count)
    call_structure(mixture, structures.SCORE, context, points, count)
    for i in range(count):
        equalize(&mixture.ties, points[i].vector, False)
        hold(mixture, points[i].vector, NULL)


cdef void precondition(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Carry out PRECONDITION: multiply each `vector` by the inverse complete-data information.

    The result respects tied and fixed parameters.
    """
    cdef Py_ssize_t i
    if mixture.map.operations.functions[<int>em_map.SCORE] != NULL and not mixture.ties.count:
        precondition_freely(mixture, context, points, count)
    for i in range(count):
        if mixture.ties.count:
            multiply_within(
                &mixture.ties, mixture.family.size, precondition_freely, mixture, context, points[i]
            )
        hold(mixture, points[i].vector, NULL)


cdef void constrain(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Carry out CONSTRAIN: move the parameters in each `vector` back within all constraints."""
    cdef Py_ssize_t i
    call_structure(mixture, structures.CONSTRAIN, context, points, count)
    for i in range(count):
        points[i].flag = True
    call(mixture.family, families.CONSTRAIN, context, points, count)
    raise_to_floors(mixture, context, points, count)
    for i in range(count):
        hold(mixture, points[i].vector, points[i].theta)
        if mixture.ties.count:
            keep_ties(mixture, context, points[i], points[i].vector)


cdef void dispatch(
    const Operations* table, int operation, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Route an operation of the mixture's table to the function that carries it out."""
    cdef const Mixture* mixture = <const Mixture*>table
    cdef Py_ssize_t i
    if operation == em_map.EVALUATE:
        evaluate(mixture, context, points, count)
    elif operation == em_map.SCORE:
        score(mixture, context, points, count)
    elif operation == em_map.PRECONDITION:
        precondition(mixture, context, points, count)
    elif operation == em_map.CONSTRAIN:
        constrain(mixture, context, points, count)
    elif operation == em_map.TOL_FACTOR:
        tol_factor(mixture, context, points, count)
    elif operation == em_map.ESCAPE:
        escape(mixture, context, points, count)
    elif operation == em_map.REVISE:
        revise(mixture, context, points, count)
    elif operation == FAMILY_STEP:
        family_step(mixture, context, points, count)
    elif operation == COMPLETE:
        (complete if points[0].flag else complete_update)(mixture, context, points, count)
    elif operation == LOG_LIKELIHOOD:
        log_likelihood(mixture, context, points, count)
    elif operation == MAKE_START:
        make_start(mixture, context, points, count, False)
    else:
        for i in range(count):
            on_one_model(mixture, operation, context, points[i])


cdef void on_one_model(
    const Mixture* mixture, int operation, Context* context, Point* point
) noexcept nogil:
    """Carry out one of the operations that are not batched over models.

    They call the family only for a model with a variance floor, or with few rows in a component.
    """
    if operation == em_map.MAY_OVERSHOOT:
        point.flag = not (
            mixture.ascends and (mixture.ascends_on_floor or not has_floor(mixture, point))
        )
    elif operation == em_map.ASSESS:
        (<Assessment*>point.vector)[0] = assess(mixture, context, point, &mixture.criteria, NULL)
    elif operation == LAY_FLOORS:
        lay_floors(mixture, context, point)
    elif operation == CATCH_COLLAPSE:
        point.flag = catch_collapse(mixture, context, point)
    elif operation == DENSITY_RANGE:
        point.value = density_range(mixture, context, point)
    elif operation == DIAGNOSE:
        diagnose(mixture, context, point)


cdef void set_up_mixture(Mixture* mixture) noexcept nogil:
    """Fill a mixture's table of operations. Its family, structure and rows must be set."""
    cdef Operations* table = &mixture.map.operations
    cdef const Operations* family = mixture.family
    cdef const Operations* structure = mixture.structure
    cdef int operation
    for operation in range(DIAGNOSE + 1):
        table.functions[operation] = in_batches
    if family.functions[<int>families.SCORE] == NULL:
        table.functions[<int>em_map.SCORE] = table.functions[<int>em_map.ESCAPE] = NULL
    if mixture.floor == NULL:
        table.functions[<int>em_map.REVISE] = NULL
    table.batched = dispatch
    table.calls_python = family.calls_python or structure.calls_python or mixture.rows == NULL
    table.k, table.d, table.size = family.k, family.d, family.size
    table.cache_size, table.statistics_size = family.cache_size, 3 + 2 * family.k
    table.scratch_size = max(family.scratch_size, structure.scratch_size)
    table.model_work = family.model_work + structure.model_work
