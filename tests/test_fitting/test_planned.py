"""A fit through a compiled plan reports all that the fit in Python does, to the last bit."""

import gc
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from plan_cases import BUILT_IN, DATA, OPTIONS, combined

import mixem
from mixem.fitting import blocks
from mixem.fitting.planned import outcomes
from mixem.fitting.results.report import Report


def in_python(call):
    with mock.patch.object(outcomes, "_suits", return_value=False):
        return call()


def recorded(call):
    """The call's result or the text of its error, its warnings, and whether Python fitted a set."""
    with (
        warnings.catch_warnings(record=True) as caught,
        mock.patch.object(Report, "record", autospec=True, side_effect=Report.record) as record,
    ):
        warnings.simplefilter("always")
        try:
            result = call()
        except ValueError as error:
            result = str(error)
    return result, [str(each.message) for each in caught], record.called


def assert_same(one, other):
    if isinstance(one, str) or isinstance(other, str):
        assert one == other
        return
    assert_array_equal(one.model._theta, other.model._theta)
    for name in vars(one).keys() - {"_model", "_data", "_specification"}:
        np.testing.assert_equal(vars(one)[name], vars(other)[name], err_msg=name)


def compare(sample, family, **options):
    """Returns the fit, and whether a plan made it."""
    call = partial(mixem.fit, sample, family, **options)
    expected, expected_warnings, _ = in_python(partial(recorded, call))
    recorded(call)
    fit, caught, used_python = recorded(call)
    assert_same(fit, expected)
    assert caught == expected_warnings
    return fit, not used_python


@pytest.mark.parametrize("structure", ["independent", "chain", "series"])
@pytest.mark.parametrize("name", BUILT_IN)
def test_the_default_fit_of_every_family(name, structure):
    sample, family, options = combined(name, "plain", structure, "default")
    fit, is_planned = compare(sample, family, **options)
    assert fit.n_iter > 0
    # The points of these two may have missing coordinates, which BIC would have to allow for.
    needs_python = name in ("binomial regression", "hurdle") or sample.error_variance is not None
    assert is_planned != needs_python


@settings(max_examples=150)
@given(
    *map(st.sampled_from, map(list, (BUILT_IN, DATA, ["independent", "series"], OPTIONS))),
    st.sampled_from([3, 8, 25, 90]),
    st.integers(0, 999),
)
def test_any_combination(name, data, structure, choice, n, seed):
    sample, family, options = combined(name, data, structure, choice, n, seed)
    compare(sample, family, **{"seed": seed} | options)


def irregular_fits():
    rng = np.random.default_rng(0)
    normal, u = rng.normal(size=200), rng.normal(size=200)
    far = mixem.Mixture(mixem.Normal(), [0.5, 0.5], mean=[[0], [30]], covariance=[[[1]], [[1]]])
    answers = rng.random((200, 4)) < np.repeat([[0, 0.9, 0.9, 0.9], [1, 0.1, 0.1, 0.1]], 100, 0)
    return {
        "least variance": (np.r_[np.full(60, 5.0), normal], mixem.Normal(), {"k": 2}),
        "collapsed to a floor": (
            np.r_[np.full(60, 5.0), normal],
            mixem.Normal(),
            {"k": 2, "floor": None, "init": far._with(_theta=np.array([0.5, 0.5, 0, 5, 1, 0.01]))},
        ),
        "no rows are left": (normal, mixem.Normal(), {"init": far}),
        "spurious": (np.r_[normal, 30 + 1e-3 * u[:4]], mixem.Normal(), {"init": far}),
        "separate": (
            mixem.Sample(u > 0, covariates=u),
            mixem.Regression(response=mixem.Bernoulli()),
            {"k": 1},
        ),
        "p[": (answers, mixem.Bernoulli(), {"k": 2}),
        "df[": (rng.uniform(size=200), mixem.StudentT(), {"k": 1}),
        "size[": (
            mixem.Sample(rng.binomial(9, 0.5, 200), covariates=u),
            mixem.Regression(response=mixem.NegativeBinomial()),
            {"k": 1},
        ),
        "transition[": (
            normal + np.repeat([9, 0], 100),
            mixem.Normal(),
            {"k": 2, "latent": mixem.Markov()},
        ),
        "max_iter": (normal, mixem.Normal(), {"k": 3, "max_iter": 2}),
    }


@pytest.mark.parametrize("phrase", irregular_fits())
def test_an_irregular_fit_gets_the_same_diagnosis(phrase):
    sample, family, options = irregular_fits()[phrase]
    fit, is_planned = compare(sample, family, **options)
    assert is_planned
    assert phrase in fit.message


def test_what_changes_the_counts_of_bic_is_left_to_python():
    rng = np.random.default_rng(0)
    x, u = rng.normal(np.repeat([[0, 0], [4, 4]], 50, 0)), rng.normal(size=100)
    for sample, family, options in [
        (np.r_[x, np.full((9, 2), np.nan)], mixem.Normal(), {}),
        (np.c_[x, x.sum(axis=1)], mixem.Normal(), {}),
        (mixem.Sample(x[:, 0], covariates=np.c_[u, 2 * u]), mixem.Regression(), {}),
        (np.c_[rng.poisson(3, (100, 2)), np.zeros(100)], mixem.Multinomial(), {}),
        (mixem.Sample(x, sequence=np.arange(100)), mixem.Normal(), {"latent": mixem.Markov()}),
    ]:
        assert not compare(sample, family, k=2, **options)[1]


def test_a_kept_plan_serves_no_other_model():
    """All these fits share the kept plans, and each differs from the first in one respect."""
    x = mixem.datasets.faithful().x
    variants = [
        {}, {"k": 3}, {"seed": 5}, {"tol": 1.0}, {"max_iter": 2}, {"n_init": 7}, {"floor": 2.0},
        {"floor": 3.0}, {"prior": "default"}, {"prior": mixem.Prior(concentration=30)},
        {"init": "random-means"}, {"method": "quasi-newton"}, {"latent": mixem.Markov()},
        {"latent": mixem.Markov(stationary=True)}, {"fixed": {"weights": [0.2, 0.8]}},
        {"fixed": {"weights": [0.4, 0.6]}}, {"equal": ["covariance"]},
        {"family": mixem.Normal("diag")}, {"family": mixem.Normal(max_ratio=2)},
        {"family": mixem.StudentT(df=3)}, {"family": mixem.StudentT(df=9)},
    ]  # fmt: skip
    for options in variants:
        assert compare(x, **{"family": mixem.Normal(), "k": 2} | options)[1]


def test_a_kept_plan_holds_no_data():
    x = np.random.default_rng(0).normal(np.repeat([0, 4], 50))
    assert compare(x, mixem.Normal(), k=2)[1]
    reference = weakref.ref(x)
    del x
    gc.collect()
    assert reference() is None


def messy_batch(family):
    rng = np.random.default_rng(0)
    if family == mixem.Bernoulli():  # only the longer data sets have enough equal rows to merge
        return [1.0 * (rng.random((n, 6)) < 0.3) for n in (30, 900, 40, 700, 25, 30, 35)]
    sets = [rng.gamma(np.repeat([2, 30], 40)) for _ in range(7)]
    sets[1][::9], sets[3], sets[4][:30], sets[5][0] = np.nan, sets[3][:1], 7, np.nan
    return sets


@pytest.mark.parametrize("numbers", [1 << 23, 10_000], ids=["one block", "several"])
@pytest.mark.parametrize("family", [mixem.Gamma(), mixem.Normal(), mixem.Bernoulli()], ids=repr)
def test_each_set_of_a_messy_batch_is_as_alone(family, numbers):
    sets = messy_batch(family)
    call = partial(recorded, partial(mixem.fit_many, sets, family, 2))
    with mock.patch.object(blocks, "_BLOCK_NUMBERS", numbers):
        batches = call(), in_python(call)
    assert batches[0][1] == batches[1][1]
    for index, x in enumerate(sets):
        alone = in_python(partial(recorded, partial(mixem.fit, x, family, 2)))[0]
        for fits, *_ in batches:
            assert_same(fits[index].message if isinstance(alone, str) else fits[index], alone)


def test_python_threads_share_a_plan():
    sets = np.random.default_rng(0).normal(np.repeat([0, 4], 50), size=(64, 100))
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(partial(mixem.fit, k=2), sets))
    for x, fit in zip(sets, fits, strict=True):
        assert_same(fit, in_python(partial(mixem.fit, x, k=2)))
