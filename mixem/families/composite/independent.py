"""Groups of columns that are independent within a component, each with its own family."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from mixem._support.layout import Layout
from mixem._support.text import listing
from mixem._support.types import Array, Floats, Indices, Params, Random
from mixem.data.convert.arrays import ColumnNames, column_name
from mixem.data.convert.labels import as_reference, positions_of
from mixem.data.sample import Sample
from mixem.families.base import Family, single_family
from mixem.families.composite.base import Composite
from mixem.families.composite.family_list import FamilyList
from mixem.families.composite.parts import Part, distinct_names
from mixem.families.contracts.data import Fault


def _labels(columns: Any) -> list[int | str]:
    """Return a part's columns as a list of names or numbers, from one of them or an iterable."""
    several = isinstance(columns, Iterable) and not isinstance(columns, str)
    given = list(columns) if several else [columns]
    labels = [label for c in given if (label := as_reference(c)) is not None]
    if not given or len(labels) < len(given):
        raise TypeError(f"a part's columns must be names or numbers, not {columns!r:.60}")
    return labels


class Independent(Composite):
    """Groups of columns that are independent within a component, each with its own family.

    `params` has the parameters of all parts. If several parts have a parameter of the same name,
    each gets its part's number as a suffix, as in `p_0` and `p_1`. If that would clash with an
    existing name, every parameter gets a suffix.

    Parameters
    ----------
    parts
        Pairs `(columns, family)`, with the columns given all by name or all by number. Every column
        belongs to exactly one part.

    Examples
    --------
    >>> import numpy as np
    >>> import mixem
    >>> rng = np.random.default_rng(0)
    >>> x = np.c_[rng.normal(np.repeat([0, 5], 500)), rng.poisson(np.repeat([2, 8], 500))]
    >>> family = mixem.Independent([(0, mixem.Normal()), (1, mixem.Poisson())])
    >>> mixem.fit(x, family, k=2).model.params["rate"].round().tolist()
    [[2.0], [8.0]]
    """

    __module__ = "mixem"
    _labels: list[list[int | str]]
    _positions: list[list[int]]

    def __init__(self, parts: Iterable[tuple[Any, Family]]) -> None:
        pairs = list(parts)
        if not pairs or not all(isinstance(p, tuple | list) and len(p) == 2 for p in pairs):
            raise TypeError("Independent needs a list of pairs (columns, family)")
        members = [single_family(family) for _, family in pairs]
        if any(isinstance(member, FamilyList) for member in members):
            raise TypeError("a part of Independent must have one family for all components")
        self._adopt(members, distinct_names(members, range(len(members))))
        labels = [_labels(columns) for columns, _ in pairs]
        flat = [label for part_labels in labels for label in part_labels]
        if len({type(label) is int for label in flat}) > 1:
            raise TypeError("the columns of Independent must be all names or all numbers")
        if repeated := [label for label, count in Counter(flat).items() if count > 1]:
            raise ValueError(f"column {repeated[0]!r} is in more than one part of Independent")
        self._set(_labels=labels, _takes=self._takes - {"upper", "window", "error_variance"})
        names = tuple(label for label in flat if isinstance(label, str))
        # Until data with column names arrive, named columns are taken in the order given here.
        positions = self._found(names, len(flat)) if names else labels
        self._set(_column_names=names or None, _positions=positions)

    @property
    def parts(self) -> list[tuple[list[int | str], Family]]:
        return [
            (list(labels), member)
            for labels, member in zip(self._labels, self._members, strict=True)
        ]

    def _settings(self) -> dict[str, Any]:
        return {"parts": self.parts}

    def _found(self, columns: ColumnNames, d: int) -> list[list[int]]:
        """Return the positions of each part's columns among the data's d columns.

        Raises ValueError if a part's column is absent, or if a column belongs to no part.
        """
        named = isinstance(self._labels[0][0], str)
        if named and columns is None:
            raise ValueError("Independent names its columns, so x must be a table that has names")
        wanted = [label for labels in self._labels for label in labels]
        known = positions_of(wanted, columns, d)
        if absent := [repr(label) for label in wanted if label not in known]:
            raise ValueError(f"Independent has {listing('column', absent)}, which x has not")
        if spare := sorted(set(range(d)) - {known[label] for label in wanted}):
            names = [column_name(columns, j) for j in spare]
            raise ValueError(f"no part of Independent has {listing('column', names)}")
        return [[known[label] for label in labels] for labels in self._labels]

    def _placed(self, columns: ColumnNames, d: int) -> Self:
        """Return a copy whose parts have their positions among the data's d columns."""
        return self._with(
            _positions=self._found(columns, d), _column_names=self._column_names and columns
        )

    def _parts(self, k: int) -> list[Part]:
        pieces = zip(self._members, self._positions, self._names, strict=True)
        return [Part(member, np.arange(k), columns, names) for member, columns, names in pieces]

    def _sized(self, sample: Sample) -> Self:
        return Composite._sized(self._placed(sample.columns, sample.x.shape[1]), sample)

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        d = sum(map(len, self._labels))
        columns = columns or self._column_names
        if columns is not None and len(columns) != d:
            raise ValueError(f"Independent has {d} columns, not {len(columns)}")
        family, widths, arrays = self._placed(columns, d)._checked_parts(k, params, columns)
        for labels, member, width in zip(self._labels, self._members, widths, strict=True):
            if width not in (None, len(labels)):
                raise ValueError(
                    f"the parameters of {member!r} have {width} columns, not {len(labels)}"
                )
        return family, d, arrays

    def _order(self, layout: Layout, theta: Floats) -> Indices:
        part = max(self._parts(layout.k), key=lambda part: bool(part.names))
        return part.order(layout, theta)

    def _faults(self, sample: Sample) -> list[Fault]:
        parts = self._parts(1)
        return [f for p in parts for f in p.widened(p.family._faults(p.sample(sample)), sample)]

    def _locate(self, sample: Sample, threads: int = 1) -> Array:
        points = [part.family._locate(part.sample(sample)) for part in self._parts(1)]
        whole = np.hstack(points)
        # Restore the column order, so that messages name the right column.
        if whole.shape == sample.x.shape:
            whole[:, np.concatenate(self._positions)] = whole.copy()
        return whole

    def _for_columns(self, kept: list[int]) -> Family:
        pairs = []
        for member, columns in zip(self._members, self._positions, strict=True):
            if places := [place for place, j in enumerate(columns) if j in kept]:
                pairs.append(
                    ([kept.index(columns[j]) for j in places], member._for_columns(places))
                )
        return Independent(pairs)

    def _imputed(self, params: Params, sample: Sample, posterior: Floats) -> Floats:
        expected = np.zeros(sample.x.shape)
        for part in self._parts(1):
            part_sample, values = part.sample(sample), part.params(params)
            if np.isnan(part_sample.x).any():
                expected[:, part.columns] = part.family._imputed(values, part_sample, posterior)
        return expected

    def _draw(self, params: Params, labels: Indices, sample: Sample, rng: Random) -> Floats:
        x = np.empty(sample.x.shape)
        for part in self._parts(1):
            conditions = part.conditions(sample)
            x[:, part.columns] = part.family._draw(part.params(params), labels, conditions, rng)
        return x

    def _distribution(self, params: Params) -> Any:
        return self._members[0]._distribution(params)

    def _landmarks(self, params: Params, z: Floats) -> Floats:
        return self._members[0]._landmarks(params, z)

    def _of_columns(self, params: Params, kept: list[int], row: Floats) -> tuple[Family, Params]:
        """Return the family and the parameters of the `kept` columns, conditional on the entries of
        `row` that are not NaN. If one part remains, its family is returned without Independent."""
        pairs, found = [], []
        for part, labels in zip(self._parts(1), self._labels, strict=True):
            columns = part.places(len(row))
            if places := [columns.index(j) for j in kept if j in columns]:
                member, part_params = part.family, part.params(params)
                if places != list(range(len(columns))):
                    member, part_params = member._of_columns(part_params, places, row[columns])
                named = isinstance(labels[0], str)
                pairs.append(
                    ([labels[j] if named else kept.index(columns[j]) for j in places], member)
                )
                found.append(part_params)
        if len(pairs) == 1:
            return pairs[0][1], found[0]
        family = Independent(pairs)
        whole: Params = {}
        for part, part_params in zip(family._parts(1), found, strict=True):
            whole |= part.renamed(part_params)
        return family, whole
