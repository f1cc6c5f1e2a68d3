"""Progress bars. Importing tqdm takes longer than a small fit, so it waits until one is wanted."""

from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any


def tracked(is_wanted: bool, items: Any, **settings: Any) -> Any:
    """A tqdm over the items, or else just those."""
    return import_module("tqdm.auto").tqdm(items, **settings) if is_wanted else items


def progress_bar(is_wanted: bool, **settings: Any) -> AbstractContextManager[Any]:
    """One to update by hand, or None."""
    return tracked(is_wanted, None, **settings) if is_wanted else nullcontext()
