"""The optima that outside packages reach on public data."""

import json

import numpy as np
import pandas as pd
import pytest
from reference import DATA
from scipy_families import log_likelihood

import mixem

CASES = json.loads((DATA / "reference.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_reference_optimum_is_reached(case):
    table = pd.read_csv(DATA / case["data"])
    fields = {field: table[column] for field, column in case.get("sample", {}).items()}
    sample = mixem.Sample(table[case["columns"]], **fields)
    family = getattr(mixem, case["family"])(**case.get("options", {}))
    fit = mixem.fit(
        sample, family, case["k"], init=table[case["start"]] if "start" in case else "auto"
    )
    assert fit.converged
    assert fit.n_params == fit.model.n_params == case["n_params"]
    assert fit.log_likelihood > case["log_likelihood"] - 1e-4
    assert fit.log_likelihood == pytest.approx(log_likelihood(fit.model, sample), abs=1e-8)
    if "weights" in case and fit.log_likelihood < case["log_likelihood"] + 1e-4:
        np.testing.assert_allclose(np.sort(fit.model.weights), sorted(case["weights"]), atol=2e-3)
