"""The EM steps of normal components on rows with known measurement error.

_kernels/families/noisy_family.pxi has the formulas.
"""

import numpy as np

from mixem._kernels.families.gaussian import no_share
from mixem._support.conditions import ZERO_VARIANCE
from mixem._support.gram import embedded, sandwich
from mixem._support.numerics import quietly
from mixem._support.types import Array, Indices, Mask
from mixem.families.bound import Binding, State
from mixem.families.gaussian.density import NoisyDensity
from mixem.families.gaussian.steps import NormalSteps

_ZERO = 1e-3  # a variance below this many of its standard errors counts as zero


class NoisySteps(NormalSteps):
    """The EM steps of normal components on rows with known measurement error. They also detect
    variances that are estimated as zero."""

    may_be_irregular = True

    def __init__(self, binding: Binding, density: NoisyDensity, max_ratio: float | None) -> None:
        super().__init__(binding, density, max_ratio)
        self.extrapolates = self.prior is None
        self.exact_em &= not self.extrapolates

    @quietly
    def _is_zero(self, sets: Indices, at: State) -> Mask:
        """Return a mask `(models, covariances, blocks)` of the covariance blocks that are singular,
        because measurement error explains all the variance in some direction.

        A block is a whole matrix, or one variance if the covariances are diagonal.
        """
        structure, k, d = self.structure, self.layout.k, self.batch.d
        if structure.imposed:
            with_noise = self.layout.view(self.scales(at), "mean") ** 2
            is_zero = self.variances(at.theta) < no_share * with_noise
            is_zero = is_zero if structure.aligned else is_zero.max(axis=2, keepdims=True)
        else:  # the cache ends with a square root of the information on each covariance
            size = 1 if structure.aligned else d
            shape = len(sets), 1 if structure.tied else k, -1, size, size
            covariances = at.theta[:, self.means.stop :]
            root = at.cache[:, -covariances.shape[1] :]
            whitened = sandwich(root.reshape(shape), covariances.reshape(shape))
            scale = np.sqrt(self.data_summary.row_weight[sets, None, None])
            is_zero = np.linalg.eigvalsh(np.nan_to_num(whitened))[..., 0] < _ZERO * scale
        found: Mask = is_zero & self.floored[: is_zero.shape[1], :1]
        return found

    def on_boundary(self, sets: Indices, at: State) -> Mask:
        is_zero, found = self._is_zero(sets, at), np.zeros(at.theta.shape, bool)
        if self.structure.matrices and self.structure.aligned:
            is_zero = embedded(is_zero * np.ones(self.batch.d)) > 0
        covariances = found[:, self.means.stop :].reshape(len(sets), is_zero.shape[1], -1)
        covariances[:] = is_zero.reshape(*is_zero.shape[:2], -1)
        return found

    def conditions(self, sets: Indices, at: State) -> Array:
        return super().conditions(sets, at) + ZERO_VARIANCE * self._is_zero(sets, at).any(axis=2)
