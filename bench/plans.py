"""A fit from C beside a set of a batch from Python: the same data, default calls, one run.

The calls go through ctypes, as in the tests. The batch from Python is given one long Sample, which
is its cheapest form.
"""

import sys

import numpy as np
from common import DATA, begin, seconds, show

import mixem
from mixem.cli.small_models import MODELS, ROWS, data_sets
from mixem.data.sets import as_data_sets

sys.path.append(str(DATA.parent))
from c_api import address, api
from c_plans import FromC, described

SETS = 2000


def compare(name: str) -> list:
    options = MODELS[name]().fit.keywords
    data = as_data_sets(data_sets(name, SETS), None)
    keys, sample = np.arange(SETS).repeat(ROWS), described(data.sample)
    compiled = FromC(mixem.Plan(**options), data.sample)
    parameters = np.empty(compiled.layout.size)
    workspace = np.empty(api.plan_workspace_size(compiled.address, ROWS, 1), np.uint8)
    sets = [described(data.sample_of(index)) for index in range(SETS)]
    calls = [(compiled.address, address(each), parameters.ctypes.data) for each in sets]
    rest = None, 1, workspace.ctypes.data, len(workspace)
    ways = [
        lambda: mixem.fit_many(data.sample, by=keys, threads=1, **options),
        lambda: [api.plan_fit(*call, *rest) for call in calls],
        lambda: mixem.fit_many(data.sample, by=keys, **options),
        lambda: compiled.fit_many(sample, data.bounds, threads=0),
    ]
    times = np.min([[seconds(way) for way in ways] for _ in range(7)], axis=0) / SETS * 1e6
    assert np.array_equal(ways[3]()[1], ways[2]()._outcome.theta, equal_nan=True)
    return [name, *times[:2], times[1] / times[0], *times[2:], times[3] / times[2]]


if __name__ == "__main__":
    begin()
    print(f"Microseconds for a set of {ROWS} rows: on one thread, and then on all")
    mixtures = [name for name in MODELS if "family" in getattr(MODELS[name]().fit, "keywords", ())]
    header = ["model", "fit_many", "plan_fit", "ratio", "fit_many", "plan_fit_many", "ratio"]
    show(header, map(compare, mixtures))
