"""The base classes of all component families.

A Family is an immutable specification of the components' distribution. It fulfils the five
contracts in contracts/, and adds what concerns the family as a whole:

- `_settings`: the arguments of its constructor, by which it is compared, shown and saved.
- `_members`: the families that it is made of.
- `_needs`: the methods that a user's subclass must define.
- `_check_levels`: the error for categorical columns, if it needs numbers.
- `_sized`, `_sized_like`, `_with_names`: its variants for given data, or for a given model.
- `_for_columns`, `_of_columns`: its variants for some of the columns.
"""

from abc import abstractmethod
from collections.abc import Collection
from typing import Any, Self

from mixem._support.layout import Layout
from mixem._support.types import Floats, Params
from mixem._support.warnings import warn
from mixem.data.convert.arrays import ColumnNames, column_name
from mixem.data.sample import Sample
from mixem.families import custom
from mixem.families.bound import Binding
from mixem.families.contracts.distribution import Distribution
from mixem.families.contracts.fitting import Fitting
from mixem.families.contracts.parameters import Entries
from mixem.families.contracts.presentation import Presentation
from mixem.families.density import Density
from mixem.families.steps import Steps


class Family(Presentation, Fitting, Distribution):
    """The distribution of the components in a mixture. Subclass it to define a new family.

    A subclass names its `parameters`, and defines two methods for one component, on rows `(n, d)`:

    - `logpdf(x, **params)` returns the log-densities `(n,)`, or `(n, d)` to be summed over the
      columns. NaN marks invalid parameters.
    - `fit(x, weight)` returns the weighted maximum-likelihood estimate, as a dict of parameters.

    It may define `n_params(d)`, if a component has fewer free parameters than entries, and
    `distribution(**params)`, a frozen SciPy distribution for `sample`, `cdf`, `ppf` and `impute`.
    Set `discrete = True` for a family of counts or codes. Repeated rows are then evaluated once,
    and a row at the value of a `PointMass` in the same mixture may belong to either component. Each
    attribute can be set only once. Two instances are equal if all their attributes are equal,
    including private ones.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       section 4.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> class Rayleigh(mixem.Family):
    ...     parameters = ("scale",)
    ...
    ...     def logpdf(self, x, scale):
    ...         return np.log(x / scale**2) - (x / scale) ** 2 / 2
    ...
    ...     def fit(self, x, weight):
    ...         return {"scale": np.sqrt(weight @ x**2 / (2 * weight.sum()))}
    >>> x = np.random.default_rng(0).rayleigh(np.repeat([1, 9], 2000))
    >>> mixem.fit(x, Rayleigh(), k=2).model.params["scale"].round().tolist()
    [[1.0], [9.0]]
    """

    __module__ = "mixem"
    _needs: tuple[str, ...] = ("logpdf", "fit")  # the methods that a user's subclass must define
    _members: "tuple[Family, ...]" = ()  # the parts of a composite family

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__ or type(self).__module__ == "mixem":
            super().__setattr__(name, value)
        self.__dict__[name] = value

    def _settings(self) -> dict[str, Any]:
        """Return the constructor's arguments. For built-in families they are JSON values."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Family):
            return NotImplemented
        if type(other) is not type(self):
            return False
        if type(self).__module__ == "mixem":
            return custom.same(self._settings(), other._settings())
        return custom.same(custom.attributes(self), custom.attributes(other))

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        settings = [f"{name}={value!r}" for name, value in self._settings().items()]
        return f"{type(self).__name__}({', '.join(settings)})"

    def _check_levels(self, sample: Sample) -> None:
        """Raise ValueError if the sample has a categorical column and the family needs numbers."""
        if sample.levels is not None and "levels" not in self._traits:
            first = [names is not None for names in sample.levels].index(True)
            raise ValueError(
                f"column {column_name(sample.columns, first)} is categorical, and {self!r} needs "
                "numbers: convert it, or give it Categorical() as a part of Independent"
            )

    def _check_fields(self, sample: Sample) -> None:
        self._check_levels(sample)
        super()._check_fields(sample)

    def _sized(self, sample: Sample) -> Self:
        """Return the family with the sizes that its layout takes from the data, such as the number
        of levels or of covariates."""
        return self._with(_shapes=custom.shapes_from(self, sample))

    def _sized_like(self, equal: "Family") -> "Family":
        """Return this family with the data-dependent sizes of an equal family, such as that of a
        starting model."""
        return equal

    def _with_names(self, names: Collection[str]) -> "Family":
        """Return the variant of this family whose parameters have the given names, or else the
        family itself."""
        return self

    def _for_columns(self, kept: list[int]) -> "Family":
        """Return the family to use on data that have only the `kept` columns."""
        return self

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> "tuple[Family, Params]":
        """Return the family and the parameters of the components' distributions in the `kept`
        columns, conditional on the entries of `row` that are not NaN."""
        raise ValueError(f"{self!r} has no distribution of only some of its columns")


class BuiltIn(Family):
    """Base class of the package's families, which supply their own Density and Steps.

    Beside `parameters`, a new one must define the five abstract methods. The modules in contracts/
    explain these, and the members that have defaults. A family of one variable needs much less: see
    univariate/compiled.py, and "Adding a family" in docs/architecture.md.
    """

    _needs = ()
    _declared_traits = frozenset({"adds", "averages"})

    def _sized(self, sample: Sample) -> Self:
        return self

    @abstractmethod
    def _layout(self, k: int, d: int) -> Layout: ...

    @abstractmethod
    def _checked(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, int | None, Params]: ...

    @abstractmethod
    def _free_entries(self, d: int) -> dict[str, Entries]: ...

    @abstractmethod
    def _density(self, layout: Layout, d: int) -> Density: ...

    @abstractmethod
    def _bind(self, binding: Binding) -> Steps: ...


def _refuse_unread_methods(kind: type[Family]) -> None:
    """Reject a subclass of a built-in family that defines a method which would never be called.

    A built-in family has its formulas in compiled kernels, so overriding one in Python would not
    change the fit. A subclass of ExponentialFamily only gets a warning.
    """
    built_in = next(base for base in kind.__mro__ if base.__module__ == "mixem")
    if built_in in (kind, Family):
        return
    is_template = built_in.__name__ == "ExponentialFamily"
    unread = ["logpdf", "fit", "n_params"]
    if not is_template:
        unread += ["statistics", "natural", "log_partition", "log_base", "estimate"]
        unread += [name for name in ("support", "distribution") if not hasattr(built_in, name)]
    names = [
        name for name in unread if getattr(kind, name, None) is not getattr(built_in, name, None)
    ]
    if names:
        text = f"{kind.__name__} defines {', '.join(names)}, which {built_in.__name__} does not use"
        if not is_template:
            raise TypeError(f"{text}: subclass mixem.Family or mixem.ExponentialFamily instead")
        warn(f"{text}: its density is that of statistics, natural and log_partition", UserWarning)


def single_family(family: object) -> Family:
    """Check that a user's argument is one complete Family instance, and return it."""
    if isinstance(family, Family):
        for name in ("parameters", *family._needs):
            if not hasattr(family, name):
                raise TypeError(f"the family {type(family).__name__} must define {name}")
        if isinstance(family.parameters, str) or {"weights", "family"} & set(family.parameters):
            raise TypeError("parameters must be a tuple of names other than weights and family")
        _refuse_unread_methods(type(family))
        return family
    hint = ""
    if isinstance(family, int):
        hint = f": for the number of components, write k={family}"
    elif isinstance(family, type) and issubclass(family, Family):
        hint = f": write {family.__name__}()"
    raise TypeError(f"family must be a family such as mixem.Normal(), not {family!r:.60}{hint}")


def users_families(family: Family) -> list[Family]:
    """Return the instances of users' classes among the family and all families within it."""
    if type(family).__module__.partition(".")[0] != "mixem":
        return [family]
    within = [*family._members, *(v for v in vars(family).values() if isinstance(v, Family))]
    return [found for member in within for found in users_families(member)]
