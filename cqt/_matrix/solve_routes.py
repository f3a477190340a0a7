"""Ways to solve A X = B. Each inverts a part of A and leaves a low-rank rest to Woodbury."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import scipy.fft

from cqt._errors import ConvergenceError, SingularError
from cqt._kernels.arrays import column_norms, padded_sum, resized, side_by_side
from cqt._kernels.banded import banded_solver, toeplitz_band
from cqt._kernels.dense import capacitance_solver, inner, lu_solver, matmul
from cqt._kernels.refinement import ProvenSingular, require_regular
from cqt._lowrank.compression import TooWide
from cqt._lowrank.factored import EMPTY, LowRank, stacked
from cqt._matrix.apply import times, transpose_times
from cqt._matrix.entries import leading
from cqt._matrix.parts import Parts
from cqt._matrix.pointwise import (
    finite_drafts,
    inverse_draft,
    regular_reciprocal,
    short_reciprocal,
    why_singular,
)
from cqt._matrix.sections import dense_allowance
from cqt._matrix.triangular import TriangularInverse
from cqt._matrix.truncation import truncate
from cqt._matrix.wrapped import is_cut, on_twisted_grid, wrapping
from cqt._options import check_dense_size, fits_dense
from cqt._symbols.factorization import factorize
from cqt._types import Array, Solve
from cqt._work import within
from cqt.structured._displacement import Generators
from cqt.structured._routes import toeplitz_routes
from cqt.structured._toeplitz import Toeplitz

Route: TypeAlias = Callable[[Parts], Solve]

_SMALL = 200
# Past this many diagonals, FFT products with the triangular factors beat elimination.
_NARROW = 150
# From this size on, the solvers for full Toeplitz matrices beat dense LU.
_FULL_BAND = 600


def finite_routes(A: Parts) -> Iterator[Route]:
    """The routes for a finite matrix, cheapest first."""
    n, band = A.shape[0], sum(A.bandwidths)
    rank = A.top.rank + A.bottom.rank
    if not A.symbol._norm and rank < n:
        raise SingularError(f"the matrix is singular: its size is {n}, but its rank only {rank}")
    if n > _SMALL and 4 * rank < n and A.block_size > 1:
        if 3 * band < n and (band <= _NARROW or fits_dense(n, 30 * band)):
            yield banded
        if n > _FULL_BAND:
            yield pointwise
    elif n > _SMALL and 4 * rank < n:
        if band > _NARROW and not is_cut(A):
            yield _triangular_if_quick
        if 3 * band < n:
            yield banded
        if band <= _NARROW:
            yield triangular
        if 8 * band < n:
            yield circulant
        if n > _FULL_BAND:
            yield from (full_band, displacement)
    yield dense


def woodbury(base: Solve, U: Array, functionals: Solve) -> Solve:
    """Solve with base⁻¹ + U·functionals."""
    if U.size == 0:
        return base
    Z = base(U)
    capacitance = capacitance_solver(functionals(Z), column_norms(Z))

    def solve(B: Array) -> Array:
        Y = base(B)
        return padded_sum(Y, matmul(Z, -capacitance(functionals(Y))))

    return solve


def _updated(base: Solve, K: LowRank) -> Solve:
    return woodbury(base, K.U, lambda X: inner(K.V, X))


def triangular(A: Parts, sum_column: Array | None = None) -> Solve:
    """By the Wiener–Hopf factors. `sum_column` is w in A + w 1ᵀ, the transpose of a limit."""
    base = TriangularInverse(factorize(A.symbol.coefficients, A.symbol.lowest), A.shape[0])
    K = base.remainder(A).top
    try:
        if sum_column is None:
            return _updated(base, K)
        U = side_by_side([K.U, sum_column[:, None]])
        return woodbury(base, U, lambda X: np.vstack([inner(K.V, X), X.sum(axis=0)]))
    except SingularError:
        raise SingularError("the symbol factors, but the correction is singular") from None


def _triangular_if_quick(A: Parts) -> Solve:
    """A wide band that has not decayed takes a very fine grid, and leaves a rest of high rank."""
    if solve := within(dense_allowance(A, 0.3), lambda: triangular(A)):
        return solve
    raise ConvergenceError("the Wiener–Hopf factors would take longer than elimination")


def pointwise(A: Parts, *, transpose: bool = False) -> Solve:
    """For blocks: by the inverse, or by its transpose."""
    if A.is_finite:
        try:
            X = truncate(finite_drafts(A, short_reciprocal(A))[-1](), 1e-15)
        except TooWide:
            raise ConvergenceError("the inverse has no corner of low rank") from None
    else:
        b = regular_reciprocal(A.symbol)
        try:
            X = truncate(inverse_draft(A, b), 1e-15)
            require_regular(A.size() * X.size())
        except SingularError:
            raise why_singular(A, b) from None
    return functools.partial(transpose_times if transpose else times, X)


def dense(A: Parts) -> Solve:
    n = A.shape[0]
    solve = lu_solver(leading(A, n, n))
    return lambda B: solve(resized(B, n))


def banded(A: Parts) -> Solve:
    """By banded LU. Small corners go into the band, where they may repair a singular T(a)."""
    n, (below, above) = A.shape[0], A.bandwidths
    room = max(2 * (below + above), 12)
    if not fits_dense(n, 3 * room):
        room = max(below, above, 1) + 1
    top, bottom = (E if max(E.shape) <= room else EMPTY for E in (A.top, A.bottom))
    below = max(below, top.shape[0] - 1, bottom.shape[1] - 1)
    above = max(above, top.shape[1] - 1, bottom.shape[0] - 1)
    columns, offsets = np.arange(A.block_size), np.arange(-below, above + 1)[:, None]
    band = toeplitz_band(A.symbol._entries(columns - offsets, columns).astype(A.dtype), below, n)
    i, j = np.indices(top.shape)
    band[below + above + i - j, j] += top.toarray()
    i, j = np.indices(bottom.shape)
    band[below + above + j - i, n - 1 - j] += bottom.toarray()
    rest = [EMPTY if top.rank else A.top, EMPTY if bottom.rank else A.bottom._flipped(A.shape)]
    try:
        solve = banded_solver(band, below)
    except SingularError as error:
        if any(E.rank for E in rest):
            raise
        raise ProvenSingular(error) from None
    return _updated(solve, stacked(rest))


def circulant(A: Parts) -> Solve:
    """By closing the band into a twisted circulant, whose eigenvalues are values of the symbol.

    This base stays regular where T(a) is singular or, for a winding symbol, nearly so.
    """
    n, (below, above), symbol = A.shape[0], A.bandwidths, A.symbol
    check_dense_size(n, 2 * (below + above + A.top.rank + A.bottom.rank), "the circulant solver")
    eigenvalues = functools.partial(on_twisted_grid, symbol, n)
    twists = (math.pi, 1.9, -2.3)
    twist = max(twists, key=lambda t: np.abs(eigenvalues(t)).min())
    spectrum, ramp = eigenvalues(twist)[:, None], np.exp(1j * twist * np.arange(n) / n)[:, None]

    def base(B: Array) -> Array:
        return ramp * scipy.fft.ifft(scipy.fft.fft(resized(B, n) / ramp, axis=0) / spectrum, axis=0)

    solve = _updated(
        base, stacked([wrapping(symbol, n, complex(np.exp(1j * twist))), A.merged().top])
    )
    is_real = A.dtype.kind != "c"
    return lambda B: solve(B).real if is_real and B.dtype.kind != "c" else solve(B)


def _toeplitz_part(A: Parts) -> Toeplitz:
    n = A.shape[0]
    return Toeplitz(A.symbol._range(1 - n, 0)[::-1], A.symbol._range(0, n - 1))


def full_band(A: Parts) -> Solve:
    """By the fast solvers for a Toeplitz matrix of any bandwidth."""
    T = _toeplitz_part(A)
    return _updated(T.system().first_stable(toeplitz_routes(T, "fast")), A.merged().top)


def displacement(A: Parts) -> Solve:
    """By pivoted elimination on the generators of the whole of A, which needs no regular T(a)."""
    E = A.merged().top
    return (
        _toeplitz_part(A).generators().plus(Generators.of_low_rank(E.U, E.V, A.shape[0], 1)).pivoted
    )
