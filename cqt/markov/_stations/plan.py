"""A whole network, and all that is known of it without a solve."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from cqt._errors import SizeLimitError, warn_accuracy
from cqt._types import Array, Size
from cqt.markov._form.factored import FactoredChain
from cqt.markov._form.space import Space, State
from cqt.markov._form.state_list import most_states
from cqt.markov._reading.rule import CheckedRule, Source
from cqt.markov._solving.product_form import ProductForm
from cqt.markov._solving.sites import Site
from cqt.markov._solving.verdict import Verdict
from cqt.markov._stations.counted import Priority, Sharing
from cqt.markov._stations.ordered import Mingled
from cqt.markov._stations.station import Station
from cqt.markov._stations.tables import tables_of
from cqt.markov._stations.traffic import ROUNDING, Traffic, capped_flows, sure_flows
from cqt.markov._stations.wiring import Wiring

# Counts with a capacity are modes while they have up to this many combinations.
_MOST_BOUNDED = 500
# Up to so many stations that all have capacities are listed. More make a tensor train.
_MOST_LISTED = 3


class Plan:
    """The `wiring`, and the `traffic` of each class. Without `classes`, there is one."""

    def __init__(
        self, wiring: Wiring, traffic: Sequence[Traffic], classes: Sequence[Hashable]
    ) -> None:
        self.wiring = wiring
        self.traffic = list(traffic)
        self.classes = list(classes)
        self.stations = wiring.stations
        self.has_blocking = any(x.blocks for x in self.stations)

    def __reduce__(self) -> tuple:
        return Plan, (self.wiring, self.traffic, self.classes)

    @functools.cached_property
    def first_counts(self) -> list[list[int]]:
        """By station and class. Each population fills the first stations that it visits."""
        counts = np.zeros((len(self.stations), len(self.traffic)), int)
        for cls, traffic in enumerate(self.traffic):
            rest = traffic.population or 0
            for k in np.flatnonzero(traffic.visits):
                counts[k, cls] = min(rest, self.stations[k].capacity - counts[k].sum())
                rest -= counts[k, cls]
            if rest:
                raise ValueError(f"the capacities leave no room for {rest} of the population")
        return counts.tolist()

    @functools.cached_property
    def start(self) -> State:
        """A state that the chain comes back to."""
        owns = [
            x.filled(own)[0][0] for x, own in zip(self.stations, self.first_counts, strict=True)
        ]
        return self.wiring.joined([*owns, *(x.recurrent for x in self.wiring.sources)])

    @functools.cached_property
    def _bounds(self) -> dict[int, Size]:
        """The largest value of each count, by its place."""
        bounds = {}
        for station in self.stations:
            for place, c in zip(
                self.wiring.places[station.index], station.coordinates, strict=True
            ):
                if c.cls is not None:
                    population = self.traffic[c.cls].population
                    most = min(math.inf if population is None else population, station.capacity)
                    bounds[place] = most if c.cls in station.visitors else 0
        return bounds

    def _counts_of(self, *, closed: bool) -> list[int]:
        classes = [cls for cls, x in enumerate(self.traffic) if x.is_closed == closed]
        return [k for k in self._bounds if self.wiring.coordinates[k].cls in classes]

    @functools.cached_property
    def _placings(self) -> float:
        """Of the closed classes, at most."""
        count = 1
        for cls, traffic in enumerate(self.traffic):
            if size := traffic.population:
                own = [
                    k
                    for k, x in self._bounds.items()
                    if x and self.wiring.coordinates[k].cls == cls
                ]
                in_a_box = math.prod(self._bounds[k] + 1 for k in own)
                count *= min(math.comb(size + len(own) - 1, size), in_a_box)
        return count

    @property
    def is_short(self) -> bool:
        rooms = math.prod(self._bounds[k] + 1.0 for k in self._counts_of(closed=False))
        is_listed = len(self.stations) <= _MOST_LISTED or self.has_blocking or rooms == 1
        return is_listed and rooms < math.inf and int(rooms) * self._placings <= most_states() / 2

    @functools.cached_property
    def source(self) -> Source:
        """Counts that have few combinations are modes, and all others are queues."""
        bounds, closed = self._bounds, self._counts_of(closed=True)
        capped = [k for k in self._counts_of(closed=False) if bounds[k] < math.inf]
        modes = {k for k, bound in bounds.items() if not bound}
        if math.prod(bounds[k] + 1 for k in capped) <= _MOST_BOUNDED or len(self.stations) == 1:
            modes.update(capped)
        if self._placings <= most_states() / 2:
            modes.update(closed)
        space = Space(self.wiring.names, sorted(set(bounds) - modes))
        heads = {
            k: math.inf if k in closed else self.wiring.coordinates[k].head for k in space.queues
        }
        rule = CheckedRule(self.wiring, space, "the network", is_discrete=False)
        return Source(rule, space, settles=heads, known=self)

    def tables(self) -> FactoredChain | None:
        """A release can pass through any number of stations, so blocking has no short tables."""
        if math.inf in self.source.settles.values():
            raise SizeLimitError("some rates never settle")
        return None if self.has_blocking else tables_of(self.wiring, self.source.space, self.start)

    def station(self, given: Any) -> Station:
        names = [x.name for x in self.stations]
        is_label = isinstance(given, str | numbers.Integral) and not isinstance(given, bool)
        if not (is_label and given in (*names, *range(len(names)))):
            raise ValueError(f"station must be one of {names} or its number, got {given!r}")
        return self.stations[names.index(given) if isinstance(given, str) else int(given)]

    def chosen_classes(self, given: Hashable) -> list[int]:
        if given is None:
            return list(range(len(self.traffic)))
        if given not in self.classes:
            raise ValueError(
                f"cls must be one of the classes {self.classes} or None, got {given!r}"
            )
        return [self.classes.index(given)]

    def leaving_classes(self, given: Hashable) -> list[int]:
        """The open ones among those chosen, if there are any."""
        chosen = self.chosen_classes(given)
        return [cls for cls in chosen if not self.traffic[cls].is_closed] or chosen

    def chain_of(self, cls: int) -> int:
        """The number of a closed class in the product form."""
        return sum(x.is_closed for x in self.traffic[:cls])

    def require_possible(self, states: Sequence[State]) -> None:
        for state in states:
            self.source.rule(state)
            for cls, traffic in enumerate(self.traffic):
                count = sum(
                    state[places[cls]] for places in self.wiring.places[: len(self.stations)]
                )
                if traffic.is_closed and count != traffic.population:
                    raise ValueError(
                        f"the start has {count} customers of a class whose population is "
                        f"{traffic.population}"
                    )

    def senders(self, station: Station) -> list[int]:
        """The other nodes that send customers to this one."""
        k, sources = station.index, enumerate(self.wiring.sources, len(self.stations))
        stations = [
            x.index
            for x in self.stations
            if any(y and y.to == k for own in x.routes for y, _ in own)
        ]
        return [j for j in stations if j != k] + [j for j, x in sources if x.customer.to == k]

    def loops(self, k: int) -> bool:
        """Whether some customers go from this station straight back to it."""
        return any(x.routing[k, k] for x in self.traffic)

    @functools.cached_property
    def pace(self) -> float:
        """About the rate of all moves, when the stations are busy."""
        arrivals = sum(x.rate for x in self.wiring.sources)
        quickest = [max(-law.generator.min() for law in x.discipline.laws) for x in self.stations]
        pairs = zip(self.stations, quickest, strict=True)
        return arrivals + sum(
            x.servers * rate if x.servers < math.inf else arrivals + rate for x, rate in pairs
        )

    def turns_away(self, station: Station, cls: int, *, inside: bool = False) -> bool:
        """Whether some of a class can find it full and be lost; with `inside`, after entering."""
        if station.capacity == math.inf:
            return False
        senders = [] if inside else [x.customer for x in self.wiring.sources]
        senders += [y for x in self.stations if x is not station for y, _ in x.routes[cls] if y]
        return any(y.to == station.index and y.cls == cls and not y.blocks for y in senders)

    def loses(self, station: Station, cls: int) -> bool:
        return bool(station.patience[cls]) or self.turns_away(station, cls)

    @functools.cached_property
    def is_in_order(self) -> bool:
        """Whether it is one line of single servers, in which nobody overtakes or is lost."""
        if len(self.traffic) > 1 or len(self.wiring.sources) != 1:
            return False
        return all(
            x.servers == 1
            and not isinstance(x.discipline, Sharing)
            and len(x.routes[0]) == 1
            and not (x.patience[0] or self.turns_away(x, 0, inside=True))
            for x in self.stations
        )

    def is_lossless(self, cls: int) -> bool:
        return not any(self.loses(x, cls) for x in self.stations if cls in x.visitors)

    def _work(self, flows: Sequence[Array]) -> Array:
        """The servers that these flows of each class keep busy at each station."""
        means = np.array([[law.mean for law in x.discipline.laws] for x in self.stations])
        return np.asarray((np.transpose(flows) * means).sum(axis=1))

    @functools.cached_property
    def verdict(self) -> Verdict | None:
        """By the traffic equations. None where those do not decide."""
        if all(x.is_closed for x in self.traffic):
            return None
        is_plain = all(x.capacity == math.inf and not any(x.patience) for x in self.stations)
        if is_plain and len(self.traffic) == 1:
            most = np.array([x.servers / x.discipline.laws[0].mean for x in self.stations])
            flows = [capped_flows(self.traffic[0].outside, self.traffic[0].routing, most)]
        else:
            flows = [self._sure_flows(cls) for cls in range(len(self.traffic))]
        reasons = [
            f"the station {x.name} is overloaded, with a load of "
            f"{work / x.servers if 0 < x.servers < math.inf else math.inf:.6g}"
            for x, work in zip(self.stations, self._work(flows).tolist(), strict=True)
            if work and not work < x.servers * (1 - ROUNDING)
        ]
        if reasons or self._has_product_form or (is_plain and self._is_orderly):
            return Verdict(", and ".join(reasons))
        return None

    def _sure_flows(self, cls: int) -> Array:
        """Those of an open class that each station must serve, whoever is lost."""
        traffic = self.traffic[cls]
        passes = np.array([not self.loses(x, cls) for x in self.stations])
        return sure_flows(traffic.outside, traffic.routing, passes)

    @property
    def _is_orderly(self) -> bool:
        """Whether loads under 1 are enough. Priorities in a cycle can starve stations in turn."""
        links = sum(x.routing * x.visits[:, None] for x in self.traffic)
        has_no_cycle = connected_components(links, connection="strong")[0] == len(self.stations)
        is_open = not any(x.is_closed for x in self.traffic)
        return is_open and (len(self.traffic) == 1 or has_no_cycle)

    @functools.cached_property
    def _has_product_form(self) -> bool:
        is_poisson = all(x.is_poisson for x in self.wiring.sources)
        return is_poisson and all(map(self._is_quasi_reversible, self.stations))

    def _is_quasi_reversible(self, station: Station) -> bool:
        discipline, visitors = station.discipline, station.visitors
        if station.capacity < math.inf or (visitors and not station.servers):
            return False
        if isinstance(discipline, Sharing):
            return True
        # Those who give up leave, so the others must too.
        goes_on = any(to for cls in visitors for to, _ in station.routes[cls])
        if any(station.patience) and goes_on:
            return False
        is_in_turn = isinstance(discipline, Mingled) or len(visitors) < 2
        return is_in_turn and not (discipline.with_phases or isinstance(discipline, Priority))

    @functools.cached_property
    def product_form(self) -> ProductForm | None:
        """That of Baskett, Chandy, Muntz and Palacios, if the network has it and is stable."""
        if not self._has_product_form or (self.verdict and not self.verdict.is_stable):
            return None
        closed = [cls for cls, x in enumerate(self.traffic) if x.is_closed]
        return ProductForm(
            [self._site(station, closed) for station in self.stations],
            [self.traffic[cls].population or 0 for cls in closed],
            self.wiring.names,
            max(x.residual for x in self.traffic),
        )

    def _site(self, station: Station, closed: list[int]) -> Site:
        """It has a part for each class and phase."""
        places, laws = self.wiring.places[station.index], station.discipline.laws
        later = iter(places[station.leading :])
        loads, chains, counted_in = [], [], []
        for cls, law in enumerate(laws):
            loads += (self.traffic[cls].flows[station.index] * law.stays).tolist()
            chains += [closed.index(cls) if cls in closed else len(closed)] * law.phases
            counted_in += [[places[cls]], *([places[cls], next(later)] for _ in law.exits[1:])]
        impatience = max((station.patience[k] * laws[k].mean for k in station.visitors), default=0)
        return Site(np.array(loads), np.array(chains), counted_in, station.servers, impatience)

    @functools.cached_property
    def unordered(self) -> list[str]:
        """The stations at which the order of the classes matters, though the state lacks it.

        It does not where each class is drawn at random on arrival.
        """
        sources = self.wiring.sources
        return [
            x.name
            for x in self.stations
            if isinstance(x.discipline, Mingled)
            if any(y.routing[y.visits, x.index].any() for y in self.traffic)
            or any(y.customer.to == x.index and not y.is_poisson for y in sources)
        ]

    def doubt_the_order(self, *, in_the_long_run: bool) -> None:
        """In the long run of a product form, all orders are equally likely."""
        if self.unordered and not (in_the_long_run and self._has_product_form):
            warn_accuracy(
                f"the state does not keep the order of the classes at {self.unordered[0]}, so they "
                "are served at random. Here that is only close to first-come first-served"
            )
