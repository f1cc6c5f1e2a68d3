"""Normal components of values that are seen through known noise: extreme deconvolution.

The textbook update is EM's (Bovy, Hogg and Roweis 2011). Where the noise is the greater part of the
spread it crawls, and it never reaches a variance of zero. So the fast solvers get a scoring step
with the information of the noisy rows, and a score that leads no further than the valid
covariances.

Matrices are (models, k, blocks, size, size): one block, or d of size 1 if they are diagonal.
"""

from typing import Any, NamedTuple

import numpy as np

from mixem._support.gram import mirrored, outer, times
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Indices, Mask, Random
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.families.density import CompiledDensity, Model, as_results
from mixem.families.gaussian.covariance import Structure
from mixem.families.gaussian.density import NormalDensity
from mixem.families.gaussian.steps import NormalSteps
from mixem.families.steps import NO_COUNT, Binding, State, Step, Steps

# In standard errors of a variance: how near to zero a step may take it, and when it counts as zero.
_NEAREST, _ZERO = 1e-9, 1e-3
_NO_SHARE = 1e-5  # of the spread, which is as near as EM's information takes it
_LEAST_SHARE = 1e-10  # of a column's variance, which is above the numerical floor's
_MOST_COLUMNS = 200  # with matrices, of which the kernel holds a tile
_CELLS_AT_ONCE = 1 << 20


def _diagonal(matrices: Floats) -> Floats:
    return matrices.diagonal(axis1=-2, axis2=-1)


def _embedded(diagonals: Floats) -> Floats:
    matrices: Floats = diagonals[..., None] * np.eye(diagonals.shape[-1])
    return matrices


def _sandwich(outside: Floats, inside: Floats) -> Floats:
    return mirrored(outside @ inside @ outside.swapaxes(-1, -2))


class NoisyDensity(NormalDensity):
    """A model is an offset, the means and the covariances. A component's statistics are the
    expected moments of the values without noise, and then the kernel's
    (_kernels/vector/noisy.pxi)."""

    def __init__(self, k: int, d: int, structure: Structure, threads: int = 0) -> None:
        super().__init__(k, d, structure, threads)
        self.size = 1 if structure.aligned else d
        self.moments = (self.width - 1) // k
        self.width += k * 2 * d * (1 + self.size)

    def encode(self, batch: Batch) -> Batch:
        x, noise, d = batch.sample.x, batch.sample.error_variance, self.d
        assert noise is not None
        if d > _MOST_COLUMNS and (noise.ndim == 3 or self.size > 1):
            raise ValueError(
                f"with error_variance, matrices have a limit of {_MOST_COLUMNS} columns: give "
                "variances, and use Normal('diag')"
            )
        below = noise[:, *np.tril_indices(d, -1)].T if noise.ndim == 3 else np.empty((0, len(x)))
        columns = np.empty((2 * d + len(below), len(x)))  # which the kernel need not transpose
        columns[:d], columns[2 * d :] = x.T, below
        columns[d : 2 * d] = (_diagonal(noise) if noise.ndim == 3 else noise).T
        if (missing := np.isnan(columns[:d])).any():
            columns[:d][missing], columns[d : 2 * d][missing] = 0, np.inf
        return batch.recoded(columns.T)

    @quietly
    def prepare(self, theta: Floats, sets: Indices, *, given: bool) -> Model:
        offset, _ = self.kernel.factorize(theta, None if given else self.floors, sets)
        own = self.structure.variances if self.structure.aligned else self.structure.each
        covariance = own(self.layout.view(theta, "covariance"), self.k, self.d)
        flat = np.ascontiguousarray(covariance.reshape(len(theta), -1))
        return [self.log_weights(theta, ~np.isnan(offset)), theta[:, self.means], flat]

    def some(self, model: Model, components: Indices) -> Model:
        return CompiledDensity.some(self, model, components)

    def moved(self, results: Floats, old: Floats, new: Floats) -> Floats:
        moments, rest = np.split(results[:, 1:].reshape(1, self.k, -1), [self.moments], axis=2)
        moments = super().moved(as_results(moments), old, new)[:, 1:].reshape(moments.shape)
        return as_results(np.concatenate([moments, rest], axis=2), results[:, 0])

    @quietly
    def run(
        self, rows: Batch, sets: Indices, model: Model, statistics: bool, options: dict[str, Any]
    ) -> Floats:
        (count, k), d, size = model[0].shape, self.d, self.size
        if "by_distance" in options:  # a start takes the values as they are
            results = super().run(rows, sets, model, statistics, options)
            moments, rest = (
                results[:, 1:].reshape(count, k, -1),
                np.zeros((count, k, 2 * d * (1 + size))),
            )
            return as_results(np.concatenate([moments, rest], axis=2), results[:, 0])
        offset, mean, factor = model
        covariance, is_full = factor.reshape(count, k, -1, size, size), size > 1 or rows.d > 2 * d
        if is_full and size == 1:
            factor = _embedded(factor.reshape(count, k, d)).reshape(count, -1)
        kind, moments_wanted = (
            "noisy" if is_full else "noisy diagonal",
            "terms" if statistics else "counts",
        )
        results = rows.sweep(sets, kind, moments_wanted, offset, mean, factor, None, **options)
        if not statistics:
            return results
        counts, own = results[:, 1 : 1 + k, None], results[:, 1 + k :].reshape(count, k, -1)
        pull, matrices, squares = own[..., :d], own[..., d:-d], own[..., -d:]
        if is_full:
            matrices = mirrored(matrices.reshape(count, k, 2, d, d))
            matrices = _diagonal(matrices) if size == 1 else matrices
        stretch = matrices.reshape(count, k, 2, -1, size, size)[:, :, 0]
        sums = times(covariance, pull.reshape(count, k, -1, size))
        products = _sandwich(covariance, stretch) + counts[..., None, None] * covariance
        products = _embedded(products[..., 0, 0]) if self.thinned else products
        parts = [
            part.reshape(count, k, -1) for part in (counts, sums, products, pull, matrices, squares)
        ]
        return as_results(np.concatenate(parts, axis=2), results[:, 0])


class _Memo(NamedTuple):
    """What follows the memo of NormalSteps. All but the first four are pooled as the covariance
    is."""

    pull: Floats  # the gradient in the means
    mean_covariance: Floats  # the inverse information on them
    em_means: Floats
    least: Floats  # the floor
    stretch: Floats  # twice the gradient in the covariance
    root: Floats  # whose product with itself is A, where that information is A x A / 2
    inverse_root: Floats


def _roots(matrices: Floats) -> tuple[Floats, Floats]:
    """R with R' R = the matrix, and its inverse. A row of zeros gets zeros in both."""
    is_seen = _diagonal(matrices) > 1e-280
    scale = np.sqrt(np.where(is_seen, _diagonal(matrices), 1))
    values, axes = np.linalg.eigh(
        np.nan_to_num(matrices / outer(scale), posinf=0, neginf=0)
        + _embedded(np.where(is_seen, 0.0, 1.0))
    )
    roots = np.sqrt(np.maximum(values, 1e-15))[..., None, :]
    return ((scale * is_seen)[..., None] * axes * roots).swapaxes(-1, -2), (is_seen / scale)[
        ..., None
    ] * axes / roots


class NoisySteps(NormalSteps):
    density: NoisyDensity
    has_edges = True

    def __init__(self, binding: Binding, structure: Structure, max_ratio: float | None) -> None:
        super().__init__(binding, structure, max_ratio, NoisyDensity)
        self.hastens = self.prior is None  # which keeps variances away from zero
        self.exact_em &= not self.hastens
        # On the covariances too. Otherwise they have constraints that only EM's step keeps.
        self.is_informed = self.hastens and not (structure.imposed or max_ratio)
        self.free_mean, self.free_covariance = binding.free("mean"), binding.free("covariance")
        self.pooled_axes = (1,) * structure.tied + (2,) * (structure.column_axes == 0)
        self.shapes: list[tuple[int, ...]] = []

    def step(self, sets: Indices, theta: Floats, *, given: bool = False, **options: Any) -> Step:
        return Steps.step(self, sets, theta, given=given, **options)

    def _pooled(self, values: Floats) -> Floats:
        pooled: Floats = values.sum(axis=self.pooled_axes, keepdims=True)
        return pooled

    @quietly
    def _maximize(
        self, sets: Indices, theta: Floats, results: Floats, about: Floats, is_start: bool
    ) -> tuple[Step, list[int]]:
        count, k, d, size = len(sets), self.layout.k, self.batch.d, self.density.size
        moments, own = np.split(
            results[:, 1:].reshape(count, k, -1), [self.density.moments], axis=2
        )
        step, drifted = super()._maximize(
            sets, theta, as_results(moments, results[:, 0]), about, is_start
        )
        pull, squares = (part.reshape(count, k, -1, size) for part in (own[..., :d], own[..., -d:]))
        stretch, precision = np.moveaxis(own[..., d:-d].reshape(count, k, 2, -1, size, size), 2, 0)
        inverse_root = _roots(precision)[1]
        mean_covariance = mirrored(inverse_root @ inverse_root.swapaxes(-1, -2))
        # A has the precisions' correlations, and is exact for each variance by itself.
        precision, squares = self._pooled(precision), self._pooled(squares)
        scale = np.nan_to_num(np.sqrt(np.sqrt(squares) / _diagonal(precision)), posinf=0)
        memo = _Memo(
            pull,
            mean_covariance,
            step.update[:, self.means],
            0 * pull,
            self._pooled(stretch),
            *_roots(precision * outer(scale)),
        )
        self.shapes[:] = [part.shape[1:] for part in memo]
        return step._replace(
            memo=np.hstack([step.memo, *(part.reshape(count, -1) for part in memo)])
        ), drifted

    def _recalled(self, at: State) -> tuple[Floats, _Memo]:
        """Views."""
        sizes = [int(np.prod(shape)) for shape in self.shapes]
        first, *own = np.split(at.memo, at.memo.shape[1] - np.cumsum(sizes[::-1])[::-1], axis=1)
        return first, _Memo(
            *(part.reshape(-1, *shape) for part, shape in zip(own, self.shapes, strict=True))
        )

    def _blocks(self, theta: Floats) -> Floats:
        """A view of the covariances, as they are pooled."""
        return theta[:, self.means.stop :].reshape(len(theta), *self.shapes[-1])

    def floor_update(self, at: State, least: Floats) -> Mask:
        scatters, memo = self._recalled(at)
        memo.least[:] = least.reshape(memo.least.shape)
        return self.floor.raise_to(
            at.update, scatters.copy(), at.counts + self.divisor, at.theta, least
        )

    def _lacking(self, at: State, covariance: Floats) -> Floats:
        """What takes it to the nearest valid one, in the metric of the information and its
        units."""
        memo = self._recalled(at)[1]
        least = memo.least.max(axis=self.pooled_axes, keepdims=True)
        least = np.maximum(least, _LEAST_SHARE * _diagonal(self._blocks(at.update)))
        above = np.nan_to_num(
            _sandwich(memo.root, covariance - _embedded(least)), posinf=0, neginf=0
        )
        values, axes = np.linalg.eigh(above)
        lacking = (
            np.maximum(_NEAREST - values, 0) * self.free_covariance[: values.shape[1], None, None]
        )
        return _sandwich(axes, _embedded(lacking))

    @quietly
    def project(self, at: State, theta: Floats) -> None:
        if self.is_informed:
            covariance = self._blocks(theta)
            covariance += _sandwich(
                self._recalled(at)[1].inverse_root, self._lacking(at, covariance)
            )

    def _scoring_step(self, memo: _Memo, stretch: Floats) -> Floats:
        return _sandwich(memo.inverse_root, _sandwich(memo.inverse_root.swapaxes(-1, -2), stretch))

    @quietly
    def hasten(self, at: State, is_sound: Mask) -> None:
        if not self.hastens:
            return
        memo, update = self._recalled(at)[1], at.theta.copy()
        pull = memo.pull * self.free_mean[:, None, None]
        update[:, self.means] += times(memo.mean_covariance, pull).reshape(len(update), -1)
        if self.is_informed:  # about the new means
            counts = np.maximum(at.counts, NO_COUNT)[..., None, None, None]
            stretch = memo.stretch - self._pooled(outer(pull) / counts)
            self._blocks(update)[:] += self._scoring_step(memo, stretch)
            self.project(at, update)
        place = slice(self.means.start, None if self.is_informed else self.means.stop)
        is_sound = is_sound & np.isfinite(update).all(axis=1)
        at.update[is_sound, place] = update[is_sound, place]

    @quietly
    def score(self, at: State) -> Floats:
        memo = self._recalled(at)[1]
        update = at.update.copy()
        if self.hastens:  # EM's score is read off the update, with EM's means
            update[:, self.means] = memo.em_means.reshape(len(update), -1)
        score = self.kernel.score(at.theta, update, self._with_prior(at.counts))
        if self.hastens:
            score[:, self.means] = memo.pull.reshape(len(score), -1)
        if self.is_informed:
            target = self._blocks(at.theta) + self._scoring_step(memo, memo.stretch)
            held_back = _sandwich(memo.root.swapaxes(-1, -2), self._lacking(at, target))
            self._blocks(score)[:] = (memo.stretch + held_back) / 2
        return score

    @quietly
    def precondition(self, at: State, vector: Floats) -> None:
        memo, given = self._recalled(at)[1], vector.copy()
        super().precondition(at, vector)
        if self.hastens:
            step = times(memo.mean_covariance, given[:, self.means].reshape(memo.pull.shape))
            vector[:, self.means] = step.reshape(len(vector), -1)
        if self.is_informed:
            own = self._blocks(given)
            self._blocks(vector)[:] = self._scoring_step(memo, own + own.swapaxes(-1, -2))

    def _variances_with_noise(self, at: State) -> Floats:
        """(models, k, d)."""
        variances = _diagonal(self._recalled(at)[1].mean_covariance).reshape(*at.counts.shape, -1)
        total: Floats = variances * at.counts[..., None]
        return total

    def scales(self, at: State) -> Floats:
        """Of the covariances, which cannot be changed by more than themselves, as without noise."""
        scales = super().scales(at)
        scales[:, self.means] = np.sqrt(self._variances_with_noise(at)).reshape(len(scales), -1)
        return scales

    @quietly
    def tol_factor(self, sets: Indices, at: State) -> Floats:
        """EM's information promises too little, by the share of the spread that is no noise."""
        share = np.fmin(self.variances(at.theta) / self._variances_with_noise(at), 1).min(
            axis=(1, 2)
        )
        return Steps.tol_factor(self, sets, at) * np.where(
            self.is_informed | (share < _NO_SHARE), 1, share
        )

    def escapes(self, at: State) -> list[tuple[Indices, Floats]]:
        return Steps.escapes(self, at)

    @quietly
    def edges(self, sets: Indices, at: State) -> Mask:
        if self.structure.imposed:
            is_zero = self.variances(at.theta) < _NO_SHARE * self._variances_with_noise(at)
        else:
            whitened = _sandwich(self._recalled(at)[1].root, self._blocks(at.theta))
            scale = np.sqrt(self.survey.row_weight[sets, None, None])
            is_zero = np.linalg.eigvalsh(np.nan_to_num(whitened))[..., 0] < _ZERO * scale
        found: Mask = is_zero.any(axis=2) & self.free_covariance
        return found

    def edge_causes(self, index: int) -> list[str]:
        return ["error_variance explains all the spread in some direction, so a variance is zero"]


def denoised(mean: Floats, matrices: Floats, sample: Sample, posterior: Floats) -> Floats:
    """The conditional means of the values without noise, also in the missing cells."""
    noise, d = sample.error_variance, mean.shape[1]
    assert noise is not None
    expected, seen = posterior @ mean, ~np.isnan(sample.x)
    if matrices.ndim == 2 and noise.ndim == 2:
        for c, variances in enumerate(matrices):
            shrunk = (sample.x - mean[c]) * (variances / (variances + noise))
            expected += posterior[:, c, None] * np.where(seen, shrunk, 0)
        return expected
    matrices, step = (
        matrices if matrices.ndim == 3 else _embedded(matrices),
        max(1, _CELLS_AT_ONCE // d**2),
    )
    for rows in (slice(first, first + step) for first in range(0, len(seen), step)):
        own = noise[rows] if noise.ndim == 3 else _embedded(noise[rows] * np.ones(d))
        for c, matrix in enumerate(matrices):
            total = np.where(outer(1.0 * seen[rows]) > 0, matrix + own, np.eye(d))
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
