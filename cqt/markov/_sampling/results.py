"""Passage times and distributions that are made of samples, and know how good they are."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from cqt._errors import warn_accuracy
from cqt._kernels.arrays import tail_sums
from cqt._types import Array
from cqt.markov._figures.backend import Report
from cqt.markov._figures.function import Event, Function
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._form.layout import Layout, layout_of
from cqt.markov._form.space import Space, State
from cqt.markov._time.timing import Timing

# By Dvoretzky, Kiefer and Wolfowitz, this over √n bounds the errors of all tails at once, at 95%.
_BOUND = math.sqrt(math.log(2 / 0.05) / 2)
# A tail that fewer paths reach may be off by 40% and more.
_ENOUGH = 25
# A known mean that is more standard errors than this from the sample's shows a fault.
_OUTLANDISH = 7


def _doubt(counts: Array, total: int, what: str) -> None:
    if np.min(counts, initial=math.inf) < _ENOUGH:
        warn_accuracy(
            f"{what} rests on {np.min(counts):.0f} of {total} sampled paths, which are too few; "
            "ask for more samples="
        )


class SampledTiming(Timing):
    """Each path has a weight of 1 in all. An infinite time is that of one which got stuck.

    `inherited` is the error of the start, and `mean` the exact one, if that is known.
    """

    is_sampled = True

    def __init__(
        self, times: Array, weights: Array, is_discrete: bool, inherited: float, mean: float | None
    ) -> None:
        self._count = round(weights.sum())
        if self._count < 2:
            raise ValueError(f"only {self._count} of the sampled customers get that far")
        order = times.argsort(kind="stable")
        self._times, self._weights = times[order], weights[order] / weights.sum()
        self._tails = np.append(tail_sums(self._weights), 0)
        self._tails /= self._tails[0]
        self.is_discrete, self._inherited, self._mean = is_discrete, inherited, mean
        if mean is not None and np.count_nonzero(times) > 1000:
            own = self._weights @ self._times
            error = (self.variance() / self._count) ** 0.5
            if abs(own - mean) > _OUTLANDISH * error + 1e-4 * mean:
                warn_accuracy(f"the sampled times have the mean {own:g}, but it is {mean:g}")

    @property
    def method(self) -> str:
        return f"sampling, with {self._count} samples"

    @property
    def error(self) -> float:
        return _BOUND / self._count**0.5 + self._inherited

    def mean(self) -> float:
        return float(self._weights @ self._times) if self._mean is None else self._mean

    def variance(self) -> float:
        if self.ever < 1:
            return math.inf
        return float(self._weights @ (self._times - self._weights @ self._times) ** 2)

    @property
    def ever(self) -> float:
        return 1 - float(self._tails[self._times.searchsorted(math.inf)])

    def split(self, times: Array) -> Array:
        tails = self._tails[self._times.searchsorted(times, "right")]
        return np.column_stack([1 - tails, tails])

    def doubt(self, tails: Array) -> None:
        _doubt(np.round(tails * self._count), self._count, "this tail")

    def quantile(self, p: float) -> float:
        _doubt(np.round([min(p, 1 - p) * self._count]), self._count, "this quantile")
        return float(self._times[(-self._tails[1:]).searchsorted((p - 1) * (1 + 1e-9))])


class SampledBackend(GridBackend):
    """A list of states, whose probabilities come from so many `paths`."""

    def __init__(self, listed: GridBackend, paths: float, inherited: float) -> None:
        self._listed, self._paths, self._inherited = listed, int(paths), inherited
        report = Report(
            f"sampling, with {self._paths} samples", 0.0, _BOUND / paths**0.5 + inherited
        )
        super().__init__(listed.refinable, listed.layout, report)
        self.least_quick_tail = min(4 * _ENOUGH / paths, 0.5)

    @staticmethod
    def of(counts: Mapping[State, int], space: Space, inherited: float) -> SampledBackend:
        numbers = np.array(list(counts.values()))
        layout = layout_of(space, [], list(counts))
        listed = GridBackend.of_list(numbers / numbers.sum(), layout, Report("", 0, 0))
        return SampledBackend(listed, numbers.sum(), inherited)

    def doubt(self, tails: Array, what: str) -> None:
        _doubt(np.round(tails * self._paths), self._paths, what)

    def doubt_levels(self, levels: Array, *, is_listed: bool) -> None:
        self.doubt(np.minimum(levels, 1 - levels), "this quantile")

    def tails(self, coordinates: Layout, bounds: Array) -> Array:
        values = self._listed.tails(coordinates, bounds)
        self.doubt(values, "this tail")
        return values

    def inverse_tails(self, coordinates: Layout, rests: Array) -> Array:
        return self._listed.inverse_tails(coordinates, rests)

    def decay(self, coordinates: Layout) -> float:
        raise ValueError("samples cannot show how a tail ends; decay needs a solved distribution")

    def expect(self, f: Function) -> float:
        states = self.states.at([], np.arange(len(self.masses)))
        values = f.values(states, lambda k: True)
        self.doubt(self.masses @ (values != 0), f"the mean of {f.what}")
        return float(self.masses @ values)

    def after(self, event: Event) -> SampledBackend:
        """Uneven rates leave fewer paths that count."""
        rates = event.values(self.states.at([], np.arange(len(self.masses))), lambda k: True)
        moved = self._listed.after(event)
        share = (self.masses @ rates) ** 2 / (self.masses @ rates**2)
        return SampledBackend(moved, max(self._paths * share, 1), self._inherited / share)
