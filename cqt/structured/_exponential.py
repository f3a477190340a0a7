"""The exponential of a block triangular Toeplitz matrix, as that of a matrix power series."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from cqt._errors import overflow
from cqt._inputs import as_array
from cqt._options import check_dense_size
from cqt._progress import steps
from cqt._residuals import require_digits
from cqt._types import EPS, Array, quiet_underflow

_LARGEST_NORM = 2.0


@quiet_underflow
def expm_block_triangular(blocks: ArrayLike) -> Array:
    """The first block row of the exponential of an upper block triangular Toeplitz matrix.

    Parameters
    ----------
    blocks
        The first block row: `N` square blocks stacked as ``(N, m, m)`` or side by side as ``(m, N
        m)``, or `N` numbers. The result has the same layout.

    Notes
    -----
    It scales and squares the Taylor series. A product costs O(m² N log N + m³ N), or O(m³ N²) if
    the blocks of the result grow to its end.

    Examples
    --------
    >>> from cqt.structured import expm_block_triangular
    >>> expm_block_triangular([0, 1, 0, 0]).round(6)
    array([1.      , 1.      , 0.5     , 0.166667])
    """
    row = as_array(blocks, "blocks")
    if row.size and row.ndim == 1:
        return _exponential(row[:, None, None])[:, 0, 0]
    if row.size and row.ndim == 2 and row.shape[1] % len(row) == 0:
        return np.hstack(list(_exponential(row.reshape(len(row), -1, len(row)).swapaxes(0, 1))))
    if row.size and row.ndim == 3 and row.shape[1] == row.shape[2]:
        return _exponential(row)
    raise ValueError(f"blocks must have shape (N, m, m), (m, N m) or (N,), got {row.shape}")


def _norm(X: Array) -> float:
    return float(np.abs(X).sum(axis=(0, 2)).max())


def _exponential(X: Array) -> Array:
    if len(X) > 16:
        with contextlib.suppress(_Swamped):
            return _scale_and_square(X, _fft_product)
    return _scale_and_square(X, _direct_product)


def _scale_and_square(X: Array, product: Callable[[Array, Array], Array]) -> Array:
    n, m = X.shape[:2]
    check_dense_size(4 * n, m * m, "the block exponential")
    I = np.zeros_like(X)
    I[0] = np.eye(m)
    shift = np.trace(X[0]) / m
    X = X - shift * I
    norm = _norm(X)
    squarings = max(math.ceil(math.log2(norm / _LARGEST_NORM)), 0) if norm else 0
    X, radius = X * 2.0**-squarings, norm * 2.0**-squarings
    degree = next(k for k in range(1, 40) if radius ** (k + 1) / math.factorial(k + 1) < EPS / 8)
    Y = I
    for k in range(degree, 0, -1):
        Y = I + product(X, Y) / k
    with np.errstate(over="ignore", invalid="ignore"):
        Y = Y * np.exp(shift * 2.0**-squarings)
        for _ in steps(squarings, "block exponential"):
            Y = product(Y, Y)
    if not np.isfinite(Y).all():
        raise overflow()
    if Y.any():
        require_digits(norm)
    return Y


class _Swamped(Exception):
    """The noise of the FFT follows the whole product, of which the kept half is only a sliver."""


def _fft_product(A: Array, B: Array) -> Array:
    """The first blocks of the product of two series."""
    n, fft, size = len(A), scipy.fft, scipy.fft.next_fast_len(2 * len(A), real=True)
    forward, back = (fft.fft, fft.ifft) if A.dtype.kind == "c" else (fft.rfft, fft.irfft)
    left = forward(A, size, axis=0)
    whole = back(left @ (left if B is A else forward(B, size, axis=0)), size, axis=0)
    if 4 * _norm(whole[:n]) < _norm(whole[n:]):
        raise _Swamped
    return whole[:n]


def _direct_product(A: Array, B: Array) -> Array:
    n, m = A.shape[:2]
    C = np.zeros((n * m, m), A.dtype)
    for k in range(n):
        C[k * m :] += A[: n - k].reshape(-1, m) @ B[k]
    return C.reshape(n, m, m)
