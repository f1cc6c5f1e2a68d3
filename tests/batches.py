"""Data and comparisons that the tests of batches share."""

import numpy as np
from reference import assert_same_fit, quiet

import mixem

ROWS = 120
RNG = np.random.default_rng(0)
DEPTH = RNG.uniform(0.5, 2, ROWS)
IS_ON = RNG.random((ROWS, 7)) < 0.35
COUNTS = RNG.poisson(DEPTH[:, None] * np.where(IS_ON, np.arange(6, 13), 0.3))
VALUES = RNG.normal(5 * IS_ON)
# Columns with one, two and three clusters, of which the fifth is skewed and the third is empty.
SELECTABLE = RNG.normal(10 + 8 * (np.arange(ROWS)[:, None] % [1, 2, 1, 3, 1, 2, 3]))
SELECTABLE[:, 2], SELECTABLE[:, 4] = np.nan, RNG.gamma(1.2, size=ROWS)
NAMES = list("gfedcba")
GROUP = np.arange(ROWS) % 8
LEVEL = mixem.StateSpace(
    transition=1, observation=1, state_covariance=1, noise_covariance=1, initial_mean=0,
    initial_covariance=100,
)  # fmt: skip
KNOWN = ["transition", "observation", "initial_mean", "initial_covariance"]
INTERCEPTS = mixem.MixedModel(coef=[0], covariance=[1], variance=1)


def quiet_many(*arguments, **options):
    return quiet(mixem.fit_many, *arguments, **options)


def assert_as_alone(fits, samples, fit, starts=None):
    """Each set has the bits that `fit` gives its sample, or the error as its message."""
    assert len(fits) == len(samples)
    for index, sample in enumerate(samples):
        options = {} if starts is None else {"init": starts[index]}
        try:
            alone = quiet(fit, sample, **options)
        except ValueError as error:
            assert (fits[index].status, fits[index].message) == ("failed", str(error))  # noqa: PT017
            continue
        assert (fits[index].model, fits[index].summary()) == (alone.model, alone.summary())
        assert fits.log_likelihood[index] == alone.log_likelihood
        if isinstance(alone.model, mixem.Mixture):
            assert_same_fit(fits[index], alone)


def assert_same_table(actual, expected):
    assert list(actual) == list(expected)
    for name, column in expected.items():
        np.testing.assert_array_equal(actual[name], column, err_msg=name)
