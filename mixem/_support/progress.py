"""Optional progress bars. tqdm is imported lazily, as its import takes longer than a small fit."""

from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any


def tracked(is_wanted: bool, items: Any, **settings: Any) -> Any:
    """Return `items` wrapped in a tqdm progress bar if `is_wanted`, and otherwise unchanged."""
    return import_module("tqdm.auto").tqdm(items, **settings) if is_wanted else items


def progress_bar(is_wanted: bool, **settings: Any) -> AbstractContextManager[Any]:
    """Return a context manager that yields a tqdm bar to update by hand, or None if not wanted."""
    return tracked(is_wanted, None, **settings) if is_wanted else nullcontext()
