"""The compiled plan of a model for samples of one form, which the C API calls a layout."""

from collections.abc import Iterator

import numpy as np

from mixem._kernels.plans import calls
from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Indices
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.fitting.options import Options
from mixem.fitting.planned.made_up import Widths, with_labelled_missing
from mixem.fitting.planned.program import compiled_plan, has_compiled_search
from mixem.fitting.watch import Watch
from mixem.models.preparation import Preparation
from mixem.models.specification import Specification
from mixem.search.multistart import Search


def distributions(model: Specification, layout: Layout) -> Iterator[Indices]:
    """Yield the indices in the parameter vector of each group of probabilities that sum to one."""
    for name in {"weights", *model.latent.shares, *model.family._probabilities}:
        yield from layout.view(np.arange(layout.size), name).reshape(-1, layout.shapes[name][-1])


def search_on(options: Options, prepared: Preparation) -> Search:
    """Bind the model to prepared data, and return a Search on them that has not yet run."""
    return Search.of(options, prepared, prepared.bind()[0], Watch())


@quietly
def searches_on_made_up(options: Options, sample: Sample) -> list[Search]:
    """Bind the model to the made-up rows of `sample`, and return a Search on them.

    A family that takes no missing values gets a second one, for data in which some rows have a
    label but no values.
    """
    model, samples, searches = options.specification, [sample], []
    if model.latent.is_fused and "missing" not in model.family._takes and not sample._is_cut:
        samples.append(with_labelled_missing(sample))
    for rows in samples:
        prepared = Preparation(model, Batch(rows, 1))
        prepared.usable[:] = True  # even if the family has fewer values than components
        searches.append(search_on(options, prepared))
    return searches


def statistics_size(searches: list[Search]) -> int:
    """Return the most numbers that an E-step of these searches gives."""
    return max(search.steps.density.width for search in searches)


@quietly
def compiled_layout(
    options: Options,
    sample: Sample,
    widths: Widths,
    searches: list[Search],
    python: object = None,
    may_take_gil: bool = False,
) -> calls.Layout:
    """Return the Layout for samples like `sample`, from the result of `searches_on_made_up`.

    With `may_take_gil`, the steps that are not compiled go to `python`, which is a Form of
    embedding/form.py.
    """
    model, d = options.specification, widths["x"]
    programs = [plan for search in searches if (plan := compiled_plan(options, search))]
    programs = programs if len(programs) == len(searches) else []
    takes_missing = np.ones(d, bool)
    for invalid in model.family._faults(with_labelled_missing(sample)):
        takes_missing &= ~(invalid.entries[0] & invalid.missing)
    shares = [(entries[0], len(entries)) for entries in distributions(model, model.layout(d))]
    return calls.Layout(
        python, model.layout(d), widths, programs, n_free=model.n_params(d),
        statistics_size=statistics_size(searches), may_take_gil=may_take_gil,
        needs_gil=not (programs and has_compiled_search(options, searches[0])),
        is_chain=model.latent.key == "sequence", threads=options.threads,
        takes_missing=takes_missing, is_count=np.isin(range(d), model.family._count_columns(d)),
        shares=np.array(shares, np.intp).ravel(),
    )  # fmt: skip
