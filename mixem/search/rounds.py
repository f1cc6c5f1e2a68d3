"""After the race of starts: rounds of moves from the leader, for as long as they promise a gain.

bench/search.py and bench/starts.py measure what the constants buy.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from mixem._support.types import Floats, Indices, Mask
from mixem.search.moves import CYCLE, moved, removal_losses
from mixem.search.race import Race, first_of_each
from mixem.search.search import Search, sweep_work
from mixem.search.starts import Starts
from mixem.solvers.iterate import CONVERGED, DEGENERATE, STOPPED, to_beat

_WORK = 1e9  # for one sweep of all the moves since a gain, in the units of `sweep_work`
_FEWEST, _MOST = 4, 64  # moves in a round
_MOVES_PER_COMPONENT = 4
# A component is spare if without it the log-likelihood falls by less than so much for each row of
# an average one, on top of what BIC charges for up to so many parameters.
_CHEAP, _PARAMETERS = 0.25, 20
# With p parameters and p^2 / rows above _RUGGED, optima abound, and the best may take one move in
# 200. So where BIC would drop a component, or moves seldom lead back to the leader, they go on for
# a multiple of p^2 / rows. That makes seeds agree only if it goes on for long, so it is left to
# data sets on which that is little work.
_RUGGED, _NEEDLESS, _SELDOM = 15, 0.75, 8
_PATIENCE, _MOST_PATIENCE = 40, 1500
_RIVAL_WORK, _SMALL_WORK = 1.3e8, 4e5
_SCOUTS, _MOVES_PER_SCOUT = 12, 2 * CYCLE
# On tied data, moves pay only with so many rows for each p^2. With fewer they find more ties.
_TIED_ROWS = 1 / 3
_NUMBERS_AT_ONCE = 1 << 18  # parameters in one race, which bounds the solver's memory


class Rounds:
    """Arrays have a row for each data set of the first race, and tell of its best fit so far."""

    def __init__(self, search: Search, race: Race) -> None:
        self.search, self.steps, self.sets = search, search.steps, race.sets
        self.specification, self.k = search.options.specification, search.steps.layout.k
        self.tol, self.row_weight = search.tol[self.sets], search.row_weight[self.sets]
        self.dimension, size = race.problem.dimension, len(self.sets)
        self.rows = self.steps.survey.total[self.sets] / self.row_weight
        # About by how much optima differ for having been fitted to the rows' noise.
        self.chance = self.dimension**2 / self.rows
        self.charge = min((self.dimension + 1) / self.k, _PARAMETERS) * np.log(self.rows) / 2
        self.work = sweep_work(self.steps, search.options, self.sets, whole=not search.is_heat)
        self.is_small = self.work < _SMALL_WORK
        self.are_alike = self.specification.exchangeable and not self.steps.layout.owners
        self.leaders, self.bar = race.as_starts(race.winners.ids), np.zeros(size)
        self.is_settled, self.is_tied, self.in_doubt = np.zeros((3, size), bool)
        # `tried` counts moves, and `returns` those that led back to the leader.
        self.harm, self.tried, self.returns = np.zeros((3, size), np.intp)
        self.scouts, self.scout_merits = self.leaders.take(self.sets[:0]), np.zeros(0)
        self._lead(np.arange(size), race)

    def _lead(self, rows: Indices, race: Race) -> None:
        self.harm[rows], self.tried[rows], self.returns[rows] = race.harm, 0, 0
        bar = to_beat(race.merit, 10 * self.tol[rows])
        self.bar[rows] = np.where(race.status == STOPPED, -np.inf, bar)
        self.is_settled[rows] = _is_settled(race)
        self.is_tied[rows] = race.is_tied

    def _challenged(self, race: Race) -> Iterator[Race]:
        """The race, cut down to the sets in which it has found a new leader, if there are any."""
        rows = self.sets.searchsorted(race.sets)
        is_better = (race.harm == self.harm[rows]) & (race.merit > self.bar[rows])
        is_better |= (race.harm < self.harm[rows]) & np.isfinite(race.merit)
        is_better &= _is_settled(race) | ~self.is_settled[rows] | self.search.is_heat
        if is_better.any():
            race, rows = race.only(is_better), rows[is_better]
            for own, new in zip(self.leaders, race.as_starts(race.winners.ids), strict=True):
                own[rows] = new
            self._lead(rows, race)
            self.in_doubt[rows] = True
            yield race

    def run(
        self, first: Race, starts: Starts, wanted: Mask, rounds_done: int = 0
    ) -> Iterator[tuple[int, Race]]:
        """Each round that finds a better fit, with its number. Only `wanted` sets get moves."""
        owners = self.sets.searchsorted(starts.sets)
        # A start may have been dropped for a leader that then collapsed.
        wronged = first.dropped & (first.prospects > (self.bar + 100 * self.tol)[owners])
        wronged &= ~self.is_tied[owners]
        if wronged.any() and not rounds_done:
            for better in self._challenged(self.search.race(starts.take(wronged), prune=False)):
                yield 0, better
        if not self.search.options.searches:
            return
        found = np.bincount(owners, ~self._are_others(first, owners))
        self.in_doubt |= (found < 2) | (not self.are_alike) | (rounds_done > 0)
        going = wanted & np.isfinite(self.bar) & (self.is_settled | self.search.is_heat)
        base, affordable = _MOVES_PER_COMPONENT * self.k, _WORK // self.work
        patience = np.minimum(_PATIENCE * self.chance, _RIVAL_WORK / self.work)
        patience = np.minimum(patience, _MOST_PATIENCE) * (self.is_small & (self.chance > _RUGGED))
        due, order = np.zeros(len(going)), np.zeros((len(going), self.k), np.intp)
        is_needless = np.zeros(len(going), bool)
        for number in count(rounds_done + 1):
            going &= ~self.is_tied | (self.chance * _TIED_ROWS < 1)
            if len(new := (going & (self.tried == 0)).nonzero()[0]):
                losses = removal_losses(self.specification, self.steps, self.leaders.take(new))
                order[new] = losses.argsort(axis=1, kind="stable")
                due[new] = self._due(new, loss := losses.min(axis=1) / self.row_weight[new])
                is_needless[new] = loss < _NEEDLESS * self.charge[new]
            is_rugged = is_needless | (self.returns < 4 + self.tried / _SELDOM)
            earned = patience * (is_rugged & (due > 0) & ~self.is_tied)
            left = np.minimum(np.maximum(due, earned), affordable.clip(1)) - self.tried
            going &= left >= np.where(self.tried, _FEWEST, 1)
            if not len(these := going.nonzero()[0]):
                return
            sizes = np.minimum(base + np.minimum(self.tried, 16), affordable.clip(_FEWEST, _MOST))
            sizes, before = np.minimum(sizes, left.clip(base)), self.bar.copy()
            moves = sizes.astype(np.intp) + _MOVES_PER_SCOUT * self._most_scouts()
            parts = moves[these].cumsum() * self.steps.layout.size // _NUMBERS_AT_ONCE
            for part in np.split(these, first_of_each(parts)[1:]):
                for better in self._round(part, sizes[part].astype(np.intp), order, number):
                    yield number, better
            # Elsewhere, a gain that chance explains is taken, but is no reason to go on.
            gain = (self.bar - before) / self.row_weight
            going &= (gain <= 0) | (gain > self.chance) | (patience > 0)

    def _due(self, these: Indices, loss: Floats) -> Floats:
        """The moves that new leaders get in any case, by what their least needed component adds."""
        rows, base, is_tied = self.rows[these], _MOVES_PER_COMPONENT * self.k, self.is_tied[these]
        is_spare = loss < self.charge[these] + _CHEAP * rows / self.k * (self.k > 2)
        is_spare |= (self.harm[these] > 0) | (not self.are_alike)
        is_determined = (rows > self.dimension) & (4 * base * self.work[these] < _WORK)
        in_doubt = self.in_doubt[these] & ~is_tied & (is_determined | self.is_small[these])
        most = min(2 * self.k**2 + 8, 3 * base + 24)  # about two for each pair of components
        many = np.minimum(3 * self.dimension, base * rows / self.dimension).clip(base, most)
        if not self.are_alike:  # each may belong in another's place, however few its parameters
            many = 2 * many.clip(2 * CYCLE)
        return np.where(is_spare, many, base * in_doubt)

    def _most_scouts(self) -> Indices:
        most: Indices = np.minimum(self.tried // (2 * _MOVES_PER_SCOUT), _SCOUTS)
        return most

    def _are_others(self, race: Race, owners: Indices) -> Mask:
        """The starts that were heading for lower optima than their leaders'."""
        reaches: Mask = race.prospects > (self.bar - 100 * self.tol)[owners]
        return ~reaches

    def _round(self, these: Indices, sizes: Indices, order: Indices, number: int) -> Iterator[Race]:
        """Moves from the leaders, and from scouts: rivals that climb on their own, since the best
        optimum may lie far from the leader."""
        is_kept = np.isin(self.scouts.sets, self.sets[these])
        scouts, merits = self.scouts.take(is_kept), self.scout_merits[is_kept]
        parents = _joined(self.leaders.take(these), scouts)
        bars = np.r_[np.where(self.harm > 0, -np.inf, self.bar)[these], merits]
        moves = np.r_[sizes, np.full(len(merits), _MOVES_PER_SCOUT)]
        ranked = parents.sets.argsort(kind="stable")
        teams = np.arange(len(ranked)).repeat(moves[ranked])
        parents = parents.take(ranked[teams])
        owners = self.sets.searchsorted(parents.sets)
        numbers = np.arange(len(owners)) - owners.searchsorted(owners) + self.tried[owners]
        seeds = numbers.astype(np.uint64) + np.uint64(self.search.options.seed)
        starts = moved(
            self.steps, parents._replace(seeds=seeds + np.uint64(number << 16)), order[owners],
            numbers, self.specification.family._rows_needed(self.steps.batch.d) + 1,
            swaps=not self.are_alike,
        )  # fmt: skip
        race = self.search.race(starts, bars[ranked[teams]], teams)
        self.tried += np.bincount(owners, minlength=len(self.sets))
        # Closer than this, the data do not tell optima apart.
        noise = self.dimension / (2 * self.k) * self.row_weight
        is_rival = self._are_others(race, owners) & (race.merits > (self.bar - noise)[owners])
        self.returns += np.bincount(
            owners[~self._are_others(race, owners)], minlength=len(self.sets)
        )
        yield from self._challenged(race)

        # A scout goes on from its best move. One that reaches the leader, or gains nothing, is
        # replaced by a rival.
        best = np.lexsort((-race.merits, teams))[first_of_each(teams)]
        has_gained = race.merits[best] > bars[ranked] + 100 * self.tol[owners[best]]
        best = best[has_gained & self._are_others(race, owners)[best]]
        is_rival[best] = False
        found = np.r_[best, is_rival.nonzero()[0]]
        found = found[owners[found].argsort(kind="stable")]
        place = np.arange(len(found)) - owners[found].searchsorted(owners[found])
        found = found[place < self._most_scouts()[owners[found]]]
        self.scouts = _joined(self.scouts.take(~is_kept), race.as_starts(found))
        self.scout_merits = np.r_[self.scout_merits[~is_kept], race.merits[found]]


def _joined(first: Starts, second: Starts) -> Starts:
    return Starts._make(map(np.concatenate, zip(first, second, strict=True)))


def _is_settled(race: Race) -> Mask:
    settled: Mask = (race.status == CONVERGED) | (race.status == DEGENERATE)
    return settled
