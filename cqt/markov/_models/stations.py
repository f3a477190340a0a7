"""The parts of a queueing network, checked, and the transitions that they make.

A state has the number at each station, then the phases of the services, then those of the sources.
A single server holds the phase of its next service while it is idle. Several are counted by phase,
from phase 1 on. The rest of the busy ones are in phase 0, which saves most of the modes.
"""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cqt._generators.elimination import closed_classes, stationary_row
from cqt._inputs import as_matrix
from cqt._types import Array, Size
from cqt.markov._form.space import State, replaced
from cqt.markov._laws.phase_type import PhaseType, exit_rates

Moves = Iterator[tuple[State, float]]


@contextlib.contextmanager
def blamed(part: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"{part}: {error}") from None


def _entries(row: Array) -> list[tuple[int, float]]:
    return [(k, x) for k, x in enumerate(row.tolist()) if x > 0]


def _as_law(given: Any) -> PhaseType:
    if isinstance(given, PhaseType):
        return given
    if hasattr(given, "moment"):
        return PhaseType.fit(given)
    if not isinstance(given, numbers.Real):
        raise TypeError(f"it must be a rate, a PhaseType or a frozen distribution, got {given!r}")
    if not 0 < float(given) < math.inf:
        raise ValueError(f"its rate is {given}, but must be positive and finite")
    return PhaseType([1], [[-float(given)]])


def is_pair(given: Any) -> bool:
    """Whether it is two matrices."""
    if not (isinstance(given, Sequence | np.ndarray) and len(given) == 2):
        return False
    rows = [X[0] for X in given if isinstance(X, Sequence | np.ndarray) and len(X)]
    return len(rows) == 2 and all(np.ndim(row) == 1 for row in rows)


class Arrivals:
    """A Markovian arrival process. `place` is that of its phase, if it has several."""

    place: int | None = None

    def __init__(self, given: Any) -> None:
        if is_pair(given):
            D0, D1 = (as_matrix(X, name) + 0.0 for X, name in zip(given, ("D0", "D1"), strict=True))
            exits = exit_rates(D0, "D0")
            if D1.shape != D0.shape or np.iscomplexobj(D1) or D1.min() < 0:
                raise ValueError(
                    f"D1 must hold rates that are not negative, in the shape {D0.shape}"
                )
            if (wrong := np.abs(D1.sum(axis=1) - exits) > -1e-9 * D0.diagonal()).any():
                raise ValueError(f"row {wrong.argmax()} of D0 + D1 does not sum to 0")
        else:
            law = _as_law(given)
            D0, D1 = law.generator, np.outer(law._exits, law.initial)
        members, *more = closed_classes(D0 + D1 > 0)
        if more:
            raise ValueError("its phases have several closed classes")
        shares = stationary_row((D0 + D1)[np.ix_(members, members)])
        self.rate, self.first = float(shares @ D1[members].sum(axis=1)), int(members[0])
        self.turns, self.arrivals = list(map(_entries, D0)), list(map(_entries, D1))


class Station:
    """`place` is that of its phases, if its service has several."""

    place: int | None = None

    def __init__(self, index: int, service: Any, servers: Size, capacity: Size) -> None:
        self.index, self.law, self.capacity = index, _as_law(service), capacity
        self.servers, self._exits = min(servers, capacity), self.law._exits.tolist()
        self._turns, self._starts = (
            list(map(_entries, self.law.generator)),
            _entries(self.law.initial),
        )
        self.idle = self._starts[0][0] if self.servers == 1 else (0,) * (self.law.phases - 1)
        if self.servers == math.inf and self.law.phases > 1:
            raise ValueError(
                "with endless servers it must be exponential; give a number of servers"
            )

    def _turned(self, x: State, old: int, new: int) -> State:
        """One server changes its phase. One that is counted in none is in phase 0."""
        assert self.place is not None
        if self.servers == 1:
            return replaced(x, self.place, new)
        counts = [n - (k == old) + (k == new) for k, n in enumerate(x[self.place], 1)]
        return replaced(x, self.place, tuple(counts))

    def _begun(self, x: State, old: int) -> list[tuple[State, float]]:
        """One server draws the phase of its next service."""
        return [(self._turned(x, old, phase), share) for phase, share in self._starts]

    def joined(self, x: State) -> Moves:
        """With probabilities; none if the station is full."""
        if (count := x[self.index]) < self.capacity:
            y = replaced(x, self.index, count + 1)
            is_served = self.place is not None and self.servers > 1 and count < self.servers
            yield from self._begun(y, 0) if is_served else [(y, 1.0)]

    def work(self, x: State) -> Iterator[tuple[State, float, bool]]:
        """With rates, and whether a customer has left."""
        if not (count := x[self.index]):
            return
        left, place = replaced(x, self.index, count - 1), self.place
        if place is None:
            yield left, self._exits[0] * min(count, self.servers), True
            return
        if is_single := self.servers == 1:
            phases = [(x[place], 1)]
        elif (rest := min(count, self.servers) - sum(x[place])) < 0:
            raise ValueError("more servers are busy than there are customers")
        else:
            phases = [pair for pair in enumerate((rest, *x[place])) if pair[1]]
        for phase, busy in phases:
            for following, rate in self._turns[phase]:
                yield self._turned(x, phase, following), busy * rate, False
            if rate := busy * self._exits[phase]:
                goes_on = is_single or count > self.servers
                for y, share in (
                    self._begun(left, phase) if goes_on else [(self._turned(left, phase, 0), 1)]
                ):
                    yield y, rate * share, True


class Transitions:
    """The transition function, with the names of its coordinates and its start."""

    def __init__(
        self,
        names: Sequence[str],
        stations: list[Station],
        sources: dict[int, Arrivals],
        routing: Array,
    ) -> None:
        self.stations, self.sources, self.routing = stations, sources, routing
        self._routes, rests = list(map(_entries, routing)), 1 - routing.sum(axis=1)
        self._exits = (rests * (rests > 1e-12)).tolist()
        self.names, self.start = list(names), list[Any]([0] * len(names))
        for k, station in enumerate(stations):
            if station.law.phases > 1:
                station.place = self._added(f"{names[k]}_service", station.idle)
        for k, source in sources.items():
            if len(source.turns) > 1:
                source.place = self._added(f"{names[k]}_arrival", source.first)

    def _added(self, name: str, first: Any) -> int:
        self.names.append(name)
        self.start.append(first)
        return len(self.names) - 1

    def _all(self, x: State) -> Iterator[tuple[State, float, int | None]]:
        """With the station that a customer has joined, if any."""

        def sent(y: State, rate: float, k: int) -> list[tuple[State, float, int | None]]:
            found: list = [(z, rate * share, k) for z, share in self.stations[k].joined(y)]
            return found or [(y, rate, None)]

        for k, source in self.sources.items():
            place = source.place
            for phase, rate in source.arrivals[0 if place is None else x[place]]:
                yield from sent(x if place is None else replaced(x, place, phase), rate, k)
            if place is not None:
                yield from ((replaced(x, place, j), r, None) for j, r in source.turns[x[place]])
        for station, routes, out in zip(self.stations, self._routes, self._exits, strict=True):
            for y, rate, has_left in station.work(x):
                yield y, rate * out if has_left else rate, None
                for k, share in routes if has_left else ():
                    yield from sent(y, rate * share, k)

    def __call__(self, *x: Any) -> list[tuple[State, float]]:
        return [(y, rate) for y, rate, _ in self._all(x)]

    def joining(self, station: int, *x: Any) -> list[tuple[State, float]]:
        return [(y, rate) for y, rate, joined in self._all(x) if joined == station]
