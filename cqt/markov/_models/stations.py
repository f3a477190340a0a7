"""The parts of a queueing network, checked, and the transitions that they make.

A state has the number at each station, then the phases of the services, then those of the sources.
A single server holds the phase of its next service while it is idle. Several are counted by phase,
from phase 1 on. The rest of the busy ones are in phase 0, which saves most of the modes.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import numbers
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt._errors import QTError
from cqt._generators.elimination import closed_classes, stationary_row
from cqt._inputs import as_matrix
from cqt._labels import aligned, is_frame
from cqt._types import Array, Size
from cqt.markov._form.space import State, replaced
from cqt.markov._laws.phase_type import PRINTED, PhaseType, exit_rates


@contextlib.contextmanager
def blamed(part: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        # The class of a foreign error may take other arguments.
        plain = TypeError if isinstance(error, TypeError) else ValueError
        kind: Any = type(error) if isinstance(error, QTError) else plain
        raise kind(f"{part}: {error}") from None


def _entries(row: Array) -> list[tuple[int, float]]:
    return [(k, x) for k, x in enumerate(row.tolist()) if x > 0]


def _as_law(given: Any) -> PhaseType:
    if isinstance(given, PhaseType):
        if given.cdf(0):
            raise ValueError(
                f"its time is 0 with a probability of {given.cdf(0):g}, but must be positive; let "
                "the routing pass by the station in that share of cases"
            )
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
    return all(map(_is_matrix, given))


def _is_matrix(X: Any) -> bool:
    has_rows = isinstance(X, Sequence | np.ndarray) and len(X) > 0
    return is_frame(X) or (has_rows and np.ndim(X[0]) == 1)


def _splits(total: int, limits: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """All ways to write the total as a sum of terms that keep within these limits."""
    if not limits:
        yield ()
        return
    for first in range(max(total - sum(limits[1:]), 0), min(total, limits[0]) + 1):
        yield from ((first, *rest) for rest in _splits(total - first, limits[1:]))


@functools.lru_cache(4096)
def _changed(
    busy: tuple[int, ...], total: int, initial: tuple[float, ...]
) -> list[tuple[Any, float]]:
    """The servers in each phase once `total` are busy, with probabilities."""
    change, outcomes = total - sum(busy), list[tuple[Any, float]]()
    if change >= 0:
        for added in _splits(change, [change * bool(p) for p in initial]):
            ways = math.factorial(change) // math.prod(map(math.factorial, added))
            chance = ways * math.prod(map(pow, initial, added))
            outcomes.append((tuple(map(operator.add, busy, added)), chance))
    else:
        for kept in _splits(total, busy):
            outcomes.append(
                (kept, math.prod(map(math.comb, busy, kept)) / math.comb(sum(busy), total))
            )
    return outcomes


class Arrivals:
    """A Markovian arrival process. `place` is that of its phase, if it has several."""

    place: int | None = None

    def __init__(self, given: Any) -> None:
        if is_pair(given):
            pair = aligned({"D0": given[0], "D1": given[1]}, are_alike=True)
            D0, D1 = (as_matrix(X, name) + 0.0 for name, X in pair.items())
            exits = exit_rates(D0, "D0")
            if D1.shape != D0.shape or np.iscomplexobj(D1) or D1.min() < 0:
                raise ValueError(
                    f"D1 must hold rates that are not negative, in the shape {D0.shape}"
                )
            if (wrong := np.abs(D1.sum(axis=1) - exits) > -PRINTED * D0.diagonal()).any():
                raise ValueError(f"row {wrong.argmax()} of D0 + D1 does not sum to 0")
            law = None
        else:
            law = _as_law(given)
            D0, D1 = law.generator, np.outer(law._exits, law.initial)
        members, *more = closed_classes((D0 > 0) | (D1 > 0))
        if more:
            raise ValueError("its phases have several closed classes")
        shares = stationary_row((D0 + D1)[np.ix_(members, members)])
        self.rate, self.first = float(shares @ D1[members].sum(axis=1)), int(members[0])
        # At time 0 a renewal process begins a gap, and any other is in its long-run phases.
        self.starts = _entries(law.initial if law else np.bincount(members, shares))
        self.turns, self.arrivals = list(map(_entries, D0)), list(map(_entries, D1))


class Staff(NamedTuple):
    """What it takes to read the phases of a station off a state."""

    servers: Size
    phases: int


class Station:
    """The moves of one station. `place` is that of its phases, if its service has several."""

    place: int | None = None

    def __init__(self, index: int, service: Any, servers: Size, capacity: Size) -> None:
        self.index, self.law, self.capacity = index, _as_law(service), capacity
        self.servers, self._exits = min(servers, capacity), self.law._exits.tolist()
        self._turns, self._starts = (
            list(map(_entries, self.law.generator)),
            _entries(self.law.initial),
        )
        self.staff = Staff(self.servers, self.law.phases)
        self.idle = self._starts[0][0] if self.servers == 1 else (0,) * (self.law.phases - 1)
        if self.servers == math.inf and self.law.phases > 1:
            raise ValueError(
                "with endless servers it must be exponential; give a number of servers"
            )

    @property
    def head(self) -> Size:
        """The count from which its rates stay the same."""
        if self.capacity < math.inf:
            return self.capacity
        return self.servers + (self.place is not None and self.servers > 1)

    @property
    def idle_phases(self) -> list[tuple[Any, float]]:
        """What its phases are while it is empty, with probabilities."""
        return self._starts if self.servers == 1 else [(self.idle, 1.0)]

    def _busy(self, x: State, servers: Size) -> list[int]:
        """How many of so many servers are at work in each phase."""
        assert self.place is not None
        count, phases = min(x[self.index], servers), x[self.place]
        if servers == 1:
            return [count * (k == phases) for k in range(self.law.phases)]
        if count < sum(phases):
            raise ValueError("more servers are busy than there are customers")
        return [count - sum(phases), *phases]

    def restaffed(self, servers: Size, *x: Any) -> list[tuple[State, float]]:
        """From a state with so many servers to those with its own, with probabilities.

        Those who start draw their phases from the law. Those who stop are chosen at random.
        """
        assert self.place is not None
        before, total = tuple(self._busy(x, servers)), int(min(x[self.index], self.servers))
        outcomes: list[tuple[Any, float]] = _changed(
            before, total, tuple(self.law.initial.tolist())
        )
        if self.servers != 1:
            outcomes = [(busy[1:], chance) for busy, chance in outcomes]
        elif x[self.index]:
            outcomes = [(busy.index(1), chance) for busy, chance in outcomes]
        else:
            outcomes = self.idle_phases
        return [(replaced(x, self.place, phases), chance) for phases, chance in outcomes]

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

    def joined(self, x: State) -> list[tuple[State, float]]:
        """With probabilities. There must be room."""
        count = x[self.index]
        y = replaced(x, self.index, count + 1)
        is_served = self.place is not None and self.servers > 1 and count < self.servers
        return self._begun(y, 0) if is_served else [(y, 1.0)]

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
        else:
            phases = [pair for pair in enumerate(self._busy(x, self.servers)) if pair[1]]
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

    def empty_states(self) -> list[tuple[State, float]]:
        """Those of time 0, with their probabilities."""
        choices = [[(0, 1.0)] for _ in self.stations]
        choices += [x.idle_phases for x in self.stations if x.place is not None]
        choices += [x.starts for x in self.sources.values() if x.place is not None]
        outcomes = (zip(*pairs, strict=True) for pairs in itertools.product(*choices))
        return [(state, math.prod(chances)) for state, chances in outcomes]

    def _moves(
        self, x: State, stations: Iterable[int]
    ) -> Iterator[tuple[State, float, int | None]]:
        """Of all sources and of these stations, with the station that a customer heads for, if any.

        That customer is not yet counted there.
        """
        for k, source in self.sources.items():
            place = source.place
            for phase, rate in source.arrivals[0 if place is None else x[place]]:
                yield x if place is None else replaced(x, place, phase), rate, k
            if place is not None:
                yield from ((replaced(x, place, j), r, None) for j, r in source.turns[x[place]])
        for j in stations:
            for y, rate, has_left in self.stations[j].work(x):
                yield y, rate * self._exits[j] if has_left else rate, None
                for k, share in self._routes[j] if has_left else ():
                    yield y, rate * share, k

    def __call__(self, *x: Any) -> list[tuple[State, float]]:
        row = []
        for y, rate, k in self._moves(x, range(len(self.stations))):
            if k is None or y[k] >= self.stations[k].capacity:
                row.append((y, rate))
            else:
                row += [(z, rate * share) for z, share in self.stations[k].joined(y)]
        return row

    def about_to_join(self, k: int, *x: Any) -> list[tuple[State, float]]:
        """The states that customers find who join this station."""
        moves = self._moves(x, np.flatnonzero(self.routing[:, k]).tolist())
        return [(y, rate) for y, rate, j in moves if j == k and y[k] < self.stations[k].capacity]
