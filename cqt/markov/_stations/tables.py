"""The tables of a network, composed from those of its nodes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cqt._basis import ENDLESS
from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._form.chain import Chain
from cqt.markov._form.factored import Coding, Factor, FactoredChain, Pairs
from cqt.markov._form.space import Space, State
from cqt.markov._reading.rate_tables import MOST_CELLS, MOST_VALUES
from cqt.markov._reading.tabulation import merged_runs
from cqt.markov._stations.counted import Priority
from cqt.markov._stations.nodes import Customer, Message, Node, Outcome, Release
from cqt.markov._stations.station import Station
from cqt.markov._stations.wiring import Wiring


class _Terms(NamedTuple):
    """As in a `Chain`, without the rates' matrices."""

    moves: Array
    weights: Array

    def followed_by(self, other: "_Terms") -> "_Terms":
        """The two concern different axes."""
        moves = np.where(_is_involved(other.moves), other.moves, self.moves[:, None])
        weights = np.outer(self.weights, other.weights).ravel()
        return _Terms(moves.reshape(-1, *self.moves.shape[1:]), weights)


def _is_involved(moves: Array) -> Array:
    return np.asarray((moves != [0, ENDLESS, 0, 0]).any(axis=-1, keepdims=True))


class _WaitingCounts(Node):
    """A station with priorities, whose queues count only those who wait.

    Then nearly all cells can occur, and a tensor train needs that.
    """

    def __init__(self, station: Station, is_queue: list[bool]) -> None:
        self._station, self._is_queue, self.leading = station, is_queue, station.leading
        self.coordinates = [c._replace(head=1) for c in station.coordinates]

    def in_service(self, own: State) -> list[int]:
        """What each coordinate leaves out."""
        busy = [*map(sum, own[self.leading]), 0]
        return [number * is_queue for number, is_queue in zip(busy, self._is_queue, strict=True)]

    def shifted(self, own: State, sign: int) -> State:
        counts = zip(own[: self.leading], self.in_service(own), strict=False)
        return (*(count + sign * busy for count, busy in counts), *own[self.leading :])

    def moves(self, own: State) -> list[Outcome]:
        return self._hidden(self._station.moves(self.shifted(own, 1)))

    def answers(self, own: State, message: Customer | Release) -> list[Outcome]:
        return self._hidden(self._station.answers(self.shifted(own, 1), message))

    def _hidden(self, outcomes: list[Outcome]) -> list[Outcome]:
        return [(self.shifted(own, -1), weight, sent) for own, weight, sent in outcomes]

    def view(self, services: list[Any], axes: list[int], count: int) -> Chain:
        """Adds those in service again. `services` are the values of its mode."""
        moves = np.tile([0, ENDLESS, 0, 0], (len(services), count, 1))
        for code, service in enumerate(services):
            moves[code, axes, 2] = self.in_service((*[0] * self.leading, service))
            moves[code, axes[-1], :2] = code, code + 1
        return Chain(moves, np.ones((len(services), 1, 1)))


class _NodeTables:
    """A *cell* has a value for each coordinate of a node. A queue's head stands for its tail."""

    def __init__(
        self, node: Node, is_queue: list[bool], first: State, inbox: list[Customer]
    ) -> None:
        self._node, self._is_queue = node, is_queue
        heads = [
            c.head if queue else 0 for c, queue in zip(node.coordinates, is_queue, strict=True)
        ]
        if max(heads, default=0) > MOST_VALUES:
            raise SizeLimitError("a station's rates do not settle soon")
        self._heads = [max(head, 1) for head in heads]
        reached = self._reached(first, inbox)
        self.values = [
            list(range(head + 1)) if queue else sorted({own[j] for own in reached})
            for j, (head, queue) in enumerate(zip(self._heads, is_queue, strict=True))
        ]
        sizes = [len(x) for x, queue in zip(self.values, is_queue, strict=True) if not queue]
        if max(sizes, default=0) > MOST_VALUES or math.prod(map(len, self.values)) > MOST_CELLS:
            raise SizeLimitError("a station has too many states")
        self._codes = [{value: code for code, value in enumerate(x)} for x in self.values]

    def _outcomes(self, own: State, message: Customer | None) -> list[Outcome]:
        try:
            return self._node.answers(own, message) if message else self._node.moves(own)
        except ValueError:  # the cell cannot occur
            return []

    def _reached(self, first: State, inbox: list[Customer]) -> list[State]:
        found, seen = [first], {first}
        limits = [(j, head + 1) for j, head in enumerate(self._heads) if self._is_queue[j]]
        for own in found:
            for target, _, _ in (x for m in [None, *inbox] for x in self._outcomes(own, m)):
                if target not in seen and all(target[j] <= limit for j, limit in limits):
                    seen.add(target)
                    found.append(target)
            if len(found) > MOST_CELLS:
                raise SizeLimitError("a station has too many states")
        return found

    def _entries(self, message: Customer | None) -> Iterator[tuple[tuple, tuple, Message, float]]:
        """A box, the steps, what is sent, and the weight."""
        for cell in itertools.product(*self.values):
            codes = [known[value] for known, value in zip(self._codes, cell, strict=True)]
            box = tuple(
                (code, ENDLESS if queue and code == head else code + 1)
                for code, queue, head in zip(codes, self._is_queue, self._heads, strict=True)
            )
            for target, weight, sent in self._outcomes(cell, message):
                ends: list[Any] = [
                    value if queue else known.get(value)
                    for value, queue, known in zip(target, self._is_queue, self._codes, strict=True)
                ]
                if None not in ends:
                    steps = tuple(end - code for end, code in zip(ends, codes, strict=True))
                    yield box, steps, sent, weight

    def terms(self, message: Customer | None, axes: list[int], count: int) -> dict[Message, _Terms]:
        """Its moves, or its answers to a message; by what they send. They act on these axes."""
        weights: dict[tuple, float] = defaultdict(float)
        for box, steps, sent, weight in self._entries(message):
            weights[box, steps, sent] += weight
        # Sums of the same shares in another order must make one run.
        runs = [
            (box, steps, (sent, float(f"{x:.14e}"))) for (box, steps, sent), x in weights.items()
        ]
        for j in range(len(axes)):
            runs = merged_runs(runs, j)
        by_message = defaultdict(list)
        for box, steps, (sent, weight) in runs:
            moves = np.tile([0, ENDLESS, 0, 0], (count, 1))
            for j, axis in enumerate(axes):
                is_whole = not self._is_queue[j] and box[j] == (0, len(self.values[j]))
                moves[axis, :3] = box[j][0], ENDLESS if is_whole else box[j][1], steps[j]
            by_message[sent].append((moves, weight))
        return {x: _Terms(*map(np.array, zip(*own, strict=True))) for x, own in by_message.items()}


def tables_of(wiring: Wiring, space: Space, start: State) -> FactoredChain:
    """Of a network without blocking. Each coordinate is a factor. Raises `SizeLimitError`."""
    customers = [x.customer for x in wiring.sources]
    customers += [y for x in wiring.stations for own in x.routes for y, _ in own if y]
    customers = list(dict.fromkeys(customers))
    order, tables, hiding = [*space.queues, *space.others], [], {}
    for k, node in enumerate(wiring.nodes):
        is_queue = [place in space.queues for place in wiring.places[k]]
        own = wiring.own(start, k)
        is_ranked = isinstance(node, Station) and isinstance(node.discipline, Priority)
        if isinstance(node, Station) and is_ranked and node.capacity == math.inf:
            node = hiding[k] = _WaitingCounts(node, is_queue)
            own = node.shifted(own, -1)
        tables.append(_NodeTables(node, is_queue, own, [x for x in customers if x.to == k]))
    values = {
        place: own
        for places, table in zip(wiring.places, tables, strict=True)
        for place, own in zip(places, table.values, strict=True)
    }
    coding = Coding(space, [Factor([k], [(x,) for x in values[k]]) for k in space.others])
    axes = [[*map(order.index, places)] for places in wiring.places]

    def terms(k: int, message: Customer | None) -> dict[Message, _Terms]:
        return tables[k].terms(message, axes[k], len(order))

    answers: dict[Message, _Terms] = {x: terms(x.to, x)[None] for x in customers}
    parts = [
        own if sent is None else own.followed_by(answers[sent])
        for k in range(len(tables))
        for sent, own in terms(k, None).items()
    ]
    moves, rates = map(np.concatenate, zip(*parts, strict=True))
    chain = Chain(moves, rates[:, None, None]).without_stays()
    starts = np.array([coding.codes(start)])
    factored = FactoredChain(coding, chain, Pairs(chain, coding, starts), starts)
    factored.views = [x.view(tables[k].values[-1], axes[k], len(order)) for k, x in hiding.items()]
    return factored
