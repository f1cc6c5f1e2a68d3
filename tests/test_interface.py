"""What is promised for good: the signatures, the command line's flags and the C table.

data/interface.txt lists them. Add to it what is new, which `python tests/test_interface.py` prints.
A released line never goes, and changes only by gaining options that have defaults.
"""

import inspect
import re
from importlib import import_module
from pathlib import Path

import mixem
from mixem.cli import _parser
from mixem.families import FAMILIES
from mixem.fitting.options import STRATEGIES
from mixem.solvers import _METHODS

MODULES = ["mixem", "mixem.solvers", "mixem.datasets", "mixem.plot", "mixem.sklearn"]
# Classes that users get but do not name.
RESULTS = {
    "fitting.results.classification": ["Classification"],
    "models.gated_mixture": ["GatedMixture"],
    "inference.bootstrap": ["Bootstrap", "LikelihoodRatioTest"],
    "inference.convergence": ["ConvergenceRate"],
    "inference.errors": ["ParameterCovariance"],
    "inference.selection": ["Selections"],
    "nonparametric.applications": ["EmissionRates", "IntervalDistribution"],
    "nonparametric.result": ["NonparametricFit"],
    "nonparametric.weights": ["WeightsFit"],
    "solvers.solve": ["Solution"],
}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(kind):
    """Without scikit-learn's, and without the methods by which our own families are defined."""
    if kind in FAMILIES.values():
        return
    if issubclass(kind, tuple):  # which users may unpack
        yield f"({', '.join(kind._fields)})"
        return
    for base in kind.__mro__:
        if base.__module__.startswith("mixem"):
            for name in [*vars(base), *inspect.get_annotations(base)]:
                member = inspect.getattr_static(kind, name, None)
                if not re.fullmatch(r"_.*|set_\w+_request", name):
                    yield name + (signature(member) if inspect.isfunction(member) else "")


def python_names():
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_warning = inspect.isclass(value) and issubclass(value, Warning)
            yield path + (signature(value) if callable(value) and not is_warning else "")
            if inspect.isclass(value):
                yield from (f"{path}.{member}" for member in members(value))
    for module, names in RESULTS.items():
        for name in names:
            kind = getattr(import_module(f"mixem.{module}"), name)
            yield from (f"result {name}.{member}" for member in members(kind))
    for what, names in [("family", FAMILIES), ("init", STRATEGIES), ("method", _METHODS)]:
        yield from (f"{what} {name}" for name in names)


def flags():
    for command, parser in _parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            choices = f" {{{','.join(action.choices)}}}" if action.choices else ""
            yield f"mixem {command} {' '.join(action.option_strings) or action.dest}{choices}"


def c_declarations():
    """With their places in their structs, which are their offsets."""
    header = Path(mixem.get_include(), "mixem.h").read_text()
    header = re.sub(r"\s+", " ", re.sub(r"/\*.*?\*/", "", header, flags=re.S))
    yield from (f"C {constant}" for constant in re.findall(r"MIXEM_\w+ = -?\d+", header))
    yield from (f"C {helper}" for helper in re.findall(r"static inline (.*?) \{", header))
    for body, name in re.findall(r"typedef struct \{(.*?); *\} (\w+);", header):
        for place, field in enumerate(body.split(";")):
            yield f"C {name} {place:2}: {field.strip()}"


def interface():
    return sorted({*python_names(), *flags(), *c_declarations()})


def test_the_interface_is_the_promised_one():
    assert interface() == (Path(__file__).parent / "data/interface.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*interface(), sep="\n")
