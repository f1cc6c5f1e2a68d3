"""Detection of the parameters of a mixed model that the data do not identify."""

from itertools import accumulate

import numpy as np

from mixem._support import gram
from mixem._support.conditions import DEPENDENT, SEPARATION, Finding
from mixem._support.text import listing
from mixem._support.types import Floats, Indices, Mask
from mixem.fitting.mixed.em_map import MixedMap
from mixem.models.mixed.rows import design, sorted_numbers

_SPANNED = 1e-10  # a unit vector with a smaller residual than this lies in a span, up to rounding
# An entry is involved in a flat direction of the likelihood if it changes along it by more than
# this fraction of its scale.
_MOVES = 1e-6


def undetermined_coefficients(problem: MixedMap, information: Floats | None) -> list[Finding]:
    """Return findings on the coefficients that collinear covariates or separation
    leave undetermined.

    `information` is the coefficients' information matrix in working coordinates, in which an
    average row contributes the identity. It is None if there is no separation.
    """
    model, (rows, turn, loadings), findings = problem.model, problem.frame, []
    is_free = ~problem.held[: problem.p]

    def add(involved: Mask, text: str) -> None:
        entries = np.zeros(problem.size, bool)
        entries[: problem.p] = involved & is_free
        names = [repr(model._term_names[j]) for j in np.flatnonzero(entries)]
        if names:
            findings.append(Finding(entries, text.replace("{}", listing("term", names), 1)))

    dependent = np.zeros(problem.p, bool)
    if len(turn) < is_free.sum():
        # The residual of each covariate after it is rebuilt from the linearly independent ones.
        flat, sizes = np.diag(is_free) - loadings @ turn, np.linalg.norm(loadings, axis=1)
        dependent = (abs(flat) * sizes > _MOVES * sizes[:, None]).any(axis=0) | (sizes == 0)
        add(dependent, DEPENDENT.format("{}", "covariates"))
    if information is not None:
        unit = rows.total / len(rows.y)

        def variances(count: float) -> Floats:
            inverse = gram.spanned_inverse(information / unit + count * np.eye(len(information)))[0]
            return gram.diagonals(turn.T @ inverse @ turn)

        text = "the coefficient of {} " + SEPARATION.format("covariates", "responses")
        add(gram.depend_on_ridge(variances) & ~dependent, text)
    return findings


def _inner_products(problem: MixedMap, sums: Floats) -> Floats:
    """Return the matrix of trace(V_a V_b) over the covariance parameters, for each data set.

    V_a is the derivative of the covariance matrix of the rows' linear predictors with respect to
    entry a of a factor's covariance. For entry (i, j), V is the sum over the factor's groups of
    z_i z_j', restricted to each group's rows. The last V is the identity, for the variance of a
    normal response. `sums` are the kernel's results for the first factor.
    """
    q, places = problem.q, _places(problem)
    products = np.zeros((len(sums), places[-1].stop + 1, places[-1].stop + 1))
    pairs = sums[:, :-1].reshape(-1, q, q, q, q).swapaxes(2, 3)
    products[:, : q * q, : q * q] = pairs.reshape(-1, q * q, q * q)
    products[:, -1, : q * q], products[:, -1, -1] = sums[:, -1], problem.summary.total
    for f in range(1, problem.n_factors):  # with several factors, there is only one data set
        rows = problem.frame.rows
        weighted = rows.designs[f] * rows.weights
        products[0, -1, places[f]] = np.einsum("an,bn->ab", weighted, rows.designs[f]).ravel()
        for g in range(f + 1):
            both = rows.groups[f] * rows.counts[g] + rows.groups[g]
            numbers = np.unique(both, return_inverse=True)[1]
            totals = np.array(
                [[np.bincount(numbers, a * c) for c in rows.designs[g]] for a in weighted]
            )
            block = np.einsum("acn,bdn->abcd", totals, totals)
            products[0, places[f], places[g]] = block.reshape(len(weighted) ** 2, -1)
    return gram.mirrored(products)


def _places(problem: MixedMap) -> list[slice]:
    """Return the slice of each factor's covariance, counted from the end of the coefficients."""
    ends = accumulate(q * q for q in problem.widths)
    return [slice(end - q * q, end) for q, end in zip(problem.widths, ends, strict=True)]


def _scaled_products(problem: MixedMap, sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the matrix trace(V_a V_b) over the free covariance parameters, scaled
    to a unit diagonal.

    Also return that scale, and a matrix whose rows mark the entries that each parameter changes.
    `_inner_products` defines V.
    """
    products, is_free = _inner_products(problem, sums), ~problem.held[problem.p :]
    if not problem.is_normal:
        is_free = np.append(is_free[: products.shape[1] - 1], False)
    changes = np.eye(len(is_free))  # a row for each free entry, with its mirror image
    for q, place in zip(problem.widths, _places(problem), strict=True):
        changes[place, place] += np.eye(q * q)[np.arange(q * q).reshape(q, q).T.ravel()]
        is_free[place] &= np.tri(q, dtype=bool).ravel()
    products = (changes := changes[is_free]) @ products @ changes.T
    scale = np.sqrt(np.maximum(gram.diagonals(products), 1e-300))
    return products / gram.outer(scale), scale, changes


def count_unidentified(problem: MixedMap) -> Indices:
    """Return, for each data set, how many variance and covariance parameters are not identified.

    The covariance matrix of the rows is linear in those parameters, so the count is the rank
    deficiency of that linear map.
    """
    # Groups that all have one row were rejected earlier.
    if (sums := problem.compiled.products) is None:
        return np.zeros(problem.count, np.intp)
    values = np.linalg.eigvalsh(_scaled_products(problem, sums)[0])
    counts: Indices = (values < gram.LEAST_SPANNED).sum(axis=1)
    return counts


def unidentified_variances(problem: MixedMap, count: int) -> Finding:
    """Return a Finding that names the variances and covariances that are not identified.

    The problem has one data set, and `count` is its rank deficiency from `count_unidentified`.
    """
    model, places, sums = problem.model, _places(problem), problem.compiled.products
    assert sums is not None
    (products,), (scale,), changes = _scaled_products(problem, sums)
    flat = (np.linalg.eigh(products)[1] / scale[:, None]).T[:count] @ changes
    flat /= abs(flat).max(axis=1, keepdims=True)
    for turn, place in zip(problem.compiled.slope_turns, places, strict=True):
        turn /= np.linalg.norm(turn, axis=0)
        flat[:, place] = (turn.T @ flat[:, place].reshape(-1, *turn.shape) @ turn).reshape(
            count, -1
        )
    moves, entries = (abs(flat) > _MOVES).any(axis=0), np.zeros(problem.size, bool)
    entries[problem.p :] = moves[: problem.size - problem.p]
    names = [repr(model._labels()[j]) for j in np.flatnonzero(model._distinct(entries))]
    if sum(moves[place].any() for place in places) > 1:
        cause = "factors group the rows alike: drop one of them"
    else:
        cause = "the groups have too few different values of the slopes' covariates: drop a slope"
    return Finding(entries, f"{listing('parameter', names)} are not identified, as {cause}")


def check_restricted(problem: MixedMap) -> None:
    """Raise a ValueError if REML cannot estimate a variance, because the covariates span that
    random effect in every group.

    The restricted likelihood is that of the residuals from the covariates, so it is then the same
    for every value of the variance.
    """
    model, bounds = problem.model, problem.columns.bounds
    is_possible = problem.compiled.counts <= problem.summary.rank[:, None]
    for index, factor in np.argwhere(is_possible).tolist():
        sample = problem.sample._rows(slice(bounds[index], bounds[index + 1]))
        terms, groups = design(sample, model._covariates), sorted_numbers(sample._factors[factor])
        terms /= np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-300)
        free = terms[~problem.held[: problem.p]].T
        is_held = model._layout.view(problem.held, model._covariances[factor]).diagonal()
        for z in terms[model._all_sloped[factor]][~is_held]:
            columns = z[:, None] * np.eye(groups.max() + 1)[groups]
            if abs(columns - free @ np.linalg.lstsq(free, columns, None)[0]).max() < _SPANNED:
                raise ValueError(
                    f"the covariates fit each group of {model._factor_name(factor)} by itself, so "
                    "REML cannot estimate the variance between them: drop those covariates, or "
                    "the random effect"
                )
