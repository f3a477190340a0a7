"""Polynomials and the exponential of arrays, from products alone.

Products commute with any diagonal scaling, so graded entries and corners far from normal cost them
no digits. SciPy's `expm` solves a linear system, which there can cost all.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special

from cqt._errors import overflow
from cqt._kernels.dense import matmul
from cqt._types import Array

# Enough terms for a matrix whose powers grow at the rate 1, with room for a slow start.
_EXPM1 = np.append(0, 1 / scipy.special.factorial(np.arange(1, 25)))


def horner(
    coefficients: Array,
    X: Array,
    known: Sequence[Array] = (),
    times: Callable[[Array, Array], Array] = matmul,
) -> Array:
    """By the scheme of Paterson and Stockmeyer. `known` are X², X³, ..., if they are at hand."""
    width, powers = max(math.isqrt(len(coefficients)), len(known) + 1), [X, *known]
    while len(powers) < width:
        powers.append(times(powers[-1], X))
    dtype = np.result_type(X, coefficients)
    table, result = np.array([P.T for P in powers[:-1]]).reshape(width - 1, X.size), None
    for start in reversed(range(0, len(coefficients), width)):
        first, *others = coefficients[start : start + width]
        block = matmul(table[: len(others)].T, np.array(others, dtype)[:, None]).reshape(X.shape).T
        block[np.diag_indices(len(X))] += first
        result = block if result is None else np.add(block, times(result, powers[-1]), out=block)
    assert result is not None
    return result


def dense_exponential(X: Array) -> Array:
    """Scaling and squaring of the Taylor series.

    A diagonal entry near 1 is held as its difference from 1, so that the many squarings which a
    stiff part needs do not blur the rest.
    """
    shift = X.diagonal().mean() if np.ptp(X.diagonal()) == 0 else 0.0
    X = X - shift * np.eye(len(X))
    scale = 2.0 ** math.frexp(np.abs(X).sum(axis=0).max())[1]
    powers = [X := np.asfortranarray(X / scale)]
    for k in range(2, 6):
        powers.append(matmul(powers[k // 2 - 1], powers[k - k // 2 - 1]))
    # The rate at which the powers grow is well under the norm if the matrix is far from normal.
    growth = scale * max(float(np.abs(powers[k - 1]).sum(axis=0).max()) ** (1 / k) for k in (4, 5))
    squarings = max(math.ceil(math.log2(growth or 1)), 0, math.frexp(abs(shift.real) / 500)[1])
    factor = math.ldexp(scale, -squarings)
    for k, P in enumerate(powers):
        for _ in range(k + 1):  # a power of the factor alone could overflow
            P *= factor
    degree = 15 if growth < 0.25 else 25
    F, ones = horner(_EXPM1[:degree], powers[0], powers[1:]), np.ones(len(X))
    if shift:
        F, ones = (F + np.diag(ones)) * np.exp(shift * 2.0**-squarings), 0 * ones
    for _ in range(squarings):
        left = ones * (np.abs(F.diagonal() + 1) < 0.5)
        F[np.diag_indices(len(F))] += left
        ones = ones - left
        F, before = matmul(F, F), F
        if ones.any():
            F += (2 if ones.all() else ones[:, None] + ones) * before
        if not np.isfinite(F).all():
            raise overflow()
    F[np.diag_indices(len(F))] += ones
    return F


def cosine(X: Array) -> Array:
    plus = dense_exponential(1j * X)
    return (plus + dense_exponential(-1j * X)) / 2 if X.dtype.kind == "c" else plus.real.copy()


def sine(X: Array) -> Array:
    plus = dense_exponential(1j * X)
    return (plus - dense_exponential(-1j * X)) / 2j if X.dtype.kind == "c" else plus.imag.copy()
