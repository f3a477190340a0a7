"""Convolution on a grid of any dimension, and the fast transforms that nearly invert it."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import scipy.fft

from cqt._errors import SingularError
from cqt._kernels.block_series import term_sizes
from cqt._kernels.dense import any_dtype, inverses
from cqt._options import check_dense_size
from cqt._types import EPS, Array, Solve


def sine_window(n: int, power: int = 1) -> Array:
    """The autocorrelation of a power of half a sine wave on n points, at the lags from 0 on."""
    wave = np.sin(math.pi * np.arange(1, n + 1) / (n + 1)) ** power
    lags = scipy.fft.irfft(
        np.abs(scipy.fft.rfft(wave, size := scipy.fft.next_fast_len(2 * n, True))) ** 2, size
    )
    return lags[:n] / lags[0]


class Convolution:
    """Block (i, j) is kernel[centre + i - j]. The kernel has odd sides, and two axes for a block.

    Columns are flat. Inside, they are *fields*, indexed by column, row of the block, and the grid.
    """

    def __init__(self, kernel: Array, grid: tuple[int, ...]) -> None:
        excess = [max(k // 2 - n + 1, 0) for k, n in zip(kernel.shape, grid, strict=False)]
        self.kernel = kernel[tuple(slice(k, -k or None) for k in excess)]
        self.grid, self.m, self.is_complex = grid, kernel.shape[-1], kernel.dtype.kind == "c"
        self.n, self.reach = self.m * math.prod(grid), [k // 2 for k in self.kernel.shape[:-2]]
        self._axes = tuple(range(-len(grid), 0))
        self._padded = [
            scipy.fft.next_fast_len(n + k, True) for n, k in zip(grid, self.reach, strict=True)
        ]
        check_dense_size(math.prod(self._padded), self.m**2, "the transform of the kernel")

    def adjoint(self) -> Convolution:
        return Convolution(
            np.flip(self.kernel, tuple(range(len(self.grid)))).swapaxes(-1, -2).conj(), self.grid
        )

    def _is_kernel(self, other: Array) -> bool:
        return bool(np.abs(self.kernel - other).max() <= 16 * EPS * np.abs(self.kernel).max())

    @functools.cached_property
    def is_hermitian(self) -> bool:
        return self._is_kernel(self.adjoint().kernel)

    def _symbol(self, kernel: Array, sizes: list[int]) -> Array:
        """On a periodic grid, after the two axes of a block. A real kernel gets only half of it."""
        wrapped = np.zeros((self.m, self.m, *sizes), kernel.dtype)
        places: Any = np.ix_(
            *(np.arange(-k, k + 1) % n for k, n in zip(self.reach, sizes, strict=True))
        )
        wrapped[(..., *places)] = np.moveaxis(kernel, (-2, -1), (0, 1))
        return (scipy.fft.fftn if self.is_complex else scipy.fft.rfftn)(wrapped, axes=self._axes)

    @functools.cached_property
    def _spectrum(self) -> Array:
        return self._symbol(self.kernel, self._padded)

    @functools.cached_property
    def norm(self) -> float:
        """A bound of the 2-norm."""
        return float(term_sizes(self._spectrum.reshape(self.m, self.m, -1).T).max())

    def _fields(self, X: Array) -> Array:
        return np.moveaxis(X.T.reshape(X.shape[1], *self.grid, self.m), -1, 1)

    def _columns(self, fields: Array) -> Array:
        return np.moveaxis(fields, 1, -1).reshape(len(fields), self.n).T

    def _filtered(self, spectrum: Array, X: Array) -> Array:
        """Axis by axis, so that no transform is spent on lines of padding."""
        fft, Y = scipy.fft, np.ascontiguousarray(self._fields(X))
        forward, back = (fft.fft, fft.ifft) if self.is_complex else (fft.rfft, fft.irfft)
        Y = forward(Y, self._padded[-1])
        for axis in self._axes[-2::-1]:
            Y = fft.fft(Y, self._padded[axis], axis, overwrite_x=True)
        Y = _blockwise(spectrum, Y)
        for axis in self._axes[:-1]:
            kept: Any = (..., slice(self.grid[axis])) + (slice(None),) * (-axis - 1)
            Y = fft.ifft(Y, axis=axis, overwrite_x=True)[kept]
        return self._columns(back(Y, self._padded[-1])[..., : self.grid[-1]])

    def multiply(self, X: Array) -> Array:
        return any_dtype(functools.partial(self._filtered, self._spectrum), self.is_complex)(X)

    def preconditioner(self) -> Solve:
        """The inverse of the symbol, smoothed by a window that keeps a definite one definite.

        An even kernel is mirrored at the edges. The mirror keeps the sign if the kernel smooths,
        as a covariance does, and changes it if the kernel differentiates. Any other kernel is
        inverted on the padded grid.
        """
        kernel = self.kernel
        for axis, (n, k) in enumerate(zip(self.grid, self.reach, strict=True)):
            window = sine_window(n)[np.abs(np.arange(-k, k + 1))]
            kernel = kernel * window.reshape(-1, *[1] * (kernel.ndim - 1 - axis))
        if not all(self._is_kernel(np.flip(self.kernel, axis)) for axis in range(len(self.grid))):
            inverse = _inverted(self._symbol(kernel, self._padded))
            return any_dtype(functools.partial(self._filtered, inverse), self.is_complex)
        symbol = self._symbol(kernel, [2 * n for n in self.grid])
        symbol = symbol if self.is_complex else symbol.real
        lowest, highest = (
            np.abs(symbol[(..., *k)]).sum() for k in ([0] * len(self.grid), self.grid)
        )
        first = int(lowest < highest)
        forward, back = [(scipy.fft.dctn, scipy.fft.idctn), (scipy.fft.dstn, scipy.fft.idstn)][
            first
        ]
        kept: Any = ..., *(slice(first, first + n) for n in self.grid)
        inverse = _inverted(symbol[kept])
        return lambda X: self._columns(
            back(_blockwise(inverse, forward(self._fields(X), axes=self._axes)), axes=self._axes)
        )

    def damped_inverse(self, damp: float) -> Solve:
        """Of ``Tᴴ T + damp²`` on the padded grid, as a preconditioner."""
        S = self._spectrum
        normal = np.einsum("ki...,kj...->ij...", S.conj(), S)
        normal[np.arange(self.m), np.arange(self.m)] += damp**2
        return any_dtype(functools.partial(self._filtered, _inverted(normal)), self.is_complex)

    def toarray(self) -> Array:
        check_dense_size(self.n, self.n, "the dense matrix")
        pads = [(n - 1 - k,) * 2 for n, k in zip(self.grid, self.reach, strict=True)]
        kernel = np.pad(self.kernel, [*pads, (0, 0), (0, 0)])
        places = np.ravel_multi_index(tuple(np.indices(self.grid)), kernel.shape[:-2]).ravel()
        blocks = kernel.reshape(-1, self.m, self.m)[places[-1] + places[:, None] - places]
        return blocks.swapaxes(1, 2).reshape(self.n, self.n)


def _blockwise(symbol: Array, fields: Array) -> Array:
    total = np.multiply(symbol[:, 0], fields[:, :1], order="C")
    for k in range(1, len(symbol)):
        total += symbol[:, k] * fields[:, k : k + 1]
    return total


def _inverted(symbol: Array) -> Array:
    """A value that is singular to rounding is left alone by the preconditioner."""
    blocks = np.moveaxis(symbol, (0, 1), (-2, -1)).reshape(-1, *symbol.shape[:2])
    if not (peak := np.abs(blocks).max()):
        raise SingularError("the matrix is zero")
    with np.errstate(all="ignore"):
        X = 1 / blocks if len(symbol) == 1 else inverses(blocks)
        X[~(np.abs(X).max(axis=(1, 2)) * peak * EPS < 0.1)] = np.eye(len(symbol)) / peak
    return np.ascontiguousarray(X.transpose(1, 2, 0)).reshape(symbol.shape)
