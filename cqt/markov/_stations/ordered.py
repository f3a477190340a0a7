"""Disciplines under which the place of a customer says whether it is served."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

from cqt._types import Size
from cqt.markov._form.space import State
from cqt.markov._stations.room import Discipline, Group, Phases, Room, Tag, Who, by_place


class Preemptive(Discipline):
    """The first classes have the servers, and the others resume later. It also serves one class.

    A class keeps a phase for each server, in the order of its customers. The phase of a customer
    who is yet to come is drawn in advance, so that it does not depend on the count.
    """

    def encoded(self, x: Room) -> State:
        kept = [x.phases[cls] for cls in self.with_phases]
        return tuple([phases[0] for phases in kept] if self.servers == 1 else kept)

    def decoded(self, counts: Sequence[int], values: Sequence[Any], free: Size) -> Phases:
        phases: list[tuple[int, ...]] = [()] * len(counts)
        for cls, value in zip(self.with_phases, values, strict=True):
            phases[cls] = (value,) if self.servers == 1 else value
        return tuple(phases)

    def _groups(self, x: Room, cls: int, low: int, high: int) -> Iterator[Group]:
        """Of the customers of a class at these places."""
        phases, is_here = x.phases[cls], x.tag and x.tag.cls == cls
        tag_place = x.counts[cls] - 1 - x.tag.behind if x.tag and is_here else math.inf
        for slot in range(low, min(high, len(phases))):
            for who, _ in by_place(slot, slot + 1, tag_place):
                yield Group(cls, who, 1, phases[slot], slot)
        for who, number in by_place(max(low, len(phases)), high, tag_place):
            yield Group(cls, who, number)

    def _served(self, x: Room, free: Size) -> Iterator[tuple[int, int]]:
        for cls, count in enumerate(x.counts):
            number = int(min(count, free))
            free -= number
            yield cls, number

    def serving(self, x: Room, free: Size) -> Iterator[Group]:
        for cls, number in self._served(x, free):
            if number:
                yield from self._groups(x, cls, 0, number)

    def waiting(self, x: Room, free: Size) -> Iterator[Group]:
        for cls, number in self._served(x, free):
            yield from self._groups(x, cls, number, x.counts[cls])

    def turned(self, x: Room, group: Group, phase: int | None) -> Room:
        assert group.slot is not None
        phases = list(x.phases[group.cls])
        phases[group.slot : group.slot + 1] = [] if phase is None else [phase]
        return x.with_phases(group.cls, phases)

    def started(self, x: Room, free: Size) -> list[tuple[Room, float]]:
        outcomes = [(x, 1.0)]
        for cls in self.with_phases:
            for _ in range(len(x.phases[cls]), int(self.servers)):
                outcomes = [
                    (y.with_phases(cls, [*y.phases[cls], phase]), chance * share)
                    for y, chance in outcomes
                    for phase, share in self.laws[cls].starts
                ]
        return outcomes

    def begun(self, x: Room) -> Phases:
        return tuple(phases[:count] for phases, count in zip(x.phases, x.counts, strict=True))

    def resumed(self, x: Room, free: Size) -> list[tuple[Room, float]]:
        widths = [self.servers * (law.phases > 1) for law in self.laws]
        choices = [
            itertools.combinations(begun, int(min(len(begun), width)))
            for begun, width in zip(x.phases, widths, strict=True)
        ]
        kept = list(itertools.product(*choices))
        return [(x._replace(phases=phases), 1 / len(kept)) for phases in kept]


class Mingled(Preemptive):
    """First come first served, for classes with one exponential law.

    The state does not keep their order. Each place goes to a class in proportion to its count.
    """

    @property
    def head(self) -> Size:
        return math.inf

    def comes_behind(self, tag: Tag, cls: int) -> bool:
        return True

    def _mixed(self, x: Room, low: Size, high: Size) -> Iterator[Group]:
        others, tag_place = list(x.counts), math.inf
        if x.tag:
            others[x.tag.cls] -= 1
            tag_place = sum(others) - x.tag.behind
        for who, number in by_place(low, high, tag_place):
            if x.tag and who is Who.TAGGED:
                yield Group(x.tag.cls, who, 1)
            else:
                shares = enumerate(count / sum(others) for count in others)
                yield from (Group(cls, who, number * share) for cls, share in shares if share)

    def serving(self, x: Room, free: Size) -> Iterator[Group]:
        return self._mixed(x, 0, min(sum(x.counts), free))

    def waiting(self, x: Room, free: Size) -> Iterator[Group]:
        return self._mixed(x, free, sum(x.counts))
