"""mixem.h through ctypes, which releases the GIL. It also pins the layout of the table."""

import ctypes
from ctypes import c_char_p, c_double, c_int, c_size_t, c_ssize_t, c_uint64, c_void_p

import numpy as np
from reference import COVARIANCES

import mixem

OK, MAX_ITER, DEGENERATE, IMPRECISE = range(4)
NULL_POINTER, BAD_SIZE, BAD_OPTION, SMALL_WORKSPACE = range(-1, -5, -1)
BAD_MODEL, BAD_DATA, BAD_WEIGHT, TOO_FEW_ROWS = range(-5, -9, -1)
BAD_PLAN, BAD_FIELDS, NO_MEMORY, NEEDS_GIL, PYTHON_ERROR = range(-9, -14, -1)
STEP, FIT = range(2)


def struct(**fields):
    return type("Struct", (ctypes.Structure,), {"_fields_": list(fields.items())})


def function(*arguments):
    return ctypes.CFUNCTYPE(c_int, *arguments, c_int, c_void_p, c_size_t)


Data = struct(
    x=c_void_p, n=c_ssize_t, d=c_ssize_t, row_stride=c_ssize_t, column_stride=c_ssize_t,
    type=c_int, weight=c_void_p,
)  # fmt: skip
Normal = struct(
    k=c_ssize_t, d=c_ssize_t, structure=c_int, weights=c_void_p, mean=c_void_p, covariance=c_void_p
)
Options = struct(tol=c_double, max_iter=c_ssize_t, seed=c_uint64, n_init=c_int)
Report = struct(log_likelihood=c_double, n_iter=c_ssize_t, n_passes=c_ssize_t)
Cells = struct(k=c_ssize_t, d=c_ssize_t, family=c_int, weights=c_void_p, params=c_void_p)
Batch = struct(count=c_ssize_t, bounds=c_void_p, statuses=c_void_p, reports=c_void_p)
Chain = struct(k=c_ssize_t, initial=c_void_p, transition=c_void_p, count=c_ssize_t, bounds=c_void_p)
Table = struct(
    version=c_int,
    message=ctypes.CFUNCTYPE(c_char_p, c_int),
    workspace_size=ctypes.CFUNCTYPE(c_size_t, c_int, *[c_ssize_t] * 3, c_int, c_int),
    statistics_size=ctypes.CFUNCTYPE(c_ssize_t, c_ssize_t, c_ssize_t, c_int),
    posterior=function(*[c_void_p] * 4),
    linear_sweep=function(c_void_p, c_ssize_t, *[c_void_p] * 3),
    normal_sweep=function(*[c_void_p] * 3),
    merge=ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_ssize_t, c_int),
    normal_maximize=function(*[c_void_p] * 2),
    normal_fit=function(*[c_void_p] * 4),
    normal_predict=function(*[c_void_p] * 5),
    cells_workspace_size=ctypes.CFUNCTYPE(c_size_t, c_int, *[c_ssize_t] * 3, c_int),
    cells_fit=function(*[c_void_p] * 5),
    cells_predict=function(*[c_void_p] * 6),
    normal_fit_many=function(*[c_void_p] * 4),
    cells_fit_many=function(*[c_void_p] * 5),
    weights_workspace_size=ctypes.CFUNCTYPE(c_size_t, c_ssize_t, c_ssize_t, c_int),
    weights_fit=function(c_void_p, c_int, *[c_void_p] * 3),
    chain_workspace_size=ctypes.CFUNCTYPE(c_size_t, c_ssize_t, c_ssize_t, c_int),
    chain_posterior=function(*[c_void_p] * 4),
    chain_path=function(*[c_void_p] * 4),
    plan_of=ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object),
    plan_layout=ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_int, c_void_p, c_void_p, c_size_t),
    layout_release=ctypes.CFUNCTYPE(None, c_void_p),
    plan_workspace_size=ctypes.CFUNCTYPE(c_size_t, c_void_p, c_ssize_t, c_int),
    plan_fit=function(*[c_void_p] * 4),
    plan_fit_many=function(*[c_void_p] * 4),
    plan_expect=function(*[c_void_p] * 4),
    plan_maximize=function(*[c_void_p] * 4),
    plan_predict=function(*[c_void_p] * 6),
)

_pointer = ctypes.PYFUNCTYPE(c_void_p, ctypes.py_object, c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
api = Table.from_address(_pointer(mixem._C_API, b"mixem._C_API"))


def data(x, weight=None):
    address = None if weight is None else weight.ctypes.data
    described = Data(x.ctypes.data, *x.shape, *x.strides, int(x.dtype == np.float32), address)
    described.owners = x, weight
    return described


def normal(model):
    """With its own copies of the parameters."""
    arrays = [array.copy() for array in (model.weights, *model.params.values())]
    structure = COVARIANCES.index(model.family.covariance)
    described = Normal(*arrays[1].shape, structure, *(array.ctypes.data for array in arrays))
    described.arrays = arrays
    return described


def mixture(described):
    weights, mean, covariance = described.arrays
    family = mixem.Normal(COVARIANCES[described.structure])
    return mixem.Mixture(family, weights, mean=mean, covariance=covariance)


def address(value):
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return ctypes.addressof(value) if isinstance(value, ctypes.Structure) else value


def call(name, *arguments, sizes, threads=2, short=0):
    """With a workspace of exactly the size that (n, d, k, structure) asks for."""
    size = api.workspace_size(FIT if name == "normal_fit" else STEP, *sizes, max(threads, 0))
    return call_within(size - short, name, *arguments, threads=threads)


def call_within(size, name, *arguments, threads=2):
    """The workspace is dirty and misaligned."""
    workspace = np.full(size + 4097, 0xFF, np.uint8)
    status = getattr(api, name)(*map(address, arguments), threads, address(workspace) + 1, size)
    assert (workspace[size + 1 :] == 0xFF).all()
    return status
