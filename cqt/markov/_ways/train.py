"""The way that solves a model of many factors as a tensor train."""

from __future__ import annotations

import functools
import math

import numpy as np

from cqt._basis import Sums
from cqt._errors import ConvergenceError, SizeLimitError, held_doubts
from cqt.markov._figures.backend import Report
from cqt.markov._figures.confirmation import Solves
from cqt.markov._figures.grid_backend import GridBackend, stationary_of
from cqt.markov._figures.train_backend import Fallback, TrainBackend
from cqt.markov._reading.factoring import MOST_READINGS
from cqt.markov._solving.problem import Problem
from cqt.markov._trains.candidates import accepted_solve
from cqt.markov._trains.solution import TrainSolution
from cqt.markov._trains.solves import Trains
from cqt.markov._ways.axes import AxesWay
from cqt.markov._ways.diagnosis import Diagnosis
from cqt.markov._ways.listed import PER_STATE, ListedWay
from cqt.markov._ways.scheduler import by_turns
from cqt.markov._ways.way import AFFORDABLE, Makeshift, Pause, Way

# Where axes take fewer operations than this, no train is tried.
_CHEAP_AXES = 2e10
# A list of so few states goes first, since it gives every figure.
_SHORT_LIST = 1000
# Behind a short list, a train costs this: enough to miss the first turn.
_SECOND_TURN = 1.2e10
# What a train costs whose ranks are high, as where one server polls several queues.
_HIGH_RANKS = 2e11
# A solve that is stopped is lost. So it may take this many times its budget, or its rivals' cost.
_PATIENCE = 3
# It gets no less than this, which serves all but the largest models.
_LEAST_ALLOWANCE = 6e11
# It gives up at this, which takes minutes.
_MOST_ALLOWANCE = 4e12
# What its rivals may spend to confirm a figure that a train has given with a doubt.
_QUICK = 2e11
# A train gets a mean m to no better than this times m², which two axes can beat.
_ROUNDING = 1e-12
# If the queues are beyond all their thresholds less often than this, the solve has not seen there.
_SEEN = 1e-3
# With over three queues, small figures are confirmed to this many times the accuracy of the means.
_LOOSER = 25
# None is confirmed to less than this.
_LOOSEST = 1e-2


class TrainWay(Way):
    """Suits many queues, and few where `axes` are dear. Its rivals give the figures it cannot."""

    name = "a tensor train"

    def __init__(
        self, diagnosis: Diagnosis, rtol: float | None, axes: AxesWay, listed: ListedWay
    ) -> None:
        super().__init__(diagnosis, rtol)
        self._axes, self._listed = axes, listed

    @property
    def cost(self) -> float:
        diagnosis = self._diagnosis
        are_axes_dear = self._reading.uncut and self._axes.flops > _CHEAP_AXES
        trains = diagnosis.trains if are_axes_dear or diagnosis.is_large else None
        if not trains:
            return math.inf
        if trains.is_cautious:  # which is slow, so the rivals go first
            return AFFORDABLE
        is_too_fine = self._goal < _ROUNDING * max(trains.lengths) ** 2
        if is_too_fine and diagnosis.is_decided and len(trains.lengths) == 2:
            return math.inf
        if trains.factored.tied_queues.max() > 1 and not trains.factored.views:
            return _HIGH_RANKS
        is_list_short = 0 < self._listed.cost < _SHORT_LIST * PER_STATE
        # No list, however long, can show that a queue is never used.
        return _SECOND_TURN if is_list_short and not trains.factored.is_unused.any() else 0

    @property
    def _rival_cost(self) -> float:
        return min(self._axes.cost, self._listed.cost)

    def advance(self, budget: float) -> TrainBackend | Pause | Makeshift:
        # Beside axes it gets one chance, and beside a list a long one.
        most = min(self._axes.flops if self._diagnosis.is_decided else math.inf, _MOST_ALLOWANCE)
        wanted = max(_PATIENCE * max(budget, self._rival_cost), _LEAST_ALLOWANCE)
        for _ in range(MOST_READINGS):
            trains = self._diagnosis.trains
            if not trains:
                break
            trains.allowance = min(wanted, most)
            with held_doubts() as doubts:
                try:
                    solved = self._solve(trains)
                except SizeLimitError as error:
                    if wanted < most and trains.allowance < 0:
                        return Pause(str(error))
                    raise ConvergenceError(error) from None
            if isinstance(solved, Pause):
                return solved
            if self._diagnosis.bears_out(solved.solution):
                return Makeshift(solved, doubts) if any(doubts) else solved
        raise ConvergenceError("the rates in the likely states could not be put into small tables")

    def _solve(self, trains: Trains) -> TrainBackend | Pause:
        factored = trains.factored
        if any(x.has_valley for x in trains.field[trains.queues]):
            raise ConvergenceError("a queue has two wells, whose weights sweeps cannot settle")
        try:
            result = accepted_solve(trains, self._goal)
        except ConvergenceError as error:
            if trains.is_cautious:
                raise
            trains.turn_cautious()
            return Pause(str(error))
        solution, rougher = result.candidate.solution, result.rougher
        assert isinstance(solution, TrainSolution)
        assert isinstance(rougher, TrainSolution)
        if not self._reading.form:
            self._require_one_well(solution, trains)
        agreement = min(self._goal * (_LOOSER if factored.queues > 3 else 3), _LOOSEST)
        report = Report(result.method, result.residual, result.error)
        solves = Solves(trains, (solution, rougher), [(x, factored.coding) for x in factored.views])
        return TrainBackend(solves, factored.coding, report, agreement, self._fallback())

    def _require_one_well(self, solution: TrainSolution, trains: Trains) -> None:
        factored = trains.factored
        charts = {k: solution.chart(k) for k, n in enumerate(factored.chain.thresholds) if n > 1}
        rows = {k: x.sums(Sums.of(1, [x.head])) for k, x in charts.items() if x.is_endless}
        if solution.paired(rows)[0] < _SEEN:
            highs = np.array([solution.reach(k, 1e-5) for k in range(factored.queues)])
            if self._diagnosis.look_beyond(0 * highs, highs).wells:
                raise ConvergenceError("there is a second well far out")

    def _fallback(self) -> Fallback | None:
        form, stable = self._reading.form, self._diagnosis.stable_chain
        if form and stable and self._axes.cost <= max(self._listed.cost, AFFORDABLE):
            problem = Problem(stable, rtol=self._rtol, may_list=False)
            solve = functools.partial(stationary_of, problem, form.layout)
            return Fallback(solve, solve, survives_pickling=True)
        if form or self._rival_cost < AFFORDABLE:
            return Fallback(self._by_rivals, functools.partial(self._by_rivals, _QUICK))
        return None

    def _by_rivals(self, most: float = math.inf) -> GridBackend:
        with self._diagnosis.lock:
            return by_turns(self._diagnosis, [self._axes, self._listed], most).gridded("a figure")
