"""Triangular factorizations of Hermitian matrices from their generators, in O(n²)."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import SingularError
from cqt._inputs import as_matrix, as_vector
from cqt._kernels.arrays import column_norms, gaussian
from cqt._options import check_dense_size
from cqt._residuals import check_residual
from cqt._types import Array, quiet_underflow
from cqt.structured._displacement import Generators, unit
from cqt.structured._toeplitz import Toeplitz

# An FFT leaves autocovariances with an imaginary part of a few roundings in c[0].
_ROUNDED_DIAGONAL = 1e-13


def _gathered(block: Array) -> Array:
    """A unitary mix of the rows after which the first column is (its length, 0, ...)."""
    if len(block) > 1:
        return np.linalg.qr(block[:, :1], mode="complete")[0].conj().T @ block
    return block


def schur_steps(positive: Array, negative: Array) -> Iterator[tuple[int, Array, complex]]:
    """The generalized Schur algorithm for R - Z R Zᴴ = Pᵀ conj(P) - Nᵀ conj(N).

    For each order it yields the sign of the pivot, the column of the factor from the diagonal
    down, and the reflection coefficient. It stops early at a singular leading minor. The hyperbolic
    rotation is in the mixed form, which is stable (Bojanczyk, Brent, de Hoog and Sweet).
    """
    dtype = np.result_type(positive, negative)
    blocks = [positive.astype(dtype), negative.astype(dtype)]
    for _ in range(positive.shape[1]):
        blocks = [_gathered(block) for block in blocks]
        side = int(abs(blocks[1][0, 0]) > abs(blocks[0][0, 0]))
        u, v = blocks[side][0], blocks[1 - side][0]
        if not abs(u[0]) > abs(v[0]):
            return
        u = u * (abs(u[0]) / u[0])
        rho = v[0] / u[0].real
        cosine = math.sqrt((1 - abs(rho)) * (1 + abs(rho)))
        if not cosine:
            return
        u = (u - np.conj(rho) * v) / cosine
        v[:] = cosine * v - rho * u
        yield 1 - 2 * side, u, rho
        blocks = [block[:, 1:] for block in blocks]
        blocks[side][0] = u[:-1]


def hermitian_column(c: ArrayLike) -> Array:
    column = as_vector(c, "c")
    if abs(column[0].imag) > _ROUNDED_DIAGONAL * np.abs(column).max():
        raise ValueError(f"a Hermitian matrix has a real diagonal, but c[0] is {column[0]}")
    return np.append(column[0].real, column[1:])


def toeplitz_steps(c: Array) -> Iterator[tuple[int, Array, complex]]:
    if not c[0]:
        return iter(())
    g = c[None] / math.sqrt(abs(c[0]))
    pair = g, g * (1 - unit(len(c)))
    return schur_steps(*pair[:: 1 if c[0].real > 0 else -1])


def definite(
    steps: Iterator[tuple[int, Array, complex]], n: int
) -> Iterator[tuple[Array, complex]]:
    for order in range(1, n + 1):
        sign, column, rho = next(steps, (0, np.zeros(0), 0))
        if sign <= 0:
            raise _not_definite(order)
        yield column, rho


def _not_definite(order: int) -> SingularError:
    return SingularError(
        f"the matrix is not positive definite: its leading minor of order {order} is not positive"
    )


def lower_factor(steps: Iterator[tuple[int, Array, complex]], n: int, dtype: np.dtype) -> Array:
    check_dense_size(n, n, "the Cholesky factor")
    L = np.zeros((n, n), dtype, order="F")
    for k, (column, _) in enumerate(definite(steps, n)):
        L[k:, k], L[k, k] = column, column[0].real
    return L


def _checked_factor(L: Array, A: Generators) -> Array:
    x = gaussian(A.n, 1)
    rest = L @ (L.conj().T @ x) - A.multiply(x)
    size = float(column_norms(column_norms(L))) ** 2
    check_residual(float(column_norms(rest)[0]) / size, "the Cholesky factorization", A.n**0.5)
    return L


@quiet_underflow
def cholesky_toeplitz(c: ArrayLike) -> Array:
    """The lower triangular `L` with ``L Lᴴ = T``, the Hermitian matrix with first column `c`.

    A matrix that is not positive definite raises `SingularError`, naming the first failing order.
    """
    c = hermitian_column(c)
    L = lower_factor(toeplitz_steps(c), len(c), c.dtype)
    return _checked_factor(L, Toeplitz(c, c.conj()).generators())


@quiet_underflow
def cholesky_displacement(G: ArrayLike, signs: ArrayLike) -> Array:
    """The Cholesky factor of the `R` with ``R - Z R Zᴴ = G diag(signs) Gᴴ``; each sign is ±1."""
    G, signs = as_matrix(G, "G"), as_vector(signs, "signs")
    if len(signs) != G.shape[1] or not np.isin(signs, (1, -1)).all():
        raise ValueError(f"signs must hold 1 or -1 for each of the {G.shape[1]} columns of G")
    blocks = (G.T[signs == s] if s in signs else np.zeros((1, len(G))) for s in (1, -1))
    return _checked_factor(
        lower_factor(schur_steps(*blocks), len(G), G.dtype), Generators(G * signs, G.conj())
    )


@quiet_underflow
def reflection_coefficients(c: ArrayLike) -> Array:
    """The n - 1 reflection coefficients of a positive definite matrix, as `levinson_durbin` has.

    The Schur algorithm finds them without inner products, and more accurately.
    """
    c = hermitian_column(c)
    return -np.array([rho for _, rho in definite(toeplitz_steps(c), len(c))], c.dtype)[1:]


@quiet_underflow
def levinson_durbin(c: ArrayLike) -> tuple[Array, float, Array]:
    """Linear prediction from the autocovariances `c`: the filter, its error, and the reflections.

    The filter `a` has ``a[0] = 1`` and ``T a = (error, 0, ..., 0)``. Reflection coefficient `k` is
    the last entry of the filter of order ``k + 1``, so minus the partial autocorrelation.

    Examples
    --------
    >>> from cqt.structured import levinson_durbin
    >>> levinson_durbin([1, 0.5, 0.25])
    (array([ 1. , -0.5,  0. ]), 0.75, array([-0.5,  0. ]))
    """
    c = hermitian_column(c)
    a, reflections, error = unit(len(c)).astype(c.dtype), np.zeros_like(c[1:]), float(c[0].real)
    for k in range(1, len(c) + 1):
        if not error > 0:
            raise _not_definite(k)
        if k < len(c):
            rho = reflections[k - 1] = 0 - (c[k:0:-1] @ a[:k]) / error
            a[: k + 1] = a[: k + 1] + rho * a[k::-1].conj()
            error *= float((1 - abs(rho)) * (1 + abs(rho)))
    T = Toeplitz(c, c.conj())
    rest = T.multiply(a[:, None])[:, 0] - error * unit(len(c))
    check_residual(
        float(column_norms(rest) / T.norm / column_norms(a)), "the prediction filter", len(c)
    )
    return a, error, reflections
