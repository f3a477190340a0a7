"""The public solvers of linear systems."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from cqt._inputs import as_choice, as_matrix
from cqt._kernels.dense import lu_solver
from cqt._kernels.refinement import System
from cqt._lowrank.factored import LowRank
from cqt._options import check_dense_size
from cqt._types import Array, Solve, quiet_underflow
from cqt.structured._cauchy import eliminate
from cqt.structured._displacement import Generators, compressed, unit
from cqt.structured._nodes import node_matrix
from cqt.structured._operator import InverseOperator
from cqt.structured._routes import METHODS, newton_route, toeplitz_routes
from cqt.structured._toeplitz import Toeplitz, for_columns, vector_pair


def _solver(system: System, routes: Iterable[Callable[[], Solve]]) -> Solve:
    return functools.partial(system.checked, system.first_stable(routes))


@quiet_underflow
def solve_toeplitz(c_or_cr: Any, b: ArrayLike, *, method: str = "auto") -> Array:
    """Solve ``T x = b`` for any nonsingular Toeplitz matrix, to a backward error of 1e-13.

    Parameters
    ----------
    c_or_cr
        The first column and row as a tuple, or the first column of a Hermitian matrix. They hold
        numbers, or blocks in arrays of shape ``(n, m, m)``, which SciPy would read as a batch.
    b
        One right side, or one in each column. The matrix is factored once.
    method
        ``"banded"``, ``"krylov"``, ``"superfast"``, ``"levinson"``, ``"split"`` or ``"pivoted"``.
        ``"auto"`` tries those that suit the matrix, cheapest first, until one passes a test on
        random right sides.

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
    T, method = Toeplitz.parse(c_or_cr, blocks=True), as_choice(method, "method", METHODS)

    def solve(B: Array) -> Array:
        routes = toeplitz_routes(T, method, B.shape[1])
        return T.system().solved_once(routes, B) if T.m > 1 else _solver(T.system(), routes)(B)

    return for_columns(solve, b, T.n)


@quiet_underflow
def toeplitz_inverse(c_or_cr: Any, *, method: str = "auto", initial: Any = None) -> LinearOperator:
    """The inverse as an operator, by the Gohberg–Semencul formula, in O(n log n) per column.

    Parameters
    ----------
    c_or_cr, method
        As for `solve_toeplitz`.
    initial
        The inverse of a nearby matrix, as an operator or an array. Newton's iteration starts from
        it. If that does not converge, `method` finds the inverse afresh.

    Notes
    -----
    A narrow band keeps its LU factors instead. Every product is refined and checked.

    Examples
    --------
    >>> from cqt.structured import toeplitz_inverse
    >>> X = toeplitz_inverse([2, -1, 0.01])
    >>> (toeplitz_inverse([2, -1, 0], initial=X) @ [1, 0, 1]).round(12)
    array([1., 1., 1.])
    """
    T, method = Toeplitz.parse(c_or_cr, blocks=True), as_choice(method, "method", METHODS)
    if initial is None:
        return InverseOperator(_inverse, T, method)
    X = initial if hasattr(initial, "matvec") else as_matrix(initial, "initial")
    if X.shape != (T.n, T.n):
        raise ValueError(f"initial must have the shape {(T.n, T.n)} of the matrix, got {X.shape}")
    X = aslinearoperator(X)

    def started(X: LinearOperator) -> Solve:
        return X.matmat if T.dtype.kind == "c" else lambda B: X.matmat(B).real

    newton = functools.partial(newton_route, T, started(X), started(X.T))
    solve = _solver(T.system(), itertools.chain([newton], toeplitz_routes(T, method)))
    return InverseOperator(_inverse, T, method, solve=solve)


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
    """Solve ``H x = b`` for a Hankel matrix.

    Parameters
    ----------
    c_or_cr
        The first column and the last row as a tuple. With the column alone, the row is zero.
    b, method
        As for `solve_toeplitz`.

    Examples
    --------
    >>> from cqt import structured
    >>> structured.solve_hankel(([1, 2], [2, 3]), [3, 5]).round(12)
    array([1., 1.])
    """
    T = _reversed_hankel(c_or_cr)
    return solve_toeplitz((T.c, T.r), b, method=method)[::-1].copy()


@quiet_underflow
def solve_displacement(G: ArrayLike, H: ArrayLike, b: ArrayLike, *, nodes: Any = None) -> Array:
    """Solve ``A x = b`` for a matrix that is given by its generators, in O(rank · n²).

    Parameters
    ----------
    G, H
        The generators, of one shape and with a few columns. `H` is not conjugated.
    b
        One right side, or one in each column.
    nodes
        By default ``A - Z A Zᵀ = G Hᵀ``, where `Z` shifts down by one row. Products, sums and
        inverses of Toeplitz matrices have this form. With ``(x, y)``, `A` is Cauchy-like:
        ``diag(x) A - A diag(y) = G Hᵀ``. With ``(x, None)``, it is Vandermonde-like:
        ``A - diag(x) A Zᵀ = G Hᵀ``.

    Examples
    --------
    The polynomial through three points:

    >>> from cqt.structured import solve_displacement
    >>> solve_displacement([1, 1, 1], [1, 0, 0], [1, 6, 17], nodes=([0, 1, 2], None)).round(12)
    array([1., 2., 3.])
    """
    factors = LowRank(G, H)
    n = len(factors.U)
    if factors.shape != (n, n) or not factors.U.size:
        raise ValueError(
            f"G and H must have one shape, got {factors.U.shape} and {factors.V.shape}"
        )
    if nodes is not None:
        multiply, pivoted, norm = node_matrix(factors.U, factors.V, nodes)
        return _eliminated(System(multiply, norm, n), pivoted, b)
    A = Generators(factors.U, factors.V)
    return _eliminated(System(A.multiply, A.norm(), n), A.pivoted, b)


def _eliminated(system: System, pivoted: Solve, b: ArrayLike) -> Array:
    n = system.rows

    def dense() -> Solve:
        check_dense_size(n, n, "the dense fallback")
        return lu_solver(system.multiply(np.eye(n, order="F")))

    return for_columns(lambda B: system.solved_once([lambda: pivoted, dense], B), b, n)


@quiet_underflow
def solve_toeplitz_plus_hankel(toeplitz: Any, hankel: Any, b: ArrayLike) -> Array:
    """Solve ``(T + H) x = b``, in O(n²).

    Parameters
    ----------
    toeplitz
        `T`, as numbers in the form that `solve_toeplitz` takes.
    hankel
        `H`, as `solve_hankel` takes it.
    b
        One right side, or one in each column.

    Examples
    --------
    >>> from cqt import structured
    >>> structured.solve_toeplitz_plus_hankel([4, 1], ([1, 2], [2, 3]), [8, 10]).round(12)
    array([1., 1.])
    """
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
