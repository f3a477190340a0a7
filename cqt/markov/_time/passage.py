"""The time until a condition on the state first holds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import warn_accuracy
from cqt._types import quiet_underflow
from cqt.markov._figures.quantiles import as_levels
from cqt.markov._time.evolution import as_times
from cqt.markov._time.solved_timing import AGREEMENT
from cqt.markov._time.timing import Timing


class PassageTime:
    """The distribution of a passage time, as ``.passage_time()`` returns it.

    Its methods are named as in ``scipy.stats``. In discrete time it counts steps. If the goal may
    never be reached, the mean is infinite, and ``cdf(inf)`` is the probability of reaching it.

    Examples
    --------
    >>> from cqt import markov
    >>> wait = markov.network(1, 2, [[0]]).waiting_time(0)
    >>> print(f"{wait.mean():.4f} {wait.sf(0):.4f} {wait.ppf(0.95):.4f}")
    0.5000 0.5000 2.3026
    """

    _timing: Timing

    def __init__(self) -> None:
        raise TypeError("a PassageTime comes from the .passage_time() method of a model")

    @staticmethod
    def _of(timing: Timing) -> PassageTime:
        time = object.__new__(PassageTime)
        time._timing = timing
        return time

    @property
    def method(self) -> str:
        """How it was found, in a few words. A sampled one says so."""
        return self._timing.method

    @property
    def error(self) -> float:
        """The largest absolute error of a probability. For samples, it is a bound at 95%."""
        return self._timing.error

    def __repr__(self) -> str:
        kind = "discrete" if self._timing.is_discrete else "continuous"
        return f"<PassageTime in {kind} time, by {self.method}, error {self.error:.0e}>"

    @quiet_underflow
    def mean(self) -> float:
        """The mean time."""
        return self._timing.mean()

    @quiet_underflow
    def var(self) -> float:
        """The variance."""
        return self._timing.variance()

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    @quiet_underflow
    def cdf(self, t: ArrayLike) -> Any:
        """The probability that the time is at most `t`.

        Parameters
        ----------
        t
            A time or an array of times.
        """
        return self._timing.probabilities(as_times(t, may_be_infinite=True))[..., 0][()]

    @quiet_underflow
    def sf(self, t: ArrayLike) -> Any:
        """The probability that the time exceeds `t`.

        Parameters
        ----------
        t
            A time or an array of times.
        """
        times = as_times(t, may_be_infinite=True)
        tails = self._timing.probabilities(times)[..., 1]
        self._timing.doubt(tails[times < math.inf])
        return tails[()]

    @quiet_underflow
    def ppf(self, p: ArrayLike) -> Any:
        """The least `t` with ``cdf(t) ≥ p``.

        Parameters
        ----------
        p
            A number strictly between 0 and 1, or an array of them.
        """
        levels = as_levels(p)
        if (levels > 1 - AGREEMENT / 10).any():
            warn_accuracy("p is so close to 1 that its quantile may have few correct digits")
        quantiles = list(map(self._timing.quantile, levels.ravel().tolist()))
        return np.reshape(quantiles, levels.shape)[()]
