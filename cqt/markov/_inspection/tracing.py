"""Follow a user's function on whole boxes of states, which no sample could vouch for.

A box is split until the function gives one polynomial in all of it. That finds a lone state that
the function computes, and proves that there is no other. A bound on its size takes fewer splits.
"""

import inspect
import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cqt.markov._inspection.boxes import Box, Survey, Undecided
from cqt.markov._inspection.copies import Copies
from cqt.markov._inspection.ranges import Path, Range, Refused, ends
from cqt.markov._inspection.traced import is_traced, variables_of

# Ways through one call that are followed before the box is split instead.
_MOST_PATHS = 32
# Calls that one proof may take; and more for so many lines, if it must go line by line.
_MOST_CALLS, _MOST_LINES = 30_000, 300_000
_LARGEST = 1e308


class Opaque(Undecided):
    """The function does something with a queue that cannot be followed."""


class Blurred(Undecided):
    """Intervals could not decide, although the function may follow one formula."""


class Smooth(Blurred):
    """The function takes one way through the box, but its value is a mere range."""


class Tracer:
    """The function returns a number, or next states and rates. Their value is the total rate.

    With `tells_targets`, a box counts as one piece only if the next states follow one formula too.
    """

    def __init__(
        self, function: Any, width: int | None = None, *, tells_targets: bool = False
    ) -> None:
        # A cache would hash the queues.
        if hasattr(function, "cache_info") and not inspect.ismethod(function):
            function = function.__wrapped__
        self._copies = Copies()
        self._function, self._traceable = function, self._copies.of_callable(function)
        self._width, self._tells_targets, self.calls = width, tells_targets, 0
        self.is_simple = True  # whether all surveys have found polynomials between thresholds

    @np.errstate(all="ignore")  # states that no chain reaches may divide by zero
    def value(self, box: Box) -> Any:
        """A number or a polynomial; NaN if the function fails in the box. Raises `Undecided`."""
        paths = self._paths(box)
        first, value, targets = start = next(paths)
        for path, other, more in itertools.chain([start], paths):
            if path.is_void:
                raise Opaque(box.variables)
            if (_form(other), more) != (_form(value), targets):
                kind = Blurred if first.is_blurred or path.is_blurred else Undecided
                raise kind(sorted({*itertools.chain(*first.forks, *path.forks)}))
        if type(value) is Range:
            raise Smooth(value.variables)
        return self._borne_out(value, box)

    @np.errstate(all="ignore")
    def survey(self, box: Box) -> Survey:
        real = self._plainly(box, box.lows)
        first = abs(real) if type(real) is not type and math.isfinite(real) else 0.0
        if not box.variables:
            return Survey(first, first)
        ceiling, variables, failures, is_opaque = 0.0, set[int](), set[type](), False
        try:
            for path, value, _ in self._paths(box):
                variables.update(*path.forks, value.variables if isinstance(value, Range) else ())
                self.is_simple &= not path.forks and type(value) is not Range
                is_opaque |= path.is_void
                if type(value) is type:
                    failures.add(value)
                else:
                    ceiling = max(ceiling, *(min(abs(x), _LARGEST) for x in ends(value)))
            if failures and not variables:
                self._borne_out(failures.pop(), box)
        except (Opaque, ArithmeticError, RecursionError):  # the last two in finding the ends
            is_opaque = True
        except Undecided as doubt:
            return Survey(math.inf, first, doubt.variables, doubt.cut)
        if is_opaque or failures or first > ceiling * (1 + 1e-9):
            self.is_simple = False
            return Survey(max(first, ceiling), first, box.narrow, is_opaque=True)
        return Survey(float(ceiling), first, sorted(variables))

    def _paths(self, box: Box) -> Iterator[tuple[Path, Any, Any]]:
        """Each way through the function, with its value or the type of its error, and targets."""
        choices, variables, is_blurred = list[bool](), set[int](), False
        for _ in range(_MOST_PATHS):
            path = Path(box.lows, box.highs, choices)
            yield path, *self._follow(box, path)
            variables.update(*path.forks)
            is_blurred |= path.is_blurred
            while choices and choices[-1]:
                choices.pop()
            if not choices:
                return
            choices[-1] = True
        raise (Blurred if is_blurred else Undecided)(sorted(variables))

    def _follow(self, box: Box, path: Path) -> tuple[Any, Any]:
        try:
            state = self._copies.of(box.build(variables_of(path))[: self._width])
            value, targets, keys = _read(self._traceable(*state))
        except (Exception, Undecided, Refused) as error:
            value, targets, keys = type(error), [], []
            path.is_void |= value is Refused
        self.calls += 1 + path.comparisons // 20  # a loop counts for more
        if path.doubt:
            raise path.doubt
        path.is_void |= not _are_keys(path.hashed, keys)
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
        if box.variables:
            raise Opaque(box.variables)
        return real

    def polynomial_from(self, boxes: Sequence[Box], k: int, degree: int, last: int) -> int | None:
        pending, head, raises = [*boxes], boxes[0].lows[k], 0
        lines = max([0, *(high for j, high in enumerate(boxes[0].highs) if j != k)])
        budget = self.calls + _MOST_CALLS + 3 * min(lines * len(boxes), _MOST_LINES)
        while pending and head <= last:
            box = pending.pop()
            box = box._replace(lows=[*box.lows[:k], head, *box.lows[k + 1 :]])
            try:
                start, value = self._last_piece(box, k)
            except Undecided as doubt:
                if k not in doubt.variables and self._is_polynomial(box, k, degree):
                    continue
                if self.calls > budget or not (others := [j for j in doubt.variables if j != k]):
                    return None
                pending += box.halves(others, doubt.cut)[::-1]
                continue
            if is_traced(value) and value.degree(k) > degree:
                return last + 1
            if start > head:  # a threshold that moves with another queue is outrun
                head, raises = max(start, head + head // 4 * (raises > 8)), raises + 1
        return head

    @np.errstate(all="ignore")
    def _is_polynomial(self, box: Box, k: int, degree: int) -> bool:
        """Along variable k, whatever the others do."""
        try:
            for path, value, _ in self._paths(box):
                if path.is_void or type(value) is type or k in itertools.chain(*path.forks):
                    return False
                is_constant = not (isinstance(value, Range) and k in value.variables)
                if not (is_constant or (is_traced(value) and value.degree(k) <= degree)):
                    return False
        except Undecided:
            return False
        return True

    def _last_piece(self, box: Box, k: int) -> tuple[int, Any]:
        """From where along variable k the function is one polynomial, and that polynomial."""
        pending, values = [box], list[Any]()
        while pending:
            piece = pending.pop()
            try:
                values.append(self.value(piece))
            except Undecided as doubt:
                is_followed = doubt.variables == [k] and not isinstance(doubt, Opaque)
                if is_followed and len(values) < _MOST_PATHS:
                    pending += piece.halves([k], doubt.cut)
                    continue
                if not values or doubt.variables != [k]:
                    raise
                return piece.highs[k] + 1, values[0]
            if _form(values[-1]) != _form(values[0]):
                return piece.highs[k] + 1, values[0]
        return box.lows[k], values[0]


def _read(result: Any) -> tuple[Any, list[Any], list[Any]]:
    """The value, the next states with their rates, and those states that were keys."""
    if isinstance(result := _scalar(result), Range | numbers.Number):
        return _number(result), [], []
    is_mapping = isinstance(result, Mapping)
    pairs = [(x, _scalar(rate)) for x, rate in (result.items() if is_mapping else result or ())]
    used = [pair for pair in pairs if isinstance(pair[1], Range) or pair[1]]
    return _number(sum([rate for _, rate in pairs])), used, [*result] if is_mapping else []


def _number(x: Any) -> Any:
    return x if isinstance(x, Range) else float(x)


def _scalar(x: Any) -> Any:
    return x.item() if isinstance(x, np.generic | np.ndarray) and not x.ndim else x


def _form(x: Any) -> Any:
    """Something that is equal for equal formulas."""
    if isinstance(x, Range):
        return x.terms if is_traced(x) else x.ends
    if isinstance(x, tuple | list | np.ndarray):
        return [_form(part) for part in (x.ravel() if isinstance(x, np.ndarray) else x)]
    return None if x != x else x


def _are_keys(hashed: list[Range], keys: list[Any]) -> bool:
    """Whether these were hashed only to store rates under next states.

    A rate may be looked up to add to it. The state itself may not, since a search for it in a set
    of special states would look the same.
    """
    wanted, start = [id(x) for x in hashed], 0
    tuples = [key if type(key) is tuple else [key] for key in keys]
    parts = [[x for x in key if isinstance(x, Range)] for key in tuples]
    own = [is_traced(x) and [*x.terms.values()] == [1] for x in hashed]
    known = sorted(([id(x) for x in part] for part in parts if part), key=len, reverse=True)
    while start < len(wanted):
        if (ids := next((x for x in known if x == wanted[start : start + len(x)]), None)) is None:
            return False
        if all(own[start : start + len(ids)]):
            known.remove(ids)
        start += len(ids)
    return True
