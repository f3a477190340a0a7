"""What the layers above may ask about the structure of a block, be it a `QT` or an array."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from cqt._kernels.arrays import resized
from cqt._kernels.block_series import as_stack, in_blocks, split_rows
from cqt._kernels.dense import QR, inner
from cqt._matrix import rows
from cqt._matrix.apply import times, transpose_times
from cqt._matrix.blocks import Block
from cqt._matrix.entries import leading
from cqt._matrix.parts import Parts
from cqt._matrix.qt import QT
from cqt._symbols.series import kept_range
from cqt._types import EPS, Array, Size

# The rounding of an entry that is a sum, and the noise in a corner that has been compressed.
_CANCELLED, _COMPRESSED = 32 * EPS, 1e-13


def flipped(A: QT) -> QT:
    """With rows and columns in reverse."""
    return QT._of(A._parts.flipped())


def top_corner(A: QT) -> QT:
    """The semi-infinite matrix that starts as A does."""
    return QT._of(A._parts.corner())


def extent(A: QT) -> tuple[int, int]:
    """How many rows or columns the corners and the limit affect, and the longest jump."""
    parts = A._parts
    return max(*rows.corner_extent(parts), *parts.bottom.shape), max(parts.bandwidths)


def row_sums(blocks: Sequence[QT | Array]) -> tuple[Array, Array]:
    """Rows of a block row among which every kind of row is found, and their sums."""
    tellers = [rows.telling_rows(X._parts) for X in blocks if isinstance(X, QT)]
    index = np.unique(np.concatenate(tellers)) if tellers else np.arange(blocks[0].shape[0])
    sums = (
        rows.sums_of_rows(X._parts, index) if isinstance(X, QT) else X.sum(axis=1) for X in blocks
    )
    return index, sum(sums, np.zeros(len(index)))


def least_entry(A: Block, *, skip_diagonal: bool = False) -> tuple[float, int, int]:
    """The most negative entry of a real matrix, with its row and column; 0 if there is none."""
    if isinstance(A, QT):
        return rows.least_entry(A._parts, skip_diagonal=skip_diagonal)
    X = A * (1 - np.eye(*A.shape)) if skip_diagonal else A
    i, j = np.unravel_index(X.argmin(), X.shape)
    return min(float(X[i, j]), 0.0), int(i), int(j)


def diagonal_like(A: Block, index: Array, values: Array) -> Block:
    """The diagonal matrix with as many rows as A, from its values in the rows of `row_sums`."""
    if not isinstance(A, QT):
        return np.diag(values)
    n, m, top = A.shape[0], A.block_size, np.count_nonzero(index == np.arange(len(index)))
    far = values[top - m : top]  # the first rows end with a block that is like all in the middle
    rests = np.split(values - far[index % m], [top])
    ends = [scipy.sparse.diags_array(x) if len(x) else None for x in rests]
    return QT([np.diag(far)], [np.diag(far)], ends[0], bottom=ends[1], shape=(n, n))


def row_times(x: Array, A: Block) -> Array:
    """x A, without the rounding noise at its end."""
    if not isinstance(A, QT):
        return x @ A
    y = transpose_times(A._parts, x[:, None])[:, 0]
    if A.shape[1] < math.inf or not y.any():
        return y if A.shape[1] < math.inf else y[:1]
    peak = np.abs(y).max()
    return y[: kept_range(y, EPS * peak, EPS * peak / 4)[1]]


def rayleigh_quotients(A: QT, B: QT, K: QT) -> list[Array]:
    """Those of A and Bᵀ at the leading singular vectors of the larger corner of K."""
    parts, values = K._parts, []
    pair = [A._parts.without_limit(), B._parts.without_limit().transposed()]
    if parts.bottom._norm() > parts.top._norm():
        parts, pair = parts.flipped(), [M.flipped() for M in pair]
    for M, factor in zip(pair, (parts.top.U, parts.top.V), strict=True):
        x = QR(factor[:, :1]).basis(1) if factor.size else np.ones((1, 1))
        values.append(inner(x.conj(), times(M, x))[0])
    return values


class Run(NamedTuple):
    """Equal entries in the rows start <= i < stop: on one diagonal, or in one column.

    With blocks, these are the rows and columns of blocks.
    """

    start: int
    stop: Size
    place: int  # the offset of the diagonal, or the column
    is_column: bool
    value: Array  # one block


def positive_runs(A: QT) -> list[Run]:
    """The positive entries of a real matrix, as runs that add up to them.

    What is left where the corner cancels the band is rounding, and counts as zero.
    """
    parts, a, k = A._parts, A.symbol, A.block_size
    n, m, height = (in_blocks(x, k) for x in (*A.shape, parts.top.shape[0]))
    top = _positive_corner(
        parts, height, in_blocks(max(parts.top.shape[1], len(parts.limit)), k) if height else 0
    )
    bottom = np.zeros((0, 0, k, k))
    if parts.bottom.rank:
        sides = (in_blocks(x, k) for x in parts.bottom.shape)
        bottom = _positive_corner(parts.flipped(), *sides)[:, :, ::-1, ::-1]
    runs = [
        Run(i, i + 1, j - i, False, top[i, j])
        for i, j in np.argwhere(top.any(axis=(2, 3))).tolist()
    ]
    for i, j in np.argwhere(bottom.any(axis=(2, 3))).tolist():
        runs.append(Run(n - 1 - i, n - i, m - n + i - j, False, bottom[i, j]))
    band = np.maximum(as_stack(a.coefficients), 0)
    for step in (a.lowest + np.flatnonzero(band.any(axis=(1, 2)))).tolist():
        start = max(min(height, top.shape[1] - step), -step, 0)
        stop = min(max(n - len(bottom), m - bottom.shape[1] - step), m - step, n)
        runs.append(Run(start, stop, step, False, band[step - a.lowest]))
    limits = np.maximum(split_rows(parts.limit_columns, k).swapaxes(1, 2), 0)
    runs += [Run(height, n, j, True, v) for j, v in enumerate(limits) if v.any()]
    return [run for run in runs if run.start < run.stop]


def _positive_corner(A: Parts, height: int, width: int) -> Array:
    """So many blocks, indexed by their row and column."""
    k, shape = A.block_size, (height, A.block_size, width, A.block_size)
    height, width = height * k, width * k
    block, (U, V) = leading(A, height, width), (A.top.U, A.top.V)
    noise = _CANCELLED * (resized(np.abs(U), height) @ resized(np.abs(V), width).T)
    # A corner that was typed keeps its own entries, and one factor then holds an identity.
    if not ((U == 1).any(axis=0).all() or (V == 1).any(axis=0).all()):
        noise = noise + _COMPRESSED * A.top._norm()
    return np.where(block > noise, block, 0).reshape(shape).swapaxes(1, 2)
