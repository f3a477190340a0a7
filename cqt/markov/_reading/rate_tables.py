"""Read a function of many queues without a grid: for each kind of move, a table of its rate.

A table has an axis only for the factors on which the rate depends, and a *cell* for each range of
equal rates. It starts with one cell. Where two states of a cell disagree, the way from one to the
other shows which factor matters, and the cell is split. Random states supply such disagreements.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from cqt._basis import ENDLESS
from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._form.chain import Chain
from cqt.markov._form.factored import Coding, Pairs
from cqt.markov._form.space import Rule, replaced
from cqt.markov._reading.random_states import RandomStates

Point: TypeAlias = tuple[int, ...]
# The step along each axis. None is a fall to 0 by several steps, as when a queue is cleared.
Kind: TypeAlias = tuple[int | None, ...]

# The last threshold of a queue, and the values of a mode. Each makes the vectors of a core.
MOST_VALUES = 300
# Each cell of each kind is a term of the generator, and a train is slow with more than these.
_MOST_KINDS = 2000
MOST_CELLS = 20_000
# So many calls take a second or two. A function that needs more has no small tables.
_MOST_CALLS = 60_000
_MOST_ROUNDS = 60
# Around so many cells that depend on several factors, all neighbouring ranges are tried.
_MOST_CONJUNCTIONS = 300
# Where a rate depends on up to so many factors, random states find all its breaks.
_PLAIN = 2
# Beside a break of any other, each factor is moved by these steps.
_BESIDE = (-1, 1, 9)
# Rates that differ by less than this share differ by rounding.
_SAME = 1e-13


class RateTables:
    """Learns the tables from calls. `on_break` is told where on an axis the rates change."""

    def __init__(self, rule: Rule, coding: Coding, on_break: Callable[[int, int], None]) -> None:
        self._rule, self._coding, self._on_break = rule, coding, on_break
        self._axes = len(coding.factors)
        self._rows: dict[Point, dict[Kind, float]] = {}
        # For each kind, the numbers of the points that have it, and its rates there.
        self._columns: dict[Kind, tuple[list[int], list[float]]] = defaultdict(lambda: ([], []))
        self._breaks: dict[Kind, dict[int, set[int]]] = defaultdict(dict)
        self._array = np.zeros((0, self._axes), np.int64)
        # The points on either side of each break.
        self._borders: list[tuple[Kind, Point]] = []
        self.failures: dict[Point, Exception] = {}

    def _row(self, point: Point) -> dict[Kind, float] | None:
        """None where the function fails, as it may in a state that cannot be reached."""
        if point in self._rows or point in self.failures:
            return self._rows.get(point)
        try:
            pairs = self._rule(self._coding.state(point)).items()
        except (TypeError, ValueError) as error:
            self.failures[point] = error
            return None
        row = self._rows[point] = {}
        for state, rate in pairs:
            target = self._coding.codes(state)
            kind: Any = tuple(map(operator.sub, target, point))
            if min(kind) < -1:
                ends = zip(point, target, strict=True)
                kind = tuple([None if x > 1 and not y else y - x for x, y in ends])
            row[kind] = rate
            numbers, rates = self._columns[kind]
            numbers.append(len(self._rows) - 1)
            rates.append(rate)
        if len(self._columns) > _MOST_KINDS or len(self._rows) > _MOST_CALLS:
            raise SizeLimitError("its moves are of too many kinds, or depend on too many queues")
        return row

    def ask(self, points: Iterable[Sequence[int]]) -> None:
        """Also in the next states that bring a new value of a mode."""
        coding, pending = self._coding, list(map(tuple, points))
        for point in pending:
            known = [len(factor.values) for factor in coding.factors] if coding.modes else []
            row = self._row(point)
            for axis in range(len(coding.space.queues), self._axes):
                if (count := len(coding.factors[axis].values)) > MOST_VALUES:
                    raise SizeLimitError(f"{coding.name(axis)} has over {MOST_VALUES} values")
                if row and count > known[axis]:
                    targets = (_after(point, kind) for kind in row)
                    pending += [y for y in targets if y[axis] >= known[axis]]

    def are_news(self, points: Iterable[Sequence[int]]) -> bool:
        """Whether the function contradicts the tables there."""
        count = len(self._columns)
        self.ask(points)
        return self._reconcile() or len(self._columns) > count

    def _points(self) -> Array:
        if len(self._array) < len(self._rows):
            fresh = np.array(list(self._rows)[len(self._array) :], np.int64)
            self._array = np.vstack([self._array, fresh])
        return self._array

    def _table(self, kind: Kind) -> tuple[dict[int, Array], Array, Array, Array]:
        """The starts of the cells by axis; and of each point its cell, and its rate; and of each
        cell, its first point, or -1."""
        points, (numbers, values) = self._points(), self._columns[kind]
        starts = {k: np.array(sorted({0, *x})) for k, x in self._breaks[kind].items()}
        if (count := math.prod(map(len, starts.values()))) > MOST_CELLS:
            names = ", ".join(map(self._coding.name, sorted(starts)))
            raise SizeLimitError(f"a rate depends on {names} in too many ways")
        cells, rates = np.zeros(len(points), np.int64), np.zeros(len(points))
        for k, x in starts.items():
            cells = cells * len(x) + x.searchsorted(points[:, k], "right") - 1
        rates[numbers], firsts = values, np.full(count, -1)
        firsts[cells[::-1]] = np.arange(len(points))[::-1]
        return starts, cells, rates, firsts

    def _boxes(self, starts: dict[int, Array], cells: Array) -> tuple[Array, Array]:
        lows = np.zeros((len(cells), self._axes), np.int64)
        highs = lows + ENDLESS
        for k, x in reversed(starts.items()):
            cells, index = np.divmod(cells, len(x))
            lows[:, k], highs[:, k] = x[index], np.append(x, ENDLESS)[index + 1]
        return lows, highs

    def _differ(self, kind: Kind, a: Point, b: Point) -> bool:
        x, y = self._rows[a].get(kind, 0.0), self._rows[b].get(kind, 0.0)
        return abs(x - y) > _SAME * max(x, y)

    def _split_once(self, kind: Kind) -> bool:
        """Returns whether two points of a cell disagreed."""
        _, cells, rates, firsts = self._table(kind)
        others = rates[firsts[cells]]
        odd = np.flatnonzero(np.abs(rates - others) > _SAME * np.maximum(rates, others))
        if len(odd):
            a, b = self._array[[firsts[cells[odd[-1]]], odd[-1]]].tolist()
            self._split_between(kind, *self._neighbours(kind, tuple(a), tuple(b)))
        return bool(len(odd))

    def _reconcile(self) -> bool:
        """Split cells until all their points agree. Returns whether any was split."""
        has_split, count = False, 0
        while count < len(self._rows):  # `_row` and `_table` bound both loops
            count = len(self._rows)
            for kind in list(self._columns):
                while self._split_once(kind):
                    has_split = True
        return has_split

    def _neighbours(self, kind: Kind, a: Point, b: Point) -> tuple[Point, Point]:
        """Two points on the way from a to b that disagree, and differ in as few axes as can be."""
        while True:
            rest = [k for k in range(self._axes) if a[k] != b[k]]
            groups = itertools.chain(zip(rest), itertools.combinations(rest, 2), [rest])
            steps = (tuple([b[k] if k in g else x for k, x in enumerate(a)]) for g in groups)
            step = next(point for point in steps if self._row(point) is not None)
            if self._differ(kind, a, step):
                return a, step
            a = step

    def _split_between(self, kind: Kind, a: Point, b: Point) -> None:
        *others, axis = [k for k in range(self._axes) if a[k] != b[k]]
        lines = [sorted((a, b), key=operator.itemgetter(axis))]
        while lines:  # the far half first, which shows at once if the rate never settles
            low, high = lines.pop()
            middle = replaced(low, axis, (low[axis] + high[axis]) // 2)
            if not self._differ(kind, low, high):
                continue
            if others or middle == low or self._row(middle) is None:
                self._add_break(kind, axis, high[axis])
                self._borders += [(kind, low), (kind, high)]
            else:
                lines += [[low, middle], [middle, high]]

    def _add_break(self, kind: Kind, axis: int, place: int) -> None:
        self._on_break(axis, place)
        if place > MOST_VALUES:
            raise SizeLimitError(f"the rates still depend on {self._coding.name(axis)} at {place}")
        self._breaks[kind].setdefault(axis, set()).add(place)

    def _terms(self) -> tuple[Chain, Array, Array]:
        """The chain so far; and the starts and stops of the cells that have no point yet."""
        none = np.zeros((0, self._axes), np.int64)
        moves, values, holes = (
            [np.zeros((0, self._axes, 4), np.int64)],
            [np.zeros(0)],
            [(none, none)],
        )
        for kind in self._columns:
            starts, _, rates, firsts = self._table(kind)
            holes.append(self._boxes(starts, np.flatnonzero(firsts < 0)))
            cells = np.flatnonzero((firsts >= 0) & (rates[firsts] > 0))
            lows, highs = self._boxes(starts, cells)
            steps = np.array([step or 0 for step in kind])
            is_reset = np.array([step is None for step in kind])
            # A cell may include states that cannot occur, from which the step would leave the axis.
            for k, factor in enumerate(self._coding.factors):
                if factor.values and steps[k] > 0:
                    highs[:, k] = np.minimum(highs[:, k], len(factor.values) - steps[k])
            parts = np.broadcast_arrays(np.maximum(lows, -steps), highs, steps, is_reset)
            moves.append(np.stack(parts, axis=-1))
            values.append(rates[firsts[cells]])
        chain = Chain(np.concatenate(moves), np.concatenate(values)[:, None, None])
        return chain, *map(np.concatenate, zip(*holes, strict=True))  # type: ignore[return-value]

    def _conjunctions(self) -> Array:
        """A point of each cell whose rate takes several factors. Random states are rare there."""
        tables = (self._table(kind) for kind, breaks in self._breaks.items() if len(breaks) > 1)
        found = [firsts[(firsts >= 0) & (rates[firsts] > 0)] for *_, rates, firsts in tables]
        return self._points()[np.unique(np.concatenate([[0], *found]))[:_MOST_CONJUNCTIONS]]

    def _beside_borders(self) -> Array:
        """A rule that takes several factors holds in a box, whose other sides may be near."""
        points = [point for kind, point in self._borders if len(self._breaks[kind]) > _PLAIN]
        self._borders = [x for x in self._borders if len(self._breaks[x[0]]) <= _PLAIN]
        steps = np.kron(_BESIDE, np.eye(self._axes, dtype=np.int64)).T
        beside = np.array(points, np.int64).reshape(-1, 1, self._axes) + steps
        sizes = [factor.size for factor in self._coding.factors]
        return np.unique(beside[((beside >= 0) & (beside < sizes)).all(axis=2)], axis=0)

    def chain(self, starts: Array | None, random: RandomStates) -> tuple[Chain, Pairs]:
        """Ends when every cell has a point, and a fresh batch of random states agrees.

        Without `starts`, nothing is known of what can be reached, and `failures` are let pass.
        """
        allowed, is_confirmed = np.zeros((0, 0)), False
        for _ in range(_MOST_ROUNDS):
            has_split, (chain, lows, highs) = self._reconcile(), self._terms()
            pairs, count = Pairs(chain, self._coding, starts), len(self._rows)
            self.ask(random.within(lows, highs, pairs))
            beside = self._beside_borders()
            self.ask(beside[pairs.are_possible(beside)].tolist())
            is_quiet = np.array_equal(allowed, pairs.allowed) and not has_split
            is_quiet &= len(self._rows) == count
            if is_quiet and is_confirmed:
                for point, error in self.failures.items() if starts is not None else ():
                    if pairs.are_possible(np.array(point)):
                        raise SizeLimitError(str(error))
                return chain, pairs
            self.ask(random.anywhere(pairs, is_thorough=is_quiet))
            if is_quiet:
                self.ask(random.around(self._conjunctions(), pairs))
            allowed, is_confirmed = pairs.allowed, is_quiet
        raise SizeLimitError("its rates could not be put into small tables")


def _after(point: Point, kind: Kind) -> Point:
    return tuple([0 if step is None else x + step for x, step in zip(point, kind, strict=True)])
