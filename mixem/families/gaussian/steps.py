"""The EM steps of normal components. _kernels/families/normal_family.pxi has the formulas."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mixem._kernels.families.gaussian import from_nothing
from mixem._support.gram import outer
from mixem._support.types import Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.families.bound import Binding, Step
from mixem.families.causes import columns_to_drop, constant_columns
from mixem.families.density import Model
from mixem.families.gaussian.density import NormalDensity, normal_layout
from mixem.families.gaussian.prior import NormalPrior
from mixem.families.steps import Steps


class NormalSteps(Steps):
    """The EM steps of normal components, under a covariance structure and any prior or
    `max_ratio`."""

    density: NormalDensity

    def __init__(
        self, binding: Binding, density: NormalDensity, max_ratio: float | None = None
    ) -> None:
        super().__init__(binding._replace(layout=density.layout), density, density.kernel)
        data_summary, structure = self.data_summary, density.structure
        self.structure, self.means = structure, density.means
        self.fixed_mean = binding.fixed.get("mean")
        self.fixed_covariance = binding.fixed.get("covariance")
        self.max_ratio, self.imposes = max_ratio, structure.imposed
        if self.fixed_covariance is not None and self.fixed_covariance.all():
            self.max_ratio, self.imposes = None, False
        elif self.fixed_covariance is not None and (max_ratio or structure.free_entries(2).common):
            what = "max_ratio" if max_ratio else f"the structure {structure.name!r}"
            raise ValueError(f"{what} cannot be kept while only some covariances are fixed")
        self.exact_score = self.exact_em = not self.imposes and self.max_ratio is None
        self.prior = prior = None
        if binding.prior is not None:
            self.prior = prior = NormalPrior(
                binding.prior._settings, data_summary, density.k, structure
            )
            density.kernel.set_prior(
                prior.shrinkage, prior.divisor, prior.mean, prior.scale, prior.has_mean_of_data,
                prior.variance_divisor,
            )  # fmt: skip

        products = None
        if not structure.aligned and density.d > 1 and prior is None and max_ratio is None:
            products = self.points.moments("products", data_summary.mean)
        # (sets, 2, d): for each column, the conditional variance that counts as collapsed, and the
        # one that replaces it. The second is higher if the column depends on earlier ones.
        self.floors = density.covariances.limits(data_summary.mean, data_summary.variance, products)
        if max_ratio is not None:  # unequal floors could break the bound
            self.floors[:] = self.floors.min(axis=(1, 2), keepdims=True)
        if structure.code[1] != "I":
            dependent = self.floors[:, 1] > self.floors[:, 0]
            self.forced_columns = dependent | (data_summary.scale == 0)
            self.forced_collapse = self.forced_columns.sum(axis=1)
        self.floored[:] = binding.free("covariance")[:, None]
        if binding.floor is not None and np.ptp(binding.floor):
            self._check_uneven(binding.floor)
        density.kernel.bind(
            data_summary, self.floors, self.fixed_mean, self.fixed_covariance, self.max_ratio or 0,
            finds_dependence=products is not None, has_equal_limits=max_ratio is not None,
        )  # fmt: skip
        if binding.is_tied:
            density.kernel.keep_update()

    def _check_uneven(self, floor: Floats) -> None:
        """Raise ValueError if the structure cannot keep variance floors that differ between
        columns.

        For EEV, VEV, EVE and VVE the floor applies along the covariance's principal axes, so the
        M-step is exact only if all columns have the same floor. The same holds under `max_ratio`.
        """
        is_coupled, _, _, is_rotated = self.density.covariances.traits
        what = "max_ratio" if self.max_ratio else f"the structure {self.structure.name!r}"
        if (is_rotated or self.max_ratio) and self.structure.code[1] != "I":
            raise ValueError(f"{what} takes one floor for all columns: rescale them")
        if (is_coupled or self.max_ratio) and floor.min() == 0:
            raise ValueError(f"{what} takes a floor for every column or for none")

    def step(self, sets: Indices, theta: Floats, *, given: bool = False, **options: Any) -> Step:
        model = self.density.prepare(theta, sets, given=given)
        return self._step(self.rows, self.density.sweep, sets, theta, model, options, 0)

    def start(
        self, sets: Indices, centers: Floats, metric: Floats, options: dict[str, Any]
    ) -> Step:
        """Compute starting parameters, by assigning the points to the nearest of the `centers`
        under a diagonal `metric` and running an M-step."""
        theta = np.zeros((len(sets), self.layout.size))
        theta[:, self.means] = centers
        if self.given is not None:
            np.copyto(theta, self.given, where=~np.isnan(self.given))
        model, sweep = (
            [np.zeros((len(sets), self.layout.k)), centers, metric],
            self.density.by_distance,
        )
        return self._step(self.points, sweep, sets, theta, model, options, from_nothing)

    def _step(
        self,
        rows: Batch,
        sweep: Callable[..., Floats],
        sets: Indices,
        theta: Floats,
        model: Model,
        options: dict[str, Any],
        flag: int,
        center: Floats | None = None,
    ) -> Step:
        """Run one sweep and the M-step, with the moments taken about the means of theta.

        If a model's means move so far that digits were lost, both are repeated about the new means,
        which are passed as `center`.
        """
        theta = np.ascontiguousarray(theta)
        about = theta if center is None else center
        results = rows.total(sweep, sets, model, center=about, **options)
        step, points = self._maximize(sets, theta, results, flag=flag, vector=about)
        if center is None and len(moved_far := points.flag.nonzero()[0]):
            options = {n: v[moved_far] if n == "seeds" else v for n, v in options.items()}
            model = [array[moved_far] for array in model]
            again = self._step(
                rows, sweep, sets[moved_far], theta[moved_far], model, options, flag,
                step.update[moved_far],
            )  # fmt: skip
            for whole, part in zip(step, again, strict=True):
                whole[moved_far] = part
        return step

    def component_scores(self, theta: Floats, x: Floats, posterior: Floats) -> Params | None:
        if self.rows is not self.points:  # there are missing values, or the rows are transformed
            return None
        mean, covariance = self.layout.params(theta).values()
        covariance = self.structure.each(covariance, *mean.shape)
        # With g = C^-1 (x - mean), the log-density has the gradient g in the mean and (g g' - C^-1)
        # / 2 in the covariance C.
        residuals = x[:, None] - mean
        if self.structure.matrices:
            precision = np.linalg.inv(covariance)
            gradient = (residuals.swapaxes(0, 1) @ precision).swapaxes(0, 1)
            second = posterior[..., None, None] * (outer(gradient) - precision) / 2
        else:
            gradient = residuals / covariance
            second = posterior[..., None] * (gradient * gradient - 1 / covariance) / 2
        return {"mean": posterior[..., None] * gradient, "covariance": self.structure.fold(second)}

    def collapse_causes(self, index: int) -> list[str]:
        causes = constant_columns(self.data_summary, index)
        lowest, fill = self.floors[index]
        rows, d = self.data_summary.n_positive[index], self.batch.d
        if (fill > lowest).any() and rows <= d:
            causes.append(
                f"{rows} rows are too few for a covariance matrix of {d} columns: use fewer "
                'columns, Normal("diag") or a prior'
            )
        elif (fill > lowest).any():
            causes.append(
                columns_to_drop(
                    self.data_summary, fill > lowest, "linearly dependent on earlier columns"
                )
            )
        return causes

    def collapsed_entries(self, theta: Floats, columns: Mask) -> Mask:
        """Return a mask over one parameter vector of the entries without a standard error, given
        the columns `(k, d)` in which each component has collapsed.

        If those columns are constant within the component, only their entries are affected. If the
        component is singular in some other direction, which couples its columns, all of them are.
        """
        layout = normal_layout(*columns.shape, self.structure)
        covariance, k, d = layout.view(theta[: layout.size], "covariance"), *columns.shape
        if self.structure.matrices:
            given_others = self.variances(theta[None])[0]
            is_flat = columns & (self.structure.variances(covariance, k, d) > 2 * given_others)
            columns = columns | is_flat.any(axis=1, keepdims=True)
        is_shared = self.max_ratio is not None or self.structure.kernel(1, 1).traits[2]
        pairs = columns[:, None] | columns[..., None] if self.structure.matrices else columns
        pairs = pairs | (self.imposes and is_shared and columns.any())
        if self.structure.matrices and self.structure.aligned:
            pairs &= np.eye(d, dtype=bool)
        params = {
            "mean": columns.astype(float),
            "covariance": self.structure.fold(pairs.astype(float)),
        }
        return layout.join(np.zeros(k), params) > 0
