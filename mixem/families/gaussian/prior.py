"""The normal-inverse-Wishart prior, which acts on the M-step as a few more rows."""

import numpy as np

from mixem._support import checks
from mixem._support.types import Floats, Indices, Params
from mixem.data.survey import Survey
from mixem.families.gaussian.covariance import STRUCTURES, Structure

_SETTINGS = ("mean", "shrinkage", "df", "scale")
SHRINKAGE = 0.01  # Fraley and Raftery 2007


class NormalPrior:
    """Each component adds to the objective

        -(divisor log|C| + trace(scale / C) + shrinkage (m - mean)' (m - mean) / C) / 2

    for its mean m and its covariance matrix C, under every structure. The divisor is df + d + 2
    and counts like so many rows. A proper prior has df > d - 1, which in many columns outweighs
    the data, so the default has the divisor of one column whatever d is.
    """

    def __init__(self, settings: Params, survey: Survey, k: int, structure: Structure) -> None:
        for name in settings:
            checks.one_of("a setting of a normal prior", name, _SETTINGS)
        sets, d = survey.mean.shape
        self.k, self.d, self.structure = k, d, structure
        shrinkage = settings.get("shrinkage", np.array(SHRINKAGE))[()]
        is_wishart = "df" in settings or ("scale" in settings and not structure.aligned)
        order = d if is_wishart else 1
        df = settings.get("df", np.array(order + 2.0))[()]
        self.shrinkage = checks.number("the prior's shrinkage", shrinkage, 0)
        self.divisor = checks.number("the prior's df", df, order - 1, strict=True) + order + 2

        mean = settings.get("mean", survey.mean)
        if "mean" in settings and mean.shape not in ((), (d,)):
            raise ValueError(f"the prior's mean must have shape () or ({d},), not {mean.shape}")
        self.mean = np.broadcast_to(mean, (sets, d))
        if "scale" in settings:
            scale = self._checked_scale(settings["scale"])
            self.scale = np.broadcast_to(scale, (sets, *scale.shape))
        else:
            self.scale = survey.variance / k ** (2 / d)
            if structure.matrices:
                self.scale = np.where(np.eye(d, dtype=bool), self.scale[:, None], 0)

    def _checked_scale(self, scale: Floats) -> Floats:
        d = self.d
        if scale.shape not in ((), (d,), (d, d)):
            raise ValueError(
                f"the prior's scale must have shape (), ({d},) or ({d}, {d}), not {scale.shape}"
            )
        try:
            if scale.ndim == 2:
                scale = STRUCTURES["tied"].checked(1, d, scale, None)
                return scale if self.structure.matrices else scale.diagonal()
            scale = STRUCTURES["diag"].checked(1, d, scale + np.zeros((1, d)), None)[0]
        except ValueError:
            raise ValueError("the prior's scale must be symmetric and positive definite") from None
        return np.diag(scale) if self.structure.matrices else scale

    def _scatter(self, sets: Indices, centers: Floats) -> tuple[Floats, Floats]:
        away = self.mean[sets, None] - centers
        return away, self.scale[sets, None] + self.shrinkage * self.structure.square(away)

    def add_statistics(self, sets: Indices, centers: Floats, results: Floats) -> None:
        statistics = results[:, 1:].reshape(len(sets), self.k, -1)
        away, scatter = self._scatter(sets, centers)
        statistics[..., 0] += self.shrinkage
        statistics[..., 1 : 1 + self.d] += self.shrinkage * away
        statistics[..., 1 + self.d :] += scatter.reshape(len(sets), self.k, -1)

    def log_density(self, sets: Indices, means: Floats, factor: Floats) -> Floats:
        """From the inverse Cholesky factors of the covariances."""
        _, scatter = self._scatter(sets, means)
        if self.structure.matrices:
            factor = factor.reshape(len(sets), -1, self.d, self.d)
            traces = ((factor @ scatter) * factor).sum(axis=-1)
            diagonal = factor.diagonal(axis1=-2, axis2=-1)
        else:
            diagonal = factor.reshape(scatter.shape)
            traces = scatter * diagonal**2
        terms = self.divisor * np.log(diagonal) - traces / 2
        total: Floats = terms.reshape(len(sets), -1).sum(axis=1)
        return total
