"""Looking up the results of a batch by position and by key."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, Generic, Self, SupportsIndex, TypeVar, overload

import numpy as np

from mixem._support.immutable import Immutable
from mixem._support.types import Array, Indices
from mixem.data.convert.keys import KeyIndex, key_text
from mixem.fitting.results.provider import Information, inference

One = TypeVar("One")


class Keyed(Immutable, ABC, Generic[One]):
    """A base class for a sequence of results, one per data set, indexed by position or by key."""

    # Advice for the error message when such an object is passed where an array is expected.
    _use = "it is the result of a batch, and only fit_many takes a start for each set"
    keys: Array

    @abstractmethod
    def _fit_of(self, number: int) -> One:
        """Return the result of the data set at index `number`."""

    @abstractmethod
    def _take(self, sets: Indices) -> Self:
        """Return a batch with the results of only the data sets `sets`, in that order."""

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[One]:
        return map(self._fit_of, range(len(self)))

    @overload
    def __getitem__(self, index: slice | Array | Sequence[int]) -> Self: ...
    @overload
    def __getitem__(self, index: SupportsIndex) -> One: ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self._take(np.arange(len(self))[index])
        if not isinstance(index, tuple) and np.ndim(index):
            return self._take_distinct(self._positions(np.asarray(index)))
        try:
            number = operator.index(index)
        except TypeError:
            raise TypeError(
                f"the index must be a position, a slice, a mask or an array of positions, not "
                f"{index!r:.60}: for a key, use .loc[key]"
            ) from None
        if not -len(self) <= number < len(self):
            raise IndexError(f"there is no set {number} among {len(self)}")
        return self._fit_of(number % len(self))

    def _positions(self, index: Array) -> Indices:
        """Convert a boolean mask, or positions that may be negative, to validated indices."""
        if index.dtype == bool:
            if index.shape != (len(self),):
                raise IndexError(
                    f"a mask must have a value for each of the {len(self):,} sets, not shape "
                    f"{index.shape}"
                )
            return np.flatnonzero(index)
        if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
            raise TypeError(
                "an array as index must be one row of positions or booleans: for keys, use "
                ".loc[keys]"
            )
        for number in index[(index < -len(self)) | (index >= len(self))][:1]:
            raise IndexError(f"there is no set {number} among {len(self)}")
        return index.astype(np.intp) % max(len(self), 1)

    def _take_distinct(self, sets: Indices) -> Self:
        """Return a batch of the data sets `sets`, or raise a ValueError if one is chosen twice."""
        for number in np.flatnonzero(np.bincount(sets) > 1)[:1]:
            raise ValueError(
                f"the set with the key {key_text(self.keys, number)} is chosen more than once, "
                "but a batch has each key only once"
            )
        return self._take(sets)

    @property
    def loc(self) -> "_ByKey":
        """Lookup by key: `loc[key]` is one data set's result, and `loc[[key, ...]]`
        a smaller batch."""
        return _ByKey(self)

    def estimates(
        self, level: float = 0.95, *, method: Information = "observed"
    ) -> dict[str, Array]:
        """The tables of `Fit.estimates` for all data sets, one after another.

        The standard errors of all data sets are computed together, on the batch's threads. For the
        result of `select_many`, the rows are those of each data set's best model.

        Parameters
        ----------
        level, method
            As in `Fit.estimates`.

        Returns
        -------
        dict
            The columns of `Fit.estimates`, after the `key` of each row's data set. A data set that
            could not be fitted has rows of NaN, or no rows if no model is known for it.

        Examples
        --------
        >>> import mixem
        >>> fits = mixem.fit_many({"a": [2, 3, 4, 7], "b": [8, 9, 10, 9]}, mixem.Poisson(), k=1)
        >>> table = fits.estimates()
        >>> table["key"].tolist(), table["standard_error"].round(2).tolist()
        (['a', 'b'], [1.0, 1.5])
        """
        return inference().estimates(self, level, method)

    def _key_column(self) -> Array:
        """Return the keys as one table column, in which a key of several fields is a tuple."""
        return self.keys if self.keys.dtype.names is None else self.keys.astype(object)

    @cached_property
    def _key_index(self) -> KeyIndex:
        return KeyIndex(self.keys)

    def _with_keys(self, keys: Array, **attributes: Any) -> Self:
        """Return a copy with new keys and attributes, and with its cached properties cleared."""
        changed = self._with(keys=keys, **attributes)
        for name in list(vars(changed)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(changed)[name]
        return changed


class _ByKey:
    """The indexer behind `loc`, which looks up the results of a batch by key."""

    def __init__(self, batch: Keyed[Any]) -> None:
        self._batch = batch

    def _place(self, key: Any) -> int:
        if isinstance(key, np.void) and key.dtype.names:  # a row of several key columns
            key = tuple(key[name] for name in key.dtype.names)
        return int(self._batch._key_index.find(np.fromiter([key], object, 1))[0])

    def __contains__(self, key: object) -> bool:
        try:
            self._place(key)
        except KeyError:
            return False
        return True

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            raise TypeError("loc takes a key or a list of keys: give a slice to the batch itself")
        is_one = isinstance(key, np.void) or (isinstance(key, Hashable) and type(key) is not range)
        keys = [key] if is_one else list(key)
        if not is_one and self._batch.keys.dtype != bool and _is_mask(keys):
            return self._batch[np.array(keys)]
        try:
            places = np.array([self._place(each) for each in keys], np.intp)
        except KeyError as error:
            raise KeyError(f"no data set has the key {error}") from None
        return self._batch._fit_of(int(places[0])) if is_one else self._batch._take_distinct(places)


def _is_mask(values: list[Any]) -> bool:
    """Return whether a list is a boolean mask. As keys, True and False would match 1 and 0."""
    return bool(values) and all(isinstance(value, bool | np.bool_) for value in values)
