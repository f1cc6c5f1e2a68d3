"""The coefficients of `estimates()`, beside those of R's glm, flexmix and lme4. It needs all three.

Differences of estimates are in standard errors, and those of standard errors in percent.
"""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, begin, show

import mixem
from mixem import Bernoulli, Normal, Poisson, Regression, Sample

SLEEP = Path(mixem.datasets.__file__).parent / "sleep.csv"


def compared(name: str, path: Path, call: str, fit: mixem.Fit, most: float) -> list[object]:
    """`most` is the percentage by which the standard errors may differ."""
    words = ["Rscript", Path(__file__).parent / "peers" / "estimates.R", path, call]
    output = subprocess.run([*map(str, words)], capture_output=True, check=True, text=True)
    estimate, error = np.loadtxt(output.stdout.splitlines(), ndmin=2).T
    ours = pd.DataFrame(fit.estimates()).query("parameter == 'coef'")
    apart = (abs(ours.estimate - estimate) / error).max()
    percent = 100 * abs(ours.standard_error / error - 1).max()
    if apart > 0.05 or percent > most:
        raise SystemExit(f"{name}: R has {estimate} +- {error}, and mixem has\n{ours}")
    return [name, path.stem, len(ours), float(apart), float(percent)]


def sample_of(path: Path, y: str, terms: list[str], group: object = None) -> Sample:
    t = pd.read_csv(path)
    covariates = t[terms] if terms else None
    return Sample(t[y], covariates=covariates, group=None if group is None else t[group])


def generalised(table: str, y: str, terms: list[str], group: str, response: mixem.Family):
    path, formula = DATA / f"{table}.csv", f"{y} ~ {' + '.join(terms)}"
    family = "poisson" if isinstance(response, Poisson) else "binomial"
    fit = mixem.fit(sample_of(path, y, terms), Regression(response=response), 1, tol=1e-10)
    call = f"glm({formula}, {family}, t, control = list(epsilon = 1e-14))"
    yield compared(f"glm, {family}", path, call, fit, 0.01)
    fit = mixem.fit_mixed(sample_of(path, y, terms, group), response, tol=1e-10)
    call = f"glmer({formula} + (1 | {group}), t, {family}, nAGQ = 25)"
    yield compared(f"glmer, {family}", path, call, fit, 0.5)


def mixture(table: str, y: str, term: str, response: mixem.Family, most: float) -> list[object]:
    """flexmix starts from our partition, so that it finds the same optimum in the same order."""
    path, family = DATA / f"{table}.csv", "poisson" if isinstance(response, Poisson) else "gaussian"
    sample = sample_of(path, y, [term])
    fit = mixem.fit(sample, Regression(response=response), 2, tol=1e-10)
    start = ", ".join(map(str, fit.model.predict(sample) + 1))
    call = (
        f"flexmix({y} ~ {term}, t, cluster = c({start}), model = FLXMRglm(family = '{family}'), "
        "control = tight)"
    )
    return compared(f"flexmix, {family}", path, call, fit, most)


def cases():
    yield from generalised("epilepsy", "seizures", ["baseline", "treated"], "subject", Poisson())
    yield from generalised("bacteria", "present", ["active", "week"], "child", Bernoulli())
    yield mixture("fabric", "faults", "log_length", Poisson(), 1)
    yield mixture("tone", "tuned", "stretchratio", Normal(), 1)
    fit = mixem.fit_mixed(mixem.datasets.sleep(), slopes=["days"], tol=1e-10)
    call = "lmer(reaction ~ days + (days | subject), t, REML = FALSE)"
    yield compared("lmer, random slopes", SLEEP, call, fit, 0.1)
    path = DATA / "penicillin.csv"
    fit = mixem.fit_mixed(sample_of(path, "diameter", [], ["plate", "sample"]), tol=1e-10)
    call = "lmer(diameter ~ (1 | plate) + (1 | sample), t, REML = FALSE)"
    yield compared("lmer, crossed factors", path, call, fit, 0.1)


if __name__ == "__main__":
    begin()
    show(["peer", "data", "coefficients", "estimates", "standard errors, %"], cases())
