"""The standard errors of some fits, with the reason for each that is missing.

Every kind of model finds an information matrix along some directions. The inversion here is the
same for all, and so is the rule for directions in which the likelihood is flat.
"""

from typing import NamedTuple

import numpy as np

from mixem._support import interruptible, stacks
from mixem._support.layout import Layout
from mixem._support.text import listing
from mixem._support.types import Array, Floats, Indices, Mask
from mixem._support.warnings import ConvergenceWarning, DegenerateWarning
from mixem.solvers.iterate import CONVERGED, DEGENERATE

# Of the complete-data information. Less than this is within the error of the differences.
SINGULAR = 1e-6
# Short of the exact optimum, a flat direction has a little curvature of either sign, but less.
SLIGHT = 1e-3
# A parameter moves with the flat directions if they account for more than this of all its movement.
_MOVES = 0.01
NOT_FINITE = "the likelihood is not finite on all sides of the fit"
# These reasons are completed by the fit's message, which is slow to make and seldom needed.
IS_DEGENERATE = "the fit is degenerate ({message})"
NO_MODEL = "it has no model: {message}"
_NOT_CONVERGED = "standard errors hold at an optimum, but the fit is {message}"


class Note(NamedTuple):
    """What users are to be told about some of the fits."""

    fits: Indices
    text: str
    category: type[Warning]
    entries: Mask | None = None  # for each of those fits: the parameters that it leaves as NaN

    def of(self, fit: int, layout: Layout, message: str) -> str:
        """The warning for one of the fits, which has that `message`."""
        text = self.text
        if text in (IS_DEGENERATE, NO_MODEL, _NOT_CONVERGED):
            text = text.format(message=message)
        if self.entries is None:
            return text
        places = np.flatnonzero(self.entries[self.fits == fit][0]).tolist()
        names = [layout.name_of(place) for place in places]
        return f"no standard error for {listing('parameter', names)}: {text}"


class Uncertainty:
    """`errors` has a row for each fit, and a column for each entry of its theta.

    With `keeps_root` there is one fit. The covariance matrix of its estimates is then
    `root.T @ root`, and its free parameters are those that are `listed`.
    """

    def __init__(self, count: int, size: int, *, keeps_root: bool = False) -> None:
        self.errors, self.keeps_root = np.zeros((count, size)), keeps_root
        self.root, self.listed = np.zeros((1, size)), np.zeros(0, np.intp)
        self.notes: list[Note] = []
        self.refusals: list[ValueError] = []  # one for each fit that the method does not suit

    def set_roots(self, fits: Indices, roots: Floats) -> None:
        self.errors[fits] += stacks.column_norms(roots)  # so that NaN stays
        if self.keeps_root:  # with a row of zeros, in case it has no other
            self.root = np.vstack([roots[0], np.zeros(roots.shape[2])])

    def blank(self, fits: Indices, entries: Mask, why: str) -> None:
        """Give those entries of each of the fits no standard error, for that reason."""
        if entries.any():
            affected = entries.any(axis=1)
            fits, entries = fits[affected], entries[affected]
            self.errors[fits] = np.where(entries, np.nan, self.errors[fits])
            self.notes.append(Note(fits, why, DegenerateWarning, entries))

    def lose(self, fits: Indices, why: str) -> None:
        """Give those fits no standard errors at all."""
        if len(fits):
            self.errors[fits] = np.nan
            self.notes.append(Note(fits, why, DegenerateWarning))

    def refuse(self, one: Indices, error: ValueError) -> None:
        """Keep the error that one fit has raised, so that the others can go on."""
        self.lose(one, str(error))
        self.refusals.append(error.with_traceback(None))

    def note_unless_converged(self, fits: Indices, status: Array) -> None:
        if len(stopped := fits[(status != CONVERGED) & (status != DEGENERATE)]):
            self.notes.append(Note(stopped, _NOT_CONVERGED, ConvergenceWarning))

    def include(self, fits: Indices, part: "Uncertainty") -> None:
        """Take over the results for some of the fits."""
        self.errors[fits] = part.errors
        self.notes += [note._replace(fits=fits[note.fits]) for note in part.notes]
        self.refusals += part.refusals
        if self.keeps_root:
            self.root, self.listed = part.root, part.listed


class Inverse:
    """Of the information matrices (fits, r, r) along directions in which the parameters change by
    `public` (fits, r, size). `values` are their eigenvalues, in rising order."""

    def __init__(self, matrices: Floats, public: Floats) -> None:
        self.values, axes = interruptible.eigh(matrices)
        self._along = stacks.transposed(axes) @ public

    def apart_from(self, is_flat: Mask) -> tuple[Floats, Mask]:
        """Roots of the covariance matrices without those eigenvectors, and the parameters that move
        along them. Only the others have a variance."""
        along = self._along
        roots = along / np.sqrt(np.where(is_flat, np.inf, self.values))[..., None]
        if not is_flat.any():
            return roots, np.zeros((len(along), along.shape[2]), bool)
        in_flat = stacks.column_norms(along * is_flat[..., None])
        return roots, in_flat > _MOVES * stacks.column_norms(along)

    def explain(self, found: Uncertainty, fits: Indices, moves: Mask) -> None:
        """Blank the parameters that move along flat directions."""
        rises = self.values[:, :1] <= -SLIGHT
        found.blank(fits, moves & rises, "the fit is not at a maximum")
        why = "the information is singular, so the data do not tell the estimate from others"
        found.blank(fits, moves & ~rises, why)
