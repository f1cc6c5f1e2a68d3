"""The state of a field: each site's mean field, or its drawn label, which its neighbours hear."""

import numpy as np

from mixem._support.types import Array, Floats, Random
from mixem.latent.lattice import Lattice

# Over the number of neighbours: about the coupling from which a field has regions. The cavity term
# is at most that, or sites on an edge would flicker for ever.
ORDERING = 4.0
# Through the cavity term a site's update falls with its own last value, by a factor of up to
# coupling * term * neighbours / 4. With fewer than four neighbours the term can exceed 1, and then
# makes lines and trees oscillate. So each sweep is damped by the term, and this bounds the factor.
# Of 24 lines, trees and ladders all then converge, where 13 did not. With a term of at most 1 they
# converge too, but a true coupling of 2.2 is estimated at its limit of 4, and not at 1.7.
_MOST_FEEDBACK = 1.7
# From nothing, the coupling rises to that over so many sweeps, and then to its own value over half
# as many. At once, it would freeze specks of noise.
_WARMING = 20
_SETTLED = 1e-6  # the mean change of a site, at which the sweeps end
MOST_SWEEPS = 200


class NeighbourField:
    """Its methods take log-densities (k, sites), the log weights and the coupling."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.reaction = lattice, 0.0
        self.states: Array | None = None

    def _states(self, k: int) -> Array:
        if self.states is None:
            self.states = np.zeros((k, self.lattice.kernel.places), np.float32)
        return self.states

    def _clipped(self, coupling: float) -> float:
        highest = ORDERING / self.lattice.degree
        return min(max(coupling, -highest), highest)

    def sweep(self, joint: Floats, logs: Floats, coupling: float, threads: int) -> float:
        """Returns the mean change of a site, before any damping."""
        states, self.reaction = self._states(len(logs)), self._clipped(coupling)
        before = None
        if abs(self.reaction) > 1:
            stable = max(4 * _MOST_FEEDBACK / abs(coupling * self.lattice.degree), 1)
            self.reaction, before = min(max(self.reaction, -stable), stable), states.copy()
        change = self.lattice.kernel.update(states, joint, logs, coupling, self.reaction, threads)
        if before is not None:
            states += np.float32(1 - 1 / abs(self.reaction)) * (before - states)
        return change

    def settle(self, joint: Floats, logs: Floats, coupling: float, threads: int) -> None:
        """From nothing."""
        self.sweep(joint, logs, 0, threads)
        stages = [0, _WARMING, 1.5 * _WARMING], [0, self._clipped(coupling), coupling]
        for sweep in range(1, MOST_SWEEPS if coupling else 0):
            own = float(np.interp(sweep, *stages))
            if not self.sweep(joint, logs, own, threads) > _SETTLED and own == coupling:
                return

    def draw(
        self, joint: Floats | None, logs: Floats, coupling: float, threads: int, rng: Random
    ) -> Array:
        """A sweep of the Gibbs sampler. Without log-densities it is on the prior."""
        states, seed, self.reaction = self._states(len(logs)), int(rng.integers(1 << 63)), 0
        self.lattice.kernel.update(states, joint, logs, coupling, 0, threads, seed)
        return states
