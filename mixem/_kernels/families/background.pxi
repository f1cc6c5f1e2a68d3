# Background components, which have no parameters: a point mass or a uniform distribution.
#
# Each row is encoded as its log-density, which the linear kernel multiplies by a coefficient of 1.
# The only statistics are the counts.
from mixem._kernels.families cimport family as contract
from mixem._kernels.vector.structs cimport COUNTS, LINEAR, cell, plain_plan


cdef bint encode_background(
    const Encoder* encoder, const Encoding* request, Py_ssize_t first, Py_ssize_t stop
) noexcept nogil:
    """Encode each row from `first` to below `stop` as its log-density under the background.

    `encoder.details` is (d, 3): each column's lower end, upper end, and log-density between the
    two. Missing values are skipped.
    """
    cdef const double* column
    cdef double x, total
    cdef bint is_inside
    cdef Py_ssize_t i, j
    for i in range(first, stop):
        total = 0
        for j in range(encoder.d):
            x, column = cell(&request.rows, i, j), <const double*>encoder.details + 3 * j
            if not isnan(x):
                is_inside = (column[0] <= x) & (x <= column[1])
                total += column[2] if is_inside else -INFINITY
                if request.outside != NULL:
                    request.outside[i * encoder.d + j] = not is_inside
        if request.columns != NULL:
            request.columns[i] = total
    return True


cdef class BackgroundEncoder(RowEncoder):
    """The row encoder of a uniform distribution on [low, high] in each column.

    Equal ends stand for a point mass.
    """
    cdef object columns

    def __cinit__(self, Py_ssize_t d, low, high):
        self.columns = np.empty((d, 3))
        self.columns[:, 0], self.columns[:, 1] = low, high
        cdef double* column = matrix(self.columns, d, 3)
        cdef Py_ssize_t j
        self.encoder = Encoder(encode_background, column, d, 1, 1, 0, False, False, False, 0)
        for j in range(0, 3 * d, 3):
            column[j + 2] = -log(column[j + 1] - column[j]) if column[j] < column[j + 1] else 0


cdef void prepare_background(
    const Operations* table, Context* _context, Point* point
) noexcept nogil:
    cdef Py_ssize_t c
    write_offsets(table, point, True)
    for c in range(table.k):
        point.coefficients[table.k + c] = 1


cdef void sweep_background(const Operations* table, Context* context, Point* point) noexcept nogil:
    cdef double* offset = point.coefficients
    cdef Components model = plain_components(offset, NULL, offset + table.k, NULL)
    cdef Plan plan = (<const Encoded*>table).plan
    sweep_with(context, <const Sweep*>point.request, plan, &model, point.statistics)


cdef void count_background(const Operations* table, Context* _context, Point* point) noexcept nogil:
    """MAXIMIZE: copy the counts from the statistics, since there is nothing to estimate."""
    memcpy(point.counts, point.statistics + 1, table.k * sizeof(double))
    memset(point.collapsed, 0, table.k * sizeof(int))


cdef void no_parameters(const Operations* _table, Context* _context, Point* _point) noexcept nogil:
    pass


cdef class BackgroundFamily(EncodedFamily):
    """The table of operations for k point-mass or uniform components on d columns."""
    cdef Encoded family

    def __cinit__(self, Py_ssize_t k, Py_ssize_t d):
        cdef Function* functions = self.family.operations.functions
        set_up_encoded(&self.family, plain_plan(k, 1, LINEAR, COUNTS, False, False), d, 0, 1, 0)
        functions[<int>contract.PREPARE] = prepare_background
        functions[<int>contract.SWEEP] = sweep_background
        functions[<int>contract.MAXIMIZE] = count_background
        functions[<int>contract.SCORE] = functions[<int>contract.PRECONDITION] = no_parameters
        functions[<int>contract.SCALES] = functions[<int>contract.GUESS] = no_parameters
        self.adopt(&self.family, sizeof(Encoded))
