"""Policy iteration on one region, which is closed by a penalty."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cqt._errors import ConvergenceError
from cqt._generators.elimination import reached
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._control.evaluation import Direct, Iterated
from cqt.markov._control.region import Region

# A move out pays so many times what its customers are worth. If it paid less, the best policy
# would overload the queues on purpose.
_SAFETY = 2
# This share of the pace is always discounted, so that an unstable policy has values too.
_LEAST_DISCOUNT = 1e-13
# Sweeps of value iteration carry each improvement further.
_SWEEPS = 30
_MOST_POLICIES = 80
# Differences under this share of the values are rounding.
_NOISE = 1e-11
# The reference state has at least this share of the probability of the likeliest.
_LIKELY = 1e-2
# From so many states on, three queues are solved by iteration.
_ITERATED = 3000
# A cell has so many lengths of each queue.
_CELL = 3
# A deviation from the policy costs this factor in a state's weight, and so many are followed.
EXPLORE, _DEVIATIONS = 0.1, 12
# The worth of a customer is read off states with this share of the probability of the likeliest.
_TYPICAL = 0.03


class Guess(NamedTuple):
    """What a round takes over from the last. Each array has an entry for each state."""

    values: Array
    probabilities: Array
    labels: Array | None  # of the options that are taken, as `Round.keys` gives them
    rate: float = 0.0
    reference: int = 0
    scale: float = 0.0  # the mean size of the cost rate
    horizon: float = 0.0  # a customer is worth the size of the cost rate over this time


class Round:
    """The best policy on the region as it is. The start is its first state."""

    def __init__(self, region: Region, discount: float, guess: Guess) -> None:
        self.region = region
        self.tables = region.tables()
        self._is_discounted = discount > 0
        self.values, self.probabilities, _, self.rate, self._reference, self.scale, _ = guess
        tables, count = self.tables, len(region)
        self.frontier = np.flatnonzero(tables.places < 0)
        self.anchors = tables.places.copy()
        self._gaps = np.zeros(len(tables.places))
        for j in self.frontier.tolist():
            self.anchors[j], self._gaps[j] = region.anchor(region.seen[j], self.values)
        rates, totals = tables.rates, tables.rates.sum(axis=1)
        moves = scipy.sparse.csr_array(
            (rates.data, self.anchors[rates.indices], rates.indptr), (len(totals), count)
        )
        stays = scipy.sparse.csr_array(
            (totals, tables.homes, np.arange(len(totals) + 1)), moves.shape
        )
        self._generator = moves - stays
        paces = -tables.by_state(tables.least(-totals))
        self.paces = np.maximum(paces, 1e-6 * paces.mean() or 1)
        self.discount = discount or _LEAST_DISCOUNT * self.paces.mean()
        sizes = tables.by_state(tables.least(np.abs(tables.costs)))
        self._sizes = sizes + (self.scale or np.abs(tables.costs).mean() or 1)
        self._horizon = guess.horizon or 10 / self.paces.mean()
        self.worths = _SAFETY * self._horizon * self._sizes
        # An anchor far below its state would make its customers too cheap.
        self._tolls = self.worths[self.anchors]
        leaving = np.flatnonzero(self._gaps[rates.indices])
        np.maximum.at(self._tolls, rates.indices[leaving], self.worths[self._sources[leaving]])
        self._tolls *= self._gaps
        self.penalties = rates @ self._tolls
        self._costs, self._cells = tables.costs + self.penalties, self._find_cells()
        if guess.labels is None:
            self.policy = tables.best(self._costs + self._generator @ self._sizes)
        else:
            self.policy = tables.best(
                1.0 - np.isin(self.keys(np.arange(len(totals))), guess.labels)
            )

    def keys(self, options: Array) -> Array:
        """Each is the number of its state and that of its label."""
        return np.asarray(self.tables.homes[options] * 2**24 + self.tables.labels[options])

    def _find_cells(self) -> Array | None:
        region = self.region
        if len(region.space.queues) < 3 or len(region) < _ITERATED:
            return None
        modes: dict[tuple, int] = {}
        codes = [modes.setdefault(region.space.mode(x), len(modes)) for x in region.states]
        cells = np.zeros(len(codes), np.int64)
        for column in [*(region.lengths(region.states) // _CELL).T, np.array(codes)]:
            cells = np.unique(
                cells * (np.ptp(column) + 1) + column - column.min(), return_inverse=True
            )[1]
        return cells

    def _chosen(self) -> scipy.sparse.csr_array:
        """Adds up the options that each state takes."""
        entries = np.ones(len(self.policy)), (self.tables.owners, self.policy)
        return scipy.sparse.csr_array(entries, self._generator.shape[::-1])

    def _evaluate(self, rtol: float) -> None:
        chosen = self._chosen()
        generator = chosen @ self._generator
        A = self.discount * scipy.sparse.eye_array(len(self.paces), format="csr") - generator
        if self._reference and not reached(generator > 0, np.array([0]))[self._reference]:
            self._reference = 0
        for _ in range(3):
            self._solver = self._solver_of(A, rtol)
            self.probabilities = self._solver.probabilities()
            is_likely = self.probabilities[self._reference] >= _LIKELY * self.probabilities.max()
            if self._is_discounted or is_likely:
                break
            self._reference = int(self.probabilities.argmax())
        sums = self._solver.sums(chosen @ self._costs, self.values + self.rate)
        if not np.isfinite(sums).all():
            raise ConvergenceError("the values of a policy overflow")
        self.rate, self.values = sums[self._reference], sums - sums[self._reference]
        self.scale = float(self.probabilities @ (chosen @ np.abs(self._costs))) or self.scale or 1.0

    def _solver_of(self, A: scipy.sparse.csr_array, rtol: float) -> Direct | Iterated:
        if self._cells is None:
            return Direct(A, self._reference, self.paces[self._reference])
        check_dense_size(A.nnz, 3, "the chain of a policy")
        guess = self.probabilities / self.probabilities.sum()
        return Iterated(A, self._reference, self.paces, self._cells, guess, max(1e-5 * rtol, 1e-13))

    def merits(self, values: Array) -> Array:
        """What each option costs per unit of time, with the change of the value."""
        return np.asarray(self._costs + self._generator @ values)

    @property
    def noise(self) -> Array:
        """Of the merits of each decision."""
        return np.asarray(_NOISE * (np.abs(self.values) * self.paces + self._sizes))[
            self.tables.owners
        ]

    def _improve(self) -> None:
        tables, values = self.tables, self.values.copy()
        for _ in range(_SWEEPS):
            best = tables.by_state(tables.least(self.merits(values)))
            values += (best - self.rate - self.discount * values) / (self.paces + self.discount)
        merits = self.merits(values)
        best = tables.best(merits)
        self.policy = np.where(merits[self.policy] - merits[best] > self.noise, best, self.policy)

    def iterate(self, rtol: float, slack: float, *, everywhere: bool = False) -> bool:
        """Whether it has come within the relative `slack` of the best policy.

        Unless that must hold `everywhere`, each state counts by its probability.
        """
        before = math.inf
        for turn in range(_MOST_POLICIES):
            if turn:
                before = self.rate
                self._improve()
            self._evaluate(rtol)
            merits = self.merits(self.values)
            gains = merits[self.policy] - self.tables.least(merits)
            self.shortfall = float(self.probabilities[self.tables.owners] @ gains)
            if (gains <= self.noise).all():
                return True
            worst = gains.max() if everywhere else self.shortfall
            if max(worst, abs(self.rate - before)) < slack * self.scale:
                return True
        return False

    @property
    def _sources(self) -> Array:
        return self.tables.homes.repeat(np.diff(self.tables.rates.indptr))

    def weights(self) -> Array:
        """The probabilities; or more, for a state that is a few deviations from a likely one."""
        rates, sources = self.tables.rates, self._sources
        shares = (
            rates.data
            * (self._gaps[rates.indices] == 0)
            / np.bincount(sources, rates.data)[sources]
        )
        steps = scipy.sparse.csr_array(
            (shares, (self.anchors[rates.indices], sources)), (len(self.paces),) * 2
        )
        weights = self.probabilities
        for _ in range(_DEVIATIONS):
            weights = np.maximum(weights, EXPLORE * (steps @ weights))
        return weights

    def stakes(self, weights: Array) -> Array:
        """For each column, the cost rate that hangs on the penalty of the moves to it."""
        uses = np.full(len(self._costs), EXPLORE)
        uses[self.policy] = 1
        flows = (weights[self.tables.homes] * uses) @ self.tables.rates
        return np.asarray(flows * self._tolls)

    def doubts(self) -> tuple[Array, Array]:
        """What the penalties add to each value, and to each merit."""
        if not self.penalties[self.policy].any():
            return np.zeros(len(self.paces)), self.penalties
        sums = self._solver.sums(self._chosen() @ self.penalties)
        values = sums - sums[self._reference]
        return values, self.penalties + self._generator @ values

    def guess(self, likes: Array) -> Guess:
        """For a larger region, each of whose states is like one of this."""
        indices, sources = self.tables.rates.indices, self._sources
        is_typical = self.probabilities[sources] > _TYPICAL * self.probabilities.max()
        steps = (
            np.abs(self.values[self.anchors[indices]] - self.values[sources]) / self._sizes[sources]
        )
        horizon = steps[is_typical & (self._gaps[indices] == 0)].max(initial=self._horizon / 10)
        taken = scipy.sparse.csr_array(
            (np.ones(len(self.policy)), (self.tables.owners, self.tables.labels[self.policy]))
        )[likes].tocoo()
        labels = taken.row.astype(np.int64) * 2**24 + taken.col
        return Guess(
            self.values[likes],
            self.probabilities[likes],
            labels,
            self.rate,
            self._reference,
            self.scale,
            horizon,
        )
