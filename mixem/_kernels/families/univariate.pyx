"""The tables of operations for families of one variable. univariate.pxd has their contract."""
import numpy as np

from libc.math cimport (
    INFINITY, M_PI, NAN, exp, expm1, fabs, fmax, fmin, isfinite, isnan, log, log1p, sqrt,
)
from libc.string cimport memcpy, memset, strcmp

from mixem._kernels.engine.operations cimport Function, Operations, Point
from mixem._kernels.families cimport family as contract
from mixem._kernels.families.encoded cimport (
    EncodedFamily, Encoder, Encoding, RowEncoder, average_statistics, bind_encoded, coefficients_of,
    encode_rows, fewest_events, finite_or_zero, impossible, is_count, is_estimated, log_choose,
    log_factorial, set_up_encoded, statistics_of, sweep_sums, sweep_terms, write_offsets,
)
from mixem._kernels.families.family cimport Binding, clipped, inward, no_count, sweep_with
from mixem._kernels.support.arrays cimport matrix, require
from mixem._kernels.support.gamma_ratios cimport (
    digamma_at, digamma_difference, log_beta, log_gamma_ratio,
)
from mixem._kernels.support.polygamma cimport gamma_shape_at, log_gamma_at, trigamma_at
from mixem._kernels.vector.structs cimport (
    BITS, BITS_PER_BYTE, UNIVARIATE_PARAMETERS, EXPONENTIAL_INTERVAL, GAMMA_INTERVAL, LINEAR,
    NEGATIVE_BINOMIAL, NORMAL_INTERVAL, POINTWISE, SUMS, TERMS, WEIBULL, WEIBULL_INTERVAL,
    Components, Plan, cell, plain_components, plain_plan, round_up, row_weight,
)

include "univariate_registry.pxi"
include "univariate_entries.pxi"
include "univariate_rows.pxi"
include "univariate_steps.pxi"
include "univariate_floors.pxi"
include "continuous_intervals.pxi"
include "count_ranges.pxi"
include "count_intervals.pxi"

include "formulas/beta.pxi"
include "formulas/binomial.pxi"
include "formulas/exponential.pxi"
include "formulas/gamma.pxi"
include "formulas/negative_binomial.pxi"
include "formulas/poisson.pxi"
include "formulas/von_mises.pxi"
include "formulas/weibull.pxi"


cdef void set_up_univariate(
    Univariate* family, const Formulas* formulas, Py_ssize_t k, Py_ssize_t d
) noexcept nogil:
    """Fill in the table `family.encoded.operations` for k components on d columns.

    The table must be bound to data, as by `bind_to_rows`, before its M-step is used.
    """
    cdef Encoder encoder = encoder_for(formulas, d)
    cdef bint is_pointwise = formulas.density == POINTWISE
    cdef Py_ssize_t n_sums = (formulas.n_statistics + 1) * d
    cdef Function* functions = family.encoded.operations.functions
    cdef Plan plan = plain_plan(
        k, encoder.width, formulas.density, TERMS if is_pointwise else SUMS, False, False
    )
    plan.formula = formulas.formula
    set_up_encoded(
        &family.encoded, plan, d, formulas.n_parameters * d,
        UNIVARIATE_PARAMETERS * d if is_pointwise else n_sums, n_sums,
    )
    family.formulas, family.encoded.complete_width = formulas, encoder.complete_width
    family.entry_size = 1 + formulas.n_statistics + formulas.n_parameters * (formulas.widen != NULL)
    family.encoded.operations.cache_size = k * d * family.entry_size
    family.encoded.average_size = 2 * d if is_pointwise else n_sums
    if is_pointwise:
        functions[<int>contract.PREPARE] = prepare_pointwise
        functions[<int>contract.SWEEP] = sweep_terms
    else:
        functions[<int>contract.PREPARE] = prepare_natural
        functions[<int>contract.SWEEP] = sweep_binary if encoder.is_packed else sweep_linear
        functions[<int>contract.LOG_PRIOR] = log_prior
    functions[<int>contract.MAXIMIZE] = maximize
    functions[<int>contract.SCORE] = score
    functions[<int>contract.PRECONDITION] = precondition
    functions[<int>contract.SCALES] = scales
    functions[<int>contract.CONSTRAIN] = constrain
    functions[<int>contract.GUESS] = guess
    functions[<int>contract.LEAVE_BOUNDARY] = leave_boundary
    functions[<int>contract.ON_BOUNDARY] = mark_boundary
    functions[<int>contract.SORT_KEYS], family.encoded.n_keys = locations, d
    functions[<int>contract.BIND] = bind
    if formulas.to_working != NULL:
        functions[<int>contract.TO_WORKING] = to_working
    if formulas.to_public != NULL:
        functions[<int>contract.TO_PUBLIC] = to_public
    if formulas.widen != NULL:
        functions[<int>contract.VARIANCES] = variances
        functions[<int>contract.RAISE_TO] = raise_to
        functions[<int>contract.FLOOR_UPDATE] = floor_update


cdef void bind_to_rows(
    Univariate* family, Context* context, const Sweep* rows, double* average
) noexcept nogil:
    """Bind an exponential family to one data set, by averaging its statistics in one sweep.

    The data set's index is then 0. `average` must hold 2 + family.encoded.average_size doubles, and
    must outlive the table.
    """
    cdef Univariate single
    set_up_univariate(&single, family.formulas, 1, family.encoded.operations.d)
    average_statistics(&single.encoded.operations, context, rows[0], average)
    family.encoded.average = average + 2


cdef void bind(const Operations* table, Context* context, Point* point) noexcept nogil:
    """BIND: store the data set's average, and count the constant columns that force a collapse.

    The column itself is not marked in two cases: in a one-parameter family, where only a column of
    zeros causes a collapse, and for angles, which have two coordinates per column.
    """
    cdef const Formulas* formulas = (<const Univariate*>table).formulas
    cdef Binding* binding = <Binding*>point.request
    cdef Py_ssize_t j
    bind_encoded(table, context, point)
    for j in range(binding.d if formulas.widen != NULL else 0):
        binding.forced += binding.scale[j] == 0
        if formulas.n_parameters > 1 and binding.d == table.d:
            binding.forced_columns[j] = binding.scale[j] == 0


cdef void convert(
    const Univariate* family, void (*formula)(double*) noexcept nogil, double* theta
) noexcept nogil:
    """Apply an in-place conversion of parameters to every entry of a parameter vector."""
    cdef Py_ssize_t entry
    cdef Values values
    for entry in range(n_entries(family)):
        values = values_at(family, theta, entry)
        formula(values.of)
        put_values(family, theta, entry, &values)


cdef void to_working(const Operations* table, Context* _context, Point* point) noexcept nogil:
    convert(<const Univariate*>table, (<const Univariate*>table).formulas.to_working, point.theta)


cdef void to_public(const Operations* table, Context* _context, Point* point) noexcept nogil:
    convert(<const Univariate*>table, (<const Univariate*>table).formulas.to_public, point.theta)


cdef void locations(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """SORT_KEYS: write the location of each component in each column."""
    cdef Py_ssize_t entry
    for entry in range(table.k * table.d):
        point.vector[entry] = location_of(<const Univariate*>table, point.theta, entry)


cdef double location_of(
    const Univariate* family, const double* theta, Py_ssize_t entry
) noexcept nogil:
    """Return the location of one entry (a column of a component), by which components are sorted.
    """
    cdef Values values = values_at(family, theta, entry)
    return location(family.formulas, values.of)


cdef class UnivariateFamily(EncodedFamily):
    """The table of operations for k components of the named family, on d independent columns."""
    cdef Univariate family

    def __cinit__(self, Py_ssize_t k, Py_ssize_t d, str name):
        set_up_univariate(&self.family, registered(name), k, d)
        self.adopt(&self.family.encoded, sizeof(Univariate))


cdef class LinearSweep(EncodedFamily):
    """A table with only SWEEP, for an exponential family whose formulas are written in Python."""
    cdef Univariate family
    cdef Formulas formulas

    def __cinit__(self, Py_ssize_t k, Py_ssize_t d, int n_statistics):
        cdef Operations* table = &self.family.encoded.operations
        self.formulas.density, self.formulas.n_statistics = LINEAR, n_statistics
        set_up_univariate(&self.family, &self.formulas, k, d)
        memset(table.functions, 0, sizeof(table.functions))
        table.functions[<int>contract.SWEEP] = sweep_linear
        self.adopt(&self.family.encoded, 0)
