"""Disciplines under which a service, once begun, goes on. They count the services by phase."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from cqt._types import Size
from cqt.markov._form.space import State
from cqt.markov._stations.nodes import Coordinate
from cqt.markov._stations.room import Discipline, Group, Phases, Room, Tag, Who, by_place


def _splits(total: int, limits: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """All ways to write the total as a sum of terms that keep within these limits."""
    if not limits:
        yield ()
        return
    for first in range(max(total - sum(limits[1:]), 0), min(total, limits[0]) + 1):
        yield from ((first, *rest) for rest in _splits(total - first, limits[1:]))


@functools.lru_cache(4096)
def _drawn(total: int, initial: tuple[float, ...]) -> list[tuple[tuple[int, ...], float]]:
    """So many services by their first phase, with probabilities."""
    outcomes = []
    for added in _splits(total, [total * bool(p) for p in initial]):
        logs = [
            n * math.log(p) - math.lgamma(n + 1) for n, p in zip(added, initial, strict=True) if n
        ]
        outcomes.append((added, math.exp(math.lgamma(total + 1) + sum(logs))))
    return outcomes


@functools.lru_cache(4096)
def _kept(total: int, busy: tuple[int, ...]) -> list[tuple[tuple[int, ...], float]]:
    """So many of these services, chosen at random, with probabilities."""
    ways = math.comb(sum(busy), total)
    return [(kept, math.prod(map(math.comb, busy, kept)) / ways) for kept in _splits(total, busy)]


class FirstCome(Discipline):
    """One class at several servers. Phase 0 is left out of the state, which saves most modes."""

    @property
    def head(self) -> Size:
        return self.servers + bool(self.with_phases)

    def encoded(self, x: Room) -> State:
        return tuple([x.phases[cls][1:] for cls in self.with_phases])

    def decoded(self, counts: Sequence[int], values: Sequence[Any], free: Size) -> Phases:
        phases: list[tuple[int, ...]] = [(int(min(count, free)),) for count in counts]
        for cls, later in zip(self.with_phases, values, strict=True):
            phases[cls] = (phases[cls][0] - sum(later), *later)
            if phases[cls][0] < 0:
                raise ValueError("more servers are busy than there are customers")
        return tuple(phases)

    def _speed(self, x: Room, free: Size) -> float:
        return 1

    def serving(self, x: Room, free: Size) -> Iterator[Group]:
        speed = self._speed(x, free)
        for cls, busy in enumerate(x.phases):
            for phase, number in enumerate(busy):
                if x.tag and x.tag.cls == cls and x.tag.phase == phase:
                    yield Group(cls, Who.TAGGED, speed, phase, phase)
                    number -= 1
                if number:
                    yield Group(cls, Who.OTHER, speed * number, phase, phase)

    def _tag_place(self, x: Room, cls: int) -> Size:
        """Among those of this class who wait."""
        if not (x.tag and self.comes_behind(x.tag, cls)):
            return math.inf
        return x.counts[cls] - sum(x.phases[cls]) - 1 - x.tag.behind

    def waiting(self, x: Room, free: Size) -> Iterator[Group]:
        for cls, count in enumerate(x.counts):
            for who, number in by_place(0, count - sum(x.phases[cls]), self._tag_place(x, cls)):
                yield Group(cls, who, number)

    def turned(self, x: Room, group: Group, phase: int | None) -> Room:
        busy = list(x.phases[group.cls])
        busy[group.phase] -= 1
        if phase is not None:
            busy[phase] += 1
        if group.who is Who.TAGGED:
            x = x._replace(tag=Tag(group.cls, phase=phase))
        return x.with_phases(group.cls, busy)

    def started(self, x: Room, free: Size) -> list[tuple[Room, float]]:
        outcomes, busy = [(x, 1.0)], sum(map(sum, x.phases))
        if busy >= min(free, sum(x.counts)):
            return outcomes
        idle = free - busy
        for cls, count in enumerate(x.counts):
            number = int(min(idle, count - sum(x.phases[cls])))
            if number > 0:
                outcomes = [(z, p * q) for y, p in outcomes for z, q in self._begin(y, cls, number)]
                idle -= number
        return outcomes

    def _begin(self, x: Room, cls: int, number: int) -> Iterator[tuple[Room, float]]:
        """So many of a class begin their services."""
        is_tagged = self._tag_place(x, cls) < number
        for added, chance in _drawn(number, tuple(self.laws[cls].initial.tolist())):
            y = x.with_phases(cls, list(map(operator.add, x.phases[cls], added)))
            if not is_tagged:
                yield y, chance
                continue
            for phase, share in enumerate(added):
                if share:
                    yield y._replace(tag=Tag(cls, phase=phase)), chance * share / number

    def begun(self, x: Room) -> Phases:
        return tuple(tuple(p for p, n in enumerate(busy) for _ in range(n)) for busy in x.phases)

    def resumed(self, x: Room, free: Size) -> list[tuple[Room, float]]:
        pairs = list(zip(x.phases, self.laws, strict=True))
        flat = tuple(begun.count(phase) for begun, law in pairs for phase in range(law.phases))
        outcomes = []
        for kept, chance in _kept(int(min(sum(flat), free)), flat):
            numbers = iter(kept)
            phases = tuple(tuple(next(numbers) for _ in range(law.phases)) for law in self.laws)
            outcomes.append((x._replace(phases=phases), chance))
        return outcomes


class Priority(FirstCome):
    """A free server takes the first class that waits. So the state says who is in service."""

    @property
    def head(self) -> Size:
        return self.servers + 1

    def coordinates(self, station: str, counts: Sequence[str]) -> list[Coordinate]:
        return [Coordinate(f"{station}_service")]

    def encoded(self, x: Room) -> State:
        return (x.phases,)

    def decoded(self, counts: Sequence[int], values: Sequence[Any], free: Size) -> Phases:
        (phases,) = values
        if any(sum(busy) > count for busy, count in zip(phases, counts, strict=True)):
            raise ValueError("more servers are busy than there are customers")
        return phases


class Sharing(FirstCome):
    """All are in service, each with at most one server. So each later phase is a count too."""

    @property
    def head(self) -> Size:
        return self.servers if len(self.laws) == 1 and not self.with_phases else math.inf

    def coordinates(self, station: str, counts: Sequence[str]) -> list[Coordinate]:
        return [
            Coordinate(f"{counts[cls]}_phase{phase}", cls, math.inf)
            for cls in self.with_phases
            for phase in range(1, self.laws[cls].phases)
        ]

    def encoded(self, x: Room) -> State:
        return tuple([number for cls in self.with_phases for number in x.phases[cls][1:]])

    def decoded(self, counts: Sequence[int], values: Sequence[Any], free: Size) -> Phases:
        numbers = iter(values)
        later = [[next(numbers) for _ in self.laws[cls].turns[1:]] for cls in self.with_phases]
        return super().decoded(counts, later, math.inf)

    def _speed(self, x: Room, free: Size) -> float:
        return min(free / max(sum(x.counts), 1), 1)

    def serving(self, x: Room, free: Size) -> Iterator[Group]:
        if x.tag or self.head == math.inf:
            return super().serving(x, free)
        # Without a division, the rates settle to the last bit.
        return iter([Group(0, Who.OTHER, min(x.counts[0], free), 0, 0)] * (x.counts[0] > 0))

    def started(self, x: Room, free: Size) -> list[tuple[Room, float]]:
        return super().started(x, math.inf)

    def resumed(self, x: Room, free: Size) -> list[tuple[Room, float]]:
        return super().resumed(x, math.inf)
