"""Growth mixtures, against `fit_mixed` and the joint normal density of each group."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from c_plans import FromC
from mixed_models import DATA
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import mixem
from mixem import MixedRegression, Mixture, Sample
from mixem.cli import main

FAMILY = MixedRegression(["time"], shared=["dose"])
LOWER = np.tril_indices(2)


def subjects(seed=0, count=80, spreads=(1.5, 1.0), gated=False):
    """In no order, with one to six rows each."""
    rng = np.random.default_rng(seed)
    subject = rng.permutation(np.arange(count).repeat(rng.integers(1, 7, count)))
    age, n = rng.normal(size=count), len(subject)
    kind = (age * gated > rng.logistic(size=count)).astype(int)
    effects = rng.normal(size=(count, 2)) * [1, 0.4] * np.take(spreads, kind)[:, None]
    lines = (np.array([[5, -1], [12, 1]])[kind] + effects)[subject]
    t = pd.DataFrame({"dose": rng.normal(size=n), "time": rng.uniform(0, 5, n)})
    t["y"] = lines[:, 0] + lines[:, 1] * t.time + 0.5 * t.dose + rng.normal(0, 0.6, n)
    return t.assign(subject=subject, age=age[subject], kind=kind[subject])


def sample_of(t, **fields):
    return Sample(t.y, covariates=t[["dose", "time"]], group=t.subject, **fields)


def log_joint(t, weights, coef, covariance, variance):
    """(subjects, k). The subjects with equally many rows are taken together."""
    t = t.dropna().sort_values("subject")
    x, sizes = np.column_stack([np.ones(len(t)), t.dose, t.time]), t.groupby("subject").size()
    logs, firsts = np.empty((len(sizes), len(coef))), (sizes.cumsum() - sizes).to_numpy()
    for size in set(sizes):
        chosen = (sizes == size).to_numpy()
        rows = firsts[chosen, None] + np.arange(size)
        z = x[rows][..., ::2]
        for c in range(len(coef)):
            total = z @ covariance[c] @ z.swapaxes(1, 2) + variance[c] * np.eye(size)
            errors = (t.y.to_numpy() - x @ coef[c])[rows, None]
            squares = (errors * np.linalg.solve(total, errors)).sum(axis=(1, 2))
            logs[chosen, c] = -(np.linalg.slogdet(2 * np.pi * total)[1] + squares) / 2
    return logs + np.log(weights)


def likelihood(t, model, weights=None):
    params = [model.params[name] for name in FAMILY.parameters]
    logs = log_joint(t, model.weights if weights is None else weights, *params)
    return special.logsumexp(logs, axis=1).sum()


def test_one_component_is_the_mixed_model():
    sleep = mixem.datasets.sleep()
    fit = mixem.fit(sleep, MixedRegression(["days"]), k=1, tol=1e-9)
    mixed = mixem.fit_mixed(sleep, slopes=["days"], tol=1e-9)
    assert fit.log_likelihood == pytest.approx(mixed.log_likelihood, abs=1e-7)
    assert fit.n_params == mixed.n_params
    for column in "estimate", "standard_error":
        assert_allclose(fit.estimates()[column][-6:], mixed.estimates()[column], rtol=1e-3)
    bare = Sample(sleep.x, group=sleep.group)
    expected = mixem.fit_mixed(bare).log_likelihood
    assert mixem.fit(bare, MixedRegression(), k=1).log_likelihood == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize("equal", [[], ["covariance", "variance"]])
def test_a_fit_is_a_maximum_with_the_errors_of_its_hessian(equal):
    fit = mixem.fit(sample_of(t := subjects()), FAMILY, k=2, equal=equal, tol=1e-9)
    count = 1 if equal else 2

    def packed(weights, coef, covariance, variance):
        entries = [*covariance[:count, *LOWER].ravel(), *variance[:count]]
        return np.array([weights[0], coef[0, 1], *coef[:, ::2].ravel(), *entries])

    def at(values):
        coef = np.insert(values[2:6].reshape(2, 2), 1, values[1], axis=1)
        covariance = np.resize(values[6:-count], (2, 3))[:, [[0, 1], [1, 2]]]
        weights, variance = [values[0], 1 - values[0]], np.resize(values[-count:], 2)
        return special.logsumexp(log_joint(t, weights, coef, covariance, variance), axis=1).sum()

    values = packed(fit.model.weights, **fit.model.params)
    assert (fit.n_params, fit.status) == (len(values), "converged")
    assert fit.log_likelihood == pytest.approx(at(values), abs=1e-8)
    errors = np.sqrt(np.diag(np.linalg.inv(-approx_hess(values, at, 1e-4))))
    assert abs(optimize.approx_fprime(values, at, 1e-6 * errors) * errors).max() < 1e-3
    assert_allclose(packed(**mixem.standard_errors(fit)), errors, rtol=2e-3)


def test_concomitants_and_labels():
    t = subjects(gated=True)
    fit = mixem.fit(sample_of(t, concomitants=t[["age"]]), FAMILY, k=2)
    ages = t.groupby("subject").age.first().to_numpy()
    odds = np.column_stack([ages**0, ages]) @ fit.model.weight_coef.T
    assert fit.log_likelihood == pytest.approx(likelihood(t, fit.model, special.softmax(odds, 1)))
    labelled = mixem.fit(sample_of(t, label=np.where(t.subject < 9, 1 - t.kind, -1)), FAMILY, k=2)
    assert (labelled.model.predict(sample_of(t)) == 1 - t.kind).mean() > 0.97


def test_missing_responses_and_weights_are_rows_left_out_or_repeated():
    t, rng = subjects(), np.random.default_rng(1)
    times = rng.integers(0, 3, len(t))
    t.loc[rng.random(len(t)) < 0.15, "y"] = np.nan
    fit = mixem.fit(sample := sample_of(t, weight=times), FAMILY, k=2, tol=1e-8)
    written_out = t.loc[t.index.repeat(times)].dropna()
    assert fit.log_likelihood == pytest.approx(likelihood(written_out, fit.model))
    assert fit.model.logpdf(sample) @ times == pytest.approx(fit.log_likelihood)
    plain = mixem.fit(sample_of(written_out), FAMILY, k=2, tol=1e-8)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    assert fit.bic == pytest.approx(plain.bic, abs=1e-4)


def test_results_by_row():
    fit = mixem.fit(sample := sample_of(t := subjects()), FAMILY, k=2)
    model, logs = fit.model, log_joint(t, fit.model.weights, **fit.model.params)
    assert_allclose(model.posterior(sample), special.softmax(logs, 1)[t.subject], atol=1e-10)
    assert model.logpdf(sample)[:100].sum() == pytest.approx(likelihood(t[:100], model))
    assert stats.kstest(fit.residuals(), "norm").pvalue > 0.05
    assert pickle.loads(pickle.dumps(fit)).model == model


def test_draws_follow_the_model():
    covariance = [[[2, 0.5], [0.5, 1]]]
    model = Mixture(MixedRegression([0]), [1], coef=[[1, 2]], covariance=covariance, variance=[3])
    x = model.sample(20_000, covariates=np.full(20_000, 2.0), seed=0)[0]
    assert_allclose([x.mean(), x.var()], [5, 2 + 2 + 4 + 3], rtol=0.03)


@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_the_bootstrap_agrees_with_the_information(kind):
    fit = mixem.fit(sample_of(subjects(count=150)), FAMILY, k=2)
    drawn, expected = (
        mixem.bootstrap(fit, replicates=100, kind=kind).standard_errors,
        mixem.standard_errors(fit),
    )
    for name in FAMILY.parameters:
        assert_allclose(drawn[name], expected[name], rtol=0.4)


def test_a_class_without_variance_between_subjects_is_on_the_boundary():
    t = subjects(spreads=(0, 0))
    noise = t.y - np.where(t.kind, 12 + t.time, 5 - t.time) - 0.5 * t.dose
    shifts = np.random.default_rng(0).normal(size=80)[t.subject] * t.kind
    t["y"] += shifts - noise.groupby(t.subject).transform("mean") / 2
    fit = mixem.fit(sample_of(t), MixedRegression(), k=2)
    with pytest.warns(mixem.DegenerateWarning, match="on the boundary"):
        errors = mixem.standard_errors(fit)
    assert fit.status == "converged"
    assert "on the boundary" in fit.message
    assert fit.model.params["covariance"][0] < 1e-5
    assert_array_equal(np.isnan(errors["covariance"].ravel()), [True, False])
    assert np.isfinite(errors["coef"]).all()


def test_a_start_without_variance_leaves_it():
    sleep = mixem.datasets.sleep()
    params = {"coef": [[250, 10]], "covariance": np.zeros((1, 2, 2)), "variance": [900]}
    fit = mixem.fit(sleep, init=Mixture(MixedRegression([0]), [1], **params))
    assert fit.log_likelihood == pytest.approx(-875.96967, abs=1e-3)


def test_batches_and_selection():
    sets = [sample_of(subjects(seed)) for seed in range(3)]
    each = [mixem.fit(sample, FAMILY, k=2) for sample in sets]
    fits = mixem.fit_many(sets, FAMILY, k=2)
    assert_allclose(fits.log_likelihood, [fit.log_likelihood for fit in each], atol=1e-4)
    expected = mixem.standard_errors(each[2])["coef"]
    assert_allclose(mixem.standard_errors(fits)["coef"][2], expected, rtol=1e-2)
    assert mixem.select(sets[0], FAMILY, k=[1, 2, 3]).best.model.k == 2


def test_a_plan_gives_the_same_fit():
    sample, family = sample_of(subjects()), MixedRegression([1], shared=[0])
    plan = mixem.Plan(family, 2)
    fit, from_c = mixem.fit(sample, family, k=2), FromC(plan, sample, may_take_gil=True)
    parameters = from_c.fit(sample)[1]
    assert_array_equal(parameters, plan.parameters(fit.model))
    assert_allclose(from_c.predict(sample, parameters)[1], fit.model.logpdf(sample))


def test_files_and_the_command_line(tmp_path, capsys):
    (t := subjects()).to_csv(rows := tmp_path / "rows.csv", index=False)
    model, path = mixem.fit(sample := sample_of(t), FAMILY, k=2).model, tmp_path / "model.json"
    mixem.save(model, path)
    assert json.loads(path.read_text())["version"] == 3
    assert mixem.load(path) == model
    swapped = Sample(t.y, covariates=t[["time", "dose"]], group=t.subject)
    kept = mixem.load(DATA / "model-v3-growth.json")
    assert_allclose(kept.logpdf(swapped), model.logpdf(sample), atol=1e-2)
    family = "mixed-regression:time:shared=dose"
    roles = ["--columns", "y", "--covariates", "dose,time", "--group", "subject"]
    main(["fit", str(rows), "-k", "2", "--family", family, *roles, "-o", str(path)])
    assert_allclose(mixem.load(path).params["coef"], model.params["coef"], atol=1e-3)
    capsys.readouterr()
    main(["predict", str(path), str(rows), "--group", "subject"])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert_array_equal(printed.component, model.predict(sample))


def test_a_file_keeps_the_name_of_a_single_covariate(tmp_path):
    t = subjects()
    sample = Sample(t.y, covariates=t.time, group=t.subject)
    model = mixem.fit(sample, MixedRegression("time"), k=1).model
    mixem.save(model, tmp_path / "model.json")
    assert_array_equal(mixem.load(tmp_path / "model.json").logpdf(sample), model.logpdf(sample))


def test_a_fixed_covariance_of_zero_gives_a_mixture_of_regressions():
    plain = mixem.fit(sample := sample_of(subjects()), mixem.Regression(shared=["dose"]), k=2)
    fit = mixem.fit(sample, MixedRegression(shared=["dose"]), k=2, fixed={"covariance": [0, 0]})
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-3)
    assert fit.n_params == plain.n_params


def test_what_is_not_identified_is_named():
    t = subjects()
    with pytest.warns(mixem.DegenerateWarning, match="'dose', 'time'|'dose' and 'time'"):
        mixem.fit(sample_of(t.assign(dose=2 * t.time)), FAMILY, k=2)
    with pytest.warns(mixem.DegenerateWarning, match="cannot be told apart"):
        mixem.fit(sample_of(t.assign(subject=t.index)), MixedRegression(), k=2)


def test_refusals():
    t = subjects()
    with pytest.raises(ValueError, match="fitted to groups"):
        mixem.fit(Sample(t.y, covariates=t[["dose", "time"]]), FAMILY, k=2)
    with pytest.raises(ValueError, match="only as a whole matrix"):
        mixem.fit(
            sample_of(t),
            FAMILY,
            k=2,
            equal={"covariance": np.tile(np.eye(2, dtype=int), (2, 1, 1))},
        )
    chunks = mixem.Chunks([sample_of(part) for _, part in t.groupby("subject")])
    with pytest.raises(ValueError, match="chunks"):
        mixem.fit(chunks, FAMILY, k=2)
    with pytest.raises(ValueError, match="one for each group"):
        mixem.Nested(FAMILY, 2)


def test_a_missing_response_is_predicted_from_all_rows_of_its_subject():
    t = subjects()
    model = mixem.fit(sample_of(t), FAMILY, k=1).model
    entries = {name: values[0] for name, values in model.params.items()}
    mixed = mixem.MixedModel(slopes=[1], **entries | {"covariance": [entries["covariance"]]})
    t.loc[::7, "y"] = np.nan
    assert_allclose(model.impute(sample_of(t))[::7], mixed.predict(sample_of(t))[::7])


@pytest.mark.filterwarnings("ignore::mixem.ConvergenceWarning")
def test_residuals_of_many_rows_do_not_depend_on_the_other_subjects():
    t = subjects(count=25_000)
    model = mixem.fit(sample_of(subjects()), FAMILY, k=2).model
    whole, few = (
        mixem.fit(sample_of(rows), init=model, max_iter=0) for rows in (t, t[t.subject < 50])
    )
    assert_allclose(whole.residuals()[t.subject < 50], few.residuals())
