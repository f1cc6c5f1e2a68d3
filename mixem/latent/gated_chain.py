"""A Markov chain whose transitions are a multinomial logit of each row's concomitants.

The concomitants of a row determine the transition into that row.
_kernels/structures/gated_markov.pxi has the M-step, which treats the transitions out of each state
as the gate of a mixture of experts.
"""

from typing import Any

import numpy as np

from mixem._kernels.structures.structure import GatedMarkovChain, LogitGate
from mixem._support import gram
from mixem._support.conditions import FEWEST_EVENTS, WEIGHTS_UNDETERMINED, Finding
from mixem._support.numerics import quietly, special
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.data.terms import Terms
from mixem.data.units import units_of
from mixem.latent import gate
from mixem.latent.base import Latent, Structure
from mixem.latent.chain import Chain
from mixem.latent.contracts.expectation import rule_out_other_labels
from mixem.latent.markov import Markov
from mixem.prior import Prior

COEF = "transition_coef"


class GatedMarkov(Markov):
    """The Structure of a Markov chain whose transitions depend on concomitants.

    It replaces a Markov when the Sample has `concomitants`, so users never create one.
    """

    __module__ = __name__
    _name = "Markov"
    terms: Terms

    def __init__(self, chain: Markov, terms: Terms) -> None:
        if chain.stationary:
            raise ValueError(
                "transitions that depend on concomitants have no stationary distribution: use "
                "Markov(), whose first state has its own distribution"
            )
        self._set(stationary=False, allowed=chain.allowed, terms=terms)

    @property
    def _meaning(self) -> tuple[Any, ...]:
        return *super()._meaning, self.terms[:3]

    def design(self, sample: Sample) -> Floats:
        """Return the design matrix of the sample's concomitants, without an intercept column.

        A row with missing concomitants, which only the first row of a series may have, is NaN.
        """
        if sample.concomitants is None:
            raise ValueError("the model's transitions need concomitants: pass concomitants=...")
        design = self.terms.design(
            sample.concomitants, sample._terms["concomitants"], "concomitants"
        )
        is_unknown = np.asarray(np.isnan(sample.concomitants).any(axis=1))
        return np.where(is_unknown[:, None], np.nan, design) if is_unknown.any() else design

    def _latent(self) -> Latent:
        return GatedChain(self)

    def _latent_for(self, sample: Sample) -> Latent:
        self.design(sample._rows(slice(0)))
        return GatedChain(self)


def with_concomitants(declared: Structure | None, sample: Sample) -> Structure | None:
    """Return the structure to fit to a sample: a GatedMarkov if a plain Markov is declared and the
    sample has concomitants, and otherwise the declared structure."""
    if type(declared) is not Markov or sample.concomitants is None:
        return declared
    return GatedMarkov(declared, sample._terms["concomitants"].checked("concomitants"))


class GatedChain(Chain):
    """The latent structure of a hidden Markov model whose transitions depend on concomitants.

    Its statistics are those of a plain chain, then those of each state's multinomial logit, and
    then the summary of the concomitants.
    """

    declared: GatedMarkov
    kernel: GatedMarkovChain
    takes = ("concomitants",)
    is_sufficient = False
    may_diverge = True
    _has_free_moves = True

    def __init__(self, declared: GatedMarkov) -> None:
        super().__init__(declared, False, declared.allowed)
        self.ascends, self.derived = False, ("weights", "transition")
        self.gate = gate.Gated(gate.Gate(declared.terms))
        self.q, self.n_summary = self.gate.q, self.gate.n_summary

    def is_allowed(self, k: int) -> Mask:
        """Return a mask `(k, k)` of the allowed transitions."""
        return np.ones((k, k), bool) if self.allowed is None else self.allowed

    def targets(self, k: int) -> Indices:
        """Return `(k, k)`: in each row, the states that one state may lead to, padded with -1.

        The logit's reference category comes first. That is the state itself, or if staying is
        forbidden, the first allowed state.
        """
        allowed = self.is_allowed(k)
        order = np.argsort(~allowed * 2 - np.eye(k) * allowed, axis=1, kind="stable")
        return np.where(np.take_along_axis(allowed, order, 1), order, -1)

    def guess(self, k: int) -> Params:
        shapes = {COEF: (k, k, self.q + 1), "initial": (k,), "transition": (k, k)}
        params = {name: np.empty(shape) for name, shape in shapes.items()}
        self.restart(params | {"weights": np.full(k, 1 / k)})
        return params

    def check(self, k: int, fixed: dict[str, Mask], prior: Prior | None) -> None:
        if "transition" in fixed:
            raise ValueError(f"with concomitants transition cannot be fixed: fix {COEF}")
        super().check(k, fixed, prior)
        self.gate.check(k, {}, prior)

    def n_params(self, k: int, fixed: dict[str, Mask]) -> int:
        n_logits = int(self.is_allowed(k).sum()) - k
        return (k - 1) * ("initial" not in fixed) + n_logits * (self.q + 1) * (COEF not in fixed)

    def n_statistics(self, k: int) -> int:
        return k * (k + 1 + self.gate.n_statistics(k) - self.n_summary) + self.n_summary

    def row_work(self, k: int) -> float:
        return 200 + k * (100 + self.gate.row_work(k))

    def fault(self, sample: Sample) -> str | None:
        plain = Markov(allowed=self.allowed)._latent()
        return plain.fault(sample._with(concomitants=None))

    def encode(self, sample: Sample) -> Sample:
        """Return the sample with the design matrix as its concomitants, and zero in place of NaN.

        No transition leads to a row with missing concomitants, so any finite values will do.
        """
        return sample._with(concomitants=np.nan_to_num(self.declared.design(sample)))

    def unit_rows(self, rows: Batch) -> Batch:
        assert rows.sample.concomitants is not None
        return rows.recoded(rows.sample.concomitants)

    def summary(self, batch: Batch) -> Floats:
        def terms(chunk: Batch) -> Batch:
            design = self.declared.design(chunk.sample)
            is_known = ~np.isnan(design[:, 0])
            if is_known.all():
                return chunk.recoded(design)
            weight = chunk.sample._weights * is_known
            return chunk.recoded(np.nan_to_num(design)).refilled(weight=weight)

        return np.asarray(np.nan_to_num(gate.summary_of(batch.mapped(terms), self.q)))

    def covariate_means(self, summary: Floats) -> Params:
        return {COEF: summary[: self.q]}

    def _against_reference(self, coef: Floats) -> None:
        """Subtract each state's reference coefficients from those of its transitions, and set the
        coefficients of forbidden transitions to zero, in place."""
        k = coef.shape[-2]
        coef -= coef[..., np.arange(k), self.targets(k)[:, 0], None, :]
        coef *= self.is_allowed(k)[..., None]
        coef += 0.0  # which turns -0.0 into zero

    def public(self, params: Params) -> None:
        super().public(params)
        self._against_reference(params[COEF])

    def restart(self, params: Params) -> None:
        super().restart(params)
        self.follow(params)

    def follow(self, params: Params) -> None:
        """Set the coefficients in place so that every row has the transition matrix
        `params["transition"]`: intercepts from its logs, and slopes of zero."""
        params[COEF][:] = 0
        params[COEF][..., 0] = np.log(np.maximum(params["transition"], 1e-150))
        self._against_reference(params[COEF])

    def started_from(self, params: Params, known: Params) -> None:
        if "transition" in known:
            self.follow(params)
        else:
            self.restart(params)

    def reorder(self, params: Params, order: Indices) -> None:
        super().reorder(params, order)
        models = np.arange(len(order))[:, None, None]
        params[COEF][:] = params[COEF][models, order[..., None], order[:, None]]

    def _table_for(
        self, k: int, size: int, is_free: Mask, has_free_moves: bool
    ) -> GatedMarkovChain:
        """Create the compiled table for k states and a parameter vector of this size."""
        allowed = None if self.allowed is None else np.ascontiguousarray(self.allowed)
        return GatedMarkovChain(
            k, size, self.n_statistics(k), self.q + 1, is_free, allowed, self.targets(k),
            has_free_moves,
        )  # fmt: skip

    def weigh(self, rows: Batch, params: Params, joint: Floats, options: dict[str, Any]) -> Floats:
        (count, k), series, sample = params["weights"].shape, units_of(rows).bounds, rows.sample
        arrays = [params[name].reshape(count, -1) for name in ("weights", *self.guess(k))]
        theta, results = np.hstack(arrays), np.zeros((count, 1 + self.n_statistics(k)))
        kernel = self._table_for(k, theta.shape[1], np.ones(k + 1, bool), True)
        assert sample.concomitants is not None
        if "power" in options:
            joint *= options["power"]
        rule_out_other_labels(sample, joint)
        by_row = options.get("posterior", options.get("filtered"))
        outputs = {name: options[name] for name in ("log_density", "label") if name in options}
        is_forward = "filtered" in options or ("log_density" in options and by_row is None)
        if is_forward and "log_density" not in outputs:
            outputs["log_density"] = np.empty(len(sample))
        for index in np.flatnonzero(rows.rows):
            set_rows = slice(*rows.bounds[index : index + 2])
            series_bounds = (
                series[slice(*series.searchsorted([set_rows.start, set_rows.stop + 1]))]
                - set_rows.start
            )
            set_joint = np.ascontiguousarray(joint[:, set_rows])
            results[index] = kernel.weigh(
                theta[index], params["summary"][index, : self.q].copy(),
                np.ascontiguousarray(sample.concomitants[set_rows], float), series_bounds,
                None if sample.weight is None else sample.weight[set_rows].copy(), set_joint,
                rows.threads, hard=bool(options.get("hard")),
                wants_statistics=not (is_forward or options.get("hard")),
                **{name: values[set_rows] for name, values in outputs.items()},
            )  # fmt: skip
            joint[:, set_rows] = set_joint
        if by_row is not None:
            by_row[:] = joint.T
        return results

    def _transitions(self, params: Params, sample: Sample) -> Floats:
        coef, design = params[COEF], np.nan_to_num(self.declared.design(sample))
        logits = coef[..., 0] + np.einsum("tq,ijq->tij", design, coef[..., 1:])
        logits = np.where(self.is_allowed(len(coef)), logits, -np.inf)
        return np.asarray(special.softmax(logits, axis=2))

    def _kernel(self, fixed: dict[str, Mask], prior: Prior | None, batch: Batch) -> Any:
        k, self._free, self._prior = self.layout.k, None, None
        self._is_free = (np.arange(k + 1) < ("initial" not in fixed))[:, None]
        self._has_free_moves = COEF not in fixed
        return self._table_for(k, self.layout.size, self._is_free, self._has_free_moves)

    def set_ridge(self, ridge: float) -> None:
        self.kernel.set_ridge(ridge)

    def scales(self, statistics: Floats, scales: Params) -> None:
        coef = scales[COEF].reshape(len(statistics), -1, self.q + 1)
        self.gate.scales(statistics, {"weight_coef": coef})
        scales[COEF][:] = coef.reshape(scales[COEF].shape)

    def _trials(self, statistics: Floats, unit: Floats) -> Floats:
        return super()._trials(statistics[:, : self.layout.k * (self.layout.k + 1)], unit)

    def _unmade(self, statistics: Floats, unit: Floats) -> Mask:
        """Return a mask `(models, k, k)` of the allowed transitions that almost never occur, out of
        states from which some transition does occur. It is false if the coefficients are fixed."""
        k = self.layout.k
        counts = statistics[:, k : k * (k + 1)].reshape(-1, k, k) / unit[:, None, None]
        found: Mask = (counts < FEWEST_EVENTS) & (counts.sum(axis=2, keepdims=True) > 0.5)
        return found & self.is_allowed(k) & self._has_free_moves

    def _are_estimated(self) -> Mask:
        """Return a mask `(k, k)` of the transitions with free coefficients: the allowed ones,
        except each state's reference."""
        k, found = self.layout.k, self.is_allowed(self.layout.k) & self._has_free_moves
        found[np.arange(k), self.targets(k)[:, 0]] = False
        return found

    def on_boundary(self, sets: Indices, theta: Floats, statistics: Floats, unit: Floats) -> Mask:
        """Return a mask over each parameter vector of the entries on the boundary.

        A transition that never occurs has infinite log odds. If it is its state's reference, so do
        all other transitions out of that state.
        """
        found, k = super().on_boundary(sets, theta, statistics, unit), self.layout.k
        found = np.zeros(theta.shape, bool) if found is None else found
        unmade = self._unmade(statistics, unit)
        at_end = unmade | unmade[:, np.arange(k), self.targets(k)[:, 0], None]
        self.layout.view(found, COEF)[:] = (at_end & self._are_estimated())[..., None]
        self.layout.view(found, "transition")[:] = unmade
        return found

    def _has_moves_to_estimate(self, theta: Floats) -> Mask:
        return np.asarray(self._are_estimated().any(axis=1))

    def conditions(self, theta: Floats, statistics: Floats, unit: Floats) -> Array:
        sets, found = np.zeros(len(theta), np.intp), np.zeros((len(theta), self.layout.k))
        self._apply("undetermined", sets, statistics, value=unit, counts=found)
        never_left = super().conditions(theta, statistics, unit)
        return np.where(never_left > 0, never_left, WEIGHTS_UNDETERMINED * (found > 0))

    @quietly
    def undetermined(self, theta: Floats, statistics: Floats, unit: Floats) -> list[Finding]:
        k, terms, summary = self.layout.k, self.q + 1, statistics[0, -self.n_summary :]
        findings = super().undetermined(theta, statistics, unit)
        for finding in findings:
            states = self._are_never_left(theta, statistics, unit)[0]
            self.layout.view(finding.entries, COEF)[self._are_estimated() & states[:, None]] = True
        masks = np.zeros((2, k, k, terms), bool)
        sums = statistics[0, k * (k + 1) : -self.n_summary].reshape(k, -1)
        is_made = ~self._unmade(statistics, unit)[0]
        for state in np.flatnonzero(
            self.conditions(theta, statistics, unit) == WEIGHTS_UNDETERMINED
        ):
            targets = (targets := self.targets(k)[state])[targets >= 0]
            width = self.gate.n_statistics(count := len(targets))
            gate_statistics = np.r_[sums[state, : width - self.n_summary], summary][None]
            table = LogitGate(count, count * (1 + terms), width, terms, True)
            information = table.information(gate_statistics)[0] / unit
            masks[:, state, targets[1:]] = gate.undetermined_coefficients(
                information, summary, self.q
            )
        masks &= is_made[..., None]
        labels = self.declared.terms.labels()
        return findings + gate.findings_of(self.layout, COEF, masks, labels, "moves")

    def n_unidentified(self, statistics: Floats) -> Indices:
        k, terms = self.layout.k, self.q + 1
        products = statistics[:, -terms * terms :].reshape(-1, terms, terms)
        has_moves = statistics[:, k : k * (k + 1)].any(axis=1)
        lost = np.where(has_moves, gram.spanned_inverse(products)[1], terms)
        return np.asarray(lost * self._are_estimated().sum())
