"""Rows and keys that users expect to be matched by their labels."""

import numpy as np
import pandas as pd
import pytest

import mixem

TABLE = pd.DataFrame({"g": [*"aaabbb"], "x": [1.0, 2, 3, 101, 102, 103], "w": [1, 2, 3, 4, 5, 6]})


def test_an_index_in_another_order_is_reported():
    backwards = TABLE[["x"]].iloc[::-1]
    with pytest.warns(UserWarning, match=r"by.loc\[x.index\]"):
        mixem.fit_many(backwards, k=1, by=TABLE.g)
    with pytest.warns(UserWarning, match="weight has the index of x in another order"):
        mixem.Sample(backwards, weight=TABLE.w)
    fits = mixem.fit_many(backwards, k=1, by=TABLE.g.loc[backwards.index])
    assert fits.params["mean"].ravel().tolist() == [2, 102]


def test_a_groupby_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="key columns as `by`"):
        mixem.fit_many(TABLE.groupby("g"), k=1)


@pytest.mark.parametrize("spelling", ["{} 00:00:00", "{}T00:00", "{} 01:00:00+01:00"])
def test_a_date_matches_every_iso_spelling_of_its_moment(spelling):
    days = ["2024-01-01"] * 3 + ["2024-01-02"] * 3
    x, text = TABLE.x.to_numpy(), [spelling.format(day) for day in days]
    for fitted, given in (np.array(days, "M8[D]"), text), (text, np.array(days, "M8[D]")):
        fits = mixem.fit_many(x, k=1, by=fitted)
        np.testing.assert_array_equal(fits.logpdf(x, by=given), fits.logpdf())


def test_a_key_that_spells_a_missing_value_is_shown(run):
    code, _, errors = run("fit data.csv --by site -k 1", "site,x\nEU,1\nEU,2\nNA,3\nNA,5\n")
    assert code
    assert "'NA' marks a missing value" in errors


def test_an_output_name_of_another_format_is_reported(run):
    code, _, errors = run("fit data.csv --by g -k 1 -o out.parquet", TABLE.to_csv(index=False))
    assert (code, "plain CSV" in errors) == (0, True)
