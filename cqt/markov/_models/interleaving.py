"""A chain from block matrices is solved for the number of the block, with its rows as the modes.

The user's coordinate is m times the last axis, plus the mode.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.special import binom

from cqt._basis import Sums
from cqt._types import Array
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._solving.problem import Refinement
from cqt.markov._solving.solution import Solution


def interleaved(pi: GridBackend, m: int) -> GridBackend:
    if m == 1:
        return pi
    refinable = pi.refinable.through(functools.partial(_Interleaved, m=m), pi.solution)
    if refinable.refinement:
        refinable.refinement = _InBlocks(refinable.refinement, pi.solution.axes - 1, m)
    return GridBackend(refinable, pi.layout, pi.report)


class _Interleaved(Solution):
    def __init__(self, solution: Solution, m: int) -> None:
        self._solution, self._m, self.axes = solution, m, solution.axes

    def table(self, wanted: Sequence[Sums]) -> Array:
        """A sum of order p weighs each state by a polynomial, which is one in the block too."""
        (orders, places), m = wanted[-1], self._m
        blocks, rows = np.divmod(places, m)
        # Each sum needs its own block, and the sums up to its order from the next block on.
        owners = np.arange(len(places)).repeat(orders + 1)
        starts = np.cumsum(orders + 1) - orders - 1
        own_orders = np.arange(len(owners)) - starts[owners]
        table = self._solution.table(
            [*wanted[:-1], Sums(own_orders, blocks[owners] + (own_orders > 0))]
        )
        weights = np.zeros((len(owners), m))
        for p in np.unique(orders).tolist():
            chosen = orders[owners] == p
            weights[chosen] = _weights(p, m)[rows[owners[chosen]], own_orders[chosen]]
        sums = (table * weights).sum(axis=-1)
        return (np.add.reduceat(sums, starts, axis=-1) if len(places) else sums)[..., None]


@functools.cache
def _weights(p: int, m: int) -> Array:
    """Entry [r, q, s] is the weight of the sum of order q in the mode s, for a place in row r."""
    if p == 0:
        return np.eye(m)[:, None]
    offsets = np.arange(m) - np.arange(m)[:, None, None] + m * np.arange(p + 1)[:, None]
    values = np.where(offsets >= 0, binom(np.maximum(offsets, 0) + p - 1, p - 1), 0)
    j = np.arange(p)
    values[:, 1:] = np.linalg.solve(binom(j[:, None] + j, j), values[:, 1:]).round()
    return values


class _InBlocks:
    """A `Refinement` that is asked in rows, and passes the question on in blocks."""

    def __init__(self, inner: Refinement, axis: int, m: int) -> None:
        self._inner, self._axis, self._m = inner, axis, m

    def _unit(self, axes: Sequence[int]) -> int:
        return self._m if self._axis in axes else 1

    def head(self, axes: Sequence[int]) -> int:
        return self._inner.head(axes) * self._unit(axes)

    def period(self, axes: Sequence[int]) -> int:
        return self._inner.period(axes) * self._unit(axes)

    def underflow(self, axes: Sequence[int]) -> float | None:
        place = self._inner.underflow(axes)
        return place and place * self._unit(axes)

    def along(self, axes: list[int], target: Callable[[], int]) -> Iterator[Iterator[Solution]]:
        unit = self._m if axes == [self._axis] else 1
        return self._inner.along(axes, lambda: target() // unit + 1)

    def along_each(self, target: Callable[[int], int]) -> Iterator[Iterator[Solution]]:
        return self._inner.along_each(lambda k: target(k) // self._unit([k]) + 1)
