"""The matrix-geometric solution in QT arithmetic, for a QBD whose blocks are quasi-Toeplitz."""

import functools
import math

import numpy as np

from cqt._basis import Plain
from cqt._equations.quadratic import solve_quadratic
from cqt._equations.scalar_roots import branch_distance
from cqt._errors import SizeLimitError
from cqt._generators.drift import interior_drift
from cqt._generators.rows import null_row, reset_rate, row_solver
from cqt._kernels.arrays import padded_sum, resized
from cqt._matrix.block_queries import row_times
from cqt._matrix.blocks import combine, identity_like, invert, size
from cqt._matrix.qt import QT
from cqt._options import current, options
from cqt._types import EPS, Array, Solve
from cqt.markov._form.blocks import Blocks
from cqt.markov._solving.check import direct
from cqt.markov._solving.levels import Levels
from cqt.markov._solving.problem import Budget, Candidate, Evidence, Problem, Route, Series
from cqt.markov._solving.refinement import LevelRefinement
from cqt.markov._solving.solution import LevelSolution

# Nearer than this to a branch point, the symbol of G has some 100,000 coefficients. That takes
# many seconds, so it is left for blocks that have no other route.
_NEAR_BRANCH_POINT = 3e-4
# About what one solve costs, in the time of dense operations.
_COST = 1e10


class _QTRecurrence:
    """π[n + 1] = π[n] R, on rows that have died out within `width` phases."""

    powers = None

    def __init__(self, R: QT, deflate: bool, width: int = 0) -> None:
        self._R, self._deflate, self.width = R, deflate, width

    def __reduce__(self) -> tuple:
        return _QTRecurrence, (self._R, self._deflate, self.width)

    @functools.cached_property
    def solve(self) -> Solve:
        return row_solver(combine(identity_like(self._R), -self._R), deflate=self._deflate)

    def step(self, state: Array) -> Array:
        return resized(row_times(state[: min(self.width, self._R.shape[0])], self._R), self.width)

    def summed(self, state: Array) -> Array:
        return resized(self.solve(state[: min(self.width, self._R.shape[0])]), self.width)


def _candidates(problem: Problem, is_affordable: Budget) -> Series:
    assert problem.blocks
    if not is_affordable(_COST):
        return
    stable, blocks = problem.stable, problem.blocks()
    if stable and (distance := branch_distance(*blocks[:3])) < _NEAR_BRANCH_POINT:
        raise SizeLimitError(f"the symbol of G has a branch point {distance:.0e} from the circle")
    # Truncation drops the longest jumps, always with the same sign, and so biases the drift.
    with options(max(current().tol / 100, 1e-16)):
        levels, residual = _matrix_geometric(blocks)
    solution = LevelSolution(levels, 0, [Plain(levels.width)])
    residual = max(residual, _imbalance(blocks, levels))
    error = 10 * (residual + EPS) * (4 + np.abs(solution.means).max())
    if stable:
        evidence = direct(stable.chain, solution, error)
        yield Candidate(solution, _COST, evidence, LevelRefinement(stable, solution))
    else:
        yield Candidate(solution, _COST, [Evidence(error, lambda: residual)])


def _matrix_geometric(blocks: Blocks[QT]) -> tuple[Levels, float]:
    down, local, up, boundary, boundary_up, boundary_down = blocks
    solution = solve_quadratic(down, local, up, method="cyclic_reduction")
    entry = solution.R if boundary_up is up else combine((boundary_up, -invert(solution.W)))
    first = null_row(combine(boundary, (entry, boundary_down)))
    second = row_times(first, entry)
    # If the level drifts up at far phases, the symbol of R reaches 1.
    deflate = (
        blocks.phases == math.inf
        and interior_drift(down, local, up) > 0
        and sum(map(reset_rate, (down, local, up))) <= blocks.small
    )
    recurrence = _QTRecurrence(solution.R, deflate)
    # Sums that are weighted by the level reach the farthest.
    width = recurrence.width = max(len(first), len(recurrence.solve(recurrence.solve(second))))
    levels = Levels(resized(first, width)[None], resized(second, width), recurrence, np.ones(width))
    return levels, solution.residual


def _imbalance(blocks: Blocks[QT], levels: Levels) -> float:
    """The relative residual of the balance equations of the first three levels."""
    head, state = levels.order(0)
    rows = [head[0], state, second := levels.recurrence.step(state), levels.recurrence.step(second)]
    net = total = 0.0
    for n in range(3):
        pairs = [(rows[n - s], blocks.block(n - s, s)) for s in (-1, 0, 1) if n >= s]
        pairs = [(row[: min(len(row), X.shape[0])], X) for row, X in pairs]
        net += np.abs(padded_sum(*(row_times(row, X) for row, X in pairs))).sum()
        total += sum(np.abs(row).sum() * size(X) for row, X in pairs)
    return float(net / (total or 1))


QUASI_TOEPLITZ = Route(
    "QT cyclic reduction",
    takes=lambda problem: problem.blocks is not None,
    series=lambda problem, is_affordable: [_candidates(problem, is_affordable)],
    most_queues=2,
)
