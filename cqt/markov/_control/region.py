"""The states that have been read, with a row for each option."""

from __future__ import annotations

import array
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cqt._types import Array
from cqt.markov._control.choices import Decisions
from cqt.markov._form.space import State

# An anchor is looked for among the states with up to so many customers less.
_NEAR = 4


class Tables(NamedTuple):
    """States are numbered in the order of their reading; columns count all that have been seen."""

    rates: scipy.sparse.csr_array  # a row for each option
    costs: Array
    labels: Array  # a number for the name of its decision together with its label
    firsts: Array  # for each decision, its first option
    owners: Array  # for each decision, its state
    decisions: Array  # for each option
    homes: Array  # for each option, its state
    places: Array  # for each column, its state, or -1 on the frontier

    def least(self, values: Array) -> Array:
        """For each decision, over its options."""
        return np.minimum.reduceat(values, self.firsts)

    def first(self, is_allowed: Array) -> Array:
        """For each decision, the first of its options that is marked."""
        count = len(is_allowed)
        return self.least(np.where(is_allowed, np.arange(count), count))

    def best(self, values: Array) -> Array:
        return self.first(values <= self.least(values)[self.decisions])

    def by_state(self, values: Array) -> Array:
        """The sum over the decisions of each state."""
        return np.bincount(self.owners, values)


class Region:
    """A state is *seen* once a move leads to it, and is on the *frontier* until it is read."""

    def __init__(self, decisions: Decisions, seeds: Iterable[State]) -> None:
        self.space, self._decisions = decisions.space, decisions
        self.seen = list(dict.fromkeys(seeds))
        self.columns = decisions.known = {state: k for k, state in enumerate(self.seen)}
        self.states: list[State] = []
        self.index: dict[State, int] = {}
        self.labels: dict[tuple[Hashable, Hashable], int] = {}
        self._rates, self._costs = array.array("d"), array.array("d")
        self._targets, self._ends = array.array("i"), array.array("i", [0])
        self._labels, self._firsts, self._owners = (array.array("i") for _ in range(3))
        self._read_columns = array.array("i")

    def __len__(self) -> int:
        return len(self.states)

    def read(self, column: int) -> range:
        """Returns the columns that are new."""
        seen = self.seen
        columns = self.columns
        labels = self.labels
        state = self.seen[column]
        known = len(seen)
        decisions = self._decisions(state)
        place = len(self.states)
        for name, options in decisions:
            self._firsts.append(len(self._costs))
            self._owners.append(place)
            for label, cost, moves in options:
                for target, rate in moves:
                    if (j := columns.setdefault(target, len(seen))) == len(seen):
                        seen.append(target)
                    self._targets.append(j)
                    self._rates.append(rate)
                self._costs.append(cost)
                self._ends.append(len(self._rates))
                self._labels.append(labels.setdefault((name, label), len(labels)))
        self.index[state] = place
        self.states.append(state)
        self._read_columns.append(column)
        return range(known, len(seen))

    def _places(self) -> Array:
        places = np.full(len(self.seen), -1)
        places[np.array(self._read_columns)] = np.arange(len(self))
        return places

    def frontier(self) -> list[int]:
        return np.flatnonzero(self._places() < 0).tolist()

    def fill(self, most: float, is_wanted: Callable[[State], bool] = lambda state: True) -> bool:
        """Reads the wanted states, the nearest first. Returns False if there are over `most`."""
        pending = self.frontier()
        for column in pending:
            if is_wanted(self.seen[column]):
                if len(self) >= most:
                    return False
                pending += self.read(column)
        return True

    def tables(self) -> Tables:
        costs = np.array(self._costs)
        firsts = np.array(self._firsts, np.intp)
        owners = np.array(self._owners, np.intp)
        entries = np.array(self._rates), np.array(self._targets), np.array(self._ends)
        rates = scipy.sparse.csr_array(entries, (len(costs), len(self.seen)))
        decisions = np.arange(len(firsts)).repeat(np.diff(firsts, append=len(costs)))
        labels = np.array(self._labels)
        return Tables(
            rates, costs, labels, firsts, owners, decisions, owners[decisions], self._places()
        )

    def lengths(self, states: Iterable[State]) -> Array:
        """A row for each state."""
        columns = list(zip(*states, strict=True))
        return (
            np.array([columns[k] for k in self.space.queues], np.int64)
            .reshape(-1, len(columns[0]))
            .T
        )

    def scaled(self, state: State, factor: float) -> State:
        scaled = list(state)
        for k in self.space.queues:
            scaled[k] = round(state[k] * factor)
        return tuple(scaled)

    def _nearer(self, state: State) -> Iterator[State]:
        for k in self.space.queues:
            if state[k]:
                yield (*state[:k], state[k] - (1 if state[k] > 0 else -1), *state[k + 1 :])

    def anchor(self, state: State, values: Array) -> tuple[int, int]:
        """The place that stands in for a state of the frontier; and the customers between them.

        It is the dearest of those just below; or else the first on the way to the origin.
        """
        fewer = [state]
        for gap in range(1, _NEAR + 1):
            fewer = list(dict.fromkeys(y for x in fewer for y in self._nearer(x)))
            if places := [self.index[x] for x in fewer if x in self.index]:
                return max(places, key=values.__getitem__), gap
        top = max((abs(state[k]) for k in self.space.queues), default=0)
        steps = itertools.takewhile(top.__ge__, (math.ceil(1.3**k) for k in itertools.count()))
        ray = (self.scaled(state, 1 - step / top) for step in [*steps, top] if top)
        near = next((x for x in ray if x in self.index), self.states[0])
        return self.index[near], max(sum(abs(state[k] - near[k]) for k in self.space.queues), 1)
