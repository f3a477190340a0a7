"""Who can reach whom, searched in a box of states that is wide enough to show every pattern."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from cqt._basis import ENDLESS
from cqt._errors import SizeLimitError
from cqt._generators.elimination import reached
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._form.chain import Chain

# Modes can force a queue through one jump each before a pattern repeats. The box allows for this
# many of them, or for fewer if it would then have more than _EDGES edges.
_MODES_IN_TURN, _EDGES = 20, 2 * 10**6
_SHORT_JUMP = 12


class Window(NamedTuple):
    """For each axis: the end of the *core*, which holds every state with rates of its own; the
    state from which it counts as far out; and the side of the box."""

    core: Array
    far: Array
    sides: Array

    @staticmethod
    def of(chain: Chain) -> Window:
        heads, jumps = np.array(chain.thresholds, int), np.array(chain.jumps, int)
        for turns in (min(chain.modes, _MODES_IN_TURN), min(chain.modes, 4), 1):
            far = heads + jumps * (turns + 1)
            sides = far + 2 * jumps + 2
            if _fits(chain, sides):
                break
        return Window(heads + jumps + 1, far, sides)

    def without(self, axis: int) -> Window:
        others = np.arange(len(self.core)) != axis
        return Window(*(x[others] for x in self))


def _fits(chain: Chain, sides: Array) -> bool:
    sizes = (np.minimum(chain.stop, sides) - chain.start).prod(axis=1, dtype=float)
    return bool(np.count_nonzero(chain.rates, axis=(1, 2)) @ sizes <= _EDGES)


class Graph:
    """Node k is the state ``states[k]``: a number for each axis, then the mode.

    Edges that leave the box are dropped, and their sources are *open*.
    """

    def __init__(self, chain: Chain, window: Window | None = None) -> None:
        self.chain, self.window = chain, window or Window.of(chain)
        term, mode, next_mode = np.nonzero(chain.rates)
        sides = self.window.sides
        widths = np.maximum(np.minimum(chain.stop, sides) - chain.start, 0)[term]
        counts, self.shape = widths.prod(axis=1, dtype=float), (*sides.tolist(), chain.modes)
        self.size = math.prod(self.shape)
        check_dense_size(int(counts.sum()) + self.size, 4, "the search for closed classes")
        counts = counts.astype(int)
        entry = np.arange(len(term)).repeat(counts)
        rest = np.arange(len(entry)) - (counts.cumsum() - counts)[entry]
        term, source, target = term[entry], mode[entry], next_mode[entry]
        inside, unit = np.ones(len(entry), bool), chain.modes
        for axis in reversed(range(chain.axes)):
            rest, x = np.divmod(rest, widths[:, axis][entry])
            x += chain.start[:, axis][term]
            y = chain.step[:, axis][term] + x * ~chain.is_reset[:, axis][term]
            inside &= y < sides[axis]
            source, target, unit = source + unit * x, target + unit * y, unit * sides[axis]
        self._entries = entry, inside
        self._source, self._target = source[inside], target[inside]
        self._is_open = self.marked(source[~inside])
        self.states = np.indices(self.shape).reshape(len(self.shape), -1).T
        self._in_core = (self.states[:, :-1] < self.window.core).all(axis=1)
        self._edges = _adjacency(self._source, self._target, self.size)
        self._count, self._labels = connected_components(self._edges, connection="strong")

    @property
    def is_connected(self) -> bool:
        return self._count == 1

    def marked(self, nodes: Array) -> Array:
        mask = np.zeros(self.size, bool)
        mask[nodes] = True
        return mask

    def nodes(self, states: Array) -> Array:
        """Those of these states that are in the box."""
        inside = states[(states < self.shape).all(axis=1)]
        return np.asarray(np.ravel_multi_index(inside.T, self.shape))

    def reached(self, seeds: Array, *, backwards: bool = False) -> Array:
        """Marks the nodes that these lead to."""
        if self._count == 1:
            return np.full(self.size, bool(len(seeds)))
        return reached(self._edges.T if backwards else self._edges, seeds)

    def explored(self, starts: Array) -> tuple[Graph, Array]:
        """A graph whose box holds the ways from these states, and the nodes that they lead to.

        A queue may grow only at the cost of another, as the distance between two queues does at
        that of the shorter. The way to a near state then leads far out, and the box must grow.
        """
        graph, (core, far, _), count = self, self.window, 0
        reached = self.reached(self.nodes(starts))
        while not graph.is_connected:
            before, count = count, reached[(graph.states[:, :-1] <= far).all(axis=1)].sum()
            count += sum(graph._face(reached, k).sum() for k in range(len(far)))
            is_short = [graph._hides(reached, k) for k in range(len(far))]
            sides = graph.window.sides + (graph.window.sides - core) * is_short
            if count == before or not any(is_short):
                break
            # Only the first wider box shows whether there are detours at all.
            if graph is not self and not _fits(self.chain, sides):
                raise SizeLimitError("some states are reached only by detours too long to follow")
            graph = Graph(self.chain, Window(core, far, sides))
            reached = graph.reached(graph.nodes(starts))
        return graph, reached

    def _face(self, reached: Array, k: int) -> Array:
        """Which first states of the other axes, and modes, are reached with this axis far out."""
        window = [slice(x, None) if j == k else slice(x + 1) for j, x in enumerate(self.window.far)]
        return np.asarray(reached.reshape(self.shape)[tuple(window)].any(axis=k))

    def _hides(self, reached: Array, k: int) -> bool:
        """Whether more of them would be reached if this axis could not run empty."""
        face, window = self._face(reached, k), self.window.without(k)
        if face.all() or not face.any():
            return False
        rest, kept = self.chain.far_along(k)
        stays = ~self.chain.is_reset[kept, k]
        inner = Graph(
            Chain(rest.moves[stays], rest.rates[stays]), window._replace(sides=window.far + 1)
        )
        return bool(inner.reached(np.flatnonzero(face)).sum() > face.sum())

    @functools.cached_property
    def _closed_labels(self) -> tuple[Array, Array]:
        """Those of the closed classes that meet the core, and of those that only seem to be.

        A state that cannot return to the core inside the box does not count as a way out, since
        the box may have cut its way back. A class that leaks so is closed only if it extends
        beyond the core; otherwise it is the last core state on a ray.
        """
        source, target = self._labels[self._source], self._labels[self._target]
        returns = self.reached(np.flatnonzero(self._in_core), backwards=True)[self._target]

        def has(labels: Array) -> Array:
            return np.bincount(labels, minlength=self._count) > 0

        closed = has(self._labels[self._in_core]) & ~has(source[(source != target) & returns])
        leaks = has(source[source != target]) & ~has(self._labels[~self._in_core])
        return np.flatnonzero(closed & ~leaks), np.flatnonzero(closed & leaks)

    def closed_classes(self, among: Array) -> list[Array]:
        """Masks of the closed classes that have a node among these."""
        if self._count == 1:
            return [np.ones(self.size, bool)]
        present = np.bincount(self._labels[among], minlength=self._count) > 0
        sure, seeming = (labels[present[labels]] for labels in self._closed_labels)
        classes = [self._labels == label for label in (sure if len(sure) else seeming[:1])[:200]]
        return sorted(classes, key=np.argmax)

    def is_finite(self, members: Array) -> bool:
        """Whether no edge leaves this set."""
        return not (
            self._is_open[members].any() or (members[self._source] > members[self._target]).any()
        )

    def meets(self, chain: Chain, members: Array) -> bool:
        """Whether a term of this other chain has a rate from one of these nodes."""
        nodes = members.reshape(self.shape)
        boxes = ((tuple(slice(m.start, m.stop) for m in moves), X) for moves, X in chain.terms)
        return any(nodes[box][..., rates.any(axis=1)].any() for box, rates in boxes)

    def generator(self, members: Array) -> scipy.sparse.csr_array:
        """The rates between these nodes."""
        entry, inside = self._entries
        rates = self.chain.rates[np.nonzero(self.chain.rates)][entry[inside]]
        # Rates between the same states must add up, which SciPy 1.13 leaves to `tocsr`.
        Q = scipy.sparse.coo_array((rates, (self._source, self._target)), shape=(self.size,) * 2)
        return Q.tocsr()[members][:, members]

    def anchor(self, members: Array) -> tuple[int, ...]:
        """The state of this set that is nearest to the origin."""
        states = self.states[members]
        return tuple(states[states[:, :-1].sum(axis=1).argmin()].tolist())

    def confined(self, members: Array) -> Chain:
        """The chain, with a way back to this closed class from the states that it never visits.

        That changes no stationary probability. But those states may have no rates at all, or be
        closed classes of their own, and either would make the solver's blocks singular.
        """
        chain, visited = self.chain, self.reached(np.flatnonzero(members)[:1])
        if visited[self._in_core].all():
            return chain
        # Another class may share all ranges of equal rates with this one, but not the first states.
        is_shared = len(self.closed_classes(np.ones(self.size, bool))) > 1
        live = visited.reshape(self.shape)
        breaks = []
        for axis in range(chain.axes):
            last, head = self.states[visited, axis].max(), chain.thresholds[axis]
            more = list(range(head, self.window.core[axis] + 1)) if is_shared else []
            if last < self.window.far[axis]:
                more.append(last + 1)
            breaks.append(chain.breaks(axis, more))
            live = np.logical_or.reduceat(live, breaks[-1], axis=axis)
        cells, (*anchor, mode) = np.argwhere(~live.all(axis=-1)), self.anchor(members)
        moves = np.ones((len(cells), chain.axes, 4), np.int64)
        for axis, starts in enumerate(breaks):
            ends, cell = np.append(starts, ENDLESS), cells[:, axis]
            moves[:, axis, 0], moves[:, axis, 1] = ends[cell], ends[cell + 1]
            moves[:, axis, 2] = anchor[axis]
        check_dense_size(len(cells), chain.modes**2, "the table of the chain's rates")
        rates = np.zeros((len(cells), chain.modes, chain.modes))
        rates[:, :, mode] = ~live[tuple(cells.T)] * chain.rates.max(initial=0)
        return chain.plus(Chain(moves, rates))


def graph_of(chain: Chain) -> Graph:
    """Long jumps make the box huge. If the short ones link all its states, they add nothing."""
    if max(chain.jumps, default=0) > _SHORT_JUMP:
        short = (np.abs(chain.shifts) <= _SHORT_JUMP).all(axis=1)
        graph = Graph(Chain(chain.moves[short], chain.rates[short]))
        if graph.is_connected and (graph.window.far >= chain.thresholds).all():
            graph.chain = chain
            return graph
    return Graph(chain)


def require_one_class(
    graph: Graph, among: Array, describe: Callable[[tuple[int, ...]], Any]
) -> None:
    classes = graph.closed_classes(among)
    if len(classes) > 1:
        # A class that leaks towards the edge of the box may still meet another there.
        first = graph.reached(np.flatnonzero(classes[0]))
        for members in classes[1:]:
            if not (first & graph.reached(np.flatnonzero(members))).any():
                raise reducible(describe(graph.anchor(classes[0])), describe(graph.anchor(members)))


def reducible(first: object, second: object) -> ValueError:
    return ValueError(
        f"the chain is reducible: states {first} and {second} can never reach each other, so it "
        "has no single stationary distribution"
    )


def _adjacency(source: Array, target: Array, size: int) -> scipy.sparse.csr_array:
    """SciPy's search for components needs each edge once."""
    codes = np.sort(source * size + target)  # `np.unique` hashes, which takes many times as long
    rows, columns = np.divmod(codes[np.diff(codes, prepend=-1) > 0], size)
    starts = rows.searchsorted(np.arange(size + 1)).astype(np.int32)
    data = np.ones(len(rows)), columns.astype(np.int32), starts
    return scipy.sparse.csr_array(data, shape=(size, size), copy=False)
