"""The hidden Markov model (HMM): series whose components follow a Markov chain."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from mixem._support import checks
from mixem._support.types import Floats, Params
from mixem.data.chunked.chunks import refuse_chunks
from mixem.data.convert.arrays import checked_shares
from mixem.data.units import units_in
from mixem.families.base import Family
from mixem.latent.markov import Markov
from mixem.models.mixture import Mixture


class HiddenMarkov(Mixture):
    """A hidden Markov model: a Mixture whose component follows a Markov chain along the rows.

    Parameters
    ----------
    family
        The family of the emission distributions, or a list with one family for each state.
    initial
        `(k,)`: the distribution of a series' first state.
    transition
        `(k, k)`: row i is the distribution of the state that follows state i. If the model is used
        as `init`, its zeros forbid those transitions.
    **params
        The family's parameters.

    Raises
    ------
    ValueError
        If a parameter is out of its range, or has the wrong shape.

    Notes
    -----
    All rows are one series, unless the Sample has a `sequence`. It has a Mixture's members:

    - `logpdf` is each row's log-density given the earlier rows, so the sum is the log-likelihood.
    - `posterior` and `impute` are conditional on the whole series.
    - `predict` is the likeliest state sequence (the Viterbi path).
    - `sample` draws one series.
    - `weights` is the stationary distribution, and `cdf` and `ppf` describe one row under it.

    References
    ----------
    .. [C] Couvreur, "The EM algorithm: a guided tour", section 3.2.1.

    Examples
    --------
    >>> import mixem
    >>> stays = [[0.9, 0.1], [0.2, 0.8]]
    >>> model = mixem.HiddenMarkov(mixem.Poisson(), [0.5, 0.5], stays, rate=[1, 6])
    >>> model.predict([0, 1, 3, 1, 7, 3, 8]).tolist()
    [0, 0, 0, 0, 1, 1, 1]
    >>> model.weights.round(2).tolist()
    [0.67, 0.33]
    """

    __module__ = "mixem"
    _declared: Markov

    def __init__(
        self,
        family: Family | Sequence[Family],
        initial: ArrayLike,
        transition: ArrayLike,
        **params: ArrayLike,
    ) -> None:
        self._build(family, checked_shares(initial, "initial"), params, None)
        self._restore(initial=initial, transition=transition, stationary=False)

    def _restore(self, *, initial: Any, transition: Any, stationary: Any) -> None:
        self._adopt(*self._checked_chain(initial, transition, stationary))

    def _checked_chain(
        self, initial: Any, transition: Any, stationary: Any
    ) -> tuple[Markov, Params]:
        """Validate the chain's parameters, and return its Markov structure and those parameters."""
        chain_params = {"initial": checked_shares(initial, "initial")}
        if len(chain_params["initial"]) != self.k:
            raise ValueError(
                f"initial must have {self.k} values, not {len(chain_params['initial'])}"
            )
        chain_params["transition"] = checked_shares(transition, "transition", self.k)
        return Markov(stationary=stationary)._for_start(chain_params), chain_params

    def _settings(self) -> dict[str, Any]:
        return {
            "stationary": self._declared.stationary,
            "initial": self.initial.tolist(),
            "transition": self.transition.tolist(),
        }

    @property
    def initial(self) -> Floats:
        """The distribution `(k,)` of a series' first state."""
        return self._layout.view(self._theta, "initial")

    @property
    def transition(self) -> Floats:
        """The transition matrix `(k, k)`: entry (i, j) is the probability that j follows i."""
        return self._layout.view(self._theta, "transition")

    def _latent_rows(self) -> Params:
        names = dict(enumerate(self.label_names or ()))
        moves = {f"move from {names.get(c, c)}": row for c, row in enumerate(self.transition)}
        rows = {"weight": self.weights, "initial": self.initial} | moves
        return {name: values.round(8) for name, values in rows.items()}

    def filter(self, data: Any) -> Floats:
        """Return the filtered state probabilities `(n, k)`, given the series up to each row.

        Examples
        --------
        >>> import mixem
        >>> stays = [[0.9, 0.1], [0.2, 0.8]]
        >>> model = mixem.HiddenMarkov(mixem.Poisson(), [0.5, 0.5], stays, rate=[1, 6])
        >>> model.filter([0, 3, 7])[:, 1].round(2).tolist()
        [0.01, 0.15, 1.0]
        """
        return self._of_data(data, "filtered")

    def forecast(self, data: Any, steps: int = 1) -> Mixture:
        """Return the predictive Mixture for the row `steps` rows after the end of one series.

        Examples
        --------
        >>> import mixem
        >>> stays = [[0.9, 0.1], [0.2, 0.8]]
        >>> model = mixem.HiddenMarkov(mixem.Poisson(), [0.5, 0.5], stays, rate=[1, 6])
        >>> [model.forecast([0, 3, 7], steps).weights.round(2).tolist() for steps in (1, 50)]
        [[0.2, 0.8], [0.67, 0.33]]
        """
        steps = checks.integer("steps", steps, 1)
        state, moves, steps = self._next_state(data, "forecast"), self.transition, steps - 1
        # The matrix power by squaring, renormalised so that rounding does not compound.
        while steps:
            state = state @ moves if steps % 2 else state
            moves, steps = moves @ moves, steps // 2
            moves /= moves.sum(axis=1, keepdims=True)
        return self._with_weights(state / state.sum())

    def after(self, data: Any) -> "HiddenMarkov":
        """Return the model that continues one series: its `initial` is the distribution of the
        state in the row after `data`.

        Its filtered probabilities and log-densities of further rows are those that the whole series
        would give, so a stream costs only its new rows.

        Examples
        --------
        >>> import mixem
        >>> stays = [[0.9, 0.1], [0.2, 0.8]]
        >>> model = mixem.HiddenMarkov(mixem.Poisson(), [0.5, 0.5], stays, rate=[1, 6])
        >>> model.after([0, 3]).filter([7]).round(3).tolist()
        [[0.002, 0.998]]
        >>> model.filter([0, 3, 7])[2:].round(3).tolist()
        [[0.002, 0.998]]
        """
        theta, state = self._theta.copy(), self._next_state(data, "after")
        self._layout.view(theta, "initial")[:] = state / state.sum()
        chain = self._declared._with(stationary=False)
        chain._latent().derive(self._layout.views(theta))
        return self._with(_theta=theta, _declared=chain)

    def _next_state(self, data: Any, method: str) -> Floats:
        """Return the distribution of the state in the row that follows one series."""
        refuse_chunks(data, method)
        sample = self._conformed(data)
        if (count := len(units_in(sample).bounds) - 1) > 1:
            raise ValueError(f"{method} is for one series, and the sample has {count:,}")
        return self._by_row(sample, "filtered")[-1] @ self.transition if count else self.initial
