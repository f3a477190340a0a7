"""Finite regions of a chain. What leaves one is lost, and that loss bounds every error."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cqt._basis import Move, Plain
from cqt._errors import SingularError, SizeLimitError, overflow, warn_accuracy
from cqt._generators.absorption import occupation_of_starts
from cqt._generators.elimination import reached
from cqt._generators.flows import KRYLOV_ERROR, SparseFlow
from cqt._options import current
from cqt._types import Array
from cqt.markov._form.layout import Layout, layout_of
from cqt.markov._form.space import State
from cqt.markov._form.state_list import StateList, most_states
from cqt.markov._reading.enumeration import list_all
from cqt.markov._reading.rule import Source
from cqt.markov._reading.scouts import Scouts
from cqt.markov._solving.solution import Solution, TensorSolution
from cqt.markov._time.initial_value import InitialValueProblem
from cqt.markov._time.stage import Stage

# A state of a box takes about as much memory as this many floats.
_FLOATS_PER_STATE = 30
# A list of so many states tells how far the chain spreads.
_TELLING = 10_000
_FIRST_STATES = 200
# A head of up to so many states is always in the box, and has no room for a deep valley.
_SHORT_HEAD = 16


class _Built(NamedTuple):
    flow: SparseFlow
    kept: Array  # the states that the start leads to


class Region(Stage):
    """A stage of finitely many states. What leaves it ends in a sink, one for each bound."""

    size: int

    @abc.abstractmethod
    def _pieces(self) -> tuple[list[Array], Array, int, bool]:
        """Sources, targets and rates; the start; the number of states; whether time is discrete."""

    @functools.cached_property
    def _built(self) -> _Built:
        (source, target, rate), start, n, is_discrete = self._pieces()
        rates = scipy.sparse.coo_array((rate, (source, target)), shape=(len(start),) * 2).tocsr()
        is_kept = reached(rates, np.flatnonzero(start > 0))
        is_kept[n:] = True
        if not is_kept.all():
            rates = rates[np.flatnonzero(is_kept)][:, np.flatnonzero(is_kept)]
        flow = SparseFlow(rates, start[is_kept] / start.sum(), is_discrete)
        return _Built(flow, np.flatnonzero(is_kept[:n]))

    @property
    def flow(self) -> SparseFlow:
        return self._built.flow

    @property
    def inner(self) -> int:
        return len(self._built.kept)

    @property
    def mass(self) -> Array:
        return self.flow.mass

    @property
    def is_exact(self) -> bool:
        return self.flow.is_exact

    @property
    def method(self) -> str:
        return "uniformization" if self.is_exact else "Krylov iteration"

    def at(self, times: Sequence[float], small: float, *, is_exact: bool = False) -> Array:
        return self.flow.at(times, small, is_exact=is_exact)

    def error(self, row: Array, change: float) -> float:
        return max(self.losses(row).sum(), 1e-300 if self.is_exact else KRYLOV_ERROR)

    def _leading_to(self, ends: Array) -> Array:
        return np.flatnonzero(reached(self.flow.rates.T, ends)[: self.inner])

    @functools.cached_property
    def _passing(self) -> Array:
        """The states that lead to the goal or to a sink."""
        return self._leading_to(np.arange(self.inner, len(self.flow.start)))

    @property
    def has_traps(self) -> bool:
        return len(self._passing) < self.inner

    def occupations(self, *, is_walled: bool = False) -> Array:
        """start (-Q)⁻¹; then twice the row before, scaled to a mass of 1, times (-Q)⁻¹.

        After the inner states comes the flow that ends in the goal and in each sink. If the region
        `is_walled`, no step to a sink happens, and each sink gets its share of all jumps instead.
        """
        start, goal = self.flow.start, np.array([self.inner])
        passing = self._leading_to(goal) if is_walled else self._passing
        rows, rates = np.zeros((3, len(start))), self.flow.rates[passing]
        if len(passing):
            is_outside = np.bincount(passing, minlength=len(start)) == 0
            exits = rates @ (np.arange(len(start)) == goal if is_walled else is_outside)
            try:
                solve, y = occupation_of_starts(rates[:, passing], exits), start[passing]
            except SingularError:  # the rate of ever leaving has underflowed
                raise overflow("the mean passage time") from None
            for row in rows:
                with np.errstate(over="ignore", invalid="ignore"):
                    row[passing] = y = solve(y)
                    flows, y = y @ rates, y / (y.sum() or 1)
                    row[self.inner :] = flows[self.inner :]
                    row[self.inner + 1 :] /= (flows.sum() or 1) if is_walled else 1
        if not np.isfinite(rows).all():
            raise overflow("the mean passage time")
        rows[0, self.inner :] += start[self.inner :]
        return rows

    @abc.abstractmethod
    def widened(self, losses: Array, small: float) -> Region: ...


def _factors(losses: Array, small: float, most: float) -> Array:
    """How many times as far each bound must lie, if its loss falls geometrically."""
    if not small:
        return np.where(losses, 2, 1)
    needed = math.log(small / len(losses)) / np.log(np.clip(losses, 1e-300, 0.5))
    return np.where(losses > small / len(losses), np.clip(needed**0.75, 1.25, most), 1)


class BoxRegion(Region):
    """Each axis ends at its side. It is built only once it is used."""

    def __init__(self, problem: InitialValueProblem, sides: Array | None = None) -> None:
        chain, self._problem = problem.chain, problem
        if sides is None:
            ends = [problem.start.extent(k, 1e-15)[1] for k in range(chain.axes)]
            # What lies beyond a threshold may decide a passage, however rarely it is entered.
            heads = (
                problem.thresholds if problem.exits else np.minimum(problem.thresholds, _SHORT_HEAD)
            )
            sides = np.add(heads, ends) + np.multiply(chain.jumps, 4) + 12
        self._sides, self._shape = sides, (*sides.tolist(), chain.modes)
        self.size = math.prod(self._shape)

    def _pieces(self) -> tuple[list[Array], Array, int, bool]:
        problem, chain, n = self._problem, self._problem.chain, self.size
        widths = np.maximum(np.minimum(chain.stop, self._sides) - chain.start, 0)
        entries = widths.prod(axis=1, dtype=float) @ np.count_nonzero(chain.rates, axis=(1, 2))
        if max(n * _FLOATS_PER_STATE, 5 * entries) > current().max_dense_size:
            raise SizeLimitError(
                f"the chain spreads over {' x '.join(map(str, self._sides))} states or more, "
                "which is too many; raise cqt.options(max_dense_size=...)"
            )
        parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        for moves, rates in chain.terms:
            (source, target, sink), (i, j) = self._moved(moves), np.nonzero(rates)
            parts.append((source + i, np.where(sink, sink, target + j), rates[i, j] + 0 * source))
        for box, rates in problem.exits:
            source = self._moved(box)[0] + (i := np.flatnonzero(rates))
            parts.append((source, 0 * source + n, rates[i] + 0 * source))
        source, target, rate = (np.concatenate(x, axis=None) for x in zip(*parts, strict=True))
        masses, arrived = problem.initial([np.arange(side + 1) for side in self._sides])
        lost = np.array([masses.take(-1, axis).sum() for axis in range(chain.axes)])
        inside = masses[tuple(map(slice, self._sides))].ravel()
        start = np.concatenate([inside, [arrived], lost * (lost > problem.start.error)])
        is_move = source != target
        return (
            [x[is_move] for x in (source, target, rate)],
            np.maximum(start, 0),
            n,
            problem.is_discrete,
        )

    def _moved(self, moves: Sequence[Move]) -> list[Array]:
        """Columns of the first node of each source and target, and the sink that it hits, or 0."""
        ranges = (
            np.arange(m.start, min(m.stop, n)) for m, n in zip(moves, self._sides, strict=True)
        )
        grid = np.ix_(*ranges)
        source = target = sink = np.zeros([x.size for x in grid], np.int64)
        for axis, (move, x, side) in enumerate(zip(moves, grid, self._sides, strict=True)):
            y = move.step + x * (not move.is_reset)
            source, target = source * side + x, target * side + y
            sink = np.where(y >= side, self.size + 1 + axis, sink)
        return [
            x.reshape(-1, 1) for x in (source * self._shape[-1], target * self._shape[-1], sink)
        ]

    def with_wells(self) -> BoxRegion | None:
        return self if max(self._problem.chain.thresholds) > _SHORT_HEAD else None

    def widened(self, losses: Array, small: float) -> BoxRegion:
        factors = _factors(losses, small, 4 if (losses > small).sum() < 2 else 2.5)
        return BoxRegion(self._problem, np.ceil(self._sides * factors).astype(int))

    def solution(self, row: Array) -> tuple[Solution, Layout]:
        x = np.zeros(self.size)
        x[self._built.kept] = np.maximum(row[: self.inner], 0)
        bases = list(map(Plain, self._shape[:-1]))
        return TensorSolution(x.reshape(self._shape), bases), self._problem.layout


class ListedRegion(Region):
    """For rates that never settle, and for models without an unbounded queue.

    Each state of the frontier is a sink, and the list grows where probability is lost.
    """

    def __init__(
        self,
        source: Source,
        states: StateList,
        masses: Array,
        is_discrete: bool,
        goal: State | None,
    ) -> None:
        self._source, self._states, self._arguments = source, states, (masses, is_discrete, goal)
        self.size, self._frontier = len(states.states), np.flatnonzero(~states.is_listed)
        self._built  # noqa: B018  (a wider region goes on with the same list)

    def _pieces(self) -> tuple[list[Array], Array, int, bool]:
        (masses, is_discrete, goal), states, n = self._arguments, self._states, self.size
        nodes = np.arange(n)
        nodes[self._frontier] = n + 1 + np.arange(len(self._frontier))
        if goal in states.index:
            nodes[states.index[goal]] = n
        start = np.bincount(nodes[: len(masses)], masses, n + 1 + len(self._frontier))
        rates = states.rates().tocoo()
        return [rates.row, nodes[rates.col], rates.data], start, n, is_discrete

    @staticmethod
    def of(
        source: Source, start: dict[State, float], is_discrete: bool, goal: State | None
    ) -> ListedRegion:
        states = StateList(source.rule, start)
        if source.space.queues:
            states.fill(math.inf, start.__contains__)
            states.fill(max(1.15 * len(states.states), _FIRST_STATES))
        else:
            list_all(states, source.space)
        return ListedRegion(source, states, np.array(list(start.values())), is_discrete, goal)

    def _grown(self, grow: Callable[[float], object], foreseen: float = 0) -> ListedRegion:
        if max(self.size, foreseen) >= most_states():
            raise SizeLimitError(
                f"the chain spreads over {most_states()} states or more, which is too many; raise "
                "cqt.options(max_dense_size=...)"
            )
        self._source.require_same()
        grow(min(2 * self.size, most_states()))
        return ListedRegion(self._source, self._states, *self._arguments)

    def widened(self, losses: Array, small: float) -> ListedRegion:
        if not small:
            return self._grown(self._states.fill)
        flows = dict(zip(self._frontier.tolist(), losses.tolist(), strict=True))
        # With many queues, the least that the digits still missing will cost is soon known.
        queues, digits = len(self._source.space.queues), math.log(small, min(losses.sum(), 0.5))
        foreseen = self.size * digits ** (queues / 4) * (queues > 3 and self.size > _TELLING)
        return self._grown(functools.partial(self._states.push, flows), foreseen)

    def with_wells(self) -> ListedRegion | None:
        space, listed = self._source.space, [self._states.states[k] for k in self._built.kept]
        if not (len(self._frontier) and listed):
            return None
        lengths = np.array([[state[k] for k in space.queues] for state in listed])
        near = listed[:: len(listed) // 1000 + 1]
        points = (
            Scouts(self._source, near, lengths.min(axis=0), lengths.max(axis=0)).findings().points
        )
        if not points:  # but a well at its edge counts as home
            return self
        tops = np.max([*points, lengths.max(axis=0)], axis=0)
        ends = list(zip(space.queues, tops + 3 * tops**0.5, strict=True))
        if not self._states.fill(most_states() // 2, lambda x: all([x[k] <= n for k, n in ends])):
            warn_accuracy(
                f"the chain can fall into a second well, near {space.lengths(points[0])}, which is "
                "too far to be listed; the mean time may be far longer"
            )
            return None
        return ListedRegion(self._source, self._states, *self._arguments)

    def solution(self, row: Array) -> tuple[Solution, Layout]:
        return TensorSolution(np.maximum(row[: self.inner], 0), []), self._layout

    @functools.cached_property
    def _layout(self) -> Layout:
        states = [self._states.states[k] for k in self._built.kept.tolist()]
        return layout_of(self._source.space, [], states)
