"""Whole default fits of mixed models, beside lme4. It needs R with lme4.

With the argument `reml`, only fits by REML on 50,000 rows are compared, in under a minute.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import begin, seconds, show

import mixem

RESPONSES = {"gaussian": mixem.Normal(), "binomial": mixem.Bernoulli(), "poisson": mixem.Poisson()}


def compared(
    family: str, groups: int, rows: int, *, slope: bool = False, second: int = 0, reml: bool = False
) -> list[object]:
    """glmer has quadrature only for one intercept. Elsewhere it has the cheaper Laplace rule."""
    rng, n = np.random.default_rng(0), groups * rows
    t = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    t["g"], t["h"] = np.arange(n) // rows, rng.integers(max(second, 1), size=n)
    eta = t[list("abc")] @ [0.5, -0.3, 0.2] + rng.normal(size=groups)[t.g]
    eta += slope * t.a * rng.normal(0, 0.5, groups)[t.g] + rng.normal(0, 0.5, second + 1)[t.h]
    drawn = {
        "gaussian": rng.normal(eta),
        "binomial": (eta > rng.logistic(size=n)).astype(int),
        "poisson": rng.poisson(np.exp(eta)),
    }
    t["y"], nodes = drawn[family], 1 if slope or second else 15
    effects = f"({'a' if slope else 1} | g)" + " + (1 | h)" * bool(second)
    sample = mixem.Sample(t.y, covariates=t[list("abc")], group=t[["g", "h"] if second else ["g"]])
    call = partial(mixem.fit_mixed, sample, RESPONSES[family], slopes=["a"] * slope, reml=reml)
    fit, ours = call(), seconds(call, 3)
    with tempfile.TemporaryDirectory() as folder:
        t.to_csv(path := Path(folder, "rows.csv"), index=False)
        script = Path(__file__).parent / "peers" / "mixed.R"
        words = ["Rscript", script, path, f"y ~ a + b + c + {effects}", family, nodes, reml]
        output = subprocess.run([*map(str, words)], capture_output=True, check=True, text=True)
    theirs, *coef = map(float, output.stdout.split())
    np.testing.assert_allclose(fit.model.params["coef"], coef, atol=1e-4 if reml else 0.02)
    size = f"{groups:,} of {rows}" + f", by {second}" * bool(second)
    return [family, effects, size, fit.n_passes, ours, theirs, theirs / ours]


if __name__ == "__main__":
    begin()
    cases = [
        partial(compared, "binomial", 2000, 20),
        partial(compared, "poisson", 2000, 20),
        partial(compared, "gaussian", 2000, 20, slope=True),
        partial(compared, "gaussian", 2000, 20, second=500),
        partial(compared, "gaussian", 18, 10, slope=True),
        partial(compared, "binomial", 2000, 20, slope=True),
        partial(compared, "binomial", 500, 20, second=50),
    ]
    restricted = [
        partial(compared, "gaussian", 2500, 20, reml=True),
        partial(compared, "gaussian", 2500, 20, slope=True, reml=True),
        partial(compared, "gaussian", 10_000, 5, slope=True, reml=True),
        partial(compared, "gaussian", 2500, 20, second=50, reml=True),
        partial(compared, "gaussian", 2500, 20, second=500, reml=True),
    ]
    cases = restricted if "reml" in sys.argv[1:] else cases
    header = ["response", "effects", "groups", "passes", "s", "lme4", "ratio"]
    show(header, (case() for case in cases))
