"""The compiled kernels. They know nothing of the layers above."""

from importlib.util import find_spec

if find_spec(f"{__name__}.runtime") is None:
    raise ImportError(
        f"mixem's kernels are not built in {__path__[0]}. If this is a source folder that hides "
        "the installed package, start Python elsewhere, or build in place: pip install -e ."
    )
