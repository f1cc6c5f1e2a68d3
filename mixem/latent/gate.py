"""A mixture of experts, whose mixing weights are a multinomial logit of each row's concomitants.

With z the concomitants after a leading one, component c has the weight exp(b_c' z) / sum_j
exp(b_j' z). Only differences between the coefficients b_c matter, so users see those of the first
component as zero. _kernels/structures/gate.pxi has the M-step.
"""

from typing import Any

import numpy as np

from mixem._kernels.structures.structure import LogitGate, constant_coefficients
from mixem._support import coefficients, gram
from mixem._support.conditions import DEPENDENT, SEPARATION, WEIGHTS_UNDETERMINED, Finding
from mixem._support.layout import Layout
from mixem._support.numerics import quietly, special
from mixem._support.types import Array, Floats, Indices, Mask, Params, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.data.terms import Terms
from mixem.data.units import units_of
from mixem.latent.base import Latent, Structure
from mixem.latent.contracts.parameters import convert
from mixem.latent.grouped import Grouped
from mixem.prior import Prior

_MOST_COEFFICIENTS = 1000  # the limit, since their information is a dense matrix


class Gate(Structure):
    """The Structure of a mixture of experts, which records the model's concomitants.

    A Sample with `concomitants` selects it, so users never see one.
    """

    _name, _ties_rows = "concomitants", False
    terms: Terms

    def __init__(self, terms: Terms) -> None:
        self._set(terms=terms)

    def __repr__(self) -> str:
        return f"concomitants {self.terms.names or self.terms.width}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Gate) and self.terms[:3] == other.terms[:3]

    def __hash__(self) -> int:
        return hash(self.terms[:3])

    def design(self, sample: Sample) -> Floats:
        """Return the design matrix of the sample's concomitants, without an intercept column."""
        if sample.concomitants is None:
            raise ValueError("the model's weights need concomitants: pass concomitants=...")
        return self.terms.design(sample.concomitants, sample._terms["concomitants"], "concomitants")

    def _latent(self) -> Latent:
        return Gated(self)

    def _latent_for(self, sample: Sample) -> Latent:
        self.design(sample._rows(slice(0)))
        if sample.concomitants is not None and np.isnan(sample.concomitants).any():
            raise ValueError("concomitants must be finite, unless in the first row of a chain")
        # Check the levels without building the design matrix, which could take gigabytes.
        if self.terms.levels and sample.concomitants is not None:
            self.terms.coded(sample.concomitants, sample._terms["concomitants"], "concomitants")
        return Gated(self) if sample.group is None else GatedGroups(self)


def gated(sample: Sample) -> Latent:
    """Return the latent structure for a sample with concomitants."""
    return Gate(sample._terms["concomitants"].checked("concomitants"))._latent_for(sample)


@quietly
def summary_of(rows: Batch, q: int) -> Floats:
    """Summarise each data set's concomitants, from rows whose values are the q terms.

    A row of the result has their mean m, and then the flattened mean of z z', where z =
    (1, terms - m).
    """
    sums = rows.moments("sums", np.zeros((rows.count, q)))
    center = sums[:, 2:] / sums[:, 1:2]
    products = gram.bordered(rows.moments("products", center)[:, 1:], q)
    return np.hstack([center, products.reshape(rows.count, -1) / sums[:, 1:2]])


def undetermined_coefficients(information: Floats, summary: Floats, q: int) -> Mask:
    """Find the coefficients of a multinomial logit that have no finite and unique estimate.

    Returns two masks, stacked as `(2, k - 1, terms)`, over the log odds against the first of k
    categories. The first has the coefficients that linearly dependent terms leave unidentified. The
    second has those that are infinite under separation.
    """
    terms = q + 1
    count, products = len(information) // terms - 1, summary[q:].reshape(terms, terms)
    others = np.arange(count)

    def blocks(matrix: Floats) -> Floats:
        inverse = coefficients.generalized_inverse(matrix)
        return inverse.reshape(count, terms, count, terms)[others, :, others]

    average, ridge = np.kron(np.eye(count), [products, gram.completed(products)])
    return coefficients.undetermined(
        information[terms:, terms:], average, ridge, summary[:q], blocks
    )


def findings_of(
    layout: Layout, name: str, masks: Mask, labels: list[str], categories: str
) -> list[Finding]:
    """Return findings, with messages, on the undetermined coefficients of the parameter `name`.

    `masks` has the two masks of `undetermined_coefficients`, each in the shape of that parameter.
    `labels` names the terms, and `categories` is the word for what the logit chooses between.
    """
    texts = (
        DEPENDENT.format("{}", "concomitants"),
        "the coefficient of {} " + SEPARATION.format("concomitants", categories),
    )
    return coefficients.findings(layout, name, masks, labels, [f"in {name}, {t}" for t in texts])


class Gated(Latent):
    """The latent structure of a mixture of experts, whose weights depend on the concomitants.

    Its statistics end with the data set's summary: the concomitants' mean, about which all sums are
    taken, and their mean cross-products.
    """

    declared: Gate
    is_fused = is_sufficient = ascends = False
    takes = ("concomitants", "group")
    refuses: tuple[str, ...] = ("stratified", "window")
    shares = ()
    derived = ("weights",)
    may_diverge = True
    _is_free = True
    kernel: LogitGate

    def __init__(self, declared: Gate) -> None:
        self.declared, self.q = declared, len(declared.terms.sources())
        self.n_summary = self.q + (self.q + 1) ** 2

    def unit_rows(self, rows: Batch) -> Batch:
        units = units_of(rows).batch
        assert units.sample.concomitants is not None
        return units.recoded(units.sample.concomitants)

    def guess(self, k: int) -> Params:
        return {"weight_coef": np.zeros((k, self.q + 1))}

    def check(self, k: int, fixed: dict[str, Mask], prior: Prior | None) -> None:
        if "weights" in fixed:
            raise ValueError("with concomitants the weights cannot be fixed: fix weight_coef")
        if prior is not None and (prior._concentration > 1).any():
            raise ValueError("with concomitants the weights cannot have a prior")
        if k * (self.q + 1) > _MOST_COEFFICIENTS:
            raise ValueError(
                f"k={k} components and {self.q} terms of the concomitants take "
                f"{k * (self.q + 1):,} coefficients, and the limit is {_MOST_COEFFICIENTS:,}"
            )

    def n_params(self, k: int, fixed: dict[str, Mask]) -> int:
        return (k - 1) * (self.q + 1) * ("weight_coef" not in fixed)

    def n_statistics(self, k: int) -> int:
        q = self.q
        return k * (q + 3 + (k - 1) * (1 + q + q * q)) + self.n_summary

    def row_work(self, k: int) -> float:
        return 40 + k * (self.q + 1) ** 2

    def encode(self, sample: Sample) -> Sample:
        return sample._with(concomitants=self.declared.design(sample))

    def summary(self, batch: Batch) -> Floats:
        def terms(chunk: Batch) -> Batch:
            observed = self.observations(chunk)
            return observed.recoded(self.declared.design(observed.sample))

        return summary_of(batch.mapped(terms), self.q)

    def covariate_means(self, summary: Floats) -> Params:
        return {"weight_coef": summary[: self.q]}

    def public(self, params: Params) -> None:
        k, terms = params["weights"].shape[-1], self.q + 1
        kernel = LogitGate(k, k * (1 + terms), self.n_statistics(k), terms, True)
        convert(kernel, "derive", params, ["weight_coef"])

    def restart(self, params: Params) -> None:
        weights, coef = params["weights"], params["weight_coef"]
        rows = weights.reshape(-1, weights.shape[-1])
        coef[:] = constant_coefficients(rows, self.q + 1).reshape(coef.shape)

    def reorder(self, params: Params, order: Indices) -> None:
        params["weight_coef"][:] = np.take_along_axis(params["weight_coef"], order[..., None], 1)
        self.public(params)

    def log_weights(self, rows: Batch, params: Params) -> Floats:
        coef = params["weight_coef"].repeat(rows.rows, axis=0)
        assert rows.sample.concomitants is not None
        logs: Floats = coef[..., 0] + gram.times(coef[..., 1:], rows.sample.concomitants)
        return logs.T

    def weigh(self, rows: Batch, params: Params, joint: Floats, options: dict[str, Any]) -> Floats:
        (count, k), terms = params["weights"].shape, rows.sample.concomitants
        assert terms is not None
        center = params["summary"][:, : self.q]
        factor = gram.at_origin(params["weight_coef"], -center).reshape(count, -1)
        results = rows.recoded(terms).sweep(
            np.arange(count), "gate", "terms", np.zeros((count, k)), np.tile(center, k), factor,
            None, by_component=joint, **options,
        )  # fmt: skip
        return np.hstack([results, np.zeros((count, self.n_summary))])

    def draw(self, params: Params, rows: Batch, rng: Random) -> Indices:
        coef, design = params["weight_coef"], self.declared.design(self.observations(rows).sample)
        probabilities = special.softmax(coef[:, 0] + design @ coef[:, 1:].T, axis=1)
        passed: Indices = (
            probabilities[:, :-1].cumsum(axis=1) <= rng.random((len(design), 1))
        ).sum(1)
        return passed

    def _kernel(self, fixed: dict[str, Mask], prior: Prior | None, batch: Batch) -> LogitGate:
        k, self._prior, self._is_free = self.layout.k, None, "weight_coef" not in fixed
        return LogitGate(k, self.layout.size, self.n_statistics(k), self.q + 1, self._is_free)

    def set_ridge(self, ridge: float) -> None:
        self.kernel.set_ridge(ridge)

    def _products(self, statistics: Floats) -> Floats:
        """Return the concomitants' mean cross-products `(models, 1, q + 1, q + 1)`, from the end of
        the statistics."""
        return statistics[:, -((self.q + 1) ** 2) :].reshape(-1, 1, self.q + 1, self.q + 1)

    @quietly
    def scales(self, statistics: Floats, scales: Params) -> None:
        """Set the scale of each slope to one over the root mean square of its term."""
        center = statistics[:, -self.n_summary :][:, : self.q]
        squares = (
            self._products(statistics).diagonal(axis1=2, axis2=3)[..., 1:] + center[:, None] ** 2
        )
        scales["weight_coef"][..., 1:] = np.where(squares > 0, squares**-0.5, 0)

    def on_boundary(
        self, sets: Indices, theta: Floats, statistics: Floats, unit: Floats
    ) -> Mask | None:
        """Return a mask over each parameter vector of the weights on the boundary, and of the
        coefficients that they make infinite.

        A component without rows has log odds of minus infinity, whatever the concomitants are.
        """
        if (found := super().on_boundary(sets, theta, statistics, unit)) is None:
            return None
        at_end = self.layout.weights(found)
        coef = self.layout.view(found, "weight_coef")
        coef[:, 1:] = (at_end[:, 1:] | at_end[:, :1])[..., None]
        return found

    def conditions(self, theta: Floats, statistics: Floats, unit: Floats) -> Array:
        sets, statistics = np.zeros(len(theta), np.intp), np.ascontiguousarray(statistics)
        found = self.kernel.apply("undetermined", sets, statistics=statistics, value=unit).flag
        return np.where(found[:, None].repeat(self.layout.k, axis=1), WEIGHTS_UNDETERMINED, 0)

    def undetermined(self, theta: Floats, statistics: Floats, unit: Floats) -> list[Finding]:
        masks = np.zeros((2, self.layout.k, self.q + 1), bool)
        information = self.kernel.information(statistics)[0] / unit
        masks[:, 1:] = undetermined_coefficients(
            information, statistics[0, -self.n_summary :], self.q
        )
        labels = self.declared.terms.labels()
        return findings_of(self.layout, "weight_coef", masks & self._is_free, labels, "components")

    def n_unidentified(self, statistics: Floats) -> Indices:
        unspanned = gram.spanned_inverse(self._products(statistics)[:, 0])[1]
        return unspanned * (self.layout.k - 1) * self._is_free


class GatedGroups(Grouped, Gated):
    """A mixture of experts on grouped rows: each group draws one component, with weights that
    depend on the group's concomitants."""

    refuses = Gated.refuses
    unit_rows = Gated.unit_rows

    def __init__(self, declared: Gate) -> None:
        Gated.__init__(self, declared)
