"""Beta-binomial and Dirichlet-multinomial components, for overdispersed counts such as sequencing
reads."""

from typing import Any, Self

import numpy as np

from mixem._kernels.families.discrete import CountEncoder, PolyaFamily
from mixem._support.description import Description, along
from mixem._support.numerics import special, stats
from mixem._support.types import Array, Floats, Indices, Params, Random
from mixem.data.convert.arrays import ColumnNames
from mixem.data.sample import Sample
from mixem.families.bound import Binding
from mixem.families.contracts.parameters import Entries, by_column, require_all
from mixem.families.contracts.presentation import Heading, described
from mixem.families.discrete.categorical import RowsOfCounts
from mixem.families.encoded import Encoded, EncodedSteps
from mixem.families.numerics.tail_sums import of_beta_binomial
from mixem.families.steps import Steps
from mixem.families.tails import Tails, assembled, sums_before
from mixem.families.univariate.base import POSITIVE
from mixem.families.univariate.binomial import OutOfTrials


class Polya(Encoded):
    """Base class of the beta-binomial and Dirichlet-multinomial (Polya) families.

    With A the sum of the concentration parameters alpha, the dispersion is 1 / A. The kernel works
    with (alpha / A) (1 + 1 / A) in place of alpha.
    """

    discrete = True
    _is_sufficient = False

    def _describe_entries(self, names: list[Heading]) -> dict[str, Description]:
        return dict.fromkeys(self.parameters, along([name for name, _ in names], low=0))

    def _check_constraints(self, groups: dict[str, Array], is_fixed: dict[str, Array]) -> None:
        is_tied = np.array([numbers > 0 for numbers in groups.values()])
        is_whole = is_tied.all() and all((a == a[0]).all() for a in groups.values())
        is_whole &= all(len(np.unique(a[0])) == a[0].size for a in groups.values())
        if any(map(np.any, is_fixed.values())) or (is_tied.any() and not is_whole):
            raise ValueError(
                f"the parameters of {self!r} can be equal only as a whole, as in "
                f"equal={list(self.parameters)}, and none of their entries can be fixed alone"
            )

    def _row_work(self, d: int) -> float:
        return 30 + 200 * (d * len(self.parameters) + 1)

    def _rows_needed(self, d: int) -> int:
        return 2

    def _kernel(self, k: int, d: int) -> PolyaFamily:
        return PolyaFamily(k, d, len(self.parameters) == 2)

    def _bind(self, binding: Binding) -> Steps:
        steps = EncodedSteps(self, binding)
        if steps.is_free is not None and (steps.is_free != steps.is_free[0]).any():
            raise ValueError(f"in a component of {self!r}, a and b can only be fixed together")
        if len(self.parameters) == 1:  # Dirichlet-multinomial: some categories may never occur
            n_free = binding.free(self.parameters[0]).sum()
            steps.n_unidentified += (binding.data_summary.mean == 0).sum(axis=1) * n_free
        return steps


class BetaBinomial(Polya, OutOfTrials):
    """Counts of successes whose probability varies between rows as a beta with `a` and `b`.

    `a + b` is estimated up to 1e8, which stands for a binomial component.

    Parameters
    ----------
    trials
        The number of trials in every row. None takes them from the sample.

    Examples
    --------
    >>> import mixem
    >>> truth = mixem.Mixture(mixem.BetaBinomial(50), [0.4, 0.6], a=[2, 9], b=[9, 2])
    >>> x, _ = truth.sample(20_000, seed=0)
    >>> mixem.fit(x, mixem.BetaBinomial(50), k=2).model.params["a"].round().tolist()
    [[2.0], [9.0]]
    """

    __module__ = "mixem"
    parameters = ("a", "b")
    _ranges = (POSITIVE, POSITIVE)

    def _describe(self, params: Params, k: int, names: list[Heading]) -> Params:
        return described({"mean p": params["a"] / (params["a"] + params["b"])} | params, names)

    def _given(self, params: Params, sizes: Any) -> Any:
        return stats.betabinom(np.asarray(sizes, np.int64), params["a"], params["b"])

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        trials = self._sizes(sample)[:, None]
        return of_beta_binomial(sample.x[:, None], trials, params["a"], params["b"])


class DirichletMultinomial(Polya, RowsOfCounts):
    """Multinomial counts whose probabilities vary between rows as a Dirichlet with `alpha`
    `(k, d)`.

    The columns are the categories, and the distribution is conditional on each row's total. The sum
    of `alpha` is estimated up to 1e8, which stands for a multinomial component.

    Examples
    --------
    >>> import mixem
    >>> alpha = [[1, 2, 7], [8, 3, 1]]
    >>> truth = mixem.Mixture(mixem.DirichletMultinomial(), [0.4, 0.6], alpha=alpha)
    >>> x, _ = truth.sample(20_000, seed=0, trials=100)
    >>> mixem.fit(x, mixem.DirichletMultinomial(), k=2).model.params["alpha"].round().tolist()
    [[1.0, 2.0, 7.0], [8.0, 3.0, 1.0]]
    """

    __module__ = "mixem"
    parameters = ("alpha",)

    def _checked(self, k: int, params: Params, columns: ColumnNames) -> tuple[Self, int, Params]:
        alpha = by_column("alpha", params["alpha"], k)
        require_all(alpha > 0, "alpha", alpha, "be positive")
        return self, alpha.shape[1], {"alpha": alpha}

    def _free_entries(self, d: int) -> dict[str, Entries]:
        return {"alpha": Entries(d)}

    def _encoder(self, d: int) -> CountEncoder:
        return CountEncoder(d, True)

    def _tails(self, params: Params, sample: Sample, order: list[int]) -> Tails:
        """Return each count's log tail probabilities, conditional on the earlier columns in
        `order`.

        The count is then beta-binomial, with the remainder of the row's total as its trials. The
        last count is determined by the others.
        """
        x, alpha, free = sample.x[:, None], params["alpha"], order[:-1]
        remaining, later = x + sums_before(x, order[::-1]), sums_before(alpha, order[::-1])
        tails = of_beta_binomial(x[..., free], remaining[..., free], alpha[:, free], later[:, free])
        certain = Tails.discrete(*np.log([[0.0], [1.0], [0.0]]))
        pieces = (np.s_[..., free], tails), (np.s_[..., order[-1]], certain)
        return assembled((len(x), *alpha.shape), pieces)

    def _category_probabilities(self, params: Params, labels: Indices, rng: Random) -> Floats:
        """Draw category probabilities from the Dirichlet of each component in `labels`.

        Gamma(alpha) draws underflow for a small alpha, so their logs are drawn instead, as log
        Gamma(alpha + 1) - Exponential(1) / alpha.
        """
        alpha = params["alpha"][labels]
        logs = np.log(rng.standard_gamma(alpha + 1)) - rng.standard_exponential(alpha.shape) / alpha
        probabilities: Floats = special.softmax(logs, axis=1)
        return probabilities
