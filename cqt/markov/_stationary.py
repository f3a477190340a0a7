"""The stationary distribution of a stable quasi-birth-death process."""

import contextlib
import math

import numpy as np

from cqt._equations.drift import interior_drift
from cqt._equations.generators import LONG_CHAIN, flipped, null_row, reset_rate, top_corner
from cqt._equations.quadratic import solve_quadratic
from cqt._equations.scalar_roots import branch_distance
from cqt._errors import ConvergenceError, SingularError, SizeLimitError
from cqt._kernels.arrays import padded_sum
from cqt._matrix.blocks import Block, combine, invert, size
from cqt._matrix.qt import QT
from cqt._options import current, options
from cqt._residuals import check_residual
from cqt._types import Array
from cqt.markov._chain import Chain
from cqt.markov._distribution import Distribution
from cqt.markov._levels import Levels, row_times
from cqt.markov._stability import instability

# Up to this many phases, dense arithmetic is the faster.
_DENSE_PHASES = 300
# Nearer than this, the symbol of G has some 100,000 coefficients, and dense blocks are tried first.
_NEAR_BRANCH_POINT, _MOST_PHASES = 3e-4, 2048


def stationary_distribution(chain: Chain) -> Distribution:
    """Solve the chain in whichever of its equivalent forms is cheapest."""
    phases = max(chain.phases, chain.boundary.shape[0])
    if isinstance(chain.local, QT):
        if phases <= _DENSE_PHASES:
            chain = chain.mapped(QT.toarray)
        elif phases == math.inf:
            return _quarter_plane(chain)
        elif phases > LONG_CHAIN and (pi := _from_one_end(chain)):
            return pi
    return Distribution._of(*_solve(chain), phases)


def _quarter_plane(chain: Chain) -> Distribution:
    other, distance = chain.swapped(), branch_distance(*chain[:3])
    if other and branch_distance(*other[:3]) > 1.5 * distance:
        return Distribution._of(*_solve(other), math.inf, swapped=True)
    if not other and distance < _NEAR_BRANCH_POINT and (pi := _from_first_phases(chain)):
        return pi
    if distance == 0 and abs(interior_drift(chain.down, chain.up)) <= 1e6 * chain.small:
        raise ConvergenceError(
            "the chain is stable, but its level has no drift far from the boundary, so G is not "
            "quasi-Toeplitz; "
            + (
                "both drifts are zero"
                if other
                else "and its phase spreads too far for dense blocks"
            )
        )
    return Distribution._of(*_solve(chain), math.inf)


def _from_first_phases(chain: Chain) -> Distribution | None:
    """With no level drift and no other axis, use dense blocks that hold all of the phase's mass.

    Their size doubles until the last half of them holds no more than rounding errors.
    """
    phases = max(64, 4 * sum(chain.reach()))
    while phases <= _MOST_PHASES:
        cut, rest = chain.cut(phases), 1.0
        if instability(cut, ("level", "phase"), "step") is None:
            pi = Distribution._of(*_solve(cut), math.inf)
            rest = abs(pi.tail("phase", phases // 2))
            if rest < 1e-14:
                return pi
        if rest ** (_MOST_PHASES / phases) > 1e-10 and phases >= 256:
            break
        phases *= 2
    return None


def _from_one_end(chain: Chain) -> Distribution | None:
    """Solve a long strip as a quarter plane, if its mass keeps to one end."""
    phases = chain.phases
    if chain.boundary.shape[0] != phases:
        return None
    ends = [chain, chain.mapped(flipped)]
    if any(4 * sum(end.reach()) > phases for end in ends):
        return None
    for reverse, end in enumerate(ends):
        corner = end.mapped(top_corner)
        with contextlib.suppress(ConvergenceError, SizeLimitError):
            if instability(corner, ("level", "phase"), "step") is None:
                pi = stationary_distribution(corner)
                if pi.tail("phase", phases // 2) < 1e-16:
                    pi._phases, pi._reversed = phases, bool(reverse)
                    return pi
    return None


def _solve(chain: Chain) -> tuple[Levels, float]:
    # Truncation drops the longest jumps, always with the same sign, and so biases the drift.
    with options(max(current().tol / 100, 1e-16)):
        levels, residual = _matrix_geometric(chain)
    rows = list(levels.rows(range(4)))
    flows = [
        [(rows[n - step], chain.block(n - step, step)) for step in (-1, 0, 1) if n >= step]
        for n in range(3)
    ]
    return levels, max(residual, imbalance(flows))


def _matrix_geometric(chain: Chain) -> tuple[Levels, float]:
    down, local, up, boundary, boundary_up, boundary_down = chain
    solution = solve_quadratic(down, local, up)
    entry = solution.R if boundary_up is up else combine((boundary_up, -invert(solution.W)))
    first = censored_row(combine(boundary, (entry, boundary_down)))
    # If the level drifts up at far phases, the symbol of R reaches 1.
    deflate = (
        chain.phases == math.inf
        and interior_drift(down, up) > 0
        and sum(map(reset_rate, (down, local, up))) <= chain.small
    )
    return Levels(first, [row_times(first, entry)], [solution.R], deflate), solution.residual


def censored_row(M: Block) -> Array:
    """The stationary row of the chain watched only while it is at level 0."""
    try:
        return null_row(M)
    except SingularError as error:
        raise SingularError(
            "the balance equations of level 0 have no single solution: the chain is reducible, "
            f"or too close to it ({error})"
        ) from error


def imbalance(flows: list[list[tuple[Array, Block]]]) -> float:
    """The checked relative residual of the balance equations Σ row · block = 0, one per list."""
    total = sum(np.abs(row).sum() * size(X) for terms in flows for row, X in terms)
    nets = (padded_sum(*(row_times(row, X) for row, X in terms)) for terms in flows)
    residual = float(sum(np.abs(net).sum() for net in nets) / (total or 1))
    check_residual(residual, "the stationary distribution", amplification=10)
    return residual
