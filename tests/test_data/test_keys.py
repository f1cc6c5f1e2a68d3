"""Keys that differ are never merged, in any container and for any purpose."""

from collections import deque
from datetime import date
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mixem
from mixem import Sample

DIFFERENT = [
    [2**63, 2**63 + 1, 7],
    [2**64 - 1, 2**64 - 2, -1],
    [2**70, 2**70 + 1, 0],
    [2**53, 2**53 + 1, 0.5],
    [np.uint64(2**60), np.uint64(2**60 + 1), np.int64(-1)],
    [np.int64(2**53 + 1), np.float64(2**53), 3],
    [1, "1", 2],
    [1.5, "1.5", True],
    ["a", b"a", "b"],
    ["a", "a\0", "b"],
    [date(2020, 1, 1), "2020-01-01", 0],
]
Y = np.array([0.0, 10, 20, 1, 12, 23])
NUMBERS = [0, 1, 2] * 2
MIXTURE = mixem.Mixture(mixem.Normal(), [0.5, 0.5], mean=[5, 15], covariance=[50, 50])
CHAIN = mixem.HiddenMarkov(mixem.Poisson(), [0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], rate=[5, 15])
MIXED = mixem.MixedModel(coef=[10], covariance=[1, 2], variance=1)


@pytest.mark.parametrize("container", [list, tuple, deque, lambda k: pd.Series(k, dtype=object)])
@pytest.mark.parametrize("distinct", DIFFERENT, ids=repr)
def test_different_keys_stay_apart(distinct, container):
    keys = container(distinct * 2)
    for model, field in [(MIXTURE, "group"), (CHAIN, "sequence")]:
        found, expected = (model.logpdf(Sample(Y, **{field: each})) for each in (keys, NUMBERS))
        assert_array_equal(found, expected)
    fits = mixem.fit_many(Y, k=1, by=keys)
    assert sorted(fits.params["mean"].ravel()) == [0.5, 11, 21.5]
    assert_array_equal(fits.logpdf(Y, by=keys), mixem.fit_many(Y, k=1, by=NUMBERS).logpdf())


@pytest.mark.parametrize("distinct", DIFFERENT, ids=repr)
def test_different_keys_in_rows_of_factors_stay_apart(distinct):
    found, expected = (
        MIXED.predict(Sample(Y, group=list(zip(keys, [0, 0, 0, 1, 1, 1], strict=True))))
        for keys in (distinct * 2, NUMBERS)
    )
    assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("distinct", [DIFFERENT[i] for i in (0, 6, 8, 10)], ids=repr)
def test_each_key_of_a_dict_finds_its_own_model(distinct):
    sets = {key: Y[i::3] for i, key in enumerate(distinct)}
    fits = mixem.fit_many(sets, k=1)
    for (key, values), expected in zip(sets.items(), fits.logpdf(), strict=True):
        assert_array_equal(fits.logpdf({key: values})[0], expected)


def test_keys_of_several_types_are_sorted_with_numbers_first():
    keys = ["b", 10, "1", 9.5]
    assert mixem.fit_many(np.arange(8), k=1, by=keys * 2).keys.tolist() == [9.5, 10, "1", "b"]


def test_equal_numbers_are_one_key():
    fits = mixem.fit_many(Y, k=1, by=[1, 1.0, np.int8(1), 2, 2.0, 2])
    assert fits.keys.tolist() == [1, 2]


def test_a_key_without_a_model_is_not_matched_to_its_text():
    fits = mixem.fit_many(Y, k=1, by=[1, "a", 2] * 2)
    with pytest.raises(ValueError, match="no model was fitted for the key '1'"):
        fits.logpdf([0.0], by=["1"])


LARGE = [2**63, 2**63 + 1, 7] * 2


@pytest.mark.parametrize(
    "keys",
    [
        pd.Series(np.array(LARGE, np.uint64), dtype="UInt64"),
        pd.Categorical(LARGE),
        pl.Series(LARGE, dtype=pl.UInt64),
        pl.Series(LARGE, dtype=pl.Int128),
        pa.array(LARGE, pa.uint64()),
        pd.Series([UUID(int=key) for key in LARGE]),
        pd.Series(pd.period_range("2020-01", periods=3, freq="M").tolist() * 2),
    ],
    ids=lambda keys: type(keys).__name__,
)
def test_columns_of_tables_keep_their_keys(keys):
    assert sorted(mixem.fit_many(Y, k=1, by=keys).params["mean"].ravel()) == [0.5, 11, 21.5]


def test_a_column_of_an_integer_array_keeps_its_keys():
    found, expected = (
        mixem.fit(mixem.Chunks(np.c_[Y.astype(int), first + np.arange(6) // 2], group=1), k=1).bic
        for first in (2**60, 0)
    )
    assert found == expected


def test_a_key_must_be_one_value():
    with pytest.raises(TypeError, match="a key of group must be a single value, not a list"):
        Sample([1, 2], group=pd.Series([[1], [2, 3]]))


def test_a_missing_key_among_several_factors_names_its_row():
    with pytest.raises(ValueError, match="group has no key for row 1"):
        Sample([1, 2], group=[("a", 1), ("b", None)])
