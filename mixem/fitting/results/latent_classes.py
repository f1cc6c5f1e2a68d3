"""Goodness of fit of a latent class model to the contingency table of its items."""

import math

import numpy as np

from mixem._support.numerics import quietly, special
from mixem._support.types import Mask
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.families.composite.base import parts_of
from mixem.families.discrete.categorical import Categorical
from mixem.families.univariate.binomial import Bernoulli
from mixem.fitting.results.summary import p_value_text
from mixem.models.mixture import Mixture

# The most entries of the contingency table. Beyond that nearly every row has a unique pattern.
_MOST_ENTRIES = 1 << 40
_MOST_VALUES = 20_000_000  # the most data values, which take about a second
_LEAST_EXPECTED = 5  # the least mean count per pattern for the chi-squared approximation
# With these fields, the rows are not independent draws from one multinomial distribution.
_OTHER_DESIGNS = {"label", "group", "sequence", "concomitants"}


def is_latent_class(model: Mixture) -> bool:
    """Return whether the mixture is a latent class model: independent rows with several categorical
    or Bernoulli items."""

    def has_only_items(family: Family) -> bool:
        if family._members:
            return all(map(has_only_items, family._members))
        return isinstance(family, Categorical | Bernoulli)

    return model._d > 1 and model._declared is None and has_only_items(model.family)


def _binary_items(family: Family, d: int) -> Mask:
    """Return a mask of the d columns that are Bernoulli in every component."""
    if not family._members:
        return np.full(d, isinstance(family, Bernoulli))
    found = np.ones(d, bool)
    for part in parts_of(family, 1):
        found[part.places(d)] &= _binary_items(part.family, part.width(d))
    return found


@quietly
def goodness_of_fit(model: Mixture, sample: Sample, n_params: int) -> list[str]:
    """Return a summary's lines on the likelihood-ratio and Pearson statistics.

    With observed counts o and expected counts e of all response patterns, G^2 = 2 sum o log(o / e)
    and X^2 = sum (o - e)^2 / e = sum o (o / e - 1), so only the observed patterns are needed.
    The degrees of freedom are the number of patterns, less one, less the free parameters.
    """
    if _OTHER_DESIGNS & {*sample._given}:
        return []
    if sample._source is not None or sample.x.size > _MOST_VALUES:
        return ["no G-squared or chi-squared, as the data are too large or were read in chunks"]
    rows = np.flatnonzero(sample._weights)
    if np.isnan(sample.x)[rows].any():
        return ["no G-squared or chi-squared, as some rows have missing values"]
    patterns, n_patterns = np.zeros(len(rows), np.int64), 1
    for column, is_binary in zip(sample.x.T, _binary_items(model.family, model._d), strict=True):
        codes = column[rows].astype(np.int64)
        # As in n_params, a level counts if it occurs, and a Bernoulli item always has two.
        is_seen = (np.bincount(codes, minlength=2) > 0) | is_binary
        if (n_patterns := n_patterns * (count := int(is_seen.sum()))) > _MOST_ENTRIES:
            return ["no G-squared or chi-squared, as the items have too many response patterns"]
        patterns = patterns * count + (is_seen.cumsum() - 1)[codes]
    _, firsts, places = np.unique(patterns, return_index=True, return_inverse=True)
    observed = np.bincount(places, sample._weights[rows])
    total = observed.sum()
    log_ratio = np.log(observed / total) - model.logpdf(sample._rows(rows[firsts]))
    statistics = {
        "G-squared": 2 * observed @ log_ratio,
        "chi-squared": observed @ np.expm1(log_ratio),
    }
    df = n_patterns - 1 - n_params
    has_p_value = df > 0 and total >= _LEAST_EXPECTED * n_patterns
    parts = []
    for name, value in statistics.items():
        parts.append(f"{name} {value:z.2f}" if abs(value) < 1e9 else f"{name} {value:.3g}")
        if has_p_value and math.isfinite(value):
            parts[-1] += f" (p-value {p_value_text(special.chdtrc(df, max(value, 0)))})"
    lines = ["   ".join([*parts, f"degrees of freedom {df:,}"])]
    if df < 0:
        lines.append("the model has more parameters than the table can identify: use a lower k")
    elif df and not has_p_value:
        lines.append(
            f"no p-values, as {n_patterns:,} response patterns are too many for these rows"
        )
    return lines
