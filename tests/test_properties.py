"""Any awkward sample under any options gives a consistent fit or a ValueError, and no more."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import COVARIANCES, METHODS, STRATEGIES, assert_same_fit, quiet, quiet_fit

import mixem

KINDS = {
    "plain": lambda x: x,
    "rounded": np.round,
    "binary": lambda x: 1.0 * (x > 0),
    "heavy tails": lambda x: np.tan(x),
    "skewed": lambda x: np.exp(4 * x),
    "outlier": lambda x: np.vstack([x[1:], np.full(x.shape[1], 1e7)]),
    "repeated column": lambda x: x[:, [0, *range(x.shape[1])]],
    "constant column": lambda x: np.insert(x, 0, 2.5, axis=1),
    "tiny and shifted": lambda x: 1e-20 * (x + 1e5),
}


@st.composite
def samples(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    n, d = draw(st.sampled_from([3, 8, 30, 150])), draw(st.integers(1, 4))
    x = KINDS[draw(st.sampled_from(list(KINDS)))](rng.normal(size=(n, d)))
    weight = [None, rng.integers(0, 4, n), 10 ** rng.uniform(-6, 3, n)][draw(st.integers(0, 2))]
    return mixem.Sample(x, weight=weight)


options = st.fixed_dictionaries(
    {
        "family": st.builds(
            mixem.Normal, st.sampled_from(COVARIANCES), max_ratio=st.sampled_from([None, None, 50])
        ),
        "k": st.integers(1, 4),
        "init": st.sampled_from(["auto", *STRATEGIES]),
        "prior": st.sampled_from([None, None, "default", mixem.Prior(concentration=2)]),
        "max_iter": st.sampled_from([0, 3, 60]),
    }
)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=15)
@given(samples(), options)
def test_every_result_is_consistent(method, sample, options):
    weight = np.ones(len(sample)) if sample.weight is None else sample.weight
    assume(len(np.unique(sample.x[weight > 0], axis=0)) >= options["k"])
    fit = quiet_fit(sample, method=method, **options)
    model = fit.model
    assert mixem.Mixture(model.family, model.weights, **model.params) == model
    logs = model.logpdf(sample.x[weight > 0])
    assert fit.log_likelihood == pytest.approx(weight[weight > 0] @ logs, rel=1e-9, abs=1e-9)
    assert fit.status in ("converged", "max_iter", "degenerate")
    assert fit.summary()
    batch = quiet(mixem.fit_many, [sample.x[::-1] * 2, sample], method=method, **options)
    assert_same_fit(batch[1], fit)
