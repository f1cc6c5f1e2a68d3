"""RW Table 6.1 for every solver, the solvers on larger models, and scikit-learn on overlap."""

import numpy as np
from common import at_best_threads, begin, redner_walker, seconds, show

import mixem
from mixem.cli.workloads import clusters

METHODS = [
    "em", "relaxed", "aitken", "squarem", "conjugate-gradient", "scoring", "newton",
    "quasi-newton", "auto", "stochastic",
]  # fmt: skip
SEPARATIONS = [0.2, 0.5, 1, 1.5, 2, 3, 4, 6]
SAMPLES = 9


def cost(x: np.ndarray, start: mixem.Mixture, method: str) -> tuple[float, float]:
    """Sweeps and milliseconds of the whole call, the check of convergence included."""
    fits = []

    def run() -> None:
        fits.append(mixem.fit(x, init=start, method=method, max_iter=30_000))

    time = seconds(run)
    if time < 0.05:
        time = seconds(run, 7)
    return fits[0].n_passes, 1e3 * time


def table_6_1() -> None:
    problems = [[redner_walker(s, 1000, seed) for seed in range(SAMPLES)] for s in SEPARATIONS]
    costs = np.array([[[cost(*one, m) for m in METHODS] for one in row] for row in problems])
    header = ["separation", *map(str, SEPARATIONS)]
    for index, title in enumerate(["sweeps", "milliseconds"]):
        print(f"Median {title} to tol=1e-4 over {SAMPLES} samples of 1,000 rows")
        medians = np.median(costs[..., index], axis=1).T
        gain = costs[..., METHODS.index("em"), index] / costs[..., METHODS.index("auto"), index]
        rows = [[method, *row] for method, row in zip(METHODS, medians, strict=True)]
        show(header, [*rows, ["em / auto", *np.median(gain, axis=1)]])
        close = np.median(gain[np.array(SEPARATIONS) <= 2])
        print(f"em / auto over all samples at separations up to 2: {close:.0f}\n")


def larger_models() -> None:
    print("Median milliseconds over 3 samples of overlapping clusters, from one k-means++ start")
    shapes = [(5000, 1, 2), (5000, 3, 5), (10_000, 10, 8), (20_000, 30, 10)]
    methods = [method for method in METHODS if method not in ("scoring", "stochastic")]
    medians = []
    for n, d, k in shapes:
        samples = [clusters(n, d, k, "full", gap=3, seed=seed)[0] for seed in range(3)]
        starts = [mixem.fit(x, k=k, n_init=1, max_iter=0).model for x in samples]
        pairs = list(zip(samples, starts, strict=True))
        medians.append([np.median([cost(*pair, m)[1] for pair in pairs]) for m in methods])
    header = ["parameters", *(str(k * (d + 1) * (d + 2) // 2 - 1) for _, d, k in shapes)]
    show(header, [[m, *row] for m, row in zip(methods, np.transpose(medians), strict=True)])


def against_scikit_learn() -> None:
    from sklearn.mixture import GaussianMixture

    print("Seconds to come within 0.001 of the optimum: 100,000 rows at separation 2")
    x, start = redner_walker(2, 100_000, seed=0)
    optimum = mixem.fit(x, init=start, tol=1e-8).log_likelihood
    trace = mixem.fit(x, init=start, method="em", tol=1e-5, max_iter=10**5).trace
    needed = int(np.argmax(trace >= optimum - 1e-3))  # so the peer stops as early as it may
    peer = GaussianMixture(
        2, tol=0, reg_covar=0, max_iter=needed, init_params="random_from_data",
        weights_init=start.weights, means_init=start.params["mean"],
        precisions_init=1 / start.params["covariance"],
    )  # fmt: skip
    theirs = at_best_threads(lambda: seconds(lambda: peer.fit(x)))
    ours = seconds(lambda: mixem.fit(x, init=start, tol=1e-3), 5)
    assert peer.score(x) * len(x) >= optimum - 1.001e-3
    assert mixem.fit(x, init=start, tol=1e-3).log_likelihood >= optimum - 1e-3
    show(
        ["EM iterations", "scikit-learn", "mixem", "ratio"], [[needed, theirs, ours, theirs / ours]]
    )


if __name__ == "__main__":
    import sys

    begin()
    for part in (table_6_1, larger_models, against_scikit_learn):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
