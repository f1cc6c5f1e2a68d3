# The general rules for plateaus and saddle points of a mixture's likelihood.
#
# They need only a family's SCALES, where a parameter's scale is a change that alters its component
# noticeably. The likelihood is very flat where two components overlap or one is nearly empty, and
# it has a saddle point where two coincide. A parameter that has come near the boundary of its range
# leaves it only very slowly.
from mixem._kernels.engine.em_map cimport FOUND, NOT_THIS, NO_MORE
from mixem._kernels.engine.stopping cimport coincident_within, flat_factor
from mixem._kernels.support.random cimport standard_normal

# The numbers of the ESCAPE attempts. From FIRST_SEPARATION on, they move components apart.
cdef enum:
    FAMILY_OFF_BOUNDARY = 0
    STRUCTURE_OFF_BOUNDARY = 1
    FIRST_SEPARATION = 2


cdef inline bint has_family_rules(const Mixture* mixture) noexcept nogil:
    """Return whether the family replaces the general rules by its own ESCAPE and TOL_FACTOR."""
    return mixture.family.functions[<int>families.ESCAPE] != NULL


cdef void find_scales(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Write the scale of each of the family's parameters to each point's `vector`."""
    cdef Py_ssize_t i
    for i in range(count):
        copy_theta(mixture, points[i].vector, points[i].theta)
    call(mixture.family, families.SCALES, context, points, count)


cdef Py_ssize_t earlier_twin(
    const Mixture* mixture, const double* theta, const double* scales, Py_ssize_t c, double within
) noexcept nogil:
    """Return the earlier component that is nearest to c, or -1 if none is `within` so many scales.

    The distance is max_j |a_j - b_j| / mean(scale of a_j, scale of b_j) over their parameters.
    """
    cdef Py_ssize_t n = mixture.n_places, nearest = -1, earlier, j
    cdef const Py_ssize_t* one = mixture.places + c * n
    cdef const Py_ssize_t* other
    cdef double distance, gap
    for earlier in range(c if n else 0):
        other, distance, j = mixture.places + earlier * n, 0, 0
        while j < n and distance < within:
            gap = 2 * fabs(theta[one[j]] - theta[other[j]]) / (scales[one[j]] + scales[other[j]])
            distance, j = gap if gap > distance else distance, j + 1
        if distance < within:
            within, nearest = distance, earlier
    return nearest


cdef bint has_twins(const Mixture* mixture, const Point* point, double within) noexcept nogil:
    """Return whether any two components are `within` that many scales, which are in `vector`."""
    cdef Py_ssize_t c
    for c in range(mixture.family.k):
        if earlier_twin(mixture, point.theta, point.vector, c, within) >= 0:
            return True
    return False


cdef void tol_factor(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Carry out TOL_FACTOR: set each point's `value` to the factor on tol.

    The general rule finds a plateau if two components are within one scale of each other, or if one
    has less than one row. The family is given the resulting factor, and may replace it.
    """
    cdef Point* point
    cdef bint is_flat
    cdef Py_ssize_t c, i
    if not has_family_rules(mixture):
        find_scales(mixture, context, points, count)
    for i in range(count):
        point = points[i]
        point.value = 1
        if not has_family_rules(mixture):
            is_flat = has_twins(mixture, point, 1)
            for c in range(mixture.family.k):
                is_flat |= point.counts[c] < mixture.row_weight[point.set]
            point.value = flat_factor() if is_flat else mixture.flatness
    call(mixture.family, families.TOL_FACTOR, context, points, count)


cdef void leave_boundary(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count, bint in_family
) noexcept nogil:
    """Write to `vector` a copy of theta with parameters that are stuck at a boundary moved inside.

    `in_family` selects the family's parameters, or else the structure's. Each point's `flag`
    becomes FOUND if anything moved, and otherwise NOT_THIS.
    """
    cdef Py_ssize_t i, j
    for i in range(count):
        copy_theta(mixture, points[i].vector, points[i].theta)
    if in_family:
        call(mixture.family, families.LEAVE_BOUNDARY, context, points, count)
    else:
        call_structure(mixture, structures.LEAVE_BOUNDARY, context, points, count)
    for i in range(count):
        points[i].flag = NOT_THIS
        for j in range(mixture.family.size):
            if points[i].vector[j] != points[i].theta[j]:
                points[i].flag = FOUND


cdef void move_twins_apart(
    const Mixture* mixture, Point* point, const double* scales, const double* direction,
    double length,
) noexcept nogil:
    """Write to `vector` a copy of theta with each coincident pair moved apart along `direction`."""
    cdef Py_ssize_t n = mixture.n_places, c, twin, j
    cdef const Py_ssize_t* one
    cdef double largest
    copy_theta(mixture, point.vector, point.theta)
    for c in range(mixture.family.k):
        twin = earlier_twin(mixture, point.theta, scales, c, coincident_within())
        one, largest = mixture.places + c * n, 1e-300
        for j in range(n if twin >= 0 else 0):
            if fabs(direction[one[j]]) / scales[one[j]] > largest:
                largest = fabs(direction[one[j]]) / scales[one[j]]
        for j in range(n if twin >= 0 else 0):
            point.vector[one[j]] += length * direction[one[j]] / largest
            point.vector[mixture.places[twin * n + j]] -= length * direction[one[j]] / largest


cdef void separate(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count, double length
) noexcept nogil:
    """Write to `vector` a copy of theta with all coincident components moved apart.

    Any of the pairs may be a saddle, and one probe tries them all. The two of a pair move by up to
    `length` scales, in opposite directions. The direction is pseudo-random, and the same every
    time. It passes through the preconditioner, which keeps the family's linear constraints. Each
    point's `flag` becomes FOUND, or NO_MORE if no two components coincide.
    """
    cdef Py_ssize_t size = mixture.family.size, found = 0, i, j
    cdef Point** close = <Point**>allocate(context, count + (count + 1) * size)
    cdef double* direction = <double*>(close + count)
    cdef double* scales = direction + size  # (count, size)
    cdef double* vector
    if close == NULL:
        return
    find_scales(mixture, context, points, count)
    for i in range(count):
        vector, points[i].flag = points[i].vector, NO_MORE
        if has_twins(mixture, points[i], coincident_within()):
            copy_theta(mixture, scales + found * size, vector)
            close[found], found, points[i].flag = points[i], found + 1, FOUND
            for j in range(size):
                vector[j] = standard_normal(0, j) / vector[j] if vector[j] > 0 else 0
    call(mixture.family, families.PRECONDITION, context, close, found)
    for i in range(found):
        copy_theta(mixture, direction, close[i].vector)
        move_twins_apart(mixture, close[i], scales + i * size, direction, length)
    release(context, close)


cdef void escape(
    const Mixture* mixture, Context* context, Point** points, Py_ssize_t count
) noexcept nogil:
    """Carry out ESCAPE: propose parameters beside a possible saddle point or boundary.

    The number of the attempt comes in `flag`. Each proposal is kept within the constraints.
    """
    cdef int number = points[0].flag
    cdef Py_ssize_t found = 0, i
    if number < FIRST_SEPARATION:
        leave_boundary(mixture, context, points, count, number == FAMILY_OFF_BOUNDARY)
    elif has_family_rules(mixture):
        for i in range(count):
            points[i].flag -= FIRST_SEPARATION
        call(mixture.family, families.ESCAPE, context, points, count)
    elif number < FIRST_SEPARATION + 2:
        separate(mixture, context, points, count, 0.5 if number == FIRST_SEPARATION else -0.5)
    else:
        for i in range(count):
            points[i].flag = NO_MORE
    cdef Point** copies = copies_of(mixture, context, points, count)
    if copies == NULL:
        return
    for i in range(count):
        copies[found] = copies[i]
        copies[found].update, copies[found].flag = points[i].theta, False
        found += points[i].flag == FOUND
    if number == STRUCTURE_OFF_BOUNDARY:
        call_structure(mixture, structures.CONSTRAIN, context, copies, found)
    elif number >= FIRST_SEPARATION and not has_family_rules(mixture):
        call(mixture.family, families.CONSTRAIN, context, copies, found)
    raise_to_floors(mixture, context, copies, found)
    for i in range(found):
        hold(mixture, copies[i].vector, copies[i].theta)
    release(context, copies)
