"""Wiener–Hopf factors of a block symbol, by Newton's method on a grid.

For a Hermitian definite symbol this is Wilson's iteration, which converges from a constant.
"""

import math
from typing import NamedTuple

import numpy as np

from cqt._errors import SingularError
from cqt._kernels.dense import inverses
from cqt._options import fits_dense
from cqt._symbols.circle import grid_size, interpolate, sample
from cqt._symbols.matrix_valued import survey
from cqt._symbols.symbol import Symbol
from cqt._types import EPS

# Far from the factors, a step only halves their error.
_MOST_STEPS = 50
# So many steps in a row may fail to lower the residual, while that is large.
_PATIENCE = 3
# From a residual under this, Newton's method either gains digits or has met rounding.
_NEAR = 1e-11
# The grid grows by these factors, for a definite symbol whose zeros are near the circle.
_GROWTHS = 1, 4, 16, 64


class BlockFactors(NamedTuple):
    u: Symbol
    l: Symbol
    residual: float  # of the product, relative, in the Wiener norm


@np.errstate(all="ignore")
def improved(a: Symbol, u: Symbol, l: Symbol, size: int) -> BlockFactors:
    """The best iterate. A grid that is too coarse only slows the steps: they keep the degrees."""
    real = np.real if a.dtype.kind != "c" else np.asarray
    best, misses = BlockFactors(u, l, math.inf), 0
    for _ in range(_MOST_STEPS):
        rest = a - u * l
        residual = rest._norm / a._norm
        misses = 0 if residual < best.residual * (0.5 if residual < _NEAR else 1) else misses + 1
        best = best if misses else BlockFactors(u, l, residual)
        if residual <= 4 * EPS or misses > _PATIENCE * (best.residual > _NEAR):
            break
        U, L, R = (sample(x.coefficients, x.lowest, size) for x in (u, l, rest))
        step = inverses(U) @ R @ inverses(L)
        series = interpolate(step)
        if not np.abs(series).max() < 1 / EPS:
            break
        series[0], series[size // 2 :] = series[0] / 2, 0
        rising = sample(series, 0, size)
        u = u + Symbol._of(real(interpolate(U @ rising)[: a.highest + 1]))
        falling = interpolate((step - rising) @ L)[np.arange(a.lowest, 1)]
        l = l + Symbol._of(real(falling), a.lowest)
    return best


def from_constant(a: Symbol, goal: float) -> BlockFactors | None:
    """None unless the residual gets under the goal, with no zero on the wrong side."""
    m, first = a._m, grid_size(3 * len(a.coefficients))
    if not a.lowest <= 0 <= a.highest:
        return None
    is_definite = a._is_hermitian() and _is_definite(a, first)
    for size in (first * growth for growth in _GROWTHS[: None if is_definite else 1]):
        if not fits_dense(size * m, 16 * m):
            break
        factors = improved(a, Symbol._of(a[0][None]), a._zero() + 1, size)
        if factors.residual <= goal and not (_winds(factors.u) or _winds(factors.l)):
            return factors
    return None


def _is_definite(a: Symbol, size: int) -> bool:
    return bool(np.linalg.eigvalsh(sample(a.coefficients, a.lowest, size)).min() > 0)


def _winds(factor: Symbol) -> bool:
    try:
        return survey(factor.coefficients, factor.lowest)[0] != 0
    except SingularError:
        return True
