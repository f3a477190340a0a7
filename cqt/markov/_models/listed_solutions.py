"""Solve a model by listing its likely states, and make sure that no others matter."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np

from cqt._errors import ConvergenceError, SizeLimitError, warn_accuracy
from cqt._options import current
from cqt._types import Array
from cqt.markov._figures.distribution import Distribution, Report, stationary_of
from cqt.markov._figures.tails import RefinableSolution
from cqt.markov._form.layout import Layout, layout_of
from cqt.markov._form.space import State
from cqt.markov._form.state_list import StateList, most_states
from cqt.markov._reading.reading import Reading
from cqt.markov._reading.scouts import Findings, Scouts
from cqt.markov._solving.listing import FOUND, Listing
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.solution import UNDERFLOW, TensorSolution

# The relative accuracy of the means, over the tolerance, by the number of queues; and for more.
_GOALS, _LAST_GOAL = (1e5, 1e5, 1e5, 1e6), 1e8
# Up to this many states, a list aims at the tolerance itself: for one or two queues, and for more.
_SPARE, _LEAST_SPARE = 100_000, 5000
# States that are at least this likely, against the likeliest, are home to the scouts.
_HOME = 1e-6
# A list that has not found the mass with so many states sends scouts to look for it.
_LOST = 3000
# For a small tail, a list grows to this many times its size, or to the second number.
_TAIL_GROWTH, _TAIL_STATES = 3, 300_000


def usual_rtol(queues: int) -> float:
    goal = _GOALS[queues] if queues < len(_GOALS) else _LAST_GOAL
    return min(max(current().tol, 1e-14) * goal, 0.1)


class ListSolver:
    """It keeps its list, and goes on from there. `judge` is told of scouts that do not return."""

    def __init__(
        self, reading: Reading, rtol: float | None, judge: Callable[[Findings, bool], None]
    ) -> None:
        self._rtol = rtol or usual_rtol(len(reading.space.queues))
        self._spare = 0 if rtol else _SPARE if len(reading.space.queues) < 3 else _LEAST_SPARE
        self._space, self._judge, self._has_looked = reading.space, judge, False
        self._source = reading.source if reading.is_finite else reading.current()
        states = (
            reading.near if reading.is_finite else StateList(self._source.rule, [reading.start])
        )
        self._listing = Listing(states, self._space, self._spare)

    def _layout(self) -> Layout:
        states = self._listing.list.states
        return layout_of(
            self._space, [], [states[k] for k in self._listing.latest.members.tolist()]
        )

    def _latest(self) -> tuple[Distribution, float]:
        last, edge = self._listing.latest, float(self._listing.errors()[0])
        refinable = RefinableSolution(TensorSolution(last.probabilities, []), exact=True)
        refinable.rtol = self._rtol
        report = Report("truncation", last.residual, last.noise + current().tol / 2, True)
        return Distribution._of(refinable, self._layout(), report), edge

    def _solved(self, allowance: float) -> Distribution:
        self._listing.allowance = int(min(allowance, most_states()))
        return stationary_of(Problem(listing=self._listing, rtol=self._rtol), self._layout)

    def _near(self) -> list[State]:
        states = self._listing.list.states
        return states[:200] + states[:: len(states) // 500 + 1]

    def _findings(self) -> Findings:
        last = self._listing.latest
        home = last.lengths[:, last.probabilities > _HOME * last.probabilities.max()]
        return Scouts(self._source, self._near(), home.min(axis=1), home.max(axis=1)).findings()

    def _find_mass(self) -> None:
        """Where the start is far from it, begin anew there."""
        listing = self._listing
        last, states = listing.latest, listing.list.states
        tops, farthest = last.lengths.max(axis=1), last.members[last.lengths.sum(axis=0).argmax()]
        scouts = Scouts(self._source, self._near(), 0 * tops, tops * 3 // 4)
        self._judge(findings := scouts.findings(states[farthest]), False)
        if findings.wells and (findings.points[0] > tops).any():
            self._listing = Listing(
                StateList(self._source.rule, findings.wells), self._space, self._spare
            )

    def solve(self, allowance: float) -> tuple[Distribution, float]:
        """With at most so many states; and the probability that the list is off by."""
        if not self._has_looked:
            with contextlib.suppress(SizeLimitError):
                self._solved(min(allowance, _LOST))
            if self._listing.latest.loss > FOUND:
                self._find_mass()
            self._has_looked = True
        pi, listing = self._solved(allowance), self._listing
        if not listing.list.is_closed:
            self._judge(findings := self._findings(), True)
            if listing.latest.rim.any() and (findings.wells or listing.has_valley()):
                pi = self._with_wells(findings.points)
        edge = float(listing.errors()[0])
        pi._report = pi._report._replace(error=pi.error - edge)
        return pi, edge

    def _with_wells(self, points: list[Array]) -> Distribution:
        listing = self._listing
        home = listing.latest.lengths[:, listing.latest.probabilities.argmax()]
        wells = np.array([home, *points])
        try:
            listing.hold(wells)
            return self._solved(math.inf)
        except (SizeLimitError, ConvergenceError) as error:
            places = " and ".join(map(self._space.lengths, wells))
            warn_accuracy(
                f"the chain has several wells, near {places}, "
                f"and their weights could not be settled: {error}. Every figure may be far off"
            )
        pi = self._latest()[0]
        pi._report = pi._report._replace(error=1 + listing.errors()[0])
        return pi

    def wider(self, edge: float, aim: float, allowance: float) -> tuple[Distribution, float] | None:
        """As a `Wider`. Raises `SizeLimitError` if that would take more states."""
        if not self._listing.rounds:
            self.solve(allowance)
        listing = self._listing
        listing.allowance = int(min(allowance, most_states()))
        for _ in range(20):
            if (own := listing.errors()[0]) < edge:
                return self._latest()
            fall = aim / own / 2
            needed = listing.size_for(fall if aim > UNDERFLOW else 1e-3)
            if max(needed / 2, len(listing.list.states)) >= listing.allowance:
                raise SizeLimitError(f"it needs over {listing.allowance} states")
            self._source.require_same()
            listing.advance(fall, self._rtol, is_last=True)
        return None

    @property
    def tail_allowance(self) -> int:
        return max(_TAIL_GROWTH * len(self._listing.list.states), _TAIL_STATES)
