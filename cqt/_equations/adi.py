"""Iterations for the correction of a linear matrix equation, from its residual K."""

import math

import numpy as np

from cqt._equations.scalar_forms import Kernel, overlap
from cqt._errors import ConvergenceError, SingularError
from cqt._matrix.block_queries import rayleigh_quotients
from cqt._matrix.blocks import combine, invert, size
from cqt._matrix.qt import QT
from cqt._options import current
from cqt._progress import steps
from cqt._types import EPS, Array

_MAX_SHIFTS = 300


def doubling(A: QT, B: QT, E: QT, goal: float) -> QT | None:
    """Σ Aᵏ E Bᵏ, with twice the terms in each step. None if the powers do not die out."""
    for _ in steps(16, "doubling", open_ended=True):
        a, b = size(A), size(B)
        if a * b * size(E) <= goal:
            return E
        if a * b > 1e4:
            break
        digits = min(max(goal / (a * b * size(E)), current().tol), 1e-2)
        E = combine(E, (combine((A, E), tol=digits), B), atol=goal)
        if (a * b) ** 2 * size(E) <= goal:
            return E
        digits = min(max(goal / ((a * b) ** 2 * size(E)), current().tol), 1e-2)
        balance = math.sqrt(b) / math.sqrt(a)
        A, B = (combine((M, M), tol=digits) for M in (A * balance, B / balance))
    return None


def alternating(kernel: Kernel, A: QT, B: QT, K: QT, points: list[Array], goal: float) -> QT:
    """ADI on the residual K. The shifts α, β multiply it by (a - α)(b - β) / (k(a, β) k(α, b)).

    Each pair is placed where the product of the factors so far is largest.
    """
    scale, E = kernel.size(size(A), size(B)), 0 * K
    gains = [np.ones(len(p)) for p in points]
    start = previous = size(K)
    sizes: list[float] = []
    for step in steps(_MAX_SHIFTS, "ADI", open_ended=True):
        rounding = 2 * EPS * scale * size(E)
        sizes.append(size(K))
        # Just above rounding, the shifts that the residual suggests are those of its noise.
        has_levelled = len(sizes) > 6 and sizes[-7] / 2 < sizes[-1] <= 16 * rounding
        if has_levelled or size(K) <= max(4 * goal, rounding):
            return E
        if size(K) > 1e3 * start * gains[0].max() * gains[1].max() and step % 4 == 0:
            # The residual lags behind the forecast, so it shows what the points have missed.
            points = [
                np.append(p, q) for p, q in zip(points, rayleigh_quotients(A, B, K), strict=True)
            ]
            gains, start = [np.ones(len(p)) for p in points], size(K)
            gains[0][-1] = gains[1][-1] = 2
        if step % 40 == 39:
            if size(K) > previous / 2:
                break
            previous = size(K)
        alpha, beta = (_plain(p[g.argmax()]) for p, g in zip(points, gains, strict=True))
        digits = min(max(goal / size(K) / 8, current().tol), 1e-4)
        try:
            left = invert(kernel.pencil(A, beta), digits)
            right = invert(kernel.pencil(B, alpha), digits)
        except SingularError as error:
            raise overlap(kernel, error) from error
        left = combine((left * kernel.value(alpha, beta), K), tol=digits)
        update = combine((left, right), tol=digits)
        E = combine(E, update)
        K = combine(K, *kernel.terms(A, B, update), atol=goal / 4)
        with np.errstate(all="ignore"):
            for g, p, own, other in zip(gains, points, (alpha, beta), (beta, alpha), strict=True):
                g *= np.abs((p - own) / kernel.value(p, other))
        if not 0 < gains[0].max() * gains[1].max() < math.inf:
            gains, start = [np.ones(len(p)) for p in points], size(K) / 1e6
    raise ConvergenceError(
        f"the ADI iteration does not converge (residual {size(K):.1e}); probably {kernel.condition}"
    )


def _plain(z: complex) -> complex:
    """A shift that is real up to rounding keeps the arithmetic real."""
    return float(z.real) if abs(z.imag) <= 1e-12 * abs(z) else complex(z)
