"""Parts of an infinite matrix that are quasi-Toeplitz themselves."""

import math
import operator
from typing import Any

import numpy as np

from cqt._kernels.arrays import support
from cqt._kernels.block_series import from_block_rows, in_blocks, rounded_up
from cqt._lowrank.factored import EMPTY, LowRank, stacked
from cqt._matrix.entries import as_pair
from cqt._matrix.parts import NO_LIMIT, Parts, clipped, require_whole_blocks
from cqt._options import current
from cqt._symbols.symbol import Symbol
from cqt._types import Array, Size

# A symbol that differs from a constant by under so many tolerances is that constant.
_SLACK = 1000


def open_slice(A: Parts, key: Any) -> Parts | None:
    """None unless the key is two slices, of which one runs along an infinite side without end."""
    keys = as_pair(key)
    if not all(isinstance(k, slice) for k in keys):
        return None
    sides = list(zip(keys, A.shape, strict=True))
    if not any(k.stop is None and n == math.inf and (k.step or 1) > 0 for k, n in sides):
        return None
    (row, rows, step), (column, columns, other_step) = (_run(k, n) for k, n in sides)
    if step != other_step:
        raise IndexError(
            f"a slice without an end needs one step for rows and columns, got {step} and "
            f"{other_step}; or give each an end, as in [:10, :10]"
        )
    shape, m = (rows, columns), A.block_size // math.gcd(A.block_size, step)
    require_whole_blocks(shape, m)
    first_rows = row + step * np.arange(m)
    kept_rows, kept_columns = (
        slice(first, first + step * count if count < math.inf else None, step)
        for first, count in ((row, rows), (column, columns))
    )
    U, V = A.top.U[kept_rows], A.top.V[kept_columns]
    top = LowRank._of(U.copy(), V.copy())._trimmed() if U.any() and V.any() else EMPTY
    limit = A.limit_columns[kept_columns][:, first_rows % A.block_size]
    limit = limit[: support(limit)]
    if len(limit) and rows < math.inf:
        top, limit = _with_limit(top, limit, rows), NO_LIMIT
    limit = (limit if m > 1 else limit.ravel()) if len(limit) else NO_LIMIT
    return Parts(shape, clipped(_symbol(A, first_rows, column, step), shape), top, limit=limit)


def _run(key: slice, size: Size) -> tuple[int, Size, int]:
    """The first index, the count and the step."""
    if size == math.inf and min(operator.index(key.start or 0), operator.index(key.stop or 0)) < 0:
        raise IndexError("the slice counts from the end, but this side has no end")
    span = range(*key.indices(min(size, 2**62)))
    return span.start, math.inf if key.stop is None and size == math.inf else len(span), span.step


def _symbol(A: Parts, rows: Array, column: int, step: int) -> Symbol:
    """From the first block row, continued to the left."""
    m, (below, above) = len(rows), A.bandwidths
    first = (int(rows[0]) - below - column) // (step * m)
    last = (int(rows[-1]) + above - column) // (step * m)
    columns = column + step * np.arange(first * m, (last + 1) * m)
    return Symbol._of(from_block_rows(A.symbol._entries(rows[:, None], columns)), first)


def _with_limit(top: LowRank, columns: Array, rows: int) -> LowRank:
    """The first rows of a limit, as part of the corner."""
    m = columns.shape[1]
    ones = np.tile(np.eye(m), (in_blocks(rows, m), 1))
    return stacked([top, LowRank._of(ones, columns)])


def finite_part(A: Parts, constant: float, what: str) -> Parts:
    """The leading section beyond which a matrix with this constant symbol adds nothing."""
    rest = (A.symbol - constant)._norm
    if rest > _SLACK * max(current().tol, 1e-14) * A.size():
        raise ValueError(
            f"{what} needs a finite matrix, or an infinite one whose symbol is {constant}; this "
            f"one differs from that by {rest:.1e}"
        )
    n = rounded_up(max(*A.top.shape, len(A.limit), 1), A.block_size)
    top = _with_limit(A.top, A.limit_columns, n) if len(A.limit) else A.top
    return Parts((n, n), Symbol._of(np.full(1, constant, A.dtype)), top)


def without_zeros(A: Parts) -> Parts:
    """One with a single infinite side and no limit, as far as that side is not zero."""
    if A.shape[0] < A.shape[1] == math.inf:
        return without_zeros(A.transposed()).transposed()
    if A.shape[1] < A.shape[0] == math.inf:
        rows = rounded_up(max(A.used_rows(), A.shape[1]), A.block_size)
        return A._replace(shape=(rows, A.shape[1]))
    return A
