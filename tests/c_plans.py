"""The functions of a plan through ctypes, on Python's Samples."""

import ctypes
from ctypes import POINTER, c_char_p, c_int, c_ssize_t, c_void_p

import c_api
import numpy as np
from c_api import api, struct

import mixem

ARRAYS = ("label", "stratified", "group", "sequence", "upper", "window", "row_windows")
TABLES = ("trials", "exposure", "covariates", "concomitants", "error_variance")
STATUSES = {"converged": c_api.OK, "max_iter": c_api.MAX_ITER, "degenerate": c_api.DEGENERATE}

Field = struct(values=c_void_p, columns=c_ssize_t)
Sample = struct(data=c_api.Data, **dict.fromkeys(ARRAYS, c_void_p), **dict.fromkeys(TABLES, Field))
Parameter = struct(
    name=c_char_p, offset=c_ssize_t, size=c_ssize_t, ndim=c_ssize_t, shape=POINTER(c_ssize_t)
)
Layout = struct(
    **dict.fromkeys(("k", "d", "size", "n_free", "statistics_size", "count"), c_ssize_t),
    parameters=POINTER(Parameter),
    needs_gil=c_int,
)


def described(sample):
    sample = sample if isinstance(sample, mixem.Sample) else mixem.Sample(sample)
    found = Sample(c_api.data(sample.x, sample.weight))
    found.owners = [sample]
    for name in (*ARRAYS[:-1], *TABLES):
        if (values := getattr(sample, name)) is None:
            continue
        kind = {"stratified": bool, "label": np.int64, "group": np.int64, "sequence": np.int64}
        values = np.transpose(values) if name == "window" else values
        found.owners.append(values := np.array(values, kind.get(name, float), order="C"))
        if name in TABLES:
            setattr(found, name, Field(values.ctypes.data, int(np.prod(values.shape[1:]))))
        else:
            setattr(found, "row_windows" if values.ndim == 2 else name, values.ctypes.data)
    return found


def ask_for_layout(plan_address, sample, flags=0):
    """The status, the layout's address, and the sentence."""
    address, why = c_void_p(1), ctypes.create_string_buffer(b"\xff" * 300)
    status = api.plan_layout(
        plan_address, c_api.address(sample), flags, ctypes.byref(address), why, 300
    )
    return status, address.value, why.value.decode()


class FromC:
    """A plan's layout for samples like one. Unless it `may_take_gil`, no call can use Python."""

    def __init__(self, plan, like, may_take_gil=False):
        self.address = None
        status, self.address, why = ask_for_layout(plan.address, described(like), not may_take_gil)
        assert status == c_api.OK, why
        self.layout = Layout.from_address(self.address)

    def __del__(self):
        api.layout_release(self.address)

    def call(self, name, sample, *arguments, threads=1, short=0):
        sample = sample if isinstance(sample, Sample) else described(sample)
        team = max(threads, 0) if name == "plan_fit_many" else 1
        size = api.plan_workspace_size(self.address, max(sample.data.n, 0), team) - short
        return c_api.call_within(size, name, self.address, sample, *arguments, threads=threads)

    def fit(self, sample, **options):
        """The status, the parameters and the report."""
        parameters, report = np.full(self.layout.size, -7.0), c_api.Report()
        return self.call("plan_fit", sample, parameters, report, **options), parameters, report

    def fit_many(self, sample, bounds, **options):
        bounds, count = np.asarray(bounds, np.intp), len(bounds) - 1
        parameters, statuses = (
            np.full((count, self.layout.size), np.nan),
            np.full(count, 99, np.intc),
        )
        reports = (c_api.Report * count)()
        batch = c_api.Batch(
            count, bounds.ctypes.data, statuses.ctypes.data, ctypes.addressof(reports)
        )
        assert self.call("plan_fit_many", sample, batch, parameters, **options) == c_api.OK
        return statuses, parameters, reports

    def step(self, sample, parameters):
        """The log-likelihood, the M-step's status, and the new parameters."""
        statistics, update = np.full(self.layout.statistics_size, np.nan), parameters.copy()
        assert self.call("plan_expect", sample, parameters, statistics) == c_api.OK
        return statistics[0], self.call("plan_maximize", sample, statistics, update), update

    def predict(self, sample, parameters, wanted=(True, True, True)):
        """The status, and the log-densities, posteriors and labels that are wanted."""
        n, k = len(sample), self.layout.k
        outputs = np.full(n, 7.0), np.full((n, k), 7.0), np.full(n, 7, np.int64)
        given = [array if asked else None for array, asked in zip(outputs, wanted, strict=True)]
        return self.call("plan_predict", sample, parameters, *given), *given
