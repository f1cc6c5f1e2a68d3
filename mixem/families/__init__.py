"""The kinds of component, one file each. They know no solver."""

from mixem.families.base import Family
from mixem.families.normal import Normal

__all__ = ["Family", "Normal"]

# By the names that model files and the command line use.
FAMILIES: dict[str, type[Family]] = {"normal": Normal}
