"""Iterations for the correction of a linear matrix equation, from its residual K."""

import math

import numpy as np

from cqt._equations.scalar_forms import Kernel, overlap
from cqt._errors import ConvergenceError, SingularError
from cqt._kernels.arrays import resized
from cqt._lowrank.compression import TooWide, compress
from cqt._lowrank.factored import LowRank
from cqt._lowrank.implicit import toeplitz_term
from cqt._matrix.block_queries import rayleigh_quotients
from cqt._matrix.blocks import combine, invert, parts_of, size
from cqt._matrix.linear_system import Solver
from cqt._matrix.parts import Parts
from cqt._matrix.qt import QT
from cqt._options import current
from cqt._progress import steps
from cqt._types import EPS, Array
from cqt._work import FLOP, STEP, charge

_MAX_SHIFTS = 300
# So many columns of updates are compressed together.
_GATHERED = 40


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
        alpha, beta = _shifts(kernel, points, gains)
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
        if not 0 < gains[0].max() * gains[1].max() < math.inf:
            gains, start = [np.ones(len(p)) for p in points], size(K) / 1e6
    raise ConvergenceError(
        f"the ADI iteration does not converge (residual {size(K):.1e}); probably {kernel.condition}"
    )


def factored(kernel: Kernel, A: QT, B: QT, K: QT, points: list[Array], scale: float) -> QT | None:
    """The same on the factors of a finite K. None if that has no low rank, or if it lags.

    It forms no inverse, whose symbol would be huge where the spectra nearly touch. `scale` is the
    size of the terms that K was formed from.
    """
    if (corner := _low_rank(parts_of(K), scale)) is None:
        return None
    E, updates, start = 0 * K, list[QT](), corner._norm()
    (U, V), gains = (corner.U, corner.V), [np.ones(len(p)) for p in points]
    U, V = resized(U, K.shape[0]), resized(V, K.shape[1])
    for _ in steps(_MAX_SHIFTS, "ADI", open_ended=True):
        left = LowRank._of(U, V)._norm()
        if left <= EPS * corner._norm():
            return combine(E, *updates)
        # Rounding brings back what earlier shifts have removed, so they must then be used anew.
        if not left <= 1e3 * start * gains[0].max() * gains[1].max():
            if not left < start / 100:
                break
            gains, start = [np.ones(len(p)) for p in points], left
        alpha, beta = _shifts(kernel, points, gains)
        charge(5 * STEP + FLOP * 3000 * (U.size + V.size))
        P = Solver(parts_of(kernel.pencil(A, beta)))(U)
        Q = Solver(parts_of(kernel.pencil(B, alpha)), transpose=True)(V)
        update = LowRank._of(kernel.value(alpha, beta) * P, Q)
        updates.append(QT._of(Parts(K.shape, top=update)))
        if len(updates) * corner.rank > _GATHERED:
            E, updates = combine(E, *updates), []
        U, V = A @ P - alpha * P, B.T @ Q - beta * Q
        balance = math.sqrt(np.abs(V).max() / np.abs(U).max()) if U.any() and V.any() else 1
        U, V = U * balance, V / balance
    return None


def _low_rank(K: Parts, scale: float) -> LowRank | None:
    n, m = K.shape
    terms = [toeplitz_term(K.symbol._range(1 - n, m - 1), (n, m)), K.merged().top]
    try:
        return compress(terms, 0, EPS * scale, scale, _GATHERED)  # type: ignore[arg-type]
    except TooWide:
        return None


def _shifts(kernel: Kernel, points: list[Array], gains: list[Array]) -> tuple[complex, complex]:
    """The points with the largest gains. The gains are updated in place."""
    alpha, beta = (_plain(p[g.argmax()], p) for p, g in zip(points, gains, strict=True))
    with np.errstate(all="ignore"):
        for g, p, own, other in zip(gains, points, (alpha, beta), (beta, alpha), strict=True):
            g *= np.abs((p - own) / kernel.value(p, other))
    return alpha, beta


def _plain(z: complex, points: Array) -> complex:
    """A shift that is real up to rounding keeps the arithmetic real."""
    is_real = abs(z.imag) <= 1e-12 * abs(z) + 4 * EPS * np.abs(points).max()
    return float(z.real) if is_real else complex(z)
