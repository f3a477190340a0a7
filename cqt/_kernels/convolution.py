"""Convolution, and the Toeplitz and Hankel products that it gives."""

import math

import numpy as np
import scipy.fft

from cqt._kernels.arrays import column_norms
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


def convolve(f: Array, g: Array) -> tuple[Array, float]:
    """The convolution of two vectors, and the noise that rounding leaves in each entry."""
    if len(f) * len(g) <= _DIRECT_PRODUCTS or min(len(f), len(g)) <= _DIRECT_TAPS:
        return np.convolve(f, g), 0.0
    length = len(f) + len(g) - 1
    result = _by_fft(f, g[:, None], 0, length)[:, 0]
    size = float(column_norms(f)) * float(column_norms(g)) + float(column_norms(result))
    # About five standard deviations, as measured on the tails of decaying series.
    return result, 5 * EPS * size / math.sqrt(length)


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
    return convolve_columns(coefficients[::-1], X, highest, highest + rows)


def hankel_product(h: Array, X: Array, rows: int) -> Array:
    """The first rows of H X, where H[i, j] = h[i + j]."""
    return convolve_columns(h, X[::-1], len(X) - 1, len(X) - 1 + rows)


def hankel_block(h: Array, rows: int, columns: int) -> Array:
    """The leading block of H[i, j] = h[i + j], where h continues with zeros."""
    line = np.zeros(rows + columns, h.dtype)
    line[: len(h)] = h[: len(line)]
    view: Array = np.ndarray((rows, columns), line.dtype, line, strides=line.strides * 2)
    return view.copy(order="F")
