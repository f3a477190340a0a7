"""Throughputs, utilizations, mean waits and losses."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cqt._types import Array
from cqt.markov._figures.backend import Backend
from cqt.markov._figures.marginals import likely
from cqt.markov._figures.summary import Summary
from cqt.markov._stations.nodes import Customer
from cqt.markov._stations.plan import Plan
from cqt.markov._stations.station import Station

COLUMNS = "throughput", "utilization", "mean count", "mean wait", "lost", "abandoned"
# The rows of `Station.tally`.
_SERVED, _BUSY, _WAITING = range(3)


class Flows:
    """Of a network under any weights of its states. Each method takes a station and a class.

    `marginal` takes the places of some coordinates to columns of their values, and the weights.
    """

    def __init__(
        self, plan: Plan, marginal: Callable[[Sequence[int]], tuple[list[Any], Array]]
    ) -> None:
        self.plan, self._marginal = plan, marginal
        self._tallies: dict[int, Array] = {}
        self._losses: dict[int, Array] = {}

    def _tally(self, station: Station) -> Array:
        """The mean of `Station.tally`."""
        if station.index not in self._tallies:
            columns, masses = self._marginal(self.plan.wiring.places[station.index])
            tallies = np.zeros((len(masses), 3, station.leading))
            for row, own in zip(tallies, zip(*columns, strict=True), strict=True):
                with contextlib.suppress(ValueError):  # it cannot occur, and its mass is noise
                    row[:] = station.tally(own)
            self._tallies[station.index] = np.tensordot(masses, tallies, 1)
        return self._tallies[station.index]

    def _turned_away(self, station: Station) -> Array:
        """By class."""
        wiring, rates = self.plan.wiring, np.zeros(station.leading)
        counts = wiring.places[station.index][: station.leading]
        for k in self.plan.senders(station):
            columns, masses = self._marginal([*counts, *wiring.places[k]])
            is_full = np.sum(columns[: len(counts)], axis=0) >= station.capacity
            for row in np.flatnonzero(is_full).tolist():
                with contextlib.suppress(ValueError):
                    moves = wiring.nodes[k].moves(tuple([x[row] for x in columns[len(counts) :]]))
                    for _, rate, sent in moves:
                        if (
                            isinstance(sent, Customer)
                            and sent.to == station.index
                            and not sent.blocks
                        ):
                            rates[sent.cls] += rate * masses[row]
        return rates

    def count(self, station: Station, cls: int) -> float:
        (counts,), masses = self._marginal([self.plan.wiring.places[station.index][cls]])
        return float(masses @ counts)

    def served(self, station: Station, cls: int) -> float:
        return float(self._tally(station)[_SERVED, cls])

    def busy(self, station: Station, cls: int) -> float:
        return float(self._tally(station)[_BUSY, cls])

    def waiting(self, station: Station, cls: int) -> float:
        return float(self._tally(station)[_WAITING, cls]) if station.has_waits else 0.0

    def lost(self, station: Station, cls: int) -> float:
        if not self.plan.turns_away(station, cls):
            return 0.0
        if station.index not in self._losses:
            self._losses[station.index] = self._turned_away(station)
        return float(self._losses[station.index][cls])


class StationaryFlows(Flows):
    """In the long run, flows are conserved. So most of them need no sum over the states."""

    def __init__(self, plan: Plan, solved: Backend) -> None:
        super().__init__(plan, functools.partial(likely, solved))
        self.solved = solved

    def count(self, station: Station, cls: int) -> float:
        return self.solved.mean([self.solved.layout[self.plan.wiring.places[station.index][cls]]])

    def served(self, station: Station, cls: int) -> float:
        traffic, form = self.plan.traffic[cls], self.plan.product_form
        flow = float(traffic.flows[station.index])
        if traffic.is_closed and form:
            return flow * form.throughput(self.plan.chain_of(cls))
        if traffic.is_closed and station.index != traffic.first:
            return flow / traffic.flows[traffic.first] * self.finished(cls)
        if not traffic.is_closed and form:  # only the last stations can lose anybody
            return flow - self.abandoned(station, cls)
        if not traffic.is_closed and self.plan.is_lossless(cls):
            return flow
        return super().served(station, cls)

    def busy(self, station: Station, cls: int) -> float:
        law = station.discipline.laws[cls]
        if station.patience[cls] and law.phases > 1:  # one who is preempted may give up halfway
            return super().busy(station, cls)
        return self.served(station, cls) * law.mean

    def waiting(self, station: Station, cls: int) -> float:
        if self.plan.product_form and station.patience[cls]:
            return self._waiting_in_product(station, cls)
        if not station.has_waits or station.blocks or station.patience[cls]:
            return super().waiting(station, cls)
        return max(self.count(station, cls) - self.busy(station, cls), 0.0)

    def _waiting_in_product(self, station: Station, cls: int) -> float:
        """Those who wait are of each open class in proportion to its flow."""
        places = self.plan.wiring.places[station.index]
        masses = self.solved.marginal_of_sum([self.solved.layout[k] for k in places])
        flows = [x.flows[station.index] for x in self.plan.traffic]
        total = masses @ np.maximum(np.arange(len(masses)) - station.servers, 0)
        return float(total * flows[cls] / (sum(flows) or 1))

    def abandoned(self, station: Station, cls: int) -> float:
        return station.patience[cls] and station.patience[cls] * self.waiting(station, cls)

    def joined(self, station: Station, cls: int) -> float:
        return self.served(station, cls) + self.abandoned(station, cls)

    def arrived(self, station: Station, cls: int) -> float:
        return self.joined(station, cls) + self.lost(station, cls)

    def finished(self, cls: int) -> float:
        """Those who leave served; for a closed class, those who pass its first station."""
        traffic, stations = self.plan.traffic[cls], self.plan.stations
        if traffic.is_closed:
            return self.served(stations[traffic.first], cls)
        exits = np.flatnonzero(traffic.exits * traffic.visits).tolist()
        return float(sum(self.served(stations[k], cls) * traffic.exits[k] for k in exits))

    def row(self, station: Station, cls: int) -> list[float]:
        """The `COLUMNS`."""
        if cls not in station.visitors:
            return [0.0] * len(COLUMNS)
        arrived, joined = self.arrived(station, cls), self.joined(station, cls)
        waiting = self.waiting(station, cls)
        return [
            self.served(station, cls),
            self.busy(station, cls) / (station.servers or math.inf),
            self.count(station, cls),
            waiting / joined if joined else math.inf if waiting else 0.0,
            self.lost(station, cls) / (arrived or 1),
            self.abandoned(station, cls) / (arrived or 1),
        ]

    def summary(self) -> Summary:
        rows = {
            station.coordinates[cls].name: self.row(station, cls)
            for station in self.plan.stations
            for cls in range(station.leading)
        }
        return Summary.of(COLUMNS, rows)
