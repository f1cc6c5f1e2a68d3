"""Detects a forked child that has inherited GNU OpenMP from its parent.

libgomp keeps a pool of threads, which do not survive a fork. If the parent has used it, as PyTorch
does, the child's first parallel loop waits for those threads for ever. A fork after mixem's import
is seen by a handler in runtime.pyx. This module covers a fork before the import.
"""

_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC among the kernel's flags of a process: see proc(5)


def may_have_inherited_openmp() -> bool:
    """Return whether this is a forked child in which libgomp is already loaded.

    Call it before the kernels are imported, since they load libgomp themselves. Without Linux's
    /proc it returns False. LLVM's OpenMP, which macOS uses, restarts its own threads after a fork.
    """
    try:
        with open("/proc/self/stat", "rb") as status:
            # The flags are the seventh field after the program's name, which may hold anything.
            flags = int(status.read().rpartition(b")")[2].split()[6])
        if not flags & _FORKED_WITHOUT_EXEC:
            return False
        with open("/proc/self/maps", "rb") as mappings:
            return any(b"/libgomp" in line for line in mappings)
    except (OSError, IndexError, ValueError):
        return False
