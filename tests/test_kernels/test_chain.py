"""The passes over chains, on given log-densities, through Python and through the C API."""

import c_api
import numpy as np
import pytest
from chains import enumerated, forward, path_density, recursed
from hypothesis import given, settings
from hypothesis import strategies as st

from mixem._kernels.structures.chain import chain_pass
from mixem._kernels.support import runtime


def passed(goal, logs, initial, transition, lengths=None, threads=2, weight=None, **options):
    joint, bounds = logs.T.copy(), np.cumsum([0, *(lengths or [len(logs)])])
    owners = np.zeros(len(bounds) - 1, np.intp)
    results = chain_pass(
        goal, joint, bounds, owners, weight, initial[None], transition[None], threads, **options
    )
    return results[0], joint.T


def problem(rng, n, k, kind):
    logs, initial = rng.normal(size=(n, k)) * 2, rng.dirichlet(np.ones(k))
    transition = rng.dirichlet(np.ones(k), k)
    if kind == "forbidden":
        transition = np.triu(transition) + np.eye(k) * 0.01
        logs *= 100
    if kind == "slow":  # it never forgets within a segment
        transition, logs = np.eye(k) + 1e-5 * transition, logs / 100
    if kind == "rare":
        transition, logs = np.eye(k) + 1e-38 * (1 + transition), logs * 30
    if kind == "labelled":
        logs[rng.random((n, k)) < 0.3] = -np.inf
        logs[np.arange(n), rng.integers(k, size=n)] = -1e4
    if kind == "tied":
        transition, logs = np.ones((k, k)) + np.eye(k), np.log(rng.integers(1, 3, (n, k)))
    return logs, initial, transition / transition.sum(axis=1, keepdims=True)


KINDS = ["plain", "forbidden", "slow", "rare", "labelled", "tied"]


def assert_right(reference, logs, initial, transition):
    total, posterior, counts, best = reference(logs, initial, transition)
    results, found = passed("smooth", logs, initial, transition)
    np.testing.assert_allclose(results[0], total, 1e-12, 1e-12)
    np.testing.assert_allclose(found, posterior, atol=1e-8)
    np.testing.assert_allclose(results[1:], np.r_[posterior[0], counts.ravel()], 1e-8, 1e-8)
    assert (results[1 + len(initial) :][transition.ravel() == 0] == 0).all()

    copies = 5  # enough for a series in each vector lane, which is another kernel
    results, found = passed(
        "smooth", np.tile(logs, (copies, 1)), initial, transition, [len(logs)] * copies
    )
    np.testing.assert_allclose(results[0] / copies, total, 1e-12, 1e-12)
    np.testing.assert_allclose(found[-len(logs) :], posterior, atol=1e-8)
    np.testing.assert_allclose(
        results[1:] / copies, np.r_[posterior[0], counts.ravel()], 1e-8, 1e-8
    )

    by_row, path = np.empty(len(logs)), np.empty(len(logs), np.int64)
    filtered = passed("filter", logs, initial, transition, log_density=by_row)[1]
    expected = forward(logs, initial, transition)
    np.testing.assert_allclose(by_row, expected[0], 1e-9, 1e-9)
    np.testing.assert_allclose(filtered, np.exp(expected[1]), atol=1e-9)

    density = passed("path", logs, initial, transition, label=path)[0][0]
    recomputed = path_density(logs, initial, transition, path)
    np.testing.assert_allclose([density, recomputed], best, 1e-12, 1e-12)


@settings(max_examples=60)
@given(st.integers(1, 5), st.integers(1, 4), st.sampled_from(KINDS), st.integers(0, 999))
def test_against_all_paths(n, k, kind, seed):
    assert_right(enumerated, *problem(np.random.default_rng(seed), n, k, kind))


@pytest.fixture(params=runtime.instruction_sets())
def instruction_set(request):
    before = runtime.instruction_set()
    runtime.use_instruction_set(request.param)
    yield
    runtime.use_instruction_set(before)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "k"), [(4003, 2), (2001, 5), (2100, 19)])
def test_a_series_that_is_cut(n, k, kind):
    assert_right(recursed, *problem(np.random.default_rng(0), n, k, kind))


@pytest.mark.parametrize("goal", ["smooth", "filter"])
@pytest.mark.parametrize("kind", ["plain", "forbidden"])
def test_bits_depend_on_neither_threads_nor_other_data_sets(goal, kind):
    lengths = [1, 30_000, 7, 2500, 1, 2, 999, 64, 5]
    logs, *model = problem(np.random.default_rng(1), sum(lengths), 3, kind)
    results, states = passed(goal, logs, *model, lengths, threads=1)
    again = passed(goal, logs, *model, lengths, threads=3)
    assert np.array_equal(results, again[0])
    assert np.array_equal(states, again[1])
    alone = [passed(goal, item, *model) for item in np.split(logs, np.cumsum(lengths)[:-1])]
    np.testing.assert_allclose(states, np.vstack([each[1] for each in alone]), atol=1e-12)
    joint, sets = logs.T.copy(), np.arange(len(lengths))
    models = [np.repeat(values[None], len(sets), axis=0) for values in model]
    by_set = chain_pass(goal, joint, np.cumsum([0, *lengths]), sets, None, *models, 3)
    assert np.array_equal(joint.T, np.vstack([each[1] for each in alone]))
    assert np.array_equal(by_set, [each[0] for each in alone])
    np.testing.assert_allclose(results[0], sum(item[0][0] for item in alone), 1e-13)


def test_more_series_than_a_round_holds():
    logs, initial, transition = problem(np.random.default_rng(2), 6000, 8, "plain")
    weight = np.arange(3000) % 3.0
    results = passed("smooth", logs, initial, transition, [2] * 3000, weight=weight)[0]
    pairs = initial[:, None] * np.exp(logs[::2, :, None] + logs[1::2, None]) * transition
    totals = pairs.sum(axis=(1, 2))
    np.testing.assert_allclose(results[0], weight @ np.log(totals))
    np.testing.assert_allclose(results[9:], np.tensordot(weight / totals, pairs, 1).ravel())


@pytest.mark.parametrize("kind", ["plain", "forbidden"])
def test_drawn_paths_follow_the_posterior(kind):
    logs, initial, transition = problem(np.random.default_rng(3), 5, 3, kind)
    logs /= abs(logs).max()
    _, posterior, counts, _ = enumerated(logs, initial, transition)
    seeds = np.arange(4000, dtype=np.uint64)
    many = np.tile(logs, (4000, 1)), initial, transition, [5] * 4000
    results, states = passed("smooth", *many, draws=1, seeds=seeds)
    assert set(states.ravel()) == {0, 1}
    np.testing.assert_allclose(states.reshape(4000, 5, 3).mean(axis=0), posterior, atol=0.03)
    np.testing.assert_allclose(results[4:] / 4000, counts.ravel(), atol=0.06)
    shares = passed("smooth", logs, initial, transition, draws=10**6, seeds=seeds[:1])[1]
    np.testing.assert_allclose(shares, posterior, atol=0.003)


def c_call(name, logs, initial, transition, bounds, *outputs, weight=None, short=0):
    count = 0 if bounds is None else len(bounds) - 1
    chain = c_api.Chain(
        len(initial), *map(c_api.address, (initial, transition)), count, c_api.address(bounds)
    )
    size = c_api.api.chain_workspace_size(*logs.shape, 2) - short
    return c_api.call_within(size, name, c_api.data(logs, weight), chain, *outputs)


@pytest.mark.parametrize("kind", ["plain", "forbidden"])
def test_from_c(kind):
    logs, initial, transition = problem(np.random.default_rng(4), 2600, 3, kind)
    bounds, weight = np.array([0, 2500, 2501, 2600]), np.repeat([2.0, 1, 0.5], [2500, 1, 99])
    parts = [recursed(each, initial, transition) for each in np.split(logs, bounds[1:-1])]
    total, _, counts, best = (
        sum(
            w * np.asarray(part[i] if i != 1 else 0)
            for w, part in zip([2, 1, 0.5], parts, strict=True)
        )
        for i in range(4)
    )
    posterior, statistics = np.empty(logs.shape), np.empty(13)
    given = np.asfortranarray(logs), initial, transition
    assert c_call("chain_posterior", *given, bounds, posterior, statistics, weight=weight) == 0
    expected = np.vstack([part[1] for part in parts]) * weight[:, None]
    np.testing.assert_allclose(posterior, expected, atol=1e-8)
    first = expected[bounds[:-1]].sum(axis=0)
    np.testing.assert_allclose(statistics, np.r_[total, first, counts.ravel()], 1e-8, 1e-8)
    path, density = np.empty(2600, np.int64), np.empty(1)
    assert c_call("chain_path", *given, bounds, None, density, weight=weight) == 0
    np.testing.assert_allclose(density, best)
    assert c_call("chain_path", *given, None, path, density) == 0
    np.testing.assert_allclose(density, recursed(*given)[3])
    np.testing.assert_allclose(density, path_density(*given, path))


@pytest.mark.parametrize("name", ["chain_posterior", "chain_path"])
def test_c_refusals(name):
    logs, initial, transition = problem(np.random.default_rng(5), 6, 2, "plain")

    def status(logs=logs, initial=initial, transition=transition, bounds=None, **more):
        return c_call(name, logs, initial, transition, bounds, None, None, **more)

    assert status() == status(logs[:0]) == c_api.OK
    assert status(short=1) == c_api.SMALL_WORKSPACE
    assert status(initial=2 * initial) == status(transition=-transition) == c_api.BAD_MODEL
    for bounds in ([0, 5], [1, 6], [0, 3, 3, 6], [0, 9, 6]):
        assert status(bounds=np.array(bounds)) == c_api.BAD_SIZE
    assert status(weight=np.arange(6.0)) == c_api.BAD_WEIGHT
    for value in (np.nan, np.inf, -np.inf):
        assert status(np.where(np.arange(6)[:, None] == 3, value, logs)) == c_api.BAD_DATA
