"""The order of a family's components, and its rows in tables."""

from typing import NamedTuple

import numpy as np

from mixem._support.description import Description, along, numbered
from mixem._support.layout import Layout
from mixem._support.types import Floats, Indices, Params
from mixem.families.contracts.parameters import ParameterRules


class Heading(NamedTuple):
    """The name of a data column in a summary, and its levels if the column is categorical."""

    name: str
    levels: tuple[str, ...] = ()


class Presentation(ParameterRules):
    """How a family's fitted components are ordered, compared and shown. All have defaults.

    - `_sort_keys`, `_order`, `_inner_order`: the order of the components, by their locations.
    - `_turned_to`: the equivalent parameters that are nearest to those of another model.
    - `_components`: each component's parameters.
    - `_describe`: the rows of a model's summary.
    - `_describe_entries`: the names and ranges of the entries, for the table of estimates.
    """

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

    def _turned_to(self, params: Params, reference: Params) -> Params:
        """Return, for many models, the equivalent parameters that are nearest to a reference model.

        This resolves symmetries of the likelihood, such as rotations of factor loadings.
        """
        return params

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
