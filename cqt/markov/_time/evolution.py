"""A chain in time: ever larger finite regions, or projections once those are cheaper."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt._errors import ConvergenceError, QTError, SingularError
from cqt._inputs import as_array
from cqt._options import current, fits_dense
from cqt._progress import logger
from cqt._types import EPS, Array
from cqt.markov._figures.backend import Report
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._figures.tails import RefinableSolution
from cqt.markov._solving.check import fingerprint
from cqt.markov._time.initial_value import InitialValueProblem
from cqt.markov._time.projected_flow import Projection, projection_flops
from cqt.markov._time.regions import Region
from cqt.markov._time.stage import Stage

# States times jumps, up to which a region is cheaper than any two projections.
_CHEAP_WORK = 4e6
# A state and a jump take as long as this many operations.
_PER_JUMP = 500
# Past so many jumps, Krylov's method is used, whose cost does not grow.
_MOST_JUMPS = 5000
# States times jumps, up to which one is tried for the sake of a small tail.
_MAX_TAIL_WORK = 6e8
# A region with fewer floats than this to spare for each state may hit the size limit.
_ROOMY = 100
# The share of the usual size of a basis that a rough projection has.
_PILOT = 0.5
# The same for the good ones, in successive tries.
_SHARES = (1.01, 1.16, 1.4, 1.7, 2.1, 2.6)
_MOST_REGIONS = 60
# What ever wider regions for a small tail may lose.
_LOSSES = 1e-15, 1e-21, 1e-30, 1e-50, 1e-112, 1e-285


class Task(NamedTuple):
    """What is asked of a stage, and how the answer is judged."""

    rows: Callable[[Any], Array]  # of a stage
    jumps: float
    # The figures of a projection's rows. Two in a row must agree in each to within 1.
    figures: Callable[[Stage, Array], Array]
    # What a region's rows lose at each of its bounds, and the most that they may.
    losses: Callable[[Stage, Array], Array]
    small: float


class Outcome(NamedTuple):
    stage: Stage
    rows: Array
    error: float  # the loss of a region, or the change of a projection's figures
    rougher: Outcome | None = None


class _Pilot:
    """Rough projections find out how far the queues reach, and so what good ones will cost."""

    def __init__(self, problem: InitialValueProblem, task: Task) -> None:
        self._problem, self._task, self._shares = problem, task, list(_SHARES)

    @functools.cached_property
    def _least(self) -> Array:
        reaches = [self._problem.start.extent(k, 1e-6) for k in range(self._problem.chain.axes)]
        return np.array([max(far - near, 0) / 14 for near, far in reaches]) + 1

    @functools.cached_property
    def _means(self) -> list[float]:
        means = np.maximum(self._least, min(self._task.jumps**0.5 / 8, 10))
        for _ in range(8):
            rough = Projection(self._problem, means.tolist(), _PILOT)
            found = np.max([rough.reaches(row) for row in self._task.rows(rough)], axis=0)
            before, means = means, np.clip(found, self._least, 30 * means)
            if (means < 2 * before).all():
                break
        return means.tolist()

    def projections(self, flops: float) -> Iterator[Projection]:
        """Ever finer ones, unless the next pair would cost more. Raises if there are no more."""
        if projection_flops(self._problem, self._least.tolist(), 1) > flops:
            return
        while self._shares:
            if projection_flops(self._problem, self._means, self._shares[0]) > flops:
                return
            with contextlib.suppress(ConvergenceError, SingularError):
                yield Projection(self._problem, self._means, self._shares.pop(0))
                flops = math.inf  # it has been paid for, and is of no use without the next
        raise ConvergenceError("the projections do not agree")


class Evolution:
    """Finds a stage that is good enough for a task, and keeps it for the next."""

    def __init__(self, region: Region, problem: InitialValueProblem | None) -> None:
        self.region, self.problem = region, problem
        self._projections: list[Stage] = []
        self.lock = threading.RLock()  # for figures that widen the region later

    def solve(self, task: Task, *, may_project: bool = True, most: float = np.inf) -> Outcome:
        """`most` bounds the states times the jumps of a region."""
        growth, pilot = 1.0, _Pilot(self.problem, task) if self.problem and may_project else None
        for _ in range(_MOST_REGIONS):
            if self.region.size * task.jumps > most:
                break
            if pilot and self.region.size * (20 + task.jumps) > _CHEAP_WORK:
                flops = _PER_JUMP * growth * self.region.size * min(20 + task.jumps, _MOST_JUMPS)
                flops = flops if fits_dense(self.region.size, _ROOMY) else math.inf
                try:
                    if outcome := self._projected(pilot.projections(flops), task):
                        return outcome
                except QTError:
                    pilot = None
            rows = task.rows(self.region)
            losses = task.losses(self.region, rows)
            logger.debug("%d states lose %.0e", self.region.size, losses.sum())
            if losses.sum() <= task.small:
                return Outcome(self.region, rows, float(losses.sum()))
            self.region = self.region.widened(losses, task.small)
            # The next region will hardly be the last, if this one was far too small.
            growth = min(math.log(task.small) / math.log(min(losses.sum(), 0.5)), 10)
        raise ConvergenceError("no finite region holds the chain")

    @np.errstate(all="ignore")
    def _projected(self, fresh: Iterator[Projection], task: Task) -> Outcome | None:
        """None if a region is cheaper so far."""
        with contextlib.suppress(ConvergenceError):
            if outcome := self._agreed(self._projections, task):
                return outcome
        return self._agreed(fresh, task)

    def _agreed(self, stages: Iterable[Stage], task: Task) -> Outcome | None:
        """The first that agrees with the one before. Raises if they do not come nearer."""
        before, figures = None, np.zeros(0)
        for stage in stages:
            rows = task.rows(stage)
            old, figures = figures, task.figures(stage, rows)
            change = float(np.abs(figures - old).max()) if before else np.inf
            logger.debug("projection on %d: %.0e times the goal", stage.inner, change)
            if before and change <= 1:
                self._projections = [before.stage, stage]
                return Outcome(stage, rows, change, before)
            if before and not change < min(before.error / 5, 1e5):
                raise ConvergenceError("the projections do not agree")
            before = Outcome(stage, rows, change)
        return None

    def rows_at(
        self,
        times: Sequence[float],
        small: float,
        figures: Callable[..., Array],
        *,
        is_exact: bool = False,
    ) -> Task:
        def rows(stage: Stage) -> Array:
            return stage.at(times, small * 1e-3, is_exact=is_exact)

        jumps = self.problem.pace * times[-1] if self.problem else 0
        return Task(rows, jumps, figures, lambda region, rows: region.losses(rows[-1]), small)


def as_times(
    t: Any, *, must_be_whole: bool = False, may_be_infinite: bool = False, name: str = "t"
) -> Array:
    if np.asarray(t).dtype.kind not in "iufO":
        raise TypeError(f"{name} must be a real number or a list of them, got {t!r}")
    is_endless = np.equal(t, math.inf) & may_be_infinite
    times = np.where(is_endless, math.inf, as_array(np.where(is_endless, 0, t), name).astype(float))
    if (times < 0).any():
        raise ValueError(f"a time cannot be negative, got {name} = {times.min():g}")
    if must_be_whole and (times % 1).any():
        raise ValueError(f"time counts steps in this model, so {name} must be whole; got {t!r}")
    return times


def distributions(evolution: Evolution, times: list[float], inherited: float) -> list[GridBackend]:
    """At sorted times of one order of magnitude. `inherited` is the error of the start."""
    goal, small = max(current().tol, 1e-14) * np.array([1e4, 0.1])

    def figures(stage: Stage, rows: Array) -> Array:
        assert evolution.problem
        chain, solutions = evolution.problem.chain, [stage.solution(row)[0] for row in rows]
        entries = [fingerprint(chain, s).ravel() / goal for s in solutions]
        return np.concatenate([*entries, *(np.log1p(s.means) / (100 * goal) for s in solutions)])

    def assembled(outcome: Outcome, k: int) -> GridBackend:
        stage, rows, change, rougher = outcome
        solution, layout = stage.solution(rows[k])
        other = rougher.stage.solution(rougher.rows[k])[0] if rougher else None
        refinable = RefinableSolution(solution, exact=stage.is_exact, rougher=other)
        refinable.is_thin = bool(evolution.problem and evolution.problem.start.is_finite)
        residual = abs(float(rows[k] @ stage.mass) - 1)
        report = Report(stage.method, residual, residual + 100 * EPS + current().tol / 2)
        # Jumps that are left out of the Poisson sum are lost too.
        edge = max(stage.error(rows[k], change * goal), small / 100) + inherited
        return GridBackend(refinable, layout, report).cut_at(edge, functools.partial(wider, k))

    def wider(k: int, edge: float, aim: float) -> tuple[GridBackend, float] | None:
        """Small tails need every entry to relative accuracy, which only uniformization gives."""
        if inherited or not (loss := next((x for x in _LOSSES if 2 * x < edge), 0)):
            return None
        with evolution.lock:
            task = evolution.rows_at(times[k : k + 1], loss, figures, is_exact=True)
            stage, rows, *_ = evolution.solve(task, may_project=False, most=_MAX_TAIL_WORK)
        solution, layout = stage.solution(rows[0])
        refinable = RefinableSolution(solution, exact=True)
        return GridBackend(refinable, layout, Report("", 0, 0)), 2 * loss

    outcome = evolution.solve(evolution.rows_at(times, small, figures))
    return [assembled(outcome, k) for k in range(len(times))]
