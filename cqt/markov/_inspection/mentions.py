"""States that a user's function may single out, and that no probe would hit."""

import functools
import heapq
import itertools
import numbers
import types
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cqt.markov._inspection.copies import names_in
from cqt.markov._inspection.ranges import Undecided, plain
from cqt.markov._inspection.tracing import Blurred, Box, Opaque, Smooth, Tracer

# Limits on the objects that are looked at, on the items of one container, and on the result.
_MOST_OBJECTS, _MOST_ITEMS, _MOST_MARKS = 2000, 200, 16
_LARGEST = 10**9
# Calls of a search on the parts of its boxes; and its splits for a value that is no polynomial.
_MOST_SEARCHED, _MOST_SMOOTH = 8000, 300
# The keys of sets and dicts that are tried as states, and the modes in which.
_MOST_POINTS, _MOST_MODES = 5000, 16


class Hints:
    """What the functions mention, which serves where tracing fails.

    `marks` are the first whole numbers, and `points` the keys of sets and dicts that are made of
    whole numbers. The functions take the first `width` coordinates of a state.
    """

    def __init__(self, *functions: Any, width: int | None = None) -> None:
        self.functions = [function for function in functions if function is not None]
        (self.marks, self.points, self._objects), self._width = _mentioned(self.functions), width

    @functools.cached_property
    def largest(self) -> float:
        """The largest size of any number, with all of each table searched; at least 1."""
        return max(1.0, _largest(self._objects, 4))

    def special_states(self, boxes: Sequence[Box]) -> Iterator[tuple[Any, ...]]:
        """States from each piece of the boxes on which a function follows a formula of its own.

        Tracing cannot look into a set of states, so those that are mentioned come first.
        """
        for build in list(dict.fromkeys(box.build for box in boxes))[:_MOST_MODES]:
            yield from (build([*x]) for x in self.points if len(x) == len(boxes[0].lows))
        for function in self.functions:
            tracer = Tracer(function, self._width, tells_targets=True)
            for box in _pieces(tracer, boxes):
                yield from map(box.build, _corners(box))


def _pieces(tracer: Tracer, boxes: Sequence[Box]) -> Iterator[Box]:
    """Boxes on which the function follows one formula, the nearest first.

    Raises `Undecided` if the calls run out on a condition that may well hold somewhere.
    """
    order, calls, smooth, is_blurred = itertools.count(), 0, 0, False
    pending = sorted((sum(box.lows), next(order), box, ()) for box in boxes)
    while pending:
        (*_, box, variables), before = heapq.heappop(pending), tracer.calls
        if variables and calls > _MOST_SEARCHED:
            if is_blurred:
                continue
            raise Undecided(variables)
        try:
            tracer.value(box)
        except Undecided as doubt:
            smooth += isinstance(doubt, Smooth)
            is_blurred |= isinstance(doubt, Blurred | Opaque)
            along: Any = box.narrow if isinstance(doubt, Opaque) else doubt.variables
            if along and not (isinstance(doubt, Smooth) and smooth > _MOST_SMOOTH):
                for half in box.halves(along, doubt.cut):
                    heapq.heappush(pending, (sum(half.lows), next(order), half, along))
                continue
        finally:
            calls += (tracer.calls - before) * bool(variables)
        yield box


def _corners(box: Box) -> list[list[int]]:
    """The nearest state of a piece, and the next, in case its polynomial vanishes at the first."""
    return [box.lows, [min(low + 1, high) for low, high in zip(box.lows, box.highs, strict=True)]]


def _mentioned(functions: list[Any]) -> tuple[list[int], list[tuple[int, ...]], list[Any]]:
    """From constants, defaults, closures, globals and attributes; the nearest references first."""
    pending, seen, met = deque(functions), dict[int, Any](), []
    found, points = dict[int, None](), list[tuple[int, ...]]()
    while pending and len(seen) < _MOST_OBJECTS and len(found) < 10 * _MOST_MARKS:
        item = pending.popleft()
        if isinstance(item, numbers.Real):
            met.append(item)
            if 1 < item <= _LARGEST and item % 1 == 0:  # type: ignore[operator]
                found[int(item)] = None  # type: ignore[call-overload]
        elif id(item) not in seen:
            seen[id(item)] = item
            pending += itertools.islice(_referents(item), _MOST_ITEMS)
            keys = item if isinstance(item, set | frozenset | dict) else ()
            for key in itertools.islice(keys, _MOST_POINTS - len(points)):
                parts = key if isinstance(key, tuple) else (key,)
                if all(isinstance(x, numbers.Integral) and 0 <= int(x) <= _LARGEST for x in parts):
                    points.append(tuple(map(int, parts)))
    return list(found)[:_MOST_MARKS], points, [*met, *seen.values()]


def _largest(item: Any, depth: int) -> float:
    if isinstance(item, np.ndarray) and item.dtype.kind in "iuf":
        sizes = np.abs(item, dtype=float)
        return float(sizes.max(initial=0, where=sizes < 1e308))
    if isinstance(item, list | tuple | dict) and depth:
        parts = item.values() if isinstance(item, dict) else item
        return max([_largest(x, depth - 1) for x in parts], default=0)
    return float(size) if (size := abs(plain(item) or 0)) < 1e308 else 0


def _referents(item: Any) -> Iterator[Any]:
    if isinstance(item, types.FunctionType):
        yield from (item.__code__, item.__defaults__, item.__kwdefaults__)
        for cell in item.__closure__ or ():
            if cell != types.CellType():  # an empty cell has no contents to ask for
                yield cell.cell_contents
        for name in names_in(item.__code__):
            value = item.__globals__.get(name)
            # The functions of libraries know nothing of this model.
            if not callable(value) or getattr(value, "__globals__", None) is item.__globals__:
                yield value
    elif isinstance(item, types.CodeType):
        yield from item.co_consts
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, dict):
        yield from itertools.chain.from_iterable(item.items())
    elif isinstance(item, tuple | list | set | frozenset):
        yield from item
    elif isinstance(item, np.ndarray):
        yield from item.flat[:_MOST_ITEMS].tolist()
    elif not isinstance(item, type | types.ModuleType):
        yield from (getattr(item, "__dict__", None), vars(type(item)).get("__call__"))


def marked_points(marks: Sequence[int], lowest: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """All points from `lowest` on whose coordinates are marks; then those beside them."""
    exact = list(itertools.product(*([x for x in marks if x >= low] for low in lowest)))
    near = dict.fromkeys(x + step for x in marks for step in (-1, 0, 1))
    yield from exact
    known = set(exact)
    for point in itertools.product(*([x for x in near if x >= low] for low in lowest)):
        if point not in known:
            yield point
