"""A piece with a list of states, which grows wherever probability leaves it."""

from __future__ import annotations

import array
import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import scipy.sparse

from cqt._errors import SizeLimitError
from cqt._generators.elimination import reached
from cqt._types import Array
from cqt.markov._days.carrying import Carrier, Constant, Varying
from cqt.markov._days.pieces import RATE_ERROR, Piece, last_terms
from cqt.markov._form.space import Row, Rule, State
from cqt.markov._form.state_list import StateList, most_states
from cqt.markov._stations.wiring import Moves

# A piece may lose this much probability.
_LOSS = 1e-12
# About this much is not taken over from the piece before.
_DROPPED = 1e-14
# A new list is so many times as long as what it takes over, and has so many states more.
_MARGIN, _HEAD_START = 1.15, 60
# One that loses too much grows by this factor.
_GROWTH = 1.5

Result = TypeVar("Result")
# From a state to some of another list, with weights.
Entrance = Callable[..., Moves]


def _moves(states: Sequence[State], entrance: Entrance | None) -> list[Moves]:
    return [entrance(*x) if entrance else [(x, 1.0)] for x in states]


class Leg:
    """`rules` has one for each regime of the piece. What reaches the frontier is lost.

    A row may be shorter than the list, which may have grown since. If `is_plain`, the regimes
    themselves are of no interest, so that equal rates count as constant.
    """

    def __init__(
        self, piece: Piece, rules: Sequence[Rule], is_discrete: bool, *, is_plain: bool = False
    ) -> None:
        self.piece, self._rules, self._is_discrete = piece, rules, is_discrete
        self._is_plain = is_plain
        self._list = StateList(rules[0] if len(rules) == 1 else self._mean_row, [])
        self.states, self.index = self._list.states, self._list.index
        self._pairs: list[tuple[State, State]] = []
        self._rates = array.array("d")

    def _mean_row(self, state: State) -> Row:
        rows = [rule(state) for rule in self._rules]
        targets = [y for y in dict.fromkeys(y for row in rows for y in row) if y != state]
        rates = [[row.get(y, 0.0) for row in rows] for y in targets]
        self._pairs += [(state, y) for y in targets]
        self._rates.extend([x for own in rates for x in own])
        return {y: sum(own) / len(own) for y, own in zip(targets, rates, strict=True)}

    @property
    def _table(self) -> tuple[Array, Array]:
        """The sources and targets; and the rates, with a row for each regime."""
        ends = np.array([(self.index[x], self.index[y]) for x, y in self._pairs], int).reshape(
            -1, 2
        )
        return ends.T, np.array(self._rates).reshape(-1, len(self._rules)).T

    @functools.cached_property
    def carrier(self) -> Carrier:
        if len(self._rules) > 1:
            ends, rates = self._table
            if not (self._is_plain and np.allclose(rates, rates[0], 1e-14, 0)):
                shape = (len(self.states),) * 2
                return Varying(self.piece, scipy.sparse.coo_array((rates[0], ends), shape), rates)
        return Constant(self._list.rates(), self._is_discrete)

    def roughest(self, average: Array) -> State | None:
        """The state whose rates are worst interpolated, if that matters under this distribution."""
        if len(self._rules) == 1 or not self._pairs:
            return None
        (sources, _), rates = self._table
        errors = last_terms(rates) * average[sources]
        allowed = max(rates.max(axis=0) @ average[sources], 0.1 / self.piece.duration)
        return (
            self.states[sources[errors.argmax()]]
            if errors.sum() > 3 * RATE_ERROR * allowed
            else None
        )

    def _grow(self, grow: Callable[[], object]) -> None:
        grow()
        vars(self).pop("carrier", None)
        if len(self.states) >= most_states():
            raise SizeLimitError(
                f"in period {self.piece.period}, the chain spreads over {most_states()} states or "
                "more, which is too many; raise cqt.options(max_dense_size=...)"
            )

    def _admit(self, states: Sequence[State]) -> None:
        if fresh := {state for state in states if state not in self.index}:
            is_new = not self.states
            self._list.add(state for state in states if state in fresh)
            self._grow(functools.partial(self._list.fill, math.inf, fresh.__contains__))
            if is_new:
                self._grow(lambda: self._list.fill(_MARGIN * len(self.states) + _HEAD_START))

    def taken(self, states: Sequence[State], rows: Array, entrance: Entrance | None) -> Array:
        """Rows over other states, as rows over its own. The list takes in all that matter."""
        sizes = np.abs(rows).sum(axis=0)
        kept = np.flatnonzero(sizes > _DROPPED * sizes.sum() / len(sizes) ** 0.5).tolist()
        moves = _moves([states[k] for k in kept], entrance)
        self._admit([y for row in moves for y, _ in row])
        return rows[:, kept] @ self._matrix(moves)

    def transfer(
        self, states: Sequence[State], entrance: Entrance | None
    ) -> scipy.sparse.csr_array:
        """The matrix that does so, on the list as it is."""
        return self._matrix(_moves(states, entrance))

    def _matrix(self, moves: list[Moves]) -> scipy.sparse.csr_array:
        index = self.index
        entries = [(k, index[y], x) for k, row in enumerate(moves) for y, x in row if y in index]
        sources, targets, weights = np.reshape(entries, (-1, 3)).T
        places = sources.astype(int), targets.astype(int)
        return scipy.sparse.csr_array((weights, places), (len(moves), len(self.states)))

    def padded(self, rows: Array) -> Array:
        return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, len(self.states) - rows.shape[-1])])

    @property
    def is_listed(self) -> Array:
        return self._list.is_listed

    def leads_to(self, ends: Sequence[State]) -> Array:
        """Marks the states that lead to one of these, or out of the list."""
        goals = [
            *np.flatnonzero(~self.is_listed),
            *(self.index[x] for x in ends if x in self.index),
        ]
        return reached(self._list.rates().T, np.array(goals, int))

    def lost(self, rows: Array) -> Array:
        """The probability of each state of the frontier."""
        return np.abs(np.atleast_2d(rows)).sum(axis=0) * ~self._list.is_listed

    def carried(
        self, rows: Array, carry: Callable[[Carrier, Array], tuple[Array, Result]]
    ) -> tuple[Array, Result]:
        """`carry` gives the rows at the end first. It is repeated until little of them is lost."""
        before = math.inf
        while True:  # the list grows, and `_grow` bounds it
            lasts, result = carry(self.carrier, self.padded(rows))
            losses = self.lost(lasts)
            if losses.sum() <= _LOSS * np.abs(rows).sum():
                return lasts, result
            size = _GROWTH * len(self.states) + _HEAD_START
            if losses.sum() < before / 2:
                flows = {k: losses[k] for k in np.flatnonzero(losses).tolist()}
                self._grow(functools.partial(self._list.push, flows, size))
            else:  # where nothing leads back, as in a closed period, a push follows one line
                self._grow(functools.partial(self._list.fill, size))
            before = losses.sum()
