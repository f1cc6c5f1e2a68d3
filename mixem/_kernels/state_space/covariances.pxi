# The part of the filter and the smoother that does not depend on the values.
#
# For a row whose state is predicted with covariance P: S = H P H' + R, the gain K = F P H' inv(S),
# and L = F - K H. The rows and columns of inv(S) for missing cells are zero. The smoother is that
# of the disturbances (Durbin and Koopman 2012, section 4.5), which inverts no other matrix. Only
# under a vague start do the first rows need `covariance_from_next`.
from libc.math cimport M_PI, fabs, log


cdef struct Model:
    const double* transition
    const double* observation
    const double* state_covariance
    const double* noise_covariance
    const double* initial_mean
    const double* initial_covariance

# Of one row, or of all those in a run over which P has stopped changing.
cdef struct Stage:
    double* constant  # of the log-density
    double* predicted  # P
    double* precision  # inv(S)
    double* gain
    double* carried  # L


cdef inline Py_ssize_t stage_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    return 1 + 2 * m * m + d * d + m * d


cdef inline Stage stage_at(double* start, Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    cdef double* gain = start + 1 + m * m + d * d
    return Stage(start, start + 1, start + 1 + m * m, gain, gain + m * d)


cdef inline void tidy(double* matrix, Py_ssize_t m) noexcept nogil:
    """Undo what rounding does to a covariance. A state that is all but known becomes known, before
    its variance is subnormal."""
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(i):
            matrix[j * m + i] = matrix[i * m + j] = 0.5 * (matrix[i * m + j] + matrix[j * m + i])
    for i in range(m):
        if matrix[i * m + i] < 1e-200:
            for j in range(m):
                matrix[j * m + i] = matrix[i * m + j] = 0


cdef inline bint is_steady(const double* new, const double* old, Py_ssize_t m) noexcept nogil:
    """To within some tens of roundings, in the units of the diagonal."""
    cdef double change
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(i + 1):
            change = new[i * m + j] - old[i * m + j]
            if not change * change <= 1e-29 * fabs(old[i * m + i] * old[j * m + j]):
                return False
    return True


cdef inline bint invert(
    Py_ssize_t d, const double* y, double* matrix, double* scratch, double* constant
) noexcept nogil:
    """S in place, by Gauss-Jordan steps on the cells that are seen. False if it is singular.
    `scratch` has 3 d doubles."""
    cdef double* diagonal = scratch
    cdef double* row = diagonal + d
    cdef double* column = row + d
    cdef double determinant = 1
    cdef double pivot
    cdef Py_ssize_t p, i, j
    constant[0] = 0
    for p in range(d):
        diagonal[p] = matrix[p * d + p]
        for j in range(d if y[p] != y[p] else 0):
            matrix[p * d + j] = matrix[j * d + p] = 0
    for p in range(d):
        if y[p] != y[p]:
            continue
        pivot = matrix[p * d + p]
        if not (1e-14 * diagonal[p] < pivot and 1e-150 < pivot < 1e150):
            return False
        determinant *= 2 * M_PI * pivot
        if not 1e-100 < determinant < 1e100:
            constant[0], determinant = constant[0] - 0.5 * log(determinant), 1
        matrix[p * d + p], pivot = 1, 1 / pivot
        for j in range(d):
            row[j] = matrix[p * d + j] * pivot
        for i in range(d):
            column[i], matrix[i * d + p] = matrix[i * d + p], 0
        product(matrix, -1, True, column, False, row, False, d, 1, d)
        copy(matrix + p * d, row, d)
    constant[0] -= 0.5 * log(determinant)
    return True


cdef inline void carry(
    Py_ssize_t m, Py_ssize_t d, const Model* model, double extra, const double* predicted,
    const double* gain, const double* carried, double* out, double* scratch,
) noexcept nogil:
    """Adds L P L' + K R K', which is Joseph's form and cannot turn negative."""
    cdef Py_ssize_t i
    product(scratch, 1, False, carried, False, predicted, False, m, m, m)
    product(out, 1, True, scratch, False, carried, True, m, m, m)
    for i in range(m * d):
        scratch[i] = extra * gain[i]
    product(scratch, 1, True, gain, False, model.noise_covariance, False, m, d, d)
    product(out, 1, True, scratch, False, gain, True, m, d, m)
    tidy(out, m)


cdef inline void filtered_covariance(
    Py_ssize_t m, Py_ssize_t d, const Model* model, double extra, const double* predicted,
    const double* update, double* out, double* scratch,
) noexcept nogil:
    """Of the state once its row is seen. `update` is P H' inv(S)."""
    cdef double* kept = scratch + m * (m + d)
    cdef Py_ssize_t i
    product(kept, -1, False, update, False, model.observation, False, m, d, m)
    for i in range(m):
        kept[i * m + i] += 1
    memset(out, 0, m * m * sizeof(double))
    carry(m, d, model, extra, predicted, update, kept, out, scratch)


cdef inline bint advance(
    Py_ssize_t m, Py_ssize_t d, const Model* model, const double* y, double extra, Stage stage,
    double* update, double* following, double* scratch,
) noexcept nogil:
    """Complete a stage from its P. `extra` is a variance that is added to the noise's. `update`
    gets P H' inv(S), and `following` the next row's P."""
    cdef Py_ssize_t j
    product(scratch, 1, False, stage.predicted, False, model.observation, True, m, m, d)
    copy(stage.precision, model.noise_covariance, d * d)
    for j in range(d):
        stage.precision[j * d + j] += extra
    product(stage.precision, 1, True, model.observation, False, scratch, False, d, m, d)
    if not invert(d, y, stage.precision, scratch + m * d, stage.constant):
        return False
    product(update, 1, False, scratch, False, stage.precision, False, m, d, d)
    product(stage.gain, 1, False, model.transition, False, update, False, m, m, d)
    copy(stage.carried, model.transition, m * m)
    product(stage.carried, -1, True, stage.gain, False, model.observation, False, m, d, m)
    copy(following, model.state_covariance, m * m)
    carry(m, d, model, extra, stage.predicted, stage.gain, stage.carried, following, scratch)
    return True


# What a step back gives. N is the information on the next state's disturbance, and D that on the
# row's noise.
cdef struct SmootherStep:
    double* transition  # (m, m): N L P
    double* observation  # (d, m): (inv(S) H - K' N L) P
    double* state  # (m, m): N
    double* noise  # (d, d): D
    double* covariance  # (m, m): of the state, given the whole series


cdef inline Py_ssize_t step_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    return 3 * m * m + d * m + d * d


cdef inline SmootherStep step_at(double* start, Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    cdef double* state = start + m * m + d * m
    return SmootherStep(start, start + m * m, state, state + m * m, state + m * m + d * d)


cdef inline void step_back(
    Py_ssize_t m, Py_ssize_t d, const Model* model, Stage stage, bint has_statistics,
    double* information, SmootherStep out, double* scratch,
) noexcept nogil:
    """`information` is N, and becomes that on the row's own state."""
    cdef double* through = scratch  # N L
    cdef double* seen = scratch + m * m  # (d, m)
    copy(out.state, information, m * m)
    product(through, 1, False, out.state, False, stage.carried, False, m, m, m)
    product(seen, 1, False, stage.precision, False, model.observation, False, d, d, m)
    product(information, 1, False, model.observation, True, seen, False, m, d, m)
    product(information, 1, True, stage.carried, True, through, False, m, m, m)
    tidy(information, m)
    if has_statistics:
        product(out.transition, 1, False, through, False, stage.predicted, False, m, m, m)
        product(seen, -1, True, stage.gain, True, through, False, d, m, m)
        product(out.observation, 1, False, seen, False, stage.predicted, False, d, m, m)
        product(seen, 1, False, stage.gain, True, out.state, False, d, m, m)
        copy(out.noise, stage.precision, d * d)
        product(out.noise, 1, True, seen, False, stage.gain, False, d, m, d)
    product(through, 1, False, information, False, stage.predicted, False, m, m, m)
    copy(out.covariance, stage.predicted, m * m)
    product(out.covariance, -1, True, stage.predicted, False, through, False, m, m, m)
    tidy(out.covariance, m)


cdef inline bint is_vague(
    Py_ssize_t m, const double* predicted, const double* information, double* most
) noexcept nogil:
    """Whether P - P N P may have lost half its digits. N has the rounding of the `most` that its
    diagonal has been, which is updated."""
    cdef double ratio = 0
    cdef Py_ssize_t i
    for i in range(m):
        most[i] = max(most[i], information[i * m + i])
        ratio = max(ratio, most[i] * predicted[i * m + i])
    return ratio > 1e4


cdef void solve(Py_ssize_t m, double* covariance, double* rows) noexcept nogil:
    """Each of m rows times a generalised inverse of the covariance. Both are overwritten. An
    explicit inverse would lose the digits that this is for."""
    cdef double* pivot
    cdef double* row
    cdef double multiple
    cdef Py_ssize_t p, i, j
    for p in range(m):
        pivot = covariance + p * m
        for i in range(p):
            multiple = covariance[i * m + p] * covariance[i * m + i]
            add_times(pivot + p, -multiple, covariance + i * m + p, m - p)
            for j in range(m):
                rows[j * m + p] -= multiple * rows[j * m + i]
        multiple = 0  # what the earlier ones explain of it
        for i in range(p):
            multiple += covariance[i * m + p] * covariance[i * m + p] * covariance[i * m + i]
        pivot[p] = 1 / pivot[p] if pivot[p] > 1e-15 * multiple else 0
    for j in range(m):
        row = rows + j * m
        for p in range(m - 1, -1, -1):
            for i in range(p + 1, m):
                row[p] -= covariance[p * m + i] * row[i]
            row[p] *= covariance[p * m + p]


cdef void covariance_from_next(
    Py_ssize_t m, Model model, const double* filtered, const double* next_predicted, double* later,
    double* out, double* scratch,
) noexcept nogil:
    """The smoothed covariance from the next row's, `later`, which is overwritten. This is Rauch,
    Tung and Striebel's recursion in Joseph's form, which subtracts no covariances: a filter's
    step with the next state for its row."""
    cdef double* gain = scratch + m * m
    product(gain, 1, False, filtered, False, model.transition, True, m, m, m)
    copy(scratch, next_predicted, m * m)
    solve(m, scratch, gain)
    add_times(later, 1, model.state_covariance, m * m)
    model.observation, model.noise_covariance = model.transition, later
    filtered_covariance(m, m, &model, 0, filtered, gain, out, scratch)
