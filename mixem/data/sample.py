"""What was observed."""

from collections.abc import Callable, Collection, Sequence
from operator import attrgetter, itemgetter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mixem._support.text import listing
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.convert.arrays import ColumnNames, native, place
from mixem.data.convert.levels import Levels, as_levels
from mixem.data.convert.tables import ColumnFilter, as_matrix
from mixem.data.fields import FIELDS, check_missing_concomitants, fields_where
from mixem.data.formula.methods import FormulaMethods
from mixem.data.label_names import joined_labels
from mixem.data.terms import Terms, common_terms

_ENTRIES_AT_ONCE = 1 << 20
_KEYS, _BY_CELL = fields_where(cut="key"), fields_where(cut="cell")
_ALL_OR_NONE = [
    name
    for name, own in FIELDS.items()
    if own.check and not own.default and own.cut not in ("table", "pair")
]
_BY_ROW, _NO_ROWS = ("x", *FIELDS), (type(None), tuple)
BARE: dict[str, Any] = dict.fromkeys([*FIELDS, "levels", "label_names"])


class Sample(FormulaMethods):
    """Observations, with what else is known of each row.

    Parameters
    ----------
    x
        `(n,)` or `(n, d)`: an array, a list, or a pandas, Polars or Arrow table. A float32 or
        float64 array is not copied, so leave it unchanged while the sample is in use.
    weight
        Frequencies. Integer weights equal repeated rows, and zero equals removal.
    label
        The known component of each row, or -1. Or a text for each, with None for an unknown one.
    stratified
        True, or a mask, for labelled rows whose numbers were set by design. They say nothing of
        the proportions.
    upper
        For one column: the value lies in `[x, upper]`. Equal means exact, `inf` is
        right-censored, and `x = -inf` is left-censored.
    window
        For one column: `(low, high)`, outside which nothing could be observed. Either end may have
        a value for each row, as in late entry. The ends are inside, so `(1, inf)` lacks the zeros.
    trials, exposure
        Of binomial and of Poisson counts: one number, one for each row, or one for each cell.
    covariates
        `(n,)` or `(n, p)`: the regressors. A table's columns may be categorical, or text.
    concomitants
        Like `covariates`: the weights are a multinomial logit of them.
    error_variance
        The known noise on each row: `(n,)` or `(n, d)` variances, or `(n, d, d)` matrices. Normal
        components are then those of the values without it.
    group
        A key for each row. Rows with one key share a component, and need not be adjacent. For
        `fit_mixed` it is the grouping factor, or several as columns.
    sequence
        For `latent=Markov()`: a key for each row. Rows with one key are one series, in their order,
        and series are independent. Without it all rows are one series.

    Attributes
    ----------
    x
        Always `(n, d)`, and read-only. The fields that may have columns have two axes too.
    columns, covariate_names, label_names
        A table's column names, and the text labels in the order of their components. Or None.
    levels
        None, or for each column the names of its levels if it is categorical, and else None.
        `x` then holds their places in that tuple.

    Raises
    ------
    ValueError
        If a field has another length than `x`, or a value that it cannot have. It names the row.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       section 3.
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 3.3.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> visits = mixem.Sample([0, 1, 0, 7, 9, 8], group=["a", "a", "b", "c", "c", "d"])
    >>> visits
    <Sample: 6 rows, 1 columns, with group>
    >>> mixem.fit(visits, mixem.Poisson(), k=2).model.predict(visits).tolist()
    [0, 0, 0, 1, 1, 1]
    >>> np.asarray(visits).shape
    (6, 1)
    """

    __module__ = "mixem"
    x: Array
    weight: Floats | None
    label: Array | None
    stratified: Mask | None
    upper: Floats | None
    trials: Floats | None
    exposure: Floats | None
    covariates: Floats | None
    concomitants: Floats | None
    error_variance: Floats | None
    group: Array | None
    sequence: Array | None
    columns: ColumnNames
    levels: Levels
    label_names: ColumnNames
    _terms: dict[str, Terms] = {}  # noqa: RUF012  (of the tables; it is replaced, never changed)
    _unit_weight: Floats | None
    _factor_names: ColumnNames = None  # of a table of groups
    _flat: bool
    _count_columns: tuple[int, ...] = ()  # those of x that a family has taken for counts
    _has_default_labels = False  # x came as a table with the labels 0, 1, 2 ...
    # If it has one, its rows only stand in for the chunks of that Source: see chunks.preview.
    _source: Any = None

    def __init__(
        self,
        x: Any,
        *,
        weight: ArrayLike | None = None,
        label: ArrayLike | None = None,
        stratified: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        window: tuple[ArrayLike, ArrayLike] | None = None,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        covariates: Any = None,
        concomitants: Any = None,
        error_variance: Any = None,
        group: Any = None,
        sequence: Any = None,
    ) -> None:
        given = locals()
        matrix, columns, levels, flat, has_default_labels = as_matrix(x, "x")
        if matrix.shape[1] == 0:
            raise ValueError("x has no columns")
        self.__dict__.update(BARE)
        self._set(x=matrix, columns=columns, levels=levels, _flat=flat)
        self.__dict__["_has_default_labels"] = has_default_labels
        for name, field in FIELDS.items():
            if field.check is not None and given[name] is not None:
                self._set(**{name: field.check(given[name], self)})
        check_missing_concomitants(self)

    @classmethod
    def _bare(cls, x: Floats) -> Self:
        """Of a matrix of doubles, for use at once."""
        sample = object.__new__(cls)
        sample.__dict__.update(BARE, x=native(x), columns=None, _flat=False)
        return sample

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**BARE | state)  # an older pickle lacks the newer fields
        if self.covariates is not None and not self._terms:
            terms = Terms(self.covariates.shape[1], self.__dict__.pop("covariate_names"))
            self._set(_terms={"covariates": terms})

    @property
    def covariate_names(self) -> ColumnNames:
        return None if self.covariates is None else self._terms["covariates"].names

    @property
    def window(self) -> tuple[Any, Any] | None:
        ends = self.__dict__["window"]
        return (ends[:, 0], ends[:, 1]) if isinstance(ends, np.ndarray) else ends

    @property
    def _has_row_windows(self) -> bool:
        """Whether rows differ in their chance of lying in the window."""
        if (ends := self.__dict__["window"]) is None:
            return False
        are_alike = self.trials is self.exposure is self.covariates is None
        return isinstance(ends, np.ndarray) or not are_alike

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is None:  # which NumPy 1 does not know
            return np.asarray(self.x, dtype)
        return np.array(self.x, dtype, copy=copy)

    def __getstate__(self) -> dict[str, Any]:
        if self._source is None:
            return self.__dict__
        return self.__dict__ | {"_source": self._source.gone()}

    def __sizeof__(self) -> int:
        return sum(values.nbytes for values in self._by_row().values())

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        given = f", with {', '.join(self._given)}" if self._given else ""
        return f"<Sample: {len(self):,} rows, {self.x.shape[1]:,} columns{given}>"

    @property
    def _given(self) -> list[str]:
        return [name for name in FIELDS if self.__dict__[name] is not None]

    @property
    def _key(self) -> str | None:
        """The field that says which rows are one unit. Without one, each row is a unit."""
        for name in _KEYS:
            if (keys := self.__dict__[name]) is not None:
                if keys.ndim > 1:
                    raise ValueError("a group of several columns is for fit_mixed")
                return name
        return None

    @property
    def _factors(self) -> list[Array]:
        """The columns of `group`."""
        if self.group is None:
            return []
        return list(self.group.T) if self.group.ndim > 1 else [self.group]

    @property
    def _is_ordered(self) -> bool:
        """Whether the rows of a unit have an order, and the unit's weight."""
        return (key := self._key) is not None and FIELDS[key].is_ordered

    @property
    def _is_cut(self) -> bool:
        return self.upper is not None or self.window is not None

    @property
    def _weights(self) -> Floats:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def _strata(self) -> Array:
        """The label of each stratified row, and -1 for the others."""
        if self.stratified is None or self.label is None:
            return np.full(len(self), -1)
        return np.where(self.stratified, self.label, -1)

    def _by_row(self) -> dict[str, Array]:
        values = self.__dict__
        return {name: values[name] for name in _BY_ROW if type(values[name]) not in _NO_ROWS}

    @property
    def _repeats(self) -> Floats | None:
        """How often each row counts within its unit."""
        if self._is_ordered:
            return None
        if self.weight is None or self._unit_weight is None:
            return self.weight
        return self.weight / np.where(self._unit_weight > 0, self._unit_weight, 1)

    def _each_once(self) -> Self:
        """With every unit counted once, for results by row."""
        if self._key is None or self._repeats is None:
            return self._with(weight=None, _unit_weight=None)
        return self._with(weight=self._repeats, _unit_weight=np.ones(len(self)))

    def _rows(self, rows: slice | Indices) -> Self:
        return self._with(**{name: some_rows(v, rows) for name, v in self._by_row().items()})

    def _columns(self, positions: Sequence[int]) -> Self:
        chosen = {"x": self.x[:, positions]}
        for name in _BY_CELL:
            if (sizes := self.__dict__[name]) is not None and sizes.shape[1] > 1:
                own = sizes[:, positions]
                chosen[name] = own[..., positions] if own.ndim == 3 else own
        names = None if self.columns is None else tuple(self.columns[j] for j in positions)
        levels = self.levels and as_levels([self.levels[j] for j in positions])
        return self._with(
            **chosen, columns=names, levels=levels, _has_default_labels=False, _count_columns=()
        )

    def _first_entry(self, test: Callable[[Array], Mask] | Mask) -> str | None:
        """Where a test or a mask first holds in a row with weight, and the value there."""
        step = max(1, _ENTRIES_AT_ONCE // self.x.shape[1])
        for first in range(0, len(self), step):
            rows = slice(first, first + step)
            found = test(self.x[rows]) if callable(test) else test[rows]
            if self.weight is not None:
                found = found & (self.weight[rows, None] > 0)
            if found.any():
                row, column = (int(i) for i in np.argwhere(found)[0])
                where = place((first + row, column), self.columns)
                return f"{where} is {self._shown(first + row, column)}"
        return None

    def _infinite_entry(self) -> str | None:
        cell = self._as_exact(-np.inf)._first_entry(np.isinf)
        return cell and f"x must be finite, but {cell}"

    def _shown(self, row: int, column: int) -> str:
        value, names = self.x[row, column], self.levels and self.levels[column]
        return repr(names[int(value)]) if names and value in range(len(names)) else str(value)

    def _as_exact(self, lowest: float) -> Self:
        """With a value inside each interval in its place, for a support from `lowest` on."""
        if self.upper is None:
            return self if self.window is None else self._with(window=None)
        x, high = self.x[:, 0].astype(float), self.upper
        # Most rows are exact or censored on the right, and keep their value.
        rows = np.flatnonzero((x != high) & ~((high == np.inf) & (x > lowest)))
        low, high = np.maximum(x[rows], lowest), high[rows]
        with np.errstate(invalid="ignore"):
            inside = np.where(np.isinf(low), high, np.minimum(low / 2 + high / 2, high))
        x[rows] = np.where(high < np.inf, inside, np.nan)
        return self._with(x=x[:, None], upper=None, window=None)


def some_rows(values: Array, rows: slice | Indices) -> Array:
    if isinstance(rows, slice) or not values.flags.c_contiguous:  # take would copy it all first
        return values[rows]
    return values.take(rows, axis=0)


def _by_cell(values: Array, shape: tuple[int, ...], axes: int) -> Array:
    if values.ndim == 3:
        return values
    cells = np.broadcast_to(values, shape)
    return cells if axes == 2 else cells[..., None] * np.eye(shape[1])


def joined(samples: Sequence[Sample]) -> Sample:
    """One after another. They have the same columns and fields, but for those with a default."""
    whole: dict[str, Any] = {"_terms": {}}
    for name in {name for sample in samples for name in sample._by_row()}:
        parts = [sample.__dict__[name] for sample in samples]
        if name in samples[0]._terms:
            many = [sample._terms[name] for sample in samples]
            whole["_terms"][name] = terms = common_terms(many)
            parts = [terms.coded(*each, name) for each in zip(parts, many, strict=True)]
        if name in FIELDS and (default := FIELDS[name].default):
            parts = [default(s) if p is None else p for p, s in zip(parts, samples, strict=True)]
        if name in _KEYS and len({part.dtype.kind for part in parts}) > 1:
            parts = [part.astype(object) for part in parts]
        if len({part.shape[1:] for part in parts}) > 1:  # by row, by cell, and matrices
            axes = max(part.ndim for part in parts)
            parts = [_by_cell(p, s.x.shape, axes) for p, s in zip(parts, samples, strict=True)]
        whole[name] = np.concatenate(parts)
        if name == "label" and any(names := [sample.label_names for sample in samples]):
            whole[name], whole["label_names"] = joined_labels(parts, names)
    if split := [s._origin for s in samples if s._origin and s._origin.splits_series]:
        whole["_origin"] = split[0]
    return samples[0]._with(**whole)


def joined_if_alike(samples: Sequence[Sample]) -> Sample | None:
    """As `joined`, without a look at each sample. None unless they differ only in their rows."""
    first = samples[0]
    by_row, contents = first._by_row(), [*map(vars, samples)]
    others = itemgetter(*(vars(first).keys() - by_row.keys()))
    try:
        expected = others(vars(first))
        if not all(others(content) == expected for content in contents):
            return None
        parts = {name: [content[name] for content in contents] for name in by_row}
        if any(len(set(map(attrgetter("dtype"), arrays))) > 1 for arrays in parts.values()):
            return None
        return first._with(**{name: np.concatenate(arrays) for name, arrays in parts.items()})
    except (AttributeError, KeyError, ValueError):  # an array beside None, or two widths
        return None


def as_sample(data: Any, named: Collection[str] = (), keep: ColumnFilter | None = None) -> Sample:
    """`named` and `keep` are as in `stack_columns`."""
    if isinstance(data, Sample):
        return data
    return Sample(as_matrix(data, "x", named, keep) if named or keep else data)


def kind_of(sample: Sample) -> str:
    """What samples that are joined must share."""
    words = [name for name in _ALL_OR_NONE if getattr(sample, name) is not None]
    for name in fields_where(cut="table"):
        if getattr(sample, name) is not None:
            width, names, levels, *_ = sample._terms[name]
            coded = [j for j, own in enumerate(levels or ()) if own is not None]
            words.append(f"{name} {names or (width,)}" + f", categorical in {coded}" * bool(coded))
            words[-1] += " without an intercept" * (sample._terms[name].intercept is False)
    if sample.levels is not None:
        places = [j for j, names in enumerate(sample.levels) if names is not None]
        words.append(f"categorical {listing('column', places, len(places))}")
    if sample.window is not None:
        words.append("windows by row" if np.ndim(sample.window[0]) else f"window {sample.window}")
    return " and ".join(words) or "no trials, exposure, keys, covariates, categories or window"
