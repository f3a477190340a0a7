"""The one rule that accepts a stationary distribution, however it was found.

A *miss* is an error over its goal. The goal of the residual is 100 tol. For the change from the
candidate before, which is by far the worse one, it is 1000 tol in probabilities and 1e5 tol in
means.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cqt._errors import ConvergenceError, QTError, SizeLimitError, held_doubts, warn_accuracy
from cqt._options import current
from cqt._progress import logger
from cqt._types import EPS
from cqt.markov._solving.problem import Candidate, Rougher

# A result with up to this miss ends the search, unless the rest of it is cheap.
_FAIR = 20
# One with up to this miss is returned with a warning, if there is no better.
_POOR = 1e5
# So many operations are cheap: they take a twentieth of a second.
_CHEAP = 2e9
# The calls around each candidate take as long as this many operations.
_OVERHEAD = 1e8
# The residual overstates the error by far, so a solve of more operations than this gets 1e4 tol.
_LARGE_FLOPS = 3e8
# With three queues, a digit more costs ten times as much. A solve of more operations than this
# keeps its goal for the means, but gets 1e4 tol in probabilities and 1e7 tol in the residual.
_RELAXED_FLOPS = 1e10


class Result(NamedTuple):
    candidate: Candidate
    method: str
    residual: float = math.inf
    error: float = math.inf
    miss: float = math.inf
    rougher: Rougher | None = None


class Acceptance:
    """Judges the candidates for one chain, and keeps the best of those that fall short.

    `leeway` is the error of probabilities that will do, over the one asked of the means.
    """

    def __init__(self, rtol: float | None, leeway: float = 1) -> None:
        self._rtol, self._leeway = rtol, leeway
        self._fair = 1 if rtol else _FAIR
        self._spent = 0.0  # operations, since a fair result was at hand
        self.best: Result | None = None
        self.failures: list[tuple[str, QTError | str]] = []

    def is_affordable(self, cost: float) -> bool:
        """Whether a candidate of this cost is still worth computing."""
        if self.best and self.best.miss <= self._fair:
            self._spent += cost + _OVERHEAD
        return self._spent <= _CHEAP

    def first_good(self, method: str, series: Iterable[Candidate]) -> Result | None:
        result = None
        try:
            with held_doubts(), np.errstate(all="ignore"):
                for candidate in series:
                    result = self._judged(candidate, candidate.method or method)
                    logger.debug("%s: %.0e times the goal", method, result.miss)
                    if not self.best or result.miss < self.best.miss:
                        self.best = result
                    if result.miss <= (self._fair if candidate.cost > _CHEAP else 1):
                        return result
        except QTError as error:
            logger.debug("%s: %s", method, error)
            self.failures.append((method, error))
            return None
        if result:
            self.failures.append((method, f"its error stays near {min(result.error, 1):.0e}"))
        return None

    def last_resort(self) -> Result:
        """The best so far. If that is no use, the error says what was tried."""
        best = self.best
        if best is None or not best.miss <= _POOR:
            raise failure_of(self.failures, "the chain is stable, but no method could solve it")
        if best.miss > self._fair:
            goal = self._rtol or 1e5 * max(current().tol, 1e-14)
            warn_accuracy(
                f"the stationary distribution is accurate only to about {best.error:.0e}, and its "
                f"means to a relative {best.miss * goal:.0e}"
            )
        return best

    def _judged(self, candidate: Candidate, method: str) -> Result:
        """By the first evidence that meets the goals, or else by the last."""
        tol, cost = max(current().tol, 1e-14), candidate.cost
        is_relaxed = candidate.solution.axes > 2 and cost > _RELAXED_FLOPS
        entry_goal = tol * (1e4 if is_relaxed else 1000)
        residual_goal = tol * (1e7 if is_relaxed else 1e4 if cost > _LARGE_FLOPS else 100)
        if self._rtol:
            entry_goal = max(entry_goal, self._rtol * self._leeway)
            residual_goal = max(residual_goal, self._rtol * self._leeway)
        rtol = self._rtol or 1e5 * tol
        # A mean under this is asked for only to an absolute error.
        least = min(100 * tol / rtol, 1e-3) if self._rtol else 1e-3
        result = Result(candidate, method)
        for error, balance, of_means, rougher in candidate.evidence:
            if of_means is None:  # limited by rounding, which no other route would beat
                miss = error / (1e4 * tol)
            else:
                means, mean_errors = of_means
                # Rounding alone moves a mean m by a relative m² eps, so no more is asked.
                goals = (means + least) * (rtol + 400 * EPS * np.minimum(means, 1e3) ** 2)
                miss = max(error / entry_goal, (mean_errors / goals).max(initial=0))
            residual = balance() if miss <= _POOR else math.inf
            miss = max(miss, residual / residual_goal) if np.isfinite(miss + residual) else math.inf
            error = max(error, residual) + tol / 2  # a marginal ends within the tolerance
            result = Result(candidate, method, residual, error, float(miss), rougher)
            if miss <= 1:
                break
        return result


def accepted(
    method: str, series: Iterable[Candidate], rtol: float | None, leeway: float = 1
) -> Result:
    """The same rule for a method on its own. If it has no candidate, its own error is raised."""
    acceptance = Acceptance(rtol, leeway)
    if result := acceptance.first_good(method, series):
        return result
    cause = acceptance.failures[0][1]
    if not acceptance.best and isinstance(cause, QTError):
        raise cause
    return acceptance.last_resort()


def failure_of(failures: Sequence[tuple[str, QTError | str]], summary: str) -> QTError:
    tried = "; ".join(dict.fromkeys(f"{method}: {reason}" for method, reason in failures))
    is_too_large = all(isinstance(reason, SizeLimitError) for _, reason in failures)
    kind = SizeLimitError if is_too_large else ConvergenceError
    return kind(f"{summary}. Tried were {tried}")
