"""A transition function as a `FactoredChain`."""

import functools
import math
import random
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._form.chain import Chain
from cqt.markov._form.factored import Coding, Factor, FactoredChain
from cqt.markov._form.space import Row, Rule, Space, State
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._reading.contradictions import contradictions
from cqt.markov._reading.random_states import RandomStates
from cqt.markov._reading.rate_tables import RateTables
from cqt.markov._reading.rule import Source

# For each coordinate, the steps of a walk that meets likely states and most values of the modes.
_WALK = 50
# So few states are better listed.
_FEW = 100_000
# Tables are read at most so often, each time with states that have contradicted the last.
MOST_READINGS = 8
# A new reading starts from at most so many of those.
_LESSONS = 200
# Up to so many states before the lengths in `settles` are all read.
_CLAIMED = 5000


def read_factored(source: Source, start: State, known: Iterable[State] = ()) -> FactoredChain:
    """`known` states can be reached. Raises `SizeLimitError`, with the reason, if it is none."""
    space, source = source.space, source._replace(rule=functools.cache(source.rule))
    rows = _walk(source, start, _WALK * len(space.names))
    rows |= {state: source.rule(state) for state in known}
    coding = Coding(space, _mode_factors(space, rows) if space.others else [])

    def on_break(axis: int, place: int) -> None:
        if axis < len(space.queues) and place > source.settles.get(space.queues[axis], place):
            raise ValueError(
                f"settles says that the rates do not depend on {coding.name(axis)} from "
                f"{source.settles[space.queues[axis]]} on, but they change at {place}"
            )

    tables, points = RateTables(source.rule, coding, on_break), list(map(coding.codes, rows))
    tables.ask(points)
    states = RandomStates(coding, source.inspector.marks)
    chain, pairs = tables.chain(np.array(points), states)
    claimed = np.array(_claimed(source, coding), np.int64).reshape(-1, len(coding.factors))
    special = np.vstack([states.special(source.inspector), claimed])
    if tables.are_news(special[pairs.are_possible(special)].tolist()):
        chain, pairs = tables.chain(np.array(points), states)
    return FactoredChain(coding, chain.without_stays(), pairs, np.array(points))


def require_suited(factored: FactoredChain) -> FactoredChain:
    """To a tensor train."""
    if not factored.is_connected or math.prod(factored.sizes) < _FEW:
        raise SizeLimitError("its moves do not lead everywhere")
    return factored


def read_event(
    rule: Rule, inspector: Inspector, coding: Coding, likely: Array
) -> tuple[Chain, bool]:
    """Tables that hold in all the `likely` states; and whether the function fails anywhere.

    New values of the modes are entered in the `coding`.
    """
    tables, states = (
        RateTables(rule, coding, lambda *_: None),
        RandomStates(coding, inspector.marks),
    )
    tables.ask([*states.proposed(_WALK).tolist(), *states.special(inspector).tolist()])
    for _ in range(MOST_READINGS):
        chain = tables.chain(None, states)[0]
        missed = contradictions(rule, chain, coding, likely)
        if not (len(missed) and tables.are_news(spread(missed).tolist())):
            return chain, bool(tables.failures)
    raise SizeLimitError("its rates could not be put into small tables")


def spread(points: Any) -> Any:
    """Enough of these contradictions to learn from."""
    return points[:: len(points) // _LESSONS + 1]


def _claimed(source: Source, coding: Coding) -> list[tuple[int, ...]]:
    """All states up to the lengths from which the user says that the rates settle, if few."""
    sides = [source.settles.get(k, 0) + 1 for k in source.space.queues]
    sides += [len(factor.values) for factor in coding.modes]
    return list(np.ndindex(*sides)) if source.settles and math.prod(sides) <= _CLAIMED else []


def _walk(source: Source, start: State, steps: int) -> dict[State, Row]:
    """At first by the rates. Then all moves are equally likely, so that slow ones are made too."""
    choose, rows, state = random.Random(0).choices, dict[State, Row](), start
    for step in range(steps):
        row = rows[state] = source.rule(state)
        state = (
            choose(list(row), list(row.values()) if step < steps / 2 else None)[0] if row else start
        )
    return rows


def _mode_factors(space: Space, rows: dict[State, Row]) -> list[Factor]:
    """Modes that describe one station are one factor, since few of their combinations occur.

    They are known by changing together: while no queue does, or always with the same queues.
    """
    count, companions = len(space.others), defaultdict[int, set[int]](set)
    together, alone = np.zeros((2, count, count), bool)
    for x, y in ((x, y) for x, row in rows.items() for y in row):
        queues = [k for k in space.queues if x[k] != y[k]]
        modes = [j for j, k in enumerate(space.others) if x[k] != y[k]]
        if len(modes) > 1:
            (together if queues else alone)[np.ix_(modes, modes)] = True
        for j in modes:
            companions[j].update(queues)
    for i, j in zip(*np.nonzero(together), strict=True):
        alone[i, j] |= companions[i] == companions[j]
    groups, factors = connected_components(alone)[1], []
    for group in np.unique(groups):
        places = np.array(space.others)[groups == group].tolist()
        values = list(dict.fromkeys(tuple([state[k] for k in places]) for state in rows))
        # Counts in their order make few kinds of steps.
        is_count = all(type(x) is int for value in values for x in value)
        factors.append(Factor(places, sorted(values) if is_count else values))
    return factors
