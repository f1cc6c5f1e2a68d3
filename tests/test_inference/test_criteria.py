"""Rows that tell nothing about a model change none of its criteria."""

import numpy as np
import pytest
from cases import CASES, remade
from reference import quiet

import mixem

N = 120


def criteria(fit):
    return [fit.log_likelihood, fit.aic, fit.bic, fit.icl]


@pytest.mark.parametrize("name", CASES)
def test_missing_rows(name):
    case = CASES[name]
    padded = case.sample(4 * N)
    padded = remade(padded, x=np.where(np.arange(4 * N)[:, None] < N, padded.x, np.nan))
    short, long = (
        quiet(mixem.fit, sample, init=case.model, max_iter=0)
        for sample in (remade(padded, slice(N)), padded)
    )
    assert criteria(long) == pytest.approx(criteria(short), rel=1e-10)
    assert long.bic == pytest.approx(long.n_params * np.log(N) - 2 * long.log_likelihood)


@pytest.mark.parametrize(
    "family",
    [
        mixem.Binomial(),
        mixem.BetaBinomial(),
        [mixem.Binomial(), mixem.BetaBinomial()],
        mixem.Regression(response=mixem.Binomial()),
    ],
    ids=repr,
)
@pytest.mark.parametrize("grouped", [False, True])
def test_rows_without_trials(family, grouped):
    rng, rows = np.random.default_rng(0), np.arange(10 * N)
    trials = rng.integers(8, 20, 10 * N) * (rows < N)
    fields = {"group": rows // 4} if grouped else {}
    if isinstance(family, mixem.Regression):
        fields["covariates"] = rng.normal(size=(10 * N, 1))
    x = rng.binomial(trials, np.where(rows // 4 % 3, 0.2, 0.7))
    padded = mixem.Sample(x, trials=trials, **fields)
    model = quiet(mixem.fit, remade(padded, slice(N)), family, 2).model
    short, long = (
        quiet(mixem.fit, sample, init=model, max_iter=0)
        for sample in (remade(padded, slice(N)), padded)
    )
    assert criteria(long) == pytest.approx(criteria(short), rel=1e-10)


@pytest.mark.parametrize("name", ["multinomial", "dirichlet-multinomial"])
def test_rows_without_counts(name):
    x = CASES[name].sample(N).x
    short, long = (
        quiet(mixem.fit, rows, init=CASES[name].model, max_iter=0) for rows in (x, [*x, *0 * x])
    )
    assert criteria(long) == pytest.approx(criteria(short), rel=1e-10)


def test_uncovered_cells_do_not_change_the_chosen_k():
    rng = np.random.default_rng(0)
    depth = np.zeros((2000, 40), int)
    depth[:40] = rng.integers(5, 15, (40, 40))
    alleles = rng.binomial(depth, rng.choice([0.3, 0.6], depth.shape))
    short, long = (
        quiet(mixem.select_many, mixem.Columns(alleles[rows], trials=depth[rows]),
              mixem.Binomial(), k=[1, 2])
        for rows in (slice(40), slice(None))
    )  # fmt: skip
    assert set(short.k) == {1, 2}
    assert long.k.tolist() == short.k.tolist()
    assert (long.table["n"] == 40).all()


def test_a_chain_counts_the_rows_with_a_value():
    x = np.random.default_rng(0).normal(size=60) + 4 * (np.arange(60) // 10 % 2)
    short, long = (
        mixem.fit(values, k=2, latent=mixem.Markov()) for values in (x, [*x, *[np.nan] * 500])
    )
    assert long.bic == pytest.approx(short.bic)


def test_equal_counts_differ_by_their_exposure():
    exposure = np.random.default_rng(0).lognormal(0, 1.5, 300)
    sample = mixem.Sample(np.full(300, 4), exposure=exposure)
    both = quiet(mixem.fit, sample, [mixem.Poisson(), mixem.NegativeBinomial()])
    assert both.log_likelihood >= quiet(mixem.fit, sample, mixem.Poisson(), 2).log_likelihood - 1e-3
