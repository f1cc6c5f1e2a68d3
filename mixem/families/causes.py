"""Messages that name the columns of a data set in which every component collapses."""

import numpy as np

from mixem._support.text import listing
from mixem._support.types import Mask
from mixem.data.convert.arrays import column_name
from mixem.data.data_summary import DataSummary


def columns_to_drop(data_summary: DataSummary, columns: Mask, defect: str) -> str:
    """Return a message that names the masked columns, states their `defect`, and advises dropping
    them."""
    names = [
        column_name(data_summary.batch.sample.columns, int(j)) for j in np.flatnonzero(columns)
    ]
    verb, pronoun = ("is", "it") if len(names) == 1 else ("are", "them")
    return f"{listing('column', names)} {verb} {defect}: drop {pronoun}"


def constant_columns(data_summary: DataSummary, index: int) -> list[str]:
    """Return a list with one message on the constant columns of a data set, or an empty list."""
    constant = data_summary.scale[index] == 0
    return [columns_to_drop(data_summary, constant, "constant")] if constant.any() else []
