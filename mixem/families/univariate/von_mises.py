"""Von Mises components."""

from typing import Any

import numpy as np

from mixem._support.numerics import special, stats
from mixem._support.types import Floats, Params
from mixem.data.sample import Sample
from mixem.families.contracts.data import Fault
from mixem.families.numerics.tail_sums import of_von_mises
from mixem.families.tails import Tails
from mixem.families.univariate.compiled import CompiledExponential


class VonMises(CompiledExponential):
    """Von Mises components, for angles in radians about `mean`, with concentration `kappa`.

    A fitted mean lies in [-pi, pi].

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.VonMises(), [0.4, 0.6], mean=[-1, 2], kappa=[5, 5])
    >>> x, _ = truth.sample(5000, seed=0)
    >>> mixem.fit(x, mixem.VonMises(), k=2).model.params["mean"].round(1).tolist()
    [[-1.0], [2.0]]
    """

    __module__ = "mixem"
    parameters = ("mean", "kappa")
    _formulas = "von-mises"
    _declared_traits = frozenset({"adds", "floor"})

    def distribution(self, mean: Floats, kappa: Floats) -> Any:
        return stats.vonmises(np.maximum(kappa, 1e-300), loc=mean)

    def _doubts(self, sample: Sample) -> list[Fault]:
        """Flag angles beyond 3 pi in size, which are probably not in radians.

        Radians usually lie within half a turn of a mean that is within a whole turn of zero.
        """
        demand = "VonMises() takes radians, not degrees or hours (see numpy.radians)"
        return [Fault(abs(sample.x) > 3 * np.pi, demand)]

    def _turned_to(self, params: Params, reference: Params) -> Params:
        """Shift each mean by whole turns, to lie within pi of the reference model's mean."""
        return params | {"mean": reference["mean"] + _wrapped(params["mean"] - reference["mean"])}

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        """Impute the circular mean under the posteriors p: the angle of

        sum_c p_c I1(kappa_c) / I0(kappa_c) exp(i mean_c).
        """
        lengths = special.i1e(params["kappa"]) / special.i0e(params["kappa"])
        vectors = lengths * np.exp(1j * params["mean"])
        result: Floats = np.angle(posterior @ vectors)
        return result

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        return of_von_mises(_wrapped(sample.x[:, None]), _wrapped(params["mean"]), params["kappa"])

    def _distribution(self, params: Params) -> Any:
        raise ValueError("angles have no order, so VonMises has no cdf or ppf")


def _wrapped(angle: Floats) -> Floats:
    """Return the equivalent angles in [-pi, pi]."""
    return np.where(abs(angle) <= np.pi, angle, (angle + np.pi) % (2 * np.pi) - np.pi)
