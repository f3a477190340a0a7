"""What a customer finds on joining a station."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt.markov._customers.flows import StationaryFlows
from cqt.markov._figures.backend import Backend
from cqt.markov._figures.function import Event
from cqt.markov._figures.product_backend import ProductBackend
from cqt.markov._form.space import State
from cqt.markov._stations.nodes import Customer, End
from cqt.markov._stations.station import Goal, Station
from cqt.markov._stations.wiring import Moves, Wiring


class Entry(NamedTuple):
    """Customers come at this `rate`, and find a state of `found`, which may have no room."""

    rate: float
    found: Backend
    customer: Customer


def _entry(rate: float, found: Backend, k: int, cls: int) -> Entry:
    return Entry(rate, found, Customer(k, cls, is_tagged=True, is_entering=True))


def joining(watcher: Wiring, k: int, movers: list[int], *x: Any) -> Moves:
    """The moves in which somebody joins station k. That customer is not yet counted there."""
    count = len(watcher.stations)
    moves = watcher.moves(x + (None,) * count, movers)
    return [(y[:-count], rate) for y, rate in moves if y[k - count] is End.REACHED]


def _arriving(wiring: Wiring, node: int, *x: Any) -> Moves:
    return wiring.sent(x, [node], bool)


def after(flows: StationaryFlows, event: Any, *arguments: Any) -> Backend:
    """The event takes these arguments, and then a state."""
    solved = flows.solved
    return solved.after(Event(solved.space, functools.partial(event, *arguments), flows.plan))


def at_station(flows: StationaryFlows, station: Station, cls: int) -> list[Entry]:
    """Of all of a class who join, from anywhere. There is none if nobody does."""
    plan, solved, k = flows.plan, flows.solved, station.index
    traffic, wiring = plan.traffic[cls], plan.wiring
    senders = np.flatnonzero(traffic.routing[:, k] * traffic.visits).tolist()
    if not senders:
        return [x for x in from_outside(flows, cls) if x.customer.to == k]
    if not traffic.visits[k] or not (rate := flows.joined(station, cls)):
        return []
    if isinstance(solved, ProductBackend):  # the arrival theorem
        found = solved.with_one_fewer(plan.chain_of(cls)) if traffic.is_closed else solved
        return [_entry(rate, found, k, cls)]
    sources = range(len(wiring.stations), len(wiring.nodes))
    movers = wiring.live if plan.has_blocking else [*senders, *sources]
    watcher = wiring.tagged({k: Goal.NEWCOMER}, watched=cls)
    return [_entry(rate, after(flows, joining, watcher, k, movers), k, cls)]


def from_outside(flows: StationaryFlows, cls: int) -> list[Entry]:
    """Poisson arrivals see the stationary distribution."""
    wiring, solved = flows.plan.wiring, flows.solved
    return [
        _entry(
            x.rate,
            solved if x.is_poisson else after(flows, _arriving, wiring, node),
            *x.customer[:2],
        )
        for node, x in enumerate(wiring.sources, len(wiring.stations))
        if x.customer.cls == cls
    ]


def drawn(entries: Sequence[Entry], count: int, rng: np.random.Generator) -> list[State]:
    """States that are found, each followed by the customer who finds it."""
    rates = np.array([x.rate for x in entries])
    numbers = rng.multinomial(count, rates / rates.sum()).tolist()
    return [
        (*state, entry.customer)
        for entry, number in zip(entries, numbers, strict=True)
        for state in (entry.found.sample(number, rng) if number else ())
    ]
