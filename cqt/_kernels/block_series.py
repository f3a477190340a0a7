"""Sequences whose terms are numbers, as a 1-D array, or m x m blocks, as a 3-D one."""

import numpy as np

from cqt._kernels.arrays import resized
from cqt._kernels.dense import absolute_sum
from cqt._options import check_dense_size
from cqt._types import Array, Size


def block_size(f: Array) -> int:
    return 1 if f.ndim == 1 else f.shape[-1]


def in_blocks(size: Size, m: int) -> Size:
    """How many blocks hold this many rows."""
    return size if size == np.inf else -(-size // m)


def rounded_up(size: Size, m: int) -> Size:
    return in_blocks(size, m) * m


def as_stack(f: Array) -> Array:
    """Numbers as blocks of size 1."""
    return f[:, None, None] if f.ndim == 1 else f


def transposed_terms(f: Array) -> Array:
    return f if f.ndim == 1 else f.swapaxes(1, 2)


def weighted(f: Array, weights: Array) -> Array:
    """Each term times its weight."""
    return f * (weights if f.ndim == 1 else weights[:, None, None])


def term_sizes(f: Array) -> Array:
    """Moduli. For a block, a bound of its 2-norm that is at most √m times too large."""
    sizes = np.abs(f)
    if f.ndim == 1:
        return sizes
    # With the terms last, each reduction runs along whole rows.
    sizes = np.ascontiguousarray(sizes.transpose(1, 2, 0))
    with np.errstate(over="ignore"):
        return np.sqrt(sizes.sum(axis=0).max(axis=0)) * np.sqrt(sizes.sum(axis=1).max(axis=0))


def total_size(f: Array) -> float:
    return absolute_sum(f if f.ndim == 1 else term_sizes(f))


def split_rows(X: Array, m: int) -> Array:
    """X followed by zeros, as a stack of its groups of m rows."""
    count = in_blocks(len(X), m)
    return resized(X, count * m).reshape(count, m, X.shape[1])


def block_rows(f: Array) -> Array:
    """The terms side by side, as the m rows that they take up in a Toeplitz matrix."""
    return as_stack(f).swapaxes(0, 1).reshape(block_size(f), -1)


def from_block_rows(rows: Array) -> Array:
    m = len(rows)
    return rows[0] if m == 1 else rows.reshape(m, -1, m).swapaxes(0, 1).copy()


def assembled(f: Array, start: int, step: int, rows: int, columns: int) -> Array:
    """The leading entries of the matrix with block (i, j) = f[start + i + step j], for step ±1.

    f continues with zeros on both sides.
    """
    m = f.shape[-1]
    height, width = in_blocks(rows, m), in_blocks(columns, m)
    if not height * width:
        return np.zeros((rows, columns), f.dtype)
    check_dense_size(rows, columns, "this block of the matrix")
    first, length = start + min(step * (width - 1), 0), height + width - 1
    # Each column of the result is a run of one of these m lines.
    lines, low = np.zeros((m, length, m), f.dtype), max(first, 0)
    known = f[low : max(first + length, 0)]
    lines[:, low - first : low - first + len(known)] = known.transpose(2, 0, 1)
    size = f.itemsize
    strides = step * m * size, length * m * size, size
    view: Array = np.ndarray((width, m, rows), f.dtype, lines, (start - first) * m * size, strides)
    return view.copy().reshape(width * m, rows)[:columns].T
