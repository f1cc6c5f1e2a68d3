# The Newton step in the regression coefficients of all components, which may share some of them.
#
# Shared terms couple the components only through their Schur complement S. Let I_c and g_c be
# component c's information and gradient, B_c the inverse of I_c on the unshared terms, and
# A_c = (identity - B_c I_c)[:, shared]. Then
#
#     S = sum(I_c[shared, :] A_c),   step_c = B_c g_c + A_c S^-1 sum(A_c' g_c).
#
# An array called `inverse` holds each B_c (terms, terms), then each A_c' (n_shared, terms), then
# S^-1.
from mixem._kernels.support.decompositions cimport invert_in_units


cdef inline Py_ssize_t inverse_size(const Regression* family, Py_ssize_t k) noexcept nogil:
    """Return the number of doubles in the factored inverse information of k components."""
    return k * family.terms * (family.terms + family.n_shared) + family.n_shared * family.n_shared


cdef inline Py_ssize_t inversion_workspace(Py_ssize_t terms) noexcept nogil:
    return terms * (terms + 1)


cdef inline Py_ssize_t inverse_without(
    const Regression* family, Context* context, const unsigned char* left_out,
    const double* products, double* inverse, double* scratch,
) noexcept nogil:
    """Write the pseudo-inverse of `products`, omitting the terms marked in `left_out`.

    `left_out` may be NULL. Returns the number of directions that are not spanned, including the
    omitted terms.
    """
    cdef Py_ssize_t terms = family.terms, j
    for j in range(terms):
        scratch[j] = 0 if left_out != NULL and left_out[j] else products[j * (terms + 1)]
    return invert_in_units(context, terms, products, scratch, inverse, True)


cdef Py_ssize_t count_dependent(
    const Regression* family, Context* context, const double* products
) noexcept nogil:
    """Return how many free coefficients are unidentified because the terms are linearly dependent.

    `products` holds the cross-products of the terms over the whole data set.
    """
    cdef double* inverse = context.scratch
    cdef double* rest = inverse + family.terms * family.terms
    cdef Py_ssize_t total = 0, each = -family.n_shared, c
    each += inverse_without(family, context, family.is_shared, products, inverse, rest)
    for c in range(family.operations.k):
        total += each * family.free_coef[c]
    if family.n_shared and family.free_coef[0]:
        total += inverse_without(family, context, NULL, products, inverse, rest) - each
    return total


cdef void invert(
    const Regression* family, Context* context, const double* information, double* inverse,
    double* unspanned, double* scratch,
) noexcept nogil:
    """Invert the information on all components' coefficients, in the factored form described above.

    `information` is (k, terms, terms). `unspanned` (k,) receives the number of directions in which
    each component has no information.
    """
    cdef Py_ssize_t k = family.operations.k, terms = family.terms, m = family.n_shared
    cdef Py_ssize_t size = terms * terms, lacking, c, i, j, s, t
    cdef double* across = inverse + k * size
    cdef double* complement = scratch
    cdef double* diagonal = complement + m * m
    cdef const double* row
    for c in range(k):
        unspanned[c] = 0
        if family.free_coef[c]:
            unspanned[c] = inverse_without(
                family, context, family.is_shared, information + c * size, inverse + c * size,
                scratch,
            ) - m
        else:
            memset(inverse + c * size, 0, size * sizeof(double))
    if m == 0:
        return
    memset(scratch, 0, (m * m + m) * sizeof(double))
    for c in range(k):
        s = 0
        for j in range(terms):
            if not family.is_shared[j]:
                continue
            row, t = information + c * size + j * terms, 0
            diagonal[s] += row[j] * family.free_coef[c]
            for i in range(terms):
                across[i] = (i == j) - dot(inverse + c * size + i * terms, row, terms)
            for i in range(terms):
                if family.is_shared[i]:
                    complement[s * m + t] += dot(information + c * size + i * terms, across, terms)
                    t += 1
            s, across = s + 1, across + terms
    for s in range(m):
        for t in range(s):
            complement[t * m + s] = complement[s * m + t]
    lacking = invert_in_units(context, m, complement, diagonal, across, True)
    for c in range(k):
        unspanned[c] += lacking * family.free_coef[c]


cdef void newton_step(
    const Regression* family, const double* inverse, const double* gradient, double* step,
    double* scratch,
) noexcept nogil:
    """Write the Newton step (k, terms): the factored inverse information times `gradient`."""
    cdef Py_ssize_t k = family.operations.k, terms = family.terms, m = family.n_shared, c, i, s
    cdef const double* across = inverse + k * terms * terms
    cdef double shared
    for i in range(k * terms):
        step[i] = dot(inverse + i * terms, gradient + i // terms * terms, terms)
    for s in range(m):
        scratch[s] = 0
        for c in range(k):
            scratch[s] += dot(across + (c * m + s) * terms, gradient + c * terms, terms)
    for s in range(m):
        shared = dot(across + k * m * terms + s * m, scratch, m)
        for c in range(k):
            add_scaled(step + c * terms, shared, across + (c * m + s) * terms, terms)


cdef void covariance_of(
    const Regression* family, const double* inverse, Py_ssize_t c, double* covariance,
    double* scratch,
) noexcept nogil:
    """Write the covariance matrix of component c's coefficients, B_c + A_c S^-1 A_c'."""
    cdef Py_ssize_t k = family.operations.k, terms = family.terms, m = family.n_shared, i, s, t
    cdef const double* across = inverse + k * terms * terms + c * m * terms
    cdef const double* shared = inverse + k * terms * (terms + m)
    memcpy(covariance, inverse + c * terms * terms, terms * terms * sizeof(double))
    for s in range(m):
        memset(scratch, 0, terms * sizeof(double))
        for t in range(m):
            add_scaled(scratch, shared[s * m + t], across + t * terms, terms)
        for i in range(terms):
            add_scaled(covariance + i * terms, across[s * terms + i], scratch, terms)


cdef inline void to_origin(
    const Regression* family, const double* center, double* coef
) noexcept nogil:
    """Convert centered coefficients to ordinary ones in place: intercept -= slopes . center."""
    cdef Py_ssize_t c
    for c in range(family.operations.k * family.intercept):
        coef[c * family.terms] -= dot(coef + c * family.terms + 1, center, family.p)


cdef inline void move_gradient(
    const Regression* family, const double* center, double sign, double* gradient
) noexcept nogil:
    """Convert a gradient in the centered coefficients to one in the ordinary ones, in place.

    That is for `sign` = 1. With `sign` = -1 it converts the other way.
    """
    cdef Py_ssize_t c
    for c in range(family.operations.k * family.intercept):
        add_scaled(gradient + 1, sign * gradient[0], center, family.p)
        gradient += family.terms


cdef void join_shared(const Regression* family, double* coef) noexcept nogil:
    """Set each shared coefficient to its mean over the components.

    Rounding, or a move away from a saddle, may have made the copies differ.
    """
    cdef Py_ssize_t k = family.operations.k, terms = family.terms, c, j
    cdef double away
    for j in range(terms if family.n_shared else 0):
        if family.is_shared[j]:
            away = 0
            for c in range(k):
                away += coef[c * terms + j] - coef[j]
            away = coef[j] + away / k
            for c in range(k):
                coef[c * terms + j] = away


cdef Cache find_step(
    const Regression* family, Context* context, Point* point, const Work* work
) noexcept nogil:
    """Compute the Newton step `work.step` from `work.information` and `work.gradient`.

    It fills the coefficients' part of the cache, and returns the cache. For now, `uncertainty`
    holds each component's number of directions without information.
    """
    cdef Cache cache = cache_of(family, point.cache)
    cdef Py_ssize_t k = family.operations.k
    memset(point.cache, 0, (cache.center - point.cache) * sizeof(double))
    memcpy(cache.center, family.center + point.set * family.p, family.p * sizeof(double))
    invert(family, context, work.information, cache.inverse, cache.uncertainty, work.rest)
    newton_step(family, cache.inverse, work.gradient, work.step, work.rest)
    memcpy(cache.score + k, work.gradient, k * family.terms * sizeof(double))
    move_gradient(family, cache.center, 1, cache.score + k)
    return cache


cdef void take_step(
    const Regression* family, Point* point, const double* center, double* step
) noexcept nogil:
    """Set the update's coefficients to theta's plus `step`, a step in the centered coefficients."""
    cdef Py_ssize_t k = family.operations.k, i
    to_origin(family, center, step)
    for i in range(k * family.terms):
        point.update[k + i] = point.theta[k + i] + step[i]
    join_shared(family, point.update + k)
