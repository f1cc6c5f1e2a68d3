# The tuning constants of the stopping rule that Python and the C API share, with their reasons.
# solvers/iterate.py begins with the few that only Python needs. bench/stopping.py measures them.


cdef enum:
    # A slow direction that BFGS has not met yet promises too little, by up to the number of EM
    # steps that it would take. Convergence is superlinear, so this factor costs few iterations.
    MARGIN = 3000
    ESCAPES = 5  # from saddles, for one problem. Each parts a pair, and few fits have more pairs.
    PROBE_ITERATIONS = 300  # enough for BFGS to cross a plateau on which EM takes thousands


cdef inline double flat_factor() noexcept nogil:
    """On tol, on a plateau: where two components overlap much, or one nearly empties. There the
    gains can all but stop, and then grow again."""
    return 1e-5


cdef inline double coincident_within() noexcept nogil:
    """Two components that are closer, in standard deviations, may be at a saddle."""
    return 0.25
