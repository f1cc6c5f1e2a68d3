"""The methods of a mixture that take data and give a result for each row."""

from typing import Any

import numpy as np

from mixem._support import checks
from mixem._support.immutable import Immutable
from mixem._support.layout import Layout
from mixem._support.types import Array, Floats, Params
from mixem.data.batch import ONLY_SET, Batch
from mixem.data.chunked.chunks import as_chunks, in_whole_units, key_of
from mixem.data.conform import conform, sample_for
from mixem.data.convert.arrays import ColumnNames
from mixem.data.convert.levels import Levels
from mixem.data.label_names import named_components
from mixem.data.sample import Sample
from mixem.families.base import Family
from mixem.latent import INDEPENDENT, Latent, Structure
from mixem.models import filling
from mixem.models.factor_scores import factor_scores
from mixem.models.prediction import Prepared, by_row, check_chunks, check_sparse, empty_results


class RowMethods(Immutable):
    """The methods of `Mixture` that give a result for each row of data.

    `Mixture` inherits from this class, and sets and documents the attributes.
    """

    family: Family
    columns: ColumnNames
    levels: Levels = None
    label_names: ColumnNames = None
    _d: int
    _layout: Layout
    _theta: Floats
    _prepared: Prepared | None = None
    _declared: Structure | None = None  # the structure given as the option `latent`

    @property
    def _latent(self) -> Latent:
        return INDEPENDENT if self._declared is None else self._declared._latent()

    @property
    def params(self) -> Params:
        """The parameters by name, as read-only arrays.

        The first axis is the component, unless all components share the parameter. With a list of
        families, that axis has only the components that have the parameter.
        """
        return self._layout.params(self._theta)

    def logpdf(self, data: Any) -> Floats:
        """Return the log-density of each row, which is -inf for an impossible row.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> model.logpdf([0, -1]).round(2).tolist()
        [-1.69, -inf]
        """
        return self._of_data(data, "log_density")

    def pdf(self, data: Any) -> Floats:
        """Return the density of each row.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> model.pdf([0, 1]).round(3).tolist()
        [0.185, 0.191]
        """
        return np.exp(self.logpdf(data))

    def posterior(self, data: Any) -> Floats:
        """Return the responsibilities `(n, k)`: each component's probability, given the row.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> model.posterior([3]).round(2).tolist()
        [[0.41, 0.59]]
        """
        return self._of_data(data, "posterior")

    def predict(self, data: Any, *, labels: bool = False) -> Array:
        """Return the likeliest component of each row.

        Parameters
        ----------
        data
            A Sample, or a bare `x`.
        labels
            Return the text labels that the model was fitted to, instead of component numbers.
            A component that no row was labelled with is called "component 2" or the like.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> model.predict([2, 3]).tolist()
        [0, 1]
        >>> known = mixem.Sample([0, 1, 7, 9, 2], label=["low", "low", "high", "high", None])
        >>> mixem.fit(known, mixem.Poisson()).model.predict([1, 8], labels=True).tolist()
        ['low', 'high']
        """
        if labels is False or not checks.flag("labels", labels):
            return self._of_data(data, "label")
        names = named_components(np.arange(self._layout.k), self.label_names, self._layout.k)
        components: Any = self._of_data(data, "label")
        if isinstance(components, np.ndarray):
            return names[components]
        return components.map_blocks(names.take, dtype=object)  # type: ignore[no-any-return]

    def impute(self, data: Any) -> Floats:
        """Return the data as a new array, with each missing value replaced by its conditional mean.

        Examples
        --------
        >>> import numpy as np
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Poisson(), [0.5, 0.5], rate=[1, 6])
        >>> model.impute([2, np.nan]).tolist()
        [2.0, 3.5]
        """
        return filling.filled(self, data, "impute")

    def denoise(self, data: Any) -> Floats:
        """Return the conditional means of the noise-free values, for a Sample with
        `error_variance`.

        Examples
        --------
        >>> import mixem
        >>> model = mixem.Mixture(mixem.Normal(), [1], mean=[0], covariance=[1])
        >>> model.denoise(mixem.Sample([2.0, 2.0], error_variance=[1, 3])).tolist()
        [1.0, 0.5]
        """
        return filling.filled(self, data, "denoise")

    def scores(self, data: Any, *, component: int | None = None) -> Floats:
        """Return the factor scores of a `FactorAnalyzer`: the factors' means, given each row.

        Parameters
        ----------
        data
            A Sample, or a bare `x`, in memory. A row is scored from its observed values.
        component
            The component under which all rows are scored. By default each row's likeliest.

        Returns
        -------
        ndarray
            `(n, n_factors)`, with NaN for a factor that the row's component does not have.

        Examples
        --------
        >>> import mixem
        >>> params = {"mean": [[0, 0, 0]], "loadings": [[[1], [1], [1]]], "noise": [[1, 1, 1]]}
        >>> model = mixem.Mixture(mixem.FactorAnalyzer(1), [1], **params)
        >>> model.scores([[1, 2, 3]]).round(2).tolist()
        [[1.5]]
        """
        return factor_scores(self, self._layout.k, data, component)

    @property
    def _count_columns(self) -> tuple[int, ...]:
        return self.family._count_columns(self._d)

    def _conformed(self, data: Any) -> Sample:
        """Convert the data to a Sample with the model's columns and levels, and no frequency
        weights.
        """
        sample = conform(sample_for(data, self), self._d, self)
        sample._check_series(self._declared)
        return self._latent.keyed(sample)._each_once()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    def _of_plain_array(self, x: Floats, output: str) -> Array | None:
        """Return the per-row `output` by the fast path for a plain float64 array.

        Returns None if the rows need conversion or checks, or the model has no fast path.
        """
        rows = x[:, None] if x.ndim == 1 else x
        if rows.shape[1:] != (self._d,) or x.dtype != np.float64 or not x.flags.aligned:
            return None
        if self._prepared is None or self._prepared.theta is not self._theta:
            is_plain = len(self._layout.latent) == 1 and self._declared is None
            if self.levels or "missing" not in self.family._takes or not is_plain:
                return None
            self.family._check_fields(Sample._bare(rows))
            self._set(_prepared=Prepared(self.family, self._layout, self._d, self._theta))
        assert self._prepared is not None
        return self._prepared.by_row(rows, output)

    def _of_data(self, data: Any, output: str) -> Array:
        """Return the per-row `output`, such as "posterior", for data in memory or in chunks."""
        if type(data) is np.ndarray and (found := self._of_plain_array(data, output)) is not None:
            return found
        if (chunks := as_chunks(data)) is None:
            return self._by_row(self._conformed(data), output)
        check_sparse(data, [self.family])
        source = chunks._source(self.levels is not None, self)
        threads, key = source.threads(0), key_of(source)
        check_chunks(self._declared, key)
        if key is not None:
            source = in_whole_units(source, key)
        none = empty_results(0, self._layout.k, output)
        return source.by_row(
            lambda chunk: self._by_row(self._conformed(chunk), output, threads), none
        )

    def _by_row(self, sample: Sample, output: str, threads: int = 0) -> Array:
        """Return the per-row `output` for a Sample that already conforms to the model."""
        batch = Batch(sample, threads)
        theta = self._theta[None]
        return by_row(self.family, self._declared, self._layout, batch, ONLY_SET, theta, output)
