"""A finite Toeplitz matrix, and the routes to its inverse."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse.linalg

from cqt._errors import ConvergenceError, SingularError
from cqt._inputs import as_array, as_vector, is_array
from cqt._kernels.arrays import column_norms, resized, support
from cqt._kernels.banded import banded_solver, toeplitz_band
from cqt._kernels.convolution import toeplitz_product
from cqt._kernels.dense import any_dtype, lu_solver
from cqt._kernels.refinement import System
from cqt._options import check_dense_size
from cqt._types import Array, Solve
from cqt.structured._displacement import Generators, shifted, unit

METHODS = ("auto", "banded", "krylov", "levinson", "pivoted")
# Rough limits, not tuned: the band for elimination, and the size for Levinson's recursion.
_NARROW, _SMALL = 100, 1500


class Toeplitz:
    """With first column c and first row r, where r[0] = c[0]."""

    def __init__(self, c: Array, r: Array) -> None:
        self.dtype = np.result_type(c, r)
        self.c, self.r = c.astype(self.dtype), np.append(c[:1], r[1:])
        self.n = len(r)

    @staticmethod
    def parse(c_or_cr: Any, *, square: bool = True) -> Toeplitz:
        c, r = vector_pair(c_or_cr)
        r = c.conj() if r is None else r
        if square and len(c) != len(r):
            raise ValueError(
                f"the matrix must be square, but c has {len(c)} entries and r {len(r)}"
            )
        return Toeplitz(c, r)

    def transposed(self) -> Toeplitz:
        return Toeplitz(self.r, self.c)

    @functools.cached_property
    def band(self) -> tuple[Array, int]:
        """The diagonals from the lowest that is not zero to the highest, and how many are below."""
        below, above = (max(support(x), 1) - 1 for x in (self.c, self.r))
        return np.concatenate([self.c[below:0:-1], self.r[: above + 1]]), below

    def multiply(self, X: Array) -> Array:
        diagonals, below = self.band
        return toeplitz_product(diagonals, -below, X, len(self.c))

    @functools.cached_property
    def norm(self) -> float:
        """The norm of the circulant that holds the matrix, which bounds its own."""
        diagonals = self.band[0]
        size = scipy.fft.next_fast_len(len(diagonals) + min(self.n, 4 * len(diagonals)), real=True)
        return float(np.abs(scipy.fft.fft(diagonals, size)).max())

    def system(self) -> System:
        return System(self.multiply, self.norm, self.n)

    def generators(self) -> Generators:
        first = unit(self.n)
        return Generators(
            np.column_stack([self.c, first]), np.column_stack([first, self.r * (1 - first)])
        )

    def toarray(self) -> Array:
        check_dense_size(len(self.c), self.n, "the dense fallback")
        return scipy.linalg.toeplitz(self.c, self.r)

    def optimal_circulant(self) -> Array:
        """The eigenvalues of the circulant that is nearest in the Frobenius norm (T. Chan)."""
        share = np.arange(self.n) / self.n
        return scipy.fft.fft((1 - share) * self.c + share * np.roll(self.r[::-1], 1))


def vector_pair(c_or_cr: Any) -> tuple[Array, Array | None]:
    if isinstance(c_or_cr, tuple) and len(c_or_cr) == 2 and all(map(is_array, c_or_cr)):
        return as_vector(c_or_cr[0], "c"), as_vector(c_or_cr[1], "r")
    return as_vector(c_or_cr, "c (or the tuple (c, r))"), None


def for_columns(solve: Solve, b: Any, rows: int) -> Array:
    """Apply `solve` to a checked right side of one or two dimensions."""
    B = as_array(b, "b")
    if B.ndim not in (1, 2) or len(B) != rows:
        raise ValueError(f"b must have {rows} rows, like the matrix; got shape {B.shape}")
    return solve(B) if B.ndim == 2 else solve(B[:, None])[:, 0]


def circulant_solver(eigenvalues: Array, is_complex: bool) -> Solve:
    n = len(eigenvalues)
    if is_complex:
        return lambda X: scipy.fft.ifft(scipy.fft.fft(X.T) / eigenvalues).T
    half = 1 / eigenvalues[: n // 2 + 1]
    return any_dtype(lambda X: scipy.fft.irfft(scipy.fft.rfft(X.T) * half, n).T, False)


def toeplitz_routes(T: Toeplitz, method: str) -> Iterator[Callable[[], Solve]]:
    """Solvers to try in turn. The method "fast" is "auto" without its dear last resorts."""
    chosen, n, band = method not in ("auto", "fast"), T.n, len(T.band[0])
    if method == "banded" or (not chosen and band <= min(_NARROW, n // 3)):
        yield lambda: banded_solver(toeplitz_band(*T.band, n), T.band[1])
    if method == "krylov" or (not chosen and n > _SMALL):
        yield lambda: _gohberg_semencul(T, _krylov(T, 1e-11))
    if method == "krylov":
        yield lambda: _krylov(T, 1e-11)
    if method == "levinson" or (not chosen and n <= 2**17):
        yield lambda: _gohberg_semencul(T, functools.partial(_levinson, T))
    if method in ("pivoted", "auto", "fast"):
        yield lambda: _gohberg_semencul(T, T.generators().pivoted)
    # The inverse formula loses the square of the condition number, which refinement cannot always
    # regain. These two are backward stable.
    if method == "auto" and n <= _SMALL:
        yield lambda: lu_solver(T.toarray())
    elif method in ("pivoted", "auto"):
        yield lambda: T.generators().pivoted
        yield lambda: lu_solver(T.toarray())


def _gohberg_semencul(T: Toeplitz, solve: Solve) -> Solve:
    """The inverse from two solutions, in Heinig's form, which needs no regular leading minor."""
    first = unit(T.n)
    x, y = solve(np.column_stack([first, shifted(T.r[::-1])])).T
    H = np.column_stack([first - shifted(y[::-1]), shifted(x[::-1])])
    inverse = Generators(np.column_stack([x, y]), H)
    return lambda B: inverse.multiply(resized(B, T.n))


def _levinson(T: Toeplitz, B: Array) -> Array:
    try:
        return scipy.linalg.solve_toeplitz(
            (T.c / T.norm, T.r / T.norm), B / T.norm, check_finite=False
        )
    except np.linalg.LinAlgError:
        raise ConvergenceError("Levinson's recursion met a singular leading minor") from None


def _krylov(T: Toeplitz, rtol: float) -> Solve:
    """GMRES, preconditioned on the right by the optimal circulant."""
    if not T.norm:
        raise SingularError("the matrix is zero")
    eigenvalues = T.optimal_circulant()
    eigenvalues[np.abs(eigenvalues) < 1e-14 * T.norm] = T.norm
    precondition = circulant_solver(eigenvalues, T.dtype.kind == "c")
    operator = scipy.sparse.linalg.LinearOperator(
        (T.n, T.n), lambda x: T.multiply(precondition(x.reshape(-1, 1))), dtype=T.dtype
    )
    restart = int(np.clip(2**25 // (T.n * T.dtype.itemsize // 8), 10, 60))

    def solve_one(b: Array) -> Array:
        y, scale, rest = np.zeros(T.n, T.dtype), float(column_norms(b)) or 1.0, 1.0
        # Each cycle must gain a digit, or another route is the better bet.
        for _ in range(16):
            y, info = scipy.sparse.linalg.gmres(
                operator, b / scale, y, rtol=rtol, restart=restart, maxiter=1
            )
            previous, rest = (
                rest,
                0.0 if info == 0 else float(column_norms(b / scale - operator @ y)),
            )
            if rest <= rtol or (rest > previous / 10 and rest < 1e-5):
                return scale * y
            if not rest <= previous / 10:
                break
        raise ConvergenceError(f"GMRES stalled at a relative residual of {rest:.0e}")

    return any_dtype(
        lambda B: precondition(np.array([solve_one(b) for b in B.T]).T), T.dtype.kind == "c"
    )
