# Restricted maximum likelihood (REML; Patterson and Thompson 1971), for a normal response.
#
# With V for the rows' covariance matrix and p free coefficients, the objective is
#
#     log L(coef, V) - log det(X' V^-1 X) / 2 + p log(2 pi) / 2.
#
# Its maximum in the coefficients is the restricted log-likelihood of V, as lme4 defines it. That is
# the likelihood with the coefficients integrated out (Harville 1974). So the E-step is the ordinary
# one, except that the coefficients are uncertain too, with the covariance C = (X' V^-1 X)^-1.
from mixem._kernels.support.matrices cimport whitener


cdef Py_ssize_t count_effects(const MixedMap* map, const Frame* frame) noexcept nogil:
    """Return the total number of random effects, over all groups of all factors."""
    cdef Py_ssize_t count = 0, factor
    for factor in range(map.n_factors):
        count += frame.counts[factor] * width_of(map, factor)
    return count


cdef void restrict_expectations(
    const MixedMap* map, Context* context, const Frame* frame, const Job* job
) noexcept nogil:
    """Convert the results of an ordinary E-step, in the job, to those of the restricted likelihood.

    If a group's E[u] changes by M times a change in the coefficients, its E[u u'] increases by M C
    M', where C is the coefficients' covariance. The traces of these increases, and the increase in
    the residual sum of squares divided by the residual variance, add up to trace(C X' V^-1 X) = p.
    That identity gives the residuals' share.
    """
    cdef Py_ssize_t p = job.design.p, factor, n, _group
    cdef double* lower = allocate(context, p * (p + map.widest) + map.widest * map.widest)
    if lower == NULL:
        return
    cdef double* whitened = lower + p * p
    cdef double* increase = whitened + p * map.widest
    cdef const double* sensitivity = job.sensitivities
    cdef const double* information = job.shared + map.size - map.p
    cdef double remainder = p
    job.expected[0] += whitener(p, information, NULL, lower)
    # The E-step's X is the terms' orthonormal basis times the scale.
    job.expected[0] += p * log(sqrt(2 * M_PI) * frame.scale) - frame.terms.log_volume
    for factor in range(map.n_factors if isfinite(job.expected[0]) else 0):
        n = width_of(map, factor)
        memset(increase, 0, n * n * sizeof(double))
        for _group in range(frame.counts[factor]):
            product(whitened, 1, False, sensitivity, False, lower, True, n, p, p)
            product(increase, 1, True, whitened, False, whitened, True, n, p, n)
            remainder, sensitivity = remainder - dot(whitened, whitened, n * p), sensitivity + n * p
        add_scaled(job.expected + 3 + p + place_of(map, factor) - map.p, 1, increase, n * n)
    job.expected[1] += 0.5 * remainder / job.design.dispersion
    release(context, lower)
