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
# Closer ones must be apart by this many times what one rounding can move their roots.
_MARGIN = 8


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
        is_clear = outer - inner > _DISTINCT * outer
        if not (is_regular and (is_clear or _are_apart(left, right))):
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


def _are_apart(left: Array, right: Array) -> bool:
    """Whether no rounding could take a root of the smaller half past one of the larger."""
    (alpha, beta), Y, X = scipy.linalg.eig(left, right, left=True, homogeneous_eigvals=True)
    Y, X = Y / np.linalg.norm(Y, axis=0), X / np.linalg.norm(X, axis=0)
    overlaps = np.hypot(*(np.abs((Y.conj() * (M @ X)).sum(axis=0)) for M in (left, right)))
    angles = np.arctan2(np.abs(alpha), np.abs(beta))
    inner, outer = np.split(np.argsort(angles), 2)
    # A root far from the others stays so, however ill-conditioned it is.
    errors = np.minimum(_MARGIN * EPS / (overlaps + 1e-300), _DISTINCT)
    return bool((angles + errors)[inner].max() < (angles - errors)[outer].min())


def is_double(G: Array, R: Array) -> bool:
    """Whether each root of G as large as one of R⁻¹ is that root, as in a critical chain."""
    products = np.outer(scipy.linalg.eigvals(G), scipy.linalg.eigvals(R))
    is_tied = (np.abs(products) > 1 - _DISTINCT).any(axis=1)
    return bool((np.abs(products - 1).min(axis=1)[is_tied] < 1e-5).all())


def _backward_error(C: Array, B: Array, A: Array, X: Array) -> float:
    """Row by row, since the rows of the blocks may differ much in size."""
    sizes = np.abs(C) + matmul(np.abs(B) + matmul(np.abs(A), np.abs(X)), np.abs(X))
    rests = np.abs(C + matmul(B + matmul(A, X), X))
    return float((rests.max(axis=1) / np.maximum(sizes.max(axis=1), 1e-308)).max())


def _no_solution(reason: str) -> ConvergenceError:
    return ConvergenceError(f"the equation has no minimal solution: {reason}")
