"""Rows in groups that share a component."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import CASES, remade
from reference import assert_models_close, assert_same_fit, line_model, quiet_fit, table
from scipy import special, stats
from scipy_families import by_observation, log_likelihood

import mixem
from mixem import Sample

SEIZURES, SUBJECT = table("epilepsy")[:, [0, 3]].T
TRUTH = line_model([0.3, 0.7], [0, 1], [1, 2])


def drawn(groups=80, size=5, seed=0, truth=TRUTH):
    """In shuffled rows. With each row's component."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.arange(groups).repeat(size))
    label = rng.choice(truth.k, groups, p=truth.weights)[group]
    mean, variance = (values.ravel()[label] for values in truth.params.values())
    return Sample(rng.normal(mean, np.sqrt(variance)), group=group), label


@pytest.mark.parametrize(("k", "optimum"), [(2, -970.017744), (3, -795.063373), (4, -750.700818)])
def test_seizure_counts_reach_the_optimum_of_flexmix(k, optimum):
    """That of flexmix 2.3-18, from 30 starts. With k = 4 there are higher ones."""
    sample = Sample(SEIZURES, group=SUBJECT)
    for seed in range(5):
        fit = mixem.fit(sample, mixem.Poisson(), k, seed=seed)
        recomputed = log_likelihood(fit.model, sample)
        assert recomputed == pytest.approx(optimum, abs=1e-4) if k < 4 else recomputed > optimum + 2
        assert fit.bic == pytest.approx((2 * k - 1) * np.log(59) - 2 * recomputed)


def test_groups_of_one_row_are_the_plain_mixture():
    sample, truth = CASES["normal"].sample(200), CASES["normal"].model
    plain, alone = (
        mixem.fit(each, init=truth, tol=1e-10)
        for each in (sample, remade(sample, group=range(200)))
    )
    assert_models_close(alone.model, plain.model, 1e-6)
    assert (alone.bic, alone.icl) == pytest.approx((plain.bic, plain.icl))
    for method in ("observed", "empirical", "supplemented"):
        errors = [mixem.standard_errors(fit, method=method) for fit in (alone, plain)]
        for name, values in errors[0].items():
            np.testing.assert_allclose(values, errors[1][name], rtol=1e-4)


@pytest.mark.parametrize(("groups", "size"), [(12, 10_000), (60_000, 2), (3000, 200)])
def test_large_data_are_cut_between_groups(groups, size):
    sample, _ = drawn(groups, size)
    fit, order = mixem.fit(sample, k=2), sample.group.argsort()
    mean, variance = (values.ravel() for values in fit.model.params.values())
    logs = stats.norm(mean, np.sqrt(variance)).logpdf(sample.x[order])
    pooled = logs.reshape(groups, size, 2).sum(axis=1) + np.log(fit.model.weights)
    assert fit.log_likelihood == pytest.approx(special.logsumexp(pooled, axis=1).sum(), rel=1e-12)
    assert fit.log_likelihood > mixem.fit(sample, init=TRUTH).log_likelihood - 1e-3
    assert fit.model.logpdf(sample).sum() == pytest.approx(fit.log_likelihood, rel=1e-11)


def test_any_keys_in_any_order_give_one_fit():
    sample, _ = drawn()
    fit, words = mixem.fit(sample, k=2), [f"id {key}" for key in sample.group]
    dates = np.datetime64("2020-01-01") + sample.group
    mixed = np.array([key if key % 2 else str(key) for key in sample.group.tolist()], object)
    for keys in (words, pd.Series(words, dtype="category"), dates, mixed, -0.5 * sample.group):
        assert_same_fit(mixem.fit(remade(sample, group=keys), k=2), fit)
    assert_same_fit(pickle.loads(pickle.dumps(fit)), fit)
    assert_models_close(
        mixem.fit(remade(sample, sample.group.argsort()), k=2).model, fit.model, 1e-3
    )


def test_a_weight_repeats_a_row_within_its_group():
    sample, weight = drawn()[0], np.random.default_rng(0).integers(0, 3, 400)
    weight[sample.group == 7] = 0
    weighted, repeated = (
        remade(sample, weight=weight),
        remade(sample, np.arange(400).repeat(weight)),
    )
    one, other = (mixem.fit(each, init=TRUTH, tol=1e-9) for each in (weighted, repeated))
    assert (one.bic, one.icl) == pytest.approx((other.bic, other.icl))
    for method in ("observed", "empirical", "expected"):
        errors = [mixem.standard_errors(fit, method=method)["mean"] for fit in (one, other)]
        np.testing.assert_allclose(*errors, rtol=0.03 if method == "expected" else 1e-4)


def test_results_by_row_use_the_whole_group():
    sample = remade(drawn()[0], weight=np.arange(400) % 3 + 1)
    joint = by_observation(TRUTH, sample)[0][sample.group]
    np.testing.assert_allclose(TRUTH.posterior(sample), special.softmax(joint, axis=1), atol=1e-12)
    np.testing.assert_array_equal(TRUTH.predict(sample), joint.argmax(axis=1))
    totals = (sample.weight * TRUTH.logpdf(sample)).cumsum()
    for stop in (1, 57, 400):  # each row is given the earlier ones
        assert totals[stop - 1] == pytest.approx(log_likelihood(TRUTH, remade(sample, slice(stop))))
    gaps = Sample([9, np.nan, np.nan], group=[0, 0, 1])
    np.testing.assert_allclose(TRUTH.impute(gaps), [9, 1, 0.7], atol=1e-6)
    unweighted = Sample([9, -1], group=[0, 0], weight=[0, 1])
    assert TRUTH.posterior(unweighted)[0] == pytest.approx(TRUTH.posterior([-1])[0])
    assert TRUTH.predict(Sample(np.zeros(0), group=[])).shape == (0,)


def test_an_impossible_row_spoils_only_its_own_group():
    model, sample = CASES["gamma"].model, Sample([1, -1, 2, 3], group=[0, 0, 0, 1])
    assert np.isfinite(model.logpdf(sample)).tolist() == [True, False, False, True]
    with pytest.raises(ValueError, match="positive values, but row 1"):
        model.posterior(sample)


def test_one_label_sets_the_component_of_its_group():
    sample, label = drawn()
    fit = mixem.fit(remade(sample, label=np.where(np.arange(400) < 30, 1 - label, -1)), k=2)
    assert fit.model.params["mean"][0] > fit.model.params["mean"][1]
    with pytest.raises(
        ValueError, match="rows 0 and 2 are of one group, but have different labels"
    ):
        mixem.fit(Sample(range(6), group=[0, 1, 0, 1, 2, 2], label=[0, 1, 1, -1, -1, -1]), k=2)


def test_standard_errors_match_the_spread_of_estimates():
    fits = mixem.fit_many([drawn(300, seed=seed)[0] for seed in range(150)], init=TRUTH)
    for method in ("observed", "empirical", "expected", "supplemented"):
        errors = mixem.standard_errors(fits[0], method=method)
        assert errors["weights"] == pytest.approx(fits.weights.std(axis=0), rel=0.3)
        assert errors["mean"] == pytest.approx(fits.params["mean"].std(axis=0), rel=0.3)


def test_selection_and_tests_keep_groups_whole():
    sample, _ = drawn(60, 12)
    for criterion in ("bic", "held-out"):
        assert mixem.select(sample, k=[1, 2], criterion=criterion).best.model.k == 2
    assert mixem.select(sample.x, k=[1, 2]).best.model.k == 1
    pair = [mixem.fit(remade(sample, group=sample.group.astype(str)), k=k) for k in (1, 2)]
    assert mixem.likelihood_ratio_test(*pair, replicates=19).p_value == 0.05


def test_equal_keys_in_different_sets_are_different_groups():
    sample, by = drawn()[0], np.arange(400) % 2
    assert_same_fit(mixem.fit_many(sample, by=by, k=2)[1], mixem.fit(remade(sample, by == 1), k=2))


def test_files_chunks_and_checkpoints(run, tmp_path):
    sample, _ = drawn(5000, 4)
    frame = pd.DataFrame({"x": sample.x[:, 0], "id": [f"p{key}" for key in sample.group]})
    fit, ordered = mixem.fit(sample, k=2), frame.sort_values("id")
    parts = mixem.Chunks([ordered[i : i + 999] for i in range(0, 20_000, 999)], group="id")
    for method in ("auto", "auto", "incremental"):
        found = mixem.fit(parts, k=2, method=method, checkpoint=tmp_path / method)
        assert found.bic == pytest.approx(fit.bic, abs=1e-3)
    with pytest.raises(ValueError, match=r"rows of group 'p\d+' lie in several chunks"):
        mixem.fit(mixem.Chunks([frame[:9000], frame[9000:]], group="id"), k=2)
    in_order = fit.model.predict(sample)[ordered.index]
    assert np.array_equal(fit.model.predict(parts), in_order)
    for flag in ("", "--chunked"):
        out = run(f"fit data.csv -k 2 --group id -o m.json {flag}", ordered.to_csv(index=False))[1]
        assert f"BIC {fit.bic:.2f}" in out
    out = run("predict m.json data.csv --group id", frame[:300].to_csv(index=False))[1]
    labels = [int(line[0]) for line in out.splitlines()[1:]]
    assert labels == fit.model.predict(remade(sample, slice(300))).tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: remade(s, group=[1, 2]), "key for each of the 400 rows"),
        (lambda s: Sample([1, 2], group=["a", None]), "group has no key for row 1"),
        (lambda s: mixem.fit(remade(s, group=s.group % 2), k=3), "only 2 groups, too few for k=3"),
        (lambda s: mixem.fit(remade(s, window=(-99, 99)), k=2), "does not go with window"),
        (lambda s: mixem.fit(s, k=2, precision="single"), "not take a sample with group"),
        (lambda s: mixem.fit(s, mixem.StudentT(algorithm="ecme"), 2), "must be independent"),
        (lambda s: mixem.OnlineMixture(k=2).partial_fit(s), "not take a sample with group"),
        (lambda s: mixem.npmle(s, mixem.Normal(), covariance=1), "not take a sample with group"),
        (
            lambda s: mixem.bootstrap(
                quiet_fit(remade(s, weight=[1.5] * 400), k=2), kind="parametric"
            ),
            "weights must be whole",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(drawn()[0])


@pytest.mark.parametrize("is_gated", [False, True])
def test_an_em_step_is_the_same_compiled_and_on_chunks(is_gated):
    """Chunks take the E-step in Python. Here are repeats, rows without weight, and labels."""
    rng, group = np.random.default_rng(0), np.arange(60).repeat(3)
    x = rng.normal(size=180) + 2 * (group % 2)
    fields = {"group": group, "weight": rng.integers(3, size=180)}
    fields["label"] = np.where(rng.random(180) < 0.1, group % 2, -1)
    if is_gated:
        fields["concomitants"] = rng.normal(size=60)[group]
    parts = [
        Sample(x[rows], **{name: values[rows] for name, values in fields.items()})
        for rows in (slice(90), slice(90, None))
    ]
    start = mixem.fit(x, k=2).model
    whole, chunked = (
        quiet_fit(data, init=start, method="em", tol=0, max_iter=3)
        for data in (Sample(x, **fields), mixem.Chunks(parts))
    )
    np.testing.assert_allclose(whole.log_likelihood, chunked.log_likelihood, 1e-12)
    np.testing.assert_allclose(whole.model.weights, chunked.model.weights, 1e-10)
