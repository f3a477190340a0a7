"""The route for many queues. A diverged solve looks like any other, so a result must satisfy the
balance of the model, and agree with a solve of another tilt and basis."""

import functools
import math

import numpy as np

from cqt._errors import ConvergenceError
from cqt.markov._solving.problem import Candidate, Evidence, Problem, Route, Series
from cqt.markov._solving.train_solution import TrainSolution
from cqt.markov._solving.trains import Trains

# A difference is taken this many times as the error of the better solve.
_SAFETY = 2
# Means that are less sure than this are no evidence that the network is stable at all.
_CREDIBLE = 1e-3


def _imbalance(solution: TrainSolution, trains: Trains) -> float:
    return float(solution.imbalances(trains.network.chain).max())


def _series(problem: Problem) -> Series:
    trains, rtol = problem.trains, problem.rtol
    assert trains
    assert rtol
    before, best, queues = None, math.inf, trains.queues
    for solution in trains.solutions(rtol):
        if before:
            means, changes = solution.means[queues], np.abs(solution.means - before.means)[queues]
            best = min(best, change := (changes / (np.abs(means) + 1e-3)).max())
            if change < max(_CREDIBLE, rtol):
                error = _SAFETY * solution.distance(before)
                balance = functools.partial(_imbalance, solution, trains)
                evidence = Evidence(error, balance, (means, changes), before)
                yield Candidate(solution, math.inf, [evidence])
        before = solution
    reached = f"agree only to {best:.0e} in the means" if best < 1 else "do not settle"
    raise ConvergenceError(f"its solves {reached}")


TENSOR_TRAIN = Route(
    "tensor train",
    takes=lambda problem: problem.trains is not None,
    series=lambda problem, _: [_series(problem)],
    leeway=3,
)
