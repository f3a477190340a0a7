"""Tail probabilities to relative accuracy.

A projected solution has absolute errors, which swamp a small tail. So the chain is solved again for
``x[j] η**j``, with η a little under the reciprocal of the tail's decay. That sequence is nearly
level as far out as is asked, and the same absolute errors are then relative ones.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cqt._basis import ENDLESS, Basis, Plain
from cqt._errors import ConvergenceError, QTError, SingularError, held_doubts, warn_accuracy
from cqt._options import current
from cqt._progress import logger
from cqt._types import Array
from cqt.markov._figures.states import UNDERFLOW
from cqt.markov._form.layout import Label, Queue, mode_offsets
from cqt.markov._solving import basis_routes as routes
from cqt.markov._solving.matrix_geometric import solve_by_levels
from cqt.markov._solving.problem import Rougher, Table
from cqt.markov._solving.solution import LevelSolution, Solution
from cqt.markov._solving.sums import QueueSum

# Distributions on ever wider cuts, each with the mass at its edge, down to the given one.
Wider: TypeAlias = Callable[[float], Iterator[tuple[Any, float]]]

# Two solutions confirm each other's tails to this relative difference, at the default tolerance.
_AGREEMENT = 3e-9
# A tilted tail falls by exp(-_SLACK) on its way out. The slack keeps η under the true limit.
_SLACK = 6
# A tail is legible, to a few digits, until it has fallen by this factor. Each solve then aims
# _STRIDE times as far.
_LEGIBLE, _STRIDE = 1e-9, 2.6
# A tail is read out to this many means, by when it has long ceased to be legible.
_MEANS = 300
# A queue that feeds the tilted one may need a tilt too: these powers of its limit, in turn.
_BYSTANDER_TILTS = (0, 0.6, 0.85)
# The dearest truncation that is tried for a tail, in operations.
_DEAREST = 1e11


class Reading(NamedTuple):
    """How a tail falls where it is last legible."""

    distance: float  # from the first states, which have rates of their own
    ratio: float
    value: float


class Tails:
    """`table` is the chain, for solving it again. An `exact` solution has no need of that.

    `views` take a solution of the chain, one after another, to the distribution that is read.
    """

    is_thin = False  # whether all tails are known to fall faster than geometrically

    def __init__(
        self,
        solution: Solution,
        table: Table | None = None,
        *,
        exact: bool = False,
        views: Sequence[Callable[[Solution], Solution]] = (),
        rougher: Rougher | None = None,
    ) -> None:
        self._solved, self._table, self.is_exact, self._views = solution, table, exact, views
        self.solution, self._rougher = self._viewed(solution), rougher

    def _viewed(self, solution: Solution) -> Solution:
        for view in self._views:
            solution = view(solution)
        return solution

    def through(self, view: Callable[[Solution], Solution], base: Solution) -> Tails:
        """`base` is this distribution's own solution, or a sharper one."""
        rougher = self._rougher if base is self.solution else None
        views = [*self._views, view]
        tails = Tails(self._solved, self._table, exact=self.is_exact, views=views, rougher=rougher)
        tails.solution = view(base)
        return tails

    @property
    def rougher(self) -> Solution | None:
        """A less accurate solution, to compare with."""
        if callable(self._rougher):
            try:
                self._rougher = self._rougher()
            except (ConvergenceError, SingularError):  # a projected chain can be singular
                self._rougher = None
        return self._viewed(self._rougher) if self._rougher else None

    def sharper(self, reach: Callable[[int], int]) -> Iterator[Iterator[Solution]]:
        """Series of solutions, each accurate along one axis as far as its `reach` is by then."""
        if self.is_exact:
            yield itertools.repeat(self.solution)
        elif table := self._table:
            for k, level in itertools.permutations(routes.level_axes(table)[::-1], 2):
                target = functools.partial(reach, k)
                first = self._reading(self._solved, [k], 1.0)
                yield map(self._viewed, self._tilted(table, level, [k], first, target))

    def regular(self, coordinates: Sequence[Queue | Label]) -> tuple[int, int]:
        """From where the rates do not change along this sum, and a period of its steps."""
        axes = [c.axis for c in coordinates if isinstance(c, Queue)]
        if not (self._table and axes):
            return 0, 1
        chain = self._table.chain
        steps = (chain.step * ~chain.is_reset)[(chain.stop == ENDLESS).all(axis=1)][:, axes]
        period = math.lcm(*(chain.strides[k] for k in axes), math.gcd(*steps.sum(axis=1)) or 1)
        return self._head(axes), period

    def beyond(self, coordinates: Sequence[Queue | Label], bounds: Array, error: float) -> Array:
        """P(Σ coordinates > n) for each n of the sorted `bounds`."""
        queues = [c for c in coordinates if isinstance(c, Queue)]
        masses = np.maximum(signed := self.solution.moments[(0,) * self.solution.axes], 0)
        offsets = mode_offsets(coordinates, len(masses))
        if not queues:
            order = offsets.argsort()
            tails = np.append(masses[order[::-1]].cumsum()[::-1], 0)
            values = tails[offsets[order].searchsorted(bounds, side="right")]
            last = offsets[signed != 0].max(initial=-math.inf)  # noise may have been clipped to 0
            return _doubted(values, self._is_doubtful(values, error) & (bounds < last), error)
        # The queues must reach n + 1 less what the mode adds.
        shifts, groups = np.unique(np.ceil(offsets).astype(np.int64), return_inverse=True)
        axes = sorted(c.axis for c in queues if not c.mirrored)
        if mirrored := [c for c in queues if c.mirrored]:
            shifts = shifts + mirrored[0].size - 1

        def read(solution: Solution, chosen: Array) -> Array:
            if mirrored:
                return _mirrored(solution, mirrored[0], bool(axes), bounds[chosen])
            total, n = QueueSum(solution, axes), bounds[chosen] + 1
            return np.sum([total.at_least(n - s) @ (groups == k) for k, s in enumerate(shifts)], 0)

        values = read(self.solution, np.ones(len(bounds), bool))
        doubtful = self._is_doubtful(values, error)
        if self._table and doubtful.any():
            if not set(axes) & set(self._table.guesses):  # the queues are bounded
                return _doubted(values, doubtful & (values != 0), error)
            first, places = self._reading(self._solved, axes, 1.0), bounds + 1 - shifts[0]
            # The first reading is blind to a slower part of little weight. So where it foretells
            # that a tail has long underflowed, a nearer tail must bear that out.
            near = self._head(axes) + first.distance - 600 / math.log(first.ratio)
            is_far = places > 5 * near
            if is_far.any():
                with held_doubts():
                    probe = self.beyond(coordinates, np.array([int(near) + shifts[0]]), error)
                is_far &= probe[0] < 1e-200
            values, doubtful = np.where(is_far, 0, values), doubtful & ~is_far
            values, doubtful = self._refined(axes, first, places, values, doubtful, read)
        return _doubted(values, doubtful, error)

    def _is_doubtful(self, values: Array, error: float) -> Array:
        return values < (-math.inf if self.is_exact else min(error / agreement(), 0.01))

    def _refined(
        self,
        axes: list[int],
        first: Reading,
        places: Array,
        values: Array,
        doubtful: Array,
        read: Callable[[Solution, Array], Array],
    ) -> tuple[Array, Array]:
        """Replace each doubtful value by one on which two solutions in a row agree."""
        assert self._table
        # With three queues, each refinement is dear, but also some thirty times better.
        allowed = agreement() * (10 if self._solved.axes > 2 else 1)

        is_zero = values == 0

        def target() -> int:
            return int(places[doubtful].max())

        for series in self._series(axes, first, target):
            if not doubtful.any():
                break
            before = np.full(len(values), np.nan)
            with contextlib.suppress(QTError), held_doubts(), np.errstate(all="ignore"):
                for solution in series:
                    fresh = np.full(len(values), np.nan)
                    fresh[doubtful] = read(self._viewed(solution), doubtful)
                    change = np.abs(fresh - before)
                    agreed = (change <= allowed * fresh) | (change + abs(fresh) < UNDERFLOW)
                    if _is_truncated(solution):  # the only way there may lead through the cut
                        agreed &= (fresh != 0) | is_zero
                    logger.debug("tails: %d of %d confirmed", agreed.sum(), doubtful.sum())
                    # Short of that, values that agree to a digit are still better than noise.
                    values = np.where(agreed | (change < 0.1 * fresh), fresh, values)
                    doubtful, before = doubtful & ~agreed, fresh
                    if not doubtful.any():
                        break
        return values, doubtful

    def _head(self, axes: list[int]) -> int:
        assert self._table
        return max(routes.exact_states(self._table, k) for k in axes)

    def _reading(self, solution: Solution, axes: list[int], tilt: float) -> Reading:
        head = self._head(axes)
        distances = np.unique((1.25 ** np.arange(110)).astype(np.int64)) - 1
        last = _MEANS * (1 + abs(solution.means[axes]).sum()) * (30 if tilt > 1 else 1)
        distances = distances[distances < last]
        with np.errstate(all="ignore"):
            tails = QueueSum(solution, axes).at_least(head + distances).sum(axis=1)
            levels = np.log(tails) + distances * math.log(tilt)
        legible = (levels > np.maximum.accumulate(levels) + math.log(_LEGIBLE)) & (
            tails > UNDERFLOW
        )
        k = int((legible & (np.diff(tails, prepend=math.inf) <= 1e-3 * tails)).cumprod().sum()) - 1
        if k < 1 or tails[k] >= tails[k // 2 if k < 6 else k - 1]:
            return Reading(2, 0.01, 1.0)  # it falls too fast to be read
        j = k // 2 if k < 6 else k - 1
        ratio = (tails[k] / tails[j]) ** (1 / (distances[k] - distances[j]))
        return Reading(float(distances[k]), float(ratio), float(tails[k]))

    def _series(
        self, axes: list[int], first: Reading, target: Callable[[], int]
    ) -> Iterator[Iterator[Solution]]:
        table = self._table
        assert table
        levels = routes.level_axes(table)
        for level in levels:
            if axes != [level]:
                yield self._tilted(table, level, axes, first, target)
        for level in sorted(levels, key=lambda k: k not in axes):
            yield self._truncated(table, level, axes, target)

    def _tilted(
        self, table: Table, level: int, axes: list[int], reading: Reading, target: Callable[[], int]
    ) -> Iterator[Solution]:
        """Continue η outwards. Once the target is in reach, each basis is finer than the last."""
        head, refinements, failures, stride = self._head(axes), 0, 0, _STRIDE
        for _ in range(12):
            goal = max(target() - head, 2 * _SLACK)
            distance = min(goal, max(stride * reading.distance, 2 * _SLACK))
            tilt = max(math.exp(-_SLACK / distance) / reading.ratio, 1 + 1 / distance)
            # With one tilt, the first states would be rounded alike, and their noise would agree.
            tilt *= math.exp(-0.1 * refinements / distance)
            share = (
                (0.9 if distance < goal else 1.0)
                * 1.15**refinements
                * (1 if table.chain.axes < 3 else 0.8)
            )
            bases = [
                routes.rational_basis(table, k, distance / 4, share, tilt)
                if k in axes
                else self._bystander(table, k, share, _BYSTANDER_TILTS[failures])
                for k in routes.others(table, level)
            ]
            routes.checked_cost(table, level, bases)
            logger.debug("tails: tilt %.8g out to %d, level axis %d", tilt, distance, level)
            try:
                solution = solve_by_levels(table.confined, level, bases, table.anchor)
            except (ConvergenceError, SingularError) as error:  # other bases may do better
                logger.debug("tails: %s", error)
                if (failures := failures + 1) == (len(_BYSTANDER_TILTS) if len(bases) > 1 else 1):
                    return
                continue
            # A tilt beyond the limit gives nonsense, which even the means show.
            if not np.allclose(solution.means, self._solved.means, rtol=1e-3, atol=1e-6):
                if (stride := stride / 2) < 0.3:
                    return
                continue
            if distance == goal:
                yield solution
                if (refinements := refinements + 1) > (4 if table.chain.axes < 3 else 2):
                    return
            if distance < goal or refinements > 1:
                reading = max(reading, self._reading(solution, axes, tilt))

    def _bystander(self, table: Table, axis: int, share: float, power: float) -> Basis:
        """A long queue elsewhere tends to lengthen this one."""
        mean = routes.mean_excess(self._solved, axis, routes.exact_states(table, axis) - 1)
        tilt = self._reading(self._solved, [axis], 1.0).ratio ** -power if power else 1.0
        return routes.rational_basis(table, axis, 3 * mean, share, tilt)

    def _truncated(
        self, table: Table, level: int, axes: list[int], target: Callable[[], int]
    ) -> Iterator[Solution]:
        """With every rate nonnegative, all is accurate that the cuts do not disturb."""
        rest = routes.others(table, level)
        least = [routes.exact_states(table, k) + (target() if k in axes else 0) for k in rest]
        margins = np.array([self._solved.reach(k, 1e-10) for k in rest])
        while True:
            bases = [Plain(int(size)) for size in least + margins]
            if routes.cost_of(table, level, [basis.size for basis in bases]) > _DEAREST:
                return
            yield solve_by_levels(table.confined, level, bases, table.anchor)
            margins = margins * 3 // 2


class CutTails(Tails):
    """Of a model with queues that are cut off. A tail near the cut needs a wider one.

    That takes the user's function, which a pickle leaves behind.
    """

    def __init__(self, inner: Tails, edge: float, wider: Wider | None) -> None:
        super().__init__(
            inner._solved,
            inner._table,
            exact=inner.is_exact,
            views=inner._views,
            rougher=inner._rougher,
        )
        self._inner, self.edge, self.wider = inner, edge, wider
        self.solution, self.is_thin = inner.solution, inner.is_thin
        # The widest cut so far is kept, and later calls go on from it.
        self._best: tuple[Tails, dict[str, Queue | Label], float] | None = None
        self._least, self._lock = edge, threading.RLock()
        self._cuts: Iterator[tuple[Any, float]] | None = None

    def __reduce__(self) -> tuple:
        return CutTails, (self._inner, self.edge, None)

    def beyond(self, coordinates: Sequence[Queue | Label], bounds: Array, error: float) -> Array:
        def read() -> tuple[Array, list[str]]:
            tails, named, own_error = self._best or (self._inner, {}, error)
            with held_doubts() as doubts:
                chosen = [named.get(c.name, c) for c in coordinates]
                return tails.beyond(chosen, bounds, own_error), doubts

        values, doubts = read()
        with self._lock, contextlib.suppress(QTError):
            while self.wider and self._least > max(values.min(initial=1) * agreement(), UNDERFLOW):
                # An interrupted series is not kept, so the next call starts a new one.
                cuts, self._cuts = self._cuts or self.wider(UNDERFLOW), None
                pi, mass = next(cuts, (None, 0))
                self._cuts = cuts
                if pi is None:
                    break
                if mass < self._least:
                    self._best = pi._tails, {c.name: c for c in pi._layout}, pi.error
                    self._least, (values, doubts) = mass, read()
        edge = self._least
        near_the_cut = (values * agreement() < edge) & (edge > UNDERFLOW)
        for message in [] if near_the_cut.any() else filter(None, doubts):
            warn_accuracy(message)
        return _doubted(values, near_the_cut, error)


def _is_truncated(solution: Solution) -> bool:
    bases = solution.bases.values() if isinstance(solution, LevelSolution) else ()
    return any(isinstance(basis, Plain) for basis in bases)


def _mirrored(solution: Solution, phase: Queue, with_level: bool, bounds: Array) -> Array:
    """A long strip whose mass is at its far end, from which the chain counts."""
    if not with_level:
        depths = np.maximum(phase.size - 1 - bounds, 0)
        return (1 - QueueSum(solution, [phase.axis]).at_least(depths)[:, 0]) * (depths > 0)
    depths = np.arange(solution.reach(phase.axis, 1e-17))
    wanted = np.clip(bounds[:, None] + 2 - phase.size + depths, 0, None)
    places, index = np.unique(wanted, return_inverse=True)
    table = solution.masses([places, depths], [0 * places + ENDLESS, depths + 1])[..., 0]
    return table[index.reshape(wanted.shape), depths].sum(axis=1)


def agreement() -> float:
    return min(_AGREEMENT * max(current().tol / 1e-14, 1), 1e-2)


def _doubted(values: Array, doubtful: Array, error: float) -> Array:
    if doubtful.any():
        warn_accuracy(
            f"a tail probability of about {max(values[doubtful][0], 0):.0e} could not be "
            f"confirmed to relative accuracy; its absolute error is under {error:.0e}"
        )
    return values
