"""What the default call answers on real and messy tables, beside scikit-learn's and mclust's.

Each gets the true number of classes and full covariances, and is fitted to three quarters of the
rows. Agreement is the adjusted Rand index of its clusters with the classes, and the held-out figure
is the median log-density of the other rows. All are means over five splits and seeds. mclust runs
with its own choice of structure, since its full model fails on tied columns. The column "auto" is
the agreement of mixem with family="auto". It has no held-out figure, since its probabilities of
levels do not compare with densities.
"""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import at_best_threads, begin, seconds, show, uneven_clusters
from sklearn import datasets
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import mixem

SPLITS = 5
PEERS = Path(__file__).parent / "peers"
HAS_R = shutil.which("Rscript") is not None
Table = tuple[str, np.ndarray, np.ndarray]


def real_tables(folder: Path) -> Iterator[Table]:
    for name in ("iris", "wine", "breast_cancer", "digits"):
        yield name, *getattr(datasets, f"load_{name}")(return_X_y=True)
    if HAS_R:
        subprocess.run(["Rscript", PEERS / "tables.R", folder], check=True)
    for path in sorted(folder.glob("*.csv")):
        table = np.loadtxt(path, delimiter=",", skiprows=1)
        yield path.stem, table[:, :-1], table[:, -1]


def messy_tables() -> Iterator[Table]:
    rng = np.random.default_rng(0)
    group = rng.choice(4, 1200, p=[0.4, 0.3, 0.2, 0.1])
    x = 3 * rng.normal(size=(4, 5))[group] + uneven_clusters(rng, 1200, 5, 1, 0)
    yield "five-point scales", np.round(x / 3).clip(-2, 2), group
    yield "a detection limit", np.maximum(x, np.quantile(x, 0.3, axis=0)), group
    yield "mixed units", x * 10.0 ** np.arange(-4, 6, 2), group
    yield "a column of totals", np.c_[x, x.sum(axis=1)], group
    blank = rng.random(1200) < 0.15
    yield "rows of zeros", x * ~blank[:, None], np.where(blank, 4, group)
    wrong = np.arange(1200) < 4
    yield "a code of 9999", np.where(wrong[:, None], 9999, x), np.where(wrong, 4, group)


def by_mixem(x: np.ndarray, unseen: np.ndarray, k: int, seed: int) -> tuple:
    fit = mixem.fit(x, k=k, seed=seed)
    took = seconds(lambda: mixem.fit(x, k=k, seed=seed), 2)
    return fit.model.predict(x), fit.model.logpdf(unseen), took, fit.floor is not None


def by_auto(x: np.ndarray, k: int, seed: int) -> np.ndarray:
    return mixem.fit(x, "auto", k, seed=seed).model.predict(x)


def by_sklearn(x: np.ndarray, unseen: np.ndarray, k: int, seed: int) -> tuple:
    model = GaussianMixture(k, random_state=seed)
    took = at_best_threads(lambda: seconds(lambda: model.fit(x), 2))
    return model.predict(x), model.score_samples(unseen), took


def by_mclust(x: np.ndarray, unseen: np.ndarray, k: int, folder: Path) -> tuple:
    np.savetxt(folder / "seen", x)
    np.savetxt(folder / "unseen", unseen)
    run = ["Rscript", PEERS / "answers.R", folder / "seen", folder / "unseen", str(k)]
    lines = subprocess.run(run, capture_output=True, text=True, check=True).stdout.splitlines()
    labels, logs, took = (np.array(line.split(), float) for line in lines)
    return labels, logs, took[0]


def compare(name: str, x: np.ndarray, classes: np.ndarray, folder: Path) -> list[Any]:
    k, figures, rests, automatic = len(np.unique(classes)), [], [], []
    for seed in range(SPLITS):
        seen = np.random.default_rng(seed).permutation(len(x)) % 4 > 0
        *ours, on_floor = by_mixem(x[seen], x[~seen], k, seed)
        answers = [ours, by_sklearn(x[seen], x[~seen], k, seed)]
        if HAS_R and seed == 0:  # it takes up to minutes
            answers.append(by_mclust(x[seen], x[~seen], k, folder))
        scores = np.full((3, 3), np.nan)
        for column, (labels, logs, took) in zip(scores.T, answers, strict=False):
            column[:] = adjusted_rand_score(classes[seen], labels), np.median(logs), 1e3 * took
        figures.append(scores.ravel())
        rests.append(on_floor)
        automatic.append(adjusted_rand_score(classes[seen], by_auto(x[seen], k, seed)))
    means = [*np.nanmean(figures, axis=0).tolist(), float(np.mean(automatic))]
    return [name, *x.shape, k, sum(rests), *means]


if __name__ == "__main__":
    begin()
    header = ["table", "n", "d", "k", "on floor"]
    for figure in ("agreement", "held out", "ms"):
        header += [figure, "sklearn", "mclust"]
    with tempfile.TemporaryDirectory() as name:
        tables = [*real_tables(Path(name)), *messy_tables()]
        rows = show([*header, "auto"], (compare(*table, Path(name)) for table in tables))
    values = np.array([row[4:] for row in rows])
    ratios = (values[:, 8] / values[:, 7])[values[:, 0] > SPLITS / 2]
    print("Mean agreement of mixem, scikit-learn and mclust:", values[:, 1:4].mean(0).round(3))
    print('Mean agreement of mixem with family="auto":', values[:, -1].mean().round(3))
    print(
        f"On the {len(ratios)} tied tables, scikit-learn takes {np.exp(np.log(ratios).mean()):.2f} "
        f"times as long (from {ratios.min():.2f} to {ratios.max():.2f})"
    )
