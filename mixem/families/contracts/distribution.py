"""The distribution of one model's components: simulation, imputation and tails."""

from typing import Any

import numpy as np

from mixem._support.numerics import special
from mixem._support.types import Floats, Indices, Params, Random
from mixem.data.sample import Sample
from mixem.families import custom
from mixem.families.tails import Tails, of_users_family


class Distribution:
    """What a family computes from one model, outside a fit.

    The defaults work from a method `distribution`, which returns a frozen SciPy distribution. A
    `sample` supplies the fields that the rows are conditional on, such as covariates or trials.

    - `_draw`, `_conditions`: simulated values, and the fields that simulation needs.
    - `_imputed`: the conditional means of missing values.
    - `_distribution`, `_landmarks`: the distribution function and the quantiles, in one column.
    - `_tails`: each entry's tail probabilities, for residuals.
    """

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        """Draw values `(n, d)`, each row from the component that `labels` gives it."""
        return custom.draw(self, params, labels, sample.x.shape[1], rng)

    def _conditions(self, sample: Sample) -> Sample:
        """Return the sample with the fields needed to simulate similar rows, such as the totals of
        multinomial rows."""
        return sample

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        """Return imputed values `(n, d)`: the components' conditional means given each row's
        observed entries, averaged by the posteriors `(n, k)`. Only missing entries are used."""
        return custom.imputed(self, params, sample, posterior)

    def _distribution(self, params: Params) -> Any:
        """Return the components' distributions in a model of one column.

        The result has SciPy's `cdf`, `sf` and `ppf`, whose last axis runs over the components.
        """
        return custom.distribution(self, {name: values.ravel() for name, values in params.items()})

    def _landmarks(self, params: Params, z: Floats) -> Floats:
        """Return every component's quantiles at about the normal scores z, as one flat array. The
        model has one column."""
        return np.ravel(self._distribution(params).ppf(special.ndtr(z)[:, None]))

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        """Return each entry's tail probabilities under each component, conditional on the columns
        that precede it in `order`. Quantile residuals are computed from them."""
        return of_users_family(self, params, sample.x)
