"""Fits a plan to regressions on Python's threads, through cffi, which needs no compiler."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from cffi import FFI

import mixem

ffi = FFI()
header = Path(mixem.get_include(), "mixem.h").read_text()
ffi.cdef(header.split("/* BEGIN DECLARATIONS */")[1].split("/* END DECLARATIONS */")[0])
api = ffi.cast("const mixem_api *", mixem.c_api_address())


def as_sample(y, covariates):
    """Of contiguous doubles, which the caller keeps alive. cffi sets the other fields to zero."""
    data = {"x": ffi.from_buffer(y), "n": len(y), "d": 1, "row_stride": 8, "column_stride": 8}
    field = {"values": ffi.from_buffer("double[]", covariates), "columns": covariates.shape[1]}
    return ffi.new("mixem_sample *", {"data": data, "covariates": field})


def fit_regressions(plan, responses, covariates):
    """Returns a model for each row of `responses`, on the same covariates."""
    responses, covariates = (np.ascontiguousarray(each, float) for each in (responses, covariates))
    if responses.shape[1] != len(covariates):
        raise ValueError("each response needs a value for each row of the covariates")
    found, why = ffi.new("const mixem_layout **"), ffi.new("char[200]")
    pointer = ffi.cast("const mixem_plan *", plan.address)
    if api.plan_layout(pointer, as_sample(responses[0], covariates), 0, found, why, len(why)) < 0:
        raise ValueError(ffi.string(why).decode())
    layout = ffi.gc(found[0], api.layout_release)
    size = api.plan_workspace_size(layout, len(covariates), 1)

    def fit(y):
        parameters, workspace = np.empty(layout.size), np.empty(size, np.uint8)
        status = api.plan_fit(
            layout, as_sample(y, covariates), ffi.from_buffer("double[]", parameters), ffi.NULL, 1,
            ffi.from_buffer(workspace), size,
        )  # fmt: skip
        if status < 0:
            raise ValueError(ffi.string(api.message(status)).decode())
        return plan.model(parameters)

    with ThreadPoolExecutor() as pool:  # cffi releases the GIL for each call
        return list(pool.map(fit, responses))
