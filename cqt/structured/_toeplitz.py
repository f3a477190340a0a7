"""A finite Toeplitz matrix of numbers or blocks."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg

from cqt._inputs import as_array, as_terms, as_vector, is_array
from cqt._kernels.arrays import support
from cqt._kernels.banded import toeplitz_band
from cqt._kernels.block_series import as_stack, assembled, block_size, term_sizes, transposed_terms
from cqt._kernels.convolution import toeplitz_product
from cqt._kernels.dense import any_dtype
from cqt._kernels.refinement import System
from cqt._options import check_dense_size
from cqt._types import EPS, Array, Solve
from cqt.structured._displacement import Generators
from cqt.structured._grid import Convolution

# Up to this many diagonals of blocks, a product needs no FFT.
_DIRECT = 20
# An FFT leaves autocovariances whose c[0] is Hermitian only up to this.
ROUNDED_DIAGONAL = 2e-13


class Toeplitz:
    """With first column c and first row r, where r[0] = c[0]. They hold numbers or m x m blocks.

    `n` counts the columns of the assembled matrix.
    """

    def __init__(self, c: Array, r: Array) -> None:
        self.dtype, self.m = np.result_type(c, r), block_size(c)
        self.c, self.r = c.astype(self.dtype), np.concatenate([c[:1], r[1:]])
        self.n = len(r) * self.m

    @staticmethod
    def parse(c_or_cr: Any, *, square: bool = True, blocks: bool = False) -> Toeplitz:
        c, r = vector_pair(c_or_cr, as_terms if blocks else as_vector)
        r = transposed_terms(c).conj() if r is None else r
        if c.shape[1:] != r.shape[1:]:
            raise ValueError(
                f"c and r must have blocks of one size, got shapes {c.shape} and {r.shape}"
            )
        if square and len(c) != len(r):
            raise ValueError(
                f"the matrix must be square, but c has {len(c)} entries and r {len(r)}"
            )
        return Toeplitz(c, r)

    def transposed(self) -> Toeplitz:
        return Toeplitz(transposed_terms(self.r), transposed_terms(self.c))

    @functools.cached_property
    def is_hermitian(self) -> bool:
        """Up to rounding, of which a computed variance has more than the rest."""
        gaps = np.abs(self.c - transposed_terms(self.r).conj())
        peak = np.abs(self.c).max()
        return bool(
            gaps[0].max() <= ROUNDED_DIAGONAL * peak and gaps[1:].max(initial=0) <= 4 * EPS * peak
        )

    @functools.cached_property
    def band(self) -> tuple[Array, int]:
        """The diagonals from the lowest that is not zero to the highest, and how many are below."""
        below, above = (max(support(x), 1) - 1 for x in (self.c, self.r))
        return np.concatenate([self.c[below:0:-1], self.r[: above + 1]]), below

    @property
    def bandwidth(self) -> int:
        """The number of diagonals of the assembled matrix."""
        return (len(self.band[0]) + 1) * self.m - 1

    def band_form(self) -> tuple[Array, int]:
        """In the layout of `gbtrf`, and how many diagonals are below."""
        (diagonals, below), m = self.band, self.m
        columns = np.arange(m)
        # Entry k of a column lies in the block of this place among the diagonals, and in this row.
        places, rows = np.divmod(columns - np.arange(self.bandwidth)[:, None] + m - 1, m)
        lines = np.pad(as_stack(diagonals), [(1, 1), (0, 0), (0, 0)])[1 - places, rows, columns]
        return toeplitz_band(lines, below * m + m - 1, self.n), below * m + m - 1

    @functools.cached_property
    def grid(self) -> Convolution:
        return Convolution(as_stack(np.concatenate([self.r[:0:-1], self.c])), (len(self.c),))

    def multiply(self, X: Array) -> Array:
        diagonals, below = self.band
        if self.m > 1 and len(diagonals) > _DIRECT:
            return self.grid.multiply(X)
        return toeplitz_product(diagonals, -below, X, len(self.c) * self.m)

    @functools.cached_property
    def norm(self) -> float:
        """The norm of the circulant that holds the matrix, which bounds its own."""
        diagonals = self.band[0]
        size = scipy.fft.next_fast_len(
            len(diagonals) + min(self.n // self.m, 4 * len(diagonals)), real=True
        )
        return float(term_sizes(scipy.fft.fft(diagonals, size, axis=0)).max())

    def system(self) -> System:
        return System(self.multiply, self.norm, self.n)

    def generators(self) -> Generators:
        first, m = np.eye(self.n, self.m), self.m
        row = transposed_terms(self.r).reshape(-1, m) * (np.arange(self.n) >= m)[:, None]
        return Generators(np.hstack([self.c.reshape(-1, m), first]), np.hstack([first, row]), m)

    def toarray(self) -> Array:
        check_dense_size(len(self.c) * self.m, self.n, "the dense fallback")
        if self.m == 1:
            return scipy.linalg.toeplitz(self.c, self.r)
        return assembled(
            self.band[0][::-1], len(self.band[0]) - 1 - self.band[1], -1, self.n, self.n
        )

    def optimal_circulant(self) -> Array:
        """The eigenvalues of the circulant that is nearest in the Frobenius norm (T. Chan)."""
        share = np.arange(self.n) / self.n
        return scipy.fft.fft((1 - share) * self.c + share * np.roll(self.r[::-1], 1))


def vector_pair(
    c_or_cr: Any, parse: Callable[[Any, str], Array] = as_vector
) -> tuple[Array, Array | None]:
    if isinstance(c_or_cr, tuple) and len(c_or_cr) == 2 and all(map(is_array, c_or_cr)):
        return parse(c_or_cr[0], "c"), parse(c_or_cr[1], "r")
    return parse(c_or_cr, "c (or the tuple (c, r))"), None


def for_columns(solve: Solve, b: Any, rows: int) -> Array:
    """Apply `solve` to a checked right side of one or two dimensions."""
    B = as_array(b, "b")
    if B.ndim not in (1, 2) or len(B) != rows:
        raise ValueError(f"b must have {rows} rows, like the matrix; got shape {B.shape}")
    return solve(B) if B.ndim == 2 else solve(B[:, None])[:, 0]


def circulant_solver(eigenvalues: Array, is_complex: bool) -> Solve:
    n = len(eigenvalues)
    if is_complex:
        return lambda X: scipy.fft.ifft(scipy.fft.fft(X.T) / eigenvalues).T
    half = 1 / eigenvalues[: n // 2 + 1]
    return any_dtype(lambda X: scipy.fft.irfft(scipy.fft.rfft(X.T) * half, n).T, False)
