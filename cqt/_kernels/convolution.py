"""Convolution, and the Toeplitz and Hankel products that it gives.

The terms of a sequence are numbers or blocks. Rows and columns count entries in either case.
"""

import math

import numpy as np
import scipy.fft

from cqt._kernels.arrays import column_norms
from cqt._kernels.block_series import assembled, in_blocks, split_rows
from cqt._kernels.dense import matmul
from cqt._options import check_dense_size
from cqt._types import EPS, Array

# Rough limits, not tuned, under which the FFT is not used.
# Direct sums also leave no noise in small entries.
_DIRECT_PRODUCTS = 400_000
_DIRECT_TAPS = 64
_SHIFTED_TAPS = 5
_DENSE_ENTRIES, _TINY_ENTRIES = 40_000, 2000
# Entries per batch of transforms, so that a batch stays in cache.
_BATCH_ENTRIES = 2**16
# Up to this size, blocks are multiplied faster entry by entry than by BLAS.
_SMALL_BLOCK = 6
# Nanoseconds to lay out an entry of a block matrix, to use it on one column, and to transform one.
_LAYOUT, _USE, _TRANSFORM = 0.7, 0.06, 20


def convolve(f: Array, g: Array) -> tuple[Array, float]:
    """The convolution of two sequences, and the noise that rounding leaves in each term."""
    if f.ndim > 1:
        return _convolve_blocks(f, g)
    if len(f) * len(g) <= _DIRECT_PRODUCTS or min(len(f), len(g)) <= _DIRECT_TAPS:
        return np.convolve(f, g), 0.0
    length = len(f) + len(g) - 1
    result = _by_fft(f, g[:, None], 0, length)[:, 0]
    size = float(column_norms(f)) * float(column_norms(g)) + float(column_norms(result))
    # About five standard deviations, as measured on the tails of decaying series.
    return result, 5 * EPS * size / math.sqrt(length)


def _convolve_blocks(f: Array, g: Array) -> tuple[Array, float]:
    length, m = len(f) + len(g) - 1, f.shape[-1]
    check_dense_size(length * m, m, "this product of symbols")
    if len(f) > len(g):  # the short one is laid out as a matrix
        result, noise = _convolve_blocks(g.swapaxes(1, 2), f.swapaxes(1, 2))
        return result.swapaxes(1, 2), noise
    if _is_direct(f, g, length, 2):
        return _by_tiles(f, g, 0, length).reshape(length, m, m), 0.0
    result = _blocks_by_fft(f, g, 0, length).reshape(length, m, m)
    first, second, third = (float(column_norms(x.ravel())) for x in (f, g, result))
    return result, 5 * EPS * (first * second / m**0.5 + third) / math.sqrt(length)


def _block_window(f: Array, X: Array, start: int, rows: int) -> Array:
    """So many rows of the convolution of f with the stack X, from its block `start` on."""
    m, columns = X.shape[1:]
    check_dense_size(rows, columns, "this product")
    first = max(start - len(X) + 1, 0)
    stop = start + in_blocks(rows, m)
    f, X, start, stop = (
        f[first : max(stop, 0)],
        X[: max(stop - first, 0)],
        start - first,
        stop - first,
    )
    low, high = max(start, 0), min(stop, len(f) + len(X) - 1)
    if low >= high or f.size == 0 or X.size == 0:
        return np.zeros((rows, columns), np.result_type(f, X), order="F")
    window = (_by_tiles if _is_direct(f, X, high - low) else _blocks_by_fft)(f, X, low, high)
    if (low, high) == (start, stop):
        return window[:rows]
    result = np.zeros(((stop - start) * m, columns), window.dtype, order="F")
    result[(low - start) * m : (high - start) * m] = window
    return result[:rows]


def _tile(f: Array) -> int:
    """The blocks of X that are convolved by one product."""
    return max(len(f) - 1, 16 // f.shape[-1], 1)


def _is_direct(f: Array, X: Array, height: int, preference: float = 1) -> bool:
    (count, m, columns), tile = X.shape, _tile(f)
    entries = (height * count if count <= 2 * tile else 2 * tile**2) * m**2
    direct = entries * (_LAYOUT + _USE * columns * (1 if count <= 2 * tile else count / tile))
    transformed = (len(f) + count) * m * (columns + m / 2) * (_TRANSFORM + m / 2)
    return entries < 2**22 and direct < preference * (transformed + 3e4)


def _by_tiles(f: Array, X: Array, start: int, stop: int) -> Array:
    """Each tile of X reaches only into the next, so two products give the whole convolution."""
    (count, m, columns), tile = X.shape, _tile(f)
    if count <= 2 * tile:
        return matmul(
            assembled(f, start, -1, (stop - start) * m, count * m), X.reshape(-1, columns)
        )
    # The last tile stays zero, so that nothing runs on from one column into the next.
    padded = np.zeros(((in_blocks(count, tile) + 1) * tile * m, columns), X.dtype, order="F")
    padded[: count * m] = X.reshape(-1, columns)
    tiles = padded.reshape(tile * m, -1, order="F")
    result = matmul(assembled(f, 0, -1, tile * m, tile * m), tiles)
    result[:, 1:] += matmul(assembled(f, tile, -1, tile * m, tile * m), tiles[:, :-1])
    return result.reshape(-1, columns, order="F")[start * m : stop * m]


def _blocks_by_fft(f: Array, X: Array, start: int, stop: int) -> Array:
    real = f.dtype.kind != "c" and X.dtype.kind != "c"
    forward, back = (scipy.fft.rfft, scipy.fft.irfft) if real else (scipy.fft.fft, scipy.fft.ifft)
    size = scipy.fft.next_fast_len(max(stop, len(f) + len(X) - 1 - start, len(X)), real=True)
    (m, columns), spectrum = X.shape[1:], forward(f.transpose(1, 2, 0), size, norm="forward")
    result = np.empty((columns, stop - start, m), float if real else complex)
    batch = max(_BATCH_ENTRIES // (size * m) // 4 * 4, 4) if m <= _SMALL_BLOCK else columns
    for i in range(0, columns, batch):
        Y = forward(X[:, :, i : i + batch].T, size)
        if m <= _SMALL_BLOCK:
            Z = spectrum[:, 0] * Y[:, :1]
            for j in range(1, m):
                Z += spectrum[:, j] * Y[:, j : j + 1]
        else:
            Z = (spectrum.transpose(2, 0, 1).copy() @ Y.T.copy()).T
        Z = back(Z, size, norm="forward", overwrite_x=True)
        result[i : i + batch] = Z[:, :, start:stop].swapaxes(1, 2)
    return result.reshape(columns, -1).T


def convolve_columns(f: Array, X: Array, start: int, stop: int) -> Array:
    """Rows start:stop of the convolution of f with each column of X. Either may be negative."""
    rows, columns = max(stop - start, 0), X.shape[1]
    if (
        0 < rows * len(X) <= _TINY_ENTRIES
        and 1 < len(f) <= _TINY_ENTRIES
        and columns > 1
        and abs(start) < len(f)
    ):
        return matmul(convolution_block(f, start, rows, len(X)), X)
    check_dense_size(rows, columns, "this product")
    # Only these entries of f and X reach the window.
    first = max(start - len(X) + 1, 0)
    f, start, stop = f[first : max(stop, 0)], start - first, stop - first
    X = X[: max(stop, 0)]
    low, high = max(start, 0), min(stop, len(f) + len(X) - 1)
    if low >= high or f.size == 0 or X.size == 0:
        return np.zeros((rows, columns), np.result_type(f, X), order="F")
    window = _window(f, X, low, high)
    if high - low == rows:
        return window
    result = np.zeros((rows, columns), window.dtype, order="F")
    result[low - start : high - start] = window
    return result


def _window(f: Array, X: Array, start: int, stop: int) -> Array:
    if (stop - start) * len(X) <= _DENSE_ENTRIES and len(f) > 1 and X.shape[1] > 1:
        return matmul(convolution_block(f, start, stop - start, len(X)), X)
    if X.shape[1] == 1 and (len(f) <= _DIRECT_TAPS or len(f) * len(X) <= _DIRECT_PRODUCTS):
        return np.convolve(f, X[:, 0])[start:stop, None]
    if len(f) <= _SHIFTED_TAPS:
        result = np.zeros((len(f) + len(X) - 1, X.shape[1]), np.result_type(f, X), order="F")
        for shift, tap in enumerate(f):
            result[shift : shift + len(X)] += tap * X
        return result[start:stop]
    return _by_fft(f, X, start, stop)


def convolution_block(f: Array, start: int, rows: int, columns: int) -> Array:
    """M[i, j] = f[start + i - j], where f continues with zeros on both sides."""
    before = max(columns - 1 - start, -start, 0)
    line = np.zeros(before + max(start + rows + 1, len(f)), f.dtype)
    line[before : before + len(f)] = f
    size = line.itemsize
    view: Array = np.ndarray(
        (rows, columns), line.dtype, line, (before + start) * size, (size, -size)
    )
    return view.copy(order="F")


def _by_fft(f: Array, X: Array, start: int, stop: int) -> Array:
    real = f.dtype.kind != "c" and X.dtype.kind != "c"
    forward, back = (scipy.fft.rfft, scipy.fft.irfft) if real else (scipy.fft.fft, scipy.fft.ifft)
    # The shortest cycle whose wrap-around misses the window.
    size = scipy.fft.next_fast_len(max(stop, len(f) + len(X) - 1 - start, len(X)), real=True)
    # Dividing by the size first keeps the intermediate sums from overflowing.
    spectrum = forward(f, size, norm="forward")
    result = np.empty((X.shape[1], stop - start), float if real else complex)
    batch = max(_BATCH_ENTRIES // size // 4 * 4, 4)
    for i in range(0, X.shape[1], batch):
        block = forward(X.T[i : i + batch], size)
        block *= spectrum
        result[i : i + batch] = back(block, size, norm="forward", overwrite_x=True)[:, start:stop]
    return result.T


def toeplitz_product(coefficients: Array, lowest: int, X: Array, rows: int) -> Array:
    """The first rows of T(a) X, where a[lowest + k] = coefficients[k]."""
    highest = lowest + len(coefficients) - 1
    if coefficients.ndim > 1:
        stack = split_rows(X, coefficients.shape[-1])
        return _block_window(coefficients[::-1], stack, highest, max(rows, 0))
    return convolve_columns(coefficients[::-1], X, highest, highest + rows)


def hankel_product(h: Array, X: Array, rows: int) -> Array:
    """The first rows of H X, where H[i, j] = h[i + j]."""
    if h.ndim > 1:
        stack = split_rows(X, h.shape[-1])
        return _block_window(h, stack[::-1], len(stack) - 1, rows)
    return convolve_columns(h, X[::-1], len(X) - 1, len(X) - 1 + rows)


def hankel_block(h: Array, rows: int, columns: int) -> Array:
    """The leading block of H[i, j] = h[i + j], where h continues with zeros."""
    if h.ndim > 1:
        return assembled(h, 0, 1, rows, columns)
    line = np.zeros(rows + columns, h.dtype)
    line[: len(h)] = h[: len(line)]
    view: Array = np.ndarray((rows, columns), line.dtype, line, strides=line.strides * 2)
    return view.copy(order="F")
