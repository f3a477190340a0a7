"""Sylvester, Lyapunov and Stein equations."""

from __future__ import annotations

import functools
import math
from typing import Any, overload

import numpy as np

from cqt._equations.adi import alternating, doubling, factored
from cqt._equations.scalar_forms import STEIN, SYLVESTER, Kernel, overlap, separated_curves
from cqt._errors import SingularError, overflow, slight_doubt
from cqt._kernels.dense import matmul
from cqt._kernels.schur import Schur, triangular_sylvester
from cqt._matrix.apply import is_hermitian
from cqt._matrix.blocks import (
    Block,
    as_blocks,
    combine,
    dependable,
    of_one_block_size,
    parts_of,
    real_part,
    size,
    size_of_sum,
)
from cqt._matrix.qt import QT
from cqt._matrix.sections import fits_whole
from cqt._matrix.two_sided import (
    TwoSided,
    also_two_sided,
)
from cqt._matrix.wrapped import twisted_coefficients
from cqt._options import check_symbol_length, current, options
from cqt._residuals import check_residual
from cqt._spectrum.outline import outliers
from cqt._symbols.circle import grid_size
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array, Matrix, quiet_underflow
from cqt._work import charge

# Up to the first size the dense solver is faster; up to the second, where the symbol curves touch.
_SMALL, _DENSE = 150, 1500
# From this ratio of the terms to C on, truncation costs digits that dense arithmetic may keep.
_AMPLIFIED = 1e4


@overload
def solve_sylvester(A: Matrix, B: Matrix, C: Matrix) -> Array: ...  # type: ignore[overload-overlap]
@overload
def solve_sylvester(A: QT | Matrix, B: QT | Matrix, C: QT | Matrix) -> QT: ...
@overload
def solve_sylvester(A: TwoSided, B: TwoSided, C: TwoSided) -> TwoSided: ...
@also_two_sided
@quiet_underflow
def solve_sylvester(A: QT | Matrix, B: QT | Matrix, C: QT | Matrix) -> QT | Array:
    """The solution `X` of ``A X + X B = C``.

    Parameters
    ----------
    A, B, C
        `QT` matrices or arrays. `A` and `B` are square.

    Raises
    ------
    SingularError
        If the spectra of `A` and ``-B`` overlap. A semi-infinite spectrum includes the symbol
        curve and the points that it winds around.

    Notes
    -----
    The symbol is ``c / (a + b)``. The correction comes from the alternating direction implicit
    iteration, with shifts picked greedily from the two spectra.

    Examples
    --------
    >>> import cqt
    >>> A, B, C = cqt.QT([3, 1], [3, 1]), cqt.QT([2], [2, 1], [[1]]), cqt.eye()
    >>> X = cqt.solve_sylvester(A, B, C)
    >>> cqt.norm(A @ X + X @ B - C) < 1e-13
    True
    """
    return _solve(SYLVESTER, *_checked(A, B, C))


@overload
def solve_lyapunov(A: Matrix, C: Matrix) -> Array: ...  # type: ignore[overload-overlap]
@overload
def solve_lyapunov(A: QT | Matrix, C: QT | Matrix) -> QT: ...
@overload
def solve_lyapunov(A: TwoSided, C: TwoSided) -> TwoSided: ...
@also_two_sided
@quiet_underflow
def solve_lyapunov(A: QT | Matrix, C: QT | Matrix) -> QT | Array:
    """The solution `X` of ``A X + X Aᴴ = C``. See `solve_sylvester`, with ``B = A.H``.

    Parameters
    ----------
    A, C
        Square `QT` matrices or arrays, of one shape.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> X = cqt.solve_lyapunov(A, cqt.eye())
    >>> cqt.norm(A @ X + X @ A.H - cqt.eye()) < 1e-12
    True
    """
    left, _, right = _checked(A, A, C)
    return _solve(SYLVESTER, left, left.T.conj(), right)


@overload
def solve_stein(A: Matrix, B: Matrix, C: Matrix) -> Array: ...  # type: ignore[overload-overlap]
@overload
def solve_stein(A: QT | Matrix, B: QT | Matrix, C: QT | Matrix) -> QT: ...
@overload
def solve_stein(A: TwoSided, B: TwoSided, C: TwoSided) -> TwoSided: ...
@also_two_sided
@quiet_underflow
def solve_stein(A: QT | Matrix, B: QT | Matrix, C: QT | Matrix) -> QT | Array:
    """The solution `X` of ``A X B - X + C = 0``.

    It raises `SingularError` if a point of the spectrum of `A` times one of `B` is 1. Where all
    such products are inside the unit circle, the correction comes from Smith's doubling; elsewhere
    as for `solve_sylvester`.

    Parameters
    ----------
    A, B, C
        `QT` matrices or arrays. `A` and `B` are square.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> X = cqt.solve_stein(A / 10, A / 10, cqt.eye())
    >>> cqt.norm(A @ X @ A / 100 - X + cqt.eye()) < 1e-12
    True
    """
    return stein(*_checked(A, B, C))


def stein(A: Block, B: Block, C: Block) -> Block:
    return _solve(STEIN, A, B, C)


def _checked(A: Any, B: Any, C: Any) -> list[Any]:
    A, B, C = blocks = as_blocks(A=A, B=B, C=C)
    n, m = C.shape
    if (A.shape, B.shape) != ((n, n), (m, m)):
        raise ValueError(
            f"C has shape {C.shape}, so the coefficients need shapes {(n, n)} and {(m, m)}; "
            f"got {A.shape} and {B.shape}"
        )
    return of_one_block_size(blocks)


def _solve(kernel: Kernel, A: Block, B: Block, C: Block) -> Block:
    if 0 in C.shape:
        return C
    dense = functools.partial(_dense, kernel)
    check = functools.partial(_verified, kernel, A, B, C)
    if not isinstance(C, QT):
        return check(dense(A, B, C))
    n = max(C.shape)
    if n <= _SMALL:
        X = dense(A.toarray(), B.toarray(), C.toarray())
        return check(QT._of(parts_of(X).reblocked(C.block_size)))
    # Finite spectra can be apart where the symbol curves are not.
    size_for_curves = math.inf if n <= _DENSE and fits_whole(n) else n
    if min(C.shape) == math.inf:
        _curves(kernel, A, B, size_for_curves)  # if these meet, no section can help
    is_normal = fits_whole(n) and all(is_hermitian(parts_of(X)) for X in (A, B))
    products = 12 if is_normal else 25
    return dependable(
        lambda: _structured(kernel, A, B, C, size_for_curves),
        dense,
        [A, B, C],
        check,
        products=products,
        symbol=lambda: Symbol.from_rational(C.symbol, kernel.value(A.symbol, B.symbol)),
    )


def _verified(kernel: Kernel, A: Block, B: Block, C: Block, X: Block) -> Block:
    terms = kernel.size(size(A), size(B)) * size(X)
    if terms * 100 * EPS > size(C):
        raise overlap(kernel, f"the solution is {terms / size(C):.0e} times as large as C allows")
    with options(max(current().tol / 10, 1e-16)):
        rest = size_of_sum(C, *kernel.terms(A, B, X))
    check_residual(rest / (terms + size(C) or 1), "the linear matrix equation")
    if terms > _AMPLIFIED * size(C):
        slight_doubt()
    return X


def _dense(kernel: Kernel, A: Array, B: Array, C: Array) -> Array:
    """Bartels–Stewart: the equation is solved between the two Schur forms."""
    left = Schur(A)
    right = left if A.shape == B.shape and np.array_equal(A, B) else Schur(B)
    a, b = (float(np.abs(form.values).max()) + form.rounding / EPS / 16 for form in (left, right))
    _require_gap(kernel, left.values, right.values, 16 * EPS * kernel.size(a, b))
    scales = left.scales[:, None] / right.scales
    Y = matmul(left.Q.conj().T, matmul(C / scales, right.Q))
    with np.errstate(over="ignore", invalid="ignore"):
        if left.T is None and right.T is None:
            Y = Y / kernel.value(left.values[:, None], right.values)
        else:
            Y = triangular_sylvester(left.triangle(), right.triangle(), Y, stein=kernel is STEIN)
        X = scales * matmul(left.Q, matmul(Y, right.Q.conj().T))
    if not np.isfinite(X).all():
        raise overflow("the solution")
    return X if np.result_type(A, B, C).kind == "c" else X.real.copy()


def _require_gap(kernel: Kernel, first: Array, second: Array, least: float) -> None:
    values = np.abs(kernel.value(first[:, None], second))
    if values.min(initial=math.inf) <= least:
        raise overlap(kernel, f"they share the eigenvalue {first[values.min(axis=1).argmin()]:.6g}")


def _contracts(kernel: Kernel, first: Array, second: Array) -> bool:
    return kernel is STEIN and np.abs(first).max() * np.abs(second).max() < 0.999


def _curves(kernel: Kernel, A: QT, B: QT, n: float) -> tuple[Array, Array]:
    curves = A.symbol._curve(), B.symbol._curve()
    return (
        curves if _contracts(kernel, *curves) else separated_curves(kernel, A.symbol, B.symbol, n)
    )


def _twisted_quotient(c: Symbol, k: Symbol, n: int) -> Symbol:
    """x with k x = c on the diagonals of a matrix of this size, from a grid that avoids z = ±1."""
    count = grid_size(4 * max(n / 2, *(max(-s.lowest, s.highest) for s in (c, k))))
    check_symbol_length(count, "the symbol of the solution")
    with np.errstate(all="ignore"):
        x = twisted_coefficients(c._curve(count, 0.5) / k._curve(count, 0.5), math.pi, n)
    is_real = c.dtype.kind == k.dtype.kind == "f"
    return Symbol._of(x.real.copy() if is_real else x, 1 - n) if np.isfinite(x).all() else 0 * c


def _structured(kernel: Kernel, A: QT, B: QT, C: QT, n: float) -> QT:
    """The symbol point by point, then the correction from what that leaves.

    `n` is the size of the matrices, or infinite to demand that the whole curves be apart.
    """
    tol, scale = current().tol, kernel.size(size(A), size(B))
    isolated = outliers(A), outliers(B)
    _require_gap(kernel, *isolated, 1e-13 * scale)
    try:
        curves = _curves(kernel, A, B, n)
    except SingularError:
        charge(math.inf)  # finite spectra may still be apart, as the dense route will see
        raise
    points, is_touching = [np.append(*pair) for pair in zip(curves, isolated, strict=True)], False
    contracts = _contracts(kernel, *points)
    with options(max(tol / 16, 1e-16)):
        try:
            # Blocks do not commute, so their symbol is left to the iteration.
            k = kernel.value(A.symbol, B.symbol)
            x = Symbol.from_rational(C.symbol, k) if C.block_size == 1 else k._zero()
        except SingularError:  # only finite matrices get here, when their curves just touch
            is_touching = True
            x = _twisted_quotient(C.symbol, k, max(C.shape))
        X = QT.from_symbol(x, shape=C.shape)
        goal = tol * size(C) / 8
        K = combine(C, *kernel.terms(A, B, X), atol=goal)
        E = doubling(A, B, K, goal) if contracts else None
        if is_touching:
            # Near the point of contact, eigenvalues lie far from the grid in proportion.
            between = (np.linspace(p, np.roll(p, 1), 8, endpoint=False) for p in curves)
            points = [np.append(*pair) for pair in zip(between, isolated, strict=True)]
            E = factored(kernel, A, B, K, points, scale * size(X) + size(C))
        if E is None:
            E = alternating(kernel, A, B, K, points, goal)
    is_real = all(M.dtype.kind != "c" for M in (A, B, C))
    return combine(X, real_part(E) if is_real else E, tol=tol / 4)
