"""Aliases for classes that have moved, so that pickles from earlier releases still load.

A pickle stores the module and the name of each class in it. Add a line when such a class moves.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "data.groups": {"Groups": "data.sets.DataSets"},
    "data.remote_groups": {"RemoteGroups": "data.chunked.remote_sets.RemoteSets"},
    "data.sources": {name: f"data.chunked.sources.{name}" for name in ("Stream", "_gone")},
    "data.vectors": {"Vectors": "data.chunked.vectors.Vectors"},
    "families.composite.unlike": {"Unlike": "families.composite.family_list.FamilyList"},
    "families.layout": {"Layout": "_support.layout.Layout"},
    "fitting.outcome": {"Outcome": "fitting.results.outcome.Outcome"},
} | {
    f"solvers.{module}": {name: f"solvers.{name}" for name in names}
    for module, names in {
        "aitken": ["Aitken"], "conjugate_gradient": ["ConjugateGradient"], "em": ["EM"],
        "newton": ["Newton"], "quasi_newton": ["Auto", "QuasiNewton"], "scoring": ["Scoring"],
        "squarem": ["Squarem"],
    }.items()
}  # fmt: skip


def _found(places: dict[str, str], name: str) -> Any:
    """Import and return a moved class, given a map from its old name to its current dotted path."""
    if name not in places:
        raise AttributeError(name)
    module, _, name = places[name].rpartition(".")
    return getattr(import_module(f"mixem.{module}"), name)


for _old, _places in _MOVED.items():
    _module = sys.modules[f"mixem.{_old}"] = ModuleType(f"mixem.{_old}")
    vars(_module)["__getattr__"] = partial(_found, _places)
