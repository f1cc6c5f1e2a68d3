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

# Relative to the complete-data information, an eigenvalue below SINGULAR is within the error of the
# finite differences.
SINGULAR = 1e-6
# Short of the exact optimum, a flat direction has a curvature of either sign, but below SLIGHT.
SLIGHT = 1e-3
# A parameter is unidentified if the flat directions account for more than this share of its
# movement along all directions.
_MOVES = 0.01
NOT_FINITE = "the likelihood is not finite on all sides of the fit"
# These reasons are completed by the fit's message, which is slow to make and seldom needed.
IS_DEGENERATE = "the fit is degenerate ({message})"
NO_MODEL = "it has no model: {message}"
_NOT_CONVERGED = "standard errors hold at an optimum, but the fit is {message}"


class Note(NamedTuple):
    """A pending warning about the standard errors of the fits whose numbers are in `fits`."""

    fits: Indices
    text: str
    category: type[Warning]
    # For each of those fits: the parameters whose standard error is NaN.
    entries: Mask | None = None

    def of(self, fit: int, layout: Layout, message: str) -> str:
        """Return the warning's text for fit number `fit`, whose status message is `message`."""
        text = self.text
        if text in (IS_DEGENERATE, NO_MODEL, _NOT_CONVERGED):
            text = text.format(message=message)
        if self.entries is None:
            return text
        places = np.flatnonzero(self.entries[self.fits == fit][0]).tolist()
        names = [layout.name_of(place) for place in places]
        return f"no standard error for {listing('parameter', names)}: {text}"


class Uncertainty:
    """The standard errors of some fits, with notes that explain the missing ones.

    `errors` has a row for each fit, and a column for each entry of its parameter vector. With
    `keeps_root` there is one fit. The covariance matrix of its estimates is then `root.T @ root`,
    and `listed` has the positions of its free parameters.
    """

    def __init__(self, count: int, size: int, *, keeps_root: bool = False) -> None:
        self.errors, self.keeps_root = np.zeros((count, size)), keeps_root
        self.root, self.listed = np.zeros((1, size)), np.zeros(0, np.intp)
        self.notes: list[Note] = []
        self.refusals: list[ValueError] = []  # one for each fit that the method does not suit

    def set_roots(self, fits: Indices, roots: Floats) -> None:
        """Set the standard errors of `fits` from roots R of their covariance matrices R'R."""
        self.errors[fits] += stacks.column_norms(roots)  # adding keeps any NaN
        if self.keeps_root:  # append a row of zeros, so that the root is never empty
            self.root = np.vstack([roots[0], np.zeros(roots.shape[2])])

    def set_missing(self, fits: Indices, entries: Mask, why: str) -> None:
        """Set the marked `entries` of each fit's standard errors to NaN, and note the reason."""
        if entries.any():
            affected = entries.any(axis=1)
            fits, entries = fits[affected], entries[affected]
            self.errors[fits] = np.where(entries, np.nan, self.errors[fits])
            self.notes.append(Note(fits, why, DegenerateWarning, entries))

    def lose(self, fits: Indices, why: str) -> None:
        """Set all standard errors of `fits` to NaN, and note the reason."""
        if len(fits):
            self.errors[fits] = np.nan
            self.notes.append(Note(fits, why, DegenerateWarning))

    def refuse(self, one: Indices, error: ValueError) -> None:
        """Record the error that a single fit raised, and set its standard errors to NaN.

        The other fits of the batch can then go on.
        """
        self.lose(one, str(error))
        self.refusals.append(error.with_traceback(None))

    def note_unless_converged(self, fits: Indices, status: Array) -> None:
        if len(stopped := fits[(status != CONVERGED) & (status != DEGENERATE)]):
            self.notes.append(Note(stopped, _NOT_CONVERGED, ConvergenceWarning))

    def include(self, fits: Indices, part: "Uncertainty") -> None:
        """Copy in the standard errors and notes of `part`, which covers the given `fits`."""
        self.errors[fits] = part.errors
        self.notes += [note._replace(fits=fits[note.fits]) for note in part.notes]
        self.refusals += part.refusals
        if self.keeps_root:
            self.root, self.listed = part.root, part.listed


class Inverse:
    """The inversion of information matrices by eigendecomposition, allowing for flat directions.

    `matrices` is (fits, r, r), in a basis of r directions. `public` is (fits, r, size), the
    derivatives of the public parameters along them. `values` are the eigenvalues, ascending.
    """

    def __init__(self, matrices: Floats, public: Floats) -> None:
        self.values, axes = interruptible.eigh(matrices)
        self._along = stacks.transposed(axes) @ public

    def apart_from(self, is_flat: Mask) -> tuple[Floats, Mask]:
        """Invert the information without the eigenvectors marked in `is_flat`.

        Returns roots R of the covariance matrices R'R, and a mask of the parameters that move along
        the flat eigenvectors. Only the other parameters have a valid variance.
        """
        along = self._along
        roots = along / np.sqrt(np.where(is_flat, np.inf, self.values))[..., None]
        if not is_flat.any():
            return roots, np.zeros((len(along), along.shape[2]), bool)
        in_flat = stacks.column_norms(along * is_flat[..., None])
        return roots, in_flat > _MOVES * stacks.column_norms(along)

    def explain(self, found: Uncertainty, fits: Indices, moves: Mask) -> None:
        """Set the standard errors of the parameters marked in `moves` to NaN, and note whether the
        information is singular or the fit is not a maximum.
        """
        rises = self.values[:, :1] <= -SLIGHT
        found.set_missing(fits, moves & rises, "the fit is not at a maximum")
        why = "the information is singular, so the data do not identify the parameter"
        found.set_missing(fits, moves & ~rises, why)
