"""The Schur form, and Sylvester equations between triangular matrices."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from cqt._kernels.dense import matmul
from cqt._types import EPS, Array

# LAPACK's `trsyl` works entry by entry, so larger problems are halved down to this size.
_LEAF = 48


def balanced(X: Array) -> tuple[Array, Array]:
    """(B, d) with X = diag(d) B diag(d)⁻¹ exactly, and the rows of B as large as its columns.

    A matrix that this hardly shrinks is left alone, since undoing the scales can magnify errors.
    """
    gebal = lapack.zgebal if X.dtype.kind == "c" else lapack.dgebal
    B, _, _, scales, _ = gebal(X, scale=1, permute=0)
    return (B, scales) if 4 * np.abs(B).max() < np.abs(X).max() else (X, np.ones(len(X)))


class Schur:
    """X = D Q T Qᴴ D⁻¹, with T triangular, Q unitary, and a diagonal D that balances X.

    For a Hermitian X, T is diagonal and only `values` is set. `rounding` is the error of a
    well-conditioned eigenvalue; it is 0 where reordering X makes it triangular.
    """

    def __init__(self, X: Array, *, balance: bool = True) -> None:
        self.is_real, self.T, self.scales = X.dtype.kind != "c", None, np.ones(len(X))
        self._gain = 1.0
        if (np.abs(X - X.conj().T) <= 16 * EPS * np.abs(X)).all():
            driver = "evd" if len(X) > 1 else "ev"  # SciPy 1.13 gives the first too little room
            self.values, self.Q = scipy.linalg.eigh(X, driver=driver, check_finite=False)
        else:
            peak = np.abs(X).max()
            X, self.scales = balanced(X) if balance else (X, self.scales)
            self._gain = float(peak / np.abs(X).max())
            T, Q = scipy.linalg.schur(X, check_finite=False)
            self.T, self.Q = (
                scipy.linalg.rsf2csf(T, Q, check_finite=False) if self.is_real else (T, Q)
            )
            self.values = self.T.diagonal().copy()
        labels = connected_components(X != 0, connection="strong")[1]
        coupled = (labels[:, None] == labels) & (np.bincount(labels)[labels] > 1)
        self.rounding = 4 * EPS * len(X) ** 0.5 * float(np.abs(X * coupled).sum(axis=1).max())

    def triangle(self) -> Array:
        return np.diag(self.values + 0j) if self.T is None else self.T

    @staticmethod
    def apply(X: Array, function: Callable[[Schur], Array]) -> Array:
        """f(X), where `function` gives f(T), or the values of f if T is diagonal."""
        for balance in (True, False):
            form = Schur(X, balance=balance)
            F = function(form)
            F = matmul(form.Q * F if F.ndim == 1 else matmul(form.Q, F), form.Q.conj().T)
            restored = form.scales[:, None] * F / form.scales
            # Undoing the scales magnifies the errors, unless the result is graded as they are.
            errors = np.abs(F).max() * form.scales.max() / form.scales.min()
            if not errors > 10 * form._gain**2 * np.abs(restored).max():
                break
        return restored


def reordered(T: Array, first: Array) -> tuple[Array, Array]:
    """(S, Q) with T = Q S Qᴴ, where the eigenvalues marked `first` lead in S."""
    S, Q, *_ = lapack.ztrsen(first.astype(np.intc), T, np.eye(len(T), dtype=complex), job="N")
    return S, Q


def triangular_sylvester(S: Array, T: Array, C: Array, *, stein: bool = False) -> Array:
    """X with S X + X T = C, or with X - S X T = C, for complex upper triangular S and T."""
    n, m = C.shape
    solve = functools.partial(triangular_sylvester, stein=stein)
    if n > max(m, _LEAF):
        k = n // 2
        lower = solve(S[k:, k:], T, C[k:])
        known = matmul(S[:k, k:], -matmul(lower, T) if stein else lower)
        return np.vstack([solve(S[:k, :k], T, C[:k] - known), lower])
    if m > _LEAF:
        k = m // 2
        left = solve(S, T[:k, :k], C[:, :k])
        known = matmul(-matmul(S, left) if stein else left, T[:k, k:])
        return np.hstack([left, solve(S, T[k:, k:], C[:, k:] - known)])
    if not stein:
        X, scale, info = lapack.ztrsyl(S, T, C)
        # Otherwise LAPACK has moved eigenvalues that are close in norm, though they may be exact.
        if not info:
            return X / scale
    X, I = np.zeros((n, m), complex), np.eye(n)
    for j in range(m):
        known = matmul(X[:, :j], T[:j, j : j + 1])
        pencil, known = (I - T[j, j] * S, -matmul(S, known)) if stein else (S + T[j, j] * I, known)
        X[:, j], info = lapack.ztrtrs(pencil, C[:, j] - known[:, 0])
        if info:
            return np.full_like(X, np.inf)
    return X
