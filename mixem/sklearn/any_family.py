"""A scikit-learn estimator that wraps `mixem.fit`, for mixtures of any family."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from mixem._support.types import Array, Floats, Indices
from mixem.data.columns import from_columns
from mixem.data.conform import categorical_names
from mixem.data.convert.arrays import plain_array
from mixem.data.convert.tables import table_columns
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.families.composite.family_list import checked_family
from mixem.fitting.fit import DEFAULT_FAMILY, chosen_family, fit
from mixem.models.mixture import Mixture
from mixem.sklearn.scores import Scores, checked_weights

_OPTIONS = ("init", "n_init", "fixed", "prior", "floor", "method", "tol", "max_iter", "threads")


class MixtureModel(Scores, DensityMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn estimator for a mixture of any family, fitted by `mixem.fit` with its
    defaults.

    Parameters
    ----------
    n_components
        The number of components. With None, it follows from a list of families, `init` or labels,
        and is otherwise 1.
    family
        As in `mixem.fit`. None is `mixem.Normal()`.
    fields
        A dict from fields of a `Sample` to the columns of X that hold them, by name or number, such
        as `{"covariates": ["age"]}`. They then pass through pipelines and splits. "window" takes
        two columns, for its two ends.
    init, n_init, fixed, prior, floor, method, tol, max_iter, threads
        As in `mixem.fit`.
    random_state
        An integer or a `numpy.random.Generator` is the `seed` of `mixem.fit`. Each call of `fit` or
        `sample` draws a seed from a `numpy.random.RandomState`, or with None from NumPy's global
        one, which `numpy.random.seed` sets.

    Attributes
    ----------
    fit_, model_
        The `Fit`, which refers to the data, and its `Mixture`.
    weights_, params_, converged_, n_iter_
        Copied from `fit_` and `model_`. `n_iter_` counts the M-step of the start too.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> counts = np.random.default_rng(0).poisson(np.repeat([2, 9], 1000))[:, None]
    >>> estimator = mixem.sklearn.MixtureModel(2, mixem.Poisson()).fit(counts)
    >>> estimator.params_["rate"].round().tolist()
    [[2.0], [9.0]]
    """

    __module__ = "mixem.sklearn"
    floor: Any = "auto"  # the default for estimators that were pickled without this attribute

    def __init__(
        self,
        n_components: int | None = None,
        family: Any = None,
        *,
        fields: Mapping[str, Any] | None = None,
        init: Any = "auto",
        n_init: Any = "auto",
        fixed: Any = (),
        prior: Any = None,
        floor: Any = "auto",
        method: Any = "auto",
        tol: float = 1e-4,
        max_iter: int = 10_000,
        random_state: Any = 0,
        threads: int | None = None,
    ) -> None:
        self.n_components, self.family, self.fields = n_components, family, fields
        self.init, self.n_init, self.fixed, self.prior = init, n_init, fixed, prior
        self.method, self.tol, self.max_iter = method, tol, max_iter
        self.floor, self.random_state, self.threads = floor, random_state, threads

    def _family(self) -> Any:
        return chosen_family(DEFAULT_FAMILY if self.family is None else self.family, self.init)

    def _seed(self) -> Any:
        """Return the `seed` for one call. As in scikit-learn, None means NumPy's global
        RandomState.
        """
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return int(check_random_state(self.random_state).randint(1 << 31))
        return self.random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        try:
            tags.input_tags.allow_nan = "missing" in checked_family(self._family())[0]._takes
        except (TypeError, ValueError):  # `fit` reports an invalid family
            tags.input_tags.allow_nan = False
        return tags

    def _sample(self, X: Any, sample_weight: Any, model: Mixture | None) -> Sample:
        """Validate X and convert it to a Sample. `model` is the fitted model, or None in `fit`."""
        fields = dict(self.fields or {})
        if "weight" in fields:
            raise ValueError("weights come as sample_weight, not in fields")
        for name in set(fields) & set(fields_where(cut="key")):
            raise ValueError(f"fields cannot have {name}, as an estimator's rows are independent")
        if table_columns(X) is None:
            if isinstance(X, np.ma.MaskedArray):  # scikit-learn would drop the mask
                X = plain_array(X, "X")
            finite = False if "upper" in fields else "allow-nan"
            X = validate_data(
                self, X, reset=model is None, dtype=[np.float64, np.float32],
                ensure_all_finite=finite,
            )  # fmt: skip
        else:
            validate_data(self, X, reset=model is None, skip_check_array=True)
        sample = from_columns(X, fields, named=categorical_names(model) if model else ())
        return sample._with(weight=checked_weights(sample_weight, len(sample)))

    def _fitted(self, X: Any) -> Sample:
        """Check that the estimator is fitted, and convert X to a Sample for prediction."""
        check_is_fitted(self)
        return self._sample(X, None, self.model_)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the mixture, and return self. `y` is not used: labels come through `fields`."""
        sample, family, k = self._sample(X, sample_weight, None), self._family(), self.n_components
        is_set = checked_family(family)[1] or not isinstance(self.init, str)
        if k is None and not is_set and sample.label is None:
            k = 1
        options = {name: getattr(self, name) for name in _OPTIONS}
        self.fit_ = fit(sample, family, k, seed=self._seed(), **options)
        self.model_ = self.fit_.model
        self.weights_, self.params_ = self.model_.weights, self.model_.params
        self.converged_, self.n_iter_ = self.fit_.converged, self.fit_.n_iter + 1
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Indices:
        """Fit the mixture, and return each row's likeliest component."""
        return self.fit(X, y, sample_weight).predict(X)

    def predict(self, X: Any) -> Indices:
        """Return each row's likeliest component."""
        sample = self._fitted(X)
        return self.model_.predict(sample)

    def predict_proba(self, X: Any) -> Floats:
        """Return the responsibilities: the probability of each component, given the row."""
        sample = self._fitted(X)
        return self.model_.posterior(sample)

    def score_samples(self, X: Any) -> Floats:
        """Return the log-density of each row."""
        sample = self._fitted(X)
        return self.model_.logpdf(sample)

    def _log_densities(self, X: Any) -> Floats:
        return self.score_samples(X)

    def _count_parameters(self) -> int:
        return self.fit_.n_params

    def sample(self, n_samples: int = 1) -> tuple[Floats, Array]:
        """Draw rows from the fitted mixture, and return their values and their components."""
        check_is_fitted(self)
        return self.model_.sample(n_samples, self._seed())
