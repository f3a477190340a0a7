"""The three questions that can be asked of a function on boxes of states."""

import contextlib
import functools
import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from cqt.markov._inspection.boxes import Box, Survey, Undecided
from cqt.markov._inspection.mentions import largest_in, mentioned
from cqt.markov._inspection.tracing import Blurred, Opaque, Smooth, Tracer

# A search makes at most so many calls, and a comparison that is still open then stays unseen.
_MOST_SEARCHED = 8000
# For a value that is no polynomial, it makes at most so many splits.
_MOST_SMOOTH = 300
# The modes in which the keys of sets and dicts are tried as states.
_MOST_MODES = 16


class Inspector:
    """Looks into functions of the first `width` coordinates of a state, if it is given any.

    Whatever fails while it looks only ends the looking.

    `marks` are the first whole numbers that they mention, and `points` the keys of their sets and
    dicts that are made of whole numbers.
    """

    def __init__(self, *functions: Any, width: int | None = None) -> None:
        self.functions, self._width = functions, width
        self.marks, self.points, self._objects = mentioned(functions)

    @functools.cached_property
    def _tracers(self) -> list[Tracer]:
        return [Tracer(f, self._width, tells_targets=True) for f in self.functions]

    @functools.cached_property
    def _tracer(self) -> Tracer:
        (function,) = self.functions
        return Tracer(function, self._width)

    def special_states(self, boxes: Sequence[Box]) -> Iterator[tuple[Any, ...]]:
        """States from each piece of the boxes on which a function follows a formula of its own.

        Tracing cannot look into a set of states, so those that are mentioned come first. Raises
        `Undecided` if the calls run out on a condition that may well hold somewhere.
        """
        for build in list(dict.fromkeys(box.build for box in boxes))[:_MOST_MODES]:
            yield from (build([*x]) for x in self.points if len(x) == len(boxes[0].lows))
        with contextlib.suppress(Exception):
            for tracer in self._tracers:
                for box in _pieces(tracer, boxes):
                    yield from map(box.build, _corners(box))

    def polynomial_from(self, boxes: Sequence[Box], k: int, degree: int, last: int) -> int | None:
        """From where the function is a polynomial on every line of these boxes along variable k.

        Any result over `last` means that it is none, and None that it could not be followed.
        """
        with contextlib.suppress(Exception):
            return self._tracer.polynomial_from(boxes, k, degree, last)
        return None

    def survey(self, box: Box) -> Survey:
        """A ceiling on the function's size. Where tracing fails, it is `largest`."""
        try:
            survey = self._tracer.survey(box)
        except Exception:
            survey = Survey(0, 0, is_opaque=True)
        if survey.is_opaque:
            return survey._replace(ceiling=max(survey.ceiling, self.largest))
        return survey

    @functools.cached_property
    def largest(self) -> float:
        """The largest size of any number that is mentioned, in all of each table; at least 1."""
        return max(1.0, largest_in(self._objects, 4))

    @property
    def calls(self) -> int:
        """Those that polynomials and surveys have taken."""
        return self._tracer.calls

    @property
    def is_simple(self) -> bool:
        """Whether all surveys have found polynomials between thresholds."""
        return self._tracer.is_simple


def _pieces(tracer: Tracer, boxes: Sequence[Box]) -> Iterator[Box]:
    """Boxes on which the function follows one formula, the nearest first."""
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


def marked_points(marks: Sequence[int], lowest: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """All points from `lowest` on whose coordinates are marks; then those beside them."""
    exact = list(itertools.product(*([x for x in marks if x >= low] for low in lowest)))
    near = dict.fromkeys(x + step for x in marks for step in (-1, 0, 1))
    yield from exact
    known = set(exact)
    for point in itertools.product(*([x for x in near if x >= low] for low in lowest)):
        if point not in known:
            yield point
