"""Each contract of a family or a latent structure is small, and its docstring lists all of it."""

import ast
import inspect
import re
import textwrap

import pytest

from mixem.families.base import Family
from mixem.families.density import Density
from mixem.families.steps import Steps
from mixem.latent import Latent

MOST_MEMBERS = 14
CONTRACTS = [
    contract
    for whole in (Family, Density, Steps, Latent)
    for contract in whole.__mro__
    if contract is Family or contract.__module__.startswith(("mixem.families", "mixem.latent"))
]
# Helpers of one class, which no subclass is expected to override or to call.
INTERNAL = {"_maximize", "_apply", "_table", "_prior", "_free", "k", "d"}


def members(contract):
    """The names that a class adds to its bases, including the attributes that `__init__` sets."""
    names = {*vars(contract), *inspect.get_annotations(contract)}
    if "__init__" in vars(contract):
        tree = ast.parse(textwrap.dedent(inspect.getsource(contract.__init__)))
        for node in ast.walk(tree):
            is_stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_stored and ast.unparse(node.value) == "self":
                names.add(node.attr)
    names -= {name for base in contract.__bases__ for name in dir(base)}
    return {name for name in names if not name.startswith(("__", "_abc"))} - INTERNAL


@pytest.mark.parametrize("contract", CONTRACTS, ids=lambda contract: contract.__name__)
def test_a_contract_is_small_and_its_docstring_names_every_member(contract):
    # The docstring of Family is for users, so that of its module has the list.
    text = (inspect.getmodule(Family.__eq__) if contract is Family else contract).__doc__
    assert members(contract) - set(re.findall(r"`(\w+)`", text)) == set()
    assert 0 < len(members(contract)) <= MOST_MEMBERS
