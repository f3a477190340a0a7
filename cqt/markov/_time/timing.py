"""The questions that every kind of passage time answers."""

import abc
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy  # its submodules load on first use

from cqt._errors import QTError
from cqt._types import Array


class Timing(abc.ABC):
    """One way of finding a `PassageTime`. Its arguments have been checked."""

    is_discrete = False
    is_sampled = False
    # The time is that of only some who start, such as those who are served. This is their share.
    chance = 1.0

    @property
    @abc.abstractmethod
    def method(self) -> str: ...

    @property
    @abc.abstractmethod
    def error(self) -> float:
        """The largest absolute error of a probability."""

    @abc.abstractmethod
    def mean(self) -> float: ...

    @abc.abstractmethod
    def variance(self) -> float: ...

    @property
    def ever(self) -> float:
        """The probability that the time is finite."""
        return 1.0

    @abc.abstractmethod
    def split(self, times: Array) -> Array:
        """For each of these sorted, finite times: the chances of at most that, and of more."""

    def probabilities(self, times: Array) -> Array:
        """The same for any times, along a last axis."""
        wanted, places = np.unique(
            np.floor(times) if self.is_discrete else times, return_inverse=True
        )
        pairs = self.split(wanted[wanted < math.inf])
        if len(pairs) < len(wanted):
            pairs = np.vstack([pairs, [self.ever, 1 - self.ever]])
        return np.clip(pairs[places.reshape(times.shape)], 0, 1)

    def doubt(self, tails: Array) -> None:  # noqa: B027
        """Warns of any of these that rest on too little."""

    def quantile(self, p: float) -> float:
        @functools.cache
        def excess(t: float) -> float:
            below, above = self.split(np.array([t]))[0]
            return float(below - p if p < 0.5 else 1 - p - above)

        tie = min(p, 1 - p) * 1e-12
        if excess(0.0) >= -tie:
            return 0.0
        try:
            mean = self.mean()
        except QTError:
            mean = math.nan
        if mean == math.inf and p >= self.ever:
            return math.inf
        low, high = 0.0, mean if mean < math.inf else 1.0
        if self.is_discrete:
            high = float(math.ceil(high))
        for _ in range(1000):
            if excess(high) >= -tie:
                break
            low, high = high, 2 * high
        if not self.is_discrete:
            if excess(high) <= 0:
                return high
            return scipy.optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-10)
        while high - low > 1:
            middle = (low + high) // 2
            if not low < middle < high:  # past 2**53
                break
            low, high = (low, middle) if excess(middle) >= -tie else (middle, high)
        return high


class Deferred(Timing):
    """One whose `mean` is known. All else is found when it is first asked for."""

    def __init__(self, find: Callable[[], Timing], mean: float) -> None:
        self._find, self._mean = find, mean

    @functools.cached_property
    def _found(self) -> Timing:
        return self._find()

    @property
    def method(self) -> str:
        return self._found.method

    @property
    def error(self) -> float:
        return self._found.error

    def mean(self) -> float:
        return self._mean

    def variance(self) -> float:
        return self._found.variance()

    def split(self, times: Array) -> Array:
        return self._found.split(times)

    def doubt(self, tails: Array) -> None:
        self._found.doubt(tails)

    def quantile(self, p: float) -> float:
        return self._found.quantile(p)
