"""What a quasi-Toeplitz matrix is made of, and the operations that are exact on it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cqt._errors import overflow
from cqt._kernels.arrays import frozen
from cqt._kernels.block_series import in_blocks
from cqt._kernels.dense import absolute_sum
from cqt._lowrank.factored import EMPTY, LowRank, stacked
from cqt._symbols.symbol import Symbol
from cqt._types import Array, Shape, Size

# The least weight of the symbol that makes the QT norm submultiplicative.
ALPHA = (1 + math.sqrt(5)) / 2
SEMI_INFINITE = (math.inf, math.inf)
NO_LIMIT = frozen(np.zeros(0))
ZERO = Symbol._of(np.zeros(1))
ONE = Symbol._of(np.ones(1))


class Parts(NamedTuple):
    """T(symbol) + top + J bottom J + 1 limitᵀ, where J reverses the order.

    `bottom` is thus the top corner of the flipped matrix, and every formula for `top` serves it
    too. The two corners never share an entry, and the symbol has no power outside the shape.

    With blocks of size m, each finite side is a multiple of m. The limit then has m columns, one
    for each row of a block, and 1 is a stack of identities.
    """

    shape: Shape
    symbol: Symbol = ZERO
    top: LowRank = EMPTY
    bottom: LowRank = EMPTY
    limit: Array = NO_LIMIT

    @property
    def is_finite(self) -> bool:
        return math.inf not in self.shape

    @property
    def is_zero(self) -> bool:
        return not (self.symbol._norm or self.top.rank or self.bottom.rank or len(self.limit))

    @property
    def dtype(self) -> np.dtype:
        top, bottom = self.top, self.bottom
        return np.result_type(
            self.symbol._coefficients, top._U, top._V, bottom._U, bottom._V, self.limit
        )

    @property
    def block_size(self) -> int:
        return self.symbol._m

    @property
    def bandwidths(self) -> tuple[int, int]:
        """The number of diagonals below and above the main one that the blocks touch."""
        a, m = self.symbol, self.symbol._m
        return max(-a._lowest, 0) * m + m - 1, max(a.highest, 0) * m + m - 1

    @property
    def limit_columns(self) -> Array:
        return self.limit.reshape(len(self.limit), self.symbol._m)

    def limit_norm(self) -> float:
        return limit_norm(self.limit) if len(self.limit) else 0.0

    def reblocked(self, m: int) -> Parts:
        """The same matrix in blocks of this size, a multiple of its own."""
        if m == self.symbol._m:
            return self
        require_whole_blocks(self.shape, m)
        symbol = clipped(self.symbol._reblocked(m), self.shape)
        return self._replace(symbol=symbol, limit=repeated_limit(self.limit, m))

    def correction_norm(self, *, exact: bool = False) -> float:
        """The 2-norm of the two corners together. At a high rank it is rough, unless `exact`."""
        norm = LowRank._exact_norm if exact else LowRank._norm
        if not self.bottom.rank:
            return norm(self.top)
        rows, columns = (a + b for a, b in zip(self.top.shape, self.bottom.shape, strict=True))
        if rows <= self.shape[0] and columns <= self.shape[1]:
            return max(norm(self.top), norm(self.bottom))
        frame = min(rows, self.shape[0]), min(columns, self.shape[1])
        return norm(stacked([self.top, self.bottom._flipped(frame)]))

    def qt_norm(self) -> float:
        band = ALPHA * self.symbol._exact_norm()
        return band + self.correction_norm(exact=True) + self.limit_norm()

    def size(self) -> float:
        """A cheap bound of the operator norm, tighter than the QT norm."""
        return self.symbol._norm + self.correction_norm() + self.limit_norm()

    def scaled(self, factor: complex) -> Parts:
        if not abs(factor) * self.size() < math.inf:
            raise overflow()
        symbol = Symbol._of(self.symbol.coefficients * factor, self.symbol.lowest)
        limit = self.limit * factor if factor else NO_LIMIT
        return Parts(
            self.shape, symbol, self.top._scaled(factor), self.bottom._scaled(factor), limit
        )

    def conjugated(self) -> Parts:
        symbol = Symbol._of(self.symbol.coefficients.conj(), self.symbol.lowest)
        top, bottom = self.top._conjugated(), self.bottom._conjugated()
        return Parts(self.shape, symbol, top, bottom, self.limit.conj())

    def real(self) -> Parts:
        """The real part, with the corners at twice their rank until the next truncation."""
        if self.dtype.kind != "c":
            return self
        symbol = Symbol._of(self.symbol.coefficients.real.copy(), self.symbol.lowest)
        return Parts(self.shape, symbol, self.top._real(), self.bottom._real(), self.limit.real)

    def transposed(self) -> Parts:
        if len(self.limit):
            raise ValueError(
                "a matrix with a limit 1 vᵀ has no quasi-Toeplitz transpose, since v 1ᵀ has rows "
                "that do not decay; multiply from the left instead, as in x @ A"
            )
        top, bottom = self.top._transposed(), self.bottom._transposed()
        return Parts(self.shape[::-1], self.symbol._transposed(), top, bottom)

    def flipped(self) -> Parts:
        """J A J, for a finite A."""
        rows, columns = self.shape
        return Parts(self.shape, self.symbol._flipped(columns - rows), self.bottom, self.top)

    def merged(self) -> Parts:
        """The same matrix with the whole correction in `top`."""
        if not self.bottom.rank:
            return self
        return Parts(self.shape, self.symbol, stacked([self.top, self.bottom._flipped(self.shape)]))

    def without_limit(self) -> Parts:
        return Parts(self.shape, self.symbol, self.top, self.bottom) if len(self.limit) else self

    def corner(self, shape: Shape = SEMI_INFINITE) -> Parts:
        """The symbol and the top corner, in a shape that has room for both."""
        return Parts(shape, self.symbol, self.top)

    def used_rows(self) -> Size:
        """The number of rows up to the last that can be nonzero."""
        if self.bottom.rank or len(self.limit):
            return self.shape[0]
        band = self.shape[1] - self.symbol.lowest * self.block_size if self.symbol._norm else 0
        return min(self.shape[0], max(band, self.top.shape[0]))


def clipped(symbol: Symbol, shape: Shape) -> Symbol:
    """Only the diagonals that a matrix of this shape has."""
    if 0 in shape:
        return symbol._zero()
    if symbol._m > 1:
        shape = in_blocks(shape[0], symbol._m), in_blocks(shape[1], symbol._m)
    return symbol._clipped(1 - shape[0], shape[1] - 1)


def limit_norm(limit: Array) -> float:
    """The largest absolute sum of one of its rows in the matrix."""
    return absolute_sum(limit) if limit.ndim == 1 else float(np.abs(limit).sum(axis=0).max())


def repeated_limit(limit: Array, m: int) -> Array:
    """For blocks of this size."""
    if not len(limit):
        return NO_LIMIT
    columns = limit.reshape(len(limit), -1)
    return limit if columns.shape[1] == m else np.tile(columns, m // columns.shape[1])


def in_common_blocks(*matrices: Parts) -> list[Parts]:
    m = math.lcm(*(A.block_size for A in matrices))
    return [A.reblocked(m) for A in matrices]


def require_whole_blocks(shape: Shape, m: int) -> None:
    if any(side < math.inf and side % m for side in shape):
        raise ValueError(
            f"the shape {shape_text(shape)} does not hold whole blocks of shape {(m, m)}; each "
            f"finite side must be a multiple of {m}"
        )


def identity(size: Size) -> Parts:
    return Parts((size, size), ONE if size else ZERO)


def corners_meet(top: tuple[int, int], bottom: tuple[int, int], shape: Shape) -> bool:
    """Whether corners with these supports share an entry."""
    return top[0] + bottom[0] > shape[0] and top[1] + bottom[1] > shape[1]


def ends(A: Parts) -> list[Parts]:
    """A square matrix as seen from each end, semi-infinite. Empty if the two are not far apart."""
    if not A.is_finite:
        return [A]
    extent = max(A.top.shape) + max(A.bottom.shape) + max(A.bandwidths)
    return [A.corner(), A.flipped().corner()] if 2 * extent < A.shape[0] else []


def shape_text(shape: Shape) -> str:
    return f"({shape[0]}, {shape[1]})"


def require_square(A: Parts, what: str) -> None:
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{what} needs a square matrix, got shape {shape_text(A.shape)}")


def require_finite_square(A: Parts, what: str) -> None:
    require_square(A, what)
    if not A.is_finite:
        raise ValueError(f"{what} needs a finite matrix, got shape {shape_text(A.shape)}")
