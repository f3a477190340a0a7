"""The mean of a function of the state.

The first states are summed one by one. Where the function is a polynomial along the rest of an
axis, a few more calls and the moments in closed form stand for all of that rest.
"""

import contextlib
import itertools
import math
import numbers
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from cqt._basis import Sums
from cqt._errors import QTError, SizeLimitError, warn_accuracy
from cqt._options import current
from cqt._types import EPS, Array
from cqt.markov._heads import Axis, Heads, count_of
from cqt.markov._hints import Hints
from cqt.markov._outlook import Outlook
from cqt.markov._rule import State, failure
from cqt.markov._solution import Solution
from cqt.markov._states import NEGLIGIBLE, UNDERFLOW, States
from cqt.markov._sums import chunks
from cqt.markov._tails import CutTails, Tails
from cqt.markov._tracing import Tracer

# Where tracing fails, so many calls are made rather than trust a sample. An event's cost more.
_PATIENCE, _EVENT_COST = 3 * 10**7, 5
# A second sum that changes the result by less than this share confirms it.
_AGREEMENT = 3e-9
# Later sums go on to tails that are smaller by these factors.
_DEEPER = np.array([1, 1e-9, 1e-25, 1e-76, 1e-280])


class Expectation:
    """With `rule_of`, the function takes the state as one tuple and raises its own errors. It then
    stands for that function of the user's.

    After `value`, the mean rests on `states`, out to tails of `depth`. If a cut had to grow, they
    belong to the distribution in `wider`, which comes with its edge.
    """

    def __init__(
        self, states: States, tails: Tails, f: Any, what: str, rule_of: Any = None
    ) -> None:
        if not callable(f):
            raise TypeError(f"{what} must be a function of the state, got {f!r}")
        self._f, self._what, self._is_checked = f, what, rule_of is not None
        function = f if rule_of is None else rule_of
        self.hints, self._tracer, self._is_sampled = Hints(function), Tracer(function), False
        self.wider: tuple[Any, float] | None = None
        self.error = math.inf  # the relative one, known only where unlikely states decide
        self.states = states
        if states.queues:  # a function that is wrong from the start is reported before any search
            table = states.solution.table([Sums.of(0, [0, 1])] * len(states.queues))
            *places, modes = found = np.nonzero(table > states.noise)
            self._call(states.at(places, modes), table[found].__getitem__)
        self._look(states, tails, tails.edge if isinstance(tails, CutTails) else 0.0)

    def _look(self, states: States, tails: Tails, edge: float) -> None:
        self.states, self._tails, self.depth = states, tails, NEGLIGIBLE
        # Rounding alone moves a mean m by a relative m² eps.
        self._agreement = _AGREEMENT + 10 * EPS * float(np.max(states.solution.means**2, initial=0))
        self._rims = [max(reach / 10, 2) for reach in states.reaches(NEGLIGIBLE)]
        self._outlook = Outlook(
            states, edge, self.hints.marks, self._tracer, lambda tried: self._call(tried, None)
        )

    def _allowed(self, size: float) -> float:
        """A small mean is known only to the absolute error, unless that is for its rarity."""
        floor = 0 if self._outlook.is_rare else 100 * max(self.states.noise, EPS)
        return self._agreement * size + floor

    def is_plain(self, size: float) -> bool:
        """Whether a mean of this size owes nothing to unlikely states."""
        outlook = self._outlook
        outside = max(outlook.beyond, outlook.at_cut)
        return not outlook.is_rare and outside <= self._allowed(size)

    @property
    def is_opaque(self) -> bool:
        return self._outlook.is_opaque

    def value(self) -> float:
        """A function that is large or alone on unlikely states weighs up their errors."""
        tails = self._tails
        total, size, is_sure = self._within_cut()
        if isinstance(tails, CutTails):
            least = tails.edge
            cuts = tails.wider(UNDERFLOW) if tails.wider else iter(())
            with contextlib.suppress(QTError):
                while least > UNDERFLOW and self._outlook.at_cut > 3 * self._allowed(size):
                    if (step := next((s for s in cuts if s[1] < least), None)) is None:
                        break
                    self._look(step[0]._states, step[0]._tails, max(step[1], UNDERFLOW))
                    total, size, is_sure = self._within_cut()
                    self.wider, least = step, step[1]
            is_sure &= least <= UNDERFLOW or self._outlook.at_cut <= 3 * self._allowed(size)
        if is_sure and (self._outlook.is_rare or self.depth < NEGLIGIBLE):
            self.error = self._agreement
        if self._is_sampled:
            warn_accuracy(
                f"{self._what} has too many likely states to be summed, and was taken for a "
                "polynomial far out from a sample of them. To have that proven, write it with "
                "arithmetic, comparisons, min, max and abs alone"
            )
        if self._outlook.is_blind:
            warn_accuracy(
                f"{self._what} is zero in all likely states, and could not be followed beyond them"
            )
        elif not is_sure and self._outlook.is_rare:
            warn_accuracy(
                f"{self._what} is zero but in very unlikely states, and its mean could not be "
                "confirmed to relative accuracy"
            )
        elif not is_sure:
            warn_accuracy(
                f"{self._what} grows so fast that the least likely states decide its mean, which "
                "could not be confirmed and may be infinite"
            )
        return total

    def _within_cut(self) -> tuple[float, float, bool]:
        """The mean, that of the function's size, and whether they are confirmed."""
        states, tails, outlook = self.states, self._tails, self._outlook
        total, size, edge, change = self._sum(states.reaches(NEGLIGIBLE), tails.rougher)
        if outlook.is_rare:  # the rougher solution need not be far worse there
            change = change if tails.is_exact or tails.rougher else math.inf
        else:  # with three queues it is, and a sharper one is dear
            change /= 3 if len(states.queues) < 3 else 100
        is_inside = 100 * edge <= self._agreement * size or not tails.is_exact
        if is_inside and max(100 * edge, change, outlook.beyond / 3) <= self._allowed(size):
            return total, size, True
        best = 0.01, total, size, states, NEGLIGIBLE
        depth = min(outlook.depth(self._agreement / 1000), NEGLIGIBLE**1.5 * 1e3) / 1e3
        smalls = np.maximum(
            depth * _DEEPER[: None if tails.is_exact else 3], UNDERFLOW / 1e20
        ).tolist()
        for series in tails.sharper(outlook.reaches(smalls[0])):
            before = math.nan
            with contextlib.suppress(QTError):
                for small, solution in zip(smalls, series, strict=False):
                    self.states, self.depth = States(solution, states.layout, states.noise), small
                    reaches = list(map(max, self.states.reaches(small), outlook.reaches(small)))
                    total, size, edge, _ = self._sum(reaches, None)
                    beyond = outlook.beyond_box(solution, reaches) * (small > UNDERFLOW)
                    change = 0 if tails.is_exact else abs(total - before)
                    if max(change, 100 * edge, beyond / 3) <= self._agreement * size:
                        return total, size, True
                    before = total
                    if change < best[0] * size:  # a few digits are still better than noise
                        best = change / size, total, size, self.states, small
        if tails.is_exact:
            return total, size, False
        error, total, size, self.states, self.depth = best
        self.error = error if self.states is not states else math.inf
        return total, size, False

    def _call(self, states: list[State], weight: Callable[[int], float] | None) -> Array:
        """NaN where the function fails. That is an error if the state has some `weight`."""
        mapping: Any = map if self._is_checked else itertools.starmap
        with contextlib.suppress(Exception):
            values = np.array(list(mapping(self._f, states)))
            if values.dtype.kind in "biuf" and values.ndim == 1 and np.isfinite(values).all():
                return values.astype(float)
        values = np.full(len(states), math.nan)
        for k, state in enumerate(states):
            try:
                values[k] = self._number(state)
            except (TypeError, ValueError):
                if weight and weight(k) > self.states.noise:
                    raise
        return values

    def _number(self, state: State) -> float:
        if self._is_checked:
            return self._f(state)
        space = self.states.space
        try:
            value = self._f(*state)
        except Exception as error:
            raise failure(self._what, space, state, error) from error
        value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
        is_real = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
        if not (is_real and abs(value) < 1e308):
            raise (ValueError if is_real else TypeError)(
                f"in the state {space.describe(state)}, {self._what} returned "
                f"{reprlib.repr(value)}, which is not a finite real number"
            )
        return float(value)

    def _sum(self, reaches: list[int], other: Solution | None) -> tuple[float, float, float, float]:
        """The sum; that of the function's size; its part near the edge; the change to `other`."""
        axes = self._axes(reaches)
        states, wanted = self.states, [axis.sums() for axis in axes]
        # The nodes of an axis must stay in one piece, so the longest direct one is cut up.
        long = max(range(len(axes)), key=lambda k: axes[k].head * (not axes[k].spacing), default=0)
        is_cut = axes and not axes[long].spacing
        total = size = scale = edge = change = 0.0
        has_both_signs = False
        for part in chunks(wanted, long, 8 * len(states.masses)) if is_cut else [wanted]:
            tables = np.array([s.table(part) for s in (states.solution, other) if s])
            table, grids = tables[0], [sums.places.copy() for sums in part]
            for k, axis in enumerate(axes):
                if axis.spacing:
                    far, grids[k][axis.head :] = np.moveaxis(tables, k + 1, -1), axis.nodes
                    far[..., axis.head :] = far[..., axis.head :] @ axis.differences()
            # The corner of the box, where all queues are long at once, holds nothing.
            tails = [states.solution.along(k, Sums.of(1, x)) for k, x in enumerate(grids)]
            ends = [
                x[-1] * (NEGLIGIBLE if a.spacing else 1) for x, a in zip(tails, axes, strict=True)
            ]
            least = 0 if self._outlook.is_rare else min(np.abs(ends), default=0)
            *index, modes = found = np.nonzero(
                np.abs(table) > least * NEGLIGIBLE**0.5 * np.abs(states.masses)
            )
            places = [grid[k] for grid, k in zip(grids, index, strict=True)]
            weights = table[found]
            values = self._call(states.at(places, modes), np.abs(weights).__getitem__)
            terms = (values := np.nan_to_num(values)) * weights
            if self._outlook.is_blind and terms.any():
                largest = np.abs(terms).argmax()
                self._outlook.notice([x[largest] for x in places], modes[largest])
            change += values @ (weights - tables[-1][found])
            total, size = total + terms.sum(), size + np.abs(terms).sum()
            has_both_signs |= values.min(initial=0) < 0 < values.max(initial=0)
            scale += abs(terms.sum())
            for x, axis, queue, rim in zip(places, axes, states.queues, self._rims, strict=True):
                if not axis.spacing and 16 < axis.head < queue.size:
                    edge += np.abs(terms[x >= axis.head - rim]).sum()
        # The nodes' weights alternate in sign, so the terms overstate the size of the function.
        return float(total), float(size if has_both_signs else scale), edge, abs(change)

    def _axes(self, reaches: list[int]) -> list[Axis]:
        """What tracing proves, unless that leaves too much to sum and a sample leaves far less."""
        states, most = self.states, 3 * current().max_dense_size
        heads = Heads(states, reaches)
        axes, is_followed = heads.proven(self._tracer)
        patience = most if is_followed else _PATIENCE // (_EVENT_COST if self._is_checked else 1)
        self._is_sampled = False
        if (count := count_of(axes, states)) > min(patience, most):
            sampled = heads.sampled(lambda tried: self._call(tried, None), self.hints.marks)
            if 2 * count_of(sampled, states) < count:
                axes, count, self._is_sampled = sampled, count_of(sampled, states), True
        if count > most:
            raise SizeLimitError(
                f"{self._what} is no polynomial far out, and its sum has {count:.0e} likely "
                "states; raise cqt.options(max_dense_size=...), or use tail() for a threshold"
            )
        return axes
