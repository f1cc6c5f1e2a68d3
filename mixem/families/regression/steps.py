"""The EM steps of regression components. _kernels/families/regression.pyx has the formulas."""

import numpy as np

from mixem._support import coefficients, gram
from mixem._support.conditions import DEPENDENT, SEPARATION, Finding
from mixem._support.types import Floats, Params
from mixem.families.bound import Binding
from mixem.families.gaussian.covariance import least_variances
from mixem.families.regression.density import RegressionDensity
from mixem.families.steps import Steps

NO_VARIATION = (
    "is not identified, as the rows there lack that level or do not vary in it: correct or merge a "
    "rare level, or list the covariate in shared"
)
_ALL_CENSORED = (
    "has no finite estimate, as the rows with that level are all censored on one side, or there "
    "are none: drop the column, or merge the level with another"
)


class RegressionSteps(Steps):
    """The EM steps of regression components, with the diagnosis of unidentified coefficients.

    The points in the data summary are the covariates, followed by a rough linear predictor.
    """

    density: RegressionDensity
    may_be_irregular = True

    def __init__(self, binding: Binding, density: RegressionDensity, labels: list[str]) -> None:
        super().__init__(binding, density, density.kernel)
        data_summary, free, is_shared = (
            self.data_summary,
            binding.free("coef"),
            density.is_shared.any(),
        )
        if is_shared and free.any() != free.all():
            raise ValueError(
                "with shared covariates, coef cannot be fixed for only some components"
            )
        # For a normal response, least squares is a complete M-step. The other responses take one
        # Fisher scoring step in each M-step.
        self.is_normal = self.ascends = density.link.formula == "normal"
        self.exact_em = self.is_normal and not is_shared
        self.start_steps = 2 if self.is_normal else 5
        free_parameter = binding.free(("coef", *density.link.parameters)[-1])
        self.floored[:, 0] = free_parameter & ("variance" in density.link.parameters)

        center = data_summary.mean.copy()
        center[:, :-1] *= density.intercept
        self.labels, self.centers = labels, center[:, :-1]
        mean, variance = data_summary.mean[:, -1:].copy(), data_summary.variance[:, -1:].copy()
        limit = least_variances(mean, variance)
        summary = np.concatenate([mean, variance, limit, data_summary.row_weight[:, None]], axis=1)
        self.products, self.n_unidentified = density.guarded(density.kernel.bind)(
            self.centers, self.points.moments("products", center), summary, free, free_parameter,
            binding.ridge,
        )  # fmt: skip

    def covariate_means(self, index: int) -> Params:
        return {"coef": self.centers[index]} if self.density.intercept else {}

    def undetermined(self, index: int, theta: Floats, results: Floats) -> list[Finding]:
        """Return findings on the coefficients of one model that have no finite and unique estimate,
        such as those of collinear covariates, or under separation."""
        kernel, products = self.density.kernel, self.products[index]
        information = kernel.information(theta.ravel(), np.ascontiguousarray(results))
        masks = coefficients.undetermined(
            information / self.data_summary.row_weight[index],
            np.tile(products, (self.layout.k, 1, 1)), gram.completed(products),
            self.covariate_means(index).get("coef"), self.density.guarded(kernel.covariances),
        )  # fmt: skip
        cause = SEPARATION.format("covariates", "responses")
        if "upper" in self.density.link.cuts:
            cause = NO_VARIATION if self.is_normal else _ALL_CENSORED
        texts = DEPENDENT.format("{}", "covariates"), "the coefficient of {} " + cause
        return coefficients.findings(self.layout, "coef", masks, self.labels, texts)
