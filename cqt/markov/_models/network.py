"""Networks of stations, from rates and a routing matrix."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._types import quiet_underflow
from cqt.markov._customers.flows import StationaryFlows
from cqt.markov._customers.times import CustomerTimes
from cqt.markov._figures.backend import Backend, Report
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._figures.summary import Summary
from cqt.markov._form.layout import layout_of
from cqt.markov._form.space import Space
from cqt.markov._form.translation import Translation
from cqt.markov._models.model import Model
from cqt.markov._reading.rule import Source
from cqt.markov._sampling.batches import Settings
from cqt.markov._stations.arguments import Arguments
from cqt.markov._stations.assembly import Assembly
from cqt.markov._stations.plan import Plan
from cqt.markov._time.evolution import as_times
from cqt.markov._time.passage import PassageTime
from cqt.markov._time.start import Start


class QueueingNetwork(Model):
    """The `Model` that `network` returns. It also has the figures of its customers.

    Those hold in the long run. A station is given by its name, or by its place from 0.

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

    _is_discrete = False

    def __init__(self, transitions: Plan) -> None:
        self._plan = plan = transitions
        self._origin = plan.wiring
        sums = {x.name: [c.name for c in x.coordinates[: x.leading]] for x in plan.stations}
        self._translation = Translation(
            plan.wiring.names, (), None, sums=sums if plan.classes else {}
        )
        self._adopt(plan.source, plan.start)

    def __reduce__(self) -> tuple:
        return QueueingNetwork, (self._plan,)

    def __repr__(self) -> str:
        plan = self._plan
        facts = [f"{len(plan.stations)} station{'s' * (len(plan.stations) > 1)}"]
        for name, traffic in zip(plan.classes or ["the class"], plan.traffic, strict=True):
            kind = f"closed with {traffic.population} customers" if traffic.is_closed else "open"
            facts.append(f"{name} is {kind}" if plan.classes else kind)
        return f"<Model in {self._time}; {'; '.join(facts)}>"

    def _portable(self, source: Source) -> Source:
        return source

    def _is_stable(self) -> bool:
        if verdict := self._plan.verdict:
            return verdict.is_stable
        return bool(self._plan.product_form) or super()._is_stable()

    def _stationary(self, rtol: float | None) -> Backend:
        if verdict := self._plan.verdict:
            verdict.require()
        self._plan.doubt_the_order(in_the_long_run=True)
        return super()._stationary(rtol)

    def _stated_start(self, start: Any, *, is_own: bool) -> Any:
        """Without a start, every phase is drawn from its law."""
        if is_own:
            self._plan.doubt_the_order(in_the_long_run=False)
        if start is not None:
            return start
        states, masses = zip(*self._plan.wiring.starts(self._plan.first_counts), strict=True)
        if len(states) == 1:
            return states[0]
        layout = layout_of(Space(self._space.names, ()), [], states)
        return Distribution._of(GridBackend.of_list(np.array(masses), layout, Report("", 0, 0)))

    def _handover(self, origin: Any) -> Any:
        if not (origin and origin.names == self._space.names):
            return None
        return self._plan.wiring.handover(origin)

    def _begin(self, start: Any, *, is_own: bool) -> tuple[Source, Start]:
        if isinstance(start, Distribution) and (handover := self._handover(start._origin)):
            start = Distribution._of(start._backend.gridded("a start from this distribution"))
            start = start.after(handover)
        first = Start(self._stated_start(start, is_own=is_own), self._space)
        if is_own and start is not None:
            self._plan.require_possible(first.extremes()[:1] if first.is_one_state else [])
        return self._source, first

    def _flows(self) -> StationaryFlows:
        solved = self._stationary(None)
        known = vars(self).get("_known_flows")
        if not (known and known.solved is solved):
            known = self._known_flows = StationaryFlows(self._plan, solved)
        return known

    def _times(
        self, classes: list[int], samples: Any = None, seed: Any = None, executor: Any = None
    ) -> CustomerTimes:
        settings = Settings.of(samples, seed, executor)
        return CustomerTimes(self._flows(), classes, settings)

    @quiet_underflow
    def throughput(self, station: int | str | None = None, cls: Hashable = None) -> float:
        """The rate of completed services at a station; or without one, of those who leave served.

        Nobody leaves a closed class. If only such are asked for, the first station of each counts.

        Parameters
        ----------
        station
            Its name or number.
        cls
            The name of a class. The default is all together.

        Examples
        --------
        >>> from cqt import markov
        >>> round(markov.network(None, [1, 1], [[0, 1], [1, 0]], population=3).throughput(), 6)
        0.75
        """
        if station is None:
            return float(sum(map(self._flows().finished, self._plan.leaving_classes(cls))))
        own, classes = self._plan.station(station), self._plan.chosen_classes(cls)
        return float(sum(self._flows().served(own, k) for k in classes if k in own.visitors))

    @quiet_underflow
    def summary(self) -> Summary:
        """A table with a row for each station and class. ``pandas.DataFrame`` takes it.

        The utilization is the share of the servers at work. The mean wait is all the time that one
        who joins spends waiting, until served or gone. The last two columns are the shares of all
        who arrive that find the station full, and that give up.
        """
        return self._flows().summary()

    @quiet_underflow
    def waiting_time(self, station: int | str, cls: Hashable = None) -> PassageTime:
        """The time from joining a station until service starts, as a `PassageTime`.

        It is that of all who join, including those who need not wait. With `patience`, it is that
        of one who would not give up. Under priorities or blocking, a large network is sampled.

        Parameters
        ----------
        station
            Its name or number.
        cls
            The name of a class. The default is all together.
        """
        own = self._plan.station(station)
        return PassageTime._of(self._times(self._plan.chosen_classes(cls)).waiting(own))

    @quiet_underflow
    def service_level(self, station: int | str, within: ArrayLike, cls: Hashable = None) -> Any:
        """The share of all who arrive whose service starts within a time.

        Those who are lost or give up count as not served.

        Parameters
        ----------
        station
            Its name or number.
        within
            A time or an array of times.
        cls
            The name of a class. The default is all together.

        Examples
        --------
        >>> from cqt import markov
        >>> centre = markov.network(10, 1 / 4, [[0]], servers=42, patience=1 / 2)
        >>> round(float(centre.service_level(0, 1 / 3)), 4)
        0.8416
        """
        own = self._plan.station(station)
        times = as_times(within, may_be_infinite=True, name="within")
        return self._times(self._plan.chosen_classes(cls)).service_level(own, times)[()]

    @quiet_underflow
    def sojourn_time(
        self,
        cls: Hashable = None,
        *,
        samples: int | None = None,
        seed: Any = None,
        executor: Any = None,
    ) -> PassageTime:
        """The time from entering the network to leaving it served, as a `PassageTime`.

        In a closed class, it is the time from one arrival at its first station to the next. It is
        exact where that is quick. Otherwise customers are sampled, each from the exact distribution
        that it finds, and ``.method`` says so. The mean is exact wherever Little's law gives it.

        Parameters
        ----------
        cls
            The name of a class. The default is all open ones together, or the one closed class.
        samples
            How many customers, if they are sampled. The default gives the 99th percentile to 1%.
        seed
            Whatever `numpy.random.default_rng` takes. Without one, a fixed one is used.
        executor
            Runs the batches: a pool of ``concurrent.futures``, or a Dask client.

        Examples
        --------
        >>> from cqt import markov
        >>> time = markov.network(1, [2, 3], [[0, 1], [0, 0]]).sojourn_time()
        >>> print(f"{time.mean():.4f} {time.ppf(0.99):.4f}")
        1.5000 5.2958
        """
        classes = self._plan.leaving_classes(cls)
        if len(classes) > 1 and self._plan.traffic[classes[0]].is_closed:
            raise ValueError(
                f"each closed class has its own cycle; name one of {self._plan.classes}"
            )
        return PassageTime._of(self._times(classes, samples, seed, executor).sojourn())


@quiet_underflow
def network(
    arrival: Any,
    service: Any,
    routing: Any,
    *,
    servers: Any = 1,
    capacity: Any = None,
    names: Sequence[str] | None = None,
    patience: Any = None,
    discipline: Any = "fcfs",
    blocking: Any = False,
    population: Any = None,
    classes: Sequence[Hashable] | None = None,
) -> QueueingNetwork:
    """A network of stations, open or closed, as a `Model`.

    Most arguments have an entry for each station, as a list or by their labels. A single value
    holds for all stations; a single arrival goes to the first.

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
        How many work at once, or ``math.inf``. With 0, it is closed, and its customers wait.
    capacity
        The most customers at a station, those in service included. One who finds it full is lost.
        None, or a missing value, stands for no limit.
    names
        Of the leading coordinates, which count all customers at each station; by default ``q0``,
        ``q1``, .... The phases follow, as ``q0_service`` and ``q0_arrival``, where there are any.
    patience
        The rate at which each waiting customer gives up, and leaves the network.
    discipline
        ``"fcfs"``; ``"ps"`` for processor sharing; ``"priority"``; or ``"preemptive"``, under which
        a service is resumed later. Earlier classes go first.
    blocking
        Whether one who has finished here, and finds the next station full, keeps the server until
        there is room. The first blocked moves first. Arrivals from outside are still lost.
    population
        The customers of a closed class, whose `arrival` is None.
    classes
        Their names. `arrival`, `service`, `routing`, `patience` and `population` may then be
        mappings from a class to what they take for one. The coordinates are ``q0_a``, ``q0_b``,
        ..., and in a figure ``q0`` is their sum.

    Examples
    --------
    >>> from cqt.markov import PhaseType, network
    >>> shop = network([0.8, 0], [PhaseType.erlang(2, 1), 0.6], [[0, 1], [0, 0]], servers=[1, 2])
    >>> round(shop.stationary().mean("q0"), 6), round(shop.waiting_time("q0").mean(), 6)
    (3.2, 3.0)
    """
    keywords = {
        "arrival": arrival,
        "service": service,
        "servers": servers,
        "capacity": capacity,
        "patience": patience,
        "discipline": discipline,
        "blocking": blocking,
        "population": population,
    }
    return QueueingNetwork(Assembly(Arguments(routing, names, classes), keywords).plan())
