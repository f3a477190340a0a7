"""The routes in the order in which they are tried, and the one rule that accepts a result."""

import math
from typing import NamedTuple

import numpy as np

from cqt._errors import ConvergenceError, QTError, SizeLimitError, held_doubts, warn_accuracy
from cqt._options import current
from cqt._progress import logger
from cqt._types import EPS, Array
from cqt.markov._solving import check as _check
from cqt.markov._solving.basis_routes import dense_blocks, projection, truncation
from cqt.markov._solving.finite_routes import elimination, truncated_box
from cqt.markov._solving.problem import Candidate, Problem, Rougher, Route
from cqt.markov._solving.qt_route import quasi_toeplitz
from cqt.markov._solving.solution import Solution

ROUTES: list[Route] = [
    elimination,
    dense_blocks,
    projection,
    quasi_toeplitz,
    truncation,
    truncated_box,
]

# A *miss* is an error over its goal. The goal of the residual is 100 tol. For the change from the
# candidate before, which is by far the worse one, it is 1000 tol in probabilities and 1e5 tol in
# means. A fair result ends the search once the rest would cost over _CHEAP operations, and a
# poor one is returned only with a warning.
_FAIR, _POOR = 20, 1e5
_CHEAP, _OVERHEAD = 2e9, 1e8
# The residual overstates the error by far, so a solve of more operations than this gets 1e4 tol.
_DEAR = 3e8
# With three queues, a digit more costs ten times as much. A solve of more operations than this
# keeps its goal for the means, but gets 1e4 tol in probabilities and 1e7 tol in the residual.
_DEAREST = 1e10
# No marginal probability is taken to be over this many times the largest share of the flow.
_PEAK = 2


class Result(NamedTuple):
    solution: Solution
    method: str
    residual: float
    error: float
    miss: float
    rougher: Rougher | None = None


def solve(problem: Problem) -> Result:
    """The first result that is good enough. If none is, the error says what was tried."""
    best: Result | None = None
    failures: list[tuple[str, QTError | str]] = []

    spent: list[float] = []

    def is_affordable(cost: float) -> bool:
        if best is not None and best.miss <= _FAIR:
            spent.append(cost + _OVERHEAD)
        return sum(spent) <= _CHEAP

    for method, candidates in (s for route in ROUTES for s in route(problem, is_affordable)):
        judge, outcome = _Judge(problem, method), None
        try:
            with held_doubts(), np.errstate(all="ignore"):
                for candidate in candidates:
                    outcome = result = judge(candidate)
                    logger.debug("%s: %.0e times the goal", method, result.miss)
                    best = min(best or result, result, key=lambda r: r.miss)
                    if result.miss <= (_FAIR if candidate.cost > _CHEAP else 1):
                        return result
        except QTError as error:
            logger.debug("%s: %s", method, error)
            failures.append((method, error))
            continue
        if outcome:
            failures.append((method, f"its error stays near {min(outcome.error, 1):.0e}"))
    if best is None or not best.miss <= _POOR:
        raise _failure(failures)
    if best.miss > _FAIR:
        warn_accuracy(
            f"the stationary distribution is accurate only to about {best.error:.0e}, and its "
            f"means to a relative {best.miss * 1e5 * max(current().tol, 1e-14):.0e}"
        )
    return best


def _failure(failures: list[tuple[str, QTError | str]]) -> QTError:
    tried = "; ".join(dict.fromkeys(f"{method}: {reason}" for method, reason in failures))
    is_too_large = all(isinstance(reason, SizeLimitError) for _, reason in failures)
    kind = SizeLimitError if is_too_large else ConvergenceError
    return kind(f"the chain is stable, but no method could solve it. Tried were {tried}")


class _Judge:
    """Grades the candidates of one series, each against the model and the one before it."""

    def __init__(self, problem: Problem, method: str) -> None:
        self._chain, self._method = problem.table and problem.table.chain, method
        self._previous: tuple[Array, Solution] | None = None

    def __call__(self, candidate: Candidate) -> Result:
        solution, cost, error, residual, rougher = candidate
        tol, is_relaxed = max(current().tol, 1e-14), solution.axes > 2 and cost > _DEAREST
        entry_goal = tol * (1e4 if is_relaxed else 1000)
        residual_goal = tol * (1e7 if is_relaxed else 1e4 if cost > _DEAR else 100)

        def missed(error: float, of_means: Array) -> float:
            means = np.abs(solution.means)
            # Rounding alone moves a mean m by a relative m² eps, so no more is asked.
            goals = (means + 1e-3) * (1e5 * tol + 400 * EPS * np.minimum(means, 1e3) ** 2)
            return max(error / entry_goal, (of_means / goals).max(initial=0))

        def result(error: float, miss: float, rougher: Rougher | None) -> Result:
            known = math.inf if residual is None else residual
            miss = max(miss, known / residual_goal) if np.isfinite(miss + known) else math.inf
            error = max(error, known) + tol / 2  # a marginal ends within the tolerance
            return Result(solution, self._method, known, error, float(miss), rougher)

        if error is not None:
            # A route that knows its error is limited by rounding, which no other would beat.
            miss, before = error / (1e4 * tol), None
        else:
            assert self._chain
            if rougher:
                (residual, peak), means = _check.balance(self._chain, solution), abs(solution.means)
                relative = max(residual, 4 * EPS) * _check.amplification(self._chain, means.max())
                error = relative * min(_PEAK * peak, 1)
                if (alone := result(error, missed(error, relative * means), rougher)).miss <= 1:
                    return alone
            sample = _check.fingerprint(self._chain, solution)
            previous, self._previous = self._previous, (sample, solution)
            if previous is None:
                return Result(solution, self._method, math.inf, math.inf, math.inf)
            change, before = float(np.abs(sample - previous[0]).max()), previous[1]
            error = 2 * max(change, -sample.min()) + 8 * EPS
            miss = missed(error, np.abs(np.abs(solution.means) - np.abs(before.means)))
        if residual is None and miss <= _POOR:
            assert self._chain
            residual = _check.balance(self._chain, solution).residual
        return result(error, miss, before)
