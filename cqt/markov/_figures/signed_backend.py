"""The backend for counts that run through all integers."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cqt._errors import held_doubts
from cqt._types import Array
from cqt.markov._figures.backend import Backend
from cqt.markov._figures.function import Event, Function
from cqt.markov._figures.quantiles import inverse_tail
from cqt.markov._form.layout import Label, Layout, Queue, Signed
from cqt.markov._form.space import State
from cqt.markov._form.translation import Translation

# A marginal leaves out the values at either end that are less likely than this.
_NEGLIGIBLE = 1e-18
# A probability that is this close to a level, relatively, meets it.
_TIE = 1e-11


class SignedBackend(Backend):
    """Joins the size and the sign of each signed count, which the `inner` backend keeps apart."""

    def __init__(self, inner: Backend, translation: Translation) -> None:
        self._inner, self._translation = inner, translation
        self.solution, self.space, self.report = inner.solution, inner.space, inner.report
        self.is_exact, self.least_quick_tail = inner.is_exact, inner.least_quick_tail
        self.layout = [
            Signed(name, k) if k in translation.signed else inner.layout[k]
            for k, name in enumerate(translation.names)
        ]
        self._sides: dict[tuple[int, bool], tuple[float, Backend | None]] = {}

    def _sign_place(self, c: Signed) -> int:
        return len(self.layout) + self._translation.signed.index(c.axis)

    def _sign(self, c: Signed) -> Label:
        sign = self._inner.layout[self._sign_place(c)]
        assert isinstance(sign, Label)
        return sign

    def _size(self, c: Queue | Label) -> Queue | Label:
        return self._inner.layout[c.axis] if isinstance(c, Signed) else c

    def _side(self, c: Signed, is_negative: bool) -> tuple[float, Backend | None]:
        """The probability of this sign, and the distribution given it, if it is not too rare."""
        place = self._sign_place(c)
        if (place, is_negative) not in self._sides:
            (sign,), masses = self._inner.outcomes([self._sign(c)])
            mass, given = float(masses[sign.numbers == is_negative].sum()), None
            if mass:
                staying = Event(self.space, lambda *x: [(x, x[place] == is_negative)])
                with contextlib.suppress(ValueError):
                    given = self._inner.after(staying)
            self._sides[place, is_negative] = mass, given
        return self._sides[place, is_negative]

    def grid(self, coordinates: Layout, indices: Sequence[Array]) -> Array:
        chosen, picks = list(map(self._size, coordinates)), list(np.ix_(*indices))
        exists = np.array(True)
        for k, c in enumerate(coordinates):
            if isinstance(c, Signed):
                sign = self._sign(c)
                # A sign that never occurs gets the code after the last.
                codes = np.array([[*sign.labels, x].index(x) for x in (False, True)])
                wanted = codes[1 * (picks[k] < 0)]
                exists = exists & (wanted < sign.size)
                picks[k] = np.abs(picks[k])
                chosen.append(sign)
                picks.append(np.minimum(wanted, sign.size - 1))
        distinct, places = zip(*(np.unique(x, return_inverse=True) for x in picks), strict=True)
        places = tuple(x.reshape(y.shape) for x, y in zip(places, picks, strict=True))
        return self._inner.grid(chosen, distinct)[places] * exists

    def outcomes(self, labels: Sequence[Label]) -> tuple[list[Label], Array]:
        return self._inner.outcomes(labels)

    def marginal(self, c: Queue | Label) -> Any:
        if not isinstance(c, Signed):
            return self._inner.marginal(c)
        reach = len(self._inner.marginal(self._size(c)))
        masses = self.grid([c], [np.arange(1 - reach, reach)])
        first, last = np.flatnonzero(masses > _NEGLIGIBLE)[[0, -1]].tolist()
        return dict(enumerate(masses[first : last + 1].tolist(), 1 - reach + first))

    def _total(self, coordinates: Layout) -> Callable[..., Any]:
        """Their sum, as a function of the inner state."""
        places = [self._translation.names.index(c.name) for c in coordinates]
        values = self._translation.values
        return lambda *x: sum([values(x)[k] for k in places])

    def _mean_of(self, f: Callable[..., Any]) -> float:
        return self.expect(Function(self.space, f))

    def means(self) -> Array:
        means = self._inner.means()[: len(self.layout)]
        for k in self._translation.signed:
            means[k] = self._mean_of(self._total([self.layout[k]]))
        return means

    def covariance(self) -> Array:
        means, count = self.means(), len(self.layout)
        result = self._inner.covariance()[:count, :count]
        for i in self._translation.signed:
            for j in np.flatnonzero(~np.isnan(means)).tolist():
                a, b = self._total([self.layout[i]]), self._total([self.layout[j]])
                mixed = self._mean_of(lambda *x, a=a, b=b: a(*x) * b(*x))
                result[i, j] = result[j, i] = mixed - means[i] * means[j]
        return result

    def tails(self, coordinates: Layout, bounds: Array) -> Array:
        if not _has_signed(coordinates):
            return self._inner.tails(coordinates, bounds)
        first, *others = coordinates
        if isinstance(first, Signed) and not others:
            values = self._tails_by_side(first, bounds)
            if values is not None:
                return values
        total = self._total(coordinates)
        return np.array([self._mean_of(lambda *x, n=n: total(*x) > n) for n in bounds.tolist()])

    def _tails_by_side(self, c: Signed, bounds: Array) -> Array | None:
        """From the tails of the size, given each sign. None if a sign is too rare for that."""
        (above, positive), (below, negative) = self._side(c, False), self._side(c, True)
        if (above and not positive) or (below and not negative):
            return None
        is_low = bounds < 0
        values = 1.0 * is_low
        if positive and not is_low.all():
            values[~is_low] = above * positive.tails([positive.layout[c.axis]], bounds[~is_low])
        if negative and is_low.any():
            sizes = -1 - bounds[is_low][::-1]
            with held_doubts():  # beside 1, their absolute error will do
                values[is_low] -= below * negative.tails([negative.layout[c.axis]], sizes)[::-1]
        return values

    def inverse_tails(self, coordinates: Layout, rests: Array) -> Array:
        if not _has_signed(coordinates):
            return self._inner.inverse_tails(coordinates, rests)
        first, *others = coordinates
        if isinstance(first, Signed) and not others:
            found = self._inverse_tails_by_side(first, rests)
            if found is not None:
                return found
        # The sum is under minus that of the sizes no more often than the least level asks.
        sizes = [self._size(c) for c in coordinates if isinstance(c, Signed)]
        least_level = min(1 - np.max(rests, initial=0), 0.5)
        depth = int(self._inner.inverse_tails(sizes, np.array(least_level)))
        offset = math.floor(sum(c.numbers.min() for c in coordinates if isinstance(c, Label)))
        tail = functools.partial(self.tails, coordinates)
        return inverse_tail(tail, rests, offset - depth - 1, self.mean(coordinates))

    def _inverse_tails_by_side(self, c: Signed, rests: Array) -> Array | None:
        """From the quantiles of the size, given each sign. None if a sign is too rare for that."""
        (above, positive), (below, negative) = self._side(c, False), self._side(c, True)
        is_low = rests >= above * (1 - _TIE)
        found = np.zeros(rests.shape, np.int64)
        if not is_low.all():
            if not positive:
                return None
            shares = rests[~is_low] / above
            found[~is_low] = positive.inverse_tails([positive.layout[c.axis]], shares)
        if is_low.any():
            if not negative:
                return None
            shares = np.minimum((1 - rests[is_low]) / below, 1) * (1 - _TIE)
            sizes = negative.inverse_tails([negative.layout[c.axis]], shares)
            found[is_low] = -np.maximum(sizes, 1)
        return found

    def decay(self, coordinates: Layout) -> float:
        if not _has_signed(coordinates):
            return self._inner.decay(coordinates)
        c, *others = coordinates
        if others or not isinstance(c, Signed):
            raise ValueError("decay takes a signed coordinate alone, and not in a sum")
        positive = self._side(c, False)[1]
        if not positive:
            return 0.0
        size = positive.layout[c.axis]
        reach = len(positive.marginal(size))
        is_endless = positive.tails([size], np.array([reach]))[0] > 0
        return positive.decay([size]) if is_endless else 0.0

    def expect(self, f: Function) -> float:
        return self._inner.expect(f)

    def after(self, event: Event) -> SignedBackend:
        return SignedBackend(self._inner.after(event), self._translation)

    def sample(self, count: int, rng: np.random.Generator) -> list[State]:
        return self._inner.sample(count, rng)

    def gridded(self, what: str) -> Any:
        return self._inner.gridded(what)


def _has_signed(coordinates: Layout) -> bool:
    return any(isinstance(c, Signed) for c in coordinates)
