"""Nodes, joined into one chain."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from cqt.markov._form.space import State
from cqt.markov._stations.counted import Sharing
from cqt.markov._stations.laws import Arrivals
from cqt.markov._stations.nodes import End, Message, Node, Outcome
from cqt.markov._stations.station import Goal, Station

# So many rows of each node are kept. A list of states meets each of them many times.
_KEPT = 2**14

Moves = list[tuple[State, float]]


def _shifted(own: State, excess: Sequence[int], sign: int = 1) -> State:
    return (*map(operator.add if sign > 0 else operator.sub, own, excess), *own[len(excess) :])


class Wiring:
    """The transition function. A state has the counts, the other coordinates, and then any tags.

    Only the `live` nodes move and answer. `places` says where each node's coordinates are.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        sources: Sequence[Arrivals],
        live: Iterable[int] | None = None,
    ) -> None:
        self.stations, self.sources = list(stations), list(sources)
        self.nodes: list[Node] = [*stations, *sources]
        self.live = list(range(len(self.nodes)) if live is None else live)
        entries = [
            (k, j) for k, node in enumerate(self.nodes) for j in range(len(node.coordinates))
        ]
        entries.sort(key=lambda entry: self._section(*entry))
        self.coordinates = [self.nodes[k].coordinates[j] for k, j in entries]
        self.names = tuple(c.name for c in self.coordinates)
        self.places: list[list[int]] = [[] for _ in self.nodes]
        for place, (k, _) in enumerate(entries):
            self.places[k].append(place)
        self._rows = {
            k: functools.lru_cache(_KEPT)(functools.partial(self._row, k)) for k in self.live
        }

    def _row(self, k: int, own: State, message: Message = None) -> list[Outcome]:
        """The moves of a node, or its answers. Past the heads, they are those at the heads."""
        node = self.nodes[k]
        if not any(excess := node.excess(own)):
            return node.answers(own, message) if message else node.moves(own)
        outcomes = self._rows[k](_shifted(own, excess, -1), message)
        return [(_shifted(target, excess), weight, sent) for target, weight, sent in outcomes]

    def _section(self, k: int, j: int) -> int:
        node = self.nodes[k]
        is_tag = isinstance(node, Station) and node.goal and j == len(node.coordinates) - 1
        return 2 if is_tag else int(j >= node.leading)

    def __reduce__(self) -> tuple:
        return Wiring, (self.stations, self.sources, self.live)

    def own(self, x: State, k: int) -> State:
        return tuple([x[place] for place in self.places[k]])

    def with_own(self, x: State, k: int, own: State) -> State:
        values = list(x)
        for place, value in zip(self.places[k], own, strict=False):
            values[place] = value
        return tuple(values)

    def joined(self, owns: Sequence[State]) -> State:
        """The state in which each node has these coordinates."""
        x: State = (None,) * len(self.names)
        for k, own in enumerate(owns):
            x = self.with_own(x, k, own)
        return x

    def __call__(self, *x: Any) -> Moves:
        return self.moves(x, self.live)

    def moves(self, x: State, movers: Iterable[int]) -> Moves:
        """Those that begin at these nodes."""
        row: Moves = []
        for k in movers:
            self._follow(row, x, k, self._rows[k](self.own(x, k), None), 1.0)
        return row

    def delivered(self, x: State, message: Message) -> Moves:
        """With probabilities."""
        row: Moves = []
        self._follow(row, x, 0, [((), 1.0, message)], 1.0)
        return row

    def _follow(self, row: Moves, x: State, k: int, outcomes: list[Outcome], rate: float) -> None:
        """The chain of messages ends, since each release frees one customer who is held."""
        for own, weight, message in outcomes:
            y = self.with_own(x, k, own)
            if message is None or message.to not in self._rows:
                row.append((y, rate * weight))
            else:
                answers = self._rows[message.to](self.own(y, message.to), message)
                self._follow(row, y, message.to, answers, rate * weight)

    def sent(self, x: State, movers: Iterable[int], is_wanted: Callable[[Any], bool]) -> Moves:
        """The moves of these nodes that send a wanted message, which is not yet delivered."""
        return [
            (self.with_own(x, k, own), rate)
            for k in movers
            for own, rate, message in self._rows[k](self.own(x, k), None)
            if message and is_wanted(message)
        ]

    def tagged(
        self,
        goals: Mapping[int, Goal],
        live: Iterable[int] | None = None,
        watched: int | None = None,
    ) -> Wiring:
        """With one more coordinate for each station, for a tag that has these goals."""
        stations = [x.tagged(goals.get(x.index, Goal.NONE), watched) for x in self.stations]
        return Wiring(stations, self.sources, live)

    def end_of(self, x: State) -> End | None:
        """In a tagged wiring."""
        return next((tag for tag in x[-len(self.stations) :] if isinstance(tag, End)), None)

    def handover(self, before: Wiring) -> Handover | None:
        """From the states of a wiring with other servers to its own; None if they are alike."""
        changed = []
        for new, old in zip(self.stations, before.stations, strict=True):
            phases, others = ([law.phases for law in x.discipline.laws] for x in (new, old))
            if phases != others:
                raise ValueError(
                    f"the service at {new.name} has {max(phases)} phases, but {max(others)} in the "
                    "start; keep the phases, and change rates"
                )
            is_alike = new.servers == old.servers and type(new.discipline) is type(old.discipline)
            if not is_alike and new.index in self.live and len(new.coordinates) > new.leading:
                changed.append(new.index)
        return Handover(before, self, changed) if changed else None

    def starts(self, counts: Sequence[Sequence[int]]) -> Moves:
        """With these customers at each station, and every phase drawn from its law."""
        choices = [x.filled(own) for x, own in zip(self.stations, counts, strict=True)]
        choices += [x.starts for x in self.sources]
        outcomes = (zip(*pairs, strict=True) for pairs in itertools.product(*choices))
        return [(self.joined(owns), math.prod(chances)) for owns, chances in outcomes]


class Handover:
    """The event by which the `changed` stations get other servers. It gives probabilities."""

    def __init__(self, before: Wiring, after: Wiring, changed: list[int]) -> None:
        self._before, self._after, self._changed = before, after, changed
        self._known: dict[tuple[int, State], Moves] = {}

    def _options(self, k: int, own: State) -> Moves:
        """Those who wait behind all servers make no difference."""
        old, new = self._before.stations[k], self._after.stations[k]
        is_plain = not (new.blocks or new.has_line or isinstance(new.discipline, Sharing))
        excess = new.beyond(own, max(old.servers, new.servers)) if is_plain else []
        near = _shifted(own, excess, -1)
        if (k, near) not in self._known:
            self._known[k, near] = new.restaffed(old, near)
        return [(_shifted(y, excess), chance) for y, chance in self._known[k, near]]

    def __call__(self, *x: Any) -> Moves:
        outcomes = [(x, 1.0)]
        for k in self._changed:
            options = self._options(k, self._after.own(x, k))
            outcomes = [
                (self._after.with_own(y, k, own), p * q) for y, p in outcomes for own, q in options
            ]
        return outcomes
