"""Networks of first-come first-served stations, from rates and a routing matrix."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cqt._errors import ConvergenceError, SizeLimitError
from cqt._generators.elimination import reached
from cqt._types import Array, quiet_underflow
from cqt.markov._figures.backend import Backend, Report
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._form.layout import Label, layout_of
from cqt.markov._form.space import Space, State
from cqt.markov._form.state_list import most_states
from cqt.markov._models.model import Model
from cqt.markov._models.network_arguments import transitions_of
from cqt.markov._models.stations import Transitions, blamed
from cqt.markov._reading.rule import Named, Source
from cqt.markov._solving.verdict import Verdict
from cqt.markov._time.passage import PassageTime
from cqt.markov._time.start import Start

# Stations with a capacity are modes while their lengths have up to this many combinations.
_MOST_BOUNDED = 500
# Up to so many stations that all have capacities are listed. More make a tensor train.
_MOST_LISTED = 3
# No count comes near this number of servers.
_NEVER_USED_UP = 10**15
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

    _is_foreign = False

    def __init__(self, transitions: Transitions) -> None:
        self._parts, stations, names = transitions, transitions.stations, transitions.names
        bounded = math.prod(x.capacity + 1 for x in stations if x.capacity < math.inf)
        is_short = bounded <= _MOST_BOUNDED or len(stations) == 1
        queues = [x for x in stations if x.capacity == math.inf or not is_short]
        settles = {names[x.index]: x.head for x in queues if x.head < math.inf}
        self._origin = [x.staff for x in stations]
        unbounded = [names[x.index] for x in queues]
        lengths = math.prod(x.capacity + 1 for x in stations)
        self._is_short = len(stations) <= _MOST_LISTED and lengths <= most_states() / 2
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
        flows = _flows(outside, parts.routing, most)
        with np.errstate(divide="ignore"):  # a station may have no servers
            loads = np.divide(flows, most, out=np.zeros(len(most)), where=flows > 0)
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

    def _begin(self, start: Any, *, is_own: bool) -> tuple[Source, Start]:
        if start is None:
            start = self._empty()
        elif isinstance(start, Distribution) and start._origin and start.axes == self._space.names:
            start = self._restaffed(start)
        else:
            return super()._begin(start, is_own=is_own)
        return self._source, Start(start, self._space)

    def _empty(self) -> Any:
        """With every phase drawn from its law."""
        states, masses = zip(*self._parts.empty_states(), strict=True)
        if len(states) == 1:
            return states[0]
        layout = layout_of(Space(self._space.names, ()), [], states)
        return Distribution._of(GridBackend.of_list(np.array(masses), layout, Report("", 0, 0)))

    def _restaffed(self, start: Distribution) -> Distribution:
        """A distribution of a network with other servers, just after they have become these."""
        for station, staff in zip(self._parts.stations, start._origin, strict=True):
            if staff.phases != station.staff.phases:
                raise ValueError(
                    f"the service at {self._space.names[station.index]} has {station.law.phases} "
                    f"phases, but {staff.phases} in the start; keep the phases, and change rates"
                )
            if staff.servers != station.servers and station.place is not None:
                start = Distribution._of(start._backend.gridded("a start from this distribution"))
                start = start.after(functools.partial(station.restaffed, staff.servers))
        return start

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
            found = pi.after(functools.partial(parts.about_to_join, k))
        # Those who come later do not matter, so the station only drains.
        alone.index, alone.place = 0, None if alone.place is None else 1
        servers = int(min(alone.servers, _NEVER_USED_UP))

        def draining(turn: int, *phases: Any) -> list:
            moves = alone.work((turn + servers, *phases))
            return [((count - servers, *rest), rate) for (count, *rest), rate, _ in moves if turn]

        first = (0, alone.idle)[: len(own)]
        model = Model(Named(draining, own), first, own[0], settles={})
        start = _turns(found, own, servers, first)
        return model.passage_time(lambda turn, *_: turn == 0, start, transitions=draining)


def _turns(found: Distribution, names: list[str], servers: int, served: State) -> Distribution:
    """Of the services that must end before a customer's own begins, and of the phases if any.

    `names` are those of the station's count and phases. All who need not wait are at `served`.
    """
    coordinates = found._summed(tuple(names))
    phases = [c for c in coordinates[1:] if isinstance(c, Label)]
    marginal = found.marginal(names[0])
    indices = [np.arange(servers, len(marginal)), *(np.arange(len(c.labels)) for c in phases)]
    table = found._backend.grid(coordinates, indices)
    ahead, *codes = places = np.nonzero(table > found.error / 1e6)
    layout = [Label(names[0], [0, *(ahead + 1).tolist()], math.inf)]
    layout += [
        Label(c.name, [served[1], *(c.labels[j] for j in codes[0].tolist())]) for c in phases
    ]
    masses, report = np.append(marginal[:servers].sum(), table[places]), Report(found.method, 0, 0)
    return Distribution._of(GridBackend.of_list(masses / masses.sum(), layout, report))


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

    Each argument but `routing` has an entry for each station, as a list or by their labels. A
    single value holds for all stations; a single arrival goes to the first.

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
        How many work at once. With 0, the station is closed, and its customers wait.
    capacity
        The most customers at a station, those in service included. One who finds it full is lost.
        None, or a missing value, stands for no limit.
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
    return QueueingNetwork(transitions_of(arrival, service, routing, servers, capacity, names))
