"""Hidden Potts fields: an iteration beside dipy's, the coupling's bias, phantoms, and a volume.

Words on the command line choose among "speed", "bias", "phantoms" and "volume". The first needs
`pip install dipy`.
"""

import resource
import sys
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import begin, show
from scipy.optimize import linear_sum_assignment

import mixem
from mixem import HiddenField, Normal, Potts
from mixem.cli.workloads import seconds_per_iteration


def phantom(shape: tuple[int, ...], k: int) -> np.ndarray:
    """A ball, with smaller and smaller ones inside it."""
    axes = np.meshgrid(
        *(np.linspace(-1, 1, n, dtype=np.float32) for n in shape), sparse=True, indexing="ij"
    )
    labels = (sum(axis**2 for axis in axes) < 0.85).astype(np.int8)
    for c in range(2, k):
        center = [0.45 * np.cos(2.2 * c), 0.45 * np.sin(2.2 * c), 0]
        labels[sum((a - m) ** 2 for a, m in zip(axes, center, strict=False)) < 0.8 / c**2] = c
    return labels.ravel()


def accuracy(found: np.ndarray, labels: np.ndarray, k: int) -> float:
    table = np.bincount(found * k + labels, minlength=k * k).reshape(k, k)
    return float(table[linear_sum_assignment(-table)].sum() / len(labels))


def speed() -> None:
    from dipy.segment.tissue import TissueClassifierHMRF

    shape = (64, 64, 64)
    x = np.random.default_rng(0).normal(10 + 2.0 * phantom(shape, 3))
    start = HiddenField(Normal(), [1 / 3] * 3, shape, 0.5, mean=[10, 12, 14], covariance=[1] * 3)

    def theirs(iterations: int) -> object:
        classifier = TissueClassifierHMRF(verbose=False)
        return classifier.classify(x.reshape(shape), 3, 0.1, tolerance=0, max_iter=iterations)

    def ours(method: str, iterations: int) -> object:
        return mixem.fit(x, init=start, method=method, tol=0, max_iter=iterations)

    peer = seconds_per_iteration(theirs, 1, 2)
    our_result = {name: seconds_per_iteration(partial(ours, name), 1, 3) for name in ("auto", "em")}
    rows = [
        [name, 1e3 * seconds, 1e3 * peer, peer / seconds] for name, seconds in our_result.items()
    ]
    show(["64 x 64 x 64, k = 3", "ms", "dipy", "ratio"], rows)


def estimates() -> Iterator[list[object]]:
    for shape, couplings in [((96, 96), (0, 0.5, 0.9)), ((24, 24, 24), (0.25, 0.5))]:
        for coupling in couplings:
            row: list[object] = [" x ".join(map(str, shape)), coupling]
            for gap, method in [(3, "auto"), (2, "auto"), (1.5, "auto"), (1.5, "stochastic")]:
                params = {"mean": gap * np.arange(3), "covariance": np.ones(3)}
                truth = HiddenField(Normal(), [1 / 3] * 3, shape, coupling, **params)
                fit = partial(mixem.fit, k=3, latent=Potts(shape), method=method)
                found = [fit(truth.sample(seed=seed)[0]).model.coupling for seed in range(4)]
                row.append(f"{np.mean(found):.2f} ({np.std(found, ddof=1):.2f})")
            yield row


def segmented(shape: tuple[int, ...], d: int, k: int, gap: float, seeds: int = 5) -> list[object]:
    labels, found = phantom(shape, k), []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        mean = rng.permutation(k)[:, None] if d == 1 else rng.normal(size=(k, d)) / np.sqrt(2)
        x = rng.normal(gap * mean[labels])
        truth = mixem.Mixture(
            Normal(), np.bincount(labels) / len(labels), mean=gap * mean, covariance=[np.eye(d)] * k
        )
        began = time.perf_counter()
        fit = mixem.fit(x, k=k, latent=Potts(shape))
        seconds = time.perf_counter() - began
        scores = (accuracy(model.predict(x), labels, k) for model in (truth, fit.model))
        found.append([*scores, fit.converged, seconds])
    plain, ours, converged, seconds = np.array(found).T
    name = " x ".join(map(str, shape))
    return [name, d, k, plain.mean(), ours.mean(), ours.min(), int(converged.sum()), seconds.mean()]


if __name__ == "__main__":
    begin()
    wanted = sys.argv[1:] or ["speed", "bias", "phantoms", "volume"]
    header = ["sites", "d", "k", "true mixture", "field", "at worst", "converged", "seconds"]
    if "speed" in wanted:
        speed()
    if "bias" in wanted:
        show(["sites", "coupling", "gap 3", "2", "1.5", "1.5, stochastic"], estimates())
    if "phantoms" in wanted:
        cases = [
            ((64, 64), 1, 3, 1.4), ((128, 128), 1, 2, 1), ((128, 128), 1, 3, 1.3),
            ((128, 128), 1, 5, 1.5), ((128, 128), 3, 5, 1.5), ((512, 512), 1, 4, 1.3),
            ((48, 48, 48), 1, 3, 1.1),
        ]  # fmt: skip
        show(header, (segmented(*case) for case in cases))
    if "volume" in wanted:
        show(header, [segmented((256, 256, 256), 1, 3, 1.5, seeds=1)])
        print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
