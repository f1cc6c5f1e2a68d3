import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixem
from mixem import Sample

X = mixem.datasets.faithful().x
SOFT = np.random.default_rng(0).dirichlet([1, 1], len(X)) * 0.5 + 0.5 * np.eye(2)[1 * (X[:, 0] < 3)]


def start_of(data, **options):
    with pytest.warns(mixem.ConvergenceWarning):
        return mixem.fit(data, max_iter=0, **options).model


@pytest.mark.parametrize("convert", [np.array, np.ndarray.tolist, pd.DataFrame])
def test_the_start_is_the_weighted_estimate(convert):
    weight = 1 + np.arange(len(X)) % 3
    model, shares = start_of(Sample(X, weight=weight), init=convert(SOFT)), SOFT * weight[:, None]
    assert_allclose(model.weights, shares.sum(0) / weight.sum())
    for c, share in enumerate(shares.T):
        assert_allclose(model.params["mean"][c], np.average(X, 0, share))
        assert_allclose(model.params["covariance"][c], np.cov(X.T, aweights=share, bias=True))


def test_zeros_and_ones_are_a_partition():
    hard = SOFT.argmax(1)
    one, other = (start_of(X, init=init) for init in (hard, np.eye(2)[hard]))
    assert_allclose(one.params["covariance"], other.params["covariance"])


@pytest.mark.parametrize(
    ("data", "family", "options"),
    [
        (X, mixem.StudentT(), {}),
        (np.round(X[:, 1]), mixem.Poisson(), {}),
        (X[:, 1], [mixem.Gamma(), mixem.Normal()], {}),
        (X, mixem.Normal(), {"latent": mixem.Markov()}),
        (X, mixem.Normal(), {"prior": "default"}),
        (Sample(X[:, 0], group=X[:, 0] // 0.1), mixem.Normal(), {}),
        (Sample(X[:, 0], concomitants=np.arange(len(X)) % 5), mixem.Normal(), {}),
        (Sample(X[:, 0], covariates=X[:, 1]), mixem.Regression(), {}),
        (Sample(X, label=np.where(X[:, 0] < 1.8, 0, -1)), mixem.Normal(), {}),
        (Sample(X[:, 0] // 0.5, upper=X[:, 0] // 0.5 + 1), mixem.Normal(), {}),
    ],
)
def test_a_fit_from_the_posteriors_of_an_optimum_returns_to_it(data, family, options):
    best = mixem.fit(data, family, k=2, **options)
    again = mixem.fit(data, family, init=best.model.posterior(data), **options)
    assert again.log_likelihood == pytest.approx(best.log_likelihood, abs=0.02)
    assert_allclose(again.model.weights, best.model.weights, atol=0.01)


@pytest.mark.parametrize(
    ("init", "options", "message"),
    [
        (SOFT[1:], {}, "each of the 272 rows"),
        (2 * SOFT, {}, "sum to 1, but row 0"),
        (np.eye(3)[SOFT.argmax(1)], {}, "component 2 no probability"),
        (SOFT, {"k": 3}, "k is 3, but init has 2"),
        (SOFT, {"n_init": 2}, "one start"),
    ],
)
def test_errors(init, options, message):
    with pytest.raises(ValueError, match=message):
        mixem.fit(X, init=init, **options)


def test_a_bad_value_is_named_by_its_row_in_the_data():
    with pytest.raises(ValueError, match="row 5"):
        mixem.fit(np.where(np.arange(len(X)) == 5, -1, X[:, 0]), mixem.Gamma(), init=SOFT)
