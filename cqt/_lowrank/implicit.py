"""Terms of a correction that are applied by FFT and never formed while they are large.

Their private methods mirror those of `LowRank`, so that a sum can hold terms of every kind.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cqt._kernels.arrays import resized
from cqt._kernels.block_series import block_size, term_sizes, total_size, transposed_terms
from cqt._kernels.convolution import hankel_block, hankel_product
from cqt._lowrank.factored import LowRank, from_block
from cqt._options import check_dense_size
from cqt._types import Array, Shape, Solve

_WORTH_CROPPING = 24


class HankelProduct(NamedTuple):
    """The leading block of H(left) H(right), where H(h)[i, j] = h[i + j].

    The terms of h may be blocks. `block` and `rank` count entries.
    """

    left: Array
    right: Array
    block: tuple[int, int]
    rank: int  # the inner dimension
    frame: Shape | None = None  # if set, the block is flipped into the far corner of this shape

    @property
    def shape(self) -> tuple[int, int]:
        return self.frame or self.block

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.left, self.right)

    def bound(self) -> float:
        """An upper bound of the 2-norm."""
        return total_size(self.left) * total_size(self.right)

    def cropped(self, allowance: float) -> HankelProduct:
        """Less the rows, columns and inner terms that weigh `allowance` at most, in all."""
        if max(self.block) <= _WORTH_CROPPING:
            return self
        left, right = term_sizes(self.left[::-1]).cumsum(), term_sizes(self.right[::-1]).cumsum()
        if self.left.ndim > 1:  # one weight for each row
            left, right = (x.repeat(block_size(self.left)) for x in (left, right))
        share, k = allowance / 3, self.rank
        rows = min(self.block[0], len(left) - int((left * right[-1]).searchsorted(share, "right")))
        columns = min(
            self.block[1], len(right) - int((right * left[-1]).searchsorted(share, "right"))
        )
        rank = k and k - int((left[-k:] * right[-k:]).searchsorted(share, "right"))
        return HankelProduct(self.left, self.right, (rows, columns), rank, self.frame)

    def factored(self) -> LowRank:
        rows, columns = self.block
        check_dense_size(max(rows, columns), self.rank, "a Hankel product of full rank")
        U = hankel_block(self.left, rows, self.rank)
        V = hankel_block(transposed_terms(self.right), columns, self.rank)
        return LowRank._of(U, V)._flipped(self.frame) if self.frame else LowRank._of(U, V)

    def _add_to(self, X: Array) -> None:
        """In O(n²): each entry is the next on its diagonal, plus one product."""
        if self.left.ndim > 1:
            self.factored()._add_to(X)
            return
        (rows, columns), target = self.block, X[: self.shape[0], : self.shape[1]]
        target = target[::-1, ::-1] if self.frame else target
        sums = np.zeros(len(self.left) + len(self.right), np.result_type(self.left, self.right))
        for i in reversed(range(len(self.left))):
            start = len(self.left) - i
            sums[start : start + len(self.right)] += self.left[i] * self.right
            if i < rows:
                target[i, :columns] += sums[start : start + columns]

    def _times(self, X: Array) -> Array:
        if self.frame:
            X = resized(X, self.frame[1])[::-1]
        middle = hankel_product(self.right, X[: self.block[1]], self.rank)
        result = hankel_product(self.left, middle, self.block[0])
        return resized(result, self.frame[0])[::-1] if self.frame else result

    def _transposed(self) -> HankelProduct:
        frame = self.frame and self.frame[::-1]
        left, right = transposed_terms(self.right), transposed_terms(self.left)
        return HankelProduct(left, right, self.block[::-1], self.rank, frame)

    def _flipped(self, shape: Shape) -> HankelProduct:
        return self._replace(frame=shape)


class Operator(NamedTuple):
    """A matrix of at most this rank, known by its products and those of its transpose."""

    times: Solve
    transpose_times: Solve
    shape: tuple[int, int]
    rank: int
    dtype: np.dtype
    likely_rank: int = 0

    @staticmethod
    def of(E: LowRank) -> Operator:
        """So that its rank is searched for from below."""
        return Operator(E._times, E._transposed()._times, E.shape, E.rank, E.dtype)

    def cropped(self, allowance: float) -> Operator:
        return self

    def factored(self) -> LowRank:
        check_dense_size(*self.shape, "a correction of full rank")
        return from_block(self.times(np.eye(self.shape[1], order="F")))

    def _add_to(self, X: Array) -> None:
        self.factored()._add_to(X)

    def _times(self, X: Array) -> Array:
        return self.times(X[: self.shape[1]])

    def _transposed(self) -> Operator:
        return self._replace(
            times=self.transpose_times, transpose_times=self.times, shape=self.shape[::-1]
        )

    def _flipped(self, shape: Shape) -> LowRank:
        return self.factored()._flipped(shape)


class HankelBlock(NamedTuple):
    """The leading block of H[i, j] = h[i + j]. With its rows reversed, it is a Toeplitz matrix."""

    h: Array
    shape: tuple[int, int]
    reverse_rows: bool = False
    reverse_columns: bool = False

    @property
    def rank(self) -> int:
        return min(self.shape)

    def cropped(self, allowance: float) -> HankelBlock:
        return self

    def factored(self) -> LowRank:
        if self.shape[0] < self.shape[1]:
            return self._transposed().factored()._transposed()
        check_dense_size(*self.shape, "a correction of full rank")
        return LowRank._of(self._entries().copy("F"), np.eye(self.rank, order="F"))

    def _entries(self) -> Array:
        if self.h.ndim > 1:
            view = hankel_block(self.h, *self.shape)
        else:
            line = resized(self.h, sum(self.shape) - 1)
            view = np.lib.stride_tricks.sliding_window_view(line, self.shape[1])
        return view[:: -1 if self.reverse_rows else 1, :: -1 if self.reverse_columns else 1]

    def _add_to(self, X: Array) -> None:
        X[: self.shape[0], : self.shape[1]] += self._entries()

    @property
    def dtype(self) -> np.dtype:
        return self.h.dtype

    def _times(self, X: Array) -> Array:
        X = resized(X, self.shape[1])
        result = hankel_product(self.h, X[::-1] if self.reverse_columns else X, self.shape[0])
        return result[::-1] if self.reverse_rows else result

    def _transposed(self) -> HankelBlock:
        h = transposed_terms(self.h)
        return HankelBlock(h, self.shape[::-1], self.reverse_columns, self.reverse_rows)

    def _flipped(self, shape: Shape) -> LowRank:
        return self.factored()._flipped(shape)


def toeplitz_term(diagonals: Array, shape: tuple[int, int]) -> HankelBlock:
    """From all its diagonals, the lowest first."""
    h = diagonals if diagonals.ndim == 1 else diagonals[:, ::-1]
    return HankelBlock(h, shape, reverse_rows=True)
