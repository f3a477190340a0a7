"""The coordinates in which a twisted circulant C is diagonal, and sums of its resolvents there."""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from cqt._kernels.arrays import resized
from cqt._kernels.dense import matmul
from cqt._types import Array

# Complex entries of each work array.
_BATCH = 2**21


def _times_each(X: Array, diagonals: Array) -> Array:
    """diag(d) X for all rows d, side by side, in Fortran order."""
    return (diagonals[:, None] * X.T).reshape(-1, len(X)).T


class FourierSpace:
    """With the factors U and V of an update. If all is real, half of the coordinates are enough."""

    def __init__(self, values: Array, twist: float, U: Array, V: Array, *, is_half: bool) -> None:
        self.n, self.is_half = len(values), is_half
        self._values = values[: (self.n + 1) // 2] if is_half else values
        self._ramp = np.exp(1j * twist / self.n * np.arange(self.n))
        self._scales = np.full(len(self._values), ((1 + is_half) / self.n) ** 0.5)
        if is_half and self.n % 2:  # z = -1 is its own conjugate
            self._scales[-1] /= 2**0.5
        self.U, self.V = self.coordinates(U), self.coordinates(V, on_left=True)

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
        return matmul(V.T.conj().view(float), X.T.view(float).T)

    def combined(self, X: Array, coefficients: Array) -> Array:
        if not self.is_half:
            return matmul(X, coefficients)
        return matmul(X.T.view(float).T, coefficients).T.view(complex).T

    def solved(self, X: Array, poles: Array, units: Array) -> Iterator[Array]:
        """unit · (C - z)⁻¹ X for all poles z, side by side, a batch at a time."""
        count = max(_BATCH // max(X.size, 1), 1)
        for k in range(0, len(poles), count):
            part = slice(k, k + count)
            yield _times_each(X, units[part, None] / (self._values - poles[part, None]))


class ResolventSum:
    """Σ unit² (C - z)⁻¹ U K Vᵀ (C - z)⁻¹, over the poles z with their kernels K."""

    def __init__(self, space: FourierSpace, poles: Array, units: Array, kernels: Array) -> None:
        self._space, self._poles, self._units, self._kernels = space, poles, units, kernels
        is_small = space.U.size * len(poles) <= _BATCH
        self._held = list(self._factors()) if is_small else None

    def _factors(self) -> Iterator[tuple[Array, Array]]:
        space = self._space
        left, right = (space.solved(X, self._poles, self._units) for X in (space.U, space.V))
        return zip(left, right, strict=True)

    def times(self, X: Array, *, transposed: bool, rows: int, is_real: bool) -> Array:
        """The first rows of the product; with `is_real`, those of its real part."""
        Y = np.empty((rows, X.shape[1]), float if is_real else complex, order="F")
        count = max(_BATCH // self._space.n, 1)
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
        Z, done = space.coordinates(X, on_left=transposed), 0
        Y = np.zeros_like(Z)
        for factors in self._held or self._factors():
            left, right = factors[::-1] if transposed else factors
            K = kernels[done : (done := done + left.shape[1] // r)]
            middle = space.inner(Z, right).T.reshape(len(K), r, X.shape[1])
            middle = (K.swapaxes(1, 2) if transposed else K) @ middle
            Y += space.combined(left, middle.reshape(-1, X.shape[1]))
        return space.vectors(Y, on_left=transposed)
