"""The generalised linear mixed model (GLMM; NKM 4.1.1)."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.description import Description, along, covariance_of, positive
from mixem._support.gram import root_of
from mixem._support.layout import Layout
from mixem._support.types import Floats, Mask
from mixem.data.conform import with_whole_counts
from mixem.data.convert.arrays import ColumnNames, as_finite
from mixem.data.sample import Sample
from mixem.data.terms import Terms
from mixem.families import Family, Normal
from mixem.families.regression.links import link_of
from mixem.models.continuous import ContinuousModel, checked_covariance
from mixem.models.mixed.effects import Effects, effects_of, group_keys
from mixem.models.mixed.integral import Values
from mixem.models.mixed.methods import calculation, needs_simulation, simulation
from mixem.models.mixed.rows import Rows, check_fields, combined, design
from mixem.models.mixed.slopes import CheckedSlopes, Slopes, checked_slopes, sloped_by_factor

NORMAL = Normal()


@lru_cache(maxsize=64)
def _layout_of(p: int, widths: tuple[int, ...], others: tuple[str, ...]) -> Layout:
    """Return the layout of p coefficients, a covariance matrix per factor (of the sizes `widths`),
    and the scalar parameters named in `others`.
    """
    shapes: dict[str, tuple[int, ...]] = {"coef": (p,)}
    shapes |= {f"covariance[{j}]": (q, q) for j, q in enumerate(widths)}
    shapes |= dict.fromkeys(others, ())
    return Layout(0, shapes, tuple(shapes))


class MixedModel(ContinuousModel):
    """A generalised linear mixed model (GLMM): a regression with normal random effects by group.

    Each grouping factor adds a random intercept to the linear predictor, and may add random slopes.
    A fitted model keeps the effects of its groups, for `predict`. They play no part in `==`.

    Parameters
    ----------
    response
        As in `Regression`, with the same links.
    coef
        The fixed effects `(p,)`, with the intercept first.
    covariance
        The random effects' covariance: one matrix for each factor, or a number for its variance.
        Each has the intercept, and then the slopes in the order of `coef`.
    slopes
        The covariates that have random slopes, by number from 0: those of the first factor, or a
        dict from a factor's number to its covariates. A fitted model knows their names.
    **response_params
        The response's `variance`, `size` or `shape`, where it has one.

    Attributes
    ----------
    response, slopes
        As given.
    factors
        The names of the columns of `group` that it was fitted to, or None.

    Raises
    ------
    ValueError
        If a parameter has the wrong shape, or a covariance is not symmetric and positive
        semi-definite.

    References
    ----------
    .. [NKM] Ng, Krishnan and McLachlan 2004, "The EM algorithm", section 4.1.1.

    Examples
    --------
    >>> import mixem
    >>> model = mixem.MixedModel(coef=[10], covariance=[1], variance=1)
    >>> model.predict(mixem.Sample([12, 14, 14, 14], group=list("abbb"))).round(2).tolist()
    [11.0, 13.0, 13.0, 13.0]
    """

    __module__ = "mixem"
    _kind, _picture, _d = "a mixed model", "effects", 1
    response: Family
    slopes: CheckedSlopes
    factors: ColumnNames = None
    _n_factors: int
    # A fit sets the next two. `_roots` are square roots of the covariances: for a slope on a
    # covariate far from zero, the covariance matrix of the intercept and the slope has lost digits
    # that its square root still has.
    _effects: list[Effects] | None = None
    _roots: list[Floats] | None = None
    # Whether it was fitted by REML, which a batch that starts from this model then uses too.
    _is_restricted = False

    def __init__(
        self,
        response: Family = NORMAL,
        *,
        coef: ArrayLike,
        covariance: Sequence[ArrayLike],
        slopes: Slopes = (),
        **response_params: ArrayLike,
    ) -> None:
        self._build(
            response, None, slopes, {"coef": coef, "covariance": covariance, **response_params}
        )

    def _build(
        self, response: Family, terms: Terms | None, slopes: Slopes, params: dict[str, Any]
    ) -> None:
        """Validate the constructor's arguments, and set the model's attributes from them."""
        names = ["coef", "covariance", *link_of(response).parameters]
        if set(params) != set(names):
            raise ValueError(f"a mixed model of {response!r} has the parameters {', '.join(names)}")
        coef, given = as_finite(params["coef"], "coef"), params["covariance"]
        if coef.ndim != 1 or not len(coef):
            raise ValueError(f"coef must have shape (p,), not {coef.shape}")
        if not (isinstance(given, list | tuple) or np.ndim(given) in (1, 3)) or not len(given):
            raise ValueError("covariance must be a list, with a matrix for each factor")
        self._set(
            response=response,
            slopes=checked_slopes(slopes, len(given)),
            _covariates=terms or (Terms(len(coef) - 1) if len(coef) > 1 else None),
            _n_factors=len(given),
        )
        arrays = {"coef": coef} | {name: as_finite(params[name], name) for name in names[2:]}
        for name, matrix in zip(self._covariances, given, strict=True):
            arrays[name] = np.atleast_2d(as_finite(matrix, name))
        for name, array in arrays.items():
            if array.shape != (shape := self._layout.shapes[name]):
                raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
            if name in self._covariances:
                arrays[name] = checked_covariance(name, array)
            elif name != "coef" and not array > 0:
                raise ValueError(f"{name} must be positive")
        self._set(_theta=self._layout.join(np.zeros(0), arrays))

    @property
    def _all_sloped(self) -> Mask:
        """A mask `(factors, coefficients)` of the terms with a random effect in each factor."""
        return sloped_by_factor(self.slopes, self._n_factors, self._covariates).terms

    @property
    def _sloped(self) -> Mask:
        """A mask `(coefficients,)` of the terms that have a random effect in the first factor."""
        return self._all_sloped[0]  # type: ignore[no-any-return]

    @property
    def _widths(self) -> tuple[int, ...]:
        """The number of random effects per group, for each factor."""
        return sloped_by_factor(self.slopes, self._n_factors, self._covariates).widths

    @property
    def _covariances(self) -> tuple[str, ...]:
        return tuple(f"covariance[{j}]" for j in range(self._n_factors))

    @property
    def _response_parameters(self) -> tuple[str, ...]:
        """The names of the response's parameters other than the mean, such as "variance"."""
        return link_of(self.response).parameters

    @property
    def _layout(self) -> Layout:
        terms, widths = sloped_by_factor(self.slopes, self._n_factors, self._covariates)
        return _layout_of(terms.shape[1], widths, self._response_parameters)

    @property
    def _form(self) -> tuple[Any, ...]:
        terms = self._covariates and (self._covariates.headings, self._covariates.levels)
        return self.response, terms, self._all_sloped.tolist(), self.factors

    def _shaped(self, theta: Floats) -> dict[str, Any]:
        params = self._layout.params(theta)
        matrices = tuple(params.pop(name) for name in self._covariances)
        return {"coef": params.pop("coef"), "covariance": matrices, **params}

    @property
    def _term_names(self) -> list[str]:
        return ["intercept"] if self._covariates is None else self._covariates.labels()

    def _effect_names(self, factor: int) -> list[str]:
        return list(compress(self._term_names, self._all_sloped[factor]))

    def _factor_name(self, factor: int) -> str:
        if self.factors is not None:
            return self.factors[factor]
        return "group" if self._n_factors == 1 else f"factor {factor}"

    def _labels(self) -> list[str]:
        """Return a readable label for each entry of the parameter vector."""
        labels = self._term_names
        for factor in range(self._n_factors):
            names, whose = self._effect_names(factor), self._factor_name(factor)
            labels += [
                f"{whose}: " + (f"variance of {a}" if a == b else f"covariance of {b}, {a}")
                for a in names
                for b in names
            ]
        return [*labels, *self._response_parameters]

    def _describe_entries(self) -> dict[str, Description]:
        found = {"coef": along(self._term_names, is_tested=True)}
        for j, name in enumerate(self._covariances):
            found[name] = covariance_of(self._effect_names(j)).prefixed(self._factor_name(j))
        return found | {name: positive(name) for name in self._response_parameters}

    def __repr__(self) -> str:
        return (
            f"<MixedModel of {self.response!r}: coefficients={len(self._sloped)}, "
            f"factors={self._n_factors}>"
        )

    def _conformed(self, data: Any) -> Sample:
        """Convert and check the data, with the grouping factors put in the model's order."""
        sample = with_whole_counts(self._in_memory(data), self.response._count_columns(1))
        check_fields(sample, self.response)
        if sample.group is None:
            return sample
        if (count := len(sample._factors)) != self._n_factors:
            raise ValueError(f"the model has {self._n_factors} factors, but group has {count}")
        names = sample._factor_names
        if count == 1 or not (names and self.factors) or names == self.factors:
            return sample
        if set(names) != set(self.factors):
            raise ValueError(f"the model has the factors {self.factors}, but group has {names}")
        order = [names.index(name) for name in self.factors]
        return sample._with(group=sample.group[:, order], _factor_names=self.factors)

    def _rows(self, sample: Sample, threads: int = 0) -> Rows:
        return Rows(sample, self.response, self._covariates, self._all_sloped, threads)

    @property
    def _square_roots(self) -> list[Floats]:
        """A square root R of each factor's covariance matrix, such that R R' is the covariance."""
        return self._roots or [root_of(matrix) for matrix in self.params["covariance"]]

    def _loadings(self, rows: Rows) -> list[Floats]:
        """Return each factor's design matrix times its covariance root, for standard normal
        effects.
        """
        return [root.T @ z for root, z in zip(self._square_roots, rows.designs, strict=True)]

    def _standardised(self, rows: Rows) -> tuple[Rows, Values]:
        """Return the rows and parameters in the form in which all random effects are standard
        normal.

        The fixed effects become an offset, and the covariance roots go into the design matrices, so
        that no digits cancel later for a covariate far from zero.
        """
        coef, _, *response_params = self.params.values()
        rows = rows.rebased(combined(coef, rows.x), rows.x[:0], self._loadings(rows))
        dispersion = rows.link.dispersion(float(response_params[0])) if response_params else 0.0
        return rows, Values(coef[:0].copy(), [np.eye(q) for q in rows.widths], dispersion)

    def _posterior(self, sample: Sample, rows: Rows) -> list[Effects]:
        """Return each factor's random effects, conditional on the responses in `rows`.

        A fitted group that has no response in `rows` keeps the effects that it had in the fit.
        """
        if not len(rows.y):
            return [Effects([], np.zeros((0, q)), np.zeros((0, q))) for q in rows.widths]
        rows, values = self._standardised(rows)
        is_simulated = needs_simulation(self.response, self._n_factors, len(rows.z))
        rng = np.random.default_rng(0)
        integral = simulation(rows, rng) if is_simulated else calculation(rows, 1e-7)
        keys = [group_keys(sample, rows, factor) for factor in range(self._n_factors)]
        try:
            found = effects_of(keys, self._square_roots, integral.effects(values))
        except np.linalg.LinAlgError as error:
            raise ValueError(str(error)) from None
        for effects, fitted, group in zip(found, self._effects or [], rows.groups, strict=False):
            unseen = np.flatnonzero(np.bincount(group, rows.weights) == 0)
            places = fitted.places([effects.keys[j] for j in unseen])
            known, places = unseen[places >= 0], places[places >= 0]
            effects.means[known] = fitted.means[places]
            effects.deviations[known] = fitted.deviations[places]
        return found

    @overload
    def effects(
        self, data: Any = None, *, return_std: Literal[False] = False
    ) -> tuple[Floats, ...]: ...
    @overload
    def effects(
        self, data: Any = None, *, return_std: Literal[True]
    ) -> tuple[tuple[Floats, ...], tuple[Floats, ...]]: ...
    def effects(self, data: Any = None, *, return_std: bool = False) -> Any:
        """Return the conditional means of the groups' random effects.

        Parameters
        ----------
        data
            A Sample with `group`, whose groups need not be the fitted ones. A group's effects are
            conditional on its responses in `data`. A group without any keeps the effects that it
            had in the fit, or gets zero if it is new. Without `data`, the effects of all the fitted
            groups are returned.
        return_std
            Also return the conditional standard deviations, in the same form.

        Returns
        -------
        tuple
            An array `(groups, effects)` for each factor, in the order of its sorted keys. Where the
            fit needs Monte Carlo, so do these, with a fixed seed.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.MixedModel(coef=[10], covariance=[1], variance=1)
        >>> model.effects(mixem.Sample([12, 14, 14, 14], group=list("abbb")))[0].round(2).tolist()
        [[1.0], [3.0]]
        """
        checks.flag("return_std", return_std)
        if data is not None:
            found = self._posterior(sample := self._conformed(data), self._rows(sample))
        elif self._effects is None:
            raise ValueError("this model keeps no fitted groups: pass the rows as data")
        else:
            found = self._effects
        means = tuple(each.means.copy() for each in found)
        return (means, tuple(each.deviations.copy() for each in found)) if return_std else means

    def predict(self, data: Any) -> Floats:
        """Return each row's mean response, at the `effects` of its groups.

        Parameters
        ----------
        data
            A Sample. New rows have NaN as their response. Rows of a fitted group get that group's
            effects, and rows of a new group get the population mean. A group that has responses in
            `data` gets its effects conditional on them. Without `group`, all effects are zero.

        Returns
        -------
        ndarray
            The means `(n,)`, multiplied by the trials or the exposure.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.fit_mixed(mixem.datasets.sleep()).model
        >>> rows = mixem.Sample([float("nan")] * 2, covariates=[5, 5], group=[1, 999])
        >>> model.predict(rows).round().tolist()
        [344.0, 304.0]
        """
        sample = self._conformed(data)
        predictor = self.params["coef"] @ design(sample, self._covariates)
        if sample.group is not None:
            rows = self._rows(sample)
            factors = zip(self._posterior(sample, rows), rows.groups, rows.designs, strict=True)
            parts = [(effects.means[group] * z.T).sum(axis=1) for effects, group, z in factors]
            predictor += rows.as_given(np.sum(parts, axis=0))
        link = link_of(self.response)
        means: Floats = link.mean(predictor) * link.sizes(sample)
        return means

    def _predictions(self, sample: Sample) -> dict[str, Floats]:
        return {"mean": self.predict(sample)}
