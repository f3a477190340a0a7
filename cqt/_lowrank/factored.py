"""The factored matrix type."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from cqt._inputs import as_array, as_matrix
from cqt._kernels.arrays import frozen, resized, side_by_side, support
from cqt._kernels.dense import QR, inner, matmul, svd
from cqt._options import check_dense_size
from cqt._types import EPS, Array, Shape

# A wider corner of low numerical rank is rounded to that rank, or every use of it would be dense.
_KEPT_WIDTH = 64


class LowRank:
    """The matrix ``U @ V.T``, kept as its factors. `V` is never conjugated.

    A 1-D factor is one column.

    Examples
    --------
    >>> from cqt import LowRank
    >>> E = LowRank([1, 2], [-1, 1, 0.5])
    >>> E
    <LowRank 2 x 3, rank 1, float64>
    >>> E.toarray()
    array([[-1. ,  1. ,  0.5],
           [-2. ,  2. ,  1. ]])
    """

    __slots__ = ("_U", "_V", "_known_norm")
    _U: Array
    _V: Array
    _known_norm: float | None

    def __init__(self, U: ArrayLike, V: ArrayLike) -> None:
        left, right = _as_factor(U, "U"), _as_factor(V, "V")
        if left.shape[1] != right.shape[1]:
            raise ValueError(
                "U and V must have the same number of columns, since the matrix is U @ V.T; "
                f"got shapes {left.shape} and {right.shape}"
            )
        dtype = np.result_type(left, right)
        self._U, self._V = (frozen(np.array(X, dtype, order="F")) for X in (left, right))
        self._known_norm = None

    @staticmethod
    def _of(U: Array, V: Array, norm: float | None = None) -> LowRank:
        """Build from clean arrays, without validation or a copy."""
        matrix = object.__new__(LowRank)
        matrix._U, matrix._V, matrix._known_norm = frozen(U), frozen(V), norm
        return matrix

    @property
    def U(self) -> Array:
        """The left factor, read-only."""
        return self._U

    @property
    def V(self) -> Array:
        """The right factor, read-only."""
        return self._V

    @property
    def rank(self) -> int:
        """The number of columns of each factor."""
        return self._U.shape[1]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._U), len(self._V)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self._U, self._V)

    def toarray(self) -> Array:
        """The dense matrix."""
        check_dense_size(*self.shape, "toarray()")
        return matmul(self._V, self._U.T).T

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a LowRank cannot become an array without a copy")
        return np.asarray(self.toarray(), dtype)

    def __reduce__(self) -> tuple:
        return LowRank._of, (self._U, self._V, self._known_norm)

    def __repr__(self) -> str:
        return f"<LowRank {len(self._U)} x {len(self._V)}, rank {self.rank}, {self.dtype}>"

    def _singular_values(self) -> Array:
        if self._U.size == 0 or self._V.size == 0:
            return np.zeros(1)
        return svd(matmul(QR(self._U).R, QR(self._V).R.T))[1]

    def _norm(self) -> float:
        if self._known_norm is None:
            self._known_norm = float(self._singular_values()[0])
        return self._known_norm

    def _times(self, X: Array) -> Array:
        return matmul(self._U, inner(self._V, X))

    def _transposed(self) -> LowRank:
        return LowRank._of(self._V, self._U, self._known_norm)

    def _conjugated(self) -> LowRank:
        return LowRank._of(self._U.conj(), self._V.conj(), self._known_norm)

    def _real(self) -> LowRank:
        """The real part. Its norm is recorded as that of the whole, which bounds it."""
        U, V = self._U, self._V
        return LowRank._of(np.hstack([U.real, -U.imag]), np.hstack([V.real, V.imag]), self._norm())

    def _scaled(self, factor: complex) -> LowRank:
        if not (self.rank and factor):
            return EMPTY
        norm = None if self._known_norm is None else abs(factor) * self._known_norm
        return LowRank._of(self._U * factor, self._V, norm)

    def _cast(self, dtype: np.dtype) -> LowRank:
        if self._U.dtype == dtype == self._V.dtype:
            return self
        return LowRank._of(self._U.astype(dtype), self._V.astype(dtype), self._known_norm)

    def _flipped(self, shape: Shape | None = None) -> LowRank:
        """Rows and columns in reverse, after padding with zeros to `shape`."""
        if not self.rank:
            return self
        rows, columns = shape or self.shape
        U, V = resized(self._U, rows)[::-1], resized(self._V, columns)[::-1]
        return LowRank._of(U, V, self._known_norm)

    def _trimmed(self) -> LowRank:
        """Without the zero rows and columns at the end."""
        U, V = self._U[: support(self._U)], self._V[: support(self._V)]
        return LowRank._of(U, V, self._known_norm) if len(U) and len(V) else EMPTY


EMPTY = LowRank._of(np.zeros((0, 0)), np.zeros((0, 0)), 0.0)


def _as_factor(value: ArrayLike, name: str) -> Array:
    factor = as_array(value, name)
    if factor.ndim > 2:
        raise ValueError(f"{name} must be a vector or a 2-D array, got shape {factor.shape}")
    return factor if factor.ndim == 2 else factor.reshape(-1, 1)


def stacked(terms: list[LowRank]) -> LowRank:
    """The sum of top-left aligned terms, not compressed."""
    terms = [term for term in terms if term.rank]
    if len(terms) <= 1:
        return terms[0] if terms else EMPTY
    return LowRank._of(side_by_side([E.U for E in terms]), side_by_side([E.V for E in terms]))


def as_lowrank(value: Any, name: str) -> LowRank:
    """Factors of a corner given as a `LowRank`, a 2-D array or a sparse matrix."""
    if value is None:
        return EMPTY
    if isinstance(value, LowRank):
        return value
    if scipy.sparse.issparse(value) and value.ndim == 2:
        entries = scipy.sparse.coo_array(value)
        rows, i = np.unique(entries.row, return_inverse=True)
        columns, j = np.unique(entries.col, return_inverse=True)
        packed = scipy.sparse.coo_array((entries.data, (i, j)), shape=(len(rows), len(columns)))
        shape, block = entries.shape, as_matrix(packed, name)
    else:
        dense = as_matrix(value, name)
        rows, columns = np.flatnonzero(dense.any(axis=1)), np.flatnonzero(dense.any(axis=0))
        shape, block = dense.shape, dense[np.ix_(rows, columns)]
    left, right = _skeleton(block)
    check_dense_size(max(shape), left.shape[1], name)
    U, V = (np.zeros((side, left.shape[1]), block.dtype, order="F") for side in shape)
    U[rows], V[columns] = left, right
    return LowRank._of(U, V)


def _skeleton(block: Array) -> tuple[Array, Array]:
    """Factors in which U is a choice of the block's own columns, so that entries stay as typed."""
    if len(block) < block.shape[1]:
        return _skeleton(block.T)[::-1]
    if not block.any():
        return block[:, :0], block.T[:, :0]
    width = block.shape[1]
    R, order = scipy.linalg.qr(block, mode="r", pivoting=True, check_finite=False)
    rest = np.square(np.abs(R[:width]) / abs(R[0, 0])).sum(axis=1)[::-1].cumsum()
    rank = int(np.count_nonzero(rest > (4 * EPS) ** 2 * rest[-1]))
    if rank < width:
        U, V = block[:, order[:rank]], np.zeros((width, rank), block.dtype)
        V[order[:rank]] = np.eye(rank)
        V[order[rank:]] = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T
        if (width > _KEPT_WIDTH and 4 * rank < width) or _is_entrywise_exact(block, U, V):
            return U, V
    return block, np.eye(width, dtype=block.dtype)


def _is_entrywise_exact(block: Array, U: Array, V: Array) -> bool:
    """Rank is a normwise notion: [[1, 1e8], [0, 2]] has rank 1, but not entry by entry."""
    rounding = 16 * EPS * U.shape[1] * matmul(np.abs(U), np.abs(V).T)
    return bool((np.abs(block - matmul(U, V.T)) <= rounding).all())
