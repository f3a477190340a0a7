"""Questions about all rows of a matrix, answered from the few rows that differ."""

import math

import numpy as np

from cqt._kernels.arrays import resized
from cqt._kernels.block_series import block_rows, in_blocks, rounded_up
from cqt._matrix.entries import section
from cqt._matrix.parts import Parts
from cqt._types import Array, Size


def corner_extent(A: Parts) -> tuple[int, int]:
    """The block outside which the top correction is zero and the limit is clear of the band."""
    m = A.block_size
    rows = rounded_up(len(A.limit), m) - A.symbol.lowest * m if len(A.limit) else 0
    return min(max(A.top.shape[0], rows), A.shape[0]), max(A.top.shape[1], len(A.limit))


def telling_rows(A: Parts) -> Array:
    """The rows near a corner or where the band crosses an edge, and their next neighbours.

    Every other row has the same entries as one of these.
    """
    a, k = A.symbol, A.block_size
    n, m, top, bottom = (
        in_blocks(x, k) for x in (*A.shape, corner_extent(A)[0], A.bottom.shape[0])
    )
    spans = [(0, top + 1), (-a.highest - 1, 2 - a.lowest)]
    if m < math.inf:
        spans.append((m - a.highest - 2, m - a.lowest + 1))
    if n < math.inf:
        spans.append((n - bottom - 1, n))
    return np.unique(np.concatenate([np.arange(k * max(i, 0), k * min(j, n)) for i, j in spans]))


def band_sums(coefficients: Array, lowest: int, columns: Size, rows: Array) -> Array:
    """The sums of these rows of a Toeplitz matrix."""
    lines = block_rows(coefficients)
    partial, (m, length) = np.pad(lines.cumsum(axis=1), [(0, 0), (1, 0)]), lines.shape
    first = -(lowest + rows // m) * m
    last = first + columns if columns < math.inf else length
    return (
        partial[rows % m, np.clip(last, 0, length)] - partial[rows % m, np.clip(first, 0, length)]
    )


def sums_of_rows(A: Parts, rows: Array) -> Array:
    sums = band_sums(A.symbol.coefficients, A.symbol.lowest, A.shape[1], rows)
    sums = sums + A.limit_columns.sum(axis=0)[rows % A.block_size]
    for E, index in ((A.top, rows), (A.bottom, A.shape[0] - 1 - rows)):
        if E.rank:
            head = E._times(np.ones((E.shape[1], 1)))[:, 0]
            sums = sums + resized(head, len(head) + 1).take(index, mode="clip")
    return sums


def least_entry(A: Parts, *, skip_diagonal: bool = False) -> tuple[float, int, int]:
    """The most negative entry of a real matrix, with its row and column; 0 if there is none."""
    least, (n, m), a = (0.0, 0, 0), A.shape, A.symbol
    if A.is_zero:
        return least
    spans = [(0, corner_extent(A)[1])]
    if A.bottom.rank:
        spans.append((m - A.bottom.shape[1], m))
    rows = telling_rows(A)
    for i in np.array_split(rows, len(rows) // 256 + 1):
        # The band is met in each run of neighbouring rows, and the corners in all of them.
        starts = np.flatnonzero(np.diff(i, prepend=-2) > 1)
        runs = np.split(i // (k := A.block_size), starts[1:])
        bands = [(k * (run[0] + a.lowest), k * (run[-1] + a.highest + 1)) for run in runs]
        j = np.unique(np.concatenate([np.arange(max(p, 0), min(q, m)) for p, q in spans + bands]))
        block = section(A, i, j)
        if skip_diagonal and n == m:
            block[i[:, None] == j] = 0
        if block.min(initial=0) < least[0]:
            p, q = np.unravel_index(block.argmin(), block.shape)
            least = float(block[p, q]), int(i[p]), int(j[q])
    return least
