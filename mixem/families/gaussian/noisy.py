"""Values that are seen through known normal noise: removing it, and drawing it."""

import numpy as np

from mixem._support.gram import embedded, outer, times
from mixem._support.types import Floats, Random
from mixem.data.sample import Sample

_VALUES_AT_ONCE = 1 << 20


def denoised(mean: Floats, matrices: Floats, sample: Sample, posterior: Floats) -> Floats:
    """The conditional means of the values without noise, also in the missing entries."""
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
            away = np.where(seen[rows], sample.x[rows] - mean[c], 0)
            expected[rows] += posterior[rows, c, None] * (
                np.linalg.solve(total, away[..., None])[..., 0] @ matrix
            )
    return expected


def errors_like(noise: Floats, shape: tuple[int, ...], rng: Random) -> Floats:
    standard = rng.standard_normal(shape)
    if noise.ndim == 2:
        return standard * np.sqrt(noise)
    values, axes = np.linalg.eigh(noise)
    return times(axes, standard * np.sqrt(np.maximum(values, 0)))
