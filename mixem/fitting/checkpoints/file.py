"""The checkpoint file, which holds a fit's state and is replaced atomically as the fit goes on."""

import json
import os
import time
import zlib
from collections.abc import Callable, Iterable

import numpy as np

from mixem._support.files import replacing
from mixem._support.types import Array, Floats, Seeds
from mixem.data.batch import Batch
from mixem.data.sample import Sample
from mixem.data.units import as_numbers, together, units_of
from mixem.fitting.options import Options
from mixem.latent import Latent
from mixem.models.mixture import Mixture

_FORMAT = "mixem-checkpoint-1"
_SECONDS = 1.0  # the least time between two writes
_SHARE = 0.05  # the largest fraction of the running time that writing may take
_ENTRIES_AT_ONCE = 1 << 18

State = dict[str, Array]


def _hashed(bits: Seeds) -> Seeds:
    """Hash each 64-bit integer, by alternating xor-shifts and multiplications."""
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(multiplier)
    return bits ^ bits >> np.uint64(31)


def _fingerprint(batch: Batch, latent: Latent) -> Floats:
    """Return a fingerprint of each data set: its row count and three sums of 20-bit row hashes.

    The sums are exact, so they do not depend on how the rows are split into chunks.
    """
    sums, fields = np.zeros((batch.count, 3)), list(as_numbers(batch.sample).values())
    # Also hash each row's position in its unit.
    if (sample := latent.keyed(batch.sample))._is_ordered:
        rows, order = together(batch.holding(sample))
        place = np.empty(len(sample))
        place[order] = units_of(rows).places()
        fields.append(place)
    step = max(1, _ENTRIES_AT_ONCE // batch.d)
    for first in range(0, len(batch.sample), step):
        entries = np.column_stack([values[first : first + step] for values in fields]).astype(float)
        bits = np.where(np.isnan(entries), np.nan, entries + 0.0).view(np.uint64)
        salts = _hashed(np.arange(1, entries.shape[1] + 1, dtype=np.uint64))
        hashes = _hashed(_hashed(bits + salts).sum(axis=1))
        sets = batch.bounds.searchsorted(np.arange(first, first + len(entries)), "right") - 1
        for part in range(3):
            field = (hashes >> np.uint64(20 * part)) & np.uint64(0xFFFFF)
            sums[:, part] += np.bincount(sets, field.astype(float), batch.count)
    return np.column_stack([batch.rows, sums])


def _identity(sample: Sample, options: Options, caller: str) -> dict[str, str]:
    """Return the settings, as text, that must be unchanged for a checkpoint to be resumed.

    For `fit`, the method, precision, `tol` and `max_iter` may differ between calls.
    """
    specification, init = options.specification, options.init
    if options.partitions is not None:
        checksum = 0
        for _, block in options.partitions.blocks():
            checksum = zlib.crc32(block.sample.x.astype(np.intp).tobytes(), checksum)
        init = str(checksum)
    elif options.start_thetas is not None:
        init = str(zlib.crc32(options.start_thetas.tobytes()))
    elif not isinstance(init, str):
        init = str(zlib.crc32((init._theta if isinstance(init, Mixture) else init).tobytes()))
    settings = {
        "function": caller, "family": specification.family, "k": specification.k,
        "fixed": {name: mask.tolist() for name, mask in specification.fixed.items()},
        "prior": specification.prior, "init": init, "n_init": options.n_init, "seed": options.seed,
        "window": None if "window" in sample._by_row() else sample.window,
        "fields": list(sample._by_row()),
    }  # fmt: skip
    if "floor" in specification.family._traits and not isinstance(
        floor := specification.floor, str
    ):
        settings["floor"] = None if floor is None else floor.tolist()
    if specification.values is not None:
        settings["fixed values"] = specification.values.tolist()
    if (constraints := specification.constraints) is not None:
        settings["equal"] = constraints.groups.tolist()
        settings["fixed entries"] = constraints.is_fixed.nonzero()[0].tolist()
    if specification.latent.declared is not None:
        settings["latent"] = specification.latent.declared
    if caller == "fit_many":  # its finished data sets are not refitted
        solver = options.solver._name, vars(options.solver)
        settings |= {"method": solver, "tol": options.tol, "max_iter": options.max_iter}
        settings["precision"] = options.single
    return {name: repr(value) for name, value in settings.items()}


class Checkpoint:
    """A checkpoint file, tied to the data and settings of one call of `fit` or `fit_many`.

    `state` is what the file held when it was opened, or None if it did not exist. `batches` yields
    all the data sets in order, for their fingerprints, and `sample` shows which fields they have.
    """

    def __init__(
        self, path: str, sample: Sample, batches: Iterable[Batch], options: Options, caller: str
    ) -> None:
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise ValueError(f"the folder of the checkpoint {path} does not exist")
        self.path, self.due = path, 0.0
        self.identity = _identity(sample, options, caller)
        latent = options.specification.latent
        self.data = np.vstack([batch.total(_fingerprint, latent) for batch in batches])
        self.state = self._read() if os.path.lexists(path) else None

    def _read(self) -> State:
        """Return the saved state.

        Raise a ValueError if the file is not a checkpoint of this fit.
        """
        from zipfile import BadZipFile

        try:
            with open(self.path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
                state = dict(archive)
            identity, data = json.loads(str(state.pop("identity"))), state.pop("data")
            if str(state.pop("format")) != _FORMAT:
                raise ValueError
        except (ValueError, KeyError, EOFError, BadZipFile):
            raise ValueError(
                f"{self.path} is no checkpoint of this mixem, and was not overwritten: name "
                "another file"
            ) from None
        names = self.identity | identity
        others = [name for name in names if identity.get(name) != self.identity.get(name)]
        if not np.array_equal(data, self.data):
            others.insert(0, "data")
        if others:
            raise ValueError(
                f"the checkpoint {self.path} belongs to a fit that differs in its {others[0]}: "
                "remove it, or name another file"
            )
        return state

    def save(self, state: Callable[[], State], *, now: bool = False) -> None:
        """Write the arrays that `state()` returns, if a write is due or `now` is set."""
        began = time.monotonic()
        if began < self.due and not now:
            return
        head = {"format": _FORMAT, "identity": json.dumps(self.identity), "data": self.data}
        with replacing(self.path) as file:
            np.savez(file.buffer, **head | state())  # type: ignore[arg-type]
        self.due = began + max(_SECONDS, (time.monotonic() - began) / _SHARE)
