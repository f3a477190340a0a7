"""Newton's method and the fixed-point iteration for C + B G + A G² = 0."""

import numpy as np
import scipy.linalg

from cqt._equations.linear import stein
from cqt._errors import ConvergenceError, SingularError
from cqt._matrix.blocks import Block, combine, invert, size
from cqt._matrix.qt import QT
from cqt._options import current, options
from cqt._progress import steps
from cqt._spectrum.outline import outliers
from cqt._types import Array

# Up to this size, all eigenvalues cost less than one step of the iteration.
_DENSE_SPECTRUM = 300


def iterate(
    C: Block, B: Block, A: Block, G: Block, method: str, max_steps: int
) -> tuple[Block, list[float]]:
    """The block ``W = B + A G``, and the relative residual after each step.

    Both methods add a correction to G, which needs only the digits that the step can get right.
    """
    tol = current().tol
    W, F, residual = _state(C, B, A, G, method, 0.0)
    history: list[float] = []
    for step in steps(max_steps, method, open_ended=True):
        if residual <= tol / 2 or _has_levelled(history, method):
            return W, history
        digits = min(max(residual**1.5 if method == "newton" else 1, tol / residual / 8), 1e-3)
        try:
            with options(max(digits, tol)):
                N = -invert(W)
                update = combine((N, F))
                if method == "newton":
                    update = stein(combine((N, A)), G, update)
        except SingularError as error:
            raise ConvergenceError(f"{method} broke down in step {step + 1}: {error}") from error
        G = combine(G, update, tol=max(_cut(method), digits * residual / 8))
        W, F, residual = _state(C, B, A, G, method, residual)
        history.append(residual)
        stalled = len(history) > 200 and residual > 0.99 * history[-201]
        if stalled or not size(G) < 1e150:
            break
    if residual <= tol / 2:
        return W, history
    raise ConvergenceError(
        f"{method} did not converge in {len(history)} steps (relative residual {residual:.1e})"
    )


def _cut(method: str) -> float:
    # Over hundreds of steps, a cut close to rounding level would let noise pile up in the tails.
    tol = current().tol
    return max(tol / 8, 1e-16) if method == "newton" else max(tol / 2, 5e-15)


def _state(
    C: Block, B: Block, A: Block, G: Block, method: str, previous: float
) -> tuple[Block, Block, float]:
    """W, the residual matrix and its relative size, to the digits that the next step will use."""
    tol = max(_cut(method), 0 if method == "newton" else 1e-4 * previous)
    terms = size(C) + size(G) * (size(B) + size(G) * size(A))
    W = combine(B, (A, G), tol=tol)
    F = combine(C, (W, G), tol=1e-16, atol=tol * terms)
    return W, F, size(F) / (terms or 1)


def _has_levelled(history: list[float], method: str) -> bool:
    """Whether the residual is near the tolerance and only rounding moves it."""
    span = 1 if method == "newton" else 10
    return len(history) > span and 0.9 * history[-1 - span] < history[-1] < 100 * max(
        _cut(method), 5e-15
    )


def require_minimal(G: Block, R: Block) -> None:
    """The roots of G are the smallest if they all lie inside those of R⁻¹."""
    known, estimated = _spectral_radii(G) * _spectral_radii(R)
    # A Markov chain can have the product 1 exactly, so Ritz values need a wide margin.
    if known > 1 + 1e-6 or estimated > 1.01:
        raise ConvergenceError(
            "the iteration reached a solution that is not the minimal one: the spectral radii of "
            f"G and R have the product {estimated:.6g}; start from another guess, or from none"
        )


def _spectral_radii(A: Block) -> Array:
    """From the points of the spectrum that are known accurately, and with the Ritz values too."""
    if isinstance(A, QT) and A.shape[0] > _DENSE_SPECTRUM:
        known = np.abs(A.symbol._curve()).max()
        return np.array([known, np.abs(outliers(A)).max(initial=known)])
    return np.full(2, np.abs(scipy.linalg.eigvals(np.asarray(A))).max())
