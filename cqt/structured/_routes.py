"""The routes to the inverse of a Toeplitz matrix."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from cqt._errors import ConvergenceError, SingularError
from cqt._kernels.arrays import column_norms, gaussian, resized
from cqt._kernels.banded import banded_solver
from cqt._kernels.block_series import transposed_terms
from cqt._kernels.dense import any_dtype, lu_solver
from cqt._kernels.krylov import conjugate_gradients, gmres
from cqt._progress import steps
from cqt._types import EPS, Array, Solve
from cqt.structured._displacement import Generators, shifted
from cqt.structured._split import split_inverse
from cqt.structured._superfast import predictors
from cqt.structured._toeplitz import Toeplitz, circulant_solver

METHODS = ("auto", "banded", "krylov", "levinson", "pivoted", "superfast", "split")
# Rough limits: the band for elimination, and the sizes for Levinson's recursion and for dense LU.
_NARROW, _SMALL, _DENSE_BLOCKS = 100, 1500, 400
# Past so many steps of conjugate gradients on blocks, Whittle's recursion would have been done.
_PATIENCE = 100
_NEWTON_STEPS = 12

Route = Callable[[], Solve]


def toeplitz_routes(T: Toeplitz, method: str, columns: float = math.inf) -> Iterator[Route]:
    """Solvers to try in turn, for so many right sides.

    The method "fast" is "auto" without its dear last resorts.
    """
    for name in _suitable(T) if method in ("auto", "fast") else [method]:
        yield _route(T, name, columns)
    if method == "krylov":
        yield lambda: _krylov(T, 1e-11)
    # The inverse formula loses the square of the condition number, which refinement cannot always
    # regain. These two are backward stable.
    if method == "pivoted" or (method == "auto" and T.n > _SMALL):
        yield lambda: T.generators().pivoted
    if method in ("pivoted", "auto"):
        yield _route(T, "dense", columns)


def _suitable(T: Toeplitz) -> Iterator[str]:
    """The cheapest first."""
    if T.bandwidth <= min(_NARROW, T.n // 3):
        yield "banded"
    if T.n > (_SMALL if T.m == 1 else _DENSE_BLOCKS):
        yield "krylov"
        if T.is_hermitian:
            yield "superfast"
    elif T.m > 1:
        yield "dense"
    if T.m == 1 and T.n <= 2**17:
        yield "levinson"
    yield "pivoted"


def _route(T: Toeplitz, name: str, columns: float) -> Route:
    if name == "superfast" or (name == "levinson" and T.m > 1):
        if not T.is_hermitian:
            raise ValueError(f'method="{name}" needs a Hermitian matrix here; use method="auto"')
        return lambda: predictors(T.c).inverse()
    if name == "krylov" and T.m > 1 and columns <= T.m:  # fewer than the inverse would need
        return lambda: _krylov(T, 8 * EPS)
    return {
        "banded": lambda: banded_solver(*T.band_form()),
        "dense": lambda: lu_solver(T.toarray()),
        "krylov": lambda: _gohberg_semencul(T, lambda X: _krylov(X, 1e-11)),
        "levinson": lambda: _gohberg_semencul(T, lambda X: functools.partial(_levinson, X)),
        "pivoted": lambda: _gohberg_semencul(T, lambda X: X.generators().pivoted),
        "split": lambda: split_inverse(T),
    }[name]


def _right_sides(T: Toeplitz) -> tuple[Array, Array]:
    """Those, for T and for Tᵀ, whose solutions determine the inverse."""
    n, m = T.n, T.m
    last_column, first_row = T.r[::-1].reshape(n, m), transposed_terms(T.r).reshape(n, m)
    raised = shifted(first_row[::-1], m)[::-1]
    return np.hstack([np.eye(n, m), shifted(last_column, m)]), np.hstack(
        [raised, np.eye(n, m, m - n)]
    )


def _from_solutions(G: Array, Y: Array) -> Generators:
    """The formula of Gohberg and Semencul in Heinig's form, which needs no regular minor."""
    m = G.shape[1] // 2
    return Generators(
        G, np.hstack([np.eye(len(G), m) - shifted(Y[:, :m], m), shifted(Y[:, m:], m)]), m
    )


def _gohberg_semencul(T: Toeplitz, solver: Callable[[Toeplitz], Solve]) -> Solve:
    left, right = _right_sides(T)
    G = solver(T)(left)
    # The transpose of a scalar matrix is itself in reverse order.
    inverse = _from_solutions(G, G[::-1, ::-1] if T.m == 1 else solver(T.transposed())(right))
    return lambda B: inverse.multiply(resized(B, T.n))


def newton_route(T: Toeplitz, start: Solve, transposed_start: Solve) -> Solve:
    """Newton's iteration X ← X + X (I - T X), on the few columns that determine X."""
    (left, right), transpose = _right_sides(T), T.transposed()
    G, Y, previous = start(left), transposed_start(right), math.inf
    for _ in steps(_NEWTON_STEPS, "Newton's iteration", open_ended=True):
        G = G + start(left - T.multiply(G))
        Y = G[::-1, ::-1] if T.m == 1 else Y + transposed_start(right - transpose.multiply(Y))
        inverse = _from_solutions(G, Y)
        start, transposed_start = inverse.multiply, inverse.transposed().multiply
        x = start(probe := gaussian(T.n, 1))
        error = float(column_norms(T.multiply(x) - probe)[0] / column_norms(probe)[0])
        # A residual this small is one step of refinement away from rounding level.
        if error < 1e-9 or previous / 4 < error < 1e-3:
            return lambda B: inverse.multiply(resized(B, T.n))
        if not error < 10 * previous:
            break
        previous = error
    raise ConvergenceError("Newton's iteration does not converge from this start")


def _levinson(T: Toeplitz, B: Array) -> Array:
    try:
        return scipy.linalg.solve_toeplitz(
            (T.c / T.norm, T.r / T.norm), B / T.norm, check_finite=False
        )
    except np.linalg.LinAlgError:
        raise ConvergenceError("Levinson's recursion met a singular leading minor") from None


def _krylov(T: Toeplitz, rtol: float) -> Solve:
    """With a circulant preconditioner."""
    if not T.norm:
        raise SingularError("the matrix is zero")
    if T.m > 1:
        precondition = T.grid.preconditioner()
        if T.is_hermitian:
            return lambda B: conjugate_gradients(T.multiply, precondition, B, rtol, _PATIENCE)
    else:
        eigenvalues = T.optimal_circulant()
        eigenvalues[np.abs(eigenvalues) < 1e-14 * T.norm] = T.norm
        precondition = circulant_solver(eigenvalues, T.dtype.kind == "c")
    return any_dtype(
        lambda B: gmres(T.multiply, precondition, B.astype(T.dtype), max(rtol, 1e-11)),
        T.dtype.kind == "c",
    )
