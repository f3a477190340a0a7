"""Matrices of low displacement rank: A - Z A Zᵀ = G Hᵀ, where Z shifts down by one row."""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from cqt._kernels.arrays import column_norms, gaussian, resized
from cqt._kernels.dense import QR, any_dtype, matmul, svd
from cqt._types import EPS, Array
from cqt.structured._cauchy import Kernel, eliminate


def shifted(X: Array) -> Array:
    """Z X."""
    return np.concatenate([np.zeros_like(X[:1]), X[:-1]])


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

    def __init__(self, G: Array, H: Array) -> None:
        self.G, self.H, self.n = G, H, len(G)
        self.dtype = np.result_type(G, H)

    @staticmethod
    def of_low_rank(U: Array, V: Array, n: int) -> Generators:
        U, V = resized(U, n), resized(V, n)
        return Generators(np.hstack([U, -shifted(U)]), np.hstack([V, shifted(V)]))

    def plus(self, other: Generators) -> Generators:
        return Generators(np.hstack([self.G, other.G]), np.hstack([self.H, other.H]))

    def transposed(self) -> Generators:
        return Generators(self.H, self.G)

    @functools.cached_property
    def _spectra(self) -> tuple[int, Array, Array]:
        size = scipy.fft.next_fast_len(2 * self.n, real=True)
        transform = scipy.fft.fft if self.dtype.kind == "c" else scipy.fft.rfft
        G, H = (transform(X.T, size, norm="forward") for X in (self.G, self.H.conj()))
        return size, G, H.conj()

    def multiply(self, X: Array) -> Array:
        return any_dtype(self._multiply, self.dtype.kind == "c")(X)

    def _multiply(self, X: Array) -> Array:
        size, lefts, rights = self._spectra
        fft = scipy.fft
        forward, back = (fft.fft, fft.ifft) if self.dtype.kind == "c" else (fft.rfft, fft.irfft)
        result = np.empty((X.shape[1], self.n), self.dtype)
        batch = max(2**17 // size, 1)
        for i in range(0, X.shape[1], batch):
            spectrum, total = forward(X.T[i : i + batch], size), 0
            for g, h in zip(lefts, rights, strict=True):
                total = total + g * forward(
                    back(h * spectrum, size, norm="forward")[:, : self.n], size
                )
            result[i : i + batch] = back(total, size, norm="forward")[:, : self.n]
        return result.T

    def norm(self) -> float:
        """An estimate of ‖A‖₂ from below."""
        X, transpose = gaussian(self.n, 1), self.transposed()
        for _ in range(4):
            Y = self.multiply(X / (column_norms(X) + 1e-323))
            X = transpose.multiply(Y.conj() / (column_norms(Y) + 1e-323)).conj()
        return float(column_norms(X)[0])

    def _cauchy_form(self) -> tuple[Array, Array, Kernel, Array]:
        """Generators and kernel of C = F A D F⁻¹, with F the Fourier matrix, and the diagonal D.

        Z₁ A - A Z₋₁ has low rank too, where Z₁ and Z₋₁ are the cyclic and anticyclic shifts, and
        the two transforms make those diagonal.
        """
        n, first, last = self.n, unit(self.n), unit(self.n, self.n - 1)
        columns = self.multiply(np.column_stack([first, last]))
        G = np.column_stack([-self.G, first, columns[:, 0] + shifted(columns[:, 1])])
        bottom_row = self.transposed().multiply(last[:, None])
        G, H = compressed(G, np.column_stack([shifted(self.H[::-1])[::-1], bottom_row, last]))
        twist = np.exp(1j * math.pi * np.arange(n) / n)[:, None]
        # The nodes are t[i] = w**i and s[j] = w**(j + 1/2), with w = exp(-2πi/n).
        half = -math.pi * (np.fft.fftfreq(n) + 0.5 / n)
        table = np.tile(0.5j * np.exp(-1j * half) / np.sin(half), 2)
        turns = twist**2

        def kernel(rows: Array, start: int, stop: int) -> Array:
            return sliding_window_view(table, stop - start)[(start - rows) % n] * turns[rows]

        return scipy.fft.fft(G, axis=0), scipy.fft.ifft(twist * H, axis=0), kernel, twist

    def pivoted(self, B: Array) -> Array:
        """A⁻¹ B by pivoted elimination, in O(n²)."""
        G, H, kernel, twist = self._cauchy_form()
        Y = eliminate(G, H, kernel, scipy.fft.fft(resized(B, self.n), axis=0))[0]
        X = twist * scipy.fft.ifft(Y, axis=0)
        return X if np.result_type(self.dtype, B).kind == "c" else X.real

    def slogdet(self) -> tuple[complex, float]:
        G, H, kernel, _ = self._cauchy_form()
        pivots = eliminate(G, H, kernel, np.zeros((self.n, 0)))[1]
        sign = np.prod(pivots / np.abs(pivots)) * (-1j) ** ((self.n - 1) % 4)
        sign = sign / abs(sign) if self.dtype.kind == "c" else np.sign(sign.real)
        return sign.item(), float(np.log(np.abs(pivots)).sum())
