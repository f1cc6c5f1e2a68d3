"""The compiled (Cython) kernels. They import nothing from the Python layers above them."""

from importlib.util import find_spec

from mixem._kernels.support.forks import may_have_inherited_openmp

# This must be determined here, before any compiled module has loaded OpenMP itself.
INHERITED_OPENMP = may_have_inherited_openmp()

if find_spec(f"{__name__}.support.runtime") is None:
    raise ImportError(
        f"mixem's kernels are not built in {__path__[0]}. If this is a source folder that hides "
        "the installed package, start Python elsewhere, or build in place: pip install -e ."
    )
