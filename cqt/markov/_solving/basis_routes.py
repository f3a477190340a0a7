"""Routes that keep one axis exact, as the level, and write the others in finite bases."""

import functools
import math
from typing import NamedTuple

import numpy as np

from cqt._basis import Basis, Sums
from cqt._errors import ConvergenceError, SingularError
from cqt._generators.factorization import RARE
from cqt._types import EPS
from cqt.markov._form.stable import StableChain
from cqt.markov._solving.bases import (
    FIRST_GUESS,
    bounded_basis,
    checked_cost,
    level_axes,
    mean_excess,
    pole_count,
    rational_basis,
)
from cqt.markov._solving.check import SeriesCheck, amplification, direct
from cqt.markov._solving.matrix_geometric import solve_by_levels
from cqt.markov._solving.problem import Budget, Candidate, Problem, Route, Series
from cqt.markov._solving.refinement import LevelRefinement
from cqt.markov._solving.solution import Solution

# Shares of the usual size of a basis, in successive tries.
_SHARES = (1.0, 1.12, 1.33, 1.6, 2.0, 2.6, 3.4)
# With three queues the cost grows as the sixth power of the share, so they start lower.
_THREE_SHARES = (0.8, 0.93, 1.1, 1.35, 1.7, 2.2)
# Up to so many rough *pilot* solves find out how far the queues reach.
_PILOTS = 5
# Their bases have this share of the usual size.
_PILOT_SHARE = 0.45
# They pay from this many rows of a block, if the drifts give no guess.
_SMALL = 70
# From this many, they always do.
_LARGE = 330
# For large blocks, shares that are this much larger save a third solve.
_HEAD_START = 1.07
# With more amplification than this, times the least mean, a residual at rounding level cannot show
# the goal to be met.
_QUICK = 4000
# With less, one solve may do. At this share it does for nearly all random walks.
_QUICK_SHARE = 1.22
# A basis that does not suit the chain fails. So many of them are forgiven.
_FAILURES = 2


def _dense_blocks(stable: StableChain) -> Series:
    """For one unbounded queue. Any other axis keeps to its first states."""
    axis = next(iter(stable.guesses), 0)
    bases = [bounded_basis(stable, k) for k in stable.others(axis)]
    solution = solve_by_levels(stable.confined, axis, bases, stable.anchor)
    # Only the sum over the far levels subtracts, in I - R. That misweighs them as a whole.
    far, excess = solution.along(
        axis, Sums(np.array([1, 2]), np.full(2, stable.exact_states(axis)))
    )
    spread = solution.levels.width**0.5 + stable.chain.jumps[axis] + abs(excess * (1 - far))
    evidence = direct(stable.chain, solution, 8 * EPS * (2 + spread))
    is_exact = solution.levels.is_entrywise or solution.moments[(0,) * solution.axes].min() > RARE
    yield Candidate(solution, 0, evidence, LevelRefinement(stable, solution), bool(is_exact))


class _Plan(NamedTuple):
    """The sizes of the bases that are tried."""

    pilots: int
    shares: list[float]
    is_quick: bool  # whether a residual may vouch for a single solve


def _plan(stable: StableChain, axis: int, means: list[float]) -> _Plan:
    pairs = zip(stable.others(axis), means, strict=True)
    rows = stable.chain.modes * math.prod(stable.exact_states(k) + pole_count(m) for k, m in pairs)
    shares = list(_SHARES if len(means) < 2 else _THREE_SHARES)
    if rows > _LARGE and len(means) < 2:
        shares = [share * _HEAD_START for share in shares]
    guesses = stable.guesses[axis] or math.inf, *means
    if amplification(stable.confined, max(guesses) - 0.5) < _QUICK * (1 + min(guesses)):
        return _Plan(0, [_QUICK_SHARE, *(x for x in shares if x > 1.1 * _QUICK_SHARE)], True)
    needs_pilots = rows > (_LARGE if stable.guesses[axis] else _SMALL)
    return _Plan(_PILOTS if needs_pilots else 0, shares, False)


def _bases(stable: StableChain, axis: int, means: list[float], share: float) -> list[Basis]:
    pairs = zip(stable.others(axis), means, strict=True)
    return [rational_basis(stable, k, mean, share) for k, mean in pairs]


def _projected(stable: StableChain, axis: int, bases: list[Basis]) -> Solution:
    return solve_by_levels(stable.confined, axis, bases, stable.anchor, stable.guesses[axis] or 0)


def _second_opinion(stable: StableChain, axis: int, means: list[float]) -> Solution:
    """With poles over another range, so that its errors far out are not the same."""
    return _projected(stable, axis, _bases(stable, axis, [2 * m for m in means], _SHARES[0]))


def _revised(stable: StableChain, solution: Solution, axis: int, guess: float) -> float:
    """The mean excess. A guess that the plain mean bears out saves reading it."""
    first = stable.exact_states(axis) - 1
    is_borne_out = first == 1 and abs((1 + solution.means[axis]) / guess - 1) < 0.3
    return guess if is_borne_out else mean_excess(solution, axis, first)


def _projections(stable: StableChain, axis: int, is_affordable: Budget) -> Series:
    """Each solve tells the next how far the queues reach, and so where its poles belong."""
    rest, check = stable.others(axis), SeriesCheck(stable.chain)
    means = [stable.guesses.get(k) or stable.guesses[axis] or FIRST_GUESS for k in rest]
    plan, failures, are_means_known = _plan(stable, axis, means), 0, False
    for share in [_PILOT_SHARE] * plan.pilots + plan.shares:
        if share == _PILOT_SHARE and are_means_known:
            continue
        bases = _bases(stable, axis, means, share)
        if not is_affordable(cost := checked_cost(stable, axis, bases)):
            return
        try:
            solution = _projected(stable, axis, bases)
        except (ConvergenceError, SingularError):  # the projected chain can be singular
            if (failures := failures + 1) > _FAILURES:
                raise
            continue
        if share != _PILOT_SHARE:
            rougher = functools.partial(_second_opinion, stable, axis, means)
            evidence = check.evidence(solution, rougher if plan.is_quick else None)
            yield Candidate(solution, cost, evidence, LevelRefinement(stable, solution))
        revised = [_revised(stable, solution, k, m) for k, m in zip(rest, means, strict=True)]
        are_means_known, means = max(np.divide(revised, means)) < 2, revised


def _for_each_level(problem: Problem, is_affordable: Budget) -> list[Series]:
    stable = problem.stable_chain
    return [_projections(stable, axis, is_affordable) for axis in level_axes(stable)]


DENSE_BLOCKS = Route(
    "cyclic reduction",
    takes=lambda problem: problem.axes > 0 and problem.queues <= 1,
    series=lambda problem, _: [_dense_blocks(problem.stable_chain)],
    most_queues=1,
)
PROJECTION = Route(
    "projection",
    takes=lambda problem: problem.queues > 1,
    series=_for_each_level,
    most_queues=3,  # each more multiplies the rows of a block by about 25
)
