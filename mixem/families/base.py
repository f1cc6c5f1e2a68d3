"""The contract of a family.

A Family is an immutable specification. It gives a Density, which evaluates models on rows, and
bound to a batch of data sets it gives Steps. A BuiltIn one must define five methods, and the others
have defaults. In Family itself, those five serve a user's `logpdf` and `fit`.
"""

from abc import abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import numpy as np

from mixem._support.description import Description, along, numbered
from mixem._support.immutable import Immutable
from mixem._support.layout import Layout
from mixem._support.numerics import special
from mixem._support.types import Array, Floats, Indices, Mask, Params, Random
from mixem._support.warnings import warn
from mixem.data.convert.arrays import ColumnNames, column_name
from mixem.data.fields import fields_where
from mixem.data.sample import Sample
from mixem.data.terms import Terms
from mixem.families import custom
from mixem.families.density import Density
from mixem.families.steps import Binding, Steps
from mixem.families.tails import Tails, of_users_family

_FIELDS = (*fields_where(reader="family"), *fields_where(reader="parts"))


class Fault(NamedTuple):
    """Cells that a family cannot take."""

    cells: Mask
    demand: str
    missing: bool = False  # they are missing, not outside the support


class Entries(NamedTuple):
    """How many numbers of a parameter are free."""

    each: int  # in each component
    common: int = 0  # to all


class Heading(NamedTuple):
    """What a summary calls a column, and its levels if it is categorical."""

    name: str
    levels: tuple[str, ...] = ()


class Family(Immutable):
    """The kind of component in a mixture. Subclass it for a kind of your own.

    A subclass names its `parameters`, and defines two methods for one component, on rows `(n, d)`:

    - `logpdf(x, **params)`: `(n,)`, or `(n, d)` to be summed. NaN marks invalid parameters.
    - `fit(x, weight)`: the parameters of greatest weighted likelihood, as a dict.

    It may define `n_params(d)`, if a component has fewer free parameters than numbers, and
    `distribution(**params)`, a frozen SciPy distribution for `sample`, `cdf`, `ppf` and `impute`.
    Set `discrete = True` for a family of counts or codes: repeated rows are then counted once,
    and it shares a value with a `PointMass` beside it. Attributes can be set once. Two
    instances are equal if all their attributes are, private ones too.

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
    parameters: tuple[str, ...]
    discrete = False
    # Of _FIELDS; "missing" for missing cells; "prior" for one on the components; and
    # "totals" if it needs trials only to draw.
    _takes: frozenset[str] = frozenset()
    _declared_traits = frozenset({"averages"})
    _needs: tuple[str, ...] = ("logpdf", "fit")  # what a user's subclass must define
    _members: "tuple[Family, ...]" = ()  # if it is made of others
    _point_masses = 0  # among a list of components
    _lowest = -np.inf  # where the support begins
    _points_show_faults = False  # every row that it cannot take has a point with NaN
    _probabilities: tuple[str, ...] = ()  # the parameters that sum to one along their last axis
    _column_names: ColumnNames = None  # if it refers to columns by name
    _covariates: Terms | None = None
    _shapes: dict[str, tuple[int, ...]]  # of one component's parameters

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__ or type(self).__module__ == "mixem":
            super().__setattr__(name, value)
        self.__dict__[name] = value

    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments. For our own families they are JSON values."""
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

    @property
    def _traits(self) -> frozenset[str]:
        """What is true of it, of these:

        adds: its statistics of several chunks add.
        atoms: a component has point masses beside a density.
        averages: its imputed values may be added to other families'.
        extremes: its layout depends on the largest values in the data.
        floor: its components can collapse, and be given a least variance.
        groups: the rows of a group are dependent within a component. So it is given whole groups,
            with their repeats and blank rows, and no two data sets have a key in common.
        levels: it takes the codes of a categorical column.
        moments: a region of rows can be replaced by points with the same moments.
        nested: a component is a mixture itself.
        robust: outliers do not bend it.
        single: it has a sweep in float32.
        sparse: to it, a cell that a sparse matrix does not store is a zero.
        units: its fit depends on the units of the columns.
        """
        is_users_codes = self.discrete and type(self).__module__ != "mixem"
        return self._declared_traits | {"levels"} if is_users_codes else self._declared_traits

    # The shape of a model.

    def _sized(self, sample: Sample) -> Self:
        """With whatever its layout takes from the data."""
        return self._with(_shapes=custom.shapes_from(self, sample))

    def _sized_like(self, equal: "Family") -> "Family":
        """Sized as an equal family is, such as that of a starting model."""
        return equal

    def _with_names(self, names: Collection[str]) -> "Family":
        """The variant of this family whose parameters have the given names, or else itself."""
        return self

    def _defaults(self, k: int) -> Params:
        """The parameters that a user may leave out."""
        return {}

    def _checked(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, int | None, Params]:
        """From a user's finite parameters: the sized family, the number of columns if they tell
        it, and the parameters in their proper form."""
        arrays = custom.checked_params(k, params)
        return self._with(_shapes={n: v.shape[1:] for n, v in arrays.items()}), None, arrays

    def _likely_width(self) -> int:
        """The number of columns, where neither parameters nor data tell it."""
        shapes = getattr(self, "_shapes", {})
        return max((shape[-1] for shape in shapes.values() if shape), default=1)

    def _layout(self, k: int, d: int) -> Layout:
        return Layout(k, {name: (k, *self._shapes[name]) for name in self.parameters})

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return {name: Entries(count) for name, count in custom.free_entries(self, d).items()}

    def _common_entries(self, name: str) -> Mask | None:
        """Of a parameter that each component has: the entries that are the same in all."""
        return None

    def _check_constraints(self, groups: dict[str, Array], is_fixed: dict[str, Array]) -> None:
        """Raises for equal or single fixed entries that its working coordinates cannot keep."""

    def _count_unseen(self, k: int, params: Params, fixed: dict[str, Mask]) -> Indices | int:
        """For each model, how many of the free entries stand for levels that never occur."""
        return 0

    def _sort_keys(self, layout: Layout, theta: Floats) -> Floats:
        """(models, k, keys): the components' locations. By default that is the first parameter."""
        return layout.view(theta, self.parameters[0]).reshape(len(theta), layout.k, -1)

    def _order(self, layout: Layout, theta: Floats) -> Indices:
        """(models, k): the components by location."""
        order: Indices = np.lexsort(self._sort_keys(layout, theta).transpose(2, 0, 1)[::-1])
        return order

    def _inner_order(self, layout: Layout, theta: Floats) -> Floats:
        """For each theta, its entries' places in the order that sorts any inner components."""
        return np.tile(np.arange(layout.size, dtype=float), (len(theta), 1))

    def _components(self, layout: Layout, params: Params) -> list[Params]:
        return [
            {
                name: values if name in layout.shared else values[c]
                for name, values in params.items()
            }
            for c in range(layout.k)
        ]

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        """Rows (k,) for a summary, from the names of the columns. NaN is a blank."""
        return described(params, names)

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        """For `estimates`: the names of each parameter's entries, and its range.

        By default an axis as long as `names` runs over the columns, and the range is unbounded.
        `_probabilities`, `_common_entries` and `_free_entries` are applied to the result.
        """
        layout, columns, found = self._layout(1, len(names)), [name for name, _ in names], {}
        for name in self.parameters:
            shape = layout.shapes[name][name not in layout.shared :]
            found[name] = along(*(columns if n == len(names) else numbered(n) for n in shape))
        return found

    # What it takes of a sample.

    def _count_columns(self, d: int) -> tuple[int, ...]:
        """Those in which a value that is whole but for rounding error is taken as whole."""
        return tuple(range(d)) if self.discrete else ()

    def _check_levels(self, sample: Sample) -> None:
        if sample.levels is not None and "levels" not in self._traits:
            first = [names is not None for names in sample.levels].index(True)
            raise ValueError(
                f"column {column_name(sample.columns, first)} is categorical, and {self!r} needs "
                "numbers: convert it, or give it Categorical() as a part of Independent"
            )

    def _check_fields(self, sample: Sample) -> None:
        self._check_levels(sample)
        for name in _FIELDS:
            if getattr(sample, name) is not None and name not in self._takes:
                raise ValueError(f"{self!r} does not take a sample with {name}")

    def _faults(self, sample: Sample) -> list[Fault]:
        exact = sample._as_exact(self._lowest)
        faults = self._outside(exact)
        if "missing" not in self._takes:
            faults.append(Fault(np.isnan(exact.x), f"{self!r} does not take missing cells", True))
        return faults

    def _outside(self, sample: Sample) -> list[Fault]:
        """Of an exact sample: the cells outside the support. A missing one is not."""
        return []

    def _doubts(self, sample: Sample) -> list[Fault]:
        """Cells that it takes, but that look like a mistake."""
        return []

    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        """The rows as points, for the survey and the starts. NaN where that is unknown."""
        return self._points(sample._as_exact(self._lowest))

    def _points(self, sample: Sample) -> Array:
        """Of an exact sample."""
        return sample.x

    # Fitting.

    def _row_work(self, d: int) -> float:
        """Rough operations for one row and component."""
        return 1500 + 100 * d

    def _rows_needed(self, d: int) -> int:
        """To estimate one component at all."""
        return 2

    def _rows_to_interpolate(self, d: int) -> int:
        """The same, if the parameters that the components share are spent on this one too."""
        return self._rows_needed(d)

    def _for_columns(self, kept: list[int]) -> "Family":
        """The family for data that have only those columns."""
        return self

    def _density(self, layout: Layout, d: int) -> Density:
        return custom.CustomDensity(self, layout, d)

    def _bind(self, binding: Binding) -> Steps:
        return custom.CustomSteps(self, binding)

    # A model's distribution. A `sample` here has the fields that the rows are conditional on.

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        """(n, d): where a cell is missing, the sum of posteriors times conditional means."""
        return custom.imputed(self, params, sample, posterior)

    def _conditions(self, sample: Sample) -> Sample:
        """To draw rows like these."""
        return sample

    def _turned_to(self, params: Params, reference: Params) -> Params:
        """Of the many models' parameters that mean the same, those nearest to one model's."""
        return params

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        return custom.draw(self, params, labels, sample.x.shape[1], rng)

    def _distribution(self, params: Params) -> Any:
        """Of one column: something with SciPy's cdf, sf and ppf, and a component axis."""
        return custom.distribution(self, {name: values.ravel() for name, values in params.items()})

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        """Each cell's tail probabilities, given the columns that precede it in `order`."""
        return of_users_family(self, params, sample.x)

    def _landmarks(self, params: Params, z: Floats) -> Floats:
        """Of one column: each component's values at about those normal scores."""
        return np.ravel(self._distribution(params).ppf(special.ndtr(z)[:, None]))

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> "tuple[Family, Params]":
        """The components in those columns, given the cells of a row that are not NaN."""
        raise ValueError(f"{self!r} has no distribution of only some of its columns")


class BuiltIn(Family):
    """One that brings its own Density and Steps."""

    _needs = ()
    _declared_traits = frozenset({"adds", "averages"})

    def _sized(self, sample: Sample) -> Self:
        return self

    @abstractmethod
    def _layout(self, k: int, d: int) -> Layout:
        """The shapes of its parameters."""

    @abstractmethod
    def _checked(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, int | None, Params]:
        """As in Family."""

    @abstractmethod
    def _free_entries(self, d: int) -> dict[str, Entries]:
        """For each parameter."""

    @abstractmethod
    def _density(self, layout: Layout, d: int) -> Density:
        """The E-step."""

    @abstractmethod
    def _bind(self, binding: Binding) -> Steps:
        """The M-step and the score."""


def described(params: Params, names: list[Heading]) -> Params:
    rows = {}
    for quantity, values in params.items():
        for index in np.ndindex(values.shape[1:]):
            words = [str(i) for i in index]
            if words and values.shape[1] == len(names):
                words[0] = names[index[0]].name
            rows[" ".join(filter(None, [quantity, *words]))] = values[:, *index]
    return rows


def by_column(name: str, values: Floats, k: int, d: int | None = None) -> Floats:
    """A user's parameter of shape (k, d), which for one column may come as (k,)."""
    if values.shape == (k,):
        values = values[:, None]
    if values.ndim != 2 or len(values) != k or values.size == 0 or d not in (None, values.shape[1]):
        shape = f"({k}, {d or 'd'})"
        raise ValueError(f"{name} must have shape {shape} for {k} weights, not {values.shape}")
    return values


def require_all(valid: Mask, name: str, values: Floats, demand: str) -> None:
    if not valid.all():
        index = tuple(np.argwhere(~valid)[0])
        raise ValueError(f"{name} must {demand}, but component {index[0]} has {values[index]:g}")


def _refuse_unread_methods(kind: type[Family]) -> None:
    """A built-in family has its formulas in kernels too, so overriding one would not change it."""
    ours = next(base for base in kind.__mro__ if base.__module__ == "mixem")
    if ours in (kind, Family):
        return
    is_template = ours.__name__ == "ExponentialFamily"
    unread = ["logpdf", "fit", "n_params"]
    if not is_template:
        unread += ["statistics", "natural", "log_partition", "log_base", "estimate"]
        unread += [name for name in ("support", "distribution") if not hasattr(ours, name)]
    names = [name for name in unread if getattr(kind, name, None) is not getattr(ours, name, None)]
    if names:
        text = f"{kind.__name__} defines {', '.join(names)}, which {ours.__name__} does not use"
        if not is_template:
            raise TypeError(f"{text}: subclass mixem.Family or mixem.ExponentialFamily instead")
        warn(f"{text}: its density is that of statistics, natural and log_partition", UserWarning)


def single_family(family: object) -> Family:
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
