"""The result of `npmle`."""

from typing import Any, NamedTuple, Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mixem._support.numerics import quietly
from mixem._support.types import Floats
from mixem.data.conform import conform
from mixem.data.convert.arrays import as_finite
from mixem.data.sample import Sample, as_sample
from mixem.families import Family, Normal
from mixem.fitting.results.fit import Fit
from mixem.fitting.results.outcome import criterion
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification
from mixem.nonparametric import support
from mixem.nonparametric.kernels import Kernel
from mixem.nonparametric.rows import coordinates, distinct, kernel_of


class Known(TypedDict, total=False):
    """The known parameters, which are not mixed over, as keyword arguments of `npmle`."""

    covariance: ArrayLike


class Solution(NamedTuple):
    """The estimated mixing distribution and its convergence record, before it becomes a Fit."""

    mixing: support.Mixing
    values: Floats  # the support points, as values of the family's parameter
    on_grid: bool
    gap: float
    trace: list[float]
    passes: int


class NonparametricFit(Fit):
    """The result of `npmle`: a Fit whose `model` has the support points and their weights.

    Attributes
    ----------
    gap
        The maximum of the gradient function: over the grid, or over all parameter values if the
        fit was refined. No mixture supported there has a log-likelihood that is higher by more.
    """

    gap: float
    _known: dict[str, Any]

    @classmethod
    def _from(
        cls,
        sample: Sample,
        family: Family,
        known: dict[str, Any],
        kernel: Kernel,
        found: Solution,
        tol: float,
    ) -> Self:
        """Build the fit from a solution, including its model and information criteria."""
        at, k = found.mixing, len(found.values)
        params, held = {kernel.name: found.values}, [kernel.name] if found.on_grid else []
        varies = isinstance(family, Normal) and bool(np.ptp(kernel.size))
        if isinstance(family, Normal):
            variance = (
                np.average(kernel.size, weights=kernel.weight) if varies else kernel.size[0, 0]
            )
            params["covariance"] = np.full(family._structure.shape(k, 1), variance)
            held.append("covariance")
        specification = Specification(family, k, dict.fromkeys(held, np.ones(k, bool)), None)
        n_params = np.array(specification.n_params(1))
        total = np.array(len(sample) if sample.weight is None else sample.weight.sum(), float)
        log_likelihood = np.array(at.log_likelihood)
        classification = log_likelihood + sum(
            kernel.weight[rows, 0] @ np.log((ratio * at.weights).max(axis=1))
            for rows, ratio in support.ratios(kernel, at, at.points)
        )
        short = f"the gradient function still reaches {found.gap:.3g}, above tol={tol:g}"
        fit = object.__new__(cls)
        fit._set(
            log_likelihood=at.log_likelihood,
            status="converged" if found.gap <= tol else "max_iter",
            message="" if found.gap <= tol else short,
            n_iter=len(found.trace) - 1,
            n_passes=found.passes,
            trace=np.array(found.trace),
            n_params=int(n_params),
            aic=float(criterion(log_likelihood, n_params, None)),
            bic=float(criterion(log_likelihood, n_params, total)),
            icl=float(criterion(classification, n_params, total)),
            gap=found.gap,
            _model=Mixture(family, at.weights, **params)._with(columns=sample.columns),
            _data=sample,
            _specification=specification,
            _total=float(total),
            _known={name: as_finite(value, name) for name, value in known.items()},
            _row_variances=varies,
        )
        return fit

    def _mixing(self, kernel: Kernel) -> support.Mixing:
        """Evaluate the fitted mixing distribution on the rows of `kernel`."""
        points = kernel.coordinate(self.model.params[kernel.name][:, 0])
        return support.mixing(kernel, points, self.model.weights)

    @quietly
    def gradient(self, values: ArrayLike) -> Floats:
        """Return the gradient function at each of the given values of the mixed parameter.

        That is the directional derivative of the log-likelihood towards a component at the value:
        the weighted sum over the rows of that component's density divided by the mixture's, minus
        the total weight. At the maximum it is nowhere positive.
        """
        kernel = distinct(kernel_of(self._sample, self.model.family, self._known)[0])
        points = coordinates(kernel, values, "values")
        return support.gradient(kernel, self._mixing(kernel), points.ravel()).reshape(points.shape)

    @quietly
    def posterior_mean(self, data: Any = None, **known: Unpack[Known]) -> Floats:
        """Return the posterior mean of each row's latent mean, rate, p or scale.

        By default the rows are those that were fitted. A fitted row of weight zero that is
        impossible under the model gets NaN.
        """
        if data is None and known:
            raise ValueError(f"{', '.join(known)} applies only to new data: pass data too")
        sample = self._sample if data is None else conform(as_sample(data), 1, self.model)
        if data is not None:
            sample = sample._with(weight=None)
            if self._row_variances and not known:
                raise ValueError(
                    "each fitted row had its own covariance, so new rows need theirs: "
                    "pass covariance="
                )
            if self._known and not known:  # the variance may have been repeated for each row
                known = {"covariance": self.model.params["covariance"].flat[0]}
        kernel, used = kernel_of(sample, self.model.family, {**known} or self._known, to_fit=False)
        at, values = self._mixing(kernel), self.model.params[kernel.name][:, 0]
        if (impossible := (at.log_density[:, 0] == -np.inf) & (kernel.weight[:, 0] > 0)).any():
            row = np.flatnonzero(used)[impossible.argmax()]
            raise ValueError(f"row {row} has zero density under every component")
        means = np.full(len(sample), values @ self.model.weights)
        terms = at.weights * kernel.parameter(at.points)
        parts = [ratio @ terms for _, ratio in support.ratios(kernel, at, at.points)]
        means[used] = np.concatenate([[], *parts])
        return means
