"""The base class for user-defined exponential families (RW 5.1), which run on the linear kernel."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from mixem._support.layout import Layout
from mixem._support.numerics import quietly
from mixem._support.types import Floats, Params
from mixem.data.convert.arrays import ColumnNames
from mixem.families.bound import Binding
from mixem.families.contracts.parameters import require_all
from mixem.families.density import Density
from mixem.families.steps import Steps
from mixem.families.univariate.base import Univariate
from mixem.families.univariate.python_steps import PythonDensity, PythonSteps, coefficients


class ExponentialFamily(Univariate):
    """A family of one variable with `log p = natural @ statistics - log_partition + log_base`.

    Subclass it to define an exponential family whose E-step runs on the compiled kernel. A subclass
    names its `parameters` and defines these methods, all elementwise on arrays:

    - `statistics(x)` returns the sufficient statistics, as a tuple.
    - `natural(**params)` returns the natural parameters, as a tuple in the same order.
    - `log_partition(**params)` returns the log partition function.
    - `estimate(*means)` returns a dict of the parameters under which the statistics have those
      means.

    It may define `log_base(x)` and `support(x)`, and `distribution(**params)` and `discrete` as in
    `Family`.

    The conjugate `Prior` adds `shrinkage` (0.1) average rows of the data to each component.

    References
    ----------
    .. [RW] Redner and Walker 1984, "Mixture densities, maximum likelihood and the EM algorithm",
       section 5.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> class Pareto(mixem.ExponentialFamily):
    ...     parameters = ("index",)
    ...
    ...     def statistics(self, x):
    ...         return (np.log(x),)
    ...
    ...     def natural(self, index):
    ...         return (-index - 1,)
    ...
    ...     def log_partition(self, index):
    ...         return -np.log(index)
    ...
    ...     def estimate(self, mean_log):
    ...         return {"index": 1 / mean_log}
    >>> x = 1 + np.random.default_rng(0).pareto(3, 5000)
    >>> mixem.fit(x, Pareto(), k=1).model.params["index"].round().tolist()
    [[3.0]]
    """

    __module__ = "mixem"
    _takes = frozenset({"missing", "prior"})
    _needs = ("statistics", "natural", "log_partition", "estimate")  # type: ignore[assignment]
    statistics: Callable[..., Sequence[Any]]
    natural: Callable[..., Sequence[Any]]
    log_partition: Callable[..., Any]
    estimate: Callable[..., Params]

    def log_base(self, x: Floats) -> Any:
        return 0.0

    @quietly
    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        _, d, arrays = super()._checked(k, params, columns)
        first = arrays[self.parameters[0]]
        finite = np.isfinite(sum(coefficients(self, [*arrays.values()])) + first)
        require_all(finite, self.parameters[0], first, "give a finite density with the others")
        return self, d, arrays

    def _density(self, layout: Layout, d: int) -> Density:
        return PythonDensity(self, layout, d)

    def _bind(self, binding: Binding) -> Steps:
        return PythonSteps(self, binding)
