"""From the arguments of `network` to its plan, with the checks that take several of them."""

import math
from typing import Any

import numpy as np

from cqt._labels import is_missing
from cqt._types import Array, Size
from cqt.markov._stations.arguments import Arguments
from cqt.markov._stations.counted import FirstCome, Priority, Sharing
from cqt.markov._stations.laws import Arrivals, Law
from cqt.markov._stations.nodes import Customer, blamed, positive_entries
from cqt.markov._stations.ordered import Mingled, Preemptive
from cqt.markov._stations.plan import Plan
from cqt.markov._stations.room import Discipline
from cqt.markov._stations.station import Routes, Station
from cqt.markov._stations.traffic import Traffic, deadlock, most_customers
from cqt.markov._stations.wiring import Wiring

_DISCIPLINES = "fcfs", "ps", "priority", "preemptive"


class Assembly:
    """Builds a `Plan`. Tables by class and by station are indexed in that order."""

    def __init__(self, given: Arguments, keywords: dict[str, Any]) -> None:
        self._given, self._names = given, given.names
        self._sources: list[Arrivals] = []
        self._traffic: list[Traffic] = []
        self._laws: list[list[Law]] = []
        self._patience: list[list[float]] = []
        columns = [given.by_class(keywords[x], x) for x in ("arrival", "service", "patience")]
        for cls, row in enumerate(
            zip(*columns, given.populations(keywords["population"]), strict=True)
        ):
            with given.blamed(cls):
                self._add_class(cls, *row)
        self._kinds = given.choices(keywords["discipline"], "discipline", _DISCIPLINES)
        capacities = given.limits(keywords["capacity"], "capacity", 1, math.inf)
        servers = given.limits(keywords["servers"], "servers", 0, 1)
        self._servers = list(map(min, servers, capacities))
        # A capacity that holds everybody is none.
        self._capacities = [
            math.inf if room >= self._most(k) else room for k, room in enumerate(capacities)
        ]
        blocking = given.choices(keywords["blocking"], "blocking", (False, True))
        self._links = sum(x.routing * x.visits[:, None] for x in self._traffic) > 0
        is_bounded = np.isfinite(np.array(self._capacities, float))
        self._blocks = np.outer(blocking, is_bounded) & ~np.eye(len(blocking), dtype=bool) > 0

    def _add_class(self, cls: int, arrival: Any, service: Any, patience: Any, size: Any) -> None:
        given, outside = self._given, np.zeros(len(self._names))
        for k, process in given.arrivals(arrival).items():
            if size is not None:
                raise ValueError(
                    f"it has arrivals at {self._names[k]}, but also a population; the arrival of a "
                    "closed class is None"
                )
            with blamed(f"the arrival at {self._names[k]}"):
                self._sources.append(Arrivals(process, Customer(k, cls), given.count_names(k)[cls]))
            outside[k] = self._sources[-1].rate
        self._traffic.append(Traffic(given.routings[cls], outside, size, self._names))
        self._patience.append(given.patience(patience))
        services = given.by_station(service, "service")
        self._laws.append([self._law(cls, k, x) for k, x in enumerate(services)])

    def _law(self, cls: int, k: int, service: Any) -> Law:
        """One of several classes needs no service where it never comes."""
        traffic = self._traffic[cls]
        is_blank = is_missing(service) or (np.isscalar(service) and service == 0)
        if self._given.classes and is_blank and not (traffic.is_closed or traffic.outside.any()):
            traffic.visits[k] = traffic.routing[:, k].any()
        if self._given.classes and not traffic.visits[k]:
            return Law(1)
        with blamed(f"the service at {self._names[k]}"):
            return Law(service)

    def _most(self, k: int) -> Size:
        """The customers who can be at a station. A start may put any number where nobody comes."""
        return most_customers(self._traffic, [k]) or math.inf

    def plan(self) -> Plan:
        stations = list(map(self._station, range(len(self._names))))
        self._sources.sort(key=lambda source: source.customer[:2])
        plan = Plan(Wiring(stations, self._sources), self._traffic, self._given.classes)
        names = [*plan.wiring.names, *(self._names if self._given.classes else ())]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"two coordinates would be named {twice}; rename a station or a class")
        for cls, traffic in enumerate(self._traffic):
            if traffic.is_closed:
                with self._given.blamed(cls):
                    self._require_no_loss(plan, cls)
        self._require_no_deadlock(stations)
        plan.first_counts  # noqa: B018  (it raises if a population does not fit)
        return plan

    def _station(self, k: int) -> Station:
        visitors = [cls for cls, x in enumerate(self._traffic) if x.visits[k]]
        visitors = visitors if self._given.classes else [0]
        discipline = self._discipline(k, visitors)
        can_wait = self._servers[k] < min(self._capacities[k], self._most(k))
        is_impatient = can_wait and not isinstance(discipline, Sharing)
        patience = [
            x[k] * (is_impatient and cls in visitors) for cls, x in enumerate(self._patience)
        ]
        if isinstance(discipline, Mingled) and len({patience[cls] for cls in visitors}) > 1:
            raise self._unequal(k, "patience", "one patience")
        return Station(
            k,
            self._names[k],
            self._given.count_names(k),
            discipline,
            visitors=visitors,
            routes=self._routes(k, visitors),
            patience=patience,
            capacity=self._capacities[k],
            has_line=bool((self._blocks & self._links)[:, k].any()),
        )

    def _discipline(self, k: int, visitors: list[int]) -> Discipline:
        kind = self._kinds[k]
        servers = self._servers[k]
        laws = [x[k] for x in self._laws]
        if kind == "ps" or servers == math.inf:
            return Sharing(laws, servers)
        if len(visitors) < 2:
            return Preemptive(laws, servers) if servers == 1 else FirstCome(laws, servers)
        if kind != "fcfs":
            return Priority(laws, servers) if kind == "priority" else Preemptive(laws, servers)
        if servers >= min(self._capacities[k], self._most(k)):
            return Sharing(laws, servers)  # nobody ever waits
        rates = [laws[cls].exits[0] for cls in visitors]
        is_exponential = all(law.phases == 1 for law in laws)
        if not (is_exponential and math.isclose(min(rates), max(rates), rel_tol=1e-12)):
            raise self._unequal(k, "service", "one exponential law")
        return Mingled(laws, servers)

    def _unequal(self, k: int, what: str, needed: str) -> ValueError:
        return ValueError(
            f"the {what} at {self._names[k]}: first-come first-served needs {needed} for all "
            "classes, or their order would have to be part of the state. Other laws take the "
            'discipline "ps", "priority" or "preemptive"'
        )

    def _routes(self, k: int, visitors: list[int]) -> Routes:
        routes: list[list[tuple[Customer | None, float]]] = []
        for cls, traffic in enumerate(self._traffic):
            onwards = positive_entries(traffic.routing[k]) if cls in visitors else []
            routes.append(
                [(Customer(j, cls, None, bool(self._blocks[k, j])), p) for j, p in onwards]
            )
            if leaving := float(traffic.exits[k]) if cls in visitors else 1.0:
                routes[-1].append((None, leaving))
        return routes

    def _require_no_loss(self, plan: Plan, cls: int) -> None:
        for station in plan.stations:
            if station.patience[cls]:
                raise ValueError(
                    f"customers who give up at {station.name} would leave a closed class; give "
                    "patience only to open ones"
                )
            if cls in station.visitors and plan.turns_away(station, cls):
                raise ValueError(
                    f"customers who find {station.name} full would leave a closed class; pass "
                    "blocking=True, or raise its capacity"
                )

    def _require_no_deadlock(self, stations: list[Station]) -> None:
        """A station whose customers all give up in time makes room by itself."""
        sticks: Array = np.array([not all(x.patience[cls] for cls in x.visitors) for x in stations])
        capacities: list[Size] = [x.capacity for x in stations]
        blocks = self._blocks & self._links & sticks
        if blocks.any() and (cycle := deadlock(blocks, np.array(capacities), self._traffic)):
            path = " → ".join(self._names[k] for k in [*cycle, cycle[0]])
            raise ValueError(
                f"blocking can deadlock: the stations {path} can all be full and wait for each "
                "other. Raise a capacity or remove it, or switch blocking off at one of them"
            )
