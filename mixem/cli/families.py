"""Parsing of family specifications on the command line.

Examples are `binomial:12`, `student-t:df=4` and `regression:poisson:shared=age+sex`.
"""

import argparse
import inspect
import re
from collections.abc import Sequence
from typing import Any

from mixem.cli.data import column_list
from mixem.data.files.spelling import spelt
from mixem.data.sample import Sample
from mixem.families import (
    FAMILIES,
    Family,
    Independent,
    MixedRegression,
    Nested,
    Normal,
    Regression,
)
from mixem.families.gaussian.covariance import STRUCTURES
from mixem.fitting.automatic import FamilyChoice

_NAMES = [name for name in FAMILIES if name != "independent"]


def add_family_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the components").add_argument
    add("--family", type=_families, metavar="NAME[:SETTING]", help=f"{', '.join(_NAMES)}; "
        "a comma-separated list gives each component a family; auto chooses one for each column "
        "(default: normal)")  # fmt: skip
    add("--covariance", choices=STRUCTURES, metavar="NAME", help=", ".join(STRUCTURES))
    add("--part", type=_part, action="append", metavar="A,B=FAMILY",
        help="for a table of mixed types: some columns and their family; repeat it")  # fmt: skip


def _value(word: str) -> object:
    """Parse a setting as an integer, a float or a boolean if possible, and else keep the text."""
    for kind in (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(word.lower(), word)


def _family(words: str) -> Family:
    """Parse NAME[:SETTING...] into a Family. Each setting is a value or KEY=VALUE."""
    name, *settings = words.strip().split(":")
    if name not in _NAMES:
        raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(_NAMES)}")
    if name == "nested":
        return _nested(words, settings)
    pairs = [setting.rpartition("=") for setting in settings]
    in_order: list[object] = [_value(word) for key, _, word in pairs if not key]
    by_name = {key.replace("-", "_"): _value(word) for key, _, word in pairs if key}
    if name == "regression":
        if in_order and in_order[0] in _NAMES:
            by_name["response"] = in_order.pop(0)
        if "response" in by_name:
            by_name["response"] = _family(str(by_name["response"]))
        by_name |= {key: word.split("+") for key, _, word in pairs if key in ("shared", "using")}
    if name == "categorical":  # a number of codes, or the symbols
        in_order = [
            word.split("+") if "+" in word else _value(word) for k, _, word in pairs if not k
        ]
        by_name |= {key: word.split("+") for key, _, word in pairs if key and "+" in word}
    if name == "mixed-regression":  # whose settings are all lists of covariates
        in_order = [word.split("+") for key, _, word in pairs if not key]
        by_name = {key: word.split("+") for key, _, word in pairs if key}
    kind = FAMILIES[name]
    signature = inspect.signature(kind)
    try:
        signature.bind(*in_order, **by_name)
    except TypeError:
        form = ":".join([name, *(setting.upper() for setting in signature.parameters)])
        raise argparse.ArgumentTypeError(f"{words!r} must have the form {form}") from None
    try:
        return kind(*in_order, **by_name)
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"in {words!r}, {error}") from None


def _nested(words: str, settings: list[str]) -> Family:
    """Parse a nested family, such as `nested:2:normal:diag` or `nested:point-mass:0/gamma`."""
    k = int(settings.pop(0)) if settings and settings[0].isdigit() else None
    if not settings:
        raise argparse.ArgumentTypeError(
            f"{words!r} must have the form nested:K:FAMILY, or nested:FAMILY/FAMILY"
        )
    members = [_family(each) for each in ":".join(settings).split("/")]
    try:
        return Nested(members if len(members) > 1 else members[0], k)
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError(f"in {words!r}, {error}") from None


def _families(words: str) -> Sequence[Family | str]:
    if words.strip() == "auto":
        return ["auto"]
    return [_family(each) for each in words.split(",")]


def _part(words: str) -> tuple[list[str], Family]:
    """Parse a --part of the form A,B=FAMILY into its column names and its Family."""
    found = re.fullmatch(r"(.+?)=([a-z-]+(:.*)?)", words)
    if found is None:
        raise argparse.ArgumentTypeError(f"{words!r} is not columns, = and a family")
    return column_list(found[1]), _family(found[2])


def chosen_columns(arguments: argparse.Namespace) -> dict[str, object]:
    """Return the `columns` and `categorical` roles that --family or --part implies."""
    if arguments.family == ["auto"] and not arguments.part:
        if arguments.covariance:
            raise ValueError("--family auto chooses the covariance too: see --part to choose it")
        return {"categorical": True}
    if not arguments.part:
        members = arguments.family or [Normal()]
        return {"categorical": all("levels" in member._traits for member in members)}
    if arguments.family or arguments.covariance or arguments.columns:
        raise ValueError("--part takes the place of --family, --covariance and --columns")
    return {
        "columns": [name for names, _ in arguments.part for name in names],
        "categorical": [
            n for names, family in arguments.part if "levels" in family._traits for n in names
        ],
    }


def _for_sample(family: Family, sample: Sample) -> Family:
    """Return the family adapted to the sample's covariates.

    Covariates in its settings get the file's spelling, and a regression loses its intercept if the
    formula has none.
    """
    if isinstance(family, Nested):
        inner: Any = family.family
        members = inner if hasattr(inner, "__len__") else [inner] * family.k
        return Nested([_for_sample(member, sample) for member in members])
    if isinstance(family, MixedRegression):
        slopes, shared = (
            spelt([str(name) for name in labels], sample.covariate_names or ())
            for labels in (family.slopes, family.shared)
        )
        return MixedRegression(slopes, shared=shared)
    if not isinstance(family, Regression) or sample.covariates is None:
        return family
    intercept = family.intercept and sample._terms["covariates"].intercept is not False
    shared, using = (
        spelt([str(name) for name in labels], sample.covariate_names or ())
        for labels in (family.shared, family.using or ())
    )
    return Regression(intercept, response=family.response, shared=shared, using=using or None)


def chosen_family(arguments: argparse.Namespace, sample: Sample) -> FamilyChoice:
    """Return the family, the list of families or "auto" that the flags ask for.

    `sample` must have the columns from `chosen_columns`, in that order.
    """
    if arguments.part:
        order = [name for names, _ in arguments.part for name in names]
        labels = sample.columns or range(len(order))
        return Independent(
            ([labels[order.index(name)] for name in names], _for_sample(family, sample))
            for names, family in arguments.part
        )
    if arguments.family == ["auto"]:
        return "auto"
    is_regression = arguments.formula is not None and sample.covariates is not None
    default = Regression() if is_regression else Normal()
    members = [_for_sample(family, sample) for family in arguments.family or [default]]
    if arguments.covariance is not None:
        plain = [member == Normal() for member in members]
        if not any(plain):
            raise ValueError("--covariance is for the normal family, without settings of its own")
        members = [
            Normal(arguments.covariance) if is_plain else member
            for member, is_plain in zip(members, plain, strict=True)
        ]
    return members if len(members) > 1 else members[0]
