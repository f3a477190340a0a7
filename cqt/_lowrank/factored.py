"""The factored matrix type."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from cqt._errors import overflow
from cqt._inputs import as_array, as_matrix
from cqt._kernels.arrays import frozen, gaussian, resized, side_by_side, support
from cqt._kernels.dense import QR, inner, matmul, svd
from cqt._options import check_dense_size
from cqt._types import EPS, Array, Shape

# A wider corner of low numerical rank is rounded to that rank, or every use of it would be dense.
_KEPT_WIDTH = 64
# Beyond this rank, the norm that steers truncations is estimated.
_EXACT_NORM = 100


class LowRank:
    """The matrix ``U @ V.T``, kept as its factors.

    Parameters
    ----------
    U, V
        Arrays with the same number of columns. A vector is one column. `V` is never conjugated.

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
        return np.require(self._block(slice(None), slice(None)), requirements="W")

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
            is_wide = self.rank > _EXACT_NORM
            self._known_norm = self._rough_norm() if is_wide else float(self._singular_values()[0])
        return self._known_norm

    def _exact_norm(self) -> float:
        return float(self._singular_values()[0]) if self.rank > _EXACT_NORM else self._norm()

    def _rough_norm(self) -> float:
        """From below, by one round of subspace iteration."""
        if 0 in self.shape:
            return 0.0
        sketch = self._times(gaussian(self.shape[1], 6) / self.shape[1])
        if not np.isfinite(sketch).all():
            raise overflow()
        return float(
            svd(self._transposed()._times(QR(sketch).basis(min(sketch.shape)).conj()))[1][0]
        )

    def _block(self, rows: Array | slice, columns: Array | slice) -> Array:
        return matmul(self._V[columns], self._U[rows].T).T

    def _add_to(self, X: Array) -> None:
        X[: len(self._U), : len(self._V)] += self._block(slice(None), slice(None))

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


class Full(LowRank):
    """A large corner without low rank. One factor is an identity, which takes no memory or work."""

    __slots__ = ("_X",)
    _X: Array

    @staticmethod
    def of(X: Array, norm: float | None = None) -> Full:
        matrix, n = object.__new__(Full), min(X.shape)
        line = np.eye(1, 2 * n + 1, n, X.dtype)[0]
        identity = frozen(
            np.ndarray((n, n), X.dtype, line, n * X.itemsize, (X.itemsize, -X.itemsize))
        )
        matrix._X, matrix._known_norm = (X := frozen(X.view())), norm
        matrix._U, matrix._V = (X, identity) if len(X) >= X.shape[1] else (identity, X.T)
        return matrix

    def __reduce__(self) -> tuple:
        return Full.of, (self._X, self._known_norm)

    def _singular_values(self) -> Array:
        return scipy.linalg.svdvals(self._X, check_finite=False)

    def _block(self, rows: Array | slice, columns: Array | slice) -> Array:
        return self._X[rows][:, columns]

    def _times(self, X: Array) -> Array:
        return inner(self._X.T, X)

    def _transposed(self) -> LowRank:
        return Full.of(self._X.T, self._known_norm)

    def _conjugated(self) -> LowRank:
        return Full.of(self._X.conj(), self._known_norm)

    def _real(self) -> LowRank:
        return Full.of(self._X.real.copy(), self._norm())

    def _scaled(self, factor: complex) -> LowRank:
        if not factor:
            return EMPTY
        return (
            self
            if factor == 1 and isinstance(factor, float | int)
            else Full.of(self._X * factor, abs(factor) * self._norm())
        )

    def _cast(self, dtype: np.dtype) -> LowRank:
        return self if self._X.dtype == dtype else Full.of(self._X.astype(dtype), self._known_norm)

    def _flipped(self, shape: Shape | None = None) -> LowRank:
        if shape not in (None, self.shape):
            return super()._flipped(shape)
        return Full.of(self._X[::-1, ::-1].copy(), self._known_norm)

    def _trimmed(self) -> LowRank:
        X = self._X
        return (
            self if X[-1].any() and X[:, -1].any() else from_block(X[: support(X), : support(X.T)])
        )


@functools.cache
def _identity(n: int) -> Array:
    return frozen(np.eye(n, order="F"))


def from_block(X: Array) -> LowRank:
    """Every entry exactly as it is."""
    if min(X.shape) > _KEPT_WIDTH:
        return Full.of(X)
    if len(X) < X.shape[1]:
        return LowRank._of(_identity(len(X)), X.T.view())
    return LowRank._of(X.view(), _identity(X.shape[1])) if X.size else EMPTY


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


def as_lowrank(value: Any, name: str, most: float = math.inf) -> LowRank:
    """Factors of a corner given as a `LowRank`, a 2-D array or a sparse matrix.

    No rank over `most` is looked for in a large array.
    """
    if value is None:
        return EMPTY
    if isinstance(value, LowRank):
        if type(value) is LowRank and value.rank > _KEPT_WIDTH:  # as a `Full` comes from a file
            for X, other in ((value.U, value.V), (value.V.T, value.U)):
                if (
                    np.count_nonzero(other)
                    == len(other)
                    == value.rank
                    == np.sum(other.diagonal() == 1)
                ):
                    return Full.of(X)
        return value
    if scipy.sparse.issparse(value) and value.ndim == 2:
        entries = scipy.sparse.coo_array(value)
        rows, i = np.unique(entries.row, return_inverse=True)
        columns, j = np.unique(entries.col, return_inverse=True)
        packed = scipy.sparse.coo_array((entries.data, (i, j)), shape=(len(rows), len(columns)))
        shape, block = entries.shape, as_matrix(packed, name)
    else:
        dense = as_matrix(value, name)
        if min(dense.shape) > _EXACT_NORM and _exceeds_rank(
            dense, int(min(most, min(dense.shape) // 4))
        ):
            return Full.of(dense.copy())._trimmed()
        rows, columns = np.flatnonzero(dense.any(axis=1)), np.flatnonzero(dense.any(axis=0))
        shape, block = dense.shape, dense[np.ix_(rows, columns)]
    left, right = _skeleton(block)
    check_dense_size(max(shape), left.shape[1], name)
    U, V = (np.zeros((side, left.shape[1]), block.dtype, order="F") for side in shape)
    U[rows], V[columns] = left, right
    return LowRank._of(U, V)


def _exceeds_rank(X: Array, rank: int) -> bool:
    """Whether a sketch shows a higher rank. Few of the rows and columns must be zero."""
    sketch = matmul(X, gaussian(X.shape[1], rank + 2) / X.shape[1])
    if min(np.count_nonzero(sketch[:, 0]), np.count_nonzero(X.any(axis=0))) < 0.75 * min(X.shape):
        return False
    misses = np.abs(QR(sketch).R.diagonal())
    return bool(misses[-2:].min() > 1e-13 * misses.max())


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
