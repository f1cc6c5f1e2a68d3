# The covariance recursions of the Kalman filter and smoother, which do not depend on the observed
# values. kalman.pxd gives the model.
#
# For a row whose state is predicted with the covariance P, the innovation covariance is S = H P
# H' + R, the Kalman gain is K = F P H' inv(S), and L = F - K H. The rows and columns of inv(S) for
# missing values are zero. The smoother is the disturbance smoother (Durbin and Koopman 2012,
# section 4.5), which inverts no other matrix. Only under a vague start, with a very large P, do the
# first rows need `covariance_from_next`.
from libc.math cimport M_PI, fabs, log


cdef struct Model:
    const double* transition
    const double* observation
    const double* state_covariance
    const double* noise_covariance
    const double* initial_mean
    const double* initial_covariance

# The filter's matrices for one row, or for all rows of a segment over which P is in a steady state.
cdef struct Stage:
    double* constant  # of the log-density: -log det(2 pi S) / 2
    double* predicted  # P
    double* precision  # inv(S)
    double* gain  # K
    double* closed_loop  # L


cdef inline Py_ssize_t stage_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    return 1 + 2 * m * m + d * d + m * d


cdef inline Stage stage_at(double* start, Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    """Return the Stage whose arrays lie one after another from `start`."""
    cdef double* gain = start + 1 + m * m + d * d
    return Stage(start, start + 1, start + 1 + m * m, gain, gain + m * d)


cdef inline void clean_covariance(double* matrix, Py_ssize_t m) noexcept nogil:
    """Make a covariance matrix exactly symmetric after rounding. A state whose variance is below
    1e-200 becomes exactly known, before that variance can become subnormal."""
    cdef Py_ssize_t i, j
    for i in range(m):
        for j in range(i):
            matrix[j * m + i] = matrix[i * m + j] = 0.5 * (matrix[i * m + j] + matrix[j * m + i])
    for i in range(m):
        if matrix[i * m + i] < 1e-200:
            for j in range(m):
                matrix[j * m + i] = matrix[i * m + j] = 0


cdef inline bint is_steady(const double* new, const double* old, Py_ssize_t m) noexcept nogil:
    """Return whether two covariance matrices are equal to within some tens of rounding errors,
    relative to the diagonal of `old`."""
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
    """Invert the observed block of the innovation covariance S in place, by Gauss-Jordan steps, and
    set `constant` to -log det(2 pi S) / 2. Returns False if the block is singular.

    The rows and columns where `y` is NaN become zero. `scratch` has 3 d doubles.
    """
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


cdef inline void add_joseph_form(
    Py_ssize_t m, Py_ssize_t d, const Model* model, double extra, const double* predicted,
    const double* gain, const double* closed_loop, double* out, double* scratch,
) noexcept nogil:
    """Add L P L' + K (R + extra I) K' to `out`, for P = `predicted`, K = `gain` and
    L = `closed_loop`. This is Joseph's form of the covariance update, which stays positive
    semi-definite."""
    cdef Py_ssize_t i
    product(scratch, 1, False, closed_loop, False, predicted, False, m, m, m)
    product(out, 1, True, scratch, False, closed_loop, True, m, m, m)
    for i in range(m * d):
        scratch[i] = extra * gain[i]
    product(scratch, 1, True, gain, False, model.noise_covariance, False, m, d, d)
    product(out, 1, True, scratch, False, gain, True, m, d, m)
    clean_covariance(out, m)


cdef inline void filtered_covariance(
    Py_ssize_t m, Py_ssize_t d, const Model* model, double extra, const double* predicted,
    const double* update, double* out, double* scratch,
) noexcept nogil:
    """Set `out` to the covariance of a state given its row and the earlier ones. With U = P H'
    inv(S) in `update`, that is (I - U H) P (I - U H)' + U (R + extra I) U'."""
    cdef double* kept = scratch + m * (m + d)
    cdef Py_ssize_t i
    product(kept, -1, False, update, False, model.observation, False, m, d, m)
    for i in range(m):
        kept[i * m + i] += 1
    memset(out, 0, m * m * sizeof(double))
    add_joseph_form(m, d, model, extra, predicted, update, kept, out, scratch)


cdef inline bint complete_stage(
    Py_ssize_t m, Py_ssize_t d, const Model* model, const double* y, double extra, Stage stage,
    double* update, double* following, double* scratch,
) noexcept nogil:
    """Take one step of the filter's covariance recursion: compute a stage's inv(S), K, L and
    constant from its P. Returns False if S is singular.

    `y` is read only for its missing values, and `extra` is added to the diagonal of R. `update`
    receives P H' inv(S), and `following` the next row's P = L P L' + K R K' + Q.
    """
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
    copy(stage.closed_loop, model.transition, m * m)
    product(stage.closed_loop, -1, True, stage.gain, False, model.observation, False, m, d, m)
    copy(following, model.state_covariance, m * m)
    add_joseph_form(
        m, d, model, extra, stage.predicted, stage.gain, stage.closed_loop, following, scratch
    )
    return True


# The matrices that one backward step of the smoother gives. N is the information on the next
# state's disturbance, and D is that on the row's observation noise.
cdef struct SmootherStep:
    double* transition  # (m, m): N L P
    double* observation  # (d, m): (inv(S) H - K' N L) P
    double* state  # (m, m): N
    double* noise  # (d, d): D = inv(S) + K' N K
    double* covariance  # (m, m): of the state, given the whole series


cdef inline Py_ssize_t step_size(Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    return 3 * m * m + d * m + d * d


cdef inline SmootherStep step_at(double* start, Py_ssize_t m, Py_ssize_t d) noexcept nogil:
    """Return the SmootherStep whose arrays lie one after another from `start`."""
    cdef double* state = start + m * m + d * m
    return SmootherStep(start, start + m * m, state, state + m * m, state + m * m + d * d)


cdef inline void smoother_step(
    Py_ssize_t m, Py_ssize_t d, const Model* model, Stage stage, bint has_statistics,
    double* information, SmootherStep out, double* scratch,
) noexcept nogil:
    """Take one backward step of the smoother's covariance recursion, and fill `out`.

    `information` holds N for the next state, and is replaced by N = H' inv(S) H + L' N L for the
    row's state, whose smoothed covariance is then P - P N P. The `transition`, `observation` and
    `noise` of `out` are set only with `has_statistics`.
    """
    cdef double* partial = scratch  # N L
    cdef double* weighted = scratch + m * m  # (d, m)
    copy(out.state, information, m * m)
    product(partial, 1, False, out.state, False, stage.closed_loop, False, m, m, m)
    product(weighted, 1, False, stage.precision, False, model.observation, False, d, d, m)
    product(information, 1, False, model.observation, True, weighted, False, m, d, m)
    product(information, 1, True, stage.closed_loop, True, partial, False, m, m, m)
    clean_covariance(information, m)
    if has_statistics:
        product(out.transition, 1, False, partial, False, stage.predicted, False, m, m, m)
        product(weighted, -1, True, stage.gain, True, partial, False, d, m, m)
        product(out.observation, 1, False, weighted, False, stage.predicted, False, d, m, m)
        product(weighted, 1, False, stage.gain, True, out.state, False, d, m, m)
        copy(out.noise, stage.precision, d * d)
        product(out.noise, 1, True, weighted, False, stage.gain, False, d, m, d)
    product(partial, 1, False, information, False, stage.predicted, False, m, m, m)
    copy(out.covariance, stage.predicted, m * m)
    product(out.covariance, -1, True, stage.predicted, False, partial, False, m, m, m)
    clean_covariance(out.covariance, m)


cdef inline bint is_vague(
    Py_ssize_t m, const double* predicted, const double* information, double* most
) noexcept nogil:
    """Return whether the predicted covariance P is so large that the smoothed covariance P - P N P
    may have lost half its digits.

    N is `information`. Its rounding error is that of the largest values that its diagonal has had,
    which `most` holds. This updates `most`.
    """
    cdef double ratio = 0
    cdef Py_ssize_t i
    for i in range(m):
        most[i] = max(most[i], information[i * m + i])
        ratio = max(ratio, most[i] * predicted[i * m + i])
    return ratio > 1e4


cdef void solve(Py_ssize_t m, double* covariance, double* rows) noexcept nogil:
    """Multiply each of the m `rows` by a generalised inverse of `covariance`, in place, through an
    L D L' factorisation that overwrites `covariance`. An explicit inverse would lose the digits
    that `covariance_from_next` is meant to keep."""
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
        multiple = 0  # the part of this variance that the earlier states explain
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
    """Set `out` to a row's smoothed state covariance, from that of the next row in `later`, which
    is overwritten.

    This is Rauch, Tung and Striebel's recursion in Joseph's form, which subtracts no covariances.
    With C = `filtered` and J = C F' inv(`next_predicted`), the result is

        (I - J F) C (I - J F)' + J (Q + later) J',

    which is a filter's update with the next state as its observation.
    """
    cdef double* gain = scratch + m * m
    product(gain, 1, False, filtered, False, model.transition, True, m, m, m)
    copy(scratch, next_predicted, m * m)
    solve(m, scratch, gain)
    add_times(later, 1, model.state_covariance, m * m)
    model.observation, model.noise_covariance = model.transition, later
    filtered_covariance(m, m, &model, 0, filtered, gain, out, scratch)
