"""One EM iteration of other families at a million rows, beside NumPy, and flexmix or mixtools.

Both NumPy versions compute their statistics once and use matrix products. The plain one has the
usual n x k arrays. The tuned one keeps the components on the first axis and works in place. All
must agree with mixem after three iterations before anything is timed. Then come the
cost of missing cells, and the algorithms for Student t. --quick leaves out R.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import at_best_threads, begin, seconds, show
from scipy import special

import mixem
from mixem.cli.workloads import clusters, seconds_per_iteration

ROWS, R_ROWS, K, CHECKED = 1_000_000, 100_000, 4, 3


def gamma_estimate(means):
    gap = np.log(means[:, 1:]) - means[:, :1]
    shape = 0.5 / gap
    for _ in range(8):
        shape -= (np.log(shape) - special.digamma(shape) - gap) / (
            1 / shape - special.polygamma(1, shape)
        )
    return shape, means[:, 1:] / shape


# Statistics by row; from parameters to coefficients and log partition; from means to parameters.
NUMPY = {
    "poisson": (lambda x: x, lambda rate: (np.log(rate), rate), lambda means: (means,)),
    "gamma": (
        lambda x: np.hstack([np.log(x), x]),
        lambda shape, scale: (
            np.hstack([shape - 1, -1 / scale]),
            special.gammaln(shape) + shape * np.log(scale),
        ),
        gamma_estimate,
    ),
    "bernoulli": (lambda x: x, lambda p: (special.logit(p), -np.log1p(-p)), lambda means: (means,)),
}


def plain_em(name, statistics, start, iterations):
    _, coefficients, estimate = NUMPY[name]
    weights, params = start.weights, tuple(start.params.values())
    for _ in range(iterations):
        natural, log_partition = coefficients(*params)
        joint = statistics.T @ natural.T + (np.log(weights) - log_partition.sum(axis=1))
        top = joint.max(axis=1, keepdims=True)
        posterior = np.exp(joint - top)
        total = posterior.sum(axis=1, keepdims=True)
        posterior /= total
        log_likelihood = top.sum() + np.log(total).sum()
        counts = posterior.sum(axis=0)
        weights, params = (
            counts / counts.sum(),
            estimate(posterior.T @ statistics.T / counts[:, None]),
        )
    return params, log_likelihood


def tuned_em(name, statistics, start, iterations):
    _, coefficients, estimate = NUMPY[name]
    weights, params = start.weights, tuple(start.params.values())
    joint = np.empty((start.k, statistics.shape[1]))
    for _ in range(iterations):
        natural, log_partition = coefficients(*params)
        np.matmul(natural, statistics, out=joint)
        joint += (np.log(weights) - log_partition.sum(axis=1))[:, None]
        top = joint.max(axis=0)
        joint -= top
        total = np.exp(joint, out=joint).sum(axis=0)
        joint /= total
        log_likelihood = top.sum() + np.log(total).sum()
        counts = joint.sum(axis=1)
        weights, params = counts / counts.sum(), estimate(joint @ statistics.T / counts[:, None])
    return params, log_likelihood


def ours(data, start, iterations):
    return mixem.fit(data, init=start, method="em", tol=0, max_iter=iterations).model


def models():
    rng, weights = np.random.default_rng(0), np.full(K, 1 / K)
    yield "poisson", mixem.Mixture(mixem.Poisson(), weights, rate=[2, 5, 9, 15])
    # Hardly any of these rows repeat, so that both sweep them all.
    yield "poisson", mixem.Mixture(mixem.Poisson(), weights, rate=rng.uniform(900, 1100, (K, 3)))
    yield "gamma", mixem.Mixture(mixem.Gamma(), weights, shape=[2, 6, 15, 30], scale=[1] * K)
    yield "bernoulli", mixem.Mixture(mixem.Bernoulli(), weights, p=rng.uniform(0.3, 0.7, (K, 50)))


def in_r(name, x, start):
    """Seconds for a million rows, from a tenth of them. None if the package is not installed."""
    probe = ["Rscript", "-e", f"library({'mixtools' if name == 'gamma' else 'flexmix'})"]
    if (
        "--quick" in sys.argv
        or not shutil.which("Rscript")
        or subprocess.run(probe, capture_output=True).returncode
    ):
        return None
    with tempfile.TemporaryDirectory() as folder:
        x[:R_ROWS].tofile(Path(folder, "x"))
        start.posterior(x[:R_ROWS]).tofile(Path(folder, "posterior"))
        np.concatenate([start.weights, *map(np.ravel, start.params.values())]).tofile(
            Path(folder, "start")
        )
        script = Path(__file__).parent / "peers" / "families.R"
        call = ["Rscript", script, folder, name, *map(str, [R_ROWS, x.shape[1], K, 2, 2, 6])]
        _, short, long = map(float, subprocess.check_output(call).split())
    return (long - short) / 4 * ROWS / R_ROWS


def compare(name, start):
    x = start.sample(ROWS, 0)[0]
    statistics = np.ascontiguousarray(NUMPY[name][0](x).T)
    expected = ours(x, start, CHECKED).params.values()

    def peer(em):
        np.testing.assert_allclose(em(name, statistics, start, CHECKED)[0], [*expected], rtol=1e-8)

        def difference():
            short, long = (seconds(lambda t=t: em(name, statistics, start, t), 3) for t in (1, 4))
            return (long - short) / 3

        return at_best_threads(difference)

    plain, tuned = peer(plain_em), peer(tuned_em)
    our_result = seconds_per_iteration(lambda t: ours(x, start, t), 1.5, 3)
    r = in_r(name, x, start)
    times = [1e3 * time if time else "" for time in (r, plain, tuned, our_result)]
    return [name, x.shape[1], *times, plain / our_result, tuned / our_result]


def missing_cells(d):
    x, start = clusters(512_000 * 8 // d, d, 8, "full")
    gaps = np.where(np.random.default_rng(0).random(x.shape) < 0.1, np.nan, x)
    whole, holed = (
        seconds_per_iteration(lambda t, v=v: ours(v, start, t), 1, 3) for v in (x, gaps)
    )
    return [len(x), d, 1e3 * whole, 1e3 * holed, holed / whole]


def student(algorithm):
    rng, row = np.random.default_rng(0), [algorithm]
    for df in (3, 30):
        truth = mixem.Mixture(
            mixem.StudentT(),
            [0.3, 0.3, 0.4],
            mean=rng.normal(size=(3, 4)) * 3,
            scale=[np.eye(4)] * 3,
            df=[df] * 3,
        )
        x, labels = truth.sample(20_000, 0)
        for method in ("em", "auto"):
            family = mixem.StudentT(algorithm=algorithm)

            def call(x=x, family=family, labels=labels, method=method):
                return mixem.fit(x, family, init=labels, method=method)

            row.append(f"{call().n_passes} ({1e3 * seconds(call, 2):.0f})")
    return row


if __name__ == "__main__":
    begin()
    print(f"Milliseconds per iteration, with k = {K}")
    show(
        ["family", "d", "R", "plain", "tuned", "mixem", "over plain", "over tuned"],
        (compare(*each) for each in models()),
    )
    print("Milliseconds per iteration with k = 8, complete and with 10% of the cells missing")
    show(["n", "d", "complete", "missing", "ratio"], map(missing_cells, (8, 32)))
    print("Student t: sweeps (milliseconds) to convergence")
    header = ["algorithm", "df 3, em", "auto", "df 30, em", "auto"]
    show(header, map(student, ("px", "ecm", "multicycle", "ecme")))
