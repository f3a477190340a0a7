"""C + B G + A G² = 0 for arrays, from an invariant subspace of the companion pencil."""

import contextlib

import numpy as np
import scipy.linalg

from cqt._equations.linear import stein
from cqt._errors import ConvergenceError, QTError, held_doubts
from cqt._kernels.arrays import gaussian
from cqt._kernels.dense import lu_solver, matmul
from cqt._types import EPS, SINGULAR_CONDITION, Array

# Closer than this, two moduli may be those of one double root that rounding has split.
_DISTINCT = 1e-7


def ordered_qz(C: Array, B: Array, A: Array) -> Array:
    """The G that has the n smallest of the 2n roots of det(C + B z + A z²)."""
    n, I = len(B), np.eye(len(B))
    c, b, a = (float(np.abs(X).max()) for X in (C, B, A))
    # Scaling z evens out A and C, and dividing by the largest block matches them with I.
    unit = (c / a) ** 0.5 if a and c else 1.0
    scale = max(c, b * unit, a * unit**2) or 1.0
    left = np.block([[0 * I, I], [-C / scale, -B * unit / scale]])
    right = scipy.linalg.block_diag(I, A * unit**2 / scale)

    def smallest(alpha: Array, beta: Array) -> Array:
        angles = np.arctan2(np.abs(alpha), np.abs(beta))
        inner, outer = np.sort(angles)[n - 1 : n + 1]
        is_regular = np.hypot(np.abs(alpha), np.abs(beta)).min() * SINGULAR_CONDITION > 1
        if not (is_regular and outer - inner > _DISTINCT * outer):
            raise _no_solution(f"the {n} smallest roots are not apart from the others")
        return angles <= inner

    try:
        Z = scipy.linalg.ordqz(left, right, sort=smallest, check_finite=False)[5]
    except np.linalg.LinAlgError:
        raise
    except ValueError as error:  # the reordering was too ill-conditioned
        raise _no_solution(str(error)) from None
    if scipy.linalg.svdvals(Z[:n, :n])[-1] < 1e-12:
        raise _no_solution("the vectors of the smallest roots are dependent")
    G = unit * lu_solver(Z[:n, :n].T)(Z[n:, :n].T).T
    # QZ is stable for the pencil. A Newton step makes G so for blocks of very different sizes.
    with contextlib.suppress(QTError), held_doubts():
        W, sizes = B + matmul(A, G), np.abs(B) + matmul(np.abs(A), np.abs(G))
        solve, rounding = lu_solver(-W), EPS * matmul(sizes, np.abs(G)) * gaussian(n, n)
        step, noise = (stein(solve(A), G, solve(X)) for X in (C + matmul(W, G), rounding))
        # A step that the rounding of the residual could cause would only add noise.
        if np.abs(step).max() > 5 * np.abs(noise).max():
            G = min(G, G + step, key=lambda X: _backward_error(C, B, A, X))
    return G


def _backward_error(C: Array, B: Array, A: Array, X: Array) -> float:
    """Row by row, since the rows of the blocks may differ much in size."""
    sizes = np.abs(C) + matmul(np.abs(B) + matmul(np.abs(A), np.abs(X)), np.abs(X))
    rests = np.abs(C + matmul(B + matmul(A, X), X))
    return float((rests.max(axis=1) / np.maximum(sizes.max(axis=1), 1e-308)).max())


def _no_solution(reason: str) -> ConvergenceError:
    return ConvergenceError(f"the equation has no minimal solution: {reason}")
