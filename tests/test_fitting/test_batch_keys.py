"""A batch's models are found by their keys, however those are written."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mixem

GAMES = pd.DataFrame({"home": [0] * 3 + [1] * 3, "away": [1] * 3 + [0] * 3})
GAMES["x"] = [1.0, 2, 3, 101, 102, 103]
DAYS = pd.to_datetime(["2020-01-01"] * 3 + ["2020-01-02"] * 3)


def test_several_keys_are_matched_by_name():
    fits = mixem.fit_many(GAMES, k=1, by=["home", "away"])
    np.testing.assert_array_equal(fits.logpdf(GAMES, by=["away", "home"]), fits.logpdf())


def test_a_sample_takes_a_table_of_keys():
    sample = mixem.Sample(GAMES.x, weight=[1, 0, 3] * 2)
    fits = mixem.fit_many(sample, k=1, by=GAMES[["away", "home"]])
    assert pd.DataFrame(fits.keys).to_dict("list") == {"away": [0, 1], "home": [1, 0]}
    np.testing.assert_allclose(fits.params["mean"].ravel(), [102.5, 2.5])


@pytest.mark.parametrize("by", ["day", ["day", "home"]])
def test_a_moment_is_one_key_in_any_unit_and_library(by):
    frames = [GAMES.assign(day=DAYS.as_unit(unit)) for unit in ("s", "us", "ns")]
    frames += [GAMES.assign(day=DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"))]
    frames += [GAMES.assign(day=DAYS.date), pl.from_pandas(frames[-1])]
    for fitted in frames:
        fits = mixem.fit_many(fitted[["day", "home", "x"]], mixem.Poisson(), k=1, by=by)
        for frame in frames:
            found = fits.logpdf(frame[["day", "home", "x"]], by=by)
            np.testing.assert_array_equal(found, fits.logpdf())


def test_text_stands_for_levels_at_prediction():
    table = pd.DataFrame({"key": 0, "fuel": pd.Categorical(list("pqqq"))})
    fits, plain = mixem.fit_many(table, mixem.Categorical(), k=1, by="key"), {"fuel": str}
    expected = np.log([0.25, 0.75, 0.75, 0.75])
    np.testing.assert_allclose(fits.logpdf(table.astype(plain), by="key"), expected)
    np.testing.assert_allclose(fits.logpdf({0: table[["fuel"]].astype(plain)})[0], expected)
