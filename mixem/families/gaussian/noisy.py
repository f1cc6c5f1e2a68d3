"""Normal components observed with known measurement error: denoising rows, and drawing errors."""

import numpy as np

from mixem._support.gram import embedded, outer, times
from mixem._support.types import Floats, Random
from mixem.data.sample import Sample

_VALUES_AT_ONCE = 1 << 20  # the most entries of the rows' matrices in memory at one time


def denoised(mean: Floats, matrices: Floats, sample: Sample, posterior: Floats) -> Floats:
    """Return the posterior means of the values without measurement error, including missing
    entries.

    For a component with the mean m and the covariance V, and a row with the error covariance S,
    that is m + V (V + S)^-1 (x - m), where V + S and x - m cover only the observed entries. The
    components are averaged by their posteriors.
    """
    noise, d = sample.error_variance, mean.shape[1]
    assert noise is not None
    expected, seen = posterior @ mean, ~np.isnan(sample.x)
    if matrices.ndim == 2 and noise.ndim == 2:
        for c, variances in enumerate(matrices):
            shrunk = (sample.x - mean[c]) * (variances / (variances + noise))
            expected += posterior[:, c, None] * np.where(seen, shrunk, 0)
        return expected
    matrices, step = (
        matrices if matrices.ndim == 3 else embedded(matrices),
        max(1, _VALUES_AT_ONCE // d**2),
    )
    for rows in (slice(first, first + step) for first in range(0, len(seen), step)):
        errors = noise[rows] if noise.ndim == 3 else embedded(noise[rows] * np.ones(d))
        for c, matrix in enumerate(matrices):
            total = np.where(outer(1.0 * seen[rows]) > 0, matrix + errors, np.eye(d))
            residuals = np.where(seen[rows], sample.x[rows] - mean[c], 0)
            expected[rows] += posterior[rows, c, None] * (
                np.linalg.solve(total, residuals[..., None])[..., 0] @ matrix
            )
    return expected


def errors_like(noise: Floats, shape: tuple[int, ...], rng: Random) -> Floats:
    """Draw normal measurement errors with each row's variances or covariance matrix in `noise`."""
    standard = rng.standard_normal(shape)
    if noise.ndim == 2:
        return standard * np.sqrt(noise)
    values, axes = np.linalg.eigh(noise)
    return times(axes, standard * np.sqrt(np.maximum(values, 0)))
