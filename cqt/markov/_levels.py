"""The stationary rows of all levels, as a linear recurrence that can be summed in closed form."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cqt._equations.generators import row_solver
from cqt._kernels.arrays import padded_sum, resized
from cqt._matrix.apply import transpose_times
from cqt._matrix.blocks import Block, combine, identity_like
from cqt._matrix.qt import QT
from cqt._options import check_symbol_length
from cqt._symbols.series import kept_range
from cqt._types import EPS, Array, Solve

_CACHED_ENTRIES = 5 * 10**6


def row_times(x: Array, A: Block) -> Array:
    if not isinstance(A, QT):
        return x @ A
    y = transpose_times(A._parts, x[:, None])[:, 0]
    if A.shape[1] < math.inf or not y.any():
        return y if A.shape[1] < math.inf else y[:1]
    peak = np.abs(y).max()
    return y[: kept_range(y, EPS * peak, EPS * peak / 4)[1]]


class Levels:
    """The rows ``π[n] = sources[n - 1] + Σ_k π[n - k] rates[k - 1]`` for n ≥ 1, and ``π[0]``.

    The sum runs over levels n - k ≥ 1. One source and one rate matrix make the matrix-geometric
    form; several make Ramaswami's formula. The rows are scaled to a total of 1.
    """

    def __init__(
        self, first: Array, sources: Sequence[Array], rates: Sequence[Block], deflate: bool = False
    ) -> None:
        self._rates, self._deflate = list(rates), deflate
        above = self._solve(padded_sum(*sources))
        total = first.sum() + above.sum()
        self.first, self._sources = first / total, [f / total for f in sources]
        self.total_above = above / total
        self._known: dict[int, Array] = {}
        self._latest: tuple[int, list[Array]] = (0, [])  # a level, and the last rows up to it

    @functools.cached_property
    def _solve(self) -> Solve:
        """f -> f (I - Σ rates)⁻¹."""
        rest = combine(identity_like(self._rates[0]), *(-R for R in self._rates))
        return row_solver(rest, deflate=self._deflate)

    @functools.cached_property
    def _stacked(self) -> Array:
        return np.concatenate(self._rates)

    def __getstate__(self) -> dict:
        state = {name: value for name, value in vars(self).items() if name != "_solve"}
        return state | {"_known": {}, "_latest": (0, [])}

    def rows(self, levels: Iterable[int]) -> Iterator[Array]:
        """The rows of these levels. Ascending levels cost one pass, also across calls."""
        known, order = self._known, len(self._rates)
        for level in levels:
            if level == 0 or level in known:
                yield known[level] if level else self.first
                continue
            n, window = self._latest
            if level <= n - len(window):
                n = len(known)
                window = [known[k] for k in range(max(n - order, 0) + 1, n + 1)]
            while n < level and not self._has_died(window, n, level):
                n, window = self._latest = self._advanced(window, n, level)
                if n == len(known) + 1 and n * (len(window[-1]) + 16) < _CACHED_ENTRIES:
                    known[n] = window[-1]
            yield window[level - n - 1] if n >= level else np.zeros(0)

    def _has_died(self, window: list[Array], n: int, level: int) -> bool:
        """Whether the rows are so small, and `level` so far, that it must underflow."""
        if n < len(self._sources) or n % 16:
            return False
        mass = sum(float(np.abs(row).sum()) for row in window)
        return mass < 1e-300 or (mass < 1e-30 and level / n * math.log10(mass) < -600)

    def _advanced(self, window: list[Array], n: int, level: int) -> tuple[int, list[Array]]:
        R = self._rates[0]
        is_geometric = len(self._rates) == 1 and n >= len(self._sources)
        if is_geometric and not isinstance(R, QT) and level - n > 1000 + 50 * len(R):
            return level, [window[-1] @ np.linalg.matrix_power(R, level - n)]
        check_symbol_length(n, "the walk through the levels")
        if isinstance(R, QT) or not window:
            terms = [row_times(row, R) for row, R in zip(window[::-1], self._rates, strict=False)]
        else:
            terms = [np.concatenate(window[::-1]) @ self._stacked[: len(window) * len(R)]]
        row = padded_sum(*terms, *self._sources[n : n + 1])
        return n + 1, [*window, row][-len(self._rates) :]

    def above(self, n: int) -> Array:
        """The sum of the rows of all levels over n, for n ≥ 0."""
        recent = list(self.rows(range(max(n - len(self._rates), 0) + 1, n + 1)))[::-1]
        terms, partial = list(self._sources[n:]), np.zeros(0)
        for k, R in enumerate(self._rates):
            partial = padded_sum(partial, *recent[k : k + 1])
            if len(partial):
                terms.append(row_times(partial, R))
        return self._solve(padded_sum(*terms)) if terms else np.zeros(1)

    @functools.cached_property
    def moments(self) -> tuple[Array, Array]:
        """Σ n π[n] and Σ n² π[n], from the derivatives of the generating function."""
        sums = [self.total_above]
        for power in (1, 2):
            terms = [n**power * f for n, f in enumerate(self._sources, 1)]
            for k, R in enumerate(self._rates, 1):
                lower = (math.comb(power, p) * k ** (power - p) * s for p, s in enumerate(sums))
                terms.append(row_times(padded_sum(*lower), R))
            sums.append(self._solve(padded_sum(*terms)))
        return sums[1], sums[2]


class UnblockedLevels:
    """The levels of a chain that was solved with `count` of them in each block."""

    def __init__(self, blocked: Levels, count: int) -> None:
        self._blocked, self._count = blocked, count
        self._width = len(blocked.first)
        self.first = self._split(blocked.first)[0]
        self.total_above = self.above(0)

    def _split(self, row: Array) -> Array:
        return resized(row, self._width).reshape(self._count, -1)

    def rows(self, levels: Sequence[int]) -> Iterator[Array]:
        blocks = self._blocked.rows([n // self._count for n in levels])
        return (self._split(row)[n % self._count] for n, row in zip(levels, blocks, strict=True))

    def above(self, n: int) -> Array:
        block, place = divmod(n, self._count)
        (row,) = self._blocked.rows([block])
        higher = self._split(self._blocked.above(block))
        return self._split(row)[place + 1 :].sum(axis=0) + higher.sum(axis=0)

    @functools.cached_property
    def moments(self) -> tuple[Array, Array]:
        k, blocked = self._count, self._blocked
        total = self._split(blocked.first + blocked.total_above)
        linear, square = map(self._split, blocked.moments)
        r = np.arange(k)[:, None]  # the level is k N + r
        first, second = k * linear + r * total, k * k * square + 2 * k * r * linear + r * r * total
        return first.sum(axis=0), second.sum(axis=0)
