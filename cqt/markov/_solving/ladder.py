"""The routes in the order in which they are tried, and the one rule that accepts a result."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cqt._errors import ConvergenceError, QTError, SizeLimitError, held_doubts, warn_accuracy
from cqt._options import current
from cqt._progress import logger
from cqt._types import EPS
from cqt.markov._solving.basis_routes import DENSE_BLOCKS, PROJECTION, TRUNCATION
from cqt.markov._solving.finite_routes import ELIMINATION, FINITE, LISTING, TRUNCATED_BOX
from cqt.markov._solving.problem import Candidate, Problem, Rougher, Route
from cqt.markov._solving.qt_route import QUASI_TOEPLITZ
from cqt.markov._solving.train_route import TENSOR_TRAIN

ROUTES = [
    FINITE,
    LISTING,
    ELIMINATION,
    DENSE_BLOCKS,
    PROJECTION,
    QUASI_TOEPLITZ,
    TRUNCATION,
    TRUNCATED_BOX,
    TENSOR_TRAIN,
]

# A *miss* is an error over its goal. The goal of the residual is 100 tol. For the change from the
# candidate before, which is by far the worse one, it is 1000 tol in probabilities and 1e5 tol in
# means. A fair result ends the search once the rest would cost over _CHEAP operations, and a
# poor one is returned only with a warning.
_FAIR, _POOR = 20, 1e5
_CHEAP, _OVERHEAD = 2e9, 1e8
# The residual overstates the error by far, so a solve of more operations than this gets 1e4 tol.
_LARGE_FLOPS = 3e8
# With three queues, a digit more costs ten times as much. A solve of more operations than this
# keeps its goal for the means, but gets 1e4 tol in probabilities and 1e7 tol in the residual.
_RELAXED_FLOPS = 1e10


class Result(NamedTuple):
    candidate: Candidate
    route: Route
    residual: float = math.inf
    error: float = math.inf
    miss: float = math.inf
    rougher: Rougher | None = None


def most_queues() -> float:
    """The most that any route solves without a cut."""
    return max(route.most_queues for route in ROUTES)


def solve(problem: Problem) -> Result:
    """The first result that is good enough. If none is, the error says what was tried."""
    best: Result | None = None
    failures: list[tuple[str, QTError | str]] = []
    spent: list[float] = []
    fair, tol = 1 if problem.rtol else _FAIR, max(current().tol, 1e-14)

    def is_affordable(cost: float) -> bool:
        if best is not None and best.miss <= fair:
            spent.append(cost + _OVERHEAD)
        return sum(spent) <= _CHEAP

    routes = (route for route in ROUTES if route.takes(problem))
    for route, series in ((r, s) for r in routes for s in r.series(problem, is_affordable)):
        result = None
        try:
            with held_doubts(), np.errstate(all="ignore"):
                for candidate in series:
                    result = _judged(candidate, route, problem.rtol)
                    logger.debug("%s: %.0e times the goal", route.method, result.miss)
                    best = min(best or result, result, key=lambda r: r.miss)
                    if result.miss <= (fair if candidate.cost > _CHEAP else 1):
                        return result
        except QTError as error:
            logger.debug("%s: %s", route.method, error)
            failures.append((route.method, error))
            continue
        if result:
            failures.append((route.method, f"its error stays near {min(result.error, 1):.0e}"))
    if (
        best is None
        and (problem.listing or problem.trains)
        and isinstance(cause := failures[0][1], QTError)
    ):
        raise cause  # its caller has other routes to report on
    if best is None or not best.miss <= _POOR:
        raise failure_of(failures, "the chain is stable, but no method could solve it")
    if best.miss > fair:
        warn_accuracy(
            f"the stationary distribution is accurate only to about {best.error:.0e}, and its "
            f"means to a relative {best.miss * (problem.rtol or 1e5 * tol):.0e}"
        )
    return best


def failure_of(failures: Sequence[tuple[str, QTError | str]], summary: str) -> QTError:
    tried = "; ".join(dict.fromkeys(f"{method}: {reason}" for method, reason in failures))
    is_too_large = all(isinstance(reason, SizeLimitError) for _, reason in failures)
    kind = SizeLimitError if is_too_large else ConvergenceError
    return kind(f"{summary}. Tried were {tried}")


def _judged(candidate: Candidate, route: Route, rtol: float | None) -> Result:
    """By the first evidence that meets the goals, or else by the last."""
    tol, cost = max(current().tol, 1e-14), candidate.cost
    is_relaxed = candidate.solution.axes > 2 and cost > _RELAXED_FLOPS
    entry_goal = tol * (1e4 if is_relaxed else 1000)
    residual_goal = tol * (1e7 if is_relaxed else 1e4 if cost > _LARGE_FLOPS else 100)
    if rtol:
        loosest = rtol * route.leeway
        entry_goal, residual_goal = max(loosest, entry_goal), max(loosest, residual_goal)
    # A mean under this is asked for only to an absolute error.
    least, rtol = (min(100 * tol / rtol, 1e-3), rtol) if rtol else (1e-3, 1e5 * tol)
    result = Result(candidate, route)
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
        result = Result(candidate, route, residual, error, float(miss), rougher)
        if miss <= 1:
            break
    return result
