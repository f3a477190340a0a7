"""A chain of many coordinates, in which each move concerns only a few.

A *factor* is a queue, or a mode coordinate, or a few modes that belong together. Each factor is an
axis of a `Chain` that has a single mode. The values of modes are numbered by *codes*.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from cqt._basis import ENDLESS
from cqt._generators.elimination import closed_classes
from cqt._types import Array, Size
from cqt.markov._form.chain import Chain, spans_all
from cqt.markov._form.space import Space, State

# So many lengths of a queue are told apart, since a mode may count its busy servers.
_SINGLES = 24
MOST_QUEUES = 16


class Factor:
    """The coordinates at these `places`. A queue has no `values`, since it is its own code."""

    def __init__(self, places: Sequence[int], values: Sequence[State] | None = None) -> None:
        self.places, self.is_queue = tuple(places), values is None
        self.values = list(values or ())
        self._codes = {value: code for code, value in enumerate(self.values)}

    @property
    def size(self) -> Size:
        return math.inf if self.is_queue else len(self.values)

    def code(self, state: State) -> int:
        """A new value gets the next code."""
        value = tuple([state[k] for k in self.places])
        if (code := self._codes.get(value)) is None:
            code = self._codes[value] = len(self.values)
            self.values.append(value)
        return code

    def known_codes(self, values: Iterable[State]) -> tuple[int, ...]:
        return tuple(map(self._codes.get, values, itertools.repeat(-1)))


class Coding:
    """Translates between states and their codes. The queues come first, in their own order."""

    def __init__(self, space: Space, modes: Sequence[Factor]) -> None:
        self.space, self.modes = space, list(modes)
        self.factors = [*(Factor([k]) for k in space.queues), *modes]
        self._order = np.argsort([k for factor in self.factors for k in factor.places]).tolist()

    def codes(self, state: State) -> tuple[int, ...]:
        if not self.modes:
            return state
        return (*[state[k] for k in self.space.queues], *[f.code(state) for f in self.modes])

    def state(self, codes: Sequence[int]) -> State:
        if not self.modes:
            return tuple(codes)
        values = list(codes[: (count := len(self.space.queues))])
        for factor, code in zip(self.modes, codes[count:], strict=True):
            values += factor.values[code]
        return tuple([values[k] for k in self._order])

    def columns(self, points: Array) -> list[Any]:
        """The values of each coordinate."""
        columns = points.T[: (count := len(self.space.queues))].tolist()
        for factor, codes in zip(self.modes, points.T[count:].tolist(), strict=True):
            columns += zip(*[factor.values[code] for code in codes], strict=True)
        return [columns[k] for k in self._order]

    def states(self, points: Array) -> list[State]:
        return list(zip(*self.columns(points), strict=True))

    def points(self, states: Sequence[State]) -> Array:
        """The inverse of `states`. A value that has no code gets -1."""
        if not self.modes:
            counts = np.fromiter(itertools.chain.from_iterable(states), np.int64)
            return counts.reshape(-1, len(self.factors))
        columns = list(zip(*states, strict=True)) or [()] * len(self.space.names)
        codes = [columns[k] for k in self.space.queues]
        codes += [
            x.known_codes(zip(*[columns[k] for k in x.places], strict=True)) for x in self.modes
        ]
        return np.array(codes, np.int64).T

    def name(self, axis: int) -> str:
        return self.space.named(self.factors[axis].places)


class Ranges:
    """Each axis is split into ranges, which begin at its `breaks`. All are numbered in one row."""

    def __init__(self, breaks: Sequence[Array]) -> None:
        self.breaks, counts = list(breaks), [len(starts) for starts in breaks]
        self.offsets = np.cumsum([0, *counts])
        self.axis, self.start = np.arange(len(counts)).repeat(counts), np.concatenate(breaks)
        self.stop = np.concatenate([np.append(starts[1:], ENDLESS) for starts in breaks])

    def of(self, axis: int) -> slice:
        return slice(*self.offsets[axis : axis + 2])

    def around(self, points: Array) -> Array:
        """The numbers of the ranges that hold each entry; the last index is the axis."""
        found = [x.searchsorted(points[..., k], "right") - 1 for k, x in enumerate(self.breaks)]
        return np.stack(found, axis=-1) + self.offsets[:-1]

    def meeting(self, starts: Array, stops: Array) -> Array:
        """For each box, marks the ranges that it meets."""
        return (starts[:, self.axis] < self.stop) & (stops[:, self.axis] > self.start)


class Pairs:
    """Which two ranges may occur together in a state that can be reached from the start.

    A phase of service, say, does not occur with an empty queue. The table may allow too much, but
    never too little. It is the h² analysis of Haslum and Geffner. Without `starts`, all is allowed.
    """

    def __init__(self, chain: Chain, coding: Coding, starts: Array | None) -> None:
        singles = [
            range(len(factor.values) or min(head, _SINGLES) * bool(coding.modes))
            for factor, head in zip(coding.factors, chain.thresholds, strict=True)
        ]
        self.ranges = ranges = Ranges([chain.breaks(k, x) for k, x in enumerate(singles)])
        # Without modes, the function is trusted to lead out of the states that it never enters.
        self.allowed = np.full((len(ranges.start),) * 2, starts is None or not coding.modes)
        if starts is not None and coding.modes:
            firsts = ranges.around(starts)
            self.allowed[firsts[:, :, None], firsts[:, None]] = True
            is_queue = ranges.axis < len(coding.space.queues)
            self._close(chain, ~is_queue)
            occurs = is_queue & self.allowed.diagonal()
            self.allowed |= np.outer(occurs, occurs) & (ranges.axis[:, None] != ranges.axis)

    def _close(self, chain: Chain, is_mode: Array) -> None:
        ranges, allowed, plans = self.ranges, self.allowed, []
        for moves, box in zip(chain.moves, ranges.meeting(chain.start, chain.stop), strict=True):
            step, is_reset = moves[ranges.axis, 2], moves[ranges.axis, 3] != 0
            low = step + np.where(is_reset, 0, ranges.start)
            high = step + np.where(is_reset, 1, np.where(is_mode, ranges.start + 1, ranges.stop))
            leads = (low[:, None] < ranges.stop) & (high[:, None] > ranges.start)
            leads &= ranges.axis[:, None] == ranges.axis
            plans.append((box, leads.astype(np.float32)))
        for _ in range(allowed.size):  # each round but the last allows one more pair
            count = allowed.sum()
            boxes = self.narrowed(np.array([box for box, _ in plans]).reshape(-1, len(allowed)))
            for box, (_, leads) in zip(boxes, plans, strict=True):
                if box.any():
                    after = leads[box].T @ allowed[box][:, box] @ leads[box] > 0
                    allowed |= after & self._apart
            if allowed.sum() == count:
                return

    @functools.cached_property
    def _apart(self) -> Array:
        """An axis is in one range at a time."""
        axis = self.ranges.axis
        return (axis[:, None] != axis) | np.eye(len(axis), dtype=bool)

    @property
    def voids(self) -> tuple[Array, Array]:
        """The pairs that cannot occur, each once. A range that cannot is paired with itself."""
        occurs, axis = self.allowed.diagonal(), self.ranges.axis
        is_void = ~self.allowed & np.outer(occurs, occurs) & (axis[:, None] < axis)
        first, second = np.nonzero(is_void | np.diag(~occurs))
        return first, second

    def narrowed(self, boxes: Array) -> Array:
        """Of the marked ranges of each box, those that go with some marked range of each axis."""
        boxes, allowed = boxes.copy(), self.allowed.astype(np.float32)
        for axis in 2 * list(range(len(self.ranges.breaks))):
            own = self.ranges.of(axis)
            boxes &= boxes[:, own] @ allowed[own] > 0
        return boxes

    def are_possible(self, points: Array) -> Array:
        found = self.ranges.around(points)
        return np.asarray(self.allowed[found[..., None], found[..., None, :]].all(axis=(-1, -2)))


class FactoredChain:
    """The form that a tensor train is solved from. The `starts` are states that can be reached.

    A queue that nobody ever joins `is_unused`, and the terms that need it are dropped. If the
    chain counts otherwise than the user does, the events in `views` lead to the user's counts.
    """

    views: Sequence[Chain] = ()

    def __init__(self, coding: Coding, chain: Chain, pairs: Pairs, starts: Array) -> None:
        self.coding, self.pairs, self.queues = coding, pairs, len(coding.space.queues)
        self.is_unused = np.asarray(~starts[:, : self.queues].any(axis=0))
        for _ in range(self.queues + 1):
            is_live = ~chain.start[:, : self.queues][:, self.is_unused].any(axis=1)
            self.is_unused &= ~(chain.step[is_live, : self.queues] > 0).any(axis=0)
        self.chain = Chain(chain.moves[is_live], chain.rates[is_live])
        self.rates = self.chain.rates[:, 0, 0]

    @functools.cached_property
    def sizes(self) -> list[Size]:
        """How many values each factor can take. A queue too may turn out to have an end."""
        chain, sizes = self.chain, [factor.size for factor in self.coding.factors]
        for k in range(self.queues):
            if self.is_unused[k]:
                sizes[k] = 1
            elif not ((chain.stop[:, k] == ENDLESS) & (chain.shifts[:, k] > 0)).any():
                sizes[k] = chain.thresholds[k] + chain.jumps[k] + 1
        return sizes

    @functools.cached_property
    def heads(self) -> list[int]:
        """For each factor, the values that must be told apart: all, or those before it settles."""
        ends = (int(x[-1]) for x in self.pairs.ranges.breaks)
        return [
            int(n) if n < math.inf else max(end, 1) for n, end in zip(self.sizes, ends, strict=True)
        ]

    @functools.cached_property
    def involved(self) -> Array:
        """Marks, for each term, the axes that it moves or depends on."""
        return (self.chain.moves != [0, ENDLESS, 0, 0]).any(axis=2)

    @functools.cached_property
    def ties(self) -> Array:
        """Marks the pairs of axes that have values which cannot occur together."""
        ties, (i, j) = np.zeros((self.chain.axes,) * 2, bool), self.pairs.voids
        ties[self.pairs.ranges.axis[i], self.pairs.ranges.axis[j]] = True
        return ties | ties.T

    @functools.cached_property
    def _changes(self) -> Array:
        """Marks, for each term, the axes that it moves."""
        return np.asarray(self.chain.moves[:, :, 2:].any(axis=2))

    @functools.cached_property
    def tied_queues(self) -> Array:
        """For each mode: 1 for a phase of service, and more for the place of a polling server."""
        is_busy = self.chain.start[:, : self.queues] > 0
        needs = np.array([is_busy[own].all(axis=0) & own.any() for own in self._changes.T]).T
        is_mode = np.arange(self.chain.axes) >= self.queues
        return (self.ties[: self.queues] | needs).sum(axis=0) * is_mode

    def _turns(self) -> Iterator[tuple[int, list[tuple[Array, Array]]]]:
        """Each term that can occur, with the ranges before and after of each mode it moves."""
        chain, ranges = self.chain, self.pairs.ranges
        boxes = self.pairs.narrowed(ranges.meeting(chain.start, chain.stop))
        for term in np.flatnonzero(boxes.any(axis=1)).tolist():
            turns = []
            for k in self.queues + np.flatnonzero(self._changes[term, self.queues :]):
                sources = np.flatnonzero(boxes[term] & (ranges.axis == k))
                bases = np.where(chain.is_reset[term, k], ranges.offsets[k], sources)
                turns.append((sources, bases + chain.step[term, k]))
            yield term, turns

    @property
    def is_connected(self) -> bool:
        """False if the moves conserve anything, such as a sum or a parity, or a mode has two ends.

        A train would then mix several closed classes.
        """
        chain, axis, queues = self.chain, self.pairs.ranges.axis, self.queues
        values = np.flatnonzero(self.pairs.allowed.diagonal() & (axis >= queues))
        # A step has an entry for each queue, and one for each value of a mode. Those of one mode
        # always add up to 0, so its last is left out.
        kept = values[:-1][np.diff(axis[values]) == 0]
        units = np.pad(np.eye(len(axis), dtype=int)[:, kept], ((0, 0), (queues, 0)))
        is_reset = chain.is_reset[:, :queues].any(axis=0)
        steps = [np.eye(queues, units.shape[1], dtype=int)[is_reset | self.is_unused]]
        links = np.zeros((len(axis),) * 2, bool)
        for term, turns in self._turns():
            own = np.pad(chain.shifts[[term], :queues], ((0, 0), (0, len(kept))))
            for sources, targets in turns:
                links[sources, targets], changes = True, units[targets] - units[sources]
                own = np.vstack([own + changes[0], own[0] + changes[1:]])
            steps.append(own)
        ends = closed_classes(links[np.ix_(values, values)]) if len(values) else []
        return len(ends) == chain.axes - queues and spans_all(np.vstack(steps))
