"""A chain, together with its start and the goal of a passage."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from cqt._basis import Move
from cqt._types import Array
from cqt.markov._form.chain import Chain, Unsettled
from cqt.markov._form.layout import Layout
from cqt.markov._form.space import Row, Rule, State
from cqt.markov._reading.forms import MOST_PROBED, ProbedChain, Reader, Support
from cqt.markov._reading.probing import Suspects
from cqt.markov._reading.rule import Source
from cqt.markov._time.start import Start

# A box of states, and a number for each mode.
Patch = tuple[tuple[Move, ...], Array]


@dataclasses.dataclass
class InitialValueProblem:
    chain: Chain
    modes: dict[State, int]
    layout: Layout
    start: Start
    is_discrete: bool
    exits: Sequence[Patch] = ()  # the rates into the goal
    goals: Sequence[Patch] = ()  # where the start is in it already

    @functools.cached_property
    def thresholds(self) -> list[int]:
        patches = [(box, np.ones(1)) for box, _ in [*self.exits, *self.goals]]
        moves = np.array([box for box, _ in patches], np.int64).reshape(-1, self.chain.axes, 4)
        return np.maximum(Chain(moves, moves[:, :1, :1]).thresholds, self.chain.thresholds).tolist()

    @functools.cached_property
    def pace(self) -> float:
        """About the largest total rate of a state."""
        far = self.chain.stop.min(axis=1) > 2**60
        rates = self.chain.rates.sum(axis=2)
        return 1.0 if self.is_discrete else max(rates[far].sum(axis=0).max(), rates.max(initial=0))

    def initial(self, cells: Sequence[Array]) -> tuple[Array, float]:
        """The probabilities of these ranges at time 0, outside the goal; and that of the goal."""
        masses, arrived = self.start.masses(cells, self.modes), 0.0
        for box, marks in self.goals:
            index = tuple(slice(*x.searchsorted(m[:2])) for x, m in zip(cells, box, strict=True))
            arrived += (masses[index] * marks).sum()
            masses[index] *= 1 - marks
        return masses, arrived


def read(
    source: Source, start: Start, suspects: Suspects | None = None
) -> tuple[ProbedChain | None, list[int]]:
    """The rule on all states that the start leads to; or else the queues that never settle."""
    if not 0 < len((space := source.space).queues) < MOST_PROBED:
        return None, []
    start.prepare(space.queues)
    heads, order = [1] * len(space.queues), np.argsort([*space.queues, *space.others]).tolist()
    for _ in range(20):
        # A coordinate that the start lacks is None.
        flat = [(*x, *mode, None) for x, mode in start.seeds(heads)]
        reader = Reader(source, [tuple(values[k] for k in order) for values in flat])
        form = reader.uncut(bool(start.states.queues), suspects)
        if form is None or form.prober.heads == heads or start.is_one_state:
            break
        heads = np.maximum(heads, form.prober.heads).tolist()
        if len(start.seeds(heads)) == len(flat):
            break
    if form and not start.is_one_state:
        numbers, modes, index = start.support(form.depths)
        lacking = (None,) * (len(space.names) - len(start.space.names))
        try:
            form.cover(Support(numbers, [(*mode, *lacking) for mode in modes], index))
        except Unsettled as unsettled:
            return None, sorted(unsettled.places)
    return form, sorted(reader.cut_places)


def problem_of(form: ProbedChain, start: Start, is_discrete: bool) -> InitialValueProblem:
    return InitialValueProblem(form.chain, dict(form.prober.modes), form.layout, start, is_discrete)


def rule_of(chain: Chain) -> Rule:
    """Of a chain whose states are a level and a phase, which is its second axis or its mode.

    If it has both, the phase runs through the modes of one state of that axis after another.
    """
    return functools.partial(_row, chain)


def _row(chain: Chain, state: State) -> Row:
    block, mode = divmod(state[1], chain.modes)
    row = chain.row((*(state[0], block)[: chain.axes], mode))
    return {(y[0], sum(y[1:-1]) * chain.modes + y[-1]): rate for y, rate in row.items()}
