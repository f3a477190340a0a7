"""Products with arrays. An array stands for itself followed by zeros, going in and coming out."""

import numpy as np

from cqt._kernels.arrays import gaussian, padded_sum, resized, tail_sums
from cqt._kernels.convolution import toeplitz_product
from cqt._matrix.parts import Parts
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array, Size


def toeplitz_times(symbol: Symbol, X: Array, rows: Size) -> Array:
    """T(symbol) X, for a matrix with that many rows."""
    used = min(rows, len(X) - symbol.lowest) if symbol._norm and len(X) else 0
    return toeplitz_product(symbol.coefficients, symbol.lowest, X, used)


def times(A: Parts, X: Array) -> Array:
    """A X, leaving out the limit."""
    rows, columns = A.shape
    terms = [toeplitz_times(A.symbol, X, rows)]
    if A.top.rank:
        terms.append(A.top._times(X))
    if A.bottom.rank and len(X) + A.bottom.shape[1] > columns:
        terms.append(resized(A.bottom._times(resized(X, columns)[::-1]), rows)[::-1])
    return padded_sum(*terms) if len(terms) > 1 else terms[0]


def transpose_times(A: Parts, X: Array) -> Array:
    """Aᵀ X, with the limit."""
    result = times(A.without_limit().transposed(), X)
    return padded_sum(result, np.outer(A.limit, X.sum(axis=0))) if len(A.limit) else result


def is_hermitian(A: Parts) -> bool:
    """Up to rounding, as a random vector shows. For a finite square matrix."""
    x = gaussian(A.shape[0], 1)
    difference = padded_sum(times(A, x), -transpose_times(A, x).conj())
    return bool(np.abs(difference).max(initial=0) <= 32 * EPS * A.size())


def row_sums(A: Parts) -> tuple[complex, Array]:
    """(c, w) with A 1 = c 1 + w, as if A had infinitely many columns and no bottom corner."""
    missing = -tail_sums(A.symbol._range(A.symbol.lowest, -1)[::-1])
    corner = A.top._times(np.ones((A.top.shape[1], 1)))[:, 0]
    return A.symbol._at_one() + A.limit.sum(), padded_sum(missing, corner)
