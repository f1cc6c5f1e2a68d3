"""The normal-inverse-Wishart prior, which enters the M-step as a few extra rows."""

import numpy as np

from mixem._kernels.families.gaussian import add_prior
from mixem._support import checks
from mixem._support.types import Floats, Params
from mixem.data.data_summary import DataSummary
from mixem.families.gaussian.covariance import STRUCTURES, Structure

_SETTINGS = ("mean", "shrinkage", "df", "scale")
SHRINKAGE = 0.01  # the default weight of the prior mean, in rows (Fraley and Raftery 2007)


class NormalPrior:
    """The validated hyperparameters of a normal-inverse-Wishart prior, for each data set.

    _kernels/families/normal_prior.pxi has the density. `divisor` is df + d + 2, the number of rows
    that the prior adds to a covariance estimate. A proper prior needs df > d - 1, which in many
    columns outweighs the data. So the default uses the divisor for one column, whatever d is.
    """

    def __init__(
        self, settings: Params, data_summary: DataSummary, k: int, structure: Structure
    ) -> None:
        for name in settings:
            checks.one_of("a setting of a normal prior", name, _SETTINGS)
        sets, d = data_summary.mean.shape
        self.d, self.structure, self.covariances = d, structure, structure.kernel(k, d)
        shrinkage = settings.get("shrinkage", np.array(SHRINKAGE))[()]
        is_wishart = "df" in settings or ("scale" in settings and not structure.aligned)
        order = d if is_wishart else 1
        df = settings.get("df", np.array(order + 2.0))[()]
        self.shrinkage = checks.number("the prior's shrinkage", shrinkage, 0)
        self.divisor = checks.number("the prior's df", df, order - 1, strict=True) + order + 2

        mean = settings.get("mean", data_summary.mean)
        if "mean" in settings and mean.shape not in ((), (d,)):
            raise ValueError(f"the prior's mean must have shape () or ({d},), not {mean.shape}")
        self.mean = np.broadcast_to(mean, (sets, d))
        self.has_mean_of_data = "mean" not in settings
        self.variance_divisor = 0.0 if "scale" in settings else k ** (2 / d)
        if "scale" in settings:
            scale = self._checked_scale(settings["scale"])
            self.scale = np.broadcast_to(scale, (sets, *scale.shape))
        else:
            self.scale = data_summary.variance / self.variance_divisor
            if structure.matrices:
                self.scale = np.where(np.eye(d, dtype=bool), self.scale[:, None], 0)

    def _checked_scale(self, scale: Floats) -> Floats:
        """Validate a user's `scale`, and return it as a matrix or a diagonal to suit the
        structure."""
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

    def add_statistics(self, centers: Floats, results: Floats) -> None:
        """Add the prior's pseudo-observations for the first data set to `results`, in place.

        `results` are a sweep's moments about `centers`.
        """
        mean, scale, centers = map(np.ascontiguousarray, (self.mean[:1], self.scale[:1], centers))
        add_prior(self.covariances, self.shrinkage, mean, scale, centers, results)
