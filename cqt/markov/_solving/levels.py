"""The rows of all levels: a few that are listed, then a linear recurrence with closed-form sums."""

from __future__ import annotations

import functools
import math
from typing import Protocol

import numpy as np

from cqt._basis import Sums
from cqt._kernels.arrays import tail_sums
from cqt._kernels.dense import lu_solver
from cqt._kernels.powers import MatrixPowers
from cqt._options import check_dense_size, check_symbol_length
from cqt._types import Array, Solve

# Up to this size, a recurrence of several steps is raised to powers as one matrix.
_COMPANION = 400


class Recurrence(Protocol):
    """A linear map C on states. The first entries of a state are the row of its level."""

    def step(self, state: Array) -> Array: ...

    def summed(self, state: Array) -> Array:
        """state (I - C)⁻¹."""

    @property
    def powers(self) -> MatrixPowers | None:
        """None if C is too large to be squared."""


class DenseRecurrence:
    """π[n] = Σ π[n - k] R[k]. The state is a row, and what has so far flowed into the next ones."""

    def __init__(self, rates: Array) -> None:
        self.rates, self._width = rates, len(rates)  # R[1], R[2], ... side by side

    def __reduce__(self) -> tuple:
        return DenseRecurrence, (self.rates,)

    def step(self, state: Array) -> Array:
        result = state[: self._width] @ self.rates
        result[: -self._width] += state[self._width :]
        return result

    @functools.cached_property
    def _rest(self) -> tuple[Array, Solve]:
        n = self._width
        rest = np.eye(n) - self.rates.reshape(n, -1, n).sum(axis=1)
        return rest, lu_solver(rest.T)

    def summed(self, state: Array) -> Array:
        (rest, solve), total = self._rest, state.reshape(-1, self._width).sum(axis=0)
        first = solve(total)
        first += solve(total - first @ rest)  # for the small entries
        if len(state) == self._width:
            return first
        return tail_sums((state + first @ self.rates).reshape(-1, self._width)).ravel()

    def matrix(self) -> Array:
        size = self.rates.shape[1]
        return np.vstack([self.rates, np.eye(size - self._width, size)])

    @functools.cached_property
    def powers(self) -> MatrixPowers | None:
        is_small = self.rates.shape[1] <= max(_COMPANION, self._width)
        return MatrixPowers(self.matrix()) if is_small else None


class Levels:
    """The rows `head`, and from there on those of the recurrence, scaled to a total mass of 1.

    `mass` gives the probability of a row. Only if `is_entrywise` are the least entries accurate.
    """

    def __init__(
        self,
        head: Array,
        state: Array,
        recurrence: Recurrence,
        mass: Array,
        *,
        is_entrywise: bool = False,
    ) -> None:
        self.width, self.recurrence, self.is_entrywise = len(mass), recurrence, is_entrywise
        above = recurrence.summed(state)
        total = (head.sum(axis=0) + above[: self.width]) @ mass
        # For each order, its sums at the listed levels and its state at the next.
        self._orders = {0: (head / total, state / total)}
        self._orders[1] = self._summed(head / total, above / total)
        self._latest: dict[int, tuple[int, Array]] = {}

    def _summed(self, head: Array, state: Array) -> tuple[Array, Array]:
        return tail_sums(head) + state[: self.width], state

    def order(self, order: int) -> tuple[Array, Array]:
        if order not in self._orders:
            head, state = self.order(order - 1)
            self._orders[order] = self._summed(head, self.recurrence.summed(state))
        return self._orders[order]

    def sums(self, wanted: Sums) -> Array:
        """One row for each sum along the levels."""
        orders, places = wanted
        check_dense_size(len(places), self.width, "these rows")
        heads, states = zip(*map(self.order, range(orders.max(initial=0) + 1)), strict=True)
        count, result = len(heads[0]), np.zeros((len(places), self.width))
        listed = places < count
        result[listed] = np.array(heads)[orders[listed], places[listed]]
        far = np.flatnonzero(~listed)
        if len(far) and (powers := self.recurrence.powers):
            rows = powers.rows(np.array(states), orders[far], places[far] - count)
            result[far] = rows[:, : self.width]
        else:
            for k in far[np.argsort(places[far], kind="stable")]:
                result[k] = self._walked(orders[k], places[k] - count)[: self.width]
        return result

    def _walked(self, order: int, steps: int) -> Array:
        """The state after these steps. Ascending steps cost one pass, also across calls."""
        done, state = self._latest.get(order, (math.inf, np.zeros(0)))
        if done > steps:
            done, state = 0, self.order(order)[1]
        for n in range(int(done), steps):
            size = float(np.abs(state).sum()) if n % 16 == 15 else 1.0
            if size < 1e-300 or (size < 1e-30 and steps / n * math.log10(size) < -600):
                return 0 * state  # it must underflow before it gets there
            check_symbol_length(n, "the walk through the levels")
            state = self.recurrence.step(state)
        self._latest[order] = steps, state
        return state
