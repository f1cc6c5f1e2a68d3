"""The manual's table of what goes with what is what the code does."""

import numpy as np
import pytest
from cases import CASES, Case, remade
from reference import METHODS, ROOT, quiet_fit

import mixem
from mixem.families import FAMILIES

PAGE = (ROOT / "docs" / "families.md").read_text()
LINES = [
    line
    for line in PAGE.split("## What goes with what")[1].split("##")[0].splitlines()
    if "|" in line
]
HEADER, _, *ROWS = ([cell.strip(' `"') for cell in line.split("|")[1:-1]] for line in LINES)


class InGroups(Case):
    def sample(self, n):
        return remade(super().sample(n), group=np.arange(n) // 4)


EXAMPLES = {kind.__name__: CASES[name] for name, kind in FAMILIES.items() if name in CASES} | {
    "MixedRegression": InGroups(
        mixem.Mixture(mixem.MixedRegression(), [1], coef=[[0, 1, 1]], covariance=[1], variance=[1]),
        None,
        ["covariates"],
    ),
    "Nested": Case(
        mixem.Mixture(
            mixem.Nested(mixem.Normal(), 2),
            [1],
            inner_weights=[[0.5, 0.5]],
            mean=[[0, 5]],
            covariance=[[1, 1]],
        )
    ),
    "Normal": Case(mixem.Mixture(mixem.Normal(), [1], mean=[0], covariance=[1])),
    "StudentT": CASES["student-t with df"],
    "Binomial": Case(mixem.Mixture(mixem.Binomial(), [1], p=[0.3]), None, ["trials"]),
    "BetaBinomial": Case(mixem.Mixture(mixem.BetaBinomial(), [1], a=[2], b=[3]), None, ["trials"]),
    "Poisson": Case(mixem.Mixture(mixem.Poisson(), [1], rate=[3])),
    "NegativeBinomial": Case(mixem.Mixture(mixem.NegativeBinomial(), [1], mean=[3], size=[2])),
    "Geometric": Case(mixem.Mixture(mixem.Geometric(), [1], p=[0.3])),
    "Exponential": Case(mixem.Mixture(mixem.Exponential(), [1], scale=[1])),
    "LogNormal": Case(mixem.Mixture(mixem.LogNormal(), [1], mu=[0], sigma=[1])),
    "PointMass": Case(mixem.Mixture(mixem.PointMass(2), [1])),
    "Uniform": Case(mixem.Mixture(mixem.Uniform(0, 1), [1])),
    "ExponentialFamily": CASES["own exponential family"],
    "Family": CASES["own family"],
}


def attempt(case, feature):
    sample, options = case.sample(60), [{}]
    x = sample.x.copy()
    if feature == "missing cells":
        x[5, 0] = np.nan
        sample = remade(sample, x=x)
    elif feature in ("upper", "window", "trials", "exposure", "covariates", "error_variance"):
        value = {"upper": x[:, 0] + 1, "window": (-99, 99), "covariates": np.arange(60)}
        if getattr(sample, feature) is None:
            sample = remade(sample, **{feature: value.get(feature, 50)})
    elif feature == "prior on components":
        options = [{"prior": "default"}]
    else:
        options = [{"method": m} for m in METHODS if (m == "scoring") == (feature == "scoring")]
    for chosen in options:
        assert np.isfinite(quiet_fit(sample, init=case.model, max_iter=4, **chosen).log_likelihood)


def test_the_table_has_every_family():
    assert {row[0] for row in ROWS} == set(EXAMPLES)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_marked_pairs_work_and_the_others_say_why_not(row):
    case = EXAMPLES[row[0]]
    for feature, mark in zip(HEADER[1:], row[1:], strict=True):
        if mark == "yes":
            attempt(case, feature)
        else:
            with pytest.raises(ValueError, match=feature.split()[0]):
                attempt(case, feature)
    weights_only = mixem.Prior(concentration=2, components=False)
    assert (
        quiet_fit(case.sample(60), init=case.model, prior=weights_only, max_iter=4).status
        != "failed"
    )
