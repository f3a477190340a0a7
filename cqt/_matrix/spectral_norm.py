"""The 2-norm, as the root of the largest eigenvalue of the Gram matrix."""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from cqt._errors import ConvergenceError, SingularError
from cqt._kernels.arrays import gaussian, resized
from cqt._kernels.block_series import term_sizes
from cqt._kernels.dense import inner
from cqt._matrix.apply import times
from cqt._matrix.entries import leading
from cqt._matrix.inverse import inverse
from cqt._matrix.linear_system import Solver
from cqt._matrix.parts import Parts
from cqt._matrix.product import product
from cqt._matrix.triangular import TriangularInverse
from cqt._matrix.truncation import truncate
from cqt._symbols.circle import largest_modulus
from cqt._symbols.factorization import factorize
from cqt._symbols.matrix_valued import least_value
from cqt._symbols.symbol import Symbol
from cqt._types import Array

_DENSE_ENTRIES = 2**20
_ACCURACY = 1e-13
# How near to the top of a block symbol its inverse is formed, as the root of a relative distance.
_NEAR_EDGE = 5e-3
# How near to the circle the zeros of a long scalar symbol come, before the last step.
_NEAR_ZERO = 5e-4
# The roots of a symbol of up to so many coefficients take a fraction of a second.
_SHORT = 1000


def spectral_norm(A: Parts) -> float:
    """For a matrix without a limit."""
    if A.is_zero:
        return 0.0
    if not A.symbol._norm:
        return A.correction_norm(exact=True)
    if A.shape[0] * A.shape[1] <= _DENSE_ENTRIES:
        return float(scipy.linalg.svdvals(leading(A, *A.shape))[0])
    scale = A.size()
    A = (A if A.shape[0] >= A.shape[1] else A.transposed()).scaled(1 / scale)
    gram = truncate(product(A.transposed().conjugated(), A), 1e-15)
    return scale * math.sqrt(_finite_top(gram) if gram.is_finite else _semi_infinite_top(gram))


def _semi_infinite_top(G: Parts) -> float:
    """The top of the spectrum of G = T(g) + K: the maximum of g, or an eigenvalue above it.

    Above the maximum, λ is an eigenvalue where Vᵀ (λ - T)⁻¹ U has the eigenvalue 1. Its largest
    eigenvalue falls as λ rises, and is smooth in t = sqrt(λ - max g).
    """
    g, is_scalar = G.symbol, G.block_size == 1
    if is_scalar:
        edge = largest_modulus(g.coefficients)
    else:
        edge = -least_value(g.coefficients, g.lowest, lambda X: -np.linalg.eigvalsh(X)[:, -1])
    if G.top._norm() <= _ACCURACY * edge:
        return edge

    @functools.cache
    def excess(t: float) -> float:
        a = edge + t * t - g
        if is_scalar:
            factors = factorize(a.coefficients, a.lowest)
            X = TriangularInverse(factors, math.inf).back_substitute(G.top.U)
            Y = TriangularInverse(factors.transposed(), math.inf).back_substitute(G.top.V)
        else:
            X, Y = times(inverse(Parts(G.shape, a), checked=False), G.top.U), G.top.V
        return float(scipy.linalg.eigvals(inner(Y, X)).real.max()) - 1

    high, nearest = math.sqrt(2 * G.top._norm()), _nearest(g)
    above = excess(high)
    while high**2 > _ACCURACY * max(edge, G.symbol._norm):
        low = max(high / (8 if is_scalar else 3), math.sqrt(_ACCURACY * G.symbol._norm / 2))
        below = excess(low)
        if below >= 0:
            from scipy.optimize import brentq  # slow to load, and needed only here

            return edge + brentq(excess, low, high, xtol=1e-16) ** 2
        # Once the value has levelled off well under 1, the dear evaluations near the edge can go.
        if below + 1 <= _ACCURACY or (below - above < 0.2 * min(below + 1, -below) and low < 1e-2):
            break
        if low < nearest:
            # Any nearer, the inverse would be too long. So t is extrapolated to the root.
            t = low * np.array([1, 1.5, 2, 3])
            misses = [1 / (excess(x) + 1) - 1 for x in t.tolist()]
            return edge + np.clip(np.polyfit(np.divide(misses, misses[0]), t, 3)[-1], 0, low) ** 2
        high, above = low, below
    return edge


def _nearest(g: Symbol) -> float:
    """Under this t, the inverse of ``max g + t² - g`` is too long to be formed once more."""
    if g.block_size > 1:
        return _NEAR_EDGE * math.sqrt(g._norm)
    # The zeros lie about t / sqrt(curvature) from the circle. A short symbol has them as roots.
    return math.sqrt(_curvature(g)) * _NEAR_ZERO if len(g.coefficients) > _SHORT else 0.0


def _curvature(g: Symbol) -> float:
    powers = np.arange(g.lowest, g.highest + 1.0)
    return float((powers**2 * term_sizes(g.coefficients)).sum())


def _finite_top(G: Parts) -> float:
    """Lanczos, and where the top of the spectrum is a dense cluster, Lanczos on (σ - G)⁻¹."""
    n = G.shape[0]
    if n * n <= _DENSE_ENTRIES:
        return float(scipy.linalg.eigvalsh(leading(G, n, n))[-1])
    curvature = _curvature(G.symbol)
    length = (n - max(G.top.shape) - max(G.bottom.shape)) // G.block_size
    if length > 0 and curvature * (math.pi / length) ** 2 <= 10 * _ACCURACY * G.symbol._norm:
        # The eigenvalues fill the range of g so densely that the two ends decide alone.
        return max(_semi_infinite_top(G.corner()), _semi_infinite_top(G.flipped().corner()))
    value, error = lanczos(lambda X: resized(times(G, X), n), n, 200)
    gap = value / 50
    for _ in range(20):
        if min(error, gap) <= _ACCURACY * value:
            return value
        shift = value + gap
        try:
            solver = Solver(G.scaled(-1)._replace(symbol=shift - G.symbol))
        except SingularError:
            return shift
        largest, error = lanczos(solver.unchecked, n, 40)
        if largest < 0:  # an eigenvalue lies above the shift
            value, gap, error = shift - 1 / largest, 4 * gap, math.inf
        else:
            value, gap, error = shift - 1 / largest, 0.05 / largest, error / largest**2
    raise ConvergenceError("the iteration for the 2-norm did not converge")


def lanczos(operator: Callable[[Array], Array], n: int, steps: int) -> tuple[float, float]:
    """The largest Ritz value, or the least if that is clearly negative, and its residual."""
    vector = gaussian(n, 1) / scipy.linalg.norm(gaussian(n, 1)[:, 0])
    previous = np.zeros_like(vector)
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(steps):
        fresh = operator(vector) - beside[-1] * previous
        diagonal.append(inner(vector.conj(), fresh).real.item())
        fresh = fresh - diagonal[-1] * vector
        beside.append(float(scipy.linalg.norm(fresh[:, 0])))
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[1:-1])
        k = 0 if values[0] < -1e-3 * values[-1] else -1
        residual = beside[-1] * abs(vectors[-1, k])
        if residual <= _ACCURACY * abs(values[k]):
            break
        previous, vector = vector, fresh / beside[-1]
    return float(values[k]), float(residual)
