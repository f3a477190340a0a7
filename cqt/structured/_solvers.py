"""The public solvers of linear systems."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from cqt._inputs import as_choice
from cqt._kernels.dense import lu_solver
from cqt._kernels.refinement import System
from cqt._lowrank.factored import LowRank
from cqt._options import check_dense_size
from cqt._types import Array, Solve, quiet_underflow
from cqt.structured._cauchy import eliminate
from cqt.structured._displacement import Generators, compressed, unit
from cqt.structured._operator import InverseOperator
from cqt.structured._toeplitz import METHODS, Toeplitz, for_columns, toeplitz_routes, vector_pair


def _solver(system: System, routes: Iterable[Callable[[], Solve]]) -> Solve:
    return functools.partial(system.checked, system.first_stable(routes))


@quiet_underflow
def solve_toeplitz(c_or_cr: Any, b: ArrayLike, *, method: str = "auto") -> Array:
    """Solve ``T x = b`` for any nonsingular Toeplitz matrix, to a backward error of 1e-13.

    Parameters
    ----------
    c_or_cr
        The first column and row as a tuple, or the first column of a Hermitian matrix.
    b
        One right side, or one in each column. The matrix is factored once.
    method
        ``"banded"``, ``"krylov"``, ``"levinson"`` or ``"pivoted"``. ``"auto"`` tries those that
        suit the matrix, cheapest first, until one passes a test on random right sides.

    Raises
    ------
    SingularError
        If the matrix is singular to working precision.

    Examples
    --------
    >>> from cqt.structured import solve_toeplitz
    >>> solve_toeplitz([2, 2, 1], [5, 6, 5]).round(12)  # a leading minor is singular
    array([1., 1., 1.])
    """
    T = Toeplitz.parse(c_or_cr)
    routes = toeplitz_routes(T, as_choice(method, "method", METHODS))
    return for_columns(lambda B: _solver(T.system(), routes)(B), b, T.n)


@quiet_underflow
def toeplitz_inverse(c_or_cr: Any, *, method: str = "auto") -> LinearOperator:
    """The inverse as an operator, by the Gohberg–Semencul formula, in O(n log n) per column.

    A narrow band keeps its LU factors instead. Every product is refined and checked.
    """
    return InverseOperator(_inverse, Toeplitz.parse(c_or_cr), as_choice(method, "method", METHODS))


def _inverse(T: Toeplitz, method: str) -> Solve:
    return _solver(T.system(), toeplitz_routes(T, method))


def _reversed_hankel(c_or_cr: Any) -> Toeplitz:
    """The Hankel matrix with its columns in reverse order."""
    c, r = vector_pair(c_or_cr)
    r = np.zeros(len(c)) if r is None else r
    if len(c) != len(r):
        raise ValueError(f"the matrix must be square, but c has {len(c)} entries and r {len(r)}")
    return Toeplitz(np.append(c[-1], r[1:]), c[::-1])


@quiet_underflow
def solve_hankel(c_or_cr: Any, b: ArrayLike, *, method: str = "auto") -> Array:
    """Solve ``H x = b`` for the Hankel matrix with first column `c` and last row `r`.

    With `c` alone, `r` is zero. Otherwise as `solve_toeplitz`.
    """
    T = _reversed_hankel(c_or_cr)
    return solve_toeplitz((T.c, T.r), b, method=method)[::-1].copy()


@quiet_underflow
def solve_displacement(G: ArrayLike, H: ArrayLike, b: ArrayLike) -> Array:
    """Solve ``A x = b`` for the matrix with ``A - Z A Zᵀ = G Hᵀ``, in O(rank · n²).

    `Z` shifts down by one row. Products, sums and inverses of Toeplitz matrices have this form.
    """
    factors = LowRank(G, H)
    n = len(factors.U)
    if factors.shape != (n, n) or not factors.U.size:
        raise ValueError(
            f"G and H must have one shape, got {factors.U.shape} and {factors.V.shape}"
        )
    A = Generators(factors.U, factors.V)
    return _eliminated(System(A.multiply, A.norm(), n), A.pivoted, b)


def _eliminated(system: System, pivoted: Solve, b: ArrayLike) -> Array:
    n = system.rows

    def dense() -> Solve:
        check_dense_size(n, n, "the dense fallback")
        return lu_solver(system.multiply(np.eye(n, order="F")))

    return for_columns(lambda B: _solver(system, [lambda: pivoted, dense])(B), b, n)


@quiet_underflow
def solve_toeplitz_plus_hankel(toeplitz: Any, hankel: Any, b: ArrayLike) -> Array:
    """Solve ``(T + H) x = b`` in O(n²), with each matrix given as for its own solver."""
    T, R = Toeplitz.parse(toeplitz), _reversed_hankel(hankel)
    if T.n != R.n:
        raise ValueError(f"the Toeplitz matrix has size {T.n}, but the Hankel matrix {R.n}")
    system = System(lambda X: T.multiply(X) + R.multiply(X[::-1]), T.norm + R.norm, T.n)
    ends = np.column_stack([unit(T.n), unit(T.n, T.n - 1)])

    def transpose_times(X: Array) -> Array:
        return T.transposed().multiply(X) + R.multiply(X[::-1])

    # Y(1, 1) A - A Y(1, -1) is zero off its border, where Y(a, b) adds up the two neighbours and
    # has a and b at the ends of its diagonal. The cosine transforms II and IV make those diagonal.
    columns = _neighbours(system.multiply(ends), 1) - system.multiply(_neighbours(ends, -1))
    rows = transpose_times(_neighbours(ends, 1)) - _neighbours(transpose_times(ends), -1)
    rows[[0, -1]] = 0
    G, H = compressed(np.hstack([columns, ends]), np.hstack([ends * (1 if T.n > 1 else 0.5), rows]))
    return _eliminated(system, functools.partial(_by_cosine_transforms, G, H), b)


def _neighbours(X: Array, last: int) -> Array:
    return np.vstack([X[:1], X[:-1]]) + np.vstack([X[1:], last * X[-1:]])


def _by_cosine_transforms(G: Array, H: Array, B: Array) -> Array:
    n, dct = len(G), functools.partial(scipy.fft.dct, axis=0, norm="ortho")
    # The nodes are 2 cos(iπ/n) and 2 cos((j + 1/2)π/n); their difference is a product of sines.
    angles = (np.arange(-n, 2 * n) + 0.5) * math.pi / (2 * n)
    table = 0.5 / np.sin(np.minimum(angles, math.pi - angles))

    def kernel(rows: Array, start: int, stop: int) -> Array:
        windows = sliding_window_view(table, stop - start)
        return windows[n + start + rows] * windows[n + start - rows]

    return dct(eliminate(dct(G, 2), dct(H, 4), kernel, dct(B, 2))[0], 4)
