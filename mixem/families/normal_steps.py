"""EM for normal components, on the compiled kernels."""

from typing import Any

import numpy as np

from mixem._kernels.normal_batch import NormalBatch
from mixem._support.text import listing
from mixem._support.types import Floats, Indices, Mask, Params
from mixem.data.arrays import column_name
from mixem.data.survey import Survey
from mixem.families.base import Assignment, Step, Steps
from mixem.families.covariance import Structure, outer
from mixem.families.layout import Layout
from mixem.families.normal_moves import NormalMoves
from mixem.families.normal_prior import NormalPrior
from mixem.families.prior import Prior


class NormalSteps(Steps):
    def __init__(
        self,
        survey: Survey,
        layout: Layout,
        structure: Structure,
        max_ratio: float | None,
        fixed: dict[str, Mask],
        prior: Prior | None,
    ) -> None:
        super().__init__(survey, layout)
        batch, k = survey.batch, layout.k
        self.structure = structure
        self.moves = NormalMoves(layout, structure)
        self.means = layout.slices["mean"]
        self.fixed_mean = fixed.get("mean")
        self.fixed_covariance = fixed.get("covariance")
        self.max_ratio = max_ratio
        if max_ratio is not None and self.fixed_covariance is not None:
            if not self.fixed_covariance.all():
                raise ValueError("max_ratio cannot be kept while only some covariances are fixed")
            self.max_ratio = None
        self.prior = None
        self.shrinkage = extra_count = 0.0
        if prior is not None and prior._components:
            self.prior = NormalPrior(prior._settings, survey, k, structure)
            self.shrinkage = self.prior.shrinkage
            extra_count = self.prior.divisor - self.shrinkage
        self.divisor = self.shrinkage + extra_count
        self.kernel = NormalBatch(k, batch.d, structure.name, batch.threads, extra_count)

        products = None
        if structure.matrices and batch.d > 1 and self.prior is None and max_ratio is None:
            products = batch.moments("products", survey.mean)
        self.floors = self.kernel.floors(survey.mean, survey.variance, products)
        if max_ratio is not None:  # unequal floors could break the bound
            self.floors[:] = self.floors.min(axis=(1, 2), keepdims=True)
        if structure.column_axes:
            dependent = self.floors[:, 1] > self.floors[:, 0]
            self.forced_collapse = (dependent | (survey.scale == 0)).sum(axis=1)

    def step(self, sets: Indices, theta: Floats, *, given: bool = False, **options: Any) -> Step:
        unfloored = given or self.fixed_covariance is not None
        offset, factor = self.kernel.factorize(theta, None if unfloored else self.floors, sets)
        density = self.structure.density
        return self._step(sets, theta, density, offset, theta[:, self.means], factor, options)

    def start(self, sets: Indices, assignment: Assignment) -> Step:
        theta = np.zeros((len(sets), self.layout.size))
        theta[:, self.means] = assignment.centers
        offset = np.zeros((len(sets), self.layout.k))
        return self._step(
            sets, theta, "diagonal", offset, assignment.centers, assignment.metric,
            assignment.options,
        )  # fmt: skip

    def _step(
        self,
        sets: Indices,
        theta: Floats,
        density: str,
        offset: Floats,
        location: Floats,
        factor: Floats,
        options: dict[str, Any],
        center: Floats | None = None,
    ) -> Step:
        """Statistics are taken about the means of theta, and again if those then move far."""
        about = theta if center is None else center
        results = self.batch.sweep(
            sets, density, self.structure.moments, offset, location, factor, about[:, self.means],
            **options,
        )  # fmt: skip
        if self.prior is not None:
            with np.errstate(all="ignore"):  # of invalid models
                self.prior.add_statistics(sets, self.layout.view(about, "mean"), results)
        bounded = self.max_ratio is not None
        update, counts, collapsed, drifted = self.kernel.maximize(
            theta, results, about, None if bounded else self.floors, sets, self.fixed_mean
        )
        if self.prior is not None:
            counts -= self.shrinkage
        if bounded:
            self.constrain(update, counts)
            collapsed = self.kernel.floor(update, self.floors, sets)
        if self.fixed_covariance is not None:
            collapsed *= ~self.fixed_covariance
        step = Step(results[:, 0].copy(), update, counts, collapsed)
        if drifted and center is None:
            options = {n: v[drifted] if n == "seeds" else v for n, v in options.items()}
            again = self._step(
                sets[drifted], theta[drifted], density, offset[drifted], location[drifted],
                factor[drifted], options, update[drifted],
            )  # fmt: skip
            for whole, part in zip(step, again, strict=True):
                whole[drifted] = part
        return step

    def constrain(self, theta: Floats, counts: Floats) -> None:
        if self.max_ratio is not None:
            covariance = self.layout.view(theta, "covariance")
            self.structure.bound_ratio(covariance, counts + self.divisor, self.max_ratio)

    def soften(self, sets: Indices, theta: Floats, counts: Floats) -> None:
        self.kernel.pool(theta, counts, self.survey.unit[sets])

    def score(self, theta: Floats, update: Floats, counts: Floats) -> Floats:
        return self.kernel.score(theta, update, self._with_prior(counts))

    def precondition(self, theta: Floats, counts: Floats, vector: Floats) -> None:
        self.kernel.precondition(theta, self._with_prior(counts), vector)

    def _with_prior(self, counts: Floats) -> Floats:
        return counts if self.prior is None else counts + self.shrinkage

    def log_prior(self, sets: Indices, theta: Floats) -> Floats | float:
        if self.prior is None:
            return 0.0
        _, factor = self.kernel.factorize(theta)
        return self.prior.log_density(sets, self.layout.view(theta, "mean"), factor)

    def component_scores(self, theta: Floats, x: Floats, posterior: Floats) -> Params:
        mean, covariance = self.layout.params(theta).values()
        covariance = self.structure.each(covariance, *mean.shape)
        away = x[:, None] - mean
        if self.structure.matrices:
            precision = np.linalg.inv(covariance)
            pull = (away.swapaxes(0, 1) @ precision).swapaxes(0, 1)
            stretch = posterior[..., None, None] * (outer(pull) - precision) / 2
        else:
            pull = away / covariance
            stretch = posterior[..., None] * (pull * pull - 1 / covariance) / 2
        return {"mean": posterior[..., None] * pull, "covariance": self.structure.fold(stretch)}

    def units(self, theta: Floats) -> Floats:
        covariance = self.layout.view(theta, "covariance")
        deviation = np.sqrt(self.structure.variances(covariance, self.layout.k, self.batch.d))
        covariance = outer(deviation) if self.structure.matrices else deviation**2
        params = {"mean": deviation, "covariance": self.structure.fold(covariance)}
        return self.layout.join(theta[:, : self.layout.k], params)

    def caution(self, sets: Indices, theta: Floats) -> Floats:
        return self.kernel.caution(theta, self.survey.total[sets] / self.survey.unit[sets])

    def part_twins(self, theta: Floats, sign: float) -> tuple[Indices, Floats]:
        return self.kernel.part_twins(theta, sign, self.fixed_mean)

    def collapse_causes(self, index: int) -> list[str]:
        def columns(mask: Mask) -> str:
            names = [column_name(self.batch.sample.columns, int(j)) for j in np.flatnonzero(mask)]
            return f"{listing('column', names)} {'is' if len(names) == 1 else 'are'}"

        causes = []
        constant = self.survey.scale[index] == 0
        lowest, fill = self.floors[index]
        rows, d = self.survey.live[index], self.batch.d
        if constant.any():
            causes.append(f"{columns(constant)} constant")
        if (fill > lowest).any() and rows <= d:
            causes.append(f"{rows} rows are too few for a covariance matrix of {d} columns")
        elif (fill > lowest).any():
            causes.append(f"{columns(fill > lowest)} linearly dependent on earlier columns")
        return causes
