"""Polynomials and the exponential of arrays, from products alone.

Products commute with any diagonal scaling, so graded entries and corners far from normal cost them
no digits. SciPy's `expm` solves a linear system, which there can cost all.
"""

import math

import numpy as np
import scipy.special

from cqt._errors import overflow
from cqt._kernels.dense import matmul
from cqt._types import Array

# Enough terms for a matrix whose powers grow at the rate 1, with room for a slow start.
_EXPM1 = np.append(0, 1 / scipy.special.factorial(np.arange(1, 25)))


def horner(coefficients: Array, X: Array) -> Array:
    """By the scheme of Paterson and Stockmeyer."""
    width = max(math.isqrt(len(coefficients)), 1)
    powers = [np.eye(len(X), dtype=X.dtype), X]
    for _ in range(width - 1):
        powers.append(matmul(powers[-1], X))
    result = None
    for start in reversed(range(0, len(coefficients), width)):
        terms = zip(coefficients[start : start + width], powers, strict=False)
        block = sum((c * P for c, P in terms), 0 * X)
        result = block if result is None else matmul(result, powers[width]) + block
    assert result is not None
    return result


def dense_exponential(X: Array) -> Array:
    """Scaling and squaring of the Taylor series.

    A diagonal entry near 1 is held as its difference from 1, so that the many squarings which a
    stiff part needs do not blur the rest.
    """
    shift = X.diagonal().mean() if np.ptp(X.diagonal()) == 0 else 0.0
    X = X - shift * np.eye(len(X))
    squarings = max(math.ceil(math.log2(_growth(X) or 1)), 0, math.frexp(abs(shift.real) / 500)[1])
    F, ones = horner(_EXPM1, X * 2.0**-squarings), np.ones(len(X))
    if shift:
        F, ones = (F + np.diag(ones)) * np.exp(shift * 2.0**-squarings), 0 * ones
    for _ in range(squarings):
        left = ones * (np.abs(F.diagonal() + 1) < 0.5)
        F, ones = F + np.diag(left), ones - left
        F = matmul(F, F) + (ones[:, None] + ones) * F
        if not np.isfinite(F).all():
            raise overflow()
    return F + np.diag(ones)


def _growth(X: Array) -> float:
    """The rate at which the powers grow, which far from normal is well under the norm."""
    scale = float(np.abs(X).sum(axis=0).max())
    square = matmul(X / (scale or 1), X / (scale or 1))
    fourth = matmul(square, square)
    powers = {4: fourth, 5: matmul(fourth, X / (scale or 1))}
    return scale * max(float(np.abs(P).sum(axis=0).max()) ** (1 / k) for k, P in powers.items())


def cosine(X: Array) -> Array:
    plus = dense_exponential(1j * X)
    return (plus + dense_exponential(-1j * X)) / 2 if X.dtype.kind == "c" else plus.real.copy()


def sine(X: Array) -> Array:
    plus = dense_exponential(1j * X)
    return (plus - dense_exponential(-1j * X)) / 2j if X.dtype.kind == "c" else plus.imag.copy()
