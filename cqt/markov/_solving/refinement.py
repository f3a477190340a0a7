"""Small tails to relative accuracy, by solving level by level again.

A projected solution has absolute errors, which swamp a small tail. So the chain is solved again for
``x[j] η**j``, with the *tilt* η a little under the reciprocal of the tail's decay. That sequence is
nearly level as far out as is asked, and the same absolute errors are then relative ones.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cqt._basis import ENDLESS, Basis, Plain
from cqt._errors import ConvergenceError, SingularError
from cqt._progress import logger
from cqt.markov._form.stable import StableChain
from cqt.markov._solving.bases import checked_cost, cost_of, level_axes, mean_excess, rational_basis
from cqt.markov._solving.matrix_geometric import solve_by_levels
from cqt.markov._solving.solution import UNDERFLOW, Solution
from cqt.markov._solving.sums import QueueSum

# A tilted tail falls by exp(-_SLACK) on its way out. The slack keeps η under the true limit.
_SLACK = 6
# A tail is legible, to a few digits, until it has fallen by this factor. Each solve then aims
# _STRIDE times as far.
_LEGIBLE, _STRIDE = 1e-9, 2.6
# A tail is read out to this many means, by when it has long ceased to be legible.
_MEANS = 300
# A queue that feeds the tilted one may need a tilt too: these powers of its limit, in turn.
_BYSTANDER_TILTS = (0, 0.6, 0.85)
# The dearest truncation that is tried for a tail, in operations.
_MAX_FLOPS = 1e11


class _Slope(NamedTuple):
    """How a tail falls where it is last legible."""

    distance: float  # from the first states, which have rates of their own
    ratio: float
    value: float


class LevelRefinement:
    """A `Refinement` of the solution `solved`."""

    def __init__(self, stable: StableChain, solved: Solution) -> None:
        self._stable, self._solved = stable, solved
        self._slopes: dict[tuple[int, ...], _Slope] = {}

    def head(self, axes: Sequence[int]) -> int:
        return max(map(self._stable.exact_states, axes))

    def period(self, axes: Sequence[int]) -> int:
        chain = self._stable.chain
        steps = chain.shifts[(chain.stop == ENDLESS).all(axis=1)][:, axes].sum(axis=1)
        return math.lcm(*(chain.strides[k] for k in axes), math.gcd(*steps) or 1)

    def underflow(self, axes: Sequence[int]) -> float | None:
        if self._stable.guesses.keys().isdisjoint(axes):
            return None
        first = self._first_slope(axes)
        return self.head(axes) + first.distance - 600 / math.log(first.ratio)

    def along(self, axes: list[int], target: Callable[[], int]) -> Iterator[Iterator[Solution]]:
        levels = level_axes(self._stable)
        for level in levels:
            if axes != [level]:
                yield self._tilted(level, axes, target)
        for level in sorted(levels, key=lambda k: k not in axes):
            yield self._truncated(level, axes, target)

    def along_each(self, target: Callable[[int], int]) -> Iterator[Iterator[Solution]]:
        for k, level in itertools.permutations(level_axes(self._stable)[::-1], 2):
            yield self._tilted(level, [k], functools.partial(target, k))

    def _first_slope(self, axes: Sequence[int]) -> _Slope:
        if (key := tuple(axes)) not in self._slopes:
            self._slopes[key] = self._slope(self._solved, list(axes), 1.0)
        return self._slopes[key]

    def _slope(self, solution: Solution, axes: list[int], tilt: float) -> _Slope:
        head = self.head(axes)
        distances = np.unique((1.25 ** np.arange(110)).astype(np.int64)) - 1
        last = _MEANS * (1 + abs(solution.means[axes]).sum()) * (30 if tilt > 1 else 1)
        distances = distances[distances < last]
        with np.errstate(all="ignore"):
            tails = QueueSum(solution, axes).at_least(head + distances).sum(axis=1)
            levels = np.log(tails) + distances * math.log(tilt)
        legible = (levels > np.maximum.accumulate(levels) + math.log(_LEGIBLE)) & (
            tails > UNDERFLOW
        )
        k = int((legible & (np.diff(tails, prepend=math.inf) <= 1e-3 * tails)).cumprod().sum()) - 1
        if k < 1 or tails[k] >= tails[k // 2 if k < 6 else k - 1]:
            return _Slope(2, 0.01, 1.0)  # it falls too fast to be read
        j = k // 2 if k < 6 else k - 1
        ratio = (tails[k] / tails[j]) ** (1 / (distances[k] - distances[j]))
        return _Slope(float(distances[k]), float(ratio), float(tails[k]))

    def _tilted(self, level: int, axes: list[int], target: Callable[[], int]) -> Iterator[Solution]:
        """Continue η outwards. Once the target is in reach, each basis is finer than the last."""
        head, refinements, failures, stride = self.head(axes), 0, 0, _STRIDE
        slope, is_dear = self._first_slope(axes), self._stable.chain.axes > 2
        for _ in range(12):
            goal = max(target() - head, 2 * _SLACK)
            distance = min(goal, max(stride * slope.distance, 2 * _SLACK))
            tilt = max(math.exp(-_SLACK / distance) / slope.ratio, 1 + 1 / distance)
            # With one tilt, the first states would be rounded alike, and their noise would agree.
            tilt *= math.exp(-0.1 * refinements / distance)
            share = (0.9 if distance < goal else 1.0) * 1.15**refinements * (0.8 if is_dear else 1)
            bases = [
                rational_basis(self._stable, k, distance / 4, share, tilt)
                if k in axes
                else self._bystander(k, share, _BYSTANDER_TILTS[failures])
                for k in self._stable.others(level)
            ]
            checked_cost(self._stable, level, bases)
            logger.debug("tails: tilt %.8g out to %d, level axis %d", tilt, distance, level)
            try:
                solution = solve_by_levels(self._stable.confined, level, bases, self._stable.anchor)
            except (ConvergenceError, SingularError) as error:  # other bases may do better
                logger.debug("tails: %s", error)
                if (failures := failures + 1) == (len(_BYSTANDER_TILTS) if len(bases) > 1 else 1):
                    return
                continue
            # A tilt beyond the limit gives nonsense, which even the means show.
            if not np.allclose(solution.means, self._solved.means, rtol=1e-3, atol=1e-6):
                if (stride := stride / 2) < 0.3:
                    return
                continue
            if distance == goal:
                yield solution
                if (refinements := refinements + 1) > (2 if is_dear else 4):
                    return
            if distance < goal or refinements > 1:
                slope = max(slope, self._slope(solution, axes, tilt))

    def _bystander(self, axis: int, share: float, power: float) -> Basis:
        """A long queue elsewhere tends to lengthen this one."""
        mean = mean_excess(self._solved, axis, self._stable.exact_states(axis) - 1)
        tilt = self._first_slope([axis]).ratio ** -power if power else 1.0
        return rational_basis(self._stable, axis, 3 * mean, share, tilt)

    def _truncated(
        self, level: int, axes: list[int], target: Callable[[], int]
    ) -> Iterator[Solution]:
        """With every rate nonnegative, all is accurate that the cuts do not disturb."""
        rest = self._stable.others(level)
        least = [self._stable.exact_states(k) + (target() if k in axes else 0) for k in rest]
        margins = np.array([self._solved.reach(k, 1e-10) for k in rest])
        while True:
            bases = [Plain(int(size)) for size in least + margins]
            if cost_of(self._stable, level, [basis.size for basis in bases]) > _MAX_FLOPS:
                return
            yield solve_by_levels(self._stable.confined, level, bases, self._stable.anchor)
            margins = margins * 3 // 2
