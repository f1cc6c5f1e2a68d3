"""Checks that one mixture or hidden Markov model is a regular special case of another."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from mixem import families
from mixem._support.conditions import REGULAR
from mixem._support.types import Floats, Mask
from mixem.data.sample import Sample
from mixem.data.units import units_in
from mixem.families import (
    FactorAnalyzer,
    Family,
    MixedRegression,
    Normal,
    Regression,
    StudentT,
    custom,
)
from mixem.families.composite.base import parts_of
from mixem.fitting.results.fit import Fit
from mixem.inference.nesting.base import (
    NOT_NESTED,
    ROUGH,
    SCARCE_SERIES,
    NotChiSquared,
    on_boundary,
    require_held,
    require_span,
)
from mixem.latent.markov import Markov

# Pairs of a family and a more general one. The value describes the boundary at which the general
# family reduces to the special one, or is None if that happens at an interior point.
_SPECIAL_CASES: dict[tuple[type, type], str | None] = {
    (families.Exponential, families.Gamma): None,
    (families.Exponential, families.Weibull): None,
    (families.Poisson, families.NegativeBinomial): "no overdispersion",
    (families.Binomial, families.BetaBinomial): "no overdispersion",
    (families.Multinomial, families.DirichletMultinomial): "no overdispersion",
    (Normal, StudentT): "infinite degrees of freedom",
}


def caveats(small: Fit, large: Fit) -> Iterator[str]:
    """Yield the caveats on the chi-squared p-value of two mixture fits.

    Raises NotChiSquared, with the reason, if the approximation does not apply at all.
    """
    null, alternative = small.model, large.model
    if null.k != alternative.k:
        raise NotChiSquared("the models differ in their number of components")
    for fit in small, large:
        _require_regular(fit)
    for c, (one, other) in enumerate(zip(_by_component(small), _by_component(large), strict=True)):
        if c == 0 or null.family._members or alternative.family._members:
            yield from family_caveats(one, other, small._sample, large._sample)
    yield from _latent_caveats(small, large)
    _require_constraints(small, large)
    members = zip(_by_component(small), null.components, strict=True)
    if not null.weights.all() or any(custom.same(*pair) for pair in combinations(members, 2)):
        raise NotChiSquared(
            "small has an empty component or two equal ones, and so in effect fewer components"
        )
    yield from _boundaries(small, large)


def _by_component(fit: Fit) -> list[Family]:
    """Return the family of each component of a fit."""
    model = fit.model
    parts = parts_of(model.family, model.k)
    if parts[0].columns is not None:
        return [model.family] * model.k
    owners = {int(c): part.family for part in parts for c in part.components}
    return [owners[c] for c in range(model.k)]


def _require_regular(fit: Fit) -> None:
    """Raise NotChiSquared unless the fit is an exact, regular maximum-likelihood estimate."""
    if fit._specification.prior is not None:
        raise NotChiSquared("a fit with a prior does not maximise the likelihood")
    if fit.approximate:
        raise NotChiSquared("the likelihood of one fit is approximate")
    if fit.floor is not None or (fit._condition is not None and (fit._condition != REGULAR).any()):
        raise NotChiSquared(f"one fit is irregular: {fit.message or 'it rests on the floor'}")


def family_caveats(small: Family, large: Family, rows: Sample, others: Sample) -> Iterator[str]:
    """Yield the caveats on testing the component family `small` against `large`.

    Raises NotChiSquared unless `small` is a special case of `large`. `rows` and `others` are the
    samples that they were fitted to.
    """
    pair = type(small), type(large)
    if isinstance(large, Regression):
        yield from _regression_caveats(small, large, rows, others)
    elif isinstance(small, MixedRegression) and isinstance(large, MixedRegression):
        yield from _growth_caveats(small, large, rows, others)
    elif small._members and pair[0] is pair[1]:
        parts = [sorted(parts_of(each, 1), key=lambda p: p.places(1)) for each in (small, large)]
        if [part.columns for part in parts[0]] != [part.columns for part in parts[1]]:
            raise NotChiSquared(f"{NOT_NESTED}, whose parts have other columns")
        for one, other in zip(*parts, strict=True):
            yield from family_caveats(
                one.family, other.family, one.sample(rows), other.sample(others)
            )
    elif pair in _SPECIAL_CASES and getattr(large, "df", None) is None:
        if getattr(small, "trials", None) != getattr(large, "trials", None):
            raise NotChiSquared(f"{NOT_NESTED}, which has other trials")
        if limit := _SPECIAL_CASES[pair]:
            yield on_boundary(limit)
    elif pair == (FactorAnalyzer, FactorAnalyzer) and small != large:
        raise NotChiSquared("the loadings of a spare factor are not identified")
    elif not (small == large or _is_restricted(small, large, rows.x.shape[1])):
        raise NotChiSquared(f"{NOT_NESTED}: one has {small!r}, and the other {large!r}")


def _is_restricted(small: Family, large: Family, d: int) -> bool:
    """Return whether `small` is the normal or t family `large` with further restrictions."""
    if isinstance(large, StudentT):
        return isinstance(small, StudentT) and large.df is None
    if not isinstance(large, Normal) or large.max_ratio is not None:
        return False
    if not isinstance(small, Normal):
        return isinstance(small, FactorAnalyzer) and large._structure.code == "VVV"
    # The code's letters say whether volume, shape and orientation are the Identity, Equal or
    # Variable. With one column there is only a volume.
    letters = list(zip(small._structure.code, large._structure.code, strict=True))[
        : 1 if d == 1 else 3
    ]
    return all("IEV".index(a) <= "IEV".index(b) for a, b in letters)


def _design(family: Regression, sample: Sample) -> Floats:
    return np.column_stack([np.ones((len(sample), int(family.intercept))), family._design(sample)])


def _regression_caveats(
    small: Family, large: Regression, rows: Sample, others: Sample
) -> Iterator[str]:
    """Yield the caveats on testing `small` against a Regression, or raise NotChiSquared."""
    outer, is_shared = _design(large, others), large._is_shared
    if not isinstance(small, Regression):  # it then counts as a regression with only an intercept
        yield from family_caveats(small, large.response, rows, others)
        require_span(np.ones((len(rows), 1)), outer, "an intercept")
        return
    yield from family_caveats(small.response, large.response, rows, others)
    inner = _design(small, rows)
    require_span(inner, outer, "covariates")
    if is_shared.any() and not small._is_shared.all():
        require_span(inner[:, ~small._is_shared], outer[:, ~is_shared], "unshared coefficients")


def _growth_caveats(
    small: MixedRegression, large: MixedRegression, rows: Sample, others: Sample
) -> Iterator[str]:
    """Yield the caveats on testing one MixedRegression against another, or raise NotChiSquared."""
    null, alternative = small._growth, large._growth
    inner, outer = null.design(rows), alternative.design(others)
    require_span(inner, outer, "covariates")
    require_span(
        inner[:, ~null.is_shared], outer[:, ~alternative.is_shared], "unshared coefficients"
    )
    require_span(inner[:, null.is_random], outer[:, alternative.is_random], "random slopes")
    if null.is_random.sum() < alternative.is_random.sum():
        yield on_boundary("a variance of zero between groups")


def _held(fit: Fit) -> dict[str, Mask]:
    """Return a mask of the fixed entries of each parameter, by name."""
    layout, held = fit.model._layout, fit._specification.held(fit.model._d)
    held = np.zeros(layout.size, bool) if held is None else held
    return {name: layout.view(held, name) for name in layout.shapes}


def _has_free_start(fit: Fit) -> bool:
    """Return whether the fit is a hidden Markov model that estimates its initial distribution."""
    chain = fit.model._declared
    return isinstance(chain, Markov) and not chain.stationary and not _held(fit)["initial"].all()


def _allowed(fit: Fit) -> Mask:
    """Return the mask `(k, k)` of allowed transitions, all true if the fit restricts none."""
    allowed = getattr(fit.model._declared, "allowed", None)
    return np.ones((fit.model.k,) * 2, bool) if allowed is None else np.asarray(allowed)


def _latent_caveats(small: Fit, large: Fit) -> Iterator[str]:
    """Yield the caveats on the two latent structures, or raise NotChiSquared if not nested."""
    one, other = small._sample, large._sample
    if one.concomitants is not None:
        if other.concomitants is None or type(small.model._declared) is not type(
            large.model._declared
        ):
            raise NotChiSquared(f"{NOT_NESTED}: it has concomitants that large lacks")
        inner, outer = (
            sample._terms["concomitants"].design(
                table, sample._terms["concomitants"], "concomitants"
            )
            for sample, table in ((one, one.concomitants), (other, other.concomitants))
        )
        require_span(inner, np.column_stack([np.ones(len(one)), outer]), "concomitants")
    if not isinstance(large.model._declared, Markov):
        if isinstance(small.model._declared, Markov):
            raise NotChiSquared(f"{NOT_NESTED}, which is no chain")
        return
    if (_allowed(small) & ~_allowed(large)).any() or _has_free_start(small) > _has_free_start(
        large
    ):
        raise NotChiSquared(f"{NOT_NESTED}, whose chain is more restricted")
    has_few_series = units_in(other).batch.sample._weights.sum() < SCARCE_SERIES
    if has_few_series and _has_free_start(large) > _has_free_start(small):
        raise NotChiSquared(
            "only large estimates the first state's distribution, which so few series cannot "
            "tell: fit it with Markov(stationary=True)"
        )
    if (_allowed(large) & ~_allowed(small)).any():
        yield on_boundary("a transition probability of zero")


def _require_constraints(small: Fit, large: Fit) -> None:
    """Raise NotChiSquared unless the estimate of `small` satisfies the constraints of `large`."""
    null, alternative = (fit.model._layout.views(fit.model._theta) for fit in (small, large))
    require_held(null, alternative, _held(large))
    if (constraints := large._specification.constraints) is None:
        return
    layout = large.model._layout
    values = np.full(layout.size, np.nan)
    for name, shape in layout.shapes.items():
        if name in null and null[name].shape == shape:
            layout.view(values, name)[...] = null[name]
    for number in range(1, constraints.groups.max(initial=0) + 1):
        tied = values[constraints.groups == number]
        if not np.allclose(tied, tied[0], rtol=1e-9, atol=0):
            raise NotChiSquared(f"{NOT_NESTED}, which makes other parameters equal")


def _boundaries(small: Fit, large: Fit) -> Iterator[str]:
    """Yield caveats for parameters on a boundary, whether fixed there in `small` or estimated."""
    layout, entries, free = small.model._layout, small._entries(), _held(large)
    at_end = (entries.theta == entries.lowest) | (entries.theta == entries.highest)
    for name, held in _held(small).items():
        is_freed = held & ~free[name] if name in free and free[name].shape == held.shape else held
        if (is_freed & layout.view(at_end, name)).any():
            yield on_boundary(f"{name} is held at the end of its range")
    for fit in small, large:
        names = [] if fit._boundary is None else fit.model._layout.names_with(fit._boundary)
        if set(names) - {"initial"}:
            yield ROUGH
