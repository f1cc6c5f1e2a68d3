"""`fit_many` from a StateSpace or a MixedModel."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import mixem

LEVEL = mixem.StateSpace(
    transition=1, observation=1, state_covariance=1, noise_covariance=1, initial_mean=0,
    initial_covariance=10,
)  # fmt: skip
KNOWN = ["transition", "observation", "initial_mean", "initial_covariance"]
SERIES = np.array([LEVEL.sample(80, seed)[0] for seed in range(3)])


def test_each_series_gets_its_own_fit_and_a_bad_one_harms_no_other():
    sets = {"a": SERIES[0], "gone": np.full(5, np.nan), "text": ["x"], "b": SERIES[1]}
    with pytest.warns(mixem.ConvergenceWarning, match="2 of 4 data sets, first set 'gone'"):
        fits = pickle.loads(pickle.dumps(mixem.fit_many(sets, init=LEVEL, fixed=KNOWN)))
    alone = mixem.fit_state_space(SERIES[1], init=LEVEL, fixed=KNOWN)
    assert fits[-1].model == alone.model
    assert (fits.bic[3], fits.n_params, len(list(fits))) == (alone.bic, 2, 4)
    assert fits.converged.tolist() == [True, False, False, True]
    assert np.isnan(fits.params["noise_covariance"][1:3]).all()
    assert pd.DataFrame(fits.table).shape == (4, 12)
    assert "2 failed" in repr(fits)
    assert "failed" in fits.summary()
    assert "no observed value" in fits[1].summary()
    with pytest.raises(ValueError, match="no observed value"):
        mixem.standard_errors(fits[1])
    with pytest.raises(ValueError, match=r"fits\[i\].model"):
        fits.predict()


def test_mixed_models_by_a_key_on_an_executor(capsys):
    sleep = mixem.datasets.sleep()
    start = mixem.fit_mixed(sleep).model
    half = np.arange(180) // 90
    with ThreadPoolExecutor(2) as executor:
        fits = mixem.fit_many(sleep, by=half, init=start, executor=executor, progress=True)
    assert "2/2" in capsys.readouterr().err
    alone = mixem.fit_mixed(sleep._rows(np.flatnonzero(half)), init=start)
    assert fits.log_likelihood[1] == alone.log_likelihood
    assert fits.params["covariance"][0][1] == alone.model.params["covariance"][0]


@pytest.mark.parametrize(
    "options",
    [{"k": 2}, {"family": mixem.Poisson()}, {"n_init": 3}, {"prior": "default"}, {"tol": -1},
     {"floor": np.ones(2)}, {"callback": print}, {"checkpoint": "file"}, {"method": "newton!"}],
)  # fmt: skip
def test_options_that_do_not_apply_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mixem.fit_many(SERIES, init=LEVEL, **options)
