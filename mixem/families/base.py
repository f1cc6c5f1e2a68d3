"""The contract of a component family.

A Family is an immutable specification of the components' distribution. It creates a Density, which
evaluates models on rows (the E-step), and Steps, which add the M-step for a batch of data sets.

To add a family to the package, start with the docstring of `BuiltIn`. Its hooks are defined and
documented in `Family`, where the defaults call a user's `logpdf`, `fit` and `distribution`.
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

# The fields of a Sample that only some families accept.
_FIELDS = (*fields_where(reader="family"), *fields_where(reader="parts"))


class Fault(NamedTuple):
    """Entries of the data that are invalid, or suspicious, for a family, with the reason."""

    entries: Mask  # over the sample's x
    demand: str  # the requirement that they violate, worded for a message
    missing: bool = False  # the entries are missing values, not values outside the support


class Entries(NamedTuple):
    """The number of free entries in one parameter, as counted for AIC and BIC."""

    each: int  # in each component
    common: int = 0  # shared by all components


class Heading(NamedTuple):
    """The name of a data column in a summary, and its levels if the column is categorical."""

    name: str
    levels: tuple[str, ...] = ()


class Family(Immutable):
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
    parameters: tuple[str, ...]
    discrete = False
    # What the family accepts: names from _FIELDS; "missing" for missing values; "prior" for a prior
    # on the components; and "totals" if it needs `trials` only to draw rows.
    _takes: frozenset[str] = frozenset()
    # The family's traits, which `_traits` explains.
    _declared_traits = frozenset({"averages"})
    _needs: tuple[str, ...] = ("logpdf", "fit")  # the methods that a user's subclass must define
    _members: "tuple[Family, ...]" = ()  # the parts of a composite family
    _lowest = -np.inf  # the lower end of the support
    # Whether `_locate` gives NaN for every invalid row, which saves a separate check of the data.
    _points_show_faults = False
    _probabilities: tuple[str, ...] = ()  # the parameters that sum to one along their last axis
    # The data's column names, if the family refers to columns by name.
    _column_names: ColumnNames = None
    _covariates: Terms | None = None  # the covariates, if the components are regressions
    # In a user's family: the shape of each parameter of one component.
    _shapes: dict[str, tuple[int, ...]]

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

    @property
    def _traits(self) -> frozenset[str]:
        """The properties of the family that other code asks about. They are a subset of:

        - adds: the statistics of several chunks of rows can be added.
        - atoms: a component has point masses as well as a density.
        - averages: its imputed values are means, which can be averaged with those of other
          families.
        - extremes: its layout depends on the largest values in the data.
        - floor: its components can collapse, and can be given a variance floor.
        - groups: the rows of a group are dependent within a component. The family is therefore
          given whole groups, including repeated rows and rows whose values are all missing, and no
          two data sets have a group key in common.
        - levels: it accepts the codes of a categorical column.
        - moments: a region of rows can be replaced by points with the same mean and covariance.
        - nested: each component is itself a mixture.
        - robust: outliers have little influence on the fit.
        - single: it has a sweep in float32.
        - sparse: it reads an entry that a sparse matrix does not store as a zero.
        - units: its fit depends on the units of the columns.
        """
        is_users_codes = self.discrete and type(self).__module__ != "mixem"
        return self._declared_traits | {"levels"} if is_users_codes else self._declared_traits

    # Hooks for the shapes, the validation and the description of the parameters.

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

    def _defaults(self, k: int) -> Params:
        """Return default values for the parameters that a user may omit when building a model."""
        return {}

    def _checked(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, int | None, Params]:
        """Validate the parameters of a model that a user builds. They are known to be finite.

        Returns the family sized for those parameters, the number of columns (None if the parameters
        do not determine it), and the parameters in their standard shapes.
        """
        arrays = custom.checked_params(k, params)
        return self._with(_shapes={n: v.shape[1:] for n, v in arrays.items()}), None, arrays

    def _likely_width(self) -> int:
        """Guess the number of columns, when neither the parameters nor any data determine it."""
        shapes = getattr(self, "_shapes", {})
        return max((shape[-1] for shape in shapes.values() if shape), default=1)

    def _layout(self, k: int, d: int) -> Layout:
        """Return the layout of the parameter vector, for k components on d columns."""
        return Layout(k, {name: (k, *self._shapes[name]) for name in self.parameters})

    def _free_entries(self, d: int) -> dict[str, Entries]:
        """Return the number of free entries in each parameter, for d columns."""
        return {name: Entries(count) for name, count in custom.free_entries(self, d).items()}

    def _common_entries(self, name: str) -> Mask | None:
        """Return a mask of the entries of a per-component parameter that are equal in all
        components, such as shared regression coefficients. None if there are none."""
        return None

    def _check_constraints(self, groups: dict[str, Array], is_fixed: dict[str, Array]) -> None:
        """Raise ValueError for constraints that the family's working coordinates cannot represent.

        Both arguments have an array for each parameter. In `groups`, entries with the same positive
        number are constrained to be equal. `is_fixed` marks the individually fixed entries.
        """

    def _count_unseen(self, k: int, params: Params, fixed: dict[str, Mask]) -> Indices | int:
        """Count, for each model, the free entries that belong to levels that never occur."""
        return 0

    def _sort_keys(self, layout: Layout, theta: Floats) -> Floats:
        """Return the keys `(models, k, keys)` by which components are sorted: their locations.

        By default the keys are the entries of the first parameter.
        """
        return layout.view(theta, self.parameters[0]).reshape(len(theta), layout.k, -1)

    def _order(self, layout: Layout, theta: Floats) -> Indices:
        """Return the permutation `(models, k)` that sorts each model's components by location."""
        order: Indices = np.lexsort(self._sort_keys(layout, theta).transpose(2, 0, 1)[::-1])
        return order

    def _inner_order(self, layout: Layout, theta: Floats) -> Floats:
        """Return the indices into each parameter vector that sort the inner components of a nested
        mixture. They are floats, and the identity for a family without inner components."""
        return np.tile(np.arange(layout.size, dtype=float), (len(theta), 1))

    def _components(self, layout: Layout, params: Params) -> list[Params]:
        """Split one model's parameters into a dict for each component. Shared parameters are in
        every dict."""
        return [
            {
                name: values if name in layout.shared else values[c]
                for name, values in params.items()
            }
            for c in range(layout.k)
        ]

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        """Return the rows of a model's summary table: a label, and a value for each component.

        `names` has the headings of the data's columns. NaN is shown as an empty entry.
        """
        return described(params, names)

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        """Return the names of each parameter's entries, and its range, for the `estimates` table.

        By default an axis as long as `names` runs over the columns, and the range is unbounded. The
        caller applies `_probabilities`, `_common_entries` and `_free_entries` to the result.
        """
        layout, columns, found = self._layout(1, len(names)), [name for name, _ in names], {}
        for name in self.parameters:
            shape = layout.shapes[name][name not in layout.shared :]
            found[name] = along(*(columns if n == len(names) else numbered(n) for n in shape))
        return found

    # Hooks that validate a sample and turn its rows into points.

    def _count_columns(self, d: int) -> tuple[int, ...]:
        """Return the columns that hold counts. In them, a value within rounding error of a whole
        number is rounded to it."""
        return tuple(range(d)) if self.discrete else ()

    def _check_levels(self, sample: Sample) -> None:
        """Raise ValueError if the sample has a categorical column and the family needs numbers."""
        if sample.levels is not None and "levels" not in self._traits:
            first = [names is not None for names in sample.levels].index(True)
            raise ValueError(
                f"column {column_name(sample.columns, first)} is categorical, and {self!r} needs "
                "numbers: convert it, or give it Categorical() as a part of Independent"
            )

    def _check_fields(self, sample: Sample) -> None:
        """Raise ValueError if the sample has a field or a categorical column that the family does
        not accept."""
        self._check_levels(sample)
        for name in _FIELDS:
            if getattr(sample, name) is not None and name not in self._takes:
                raise ValueError(f"{self!r} does not take a sample with {name}")

    def _faults(self, sample: Sample) -> list[Fault]:
        """Return the sample's invalid entries: values outside the support, and missing values if
        the family does not accept them."""
        exact = sample._as_exact(self._lowest)
        invalid = self._outside(exact)
        if "missing" not in self._takes:
            invalid.append(Fault(np.isnan(exact.x), f"{self!r} does not take missing values", True))
        return invalid

    def _outside(self, sample: Sample) -> list[Fault]:
        """Return the entries that lie outside the support, for a sample without censoring or
        truncation. Missing values do not count as outside."""
        return []

    def _doubts(self, sample: Sample) -> list[Fault]:
        """Return the entries that are valid but look like a mistake, so that a fit can warn."""
        return []

    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        """Return each row as a point in a space where distances are meaningful.

        The data summary and the starts use these points. Unknown coordinates are NaN.
        """
        return sample._as_exact(self._lowest).x

    # Hooks for fitting.

    def _row_work(self, d: int) -> float:
        """Return a rough count of the E-step's operations for one row and one component."""
        return 1500 + 100 * d

    def _rows_needed(self, d: int) -> int:
        """Return the smallest number of rows from which one component can be estimated."""
        return 2

    def _rows_to_interpolate(self, d: int) -> int:
        """Return the number of rows that one component can fit exactly, if the parameters that all
        components share are also fitted to those rows alone."""
        return self._rows_needed(d)

    def _for_columns(self, kept: list[int]) -> "Family":
        """Return the family to use on data that have only the `kept` columns."""
        return self

    def _density(self, layout: Layout, d: int) -> Density:
        """Create the Density, which computes log-densities and statistics (the E-step)."""
        return custom.CustomDensity(self, layout, d)

    def _bind(self, binding: Binding) -> Steps:
        """Create the Steps, which do the M-step and the score on a batch of data sets."""
        return custom.CustomSteps(self, binding)

    # Hooks for the distribution of one model. Here a `sample` supplies the fields that the rows are
    # conditional on, such as covariates or trials.

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        """Return imputed values `(n, d)`: the components' conditional means given each row's
        observed entries, averaged by the posteriors `(n, k)`. Only missing entries are used."""
        return custom.imputed(self, params, sample, posterior)

    def _conditions(self, sample: Sample) -> Sample:
        """Return the sample with the fields needed to simulate similar rows, such as the totals of
        multinomial rows."""
        return sample

    def _turned_to(self, params: Params, reference: Params) -> Params:
        """Return, for many models, the equivalent parameters that are nearest to a reference model.

        This resolves symmetries of the likelihood, such as rotations of factor loadings.
        """
        return params

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        """Draw values `(n, d)`, each row from the component that `labels` gives it."""
        return custom.draw(self, params, labels, sample.x.shape[1], rng)

    def _distribution(self, params: Params) -> Any:
        """Return the components' distributions in a model of one column.

        The result has SciPy's `cdf`, `sf` and `ppf`, whose last axis runs over the components.
        """
        return custom.distribution(self, {name: values.ravel() for name, values in params.items()})

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        """Return each entry's tail probabilities under each component, conditional on the columns
        that precede it in `order`. Quantile residuals are computed from them."""
        return of_users_family(self, params, sample.x)

    def _landmarks(self, params: Params, z: Floats) -> Floats:
        """Return every component's quantiles at about the normal scores z, as one flat array. The
        model has one column."""
        return np.ravel(self._distribution(params).ppf(special.ndtr(z)[:, None]))

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> "tuple[Family, Params]":
        """Return the family and the parameters of the components' distributions in the `kept`
        columns, conditional on the entries of `row` that are not NaN."""
        raise ValueError(f"{self!r} has no distribution of only some of its columns")


class BuiltIn(Family):
    """Base class of the package's families, which supply their own Density and Steps.

    A new family must define:

    - `parameters`: the names of its parameters.
    - `_layout`: their shapes, for k components on d columns.
    - `_checked`: the validation of parameters that a user gives.
    - `_free_entries`: the number of free entries in each parameter.
    - `_density`: its Density, which does the E-step.
    - `_bind`: its Steps, which do the M-step and the score on a batch of data sets.

    It usually also defines:

    - `_takes`: the sample fields that it accepts, and whether it takes missing values or a prior.
    - `_declared_traits`: properties that other code asks about. `Family._traits` lists them.
    - `_outside`: which values lie outside its support.
    - `_rows_needed`: how many rows it takes to estimate one component.
    - `_row_work`: the rough cost of one row in the E-step.
    - `_describe_entries`: the names and ranges of the parameters' entries, for tables.
    - `_draw`, `_imputed`, `_distribution` and `_tails`: simulation, imputation, the cdf and
      residuals. Their defaults work from a method `distribution`, which returns a frozen SciPy
      distribution.

    All other members of `Family` are optional hooks with working defaults, and are documented
    there. A family of one variable needs much less: see univariate/compiled.py, and "Adding a
    family" in docs/architecture.md.
    """

    _needs = ()
    _declared_traits = frozenset({"adds", "averages"})

    def _sized(self, sample: Sample) -> Self:
        return self

    @abstractmethod
    def _layout(self, k: int, d: int) -> Layout:
        """Return the layout of the parameter vector, for k components on d columns."""

    @abstractmethod
    def _checked(
        self, k: int, params: Params, columns: ColumnNames
    ) -> tuple[Self, int | None, Params]:
        """Validate the parameters of a model that a user builds. They are known to be finite.

        Returns the family sized for those parameters, the number of columns (None if the parameters
        do not determine it), and the parameters in their standard shapes.
        """

    @abstractmethod
    def _free_entries(self, d: int) -> dict[str, Entries]:
        """Return the number of free entries in each parameter, for d columns."""

    @abstractmethod
    def _density(self, layout: Layout, d: int) -> Density:
        """Create the Density, which computes log-densities and statistics (the E-step)."""

    @abstractmethod
    def _bind(self, binding: Binding) -> Steps:
        """Create the Steps, which do the M-step and the score on a batch of data sets."""


def described(params: Params, names: list[Heading]) -> Params:
    """Split parameters into the rows of a summary table, one row `(k,)` for each entry.

    If the axis after the component axis is as long as `names`, those names label it.
    """
    rows = {}
    for quantity, values in params.items():
        for index in np.ndindex(values.shape[1:]):
            words = [str(i) for i in index]
            if words and values.shape[1] == len(names):
                words[0] = names[index[0]].name
            rows[" ".join(filter(None, [quantity, *words]))] = values[:, *index]
    return rows


def by_column(name: str, values: Floats, k: int, d: int | None = None) -> Floats:
    """Return a user's parameter with shape `(k, d)`, or raise ValueError. For one column it may be
    given as `(k,)`."""
    if values.shape == (k,):
        values = values[:, None]
    if values.ndim != 2 or len(values) != k or values.size == 0 or d not in (None, values.shape[1]):
        shape = f"({k}, {d or 'd'})"
        raise ValueError(f"{name} must have shape {shape} for {k} weights, not {values.shape}")
    return values


def require_all(valid: Mask, name: str, values: Floats, demand: str) -> None:
    """Raise ValueError, naming the first offending component, unless all entries are `valid`."""
    if not valid.all():
        index = tuple(np.argwhere(~valid)[0])
        raise ValueError(f"{name} must {demand}, but component {index[0]} has {values[index]:g}")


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
