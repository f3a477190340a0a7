"""The time at a station that serves in the order of arrival, and holds nobody.

Those who come later do not matter there, so the station only drains. A state is the customer's
turn, the phases of the station, and the phase of its own service.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._types import Array
from cqt.markov._customers.entries import Entry
from cqt.markov._figures.backend import Report
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._figures.marginals import likely
from cqt.markov._form.layout import Label
from cqt.markov._form.space import Row, Space, State
from cqt.markov._reading.rule import Source
from cqt.markov._stations.counted import FirstCome
from cqt.markov._stations.ordered import Preemptive
from cqt.markov._stations.plan import Plan
from cqt.markov._stations.station import Goal, Station
from cqt.markov._stations.wiring import Wiring
from cqt.markov._time.goals import Passage
from cqt.markov._time.solved_timing import ConditionalTiming, SolvedTiming
from cqt.markov._time.start import Start
from cqt.markov._time.timing import Timing

_SPACE = Space(("turn", "phases", "own"), [0])
_DONE, _GONE = (0, None, "done"), (0, None, "gone")


def alone(station: Station) -> Wiring:
    """The station on its own, with one class that leaves."""
    cls = station.visitors[0]
    laws, patience = [station.discipline.laws[cls]], [station.patience[cls]]
    discipline = (Preemptive if station.servers == 1 else FirstCome)(laws, station.servers)
    name, routes = station.name, [[(None, 1)]]
    return Wiring(
        [Station(0, name, [name], discipline, visitors=[0], routes=routes, patience=patience)], []
    )


class Turns:
    """Until the `goal`; or without one, until the end of the service."""

    def __init__(self, plan: Plan, station: Station, goal: Goal) -> None:
        self._plan = plan
        self._station, self._goal, cls = station, goal, station.visitors[0]
        self._law = station.discipline.laws[cls]
        self._patience = station.patience[cls]
        self._servers = station.servers
        places = plan.wiring.places[station.index]
        self._counts = [places[cls] for cls in station.visitors]
        self._phases = places[station.leading :][: self._law.phases > 1]
        self._ahead = alone(station)
        own = [((0, None, phase), share) for phase, share in self._law.starts]
        self._served: list[tuple[State, float]] = own if goal is Goal.NONE else [(_DONE, 1)]

    def _rule(self, state: State) -> Row:
        row: Row = {}
        for target, rate in self._waiting(*state[:2]) if state[0] else self._serving(state[2]):
            row[target] = row.get(target, 0.0) + rate
        return row

    def _waiting(self, turn: int, phases: Any) -> list[tuple[State, float]]:
        ahead = (turn + self._servers - 1, phases)[: 1 + len(self._phases)]
        moves = []
        for (count, *rest), rate in self._ahead(*ahead):
            if count < self._servers:
                moves += [(target, rate * share) for target, share in self._served]
            else:
                moves.append(((count + 1 - self._servers, rest[0] if rest else None, None), rate))
        if self._patience and self._goal is not Goal.PATIENT_SERVICE:
            moves.append((_GONE, self._patience))
        return moves

    def _serving(self, phase: Any) -> list[tuple[State, float]]:
        if not isinstance(phase, int):
            return []
        turns = [((0, None, j), rate) for j, rate in self._law.turns[phase]]
        return turns + [(_DONE, rate) for rate in [self._law.exits[phase]] if rate]

    def _found(self, entry: Entry) -> tuple[Array, list[Any], Array]:
        """The counts that it finds, the phases there, and their chances."""
        if self._phases:
            (counts, phases), masses = likely(entry.found, [*self._counts, *self._phases])
            return np.array(counts), phases, masses
        masses = entry.found.marginal_of_sum([entry.found.layout[k] for k in self._counts])
        return np.arange(len(masses)), [None] * len(masses), masses

    def _start(self, entries: Sequence[Entry]) -> tuple[list[list[Any]], Array]:
        """Columns of states, and the rate at which each is entered."""
        turns, phases, rates, at_once = list[int](), list[Any](), list[Array](), 0.0
        for entry in entries:
            counts, own, masses = self._found(entry)
            masses = masses * entry.rate * (counts < self._station.capacity)
            waits = np.flatnonzero((counts >= self._servers) & (masses > 0))
            turns += (counts[waits] + 1 - self._servers).tolist()
            phases += [own[k] for k in waits.tolist()]
            rates.append(masses[waits])
            at_once += masses[counts < self._servers].sum()
        for (turn, _, _), share in self._served:
            turns.append(turn)
            phases.append(None)
            rates.append(np.array([at_once * share]))
        services = [None] * (len(turns) - len(self._served)) + [x[2] for x, _ in self._served]
        return [turns, phases, services], np.concatenate(rates)

    def timing(self, entries: Sequence[Entry]) -> tuple[Timing, float]:
        """With the rate at which its customers join."""
        columns, rates = self._start(entries)
        total, error = float(rates.sum()), max(x.found.error for x in entries)
        source = Source(self._rule, _SPACE, settles={0: 2})
        if self._patience:  # the rates never settle
            start: dict[State, float] = {}
            for state, rate in zip(zip(*columns, strict=True), rates.tolist(), strict=True):
                start[state] = start.get(state, 0.0) + rate / total
            return ConditionalTiming(source, start, _DONE, error), total
        layout = [
            Label("turn", columns[0], math.inf),
            Label("phases", columns[1]),
            Label("own", columns[2]),
        ]
        first = Distribution._of(GridBackend.of_list(rates / total, layout, Report("", 0, 0)))
        passage = Passage(
            source, lambda *x: x[2] == _DONE[2], Start(first, _SPACE), False, self._plan
        )
        return SolvedTiming(passage, error), total
