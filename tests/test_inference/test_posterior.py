"""The Gibbs sampler against exact posteriors, and against draws from the prior."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import mixem
from mixem._kernels.support.table import Table
from mixem._kernels.vector.sweep import sweep
from mixem.inference.posterior.diagnostics import mixing

pytestmark = pytest.mark.filterwarnings(
    "ignore::mixem.DegenerateWarning", "ignore::mixem.ConvergenceWarning"
)
TEN = np.array([-2.1, -1.6, -1.2, -0.9, -0.2, 0.4, 1.3, 1.9, 2.2, 3.0])
LABELS = np.array(list(itertools.product([0, 1], repeat=10)))
MEMBERS = np.stack([1 - LABELS, LABELS], axis=1)  # (labellings, k, rows)
NORMAL_PRIOR = {"mean": 0.5, "shrinkage": 0.5, "df": 7, "scale": 6}


def assert_mean(values, expected, error=0.0):
    """Of (chains, draws, ...), within 4.5 standard errors."""
    flat = values.reshape(*values.shape[:2], -1).transpose(2, 0, 1)
    part = flat.std(axis=(1, 2)) / np.sqrt(mixing(np.ascontiguousarray(flat))[1])
    off = abs(flat.mean(axis=(1, 2)) - np.ravel(expected))
    assert (off <= 4.5 * np.hypot(part, np.ravel(error)) + 1e-12).all(), (off, part, error)


def normal_parts(x):
    """For each labelling: the log evidence, and the means and variances that it expects."""
    mean, shrinkage, df, scale = NORMAL_PRIOR.values()
    n = MEMBERS.sum(axis=2)
    center = (shrinkage * mean + MEMBERS @ x) / (shrinkage + n)
    spread = scale + shrinkage * mean**2 + MEMBERS @ x**2 - (shrinkage + n) * center**2
    logs = special.gammaln((df + n) / 2) - (df + n) / 2 * np.log(spread) - np.log(shrinkage + n) / 2
    return logs.sum(axis=1), center, spread / (df + n - 2)


@pytest.mark.parametrize("known", [[], [0, 1, 9]])
def test_ten_normal_rows_against_all_their_labellings(known):
    label = np.full(10, -1)
    label[known] = TEN[known] > 0
    logs, means, variances = normal_parts(TEN)
    counts = MEMBERS.sum(axis=2) + 2
    logs += special.gammaln(counts).sum(axis=1)
    chances = special.softmax(np.where(((label < 0) | (label == LABELS)).all(1), logs, -np.inf))
    prior = mixem.Prior(concentration=2, **NORMAL_PRIOR)
    fit = mixem.fit(mixem.Sample(TEN, label=label), k=2, prior=prior)
    draws = mixem.sample_posterior(fit, chains=100, draws=400).draws
    weights, mean, variance = (
        draws["weights"],
        draws["mean"][..., 0],
        draws["covariance"][..., 0, 0],
    )
    for found, exact in [
        (weights**2, counts * (counts + 1) / (14 * 15)),
        (weights * mean, counts / 14 * means),
        (variance, variances),
    ]:
        if not known:  # only sums over the components have a meaning
            found, exact = found.sum(axis=-1), exact.sum(axis=-1)
        assert_mean(found, chances @ exact)


def test_a_chain_of_ten_rows_against_all_its_paths():
    x = TEN[[0, 2, 1, 7, 9, 8, 5, 3, 4, 6]]
    logs, means, _ = normal_parts(x)
    moves = MEMBERS[..., :-1] @ MEMBERS[..., 1:].swapaxes(1, 2) + [[3, 1], [1, 3]]
    logs += special.betaln(moves[..., 0], moves[..., 1]).sum(axis=1)
    prior = mixem.Prior(concentration=[[3, 1], [1, 3]], **NORMAL_PRIOR)
    fit = mixem.fit(x, k=2, latent=mixem.Markov(), prior=prior)
    draws = mixem.sample_posterior(fit, chains=100, draws=300).draws
    staying = moves[:, [0, 1], [0, 1]] / moves.sum(axis=2)
    first = (1 + MEMBERS[..., 0]) / 3
    chances = special.softmax(logs)
    assert_mean(np.trace(draws["transition"], 0, 2, 3), chances @ staying.sum(axis=1))
    found = (draws["initial"] * draws["mean"][..., 0]).sum(axis=2)
    assert_mean(found, chances @ (first * means).sum(axis=1))


# The others are checked by weighing draws from the prior with their likelihood.
PROPOSALS = 200_000


def assert_as_weighed(fit, prior, proposed, log_likelihood):
    posterior = mixem.sample_posterior(fit, prior=prior, chains=100, draws=200, warmup=50)
    chances = special.softmax(log_likelihood)
    assert 1 / (chances @ chances) > 500
    for name, values in proposed.items():
        # Bounded, since variances have heavy tails.
        values = np.arctan(values.reshape(PROPOSALS, -1))
        expected = chances @ values
        error = np.sqrt(chances**2 @ (values - expected) ** 2)
        assert_mean(np.arctan(posterior.draws[name]), expected, error)


def mixed_rows(weights, logs, sample):
    """From log-densities (proposals, k, rows)."""
    allowed = (sample.label < 0) | (sample.label == np.arange(2)[:, None])
    rows = np.log((weights[..., None] * np.exp(logs) * allowed).sum(axis=1))
    return rows @ sample._weights


def normal_logs(x, mean, covariance):
    """Of rows of two columns, with gaps."""
    logs = []
    for row in x:
        seen = np.flatnonzero(~np.isnan(row))
        away, part = row[seen] - mean[..., seen], covariance[..., seen[:, None], seen]
        log = stats.norm.logpdf(away[..., 0], scale=np.sqrt(part[..., 0, 0]))
        if len(seen) == 2:
            slope = part[..., 0, 1] / part[..., 0, 0]
            rest = np.sqrt(part[..., 1, 1] - slope * part[..., 0, 1])
            log += stats.norm.logpdf(away[..., 1], slope * away[..., 0], rest)
        logs.append(log)
    return np.stack(logs, axis=-1)


GAPPY = mixem.Sample(
    [[-1, -0.6], [1.2, 1.5], [np.nan, 1.1], [-0.4, np.nan], [0.9, np.nan], [0.3, -0.2]],
    label=[0, 1, -1, -1, 1, -1],
    weight=[1, 1, 4, 1, 2, 1],
)


@pytest.mark.parametrize(
    "structure", ["full", "tied", "diag", "spherical", "EII", "VII", "EEI", "VVI", "EEE", "VVV"]
)
def test_normal_structures_with_gaps_weights_and_labels(structure):
    rng = np.random.default_rng(1)
    code = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}.get(
        structure, structure
    )
    # Each component adds the same density, of which its mean takes one power.
    times = 2 if code[0] == "E" else 1
    power, scale, count = times * (7 + 2 + 2 - 1), times * 6, PROPOSALS * 2 // times
    if code[2] != "I":
        covariance = stats.invwishart(power - 3, scale * np.eye(2)).rvs(count, rng)
    elif code[1] == "I":
        covariance = 2 * scale / rng.chisquare(2 * power - 2, (count, 1, 1)) * np.eye(2)
    else:
        covariance = scale / rng.chisquare(power - 2, (count, 2, 1)) * np.eye(2)
    covariance = covariance.repeat(times, axis=0).reshape(PROPOSALS, 2, 2, 2)
    noise = np.linalg.cholesky(covariance / 0.5) @ rng.normal(size=(PROPOSALS, 2, 2, 1))
    mean, weights = 0.5 + noise[..., 0], rng.dirichlet([1, 1], PROPOSALS)
    stored = {
        "tied": covariance[:, 0],
        "diag": covariance.diagonal(0, 2, 3),
        "spherical": covariance[..., 0, 0],
    }
    prior = mixem.Prior(**NORMAL_PRIOR)
    assert_as_weighed(
        mixem.fit(GAPPY, mixem.Normal(structure), prior=prior),
        prior,
        {"weights": weights, "mean": mean, "covariance": stored.get(structure, covariance)},
        mixed_rows(weights, normal_logs(GAPPY.x, mean, covariance), GAPPY),
    )


@pytest.mark.parametrize("stationary", [False, True])
def test_chains_with_gaps_and_repeated_series(stationary):
    rng = np.random.default_rng(2)
    x = np.array([[-1, -0.6], [np.nan, 1.1], [np.nan, np.nan], [1.2, 1.5], [0.9, np.nan], [0, 1]])
    label, weight = [0, -1, -1, 1, 1, -1], [1, 1, 1, 1, 2, 2]
    sample = mixem.Sample(x, label=label, weight=weight, sequence=[0, 0, 0, 0, 1, 1])
    covariance = stats.invwishart(7, 6 * np.eye(2)).rvs((PROPOSALS, 2), rng)
    noise = np.linalg.cholesky(covariance / 0.5) @ rng.normal(size=(PROPOSALS, 2, 2, 1))
    mean, transition = 0.5 + noise[..., 0], rng.dirichlet([1, 1], (PROPOSALS, 2))
    initial = rng.dirichlet([1, 1], PROPOSALS)
    if stationary:
        initial = transition[:, [1, 0], [0, 1]] / transition[:, [1, 0], [0, 1]].sum(1)[:, None]
    densities = np.insert(np.exp(normal_logs(np.delete(x, 2, 0), mean, covariance)), 2, 1, axis=2)
    densities *= (sample.label < 0) | (sample.label == np.arange(2)[:, None])
    total = 0
    for rows, times in [(range(4), 1), (range(4, 6), 2)]:
        ahead = initial
        for row in rows:
            ahead = ((ahead * densities[..., row])[..., None] * transition).sum(axis=1)
        total += times * np.log(ahead.sum(axis=1))
    prior = mixem.Prior(**NORMAL_PRIOR)
    fit = mixem.fit(sample, latent=mixem.Markov(stationary=stationary), prior=prior)
    proposed = {
        "mean": mean,
        "covariance": covariance,
        "initial": initial,
        "transition": transition,
    }
    assert_as_weighed(fit, prior, proposed, total)


def test_known_means_covariances_and_weights():
    rng = np.random.default_rng(3)
    first = stats.invwishart(8, 6 * np.eye(2) + 0.5 * 1.5**2).rvs(PROPOSALS, rng)
    covariance = np.stack([first, np.broadcast_to(np.eye(2), first.shape)], axis=1)
    mean = np.stack([-np.ones((PROPOSALS, 2)), rng.normal(0.5, 2**0.5, (PROPOSALS, 2))], axis=1)
    weights = np.tile([0.3, 0.7], (PROPOSALS, 1))
    fixed = {"mean": [[-1, -1], None], "covariance": [None, np.eye(2)], "weights": [0.3, 0.7]}
    prior = mixem.Prior(**NORMAL_PRIOR)
    assert_as_weighed(
        mixem.fit(GAPPY, fixed=fixed, prior=prior),
        prior,
        {"weights": weights, "mean": mean, "covariance": covariance},
        mixed_rows(weights, normal_logs(GAPPY.x, mean, covariance), GAPPY),
    )


X = np.array([1, 4, 2, np.nan, 3, 1])
COPIES = np.array([1, 1, 3, 1, 1, 2])
SIZES = np.array([4, 5, 6, 4, 4, 7])


def average(values):
    """A missing cell adds nothing to the average row."""
    return np.nansum((values + 0 * X) * COPIES) / COPIES.sum()


@pytest.mark.parametrize("name", ["Poisson", "Exponential", "Binomial", "Geometric", "Categorical"])
def test_conjugate_families(name):
    """The prior is a flat one after 1.5 average rows."""
    rng, shape, x, fields = np.random.default_rng(4), (PROPOSALS, 2, 1), X, {}
    family = getattr(mixem, name)()
    if name == "Poisson":
        fields = {"exposure": SIZES}
        values = rng.gamma(1 + 1.5 * average(X), 1 / (1.5 * average(SIZES)), shape)
        logs = stats.poisson.logpmf(X, values * SIZES)
    elif name == "Exponential":
        values = 1 / rng.gamma(1 + 1.5 * average(1), 1 / (1.5 * average(X)), shape)
        logs = stats.expon.logpdf(X, scale=values)
    elif name == "Binomial":
        fields = {"trials": SIZES}
        values = rng.beta(1 + 1.5 * average(X), 1 + 1.5 * average(SIZES - X), shape)
        logs = stats.binom.logpmf(X, SIZES, values)
    elif name == "Geometric":
        values = rng.beta(1 + 1.5 * average(1), 1 + 1.5 * average(X - 1), shape)
        logs = stats.geom.logpmf(X, values)
    else:
        x = X - 1
        values = rng.dirichlet([1 + 1.5 * average(x == level) for level in range(4)], shape[:2])
        logs = np.log(values[..., np.nan_to_num(x).astype(int)])
    sample = mixem.Sample(x, weight=COPIES, label=[0, 1, -1, -1, -1, -1], **fields)
    weights = rng.dirichlet([2, 1], PROPOSALS)
    assert_as_weighed(
        mixem.fit(sample, family),
        mixem.Prior(concentration=[2, 1], shrinkage=1.5),
        {"weights": weights, family.parameters[0]: values},
        mixed_rows(weights, np.where(np.isnan(X), 0, logs), sample),
    )


def test_groups_with_an_excess_of_zeros():
    rng, x = np.random.default_rng(5), np.array([0, 0, 0, 1, 2, 0, 0, 0])
    rate, weights = (
        rng.gamma(1 + 2 * x.mean(), 1 / 2, (PROPOSALS, 1)),
        rng.dirichlet([1, 1], PROPOSALS),
    )
    pairs = x.reshape(4, 2)
    counting = stats.poisson.pmf(pairs, rate[..., None]).prod(axis=2)
    likelihood = weights[:, :1] * (pairs == 0).all(axis=1) + weights[:, 1:] * counting
    sample = mixem.Sample(x, group=np.arange(8) // 2)
    fit = mixem.fit(sample, [mixem.PointMass(0), mixem.Poisson()])
    proposed = {"weights": weights, "rate": rate}
    assert_as_weighed(fit, mixem.Prior(shrinkage=2), proposed, np.log(likelihood).sum(axis=1))


def test_the_truth_has_a_uniform_rank_among_the_draws():
    """Simulation-based calibration (Talts and others 2018), on quantities that need no labels."""
    rng, prior, ranks = np.random.default_rng(6), mixem.Prior(**NORMAL_PRIOR), []

    def quantities(weights, mean, covariance):
        terms = [weights**2, weights * mean[..., 0], mean[..., 1] ** 2, covariance[..., 0, 1]]
        return np.stack([term.sum(axis=-1) for term in terms], axis=-1)

    for _ in range(150):
        covariance = stats.invwishart(7, 6 * np.eye(2)).rvs(2, rng)
        mean = np.array([rng.multivariate_normal([0.5, 0.5], each / 0.5) for each in covariance])
        truth = mixem.Mixture(
            mixem.Normal(), rng.dirichlet([1, 1]), mean=mean, covariance=covariance
        )
        x = truth.sample(15, rng)[0]
        x[:3, 0] = x[3:5, 1] = np.nan
        fit = mixem.fit(x, k=2, prior=prior, n_init=1)
        draws = mixem.sample_posterior(fit, chains=19, draws=4, warmup=40, seed=rng).draws
        ranks.append(
            (quantities(**draws)[:, -1] < quantities(truth.weights, **truth.params)).sum(0)
        )
    for each in np.transpose(ranks):
        assert stats.chisquare(np.bincount(each // 4, minlength=5)).pvalue > 0.002


@pytest.mark.parametrize(
    ("trials", "chance"), [(7, 0.8), (70, 0.45), (3200, 0.01), (10**9, 1 - 4e-8)]
)
def test_the_copies_of_a_row_are_shared_out_binomially(trials, chance):
    count = 200_000
    table = Table(np.log([[chance, 1 - chance]]), np.array([0, 1]), np.array([1.0 * trials]), None)
    seeds = np.random.default_rng(0).bit_generator.random_raw(count)
    plan = (np.zeros(count, np.intp), "given", "counts", np.zeros((count, 2)), None, None, None, 1)
    drawn = sweep(table, *plan, draws=1, seeds=seeds)[:, 1]
    values, seen = np.unique(drawn, return_counts=True)
    off = seen.cumsum() / count - stats.binom.cdf(values, trials, chance)
    assert abs(off).max() < 1.95 / np.sqrt(count)  # Kolmogorov's bound at 0.1%
