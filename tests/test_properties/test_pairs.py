"""Whatever the family, the fields and the options, what a fit reports is true of its model.

Every value is computed again from the returned model, with SciPy's distributions.
"""

import numpy as np
import pytest
from cases import CASES, MATRICES, STRUCTURE_FIELDS, remade, two
from hypothesis import Phase, assume, given, note, settings
from hypothesis import strategies as st
from reference import quiet_fit
from scipy_families import by_observation, log_likelihood

import mixem

ONE_COLUMN = {
    "normal line": two(mixem.Normal(), mean=[0, 4], covariance=[1, 2]),
    "single normal": two(mixem.Normal(), mean=[0, 0], covariance=[1, 1]),
    "log-normal line": two(mixem.LogNormal(), mu=[0, 2], sigma=[0.5, 0.4]),
    "exponential line": two(mixem.Exponential(), scale=[0.3, 6]),
} | {name: CASES[name] for name in ("gamma", "weibull", "two families")}
ALL = (
    CASES
    | ONE_COLUMN
    | {
        "diagonal": two(mixem.Normal("diag"), mean=[[0, 0], [4, 3]], covariance=[[1, 2], [2, 1]]),
        "tied": two(mixem.Normal("tied"), mean=[[0, 0], [4, 3]], covariance=MATRICES[0]),
    }
)
N = 160
PRIOR = {"mean": 1.0, "shrinkage": 0.5, "df": 5.0, "scale": 2.0}


def drawn_sample(name, structure, features, rng):
    case = ALL[name]
    sample, labels = case.labelled(N, rng.integers(1000))
    x, fields = sample.x.copy(), STRUCTURE_FIELDS[structure](labels)
    if "weight" in features:
        fields["weight"] = rng.integers(0, 4, N)
    if "label" in features:
        fields["label"] = np.where(rng.random(N) < 0.2, labels, -1)
        if "stratified" in features:
            fields["stratified"] = (fields["label"] >= 0) & (rng.random(N) < 0.5)
    if "gaps" in features and "missing" in case.model.family._takes and x.shape[1] > 1:
        x[rng.random(x.shape) < 0.1] = np.nan
    is_cut = name in ONE_COLUMN and features & {"upper", "window"}
    if "blank rows" in features and not is_cut:
        x[:4][fields.get("label", np.full(N, -1))[:4] < 0] = np.nan
    rows = np.ones(N, bool)
    if is_cut and "upper" in features:
        fields["upper"] = x[:, 0] + rng.choice([0, 0, 0, 0.5, np.inf], N)
    if is_cut and "window" in features:
        fields["window"] = (np.quantile(x, 0.08), np.inf)
        if "by row" in features and "stratified" not in fields:
            fields["window"] = (np.quantile(x, rng.uniform(0, 0.3, N)), np.inf)
        rows = x[:, 0] > fields["window"][0]
    window = fields.pop("window", None)
    window = window and tuple(end[rows] if np.ndim(end) else end for end in window)
    return remade(remade(sample, x=x, **fields), rows, window=window)


def drawn_options(name, structure, features, rng):
    model, options = ALL[name].model, {}
    prior = {"components": False}
    if "prior" in features and name in ("normal", "normal line"):
        prior = PRIOR
    held = [rng.choice(["weights", next(iter(model.params))])] if "fixed" in features else []
    if held == ["weights"]:  # these are refused
        held *= "window" not in features and structure != "concomitants"
    elif name.startswith("own") or name == "beta-binomial":
        held = []
    options["fixed"] = held
    # A window refuses it, and on fixed weights it is a constant.
    if "concentration" in features and not ("window" in features or "weights" in held):
        prior = prior | {"concentration": rng.permutation([1.5, 30])}
    if len(prior) > 1:
        options["prior"] = mixem.Prior(**prior)
    if features & {"fixed", "given start"}:
        return options | {"init": model}, prior
    return options | {"family": model.family, "k": 2, "seed": int(rng.integers(99))}, prior


def objective(model, sample, prior):
    total = log_likelihood(model, sample)
    total += np.sum((prior.get("concentration", 1) - 1) * np.log(model.weights))
    for each in model.components if "df" in prior else []:
        inverse, gap = np.linalg.inv(each["covariance"]), each["mean"] - prior["mean"]
        total += (prior["df"] + len(gap) + 2) * np.linalg.slogdet(inverse)[1] / 2
        total -= (prior["scale"] * np.trace(inverse) + prior["shrinkage"] * gap @ inverse @ gap) / 2
    return total


def neighbours(model, fixed, rng, step=1e-4):
    """Models a small step away in each free parameter, in both directions."""
    family, values = model.family, {"weights": model.weights, **model.params}
    if hasattr(model, "weight_coef"):
        fixed, values["weight_coef"] = [*fixed, "weights"], model.weight_coef
    for name in sorted(set(values) - set(fixed) - ({"df"} if getattr(family, "df", 0) else set())):
        noise = rng.normal(size=values[name].shape)
        for way in (step, -step):
            moved = values[name] * np.exp(way * noise)
            if values[name].ndim == 3 and name in ("covariance", "scale"):
                moved = values[name] * np.exp(way * noise[:, :1, :1])
            if name == "covariance" and getattr(family, "covariance", "") == "tied":
                moved = values[name] * np.exp(way)
            if name.endswith("weights") or (
                name == "p" and np.allclose(values[name].sum(axis=-1), 1)
            ):
                moved /= moved.sum(axis=-1, keepdims=True)
            elif name == "p":
                moved /= moved + 1 - values[name]
            elif name == "coef" and getattr(family, "shared", ()):
                moved[:, -1] = moved[0, -1]
            params = values | {name: moved}
            yield name, model._with(_theta=model._layout.join(params.pop("weights"), params))


FEATURES = [
    "weight", "label", "stratified", "gaps", "blank rows", "upper", "window", "prior",
    "concentration", "fixed", "given start", "by row",
]  # fmt: skip
REFUSED = {"group": {"window"}, "concomitants": {"window", "stratified", "concentration"}}
METHODS = st.sampled_from(["auto", "em", "squarem", "quasi-newton"])


@pytest.mark.filterwarnings("ignore:support alone")
@pytest.mark.parametrize("structure", STRUCTURE_FIELDS)
@pytest.mark.parametrize("name", ALL)
@settings(max_examples=7, phases=[Phase.generate])
@given(METHODS, st.integers(0, 9999))
def test_what_is_reported_belongs_to_the_model(name, structure, method, seed):
    rng = np.random.default_rng([seed, list(ALL).index(name)])
    features = {feature for feature in FEATURES if rng.random() < 0.35}
    features -= REFUSED.get(structure, set())
    note(str(features))
    sample = drawn_sample(name, structure, features, rng)
    options, prior = drawn_options(name, structure, features, rng)
    fit = quiet_fit(sample, method=method, tol=1e-9, max_iter=400, **options)
    model = fit.model
    joint, weight = by_observation(model, sample)
    assert fit.status != "failed"
    assume(np.max(model.params.get("df", 0)) < 1e6)  # beyond that, SciPy's t loses digits

    recomputed = log_likelihood(model, sample)
    assert fit.log_likelihood == pytest.approx(recomputed, abs=1e-6)
    assert fit.trace[-1] == pytest.approx(at_fit := objective(model, sample, prior), abs=1e-6)
    assert fit.aic == pytest.approx(2 * fit.n_params - 2 * recomputed, abs=1e-5)
    is_observed = ~np.isnan(sample.x).all(axis=1)
    is_observed |= False if sample.label is None else sample.label >= 0
    observed = by_observation(model, remade(sample, is_observed))
    charge = fit.n_params * np.log(observed[1].sum())
    assert fit.bic == pytest.approx(charge - 2 * recomputed, abs=1e-5)
    if structure != "concomitants":  # which classify a row without a value too
        joint, weight = observed
    assert fit.icl == pytest.approx(charge - 2 * weight @ joint.max(axis=1), abs=1e-5)
    with_weight = remade(sample, sample._weights > 0)
    assert with_weight._weights @ model.logpdf(with_weight) == pytest.approx(recomputed, abs=1e-6)

    for held in options["fixed"]:
        start = {"weights": options["init"].weights, **options["init"].params}
        assert np.array_equal({"weights": model.weights, **model.params}[held], start[held])
    if fit.converged:
        for moved, near in neighbours(model, options["fixed"], rng):
            assert objective(near, sample, prior) < at_fit + 1e-7, moved
