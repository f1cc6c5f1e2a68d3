"""The rows that a latent structure accepts, and the units that they form."""

from mixem.data.batch import Batch
from mixem.data.sample import Sample


class UnitRules:
    """What a structure says about the rows. A unit is a set of rows that is never split.

    - `refuses`, `takes`: the fields of a sample that it cannot be combined with, and those it can.
    - `rows`, `wrong_size`, `fault`: the data sets that it cannot describe, with the messages.
    - `key`, `is_exchangeable`: the field that forms the units, and whether their order matters.
    - `observations`, `observation`: what draws a component, if that is not each row.
    - `unit_rows`: the table about the units that the kernel reads.
    - `in_pieces`, `smoothed`: other versions of the rows, on which starts are made.
    """

    # The sample fields that cannot be combined with the structure. To accept stratified rows,
    # `weigh` must leave the mixing weights out of their "log_density", and the M-step must leave
    # those rows out of its counts.
    refuses: tuple[str, ...] = ("stratified",)
    takes: tuple[str, ...] = ()  # accepted fields that alone would select another structure
    rows: int | None = None  # the number of rows that every data set must have, if any
    # The sample field that divides the rows into units. Without it, each data set is one unit.
    key: str | None = None
    # The order of a unit's rows does not matter, so they may be merged, sorted or dropped.
    is_exchangeable = True
    observation = "row"  # the word, in messages, for what draws a component

    def wrong_size(self, rows: int) -> str:
        """Return the error message for a data set that does not have the required number of
        rows."""
        return (
            f"the field has {self.rows:,} sites, but x has {rows:,} rows: give a row for each "
            "site, such as image.ravel(), or image.reshape(-1, 3) for colours"
        )

    def fault(self, sample: Sample) -> str | None:
        """Return a message if the fields of one data set are impossible under every model, as
        contradictory labels are. Otherwise return None."""
        return None

    def observations(self, batch: Batch) -> Batch:
        """Return the batch with one row for each draw of a component, such as one for each group.

        The total weight of those rows is the sample size n in BIC.
        """
        return batch

    def unit_rows(self, rows: Batch) -> Batch | None:
        """Return the table about the units that the kernel's E-step reads, from the encoded rows.

        It has a row for each unit, with its weight, label and any concomitants. A chain with
        concomitants keeps all its rows. None means that the kernel needs no such table.
        """
        return None

    def in_pieces(self, sample: Sample) -> Sample:
        """Return the sample with its long units split into short ones, for the subsample on which
        starts are made, which cannot afford whole units. Each unit's rows must be contiguous."""
        return sample

    def smoothed(self, points: Batch) -> Batch | None:
        """Return smoothed points for further starts, in which rows that probably share a component
        are closer together. None if the structure has no such points."""
        return None
