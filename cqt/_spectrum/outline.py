"""Points that outline the spectrum of a matrix, for choosing contours and shifts."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from cqt._kernels.arrays import column_norms, gaussian, resized
from cqt._kernels.dense import inner, matmul
from cqt._matrix.apply import transpose_times
from cqt._matrix.parts import Parts
from cqt._matrix.qt import QT
from cqt._types import Array

_DENSE = 1500
_POINTS = 192


def outlines(A: QT) -> Iterator[Array]:
    """Sets of points to try in turn.

    The first includes the symbol curve, inside which resolvents can be huge. A finite matrix that
    is small enough gets a second, of its eigenvalues alone.
    """
    n, parts = A.shape[0], A._parts
    if n > 200:
        yield _thinned(np.concatenate([A.symbol._curve(128), outliers(A)]))
    if n <= _DENSE:
        values = scipy.linalg.eigvals(A.toarray())
        if 1 < n <= 200 and parts.symbol._norm:
            yield _thinned(np.concatenate([A.symbol._curve(), values]))
        yield _thinned(values)


def outliers(A: QT) -> Array:
    """Estimates of the eigenvalues that lie clear of the symbol curve."""
    parts = A._parts
    corners = [parts]
    if parts.is_finite and A.shape[0] > 8 * (max(parts.top.shape) + max(parts.bottom.shape) + 100):
        corners = [parts.corner(), parts.flipped().corner()]
    return np.concatenate([[], *(_ritz_values(P) for P in corners if _may_have_outliers(P))])


def _may_have_outliers(A: Parts) -> bool:
    """With blocks, T(a) can have some of its own."""
    return A.size() > A.symbol._norm or (A.block_size > 1 and not A.is_zero)


def _ritz_values(A: Parts, steps: int = 60) -> Array:
    """Arnoldi's estimates of the eigenvalues that a correction or a limit adds."""
    reach = max(*A.top.shape, len(A.limit), *(A.bandwidths if A.block_size > 1 else ()))
    n = A.shape[0] if A.is_finite else 2 * reach + 400 * A.block_size + 4 * sum(A.bandwidths)
    basis = np.zeros((n, steps + 1), A.dtype, order="F")
    H = np.zeros((steps + 1, steps), A.dtype)
    start = gaussian(n if A.is_finite else reach, 1)
    basis[: len(start), :1] = start / column_norms(start)
    for k in range(steps):
        w = resized(transpose_times(A, basis[:, k : k + 1]), n)
        for _ in range(2):
            h = inner(basis[:, : k + 1], w.conj()).conj()
            w = w - matmul(basis[:, : k + 1], h)
            H[: k + 1, k] += h[:, 0]
        H[k + 1, k] = column_norms(w)[0]
        if abs(H[k + 1, k]) <= 1e-13 * A.size():
            break
        basis[:, k + 1] = w[:, 0] / H[k + 1, k]
    values, vectors = scipy.linalg.eig(H[: k + 1, : k + 1] / A.size())
    # Values that have not settled lie in the numerical range, which can be far larger.
    return A.size() * values[np.abs(H[k + 1, k] * vectors[-1]) <= 1e-3 * A.size()]


def _thinned(points: Array) -> Array:
    """The outermost points in many directions, also in log z, and some of the others."""
    if len(points) <= _POINTS:
        return points
    directions = np.exp(2j * np.pi * np.arange(48) / 48)
    charts = [points, np.log(points)] if points.all() else [points]
    outer = [int((chart * turn).real.argmax()) for chart in charts for turn in directions]
    return points[np.unique([*outer, *range(0, len(points), len(points) // 96)])]
