"""Hidden Markov models: series of rows whose components follow a Markov chain.

The E-step is the forward-backward pass of Baum-Welch (C 3.2.1, NKM 5.3.2). The working coordinates
are the square roots of the probabilities. _kernels/structures/markov.pxi says why, and has the
M-step.
"""

from typing import Any

import numpy as np

from mixem._kernels.structures.chain import chain_pass, draw_paths
from mixem._kernels.structures.structure import (
    MarkovChain,
    first_probabilities,
    stationary_distributions,
)
from mixem._support.conditions import FEWEST_EVENTS, UNIDENTIFIED, Finding
from mixem._support.text import listing
from mixem._support.types import Array, Floats, Indices, Mask, Params, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.data.units import together, units_of
from mixem.latent.base import Latent, Structure
from mixem.latent.contracts.expectation import rule_out_other_labels
from mixem.latent.contracts.parameters import convert
from mixem.prior import Prior

_CHAIN_PARAMETERS = ("initial", "transition")
# The length of the pieces into which a series is split for a subsample. Many short pieces seldom
# miss a regime, and these are long enough to show how long a regime lasts.
_PIECE = 64


def _squared(roots: Floats) -> Floats:
    """Convert square roots to probabilities that sum to one along the last axis."""
    squares = roots * roots
    shares: Floats = squares / squares.sum(axis=-1, keepdims=True)
    return shares


class Chain(Latent):
    """The latent structure of a hidden Markov model.

    Its statistics are the expected counts of the first states (k), and then of the transitions
    (k * k). During a fit, the mixing weights are the states' shares of the rows, which the moves of
    the search use.
    """

    is_fused = is_exchangeable = False
    # Rows lost outside a truncation window would leave breaks of unknown length in the series.
    refuses = ("stratified", "window")
    key = "sequence"
    shares = _CHAIN_PARAMETERS

    def __init__(self, declared: Structure, stationary: bool, allowed: Mask | None) -> None:
        self.declared, self.stationary, self.allowed = declared, stationary, allowed
        self.names_components = allowed is not None and not allowed.all()
        self.ascends = not stationary
        self.derived = ("weights", "initial") if stationary else ("weights",)

    def guess(self, k: int) -> Params:
        params = {"initial": np.empty(k), "transition": np.empty((k, k))}
        self.restart(params | {"weights": np.full(k, 1 / k)})
        return params

    def check(self, k: int, fixed: dict[str, Mask], prior: Prior | None) -> None:
        if self.allowed is not None and len(self.allowed) != k:
            raise ValueError(f"allowed is for {len(self.allowed)} states, but k is {k}")
        for name in fixed.keys() & self.derived:
            raise ValueError(f"in this chain {name} cannot be fixed: they follow from transition")
        if prior is not None:
            prior._extra_counts(k)

    def n_params(self, k: int, fixed: dict[str, Mask]) -> int:
        n_transitions = k * k if self.allowed is None else int(self.allowed.sum())
        is_free = not self.stationary and "initial" not in fixed
        return (k - 1) * is_free + (n_transitions - k) * ("transition" not in fixed)

    def n_statistics(self, k: int) -> int:
        return k + k * k

    def row_work(self, k: int) -> float:
        return 40 + 6 * k

    def fault(self, sample: Sample) -> str | None:
        """Return a message if no path of allowed transitions agrees with the sample's labels."""
        if sample.label is None or self.allowed is None:
            return None
        rows, order = together(Batch(sample, 0))
        k, logs = len(self.allowed), np.empty(len(sample))
        roots = {"initial": np.ones((1, k)), "transition": self.allowed[None].astype(float)}
        self.weigh(rows, roots, np.zeros((k, len(sample))), {"log_density": logs})
        if not len(stuck := np.arange(len(sample))[order][np.isinf(logs)]):
            return None
        return f"the allowed moves cannot lead from the earlier labels to that of row {stuck[0]}"

    def in_pieces(self, sample: Sample) -> Sample:
        place = units_of(Batch(sample, 0)).places()
        return sample._with(sequence=(place % _PIECE == 0).cumsum(), _whole=None)

    def _convert(self, operation: str, params: Params) -> None:
        """Apply the operation "to_working", "to_public" or "derive" to the parameters, in place.

        The first two convert between the solver's coordinates and the user's, and "derive"
        recomputes the parameters that follow from the others. None of them needs data.
        """
        k = params["weights"].shape[-1]
        is_free = np.ones(k + 1, bool)
        kernel = MarkovChain(k, k * (k + 2), k * (k + 1), self.stationary, is_free, None, None)
        convert(kernel, operation, params, _CHAIN_PARAMETERS)

    def working(self, params: Params) -> None:
        self._convert("to_working", params)

    def public(self, params: Params) -> None:
        self._convert("to_public", params)
        self.derive(params)

    def derive(self, params: Params) -> None:
        self._convert("derive", params)

    def restart(self, params: Params) -> None:
        k = params["weights"].shape[-1]
        rows = first_probabilities(params["weights"].reshape(-1, k), self.allowed)
        params["initial"][:] = rows[:, 0].reshape(params["initial"].shape)
        params["transition"][:] = rows[:, 1:].reshape(params["transition"].shape)

    def reorder(self, params: Params, order: Indices) -> None:
        models = np.arange(len(order))[:, None]
        params["initial"][:] = params["initial"][models, order]
        transition = params["transition"]
        transition[:] = transition[models[..., None], order[..., None], order[:, None]]

    def weigh(self, rows: Batch, params: Params, joint: Floats, options: dict[str, Any]) -> Floats:
        series, weight = units_of(rows).bounds, rows.sample.weight
        owners = rows.bounds.searchsorted(series[:-1], "right") - 1
        transition, seeds = _squared(params["transition"]), options.get("seeds")
        initial = _squared(params["initial"])
        if self.stationary:
            initial = stationary_distributions(transition)
        if "power" in options:
            joint *= options["power"]
        rule_out_other_labels(rows.sample, joint)
        if seeds is not None:
            seeds = seeds[owners] ^ (series[:-1] - rows.bounds[owners]).astype(np.uint64) << 20
        by_row = options.get("posterior", options.get("filtered"))
        is_forward = "filtered" in options or ("log_density" in options and by_row is None)
        results = chain_pass(
            "path" if options.get("hard") else "filter" if is_forward else "smooth", joint, series,
            owners, None if weight is None else weight[series[:-1]], initial, transition,
            rows.threads, draws=options.get("draws", 0), seeds=seeds,
            log_density=options.get("log_density"), label=options.get("label"),
        )  # fmt: skip
        if by_row is not None:
            by_row[:] = joint.T
        return results

    def draw(self, params: Params, rows: Batch, rng: Random) -> Indices:
        initial = params["initial"].cumsum()
        transitions = np.ascontiguousarray(self._transitions(params, rows.sample).cumsum(axis=-1))
        return draw_paths(
            units_of(rows).bounds, initial / initial[-1], transitions / transitions[..., -1:],
            rng.random(len(rows.sample)),
        )  # fmt: skip

    def _transitions(self, params: Params, sample: Sample) -> Floats:
        """Return one model's transition matrix, or one for each row if they differ."""
        return params["transition"]

    # In the parameter vector, the chain is k + 1 rows of k square roots: first `initial`, and then
    # the rows of `transition`.

    def _kernel(self, fixed: dict[str, Mask], prior: Prior | None, batch: Batch) -> MarkovChain:
        k, self._free, self._prior = self.layout.k, None, None
        is_free = np.array([[name not in (*fixed, *self.derived)] for name in _CHAIN_PARAMETERS])
        self._is_free = is_free.repeat([1, k], axis=0)
        if prior is not None:
            extra = np.zeros((k + 1, k))
            extra[prior._concentration.ndim // 2 :] = prior._extra_counts(k)
            extra[1:] *= 1 if self.allowed is None else self.allowed
            self._prior = extra * self._is_free
        allowed = None if self.allowed is None else np.ascontiguousarray(self.allowed)
        return MarkovChain(
            k, self.layout.size, k * (k + 1), self.stationary, self._is_free, allowed, self._prior
        )

    _is_free: Mask  # (k + 1, 1): the rows of square roots that are estimated

    @property
    def prior_counts(self) -> Floats | float:
        """The Dirichlet prior's pseudo-counts `(k + 1, k)` for the first state and the transitions,
        or zero without a prior."""
        return 0.0 if self._prior is None else self._prior

    def roots(self, theta: Array) -> Array:
        """Return a view `(models, k + 1, k)` of the square roots of the initial and transition
        probabilities."""
        k = self.layout.k
        return theta[:, -k * (k + 1) :].reshape(len(theta), k + 1, k)

    def _trials(self, statistics: Floats, unit: Floats) -> Floats:
        """Return the number of observations `(models, k + 1, 1)` behind each row of probabilities.

        These are the number of series, and then the expected number of transitions out of each
        state, including any prior counts.
        """
        counts = statistics.reshape(len(unit), -1, self.layout.k) + self.prior_counts
        trials: Floats = counts.sum(axis=2, keepdims=True) / unit[:, None, None]
        return trials

    def _is_estimated(self, theta: Floats) -> Mask:
        """Return a mask `(models, k + 1, k)` of the initial and transition probabilities that are
        estimated. A state with only one allowed transition has none."""
        is_free = (self.roots(theta) != 0) & self._is_free
        found: Mask = is_free & (is_free.sum(axis=2, keepdims=True) > 1)
        return found

    def _has_moves_to_estimate(self, theta: Floats) -> Mask:
        """Return a mask of the states that have transition parameters to estimate."""
        return np.asarray(self._is_estimated(theta)[:, 1:].any(axis=2))

    def _are_never_left(self, theta: Floats, statistics: Floats, unit: Floats) -> Mask:
        """Return a mask `(models, k)` of the states whose transitions are not identified, because
        almost no row in that state is followed by another row."""
        is_never_left = self._trials(statistics, unit)[:, 1:, 0] < FEWEST_EVENTS
        return is_never_left & self._has_moves_to_estimate(theta)

    def conditions(self, theta: Floats, statistics: Floats, unit: Floats) -> Array:
        return UNIDENTIFIED * self._are_never_left(theta, statistics, unit)

    def undetermined(self, theta: Floats, statistics: Floats, unit: Floats) -> list[Finding]:
        if not (states := self._are_never_left(theta, statistics, unit)[0]).any():
            return []
        entries = self.layout.places(self.derived)
        self.layout.view(entries, "transition")[:] = (
            self._is_estimated(theta)[0, 1:] & states[:, None]
        )
        cause = "no series has a row after one in it: use longer series, a lower k or a prior"
        if not statistics[0, self.layout.k : self.layout.k * (self.layout.k + 1)].any():
            cause = "every series has only one row: check sequence, or leave out latent"
        names = listing("state", np.flatnonzero(states).tolist())
        return [Finding(entries, f"the transition from {names} is not identified, as {cause}")]

    def n_unidentified(self, statistics: Floats) -> Indices:
        """Count the free transition probabilities as unidentified if no series has a second row.

        In a stationary chain the first rows still identify the stationary distribution, so k - 1
        fewer are counted.
        """
        k = self.layout.k
        count = self.n_params(k, {"initial": np.ones(k, bool)}) - (k - 1) * self.stationary
        return np.where(statistics[:, k:].any(axis=1), 0, max(count, 0) * self._is_free[1, 0])
