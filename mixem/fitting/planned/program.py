"""Conversion of a model that is bound to made-up rows into the structs that a fit from C uses.

_kernels/plans/form.pxi declares those structs.
"""

from typing import Any

import numpy as np

from mixem._kernels.plans.calls import FIELDS, LOCATORS, CompiledPlan, Part
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices
from mixem.data.sample import Sample
from mixem.families.background import PointMass
from mixem.families.base import Family
from mixem.families.composite.family_list import FamilyList
from mixem.families.composite.steps import CompositeSteps
from mixem.families.steps import Steps
from mixem.families.table_density import TableDensity
from mixem.fitting.options import Options
from mixem.fitting.redundant import may_be_narrowed
from mixem.models import preparation
from mixem.models.compiled import given_floor, row_work
from mixem.models.em_map import EMMap
from mixem.models.mixture import Mixture
from mixem.search import policy, starts
from mixem.search.assessment import thin_rows_of
from mixem.search.multistart import Search


def _field_of(sample: Sample, values: object) -> int:
    """Return the C number of the sample's field that is the array `values`, or -1 if none is."""
    given = (number for name, number in FIELDS.items() if getattr(sample, name) is values)
    return -1 if values is None else next(given, -1)


def _single_part(family: Family, steps: Steps, traits: dict[str, Any], *place: Indices) -> Part:
    """Return the compiled Part of a family that has no parts, after completing its `traits`.

    `place` is the numbers of its components and of its columns within its parent.
    """
    assert isinstance(steps.density, TableDensity)
    sample, encoding = steps.batch.sample, steps.density.encoding(steps.batch.sample)
    is_located = family._locate(sample) is not sample.x
    traits["locator"] = LOCATORS["encoder" if is_located else "values"]
    traits["skips_missing"] = steps.density.skips_missing
    if encoding is not None:
        traits["sizes"], traits["table"] = (
            _field_of(sample, encoding.sizes),
            _field_of(sample, encoding.table),
        )
        if encoding.sizes is not None and traits["sizes"] < 0:
            traits["trials"] = encoding.sizes.item()
    if family.parameters:
        layout = family._layout(steps.layout.k, steps.batch.d)
        traits["n_keys"] = family._sort_keys(layout, np.ones((1, layout.size))).shape[2]
    components, columns = place
    encoder = None if encoding is None else encoding.encoder
    return Part(
        traits, steps.kernel, encoder, components, columns, [], np.zeros((0, steps.batch.d))
    )


def _part(
    family: Family, steps: Steps, components: Indices, columns: Indices, **traits: Any
) -> Part:
    """Return the compiled Part of a family, with those of its parts if it is composite.

    `components`, `columns` and `traits` describe the family's position within its parent.
    """
    traits |= {
        "n_coordinates": steps.points.d, "sizes": -1, "table": -1, "trials": 0, "n_keys": 0,
        "skips_missing": False, "skips_all_missing": False,
    }  # fmt: skip
    if not isinstance(steps, CompositeSteps):
        return _single_part(family, steps, traits, components, columns)
    d, fitted = steps.batch.d, [i for i, part in enumerate(steps.parts) if part.names]
    traits["skips_all_missing"] = steps.density.skips_all_missing
    if isinstance(family, FamilyList):
        member = family._locating_member(steps.batch.sample)
        traits["locator"] = LOCATORS["values"] if member is None else member
    else:
        traits["locator"], fitted = LOCATORS["parts"] if family._members else 0, fitted[:1]
    parts = [
        _part(
            part.family, member, part.components, np.array(part.places(d), np.intp),
            first=slot.place.start, is_sorted=i in fitted,
        )
        for i, (part, slot, member) in enumerate(steps._each())
    ]  # fmt: skip
    masses = [part.family for part in steps.parts if part.columns is None]
    atoms = [np.broadcast_to(mass.value, d) for mass in masses if isinstance(mass, PointMass)]
    return Part(traits, steps.kernel, None, components, columns, parts, np.reshape(atoms, (-1, d)))


def _places(layout: Layout) -> Indices:
    """Return the indices of each component's entries in the parameter vector, as a flattened table
    with one row for each component.

    These entries move together when the components are sorted. Short rows are padded by repeating
    the index of the component's mixing weight.
    """
    found: list[list[int]] = [[] for _ in range(layout.k)]
    for name, entries in layout.views(np.arange(layout.size, dtype=float)).items():
        if name not in layout.shared or name in layout.latent:
            for c, indices in zip(layout.owners_of(name), entries, strict=True):
                found[c] += np.ravel(indices).tolist()
    longest = max(map(len, found))
    return np.array([row + row[:1] * (longest - len(row)) for row in found], np.intp).ravel()


def constants(options: Options, problem: EMMap) -> Floats:
    """Return a public parameter vector with the entries that no fit changes, and NaN elsewhere."""
    theta: Floats = problem.steps.density.public(np.full((1, problem.size), np.nan))[0]
    if problem.held is None:
        return theta
    init, values = options.init, options.specification.values
    return np.where(problem.held, init._theta if isinstance(init, Mixture) else values, theta)  # type: ignore[arg-type]


def has_compiled_search(options: Options, search: Search) -> bool:
    """Return whether the starts and the search can run without Python under these options."""
    init = options.init
    has_compiled_starts = not isinstance(init, str) or init == "auto" or init in starts.BY_CENTERS
    return search.is_compiled and has_compiled_starts and not options.single


def _rules(options: Options, steps: Steps) -> dict[str, Any]:
    """Return the members of the struct `Rules`: the decisions about preparing, starting and
    reporting a fit that do not depend on the data."""
    model, sample, d = options.specification, steps.batch.sample, steps.batch.d
    latent, init, layout = model.latent, options.init, model.layout(d)
    is_chain, is_named = latent.key == "sequence", isinstance(init, str)
    method, is_hard = starts.BY_CENTERS.get(str(init) if is_named else "", (-1, True))
    return {
        "is_chain": is_chain,
        "has_groups": sample.group is not None,
        "drops_all_missing": preparation.drops_all_missing(model),
        "merges_rows": preparation.merges_rows(model, sample),
        "most_distinct": preparation.most_distinct_share(model, d),
        "groups_missing": preparation.groups_missing(model, sample),
        "n_summary": latent.n_summary,
        "starts": options.start_rule(steps, options.searches),
        "method": method,
        "is_hard": is_hard,
        "has_units": starts.depends_on_units(options, steps),
        "starts_in_time_order": method < 0 and starts.starts_in_time_order(options),
        "row_work": row_work(model, d),
        "most_rows": 2 * options.subsample_size(d) if options.most_starts > 1 else np.inf,
        "most_entries": policy.HUGE,
        "drops_redundant_columns": may_be_narrowed(options),
        "tol": options.tol,
        "thin_rows": thin_rows_of(model.family, d),
        "is_sorted": is_named and model.is_even,
        "matrix": layout.slices["transition"].start if is_chain else -1,
    }


def compiled_plan(options: Options, search: Search) -> CompiledPlan | None:
    """Return the tables and settings with which C fits this model, or None if the E-step, the
    M-step or the check of the rows needs Python."""
    problem, steps, model, init = search.model, search.steps, options.specification, options.init
    d, noise = steps.batch.d, steps.batch.sample.error_variance
    if problem.compiled.calls_python or (noise is not None and noise.ndim == 3):
        return None
    if "nested" in model.family._traits:  # whose inner components only Python sorts
        return None
    if model.latent.key == "sequence" and steps.batch.sample.concomitants is not None:
        return None  # C has only the concomitants of whole units
    family = _part(model.family, steps, np.arange(model.k), np.arange(d), first=0, is_sorted=True)
    if not family.can_bind:
        return None
    beside_counts = preparation.densities_beside_counts(model, steps)
    floor = given_floor(model, steps)
    return CompiledPlan(
        _rules(options, steps), family, problem.compiled, search.settings(),
        start=steps.density.working(init._theta[None])[0] if isinstance(init, Mixture) else None,
        constants=constants(options, problem), given_floor=None if floor is None else floor[0],
        beside_counts=beside_counts if beside_counts.any() else None, kinds=model.kinds(d),
        places=_places(model.layout(d)),
    )  # fmt: skip
