# How a kernel that has released the GIL learns of Ctrl-C.
#
# Python runs signal handlers on its main thread only. So thread 0 of a team, which is the calling
# thread, polls for signals and sets a flag that the other threads read. A kernel that sees the flag
# returns early with unfinished results, and its Python entry point raises the pending exception.

# A function that polls for signals, and returns whether to abandon the work.
ctypedef bint (*Interrupted)() noexcept nogil

cdef enum:
    # Floating-point operations between two polls: 10 to 100 ms. A poll takes the GIL, and may wait
    # 5 ms for it if another Python thread is running.
    WORK_BETWEEN_POLLS = 100_000_000

cdef struct Alarm:
    Interrupted ask  # NULL if the work cannot be interrupted, as under the C API
    bint raised
    double gap[7]  # padding: thread 0 writes `work` constantly, so it needs a separate cache line
    double work  # done by thread 0 since its last poll
    double second_gap[7]


cdef inline Alarm new_alarm(Interrupted ask) noexcept nogil:
    """Return an alarm that is not yet raised, and that polls for Ctrl-C by calling `ask`."""
    cdef Alarm alarm
    alarm.ask, alarm.raised, alarm.work = ask, False, 0
    return alarm


cdef inline bint is_raised(Alarm* alarm, int thread, double work) noexcept nogil:
    """Return whether the computation should stop, as after Ctrl-C.

    Call it before each piece of work, with a rough count of that work's floating-point operations.
    """
    if thread == 0 and alarm.ask != NULL and not alarm.raised:
        alarm.work += work
        if alarm.work > WORK_BETWEEN_POLLS:
            alarm.work, alarm.raised = 0, alarm.ask()
    return alarm.raised
