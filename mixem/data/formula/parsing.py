"""Parsing of formulas with formulaic, and rejection of those that mixem cannot fit as written."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")
_RANDOM_EFFECTS = (
    "For random effects, give group= here and slopes= to fit_mixed; for a model of the weights, "
    "give concomitants="
)


def formulaic(module: str = "") -> Any:
    """Import and return the optional package formulaic, or one of its submodules."""
    try:
        return import_module(f"formulaic.{module}" if module else "formulaic")
    except ImportError as error:
        raise ImportError(
            "a formula needs the package formulaic: pip install 'mixem[formula]'"
        ) from error


@contextmanager
def explained(text: str, hint: str = "") -> Iterator[None]:
    """Re-raise formulaic's errors as a one-line ValueError that quotes the formula."""
    failure = formulaic("errors").FormulaicError
    try:
        yield
    except (failure, SyntaxError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise ValueError(f"in the formula {text!r}: {reason}" + f". {hint}" * bool(hint)) from error


def parsed_sides(text: Any, columns: Collection[str]) -> tuple[Any, Any]:
    """Parse a formula, and return the terms to the left and to the right of the tilde.

    The left side is None for a one-sided formula. A dot expands to all of the `columns` that are
    not on the left.
    """
    if not isinstance(text, str):
        raise TypeError(f'a formula must be text, such as "y ~ x", not {text!r:.60}')
    package, has_bar = formulaic(), "|" in text
    with explained(text, _RANDOM_EFFECTS * has_bar):
        context = {"__formulaic_variables_available__": list(columns)}
        formula = package.Formula(text, _context=context)
    is_simple = isinstance(formula, package.SimpleFormula)
    left = None if is_simple else getattr(formula, "lhs", None)
    right = formula if is_simple else getattr(formula, "rhs", None)
    for side in [right] if left is None else [left, right]:
        if not isinstance(side, package.SimpleFormula):
            raise ValueError(f"the formula {text!r} has several parts. {_RANDOM_EFFECTS}")
        for factor in factors_of(side):
            _check_expression(factor)
        for term in side:
            if 0 < term.degree < len(term.factors):
                raise ValueError(f"the term {term} has a number as a factor: write it as I(2 * x)")
    return left, right


def factors_of(terms: Any) -> list[Any]:
    """Return the distinct factors of the terms: columns and Python expressions, but no literals."""
    every = (factor for term in terms for factor in term.factors)
    return [factor for factor in dict.fromkeys(every) if factor.eval_method.value != "literal"]


def is_column(factor: Any) -> bool:
    """Return whether a factor is a plain column name, rather than a Python expression."""
    return bool(factor.eval_method.value == "lookup")


def calls(factor: Any, function: str) -> bool:
    """Return whether a factor's expression calls the named function."""
    return not is_column(factor) and bool(re.search(rf"\b{function}\(", _code(factor)))


def _code(factor: Any) -> str:
    """Return a factor's expression with its quoted names and strings replaced by underscores."""
    return _QUOTED.sub("_", factor.expr)


def _check_expression(factor: Any) -> None:
    """Reject a factor that uses offset(), or that uses ^, which is not a power in Python."""
    if calls(factor, "offset"):
        raise ValueError(
            f"a formula takes no offset, and this one has {factor.expr}. For counts with "
            'offset(log(t)), give exposure="t". For a normal response, write I(y - t) on the left'
        )
    if not is_column(factor) and "^" in _code(factor):
        raise ValueError(f"in {factor.expr}, ^ would be Python's exclusive or: write a power as **")


def variables_of(factor: Any, columns: Collection[str]) -> list[str]:
    """Return the names of the `columns` that a factor reads, or its name if it is a column.

    `Formula.required_variables` is not used, because it would truncate `Sepal.Length` at the dot,
    and omit a column that has the name of a transform, such as `scale`.
    """
    if is_column(factor):
        return [factor.expr]
    expression = re.sub(r"""\bQ\((['"])(.*?)\1\)""", r"`\2`", factor.expr)
    found = []
    for variable in formulaic("utils.variables").get_required_variables(expression):
        is_value = variable.Role.VALUE in variable.roles
        if is_value and variable in columns:
            found.append(str(variable))
        elif "." in variable and variable.root in columns:
            found.append(str(variable.root))
    return sorted(set(found))
