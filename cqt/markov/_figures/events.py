"""The distribution just after an event: each state's probability, moved by the event's rates."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from cqt._basis import ENDLESS, Move, Sums
from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._figures.expectation import Expectation, Mean, confirmed_mean
from cqt.markov._figures.indexing import probabilities
from cqt.markov._figures.states import ZERO_MASS, States
from cqt.markov._figures.tails import RefinableSolution
from cqt.markov._form.chain import Chain, Unsettled
from cqt.markov._form.layout import Layout, layout_of
from cqt.markov._form.space import Row, Rule, State
from cqt.markov._form.state_list import most_states
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._reading.probing import SCANNED, Prober
from cqt.markov._reading.rule import Known, Source
from cqt.markov._solving.solution import UNDERFLOW, Solution, TensorSolution

# Sums of the old sequence, and their factors: each adds a part to every wanted sum of the new one.
_Parts = list[tuple[Array, Array, Array]]


class Pushed(Solution):
    """The flow of these terms out of a solution, divided by `total`."""

    def __init__(self, base: Solution, chain: Chain, total: float = 1.0) -> None:
        self._base, self._chain, self._total, self.axes = base, chain, total, base.axes

    def table(self, wanted: Sequence[Sums]) -> Array:
        terms, plans, sources = self._chain.terms, [], []
        for axis, sums in enumerate(wanted):
            parts = {move: _parts(move, sums) for move in {moves[axis] for moves, _ in terms}}
            used = [np.array([p, k])[:, c != 0] for part in parts.values() for p, k, c in part]
            source = Sums(*np.unique(np.hstack([[[0], [0]], *used]), axis=1))
            sources.append(source)
            plans.append({m: [(_find(source, p, k), c) for p, k, c in parts[m]] for m in parts})
        table = self._base.table(sources)
        result = np.zeros([*(len(sums.places) for sums in wanted), self._chain.modes])
        for moves, rates in terms:
            X = table
            for axis, move in enumerate(moves):
                X = np.moveaxis(X, axis, -1)
                moved: Any = sum(X[..., index] * c for index, c in plans[axis][move])
                X = np.moveaxis(moved, -1, axis)
            result += X @ rates[: table.shape[-1]]
        return result / self._total


def _find(source: Sums, orders: Array, places: Array) -> Array:
    """Where these sums are in the sorted list. One that is missing has the factor 0."""
    index = np.zeros(len(places), np.int64)
    for order in np.unique(orders):
        first, last = source.orders.searchsorted([order, order + 1])
        index[orders == order] = first + source.places[first:last].searchsorted(
            places[orders == order]
        )
    return np.minimum(index, len(source.places) - 1)


def _weight(orders: Array, distances: Array) -> Array:
    """What a unit of probability adds to a sum that starts this far before it."""
    counted = comb(np.maximum(distances, 0) + orders - 1.0, np.maximum(orders - 1, 0))
    return np.where(orders == 0, distances == 0, counted * (distances >= 0))


def _parts(move: Move, wanted: Sums) -> _Parts:
    (start, stop, step, is_reset), (orders, places) = move, wanted
    one = np.ones(len(places), np.int64)
    if stop == start + 1:
        return [(0 * one, start * one, _weight(orders, step + start * (not is_reset) - places))]
    parts, places = _Parts(), places if is_reset else places - step
    for edge, sign in [(start, 1.0), (stop, -1.0)][: 1 + (stop < ENDLESS)]:
        if is_reset:
            parts.append((one, edge * one, sign * _weight(orders, step - places)))
            continue
        if sign > 0:
            parts.append((orders, places, 1.0 * ((start <= places) & (places < stop))))
        # Before an edge, Vandermonde's identity writes the sum by those at the edge.
        for order in range(1, orders.max(initial=0) + 1):
            factors = _weight(np.maximum(orders - order, 0) + 1, edge - places - 1)
            parts.append((order * one, edge * one, sign * factors * (order <= orders)))
    return parts


def _forgiving(event: Rule, states: States) -> Rule:
    """A function may fail in a state that the distribution does not have."""

    def rule(state: State) -> Row:
        try:
            return event(state)
        except (TypeError, ValueError):
            inside = all(state[k] < states.layout[k].size for k in states.places)
            if inside and probabilities(states.solution, states.layout, state) > states.noise:
                raise
            return {}

    return rule


def event_table(
    states: States, event: Rule, inspector: Inspector, known: Known | None = None
) -> tuple[Chain, Layout] | None:
    """None if the event's rates do not settle along the axes."""
    if not states.queues or any(queue.mirrored for queue in states.queues):
        return None
    count = len(states.masses)
    firsts = states.at([np.zeros(count, int)] * len(states.queues), np.arange(count))

    def box(sides: list[int]) -> list[State]:
        pairs = itertools.product(itertools.product(*map(range, sides)), modes)
        return [prober.join(*pair) for pair in pairs]

    source = Source(_forgiving(event, states), states.space, inspector)
    if known:
        source = source._replace(settles=known.source.settles, known=known)
    prober = Prober(source, states.places, firsts, support=box)
    modes = [prober.split(state)[1] for state in firsts]
    prober.modes = {mode: k for k, mode in enumerate(modes)}
    try:
        chain = prober.chain(min(max(SCANNED, *states.reaches(1e-12)), 8 * SCANNED))
    except (Unsettled, SizeLimitError):
        return None
    layout = layout_of(states.space, states.places, list(prober.modes))
    return chain, [
        old if old in states.queues else new for old, new in zip(states.layout, layout, strict=True)
    ]


class After(NamedTuple):
    solved: RefinableSolution
    layout: Layout
    total: float  # the event's rate
    gain: float  # its largest rate in one state, over that
    edge: float  # the probability that a list of states leaves out


def after_event(
    states: States,
    solved: RefinableSolution,
    event: Rule,
    table: tuple[Chain, Layout] | None,
    small: float,
) -> After:
    """An event without a `table` is listed state by state, out to tails of `small`."""
    if table:
        chain, layout = table
        moments = Pushed(states.solution, chain).moments if chain.terms else np.zeros(1)
        total = float(moments[(0,) * (moments.ndim - 1)].sum())
        pushed = solved.through(
            functools.partial(Pushed, chain=chain, total=total), states.solution
        )
        return After(
            pushed, layout, total, chain.rates.sum(axis=2).max(initial=0) / (total or 1), 0
        )
    return _listed(states, event, small, solved.is_exact)


def confirmed_after(rate: Expectation, event: Rule) -> tuple[After, Mean | None]:
    """With the mean of the event's rate, if that was needed to find a solution that suits it."""
    old, inspector = rate.solved, rate.f.inspector
    table = event_table(rate.states, event, inspector)
    moved = after_event(rate.states, old, event, table, ZERO_MASS)
    is_sure = rate.is_plain(abs(moved.total)) or (old.is_exact and not (old.edge or moved.edge))
    # A list must go further out if the event weighs up what it has left out.
    if is_sure and (moved.gain < 100 if moved.edge else inspector.is_simple):
        return moved, None
    mean = confirmed_mean(rate)
    if mean.wider:
        old, table = mean.wider[0].refinable, event_table(mean.states, event, inspector)
    total, largest = mean.sum.total, mean.sum.largest
    small = min(mean.depth, max(ZERO_MASS * abs(total) / (largest or 1), UNDERFLOW))
    moved = after_event(mean.states, old, event, table, small)
    if table and not math.isclose(moved.total, total, rel_tol=1e-8):
        moved = after_event(mean.states, old, event, None, small)  # probing missed something
    return moved, mean


def _listed(states: States, event: Rule, small: float, is_exact: bool) -> After:
    flows: dict[State, float] = defaultdict(float)
    likely, masses = states.likely(small, most_states(), "an event whose rates never settle")
    rule, fastest = _forgiving(event, states), 0.0
    for state, mass in zip(likely, masses.tolist(), strict=True):
        for target, rate in rule(state).items():
            flows[target] += mass * rate
            fastest = max(fastest, rate)
    x = np.array([*flows.values()] or [0.0])
    total, layout = float(x.sum()), layout_of(states.space, [], [*flows] or likely[:1])
    solved = RefinableSolution(TensorSolution(x / (total or 1), []), exact=is_exact)
    gain = fastest / (total or 1)
    return After(solved, layout, total, gain, 10 * small * max(gain, 1) * bool(states.queues))
