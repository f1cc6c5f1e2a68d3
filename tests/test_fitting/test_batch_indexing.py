"""Parts of a batch, by position and by key."""

import pickle
from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import pytest
from batches import (
    COUNTS,
    DEPTH,
    GROUP,
    INTERCEPTS,
    IS_ON,
    KNOWN,
    LEVEL,
    NAMES,
    ROWS,
    VALUES,
    assert_same_table,
    quiet_many,
)
from hypothesis import given
from hypothesis import strategies as st
from reference import quiet

import mixem
from mixem import Columns

MATRIX = np.where(np.arange(7) == 2, np.nan, VALUES + GROUP[:, None] / 4)
SHUFFLE = np.random.default_rng(0).permutation(7 * ROWS)
LONG_KEYS = np.tile(np.arange(7), ROWS)[SHUFFLE]
CROSSED = np.c_[GROUP, np.arange(ROWS) % 5]
KINDS = {
    "stacked": lambda: quiet_many(MATRIX.T, k=2),
    "dict": lambda: quiet_many(dict(zip(NAMES, [*MATRIX.T[:6], "text"], strict=True)), k=2),
    "long": lambda: quiet_many(MATRIX.ravel()[SHUFFLE], k=2, by=LONG_KEYS),
    "sorted": lambda: quiet_many(MATRIX.T.ravel(), k=2, by=np.arange(7).repeat(ROWS)),
    "columns": lambda: quiet_many(Columns(MATRIX, keys=NAMES), k=2),
    "partition": lambda: quiet_many(MATRIX.T, init=(IS_ON * (np.arange(7) != 4)).T),
    "state space": lambda: quiet_many(Columns(MATRIX), init=LEVEL, fixed=KNOWN),
    "mixed": lambda: quiet_many(Columns(MATRIX, group=GROUP), init=INTERCEPTS),
    "crossed": lambda: quiet_many(
        Columns(MATRIX, group=CROSSED),
        init=mixem.MixedModel(coef=[0], covariance=[1, 1], variance=1),
    ),
}


@cache
def batch(kind):
    return KINDS[kind]()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "index", [slice(1, 5), slice(None, None, -2), np.arange(7) % 3 > 0, [4, -1, 2], []], ids=str
)
def test_a_part_has_the_results_of_its_sets(kind, index):
    fits, sets = batch(kind), np.arange(7)[index]
    table = fits.table  # which leaves cached values behind
    part = pickle.loads(pickle.dumps(fits[index]))
    assert isinstance(part, mixem.Fits)
    assert_same_table(part.table, {name: values[sets] for name, values in table.items()})
    for fit, number in zip(part, sets, strict=True):
        assert fit.summary() == fits[number].summary() == part.loc[fits.keys[number]].summary()
        assert fit.trace.tolist() == fits[number].trace.tolist()
    assert part.summary()
    assert repr(part)


@given(st.permutations(range(7)), st.integers(0, 7))
def test_a_part_predicts_on_its_rows_in_the_form_in_which_they_came(order, count):
    sets = np.array(order[:count], int)
    for kind, rows in {
        "stacked": sets,
        "columns": (slice(None), sets),
        "long": np.isin(LONG_KEYS, sets),
        "sorted": np.isin(np.arange(7).repeat(ROWS), sets),
    }.items():
        expected = batch(kind).posterior()[rows]
        found = batch(kind)[order][:count].posterior()
        np.testing.assert_array_equal(found.reshape(expected.shape), expected)
    labels = batch("dict").predict()
    assert [*map(list, batch("dict")[sets].predict())] == [list(labels[i]) for i in sets]


def test_fits_that_are_made_one_by_one_keep_no_dense_column():
    fits = batch("crossed")
    assert not any("_data" in vars(fit) for fit in fits._made.values())
    alone = quiet(mixem.fit_mixed, mixem.Sample(MATRIX[:, 5], group=CROSSED), init=fits._start)
    found, expected = (quiet(mixem.standard_errors, fit)["coef"] for fit in (fits[5], alone))
    assert found == expected


def test_keys_of_every_kind_are_found():
    days = pd.to_datetime(["2024-03-02", "2024-03-01"]).repeat(ROWS)
    table = pd.DataFrame({"site": "a", "day": days, "x": VALUES.T[:2].ravel()})
    fits = mixem.fit_many(table, k=2, by=["site", "day"])
    expected = mixem.fit(VALUES[:, 0], k=2).log_likelihood
    for key in [("a", date(2024, 3, 2)), ("a", days[0]), ("a", "2024-03-02"), fits.keys[1]]:
        assert fits.loc[key].log_likelihood == expected
    assert fits.loc[fits.keys[::-1]].log_likelihood[0] == expected
    numbered = mixem.fit_many({2**60 + 1: VALUES[:, 0], 2**60: VALUES[:, 1], 0: DEPTH}, k=2)
    assert numbered.loc[np.int64(2**60 + 1)].log_likelihood == expected
    assert (0 in numbered.loc, 1 in numbered.loc) == (True, False)
    named = batch("columns")
    assert named.loc[pd.Index(["a", "g"])].keys.tolist() == ["a", "g"]
    assert batch("stacked").loc[np.arange(7) > 4].keys.tolist() == [5, 6]


def test_bad_indices_are_refused_with_the_remedy():
    fits = batch("columns")
    for index, error, message in [
        ("a", TypeError, r"\.loc\[key\]"), (["a"], TypeError, r"\.loc\[keys\]"),
        ([0, 7], IndexError, "no set 7 among 7"), ([True, False], IndexError, "each of the 7 sets"),
        ([1, -6], ValueError, "key 'f' is chosen more than once"),
    ]:  # fmt: skip
        with pytest.raises(error, match=message):
            fits[index]
    with pytest.raises(KeyError, match="no data set has the key 'z'"):
        fits.loc[["a", "z"]]
    with pytest.raises(KeyError, match="no data set has the key 'g'"):
        fits[1:].loc["g"]


def test_the_boundaries_of_a_batch_are_those_of_its_models():
    fits = quiet_many(Columns(COUNTS * (np.arange(7) != 2), exposure=DEPTH), mixem.Poisson(), 2)
    found = fits.boundaries(exposure=np.arange(1, 8))
    assert np.isnan(found[2]).all()
    for index in np.flatnonzero(fits.converged):
        assert found[index].tolist() == fits[index].model.boundaries(exposure=index + 1).tolist()
    assert fits[[]].boundaries().shape == (0, 0)
    with pytest.raises(ValueError, match="boundaries is for mixtures"):
        batch("mixed").boundaries()
