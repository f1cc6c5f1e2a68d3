# The Poisson family, with the rate r and the exposure t:
#     log p(x) = x log r - t r + x log t - log x!.
# The sufficient statistic is x.


cdef bint is_event_count(double x, double exposure) noexcept nogil:
    return is_count(x) and (exposure > 0 or x == 0)


cdef double poisson_encode(double x, double exposure, double* statistics) noexcept nogil:
    statistics[0] = x
    return (x * log(exposure) if x and exposure != 1 else 0) - log_factorial(x)


cdef double poisson_natural(const double* rate, double* natural) noexcept nogil:
    natural[0] = log(rate[0])
    return rate[0]


cdef void poisson_estimate(const double* mean, double* rate) noexcept nogil:
    rate[0] = mean[0]


cdef void poisson_gradient(const double* mean, const double* rate, double* out) noexcept nogil:
    out[0] = mean[0] / rate[0] - 1


cdef void poisson_information(const double* _mean, const double* rate, double* out) noexcept nogil:
    out[0] = 1 / rate[0]


cdef Recurrence poisson_recurrence(const double* rate, double exposure) noexcept nogil:
    return Recurrence(exposure * rate[0], 1, 0, exposure * rate[0], 1)


cdef Formulas* poisson = new_family("poisson", 1, [RATE])
poisson.in_support, poisson.encode, poisson.coordinate = is_event_count, poisson_encode, sqrt
poisson.coefficients, poisson.estimate = poisson_natural, poisson_estimate
poisson.gradient, poisson.information = poisson_gradient, poisson_information
poisson.recurrence = poisson_recurrence
