"""A replacement for scikit-learn's GaussianMixture that runs on mixem's kernels.

It inherits the parameters and `sample`, and relies on none of the parent class's private methods.
Warnings and errors have the parent's wording, since programs match on them.
"""

import time
import warnings
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn import cluster, mixture
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from mixem._support.types import Array, Floats
from mixem.data.batch import Batch
from mixem.data.convert.arrays import refuse_sample
from mixem.data.sample import Sample
from mixem.families import Normal
from mixem.models.specification import Specification
from mixem.sklearn.scores import Scores, checked_weights
from mixem.sklearn.steps import Estimate, Kernel

_FLOATS = [np.float64, np.float32]
# The attributes for the fields of an Estimate.
_ESTIMATE = ("weights_", "means_", "covariances_", "precisions_cholesky_")
_ILL_DEFINED = (
    "Fitting the mixture model failed because some components have ill-defined empirical "
    "covariance (for instance caused by singleton or collapsed samples). Try to decrease the "
    "number of components, increase reg_covar, or scale the input data."
)
_NOT_CONVERGED = (
    "Best performing initialization did not converge. Try different init parameters, or "
    "increase max_iter, tol, or check for degenerate data."
)


class _Run(NamedTuple):
    """The result of EM from one start. `bounds` has the mean log-likelihood at each iteration."""

    estimate: Estimate
    bounds: list[float]
    converged: bool

    @property
    def bound(self) -> float:
        return self.bounds[-1] if self.bounds else -np.inf


class GaussianMixture(Scores, mixture.GaussianMixture):  # type: ignore[misc]
    """A replacement for `sklearn.mixture.GaussianMixture`, whose documentation holds for it.

    The same `random_state` gives the same starts and iterations. So `converged_` means only that
    a step gained less than `tol`: `MixtureModel` has mixem's own search and stopping rule.
    The methods that fit or score also take `sample_weight`, as frequencies.

    Parameters
    ----------
    n_components, covariance_type, tol, reg_covar, max_iter, n_init, init_params
        As in scikit-learn's.
    weights_init, means_init, precisions_init, random_state, warm_start, verbose, verbose_interval
        As in scikit-learn's.

    Examples
    --------
    >>> import mixem
    >>> x = mixem.datasets.faithful().x
    >>> estimator = mixem.sklearn.GaussianMixture(2, random_state=0).fit(x)
    >>> sorted(estimator.weights_.round(2).tolist())
    [0.36, 0.64]
    """

    __module__ = "mixem.sklearn"
    lower_bound_: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = False
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Estimate the parameters by EM. `y` is not used."""
        self._fit(X, sample_weight)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit the mixture, and return each row's likeliest component."""
        return self._by_row(self._fit(X, sample_weight), "label")

    def predict(self, X: Any) -> Array:
        """Return each row's likeliest component."""
        return self._by_row(self._checked(X), "label")

    def predict_proba(self, X: Any) -> Array:
        """Return the responsibilities: the probability of each component, given the row."""
        return self._by_row(self._checked(X), "posterior")

    def score_samples(self, X: Any) -> Array:
        """Return the log-density of each row."""
        return self._by_row(self._checked(X), "log_density")

    def _count_parameters(self) -> int:
        family, (k, d) = Normal(self.covariance_type), np.shape(self.means_)
        return Specification(family, k).n_params(d)

    def _log_densities(self, X: Any) -> Floats:
        return self._swept(self._checked(X), "log_density")

    def _checked(self, X: Any) -> Array:
        check_is_fitted(self)
        refuse_sample(X, "X")
        x: Array = validate_data(self, X, reset=False, dtype=_FLOATS)
        return x

    def _swept(self, x: Array, output: str) -> Array:
        """Return the per-row `output` ("log_density", "posterior" or "label") in full precision."""
        k, d = np.shape(self.means_)
        if x.shape[1] != d:  # attributes set by hand leave the width unchecked
            raise ValueError(f"X has {x.shape[1]} features, but means_ has {d}")
        kernel = Kernel(k, d, self.covariance_type)
        values = kernel.by_row(
            _batch(x, None), self.weights_, self.means_, self.precisions_cholesky_, output
        )
        if output == "log_density":
            values[np.isnan(values)] = -np.inf  # a distance overflowed
        return values

    def _by_row(self, x: Array, output: str) -> Array:
        """Return the per-row `output`, with floats in the common precision of x and the model."""
        values = self._swept(x, output)
        kind = np.result_type(x, np.asarray(self.means_))
        return values if output == "label" else values.astype(kind, copy=False)

    def _fit(self, X: Any, sample_weight: Any) -> Array:
        """Run EM from each start, set the fitted attributes from the best, and return the checked
        X.
        """
        self._validate_params()
        refuse_sample(X, "X")
        x: Array = validate_data(self, X, dtype=_FLOATS, ensure_min_samples=2)
        weight = checked_weights(sample_weight, len(x))
        kept = slice(None) if weight is None or weight.all() else weight > 0
        batch, k = _batch(x[kept], None if weight is None else weight[kept]), self.n_components
        if len(batch.sample) < k:
            raise ValueError(
                f"Expected n_samples >= n_components but got n_components = {k}, "
                f"n_samples = {len(batch.sample)}"
            )
        kernel = Kernel(k, x.shape[1], self.covariance_type)
        given = self._given_start(kernel)
        if self.warm_start and hasattr(self, "converged_"):
            last = Estimate._make(np.asarray(getattr(self, name), float) for name in _ESTIMATE)
            _require_shape(last.means, (k, kernel.d), "means")
            _require_shape(last.roots, kernel.structure.shape(k, kernel.d), "precisions_cholesky_")
            self._say("Initialization 0")
            best = self._run(kernel, batch, last, self.lower_bound_)
        else:
            random_state = check_random_state(self.random_state)
            for number in range(self.n_init):
                self._say(f"Initialization {number}")
                run = self._run(kernel, batch, self._start(kernel, batch, given, random_state))
                if number == 0 or run.bound > best.bound or not run.bounds:
                    best = run
        if self.max_iter > 0 and not best.converged:
            warnings.warn(_NOT_CONVERGED, ConvergenceWarning, stacklevel=3)
        for name, array in zip(_ESTIMATE, best.estimate, strict=True):
            setattr(self, name, array.astype(x.dtype))
        self.precisions_ = kernel.precisions(best.estimate.roots).astype(x.dtype)
        self.converged_, self.n_iter_ = best.converged, len(best.bounds)
        self.lower_bound_, self.lower_bounds_ = best.bound, best.bounds
        return x

    def _run(self, kernel: Kernel, batch: Batch, at: Estimate, bound: float = -np.inf) -> _Run:
        """Iterate EM from the estimate `at`, until the mean log-likelihood changes by less than
        `tol`.
        """
        bounds: list[float] = []
        total, converged = float(batch.sample._weights.sum()), False
        began = shown = time.perf_counter()
        while len(bounds) < self.max_iter and not converged:
            log_likelihood, at = kernel.step(batch, at, self.reg_covar)
            at = _checked_estimate(
                at._replace(weights=at.weights / at.weights.sum()), log_likelihood
            )
            change, bound = log_likelihood / total - bound, log_likelihood / total
            bounds.append(bound)
            converged = bool(abs(change) < self.tol)
            if len(bounds) % self.verbose_interval == 0:
                lapse, shown = time.perf_counter() - shown, time.perf_counter()
                details = f"\t time lapse {lapse:.5f}s\t ll change {change:.5f}"
                self._say(f"  Iteration {len(bounds)}", details)
        if bounds:
            details = f" time lapse {time.perf_counter() - began:.5f}s\t lower bound {bound:.5f}."
            self._say(
                f"Initialization {'converged' if converged else 'did not converge'}.", details
            )
        return _Run(at, bounds, converged)

    def _say(self, words: str, details: str = "") -> None:
        if self.verbose:
            print(words + details * (self.verbose >= 2))

    def _given_start(self, kernel: Kernel) -> dict[str, Floats]:
        """Return the validated `weights_init`, `means_init` and `precisions_init`, as Estimate
        fields.
        """
        given = {}
        if self.weights_init is not None:
            given["weights"] = _checked_proportions(self.weights_init, kernel.k)
        if self.means_init is not None:
            given["means"] = _array(self.means_init, (kernel.k, kernel.d), "means")
        if self.precisions_init is not None:
            precisions = _checked_precisions(self.precisions_init, kernel)
            given["roots"] = kernel.triangular(precisions)
            matrices = kernel.structure.matrices
            given["covariances"] = np.linalg.inv(precisions) if matrices else 1 / precisions
        return {name: array.astype(float) for name, array in given.items()}

    def _start(self, kernel: Kernel, batch: Batch, given: dict[str, Floats], rng: Any) -> Estimate:
        """Return a starting estimate by `init_params`, overridden by the `given` fields."""
        if len(given) == len(Estimate._fields):
            return Estimate(**given)
        x, weight, k = batch.sample.x, batch.sample.weight, kernel.k
        if self.init_params == "kmeans":
            found = cluster.KMeans(k, n_init=1, random_state=rng).fit(x, sample_weight=weight)
            start = kernel.from_labels(batch, found.labels_, found.cluster_centers_, self.reg_covar)
        elif self.init_params == "random":
            draws = rng.uniform(size=(len(x), k))
            start = kernel.from_posterior(batch, draws / draws.sum(1)[:, None], self.reg_covar)
        elif self.init_params == "random_from_data":
            probabilities = None if weight is None else weight / weight.sum()
            start = self._at_rows(
                kernel, batch, rng.choice(len(x), k, replace=False, p=probabilities)
            )
        else:
            rows = cluster.kmeans_plusplus(x, k, sample_weight=weight, random_state=rng)[1]
            start = self._at_rows(kernel, batch, rows)
        start = start._replace(weights=start.weights / batch.sample._weights.sum())
        return _checked_estimate(start._replace(**given), 0)

    def _at_rows(self, kernel: Kernel, batch: Batch, rows: Array) -> Estimate:
        """Return a starting estimate with each component's mean at one of `rows`.

        The covariances are `reg_covar` alone. A tied covariance also has the sum of the other rows'
        uncentred outer products, divided by k.
        """
        x, scatters = batch.sample.x, np.zeros(kernel.structure.shape(kernel.k, kernel.d))
        if kernel.structure.tied:
            others = batch.sample._weights.copy()
            others[rows] = np.maximum(others[rows] - 1, 0)
            scatters = (x.T * others) @ x / kernel.k
        return kernel.estimate(np.ones(kernel.k), x[rows].astype(float), scatters, self.reg_covar)


def _batch(x: Array, weight: Floats | None) -> Batch:
    batch = Batch(Sample(x, weight=weight), 0)
    batch.has_missing = False
    return batch


def _checked_estimate(estimate: Estimate, log_likelihood: float) -> Estimate:
    """Return the estimate, or raise scikit-learn's error if a covariance is singular."""
    if not (np.isfinite(estimate.roots).all() and np.isfinite(log_likelihood)):
        raise ValueError(_ILL_DEFINED)
    return estimate


def _require_shape(array: Array, shape: tuple[int, ...], name: str) -> None:
    if array.shape != shape:
        raise ValueError(
            f"The parameter '{name}' should have the shape of {shape}, but got {array.shape}"
        )


def _array(values: Any, shape: tuple[int, ...], name: str) -> Array:
    array: Array = check_array(values, dtype=_FLOATS, ensure_2d=False, allow_nd=len(shape) > 2)
    _require_shape(array, shape, name)
    return array


def _checked_proportions(values: Any, k: int) -> Array:
    weights = _array(values, (k,), "weights")
    if weights.min() < 0 or weights.max() > 1:
        raise ValueError(  # scikit-learn swaps the two values, and its tests require that
            "The parameter 'weights' should be in the range [0, 1], but got max value "
            f"{weights.min():.5f}, min value {weights.max():.5f}"
        )
    if abs(weights.sum() - 1) > (1e-6 if weights.dtype == np.float32 else 1e-8):
        raise ValueError(
            f"The parameter 'weights' should be normalized, "
            f"but got sum(weights) = {weights.sum():.5f}"
        )
    return weights


def _checked_precisions(values: Any, kernel: Kernel) -> Floats:
    name = f"{kernel.structure.name} precision"
    precisions = _array(values, kernel.structure.shape(kernel.k, kernel.d), name).astype(float)
    if not kernel.structure.matrices:
        if precisions.min() <= 0:
            raise ValueError(f"'{name}' should be positive")
    elif not (
        np.allclose(precisions, precisions.swapaxes(-1, -2))
        and np.linalg.eigvalsh(precisions).min() > 0
    ):
        raise ValueError(f"'{name}' should be symmetric, positive-definite")
    return precisions
