"""Cross a long range of levels with equal rates many levels at a time, by cyclic reduction."""

from typing import NamedTuple

import numpy as np

from cqt._kernels.dense import lu_solver, matmul
from cqt._types import Array

_DOUBLINGS = 4
LENGTH = 2**_DOUBLINGS


def _occupation(block: Array) -> Array:
    return lu_solver(-block)(np.eye(len(block)))


class Leap:
    """The chain that is watched at two levels, LENGTH apart, and not between them."""

    def __init__(self, down: Array, local: Array, up: Array) -> None:
        # What the excursions into the levels between add to the upper level and to the lower one.
        below = above = np.zeros_like(local)
        self._stages: list[tuple[Array, Array]] = []
        for _ in range(_DOUBLINGS):
            N = _occupation(local + below + above)
            rises, falls = matmul(up, N), matmul(down, N)
            below, above = below + matmul(falls, up), above + matmul(rises, down)
            up, down = matmul(rises, up), matmul(falls, down)
            self._stages.append((rises, falls))
        self._down, self._up, self._below, self._lower = down, up, below, local + above

    def cross(self, upper: Array) -> tuple[Array, "Crossing"]:
        """From the upper level's own block, with all above it folded in, to the lower level's."""
        visits = matmul(self._up, _occupation(upper + self._below))
        return self._lower + matmul(visits, self._down), Crossing(self, visits)

    def between(self, lower: Array, upper: Array) -> Array:
        """The rows of all levels from one to the other."""
        rows = np.empty((LENGTH + 1, len(lower)))
        rows[0], rows[-1], step = lower, upper, LENGTH
        for rises, falls in reversed(self._stages):
            rows[step // 2 :: step] = rows[:-1:step] @ rises + rows[step::step] @ falls
            step //= 2
        return rows


class Crossing(NamedTuple):
    leap: Leap
    visits: Array  # the time at the upper level, per unit of time at the lower one

    def rows_above(self, row: Array) -> Array:
        return self.leap.between(row, row @ self.visits)[1:]
