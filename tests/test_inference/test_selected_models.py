"""The table and the predictions of the best models of a batch."""

import numpy as np
import pandas as pd
import pytest
from batches import NAMES, ROWS, SELECTABLE, assert_same_table
from reference import quiet

import mixem

FAMILIES = [mixem.Normal(), mixem.Gamma()]
CHOSEN = quiet(mixem.select_many, mixem.Columns(SELECTABLE, keys=NAMES), FAMILIES, [1, 2, 3])
ALONE = {
    j: quiet(mixem.select, SELECTABLE[:, j], FAMILIES, [1, 2, 3]).best for j in (0, 1, 3, 4, 5, 6)
}


def test_the_table_has_each_best_model():
    table = pd.DataFrame(CHOSEN.table)
    assert set(table.k) == {0, 1, 2, 3}
    assert set(table.family) == {"", *map(repr, FAMILIES)}
    assert list(table)[8:12] == ["weights[0]", "weights[1]", "weights[2]", "mean[0,0]"]
    for j, fit in ALONE.items():
        row, model = table.iloc[j], fit.model
        assert row[:8].tolist() == [
            NAMES[j], repr(model.family), model.k, ROWS, fit.status, fit.log_likelihood, fit.bic,
            fit.n_iter,
        ]  # fmt: skip
        assert row[8:].dropna().to_dict() == {
            f"{name}[{','.join(map(str, index))}]": value
            for name, values in {"weights": model.weights, **model.params}.items()
            for index, value in np.ndenumerate(values)
        }
    assert (table.status[2], table.iloc[2, 8:].isna().all()) == ("failed", True)


def expected(method, j, x):
    if j not in ALONE:
        shape = (len(x), 3) if method == "posterior" else len(x)
        return np.full(shape, -1 if method == "predict" else np.nan)
    values = getattr(ALONE[j].model, method)(x)
    return np.c_[values, np.zeros((len(x), 3))][:, :3] if method == "posterior" else values


@pytest.mark.parametrize("method", ["predict", "posterior", "logpdf"])
def test_predictions_are_those_of_each_best_model(method):
    by_column = [expected(method, j, x) for j, x in enumerate(SELECTABLE.T)]
    np.testing.assert_array_equal(getattr(CHOSEN, method)(), np.stack(by_column, axis=1))
    sets, x = np.random.default_rng(0).integers(1, 7, 40), np.linspace(0.5, 30, 40)
    found = getattr(CHOSEN, method)(x, by=np.array(NAMES)[sets])
    for j in range(1, 7):
        np.testing.assert_array_equal(found[sets == j], expected(method, j, x[sets == j]))
    with pytest.raises(ValueError, match="no model was fitted for the key 'z'"):
        getattr(CHOSEN, method)({"z": x})


def test_a_part_of_a_selection():
    keys = np.tile(NAMES, ROWS)
    whole = quiet(mixem.select_many, SELECTABLE.ravel(), FAMILIES, [1, 2, 3], by=keys)
    part = whole.loc[["b", "e", "g", "f"]][1:]
    assert part.keys.tolist() == ["e", "g", "f"]
    table = CHOSEN.table
    assert_same_table(part.table, {name: table[name][[2, 0, 1]] for name in part.table})
    np.testing.assert_array_equal(part.logpdf(), CHOSEN.logpdf()[:, :3].ravel())
    assert part.loc["f"].best.model == ALONE[1].model
    assert part[1].summary() == whole.loc["g"].summary()
    with pytest.raises(ValueError, match=r"no model can be chosen.*no observed value"):
        part[0]


def test_boundaries_and_starts_are_those_of_each_best_model():
    rng = np.random.default_rng(0)
    rates = {"a": [1, 9], "b": [4], "c": [0.3, 6, 40], "d": [2, 30]}
    sets = {key: rng.poisson(rng.choice(values, 300)) for key, values in rates.items()}
    selections = mixem.select_many(sets, mixem.Poisson(), k=[1, 2, 3])
    assert selections.k.tolist() == [2, 1, 3, 2]
    exposure = [1, 2, 3, 4]
    for found, selection, size in zip(
        selections.boundaries(exposure=exposure), selections, exposure, strict=True
    ):
        expected = selection.best.model.boundaries(exposure=size)
        assert found[~np.isnan(found)].tolist() == expected.tolist()
    with pytest.raises(ValueError, match="one for each of 4 sets"):
        selections.boundaries(exposure=[1, 2])

    some = {key: sets[key] for key in "da"}
    again = quiet(mixem.fit_many, some, init=selections[selections.k == 2], max_iter=0)
    for key in some:
        assert again.loc[key].log_likelihood == pytest.approx(
            selections.loc[key].best.log_likelihood
        )
    with pytest.raises(ValueError, match="for the key 'b' differs from that for 'a' in its k"):
        mixem.fit_many(sets, init=selections)
