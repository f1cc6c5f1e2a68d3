"""The plan of a search: its options, and how many starts and subsample rows each data set gets."""

from dataclasses import dataclass

import numpy as np

from mixem._kernels.engine.search import start_counts
from mixem._support.types import Indices, Mask
from mixem.families.composite.family_list import n_point_masses
from mixem.families.steps import Steps
from mixem.models.compiled import row_work
from mixem.models.mixture import Mixture
from mixem.models.specification import Specification
from mixem.search import policy
from mixem.search.assessment import thin_rows_of
from mixem.search.comparison import Comparison
from mixem.solvers.base import Solver


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The model and the options of a search for the best optimum."""

    specification: Specification
    init: str | Mixture | Indices
    n_init: int | None  # None: as many starts as are cheap
    solver: Solver
    tol: float
    max_iter: int
    seed: int  # the root of the kernels' random streams
    single: bool  # use single precision for as long as it is accurate enough
    most_rows: int | None = None  # the most rows that the data source may hold in memory at once
    comparison: Comparison | None = None  # the other models, if this fit is part of a selection

    @property
    def searches(self) -> bool:
        """Whether `init` and `n_init` are both automatic, which allows the full search."""
        return isinstance(self.init, str) and self.init == "auto" and self.n_init is None

    @property
    def screens(self) -> bool:
        """Whether this is only a quick screening fit in a model selection."""
        return self.comparison is not None and self.comparison.bar is not None

    @property
    def most_starts(self) -> int:
        """Roughly the greatest number of starts that run at once for one data set."""
        k = self.specification.k
        if not isinstance(self.init, str) or self.init == "hierarchical" or k == 1:
            return 1
        if self.searches and k - n_point_masses(self.specification.family) == 1:
            return 1  # all rows outside the point masses belong to the one other component
        return self.n_init or min(policy.STARTS_PER_COMPONENT * (k - 1), policy.MOST_STARTS)

    def thin_rows(self, d: int) -> int:
        """Return the number of rows up to which a component is penalized as possibly spurious.

        It is 0 if the user chose the starts. The likeliest result then wins, spurious or not.
        """
        return thin_rows_of(self.specification.family, d) if self.searches else 0

    def subsample_size(self, d: int) -> int:
        """Return the number of rows in a subsample of data with d columns."""
        usual = max(policy.SUBSAMPLE_ROWS, policy.ROWS_PER_COLUMN * d)
        usual = min(usual, self.most_rows or usual)
        needed = policy.TIMES_NEEDED * self.specification.family._rows_needed(d)
        k = self.specification.k
        usual = max(usual, policy.ROWS_PER_PARAMETER * self.specification.latent.n_params(k, {}))
        return max(usual, k * max(policy.COMPONENT_ROWS, needed))

    def is_large(self, steps: Steps, sets: Indices, counts: Indices | int = 2) -> Mask:
        """Return a mask of the `sets` that are searched on a subsample, given `counts` starts each.

        A single start gains less from a subsample, and labelled data lose by it. So in those cases
        the data must be larger.
        """
        d = steps.batch.d
        if not self._has_large_sets(steps):
            return np.zeros(len(sets), bool)
        rows, most = steps.data_summary.n_positive[sets], 2 * self.subsample_size(d)
        gains = ((counts > 1) & ~steps.labelled[sets]) | (rows * d > policy.HUGE)
        large: Mask = (rows > most) & gains
        return large

    def _has_large_sets(self, steps: Steps) -> bool:
        """Return whether any data set of the batch is long enough to be subsampled."""
        rows = steps.data_summary.longest
        is_small = rows <= 2 * min(policy.SUBSAMPLE_ROWS, self.most_rows or rows)  # a quick test
        # A Markov random field cannot be subsampled.
        if is_small or self.specification.latent.has_memory:
            return False
        return rows > 2 * self.subsample_size(steps.batch.d)

    def row_work(self, steps: Steps) -> float:
        """Return a rough count of the operations that a sweep spends on one row."""
        more = steps.layout.k * policy.CUT_WORK * steps.batch.sample._is_cut
        return row_work(self.specification, steps.batch.d) + more

    def start_rule(self, steps: Steps, has_moves: bool) -> dict[str, float]:
        """Return the rule for the number of starts, as the fields of a StartRule.

        _kernels/engine/search.pxd explains the fields. `has_moves` says whether moves can follow.
        """
        model, work = self.specification, self.row_work(steps)
        fewest, most, tiny_work, easy_rows = 2, self.most_starts, 0.0, np.inf
        if most == 1 or self.n_init:
            fewest = most
        elif model.latent.has_memory:  # each start stores a mean field over all rows
            fewest, most = 1, policy.STARTS
        elif has_moves and self.screens:
            most = fewest
        elif has_moves:
            most = policy.STARTS
            if model.k > policy.EASY_COMPONENTS:
                tiny_work = policy.TINY_WORK
            elif not steps.layout.owners:
                easy_rows = policy.EASY_ROWS * (model.n_family_params(steps.batch.d) + 1) ** 2
        return {
            "fewest": fewest, "most": most, "affordable_rows": int(policy.MULTISTART_WORK / work),
            "row_work": work, "tiny_work": tiny_work, "tiny_starts": policy.TINY_STARTS,
            "easy_rows": easy_rows,
        }  # fmt: skip

    def start_counts(self, steps: Steps, sets: Indices) -> Indices:
        """Return the number of starts for each of the data sets `sets`."""
        data_summary = steps.data_summary
        rows, has_moves = data_summary.n_positive[sets], self.searches and steps.batch.is_whole
        if self._has_large_sets(steps):
            rows[large := self.is_large(steps, sets)] = self.subsample_size(steps.batch.d)
            has_moves |= self.searches and bool(large.all())
        rule = self.start_rule(steps, has_moves)
        return start_counts(rule, rows, data_summary.total[sets], data_summary.row_weight[sets])
