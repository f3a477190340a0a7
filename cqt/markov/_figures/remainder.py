"""A look at a function on the unlikely states, which a sum over the likely ones leaves out."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt._types import Array
from cqt.markov._figures.envelope import Envelope, Gap, knots_of_queue
from cqt.markov._figures.states import States
from cqt.markov._form.knots import LOG_LEAST, ORDINARY, knots_of_masses
from cqt.markov._form.layout import Label
from cqt.markov._form.space import State, replaced
from cqt.markov._inspection.boxes import Box, Survey
from cqt.markov._inspection.inspector import Inspector, marked_points

# The function is tried along the queues in at most so many modes.
_MOST_MODES = 24
# It is tried at so many of the points that it marks.
_MOST_MARKED = 3000
# Traced calls in one search, which take about a second.
_MOST_CALLS = 20_000
# Of those, so many may go to boxes without a ceiling.
_MOST_UNBOUNDED = 3000
# Each mode adds so many to both.
_CALLS_PER_MODE = 40
# A box is dismissed by a ceiling this much over what a state may add, so that splitting ends.
_SLACK = 3


class Excess(NamedTuple):
    """Where a sum cannot see it, the function has this size; or it may have, if it is not `met`."""

    size: float
    is_met: bool


class _Piece(NamedTuple):
    box: Box
    mode: int
    survey: Survey


class RemainderBound:
    """The function is tried along each queue, along the diagonal, and at the points that it marks.

    All other states lie in boxes, on which tracing gives the function a ceiling. Where that fails,
    it is taken to be the largest number that the function mentions. A box is split only while its
    ceiling, times its probability, could change the mean.

    The solution is believed down to tails of `legible`. `edge` is the mass at the cut, if any.
    """

    def __init__(
        self,
        states: States,
        legible: float,
        edge: float,
        inspector: Inspector,
        call: Callable[[list[State]], Array],
    ) -> None:
        self._states, self._inspector = states, inspector
        self._count, layout = len(states.queues), states.layout
        cut = {k: c for k, c in enumerate(layout) if isinstance(c, Label) and c.size == math.inf}
        self.cut = cut if edge else {}
        knots = [knots_of_queue(states.solution, c.axis, legible) for c in states.queues]
        knots += [knots_of_masses(c.numbers, states.masses, edge) for c in self.cut.values()]
        self.envelope = Envelope(knots)
        self.tops = {self._count + k: c.numbers.max() for k, c in enumerate(self.cut.values())}
        ends = [c.size for c in states.queues] + [math.inf] * len(self.cut)
        self._highs = [int(min(x[-1], end - 1)) for (x, _), end in zip(knots, ends, strict=True)]
        # A mode stands for all that differ from it only in the queues that are cut.
        self._masses = np.ones(len(states.masses)) if self.cut else np.abs(states.masses)
        self._places, self._modes = self._points()
        tried = states.at(list(self._places[: self._count]), self._modes)
        for k, column in zip(self.cut, self._places[self._count :].tolist(), strict=True):
            tried = [replaced(s, k, x) for s, x in zip(tried, column, strict=True)]
        self._sizes = np.abs(np.nan_to_num(call(tried))) if tried else np.zeros(0)
        self._pieces = self._whole_boxes() if knots else []

    def _whole_boxes(self) -> list[_Piece]:
        states, modes = self._states, np.flatnonzero(self._states.masses)
        if self.cut:
            labels = (c for k, c in enumerate(states.layout) if k not in self.cut)
            codes = [0 * modes, *(c.codes[modes] for c in labels if isinstance(c, Label))]
            modes = modes[np.unique(codes, axis=1, return_index=True)[1]]
        pairs = zip(states.builders(modes, [*self.cut]), modes.tolist(), strict=True)
        return [self._piece(Box(f, [0] * len(self._highs), self._highs), m) for f, m in pairs]

    def _piece(self, box: Box, mode: int) -> _Piece:
        return _Piece(box, mode, self._inspector.survey(box))

    def _points(self) -> tuple[Array, Array]:
        """The places of the states to try, one column for each, and their modes."""
        states, d, random = self._states, len(self._highs), np.random.default_rng(0)
        if not d:
            return np.zeros((0, 0), np.int64), np.zeros(0, np.int64)
        place, marks = self.envelope.place, self._inspector.marks
        present = np.flatnonzero(states.masses > states.noise)
        modes = np.append(states.masses.argmax(), random.permutation(present)[:_MOST_MODES])
        logs = np.append(-40 * np.linspace(0, 1, 32) ** 2, np.linspace(-40, LOG_LEAST, 48))
        diagonal = np.column_stack([place(k, logs) for k in range(d)])
        near = np.add.outer(np.array(marks, np.int64), [-1, 0, 1]).ravel()
        marked = [x for x in self._inspector.points if len(x) == d]
        marked += itertools.islice(marked_points(marks, [0] * d), _MOST_MARKED // len(modes))
        blocks = []
        for rank, mode in enumerate(modes):
            base = [place(k, -3 * random.random() * (rank > 0)) for k in range(d)]
            base[self._count :] = [c.numbers[mode] for c in self.cut.values()]
            lines = [diagonal, np.array(marked, np.int64).reshape(-1, d)]
            for k in range(d):
                x = np.append(diagonal[:, k], near)
                lines.append(np.tile(np.array(base, np.int64), (len(x), 1)))
                lines[-1][:, k] = x
            X = np.vstack(lines)
            blocks.append(np.column_stack([X, np.full(len(X), mode)]))
        X = np.unique(np.vstack(blocks), axis=0)
        X = X[(X[:, :-1] <= self._highs).all(axis=1)]
        return X[:, :-1].T, X[:, -1]

    def notice(self, places: Sequence[int], mode: int, size: float) -> None:
        """Add a state to those that were tried. The mode may stand for the queues that are cut."""
        row = [*places, *(int(c.numbers[mode]) for c in self.cut.values())][: len(self._highs)]
        self._places = np.column_stack([self._places, np.array(row, np.int64)])
        self._modes, self._sizes = np.append(self._modes, mode), np.append(self._sizes, size)

    @property
    def is_blank(self) -> bool:
        """Whether the function has been zero wherever it was tried."""
        return not self._sizes.any()

    @property
    def _bounds(self) -> Array:
        return np.minimum(self.envelope.bounds(self._places), self._masses[self._modes])

    @property
    def ordinary_size(self) -> float:
        """The largest that was met in an ordinary state."""
        return float(self._sizes[self._bounds > ORDINARY].max(initial=0))

    def reaches(self, small: float) -> list[int]:
        """For each queue, where its tail is expected to be this small."""
        queues = enumerate(self._states.queues)
        return [int(min(self.envelope.place(k, math.log(small)) + 1, c.size)) for k, c in queues]

    def depth(self, share: float, allowed: float) -> float:
        """A tail beyond which no state that was tried adds this share of the most, or `allowed`."""
        terms = self._sizes * self._bounds
        counts = terms > min(share * terms.max(initial=0), allowed)
        return math.exp(self.envelope.logs(self._places)[: self._count].T[counts].min(initial=0))

    def excess(self, gap: Gap, allowed: float) -> Excess | None:
        """Where the gap may hold more than `allowed`, by branch and bound."""

        def unseen(lows: Any, highs: Any, modes: Any) -> Array:
            return np.minimum(gap.probabilities(lows, highs), self._masses[modes])

        terms = self._sizes * unseen(self._places, self._places, self._modes)
        if terms.max(initial=0) > allowed:
            return Excess(float(self._sizes[terms.argmax()]), is_met=True)
        pending, order, fresh, found = list[tuple](), itertools.count(), self._pieces, None
        first_call = self._inspector.calls + _CALLS_PER_MODE * len(self._masses)
        while fresh:
            lows, highs = (np.array([piece.box[k] for piece in fresh]).T for k in (1, 2))
            modes = [piece.mode for piece in fresh]
            weights = unseen(lows, highs, modes).tolist(), unseen(lows, lows, modes).tolist()
            for piece, whole, first in zip(fresh, *weights, strict=True):
                term = whole and whole * piece.survey.ceiling
                heapq.heappush(pending, (-term, sum(piece.box.lows), next(order), piece))
                if first * piece.survey.first > allowed:
                    self.notice(piece.box.lows, piece.mode, piece.survey.first)
                    found = Excess(piece.survey.first, is_met=True)
            if found or -pending[0][0] <= _SLACK * allowed:
                break
            piece = pending[0][-1]
            if fresh := self._parts(piece, gap.reaches, self._inspector.calls - first_call):
                heapq.heappop(pending)
            else:
                found = Excess(piece.survey.ceiling, is_met=False)
        self._pieces = [entry[-1] for entry in pending]
        return found

    def _parts(self, piece: _Piece, reaches: Sequence[int], calls: int) -> list[_Piece]:
        """Empty if the piece must stay as it is, after so many calls."""
        box, mode, (ceiling, first, variables, cut, _) = piece
        if ceiling == math.inf and calls > _MOST_UNBOUNDED:
            return [_Piece(box, mode, Survey(max(first, self._inspector.largest), first))]
        for k, reach in enumerate(reaches):
            if box.lows[k] < reach <= box.highs[k]:
                return [self._piece(half, mode) for half in box.halves([k], reach)]
        halves = box.halves(variables, cut) if variables and calls < _MOST_CALLS else ()
        return [self._piece(half, mode) for half in halves]
