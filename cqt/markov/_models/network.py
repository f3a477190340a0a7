"""Networks of first-come first-served stations, from rates and a routing matrix."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cqt._errors import ConvergenceError, SizeLimitError
from cqt._generators.elimination import reached
from cqt._types import Array, Size, quiet_underflow
from cqt.markov._figures.backend import Backend, Report
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._form.layout import Label
from cqt.markov._models.labels import aligned
from cqt.markov._models.model import Model
from cqt.markov._models.stations import Arrivals, Station, Transitions, blamed, is_pair
from cqt.markov._reading.rule import Named
from cqt.markov._solving.verdict import Verdict
from cqt.markov._time.passage import PassageTime

# Stations with a capacity are modes while their lengths have up to this many combinations.
_MOST_BOUNDED = 500
# A load this close to 1 is 1.
_ROUNDING = 1e-12


class QueueingNetwork(Model):
    """The `Model` that `network` returns. It also has `waiting_time`.

    Parameters
    ----------
    transitions
        Internal. Build a network with `network`.

    Examples
    --------
    >>> from cqt import markov
    >>> round(markov.network(1, 2, [[0]]).waiting_time(0).mean(), 6)
    0.5
    """

    def __init__(self, transitions: Transitions) -> None:
        self._parts, stations, names = transitions, transitions.stations, transitions.names
        bounded = math.prod(x.capacity + 1 for x in stations if x.capacity < math.inf)
        is_short = bounded <= _MOST_BOUNDED or len(stations) == 1
        queues = [x for x in stations if x.capacity == math.inf or not is_short]
        settles = {
            names[x.index]: head
            for x in queues
            if (
                head := x.capacity
                if x.capacity < math.inf
                else x.servers + (x.place is not None and x.servers > 1)
            )
            < math.inf
        }
        unbounded = [names[x.index] for x in queues]
        super().__init__(Named(transitions, names), transitions.start, unbounded, settles=settles)

    def __reduce__(self) -> tuple:
        return QueueingNetwork, (self._parts,)

    @functools.cached_property
    def _loads(self) -> Verdict | None:
        """By the traffic equations. None where customers can be lost, since those then fail."""
        parts = self._parts
        if any(x.capacity < math.inf for x in parts.stations):
            return None
        most = np.array([x.servers / x.law.mean() for x in parts.stations])
        outside = np.array(
            [parts.sources[k].rate if k in parts.sources else 0 for k in range(len(most))]
        )
        loads = _flows(outside, parts.routing, most) / most
        return Verdict(
            ", and ".join(
                f"the station {parts.names[k]} is overloaded, with a load of {loads[k]:.6g}"
                for k in np.flatnonzero(~(loads < 1 - _ROUNDING)).tolist()
            )
        )

    def _is_stable(self) -> bool:
        return self._loads.is_stable if self._loads else super()._is_stable()

    def _stationary(self, rtol: float | None) -> Backend:
        if self._loads:
            self._loads.require()
        try:
            return super()._stationary(rtol)
        except (ConvergenceError, SizeLimitError) as error:
            if endless := [x.index for x in self._parts.stations if x.servers == math.inf]:
                names = self._space.named(endless)
                error.add_note(f"Try a number of servers at {names} that is never used up.")
            raise

    @quiet_underflow
    def waiting_time(self, station: int | str) -> PassageTime:
        """The time from joining a station until service starts, as a `PassageTime`.

        It is that of all who join in the long run, including those who need not wait.

        Parameters
        ----------
        station
            Its name or number.
        """
        parts = self._parts
        names = parts.names[: len(parts.stations)]
        if isinstance(station, bool) or station not in (*names, *range(len(names))):
            raise ValueError(f"station must be one of {names} or its number, got {station!r}")
        k = names.index(station) if isinstance(station, str) else int(station)
        alone, pi = copy.copy(parts.stations[k]), self.stationary()
        own = [parts.names[place] for place in (k, alone.place) if place is not None]
        with blamed(f"a customer joining {names[k]}"):
            seen = pi.after(functools.partial(parts.joining, k))
        # Those who come later do not matter, so the station only drains.
        alone.index, alone.place = 0, None if alone.place is None else 1
        servers, start = alone.servers, _marginal(seen, own)

        def draining(*x: Any) -> list:
            return [(y, rate) for y, rate, _ in alone.work(x)]

        first = (0, alone.idle)[: len(own)]
        model = Model(Named(draining, own), first, own[0], settles={})
        return model.passage_time(lambda count, *_: count <= servers, start, transitions=draining)


def _marginal(pi: Distribution, names: list[str]) -> Distribution:
    """Of a count, and perhaps of its phases."""
    coordinates = pi._summed(tuple(names))
    phases = [c for c in coordinates[1:] if isinstance(c, Label)]
    sizes = len(pi.marginal(names[0])), *(len(c.labels) for c in phases)
    table = pi._backend.grid(coordinates, list(map(np.arange, sizes)))
    table = table * (table > pi.error / 1e6)
    counts, *codes = found = np.nonzero(table)
    layout = [Label(names[0], counts.tolist(), math.inf)]
    layout += [Label(c.name, [c.labels[j] for j in codes[0].tolist()]) for c in phases]
    report = Report(pi.method, pi.residual, 0)
    return Distribution._of(GridBackend.of_list(table[found] / table.sum(), layout, report))


def _flows(outside: Array, routing: Array, most: Array) -> Array:
    """Into each station, when none passes on more than its `most` (Goodman and Massey)."""
    is_used = reached(scipy.sparse.csr_array(routing), np.flatnonzero(outside))
    is_full = is_used & (most < math.inf)
    for _ in range(len(most) + 1):
        passing = np.eye(len(most)) - (is_used & ~is_full)[:, None] * routing
        try:
            flows = np.linalg.solve(passing.T, outside + np.where(is_full, most, 0) @ routing)
        except np.linalg.LinAlgError:  # nobody leaves
            return np.where(is_used, math.inf, 0)
        is_full &= flows >= most * (1 - _ROUNDING)
    return flows


def _each(given: Any, names: Sequence[str], what: str, default: Any = None) -> list[Any]:
    """One value for all stations, or a list, or a mapping or series by their names."""
    if isinstance(given, Mapping) or (
        hasattr(given, "is_unique") and set(given.index) & set(names)
    ):
        if unknown := [name for name in dict(given) if name not in names]:
            raise ValueError(f"{what} names {unknown[0]!r}, but the stations are {list(names)}")
        return [given.get(name, default) for name in names]
    if isinstance(given, str) or not np.iterable(given):
        return [given] * len(names)
    if len(given := list(given)) != len(names):
        raise ValueError(f"{what} has {len(given)} entries, but there are {len(names)} stations")
    return given


def _as_limit(given: Any, what: str) -> Size:
    if given is None or given == math.inf:
        return math.inf
    if not (isinstance(given, numbers.Real) and given % 1 == 0 and float(given) >= 1):
        raise ValueError(f"{what} must be a whole number of at least 1, got {given!r}")
    return int(float(given))


def _checked_routing(routing: Any, names: Any) -> tuple[Array, list[str]]:
    if names is None and all(isinstance(x, str) for x in getattr(routing, "columns", [0])):
        names = routing.index
    try:
        table = np.atleast_2d(np.asarray(aligned({"routing": routing})["routing"], float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"routing must be a square table of probabilities: {error}") from None
    if table.shape != (len(table),) * 2:
        raise ValueError(f"routing must be square, with a row for each station; got {table.shape}")
    names = [f"q{k}" for k in range(len(table))] if names is None else names
    names = [names] if isinstance(names, str) else list(names)
    if not (all(isinstance(x, str) for x in names) and len(set(names)) == len(names) == len(table)):
        raise ValueError(f"names must be {len(table)} different strings, got {names}")
    for name, row in zip(names, table, strict=True):
        if not (row >= 0).all():
            raise ValueError(
                f"the routing from {name} has {row[~(row >= 0)][0]:g}, which is no probability"
            )
        if row.sum() > 1 + _ROUNDING:
            raise ValueError(f"the routing from {name} sums to {row.sum():.15g}, which is over 1")
    return table, names


def network(
    arrival: Any,
    service: Any,
    routing: ArrayLike,
    *,
    servers: Any = 1,
    capacity: Any = None,
    names: Sequence[str] | None = None,
) -> QueueingNetwork:
    """An open network of first-come first-served stations, as a `Model`.

    Each argument but `routing` has an entry for each station, as a list or by their names. A single
    value holds for all stations; a single arrival goes to the first.

    Parameters
    ----------
    arrival
        From outside: a rate, a `PhaseType` or frozen distribution of the time between arrivals, or
        the pair ``(D0, D1)`` of a Markovian arrival process. 0 or None stands for no arrivals.
    service
        A rate, a `PhaseType`, or a frozen ``scipy.stats`` distribution, which is fitted by one.
    routing
        Entry [i, j] is the probability of going from station i to j. The rest of a row leaves.
    servers
        How many work at once.
    capacity
        The most customers at a station, those in service included. One who finds it full is lost.
    names
        Of the leading coordinates, which count all customers at each station; by default ``q0``,
        ``q1``, .... The phases follow, as ``q0_service`` and ``q0_arrival``, where there are any.

    Examples
    --------
    >>> from cqt.markov import PhaseType, network
    >>> shop = network([0.8, 0], [PhaseType.erlang(2, 1), 0.6], [[0, 1], [0, 0]], servers=[1, 2])
    >>> round(shop.stationary().mean("q0"), 6), round(shop.waiting_time("q0").mean(), 6)
    (3.2, 3.0)
    """
    table, names = _checked_routing(routing, names)
    is_single = is_pair(arrival) or not np.iterable(arrival)
    arrivals = _each({names[0]: arrival} if is_single else arrival, names, "arrival")
    columns = (
        _each(service, names, "service"),
        _each(servers, names, "servers", 1),
        _each(capacity, names, "capacity"),
    )
    stations, sources = [], {}
    for k, (name, law, count, room) in enumerate(zip(names, *columns, strict=True)):
        limits = (
            _as_limit(count, f"the servers of {name}"),
            _as_limit(room, f"the capacity of {name}"),
        )
        with blamed(f"the service at {name}"):
            stations.append(Station(k, law, *limits))
        if not (
            arrivals[k] is None or (isinstance(arrivals[k], numbers.Real) and arrivals[k] == 0)
        ):
            with blamed(f"the arrival at {name}"):
                sources[k] = Arrivals(arrivals[k])
    return QueueingNetwork(Transitions(names, stations, sources, table))
