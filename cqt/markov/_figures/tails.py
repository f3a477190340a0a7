"""Tail probabilities to relative accuracy, from refinements and wider cuts that agree."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from cqt._basis import ENDLESS, Plain
from cqt._errors import ConvergenceError, QTError, SingularError, held_doubts, warn_accuracy
from cqt._options import current
from cqt._progress import logger
from cqt._types import Array
from cqt.markov._form.layout import Label, Queue, mode_offsets
from cqt.markov._solving.problem import Refinement, Rougher
from cqt.markov._solving.solution import UNDERFLOW, LevelSolution, Solution
from cqt.markov._solving.sums import QueueSum

# Takes an edge, and the one that is aimed at. Gives a `GridBackend` on a wider cut and its edge,
# which is less than the first; or None if there is none to be had.
Wider: TypeAlias = Callable[[float, float], tuple[Any, float] | None]

# Two solutions confirm each other's tails to this relative difference, at the default tolerance.
_AGREEMENT = 3e-9
_MOST_CUTS = 100


class RefinableSolution:
    """A solution, and the means to make its small tails accurate. An `exact` one needs none.

    `views` take a solution of the chain, one after another, to the distribution that is read.
    """

    is_thin = False  # whether all tails are known to fall faster than geometrically
    # The mass that a cut leaves out, and the way to less.
    edge: float = 0.0
    wider: Wider | None = None

    def __init__(
        self,
        solution: Solution,
        refinement: Refinement | None = None,
        *,
        exact: bool = False,
        rougher: Rougher | None = None,
        rtol: float = 0.0,
    ) -> None:
        self.solution, self.refinement, self.is_exact = solution, refinement, exact
        self.rtol = rtol  # if less than the usual relative accuracy is asked
        self._rougher, self._views = rougher, list[Callable[[Solution], Solution]]()

    @property
    def agreement(self) -> float:
        return min(max(_AGREEMENT * max(current().tol / 1e-14, 1), self.rtol), 1e-2)

    def widened(self, edge: float, aim: float) -> tuple[Any, float] | None:
        with contextlib.suppress(QTError):
            return self.wider(edge, aim) if self.wider else None
        return None

    def _viewed(self, solution: Solution) -> Solution:
        for view in self._views:
            solution = view(solution)
        return solution

    def through(self, view: Callable[[Solution], Solution], base: Solution) -> RefinableSolution:
        """`base` is this distribution's own solution, or a sharper one."""
        rougher = self._rougher if base is self.solution else None
        viewed = RefinableSolution(
            view(base), self.refinement, exact=self.is_exact, rougher=rougher, rtol=self.rtol
        )
        viewed._views = [*self._views, view]
        return viewed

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
        elif self.refinement:
            yield from (map(self._viewed, series) for series in self.refinement.along_each(reach))

    def regular(self, coordinates: Sequence[Queue | Label]) -> tuple[int, int]:
        """From where the rates do not change along this sum, and a period of its steps."""
        axes = [c.axis for c in coordinates if isinstance(c, Queue)]
        if not (self.refinement and axes):
            return 0, 1
        return self.refinement.head(axes), self.refinement.period(axes)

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
        if self.refinement and doubtful.any():
            if (near := self.refinement.underflow(axes)) is None:
                return _doubted(values, doubtful & (values != 0), error)
            # That estimate is blind to a slower part of little weight. So where it foretells that
            # a tail has long underflowed, a nearer tail must bear that out.
            places = bounds + 1 - shifts[0]
            is_far = places > 5 * near
            if is_far.any():
                with held_doubts():
                    probe = self.beyond(coordinates, np.array([int(near) + shifts[0]]), error)
                is_far &= probe[0] < 1e-200
            values, doubtful = np.where(is_far, 0, values), doubtful & ~is_far
            values, doubtful = self._refined(axes, places, values, doubtful, read)
        return _doubted(values, doubtful, error)

    def _is_doubtful(self, values: Array, error: float) -> Array:
        return values < (-math.inf if self.is_exact else min(error / self.agreement, 0.01))

    def _refined(
        self,
        axes: list[int],
        places: Array,
        values: Array,
        doubtful: Array,
        read: Callable[[Solution, Array], Array],
    ) -> tuple[Array, Array]:
        """Replace each doubtful value by one on which two solutions in a row agree."""
        assert self.refinement
        # With three queues, each refinement is dear, but also some thirty times better.
        allowed = self.agreement * (10 if self.solution.axes > 2 else 1)

        is_zero = values == 0

        def target() -> int:
            return int(places[doubtful].max())

        for series in self.refinement.along(axes, target):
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


class CutSolution(RefinableSolution):
    """Of a model with queues that are cut off. A tail near the cut needs a wider one.

    That takes the user's function, which a pickle leaves behind.
    """

    def __init__(self, inner: RefinableSolution, edge: float, wider: Wider | None) -> None:
        vars(self).update(vars(inner))
        self._inner, self.edge, self.wider = inner, edge, wider
        # The widest cut so far is kept, and later calls go on from it.
        self._widest: tuple[RefinableSolution, dict[str, Queue | Label], float | None, float]
        self._widest = inner, {}, None, edge

    def __reduce__(self) -> tuple:
        return CutSolution, (self._inner, self.edge, None)

    def beyond(self, coordinates: Sequence[Queue | Label], bounds: Array, error: float) -> Array:
        # It is read once and written once, so that threads need no lock.
        solved, named, own_error, edge = self._widest
        for _ in range(_MOST_CUTS):
            with held_doubts() as doubts:
                chosen = [named.get(c.name, c) for c in coordinates]
                values = solved.beyond(chosen, bounds, error if own_error is None else own_error)
            aim = max(values.min(initial=1) * self.agreement, UNDERFLOW)
            if edge <= aim or not (step := self.widened(edge, aim)):
                break
            wider, edge = step
            solved, named, own_error = (
                wider.refinable,
                {c.name: c for c in wider.layout},
                wider.error,
            )
            self._widest = solved, named, own_error, edge
        near_the_cut = (values * self.agreement < edge) & (edge > UNDERFLOW)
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


def _doubted(values: Array, doubtful: Array, error: float) -> Array:
    if doubtful.any():
        warn_accuracy(
            f"a tail probability of about {max(values[doubtful][0], 0):.0e} could not be "
            f"confirmed to relative accuracy; its absolute error is under {error:.0e}"
        )
    return values
