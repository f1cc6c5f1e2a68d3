"""Columns are matched by their labels, whatever the labels' type."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import mixem
from mixem import Independent, Normal, Poisson, Sample

RNG = np.random.default_rng(0)
X = np.c_[RNG.normal(size=60), RNG.poisson(50, 60)]
Y = X @ [2, 0.1] + RNG.normal(size=60)
LABELS = {
    "years": [2019, 2020],
    "from one": [1, 2],
    "shuffled positions": [1, 0],
    "floats": [0.5, 1.5],
    "tuples": pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]),
    "dates": pd.to_datetime(["2020-01-01", "2021-01-01"]),
}


@pytest.fixture(params=LABELS.values(), ids=LABELS)
def table(request):
    return pd.DataFrame(X, columns=request.param)


def swapped(table):
    return table.iloc[:, ::-1]


def reloaded(model, folder):
    mixem.save(model, folder / "model.json")
    return mixem.load(folder / "model.json")


def test_a_mixture_matches_labels(table, tmp_path):
    model = reloaded(mixem.fit(table, k=1).model, tmp_path)
    for rows in (swapped(table), Sample(swapped(table)), mixem.Chunks(swapped(table))):
        assert_allclose(model.logpdf(rows), model.logpdf(X), rtol=1e-13)
    assert_array_equal(model.impute(swapped(table)), X[:, ::-1])


def test_a_state_space_matches_labels(table):
    model = mixem.fit_state_space(table, 1, tol=1.0).model
    assert_array_equal(model.logpdf(swapped(table)), model.logpdf(X))
    assert_array_equal(model.impute(swapped(table)), X[:, ::-1])


def test_a_batch_matches_labels(table):
    fits = mixem.fit_many([table, table, swapped(table)], k=1)
    assert_allclose(fits.params["mean"][:, 0], [X.mean(axis=0)] * 3)
    assert_allclose(fits.logpdf([swapped(table)] * 3), fits.logpdf(), rtol=1e-13)


def test_covariates_and_concomitants_match_labels(table, tmp_path):
    def sample(terms):
        return Sample(Y, covariates=terms, concomitants=terms, label=np.arange(60) % 2)

    model = reloaded(mixem.fit(sample(table), mixem.Regression()).model, tmp_path)
    assert_allclose(model.logpdf(sample(swapped(table))), model.logpdf(sample(X)), rtol=1e-12)
    mixed = mixem.fit_mixed(Sample(Y, covariates=table, group=Y.mean() < Y)).model
    found, expected = (mixed.predict(Sample(Y, covariates=each)) for each in (swapped(table), X))
    assert_allclose(found, expected, rtol=1e-12)


def test_other_labels_are_refused():
    model = mixem.fit(pd.DataFrame(X, columns=[2019, 2020]), k=1).model
    assert model.columns == ("2019", "2020")
    with pytest.raises(ValueError, match="x lacks column '2019' of the model"):
        model.logpdf(pd.DataFrame(X, columns=[2020, 2021]))


def test_the_coordinates_of_an_xarray_are_labels():
    array = xarray.DataArray(X, dims=("site", "year"), coords={"year": [2019, 2020]})
    model = mixem.fit(array, k=1).model
    assert_allclose(model.logpdf(array.sel(year=[2020, 2019])), model.logpdf(X), rtol=1e-13)


def test_default_labels_are_positions():
    plain, named = pd.DataFrame(X), pd.DataFrame(X, columns=[2019, 2020])
    for fitted, given in [(plain, named), (named, plain)]:
        model = mixem.fit(fitted, k=1).model
        assert_allclose(model.logpdf(given), model.logpdf(X), rtol=1e-13)
    assert mixem.fit(plain, k=1).model.columns is None


def test_shuffled_default_labels_get_a_warning_from_a_model_without_names():
    model = mixem.fit(pd.DataFrame(X), k=1).model
    with pytest.warns(UserWarning, match="labelled 1, 0, but the model has no column names"):
        found = model.logpdf(swapped(pd.DataFrame(X)))
    assert_allclose(found, model.logpdf(X[:, ::-1]), rtol=1e-13)


@pytest.mark.parametrize("kind", ["years", "from one", "tuples", "dates"])
def test_independent_takes_labels_or_positions(kind, tmp_path):
    table = pd.DataFrame(X, columns=LABELS[kind])
    expected = mixem.fit(X, Independent([(0, Normal()), (1, Poisson())]), 1).model.logpdf(X)
    for first, second in ([0, 1], table.columns):
        family = Independent([([second], Poisson()), ([first], Normal())])
        model = reloaded(mixem.fit(table, family, 1).model, tmp_path)
        assert_allclose(model.logpdf(swapped(table)), expected, rtol=1e-9)
        assert_allclose(model.marginal([second]).params["rate"], [[X[:, 1].mean()]])


def test_shared_covariates_take_labels():
    sample = Sample(Y, covariates=pd.DataFrame(X, columns=[2019, 2020]), label=np.arange(60) % 2)
    by_label, by_place = (mixem.fit(sample, mixem.Regression(shared=j)) for j in (2020, 1))
    assert by_label.log_likelihood == by_place.log_likelihood


@pytest.mark.parametrize("labels", [[2019, 2020], LABELS["tuples"]], ids=["years", "tuples"])
def test_by_and_fields_take_labels(labels):
    keys = np.arange(60) % 2 + 1
    table = pd.DataFrame(np.c_[Y, keys], columns=labels)
    label, expected = table.columns[1], mixem.fit_many(Y, k=1, by=keys).log_likelihood
    assert_array_equal(mixem.fit_many(table, k=1, by=label).log_likelihood, expected)
    assert_array_equal(mixem.fit_many(table, k=1, by=[label]).log_likelihood, expected)
    weighted = mixem.fit(mixem.Chunks(table, weight=label), k=1)
    assert_allclose(weighted.model.params["mean"], [[np.average(Y, weights=keys)]])


def test_text_in_a_dask_frame_stands_for_levels():
    table = pd.DataFrame({"fuel": ["p", "d", "p"] * 4 + [None] * 6, "mass": X[:18, 0]})
    family = Independent([("mass", Normal()), ("fuel", mixem.Categorical())])
    model = mixem.fit(table.astype({"fuel": "category"}), family, 1).model
    frame = dd.from_pandas(table, npartitions=3)  # the last has no text at all
    assert_allclose(model.logpdf(frame).compute(), model.logpdf(table))
    assert_allclose(model.logpdf(mixem.Chunks([table[:5], table[5:]])), model.logpdf(table))
    weighted = mixem.Chunks(frame.assign(count=2), weight="count")
    assert_allclose(model.logpdf(weighted).compute(), model.logpdf(table))
