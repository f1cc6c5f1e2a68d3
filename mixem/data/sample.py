"""The `Sample` class, which holds the observations and their fields, and the joining of samples."""

from collections.abc import Callable, Collection, Sequence
from operator import attrgetter, itemgetter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mixem._support.text import listing
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.convert.arrays import ColumnNames, native, place
from mixem.data.convert.levels import Levels, as_levels
from mixem.data.convert.tables import ColumnFilter, as_matrix, warn_if_misaligned
from mixem.data.fields import FIELDS, check_missing_concomitants, fields_where
from mixem.data.formula.methods import FormulaMethods
from mixem.data.label_names import joined_labels
from mixem.data.terms import Terms, common_terms

_ENTRIES_AT_ONCE = 1 << 20
_KEYS, _BY_ENTRY = fields_where(cut="key"), fields_where(cut="cell")
# Fields without a default: of the samples that are joined, either all or none must have each.
_ALL_OR_NONE = [
    name
    for name, field in FIELDS.items()
    if field.check and not field.default and field.cut not in ("table", "pair")
]
_BY_ROW, _NO_ROWS = ("x", *FIELDS), (type(None), tuple)
BARE: dict[str, Any] = dict.fromkeys([*FIELDS, "levels", "label_names"])


class Sample(FormulaMethods):
    """Observations, with optional weights, labels, censoring, covariates and groups for their rows.

    Parameters
    ----------
    x
        `(n,)` or `(n, d)`: an array, a list, or a pandas, Polars or Arrow table. A float32 or
        float64 array is not copied, so leave it unchanged while the sample is in use.
    weight
        Frequency weights. An integer weight is equivalent to repeating the row, and zero to
        removing it.
    label
        The known component of each row, for semi-supervised fits: a number from 0, with -1 if it is
        unknown, or a text label, with None if it is unknown.
    stratified
        True, or a mask, for labelled rows whose count from each component was fixed by design.
        These rows carry no information about the mixing weights.
    upper
        Censoring, for an `x` of one column: the value lies in `[x, upper]`. Equal ends mean an
        exact value, `upper = inf` is right-censored, and `x = -inf` is left-censored.
    window
        Truncation, for an `x` of one column: `(low, high)`, outside which nothing could be
        observed. Either end may have a value for each row, as in late entry. The ends are included,
        so `(1, inf)` describes zero-truncated counts.
    trials, exposure
        The number of trials of binomial counts, and the exposure of Poisson counts. Each is one
        number, one for each row, or one for each entry of `x`.
    covariates
        `(n,)` or `(n, p)`: the regressors. A table's columns may be categorical, or text.
    concomitants
        Covariates of the mixing weights, which follow a multinomial logit model. They take the same
        forms as `covariates`.
    error_variance
        The known measurement error of each row: `(n,)` or `(n, d)` variances, or `(n, d, d)`
        covariance matrices. Normal components then describe the error-free values.
    group
        A key for each row. Rows with the same key share a component, and need not be adjacent. For
        `fit_mixed` it is the grouping factor, or several factors as columns.
    sequence
        For `latent=Markov()`: a key for each row. Rows with the same key form one series, in the
        order given, and series are independent. By default all rows form one series.

    Attributes
    ----------
    x
        Always `(n, d)`, and read-only. The fields that may have columns have two axes too.
    columns, covariate_names, label_names
        The column names of `x` and of `covariates`, and the text labels in the order of their
        components. Each is None if there are no such names.
    levels
        For each column, the names of its levels, or None if it is numeric. A categorical column of
        `x` holds indices into its levels. If no column is categorical, `levels` itself is None.

    Raises
    ------
    ValueError
        If a field differs from `x` in length, or has an invalid value. The message names the row.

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
    # The Terms of the covariates and the concomitants. The dict is replaced, never modified.
    _terms: dict[str, Terms] = {}  # noqa: RUF012
    _unit_weight: Floats | None
    _factor_names: ColumnNames = None  # the names of the grouping factors in `group`
    _flat: bool  # x came as a vector, without a second axis
    _count_columns: tuple[int, ...] = ()  # the columns of x that a family treats as counts
    _has_default_labels = False  # x came as a table with the labels 0, 1, 2 ...
    # If this Source is set, the rows are only a preview of its chunks: see chunks.preview.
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
                warn_if_misaligned(x, name, given[name])
        check_missing_concomitants(self)

    @classmethod
    def _bare(cls, x: Floats) -> Self:
        """Wrap a float64 matrix as a Sample without fields or validation, for immediate use."""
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
        """Whether the probability of falling in the truncation window can differ between rows."""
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
        """The names of the fields that are set."""
        return [name for name in FIELDS if self.__dict__[name] is not None]

    @property
    def _key(self) -> str | None:
        """The name of the field that groups the rows into units, or None if each row is a unit."""
        for name in _KEYS:
            if (keys := self.__dict__[name]) is not None:
                if keys.ndim > 1:
                    raise ValueError("a group of several columns is for fit_mixed")
                return name
        return None

    @property
    def _factors(self) -> list[Array]:
        """The keys of each grouping factor, which are the columns of `group`."""
        if self.group is None:
            return []
        return list(self.group.T) if self.group.ndim > 1 else [self.group]

    @property
    def _is_ordered(self) -> bool:
        """Whether a unit's rows are ordered, as in a series, and so share the unit's weight."""
        return (key := self._key) is not None and FIELDS[key].is_ordered

    @property
    def _is_cut(self) -> bool:
        """Whether the sample is censored or truncated."""
        return self.upper is not None or self.window is not None

    @property
    def _weights(self) -> Floats:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def _strata(self) -> Array:
        """The label of each stratified row, and -1 for every other row."""
        if self.stratified is None or self.label is None:
            return np.full(len(self), -1)
        return np.where(self.stratified, self.label, -1)

    def _by_row(self) -> dict[str, Array]:
        """Return, by name, x and every field that is stored as an array over the rows."""
        values = self.__dict__
        return {name: values[name] for name in _BY_ROW if type(values[name]) not in _NO_ROWS}

    @property
    def _repeats(self) -> Floats | None:
        """The multiplicity of each row within its unit, or None if every row counts once."""
        if self._is_ordered:
            return None
        if self.weight is None or self._unit_weight is None:
            return self.weight
        return self.weight / np.where(self._unit_weight > 0, self._unit_weight, 1)

    def _each_once(self) -> Self:
        """Return the sample with every unit given weight 1, for computing per-row results.

        The multiplicities of the rows within a group are kept.
        """
        if self._key is None or self._repeats is None:
            return self._with(weight=None, _unit_weight=None)
        return self._with(weight=self._repeats, _unit_weight=np.ones(len(self)))

    def _rows(self, rows: slice | Indices) -> Self:
        """Return a Sample of the selected rows, with their fields."""
        return self._with(**{name: some_rows(v, rows) for name, v in self._by_row().items()})

    def _columns(self, positions: Sequence[int]) -> Self:
        """Return a Sample of the selected columns, with per-entry fields selected to match."""
        chosen = {"x": self.x[:, positions]}
        for name in _BY_ENTRY:
            if (sizes := self.__dict__[name]) is not None and sizes.shape[1] > 1:
                selected = sizes[:, positions]
                chosen[name] = selected[..., positions] if selected.ndim == 3 else selected
        names = None if self.columns is None else tuple(self.columns[j] for j in positions)
        levels = self.levels and as_levels([self.levels[j] for j in positions])
        return self._with(
            **chosen, columns=names, levels=levels, _has_default_labels=False, _count_columns=()
        )

    def _first_entry(self, test: Callable[[Array], Mask] | Mask) -> str | None:
        """Describe the first entry of x that satisfies a test or a mask, or return None.

        The text gives the row, the column and the value. Rows of zero weight are skipped.
        """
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
        """Return an error message for the first infinite value, or None. Censoring is allowed."""
        entry = self._as_exact(-np.inf)._first_entry(np.isinf)
        return entry and f"x must be finite, but {entry}"

    def _shown(self, row: int, column: int) -> str:
        """Format one entry of x for a message, using the level's name if it is categorical."""
        value, names = self.x[row, column], self.levels and self.levels[column]
        return repr(names[int(value)]) if names and value in range(len(names)) else str(value)

    def _as_exact(self, lowest: float) -> Self:
        """Return the sample with a value in place of each censoring interval, and no window.

        Intervals are first clipped to the support, which starts at `lowest`. A bounded interval
        then becomes its midpoint, and a half-infinite one its finite end. An interval that covers
        the whole support becomes a missing value.
        """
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


def _by_entry(values: Array, shape: tuple[int, ...], axes: int) -> Array:
    """Broadcast a per-row field to a value for each entry, or to diagonal matrices if axes is 3."""
    if values.ndim == 3:
        return values
    entries = np.broadcast_to(values, shape)
    return entries if axes == 2 else entries[..., None] * np.eye(shape[1])


def joined(samples: Sequence[Sample]) -> Sample:
    """Concatenate the rows of several samples into one Sample.

    The samples must have the same columns and fields, except that a field with a default may be
    absent from some of them.
    """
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
        # A mix of per-row, per-entry and matrix forms.
        if len({part.shape[1:] for part in parts}) > 1:
            axes = max(part.ndim for part in parts)
            parts = [_by_entry(p, s.x.shape, axes) for p, s in zip(parts, samples, strict=True)]
        whole[name] = np.concatenate(parts)
        if name == "label" and any(names := [sample.label_names for sample in samples]):
            whole[name], whole["label_names"] = joined_labels(parts, names)
    if split := [s._origin for s in samples if s._origin and s._origin.splits_series]:
        whole["_origin"] = split[0]
    return samples[0]._with(**whole)


def joined_if_alike(samples: Sequence[Sample]) -> Sample | None:
    """Concatenate samples that differ only in their rows, or return None if they differ otherwise.

    This is a fast path for `joined`, which does no conversion of the individual samples.
    """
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
    except (AttributeError, KeyError, ValueError):  # a field is absent from some, or widths differ
        return None


def as_sample(data: Any, named: Collection[str] = (), keep: ColumnFilter | None = None) -> Sample:
    """Convert `data` to a Sample, unless it is one.

    `named` and `keep` are as in `stack_columns`.
    """
    if isinstance(data, Sample):
        return data
    return Sample(as_matrix(data, "x", named, keep) if named or keep else data)


def kind_of(sample: Sample) -> str:
    """Describe in words the fields and column types of a sample.

    Samples can be joined only if their descriptions are equal. Error messages quote the text.
    """
    words = [name for name in _ALL_OR_NONE if getattr(sample, name) is not None]
    for name in fields_where(cut="table"):
        if getattr(sample, name) is not None:
            width, names, levels, *_ = sample._terms[name]
            coded = [j for j, entry in enumerate(levels or ()) if entry is not None]
            words.append(f"{name} {names or (width,)}" + f", categorical in {coded}" * bool(coded))
            words[-1] += " without an intercept" * (sample._terms[name].intercept is False)
    if sample.levels is not None:
        places = [j for j, names in enumerate(sample.levels) if names is not None]
        words.append(f"categorical {listing('column', places, len(places))}")
    if sample.window is not None:
        words.append("windows by row" if np.ndim(sample.window[0]) else f"window {sample.window}")
    return " and ".join(words) or "no trials, exposure, keys, covariates, categories or window"
