"""The one form into which every model is read.

A state is a *mode*, one of finitely many, and a whole number on each unbounded *axis*. The
generator is a sum of terms. Each term applies to a box of states, makes one `Move` on every axis,
and has a matrix of rates from mode to mode. Terms may overlap, and staying put is implied.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from cqt._basis import ENDLESS, Move
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._form.space import Row, State

Term: TypeAlias = tuple[tuple[Move, ...], Array]


class Unsettled(Exception):
    """The rates keep changing along the coordinates at these places."""

    def __init__(self, places: Iterable[int]) -> None:
        self.places = set(places)


def shift(start: int, step: int = 0, stop: int = ENDLESS) -> Move:
    return Move(start, stop, step, False)


def at(state: int, step: int = 0) -> Move:
    return Move(state, state + 1, step, False)


class Chain:
    """Row t of each array belongs to term t, and has one column for each axis."""

    def __init__(self, moves: Array, rates: Array) -> None:
        self.moves, self.rates = moves, rates
        self.start, self.stop, self.step = moves[:, :, 0], moves[:, :, 1], moves[:, :, 2]
        self.is_reset = moves[:, :, 3] != 0
        self.axes, self.modes = moves.shape[1], rates.shape[1]

    @staticmethod
    def of(terms: Sequence[tuple[Sequence[Move], Array | float]], axes: int, modes: int) -> Chain:
        """From terms whose rates are not negative. Those that do nothing are dropped."""
        check_dense_size(len(terms), modes * modes, "the table of the chain's rates")
        moves = np.array([term[0] for term in terms], np.int64).reshape(len(terms), axes, 4)
        rates = np.array([term[1] for term in terms], float).reshape(len(terms), modes, modes)
        stays = ~moves[:, :, 2:].any(axis=(1, 2))
        rates.reshape(len(rates), modes * modes)[stays, :: modes + 1] = 0
        used = rates.any(axis=(1, 2)) & (moves[:, :, 0] < moves[:, :, 1]).all(axis=1)
        return Chain(moves, rates) if used.all() else Chain(moves[used], rates[used])

    def __reduce__(self) -> tuple:
        return Chain, (self.moves, self.rates)

    def without_stays(self) -> Chain:
        """For a single mode."""
        moving = self.moves[:, :, 2:].any(axis=(1, 2))
        return Chain(self.moves[moving], self.rates[moving])

    def plus(self, other: Chain) -> Chain:
        return Chain(*map(np.concatenate, ([self.moves, other.moves], [self.rates, other.rates])))

    @functools.cached_property
    def thresholds(self) -> list[int]:
        """For each axis, the state from which the rates no longer change; also past all resets."""
        ends = np.where(self.stop < ENDLESS, self.stop, self.start)
        return np.maximum(ends, (self.step + 1) * self.is_reset).max(axis=0, initial=0).tolist()

    @functools.cached_property
    def shifts(self) -> Array:
        """The steps, with 0 for a reset."""
        return self.step * ~self.is_reset

    @functools.cached_property
    def jumps(self) -> list[int]:
        """The longest step on each axis, and at least 1."""
        return np.abs(self.shifts).max(axis=0, initial=1).tolist()

    @functools.cached_property
    def terms(self) -> list[Term]:
        return [
            (tuple([Move(*move) for move in moves]), rates)
            for moves, rates in zip(self.moves.tolist(), self.rates, strict=True)
        ]

    @functools.cached_property
    def diagonal(self) -> list[Term]:
        """The terms that make the rows of the generator sum to 0."""
        totals: dict[tuple[Move, ...], Array] = {}
        for (moves, _), exits in zip(self.terms, self.rates.sum(axis=2), strict=True):
            box = tuple([Move(move[0], move[1], 0, False) for move in moves])
            totals[box] = totals[box] + exits if box in totals else exits
        return [(box, np.diag(-exits)) for box, exits in totals.items()]

    def row(self, state: State) -> Row:
        """The rates out of a state, which is a number on each axis and then a mode."""
        x = np.array(state[:-1])
        chosen = np.flatnonzero(((self.start <= x) & (x < self.stop)).all(axis=1))
        targets = (self.step + x * ~self.is_reset)[chosen].tolist()
        rates = self.rates[chosen, state[-1]]
        row: Row = {}
        for term, mode in np.argwhere(rates).tolist():
            target = (*targets[term], mode)
            row[target] = row.get(target, 0.0) + float(rates[term, mode])
        return row

    def far_along(self, axis: int) -> tuple[Chain, Array]:
        """The chain of the other axes while this one is far out, and which terms it has kept."""
        kept = np.flatnonzero(self.stop[:, axis] == ENDLESS)
        others = [k for k in range(self.axes) if k != axis]
        return Chain(self.moves[kept][:, others], self.rates[kept]), kept

    def breaks(self, axis: int, more: Iterable[int] = ()) -> Array:
        """The states at which a range of equal rates begins."""
        ends = np.concatenate([self.start[:, axis], self.stop[:, axis], [0, *more]])
        return np.unique(ends[ends < ENDLESS])

    @functools.cached_property
    def strides(self) -> list[int]:
        """For each axis, the least step along it alone that the far steps can add up to."""
        far = (self.stop == ENDLESS).all(axis=1)
        steps = {tuple(step) for step in self.shifts[far].tolist()}
        return [_stride([list(step) for step in steps], axis) for axis in range(self.axes)]


def _stride(steps: list[list[int]], axis: int) -> int:
    """Where no sum of steps moves this axis alone, the stride of its own steps serves."""
    alone = steps
    for other in range(len(steps[0]) if steps else 0):
        if other != axis:
            alone = _cleared(alone, other)[0]
    return math.gcd(*(x[axis] for x in alone)) or math.gcd(*(x[axis] for x in steps)) or 1


def _cleared(steps: list[list[int]], axis: int) -> tuple[list[list[int]], int]:
    """Steps that span all sums of these which leave the axis alone; and the least step along it."""
    pivot, cleared = [0] * len(steps[0]), []
    for step in steps:
        while step[axis]:
            quotient = pivot[axis] // step[axis]
            pivot, step = step, [p - quotient * s for p, s in zip(pivot, step, strict=True)]
        cleared.append(step)
    return cleared, abs(pivot[axis])


def spans_all(steps: Array) -> bool:
    """Whether whole multiples of these rows add up to every vector of whole numbers."""
    rest = np.unique(steps, axis=0).tolist()
    for axis in range(steps.shape[1]):
        rest, least = _cleared(rest, axis) if rest else ([], 0)
        if least != 1:
            return False
        rest = [step for step in rest if any(step)]
    return True
