"""Random states of a factored chain, as codes. They are the same in every run."""

import contextlib
import itertools
import math
from collections.abc import Sequence

import numpy as np

from cqt._types import Array
from cqt.markov._form.factored import Coding, Pairs
from cqt.markov._inspection.boxes import Box, Undecided
from cqt.markov._inspection.inspector import Inspector

# States in a batch, for each factor.
_BATCH = 15
# The same in the batch that confirms a reading.
_THOROUGH = 90
# Each state has its own share of empty queues, since rules ask for all empty or all busy.
_EMPTY = (0, 0.1, 0.3, 0.6, 0.85)
# The usual scale of the queues is up to this.
_NEAR = 60
# In some states it is up to this, to find a late threshold.
_FAR = 1e5
# Those are this share of all.
_FAR_SHARE = 0.15
# The share of the entries that are numbers which the function mentions.
_MARKED = 0.12
# Tracing supplies at most so many special states.
_TRACED = 100
# Up to so many combinations of ranges are all tried.
_GRID = 2000


class RandomStates:
    def __init__(self, coding: Coding, marks: Sequence[int]) -> None:
        self._coding, self._marks = coding, list(marks)
        self._rng = np.random.default_rng(0)

    def proposed(self, count: int) -> Array:
        """At many scales, and whether or not they can occur."""
        rng, shape = self._rng, (count, len(self._coding.factors))
        top = np.where(rng.random((count, 1)) < _FAR_SHARE, _FAR, _NEAR)
        points = 1 + rng.exponential(top ** rng.random((count, 1)), shape).astype(np.int64)
        if self._marks:
            marked = rng.choice(self._marks, shape) + rng.choice([-1, 0, 0, 1], shape)
            points = np.where(rng.random(shape) < _MARKED, marked, points)
        points *= rng.random(shape) >= rng.choice(_EMPTY, (count, 1))
        for k, factor in enumerate(self._coding.factors):
            if factor.values:
                points[:, k] = rng.integers(len(factor.values), size=count)
        return points

    def special(self, inspector: Inspector) -> Array:
        """States in which a function goes its own way, as far as a short tracing shows."""
        coding, found = self._coding, list[tuple[int, ...]]()
        count, modes = len(coding.space.queues), [0] * len(coding.modes)
        box = Box(lambda x: coding.state([*x, *modes]), [0] * count, [int(_FAR)] * count)
        with contextlib.suppress(Undecided):
            found += map(coding.codes, itertools.islice(inspector.special_states([box]), _TRACED))
        return np.array(found, np.int64).reshape(-1, len(coding.factors))

    def anywhere(self, pairs: Pairs, *, is_thorough: bool) -> list[list[int]]:
        points = self.proposed((_THOROUGH if is_thorough else _BATCH) * len(self._coding.factors))
        return self.possible(points, pairs).tolist()

    def around(self, points: Array, pairs: Pairs) -> list[list[int]]:
        """The first states of all combinations of ranges, if they are few. Or else the points, with
        one entry moved to any range."""
        ranges = pairs.ranges
        if math.prod(map(len, ranges.breaks)) <= _GRID:
            points = np.array(list(itertools.product(*ranges.breaks)))
        else:
            is_moved = ranges.axis[:, None] == np.arange(points.shape[1])
            points = np.where(is_moved, ranges.start[:, None], points[:, None])
            points = self._rng.permutation(points.reshape(-1, points.shape[2]))[: 3 * _GRID]
        return points[pairs.are_possible(points)].tolist()

    def within(self, starts: Array, stops: Array, pairs: Pairs) -> list[list[int]]:
        """One in each of these boxes that can occur."""
        points = self.proposed(len(starts))
        points = np.where((starts <= points) & (points < stops), points, starts)
        return self.possible(points, pairs, pairs.ranges.meeting(starts, stops)).tolist()

    def possible(self, points: Array, pairs: Pairs, boxes: Array | None = None) -> Array:
        """Each entry that does not go with those before it is replaced, within its box."""
        if not self._coding.modes:
            return points
        ranges, rows = pairs.ranges, np.arange(len(points))
        boxes = np.ones((len(points), len(ranges.start)), bool) if boxes is None else boxes
        free, wanted, points = pairs.narrowed(boxes), ranges.around(points), points.copy()
        is_kept = free.any(axis=1)
        for axis in self._rng.permutation(points.shape[1]).tolist():
            own = ranges.of(axis)
            others = own.start + (free[:, own] * self._rng.random(free[:, own].shape)).argmax(1)
            is_fine = free[rows, wanted[:, axis]]
            chosen = np.where(is_fine, wanted[:, axis], others)
            points[:, axis] = np.where(is_fine, points[:, axis], ranges.start[chosen])
            is_kept &= free[rows, chosen]
            free &= pairs.allowed[chosen]
        return points[is_kept]
