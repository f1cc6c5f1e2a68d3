"""Input that can be fitted, but whose result would mislead without a word or a correction."""

import pickle

import numpy as np
import pytest
from reference import quiet_fit
from scipy import special, stats

import mixem
from mixem import Sample
from mixem.families.gaussian.covariance import STRUCTURES

CODES = [code for code in STRUCTURES if code.isupper()]


def two_groups(seed=0, n=300, gap=6):
    return np.random.default_rng(seed).normal(size=n) + gap * (np.arange(n) % 2)


class Shifted(mixem.Family):
    parameters = ("scale",)

    def __init__(self, shift):
        self._shift = shift

    def _center(self):
        return self._shift.mean() if hasattr(self._shift, "rvs") else np.sum(self._shift)

    def logpdf(self, x, scale):
        return stats.norm.logpdf(x, self._center(), scale)

    def fit(self, x, weight):
        return {"scale": np.sqrt(weight @ (x - self._center()) ** 2 / weight.sum())}


@pytest.mark.parametrize("kind", [float, np.atleast_1d, lambda v: [np.full(2, v / 2)], stats.norm])
def test_families_that_differ_in_a_private_attribute_stay_apart(kind):
    x, families = two_groups(), [Shifted(kind(0.0)), Shifted(kind(6.0))]
    fit = mixem.fit(x, families)
    at_truth = special.logsumexp(stats.norm.logpdf(x[:, None], [0, 6]), 1, b=0.5).sum()
    assert fit.log_likelihood >= at_truth
    assert fit.model.family == families == pickle.loads(pickle.dumps(families))


@pytest.mark.parametrize(
    ("base", "method"),
    [
        (mixem.Normal, "logpdf"),
        (mixem.StudentT, "fit"),
        (mixem.Normal, "distribution"),
        (mixem.Poisson, "n_params"),
        (mixem.Gamma, "log_partition"),
    ],
)
def test_an_override_that_would_be_ignored_is_refused(base, method):
    family = type("Own", (base,), {method: lambda self, *args, **kwargs: 0})()
    for given in (family, [family, mixem.Normal()]):
        with pytest.raises(TypeError, match=f"Own defines {method}, which {base.__name__} does"):
            mixem.fit(np.arange(1.0, 30), given, k=2)


def test_a_subclass_without_an_override_is_its_base():
    x = two_groups()
    subclassed = mixem.fit(x, type("Own", (mixem.Normal,), {})(), k=2)
    assert subclassed.log_likelihood == mixem.fit(x, k=2).log_likelihood


@pytest.mark.parametrize("covariance", [*CODES, "diag", "spherical", "tied"])
def test_the_default_prior_is_weak_in_many_columns(covariance):
    rng, group = np.random.default_rng(0), np.arange(450) % 3
    x = rng.normal(size=(450, 30)) + rng.normal(size=(3, 30))[group]
    plain, weak = (
        quiet_fit(x, mixem.Normal(covariance), init=group, prior=prior, max_iter=5).model
        for prior in (None, "default")
    )
    ratio = weak.params["covariance"].sum() / plain.params["covariance"].sum()
    assert 0.95 < ratio < 1.05


def test_levels_that_never_occur_are_not_counted():
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.2 + 0.6 * (np.arange(400) % 2)[:, None], (400, 5))
    fits = [mixem.fit(codes, mixem.Categorical(), k=2) for codes in (x, x + 1, 3 * x)]
    assert [(fit.n_params, fit.model.n_params) for fit in fits] == [(21, 21)] * 3
    np.testing.assert_allclose([fit.bic for fit in fits], fits[0].bic, atol=1e-3)
    with pytest.warns(mixem.DegenerateWarning, match="edge of the range"):
        errors = [mixem.standard_errors(fit)["weights"] for fit in fits]
    np.testing.assert_allclose(errors[1], errors[0], rtol=1e-2)
    batch = mixem.fit_many([x, x + 1], mixem.Categorical(), k=2)
    np.testing.assert_allclose(batch.bic, fits[0].bic, atol=1e-3)
    in_parts = mixem.Independent([([0, 1, 2, 3], mixem.Categorical()), (4, mixem.Poisson())])
    assert mixem.fit(x + 1, in_parts, k=2).n_params == 1 + 2 * (4 * 2 + 1)
    assert mixem.fit(np.c_[x, np.zeros(400)], mixem.Multinomial(), k=2).n_params == 1 + 2 * 4


def every_caller(x, family, k):
    return [
        lambda: mixem.fit(x, family, k),
        lambda: mixem.fit_many([x[:100], x], family, k),
        lambda: mixem.select(x, [family], **({"k": k} if k else {})),
        lambda: mixem.select_many([x], [family], **({"k": k} if k else {})),
        lambda: mixem.OnlineMixture(family, k).partial_fit(x).model,
    ]


@pytest.mark.parametrize("caller", range(5))
def test_degrees_do_not_pass_as_radians(caller):
    angles = np.random.default_rng(0).vonmises(1.5, 9, 200)
    with pytest.warns(UserWarning, match="radians, not degrees"):
        every_caller(np.degrees(angles), mixem.VonMises(), 1)[caller]()
    every_caller(angles + 2 * np.pi, mixem.VonMises(), 1)[caller]()


def test_degrees_in_a_part_or_a_late_chunk_are_named():
    x = np.random.default_rng(0).vonmises(0, 2, (200, 2))
    x[150, 1] = 200
    with pytest.warns(UserWarning, match="row 150, column 1 is 200"):
        mixem.fit(x, mixem.Independent([(0, mixem.Normal()), (1, mixem.VonMises())]), k=1)
    with pytest.warns(UserWarning, match="in chunk 1: .*row 50, column 1 is 200"):
        mixem.fit(lambda: iter([x[:100], x[100:]]), mixem.VonMises(), k=1)


@pytest.mark.parametrize("caller", range(5))
def test_a_row_whose_component_is_decided_by_support_is_named(caller):
    rng = np.random.default_rng(0)
    x = np.r_[rng.permutation(np.r_[rng.beta(0.3, 4, 200), rng.random(800)]), 0.0]
    with pytest.warns(UserWarning, match="support alone decides.*Beta.* 1000"):
        every_caller(x, [mixem.Uniform(0, 1), mixem.Beta()], None)[caller]()


def test_a_point_mass_is_meant_to_take_its_rows():
    x = np.r_[np.zeros(50), np.random.default_rng(0).gamma(3, size=100)]
    assert mixem.fit(x, [mixem.PointMass(0), mixem.Gamma()]).model.weights[0] == pytest.approx(
        1 / 3
    )


def test_a_summary_that_loses_much_does_not_converge():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=(20_000, 2)), 0.2 * rng.normal(size=(2000, 2)) + 1]
    exact = mixem.fit(x, k=2)
    with pytest.warns(mixem.ConvergenceWarning, match="below an optimum of the rows"):
        rough = mixem.fit(x, init=exact.model, method=mixem.solvers.KdTree(leaves=40))
    assert rough.status == "stopped"
    assert rough.log_likelihood < exact.log_likelihood - 20


def test_a_likelihood_ratio_test_fits_replicates_with_the_fits_options():
    x = np.random.default_rng(0).normal(size=200)
    small = mixem.fit(x, k=1)
    careless = mixem.fit(x, k=2, init="random-partition", n_init=1, method="em", tol=5)
    thorough, same_way = (
        mixem.likelihood_ratio_test(small, large, replicates=60)
        for large in (mixem.fit(x, k=2), careless)
    )
    assert np.median(same_way.replicates) < 0.5 < np.median(thorough.replicates)


@pytest.mark.parametrize("seed", range(25))
def test_under_a_window_the_likelihood_is_the_returned_models(seed):
    x = np.random.default_rng(seed).normal(5, 2, 300)
    x = x[(x > 2) & (x < 8)]
    fit = quiet_fit(Sample(x, window=(2, 8)), k=2)
    weights, (mean, variance) = fit.model.weights, fit.model.params.values()
    parts = stats.norm(mean.ravel(), np.sqrt(variance.ravel()))
    seen = np.where(mean.ravel() > 5, parts.cdf(8) - parts.cdf(2), parts.sf(2) - parts.sf(8))
    expected = np.log(parts.pdf(x[:, None]) @ weights / (seen @ weights)).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert weights.min() > 0


@pytest.mark.parametrize("seed", range(6))
def test_a_concentration_stays_with_its_component(seed):
    prior = mixem.Prior(concentration=[101, 1], components=False)
    fit = mixem.fit(two_groups(seed, 100, 8), k=2, prior=prior)
    assert fit.model.weights[0] == pytest.approx(0.75, abs=0.01)
    assert (mixem.bootstrap(fit, replicates=20).replicates["weights"][:, 0] > 0.6).all()


def test_blank_rows_count_in_icl_in_every_family():
    rng = np.random.default_rng(0)
    hits = rng.binomial(20, rng.choice([0.2, 0.7], 300)).astype(float)
    hits[:60] = np.nan
    one = mixem.fit(hits, mixem.Binomial(20), k=2)
    other = mixem.fit(np.c_[hits, 20 - hits], mixem.Multinomial(), k=2)
    assert one.icl == pytest.approx(other.icl, abs=1e-3)
