"""Follow a user's function on whole boxes of states, which no sample could vouch for.

A box is split until the function gives one polynomial in all of it. That finds a lone state that
the function computes, and proves that there is no other.
"""

import heapq
import inspect
import itertools
import math
import numbers
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cqt.markov._traced import Path, Traced, Undecided, is_traced

# Takes a number for each variable to a state.
Builder: TypeAlias = Callable[[list[Any]], tuple[Any, ...]]

# Ways through one call that are followed before the box is split instead.
_MOST_PATHS = 16
# A variable that cannot be followed is tried value by value if it has no more than these.
_NARROW = 32
# Calls that one proof may take; and more for so many lines, if it must go line by line.
_MOST_CALLS, _MOST_LINES = 30_000, 300_000


class Box(NamedTuple):
    """Both ends are included."""

    build: Builder
    lows: list[int]
    highs: list[int]

    def halves(self, variables: Sequence[int], cut: int | None) -> tuple["Box", "Box"]:
        """At the cut, or else across the variable whose ends differ by the largest factor."""
        k = max(variables, key=lambda k: (self.highs[k] + 1) / (self.lows[k] + 1))
        cut = (self.lows[k] + self.highs[k] + 1) // 2 if cut is None else cut
        lower, upper = [*self.highs], [*self.lows]
        lower[k], upper[k] = cut - 1, cut
        return Box(self.build, self.lows, lower), Box(self.build, upper, self.highs)


class _Opaque(Undecided):
    """The function does something with a queue that cannot be followed."""


class Tracer:
    """The function returns a number, or next states and rates. Their value is the total rate.

    With `tells_targets`, a box counts as one piece only if the next states follow one formula too.
    """

    def __init__(
        self, function: Any, width: int | None = None, *, tells_targets: bool = False
    ) -> None:
        # A cache would hash the queues, and keep what stands for them.
        if hasattr(function, "cache_info") and not inspect.ismethod(function):
            function = function.__wrapped__
        self._function, self._traceable = function, _with_open_casts(function)
        self._width, self._tells_targets, self.calls = width, tells_targets, 0

    @np.errstate(all="ignore")  # states that no chain reaches may divide by zero
    def value(self, box: Box) -> Any:
        """A number or a `Traced`; NaN if the function fails in the box. Raises `Undecided`."""
        choices, first, known = list[bool](), None, None
        for _ in range(_MOST_PATHS):
            path = Path(box.lows, box.highs, choices)
            value, targets = self._follow(box, path)
            form = _form(value), targets
            first, known = first or path, known or form
            if form != known:
                break
            while choices and choices[-1]:
                choices.pop()
            if not choices:
                return self._borne_out(value, box)
            choices[-1] = True
        assert first
        raise Undecided(sorted({*itertools.chain(*first.forks, *path.forks)}))

    def _follow(self, box: Box, path: Path) -> tuple[Any, Any]:
        self.calls += 1
        try:
            value, targets, keys = _read(self._traceable(*box.build(path.numbers())[: self._width]))
        except (Exception, Undecided) as error:
            value, targets, keys = type(error), [], []
        if path.doubt:
            raise path.doubt
        if path.hashed and not _are_keys(path.hashed, keys):
            raise _Opaque(sorted({k for x in path.hashed for k in x.variables}))
        return value, _form(targets) if self._tells_targets else None

    def _plainly(self, box: Box, numbers: list[int]) -> Any:
        """The value at one state, or the type of the error."""
        try:
            return _read(self._function(*box.build(numbers)[: self._width]))[0]
        except Exception as error:
            return type(error)

    def _borne_out(self, value: Any, box: Box) -> Any:
        """Plain calls tell a failure of the function from one of the tracing."""
        real = self._plainly(box, box.lows)
        if type(real) is type:
            if value is real is self._plainly(box, box.highs) and real is not TypeError:
                return math.nan
            real = math.nan
        elif type(value) is not type:
            least, most = value.bounds(box.lows, box.lows) if is_traced(value) else (value, value)
            if least - 1e-9 * abs(real) <= real <= most + 1e-9 * abs(real):
                return value
        if variables := [k for k, low in enumerate(box.lows) if low < box.highs[k]]:
            raise _Opaque(variables)
        return real

    def polynomial_from(self, boxes: Sequence[Box], k: int, degree: int, last: int) -> int | None:
        """From where the function is a polynomial on every line of these boxes along variable k.

        Any result over `last` means that it is none, and None that it could not be followed.
        """
        pending, head, raises = [*boxes], boxes[0].lows[k], 0
        lines = max([0, *(high for j, high in enumerate(boxes[0].highs) if j != k)])
        budget = self.calls + _MOST_CALLS + 3 * min(lines * len(boxes), _MOST_LINES)
        while pending and head <= last:
            box = pending.pop()
            box = box._replace(lows=[*box.lows[:k], head, *box.lows[k + 1 :]])
            try:
                start, value = self._last_piece(box, k)
            except Undecided as doubt:
                if self.calls > budget or not (others := [j for j in doubt.variables if j != k]):
                    return None
                pending += box.halves(others, doubt.cut)[::-1]
                continue
            if is_traced(value) and value.degree(k) > degree:
                return last + 1
            if start > head:  # a threshold that moves with another queue is outrun
                head, raises = max(start, head + head // 4 * (raises > 8)), raises + 1
        return head

    def _last_piece(self, box: Box, k: int) -> tuple[int, Any]:
        """From where along variable k the function is one polynomial, and that polynomial."""
        pending, values = [box], list[Any]()
        while pending:
            piece = pending.pop()
            try:
                values.append(self.value(piece))
            except Undecided as doubt:
                if doubt.variables == [k] and doubt.cut is not None and len(values) < _MOST_PATHS:
                    pending += piece.halves([k], doubt.cut)
                    continue
                if not values or doubt.variables != [k]:
                    raise
                return piece.highs[k] + 1, values[0]
            if _form(values[-1]) != _form(values[0]):
                return piece.highs[k] + 1, values[0]
        return box.lows[k], values[0]


class Search:
    """The pieces of some boxes, those of the least `rank` first, until `budget` calls are spent."""

    def __init__(
        self, tracer: Tracer, boxes: Sequence[Box], rank: Callable[[Box], float], budget: int
    ) -> None:
        self._tracer, self._rank, self._order = tracer, rank, itertools.count()
        self._pending = sorted((rank(box), next(self._order), box) for box in boxes)
        self.has_gaps = False
        self.allow(budget)

    def allow(self, budget: int) -> None:
        self._last_call = self._tracer.calls + budget

    @property
    def is_complete(self) -> bool:
        return not (self._pending or self.has_gaps)

    def __iter__(self) -> Iterator[tuple[Box, Any]]:
        while self._pending and self._tracer.calls < self._last_call:
            box = heapq.heappop(self._pending)[2]
            try:
                value = self._tracer.value(box)
            except Undecided as doubt:
                variables = doubt.variables
                if isinstance(doubt, _Opaque):
                    variables = [k for k in variables if box.highs[k] - box.lows[k] < _NARROW]
                self.has_gaps |= not variables
                for half in box.halves(variables, doubt.cut) if variables else ():
                    heapq.heappush(self._pending, (self._rank(half), next(self._order), half))
            else:
                yield box, value


def corners(box: Box) -> list[list[int]]:
    """The nearest state of a piece, and the next, in case its polynomial vanishes at the first."""
    return [box.lows, [min(low + 1, high) for low, high in zip(box.lows, box.highs, strict=True)]]


def _read(result: Any) -> tuple[Any, list[Any], list[Any]]:
    """The value, the next states with their rates, and those states that were keys."""
    if is_traced(result := _scalar(result)) or isinstance(result, numbers.Number):
        return result if is_traced(result) else float(result), [], []
    is_mapping = isinstance(result, Mapping)
    pairs = [(x, _scalar(rate)) for x, rate in (result.items() if is_mapping else result or ())]
    total = sum([rate for _, rate in pairs])
    used = [pair for pair in pairs if is_traced(pair[1]) or pair[1]]
    return total if is_traced(total) else float(total), used, [*result] if is_mapping else []


def _scalar(x: Any) -> Any:
    return x.item() if isinstance(x, np.generic | np.ndarray) and not x.ndim else x


def _form(x: Any) -> Any:
    """Something that is equal for equal formulas."""
    if is_traced(x):
        return x.terms
    if isinstance(x, tuple | list | np.ndarray):
        return [_form(part) for part in (x.ravel() if isinstance(x, np.ndarray) else x)]
    return None if x != x else x


def _are_keys(hashed: list[Traced], keys: list[Any]) -> bool:
    """Whether these were hashed only to store rates under next states.

    A rate may be looked up to add to it. The state itself may not, since a search for it in a set
    of special states would look the same.
    """
    wanted, start = [id(x) for x in hashed], 0
    parts = [[x for x in (key if type(key) is tuple else [key]) if is_traced(x)] for key in keys]
    own = [{1} == {*x.terms.values()} and len(x.terms) == 1 for x in hashed]
    known = sorted(([id(x) for x in part] for part in parts if part), key=len, reverse=True)
    while start < len(wanted):
        if (ids := next((x for x in known if x == wanted[start : start + len(x)]), None)) is None:
            return False
        if all(own[start : start + len(ids)]):
            known.remove(ids)
        start += len(ids)
    return True


def _with_open_casts(function: Any) -> Any:
    """A copy for which `float` and `int` let a `Traced` through. No method could do that."""
    casts = {
        "float": lambda x=0: x * 1.0 if is_traced(x) else float(x),
        "int": lambda x=0: x if is_traced(x) and x.is_whole else int(x),
    }
    names = function.__code__.co_names if type(function) is types.FunctionType else ()
    if "isinstance" in names or not casts.keys() & names:
        return function
    scope = casts | function.__globals__
    copy = types.FunctionType(
        function.__code__, scope, None, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
