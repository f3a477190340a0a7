"""When a train is believed.

A diverged solve looks like any other. So a result must satisfy the balance of the model, and agree
with a solve of another tilt and basis.
"""

import functools
import math

import numpy as np

from cqt._errors import ConvergenceError
from cqt.markov._solving.acceptance import Result, accepted
from cqt.markov._solving.problem import Candidate, Evidence, Series
from cqt.markov._trains.solution import TrainSolution
from cqt.markov._trains.solves import Trains

# A difference is taken this many times as the error of the better solve.
_SAFETY = 2
# Means that are less sure than this are no evidence that the chain is stable at all.
_CREDIBLE = 1e-3
# The error of probabilities is overstated, so it may be this many times the one asked of the means.
_LEEWAY = 3


def _imbalance(solution: TrainSolution, trains: Trains) -> float:
    return float(solution.imbalances(trains.factored.chain).max())


def _series(trains: Trains, rtol: float) -> Series:
    before, best, queues = None, math.inf, trains.queues
    for solution in trains.solutions(rtol):
        if before:
            means, changes = solution.means[queues], np.abs(solution.means - before.means)[queues]
            change = (changes / (np.abs(means) + 1e-3)).max()
            best = min(best, change)
            if change < max(_CREDIBLE, rtol):
                error = _SAFETY * solution.distance(before)
                balance = functools.partial(_imbalance, solution, trains)
                evidence = Evidence(error, balance, (means, changes), before)
                yield Candidate(solution, math.inf, [evidence])
        before = solution
    reached = f"agree only to {best:.0e} in the means" if best < 1 else "do not settle"
    raise ConvergenceError(f"its solves {reached}")


def accepted_solve(trains: Trains, rtol: float) -> Result:
    return accepted("tensor train", _series(trains, rtol), rtol, _LEEWAY)
