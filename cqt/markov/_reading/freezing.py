"""Queues whose rates never settle, *frozen*: given the rates that they have very far out.

The rates may depend on which queue is the longest, so each order of the queues is frozen in turn.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

from cqt._types import Array
from cqt.markov._form.graph import Graph
from cqt.markov._form.space import Row, Rule, Space, State
from cqt.markov._form.state_list import StateList
from cqt.markov._reading.enumeration import Cut
from cqt.markov._reading.forms import ProbedChain
from cqt.markov._reading.probing import FAR
from cqt.markov._reading.rule import Source

# Up to here a queue keeps its own rates. The distances are those of the queues beyond, in order.
_HEADS = {1: 24, 2: 8}
_DISTANCES = (FAR, FAR // 100, FAR // 10**4, FAR // 10**5)
_PERIOD, _NEAR_STATES = 60, 20_000


class Freezing:
    """Of the queues at these places."""

    def __init__(self, source: Source, seeds: Sequence[State], places: Sequence[int]) -> None:
        self._source, near = source, _near_states(source, seeds) if len(places) > 1 else []
        leads = {(j, k) for j in places for k in places if any(x[j] > x[k] + 1 for x in near)}
        orders = itertools.permutations(places)
        self._orders = [order for order in orders if leads.issuperset(itertools.pairwise(order))]
        self._seeds = [*seeds, *_far_seeds(near, source.space, places)]
        self.period = source.period
        # An order that is left out hides a boundary from the drifts.
        self.is_whole = len(self._orders) == math.factorial(len(places))

    def chains(self, offset: int) -> Iterator[tuple[Graph, Array, list[int]]]:
        """For each order: a graph, the nodes that are reached, and the axes from the longest."""
        space = self._source.space
        for order in self._orders:
            far = {k: x + offset for k, x in zip(order, _DISTANCES, strict=False)}
            frozen = Source(_frozen(self._source.rule, far, _HEADS.get(len(order), 3)), space)
            try:
                form = ProbedChain(frozen, space.queues, self._seeds, scanned=0).search()
            except (TypeError, ValueError):  # freezing has led to a state that cannot be reached
                self.is_whole = False
                continue
            yield form.graph, form.reached, [space.queues.index(k) for k in order]


def _near_states(source: Source, seeds: Sequence[State]) -> list[State]:
    states = StateList(source.rule, seeds)
    states.fill(_NEAR_STATES, Cut(source.space.queues, None, seeds).__contains__)
    return states.states


def _far_seeds(near: list[State], space: Space, places: Sequence[int]) -> list[State]:
    """Queues that fill together are put far out together, where a frozen order may never lead."""
    found = {}
    for state in near:
        far = [k for k in places if state[k] > 1]
        key = (*far, None, *(state[k] for k in space.others))
        found[key] = tuple([x + _PERIOD if k in far else x for k, x in enumerate(state)])
    return list(found.values())


def _frozen(rule: Rule, far: dict[int, int], head: int) -> Rule:
    """Beyond the head, each of these queues has the rates that it has at its far place."""

    def frozen(state: State) -> Row:
        moved = {k: x for k, x in far.items() if state[k] >= head}
        row: Row = {}
        for target, rate in _farthest_row(rule, state, moved):
            row[target] = row.get(target, 0.0) + rate
        return row

    return frozen


def _farthest_row(rule: Rule, state: State, moved: dict[int, int]) -> list[tuple[State, float]]:
    """A function that fails far out, where the queue can never be, is asked nearer in."""
    for attempt in range(30):
        places = {k: x >> attempt for k, x in moved.items() if x >> attempt > min(state[k], 64)}
        try:
            row = rule(tuple([places.get(k, x) for k, x in enumerate(state)]))
            break
        except (TypeError, ValueError):
            if not places:
                raise

    def back(k: int, x: int) -> int:
        # Any fall by a share of the whole queue is as good as a reset.
        step = x - places[k]
        return max(state[k] + step, 0) if 1000 * step > -places[k] or step > -64 else 0

    return [
        (tuple([back(k, x) if k in places else x for k, x in enumerate(y)]), r)
        for y, r in row.items()
    ]
