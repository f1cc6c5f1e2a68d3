"""The mixture distribution."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.immutable import Immutable
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.arrays import Columns, as_finite, as_real
from mixem.data.batch import Batch
from mixem.data.sample import Sample, as_sample, conform
from mixem.families.base import Family, checked_family
from mixem.families.layout import Layout

_ONLY_SET = np.zeros(1, np.intp)


class Mixture(Immutable):
    """A finite mixture distribution.

    Parameters
    ----------
    family
        The kind of component.
    weights
        `(k,)`, not negative, and summing to one.
    **params
        The family's parameters.

    Attributes
    ----------
    columns
        The names of the columns that it was fitted to, or None. A table's columns are matched to
        them by name.

    Notes
    -----
    Methods that take `data` give a result for each row, whatever its weight. They take NaN for a
    missing cell, and use the distribution of the row's other cells.
    """

    __module__ = "mixem"
    family: Family
    columns: Columns
    _d: int
    _layout: Layout
    _theta: Floats

    def __init__(self, family: Family, weights: ArrayLike, **params: ArrayLike) -> None:
        family = checked_family(family)
        if set(params) != set(family._param_names):
            raise TypeError(
                f"a mixture of {family!r} takes the parameters {', '.join(family._param_names)}, "
                f"not {', '.join(params) or 'none'}"
            )
        proportions = _checked_weights(weights)
        arrays = {name: as_finite(values, name) for name, values in params.items()}
        d, arrays = family._checked(len(proportions), arrays)
        layout = family._layout(len(proportions), d)
        theta = layout.join(proportions, arrays)
        self._set(family=family, columns=None, _d=d, _layout=layout, _theta=theta)

    @classmethod
    def _trusted(
        cls, family: Family, d: int, layout: Layout, theta: Floats, names: Columns
    ) -> Self:
        model = object.__new__(cls)
        model._set(family=family, columns=names, _d=d, _layout=layout, _theta=theta)
        return model

    @property
    def k(self) -> int:
        return self._layout.k

    @property
    def weights(self) -> Floats:
        return self._theta[: self.k]

    @property
    def params(self) -> Params:
        """Read-only arrays whose first axis is the component, unless all share the parameter."""
        return self._layout.params(self._theta)

    @property
    def components(self) -> list[Params]:
        """Each component's parameters."""
        params, shared = self.params, self._layout.shared
        return [
            {name: values if name in shared else values[c] for name, values in params.items()}
            for c in range(self.k)
        ]

    @property
    def n_params(self) -> int:
        return self.family._count_free(self._layout, self._d, {})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mixture):
            return NotImplemented
        same_kind = (self.family, self.columns, self.k) == (other.family, other.columns, other.k)
        return same_kind and np.array_equal(self._theta, other._theta)

    def __hash__(self) -> int:
        return hash((self.family, self.columns, tuple(self.weights)))

    def __repr__(self) -> str:
        weights = np.array2string(self.weights, precision=4, threshold=12, max_line_width=200)
        return f"<Mixture of {self.family!r}: k={self.k}, d={self._d}, weights={weights}>"

    def logpdf(self, data: Any) -> Floats:
        """The log-density of each row: -inf where the row is impossible."""
        return self._by_row(self._conformed(data), "log_density")

    def pdf(self, data: Any) -> Floats:
        return np.exp(self.logpdf(data))

    def posterior(self, data: Any) -> Floats:
        """`(n, k)`: the probability of each component, given the row."""
        return self._by_row(self._conformed(data), "posterior")

    def predict(self, data: Any) -> Indices:
        """The likeliest component of each row."""
        return self._by_row(self._conformed(data), "label")

    def impute(self, data: Any) -> Floats:
        """A copy of the data, as an array, with each missing cell's conditional mean."""
        given = as_sample(data)
        sample = self._conformed(given)
        if cell := sample._first_cell(np.isinf):
            raise ValueError(f"x must be finite, but {cell}")
        x = sample.x.astype(float)
        for rows, observed in _patterns(x, np.flatnonzero(np.isnan(x).any(axis=1))):
            known = x[rows][:, observed]
            posterior = self._marginal_rows(known, observed, "posterior")
            _refuse_impossible(rows[np.isnan(posterior[:, 0])])
            x[np.ix_(rows, ~observed)] = self.family._expected_missing(
                self.params, observed, known, posterior
            )
        if given.columns is not None and self.columns is not None:
            x = x[:, [self.columns.index(name) for name in given.columns]]
        return x[:, 0] if given._flat else x

    def sample(self, n: int, seed: checks.Seed = None) -> tuple[Floats, Indices]:
        """Independent draws `(n, d)`, and the component of each."""
        rng = np.random.default_rng(checks.checked_seed(seed))
        labels = rng.choice(self.k, checks.integer("n", n, 0), p=self.weights)
        return self.family._draw(self.params, labels, rng), labels

    def cdf(self, x: ArrayLike) -> Floats:
        """The distribution function, of a mixture in one variable."""
        values = as_real(x, "x").astype(float)
        return self._average(self._distributions("cdf").cdf(values[..., None]))

    def ppf(self, q: ArrayLike) -> Floats:
        """The quantile function, of a mixture in one variable."""
        components = self._distributions("ppf")
        levels = as_real(q, "q").astype(float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError("q must lie between 0 and 1")
        # The answer lies between the components' own quantiles. Halve that until no double is
        # left inside, comparing in the nearer tail, which has more digits.
        quantiles = components.ppf(levels[..., None])[..., self.weights > 0]
        low, high = quantiles.min(axis=-1), quantiles.max(axis=-1)
        while ((low < (middle := low / 2 + high / 2)) & (middle < high)).any():
            reached = np.where(
                levels <= 0.5,
                self._average(components.cdf(middle[..., None])) >= levels,
                self._average(components.sf(middle[..., None])) <= 1 - levels,
            )
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        result: Floats = high[()]
        return result

    def _distributions(self, method: str) -> Any:
        if self._d != 1:
            raise ValueError(f"{method} needs a mixture in one variable, not {self._d}")
        return self.family._distribution(self.params)

    def _average(self, probabilities: Floats) -> Floats:
        result: Floats = np.minimum((probabilities * self.weights).sum(axis=-1), 1.0)
        return result

    def _conformed(self, data: Any) -> Sample:
        return conform(as_sample(data), self._d, self.columns)._with(weight=None)

    def _swept(self, sample: Sample, output: str, threads: int = 0) -> tuple[Array, Indices]:
        batch = Batch(sample, threads)
        return sweep_rows(self.family, self._layout, batch, _ONLY_SET, self._theta[None], output)

    def _by_row(self, sample: Sample, output: str) -> Array:
        values, doubtful = self._swept(sample, output)
        if len(doubtful):
            self._settle(sample, output, values, doubtful)
        return values

    def _settle(self, sample: Sample, output: str, values: Array, rows: Indices) -> None:
        """Rows that came out impossible are that, or infinite, or have missing cells."""
        if cell := sample._first_cell(np.isinf):
            raise ValueError(f"x must be finite, but {cell}")
        for group, observed in _patterns(sample.x, rows):
            values[group] = self._marginal_rows(sample.x[group][:, observed], observed, output)
        if output != "log_density":
            _refuse_impossible(rows[_impossible(values[rows], output)])

    def _marginal_rows(self, x: Array, observed: Mask, output: str) -> Array:
        if not observed.any():
            blank = {"log_density": 0.0, "posterior": self.weights, "label": self.weights.argmax()}
            return np.repeat(np.array([blank[output]]), len(x), axis=0)
        d = x.shape[1]
        layout = self.family._layout(self.k, d)
        theta = layout.join(self.weights, self.family._marginal(self.params, observed))
        return self._trusted(self.family, d, layout, theta, None)._swept(Sample(x), output)[0]


def sweep_rows(
    family: Family, layout: Layout, batch: Batch, sets: Indices, theta: Floats, output: str
) -> tuple[Array, Indices]:
    """An output by row of the sweep, and the rows that came out impossible."""
    n = len(batch.sample)
    shape = (n, layout.k) if output == "posterior" else (n,)
    values = np.zeros(shape, np.int64 if output == "label" else float)
    totals = family._evaluate(
        batch, sets, layout, theta, hard=output == "label", **{output: values}
    )
    if np.isfinite(totals).all():
        return values, np.zeros(0, np.intp)
    return values, np.flatnonzero(_impossible(values, output))


def _impossible(values: Array, output: str) -> Mask:
    if output == "label":
        return values < 0
    return ~np.isfinite(values if output == "log_density" else values[:, 0])


def _refuse_impossible(rows: Indices) -> None:
    if len(rows):
        raise ValueError(f"row {rows[0]} has zero density under every component")


def _patterns(x: Array, rows: Indices) -> Iterator[tuple[Indices, Mask]]:
    """Those rows in groups with the same observed columns."""
    observed = ~np.isnan(x[rows])
    order = np.lexsort(np.packbits(observed, axis=1).T)
    changes = np.flatnonzero((observed[order[1:]] != observed[order[:-1]]).any(axis=1)) + 1
    for group in np.split(order, changes) if len(rows) else []:
        yield rows[group], observed[group[0]]


def _checked_weights(weights: ArrayLike) -> Floats:
    array = as_real(weights, "weights").astype(float)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"weights must have shape (k,), not {array.shape}")
    if not (array >= 0).all():
        raise ValueError(f"weights must not be negative or NaN, but one is {array.min()}")
    error = abs(array.sum() - 1)
    if not error <= 1e-6:
        raise ValueError(f"weights must sum to 1, not {array.sum()}")
    return array if error <= 1e-12 else array / array.sum()
