"""Matrices of low displacement rank: A - Z A Zᵀ = G Hᵀ, where Z shifts down by one block."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from cqt._kernels.arrays import resized
from cqt._kernels.dense import QR, any_dtype, matmul, svd
from cqt._kernels.determinants import Determinant, product_of
from cqt._kernels.refinement import norm_from_below
from cqt._types import EPS, Array
from cqt.structured._cauchy import Kernel, eliminate


def shifted(X: Array, m: int = 1) -> Array:
    """Z X, for blocks of m rows."""
    return np.concatenate([np.zeros_like(X[:m]), X[:-m]])


def unit(n: int, k: int = 0) -> Array:
    return np.eye(1, n, k)[0]


def compressed(G: Array, H: Array) -> tuple[Array, Array]:
    """Generators of the same G Hᵀ with no more columns than its rank, and at least one."""
    left, right = QR(G), QR(H)
    W, sizes, Z = svd(matmul(left.R, right.R.T))
    rank = max(np.count_nonzero(sizes > 2 * EPS * sizes[0]), 1)
    return left.expand(W[:, :rank]), right.expand(Z[:, :rank] * sizes[:rank])


class Generators:
    """A = Σ L(g) L(h)ᵀ over the columns g of G and h of H; L(x) is lower triangular Toeplitz."""

    def __init__(self, G: Array, H: Array, m: int = 1) -> None:
        self.G, self.H, self.n, self.m = G, H, len(G), m
        self.dtype = np.result_type(G, H)

    @staticmethod
    def of_low_rank(U: Array, V: Array, n: int, m: int) -> Generators:
        U, V = resized(U, n), resized(V, n)
        return Generators(np.hstack([U, -shifted(U, m)]), np.hstack([V, shifted(V, m)]), m)

    def plus(self, other: Generators) -> Generators:
        return Generators(np.hstack([self.G, other.G]), np.hstack([self.H, other.H]), self.m)

    def transposed(self) -> Generators:
        return Generators(self.H, self.G, self.m)

    def _lines(self, X: Array) -> Array:
        """For each column and each row of a block, its entries from block to block."""
        return X.T.reshape(X.shape[1], -1, self.m).swapaxes(1, 2)

    @functools.cached_property
    def _spectra(self) -> tuple[int, Array, Array]:
        size = scipy.fft.next_fast_len(2 * self.n // self.m, real=True)
        transform = scipy.fft.fft if self.dtype.kind == "c" else scipy.fft.rfft
        G, H = (transform(self._lines(X), size, norm="forward") for X in (self.G, self.H.conj()))
        return size, G, H.conj()

    def multiply(self, X: Array) -> Array:
        return any_dtype(self._multiply, self.dtype.kind == "c")(X)

    def _multiply(self, X: Array) -> Array:
        size, lefts, rights = self._spectra
        fft = scipy.fft
        forward, back = (fft.fft, fft.ifft) if self.dtype.kind == "c" else (fft.rfft, fft.irfft)
        result, count = np.empty(X.shape, self.dtype, order="F"), self.n // self.m
        batch = max(2**17 // (size * self.m), 1)
        for i in range(0, X.shape[1], batch):
            spectrum, total = forward(self._lines(X[:, i : i + batch]), size), 0
            for g, h in zip(lefts, rights, strict=True):
                inner = h * spectrum if self.m == 1 else (h * spectrum).sum(axis=1, keepdims=True)
                total = total + g * forward(back(inner, size, norm="forward")[..., :count], size)
            lines = back(total, size, norm="forward")[..., :count]
            result[:, i : i + batch] = lines.T.reshape(self.n, -1)
        return result

    def norm(self) -> float:
        """An estimate of ‖A‖₂ from below."""
        return norm_from_below(self.multiply, self.transposed().multiply, self.n, 4)

    def _cauchy_form(self) -> tuple[Array, Array, Kernel, Array]:
        """Generators and kernel of C = F A D F⁻¹, with F the Fourier matrix, and the diagonal D.

        Z₁ A - A Z₋₁ has low rank too, where Z₁ and Z₋₁ are the cyclic and anticyclic shifts, and
        the two transforms make those diagonal.
        """
        n, m, count = self.n, self.m, self.n // self.m
        first, last = np.eye(n, m), np.eye(n, m, m - n)
        columns = self.multiply(np.hstack([first, last]))
        G = np.hstack([-self.G, first, columns[:, :m] + shifted(columns[:, m:], m)])
        bottom_row = self.transposed().multiply(last)
        G, H = compressed(G, np.hstack([shifted(self.H[::-1], m)[::-1], bottom_row, last]))
        twist = np.exp(1j * math.pi * np.arange(count) / count).repeat(m)[:, None]
        # The nodes of block i are t[i] = w**i and s[i] = w**(i + 1/2), with w = exp(-2πi / count).
        half = -math.pi * (np.fft.fftfreq(count) + 0.5 / count)
        table = np.tile((0.5j * np.exp(-1j * half) / np.sin(half)).repeat(m), 2)
        turns = twist**2

        def kernel(rows: Array, start: int, stop: int) -> Array:
            windows = sliding_window_view(table, stop - start)
            return windows[(start - rows // m * m) % n] * turns[rows]

        return (
            self._across(scipy.fft.fft, G),
            self._across(scipy.fft.ifft, twist * H),
            kernel,
            twist,
        )

    def _across(self, transform: Callable[..., Array], X: Array) -> Array:
        """From block to block."""
        return transform(X.reshape(self.n // self.m, -1), axis=0).reshape(X.shape)

    def pivoted(self, B: Array) -> Array:
        """A⁻¹ B by pivoted elimination, in O(n²)."""
        G, H, kernel, twist = self._cauchy_form()
        Y = eliminate(G, H, kernel, self._across(scipy.fft.fft, resized(B, self.n)))[0]
        X = twist * self._across(scipy.fft.ifft, Y)
        return X if np.result_type(self.dtype, B).kind == "c" else X.real

    def slogdet(self) -> Determinant:
        G, H, kernel, _ = self._cauchy_form()
        sign, logarithm = product_of(eliminate(G, H, kernel, np.zeros((self.n, 0)))[1])
        sign *= (-1j) ** ((self.n - self.m) % 4)
        return sign if self.dtype.kind == "c" else float(np.sign(sign.real)), logarithm
