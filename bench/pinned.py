"""Whether a change keeps every result to the bit, and what it does to the time of small calls.

`pinned.py FILE [PATTERN]` records about two thousand seeded calls if the file is new, and otherwise
compares with it: all calls, or those whose names match the regular expression. The bits depend on
the machine, so record before the change and on the same one. A change that only alters rounding
must still not end at a lower log-likelihood, so those are listed apart.
"""

import json
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import begin, seconds, show, table_data, uneven_clusters

import mixem
from mixem import Sample

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))  # ahead of scripts with those names
import mixed_models
import state_spaces
from cases import CASES, STRUCTURE_FIELDS, remade
from reference import METHODS, STRATEGIES
from small_fits import small_models

LARGE_METHODS = ["incremental", "sparse", "sparse-incremental", "kd-tree", "scalable"]
FAITHFUL, IRIS = table_data("faithful", 2), table_data("iris", 4)
CHAINS = {
    "default": {"latent": mixem.Markov()},
    "stationary": {"latent": mixem.Markov(stationary=True)},
    "with a prior": {"latent": mixem.Markov(), "prior": mixem.Prior(concentration=2)},
    "by EM": {"latent": mixem.Markov(), "method": "em", "max_iter": 30},
}
CONTINUOUS_METHODS = ["auto", "em", "squarem", "quasi-newton"]
Calls = Iterator[tuple[str, Callable[[], Any]]]


def in_chunks(sample: Sample, size: int) -> mixem.Chunks:
    return mixem.Chunks([remade(sample, slice(i, i + size)) for i in range(0, len(sample), size)])


def with_fields(sample: Sample, labels: np.ndarray) -> dict[str, Sample]:
    rng, x = np.random.default_rng(0), sample.x
    known = np.where(rng.random(len(x)) < 0.2, labels, -1)
    changes = {
        "weight": {"weight": rng.uniform(0, 3, len(x))},
        "label": {"label": known},
        "stratified": {"label": known, "stratified": True},
        "gaps": {"x": np.where(rng.random(x.shape) < 0.1, np.nan, x)},
    }
    if x.shape[1] == 1:
        changes["upper"] = {"upper": x[:, 0] + rng.choice([0, 0, 1, np.inf], len(x))}
        changes["window"] = {"window": (x.min() - 0.01, np.inf)}
    return {name: remade(sample, **fields) for name, fields in changes.items()}


def of_family(case: Any) -> Calls:
    (sample, labels), model = case.labelled(200), case.model
    fit = partial(mixem.fit, family=model.family, k=2)
    yield "default", partial(fit, sample)
    yield "three", partial(fit, sample, k=3, max_iter=200)
    yield "prior", partial(fit, sample, prior="default")
    yield "fixed", partial(fit, sample, init=model, fixed="weights")
    yield "partition", partial(fit, sample, init=labels)
    yield "chunks", partial(fit, in_chunks(sample, 70))
    yield "batch", partial(mixem.fit_many, [sample, case.sample(60, 1)], model.family, 2)
    for method in [*METHODS, *LARGE_METHODS]:
        yield method, partial(fit, sample, init="k-means++", n_init=1, method=method, max_iter=30)
    for name, rows in with_fields(sample, labels).items():
        yield name, partial(fit, rows)
        yield f"{name} by row", lambda rows=rows: [model.logpdf(rows), model.posterior(rows)]
    for name, fields in STRUCTURE_FIELDS.items():
        yield f"structure {name}", partial(fit, remade(sample, **fields(labels)))
    for name, options in CHAINS.items():
        yield f"chain {name}", partial(fit, sample, **options)
    yield "field", partial(fit, sample, latent=mixem.Potts((10, 20)))
    for method in ("observed", "empirical"):
        yield method, lambda m=method: mixem.standard_errors(fit(sample, init=model), method=m)
    for kind in ("nonparametric", "parametric", "weighted"):
        yield kind, lambda k=kind: mixem.bootstrap(fit(sample, init=model), replicates=9, kind=k)


def of_continuous_models() -> Calls:
    for m, d in [(1, 1), (1, 3), (2, 2), (3, 4)]:
        truth = state_spaces.random_space(0, m, d)
        x = truth.sample(200, 0)[0]
        for name, rows in {"complete": x, "missing": state_spaces.with_gaps(x, 0.1)}.items():
            name, fit = f"state space {m} x {d}, {name}", partial(mixem.fit_state_space, rows)
            yield f"{name}: default", partial(fit, m, max_iter=300)
            for method in CONTINUOUS_METHODS:
                known = {"init": truth, "fixed": state_spaces.KNOWN, "max_iter": 100}
                yield f"{name}: {method}", partial(fit, method=method, **known)
    shapes = {"intercept": {}, "slope": {"slopes": 1}, "crossed": {"crossed": (5,)}}
    for kind in mixed_models.RESPONSES:
        for shape, options in shapes.items():
            sample, truth = mixed_models.simulated(kind, **options)
            fit = partial(mixem.fit_mixed, sample, truth.response, max_iter=100)
            yield f"mixed {kind}, {shape}: default", partial(fit, slopes=truth.slopes)
            for method in CONTINUOUS_METHODS * (shape != "crossed"):
                yield f"mixed {kind}, {shape}: {method}", partial(fit, init=truth, method=method)


def calls() -> Calls:
    yield from of_continuous_models()
    for name, model in small_models.MODELS.items():
        yield f"batch of {name}", partial(model().fit_many, small_models.data_sets(name, 30))
    for family, case in CASES.items():
        yield from ((f"{family}: {name}", call) for name, call in of_family(case))
    rng = np.random.default_rng(0)
    large, huge = uneven_clusters(rng, 30_000, 3, 5, 4), uneven_clusters(rng, 400_000, 2, 3, 2)
    for name, x, k in [("iris", IRIS, 4), ("tied", IRIS.round(), 3), ("large", large, 5)]:
        for init in STRATEGIES:
            yield f"{name}: {init}", partial(mixem.fit, x, k=k, init=init)
        for method in LARGE_METHODS:
            yield f"{name}: {method}", partial(mixem.fit, x, k=k, method=method, n_init=2)
        yield f"{name}: floor", partial(mixem.fit, x, k=k, floor=0.1)
        yield f"{name}: single", partial(mixem.fit, x, k=k, precision="single")
        yield f"{name}: chunks", partial(mixem.fit, in_chunks(Sample(x), 7000), k=k)
        yield f"{name}: online", lambda x=x, k=k: mixem.OnlineMixture(k=k).partial_fit(x).model
    yield "huge", partial(mixem.fit, huge, k=3)
    for criterion in ("bic", "icl", "held-out"):
        yield criterion, lambda c=criterion: mixem.select(FAITHFUL, k=[1, 2, 3], criterion=c).table


def flat(result: Any) -> Iterator[Any]:
    if isinstance(result, mixem.Fit):
        names = ("log_likelihood", "status", "message", "n_passes", "trace", "icl", "floor")
        result = [result._model, *(getattr(result, name, None) for name in names)]
    if isinstance(result, mixem.Mixture | mixem.StateSpace | mixem.MixedModel):
        result = [getattr(result, "weights", None), dict(result.params)]
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, list | tuple | mixem.Fits):
        for part in result:
            yield from flat(part)
    else:
        yield result.tolist() if isinstance(result, np.ndarray) else result


def digest(call: Callable[[], Any]) -> tuple[str, list[float]]:
    """A checksum of the result or else the error's message, and the log-likelihoods of any fits."""
    try:
        result = call()
    except ValueError as error:
        return str(error), []
    values = result.log_likelihood if isinstance(result, mixem.Fit | mixem.Fits) else []
    return str(zlib.crc32(repr(list(flat(result))).encode())), np.ravel(values).tolist()


def timings() -> dict[str, float]:
    sets, fit = np.random.default_rng(0).normal(size=(500, 100)), mixem.fit(FAITHFUL, k=2)
    sets[:, :40] += 5
    timed = {
        "one step": partial(mixem.fit, FAITHFUL, init=fit.model, max_iter=1),
        "faithful": partial(mixem.fit, FAITHFUL, k=2),
        "iris": partial(mixem.fit, IRIS, k=3),
        "Poisson": partial(mixem.fit, CASES["poisson"].sample(200), mixem.Poisson(), 2),
        "500 sets": partial(mixem.fit_many, sets, k=2),
        "one logpdf": partial(fit.model.logpdf, FAITHFUL[:1]),
    }
    return {name: 1e3 * seconds(call, 60) for name, call in timed.items()}


def compare(before: dict[str, Any], now: dict[str, Any]) -> bool:
    """Print what differs, and return whether anything does."""
    changed = [name for name, (text, _) in now.items() if text != before[name][0]]
    print(f"{len(changed)} of {len(now)} calls differ:", ", ".join(changed[:40]))
    for name in changed:
        (old_text, old), (text, new) = before[name], now[name]
        if not (old_text.isdecimal() and text.isdecimal()):
            print(f"{name}: was {old_text!r:.200}, is {text!r:.200}")
        elif old and not (gain := np.subtract(new, old)).min() > -1e-3:
            print(f"{name}: the log-likelihood changes by {gain.min():.4g}")
    return bool(changed)


if __name__ == "__main__":
    begin(quietly=True)
    path, pattern = Path(sys.argv[1]), "".join(sys.argv[2:])
    results = {name: digest(call) for name, call in calls() if re.search(pattern, name)}
    now = {"results": results, "ms": {} if pattern else timings()}
    if not path.exists():
        path.write_text(json.dumps(now, indent=0))
    before = json.loads(path.read_text())
    has_changed = compare(before["results"], results)
    if not pattern:
        times = [[name, before["ms"][name], time] for name, time in now["ms"].items()]
        show(["call", "ms before", "ms now"], times)
    sys.exit(has_changed)
