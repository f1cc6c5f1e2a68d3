"""Categorical and multinomial components, whose parameters are probabilities that sum to one."""

from abc import abstractmethod
from collections.abc import Iterable
from itertools import count
from typing import Any, Self

import numpy as np

from mixem._kernels.families.discrete import CodeEncoder, CountEncoder, SimplexFamily
from mixem._support import checks
from mixem._support.description import Description
from mixem._support.layout import Layout
from mixem._support.numerics import quietly, some, stats
from mixem._support.types import Floats, Indices, Mask, Params, Random
from mixem.data.convert.arrays import ColumnNames
from mixem.data.convert.levels import Names, level_name
from mixem.data.sample import Sample
from mixem.families.base import BuiltIn, Family
from mixem.families.bound import Binding
from mixem.families.contracts.data import Fault
from mixem.families.contracts.parameters import Entries, by_column, require_all
from mixem.families.contracts.presentation import Heading
from mixem.families.discrete.simplex import SimplexSteps, count_unseen
from mixem.families.encoded import Encoded
from mixem.families.numerics.stacked import Stacked
from mixem.families.steps import Steps
from mixem.families.tails import Tails, of_scipy, sums_before
from mixem.families.univariate.base import is_count

MOST_LEVELS = 1000  # the limit on the levels of one column


def _checked_probabilities(p: Floats) -> Floats:
    """Check that p is non-negative and sums to 1 along its last axis, and renormalise small
    errors."""
    require_all(p >= 0, "p", p, "not be negative")
    total = p.sum(axis=-1, keepdims=True)
    require_all(abs(total - 1) <= 1e-6, "p", total, "sum to 1")
    return np.where(abs(total - 1) <= 1e-12, p, p / total)


def _checked_levels(levels: Any) -> int | Names:
    """Validate `levels`, and return their number or a tuple of their names.

    A list of the codes 0, 1, ... is returned as its length.
    """
    if isinstance(levels, Iterable):
        names = tuple(map(level_name, symbols := list(levels)))
        if len(set(names)) < len(names):
            raise ValueError(f"levels must all be different, not {levels!r:.60}")
        is_codes = symbols == list(range(len(symbols)))
        levels = len(names) if is_codes else names
    count = len(levels) if isinstance(levels, tuple) else checks.integer("levels", levels, 1)
    if count > MOST_LEVELS:
        raise ValueError(f"there are {count:,} levels, and the limit is {MOST_LEVELS:,}")
    return levels if isinstance(levels, tuple) else count


class Categorical(Encoded):
    """Categorical components, with probabilities `p` `(k, d, levels)`: latent class analysis.

    The data are codes 0, 1, ..., or a table's categorical columns. A column's levels go up to its
    highest code, and beyond them `p` is zero. Only levels that occur count in `n_params`.

    The conjugate `Prior` adds `shrinkage` (0.1) average rows of the data to each component.

    Parameters
    ----------
    levels
        The alphabet of every column: the number of codes, or a list of the symbols in their order.
        A symbol that does not occur in the fitted rows is then still valid, and has a probability
        of about zero.

    Examples
    --------
    >>> import mixem
    >>> x = [[0, 0, 0], [0, 0, 1], [0, 1, 0], [2, 2, 2], [2, 1, 2], [1, 2, 2]]
    >>> model = mixem.fit(x, mixem.Categorical(), k=2).model
    >>> model.params["p"].shape, model.predict(x).tolist()
    ((2, 3, 3), [0, 0, 0, 1, 1, 1])
    """

    __module__ = "mixem"
    parameters = _probabilities = ("p",)
    _takes = frozenset({"missing", "prior"})
    discrete = True
    _declared_traits = frozenset({"adds", "extremes", "levels"})
    _used: Mask  # (d, levels): the levels that each column has
    levels: int | Names | None = None

    def __init__(self, levels: int | Iterable[object] | None = None) -> None:
        if levels is not None:
            self._set(levels=_checked_levels(levels))

    def _settings(self) -> dict[str, Any]:
        listed = list(self.levels) if isinstance(self.levels, tuple) else self.levels
        return {} if listed is None else {"levels": listed}

    @property
    def _n_levels(self) -> int | None:
        return len(self.levels) if isinstance(self.levels, tuple) else self.levels

    @quietly
    def _sized(self, sample: Sample) -> Self:
        if self._n_levels is not None:
            return self._with(_used=np.ones((sample.x.shape[1], self._n_levels), bool))
        codes = is_count(sample.x) & (sample.x < MOST_LEVELS)
        if sample.weight is not None:
            codes &= sample.weight[:, None] > 0
        highest = sample.x.max(axis=0, where=codes, initial=0)
        return self._with(_used=np.arange(highest.max() + 1) <= highest[:, None])

    def _layout(self, k: int, d: int) -> Layout:
        return Layout(k, {"p": (k, *self._used.shape)})

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        p = params["p"][:, None] if params["p"].ndim == 2 else params["p"]
        if p.ndim != 3 or len(p) != k or p.size == 0:
            raise ValueError(f"p must have shape ({k}, d, levels), not {params['p'].shape}")
        if self._n_levels not in (None, p.shape[2]):
            raise ValueError(f"p has {p.shape[2]} levels, but the family has {self._n_levels}")
        used = np.logical_or.accumulate(some(p > 0, 0)[:, ::-1], axis=1)[:, ::-1]
        used |= self.levels is not None
        return self._with(_used=used), p.shape[1], {"p": _checked_probabilities(p)}

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return {"p": Entries(int(self._used.sum()) - d)}

    def _count_unseen(self, k: int, params: Params, fixed: dict[str, Mask]) -> Indices:
        return count_unseen(params["p"], self._used, fixed.get("p"))

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        return {
            " ".join(filter(None, ["p", name, str(level)])): params["p"][:, j, code]
            for j, (name, levels) in enumerate(names)
            for code, level in zip(range(self._used[j].sum()), levels or count(), strict=False)
            if params["p"][:, j, code].any()
        }

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        def term(column: int, code: int) -> str:
            name, levels = names[column]
            return f"{name}[{levels[code] if code < len(levels) else code}]"

        return {"p": Description(term, 2, exists=self._used)}

    def _outside(self, sample: Sample) -> list[Fault]:
        demand = (
            f"Categorical() needs the codes 0, 1, ... of the model's levels, below {MOST_LEVELS:,}"
        )
        return [Fault(self._impossible(sample), demand)]

    def _row_work(self, d: int) -> float:
        return 30 + int(self._used.sum())

    def _rows_needed(self, d: int) -> int:
        return 1

    def _encoder(self, d: int) -> CodeEncoder:
        return CodeEncoder(self._used.sum(axis=1, dtype=np.intp))

    def _kernel(self, k: int, d: int) -> SimplexFamily:
        return SimplexFamily(k, d, self._used.sum(axis=1, dtype=np.intp), self._used.shape[1], True)

    def _bind(self, binding: Binding) -> Steps:
        return SimplexSteps(self, binding, self._used)

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        """Impute each entry by its most probable code, since codes have no mean."""
        columns = params["p"].swapaxes(0, 1)
        return np.column_stack([(posterior @ p).argmax(axis=1) for p in columns]).astype(float)

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        x = np.empty(sample.x.shape)
        for c, j in np.ndindex(params["p"].shape[:2]):
            p = params["p"][c, j]
            x[labels == c, j] = rng.choice(len(p), int((labels == c).sum()), p=p)
        return x

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        return self, {"p": params["p"][:, kept, : self._used[kept].sum(axis=1).max()]}

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        """Return each entry's log tail probabilities, with the levels ordered by their codes."""
        x, p = np.nan_to_num(sample.x[:, None]), np.pad(params["p"], [(0, 0), (0, 0), (1, 1)])

        def at(table: Floats, codes: Floats) -> Floats:
            places = (codes + 1).clip(0, p.shape[2] - 1).astype(np.intp)
            return np.log(table[np.arange(len(p))[:, None], np.arange(p.shape[1]), places])

        return Tails.discrete(
            at(p.cumsum(axis=2), np.ceil(x) - 1),
            at(p, np.where(is_count(x), x, -1)),
            at(p[..., ::-1].cumsum(axis=2)[..., ::-1], np.floor(x) + 1),
        )

    def _distribution(self, params: Params) -> Any:
        return Stacked([stats.rv_discrete(values=(range(len(p)), p)) for p in params["p"][:, 0]])


class RowsOfCounts(Encoded):
    """Base class of the families for rows of counts over categories, conditional on each row's
    total.

    Each column is a category. The family has one parameter, of shape `(k, d)`.
    """

    _takes = frozenset({"totals"})
    discrete = True

    @abstractmethod
    def _category_probabilities(self, params: Params, labels: Indices, rng: Random) -> Floats:
        """Return the category probabilities `(n, d)` for one draw from each component in
        `labels`."""

    def _layout(self, k: int, d: int) -> Layout:
        if d < 2:
            name = type(self).__name__
            raise ValueError(f"{name} needs a column of counts for each of several categories")
        return Layout(k, {self.parameters[0]: (k, d)})

    def _outside(self, sample: Sample) -> list[Fault]:
        return [Fault(self._impossible(sample), f"{self!r} needs whole numbers from 0")]

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        raise ValueError(f"a missing row of {self!r} has no total, so it cannot be imputed")

    def _conditions(self, sample: Sample) -> Sample:
        return sample._with(trials=np.nansum(sample.x, axis=1, keepdims=True, dtype=float))

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        if sample.trials is None or sample.trials.shape[1] > 1:
            raise ValueError(f"to draw from {self!r}, give each row's total as trials")
        totals = sample.trials[:, 0].astype(np.int64)
        return rng.multinomial(totals, self._category_probabilities(params, labels, rng)).astype(
            float
        )


class Multinomial(RowsOfCounts):
    """Multinomial counts over the columns, with probabilities `p` `(k, d)`, given each row's total.

    The conjugate `Prior` adds `shrinkage` (0.1) average rows of the data to each component.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.Multinomial(), [0.4, 0.6], p=[[0.2, 0.8], [0.7, 0.3]])
    >>> x, _ = truth.sample(5000, seed=0, trials=20)
    >>> mixem.fit(x, mixem.Multinomial(), k=2).model.params["p"].round(1).tolist()
    [[0.2, 0.8], [0.7, 0.3]]
    """

    __module__ = "mixem"
    parameters = _probabilities = ("p",)
    _takes = frozenset({"prior", "totals"})
    _declared_traits = BuiltIn._declared_traits | {"sparse"}

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        p = by_column("p", params["p"], k)
        return self, p.shape[1], {"p": _checked_probabilities(p)}

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return {"p": Entries(d - 1)}

    def _count_unseen(self, k: int, params: Params, fixed: dict[str, Mask]) -> Indices:
        return count_unseen(params["p"][:, :, None], np.ones((1, 1), bool), fixed.get("p"))

    def _row_work(self, d: int) -> float:
        return 30 + 7 * d

    def _rows_needed(self, d: int) -> int:
        return 1

    def _encoder(self, d: int) -> CountEncoder:
        return CountEncoder(d, False)

    def _kernel(self, k: int, d: int) -> SimplexFamily:
        return SimplexFamily(k, d, np.array([d], np.intp), d, False)

    def _bind(self, binding: Binding) -> Steps:
        return SimplexSteps(self, binding, np.ones((1, binding.data_summary.batch.d), bool))

    def _category_probabilities(self, params: Params, labels: Indices, rng: Random) -> Floats:
        return params["p"][labels]

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        """Return each count's log tail probabilities, conditional on the earlier columns in
        `order`.

        The count is then binomial, with the remainder of the row's total as its trials.
        """
        x, p = sample.x[:, None], params["p"]
        remaining = np.nan_to_num(x + sums_before(x, order[::-1]))
        conditional = np.where(p > 0, p / (p + sums_before(p, order[::-1])), 0)
        return of_scipy(stats.binom(remaining, conditional), x)
