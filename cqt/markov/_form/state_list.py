"""States listed one by one, with the rates between them."""

import array
import dataclasses
import heapq
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from cqt._options import current, run_with
from cqt._types import Array
from cqt.markov._form.space import Rule, State

# A listed state takes about as much memory as this many floats.
_FLOATS_PER_STATE = 100
# No guess of a flow is more than this share of that of the likeliest state that leads to it.
_SLOWEST_FALL = 0.85
# A guess under this is followed on only by jumps that take at least the second share of a flow.
_LEAST_FLOW, _FLAT = 1e-300, 0.3

Result = TypeVar("Result")


def most_states() -> int:
    return current().max_dense_size // _FLOATS_PER_STATE


class StateList:
    """A state is *listed* once its rates are known. Those that it leads to wait on the *frontier*.

    The seeds are the first states.
    """

    def __init__(self, rule: Rule, seeds: Iterable[State]) -> None:
        self.rule, self.states = rule, list(dict.fromkeys(seeds))
        self.index = {state: k for k, state in enumerate(self.states)}
        self._targets, self._rates = array.array("i"), array.array("d")
        # Each listed state and the end of its row, written in one step so that an interrupt is
        # safe.
        self._rows = array.array("q")

    def add(self, states: Iterable[State]) -> None:
        """To the frontier, unless they are known."""
        for state in states:
            if self.index.setdefault(state, len(self.states)) == len(self.states):
                self.states.append(state)

    def __len__(self) -> int:
        return len(self._rows) // 2

    @property
    def is_listed(self) -> Array:
        return np.bincount(np.array(self._rows[::2], int), minlength=len(self.states)) > 0

    @property
    def is_closed(self) -> bool:
        return len(self) == len(self.states)

    def rates(self) -> scipy.sparse.csr_array:
        listed, ends = np.array(self._rows, np.int32).reshape(-1, 2).T
        sources, n = listed.repeat(np.diff(ends, prepend=0)), len(self.states)
        targets, rates = (np.array(x)[: len(sources)] for x in (self._targets, self._rates))
        return scipy.sparse.coo_array((rates, (sources, targets)), shape=(n, n)).tocsr()

    def _done(self) -> set[int]:
        end = self._rows[-1] if self._rows else 0
        del self._targets[end:], self._rates[end:]
        return set(self._rows[::2])

    def _list(self, k: int) -> tuple[list[int], Iterable[float]]:
        """Returns the next states and their rates."""
        states, index, targets = self.states, self.index, []
        row = self.rule(state := states[k])
        if state in row:
            row = {y: rate for y, rate in row.items() if y != state}
        for target in row:
            if (j := index.get(target)) is None:
                states.append(target)
                j = index[target] = len(states) - 1
            targets.append(j)
        self._targets.extend(targets)
        self._rates.extend(row.values())
        self._rows.fromlist([k, len(self._targets)])
        return targets, row.values()

    def fill(self, most: float, is_wanted: Callable[[State], bool] = lambda state: True) -> bool:
        """List the wanted states, the nearest first. Returns False if there are over `most`."""
        self._done()
        pending = deque(np.flatnonzero(~self.is_listed).tolist())
        while pending:
            if is_wanted(self.states[k := pending.popleft()]):
                if (count := len(self.states)) >= most:
                    return False
                self._list(k)
                pending += range(count, len(self.states))
        return True

    def push(
        self, flows: dict[int, float], most: float, least: float = 0, small: float = 0
    ) -> dict[int, float]:
        """Follow these flows into the frontier, the largest first, until there are `most` states.

        Once there are `least`, it stops at a flow under `small`.

        Returns a guess of the flow through each state that it has listed. That is its inflow over
        the share of its jumps that lead back, as in a reversible chain.
        """
        done, inflows, guesses = self._done(), dict(flows), dict[int, float]()
        ceilings: dict[int, float] = {}
        heap = sorted((-flow, k) for k, flow in flows.items() if flow > 0)
        while heap and len(self.states) < (most if -heap[0][0] > small else min(least, most)):
            if (k := heapq.heappop(heap)[1]) in done:
                continue
            targets, rates = self._list(k)
            back = sum([rate for j, rate in zip(targets, rates, strict=True) if j in done])
            flow, total = inflows.pop(k), sum(rates)
            flow = max(flow, min(flow * total / (back or total or 1), ceilings.pop(k, np.inf)))
            guesses[k], ceiling = flow, _SLOWEST_FALL * flow
            done.add(k)
            for j, rate in zip(targets, rates, strict=True):
                if j not in done:
                    inflows[j] = inflow = inflows.get(j, 0) + flow * rate / total
                    if ceilings.get(j, 0) < ceiling:
                        ceilings[j] = ceiling
                    if inflow > _LEAST_FLOW or rate > _FLAT * total:
                        heapq.heappush(heap, (-inflow, j))
        return guesses


def best_first(rule: Rule, first: State, key: Callable[[State], Any]) -> Iterator[State]:
    """The states that this one leads to, always going on from the one with the least key."""
    heap, seen = [(key(first), 0, first)], {first}
    while heap:
        yield (state := heapq.heappop(heap)[2])
        for target in rule(state):
            if target not in seen:
                seen.add(target)
                heapq.heappush(heap, (key(target), len(seen), target))


def with_most_states(most: int, function: Callable[[], Result]) -> Result:
    """Calls it with room for no more than so many listed states."""
    size = min(most, most_states()) * _FLOATS_PER_STATE
    return run_with(dataclasses.replace(current(), max_dense_size=size), function)
