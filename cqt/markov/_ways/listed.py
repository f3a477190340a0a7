"""The way that lists the likely states, and makes sure that no others matter."""

from __future__ import annotations

import contextlib
import functools
import math

import numpy as np

from cqt._errors import ConvergenceError, SizeLimitError, warn_accuracy
from cqt._options import current
from cqt._types import Array
from cqt.markov._figures.backend import Report
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._form.layout import Layout, layout_of
from cqt.markov._form.space import State
from cqt.markov._form.state_list import StateList, most_states
from cqt.markov._reading.enumeration import box_of_ends
from cqt.markov._reading.rule import Source
from cqt.markov._reading.scouts import Scouts
from cqt.markov._solving.acceptance import accepted
from cqt.markov._solving.box_listing import BoxListing
from cqt.markov._solving.listing import FOUND, Listing, Round
from cqt.markov._solving.solution import UNDERFLOW
from cqt.markov._ways.axes import AxesWay
from cqt.markov._ways.diagnosis import Diagnosis
from cqt.markov._ways.way import AFFORDABLE, Pause, Way

# Listing a state takes as long as this many operations.
PER_STATE = 1e6
# Up to this many states, a list of one or two queues aims at the tolerance itself.
_SPARE = 100_000
# With more queues, each digit costs far more states, so it does only up to this many.
_LEAST_SPARE = 5000
# States that are at least this likely, against the likeliest, are home to the scouts.
_HOME = 1e-6
# A list that has not found the mass with so many states sends scouts to look for it.
_LOST = 3000
# For a small tail, a list may grow to this many times its size.
_TAIL_GROWTH = 3
# It may always grow to this many states, which take a few seconds.
_TAIL_STATES = 300_000
_MOST_TAIL_ROUNDS = 20
# An error names the first of these that would fit.
_LOOSER_GOALS = (1e-6, 1e-4, 1e-2)


class ListedWay(Way):
    """Suits any model. For a small tail, it gives way to `axes` where those are cheaper."""

    name = "a list of likely states"

    def __init__(self, diagnosis: Diagnosis, rtol: float | None, axes: AxesWay) -> None:
        super().__init__(diagnosis, rtol)
        self._axes, self._has_looked = axes, False
        self._least_states = 0.0  # as far as the scouts have shown
        self._well: State | None = None  # where they have found the mass, until a box is tried

    @functools.cached_property
    def cost(self) -> float:
        """0 unless the drifts or the mean field give a guess of the means."""
        diagnosis = self._diagnosis
        if self._reading.is_finite:
            return 0
        if stable := diagnosis.stable_chain:
            reaches = [20 * (guess or 1) for guess in stable.guesses.values()]
            return PER_STATE * _simplex(reaches) * stable.chain.modes**0.8
        if not self._reading.form and diagnosis.is_large and diagnosis.trains:
            # Where a geometric tail with each mean has fallen to 1e-6.
            means = np.clip(diagnosis.trains.lengths, 1e-9, 1e9)
            return PER_STATE * _simplex((1 + 14 / np.log1p(1 / means)).tolist())
        return 0

    @functools.cached_property
    def _source(self) -> Source:
        return self._reading.current()

    @functools.cached_property
    def _listing(self) -> Listing:
        if self._reading.is_finite:
            return self._listing_of(self._reading.near)
        return self._listing_of(StateList(self._source.rule, [self._reading.start]))

    @functools.cached_property
    def _box_of_ends(self) -> float:
        """The forecasts of a list know nothing of capacities."""
        return box_of_ends(self._source.rule, self._space, self._reading.start)

    def _listing_of(self, states: StateList) -> Listing:
        spare = _SPARE if len(self._space.queues) < 3 else _LEAST_SPARE
        return Listing(states, self._space, 0 if self._rtol else spare)

    def advance(self, budget: float) -> GridBackend | Pause:
        allowance = math.inf if self._reading.is_finite else budget / PER_STATE
        solved = self._solve(allowance)
        if isinstance(solved, Pause):
            return solved
        edge = float(self._listing.errors()[0])
        if not edge:
            return solved
        own = solved.report._replace(error=solved.error - edge)
        return solved.with_report(own).cut_at(edge, self.widened)

    def _solve(self, allowance: float) -> GridBackend | Pause:
        """With at most so many states."""
        if not self._has_looked:
            with contextlib.suppress(SizeLimitError):
                self._listing.converge(self._goal, min(allowance, _LOST))
            if self._listing.latest.loss > FOUND:
                self._find_mass()
            self._has_looked = True
        solved, listing = self._converged(allowance), self._listing
        if isinstance(solved, Pause) or listing.list.is_closed:
            return solved
        last = listing.latest
        home = last.lengths[:, last.probabilities > _HOME * last.probabilities.max()]
        findings = self._diagnosis.look_beyond(home.min(axis=1), home.max(axis=1), self._near())
        if last.rim.any() and (findings.wells or listing.has_valley()):
            return self._with_wells(findings.points)
        return solved

    def _converged(self, allowance: float) -> GridBackend | Pause:
        may_fit = self._least_states < min(allowance, most_states())
        last = self._listing.converge(self._goal, allowance) if may_fit else None
        if not last and self._box_of_ends <= min(allowance, most_states()):
            self._box_of_ends = math.inf
            self._listing.close()
            last = self._listing.converge(self._goal, allowance)
        if may_fit and not last and self._well and self._listing.is_lost:
            self._listing = BoxListing(self._source.rule, self._space, self._well)
            self._well = None
            last = self._listing.converge(self._goal, allowance)
        if not last:
            return Pause(f"it needs over {min(allowance, most_states()):.0f} states", self._cure())
        result = accepted("truncation", [self._listing.candidate(last)], self._goal)
        return GridBackend.of_result(result, self._layout(last), self._goal)

    def _cure(self) -> str:
        """Only one that the rounds so far show to work."""
        listing = self._listing
        if not listing.rounds or listing.latest.loss > FOUND:
            return ""
        for rtol in _LOOSER_GOALS:
            needed = listing.size_for(rtol / max(listing.errors().max(), UNDERFLOW))
            if rtol > self._goal and needed < most_states() / 2:
                return f"a larger rtol=, such as {rtol:g}, should help"
        return "a larger cqt.options(max_dense_size=...) may help"

    def _layout(self, solved: Round) -> Layout:
        return layout_of(self._space, [], self._listing.states_of(solved))

    def _unjudged(self) -> GridBackend:
        """The latest round, with no error but that of its solve."""
        last = self._listing.latest
        report = Report("truncation", last.residual, last.noise + current().tol / 2)
        return GridBackend.of_list(last.probabilities, self._layout(last), report, self._goal)

    def _near(self) -> list[State]:
        states = self._listing.list.states
        return states[:200] + states[:: len(states) // 500 + 1]

    def _find_mass(self) -> None:
        """Where the start is far from it, begin anew there."""
        last = self._listing.latest
        tops = last.lengths.max(axis=1)
        farthest = self._listing.states_of(last)[last.lengths.sum(axis=0).argmax()]
        findings = self._diagnosis.look_beyond(0 * tops, tops * 3 // 4, self._near(), farthest)
        self._well = findings.wells[0] if findings.wells else None
        if findings.wells and (findings.points[0] > tops).any():
            scouts = Scouts(self._source, self._near(), 0 * tops, tops)
            self._least_states = scouts.least_states(findings.points[0], findings.wells[0])
            self._listing = self._listing_of(StateList(self._source.rule, findings.wells))

    def _with_wells(self, points: list[Array]) -> GridBackend:
        listing = self._listing
        home = listing.latest.lengths[:, listing.latest.probabilities.argmax()]
        wells = np.array([home, *points])
        try:
            listing.hold(wells)
            solved = self._converged(math.inf)
        except (SizeLimitError, ConvergenceError) as error:
            reason = str(error)
        else:
            if not isinstance(solved, Pause):
                return solved
            reason = solved.reason
        places = " and ".join(map(self._space.lengths, wells))
        warn_accuracy(
            f"the chain has several wells, near {places}, "
            f"and their weights could not be settled: {reason}. Every figure may be far off"
        )
        solved = self._unjudged()
        return solved.with_report(solved.report._replace(error=1 + listing.errors()[0]))

    def widened(self, edge: float, aim: float) -> tuple[GridBackend, float] | None:
        with self._diagnosis.lock:
            own = max(_TAIL_GROWTH * len(self._listing.list.states), _TAIL_STATES)
            allowance = min(own, self._axes.cost / PER_STATE, most_states())
            with contextlib.suppress(SizeLimitError):
                if self._grow(edge, aim, allowance):
                    return self._unjudged(), float(self._listing.errors()[0])
        return self._axes.widened(edge, aim) if self._axes.flops <= AFFORDABLE else None

    def _grow(self, edge: float, aim: float, allowance: float) -> bool:
        """Whether so many states bring the error under `edge`. Each round heads for `aim`."""
        if not self._listing.rounds and isinstance(self._solve(allowance), Pause):
            return False
        listing = self._listing
        for _ in range(_MOST_TAIL_ROUNDS):
            error = listing.errors()[0]
            if error < edge:
                return True
            fall = aim / error / 2
            needed = listing.size_for(fall if aim > UNDERFLOW else 1e-3)
            if max(needed / 2, len(listing.list.states)) >= allowance:
                return False
            self._source.require_same()
            listing.advance(fall, self._goal, is_last=True)
        return False


def _simplex(reaches: list[float]) -> float:
    return math.prod(reaches) / math.factorial(len(reaches))
