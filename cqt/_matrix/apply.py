"""Products with arrays. An array stands for itself followed by zeros, going in and coming out."""

import numpy as np

from cqt._kernels.arrays import gaussian, padded_sum, resized, tail_sums
from cqt._kernels.block_series import as_stack, in_blocks, split_rows
from cqt._kernels.convolution import toeplitz_product
from cqt._matrix.parts import Parts, ends
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array, Size

# Of a longer matrix, only the ends are looked at where that is enough.
_LONG = 10_000


def toeplitz_times(symbol: Symbol, X: Array, rows: Size) -> Array:
    """T(symbol) X, for a matrix with that many rows."""
    reach = (-(-len(X) // symbol._m) - symbol._lowest) * symbol._m
    used = min(rows, reach) if symbol._norm and len(X) else 0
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
    if not len(A.limit):
        return result
    return padded_sum(result, A.limit_columns @ sums_of_blocks(X, A.block_size))


def sums_of_blocks(X: Array, m: int) -> Array:
    """1ᵀ X, where 1 is a stack of identities of size m."""
    return X.sum(axis=0, keepdims=True) if m == 1 else split_rows(X, m).sum(axis=0)


def is_hermitian(A: Parts, tol: float = 32 * EPS) -> bool:
    """Up to this share of its size, as a random vector shows. For a square matrix."""
    if len(A.limit):
        return False
    if A.is_finite and A.shape[0] > _LONG and (both := ends(A)):
        return all(is_hermitian(end, tol * A.size() / (end.size() or 1)) for end in both)
    x = gaussian(A.shape[0] if A.is_finite else max(A.top.shape) + A.block_size, 1)
    difference = padded_sum(times(A, x), -transpose_times(A, x).conj())
    return bool(np.abs(difference).max(initial=0) <= tol * A.size())


def row_sums(A: Parts) -> tuple[Array, Array]:
    """(c, w) with A 1 = 1 c + w, as if A had infinitely many columns and no bottom corner.

    1 is a stack of identities, so c is one block. The limit is left out.
    """
    a, m = A.symbol, A.block_size
    missing = -tail_sums(a._range(a.lowest, -1)[::-1]).reshape(-1, m)
    corner = A.top._times(np.tile(np.eye(m), (in_blocks(A.top.shape[1], m), 1)))
    return as_stack(a.coefficients).sum(axis=0), padded_sum(missing, corner)
