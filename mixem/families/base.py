"""What the rest of the package asks of a family.

A Family is an immutable specification. Bound to a batch of data sets it gives Steps: the E- and
M-steps of the components. The mixing weights are the caller's concern.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from mixem._support.immutable import Immutable
from mixem._support.types import Array, Floats, Indices, Mask, Params
from mixem.data.batch import Batch
from mixem.data.survey import Survey
from mixem.families.layout import Layout
from mixem.families.prior import Prior


class Step(NamedTuple):
    """One E-step and M-step. Every array has a row for each model."""

    log_likelihood: Floats  # before the step; -inf for invalid parameters
    update: Floats  # a theta, but for its weights
    counts: Floats  # (k,): summed posteriors
    collapsed: Array  # (k,): in how many directions a floor holds each component


@dataclass(frozen=True)
class Assignment:
    """A starting E-step, by the distance of rows from centers."""

    centers: Floats  # (k * d,) for each model
    metric: Floats  # (d,): what differences are multiplied by
    options: dict[str, Any] = field(default_factory=dict)  # of the sweep


class Moves(ABC):
    """Changes to whole components. Methods work in place, on one component or pair per model."""

    @abstractmethod
    def merge_costs(self, theta: Floats) -> tuple[Indices, Floats]:
        """(k,) each: a component's nearest other, and roughly what merging them loses per row."""

    @abstractmethod
    def merge(self, theta: Floats, gone: Indices, kept: Indices) -> None:
        """Leaves `gone` without weight."""

    @abstractmethod
    def split(self, theta: Floats, source: Indices, new: Indices) -> None:
        """Into two halves side by side."""

    @abstractmethod
    def plant(self, theta: Floats, source: Indices, new: Indices, at: Floats | None) -> None:
        """Put a narrower copy of `source` at a location (d,), or else at its core."""


class Steps(ABC):
    """Methods take a theta for each model, and in `sets` the data set of each."""

    moves: Moves

    def __init__(self, survey: Survey, layout: Layout) -> None:
        self.survey = survey
        self.batch = survey.batch
        self.layout = layout
        # By data set: the directions in which any component of it collapses.
        self.forced_collapse = np.zeros(self.batch.count, np.intp)

    def on(self, batch: Batch) -> Self:
        """The same steps, floors and prior on other rows of the same sets."""
        steps = copy.copy(self)
        steps.batch = batch
        return steps

    @abstractmethod
    def step(self, sets: Indices, theta: Floats, *, given: bool = False, **options: Any) -> Step:
        """Options are the sweep's. A `given` model is valid even below the floors."""

    @abstractmethod
    def start(self, sets: Indices, assignment: Assignment) -> Step:
        """The M-step that follows an assignment."""

    @abstractmethod
    def soften(self, sets: Indices, theta: Floats, counts: Floats) -> None:
        """Set the weights from the counts, and move a start away from collapse. In place."""

    @abstractmethod
    def score(self, theta: Floats, update: Floats, counts: Floats) -> Floats:
        """The gradient of the objective, in a new array."""

    @abstractmethod
    def precondition(self, theta: Floats, counts: Floats, vector: Floats) -> None:
        """Multiply by the inverse of the complete-data information. In place."""

    @abstractmethod
    def component_scores(self, theta: Floats, x: Floats, posterior: Floats) -> Params:
        """For one model, each row's gradient: the parameters' shapes with a row axis in front."""

    @abstractmethod
    def units(self, theta: Floats) -> Floats:
        """For each entry, the size of a change that alters its component noticeably."""

    @abstractmethod
    def caution(self, sets: Indices, theta: Floats) -> Floats:
        """A factor on tol, below one for models whose likelihood may be very flat."""

    @abstractmethod
    def part_twins(self, theta: Floats, sign: float) -> tuple[Indices, Floats]:
        """The models in which two free components nearly coincide, and those with the two apart.

        The two signs push in opposite ways.
        """

    def constrain(self, theta: Floats, counts: Floats) -> None:  # noqa: B027
        """Move extrapolated parameters back within the family's constraints. In place."""

    def log_prior(self, sets: Indices, theta: Floats) -> Floats | float:
        return 0.0

    def collapse_causes(self, index: int) -> list[str]:
        """What in a data set makes every fit of it degenerate."""
        return []


class Family(Immutable, ABC):
    """The kind of component in a mixture."""

    __module__ = "mixem"
    _param_names: tuple[str, ...]

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Family):
            return NotImplemented
        return type(other) is type(self) and self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        settings = [f"{name}={value!r}" for name, value in self._settings().items()]
        return f"{type(self).__name__}({', '.join(settings)})"

    def _count_free(self, layout: Layout, d: int, fixed: dict[str, Mask]) -> int:
        def loose(name: str) -> int:
            count = layout.k - (int(fixed[name].sum()) if name in fixed else 0)
            return min(count, 1) if name in layout.shared else count

        entries = self._free_entries(d)
        return max(loose("weights") - 1, 0) + sum(loose(name) * entries[name] for name in entries)

    @abstractmethod
    def _layout(self, k: int, d: int) -> Layout: ...

    @abstractmethod
    def _checked(self, k: int, params: Params) -> tuple[int, Params]:
        """The number of columns, and a user's finite parameters in their proper form."""

    @abstractmethod
    def _free_entries(self, d: int) -> dict[str, int]:
        """Of each parameter: in one component, or in all if they share it."""

    @abstractmethod
    def _location(self, params: Params) -> Floats:
        """(..., k, d), to sort components by."""

    @abstractmethod
    def _describe(self, params: Params) -> Params:
        """Arrays (k, d) for a summary."""

    @abstractmethod
    def _row_work(self, d: int) -> float:
        """Rough operations for one row and component."""

    @abstractmethod
    def _rows_needed(self, d: int) -> int:
        """To estimate one component at all."""

    def _thin_rows(self, d: int) -> int:
        """On so few rows, a component's spread may be small by chance."""
        return 2 * (self._rows_needed(d) - 1)

    @abstractmethod
    def _bind(
        self, survey: Survey, layout: Layout, fixed: dict[str, Mask], prior: Prior | None
    ) -> Steps:
        """The steps need only respect `fixed` in the other parameters: the caller restores it."""

    @abstractmethod
    def _evaluate(
        self, batch: Batch, sets: Indices, layout: Layout, theta: Floats, **options: Any
    ) -> Floats:
        """A sweep without statistics, for its outputs by row. Returns the log-likelihoods."""

    @abstractmethod
    def _marginal(self, params: Params, observed: Mask) -> Params:
        """The components' distributions over some of the columns."""

    @abstractmethod
    def _expected_missing(
        self, params: Params, observed: Mask, x: Floats, posterior: Floats
    ) -> Floats:
        """The means of the other columns, given the observed ones in x."""

    @abstractmethod
    def _draw(self, params: Params, labels: Indices, rng: np.random.Generator) -> Floats: ...

    @abstractmethod
    def _distribution(self, params: Params) -> Any:
        """Of one column: a frozen SciPy distribution with a component axis."""


def checked_family(family: object) -> Family:
    if isinstance(family, Family):
        return family
    hint = ""
    if isinstance(family, int):
        hint = f": for the number of components, write k={family}"
    elif isinstance(family, type) and issubclass(family, Family):
        hint = f": write {family.__name__}()"
    raise TypeError(f"family must be a family such as mixem.Normal(), not {family!r:.60}{hint}")
