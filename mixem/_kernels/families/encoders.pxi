# Encoding rows on several threads, and the log factorials that the count families need for it.
from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer

from mixem._kernels.support.arrays cimport address
from mixem._kernels.support.gamma_ratios cimport log_gamma_ratio
from mixem._kernels.support.polygamma cimport log_gamma_at
from mixem._kernels.support.runtime cimport parallel_for, team_size
from mixem._kernels.vector.structs cimport BITS_PER_BYTE


cdef enum:
    FINITE_FACTORIALS = 171  # from 0! to 170!, the last that a double holds
    VALUES_IN_TASK = 8192  # enough values to pay for handing a task to a thread
    VALUE_WORK = 50  # the operations for encoding one value: roughly those of a logarithm

cdef double LOG_FACTORIALS[FINITE_FACTORIALS]


cdef void tabulate_factorials() noexcept:
    cdef double product = 1
    cdef int n
    for n in range(FINITE_FACTORIALS):
        product *= max(n, 1)
        LOG_FACTORIALS[n] = log(product)


tabulate_factorials()


cdef double log_factorial(double n) noexcept nogil:
    return LOG_FACTORIALS[<int>n] if 0 <= n < FINITE_FACTORIALS else log_gamma_at(n + 1)


cdef double log_choose(double n, double m) noexcept nogil:
    """Return the log of the binomial coefficient "n choose m", for counts with m <= n."""
    m = min(m, n - m)
    if n < FINITE_FACTORIALS:
        return log_factorial(n) - log_factorial(n - m) - log_factorial(m)
    return log_gamma_ratio(n - m + 1, m) - log_factorial(m)


cdef struct EncodingJob:
    const Encoder* encoder
    const Encoding* request
    Py_ssize_t task_rows
    bint has_failed


cdef void encode_task(void* shared, Py_ssize_t index, int _thread) noexcept nogil:
    """Encode the block of rows number `index`, as one task of `parallel_for`."""
    cdef EncodingJob* job = <EncodingJob*>shared
    cdef Py_ssize_t first = index * job.task_rows
    cdef Py_ssize_t stop = min(first + job.task_rows, job.request.rows.n)
    if not (job.has_failed or job.encoder.encode(job.encoder, job.request, first, stop)):
        job.has_failed = True


cdef bint encode_rows(const Encoder* encoder, const Encoding* request, int threads) noexcept nogil:
    """Encode all rows of a request in parallel. Return False if they were wrongly assumed complete.
    """
    cdef EncodingJob job = EncodingJob(encoder, request, 1 + VALUES_IN_TASK // encoder.d, False)
    cdef Py_ssize_t n = request.rows.n, tasks = (n + job.task_rows - 1) // job.task_rows
    cdef double work = <double>n * encoder.d * VALUE_WORK
    parallel_for(tasks, encode_task, &job, team_size(threads, tasks, work))
    return not job.has_failed


cdef Rows broadcast(array, Py_ssize_t n, Py_ssize_t d) except *:
    """View a 2-D float32 or float64 array as n rows of d values, broadcasting any axis of length 1.
    """
    cdef Py_buffer view
    cdef Rows rows
    PyObject_GetBuffer(array, &view, PyBUF_RECORDS_RO)
    cdef bint fits = (
        view.ndim == 2 and view.format[1] == 0 and view.format[0] in b"df"
        and view.shape[0] in (1, n) and view.shape[1] in (1, d)
    )
    if fits:
        rows = Rows(
            <const char*>view.buf, n, view.strides[0] * (view.shape[0] > 1),
            view.strides[1] * (view.shape[1] > 1), view.itemsize == 4, NULL, NULL,
        )
    PyBuffer_Release(&view)
    require(fits, "x or sizes")
    return rows


cdef inline Encoding no_outputs() noexcept:
    """Return an empty request to an encoder, with every output NULL."""
    cdef Encoding request
    memset(&request, 0, sizeof(Encoding))
    return request


cdef class RowEncoder:
    """The base class of the Python objects that transform raw rows into the input of a sweep.

    The methods take the values `x` (n, d), their `sizes` (trials or exposure) or None, and for some
    encoders a `table` of covariates or error variances.
    """

    cdef bint run(self, Encoding* request, x, sizes, table, int threads) except -1:
        """Attach the input arrays to `request` and encode them. Return what `encode_rows` returns.
        """
        cdef bint is_done
        request.rows = broadcast(x, len(x), self.encoder.d)
        if sizes is not None:
            request.sizes = broadcast(sizes, len(x), self.encoder.d)
        if self.encoder.table_width:
            request.table = broadcast(table, len(x), self.encoder.table_width)
        with nogil:
            is_done = encode_rows(&self.encoder, request, threads)
        return is_done

    def encode(self, x, sizes, int threads, table=None):
        """Return the encoded rows, and their log base measure or None if that is zero.

        Without `sizes`, it first tries the narrower encoding of complete rows.
        """
        cdef Encoding request = no_outputs()
        cdef Py_ssize_t n = len(x), width
        request.assumes_complete = sizes is None
        while True:
            width, encoded, log_base = encoded_width(&self.encoder, &request), x, None
            if self.encoder.is_packed:
                width //= BITS_PER_BYTE
                encoded = np.zeros((n, width), np.uint8)
                request.bytes = <unsigned char*>address(encoded, "B", 1, n, width, NULL)
            elif width:  # stored by column, so that the sweep need not transpose them
                columns = np.empty((width, n))
                encoded, request.columns = columns.T, matrix(columns, width, n)
            if writes_log_base(&self.encoder, &request):
                log_base = np.empty(n)
                request.log_base = vector(log_base, n)
            if self.run(&request, x, sizes, table, threads):
                return encoded, log_base
            request.assumes_complete = False

    def points(self, x, sizes, int threads, table=None):
        """Return the rows as points (n, coordinates) in a space where distance makes sense, for
        starts."""
        cdef Encoding request = no_outputs()
        cdef Py_ssize_t n = len(x), d = self.encoder.n_coordinates
        points = np.empty((d, n), np.float32 if self.encoder.has_float_points else float)
        request.points = <double*>address(points, "df", points.itemsize, d, n, NULL)
        self.run(&request, x, sizes, table, threads)
        return points.T

    def outside(self, x, sizes, int threads):
        """Return a mask (n, d) of the values that are outside the support and not missing."""
        cdef Encoding request = no_outputs()
        found = np.zeros((len(x), self.encoder.d), bool)
        request.outside = flags(found, len(x), self.encoder.d)
        self.run(&request, x, sizes, None, threads)
        return found
