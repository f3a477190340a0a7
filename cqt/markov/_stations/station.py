"""The moves of one station, under any discipline."""

from __future__ import annotations

import copy
import enum
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cqt._types import Array, Size
from cqt.markov._form.space import State, replaced
from cqt.markov._stations.counted import Sharing
from cqt.markov._stations.nodes import (
    Coordinate,
    Customer,
    End,
    Message,
    Node,
    Outcome,
    Release,
)
from cqt.markov._stations.ordered import Mingled
from cqt.markov._stations.room import Discipline, Group, Room, Tag, Who


class Goal(enum.Enum):
    """What ends the time of the tagged customer at a station. Leaving the network always does."""

    NONE = enum.auto()
    SERVICE = enum.auto()  # its service begins
    PATIENT_SERVICE = enum.auto()  # the same, and it never gives up
    RETURN = enum.auto()  # it joins again
    # Nobody is tagged yet. One of the watched class would join, and is left out instead.
    NEWCOMER = enum.auto()


class Local(NamedTuple):
    room: Room
    held: tuple[int, ...]  # by class
    line: tuple[Customer, ...]  # who is held elsewhere for want of room here, the first first
    end: End | None = None


# As an `Outcome`, before free servers have taken up work.
_Step = tuple[Local, float, Message]
# For each class: where it goes next, or None if it leaves; and with what probability.
Routes = Sequence[Sequence[tuple[Customer | None, float]]]


class Station(Node):
    """Its coordinates are the counts by class; those of its discipline; and, where they can occur,
    who is held, the line, and the tag.

    The `visitors` are the classes that can come here.
    """

    def __init__(
        self,
        index: int,
        name: str,
        count_names: Sequence[str],
        discipline: Discipline,
        *,
        visitors: Sequence[int],
        routes: Routes,
        patience: Sequence[float],
        capacity: Size = math.inf,
        has_line: bool = False,
    ) -> None:
        self.index, self.name, self.discipline = index, name, discipline
        self.visitors = list(visitors)
        self.routes = routes
        self.patience = list(patience)
        self.capacity, self.servers, self.has_line = capacity, discipline.servers, has_line
        self.blocks = any(to and to.blocks for own in routes for to, _ in own)
        self.goal: Goal | None = None
        self._watched: int | None = None
        self.leading = len(count_names)
        self.coordinates = [Coordinate(x, cls, self._head) for cls, x in enumerate(count_names)]
        self.coordinates += discipline.coordinates(name, count_names)
        self._service = slice(self.leading, len(self.coordinates))
        # One with a line holds each leaver for an instant, since a node sends only one message.
        sends = any(to and to.to != index for own in routes for to, _ in own)
        self._holds = self.blocks or (has_line and sends)
        self.coordinates += [Coordinate(f"{name}_blocked")] * self._holds
        self.coordinates += [Coordinate(f"{name}_line")] * has_line

    @property
    def has_waits(self) -> bool:
        return self.servers < self.capacity and not isinstance(self.discipline, Sharing)

    @property
    def serves_in_turn(self) -> bool:
        """Whether those who come later can make no difference to a customer here."""
        is_alone = len(self.visitors) == 1 and not isinstance(self.discipline, Sharing)
        return (is_alone or isinstance(self.discipline, Mingled)) and not self.blocks

    @property
    def _head(self) -> Size:
        if self.capacity < math.inf:
            return self.capacity + self.has_line if len(self.visitors) < 2 else math.inf
        return math.inf if any(self.patience) else self.discipline.head

    def tagged(self, goal: Goal, watched: int | None = None) -> Station:
        """The same, with a last coordinate for the tag or its `End`."""
        station = copy.copy(self)
        station.goal, station._watched = goal, watched
        station.coordinates = [*self.coordinates, Coordinate(f"{self.name}_tag")]
        return station

    def excess(self, own: State) -> list[int]:
        head = max(self.coordinates[0].head, 1)
        return self.beyond(own, head) if self.capacity == math.inf and head < math.inf else []

    def beyond(self, own: State, head: int) -> list[int]:
        """By class, how many wait behind the first `head`, and are not near the tag."""
        # Whether the tag is served depends on the counts after a departure.
        heads = [head + bool(self.goal)] * self.leading
        tag = own[-1] if self.goal else None
        if isinstance(tag, Tag):
            if isinstance(self.discipline, Sharing | Mingled):
                return []
            heads[tag.cls] += tag.behind + 1
        return [max(count - limit, 0) for count, limit in zip(own, heads, strict=False)]

    def _free(self, held: Sequence[int]) -> Size:
        return max(self.servers - sum(held), 0)

    def decoded(self, own: State) -> Local:
        counts, rest = own[: self.leading], iter(own[self._service.stop :])
        held = (0,) * self.leading
        if self._holds:
            held = (next(rest),) if self.leading == 1 else next(rest)
            counts = tuple([count - number for count, number in zip(counts, held, strict=True)])
            if min(counts) < 0:
                raise ValueError("more are blocked than there are customers")
        line: tuple[Customer, ...] = ()
        if self.has_line:
            line = tuple([Customer(self.index, cls, k, True, *tag) for k, cls, *tag in next(rest)])
        tag = next(rest, None)
        phases = self.discipline.decoded(counts, own[self._service], self._free(held))
        if isinstance(tag, End):
            return Local(Room(counts, phases), held, line, tag)
        return Local(Room(counts, phases, tag), held, line)

    def _encoded(self, x: Local) -> State:
        own = map(operator.add, x.room.counts, x.held)
        rest = list(self.discipline.encoded(x.room))
        if self._holds:
            rest.append(x.held[0] if self.leading == 1 else x.held)
        if self.has_line:
            rest.append(tuple([(y.holder, y.cls, *[True] * y.is_tagged) for y in x.line]))
        if self.goal:
            rest.append(End.REACHED if self._has_begun(x) else x.end or x.room.tag)
        return (*own, *rest)

    def _has_begun(self, x: Local) -> bool:
        if not (x.room.tag and self.goal in (Goal.SERVICE, Goal.PATIENT_SERVICE)):
            return False
        return any(g.who is Who.TAGGED for g in self.discipline.serving(x.room, self._free(x.held)))

    def _started(self, x: Local) -> list[tuple[Local, float]]:
        rooms = self.discipline.started(x.room, self._free(x.held))
        return [(Local(room, x.held, x.line, x.end), chance) for room, chance in rooms]

    def _outcomes(self, steps: Iterable[_Step]) -> list[Outcome]:
        return [
            (self._encoded(y), weight * chance, message)
            for x, weight, message in steps
            for y, chance in self._started(x)
            if weight
        ]

    def moves(self, own: State) -> list[Outcome]:
        if len(own) == 1:
            return self._plain_moves(*own)
        return self._outcomes(self._steps(self.decoded(own)))

    def _plain_moves(self, count: int) -> list[Outcome]:
        """The same, and several times as fast, for a station that has nothing but one count."""
        busy = min(count, self.servers)
        served = busy * self.discipline.laws[0].exits[0]
        moves: list[Outcome] = [
            ((count,), served * share, None)
            if to and to.to == self.index
            else ((count - 1,), served * share, to)
            for to, share in self.routes[0]
        ]
        moves.append(((count - 1,), (count - busy) * self.patience[0], None))
        return [move for move in moves if move[1]]

    def _steps(self, x: Local) -> Iterator[_Step]:
        discipline, (room, held, line, end) = self.discipline, x
        for group in discipline.serving(room, self._free(held)):
            law = discipline.laws[group.cls]
            for phase, rate in law.turns[group.phase]:
                turned = discipline.turned(room, group, phase)
                yield Local(turned, held, line, end), group.number * rate, None
            if rate := group.number * law.exits[group.phase]:
                y = Local(discipline.removed(room, group), held, line, end)
                yield from _scaled(self._sent_on(y, group), rate)
        for group in discipline.waiting(room, self._free(held)) if any(self.patience) else ():
            is_tagged = group.who is Who.TAGGED
            if not (is_tagged and self.goal is Goal.PATIENT_SERVICE):
                y = Local(
                    discipline.removed(room, group), held, line, End.LOST if is_tagged else end
                )
                yield from _scaled(self._vacated(y), group.number * self.patience[group.cls])

    def _sent_on(self, x: Local, group: Group) -> Iterator[_Step]:
        """One of the group has finished, and is no longer in the room."""
        is_tagged = group.who is Who.TAGGED
        for customer, share in self.routes[group.cls]:
            if customer is None:
                y = x._replace(end=End.REACHED) if is_tagged else x
                yield from _scaled(self._vacated(y), share)
                continue
            if is_tagged:
                customer = customer._replace(is_tagged=True)
            if customer.to == self.index:  # it keeps its place, so it is never blocked or lost
                yield from _scaled(self._followed_by(x, customer), share)
            elif customer.blocks or x.line:
                held = replaced(x.held, group.cls, x.held[group.cls] + 1)
                yield x._replace(held=held), share, customer._replace(holder=self.index)
            else:
                yield x, share, customer

    def _vacated(self, x: Local) -> Iterator[_Step]:
        """Somebody has gone, so the first in the line may come."""
        if x.line and not self._is_full(x):
            return self._followed_by(x._replace(line=x.line[1:]), x.line[0])
        return iter([(x, 1.0, None)])

    def _is_full(self, x: Local) -> bool:
        return sum(x.room.counts) + sum(x.held) >= self.capacity

    def _admitted(self, x: Local, customer: Customer) -> _Step:
        is_watched = self.goal is Goal.NEWCOMER and self._watched in (None, customer.cls)
        is_back = self.goal is Goal.RETURN and customer.is_tagged and not customer.is_entering
        if is_watched or is_back:
            return Local(x.room, x.held, x.line, End.REACHED), 1.0, _release(customer)
        room = self.discipline.joined(x.room, customer.cls, customer.is_tagged)
        return Local(room, x.held, x.line, x.end), 1.0, _release(customer)

    def _followed_by(self, x: Local, customer: Customer) -> Iterator[_Step]:
        """A free server takes up those who were here, before the customer joins."""
        for y, chance in self._started(x):
            yield from _scaled([self._admitted(y, customer)], chance)

    def answers(self, own: State, message: Customer | Release) -> list[Outcome]:
        if len(own) == 1 and own[0] < self.capacity and isinstance(message, Customer):
            return [((own[0] + 1,), 1.0, _release(message))]
        x = self.decoded(own)
        if isinstance(message, Release):
            held = replaced(x.held, message.cls, x.held[message.cls] - 1)
            return self._outcomes(self._vacated(x._replace(held=held)))
        if not self._is_full(x):
            return self._outcomes([self._admitted(x, message)])
        if message.blocks:
            return [(self._encoded(x._replace(line=(*x.line, message))), 1.0, None)]
        turned_away = x._replace(end=End.LOST) if message.is_tagged else x
        return [(self._encoded(turned_away), 1.0, _release(message))]

    def filled(self, counts: Sequence[int]) -> list[tuple[State, float]]:
        """With these customers, whose services have just begun; and the probabilities."""
        nobody = (0,) * self.leading
        return self._resumed(Local(Room(tuple(counts), ((),) * self.leading), nobody, ()))

    def restaffed(self, before: Station, own: State) -> list[tuple[State, float]]:
        """From the coordinates of a station with other servers, with probabilities.

        Those who start draw their phases from the law. Those who stop are chosen at random.
        """
        x = before.decoded(own)
        begun = before.discipline.begun(x.room)
        return self._resumed(x._replace(room=x.room._replace(phases=begun)))

    def _resumed(self, x: Local) -> list[tuple[State, float]]:
        rooms = self.discipline.resumed(x.room, self._free(x.held))
        steps = ((x._replace(room=room), chance, None) for room, chance in rooms)
        return [(own, chance) for own, chance, _ in self._outcomes(steps)]

    def tally(self, own: State) -> Array:
        """By class: the rate of completed services, the busy servers, and those who wait."""
        x, table = self.decoded(own), np.zeros((3, self.leading))
        for group in self.discipline.serving(x.room, self._free(x.held)):
            table[0, group.cls] += group.number * self.discipline.laws[group.cls].exits[group.phase]
            table[1, group.cls] += group.number
        for group in self.discipline.waiting(x.room, self._free(x.held)):
            table[2, group.cls] += group.number
        return table


def _release(customer: Customer) -> Release | None:
    return None if customer.holder is None else Release(customer.holder, customer.cls)


def _scaled(steps: Iterable[_Step], factor: float) -> Iterator[_Step]:
    return ((x, weight * factor, message) for x, weight, message in steps)
