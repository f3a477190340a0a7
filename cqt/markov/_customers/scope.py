"""The part of a network that can matter to a tagged customer."""

import functools
import math
from collections.abc import Mapping, Sequence

from cqt.markov._form.space import Row, State
from cqt.markov._stations.counted import Sharing
from cqt.markov._stations.nodes import Customer, End
from cqt.markov._stations.plan import Plan
from cqt.markov._stations.station import Goal, Station
from cqt.markov._stations.wiring import Moves, Wiring

# All states in which the time has ended alike are one.
ENDS = {end: (0, end) for end in End}


class Scope:
    """For these `customers`, until the `goals`. `only` is their station, if no other matters."""

    def __init__(
        self, plan: Plan, customers: Sequence[Customer], goals: Mapping[int, Goal]
    ) -> None:
        self._plan, self._goals = plan, goals
        self.last = max(x.cls for x in customers)
        self.only = self._only_station(customers)
        self._may_skip_sources = plan.is_in_order

    def take_in_all(self) -> None:
        self.only, self._may_skip_sources = None, False

    def _only_station(self, customers: Sequence[Customer]) -> Station | None:
        k, *others = {x.to for x in customers}
        station = self._plan.stations[k]
        is_wait = self._goals.get(k) in (Goal.SERVICE, Goal.PATIENT_SERVICE)
        goes_on = any(to for x in customers for to, _ in station.routes[x.cls])
        if others or station.blocks or (goes_on and not is_wait):
            return None
        classes = (self._plan.traffic[cls] for cls in self.rivals(station))
        return None if any(x.routing[x.visits, k].any() for x in classes) else station

    def rivals(self, station: Station) -> list[int]:
        """The classes whose later arrivals matter at this station."""
        if isinstance(station.discipline, Sharing):
            return station.visitors if station.servers < math.inf else []
        if station.serves_in_turn:
            return []
        return [cls for cls in station.visitors if cls < self.last or station.capacity < math.inf]

    @functools.cached_property
    def live(self) -> list[int]:
        wiring, only = self._plan.wiring, self.only
        if only is None:
            return list(range(len(wiring.stations if self._may_skip_sources else wiring.nodes)))
        sources = enumerate(wiring.sources, len(wiring.stations))
        wanted = [(only.index, cls) for cls in self.rivals(only)]
        return [only.index, *(node for node, x in sources if x.customer[:2] in wanted)]

    @property
    def live_places(self) -> list[int]:
        return sorted(place for node in self.live for place in self._plan.wiring.places[node])

    @functools.cached_property
    def wiring(self) -> Wiring:
        return self._plan.wiring.tagged(self._goals, self.live)

    def collapsed(self, moves: Moves, row: Row, factor: float = 1) -> Row:
        """Adds the moves to the row."""
        for state, rate in moves:
            key = ENDS[end] if (end := self.wiring.end_of(state)) else state
            row[key] = row.get(key, 0.0) + rate * factor
        return row

    def rule(self, state: State) -> Row:
        return {} if isinstance(state[-1], End) else self.collapsed(self.wiring(*state), {})
