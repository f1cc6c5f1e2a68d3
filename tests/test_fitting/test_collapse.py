"""Collapse, spurious optima, redundant columns, and densities beside probabilities."""

import numpy as np
import pytest
from reference import FAITHFUL, IRIS, assert_same_fit, quiet, quiet_fit
from scipy import stats
from sklearn.datasets import load_wine

import mixem
from mixem import DegenerateWarning, Normal, Poisson, Sample

ITERATED = ["VEI", "VEE", "VEV", "EVE", "VVE"]
WINE = load_wine().data


def indicators():
    rng, group = np.random.default_rng(0), np.arange(120) % 2
    chances = np.where(group[:, None], rng.beta(0.4, 0.4, 8), rng.beta(0.4, 0.4, 8))
    return 1.0 * (rng.random((120, 8)) < chances)


@pytest.mark.parametrize("floor", ["auto", None])
@pytest.mark.parametrize("code", ITERATED)
def test_a_shared_shape_collapses_with_the_larger_group(code, floor):
    """The smaller group varies in both columns, so no column is singular in all components."""
    rng = np.random.default_rng(0)
    x = np.r_[np.c_[rng.normal(size=80), np.zeros(80)], 9 + rng.normal(size=(20, 2))]
    with pytest.warns(DegenerateWarning, match="collapsed"):
        fit = mixem.fit(x, Normal(code), init=np.arange(100) // 80, floor=floor)
    assert fit.status == "degenerate"
    least = np.linalg.eigvalsh(fit.model.params["covariance"]).min()
    assert least > (0.99 * fit.floor.min() if floor else 0)


def test_select_on_indicators_chooses_a_valid_model():
    best = quiet(mixem.select, indicators(), [Normal(code) for code in ITERATED], k=[1, 2, 4]).best
    assert np.linalg.eigvalsh(best.model.params["covariance"]).min() > 1e-4
    assert best.log_likelihood < 0


@pytest.mark.parametrize("code", ["EEV", "VEV", "EVE", "VVE"])
def test_the_floor_of_a_rotated_structure_follows_each_columns_units(code):
    """Wine's variances span seven powers of ten. A fourth group of equal rows collapses."""
    x = np.r_[WINE, np.tile(WINE.max(axis=0), (30, 1))]
    fit = quiet_fit(x, Normal(code), init=np.r_[load_wine().target, np.full(30, 3)])
    assert fit.log_likelihood > mixem.fit(x, Normal(code), 1).log_likelihood + 200
    assert (fit.model.predict(WINE) == load_wine().target).mean() > 0.9
    if code[0] == "V":
        assert 1e-3 < (fit.floor / x.var(axis=0)).min() < (fit.floor / x.var(axis=0)).max() < 0.1
        for covariance in fit.model.params["covariance"]:
            assert (
                np.linalg.eigvalsh(covariance / np.sqrt(np.outer(*[fit.floor] * 2))).min() > 1 / 13
            )


def test_the_curves_of_a_selection_on_wine_have_no_spikes():
    table = quiet(mixem.select, WINE, [Normal("EVV"), Normal("VVE")], k=[1, 6, 7, 8, 9]).table
    logs = table["log_likelihood"].reshape(2, -1)
    assert (logs[:, 1:] > logs[:, :1] + 350).all()


@pytest.mark.parametrize("family", [Normal(), mixem.StudentT(5), Normal("VVE")], ids=repr)
def test_a_floor_lets_go_of_a_component_that_has_recovered(family):
    """The start has one row in the narrow group. That collapses, and then finds the other rows."""
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=(300, 2)), 3 + 0.01 * rng.normal(size=(40, 2))]
    fit = mixem.fit(x, family, init=1 * (np.arange(340) == 339))
    resumed = mixem.fit(x, init=fit.model)
    assert (fit.status, fit.floor) == ("converged", None)
    assert fit.log_likelihood == pytest.approx(resumed.log_likelihood, abs=1e-3)
    assert np.bincount(fit.model.predict(x)).tolist() == [300, 40]


def close_to_a_line():
    rng = np.random.default_rng(0)
    u = rng.normal(size=120)
    y = np.where(np.arange(120) < 6, 1 - u + 2e-4 * rng.normal(size=120), u + rng.normal(size=120))
    return Sample(y, covariates=u), 1 * (np.arange(120) < 6)


@pytest.mark.parametrize("latent", [None, mixem.Markov()])
def test_a_narrow_component_on_six_rows_is_spurious(latent):
    sample, start = close_to_a_line()
    with pytest.warns(DegenerateWarning, match="component 1 is probably spurious.* only 6 rows"):
        fit = mixem.fit(sample, mixem.Regression(), init=start, latent=latent)
    assert fit.status == "degenerate"
    assert mixem.fit(sample, init=fit.model, floor=None).converged
    errors = quiet(mixem.standard_errors, fit)["coef"]
    assert np.isnan(errors[1]).all()
    np.testing.assert_allclose(errors[0], 0.095, rtol=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_avoids_a_state_that_spends_the_shared_coefficients(seed):
    y = np.random.default_rng(seed).normal(size=100)
    lags = np.column_stack([np.roll(y, lag) for lag in range(1, 5)])
    family = mixem.Regression(shared=range(4))
    fit = quiet_fit(Sample(y, covariates=lags), family, 2, latent=mixem.Markov(stationary=True))
    assert not fit.converged or fit.model.params["variance"].min() > 1e-4


def test_the_narrow_pair_of_the_galaxies_is_not_spurious():
    x = np.sort(mixem.datasets.galaxies().x[:, 0])
    fit = mixem.fit(x, init=np.searchsorted([12, 17, 21, 30], x))
    assert fit.converged
    assert fit.model.params["covariance"].min() == pytest.approx(0.0018, abs=1e-4)


REDUNDANT = {
    "constant": lambda x: np.full(len(x), 7.0),
    "a total": lambda x: x.sum(axis=1),
    "a copy": lambda x: 60 * x[:, 0],
}


@pytest.mark.parametrize("k", [3, 4])
@pytest.mark.parametrize("kind", REDUNDANT)
@pytest.mark.parametrize("covariance", ["full", "tied"])
def test_a_redundant_column_does_not_change_the_default_partition(covariance, kind, k):
    x, plain = (
        np.c_[FAITHFUL, REDUNDANT[kind](FAITHFUL)],
        mixem.fit(FAITHFUL, Normal(covariance), k),
    )
    with pytest.warns(DegenerateWarning, match="column 2 is (constant|linearly dep).*: drop it$"):
        fit = mixem.fit(x, Normal(covariance), k)
    np.testing.assert_allclose(fit.model.posterior(x), plain.model.posterior(FAITHFUL), atol=0.01)
    assert fit.n_params == plain.n_params


@pytest.mark.parametrize(
    "options",
    [
        {"family": Normal("diag")},
        {"family": Normal("EVE")},
        {"family": mixem.Gamma()},
        {"family": mixem.LogNormal()},
        {"latent": mixem.Markov()},
        {"family": mixem.Independent([(0, mixem.Gamma()), ([1, 2], Normal())])},
    ],
    ids=repr,
)
def test_nor_does_a_constant_one_in_other_models(options):
    x, narrow = np.c_[FAITHFUL, np.ones(272)], dict(options)
    if isinstance(options.get("family"), mixem.Independent):
        narrow["family"] = mixem.Independent([(0, mixem.Gamma()), (1, Normal())])
    posterior = mixem.fit(FAITHFUL, k=3, **narrow).model.posterior(FAITHFUL)
    np.testing.assert_allclose(
        quiet_fit(x, k=3, **options).model.posterior(x), posterior, atol=0.01
    )


@pytest.mark.parametrize("gap", [1e6, 1e9])
def test_distant_groups_do_not_make_a_column_redundant(gap):
    group = np.arange(500) < 200
    x = np.random.default_rng(0).normal(size=(500, 2)) + gap * group[:, None]
    fit = mixem.fit(x, k=2)
    expected = sum(
        stats.multivariate_normal(rows.mean(axis=0), np.cov(rows.T, bias=True)).logpdf(rows).sum()
        + len(rows) * np.log(len(rows) / 500)
        for rows in (x[group], x[~group])
    )
    assert (fit.status, fit.n_params) == ("converged", 11)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_nor_in_batches_chunks_and_selections():
    x = np.c_[FAITHFUL, np.ones(272)]
    fit, sets = quiet_fit(x, k=3), [IRIS[:, :3], x, x[:, ::-1]]
    batch = quiet(mixem.fit_many, sets, k=3)
    for each, rows in zip(batch, sets, strict=True):
        assert_same_fit(each, quiet_fit(rows, k=3))
    in_chunks = quiet_fit(mixem.Chunks(np.array_split(x, 3)), k=3)
    assert in_chunks.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    families = [Normal("tied"), Normal()]
    chosen = quiet(mixem.select, x, families, k=range(1, 5)).best.model
    assert (chosen.family, chosen.k) == (Normal("tied"), 3)  # as on the two columns alone


def guide_counts():
    rng = np.random.default_rng(0)
    return np.r_[rng.poisson(0.01, 1980), rng.negative_binomial(2, 2 / 62, 20)]


@pytest.mark.parametrize("floor", ["auto", None])
@pytest.mark.parametrize("other", [Normal(), mixem.StudentT(4)], ids=repr)
def test_a_density_does_not_take_the_zeros_of_counts(other, floor):
    model = mixem.fit(guide_counts(), [Poisson(), other], floor=floor).model
    assert model.params["rate"].item() == pytest.approx(0.01, abs=0.005)
    assert model.pdf(np.arange(-300, 1000)).sum() == pytest.approx(1, abs=1e-3)


def test_a_density_that_would_be_narrower_than_the_counts_says_so():
    x = np.r_[np.random.default_rng(0).poisson(3, 200), np.full(100, 20), 21]
    with pytest.warns(DegenerateWarning, match="least variance of 1, .* family of counts"):
        fit = mixem.fit(x, [Poisson(), Normal()])
    assert fit.floor.tolist() == [1]
    assert fit.model.pdf([20]) == pytest.approx(101 / 301 * stats.norm.pdf(0.01), rel=1e-3)
    measured = np.r_[x[:200], np.random.default_rng(0).normal(20, 0.1, 100)]
    with pytest.warns(UserWarning, match="support alone"):
        fits = quiet(mixem.fit_many, [x, measured], [Poisson(), Normal()])
    np.testing.assert_allclose(fits.params["covariance"].ravel(), [1, 0.01], rtol=0.1)


def test_nor_does_it_win_a_selection_by_that():
    x = np.random.default_rng(0).poisson(0.02, 500)
    selection = mixem.select(x, [Normal(), Poisson()], k=1)
    assert selection.best.model.family == Poisson()
    assert (selection.table["log_likelihood"] < 0).all()


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (np.r_[FAITHFUL[:, 1], 900], "too few distinct rows.*outliers use StudentT"),
        (np.r_[FAITHFUL[:, 0], np.zeros(50)], "repeat one value: add a PointMass"),
        (
            np.c_[FAITHFUL[:, 1], FAITHFUL[:, 0] > 3],
            "tied there: use family=.auto., or give such columns Categorical",
        ),
    ],
)
def test_each_collapse_gets_the_remedy_for_its_own_cause(x, words):
    with pytest.warns(DegenerateWarning, match=words):
        mixem.fit(x, k=3 if x.ndim == 1 else 2)
