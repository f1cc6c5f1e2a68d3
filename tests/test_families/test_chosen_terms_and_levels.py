"""`Regression(using=)` and `Categorical(levels=)`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import quiet

import mixem
from mixem import Categorical, Regression, Sample

TABLE = pd.read_csv(Path(__file__).parents[1] / "data" / "two_responses.csv")
TERMS = TABLE[["x"]].assign(square=TABLE.x**2, half=np.where(TABLE.index % 2, "odd", "even"))


def test_two_responses_with_their_own_covariates_from_every_seed():
    counts = Regression(response=mixem.Poisson(), using=["x"])
    family = mixem.Independent([("yn", Regression()), ("yp", counts)])
    sample = Sample(TABLE[["yn", "yp"]], covariates=TERMS[["x", "square"]])
    for seed in range(20):
        fit = mixem.fit(sample, family, k=2, seed=seed)
        assert fit.log_likelihood == pytest.approx(-1044.75555, abs=1e-3)  # by direct maximisation
        assert (fit.converged, fit.n_params) == (True, 13)


@pytest.mark.parametrize(
    ("covariates", "using", "only"),
    [
        (TERMS, ["half", "square"], TERMS[["square", "half"]]),
        (TERMS[["x", "square"]].to_numpy(), [0], TERMS.x.to_numpy()),
    ],
)
def test_using_is_a_sample_with_only_those_covariates(covariates, using, only, tmp_path):
    sample = Sample(TABLE.yn, covariates=covariates)
    fit = mixem.fit(sample, Regression(using=using, shared=using[:1]), k=2)
    alone = mixem.fit(Sample(TABLE.yn, covariates=only), Regression(shared=using[:1]), k=2)
    assert (fit.bic, fit.n_params) == (alone.bic, alone.n_params)
    assert_array_equal(fit.estimates()["term"], alone.estimates()["term"])
    mixem.save(fit.model, tmp_path / "model.json")
    assert_array_equal(mixem.load(tmp_path / "model.json").logpdf(sample), fit.model.logpdf(sample))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"using": ["z"]}, "using has 'z'"),
        ({"using": []}, "using is empty"),
        ({"using": ["x"], "shared": ["square"]}, "not in using"),
    ],
)
def test_bad_terms_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mixem.fit(Sample(TABLE.yn, covariates=TERMS), Regression(**options), 1)


@pytest.mark.parametrize(
    ("levels", "symbols"),
    [
        (4, [0, 1, 2, 3]),
        (range(4), [0, 1, 2, 3]),
        ("TGCA", [*"TGCA"]),
        ([10, 30, 20, 5], [10, 30, 20, 5]),
    ],
)
def test_a_declared_symbol_is_known_though_no_row_has_it(levels, symbols, tmp_path):
    rng = np.random.default_rng(0)
    codes = np.r_[rng.choice(3, 100, p=[0.8, 0.1, 0.1]), rng.choice(3, 100, p=[0.1, 0.2, 0.7])]
    table = pd.DataFrame({"base": np.array(symbols)[codes]})
    fit = quiet(mixem.fit, table, Categorical(levels), k=2, latent=mixem.Markov())
    plain = quiet(mixem.fit, codes, Categorical(), k=2, latent=mixem.Markov())
    assert (fit.n_params, fit.bic) == (plain.n_params, pytest.approx(plain.bic, abs=1e-3))
    assert_allclose(fit.model.params["p"][..., :3], plain.model.params["p"], atol=1e-2)
    mixem.save(fit.model, tmp_path / "model.json")
    new = pd.DataFrame({"base": [symbols[0], symbols[0], symbols[3], symbols[0]]})
    for model in fit.model, mixem.load(tmp_path / "model.json"):
        assert model.params["p"].shape == (2, 1, 4)
        assert np.isfinite(model.logpdf(new)).all()
        assert len(set(model.predict(new))) == 1


def test_levels_within_independent_and_in_a_batch():
    table = pd.DataFrame({"size": np.arange(40.0), "colour": ["red", "blue"] * 20})
    family = mixem.Independent(
        [("size", mixem.Normal()), ("colour", Categorical(["red", "green", "blue"]))]
    )
    for model in (
        mixem.fit(table, family, 1).model,
        mixem.fit_many([table, table[::3]], family, 1)[0].model,
    ):
        assert model.levels == (None, ("red", "green", "blue"))
        assert_allclose(model.params["p"], [[[0.5, 0, 0.5]]], atol=1e-9)


@pytest.mark.parametrize(
    ("levels", "x", "message"),
    [
        (2, [0, 1, 2], "row 2"),
        ("ab", pd.Series([*"abc"]), "'c'"),
        ("ab", [0, 1, 1], "holds numbers"),
        (2, pd.Series([*"aba"]), "list its levels"),
        ("aa", [0], "must all be different"),
        (0, [0], "levels must"),
    ],
)
def test_rows_beyond_the_levels_are_refused(levels, x, message):
    with pytest.raises(ValueError, match=message):
        mixem.fit(x, Categorical(levels), 1)
