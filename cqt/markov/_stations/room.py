"""The customers at one station, and the interface of a discipline."""

from __future__ import annotations

import abc
import enum
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from cqt._types import Size
from cqt.markov._form.space import State, replaced
from cqt.markov._stations.laws import Law
from cqt.markov._stations.nodes import Coordinate

# For each class, some phases or a number for each phase. Each discipline says which.
Phases: TypeAlias = tuple[tuple[int, ...], ...]


class Tag(NamedTuple):
    cls: int
    behind: int = 0  # those who have come later, and must let it go first
    phase: int | None = None  # of its service, where the discipline does not keep the order


class Room(NamedTuple):
    """All at a station who have not yet finished. The tagged customer is one of the `counts`."""

    counts: tuple[int, ...]
    phases: Phases
    tag: Tag | None = None

    def with_phases(self, cls: int, phases: Sequence[int]) -> Room:
        return Room(self.counts, replaced(self.phases, cls, tuple(phases)), self.tag)


class Who(enum.Enum):
    OTHER = enum.auto()
    TAGGED = enum.auto()
    BEHIND = enum.auto()


class Group(NamedTuple):
    """Customers who are alike. A `number` that is not whole counts shares of a server."""

    cls: int
    who: Who
    number: float
    phase: int = 0
    slot: int | None = None  # where their phase is kept, if it is


def by_place(low: Size, high: Size, tag_place: Size = math.inf) -> Iterator[tuple[Who, int]]:
    """How many of the places from `low` up to `high` lie before, at and behind that of the tag."""
    if low < min(high, tag_place):
        yield Who.OTHER, int(min(high, tag_place) - low)
    if low <= tag_place < high:
        yield Who.TAGGED, 1
    if max(low, tag_place + 1) < high:
        yield Who.BEHIND, int(high - max(low, tag_place + 1))


class Discipline(abc.ABC):
    """Who is served at a station with so many `servers`. Those that hold nobody are *free*."""

    def __init__(self, laws: Sequence[Law], servers: Size) -> None:
        self.laws, self.servers = list(laws), servers
        self.with_phases = [cls for cls, law in enumerate(laws) if law.phases > 1]

    @property
    def head(self) -> Size:
        """The count of a class from which the moves stay the same."""
        return self.servers

    def coordinates(self, station: str, counts: Sequence[str]) -> list[Coordinate]:
        """Beside the counts, which have these names."""
        return [Coordinate(f"{counts[cls]}_service") for cls in self.with_phases]

    @abc.abstractmethod
    def encoded(self, x: Room) -> State:
        """The values of its coordinates."""

    @abc.abstractmethod
    def decoded(self, counts: Sequence[int], values: Sequence[Any], free: Size) -> Phases: ...

    @abc.abstractmethod
    def serving(self, x: Room, free: Size) -> Iterator[Group]: ...

    @abc.abstractmethod
    def waiting(self, x: Room, free: Size) -> Iterator[Group]: ...

    @abc.abstractmethod
    def turned(self, x: Room, group: Group, phase: int | None) -> Room:
        """One of the group goes on to this phase. With None, its phase is dropped."""

    @abc.abstractmethod
    def started(self, x: Room, free: Size) -> list[tuple[Room, float]]:
        """Every free server takes up work, with the probabilities of the phases."""

    @abc.abstractmethod
    def begun(self, x: Room) -> Phases:
        """For each class, the phase of every service that has begun."""

    @abc.abstractmethod
    def resumed(self, x: Room, free: Size) -> list[tuple[Room, float]]:
        """From phases as `begun` gives them. Services that have no server stop, at random."""

    def comes_behind(self, tag: Tag, cls: int) -> bool:
        """Whether the place of the tag is counted past a newcomer of this class."""
        return cls == tag.cls and tag.phase is None

    def joined(self, x: Room, cls: int, is_tagged: bool = False) -> Room:
        tag = Tag(cls) if is_tagged else x.tag
        if x.tag and self.comes_behind(x.tag, cls):
            tag = x.tag._replace(behind=x.tag.behind + 1)
        return Room(replaced(x.counts, cls, x.counts[cls] + 1), x.phases, tag)

    def removed(self, x: Room, group: Group) -> Room:
        """Without one of the group."""
        _, phases, tag = x if group.slot is None else self.turned(x, group, None)
        if tag and group.who is not Who.OTHER:
            tag = None if group.who is Who.TAGGED else tag._replace(behind=tag.behind - 1)
        return Room(replaced(x.counts, group.cls, x.counts[group.cls] - 1), phases, tag)
