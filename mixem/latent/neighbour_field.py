"""The state of a Potts field between E-steps: each site's mean field, or its drawn label.

A site's neighbour field is the sum of its neighbours' states.
"""

import numpy as np

from mixem._support.types import Array, Floats, Random
from mixem.latent.lattice import Lattice

# Divided by the number of neighbours, this is about the coupling above which a field forms regions.
# The reaction (cavity) term is clipped to that value. Otherwise, sites on the border between two
# regions would oscillate for ever.
ORDERING = 4.0
# Through the reaction term, a site's update decreases with its previous value, by a factor of up to
# coupling * term * neighbours / 4. With fewer than four neighbours the term can exceed 1, and then
# makes lines and trees oscillate. So each sweep is damped by the term, and this constant bounds the
# factor. Of 24 lines, trees and ladders, all converge with these measures, and 13 fail without
# them. Limiting the term to 1 also makes them converge, but a true coupling of 2.2 is then
# estimated at its limit of 4, instead of at 1.7.
_MOST_FEEDBACK = 1.7
# The number of sweeps over which a new field raises the coupling from zero to its clipped value. It
# then reaches its full value in half as many more. Applying it at once would freeze specks of
# noise.
_WARMING = 20
_SETTLED = 1e-6  # the sweeps end when the mean change of a site is no more than this
MOST_SWEEPS = 200  # the limit on mean-field or Gibbs sweeps in one E-step


class NeighbourField:
    """The mean-field or Gibbs state of one Potts field, which a run keeps between its E-steps.

    The methods take the log-densities `joint` `(k, sites)`, the log weights `logs`, and the
    coupling.
    """

    def __init__(self, lattice: Lattice) -> None:
        self.lattice, self.reaction = lattice, 0.0
        self.states: Array | None = None

    def _states(self, k: int) -> Array:
        if self.states is None:
            self.states = np.zeros((k, self.lattice.kernel.places), np.float32)
        return self.states

    def _clipped(self, coupling: float) -> float:
        """Clip the coupling to the size at which regions form, for use as the reaction term."""
        highest = ORDERING / self.lattice.degree
        return min(max(coupling, -highest), highest)

    def sweep(self, joint: Floats, logs: Floats, coupling: float, threads: int) -> float:
        """Run one mean-field sweep over all sites. Returns the mean change of a site, before any
        damping."""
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
        """Iterate a new mean field until it converges, while raising the coupling gradually from
        zero."""
        self.sweep(joint, logs, 0, threads)
        stages = [0, _WARMING, 1.5 * _WARMING], [0, self._clipped(coupling), coupling]
        for sweep in range(1, MOST_SWEEPS if coupling else 0):
            current = float(np.interp(sweep, *stages))
            if not self.sweep(joint, logs, current, threads) > _SETTLED and current == coupling:
                return

    def draw(
        self, joint: Floats | None, logs: Floats, coupling: float, threads: int, rng: Random
    ) -> Array:
        """Run one sweep of the Gibbs sampler, and return the sites' states.

        If `joint` is None, it samples from the Potts prior alone.
        """
        states, seed, self.reaction = self._states(len(logs)), int(rng.integers(1 << 63)), 0
        self.lattice.kernel.update(states, joint, logs, coupling, 0, threads, seed)
        return states
