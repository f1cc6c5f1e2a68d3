"""Mixed models on a batch of data sets: validation, optimization, and diagnosis of the results."""

from typing import Any, NamedTuple, Self

import numpy as np

from mixem._support import checks
from mixem._support.conditions import SEPARATION, Finding
from mixem._support.types import Floats, Indices, Mask
from mixem._support.warnings import ConvergenceWarning
from mixem.data.conform import with_whole_counts
from mixem.data.sample import Sample
from mixem.families import Family
from mixem.families.regression.links import link_of
from mixem.fitting.continuous import (
    WARNINGS,
    ContinuousProblem,
    Ends,
    Estimates,
    Limits,
    check_init,
    held_names,
    warning_of,
)
from mixem.fitting.fixed import Fixed
from mixem.fitting.mixed import identified, monte_carlo
from mixem.fitting.mixed.columns import held_entries, observed, template
from mixem.fitting.mixed.em_map import ERROR, FIRST, IS_SEPARATED, UNBOUNDED, MixedMap, split_roots
from mixem.fitting.mixed.result import MixedFit
from mixem.fitting.mixed.start import further_starts
from mixem.fitting.results.diagnosis import ending
from mixem.models.mixed.methods import needs_simulation
from mixem.models.mixed.model import NORMAL, MixedModel
from mixem.models.mixed.rows import check_fields
from mixem.models.mixed.slopes import Slopes
from mixem.solvers import _as_solver
from mixem.solvers.base import Point
from mixem.solvers.iterate import CONVERGED, DEGENERATE, STOPPED, Monitor

_METHODS = ("auto", "monte-carlo", "em", "relaxed", "aitken", "squarem", "quasi-newton")
# The columns of Estimates.details are: the three notes of the point's cache; the number of
# unidentified parameters; each factor's number of zero variances; and the working parameter vector.
UNIDENTIFIED, _ZEROS = 3, 4


class MixedOptions(NamedTuple):
    """The validated options of `fit_mixed`."""

    response: Family
    slopes: Slopes
    init: MixedModel | None
    fixed: dict[str, Any]
    method: Any
    limits: Limits
    seed: checks.Seed
    threads: int
    reml: bool = False

    @classmethod
    def checked(
        cls, response: Family, slopes: Slopes, init: object, fixed: Fixed, method: str, tol: object,
        max_iter: object, seed: checks.Seed, threads: int | None, reml: bool | None = None,
    ) -> Self:  # fmt: skip
        """Validate the options. If `reml` is None, REML is used if `init` was fitted by REML."""
        limits = Limits.checked(tol, max_iter)
        checks.one_of("method", method, _METHODS)
        check_init(init, MixedModel)
        if start := init if isinstance(init, MixedModel) else None:
            if response is not NORMAL and response != start.response:
                raise ValueError(f"response is {response!r}, but init has {start.response!r}")
            response = start.response
        formula = link_of(response).formula
        if reml is None:
            reml = start is not None and start._is_restricted
        if reml and formula != "normal":
            raise ValueError(
                f"REML is for normal responses: one of {response!r} has no residuals whose "
                "distribution is free of the coefficients. Use reml=False"
            )
        if reml and method == "monte-carlo":
            raise ValueError('REML is exact, and does not take method="monte-carlo": use "auto"')
        return cls(
            response, slopes, start, held_names(fixed, init, MixedModel), method, limits,
            checks.checked_seed(seed), checks.thread_request(threads), reml,
        )  # fmt: skip

    def is_simulated(self, model: MixedModel) -> bool:
        """Return whether the fit uses Monte Carlo EM. Raise if it must, but
        `method` forbids that."""
        if self.method == "monte-carlo":
            return True
        is_needed = needs_simulation(self.response, model._n_factors, model._sloped.sum())
        if is_needed and self.method != "auto":
            raise ValueError(f'this model needs method="monte-carlo", not {self.method!r}')
        return is_needed


class MixedProblem(MixedMap, ContinuousProblem):
    """A mixed model prepared for fitting to a batch of data sets, whose rows `bounds` delimits."""

    invalid_start = "the start is too extreme for these rows in float64: try another init"
    simulated: monte_carlo.Simulated | None = None

    def __init__(
        self, options: MixedOptions, sample: Sample, bounds: Indices | None = None
    ) -> None:
        self.options, init, response = options, options.init, options.response
        if init is None:
            sample = with_whole_counts(sample, response._count_columns(1))
            check_fields(sample, response)
        else:
            sample = init._conformed(sample)
        bounds = np.array([0, len(sample)]) if bounds is None else bounds
        all_rows, (sample, bounds) = sample, observed(sample, bounds, response)
        self.all_rows = all_rows if len(all_rows) > len(sample) else None
        model = template(sample, response, options.slopes, init)
        model._set(_is_restricted=options.reml)
        super().__init__(
            sample, bounds, model, held_entries(options.fixed, model), is_given=init is not None,
            tol=options.limits.tol, threads=options.threads,
            rng=np.random.default_rng(options.seed) if options.is_simulated(model) else None,
        )  # fmt: skip

    def check(self) -> None:
        summary, model, bounds = self.summary, self.model, self.columns.bounds
        for name, sizes in ("x", summary.extreme_response), ("covariates", summary.extreme_term):
            if np.count_nonzero(sizes):
                raise ValueError(f"a column of {name} has a size of {sizes.max():.0e}: rescale it")
        # With one row per group, a random effect is confounded with the response's own variance.
        self.n_rows = bounds[1:] - bounds[:-1]
        if (is_single := self.compiled.counts == self.n_rows[:, None]).any():
            is_binary = (link_of(model.response).formula == "binomial") & (summary.has_sizes == 0)
            is_alike = (is_binary | (self.is_normal and not self.held[-1])) & (
                summary.has_repeats == 0
            )
            for j in np.flatnonzero(is_single[is_alike].any(axis=0)).tolist():
                if not model._layout.view(self.held, model._covariances[j])[0, 0]:
                    raise ValueError(
                        f"each group of {model._factor_name(j)} has one row, so its variance "
                        "cannot be told from the response's: drop that factor, or fix its variance"
                    )
        if summary.dependent_slopes.any():
            raise ValueError("the covariates in slopes are constant, or linearly dependent")
        if model._is_restricted:
            identified.check_restricted(self)

    def solve(self, monitor: Monitor | None) -> Ends:
        limits = self.options.limits
        units = np.minimum(self.summary.total / self.n_rows, 1)
        self.draw_anew(2)
        start = self.start(limits.max_iter > 0)
        if self.rng is None:
            method = self.options.method
            goes_further = method == "auto" or self.options.init is None
            return self.search(start, _as_solver(method), limits, units, monitor, goes_further)
        limits = limits._replace(tol=limits.tol * float(units[0]))
        progress, self.simulated = monte_carlo.run(self, start, limits, monitor)
        return Ends.of(self, progress)

    def further_starts(self, point: Point, is_open: Mask) -> tuple[Indices, Floats]:
        return further_starts(self, point, is_open)

    def estimates(self, ends: Ends, is_final: bool) -> Estimates:
        """Convert the best runs to result arrays, and diagnose degenerate or unidentified fits.

        In converged fits, variances that are near zero are moved onto the boundary where that fits
        as well.
        """
        (point, status, passes, traces, trace_size), simulated = ends, self.simulated
        self.passes[:] = passes
        details = np.zeros((self.count, _ZEROS + self.n_factors + self.size))
        zeros, thetas = details[:, _ZEROS : -self.size], details[:, -self.size :]
        thetas[:], n_fixed = point.theta, np.count_nonzero(self.held[: self.p])
        if is_final:
            details[:, IS_SEPARATED:UNIDENTIFIED] = self.notes(point)[:, IS_SEPARATED:UNIDENTIFIED]
            status[
                details[:, :UNIDENTIFIED].any(axis=1) | (self.summary.rank < self.p - n_fixed)
            ] = DEGENERATE
        lasts = trace_size.cumsum() - 1
        if len(rows := (status == CONVERGED).nonzero()[0]):
            point = point.take(rows) if self.rng is None else self.replicated(thetas[0]).point
            found = self.apply("snap", point, vector=(counts := np.empty(point.theta.shape)))
            thetas[rows], zeros[rows] = point.theta, counts[:, : self.n_factors]
            details[rows, ERROR] = self.notes(point)[:, ERROR]
            if self.rng is None:
                traces[lasts[rows]] = found.objective
        details[:, UNIDENTIFIED] = unidentified = identified.count_unidentified(self)
        warning = warning_of(status, unidentified + zeros.sum(axis=1) > 0)
        if simulated is not None:
            traces += simulated.log_likelihoods.mean() - traces[-1]
            if simulated.is_short and status[0] == STOPPED:
                warning[0] = WARNINGS.index(ConvergenceWarning)
        n_others = np.count_nonzero(self.model._distinct(~self.held)) - self.p + n_fixed
        return Estimates(
            theta=self.public(self.sets, thetas)[0],
            log_likelihood=traces[lasts],
            status=status,
            warning=warning,
            approximate=(details[:, ERROR] > self._noticeable) | (self.rng is not None),
            total=self.summary.total,
            form=n_others + self.summary.rank.astype(np.intp) - unidentified,  # equals n_params
            n_passes=self.passes.copy(),
            details=details,
            trace_size=trace_size,
            traces=traces,
        )

    @property
    def _noticeable(self) -> float:
        """The quadrature error in log-likelihood above which a fit is reported as approximate."""
        return max(self.options.limits.tol, 1e-6)

    def fit_of(self, estimates: Estimates, index: int, is_final: bool) -> MixedFit:
        details, status = estimates.details[index], int(estimates.status[index])
        theta, simulated, errors = details[-self.size :].copy(), self.simulated, None
        undetermined = self._degeneracy(theta, details) if status == DEGENERATE else []
        findings = [text for _, text in undetermined] or [ending(status, *self.options.limits)]
        findings += self._boundary(details[_ZEROS : -self.size].tolist())
        if details[ERROR] > self._noticeable:
            findings.append(f"approximate, as quadrature may be off by {details[ERROR]:.1g}")
        if count := int(details[UNIDENTIFIED]):
            undetermined.append(identified.unidentified_variances(self, count))
            findings.append(undetermined[-1].text)
        if simulated is not None:
            errors = self._errors(simulated)
            if simulated.is_short and status == STOPPED:
                findings[0] = (
                    f"with the most draws, their error still costs {simulated.loss:.1g} of "
                    f"log-likelihood, which is above tol={self.options.limits.tol:g}"
                )
            findings.append(
                f"approximate, from {simulated.draws:,} draws; the log-likelihood has a Monte "
                f"Carlo error of {errors['log_likelihood']:.1g}"
            )
        (public,), (roots,) = self.public(FIRST, theta[None])
        effects = self.effects(theta) if is_final else None
        model = self.model._with(
            _theta=public, _roots=split_roots(roots, self.widths), _effects=effects
        )
        return MixedFit._of(
            estimates, index, findings, n_params=int(estimates.form[index]),
            monte_carlo_error=errors, _model=model, _undetermined=undetermined, _data=self.sample,
            _held=self.held, _counts=self.compiled.counts[0].tolist(), _all_rows=self.all_rows,
        )  # fmt: skip

    def _degeneracy(self, theta: Floats, details: Floats) -> list[Finding]:
        """Explain a degenerate fit: an exact fit of the responses, separation, or collinearity."""
        if cause := int(details[UNBOUNDED]):
            text = "the model fits the responses exactly, so the likelihood has no bound"
            if cause > 1:
                text = (
                    f"the effects of {self.model._factor_name(cause - 2)} separate the responses, "
                    "so their variance has no finite estimate: drop that factor, or hold its "
                    "variance"
                )
            return [Finding(~self.held, text)]
        information = self.replicated(theta).information if details[IS_SEPARATED] else None
        text = "a coefficient " + SEPARATION.format("covariates", "responses")
        return identified.undetermined_coefficients(self, information) or [
            Finding(~self.held, text)
        ]

    def _boundary(self, zeros: list[float]) -> list[str]:
        """Return messages on the factors with a singular covariance, given each
        one's number of zero variances."""
        findings = [
            f"on the boundary, with no variance between the groups of {self.model._factor_name(j)}"
            if count == self.widths[j]
            else "on the boundary, with a singular covariance of the intercept and the slopes"
            + f" of {self.model._factor_name(j)}" * (j > 0)
            for j, count in enumerate(zeros)
            if count
        ]
        return findings + ["this is the plain regression"] * (sum(zeros) == sum(self.widths))

    def _errors(self, simulated: monte_carlo.Simulated) -> dict[str, Any]:
        """Return the Monte Carlo standard errors of the parameters and of the log-likelihood."""
        each = self.public(FIRST.repeat(len(simulated.thetas)), simulated.thetas)[0]
        each = np.column_stack([each - each[0], simulated.log_likelihoods])
        errors = each.std(axis=0, ddof=1) / np.sqrt(len(each))
        return self.model._shaped(errors[:-1]) | {"log_likelihood": float(errors[-1])}
