"""The routes for a chain, in the order in which they are tried."""

from cqt.markov._solving.acceptance import Acceptance, Result
from cqt.markov._solving.basis_routes import DENSE_BLOCKS, PROJECTION
from cqt.markov._solving.finite_routes import ELIMINATION, LIKELY_STATES
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.qt_route import QUASI_TOEPLITZ

ROUTES = [ELIMINATION, DENSE_BLOCKS, PROJECTION, QUASI_TOEPLITZ, LIKELY_STATES]


def most_queues() -> float:
    """The most that any route solves without a cut."""
    return max(route.most_queues for route in ROUTES)


def solve(problem: Problem) -> Result:
    """The first result that is good enough. If none is, the error says what was tried."""
    acceptance = Acceptance(problem.rtol)
    for route in ROUTES:
        if route.takes(problem):
            for series in route.series(problem, acceptance.is_affordable):
                if result := acceptance.first_good(route.method, series):
                    return result
    return acceptance.last_resort()
