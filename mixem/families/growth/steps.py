"""The EM steps of growth mixture models. _kernels/mixed/growth.pyx has the formulas."""

import numpy as np

from mixem._support import coefficients, gram
from mixem._support.conditions import FEWEST_EVENTS, UNDETERMINED, Finding
from mixem._support.types import Array, Floats, Indices, Mask
from mixem.data.units import units_of
from mixem.families.bound import Binding, State
from mixem.families.density import by_set
from mixem.families.gaussian.covariance import least_variances
from mixem.families.growth.density import GroupDensity, repeats_of
from mixem.families.steps import Steps

_NO_VARIATION = (
    "the coefficient of {} is not identified, as the covariates of the rows there are constant or "
    "linearly dependent: drop or center a column, merge a rare level, or list the covariate in "
    "shared"
)
_TOO_FEW_ROWS = (
    "the covariance and the variance cannot be told apart, as the groups have too few rows, or too "
    "few different values of the slopes' covariates: drop a slope, or use Regression"
)


class GrowthSteps(Steps):
    """The EM steps of a growth mixture model, with the diagnosis of unidentified parameters."""

    density: GroupDensity
    may_be_irregular = True
    ascends = ascends_on_floor = False  # the M-step is one scoring step
    start_steps = 5

    def __init__(self, binding: Binding, density: GroupDensity) -> None:
        super().__init__(binding, density, density.kernel)
        terms, free = density.terms, binding.free("coef")
        if terms.is_shared.any() and free.any() != free.all():
            raise ValueError(
                "with shared covariates, coef cannot be fixed for only some components"
            )
        self.floored[:, 0] = binding.free("variance")
        sample, repeats = self.batch.sample, repeats_of(self.batch.sample)
        y = np.where(repeats > 0, sample.x[:, 0], 0)
        z = terms.design(sample)[:, terms.is_random].T
        totals = np.maximum(self.batch.reduced(repeats), 1e-300)

        def average(lines: Floats) -> Floats:
            return np.divide([self.batch.reduced(line * repeats) for line in lines], totals).T

        mean = average(y[None])
        variance = average((y - mean.repeat(self.batch.rows))[None] ** 2)
        limit = least_variances(mean, variance)
        summary = np.hstack([mean, variance, limit, average(z * z)])
        density.kernel.bind(summary, free, binding.free("variance"))
        # The components whose covariance and residual variance are both estimated, and so may be
        # confounded.
        self.is_open = binding.free("covariance") & binding.free("variance")
        self.n_confounded = self._count_confounded(z, repeats)
        if not binding.is_tied:
            self.n_unidentified += self.n_confounded * self.is_open.sum()

    def _count_confounded(self, z: Floats, repeats: Floats) -> Indices:
        """Count, for each data set, the linear combinations of a component's variance parameters
        that do not affect the likelihood.

        A group's covariance matrix Z C Z' + v I is linear in C and v, so the count is the rank
        deficiency of the Gram matrix of its derivatives. With G = Z' Z in each group, the
        derivatives in C[a, b] and C[c, d] have the inner product sum(G[a, c] G[b, d]). Those in
        C[a, b] and v have sum(G[a, b]).
        """
        groups, q = units_of(self.batch), len(z)
        if not self.batch.rows.all():
            return np.zeros(self.batch.count, np.intp)
        sums = by_set(z * repeats, self.batch)
        z = z.copy()  # centered below, which the random intercept allows
        z[1:] -= (sums[:, 1:] / np.maximum(sums[:, :1], 1e-300)).T.repeat(self.batch.rows, axis=1)
        products = np.add.reduceat(z[:, None] * (z * repeats), groups.bounds[:-1], axis=2)
        a, b = np.tril_indices(q)
        inner = np.empty((self.batch.count, len(a) + 1, len(a) + 1))
        for j, (c, d) in enumerate(zip(a, b, strict=True)):
            pairs = products[a, c] * products[b, d] + products[a, d] * products[b, c]
            inner[:, j, :-1] = by_set(pairs, groups.batch) / 2
        inner[:, -1] = by_set(products[np.append(a, 0), np.append(b, 0)], groups.batch)
        inner = gram.mirrored(np.nan_to_num(inner, posinf=0, neginf=0))
        inner /= gram.outer(np.sqrt(np.maximum(gram.diagonals(inner), 1e-150)))
        counts: Indices = (np.linalg.eigvalsh(inner) < gram.LEAST_SPANNED).sum(axis=1)
        return counts

    def on_boundary(self, sets: Indices, at: State) -> Mask | None:
        """Return a mask over each parameter vector of the random-effects entries on the boundary.

        These are a variance of zero together with its covariances, and a variance that makes the
        matrix singular.
        """
        roots = np.tril(self.layout.view(at.theta, "covariance"))
        information = gram.diagonals(self._cached(at)[1])
        least = FEWEST_EVENTS * self.data_summary.row_weight[sets, None, None]
        is_zero, is_singular = (
            (variances * information < least) & (information > 0)
            for variances in ((roots * roots).sum(axis=-1), gram.diagonals(roots) ** 2)
        )
        found, diagonal = np.zeros(at.theta.shape, bool), np.eye(roots.shape[-1], dtype=bool)
        self.layout.view(found, "covariance")[:] = (
            is_zero[..., None] | is_zero[..., None, :] | (is_singular[..., None] & diagonal)
        )
        return found

    def _cached(self, at: State) -> tuple[Mask, Floats]:
        """Return, from a step's cache, a mask of the undetermined coefficients `(models, k, p)`,
        and the information on the random effects `(models, k, q, q)`."""
        return self.density.kernel.cached(at.cache)

    def conditions(self, sets: Indices, at: State) -> Array:
        is_confounded = (self.n_confounded[sets, None] > 0) & self.is_open
        is_undetermined = self._cached(at)[0].any(axis=2)
        return np.where(is_confounded | is_undetermined, UNDETERMINED, super().conditions(sets, at))

    def undetermined(self, index: int, theta: Floats, results: Floats) -> list[Finding]:
        step, labels = self.maximize(np.array([index]), theta, results), self.density.terms.labels
        lacking = self.density.kernel.cached(step.cache)[0]
        findings = coefficients.findings(self.layout, "coef", lacking, labels, [_NO_VARIATION])
        if self.n_confounded[index] and self.is_open.any():
            masks = dict.fromkeys(("covariance", "variance"), self.is_open)
            findings.append(Finding(self.layout.entries(masks), _TOO_FEW_ROWS))
        return findings
