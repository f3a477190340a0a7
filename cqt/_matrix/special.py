"""The identity, Hankel matrices, Kronecker products and matrices of matrices."""

import math
from collections.abc import Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from cqt._inputs import as_matrix, as_size, as_vector
from cqt._kernels.arrays import padded_sum, support
from cqt._kernels.block_series import as_stack
from cqt._lowrank.factored import LowRank, stacked
from cqt._lowrank.implicit import HankelBlock
from cqt._matrix.folding import Fold
from cqt._matrix.parts import SEMI_INFINITE, ZERO, identity, in_common_blocks
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.slices import open_slice
from cqt._matrix.truncation import Draft, truncate
from cqt._matrix.two_sided import (
    Kind,
    TwoSided,
    common_fold,
    require_no_qt,
)
from cqt._options import check_dense_size
from cqt._symbols.symbol import Symbol, symbol_sum
from cqt._types import Array, Size, quiet_underflow


def eye(n: Size = math.inf) -> QT:
    """The identity matrix.

    Parameters
    ----------
    n
        Its size. The default is infinite.

    Examples
    --------
    >>> import cqt
    >>> (2 * cqt.eye())[:2, :3]
    array([[2., 0., 0.],
           [0., 2., 0.]])
    """
    return QT._of(identity(as_size(n, "n")))


@quiet_underflow
def hankel(h: ArrayLike) -> QT:
    """The semi-infinite Hankel matrix ``H[i, j] = h[i + j]``.

    Parameters
    ----------
    h
        Its first column, which continues with zeros.

    Examples
    --------
    >>> import cqt
    >>> cqt.hankel([1, 2, 3])[:3, :4]
    array([[1., 2., 3., 0.],
           [2., 3., 0., 0.],
           [3., 0., 0., 0.]])
    """
    values = as_vector(h, "h", allow_empty=True)
    zero = ZERO * values.dtype.type(1)
    H = HankelBlock(values, (support(values),) * 2)
    if H.rank <= 24:  # kept exactly as typed
        return QT.from_symbol(zero, H.factored())
    scale = float(np.abs(values).sum())
    return QT._of(truncate(Draft(SEMI_INFINITE, [zero], [H], corner_scale=scale)))


@quiet_underflow
def kron(A: Kind, M: ArrayLike) -> Kind:
    """Each entry of `A` times the square array `M`: a matrix with blocks.

    Parameters
    ----------
    A
        A `QT`.
    M
        A square array.

    Examples
    --------
    >>> import cqt
    >>> cqt.kron(cqt.QT([1], [1, 10]), [[1, 2], [3, 4]])[:2, :6]
    array([[ 1.,  2., 10., 20.,  0.,  0.],
           [ 3.,  4., 30., 40.,  0.,  0.]])
    """
    if isinstance(A, TwoSided):
        return _widened(_kron(A.folded, M), A._fold, [A])
    return _kron(A, M)


def _kron(A: QT, M: ArrayLike) -> QT:
    parts = as_parts(A)
    if isinstance(M, QT) and math.inf in M.shape:
        raise ValueError("M must be a square array; only the first factor can be infinite")
    block = as_matrix(M, "M")
    if not len(block) == block.shape[1] > 0:
        raise ValueError(f"M must be a square array, got shape {block.shape}")
    k, a = len(block), as_stack(A.symbol.coefficients)
    check_dense_size(a.size, k * k, "the symbol of this product")

    def corner(E: LowRank) -> LowRank:
        check_dense_size(k * max(E.shape), k * E.rank, "the corner of this product")
        return LowRank(np.kron(E.U, block), np.kron(E.V, np.eye(k)))

    return QT.from_symbol(
        Symbol(np.kron(a, block[None]), A.symbol.lowest),
        corner(A.correction),
        bottom=corner(A.bottom),
        limit=np.kron(parts.limit_columns.T, block),
        shape=(A.shape[0] * k, A.shape[1] * k),
    )


@overload
def block(rows: Sequence[Sequence[QT | None]]) -> QT: ...  # type: ignore[overload-overlap]
@overload
def block(rows: Sequence[Sequence[TwoSided | None]]) -> TwoSided: ...
@quiet_underflow
def block(rows: Any) -> Any:
    """k x k matrices as one, interleaved: entry (i, j) of part (p, q) is at (k i + p, k j + q).

    So ``block(rows)[p::k, q::k]`` is ``rows[p][q]`` again.

    Parameters
    ----------
    rows
        k lists of k matrices of one shape. ``None`` is a matrix of zeros.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([2, -1], [2, -1])
    >>> cqt.block([[None, cqt.eye()], [A, None]])[:2, :4]
    array([[ 0.,  1.,  0.,  0.],
           [ 2.,  0., -1.,  0.]])
    """
    given: dict[tuple[int, int], Any] = _given(rows)
    if not (matrices := [A for A in given.values() if isinstance(A, TwoSided)]):
        return _interleaved(given, len(rows))
    require_no_qt(given.values())
    fold = common_fold(matrices)
    given = {key: A._folded_at(fold) if isinstance(A, TwoSided) else A for key, A in given.items()}
    return _widened(_interleaved(given, len(rows)), fold, matrices)


def _widened(A: QT, fold: Fold, sources: list[TwoSided]) -> TwoSided:
    """A has k rows for each of the sources that were folded so."""
    k = A.block_size // (2 * fold.m)
    return TwoSided._of(A, Fold(k * fold.origin, k * fold.m), any(X._left for X in sources))


def _interleaved(given: dict[tuple[int, int], Any], k: int) -> QT:
    parts = [as_parts(A, f"rows[{p}][{q}]") for (p, q), A in given.items()]
    if len(shapes := {A.shape for A in parts}) != 1:
        raise ValueError(f"the matrices must have one shape, got {sorted(shapes) or 'only None'}")
    parts = in_common_blocks(*parts)
    m, unit = parts[0].block_size, np.eye(k)
    symbols, tops, bottoms, limits = [], [], [], []
    for (p, q), A in zip(given, parts, strict=True):
        left, right = unit[:, [p]], unit[:, [q]]
        a = as_stack(A.symbol.coefficients)
        check_dense_size(a.size, k * k, "the symbol of these blocks")
        symbols.append(Symbol(np.kron(a, (left @ right.T)[None]), A.symbol.lowest))
        tops.append(_spread(A.top, left, right))
        bottoms.append(_spread(A.bottom, left[::-1], right[::-1]))
        limits.append(np.kron(A.limit_columns, right @ left.T).reshape(-1, k * m))
    return QT.from_symbol(
        symbol_sum(symbols),
        stacked(tops),
        bottom=stacked(bottoms)._flipped(),
        limit=padded_sum(*limits).T if k * m > 1 else limits[0].ravel(),
        shape=(k * parts[0].shape[0], k * parts[0].shape[1]),
    )


def _given(rows: Any) -> dict[tuple[int, int], Any]:
    lists = list, tuple
    if not (isinstance(rows, lists) and all(isinstance(row, lists) for row in rows)):
        raise TypeError("rows must be a list of lists of matrices, as in [[A, B], [None, D]]")
    if any(len(row) != len(rows) for row in rows):
        raise ValueError(f"rows must be k lists of k matrices, got lists of {[*map(len, rows)]}")
    return {(p, q): A for p, row in enumerate(rows) for q, A in enumerate(row) if A is not None}


def _spread(E: LowRank, left: Array, right: Array) -> LowRank:
    check_dense_size(len(left) * max(E.shape), E.rank, "the corner of these blocks")
    return LowRank._of(np.kron(E.U, left), np.kron(E.V, right)) if E.rank else E


def part_of(A: QT, k: int, p: int, q: int) -> QT:
    """Part (p, q) of a square `block` of k x k matrices, as a `QT` even if it is finite."""
    parts, n = A._parts, A.shape[0] // k if A.shape[0] < math.inf else math.inf
    top = open_slice(parts._replace(shape=SEMI_INFINITE), np.s_[p::k, q::k])
    assert top
    if n == math.inf:
        return QT._of(top)
    bottom = open_slice(parts.flipped().corner(), np.s_[k - 1 - p :: k, k - 1 - q :: k])
    assert bottom
    return QT.from_symbol(top.symbol, top.top, bottom=bottom.top._flipped(), shape=(n, n))
