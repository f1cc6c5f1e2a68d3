"""The Python objects that own EM maps: a base class, and an adapter for maps written in Python."""

cdef dict NUMBERS = {
    "evaluate": EVALUATE, "score": SCORE, "precondition": PRECONDITION, "constrain": CONSTRAIN,
    "tol_factor": TOL_FACTOR, "escape": ESCAPE, "revise": REVISE, "may_overshoot": MAY_OVERSHOOT,
    "assess": ASSESS,
}


cdef class CompiledMap(Compiled):
    """The base class of the objects that own an EM map's table of operations.

    A subclass points `operations` at a struct that begins with an EMMap, and sets `n_sets`.
    """

    def __cinit__(self, *_arguments, **_options):
        self.numbers = NUMBERS

    cdef double sweep_work(self, int operation, const Point* point) noexcept:
        cdef const double* work = (<const EMMap*>self.operations).sweep_work
        return work[point.set] if operation == EVALUATE and work != NULL else 0


cdef class PythonMap(CompiledMap):
    """An EM map whose operations call the methods of the Python object `adapter`."""
    cdef EMMap map

    def __cinit__(self, adapter, Py_ssize_t k, Py_ssize_t size, Py_ssize_t cache_size):
        self.operations = &self.map.operations
        self.operations.k, self.operations.size, self.operations.cache_size = k, size, cache_size
        self.adapt(adapter)
