"""Assembly of the compiled EM map from a family and a latent structure that are bound to data."""

from types import SimpleNamespace
from typing import cast

import numpy as np

from mixem._kernels.engine.mixture import MixtureMap, most_spurious_rows
from mixem._kernels.families.composite import EncodedRows
from mixem._support.types import Floats, Mask
from mixem.data.units import units_of
from mixem.families import adapter as families
from mixem.families.composite.density import CompositeDensity
from mixem.families.density import MOST_DENSITIES
from mixem.families.steps import Steps
from mixem.latent import Latent
from mixem.latent import adapter as structures
from mixem.models.hooks import Hooks
from mixem.models.inner_components import inner_components
from mixem.models.specification import Specification


def few_rows_of(specification: Specification, d: int) -> float:
    """The largest number of rows at which a narrow component is still considered spurious."""
    return most_spurious_rows(specification.family._rows_to_interpolate(d))


def row_work(specification: Specification, d: int) -> float:
    """A rough count of the operations of an E-step, for one exact row."""
    k = specification.k
    return k * float(specification.family._row_work(d) + specification.latent.row_work(k))


def may_be_empty(steps: Steps, held: Mask | None) -> Mask | None:
    """Return a mask `(k,)` of the components that may have no rows without being degenerate.

    These are the components with a fixed weight, and those without parameters. If one of the latter
    has no rows, nothing is left unknown: its weight is just on the boundary.
    """
    if held is None:
        return steps.idle
    return steps.layout.weights(held) | (False if steps.idle is None else steps.idle)


def given_floor(specification: Specification, steps: Steps) -> Floats | None:
    """Return the user's variance floor as `(1, k, d)`, or None if none was given.

    It is raised where necessary to the lowest floor that the family can enforce.
    """
    if (given := specification.given_floor) is None:
        return None
    return steps.workable(np.zeros((1, *steps.floored.shape)) + given)


def base_floor(specification: Specification, steps: Steps) -> Floats | None:
    """Return the variance floors that apply from the start of a fit, as `(data sets or 1, k, d)`.

    They are the maximum of the user's floor and the floor of densities that compete with counts.
    """
    if (least := given_floor(specification, steps)) is None:
        return steps.count_floor
    return least if steps.count_floor is None else np.maximum(least, steps.count_floor)


def _encoded(steps: Steps, latent: Latent, hooks: Hooks) -> EncodedRows | None:
    """Return the rows encoded for the compiled E-step, or None if the E-step must run in Python."""
    if not steps.batch.is_whole or steps.batch.sample._is_cut or hooks.in_single is not None:
        return None
    if latent.is_fused:
        return EncodedRows(steps.rows)
    # Python's E-step checks that each unit of a very long data set fits in memory.
    if (
        not latent.kernel.has("weigh")
        or steps.data_summary.longest * steps.layout.k > MOST_DENSITIES
    ):
        return None
    rows, summaries = steps.rows, cast(CompositeDensity, steps.density).summaries
    units, repeats = latent.unit_rows(rows), rows.sample._repeats if rows.sample._key else None
    table = None if units is None else units.table
    return EncodedRows(rows, units_of(rows).bounds, table, repeats, summaries)


def _ties(specification: Specification, steps: Steps, refines: bool) -> dict[str, object]:
    """Return the compiled map's fields for equality constraints and individually fixed entries.

    Raises ValueError if the model or the data do not support such constraints.
    """
    if (constraints := specification.constraints) is None:
        return {"ties": None}
    layout, family, sample = steps.layout, specification.family, steps.batch.sample
    is_latent, in_family = layout.places(layout.latent), specification.ties_family(steps.batch.d)
    obstacles = {
        f"{family!r}, which has no score": not steps.has_score,
        "truncated rows": sample.window is not None,
        "a field": specification.latent.has_memory,
        "rows with error_variance": in_family and sample.error_variance is not None,
        f"{family!r}, whose covariances are constrained already": in_family
        and not steps.exact_score,
        f"an algorithm of {family!r} that has several cycles (use its default)": in_family
        and refines,
    }
    for what in filter(obstacles.get, obstacles):
        raise ValueError(f"equal parameters and single fixed entries cannot be used with {what}")
    return {
        "ties": constraints.arrays(),
        "family_end": layout.size - is_latent[layout.k :].sum(),
        "ties_family": in_family,
        "ties_structure": constraints.groups[is_latent].any(),
    }


def mixture_map(
    specification: Specification,
    steps: Steps,
    latent: Latent,
    hooks: Hooks,
    *,
    held: Mask | None,
    base: Floats | None,
    is_textbook: bool,
    thin_rows: float,
) -> MixtureMap:
    """Build the compiled EM map of a mixture. _kernels/engine/mixture.pxd explains its fields."""
    batch, layout, data_summary, floor = (
        steps.batch,
        steps.layout,
        steps.data_summary,
        steps.data_floor,
    )
    family = specification.family
    # A constrained M-step is not the textbook's.
    is_textbook &= not specification.ties_family(batch.d)
    extrapolates, overrides = steps.extrapolates and not is_textbook, steps.overrides(is_textbook)
    table = families.table_of(steps, overrides)
    # Two cases are exempt from the test for spurious components. Users who give a floor, or turn it
    # off, have said themselves how narrow a component may be. And on rows with measurement error, a
    # component gains nothing by being narrower than the noise.
    is_exempt = floor is None and "floor" in family._traits
    is_exempt |= batch.sample.error_variance is not None
    is_tied_together = batch.sample._key is not None and layout.k > 1
    may_regroup = is_tied_together and held is None and specification.constraints is None
    model = SimpleNamespace(
        is_fused=latent.is_fused,
        starts_in_python=table.calls_python and steps.start is not None,
        needs_whole_sets=steps.density.whole_sets,
        held=held,
        given=steps.given,
        **_ties(specification, steps, extrapolates or "refine" in overrides),
        idle=steps.idle,
        has_several_families=bool(layout.owners),
        places=layout.component_places,
        inner=inner_components(steps) if may_regroup else None,
        start_steps=steps.start_steps,
        flatness=steps.flatness,
        has_score=steps.has_score,
        is_textbook=is_textbook,
        refines=extrapolates or "refine" in overrides,
        has_prior=specification.prior is not None,
        ascends=steps.ascends
        and latent.ascends
        and not (extrapolates or specification.constraints),
        ascends_on_floor=steps.ascends_on_floor,
        sweep_work=(batch.rows if batch.is_whole else data_summary.n_positive)
        * row_work(specification, batch.d),
        total=data_summary.total,
        row_weight=data_summary.row_weight,
        forced=steps.forced_collapse,
        forced_columns=steps.forced_columns,
        redundant_columns=steps.redundant_columns,
        floored=steps.floored,
        base=base,
        has_count_floor=steps.count_floor is not None,
        floor=floor and floor.least,
        resolution=floor and floor.resolution,
        dimension=specification.n_params(batch.d),
        thin_rows=thin_rows,
        floor_is_given=specification.given_floor is not None,
        may_be_empty=may_be_empty(steps, held),
        few_rows=0 if is_exempt else few_rows_of(specification, batch.d),
    )
    return MixtureMap(
        table, structures.table_of(latent),
        None if table.calls_python else _encoded(steps, latent, hooks),
        steps.points.table if batch.is_whole else None,
        floor.exact.table if floor and floor.data_summary.batch.is_whole else None, hooks, model,
        batch.threads,
    )  # fmt: skip
