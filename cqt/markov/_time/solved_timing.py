"""Passage times from the evolution of the chain."""

from __future__ import annotations

import functools
import math

import numpy as np

from cqt._errors import ConvergenceError, SizeLimitError, advised, overflow, warn_accuracy
from cqt._generators.flows import KRYLOV_ERROR
from cqt._types import Array
from cqt.markov._form.space import State
from cqt.markov._reading.rule import Source
from cqt.markov._time.evolution import Evolution, Task
from cqt.markov._time.goals import Passage
from cqt.markov._time.regions import ListedRegion
from cqt.markov._time.stage import Stage
from cqt.markov._time.timing import Timing

# Two projections must agree to this.
AGREEMENT = 1e-8
# A region may lose this share of a figure.
_LOSS = 1e-12
# A projection subtracts, and so loses a factor of the number of jumps.
_MOST_JUMPS = 1e8


class _Evolved(Timing):
    """`inherited` is the error of the start."""

    method = "exact evolution"
    # What a region may lose of a probability.
    _small = _LOSS / 100
    # What an error says that the user can do.
    cure = ""

    def __init__(self, evolution: Evolution, inherited: float) -> None:
        self._evolution, self._inherited = evolution, inherited

    @property
    def error(self) -> float:
        may_project = self._evolution.problem is not None
        return (AGREEMENT / 10 if may_project else 2 * KRYLOV_ERROR + self._small) + self._inherited

    def split(self, times: Array) -> Array:
        def both(stage: Stage, rows: Array) -> Array:
            rest = np.delete(rows, stage.inner, axis=1) @ np.delete(stage.mass, stage.inner)
            return np.column_stack([rows[:, stage.inner], rest])

        # The rows of all times are held at once.
        count = max(10**7 // max(self._evolution.region.size, 4000), 20)
        pairs = [np.zeros((0, 2))]
        for k in range(0, len(times), count):
            task = self._evolution.rows_at(
                times[k : k + count].tolist(), self._small, lambda *x: both(*x) / (AGREEMENT / 10)
            )
            with advised(self.cure):
                stage, rows, *_ = self._evolution.solve(task, may_project=task.jumps < _MOST_JUMPS)
            pairs.append(both(stage, rows))
        return np.vstack(pairs)


class SolvedTiming(_Evolved):
    """Of any passage, which may never end."""

    def __init__(self, passage: Passage, inherited: float = 0.0) -> None:
        super().__init__(passage.evolution(), passage.start.error + inherited)
        self._passage, self.is_discrete = passage, passage.is_discrete

    @functools.cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean, start (-Q)⁻¹ 1; and start (-Q)⁻² 1 over that."""
        if self._passage.is_endless:
            return math.inf, math.inf

        def figures(stage: Stage, rows: Array) -> Array:
            first, second = rows @ stage.mass
            assert self._evolution.problem
            if second * self._evolution.problem.pace > _MOST_JUMPS:
                raise ConvergenceError("the passage takes too many jumps")
            return np.log([first, second]) / AGREEMENT

        def losses(region: Stage, rows: Array) -> Array:
            if self._is_trapped(region, rows):
                return 0 * region.losses(rows[0])
            return np.max([region.losses(row) for row in rows], axis=0)

        task = Task(lambda stage: stage.occupations(), 200, figures, losses, _LOSS)
        with advised(self.cure):
            stage, rows, *_ = self._evolution.solve(task)
        # A well that leaks into a sink loses little probability, but most of its time.
        if not self._is_trapped(stage, rows) and (wider := stage.with_wells()):
            walled = task._replace(rows=lambda region: region.occupations(is_walled=True))
            stage, rows, *_ = Evolution(wider, None).solve(walled)
        if self._is_trapped(stage, rows):
            return math.inf, math.inf
        first, second = rows[:2, : stage.inner] @ stage.mass[: stage.inner]
        return float(first), float(second)

    def _is_trapped(self, region: Stage, rows: Array) -> bool:
        """Whether the chain can get to states that it never leaves."""
        error = self._passage.start.error
        return region.has_traps and (not error or 1 - rows[0, region.inner :].sum() > 100 * error)

    def mean(self) -> float:
        return self._moments[0]

    def variance(self) -> float:
        first, second = self._moments
        if first == math.inf:
            return math.inf
        variance = first * max(2 * second - first - self.is_discrete, 0.0)
        if variance == math.inf:
            raise overflow("the variance")
        return variance

    @functools.cached_property
    def ever(self) -> float:
        """Each region gives a lower bound. Those creep at a drift of 0, and are extrapolated."""
        if self._moments[0] < math.inf:
            return 1.0
        region = self._passage.evolution().region
        bounds = list[float]()
        limits = [math.nan]
        try:
            for _ in range(40):
                row = region.occupations()[0]
                bounds.append(float(row[region.inner]))
                if not region.losses(row).sum() > _LOSS * bounds[-1]:
                    return min(bounds[-1], 1.0)
                if len(bounds) > 2:
                    old, new = np.diff(bounds[-3:])
                    limits.append(bounds[-1] + (new**2 / (old - new) if 0 < new < old else 0))
                    if abs(limits[-1] - limits[-2]) <= AGREEMENT * limits[-1] / 3:
                        return float(limits[-1]) if limits[-1] < 1 - AGREEMENT else 1.0
                region = region.widened(region.losses(row) > 0, 0)
        except SizeLimitError:
            if len(limits) < 3:
                raise
        warn_accuracy(
            "the probability of ever reaching the goal is accurate only to about "
            f"{abs(limits[-1] - limits[-2]):.0e}"
        )
        return min(float(limits[-1]), 1.0)


class ConditionalTiming(_Evolved):
    """Of those who reach the goal, which has this `chance`. All others soon come to rest."""

    # Each digit makes a list much longer.
    _small = 1e-10

    def __init__(
        self, source: Source, start: dict[State, float], goal: State, inherited: float
    ) -> None:
        evolution = Evolution(ListedRegion.of(source, start, False, goal), None)
        super().__init__(evolution, inherited)

        def losses(region: Stage, rows: Array) -> Array:
            return np.max([region.losses(row) for row in rows], axis=0)

        task = Task(lambda stage: stage.occupations(), 200, losses, losses, 10 * self._small)
        stage, rows, *_ = evolution.solve(task, may_project=False)
        ends, stays = rows[:, stage.inner], rows[:, : stage.inner].sum(axis=1)
        self.chance = float(ends[0])
        if not self.chance > 0:
            raise ValueError("no customer gets that far")
        self._mean = float(ends[1] * stays[0] / self.chance)
        self._square = float(2 * ends[2] * stays[0] * stays[1] / self.chance)

    @property
    def error(self) -> float:
        return super().error / self.chance

    def mean(self) -> float:
        return self._mean

    def variance(self) -> float:
        return max(self._square - self._mean**2, 0.0)

    def split(self, times: Array) -> Array:
        below, above = super().split(times).T
        failures = 1 - self.chance if self.chance < 1 - 20 * self._small else 0
        return np.column_stack([below, above - failures]) / self.chance
