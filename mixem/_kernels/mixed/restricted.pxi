# Restricted maximum likelihood (REML; Patterson and Thompson 1971), for a normal response.
#
# With V for the rows' covariance matrix and p free coefficients, the objective is
#
#     log L(coef, V) - log det(X' V^-1 X) / 2 + p log(2 pi) / 2.
#
# Its maximum in the coefficients is the restricted log-likelihood of V, as lme4 defines it. That is
# the likelihood with the coefficients integrated out (Harville 1974). So the E-step is the ordinary
# one, but that the coefficients are uncertain too, with the covariance C = (X' V^-1 X)^-1.
from mixem._kernels.support.matrices cimport whitener


cdef Py_ssize_t count_effects(const MixedMap* map, const Frame* frame) noexcept nogil:
    """Of all groups of all factors."""
    cdef Py_ssize_t count = 0, factor
    for factor in range(map.n_factors):
        count += frame.counts[factor] * width_of(map, factor)
    return count


cdef void restrict_expectations(
    const MixedMap* map, Context* context, const Frame* frame, const Job* job
) noexcept nogil:
    """Turn the job's results into those of the restricted likelihood.

    If a group's mean of u moves by M times a change in the coefficients, its mean of u u' gains
    M C M'. The gains of all squares add up to trace(C X' V^-1 X) = p, where those of the residuals
    are divided by their variance.
    """
    cdef Py_ssize_t p = job.design.p, factor, n, _group
    cdef double* lower = allocate(context, p * (p + map.widest) + map.widest * map.widest)
    if lower == NULL:
        return
    cdef double* whitened = lower + p * p
    cdef double* gain = whitened + p * map.widest
    cdef const double* moves = job.sensitivities
    cdef const double* information = job.shared + map.size - map.p
    cdef double left = p
    job.expected[0] += whitener(p, information, NULL, lower)
    # The E-step's X is the terms' orthonormal basis times the scale.
    job.expected[0] += p * log(sqrt(2 * M_PI) * frame.scale) - frame.terms.log_volume
    for factor in range(map.n_factors if isfinite(job.expected[0]) else 0):
        n = width_of(map, factor)
        memset(gain, 0, n * n * sizeof(double))
        for _group in range(frame.counts[factor]):
            product(whitened, 1, False, moves, False, lower, True, n, p, p)
            product(gain, 1, True, whitened, False, whitened, True, n, p, n)
            left, moves = left - dot(whitened, whitened, n * p), moves + n * p
        add_scaled(job.expected + 3 + p + place_of(map, factor) - map.p, 1, gain, n * n)
    job.expected[1] += 0.5 * left / job.design.dispersion
    release(context, lower)
