"""The coordinates in which a twisted circulant C is diagonal, and sums of its resolvents there."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft

from cqt._kernels.arrays import resized
from cqt._kernels.dense import matmul
from cqt._types import Array

# Complex entries of each work array, and of one that stays in the cache.
_BATCH, _CACHED = 2**20, 2**17


def _times_each(X: Array, diagonals: Array) -> Array:
    """diag(d) X for all rows d, side by side, in Fortran order."""
    return (diagonals[:, None] * X.T).reshape(-1, len(X)).T


class FourierSpace:
    """With factors U and V, each given in blocks. If all is real, half the coordinates will do."""

    def __init__(
        self, values: Array, twist: float, U: list[Array], V: list[Array], *, is_half: bool
    ) -> None:
        self.n, self.is_half = len(values), is_half
        self._values = values[: (self.n + 1) // 2] if is_half else values
        self._ramp = np.exp(1j * twist / self.n * np.arange(self.n))
        self._scales = np.full(len(self._values), ((1 + is_half) / self.n) ** 0.5)
        if is_half and self.n % 2:  # z = -1 is its own conjugate
            self._scales[-1] /= 2**0.5
        self.U, self.V = self._joined(U, False), self._joined(V, True)

    def _joined(self, blocks: list[Array], on_left: bool) -> Array:
        Y = np.empty((len(self._values), sum(X.shape[1] for X in blocks)), complex, order="F")
        done = 0
        for X in (B[:, k : k + 8] for B in blocks for k in range(0, B.shape[1], 8)):
            Y[:, done : (done := done + X.shape[1])] = self.coordinates(X, on_left=on_left)
        return Y

    def coordinates(self, X: Array, *, on_left: bool = False) -> Array:
        """Of columns; or of rows that stand on the left, given as columns."""
        rows = resized(X, self.n).T
        if on_left:
            rows = scipy.fft.ifft(rows * self._ramp, norm="forward", overwrite_x=True)
        else:
            rows = scipy.fft.fft(rows * self._ramp.conj(), overwrite_x=True)
        return np.multiply(rows[:, : len(self._scales)], self._scales, order="C").T

    def vectors(self, Y: Array, *, on_left: bool) -> Array:
        """The inverse of `coordinates`. It overwrites Y."""
        rows = np.multiply(Y.T, self._scales, out=Y.T)
        if on_left:
            rows = scipy.fft.fft(rows, self.n, overwrite_x=True)
        else:
            rows = scipy.fft.ifft(rows, self.n, norm="forward", overwrite_x=True)
        rows *= self._ramp.conj() if on_left else self._ramp
        return rows.real.T if self.is_half else rows.T

    def inner(self, V: Array, X: Array) -> Array:
        if not self.is_half:
            return matmul(V.T, X)
        if V.shape[1] > X.shape[1]:  # the conjugate is a copy
            return self.inner(X, V).T
        return matmul(V.T.conj().view(float), X.T.view(float).T)

    def combined(self, X: Array, coefficients: Array) -> Array:
        if not self.is_half:
            return matmul(X, coefficients)
        return matmul(X.T.view(float).T, coefficients).T.view(complex).T

    def diagonal(self, pole: Any, unit: Any) -> Array:
        """That of unit · (C - pole)⁻¹."""
        return unit / (self._values - pole)

    def solved(self, X: Array, poles: Array, units: Array) -> Iterator[tuple[slice, Array]]:
        """unit · (C - z)⁻¹ X for all poles z, side by side, in as many rows as the cache holds."""
        count = max(_CACHED // max(X.shape[1] * len(poles), 1), 256)
        count = len(X) if X.size * len(poles) <= _BATCH else count
        for rows in (slice(k, k + count) for k in range(0, len(X), count)):
            yield rows, _times_each(X[rows], units[:, None] / (self._values[rows] - poles[:, None]))


class ResolventSum:
    """Σ unit² (C - z)⁻¹ U K Vᵀ (C - z)⁻¹, over poles z and kernels K, on the first columns."""

    def __init__(self, space: FourierSpace, poles: Array, units: Array, kernels: Array) -> None:
        self._space, self._poles, self._units, self._kernels = space, poles, units, kernels
        is_small = space.U.size * len(poles) <= _BATCH
        self._held = [list(self._factor(k)) for k in (0, 1)] if is_small else None

    def _factor(self, side: int) -> Iterator[tuple[slice, Array]]:
        X = (self._space.U, self._space.V)[side][:, : self._kernels.shape[1]]
        return self._space.solved(X, self._poles, self._units)

    def times(self, X: Array, *, transposed: bool, rows: int, is_real: bool) -> Array:
        """The first rows of the product; with `is_real`, those of its real part."""
        Y = np.empty((rows, X.shape[1]), float if is_real else complex, order="F")
        count = max(2 * _BATCH // self._space.n, 1)
        for k in range(0, X.shape[1], count):
            piece = self._times(X[:, k : k + count], self._kernels, transposed)[:rows]
            Y[:, k : k + count] = piece.real if is_real else piece
        return Y

    def _times(self, X: Array, kernels: Array, transposed: bool) -> Array:
        space, r = self._space, kernels.shape[1]
        if space.is_half and X.dtype.kind == "c":
            real, imaginary = (self._times(P, kernels, transposed) for P in (X.real, X.imag))
            return real + 1j * imaginary
        if space.is_half and kernels.dtype.kind == "c":
            real, imaginary = (self._times(X, K, transposed) for K in (kernels.real, kernels.imag))
            return real + 1j * imaginary
        Z = space.coordinates(X, on_left=transposed)
        Y = np.zeros_like(Z)
        if self._held is None and 2 * r > X.shape[1]:  # it is less work to scale X than U and V
            left, right = (space.V, space.U) if transposed else (space.U, space.V)
            for pole, unit, K in zip(self._poles, self._units, kernels, strict=True):
                d = space.diagonal(pole, unit)[:, None]
                middle = matmul(K.T if transposed else K, space.inner(d * Z, right[:, :r]).T)
                Y += np.multiply(piece := space.combined(left[:, :r], middle), d, out=piece)
            return space.vectors(Y, on_left=transposed)
        sides = [
            self._held[k] if self._held else self._factor(k) for k in (transposed, not transposed)
        ]
        middle = functools.reduce(np.add, (space.inner(Z[rows], part) for rows, part in sides[1]))
        middle = middle.T.reshape(len(kernels), r, X.shape[1])
        K = kernels.swapaxes(1, 2) if transposed else kernels
        # NumPy's own threads would wake for larger ones.
        middle = K @ middle if r < 16 else np.array(list(map(matmul, K, middle)))
        for rows, part in sides[0]:
            Y[rows] = space.combined(part, middle.reshape(-1, X.shape[1]))
        return space.vectors(Y, on_left=transposed)
