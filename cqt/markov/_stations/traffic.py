"""Where each class goes, and what follows from the routing alone."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from cqt._generators.elimination import closed_classes, reached, stationary_row
from cqt._types import Array, Size

# A load this close to 1 is 1, and so is the sum of a row.
ROUNDING = 1e-12


class Traffic:
    """One class. It is *closed* if it has a `population`, and then has no arrivals from `outside`.

    Its `visits` mark the stations that it can get to.
    """

    def __init__(
        self, routing: Array, outside: Array, population: int | None, names: Sequence[str]
    ) -> None:
        self.routing, self.outside, self.population = routing, outside, population
        self.is_closed = population is not None
        rests = 1 - routing.sum(axis=1)
        self.exits = rests * (rests > ROUNDING)
        if self.is_closed:
            self.visits = self._circuit(names)
        elif outside.any():
            self.visits = reached(scipy.sparse.csr_array(routing), np.flatnonzero(outside))
        else:  # it may still start with customers anywhere
            self.visits = np.ones(len(routing), bool)

    @property
    def first(self) -> int:
        """The first station that it visits."""
        return int(self.visits.argmax())

    def _circuit(self, names: Sequence[str]) -> Array:
        is_used = (self.routing + self.routing.T).sum(axis=0) > 0
        leaks = np.flatnonzero(self.exits * is_used if is_used.any() else self.exits)
        if len(leaks):
            raise ValueError(
                f"the routing from {names[leaks[0]]} sums to {1 - self.exits[leaks[0]]:.15g}, so "
                "customers would leave; in a closed class it must sum to 1"
            )
        circuits = [x for x in closed_classes(self.routing > 0) if is_used[x[0]]]
        if len(circuits) > 1:
            first, second = (names[x[0]] for x in circuits[:2])
            raise ValueError(
                f"no routing leads from {first} to {second} or back, so the population could be "
                "at either; give each circuit a class of its own"
            )
        return np.bincount(circuits[0], minlength=len(names)) > 0

    @functools.cached_property
    def flows(self) -> Array:
        """Into each station, if nobody is lost. Those of a closed class are only relative."""
        if not self.is_closed:
            return capped_flows(self.outside, self.routing, np.full(len(self.outside), math.inf))
        flows = np.zeros(len(self.visits))
        flows[self.visits] = stationary_row(self.routing[np.ix_(self.visits, self.visits)])
        return flows

    @property
    def residual(self) -> float:
        """Of the traffic equations."""
        excess = self.outside + self.flows @ self.routing - self.flows
        return float(np.abs(excess).sum() / (2 * self.flows.sum() or 1))


def capped_flows(outside: Array, routing: Array, most: Array) -> Array:
    """Into each station, when none passes on more than its `most` (Goodman and Massey)."""
    is_used = reached(scipy.sparse.csr_array(routing), np.flatnonzero(outside))
    is_full = is_used & (most < math.inf)
    for _ in range(len(most) + 1):
        passing = np.eye(len(most)) - (is_used & ~is_full)[:, None] * routing
        try:
            flows = np.linalg.solve(passing.T, outside + np.where(is_full, most, 0) @ routing)
        except np.linalg.LinAlgError:  # nobody leaves
            return np.where(is_used, math.inf, 0)
        before, is_full = is_full, is_full & (flows >= most * (1 - ROUNDING))
        if (before == is_full).all():
            break
    return np.maximum(flows, 0) * is_used


def sure_flows(outside: Array, routing: Array, passes: Array) -> Array:
    """Those that each station must serve, if only the stations that it `passes` lose nobody."""
    return capped_flows(outside * passes, routing * passes, np.full(len(passes), math.inf))


def most_customers(classes: Sequence[Traffic], stations: Sequence[int]) -> Size:
    """At these stations together, whatever their capacities."""
    return sum(
        math.inf if x.population is None else x.population
        for x in classes
        if x.visits[list(stations)].any()
    )


def deadlock(blocks: Array, capacities: Array, classes: Sequence[Traffic]) -> list[int]:
    """Stations that can all be full and wait for each other, where i `blocks` for j; or none."""
    lengths = scipy.sparse.csr_array(np.where(blocks, capacities, 0))
    distances, previous = dijkstra(lengths, return_predecessors=True)
    for last, first in np.argwhere(blocks & np.isfinite(distances.T)).tolist():
        cycle = [last]
        while cycle[0] != first:
            cycle.insert(0, int(previous[first, cycle[0]]))
        if capacities[cycle].sum() <= most_customers(classes, cycle):
            return cycle
    return []
