"""The public matrix type and its operators."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import SizeLimitError
from cqt._inputs import as_array, as_integer, as_scalar, is_array, is_scalar
from cqt._kernels.arrays import frozen, on_rows
from cqt._lowrank.factored import LowRank
from cqt._matrix import display
from cqt._matrix.construction import assemble, symbol_from_sides
from cqt._matrix.entries import entries, leading, trace
from cqt._matrix.operands import (
    array_term,
    is_sparse_operator_asking,
    require_addable,
    require_chain,
    solve_array,
    times_array,
)
from cqt._matrix.parts import ALPHA, SEMI_INFINITE, Parts, require_square, shape_text
from cqt._matrix.power import power
from cqt._matrix.product import product
from cqt._matrix.slices import finite_part, open_slice
from cqt._matrix.truncation import Draft, truncate
from cqt._matrix.vector import Vector
from cqt._options import check_dense_size, current
from cqt._symbols.symbol import Symbol, as_symbol
from cqt._types import Array, Matrix, Number, Shape, Sparse, quiet_underflow


class QT:
    """The quasi-Toeplitz matrix ``T(a) + E + 1 vᵀ``, where ``T(a)[i, j] = a[j - i]``.

    A `QT` never changes. Each operation is exact up to ``tol`` times the QT norm of its result
    (see `cqt.options`). ``A @ B`` and ``A * B`` are both the matrix product.

    Parameters
    ----------
    column, row
        The first column and the first row of ``T(a)``, followed by zeros. Their first entries
        must be equal. Lists of m x m arrays are the first block column and block row. Indices,
        `shape` and the corners still count the rows of the assembled matrix.
    correction
        The top-left corner `E`: a 2-D array, a sparse matrix or a `LowRank`.
    bottom
        The bottom-right corner of a finite matrix, as it appears there.
    limit
        The row `v` that all far rows approach, apart from the band. With blocks, it may also be a
        block row of shape ``(m, k)``.
    shape
        Each side is a whole number or ``math.inf``.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([2, -1], [2, 1, 1], [[-1, 1], [-2, 2]])
    >>> A
    <QT inf x inf, float64, powers -1 to 2, correction 2 x 2 of rank 1>
    >>> A[:3, :4]
    array([[ 1.,  2.,  1.,  0.],
           [-3.,  4.,  1.,  1.],
           [ 0., -1.,  2.,  1.]])
    >>> A @ [1, 1]
    array([ 3.,  1., -1.])
    """

    __slots__ = ("_parts",)
    _parts: Parts

    # NumPy scalars and arrays then defer to the reflected operators.
    __array_ufunc__ = None
    ndim = 2

    @quiet_underflow
    def __init__(
        self,
        column: ArrayLike,
        row: ArrayLike,
        correction: Matrix | LowRank | None = None,
        *,
        bottom: Matrix | LowRank | None = None,
        limit: ArrayLike | None = None,
        shape: Shape = SEMI_INFINITE,
    ) -> None:
        symbol = symbol_from_sides(column, row, shape)
        self._parts = assemble(symbol, correction, bottom, limit, shape)

    @staticmethod
    def _of(parts: Parts) -> QT:
        matrix = object.__new__(QT)
        matrix._parts = parts
        return matrix

    @classmethod
    @quiet_underflow
    def from_symbol(
        cls,
        symbol: Symbol,
        correction: Matrix | LowRank | None = None,
        *,
        bottom: Matrix | LowRank | None = None,
        limit: ArrayLike | None = None,
        shape: Shape = SEMI_INFINITE,
    ) -> QT:
        """The matrix with this symbol.

        Parameters
        ----------
        symbol
            A `Symbol`.
        correction, bottom, limit, shape
            As for `QT`.
        """
        return cls._of(assemble(as_symbol(symbol, "symbol"), correction, bottom, limit, shape))

    @property
    def shape(self) -> Shape:
        """Rows and columns, each an int or ``math.inf``."""
        return self._parts.shape

    @property
    def dtype(self) -> np.dtype:
        """float64 or complex128."""
        return self._parts.dtype

    @property
    def block_size(self) -> int:
        """The side of the blocks of the symbol; 1 for a scalar one."""
        return self._parts.block_size

    @property
    def symbol(self) -> Symbol:
        """The symbol `a`."""
        a = self._parts.symbol
        return a if a.dtype == self.dtype else Symbol._of(a.coefficients + 0j, a.lowest)

    @property
    def correction(self) -> LowRank:
        """The top-left corner. It holds both corners of a finite matrix once they have met."""
        return self._parts.top._cast(self.dtype)

    @property
    def bottom(self) -> LowRank:
        """The bottom-right corner as it appears in the matrix; of rank 0 if there is none."""
        return self._parts.bottom._flipped()._cast(self.dtype)

    @property
    def limit(self) -> Array:
        """The vector `v`, read-only; empty if there is none. With blocks, it has m rows."""
        parts = self._parts
        return frozen(
            (parts.limit if self.block_size == 1 else parts.limit_columns.T).astype(self.dtype)
        )

    @property
    def T(self) -> QT:
        """The transpose. A matrix with a limit has none."""
        return QT._of(self._parts.transposed())

    @property
    def H(self) -> QT:
        """The conjugate transpose."""
        return self.T.conj()

    def conj(self) -> QT:
        """The complex conjugate."""
        return QT._of(self._parts.conjugated())

    @property
    @quiet_underflow
    def real(self) -> QT:
        """The real part of each entry."""
        return QT._of(truncate(Draft.of(self._parts.real()))) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> QT:
        """The imaginary part of each entry."""
        return (-1j * self).real

    @quiet_underflow
    def toarray(self) -> Array:
        """All entries of a finite matrix."""
        if not self._parts.is_finite:
            raise ValueError(
                f"a matrix of shape {shape_text(self.shape)} is infinite and cannot become an "
                "array; take a section, as in A[:10, :10]"
            )
        return leading(self._parts, *self.shape)

    def diagonal(self, offset: int = 0) -> Array:
        """The entries ``A[i, i + offset]`` of a matrix with a finite side.

        Parameters
        ----------
        offset
            The number of the diagonal: 0 for the main one, and positive above it.
        """
        k, (rows, columns) = as_integer(offset, "offset"), self.shape
        first, stop = max(-k, 0), min(rows, columns - k)
        if stop == math.inf:
            raise ValueError("the diagonal is infinite; take a part, as in A[range(9), range(9)]")
        check_dense_size(stop - first, 1, "the diagonal")
        return self[np.arange(first, stop), np.arange(first, stop) + k]

    def _as_array(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if is_sparse_operator_asking():
            return np.empty((), object)
        if copy is False:
            raise ValueError("a QT cannot become an array without a copy")
        return np.asarray(self.toarray(), dtype)

    if not TYPE_CHECKING:  # a checker would take ndarray + A for an array
        __array__ = _as_array

    @quiet_underflow
    def __getitem__(self, key: Any) -> Any:
        part = open_slice(self._parts, key)
        return QT._of(part) if part else entries(self._parts, key)

    def __iter__(self) -> Iterator[Array]:
        if not self._parts.is_finite:
            raise TypeError("cannot iterate over an infinite matrix; take a section, A[:10, :10]")
        return iter(self.toarray())

    def __repr__(self) -> str:
        return f"<{display.summary(self._parts)}>"

    @quiet_underflow
    def __str__(self) -> str:
        return display.text(self._parts)

    @quiet_underflow
    def _repr_html_(self) -> str:
        return display.html(self._parts)

    def __reduce__(self) -> tuple:
        return QT._of, (self._parts,)

    @quiet_underflow
    def __eq__(self, other: object) -> bool:
        """Whether ``A - B`` exists and is within ``tol`` of zero in the QT norm; one bool."""
        if isinstance(other, QT):
            B = other._parts
        elif is_array(other) or isinstance(other, LowRank):
            try:
                B = array_term(other, self.shape)
            except (TypeError, ValueError) as error:
                if isinstance(error, SizeLimitError):
                    raise
                return False
        else:
            return NotImplemented
        if self.shape != B.shape:
            return False
        difference = truncate(Draft.of(self._parts) + Draft.of(B.scaled(-1)))
        norms = [X.size() + (ALPHA - 1) * X.symbol._norm for X in (difference, self._parts, B)]
        return norms[0] <= current().tol * max(norms[1:])

    def __pos__(self) -> QT:
        return self

    def __neg__(self) -> QT:
        return QT._of(self._parts.scaled(-1))

    def __add__(self, other: QT | Matrix | LowRank) -> QT:
        return self._plus(other, 1)

    __radd__ = __add__

    def __sub__(self, other: QT | Matrix | LowRank) -> QT:
        return self._plus(other, -1)

    def __rsub__(self, other: Matrix | LowRank) -> QT:
        return (-self)._plus(other, 1)

    @quiet_underflow
    def _plus(self, other: Any, sign: int) -> QT:
        if is_scalar(other):
            if other == 0:  # where the built-in sum starts
                return self
            raise TypeError(
                f"cannot add the number {other} to a matrix; for a multiple of the identity, "
                f"write {other} * cqt.eye(A.shape[0])"
            )
        if isinstance(other, QT):
            B = other._parts
            require_addable(self.shape, B.shape, self.shape == B.shape)
        elif is_array(other) or isinstance(other, LowRank):
            B = array_term(other, self.shape)
        else:
            return NotImplemented
        return QT._of(truncate(Draft.of(self._parts) + Draft.of(B.scaled(-1) if sign < 0 else B)))

    @overload
    def __matmul__(self, other: QT) -> QT: ...
    @overload
    def __matmul__(self, other: Array | list[Any] | tuple[Any, ...] | Sparse) -> Array: ...
    @overload
    def __matmul__(self, other: Vector) -> Vector: ...
    @quiet_underflow
    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Vector):
            return Vector._of(self @ other._on_a_side(self.shape[1]), 0)
        if isinstance(other, QT):
            require_chain(self.shape, other.shape)
            return QT._of(truncate(product(self._parts, other._parts)))
        if not is_array(other):
            return NotImplemented
        return times_array(self._parts, other)

    @overload
    def __rmatmul__(self, other: Vector) -> Vector: ...
    @overload
    def __rmatmul__(self, other: Array | list[Any] | tuple[Any, ...] | Sparse) -> Array: ...
    @quiet_underflow
    def __rmatmul__(self, other: Any) -> Any:
        if isinstance(other, Vector):
            return Vector._of(other._on_a_side(self.shape[0]) @ self, 0)
        if not is_array(other):
            return NotImplemented
        return times_array(self._parts, other, from_left=True)

    @overload
    def __mul__(self, other: QT | Number) -> QT: ...
    @overload
    def __mul__(self, other: Array | list[Any] | tuple[Any, ...] | Sparse) -> Array: ...
    @quiet_underflow
    def __mul__(self, other: Any) -> Any:
        if is_scalar(other):
            return QT._of(self._parts.scaled(as_scalar(other, "the factor")))
        return self.__matmul__(other)

    @overload
    def __rmul__(self, other: Number) -> QT: ...
    @overload
    def __rmul__(self, other: Array | list[Any] | tuple[Any, ...] | Sparse) -> Array: ...
    def __rmul__(self, other: Any) -> Any:
        return self * other if is_scalar(other) else self.__rmatmul__(other)

    def __truediv__(self, other: QT | Number) -> QT:
        if isinstance(other, QT):
            require_chain(self.shape, other.shape)
            return self @ other**-1
        if not is_scalar(other):
            return NotImplemented
        divisor = as_scalar(other, "the divisor")
        if divisor == 0:
            raise ZeroDivisionError("division of a matrix by zero")
        return self * (1 / divisor)

    @quiet_underflow
    def __rtruediv__(self, other: Any) -> Any:
        if is_scalar(other):
            return self**-1 * other
        if isinstance(other, Vector):
            return Vector._of(other._on_a_side(self.shape[1]) / self, 0)
        if not is_array(other):
            return NotImplemented
        return solve_array(self._parts, other, from_left=True)

    @quiet_underflow
    def __pow__(self, exponent: int | np.integer[Any]) -> QT:
        k = as_integer(exponent, "the exponent (see cqt.fractional_matrix_power for others)")
        require_square(self._parts, "a power" if k >= 0 else "the inverse")
        return QT._of(power(self._parts, k))

    # With the rest, scipy.sparse.linalg takes a finite QT for a matrix or a LinearOperator.
    def dot(self, other: Any) -> Any:
        """``A @ other``.

        Parameters
        ----------
        other
            A `QT` or an array.
        """
        return self @ other

    def trace(self) -> Any:
        """The sum of the diagonal of a matrix with a finite side, or with the symbol 0."""
        A = self._parts
        if min(self.shape) == math.inf:
            A = finite_part(A, 0, "the diagonal is infinite, so a trace")
        return self.dtype.type(trace(A))

    def matvec(self, x: Array) -> Array:
        """``A @ x``, for `scipy.sparse.linalg`.

        Parameters
        ----------
        x
            A vector or one column. Any other array is a batch of rows, as in SciPy.
        """
        return on_rows(self.matmat, as_array(x, "x"), self.shape[1])

    def rmatvec(self, x: Array) -> Array:
        """``A.H @ x``, for `scipy.sparse.linalg`.

        Parameters
        ----------
        x
            As for `matvec`.
        """
        return self.H.matvec(x)

    def matmat(self, x: Array) -> Array:
        """``A @ x``.

        Parameters
        ----------
        x
            An array of columns.
        """
        return self @ x

    def rmatmat(self, x: Array) -> Array:
        """``A.H @ x``.

        Parameters
        ----------
        x
            An array of columns.
        """
        if np.ndim(x) > 2:
            return self.rmatvec(np.swapaxes(x, -1, -2)).swapaxes(-1, -2)
        return self.H @ x


def as_parts(A: Any, name: str = "A") -> Parts:
    if not isinstance(A, QT):
        raise TypeError(f"{name} must be a cqt.QT, got {type(A).__name__}")
    return A._parts
