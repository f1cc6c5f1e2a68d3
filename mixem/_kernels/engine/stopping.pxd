# The tuning constants of the stopping rule, with their reasons. bench/stopping.py measures them.
from libc.math cimport INFINITY


cdef enum:
    # MARGIN is the safety factor on the gain that BFGS predicts. Along a slow direction that BFGS
    # has not met yet, the prediction is too small, by a factor of up to the number of EM steps that
    # the direction would take. Convergence is superlinear, so the margin costs few iterations.
    MARGIN = 3000
    # ESCAPES limits the escapes from saddle points in one run. Each separates a pair of components,
    # and few fits have more pairs.
    ESCAPES = 5
    # PROBE_ITERATIONS is enough for BFGS to cross a plateau on which EM takes thousands of steps.
    PROBE_ITERATIONS = 300
    # PAUSE is the number of EM steps that interrupt BFGS if most rows are in components at a bound.
    # While bounds become active and inactive, the estimated curvature does not last: on data with
    # many ties, BFGS takes up to three times as long as EM.
    PAUSE = 40
    SHORTER_STEPS = 7  # the number of step lengths in `shorter_step`


cdef inline double shorter_step(int number) noexcept nogil:
    """Return the fraction of an EM step to try at this attempt, after the whole step has lost."""
    cdef const double* shares = [0.5, 0.2, 0.05, 0.01, 1e-3, 1e-5, 0]  # SHORTER_STEPS of them
    return shares[number]


cdef inline double sum_rounding() noexcept nogil:
    """Return the objective's relative rounding error, that of a long sum in double precision."""
    return 1e-13


cdef inline double to_beat(double objective, double tol) noexcept nogil:
    """Return the objective that another point must reach to count as better.

    It must gain at least tol, and at least the objective's rounding error.
    """
    return objective + max(tol, sum_rounding() * abs(objective))


cdef inline double flat_factor() noexcept nogil:
    """Return the factor that tightens tol on a plateau of the likelihood.

    A plateau arises where two components overlap much, or one is nearly empty. There the gains can
    all but stop, and then grow again.
    """
    return 1e-5


cdef inline double coincident_within() noexcept nogil:
    """Return the distance, in standard deviations, within which two components count as coincident,
    so that the fit may be at a saddle point."""
    return 0.25


cdef inline double ask_again() noexcept nogil:
    """Return the factor by which the extrapolated gains must fall before another probe is made.

    Probes are rationed because they cost passes over the data.
    """
    return 1e-3


cdef inline double gains_to_come(double gain, double before) noexcept nogil:
    """Estimate the sum of all further gains from the last two, by Aitken's extrapolation.

    If gains shrink by the ratio r = gain / before, they add up to gain * r / (1 - r). The result is
    capped at `gain`, since it only prompts a check of convergence.
    """
    return min(gain, gain * gain / (before - gain)) if gain < before < INFINITY else gain


cdef inline bint is_rounding(double gain, double objective, double tol) noexcept nogil:
    """Return whether an EM step's loss (a negative `gain`) is too small to count as a failure."""
    return gain >= -max(1e-9 * (1 + abs(objective)), tol)


cdef inline bint is_near(
    double remaining, double tol, double tol_factor, double objective
) noexcept nogil:
    """Return whether the `remaining` gain is below tol, as tightened by `tol_factor`.

    The tightening stops where the predicted gain is lost in the objective's rounding error, since
    no line search could see it.
    """
    return remaining < min(tol, max(tol * tol_factor, MARGIN * 2e-15 * abs(objective)))
