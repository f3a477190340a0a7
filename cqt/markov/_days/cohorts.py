"""The waits of those who arrive at a station within a piece, followed into the later ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cqt._types import Array
from cqt.markov._customers.scope import ENDS
from cqt.markov._days.arrival_times import ArrivalTimes
from cqt.markov._days.carrying import Carrier
from cqt.markov._days.course import Stretch
from cqt.markov._days.legs import Leg
from cqt.markov._days.pieces import Piece, Regime, plan_of
from cqt.markov._days.waits import Wait, waits_of
from cqt.markov._form.space import State
from cqt.markov._stations.nodes import End

# A cohort is followed until this share of it is left.
_REST = 1e-13


class Outcome(NamedTuple):
    """Of a cohort. Each is a total over its customers."""

    joined: float
    served: float  # before their deadlines
    abandoned: float
    waited: float


class Cohorts:
    """At station k, of some classes."""

    def __init__(self, arrivals: ArrivalTimes, k: int, classes: Sequence[int]) -> None:
        self._arrivals = arrivals
        plans = list(dict.fromkeys(plan_of(x) for piece in arrivals.pieces for x in piece.regimes))
        self._waits = dict(zip(plans, waits_of(plans, k, classes), strict=True))
        self._legs: dict[Piece, Leg] = {}

    def _wait(self, regime: Regime) -> Wait:
        return self._waits[plan_of(regime)]

    def _leg(self, piece: Piece) -> Leg:
        if piece not in self._legs:
            rules = [self._wait(x).rule for x in piece.regimes]
            self._legs[piece] = Leg(piece, rules, False, is_plain=True)
        return self._legs[piece]

    def _entered(self, stretch: Stretch, rows: Array, shares: Array) -> Array:
        """The tagged states that these rows lead to, with their rates."""
        leg, parts = self._leg(stretch.piece), []
        for regime, share in zip(stretch.piece.regimes, shares.T, strict=True):
            wait = self._wait(regime)
            states, merged = _merged(stretch.states, rows, wait.places)
            parts.append(leg.taken(states, merged * share[:, None], wait.entrance))
        return np.sum(list(map(leg.padded, parts)), axis=0)

    def _carried(self, leg: Leg, rows: Array, begins: Array, ends: Array) -> tuple[Array, Array]:
        """Those still waiting; and the totals of those served and gone, and of the time waited."""

        def carry(carrier: Carrier, own: Array) -> tuple[Array, Array]:
            return carrier.each(own, begins, ends)

        rows, integrals = leg.carried(rows, carry)
        ended = [leg.index.get(ENDS[end]) for end in (End.REACHED, End.LOST)]
        totals = [0.0 if j is None else rows[:, j].sum() for j in ended]
        waits = leg.is_listed & ~np.isin(
            np.arange(rows.shape[1]), [j for j in ended if j is not None]
        )
        return rows * waits, np.array([*totals, integrals.sum(axis=0) @ waits])

    def outcome(self, stretch: Stretch) -> Outcome:
        piece, (times, weights) = stretch.piece, self._arrivals.rule(stretch.piece)
        rows, shares = stretch.rows * weights[:, None], piece.weights(times)
        if self._arrivals.is_mostly_plain(piece):
            bulk = stretch.averages * piece.duration - rows.sum(axis=0)
            rows, shares = np.vstack([bulk, rows]), np.ones((len(rows) + 1, 1))
            times = np.append(0, times)
        rows = self._entered(stretch, rows, shares)
        joined, totals, before = float(rows.sum()), np.zeros(3), None
        arrivals = piece.begin + times
        if not joined:
            return Outcome(0, 0, 0, 0)
        for own, begin, end in self._arrivals.onwards(piece):
            leg = self._leg(own)
            if before is not None:
                handover = self._wait(own.regimes[0]).handover(self._wait(before.piece.regimes[-1]))
                rows = leg.taken(before.states[: rows.shape[1]], rows, handover)
            deadlines = arrivals + self._arrivals.within
            spans = np.maximum(arrivals, begin) - begin, np.minimum(deadlines, end) - begin
            rows, found = self._carried(leg, rows, *spans)
            totals, goes_on, before = totals + found, deadlines > end, leg
            rows, arrivals = rows[goes_on], arrivals[goes_on]
            if self._arrivals.within == math.inf:
                rows, arrivals = rows.sum(axis=0, keepdims=True), arrivals[:1]
            if np.abs(rows).sum() <= _REST * joined:
                return Outcome(joined, *totals.tolist())
            if own is self._arrivals.beyond and not rows[:, leg.leads_to([*ENDS.values()])].any():
                break
        return Outcome(joined, totals[0], totals[1], math.inf)


def _merged(
    states: Sequence[State], rows: Array, places: set[int]
) -> tuple[Sequence[State], Array]:
    """With None for every coordinate that is not at one of these places."""
    if len(places) == len(states[0]):
        return states, rows
    keys = [tuple([value if j in places else None for j, value in enumerate(x)]) for x in states]
    index = {key: n for n, key in enumerate(dict.fromkeys(keys))}
    owners = [index[key] for key in keys]
    return list(index), np.array([np.bincount(owners, row, len(index)) for row in rows])
