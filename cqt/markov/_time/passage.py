"""The time until a condition on the state first holds."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import ArrayLike

from cqt._errors import ConvergenceError, QTError, SizeLimitError, overflow, warn_accuracy
from cqt._types import Array, quiet_underflow
from cqt.markov._figures.quantiles import as_levels
from cqt.markov._time.evolution import Evolution, Task, as_times
from cqt.markov._time.goals import Passage
from cqt.markov._time.stage import Stage

# Two projections must agree to this.
_AGREEMENT = 1e-8
# A region may lose this share of a figure.
_LOSS = 1e-12
# A projection subtracts, and so loses a factor of the number of jumps.
_MOST_JUMPS = 1e8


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

    _passage: Passage
    _evolution: Evolution

    def __init__(self) -> None:
        raise TypeError("a PassageTime comes from the .passage_time() method of a model")

    @staticmethod
    def _of(passage: Passage) -> PassageTime:
        time = object.__new__(PassageTime)
        time._passage, time._evolution = passage, passage.evolution()
        return time

    def __repr__(self) -> str:
        return f"<PassageTime in {'discrete' if self._passage.is_discrete else 'continuous'} time>"

    @functools.cached_property
    def _moments(self) -> tuple[float, float]:
        """The mean, start (-Q)⁻¹ 1; and start (-Q)⁻² 1 over that."""
        if self._passage.is_endless:
            return math.inf, math.inf

        def figures(stage: Stage, rows: Array) -> Array:
            first, second = rows @ stage.mass
            assert self._evolution.problem
            if second * self._evolution.problem.pace > _MOST_JUMPS:
                raise ConvergenceError("the passage takes too many jumps")
            return np.log([first, second]) / _AGREEMENT

        def losses(region: Stage, rows: Array) -> Array:
            if self._is_trapped(region, rows):
                return 0 * region.losses(rows[0])
            return np.max([region.losses(row) for row in rows], axis=0)

        task = Task(lambda stage: stage.occupations(), 200, figures, losses, _LOSS)
        stage, rows, *_ = self._evolution.solve(task)
        # A well that leaks into a sink loses little probability, but most of its time.
        if not self._is_trapped(stage, rows) and (wider := stage.with_wells()):
            walled = task._replace(rows=lambda region: region.occupations(is_walled=True))
            stage, rows, *_ = Evolution(wider, None).solve(walled)
        if self._is_trapped(stage, rows):
            return math.inf, math.inf
        first, second = rows[:2, : stage.inner] @ stage.mass[: stage.inner]
        return float(first), float(second)

    def _is_trapped(self, region: Stage, rows: Array) -> bool:
        """Whether the chain can get to states that it never leaves."""
        error = self._passage.start.error
        return region.has_traps and (not error or 1 - rows[0, region.inner :].sum() > 100 * error)

    @quiet_underflow
    def mean(self) -> float:
        """The mean time."""
        return self._moments[0]

    @quiet_underflow
    def var(self) -> float:
        """The variance."""
        first, second = self._moments
        if first == math.inf:
            return math.inf
        variance = first * max(2 * second - first - self._passage.is_discrete, 0.0)
        if variance == math.inf:
            raise overflow("the variance")
        return variance

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    @functools.cached_property
    def _ever(self) -> float:
        """Each region gives a lower bound. Those creep at a drift of 0, and are extrapolated."""
        if self._moments[0] < math.inf:
            return 1.0
        region, bounds, limits = self._passage.evolution().region, list[float](), [math.nan]
        try:
            for _ in range(40):
                row = region.occupations()[0]
                bounds.append(float(row[region.inner]))
                if not region.losses(row).sum() > _LOSS * bounds[-1]:
                    return min(bounds[-1], 1.0)
                if len(bounds) > 2:
                    old, new = np.diff(bounds[-3:])
                    limits.append(bounds[-1] + (new**2 / (old - new) if 0 < new < old else 0))
                    if abs(limits[-1] - limits[-2]) <= _AGREEMENT * limits[-1] / 3:
                        return float(limits[-1]) if limits[-1] < 1 - _AGREEMENT else 1.0
                region = region.widened(region.losses(row) > 0, 0)
        except SizeLimitError:
            if len(limits) < 3:
                raise
        warn_accuracy(
            "the probability of ever reaching the goal is accurate only to about "
            f"{abs(limits[-1] - limits[-2]):.0e}"
        )
        return min(float(limits[-1]), 1.0)

    def _split(self, t: ArrayLike) -> Array:
        """The probabilities that the time is at most t, and that it is more."""
        times = as_times(t, may_be_infinite=True)
        wanted, places = np.unique(
            np.floor(times) if self._passage.is_discrete else times, return_inverse=True
        )
        finite, pairs = wanted[wanted < math.inf].tolist(), np.zeros((len(wanted), 2))

        def both(stage: Stage, rows: Array) -> Array:
            rest = np.delete(rows, stage.inner, axis=1) @ np.delete(stage.mass, stage.inner)
            return np.column_stack([rows[:, stage.inner], rest])

        # The rows of all times are held at once.
        count = max(10**7 // max(self._evolution.region.size, 4000), 20)
        for k in range(0, len(finite), count):
            task = self._evolution.rows_at(
                finite[k : k + count], _LOSS / 100, lambda *pair: both(*pair) / (_AGREEMENT / 10)
            )
            stage, rows, *_ = self._evolution.solve(task, may_project=task.jumps < _MOST_JUMPS)
            pairs[k : k + len(rows)] = both(stage, rows)
        if len(finite) < len(wanted):
            pairs[-1] = self._ever, 1 - self._ever
        return np.clip(pairs[places.reshape(times.shape)], 0, 1)

    @quiet_underflow
    def cdf(self, t: ArrayLike) -> Any:
        """The probability that the time is at most `t`.

        Parameters
        ----------
        t
            A time or an array of times.
        """
        return self._split(t)[..., 0][()]

    @quiet_underflow
    def sf(self, t: ArrayLike) -> Any:
        """The probability that the time exceeds `t`.

        Parameters
        ----------
        t
            A time or an array of times.
        """
        return self._split(t)[..., 1][()]

    @quiet_underflow
    def ppf(self, p: ArrayLike) -> Any:
        """The least `t` with ``cdf(t) ≥ p``.

        Parameters
        ----------
        p
            A number strictly between 0 and 1, or an array of them.
        """
        levels = as_levels(p)
        if (levels > 1 - _AGREEMENT / 10).any():
            warn_accuracy("p is so close to 1 that its quantile may have few correct digits")
        return np.reshape([self._quantile(x) for x in levels.ravel().tolist()], levels.shape)[()]

    def _quantile(self, p: float) -> float:
        @functools.cache
        def excess(t: float) -> float:
            below, above = self._split(t)
            return float(below - p if p < 0.5 else 1 - p - above)

        tie = min(p, 1 - p) * 1e-12
        if excess(0.0) >= -tie:
            return 0.0
        try:
            mean = self._moments[0]
        except QTError:
            mean = math.nan
        if mean == math.inf and p >= self._ever:
            return math.inf
        low, high = 0.0, mean if mean < math.inf else 1.0
        if self._passage.is_discrete:
            high = float(math.ceil(high))
        for _ in range(1000):
            if excess(high) >= -tie:
                break
            low, high = high, 2 * high
        if not self._passage.is_discrete:
            if excess(high) <= 0:
                return high
            return scipy.optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-10)
        while high - low > 1:
            middle = (low + high) // 2
            if not low < middle < high:  # past 2**53
                break
            low, high = (low, middle) if excess(middle) >= -tie else (middle, high)
        return high
