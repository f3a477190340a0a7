"""The mean of a function of the state.

The first states are summed one by one. Where the function is a polynomial along the rest of an
axis, a few more calls and the moments in closed form stand for all of that rest.
"""

import contextlib
import itertools
import math
import numbers
import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cqt._basis import Sums
from cqt._errors import QTError, SizeLimitError, warn_accuracy
from cqt._options import current
from cqt._types import EPS, Array
from cqt.markov._figures.envelope import Gap
from cqt.markov._figures.polynomial_tails import Axis, Heads, count_of
from cqt.markov._figures.remainder import Excess, Outlook
from cqt.markov._figures.states import NEGLIGIBLE, UNDERFLOW, States
from cqt.markov._figures.tails import CutTails, Tails
from cqt.markov._inspection.mentions import Hints
from cqt.markov._inspection.tracing import Tracer
from cqt.markov._reading.rule import State, failure
from cqt.markov._solving.solution import Solution
from cqt.markov._solving.sums import chunks

# Where tracing fails, so many calls are made rather than trust a sample. An event's cost more.
_PATIENCE, _EVENT_COST = 3 * 10**7, 5
# A second sum that changes the result by less than this share confirms it.
_AGREEMENT = 3e-9
# From one sum to the next, the tail at which it ends falls by these factors.
_DEEPER = (1, 1e-9, 1e-16, 1e-51, 1e-204)
_DEEPEST = UNDERFLOW / 1e20
# A mean that is under this share of the function's ordinary size must have relative accuracy.
_RARE = 1e-6
# Of an absolute error that nothing locates, this share is taken to lie on unlikely states.
_FAR_SHARE = 1e-3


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
        self.error = math.inf  # the relative one
        self.largest = 0.0  # of the sizes that a sum has met
        self.states = states
        if states.queues:  # a function that is wrong from the start is reported before any search
            table = states.solution.table([Sums.of(0, [0, 1])] * len(states.queues))
            *places, modes = found = np.nonzero(table > states.noise)
            self._call(states.at(places, modes), table[found].__getitem__)
        self._look(states, tails, tails.edge if isinstance(tails, CutTails) else 0.0)

    def _look(self, states: States, tails: Tails, edge: float) -> None:
        self.states, self._tails, self._edge, self.depth = states, tails, edge, NEGLIGIBLE
        # Rounding alone moves a mean m by a relative m² eps.
        self._agreement = _AGREEMENT + 10 * EPS * float(np.max(states.solution.means**2, initial=0))
        self._rims = [max(reach / 10, 2) for reach in states.reaches(NEGLIGIBLE)]
        self._noise, self._is_small, self._is_blind = max(states.noise, EPS), False, False
        legible = min(max(edge, UNDERFLOW), 1e-9) if tails.is_exact else NEGLIGIBLE
        self._outlook = Outlook(
            states, legible, edge, self.hints, self._tracer, lambda tried: self._call(tried, None)
        )

    @property
    def _is_rare(self) -> bool:
        return self._is_small or not self._outlook.ordinary_size

    def _allowed(self, size: float) -> float:
        """A small mean is known only to the absolute error, unless that is for its rarity."""
        floor = 0 if self._is_small else 100 * self._noise * min(self._outlook.ordinary_size, 1)
        return self._agreement * size + floor + UNDERFLOW

    def _excess(self, size: float, small: float, reaches: Sequence[int] = ()) -> Excess | None:
        outlook = self._outlook
        gap = Gap(outlook.envelope, small, reaches, outlook.tops)
        return outlook.excess(gap, self._allowed(size))

    def _excess_at_cut(self, size: float, share: float = 1) -> Excess | None:
        gap = Gap(self._outlook.envelope, share * self._edge * (self._edge > UNDERFLOW), (), {})
        return self._outlook.excess(gap, 3 * self._allowed(size)) if self._edge else None

    def is_plain(self, size: float) -> bool:
        """Whether a mean of this size owes nothing to unlikely states."""
        small = max(self.states.noise * _FAR_SHARE, NEGLIGIBLE)
        return not (self._is_rare or self._excess(size, small) or self._excess_at_cut(size))

    @property
    def is_simple(self) -> bool:
        return self._tracer.is_simple

    def value(self) -> float:
        """A function that is large or alone on unlikely states weighs up their errors."""
        tails = self._tails
        total, size, is_sure = self._within_cut()
        cuts = tails.wider(UNDERFLOW) if isinstance(tails, CutTails) and tails.wider else iter(())
        while self._edge > UNDERFLOW and not self._is_blind:
            # A projected transient has no cut, but an error, which the rougher solution has shown.
            is_whole = is_sure and not (self._tails.is_exact or self._outlook.cut)
            if is_whole or not (excess := self._excess_at_cut(size)):
                break
            # What a transient inherits from its start is such an error too, and no cut can mend it.
            is_sure &= not (
                self._is_rare or self._outlook.cut or self._excess_at_cut(size, _FAR_SHARE)
            )
            self._is_blind = self._is_nowhere(excess)
            try:
                if self._is_blind or not (step := next((s for s in cuts if s[1] < self._edge), ())):
                    break
                is_sure = False
                self._look(step[0]._states, step[0]._tails, max(step[1], UNDERFLOW))
                total, size, is_sure = self._within_cut()
            except QTError:
                break
            self.wider = step
        if is_sure and size:
            self.error = self._allowed(size) / size
        self._warn(is_sure)
        return total

    def _is_nowhere(self, excess: Excess) -> bool:
        return self._outlook.is_blank and not excess.is_met

    def _warn(self, is_sure: bool) -> None:
        if self._is_sampled:
            warn_accuracy(
                f"{self._what} has too many likely states to be summed, and was taken for a "
                "polynomial far out from a sample of them. To have that proven, write it with "
                "arithmetic, comparisons, min, max and abs alone"
            )
        if self._is_blind:
            warn_accuracy(
                f"{self._what} is zero in all likely states, and could not be followed beyond them"
            )
        elif not is_sure and self._is_rare:
            warn_accuracy(
                f"{self._what} is zero but in very unlikely states, and its mean could not be "
                "confirmed to relative accuracy"
            )
        elif not is_sure:
            warn_accuracy(
                f"{self._what} is or may be so large in the least likely states that they decide "
                "its mean, which could not be confirmed and may be infinite"
            )

    def _within_cut(self) -> tuple[float, float, bool]:
        """The mean, that of the function's size, and whether they are confirmed."""
        states, tails, is_lean = self.states, self._tails, not self._is_rare
        reaches = states.reaches(NEGLIGIBLE)
        total, size, edge, change = self._sum(reaches, tails.rougher, is_lean=is_lean)
        is_compared = bool(tails.is_exact or tails.rougher)
        # Queues that are often long may seldom be so together. Noise differs between solutions.
        self._is_small = is_compared and 2 * change < size < _RARE * self._outlook.ordinary_size
        if self._is_rare:
            change = change if is_compared else math.inf
        elif change > self._allowed(size) and not self._excess(size, states.noise * _FAR_SHARE):
            # On likely states, the rougher solution is the worse; with three queues, by far.
            change /= 3 if len(states.queues) < 3 else 100
        # Two solutions can share their rounding errors, and without a second one less is known.
        small = NEGLIGIBLE * (is_lean or not tails.is_exact)
        small = small if is_compared else max(small, states.noise * _FAR_SHARE)
        excess = self._excess(size, small, reaches)
        self._is_blind = bool(excess and self._is_nowhere(excess))
        is_inside = 100 * edge <= self._agreement * size or not tails.is_exact
        is_sure = is_inside and max(100 * edge, change) <= self._allowed(size) and not excess
        return (total, size, is_sure) if is_sure or self._is_blind else self._deeper(total, size)

    def _deeper(self, total: float, size: float) -> tuple[float, float, bool]:
        """As `_within_cut`, from ever sharper solutions, each summed further out."""
        states, tails, outlook = self.states, self._tails, self._outlook
        best = 0.01, total, size, states, NEGLIGIBLE
        # The mean of a rare function may be noise so far.
        allowed = math.inf if self._is_rare else self._allowed(size) / 1000
        depth = min(outlook.depth(self._agreement / 1000, allowed), NEGLIGIBLE**1.5 * 1e3) / 1e3

        def reach(axis: int) -> int:
            return outlook.reaches(max(depth, _DEEPEST))[axis]

        for series in tails.sharper(reach):
            before, small, factors = math.nan, depth, [*_DEEPER[: None if tails.is_exact else 3]]
            with contextlib.suppress(QTError):
                for solution in itertools.islice(series, 2 * len(_DEEPER)):
                    small = max(min(small * factors.pop(0), depth), _DEEPEST)
                    self.states, self.depth = States(solution, states.layout, states.noise), small
                    reaches = list(map(max, self.states.reaches(small), outlook.reaches(small)))
                    total, size, edge, _ = self._sum(reaches, None, is_lean=False)
                    gap = Gap(outlook.envelope.sharpened(solution, small), 0, reaches, outlook.tops)
                    excess = outlook.excess(gap, allowed := self._allowed(size))
                    change = 0 if tails.is_exact else abs(total - before)
                    if not excess and max(change, 100 * edge) <= self._agreement * size + UNDERFLOW:
                        return total, size, True
                    before = total
                    if change < best[0] * size:  # a few digits are still better than noise
                        best = change / size, total, size, self.states, small
                    if excess and small > _DEEPEST:
                        depth = min(allowed / excess.size / 100, small / 1e9)
                        factors = [*_DEEPER[: None if tails.is_exact else 3]]
                    if not factors:
                        break
        if tails.is_exact:
            return total, size, False
        error, total, size, self.states, self.depth = best
        self.error = error if self.states is not states else math.inf
        return total, size, False

    @np.errstate(all="ignore")  # far states may overflow, and likely ones get an error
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
                if weight and weight(k) > max(self.states.noise, UNDERFLOW):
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

    def _sum(
        self, reaches: list[int], other: Solution | None, *, is_lean: bool
    ) -> tuple[float, float, float, float]:
        """The sum; that of the function's size; its part near the edge; the change to `other`.

        A lean sum leaves out the corner of the box, where all queues are long at once.
        """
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
            tails = [states.solution.along(k, Sums.of(1, x)) for k, x in enumerate(grids)]
            ends = [
                x[-1] * (NEGLIGIBLE if a.spacing else 1) for x, a in zip(tails, axes, strict=True)
            ]
            least = min(np.abs(ends), default=0) * is_lean
            *index, modes = found = np.nonzero(
                np.abs(table) > least * NEGLIGIBLE**0.5 * np.abs(states.masses)
            )
            places = [grid[k] for grid, k in zip(grids, index, strict=True)]
            weights = table[found]
            values = self._call(states.at(places, modes), np.abs(weights).__getitem__)
            terms = (values := np.nan_to_num(values)) * weights
            if terms.any():
                top = np.abs(terms).argmax()
                self._outlook.notice([x[top] for x in places], modes[top], abs(values[top]))
                self.largest = max(self.largest, np.abs(values[terms != 0]).max())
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
