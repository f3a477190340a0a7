"""Scaling and squaring of a semi-infinite narrow band, on plain arrays.

While the corner is small, QT arithmetic would be all overhead. So exp(A / 2**s) is read off from a
dense section, and squared with its corner whole. Later squares keep factors, but skip the SVD.
"""

import math

import numpy as np
import scipy.special

from cqt._functions.dense_series import horner
from cqt._kernels.arrays import droppable, gaussian
from cqt._kernels.convolution import hankel_block
from cqt._kernels.dense import QR, inner, matmul
from cqt._lowrank.factored import EMPTY, Full, LowRank
from cqt._matrix.apply import toeplitz_times
from cqt._matrix.entries import leading, toeplitz_block
from cqt._matrix.parts import SEMI_INFINITE, Parts
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array

# At this norm, Taylor's series of this degree is right to rounding.
_NORM, _DEGREE = 2, 23
_SERIES = 1 / scipy.special.factorial(np.arange(_DEGREE + 1))
# A larger section costs more than the series does in QT arithmetic.
_SECTION = 140
# A corner stays whole up to so many entries. Hankel matrices of more are better applied by FFT.
_WHOLE, _HANKEL = 4000, 60_000
# The columns of the first sketch; those that a later one adds; and those that show its error.
_FIRST_WIDTH, _SPARE, _WITNESSES = 22, 5, 3


def first_power(A: Parts) -> tuple[Parts, int] | None:
    """exp(A / 2**s) and s, for a matrix whose symbol has no constant term."""
    if A.shape != SEMI_INFINITE or len(A.limit) or min(A.bandwidths) == 0 or A.block_size > 1:
        return None
    # No term of the series reaches further than this, so the section is exact.
    extent, (below, above) = max(A.top.shape), (_DEGREE * k for k in A.bandwidths)
    n, norm = extent + below + above + 1, A.size()
    if n > _SECTION or not 1e-3 < norm <= 4 * A.symbol._norm:
        return None
    s = max(math.ceil(math.log2(norm / _NORM)), 0)
    X = horner(_SERIES, leading(A, n, n) * 2.0**-s)
    rows, columns = extent + below, extent + above
    a = Symbol._of(X[rows, extent:].copy(), -below)
    K = X[:rows, :columns] - toeplitz_block(a, rows, columns)
    return Parts(SEMI_INFINITE, a._truncated(EPS * a._norm / 4), _whole(K, EPS * a._norm / 4)), s


def quick_square(X: Parts, tol: float) -> Parts | None:
    """X² by Widom's formula, at a rank that may be a little too high. None if X does not suit."""
    a, E, (below, above) = X.symbol, X.top, X.bandwidths
    depth, size = min(below, above), X.size()
    # Entries are squared, which must neither overflow nor underflow.
    if not (E.rank and 1e-50 < size < 1e50 and (below + above) * depth <= _HANKEL):
        return None
    lower = hankel_block(-a._range(-below, -1)[::-1], below, depth)
    upper, square = hankel_block(a._range(1, above), above, depth), a * a
    allowed = max(tol * square._norm / 4, EPS * size**2 / 2)
    (rows, columns), r = E.shape, E.rank
    across = toeplitz_block(a, columns, columns + above)
    corner: LowRank | None
    if isinstance(E, Full) and rows * columns <= _WHOLE:
        K = E._block(slice(None), slice(None))
        left = toeplitz_block(a, rows + below, rows).astype(K.dtype, copy=False)
        left[:rows, : min(rows, columns)] += K[:, :rows]
        Y = np.zeros((rows + below, columns + above), K.dtype, order="F")
        Y[:, :columns] = matmul(left, K)
        Y[:rows] += matmul(K, across)
        Y[:below, :above] += matmul(lower, upper.T)
        corner = _whole(Y, allowed)
        if math.prod(corner.shape) > _WHOLE:
            corner = _sketched(corner._U, corner._V, _FIRST_WIDTH, allowed) or corner
    else:
        U, V = (np.zeros((n, 2 * r + depth), X.dtype, "F") for n in (rows + below, columns + above))
        band = toeplitz_times(a, E._U, math.inf)
        U[: len(band), :r], V[:columns, :r] = band, E._V
        U[:rows, :r] += matmul(E._U, inner(E._V, E._U))
        U[:rows, r : 2 * r], V[:, r : 2 * r] = E._U, matmul(across.T, E._V)
        U[:below, 2 * r :], V[:above, 2 * r :] = lower, upper
        corner = _sketched(U, V, min(r + _SPARE, 2 * _FIRST_WIDTH), allowed)
    square = square._truncated(max(tol * square._norm / 2, EPS * a._norm**2))
    return Parts(SEMI_INFINITE, square, corner) if corner else None


def _squares(X: Array) -> Array:
    return np.square(np.abs(X) if X.dtype.kind == "c" else X)


def _kept(squares: Array, allowed: float) -> int:
    """All but the last lines, whose squared norms these are, that together weigh `allowed`."""
    return len(squares) - droppable(squares[::-1], allowed**2)


def _whole(K: Array, allowed: float) -> LowRank:
    by_rows = (sizes := _squares(K)).sum(axis=1)
    K = K[: _kept(by_rows, allowed), : _kept(sizes.sum(axis=0), allowed)]
    return Full.of(K, math.sqrt(by_rows.sum())) if K.size else EMPTY


def _sketched(U: Array, V: Array, width: int, allowed: float) -> LowRank | None:
    """U Vᵀ in a basis of its rows, found as in `compress`. None if the width is too small."""
    sketch = matmul(V, matmul(U.T, gaussian(len(U), width)))
    if (columns := _kept(_squares(sketch).sum(axis=1) / width, allowed)) <= width:
        return None
    qr = QR(sketch[:columns])
    misses = np.abs(qr.R.diagonal()).tolist()
    needed = max([k for k, miss in enumerate(misses) if miss > 4 * allowed], default=0) + 1
    if needed + _WITNESSES > width:
        return None
    Q = qr.basis(needed + 1)
    U = matmul(U, matmul(V[:columns].T, Q.conj()))
    by_rows = _squares(U).sum(axis=1)
    return LowRank._of(U[: max(_kept(by_rows, 2 * allowed), 1)], Q, math.sqrt(by_rows.sum()))
