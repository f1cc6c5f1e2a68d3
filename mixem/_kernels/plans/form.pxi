# The compiled form of a plan: everything that a fit needs and that no data set changes. A "form" is
# the number of columns of a sample and of each of its fields.
#
# fitting/planned/ builds these structs by binding the model to made-up rows, as it would be bound
# to real ones. Each fit copies the tables, and binds the copies to its data.

cdef enum:
    # Values of `Traits.locator`, which says how a family turns rows into points for the starts. A
    # value of zero or more is the number of the part that does so.
    AS_VALUES = -1  # the points are the rows' values
    BY_ENCODER = -2  # its encoder computes them
    SIDE_BY_SIDE = -3  # the points of all its parts
    VARIED = -1  # as `Rules.method`: the way of choosing centres varies from start to start

LOCATORS = {"values": AS_VALUES, "encoder": BY_ENCODER, "parts": SIDE_BY_SIDE}

# The form of a sample: the number of columns of x and of each field, or zero for an absent field.
cdef struct Widths:
    Py_ssize_t x
    Py_ssize_t stratified
    Py_ssize_t group
    Py_ssize_t upper
    Py_ssize_t window
    Py_ssize_t row_windows
    Py_ssize_t trials
    Py_ssize_t exposure
    Py_ssize_t covariates
    Py_ssize_t concomitants
    Py_ssize_t error_variance

# The scalar members of a Node, which Python passes as a dict.
cdef struct Traits:
    int locator
    Py_ssize_t n_coordinates  # of a point
    int sizes  # the Field that has its trials or exposure, or -1
    int table  # the Field that has its encoder's table, or -1
    double trials  # the number of trials if it is the same for all values, or zero
    Py_ssize_t n_keys  # the number of keys by which components are sorted
    bint skips_missing  # its sweep must be told whether the encoded rows have NaN
    bint skips_all_missing  # its parts cannot take rows whose values are all missing
    # Within its parent:
    Py_ssize_t first  # the offset of its parameters in the parent's theta
    bint is_sorted  # the parent orders this part's components as the part itself would

# A family, with the parts that it is made of.
cdef struct Node:
    Traits traits
    const Operations* table
    const Encoder* encoder  # NULL if the values are swept as they are, or if it has parts
    const Py_ssize_t* components  # (table.k,): the numbers of its components in its parent
    const Py_ssize_t* columns  # (table.d,): the numbers of its columns in its parent
    Py_ssize_t n_parts
    const Node** parts
    Py_ssize_t n_atoms
    const double* atoms  # (n_atoms, table.d): the values of its point masses

# The scalar members of a Program, which Python passes as a dict. The modules named define them.
cdef struct Rules:
    # models/preparation.py
    bint is_chain
    bint has_groups
    bint drops_all_missing
    bint merges_rows
    double most_distinct
    bint groups_missing
    Py_ssize_t n_summary
    # search/starts.py
    StartRule starts
    int method
    bint is_hard
    bint has_units
    bint starts_in_time_order
    double row_work
    # fitting/engine.py: what is left to Python
    double most_rows
    double most_entries
    bint drops_redundant_columns
    # fitting/results/report.py
    double tol
    double thin_rows
    bint is_sorted
    Py_ssize_t matrix  # the offset in theta of a chain's transition matrix, or -1

# A model's unbound tables and settings, from which each data set's Problem is made.
cdef struct Program:
    Rules rules
    const Node* family
    const Mixture* mixture
    const Search* search
    const double* start  # in working coordinates, or NULL
    const double* constants  # public parameters: the entries that no fit changes, and NaN elsewhere
    const double* given_floor  # (k, d), or NULL
    const unsigned char* beside_counts  # (k, d), or NULL: see `_count_floor` of preparation.py
    const Py_ssize_t* kinds  # (k,): sorting exchanges only components of the same kind
    const Py_ssize_t* places  # (k, n_places): the entries of theta that belong to each component
    Py_ssize_t n_places

# What a `mixem_layout *` points to: the public struct, followed by private members.
cdef struct Form:
    mixem_layout layout
    Widths widths
    void* owner  # the Layout object
    bint may_take_gil
    int threads
    # NULL where Python must take every step. The second is for data in which some rows have a label
    # but no values: see `copy_map`.
    const Program* programs[2]
    bint is_chain
    const unsigned char* takes_missing  # (d,)
    const unsigned char* is_count  # (d,)
    # (n_shares, 2): the offset and length of each probability vector in theta
    const Py_ssize_t* shares
    Py_ssize_t n_shares
    double fixed_doubles  # the workspace needs this many doubles, plus `row_doubles` for each row
    double row_doubles


cdef inline Widths widths_of(const mixem_sample* sample) noexcept nogil:
    return Widths(
        sample.data.d, sample.stratified != NULL, sample.group != NULL, sample.upper != NULL,
        sample.window != NULL, sample.row_windows != NULL, sample.trials.columns,
        sample.exposure.columns, sample.covariates.columns, sample.concomitants.columns,
        sample.error_variance.columns,
    )


cdef class Part:
    """A family, or one part of a composite family, for a fit from C. It holds a Node, and keeps
    alive the objects that the Node points to."""
    cdef Node node
    cdef object owners

    def __cinit__(
        self, Traits traits, Compiled table not None, RowEncoder encoder, components, columns,
        list parts, atoms,
    ):
        cdef Workspace pointers = Workspace(len(parts))
        cdef Node* node = &self.node
        cdef Part part
        self.owners = table, encoder, components, columns, parts, atoms, pointers
        node.traits, node.table = traits, table.operations
        node.encoder = NULL if encoder is None else &encoder.encoder
        node.components = indices(components, node.table.k, PY_SSIZE_T_MAX)
        node.columns = indices(columns, node.table.d, PY_SSIZE_T_MAX)
        node.n_atoms, node.atoms = len(atoms), matrix(atoms, len(atoms), node.table.d)
        node.parts = <const Node**>pointers.start
        for part in parts:
            node.parts[node.n_parts], node.n_parts = &part.node, node.n_parts + 1

    @property
    def can_bind(self):
        return can_bind(&self.node)


cdef bint can_bind(const Node* node) noexcept:
    """Return whether every part of a family can be copied and bound to data without Python."""
    cdef Py_ssize_t i
    for i in range(node.n_parts):
        if not can_bind(node.parts[i]):
            return False
    if node.encoder != NULL and node.encoder.table_width and node.traits.table < 0:
        return False  # its table is no field of the sample, as with only some of the covariates
    return node.n_parts or (node.table.bytes and node.table.functions[<int>families.BIND] != NULL)


cdef class CompiledPlan:
    """A model's family, EM map and search settings, for a fit from C. It holds a Program, and keeps
    alive the objects that the Program points to."""
    cdef Program program
    cdef object owners

    def __cinit__(
        self, Rules rules, Part family not None, MixtureMap map not None, Settings search not None,
        *, start, constants, given_floor, beside_counts, kinds, places,
    ):
        cdef Program* program = &self.program
        cdef Py_ssize_t k = map.operations.k, d = map.operations.d, size = map.operations.size
        self.owners = [family, map, search, start, constants, given_floor, beside_counts]
        self.owners += [kinds, places]
        program.rules, program.family = rules, &family.node
        program.mixture, program.search = &map.mixture, &search.search
        program.start = NULL if start is None else vector(start, size)
        program.constants = vector(constants, size)
        program.given_floor = NULL if given_floor is None else matrix(given_floor, k, d)
        program.beside_counts = NULL if beside_counts is None else flags(beside_counts, k, d)
        program.kinds, program.n_places = indices(kinds, k, k), len(places) // k
        program.places = indices(places, k * program.n_places, size)


cdef double row_doubles(const Node* node) noexcept:
    """Return the doubles of workspace that a family and its parts need for each row: two copies of
    the row's point, and its encoding with its log base measure."""
    cdef double total = 2 * node.traits.n_coordinates + 2 * node.table.d + 2
    cdef Py_ssize_t i
    if node.encoder != NULL:
        total += node.encoder.width / (64.0 if node.encoder.is_packed else 1.0)
    for i in range(node.n_parts):
        total += row_doubles(node.parts[i])
    return total


cdef class Layout:
    """The Python object behind a `mixem_layout *`, which holds a Form and keeps its arrays alive.

    `python` is the Form of embedding/form.py, which takes the steps that are not compiled.
    """
    cdef Form form
    cdef object python
    cdef list owners

    def __cinit__(
        self, python, layout, Widths widths, programs, *, Py_ssize_t n_free,
        Py_ssize_t statistics_size, bint needs_gil, bint may_take_gil, bint is_chain, int threads,
        takes_missing, is_count, shares,
    ):
        cdef Form* form = &self.form
        cdef Workspace memory = Workspace(doubles_for(len(layout.shapes), sizeof(mixem_parameter)))
        cdef mixem_parameter* parameters = <mixem_parameter*>memory.start
        cdef Py_ssize_t d = widths.x
        cdef CompiledPlan compiled
        form.widths, form.may_take_gil = widths, may_take_gil
        self.python, self.owners = python, [memory, programs, takes_missing, is_count, shares]
        form.layout = mixem_layout(
            layout.k, d, layout.size, n_free, statistics_size, len(layout.shapes), parameters,
            needs_gil,
        )
        for i, (name, shape) in enumerate(layout.shapes.items()):
            text, lengths, place = name.encode(), np.array(shape, np.intp), layout.slices[name]
            self.owners += [text, lengths]
            parameters[i] = mixem_parameter(
                text, place.start, place.stop - place.start, len(shape),
                <const ptrdiff_t*>indices(lengths, len(shape), PY_SSIZE_T_MAX),
            )
        form.owner, form.is_chain, form.threads = <void*>self, is_chain, threads
        form.takes_missing, form.is_count = flags(takes_missing, d, 1), flags(is_count, d, 1)
        form.shares, form.n_shares = indices(shares, len(shares), layout.size + 1), len(shares) // 2
        for i, compiled in enumerate(programs):
            form.programs[i] = &compiled.program
            self.make_room(&compiled.program)

    @property
    def needs_gil(self):
        return bool(self.form.layout.needs_gil)

    cdef void make_room(self, const Program* program) noexcept:
        """Enlarge the form's workspace size to suit a program: enough for a multistart of the first
        starts, and as much again for the rest of the search."""
        cdef Solver solver = program.search.solver
        cdef const Operations* map = &program.mixture.map.operations
        solver.map = map
        cdef double search = 2 * (POOL + multistart_size(&solver, program.rules.starts.most))
        self.form.fixed_doubles = max(self.form.fixed_doubles, map.scratch_size + LINE + search)
        self.form.row_doubles = max(self.form.row_doubles, row_doubles(program.family) + 3 * map.k)
