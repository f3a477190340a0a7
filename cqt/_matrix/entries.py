"""Entries of a matrix, addressed as in NumPy."""

import math
import operator
from typing import Any

import numpy as np

from cqt._kernels.block_series import assembled, rounded_up
from cqt._kernels.convolution import convolution_block
from cqt._lowrank.factored import LowRank
from cqt._matrix.parts import Parts
from cqt._options import check_dense_size
from cqt._symbols.symbol import Symbol
from cqt._types import Array, Size

# Entries per pass, which bounds the temporary index arrays.
_CHUNK = 2**20


def section(A: Parts, rows: Array, columns: Array) -> Array:
    """The entries in these rows and columns."""
    check_dense_size(len(rows), len(columns), "this section")
    result = np.empty((len(rows), len(columns)), A.dtype)
    step = max(_CHUNK // max(len(columns), 1), 1)
    for start in range(0, len(rows), step):
        i, block = rows[start : start + step], result[start : start + step]
        block[:] = A.symbol._entries(i[:, None], columns)
        for corner, p, q in _corners(A, i, columns):
            inside = np.flatnonzero(p < corner.shape[0]), np.flatnonzero(q < corner.shape[1])
            block[np.ix_(*inside)] += corner._block(p[inside[0]], q[inside[1]])
    if len(A.limit):
        result += _limit(A, rows[:, None], columns)
    return result


def leading(A: Parts, rows: int, columns: int) -> Array:
    check_dense_size(rows, columns, "this section")
    is_whole = (rows, columns) == A.shape
    fits = A.top.shape[0] <= rows and A.top.shape[1] <= columns and not A.bottom.rank
    if not rows * columns or len(A.limit) or not (is_whole or fits):
        return section(A, np.arange(rows), np.arange(columns))
    X = toeplitz_block(A.symbol, rows, columns).astype(A.dtype, copy=False)
    A.top._add_to(X)
    if A.bottom.rank:
        A.bottom._add_to(X[::-1, ::-1])
    return X


def toeplitz_block(a: Symbol, rows: int, columns: int) -> Array:
    if a._m > 1:
        return assembled(a.coefficients[::-1], a.highest, -1, rows, columns)
    return convolution_block(a._range(1 - rows, columns - 1), rows - 1, columns, rows).T


def trace(A: Parts) -> complex:
    """For a matrix with a finite side, at a cost that does not depend on its size."""
    n, m = min(A.shape), A.block_size
    # Only the two ends of the diagonal meet a corner or the limit.
    head = min(rounded_up(max(min(A.top.shape), len(A.limit)), m), n)
    tail = min(rounded_up(max(A.bottom.shape), m), n - head)
    ends = np.concatenate([np.arange(head), n - 1 - np.arange(tail)])
    return _points(A, ends, ends).sum() + (n - len(ends)) * A.symbol._mean_diagonal()


def _points(A: Parts, rows: Array, columns: Array) -> Array:
    """The entries at (rows[k], columns[k])."""
    result = A.symbol._entries(rows, columns).astype(A.dtype)
    for corner, p, q in _corners(A, rows, columns):
        inside = np.flatnonzero((p < corner.shape[0]) & (q < corner.shape[1]))
        for k in np.array_split(inside, len(inside) * corner.rank // _CHUNK + 1):
            result[k] += np.einsum("kr,kr->k", corner.U[p[k]], corner.V[q[k]])
    return result + _limit(A, rows, columns) if len(A.limit) else result


def _corners(A: Parts, rows: Array, columns: Array) -> list[tuple[LowRank, Array, Array]]:
    """Each corner, with the indices counted from its own end of the matrix."""
    corners = [(A.top, rows, columns)] if A.top.rank else []
    if A.bottom.rank:
        corners.append((A.bottom, A.shape[0] - 1 - rows, A.shape[1] - 1 - columns))
    return corners


def _limit(A: Parts, rows: Array, columns: Array) -> Array:
    inside, m = columns < len(A.limit), A.block_size
    return np.where(inside, A.limit_columns[columns * inside, rows % m if m > 1 else 0], 0)


def entries(A: Parts, key: Any) -> Any:
    """NumPy's indexing."""
    keys = as_pair(key)
    i, j = as_indices(keys[0], A.shape[0], "row"), as_indices(keys[1], A.shape[1], "column")
    if isinstance(keys[0], slice) or isinstance(keys[1], slice):
        return section(A, i.ravel(), j.ravel()).reshape(i.shape + j.shape)
    try:
        common = np.broadcast_shapes(i.shape, j.shape)
    except ValueError:
        raise IndexError(f"index arrays of shapes {i.shape} and {j.shape} do not match") from None
    check_dense_size(math.prod(common), 1, "this selection")
    i, j = np.broadcast_arrays(i, j)
    return _points(A, i.ravel(), j.ravel()).reshape(common)[()]


def as_pair(key: Any) -> tuple[Any, Any]:
    keys = list(key) if isinstance(key, tuple) else [key]
    given = [k for k in keys if k is not Ellipsis]
    if len(given) > 2 or len(keys) - len(given) > 1:
        raise IndexError(f"two indices at most are allowed, got {len(keys)}")
    rest = [slice(None)] * (2 - len(given))
    first, second = rest + given if keys and keys[0] is Ellipsis else given + rest
    return first, second


def as_indices(key: Any, size: Size, name: str) -> Array:
    if isinstance(key, slice):
        span = _span(key, size, name)
        check_dense_size(len(span), 1, "this slice")
        return np.arange(span.start, span.stop, span.step)
    index = np.asarray(key)
    if index.dtype.kind == "b" and index.shape == (size,):
        return np.flatnonzero(index)
    if index.dtype.kind not in "iu" and (index.size or isinstance(key, np.ndarray)):
        raise IndexError(
            f"a {name} index must be an integer under 2**62, a slice, an array of integers or a "
            f"mask of length {size}; got {key!r}"
        )
    if index.size:
        low, high = int(index.min()), int(index.max())
        if low < 0 and size == math.inf:
            raise IndexError(f"{name} index {low} counts from the end, but the {name}s have no end")
        if low < -size or high >= min(size, 2**62):
            bad = low if low < -size else high
            raise IndexError(f"{name} index {bad} is out of range for {size} {name}s")
    index = index.astype(np.int64)
    return index if size == math.inf else np.where(index < 0, index + size, index)


def _span(key: slice, size: Size, name: str) -> range:
    if size < math.inf:
        return range(*key.indices(size))
    start, stop, step = (
        k if k is None else operator.index(k) for k in (key.start, key.stop, key.step)
    )
    if (start if step is not None and step < 0 else stop) is None:
        raise IndexError(f"the {name}s have no end, so the slice needs one, as in [:10, :10]")
    if min(start or 0, stop or 0) < 0:
        raise IndexError(f"the slice counts from the end, but the {name}s have no end")
    return range(*key.indices(2**62))
