"""The finite mixture distribution, which is also the base class of the other mixture models."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.types import Floats, Indices, Params
from mixem.data.batch import Batch
from mixem.data.conform import Described
from mixem.data.convert.arrays import (
    ColumnNames,
    as_finite,
    as_real,
    checked_shares,
    names_or_defaults,
)
from mixem.data.convert.levels import Values, decoded
from mixem.data.convert.tables import Matrix
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.composite.family_list import checked_family
from mixem.families.numerics import one_column
from mixem.latent import Structure
from mixem.models import margins
from mixem.models.boundaries import find_boundaries
from mixem.models.prediction import latent_of
from mixem.models.row_methods import RowMethods
from mixem.models.specification import Specification


class Mixture(RowMethods):
    """A finite mixture distribution.

    Parameters
    ----------
    family
        The family of the components, or a list with one family for each component.
    weights
        The mixing weights `(k,)`, which are not negative and sum to one.
    **params
        The family's parameters.

    Attributes
    ----------
    columns
        The names of the columns that it was fitted to, or None. A table's columns are matched to
        them by name, and its other columns are ignored.
    label_names
        The text labels that it was fitted to, in the order of their components, or None.
    levels
        The categorical levels of the fitted Sample. A table's values are matched to them by name.

    Raises
    ------
    ValueError
        If the weights or the parameters are out of their range, or have the wrong shape.

    Notes
    -----
    Methods that take `data` give a result for each row, whatever its weight. They treat NaN as a
    missing value, and use the marginal distribution of the row's other values. They honour a
    Sample's other fields, so that the weighted sum of `logpdf` is a fit's log-likelihood. All
    except `impute` and `denoise` also take data in chunks, as `fit` does; for a Dask collection
    they give a lazy array.

    Examples
    --------
    >>> import mixem
    >>> model = mixem.Mixture(mixem.Normal(), [0.3, 0.7], mean=[0, 4], covariance=[1, 1])
    >>> model.k, model.n_params
    (2, 5)
    >>> model.predict([0.5, 3.0]).tolist()
    [0, 1]
    """

    __module__ = "mixem"

    def __init__(
        self, family: Family | Sequence[Family], weights: ArrayLike, **params: ArrayLike
    ) -> None:
        self._build(family, weights, params, None)

    def _build(
        self,
        kind: object,
        weights: ArrayLike,
        given: dict[str, Any],
        columns: ColumnNames,
        width: int = 0,
    ) -> None:
        """Validate the family (`kind`), the weights and the `given` parameters, and set the
        attributes.

        `width` is the number of columns, for a family whose parameters do not determine it.
        """
        (family, listed), proportions = checked_family(kind), checked_shares(weights, "weights")
        family, k = family._with_names(given), len(proportions)
        if listed not in (None, k):
            raise ValueError(f"there are {listed} families, but {k} weights")
        params = family._defaults(k) | given
        if set(params) != set(family.parameters):
            raise TypeError(
                f"a mixture of {family!r} takes the parameters "
                f"{', '.join(family.parameters) or 'none'}, not {', '.join(given) or 'none'}"
            )
        arrays = {name: as_finite(params[name], name) for name in family.parameters}
        family, d, arrays = family._checked(k, arrays, columns)
        columns = columns or family._column_names
        d = d or width or (len(columns) if columns else family._likely_width())
        layout = family._layout(k, d)
        theta = layout.join(proportions, arrays)
        self._set(family=family, columns=columns, _d=d, _layout=layout, _theta=theta)

    @classmethod
    def _trusted(
        cls, specification: Specification, d: int, theta: Floats, names: Described
    ) -> Self:
        """Build a model from a parameter vector without validation, with the names of `names`."""
        model = object.__new__(cls)
        model._set(family=specification.family, _d=d, _layout=specification.layout(d), _theta=theta)
        model._set(columns=names.columns, levels=names.levels)
        model._set(_declared=specification.latent.declared)
        if label_names := getattr(names, "label_names", None):
            model._set(label_names=label_names)
        return model

    def _adopt(self, declared: Structure, latent_params: Params) -> None:
        """Attach the latent structure `declared`, and append its parameters to the parameter
        vector.
        """
        layout = self._layout.extended(latent_params)
        theta = layout.join(self.weights, self.params | latent_params)
        declared._latent().derive(layout.views(theta))
        self._set(_declared=declared, _layout=layout, _theta=theta)

    def _with_weights(self, weights: Floats) -> "Mixture":
        """Return a plain Mixture of independent rows, with these components and `weights`."""
        plain = Specification(self.family, self.k)
        theta = plain.layout(self._d).join(weights, self.params)
        return Mixture._trusted(plain, self._d, theta, self)

    def _settings(self) -> dict[str, Any]:
        """Return the latent structure's entries for a model file, which `_restore` takes as
        keywords.
        """
        return {}

    def _latent_rows(self) -> Params:
        """Return the latent structure's rows of a summary, each with a value per component."""
        return {"weight": self.weights}

    @property
    def k(self) -> int:
        """The number of components."""
        return self._layout.k

    @property
    def weights(self) -> Floats:
        """The mixing weights `(k,)`."""
        return self._layout.weights(self._theta)

    @property
    def components(self) -> list[Params]:
        """A list with a dict of parameters for each component."""
        return self.family._components(self._layout, self.params)

    @property
    def n_params(self) -> int:
        """The number of free parameters."""
        free = Specification(self.family, self.k, latent=self._latent)
        return free.n_params(self._d) - int(np.sum(free.n_unseen(self._theta[None], self._d)))

    @property
    def _names(self) -> tuple[str, ...]:
        """The column names, with defaults ("x", or "x0", "x1", ...) if the model has none."""
        return names_or_defaults(self.columns, self._d)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mixture):
            return NotImplemented
        names = ("family", "columns", "levels", "label_names", "k", "_declared")
        same_kind = all(getattr(self, name) == getattr(other, name) for name in names)
        return same_kind and np.array_equal(self._theta, other._theta)

    def __hash__(self) -> int:
        return hash((self.family, self.columns, tuple(self.weights)))

    def __repr__(self) -> str:
        weights = np.array2string(self.weights, precision=4, threshold=12, max_line_width=200)
        kind = type(self).__name__
        return f"<{kind} of {self.family!r}: k={self.k}, d={self._d}, weights={weights}>"

    def sample(
        self,
        n: int,
        seed: checks.Seed = None,
        *,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        covariates: Any = None,
        concomitants: Any = None,
    ) -> tuple[Floats, Indices]:
        """Draw n rows, and return their values `(n, d)` and their components `(n,)`.

        The keyword arguments are the fields of a Sample with those names.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> x, components = model.sample(100, seed=0)
        >>> x.shape, components.shape
        ((100, 1), (100,))
        """
        rng = np.random.default_rng(checks.checked_seed(seed))
        all_missing = np.broadcast_to(np.nan, (checks.integer("n", n, 0), self._d))
        conditions = Sample(
            all_missing,
            trials=trials,
            exposure=exposure,
            covariates=covariates,
            concomitants=concomitants,
        )
        only_totals = {"totals", "trials"} & self.family._takes == {"totals"}
        self.family._check_fields(conditions._with(trials=None) if only_totals else conditions)
        latent, params = latent_of(conditions, self._declared), self._layout.views(self._theta)
        labels = latent.draw(params, Batch(latent.keyed(conditions), 0), rng)
        return decoded(self.family._draw(self.params, labels, conditions, rng), self.levels), labels

    def cdf(self, x: ArrayLike) -> Floats:
        """Return the cumulative distribution function at x, for a univariate mixture.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> model.cdf([0, 5]).round(2).tolist()
        [0.19, 0.72]
        """
        values = as_real(x, "x").astype(float)
        return one_column.averaged(self._distributions("cdf").cdf(values[..., None]), self.weights)

    def ppf(self, q: ArrayLike) -> Floats:
        """Return the quantiles at the probabilities q, for a univariate mixture.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> model.ppf([0.25, 0.75]).tolist()
        [1.0, 6.0]
        """
        components = self._distributions("ppf")
        levels = as_real(q, "q").astype(float)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError("q must lie between 0 and 1")
        result: Floats = one_column.quantiles(components, self.weights, levels)[()]
        return result

    def boundaries(self, *, exposure: float | None = None, trials: int | None = None) -> Floats:
        """Return the values at which the likeliest component changes, for a univariate mixture.

        These decision boundaries are in ascending order. A wider component wins again in the far
        tails. For counts, a boundary lies halfway between two integers.

        Parameters
        ----------
        exposure
            The exposure of the count to be classified, if the family takes one. The default is 1.
        trials
            The number of trials of that count, for a binomial or beta-binomial family that does not
            set it.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Normal(), [0.5, 0.5], mean=[0, 4], covariance=[1, 4])
        >>> model.boundaries().round(2).tolist()
        [-4.33, 1.66]
        >>> counts = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> counts.boundaries().tolist(), counts.boundaries(exposure=10).tolist()
        ([2.5], [27.5])
        """
        self._require_order("boundaries")
        model = Specification(self.family, self.k, latent=self._latent)
        return find_boundaries(model, self._d, self._theta, exposure=exposure, trials=trials)

    def marginal(self, columns: int | str | Iterable[int | str]) -> "Mixture":
        """Return the marginal model of some columns, given by name or number, in that order.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit(mixem.datasets.faithful(), k=2).model
        >>> model.marginal("waiting").params["mean"].round().tolist()
        [[54.0], [80.0]]
        """
        kept = margins.places_of(columns, self.columns, self._d)
        return self._of_columns(kept, np.full(self._d, np.nan), self.weights)

    def conditional(self, values: Mapping[Any, Any]) -> "Mixture":
        """Return the conditional Mixture of the other columns, given a dict from column to value.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit(mixem.datasets.faithful(), k=2).model
        >>> round(float(model.conditional({"eruptions": 4.5}).ppf(0.5)))
        81
        """
        margins.check_constant_weights(self._declared, "conditional")
        row = margins.given_row(values, self, self._d)
        known, kept = (np.flatnonzero(np.isnan(row) == side).tolist() for side in (False, True))
        given = Sample(Matrix(row[None], self.columns, self.levels).some(known))
        return self._of_columns(kept, row, self.marginal(known).posterior(given)[0])

    def _of_columns(self, kept: list[int], row: Floats, weights: Floats) -> "Mixture":
        """Return the model of the columns `kept`, conditional on the values in `row` that are not
        NaN, and with the given mixing weights.
        """
        if kept == list(range(self._d)):
            return self
        family, params = self.family._of_columns(self.params, kept, row)
        names = Matrix(row[None], self.columns, self.levels).some(kept)
        part = object.__new__(type(self))
        part._build(family, weights, params, names.columns, len(kept))
        if self._declared is not None:
            views = self._layout.views(self._theta)
            part._adopt(self._declared, {name: views[name] for name in self._layout.latent[1:]})
        return part._with(levels=names.levels, label_names=self.label_names)

    def _distributions(self, method: str) -> Any:
        """Return the components of a univariate mixture as one vectorised SciPy-style distribution.

        `method` is the caller's name, for error messages.
        """
        if self._d != 1:
            raise ValueError(f"{method} needs a mixture in one variable, not {self._d}")
        self._require_order(method)
        return self.family._distribution(self.params)

    def _require_order(self, method: str) -> None:
        """Raise ValueError if the only column has unordered levels, as `method` needs order."""
        if self._d == 1 and self.levels and isinstance(self.levels[0], Values):
            raise ValueError(
                f'family="auto" took the values as unordered levels, so there is no {method}: use '
                "pdf or predict on the values"
            )


def check_model(model: object) -> None:
    if not isinstance(model, Mixture):
        raise TypeError(f"model must be a Mixture, such as fit.model, not {type(model).__name__}")
