"""Posterior draws, with their summaries."""

import numpy as np

from mixem._support import checks, text
from mixem._support.immutable import Immutable
from mixem._support.types import Floats, Params
from mixem.inference.posterior.diagnostics import mixing
from mixem.models.mixture import Mixture

_ROWS_SHOWN = 60


class Posterior(Immutable):
    """The result of `sample_posterior`: MCMC draws, credible intervals and diagnostics.

    Each dict has the entries of `params`, and "weights".

    Attributes
    ----------
    draws
        The draws, with the axes `(chains, draws)` in front, and the components in the fit's order.
    intervals
        The central 95% credible intervals, with a first axis for the lower and the upper end.
    rhat
        Rank-normalised split R-hat: 1 where the chains agree, or the parameter is fixed.
    ess
        The bulk effective sample size.
    warmup
        The number of warm-up draws that each chain discarded.

    Examples
    --------
    >>> import mixem
    >>> posterior = mixem.sample_posterior(mixem.fit(mixem.datasets.faithful(), k=2))
    >>> posterior
    <Posterior of Normal(covariance='full'): k=2, 4 chains of 1,000 draws>
    """

    draws: Params
    intervals: Params
    rhat: Params
    ess: Params
    warmup: int
    _fitted: Mixture
    _thetas: Floats
    _rhat: Floats
    _ess: Floats
    _ends: Floats

    def __init__(self, fitted: Mixture, thetas: Floats, warmup: int) -> None:
        layout, by_entry = fitted._layout, np.ascontiguousarray(thetas.transpose(2, 0, 1))
        rhat, ess = mixing(by_entry)
        ends = np.quantile(np.sort(by_entry.reshape(layout.size, -1)), [0.025, 0.975], axis=1)
        self._set(
            draws=layout.views(thetas), intervals=layout.views(ends), rhat=layout.views(rhat),
            ess=layout.views(ess), warmup=warmup, _fitted=fitted, _thetas=thetas, _rhat=rhat,
            _ess=ess, _ends=ends,
        )  # fmt: skip

    def __reduce__(self) -> tuple[type["Posterior"], tuple[Mixture, Floats, int]]:
        return Posterior, (self._fitted, self._thetas, self.warmup)

    def _size(self) -> str:
        chains, draws, _ = self._thetas.shape
        return f"{text.counted(chains, 'chain')} of {text.counted(draws, 'draw')}"

    def __repr__(self) -> str:
        return f"<Posterior of {self._fitted.family!r}: k={self._fitted.k}, {self._size()}>"

    def model(self, chain: int, draw: int) -> Mixture:
        """Return one draw as a model of the fit's class, to predict with or to save.

        Examples
        --------
        >>> import mixem
        >>> posterior = mixem.sample_posterior(mixem.fit(mixem.datasets.faithful(), k=2))
        >>> posterior.model(0, 999).predict([[2, 50], [5, 80]]).tolist()
        [0, 1]
        """
        chains, draws, _ = self._thetas.shape
        for name, index, count in (("chain", chain, chains), ("draw", draw, draws)):
            if checks.integer(name, index, -count) >= count:
                raise ValueError(f"{name} must be below {count}, not {index}")
        return self._fitted._with(_theta=self._thetas[chain, draw].copy(), _prepared=None)

    def summary(self) -> str:
        """Return a text table with a row of posterior summaries for each parameter that varies.

        Examples
        --------
        >>> import mixem
        >>> posterior = mixem.sample_posterior(mixem.fit(mixem.datasets.galaxies(), k=1))
        >>> posterior.summary().splitlines()[2].split()
        ['mean', 'sd', '2.5%', '97.5%', 'rhat', 'ess']
        """
        flat, names = self._thetas.reshape(-1, len(self._rhat)), self._fitted._layout.names()
        varying = np.flatnonzero(np.ptp(flat, axis=0))
        rows = [
            [
                names[i], flat[:, i].mean(), flat[:, i].std(ddof=1), *self._ends[:, i],
                f"{self._rhat[i]:.3f}", f"{self._ess[i]:.0f}",
            ]
            for i in varying[:_ROWS_SHOWN]
        ]  # fmt: skip
        lines = [
            f"{self._fitted.family!r}, k={self._fitted.k}: {self._size()}, after {self.warmup:,}\n",
            text.table(["", "mean", "sd", "2.5%", "97.5%", "rhat", "ess"], rows),
        ]
        if len(varying) > len(rows):
            lines.append(f"and {len(varying) - len(rows):,} more")
        return "\n".join(lines)
