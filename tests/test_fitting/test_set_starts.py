"""A start for each set of a batch."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from batches import (
    COUNTS,
    DEPTH,
    GROUP,
    INTERCEPTS,
    KNOWN,
    LEVEL,
    NAMES,
    ROWS,
    VALUES,
    assert_as_alone,
    assert_same_table,
    quiet_many,
)
from hypothesis import given
from hypothesis import strategies as st
from reference import quiet

import mixem
from mixem import Columns, Sample
from mixem.data import by_column

OLD = VALUES + GROUP[:, None] / 2
NEW = OLD[::-1] * 1.1 + 0.3
FITS = mixem.fit_many(Columns(OLD, keys=NAMES), k=2)
MODELS = {key: fit.model for key, fit in zip(NAMES, FITS, strict=True)}
CHAIN = {"k": 2, "latent": mixem.Markov()}
# The data, their fields, the options of the first fit and those of the second.
SETTINGS = {
    "normal": (OLD, {}, {"k": 2}, {}),
    "fixed": (OLD, {}, {"k": 2}, {"fixed": ["mean"]}),
    "values": (OLD, {}, {"k": 2}, {"fixed": {"weights": [0.5, None]}}),
    "t": (OLD, {}, {"family": mixem.StudentT(), "k": 2}, {"fixed": ["df"], "method": "squarem"}),
    "counts": (COUNTS, {"exposure": DEPTH}, {"family": mixem.NegativeBinomial(), "k": 2}, {}),
    "experts": (OLD, {"concomitants": DEPTH}, {"k": 2}, {}),
    "chain": (OLD, {}, CHAIN, {"fixed": ["transition"]}),
    "chain from a mixture": (OLD, {}, {"k": 2}, CHAIN),
    "state space": (
        OLD,
        {},
        {"init": LEVEL, "fixed": KNOWN},
        {"fixed": [*KNOWN, "noise_covariance"]},
    ),
    "mixed": (OLD, {"group": GROUP}, {"init": INTERCEPTS}, {"fixed": ["variance"]}),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_each_set_gets_what_its_own_start_gives_it_alone(name, tmp_path, monkeypatch):
    monkeypatch.setattr(by_column, "_BLOCK_ENTRIES", 2 * ROWS)
    matrix, fields, first, second = SETTINGS[name]
    earlier = quiet_many(Columns(matrix, keys=NAMES, **fields), **first)
    order = [5, 0, 3]
    columns = Columns(matrix[::-1, order], keys=np.array(NAMES)[order], **fields)
    fit = {"state space": mixem.fit_state_space, "mixed": mixem.fit_mixed}.get(name, mixem.fit)
    samples = [Sample(matrix[::-1, j], **fields) for j in order]
    models = [earlier[j].model for j in order]
    fits = quiet_many(columns, init=earlier, **second)
    assert_as_alone(fits, samples, partial(fit, **second), models)
    assert_as_alone(fits[::-1], samples[::-1], partial(fit, **second), models[::-1])
    errors = quiet(mixem.standard_errors, fits)
    for part, values in quiet(mixem.standard_errors, fits[2]).items():
        found = errors[part][0][2:] if part == "covariance" and name == "mixed" else errors[part][2]
        np.testing.assert_allclose(found, values, 1e-6)
    mixem.save(earlier, tmp_path / "models.json")
    with ThreadPoolExecutor(2) as pool:
        for init in (mixem.load(tmp_path / "models.json"), models):
            again = quiet_many(columns, init=init, executor=pool, **second)
            assert_same_table(again.table, fits.table)


@given(st.permutations(range(7)), st.integers(1, 7))
def test_starts_are_matched_by_key_in_every_form_of_data(order, count):
    sets = order[:count]
    keys = [NAMES[j] for j in sets]
    frame = pd.DataFrame(NEW[:, sets], columns=keys)
    for init in (FITS, MODELS):
        for data, by in [
            (Columns(frame), None),
            (dict(frame.items()), None),
            (frame.values.ravel(), keys * ROWS),
        ]:
            fits = quiet_many(data, by=by, init=init, max_iter=0)
            assert sorted(fits.keys) == sorted(keys)
            for key in keys:
                assert (
                    fits.loc[key].model.params["mean"].tolist()
                    == MODELS[key].params["mean"].tolist()
                )


def test_a_dask_frame_gets_its_starts_by_key():
    dask = pytest.importorskip("dask.dataframe")
    table = pd.DataFrame({"key": NAMES * ROWS, "x": NEW.ravel()})
    remote = mixem.fit_many(dask.from_pandas(table, npartitions=3), by="key", init=FITS)
    assert_same_table(remote.table, mixem.fit_many(table, by="key", init=FITS).table)


def test_a_dict_of_partitions_is_matched_by_key_too():
    sets = {"a": VALUES[:, 0], "b": VALUES[:, 1]}
    fits = mixem.fit_many(sets, init={"b": sets["b"] < 2, "a": sets["a"] > 2}, max_iter=50)
    assert (np.diff(fits.params["mean"][..., 0]).ravel() > 0).tolist() == [True, False]


@pytest.mark.parametrize("options", [{"k": 2}, {"init": LEVEL, "fixed": KNOWN}])
def test_a_set_without_a_start_is_named(options):
    earlier = quiet_many(Columns(np.where(np.arange(7), OLD, np.nan), keys=NAMES), **options)
    fixed = options.get("fixed", ())
    for init in (earlier, [None] + [fit.model for fit in earlier[1:]]):
        with pytest.warns((mixem.ConvergenceWarning, mixem.DegenerateWarning)) as caught:
            fits = mixem.fit_many(Columns(NEW, keys=NAMES), init=init, fixed=fixed)
        assert "first set 'g': init has no model for this set" in str(caught[0].message)
        assert fits.converged.tolist() == [False] + [True] * 6
    with pytest.raises(ValueError, match="init has no model for the key 'new'"):
        mixem.fit_many({"a": NEW[:, 0], "new": NEW[:, 1]}, init=earlier)


def test_an_impossible_row_is_found_under_the_sets_own_start():
    starts = [mixem.Mixture(mixem.Poisson(), [1], rate=[rate]) for rate in (2, 0)]
    fits = quiet_many([[0, 1], [0, 1]], init=starts)
    assert fits.converged[0]
    assert fits[1].message == "row 1 has zero density under every component of init"


def test_a_checkpoint_knows_all_the_starts(tmp_path):
    mixem.fit_many(NEW.T, init=FITS, checkpoint=tmp_path / "state")
    with pytest.raises(ValueError, match="differs in its init"):
        mixem.fit_many(NEW.T, init=FITS[[0, 1, 2, 3, 4, 6, 5]], checkpoint=tmp_path / "state")


def test_starts_that_do_not_go_together_are_refused():
    def chain(stay):
        moves = [[0.5, 0.5], [1 - stay, stay]]
        return mixem.HiddenMarkov(mixem.Poisson(), [0.5, 0.5], moves, rate=[1, 5])

    for init, message in [
        ([FITS[0].model] * 3, "init has 3 models for 2 data sets"),
        (
            [FITS[0].model, mixem.fit(OLD[:, 0], k=1).model],
            "key 1 differs from that for 0 in its k",
        ),
        ([FITS[0].model, LEVEL], "in its kind of model"),
        ([chain(0.5), chain(1)], "the moves that its zeros forbid"),
        ({0: FITS[0], 1: FITS[1]}, r"such as fit\.model.*key 0 it has a Fit"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            mixem.fit_many(COUNTS.T[:2], init=init)
    with pytest.raises(TypeError, match="only fit_many takes a start for each set"):
        mixem.fit(NEW[:, 0], init=FITS)
    with pytest.raises(ValueError, match="k is 3, but init has 2"):
        mixem.fit_many(NEW.T, k=3, init=FITS)
