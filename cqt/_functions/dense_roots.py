"""Principal roots, powers and logarithms of arrays, from the Schur form.

SciPy's own warn instead of raising, take either side of the branch cut, and draw from NumPy's
global random state.
"""

import math

import numpy as np
import scipy.linalg

from cqt._errors import ConvergenceError, DomainError
from cqt._functions.dense_series import dense_exponential
from cqt._kernels.dense import matmul
from cqt._kernels.schur import Schur, reordered, triangular_sylvester
from cqt._options import current
from cqt._types import Array

# Gauss quadrature with this many nodes gives log(I + X) to rounding for ‖X‖ up to this radius.
_NODES, _RADIUS = 12, 0.5


def principal(X: Array, t: complex | None, noise: float) -> Array:
    """X**t, or log X for None. A power with a positive real part allows eigenvalues at 0.

    `noise` is the absolute error of the entries.
    """
    F = Schur.apply(X, lambda form: _of_schur_form(form, t, noise))
    return F.real.copy() if X.dtype.kind != "c" and not isinstance(t, complex) else F


def _of_schur_form(form: Schur, t: complex | None, noise: float) -> Array:
    values, zero = form.values, np.abs(form.values) <= form.rounding + noise
    if form.T is None:
        # A semidefinite matrix that was computed is so only up to the tolerance.
        zero |= (values < 0) & (values >= -10 * current().tol * np.abs(values).max())
    on_cut = (values.real < 0) & (np.abs(values.imag) <= form.rounding) & ~zero
    if on_cut.any() or (zero.any() and (t is None or t.real <= 0)):
        raise DomainError(f"it has the eigenvalue {values[on_cut].real.min(initial=0):.6g}")
    if form.T is None:
        safe = np.where(zero, 1, values)
        return np.log(safe) if t is None else np.where(zero, 0, safe**t)
    if zero.any():
        return _singular_power(form.T, zero, t, form.rounding + noise)
    return _triangular(form.T, t)


def _singular_power(T: Array, zero: Array, t: complex | None, rounding: float) -> Array:
    """With the zeros last, T = [[A, B], [0, 0]] has the power [[Aᵗ, Aᵗ A⁻¹ B], [0, 0]]."""
    (S, Q), k = reordered(T, ~zero), np.count_nonzero(~zero)
    if k < len(T) - 1 and np.abs(S[k:, k:]).max() > max(
        rounding, 1e-15 * np.abs(S[:k]).max(initial=0)
    ):
        raise DomainError("its eigenvalue 0 lacks a full set of eigenvectors")
    F = np.zeros_like(S)
    if k:
        F[:k, :k] = _triangular(S[:k, :k], t)
        F[:k, k:] = matmul(F[:k, :k], scipy.linalg.solve_triangular(S[:k, :k], S[:k, k:]))
    return matmul(matmul(Q, F), Q.conj().T)


def _triangular(T: Array, t: complex | None) -> Array:
    if t == 0.5:
        return _root(T)
    return _logarithm(T) if t is None else dense_exponential(t * _logarithm(T))


def _root(T: Array) -> Array:
    if len(T) == 1:
        return np.sqrt(T)
    k, U = len(T) // 2, np.zeros_like(T)
    U[:k, :k], U[k:, k:] = _root(T[:k, :k]), _root(T[k:, k:])
    U[:k, k:] = triangular_sylvester(U[:k, :k], U[k:, k:], T[:k, k:])
    return U


def _logarithm(T: Array) -> Array:
    """Inverse scaling and squaring. The diagonal of T - I is taken without cancelling."""
    logs, I = np.log(T.diagonal()), np.eye(len(T))
    for roots in range(1100):
        X = T.copy()
        np.fill_diagonal(X, np.expm1(logs * 2.0**-roots))
        radius = float(np.abs(X).sum(axis=1).max())
        if not _RADIUS < radius < math.inf:
            break
        T = _root(T)
    if not radius <= _RADIUS:
        raise ConvergenceError("repeated square roots do not approach the identity")
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    terms = (scipy.linalg.solve_triangular(I + (x + 1) / 2 * X, X) for x in nodes)
    return sum((w * Y for w, Y in zip(weights, terms, strict=True)), 0 * X) * 2.0 ** (roots - 1)
