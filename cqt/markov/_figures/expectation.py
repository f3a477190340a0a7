"""The mean of a function of the state, confirmed by a bound on all that its sum leaves out."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt._errors import QTError, warn_accuracy
from cqt._types import EPS
from cqt.markov._figures.envelope import Gap
from cqt.markov._figures.integrand import Integrand, Sum
from cqt.markov._figures.remainder import Excess, RemainderBound
from cqt.markov._figures.states import ZERO_MASS, States
from cqt.markov._figures.tails import RefinableSolution
from cqt.markov._solving.solution import UNDERFLOW, Solution

# A second sum that changes the result by less than this share confirms it.
_AGREEMENT = 3e-9
# From one sum to the next, the tail at which it ends falls by these factors.
_DEEPER = (1, 1e-9, 1e-16, 1e-51, 1e-204)
_DEEPEST = UNDERFLOW / 1e20
# A mean that is under this share of the function's ordinary size must have relative accuracy.
_RARE = 1e-6
# Of an absolute error that nothing locates, this share is taken to lie on unlikely states.
_FAR_SHARE = 1e-3


class _Goal(NamedTuple):
    """The error that a mean may have."""

    agreement: float
    floor: float  # a small mean is known only to an absolute error, unless it is rare
    is_rare: bool  # whether the function lives on unlikely states

    def allowed(self, size: float) -> float:
        return self.agreement * size + self.floor + UNDERFLOW


class Mean(NamedTuple):
    sum: Sum
    states: States  # of the solution that it rests on
    depth: float  # the tails at which the sum ends
    goal: _Goal
    is_sure: bool
    is_blind: bool = False  # whether the function is 0 wherever it could be followed
    error: float = math.inf  # the relative one
    # If a cut had to grow: the wider distribution, and its edge.
    wider: tuple[Any, float] | None = None


class Expectation:
    """A function, on one solution whose cut leaves out `edge`."""

    def __init__(
        self, f: Integrand, states: States, solved: RefinableSolution, edge: float
    ) -> None:
        self.f, self.states, self.solved, self.edge = f, states, solved, edge
        self._rims = [max(reach / 10, 2) for reach in states.reaches(ZERO_MASS)]
        legible = min(max(edge, UNDERFLOW), 1e-9) if solved.is_exact else ZERO_MASS
        self.bound = RemainderBound(states, legible, edge, f.inspector, f.values)

    def _goal(self, *, is_small: bool = False) -> _Goal:
        # Rounding alone moves a mean m by a relative m² eps.
        rounding = 10 * EPS * float(np.max(self.states.solution.means**2, initial=0))
        ordinary = 0 if is_small else self.bound.ordinary_size
        floor = 100 * max(self.states.noise, EPS) * min(ordinary, 1)
        return _Goal(max(_AGREEMENT, self.solved.rtol) + rounding, floor, not ordinary)

    def _excess(self, allowed: float, small: float, reaches: Sequence[int] = ()) -> Excess | None:
        return self.bound.excess(Gap(self.bound.envelope, small, reaches, self.bound.tops), allowed)

    def excess_at_cut(self, allowed: float, share: float = 1) -> Excess | None:
        gap = Gap(self.bound.envelope, share * self.edge * (self.edge > UNDERFLOW), (), {})
        return self.bound.excess(gap, 3 * allowed) if self.edge else None

    def is_nowhere(self, excess: Excess | None) -> bool:
        return bool(excess and self.bound.is_blank and not excess.is_met)

    def is_plain(self, size: float) -> bool:
        """Whether a mean of this size owes nothing to unlikely states."""
        goal, small = self._goal(), max(self.states.noise * _FAR_SHARE, ZERO_MASS)
        allowed = goal.allowed(size)
        return not (goal.is_rare or self._excess(allowed, small) or self.excess_at_cut(allowed))

    def _sum(
        self, states: States, reaches: list[int], other: Solution | None, is_lean: bool
    ) -> Sum:
        result = self.f.sum(states, reaches, self._rims, other, is_lean=is_lean)
        for peak in result.peaks:
            self.bound.notice(*peak)
        return result

    def within_cut(self) -> Mean:
        states, solved, is_lean = self.states, self.solved, not self._goal().is_rare
        reaches = states.reaches(ZERO_MASS)
        _, size, edge, change, *_ = found = self._sum(states, reaches, solved.rougher, is_lean)
        is_compared = bool(solved.is_exact or solved.rougher)
        # Queues that are often long may seldom be so together. Noise differs between solutions.
        goal = self._goal(
            is_small=is_compared and 2 * change < size < _RARE * self.bound.ordinary_size
        )
        allowed = goal.allowed(size)
        if goal.is_rare:
            change = change if is_compared else math.inf
        elif change > allowed and not self._excess(allowed, states.noise * _FAR_SHARE):
            # On likely states, the rougher solution is the worse; with three queues, by far.
            change /= 3 if len(states.queues) < 3 else 100
        # Two solutions can share their rounding errors, and without a second one less is known.
        small = ZERO_MASS * (is_lean or not solved.is_exact)
        small = small if is_compared else max(small, states.noise * _FAR_SHARE)
        excess = self._excess(allowed, small, reaches)
        is_inside = 100 * edge <= goal.agreement * size or not solved.is_exact
        is_sure = is_inside and max(100 * edge, change) <= allowed and not excess
        mean = Mean(found, states, ZERO_MASS, goal, is_sure, self.is_nowhere(excess))
        return mean if mean.is_sure or mean.is_blind else self._deeper(mean)

    def _deeper(self, first: Mean) -> Mean:
        """From ever sharper solutions, each summed further out."""
        solved, bound, goal = self.solved, self.bound, first.goal
        best = latest = first
        # The mean of a rare function may be noise so far.
        allowed = math.inf if goal.is_rare else goal.allowed(first.sum.size) / 1000
        depth = min(bound.depth(goal.agreement / 1000, allowed), ZERO_MASS**1.5 * 1e3) / 1e3
        schedule = _DEEPER[: None if solved.is_exact else 3]

        def reach(axis: int) -> int:
            return bound.reaches(max(depth, _DEEPEST))[axis]

        for series in solved.sharper(reach):
            before, small, factors = math.nan, depth, list(schedule)
            with contextlib.suppress(QTError):
                for solution in itertools.islice(series, 2 * len(_DEEPER)):
                    small = max(min(small * factors.pop(0), depth), _DEEPEST)
                    states = States(solution, self.states.layout, self.states.noise)
                    reaches = list(map(max, states.reaches(small), bound.reaches(small)))
                    total, size, edge, *_ = found = self._sum(states, reaches, None, False)
                    latest = Mean(found, states, small, goal, is_sure=False)
                    gap = Gap(bound.envelope.sharpened(solution, small), 0, reaches, bound.tops)
                    excess = bound.excess(gap, goal.allowed(size))
                    change, before = 0 if solved.is_exact else abs(total - before), total
                    if not excess and max(change, 100 * edge) <= goal.agreement * size + UNDERFLOW:
                        return latest._replace(is_sure=True)
                    if change < min(best.error, 0.01) * size:  # a few digits are better than noise
                        best = latest._replace(error=change / size)
                    if excess and small > _DEEPEST:
                        depth = min(goal.allowed(size) / excess.size / 100, small / 1e9)
                        factors = list(schedule)
                    if not factors:
                        break
        return latest if solved.is_exact else best


def confirmed_mean(first: Expectation) -> Mean:
    """A function that is large or alone near a cut needs a wider one. Warns of what is in doubt."""
    look, mean = first, first.within_cut()
    while look.edge > UNDERFLOW and not mean.is_blind:
        # A projected transient has no cut, but an error, which the rougher solution has shown.
        is_whole = mean.is_sure and not (look.solved.is_exact or look.bound.cut)
        allowed = mean.goal.allowed(mean.sum.size)
        if is_whole or not (excess := look.excess_at_cut(allowed)):
            break
        # What a transient inherits from its start is such an error too, and no cut can mend it.
        is_doubtful = mean.goal.is_rare or look.bound.cut or look.excess_at_cut(allowed, _FAR_SHARE)
        mean = mean._replace(
            is_sure=mean.is_sure and not is_doubtful, is_blind=look.is_nowhere(excess)
        )
        aim = max(allowed / excess.size / 10, UNDERFLOW)
        try:
            if mean.is_blind or not (step := first.solved.widened(look.edge, aim)):
                break
            mean = mean._replace(is_sure=False)
            look = Expectation(look.f, step[0].states, step[0].refinable, max(step[1], UNDERFLOW))
            mean = look.within_cut()._replace(wider=step)
        except QTError:
            break
    _warn(mean, first.f.what)
    size = mean.sum.size
    return mean._replace(error=mean.goal.allowed(size) / size) if mean.is_sure and size else mean


def _warn(mean: Mean, what: str) -> None:
    if mean.sum.is_sampled:
        warn_accuracy(
            f"{what} has too many likely states to be summed, and was taken for a "
            "polynomial far out from a sample of them. To have that proven, write it with "
            "arithmetic, comparisons, min, max and abs alone"
        )
    if mean.is_blind:
        warn_accuracy(f"{what} is zero in all likely states, and could not be followed beyond them")
    elif not mean.is_sure and mean.goal.is_rare:
        warn_accuracy(
            f"{what} is zero but in very unlikely states, and its mean could not be "
            "confirmed to relative accuracy"
        )
    elif not mean.is_sure:
        warn_accuracy(
            f"{what} is or may be so large in the least likely states that they decide "
            "its mean, which could not be confirmed and may be infinite"
        )
