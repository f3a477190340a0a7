"""A look at a function on the unlikely states, which a sum over the likely ones leaves out."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from cqt._basis import Sums
from cqt._types import Array
from cqt.markov._hints import marked_points
from cqt.markov._layout import Label
from cqt.markov._rule import State
from cqt.markov._solution import Solution
from cqt.markov._states import NEGLIGIBLE, UNDERFLOW, States
from cqt.markov._traced import is_traced
from cqt.markov._tracing import Box, Search, Tracer, corners

# States whose tails are all over this are ordinary.
_ORDINARY = 1e-4
_MOST_MODES, _MOST_MARKED = 24, 3000
# Traced calls until the function is first seen not to be zero, and from then on.
_LONG_SEARCH, _SHORT_SEARCH = 20_000, 500
# From this share of its bound on, a cut distorts the probabilities.
_NEAR_THE_CUT = 0.7


class Outlook:
    """The function is tried along each queue, along the diagonal, at the points that it marks,
    and in the likeliest pieces in which tracing finds that it is not zero.

    A state is at most as likely as its tails, which are continued geometrically. `edge` is the mass
    at the cut, if there is one.
    """

    def __init__(
        self,
        states: States,
        edge: float,
        marks: Sequence[int],
        tracer: Tracer,
        call: Callable[[list[State]], Array],
    ) -> None:
        self._states, layout = states, states.layout
        cut = {k: c for k, c in enumerate(layout) if isinstance(c, Label) and c.size == math.inf}
        self._cut = cut if edge else {}
        self._knots = [self._of_queue(c.axis) for c in states.queues]
        self._knots += [self._of_cut(c, edge) for c in self._cut.values()]
        *traced, self._is_complete = self._pieces(tracer)
        self._edge, self._call = edge, call
        self._try(*map(np.concatenate, zip(self._points(marks), traced, strict=True)))

    def notice(self, places: list[int], mode: int) -> None:
        """Go by this state alone, at which a sum has met the function."""
        row = [*places, *(c.numbers[mode] for c in self._cut.values())]
        self._try(np.array([row], np.int64), np.array([mode]))

    def _try(self, X: Array, modes: Array) -> None:
        states, edge, call = self._states, self._edge, self._call
        count = len(states.queues)
        tried = states.at(list(X.T[:count]), modes)
        for k, column in zip(self._cut, X.T[count:].tolist(), strict=True):
            tried = [(*s[:k], x, *s[k + 1 :]) for s, x in zip(tried, column, strict=True)]
        self._places = X[:, :count]
        self._sizes = np.abs(np.nan_to_num(call(tried))) if tried else np.zeros(0)
        logs = [np.interp(x, *knots) for x, knots in zip(X.T, self._knots, strict=True)]
        self._bounds = np.exp(np.min([np.zeros(len(X)), *logs], axis=0))
        if not self._cut:
            self._bounds = np.minimum(self._bounds, states.masses[modes])
        self._in_queues = np.exp(np.min([np.zeros(len(X)), *logs[:count]], axis=0))
        tops = np.array([c.numbers.max() for c in self._cut.values()])
        is_near = (X[:, count:] >= _NEAR_THE_CUT * tops).any(axis=1)
        # What the cut may leave out or distort.
        self.at_cut = float((self._sizes * np.minimum(self._bounds, edge))[is_near].max(initial=0))
        # Whether the function lives on unlikely states alone, so that its mean is small.
        self.is_rare = bool(self._sizes.any() and not self._sizes[self._bounds > _ORDINARY].any())
        # Whether nothing was found, although it may be somewhere.
        self.is_blind = not (self._sizes.any() or self._is_complete)

    def _pieces(self, tracer: Tracer) -> tuple[Array, Array, bool]:
        """Places and modes as of `_points`, and whether the search came to its end."""
        states, d = self._states, len(self._knots)
        modes = np.argsort(-states.masses, kind="stable")[: (states.masses > states.noise).sum()]
        if self._cut:  # a mode stands for all that differ from it only in the queues that are cut
            labels = (c for k, c in enumerate(states.layout) if k not in self._cut)
            codes = [0 * modes, *(c.codes[modes] for c in labels if isinstance(c, Label))]
            modes = modes[np.sort(np.unique(codes, axis=1, return_index=True)[1])]
        ends = [c.size for c in states.queues] + [math.inf] * len(self._cut)
        highs = [int(min(x[-1], end - 1)) for (x, _), end in zip(self._knots, ends, strict=True)]
        chosen = modes[: _LONG_SEARCH * bool(d)]
        known = dict(zip(states.builders(chosen, [*self._cut]), chosen.tolist(), strict=True))

        def rank(box: Box) -> float:
            return -sum(
                np.interp(x, *knots) for x, knots in zip(box.lows, self._knots, strict=True)
            )

        boxes = [Box(build, [0] * d, highs) for build in known]
        search, found = Search(tracer, boxes, rank, _LONG_SEARCH + len(boxes)), list[list[int]]()
        for box, value in search:
            if is_traced(value) or abs(value) > 0:
                if not found:
                    search.allow(_SHORT_SEARCH + min(len(boxes), _SHORT_SEARCH))
                found += [[*x, known[box.build]] for x in corners(box)]
        self.is_opaque = search.has_gaps  # whether tracing has failed somewhere
        X = np.array(found, np.int64).reshape(-1, d + 1)
        return X[:, :-1], X[:, -1], search.is_complete and (len(chosen) == len(modes) or not d)

    def _of_queue(self, axis: int) -> tuple[Array, Array]:
        """Places, and the logarithms of their tails."""
        solution, tails, places = self._states.solution, [_ORDINARY, 1e-9, NEGLIGIBLE], [0]
        grid = np.unique(np.geomspace(1, solution.reach(axis, NEGLIGIBLE), 100).astype(np.int64))
        known = np.abs(solution.along(axis, Sums.of(1, grid)))
        for tail in tails:
            places.append(max(int(grid[known > tail].max(initial=0)) + 1, places[-1] + 1))
        logs = np.log([1, *tails, UNDERFLOW])
        far = places[-1] + (places[-1] - places[-2]) * (logs[-1] - logs[-2]) / (logs[-2] - logs[-3])
        return np.array([*places, min(far, 2.0**60)]), logs

    def _of_cut(self, label: Label, edge: float) -> tuple[Array, Array]:
        masses = np.bincount(label.codes, np.maximum(self._states.masses, 0))
        top, level = len(masses), math.log(min(max(edge, 2 * UNDERFLOW), _ORDINARY / 2))
        ordinary = min(int((masses[::-1].cumsum() > _ORDINARY).sum()), top - 0.5)
        logs = np.array([0, math.log(_ORDINARY), level, math.log(UNDERFLOW)])
        return np.array([0, ordinary, top, top + (top - ordinary + 1) * logs[-1] / level]), logs

    def _place(self, k: int, logs: Array | float) -> Array:
        places, known = self._knots[k]
        return np.ceil(np.interp(np.negative(logs), -known, places)).astype(np.int64)

    def _points(self, marks: Sequence[int]) -> tuple[Array, Array]:
        """One row of places for each state to try, and its mode."""
        states, d, random = self._states, len(self._knots), np.random.default_rng(0)
        if not d:
            return np.zeros((0, 0), np.int64), np.zeros(0, np.int64)
        present = np.flatnonzero(states.masses > states.noise)
        modes = np.append(states.masses.argmax(), random.permutation(present)[:_MOST_MODES])
        logs = np.append(
            -40 * np.linspace(0, 1, 32) ** 2, np.linspace(-40, math.log(UNDERFLOW), 48)
        )
        diagonal = np.column_stack([self._place(k, logs) for k in range(d)])
        near = np.add.outer(np.array(marks, np.int64), [-1, 0, 1]).ravel()
        most = _MOST_MARKED // len(modes)
        marked = np.array([*itertools.islice(marked_points(marks, [0] * d), most)], np.int64)
        blocks = []
        for rank, mode in enumerate(modes):
            base = [self._place(k, -3 * random.random() * (rank > 0)) for k in range(d)]
            base[len(states.queues) :] = [c.numbers[mode] for c in self._cut.values()]
            lines = [diagonal, marked.reshape(-1, d)]
            for k in range(d):
                x = np.append(diagonal[:, k], near)
                lines.append(np.tile(np.array(base, np.int64), (len(x), 1)))
                lines[-1][:, k] = x
            X = np.vstack(lines)
            blocks.append(np.column_stack([X, np.full(len(X), mode)]))
        X = np.unique(np.vstack(blocks), axis=0)
        ends = diagonal[-1].astype(float)
        ends[: len(states.queues)] = np.minimum(
            [c.size - 1 for c in states.queues], ends[: len(states.queues)]
        )
        X = X[(X[:, :-1] <= ends).all(axis=1)]
        return X[:, :-1], X[:, -1]

    def reaches(self, small: float) -> list[int]:
        """For each queue, where its tail is expected to be this small."""
        queues = enumerate(self._states.queues)
        return [int(min(self._place(k, math.log(small)) + 1, c.size)) for k, c in queues]

    @property
    def beyond(self) -> float:
        """About the most that the states past the likely ones can add to the mean."""
        is_out = self._in_queues <= NEGLIGIBLE
        return float((self._sizes * self._bounds)[is_out].max(initial=0))

    def beyond_box(self, solution: Solution, reaches: list[int]) -> float:
        """The same by the tails of a solution that is accurate as far as these reaches."""
        outside, inside = np.full(len(self._sizes), math.inf), self._sizes
        for k, (x, reach) in enumerate(zip(self._places.T, reaches, strict=True)):
            places, index = np.unique(np.minimum(x, reach), return_inverse=True)
            tails = np.abs(solution.along(k, Sums.of(1, places)))[index]
            logs = np.interp(np.append(np.maximum(x, reach), reach), *self._knots[k])
            tails *= np.exp(logs[:-1] - logs[-1])
            outside = np.minimum(outside, np.where(x >= reach, tails, math.inf))
            inside = inside * np.where(x < reach, tails, 1)
        is_out = outside < math.inf
        return float((outside[is_out] * inside[is_out]).max(initial=0))

    def depth(self, share: float) -> float:
        """A tail beyond which no term is expected to have this share of the largest."""
        terms = self._sizes * self._bounds
        return float(self._in_queues[terms > share * terms.max(initial=0)].min(initial=1))
