"""The parameters of a mixed model that the data do not determine."""

from itertools import accumulate

import numpy as np

from mixem._support import gram
from mixem._support.conditions import DEPENDENT, SEPARATION, Finding
from mixem._support.text import listing
from mixem._support.types import Floats, Indices, Mask
from mixem.fitting.mixed.em_map import MixedMap
from mixem.models.mixed.rows import design, sorted_numbers

_SPANNED = 1e-10  # of a line of length one: no more is left of it through rounding
_MOVES = 1e-6  # of its own scale: an entry that changes by more along a flat direction is involved


def undetermined_coefficients(problem: MixedMap, information: Floats | None) -> list[Finding]:
    """Under dependent covariates or separation. `information` is on the coefficients in the working
    coordinates, in which an average row has the identity. It is None without separation."""
    model, (rows, turn, loadings), findings = problem.model, problem.frame, []
    is_free = ~problem.held[: problem.p]

    def add(loose: Mask, text: str) -> None:
        entries = np.zeros(problem.size, bool)
        entries[: problem.p] = loose & is_free
        names = [repr(model._term_names[j]) for j in np.flatnonzero(entries)]
        if names:
            findings.append(Finding(entries, text.replace("{}", listing("term", names), 1)))

    dependent = np.zeros(problem.p, bool)
    if len(turn) < is_free.sum():
        # What is left of each covariate, if it is rebuilt from the independent ones.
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
    """For each set, trace(V_a V_b), where V_a is the change in the covariance matrix of the
    predictors with entry a of a factor's covariance. The identity of a normal response's variance
    comes last. `sums` are the kernel's, for the first factor.

    For entry (i, j) of a factor, V = sum over its groups of z_i z_j', within the group's rows.
    """
    q, places = problem.q, _places(problem)
    products = np.zeros((len(sums), places[-1].stop + 1, places[-1].stop + 1))
    pairs = sums[:, :-1].reshape(-1, q, q, q, q).swapaxes(2, 3)
    products[:, : q * q, : q * q] = pairs.reshape(-1, q * q, q * q)
    products[:, -1, : q * q], products[:, -1, -1] = sums[:, -1], problem.summary.total
    for f in range(1, problem.n_factors):  # then there is one set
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
    """Of each factor's covariance, among the entries after the coefficients."""
    ends = accumulate(q * q for q in problem.widths)
    return [slice(end - q * q, end) for q, end in zip(problem.widths, ends, strict=True)]


def _scaled_products(problem: MixedMap, sums: Floats) -> tuple[Floats, Floats, Floats]:
    """Among the free parameters, with a diagonal of ones; the scale that gives that; and a row of
    the entries that each parameter changes."""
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
    """By set: how many free parameters are lost, where only combinations of the variances and
    covariances enter the likelihood. The rows' covariance matrix is linear in those parameters, so
    that number is the rank deficiency of the linear map.
    """
    if (sums := problem.compiled.products) is None:  # one row in each group has been refused
        return np.zeros(problem.count, np.intp)
    values = np.linalg.eigvalsh(_scaled_products(problem, sums)[0])
    counts: Indices = (values < gram.LEAST_SPANNED).sum(axis=1)
    return counts


def unidentified_variances(problem: MixedMap, count: int) -> Finding:
    """For one set, which has so many too few."""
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
    """Raise if the covariates span a random effect of every group. The restricted likelihood is
    that of the residuals from the covariates, so it is then the same for every variance."""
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
