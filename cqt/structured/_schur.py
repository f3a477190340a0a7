"""Triangular factorizations of Hermitian matrices from their generators, in O(n²)."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import get_lapack_funcs, solve_triangular

from cqt._inputs import as_matrix, as_terms, as_vector
from cqt._kernels.arrays import column_norms, gaussian
from cqt._kernels.block_series import transposed_terms
from cqt._options import check_dense_size
from cqt._residuals import check_residual
from cqt._types import EPS, Array, Solve, quiet_underflow
from cqt.structured._displacement import Generators, unit
from cqt.structured._nodes import as_nodes, one_minus
from cqt.structured._superfast import not_definite, predictors
from cqt.structured._toeplitz import ROUNDED_DIAGONAL, Toeplitz

# A Pick matrix may miss being definite by this share of its terms.
_SLACK = 64 * EPS


def _gathered(block: Array) -> Array:
    """A unitary mix of the rows after which the first column is (its length, 0, ...)."""
    if len(block) == 1 or not block[1:, 0].any():
        return block
    w = block[:, 0] / column_norms(block[:, 0])
    w[0] += w[0] / abs(w[0]) if w[0] else 1
    return block - np.outer(w / abs(w[0]), w.conj() @ block)


def schur_steps(
    positive: Array, negative: Array, shift: int | Array = 1
) -> Iterator[tuple[int, Array, complex]]:
    """The generalized Schur algorithm for R - F R Fᴴ = Pᵀ conj(P) - Nᵀ conj(N).

    F shifts down by so many rows, or is the diagonal of these nodes.

    For each order it yields the sign of the pivot, the column of the factor from the diagonal
    down, and the reflection coefficient. It stops early at a singular leading minor. The hyperbolic
    rotation is in the mixed form, which is stable (Bojanczyk, Brent, de Hoog and Sweet).
    """
    dtype = np.result_type(positive, negative)
    blocks = [positive.astype(dtype), negative.astype(dtype)]
    if not isinstance(shift, int):
        room = one_minus(shift, shift).real
        slack = _SLACK * room * (np.square(column_norms(positive)) / room).max()
    for k in range(positive.shape[1]):
        if not isinstance(shift, int):
            _keep_definite(blocks[0], blocks[1], slack[k:])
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
        blocks = [block[:, 1:] for block in blocks]
        if isinstance(shift, int):
            yield 1 - 2 * side, u, rho
            blocks[side][0, : shift - 1], blocks[side][0, shift - 1 :] = 0, u[:-shift]
        else:
            u = u / one_minus(shift[k:], shift[k])
            yield 1 - 2 * side, u * math.sqrt(room[k]), rho
            blocks[side][0] = u[1:] * (shift[k + 1 :] - shift[k])


def _keep_definite(positive: Array, negative: Array, slack: Array) -> None:
    """Shrink the negative part wherever it outweighs the positive one only by rounding.

    This is the enhancement of Chandrasekaran and Sayed.
    """
    ups, downs = column_norms(positive), column_norms(negative)
    is_slight = (downs >= ups) & (downs > 0) & ((downs - ups) * (downs + ups) <= slack)
    negative[:, is_slight] *= ups[is_slight] / downs[is_slight] * (1 - 8 * EPS)


def hermitian_column(c: ArrayLike, *, blocks: bool = False) -> Array:
    column = (as_terms if blocks else as_vector)(c, "c")
    adjoint = transposed_terms(column[:1]).conj()
    if np.abs(column[0] - adjoint).max() > ROUNDED_DIAGONAL * np.abs(column).max():
        what = "a real diagonal" if column.ndim == 1 else "Hermitian blocks on its diagonal"
        raise ValueError(f"a Hermitian matrix has {what}, but c[0] is {column[0]}")
    return np.concatenate([column[:1] / 2 + adjoint / 2, column[1:]])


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
            raise not_definite(order)
        yield column, rho


def lower_factor(steps: Iterator[tuple[int, Array, complex]], n: int, dtype: np.dtype) -> Array:
    check_dense_size(n, n, "the Cholesky factor")
    L = np.zeros((n, n), dtype, order="F")
    for k, (column, _) in enumerate(definite(steps, n)):
        L[k:, k], L[k, k] = column, column[0].real
    return L


def _checked_factor(L: Array, multiply: Solve) -> Array:
    x = gaussian(len(L), 1)
    rest = L @ (L.conj().T @ x) - multiply(x)
    size = float(column_norms(column_norms(L))) ** 2
    check_residual(float(column_norms(rest)[0]) / size, "the Cholesky factorization", len(L) ** 0.5)
    return L


@quiet_underflow
def cholesky_toeplitz(c: ArrayLike) -> Array:
    """The lower triangular `L` with ``L Lᴴ = T``, in O(n²).

    Parameters
    ----------
    c
        The first column of the Hermitian matrix `T`: numbers, or blocks of shape ``(n, m, m)``.

    Raises
    ------
    SingularError
        If the matrix is not positive definite. The message names the first failing order.

    Examples
    --------
    >>> from cqt.structured import cholesky_toeplitz
    >>> cholesky_toeplitz([25, 15]).round(12)
    array([[5., 0.],
           [3., 4.]])
    """
    T = Toeplitz.parse(c := hermitian_column(c, blocks=True), blocks=True)
    if T.m == 1:
        return _checked_factor(lower_factor(toeplitz_steps(c), T.n, c.dtype), T.multiply)
    root, info = get_lapack_funcs("potrf", (c,))(c[0], lower=True)
    if info:
        raise not_definite(info)
    g = solve_triangular(root.conj(), c.reshape(-1, T.m).T, lower=True)
    steps = schur_steps(g, g * (np.arange(T.n) >= T.m), T.m)
    return _checked_factor(lower_factor(steps, T.n, c.dtype), T.multiply)


@quiet_underflow
def cholesky_displacement(
    G: ArrayLike, signs: ArrayLike, *, nodes: ArrayLike | None = None
) -> Array:
    """The lower Cholesky factor of the `A` with ``A - F A Fᴴ = G diag(signs) Gᴴ``, in O(n²).

    Parameters
    ----------
    G
        The generator, with a few columns.
    signs
        1 or -1 for each column.
    nodes
        Points inside the unit circle, for ``F = diag(nodes)``. `A` is then a Pick matrix. By
        default, `F` shifts down by one row.

    Examples
    --------
    >>> from cqt.structured import cholesky_displacement
    >>> cholesky_displacement([[1], [1]], [1], nodes=[0, 0.6]).round(12)
    array([[1.  , 0.  ],
           [1.  , 0.75]])
    """
    G, signs = as_matrix(G, "G"), as_vector(signs, "signs")
    if len(signs) != G.shape[1] or not np.isin(signs, (1, -1)).all():
        raise ValueError(f"signs must hold 1 or -1 for each of the {G.shape[1]} columns of G")
    if nodes is not None:
        return _pick_factor(G, signs, as_nodes(nodes, "nodes", len(G)))
    L = lower_factor(schur_steps(*_by_sign(G, signs)), len(G), G.dtype)
    return _checked_factor(L, Generators(G * signs, G.conj()).multiply)


def _by_sign(G: Array, signs: Array) -> tuple[Array, Array]:
    positive, negative = (G.T[signs == s] if s in signs else np.zeros((1, len(G))) for s in (1, -1))
    return positive, negative


def _pick_factor(G: Array, signs: Array, nodes: Array) -> Array:
    if not np.abs(nodes).max() < 1:
        raise ValueError(
            f"nodes must lie inside the unit circle, got {nodes[np.abs(nodes).argmax()]}"
        )
    n, G = len(G), G.astype(np.result_type(G, nodes))
    L = lower_factor(schur_steps(*_by_sign(G, signs), nodes), n, G.dtype)
    A, x = G * signs @ G.conj().T / one_minus(nodes[:, None], nodes), gaussian(n, 2)
    # Near the circle the generators can grow, which costs digits that dense elimination keeps.
    rounding = 4 * n * EPS * np.abs(A).max()
    if np.abs(L @ (L.conj().T @ x) - A @ x).max() > 100 * rounding:
        with contextlib.suppress(np.linalg.LinAlgError):
            L = np.linalg.cholesky(A + rounding * np.eye(n))
    return _checked_factor(L, A.dot)


@quiet_underflow
def reflection_coefficients(c: ArrayLike) -> Array:
    """The n - 1 reflection coefficients of a positive definite matrix, as `levinson_durbin` has.

    Parameters
    ----------
    c
        Autocovariances: numbers, or blocks of shape ``(n, m, m)``.

    Examples
    --------
    >>> from cqt.structured import reflection_coefficients
    >>> reflection_coefficients([1, 0.5, 0.25]) + 0
    array([-0.5,  0. ])
    """
    return levinson_durbin(c)[2]


@quiet_underflow
def levinson_durbin(c: ArrayLike) -> tuple[Array, Any, Array]:
    """Linear prediction from autocovariances: the filter, its error, and the reflections.

    Parameters
    ----------
    c
        Numbers, or blocks of shape ``(n, m, m)``. For a series of vectors ``x[t]``, block `k` is
        the mean of ``np.outer(x[t - k].conj(), x[t])``.

    Returns
    -------
    a
        The filter, with ``a[0] = 1`` and ``T a = (error, 0, ..., 0)``. The residual of the
        prediction is ``Σ x[t - k] @ a[k]``.
    error
        The variance, or the covariance matrix, of that residual.
    reflections
        Entry `k` is the last term of the filter of order ``k + 1``. For numbers, that is minus the
        partial autocorrelation.

    Notes
    -----
    It takes Schur's form of the recursion, which is the more accurate, in O(n log² n). For blocks
    that is Whittle's recursion.

    Examples
    --------
    >>> from cqt.structured import levinson_durbin
    >>> a, error, reflections = levinson_durbin([1, 0.5, 0.25])
    >>> a + 0, error
    (array([ 1. , -0.5,  0. ]), 0.75)
    """
    T = Toeplitz.parse(column := hermitian_column(c, blocks=True), blocks=True)
    found = predictors(column)
    a, error = found.forward, found.errors[0] / 2 + found.errors[0].conj().T / 2
    rest = T.multiply(a.reshape(T.n, T.m)) - np.eye(T.n, T.m) @ error
    residual = (column_norms(rest) / T.norm / column_norms(a.reshape(T.n, T.m))).max()
    check_residual(float(residual), "the prediction filter", T.n)
    if T.m > 1 or np.ndim(c) == 3:
        return a, error, found.reflections
    return a.ravel(), error.real.item(), found.reflections.ravel()
