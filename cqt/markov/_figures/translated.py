"""A distribution in the user's own coordinates, over one in those of the solvers."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import held_doubts
from cqt._types import Array, quiet_underflow
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.indexing import selected
from cqt.markov._figures.quantiles import as_levels, inverse_tail
from cqt.markov._form.layout import Label, Layout, Queue, Signed
from cqt.markov._form.translation import Translation


class Translated(Distribution):
    def __init__(self, inner: Distribution, translation: Translation) -> None:
        self._inner, self._translation = inner, translation
        self._report, self._plotted = inner._report, inner._plotted
        self._layout = [
            Signed(name, k) if k in translation.signed else inner._layout[k]
            for k, name in enumerate(translation.names)
        ]
        self._sides: dict[tuple[int, bool], tuple[float, Distribution | None]] = {}

    def _size(self, c: Queue | Label) -> str:
        return self._inner.axes[self.axes.index(c.name)]

    def _sign(self, c: Signed) -> int:
        return len(self._layout) + self._translation.signed.index(c.axis)

    def _side(self, c: Signed, is_negative: bool) -> tuple[float, Distribution | None]:
        """The probability of this sign, and the distribution given it, if it is not too rare."""
        if (key := (self._sign(c), is_negative)) not in self._sides:
            place, given = key[0], None
            mass = self._inner.marginal(self._inner.axes[place]).get(is_negative, 0.0)
            with contextlib.suppress(ValueError):
                given = (
                    self._inner.after(lambda *x: [(x, x[place] == is_negative)]) if mass else None
                )
            self._sides[key] = mass, given
        return self._sides[key]

    def _grid(self, coordinates: Layout, indices: Sequence[Array]) -> Array:
        inner, picks = self._inner, list(np.ix_(*indices))
        chosen, exists = [inner._coordinate(self._size(c)) for c in coordinates], np.array(True)
        for k, c in enumerate(coordinates):
            if isinstance(c, Signed):
                chosen.append(sign := inner._layout[self._sign(c)])
                assert isinstance(sign, Label)
                codes = np.array([[*sign.labels, x].index(x) for x in (False, True)])
                picks.append(codes[1 * (picks[k] < 0)])
                exists, picks[k] = exists & (picks[-1] < sign.size), np.abs(picks[k])
                picks[-1] = np.minimum(picks[-1], sign.size - 1)
        distinct, places = zip(*(np.unique(x, return_inverse=True) for x in picks), strict=True)
        places = tuple(x.reshape(y.shape) for x, y in zip(places, picks, strict=True))
        return inner._grid(chosen, distinct)[places] * exists

    @quiet_underflow
    def __getitem__(self, key: Any) -> Any:
        if (record := self._translation.record) and isinstance(key, record):
            key = tuple([getattr(key, name) for name in self.axes])
        return selected(self._layout, key, functools.partial(self._grid, self._layout))

    @quiet_underflow
    def marginal(self, axis: str) -> Any:
        if not isinstance(c := self._coordinate(axis), Signed):
            return self._inner.marginal(axis)
        values = np.arange(1 - (reach := len(self._inner.marginal(self._size(c)))), reach)
        masses = self._grid([c], [values])
        kept = np.flatnonzero(masses > 1e-18)
        kept = np.arange(kept[0], kept[-1] + 1)
        return dict(zip(values[kept].tolist(), masses[kept].tolist(), strict=True))

    def _total(self, coordinates: Layout) -> Callable[..., Any]:
        places, values = [self.axes.index(c.name) for c in coordinates], self._translation.values
        return lambda *x: sum([values(x)[k] for k in places])

    def _first_moments(self) -> tuple[Array, Array]:
        means = self._inner.mean()[: len(self._layout)]
        for k in self._translation.signed:
            means[k] = self._inner.expect(self._total([self._layout[k]]))
        return means[:, None], means

    @quiet_underflow
    def covariance(self) -> Array:
        means, count = self.mean(), len(self._layout)
        result = self._inner.covariance()[:count, :count]
        for i in self._translation.signed:
            for j in np.flatnonzero(~np.isnan(means)).tolist():
                a, b = self._total([self._layout[i]]), self._total([self._layout[j]])
                mixed = self._inner.expect(lambda *x, a=a, b=b: a(*x) * b(*x))
                result[i, j] = result[j, i] = mixed - means[i] * means[j]
        return result

    def _tails(self, coordinates: Layout, bounds: Array) -> Array:
        if not _has_signed(coordinates):
            return self._inner._tails(coordinates, bounds)
        if len(coordinates) == 1 and isinstance(c := coordinates[0], Signed):
            (above, up), (below, down) = self._side(c, False), self._side(c, True)
            if (up or not above) and (down or not below):
                values, is_low = np.zeros(len(bounds)), bounds < 0
                if up and not is_low.all():
                    values[~is_low] = above * up.tail(self._size(c), bounds[~is_low])
                with held_doubts():  # beside 1, their absolute error will do
                    lows = (
                        down.tail(self._size(c), -1 - bounds[is_low])
                        if down and is_low.any()
                        else 0
                    )
                values[is_low] = 1 - below * lows
                return values
        total = self._total(coordinates)
        return np.array(
            [self._inner.expect(lambda *x, n=n: total(*x) > n) for n in bounds.tolist()]
        )

    def _lowest(self, coordinates: Layout, p: float) -> int:
        """A value under the quantile p of their sum."""
        signed = [self._size(c) for c in coordinates if isinstance(c, Signed)]
        labels = sum(c.numbers.min() for c in coordinates if isinstance(c, Label))
        return math.floor(labels) - 1 - int(self._inner._beyond(tuple(signed), p))

    def _beyond(self, axis: Any, rests: ArrayLike) -> Any:
        if not _has_signed(coordinates := self._numeric(axis)):
            return self._inner._beyond(axis, rests)
        lowest = self._lowest(coordinates, min(1 - np.max(rests, initial=0), 0.5))
        tail = functools.partial(self._tails, coordinates)
        return inverse_tail(tail, np.asarray(rests), lowest, self.mean(axis))

    @quiet_underflow
    def quantile(self, axis: str | tuple[str, ...], p: ArrayLike) -> Any:
        if not _has_signed(self._numeric(axis)):
            return self._inner.quantile(axis, p)
        found = self._beyond(axis, 1 - as_levels(p))
        return found if found.ndim else found.item()

    def decay(self, axis: str | tuple[str, ...]) -> float:
        if not _has_signed(coordinates := self._numeric(axis)):
            return self._inner.decay(axis)
        if len(coordinates) > 1 or not isinstance(c := coordinates[0], Signed):
            raise ValueError("decay takes a signed coordinate alone, and not in a sum")
        up, size = self._side(c, False)[1], self._size(c)
        return up.decay(size) if up and up.tail(size, len(up.marginal(size))) else 0.0

    def expect(self, f: Callable[..., Any]) -> float:
        return self._inner.expect(self._translation.function(f))

    def rate(self, event: Callable[..., Any]) -> float:
        return self._inner.rate(self._translation.rule(event))

    def after(self, event: Callable[..., Any]) -> Distribution:
        return Translated(self._inner.after(self._translation.rule(event)), self._translation)

    def _at_zero(self, c: Queue | Label) -> float:
        return self._inner._at_zero(self._inner._coordinate(self._size(c)))

    def _on_a_grid(self, what: str) -> Distribution:
        return self._inner._on_a_grid(what)


def _has_signed(coordinates: Layout) -> bool:
    return any(isinstance(c, Signed) for c in coordinates)
