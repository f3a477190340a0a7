"""A transition function in the form that solvers take: a `Chain`, or a list of states."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._form.chain import Chain, Unsettled
from cqt.markov._form.conservation import bounded_axes
from cqt.markov._form.graph import Graph, graph_of
from cqt.markov._form.layout import Layout, layout_of
from cqt.markov._form.space import State, replaced
from cqt.markov._reading.enumeration import Cut, require_ends
from cqt.markov._reading.probing import SCANNED, Prober, Suspects
from cqt.markov._reading.rule import Source

# Modes make dense blocks, so beside an unbounded queue there can be only so many.
MOST_MODES = 3000
# More queues are not probed, since the states near the origin alone would be too many.
MOST_PROBED = 5
_MOST_ROUNDS = 1000


class Crowded(Unsettled):
    """These queues settle, but cannot be axes: the modes are too many, or their sum is fixed."""


class Support(NamedTuple):
    """Many states: state k has the `numbers` of row k on the axes, and ``modes[which[k]]``."""

    numbers: Array
    modes: Sequence[State]
    which: Array


class ProbedChain:
    """Some queues are axes. Those that are cut off count as modes."""

    def __init__(
        self,
        source: Source,
        places: Sequence[int],
        seeds: Sequence[State],
        scanned: int = SCANNED,
        has_far_seeds: bool = False,
        suspects: Suspects | None = None,
        on_change: Callable[[State, int], None] | None = None,
    ) -> None:
        self._rule, self._space, self._seeds, self._scanned = *source[:2], seeds, scanned
        self.prober = Prober(source, places, seeds, self._watch)
        self.prober.has_far_seeds = has_far_seeds
        self.prober.on_change = on_change or self.prober.on_change
        self.prober.suspects = suspects or self.prober.suspects
        try:
            self.chain: Chain = self.prober.chain(scanned)
        except SizeLimitError:
            raise Crowded(places) from None
        self.modes, self.is_searched = list(self.prober.modes), False
        self._support: Support | None = None

    def _watch(self, modes: Sequence[State]) -> None:
        if len(modes) > MOST_MODES:
            numbers = self.prober.split(self._seeds[0])[0]
            states = [self.prober.join(numbers, mode) for mode in modes]
            require_ends(self._rule, self._space, states)
            raise Crowded(self.prober.places)

    def search(self) -> ProbedChain:
        """Probe until every cell that the chain can reach has been read. That takes its graph."""
        if self.is_searched:
            self.chain = self.prober.chain(self._scanned)
        self.is_searched = True
        self._read_all_reached()
        return self

    @property
    def depths(self) -> list[int]:
        """How far out the states of a start lead to cells that nearer ones do not.

        A queue may have to fall by a jump for each mode, until the last mode is reached.
        """
        return [
            n + jump * (len(self.modes) + 1)
            for n, jump in zip(self.prober.heads, self.chain.jumps, strict=True)
        ]

    def cover(self, support: Support) -> None:
        """Read all that these states lead to, though only some of them were seeds."""
        self._support, prober = support, self.prober
        firsts = np.unique(support.which, return_index=True)[1].tolist()
        states = [
            prober.join(support.numbers[k].tolist(), support.modes[support.which[k]])
            for k in firsts
        ]
        if fresh := [state for state in states if prober.split(state)[1] not in prober.modes]:
            prober.add(fresh)
            self.chain = prober.chain(self._scanned)
        self._read_all_reached()

    def _read_all_reached(self) -> None:
        prober = self.prober
        for _ in range(_MOST_ROUNDS):
            self.modes = list(prober.modes)
            try:
                self.graph, self.reached = self._explored()
            except SizeLimitError:  # a list of states needs no such search
                raise Unsettled(prober.places) from None
            unread = [] if prober.is_closed and not self._support else self._unread()
            if not unread:
                return
            prober.add(unread)
            self.chain = prober.chain(self._scanned)
        raise Unsettled(prober.places)

    def _explored(self) -> tuple[Graph, Array]:
        codes, graph = self.prober.modes, graph_of(self.chain)
        starts = np.array([[*x, codes[mode]] for x, mode in map(self.prober.split, self._seeds)])
        if self._support:
            numbers, modes, index = self._support
            own = np.array([codes.get(mode, -1) for mode in modes])[index]
            starts = np.vstack([starts, np.column_stack([numbers, own])])
            sides = np.minimum(numbers.max(axis=0) + 1, self.depths) + self.chain.jumps
            if (sides > graph.window.sides).any() and not graph.is_connected:
                sides = np.maximum(sides, graph.window.sides)
                graph = Graph(self.chain, graph.window._replace(sides=sides))
        return graph.explored(self._folded(starts, graph.window.sides))

    def _unread(self) -> list[State]:
        """States that are reached, in cells that have no pattern yet."""
        prober, states = self.prober, self.graph.states[self.reached]
        cells = np.minimum(states, [*prober.heads, len(self.modes)])
        shape = np.add([*prober.heads, len(self.modes)], 1)
        codes = np.asarray(np.ravel_multi_index(cells.T, shape))
        # From the farthest state of a cell, the prober gets on to more of those beyond.
        firsts, lasts = (np.unique(x, return_index=True)[1] for x in (codes, codes[::-1]))
        ends = states[np.append(-1 - lasts, firsts)].tolist()
        found = (prober.join(x, self.modes[mode]) for *x, mode in ends)
        return [state for state in found if prober.cell(state) not in prober.patterns]

    def _folded(self, states: Array, sides: Array) -> Array:
        """A state outside the box of the graph stands for one inside, whole strides nearer."""
        nodes, strides = states.copy(), np.array(self.chain.strides)
        excess = np.maximum(nodes[:, :-1] + 1 - sides, 0)
        nodes[:, :-1] -= -(-excess // strides) * strides
        return np.maximum(nodes, 0)

    @property
    def layout(self) -> Layout:
        return layout_of(self._space, self.prober.places, self.modes)

    def describe(self, node: tuple[int, ...]) -> str:
        return self._space.describe(self.prober.join(node[:-1], self.modes[node[-1]]))


class Reader:
    """Finds out which queues settle, and reads the model with the others cut off."""

    def __init__(self, source: Source, seeds: Sequence[State]) -> None:
        self.source, self.rule, self.space, self.seeds = source, source.rule, source.space, seeds
        self.never_settle = {k for k, head in source.settles.items() if head == math.inf}
        self.cut_places = set(self.never_settle)  # others are cut only as `Crowded`

    @property
    def places(self) -> list[int]:
        return [k for k in self.space.queues if k not in self.cut_places]

    def _check_claim(self, state: State, place: int) -> None:
        if state[place] >= self.source.settles.get(place, math.inf):
            name, after = self.space.names[place], replaced(state, place, state[place] + 1)
            raise ValueError(
                f"settles says that the rates do not depend on {name} from "
                f"{self.source.settles[place]} on, but they differ between "
                f"{self.space.describe(state)} and {self.space.describe(after)}"
            )

    def uncut(self, has_far_seeds: bool, suspects: Suspects | None) -> ProbedChain | None:
        """None if the states must be listed: some queues never settle, or all are bounded."""
        if self.cut_places:
            return None
        try:
            form = ProbedChain(
                self.source, self.places, self.seeds, SCANNED, has_far_seeds, suspects
            ).search()
        except Unsettled as unsettled:
            self.cut_places |= unsettled.places
            return None
        return None if form.prober.is_closed else form

    def form(
        self, cut: Cut | None = None, most_axes: float = math.inf
    ) -> tuple[ProbedChain | None, Cut]:
        """In this cut, or in the first. It is replaced if more queues turn out not to settle.

        None if the states must be listed. With over `most_axes`, the chain is not searched yet.
        """
        for _ in range(len(self.space.queues) + 1):
            if cut is None or set(cut.places) != self.cut_places:
                cut = Cut(sorted(self.cut_places), None, self.seeds)
            if not self.places:
                break
            try:
                source = self.source._replace(rule=cut.restricted(self.rule))
                form = ProbedChain(source, self.places, self.seeds, on_change=self._check_claim)
                if not form.prober.is_closed and (bounded := bounded_axes(form.chain)):
                    raise Crowded(self.places[axis] for axis in bounded)
                form = form.search() if len(self.places) <= most_axes else form
            except Unsettled as unsettled:
                self.never_settle |= set() if isinstance(unsettled, Crowded) else unsettled.places
                self.cut_places |= unsettled.places
                if len(self.cut_places) > 1 and len(self.space.queues) > 3:  # too many modes anyway
                    self.cut_places = set(self.space.queues)
                continue
            if not form.prober.is_closed:
                return form, cut
            if not self.cut_places:  # the queues are bounded after all
                break
            self.cut_places = set(self.space.queues)
        assert cut is not None
        return None, cut
