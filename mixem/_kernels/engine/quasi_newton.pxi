# Quasi-Newton acceleration of EM, and the hybrid of the two that RW 6 asks for.
#
# The initial inverse Hessian of BFGS is the matrix that turns the score into the EM step, so BFGS
# has only EM's slow directions left to learn. The score comes from the E-step's statistics, and
# costs no pass over the data. An iteration evaluates one trial. If that is worse than the current
# point, the point stays, and the next trial is a shorter step or the EM step. bfgs.pxd has the
# arithmetic.


cdef void begin_bfgs(
    Method* method, const Operations* map, Context* _context, Run** runs, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        runs[i].bfgs = bfgs.new_state(map.size, not method.starts_with_em, runs[i].bfgs.theta)


cdef void find_directions(
    Method* _method, const Operations* map, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    """Compute each run's search direction and `remaining` gain by the L-BFGS two-loop recursion.

    A run whose last two trials were both rejected keeps its direction.
    """
    cdef Run** moved = <Run**>allocate(context, 2 * count)
    cdef Run** scored = moved + count  # those at a new point; the others have kept their score
    cdef Py_ssize_t n_moved = 0, n_scored = 0, i
    cdef Run* run
    if moved == NULL:
        return
    for i in range(count):
        run = moved[n_moved] = runs[i]
        bfgs.pause_if_held(&run.bfgs, map.k, run.point.counts, run.point.collapsed)
        n_moved += bfgs.engage(&run.bfgs, run.hint < run.tol) and run.bfgs.rejections < 2
    for i in range(n_moved):
        scored[n_scored] = moved[i]
        n_scored += moved[i].bfgs.rejections == 0
    call_on(map, SCORE, context, scored, n_scored, 0)
    for i in range(n_moved):
        bfgs.reduce(&moved[i].bfgs, moved[i].point.theta, moved[i].vector)
    call_on(map, PRECONDITION, context, moved, n_moved, 0)
    for i in range(n_moved):
        bfgs.expand(&moved[i].bfgs, moved[i].vector)
    for i in range(count):
        runs[i].remaining = runs[i].bfgs.remaining if runs[i].bfgs.engaged else INFINITY
    release(context, moved)


cdef void try_directions(
    Method* _method, const Operations* map, Context* context, Run** runs, Py_ssize_t count
) noexcept nogil:
    """Evaluate one trial for each run. A run whose trial is rejected stays, and sets `retries`."""
    cdef Run* run
    cdef Py_ssize_t i
    for i in range(count):
        bfgs.propose(&runs[i].bfgs, runs[i].point.update, runs[i].trial.theta)
    try_trials(map, context, runs, count)
    for i in range(count):
        run = runs[i]
        run.retries = bfgs.rejects(&run.bfgs, run.point.objective, run.trial.objective)
        if run.retries:
            copy_point(map, &run.trial, &run.point)
            run.rise = 0


cdef void forget_curvature(
    Method* _method, const Operations* _map, Context* _context, Run** runs, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        bfgs.forget(&runs[i].bfgs)


cdef Method quasi_newton(bint starts_with_em) noexcept nogil:
    """Return the quasi-Newton Method. With `starts_with_em` it uses EM while EM is fast."""
    return Method(
        begin_bfgs, find_directions, try_directions, forget_curvature, True, True, starts_with_em,
        NULL,
    )
