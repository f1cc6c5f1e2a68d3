"""The tables of operations for categorical, multinomial and Dirichlet-multinomial components.

The beta-binomial is a Dirichlet-multinomial with two categories.
"""
from libc.math cimport INFINITY, NAN, fabs, fmax, fmin, isfinite, isnan, log, sqrt
from libc.string cimport memcpy, memset

from mixem._kernels.engine.operations cimport Context, Function, Operations, Point
from mixem._kernels.families cimport family as contract
from mixem._kernels.families.encoded cimport (
    Encoded, EncodedFamily, Encoder, Encoding, RowEncoder, coefficients_of, dispersion_range,
    fewest_events, impossible, is_count, is_estimated, log_choose, set_up_encoded,
    statistics_of, sweep_sums, sweep_terms, write_offsets,
)
from mixem._kernels.families.family cimport Sweep, kept, no_count
from mixem._kernels.structures.proportions cimport mark_shares
from mixem._kernels.support.arrays cimport indices
from mixem._kernels.support.runtime cimport total_of
from mixem._kernels.vector.structs cimport (
    BITS, BITS_PER_BYTE, UNIVARIATE_PARAMETERS, LINEAR, POINTWISE, POLYA, SUMS, TERMS, Components,
    Plan, cell, plain_components, plain_plan, round_up,
)

include "discrete_rows.pxi"
include "formulas/multinomial.pxi"
include "formulas/dirichlet_multinomial.pxi"
