"""What Dask adds to an iteration, on two worker processes over loopback."""

import pickle

import dask.array as da
import numpy as np
import psutil
from common import begin, show
from dask.distributed import Client, LocalCluster

import mixem
from mixem.cli.workloads import clusters, seconds_per_iteration

D, K = 8, 8
SIZES = [(20_000, 2), (20_000, 20), (20_000, 100), (10_000_000, 2), (10_000_000, 20)]
MODEL = clusters(1, D, K, "full", gap=5)[1]


def drawn(rows, partitions):
    def draw(block_id):
        return MODEL.sample(rows // partitions, block_id[0])[0]

    chunks = ((rows // partitions,) * partitions, (D,))
    return da.map_blocks(draw, chunks=chunks, meta=np.zeros((0, D))).persist()


def em(data, **options):
    return lambda count: mixem.fit(data, init=MODEL, method="em", tol=0, max_iter=count, **options)


def loopback_bytes(run, iterations):
    before = psutil.net_io_counters(pernic=True)["lo"].bytes_sent
    run(iterations)
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before


def rows():
    for n, partitions in SIZES:
        array = drawn(n, partitions)
        remote = seconds_per_iteration(em(array), 3, 2)
        moved = (loopback_bytes(em(array), 12) - loopback_bytes(em(array), 2)) / 10
        x = array.compute()
        local = seconds_per_iteration(em(x), 1, 2)
        one, other = (mixem.fit(data, init=MODEL).model._theta for data in (array, x))
        error = float(abs(one - other).max() / abs(other).max())
        yield [n, partitions, 1e3 * remote, 1e3 * local, moved / partitions / 1e3, error]


if __name__ == "__main__":
    begin()
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster, Client(cluster):
        header = ["rows", "partitions", "Dask, ms", "local, ms", "kB for a partition", "difference"]
        show(header, rows())
    print(f"the model takes {len(pickle.dumps(MODEL._theta)):,} bytes")
