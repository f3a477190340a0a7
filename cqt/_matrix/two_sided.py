"""The public matrix that is infinite in both directions. All its algorithms are those of `QT`."""

from __future__ import annotations

import functools
import inspect
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar, overload

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cqt._inputs import as_array, is_array, is_scalar
from cqt._lowrank.factored import LowRank, as_lowrank
from cqt._matrix import display
from cqt._matrix.construction import symbol_from_sides
from cqt._matrix.entries import as_pair, entries, section
from cqt._matrix.folding import (
    Fold,
    bands_of,
    correction_of,
    couples_the_sides,
    folded,
    folded_symbol,
)
from cqt._matrix.parts import SEMI_INFINITE, Parts
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.vector import Vector, as_position, as_positions, as_sequence
from cqt._symbols.symbol import Symbol, as_symbol, in_common_blocks
from cqt._types import Array, Matrix, Number, quiet_underflow

# So many positions on each side are shown.
_SHOWN = 3


class Correction(NamedTuple):
    """A sparse one stays so, since the transmission through a long one needs no factors."""

    entries: Any  # a `LowRank` or a sparse array
    at: int

    @property
    def is_zero(self) -> bool:
        return not (self.entries.rank if isinstance(self.entries, LowRank) else self.entries.nnz)


class TwoSided:
    """A matrix whose rows and columns are numbered by all integers: a band, plus a correction.

    It has the operators of a `QT`, and goes wherever a semi-infinite one does, but for triangular
    factors. It does not mix with one: its identity is ``TwoSided([1], [1])``. A negative index is a
    position, so a slice needs both ends. Its vectors are of the class `Vector`.

    Parameters
    ----------
    column, row
        The band, from the main diagonal downwards and to the right, as for `QT`. With blocks, one
        begins at 0.
    correction
        A 2-D array, a sparse matrix or a `LowRank`, which is added to the band.
    at
        The first entry of the correction is at ``(at, at)``.
    left
        ``(column, row)`` of another band, for the entries whose row and column are both negative.

    Examples
    --------
    >>> import cqt
    >>> chain = cqt.TwoSided([0, -1], [0, -1], [[1.5]], at=-1)
    >>> chain[-2:1, -2:1]
    array([[ 0. , -1. ,  0. ],
           [-1. ,  1.5, -1. ],
           [ 0. , -1. ,  0. ]])
    >>> cqt.eig(chain).values.round(12)
    array([2.5])
    """

    __array_ufunc__ = None
    __iter__ = None
    ndim = 2

    # A typed matrix has its correction, and a computed one its folded form. Each gives the other.
    _right: Symbol
    _left: Symbol | None
    _fold: Fold

    @quiet_underflow
    def __init__(
        self,
        column: ArrayLike,
        row: ArrayLike,
        correction: Matrix | LowRank | None = None,
        *,
        at: int = 0,
        left: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        if not (left is None or (isinstance(left, tuple | list) and len(left) == 2)):
            raise TypeError(f"left must be a pair (column, row), got {left!r}")
        other = None if left is None else symbol_from_sides(left[0], left[1], SEMI_INFINITE)
        self._assemble(symbol_from_sides(column, row, SEMI_INFINITE), other, correction, at)

    @classmethod
    @quiet_underflow
    def from_symbol(
        cls,
        symbol: Symbol,
        correction: Matrix | LowRank | None = None,
        *,
        at: int = 0,
        left: Symbol | None = None,
    ) -> TwoSided:
        """The matrix with this symbol.

        Parameters
        ----------
        symbol, left
            A `Symbol` for the band, and one for another band on the left.
        correction, at
            As for `TwoSided`.
        """
        matrix, other = object.__new__(cls), None if left is None else as_symbol(left, "left")
        matrix._assemble(as_symbol(symbol, "symbol"), other, correction, at)
        return matrix

    def _assemble(self, right: Symbol, left: Symbol | None, E: Any, at: int) -> None:
        if left is not None:
            right, left = in_common_blocks([right, left])
        self._right, self._left = right, None if left == right else left
        if scipy.sparse.issparse(E) and E.ndim == 2:
            E = scipy.sparse.coo_array(E)
            E = scipy.sparse.coo_array(
                (as_array(E.data, "correction"), E.coords), E.shape, copy=True
            )
        else:
            E = as_lowrank(E, "correction")
        self._correction = Correction(E, at := as_position(at, "at"))
        m, middle = right.block_size, at + max(E.shape) // 2
        self._fold = Fold(0 if self._left else middle // m * m, m)

    @staticmethod
    def _of(A: QT, fold: Fold, has_two_bands: bool) -> TwoSided:
        matrix, parts = object.__new__(TwoSided), A._parts.reblocked(2 * fold.m)
        right, left = bands_of(parts.symbol)
        matrix._right, matrix._left, matrix._fold = right, left if has_two_bands else None, fold
        if couples_the_sides(parts.symbol):  # only by rounding
            parts = parts._replace(symbol=folded_symbol(right, left))
        matrix.folded = QT._of(parts)
        return matrix

    @functools.cached_property
    @quiet_underflow
    def folded(self) -> QT:
        """The semi-infinite `QT` behind it, whose blocks are twice as large.

        Each holds a block to the right of `origin`, and then its mirror image to the left.
        """
        return self._folded_anew(self._fold)

    @functools.cached_property
    @quiet_underflow
    def _correction(self) -> Correction:
        return Correction(*correction_of(self.folded._parts, self._fold))

    def _folded_anew(self, fold: Fold) -> QT:
        right, left = self._right._reblocked(fold.m), self.left._reblocked(fold.m)
        return QT._of(folded(right, left, self.correction, self.at, fold))

    def _folded_at(self, fold: Fold) -> QT:
        return self.folded if fold == self._fold else self._folded_anew(fold)

    @property
    def origin(self) -> int:
        """The position of the first row of `folded`. With two bands, it is 0."""
        return self._fold.origin

    @property
    def symbol(self) -> Symbol:
        """That of the band; with two, of the right one."""
        return self._right

    @property
    def left(self) -> Symbol:
        """The symbol of the band on the left."""
        return self._left or self._right

    @property
    def correction(self) -> LowRank:
        """All that is not band. Its first entry is at ``(at, at)``."""
        return as_lowrank(self._correction.entries, "correction")

    @property
    def at(self) -> int:
        """The position of the first row and column of `correction`."""
        return self._correction.at

    @property
    def shape(self) -> tuple[float, float]:
        """Both sides are ``math.inf``."""
        return SEMI_INFINITE

    @property
    def block_size(self) -> int:
        """The side of the blocks of the symbol; 1 for a scalar one."""
        return self._fold.m

    @property
    def dtype(self) -> np.dtype:
        """float64 or complex128."""
        return self.folded.dtype

    def _like(self, A: QT) -> TwoSided:
        return TwoSided._of(A, self._fold, self._left is not None)

    @property
    def T(self) -> TwoSided:
        """The transpose."""
        return self._like(self.folded.T)

    @property
    def H(self) -> TwoSided:
        """The conjugate transpose."""
        return self._like(self.folded.H)

    @property
    def real(self) -> TwoSided:
        """The real part of each entry."""
        return self._like(self.folded.real)

    @property
    def imag(self) -> TwoSided:
        """The imaginary part of each entry."""
        return self._like(self.folded.imag)

    def conj(self) -> TwoSided:
        """The complex conjugate."""
        return self._like(self.folded.conj())

    def trace(self) -> Any:
        """The sum of the diagonal of a matrix with the symbol 0."""
        return self.folded.trace()

    def dot(self, other: Any) -> Any:
        """``A @ other``.

        Parameters
        ----------
        other
            A `TwoSided` or a `Vector`.
        """
        return self @ other

    @quiet_underflow
    def __getitem__(self, key: Any) -> Any:
        keys = as_pair(key)
        i, j = (self._fold.indices(as_positions(k)) for k in keys)
        if any(isinstance(k, slice) for k in keys):
            return section(self.folded._parts, i.ravel(), j.ravel()).reshape(i.shape + j.shape)
        return entries(self.folded._parts, (i, j))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        raise TypeError("a TwoSided has no ends; take a section, as in A[-5:5, -5:5]")

    def __repr__(self) -> str:
        bands = {"": self._right} | ({"left: ": self._left} if self._left else {})
        facts = [f"blocks {self.block_size} x {self.block_size}"] * (self.block_size > 1)
        facts += [f"{side}powers {a.lowest} to {a.highest}" for side, a in bands.items()]
        if not self._correction.is_zero:
            rows, columns = self._correction.entries.shape
            facts.append(f"correction {rows} x {columns} at {self.at}")
        return f"<TwoSided, {', '.join(facts)}>"

    def __str__(self) -> str:
        first, stop = self.origin - _SHOWN, self.origin + _SHOWN
        title = f"{repr(self)[1:-1]}; from {first} to {stop - 1}:"
        return display.lines(title, display.numbers(self[first:stop, first:stop]))

    def __eq__(self, other: object) -> bool:
        """Whether ``A - B`` is within ``tol`` of zero, as for `QT`."""
        return (
            on_folded(operator.eq, self, other) if isinstance(other, TwoSided) else NotImplemented
        )

    def __pos__(self) -> TwoSided:
        return self

    def __neg__(self) -> TwoSided:
        return self * -1

    def __add__(self, other: TwoSided | Matrix | LowRank) -> TwoSided:
        return self._plus(operator.add, other)

    __radd__ = __add__

    def __sub__(self, other: TwoSided | Matrix | LowRank) -> TwoSided:
        return self._plus(operator.sub, other)

    def __rsub__(self, other: Matrix | LowRank) -> TwoSided:
        return (-self)._plus(operator.add, other)

    def _plus(self, operation: Callable, other: Any) -> TwoSided:
        if is_scalar(other):
            if other == 0:  # where the built-in sum starts
                return self
            raise TypeError(
                f"cannot add the number {other} to a matrix; for a multiple of the identity, "
                f"write cqt.TwoSided([{other}], [{other}])"
            )
        if is_array(other) or isinstance(other, LowRank):
            other = TwoSided([0], [0], other)
        return (
            on_folded(operation, self, other)
            if isinstance(other, QT | TwoSided)
            else NotImplemented
        )

    @overload
    def __matmul__(self, other: TwoSided) -> TwoSided: ...
    @overload
    def __matmul__(self, other: Vector | Array | list[Any] | tuple[Any, ...]) -> Vector: ...
    def __matmul__(self, other: Any) -> Any:
        return (
            on_folded(operator.matmul, self, _operand(other))
            if _is_operand(other)
            else NotImplemented
        )

    def __rmatmul__(self, other: Vector | Array | list[Any] | tuple[Any, ...]) -> Vector:
        return (
            on_folded(operator.matmul, _operand(other), self)
            if _is_operand(other)
            else NotImplemented
        )

    @overload
    def __mul__(self, other: TwoSided | Number) -> TwoSided: ...
    @overload
    def __mul__(self, other: Vector | Array | list[Any] | tuple[Any, ...]) -> Vector: ...
    def __mul__(self, other: Any) -> Any:
        return self._like(self.folded * other) if is_scalar(other) else self.__matmul__(other)

    @overload
    def __rmul__(self, other: Number) -> TwoSided: ...
    @overload
    def __rmul__(self, other: Vector | Array | list[Any] | tuple[Any, ...]) -> Vector: ...
    def __rmul__(self, other: Any) -> Any:
        return self * other if is_scalar(other) else self.__rmatmul__(other)

    def __truediv__(self, other: TwoSided | Number) -> TwoSided:
        if is_scalar(other):
            return self._like(self.folded / other)
        return (
            on_folded(operator.truediv, self, other)
            if isinstance(other, QT | TwoSided)
            else NotImplemented
        )

    def __rtruediv__(self, other: Any) -> Any:
        if is_scalar(other):
            return self._like(other / self.folded)
        return (
            on_folded(operator.truediv, _operand(other), self)
            if _is_operand(other)
            else NotImplemented
        )

    def __pow__(self, exponent: int | np.integer[Any]) -> TwoSided:
        return self._like(self.folded**exponent)


# A function of either kind of matrix returns that kind.
Kind = TypeVar("Kind", QT, TwoSided)


def _is_operand(value: Any) -> bool:
    return isinstance(value, QT | TwoSided | Vector) or is_array(value)


def _operand(value: Any) -> Any:
    """Beside a two-sided matrix, an array is a vector that starts at 0."""
    if is_array(value) and np.ndim(value) != 1:
        raise TypeError(
            "a TwoSided takes one vector at a time, since an array of columns has no negative rows"
        )
    return as_sequence(value) if is_array(value) else value


def common_fold(matrices: Sequence[TwoSided], near: int | None = None) -> Fold:
    """Where their bands meet, or else at the first correction, or else `near` this position."""
    m = math.lcm(*(A.block_size for A in matrices))
    if any(A._left for A in matrices):
        return Fold(0, m)
    origins = {A.origin for A in matrices} | {near} - {None}
    origin = matrices[0].origin
    if len(origins) > 1:
        anchors = (A.origin for A in matrices if not A._correction.is_zero)
        origin = next(anchors, origin if near is None else near)
    return Fold(origin // m * m, m)


def require_no_qt(given: Iterable[Any]) -> None:
    if any(isinstance(x, QT) for x in given):
        raise TypeError(
            "a TwoSided and a QT do not mix, since only one has negative rows; the two-sided "
            "identity is cqt.TwoSided([1], [1])"
        )


@quiet_underflow
def on_folded(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Call it with all two-sided matrices and vectors folded alike, and unfold its result."""
    given = [*arguments, *keywords.values()]
    require_no_qt(given)
    matrices = [x for x in given if isinstance(x, TwoSided)]
    middles = (x.start + len(x.values) // 2 for x in given if isinstance(x, Vector))
    fold = common_fold(matrices, next(middles, None))

    def inward(x: Any) -> Any:
        if isinstance(x, Vector):
            return fold.folded(x.values, x.start)
        return x._folded_at(fold) if isinstance(x, TwoSided) else x

    def outward(x: Any) -> Any:
        if isinstance(x, QT):
            return TwoSided._of(x, fold, any(A._left for A in matrices))
        if isinstance(x, np.ndarray):
            return Vector._of(*fold.unfolded(x)) if x.ndim == 1 else list(map(outward, x))
        return tuple(map(outward, x)) if isinstance(x, tuple) else x

    return outward(function(*map(inward, arguments), **{k: inward(x) for k, x in keywords.items()}))


def also_two_sided(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a function of matrices take two-sided ones."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if any(isinstance(x, TwoSided) for x in (*arguments, *keywords.values())):
            return on_folded(function, *arguments, **keywords)
        return function(*arguments, **keywords)

    return call


def also_vectors(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a function of a matrix and a vector, which may then be a `Vector`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not any(isinstance(x, TwoSided | Vector) for x in (*arguments, *keywords.values())):
            return function(*arguments, **keywords)
        A, v, *rest = signature.bind(*arguments, **keywords).args
        if isinstance(A, TwoSided) or isinstance(v, TwoSided):
            return on_folded(function, A, _operand(v), *rest)
        X = function(A, v._on_a_side(A.shape[0]) if isinstance(A, QT) else v, *rest)
        return Vector._of(X, 0) if X.ndim == 1 else [Vector._of(x, 0) for x in X]

    return call


def as_folded(A: Any) -> Any:
    """For a question whose answer does not depend on the order of the rows."""
    return A.folded if isinstance(A, TwoSided) else A


def one_sided(A: Any, what: str) -> Parts:
    if isinstance(A, TwoSided):
        raise TypeError(
            f"{what} takes no TwoSided: triangular factors do not survive its folding. To factor "
            "its band, use cqt.wiener_hopf(A.symbol); for a system, use cqt.solve"
        )
    return as_parts(A)
