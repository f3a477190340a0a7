"""Sylvester, Lyapunov and Stein equations."""

import contextlib
import math
from typing import Any

import numpy as np
import scipy.linalg

from cqt._equations.corrections import alternating, doubling
from cqt._equations.kernels import STEIN, SYLVESTER, Kernel, overlap, separated_curves
from cqt._errors import SingularError
from cqt._kernels.dense import matmul
from cqt._matrix.blocks import (
    Block,
    as_blocks,
    combine,
    parts_of,
    real_part,
    size,
)
from cqt._matrix.qt import QT
from cqt._options import current, options
from cqt._residuals import check_residual
from cqt._spectrum.outline import outliers
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array

# Up to the first size the dense solver is faster; up to the second it is the last resort.
_SMALL, _DENSE = 150, 1500


def solve_sylvester(A: QT, B: QT, C: QT) -> QT:
    """The solution `X` of ``A X + X B = C``.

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


def solve_lyapunov(A: QT, C: QT) -> QT:
    """The solution `X` of ``A X + X Aᴴ = C``. See `solve_sylvester`, with ``B = A.H``."""
    A, _, C = _checked(A, A, C)
    return _solve(SYLVESTER, A, A.T.conj(), C)


def solve_stein(A: QT, B: QT, C: QT) -> QT:
    """The solution `X` of ``A X B - X + C = 0``.

    It raises `SingularError` if a point of the spectrum of `A` times one of `B` is 1. Where all
    such products are inside the unit circle, the correction comes from Smith's doubling; elsewhere
    as for `solve_sylvester`.
    """
    return stein(*_checked(A, B, C))


def stein(A: Block, B: Block, C: Block) -> Block:
    return _solve(STEIN, A, B, C)


def _checked(A: Any, B: Any, C: Any) -> list[Block]:
    A, B, C = blocks = as_blocks(A=A, B=B, C=C)
    n, m = C.shape
    if (A.shape, B.shape) != ((n, n), (m, m)):
        raise ValueError(
            f"C has shape {C.shape}, so the coefficients need shapes {(n, n)} and {(m, m)}; "
            f"got {A.shape} and {B.shape}"
        )
    return blocks


def _solve(kernel: Kernel, A: Block, B: Block, C: Block) -> Block:
    if 0 in C.shape:
        return C
    X = _unchecked(kernel, A, B, C) if isinstance(C, QT) else _dense(kernel, A, B, C)
    terms = kernel.size(size(A), size(B)) * size(X)
    if terms * 100 * EPS > size(C):
        raise overlap(kernel, f"the solution is {terms / size(C):.0e} times as large as C allows")
    with options(max(current().tol / 10, 1e-16)):
        rest = combine(C, *kernel.terms(A, B, X), tol=1e-2)
    check_residual(size(rest) / (terms + size(C) or 1), "the linear matrix equation")
    return X


def _unchecked(kernel: Kernel, A: QT, B: QT, C: QT) -> QT:
    n = max(C.shape)
    if n > _DENSE:
        return _structured(kernel, A, B, C, n)
    if n > _SMALL:
        # Finite spectra can be apart where the symbol curves are not.
        with contextlib.suppress(SingularError):
            return _structured(kernel, A, B, C, math.inf)
    return combine(QT._of(parts_of(_dense(kernel, A.toarray(), B.toarray(), C.toarray()))))


def _dense(kernel: Kernel, A: Array, B: Array, C: Array) -> Array:
    """Bartels–Stewart: with both sides triangular, the columns follow one from another."""
    (S, P), (T, Q) = (scipy.linalg.schur(M, output="complex") for M in (A, B))
    _require_gap(kernel, S.diagonal(), T.diagonal(), 16 * EPS * kernel.size(size(A), size(B)))
    Y = matmul(P.conj().T, matmul(C, Q))
    for j in range(len(B)):
        known = matmul(Y[:, :j], T[:j, j : j + 1])
        right = Y[:, j] + (matmul(S, known) if kernel is STEIN else -known)[:, 0]
        Y[:, j] = scipy.linalg.solve_triangular(
            kernel.pencil(S, T[j, j]), right, check_finite=False
        )
    X = matmul(P, matmul(Y, Q.conj().T))
    return X if np.result_type(A, B, C).kind == "c" else X.real.copy()


def _require_gap(kernel: Kernel, first: Array, second: Array, least: float) -> None:
    values = np.abs(kernel.value(first[:, None], second))
    if values.min(initial=math.inf) <= least:
        raise overlap(kernel, f"they share the eigenvalue {first[values.min(axis=1).argmin()]:.6g}")


def _structured(kernel: Kernel, A: QT, B: QT, C: QT, n: float) -> QT:
    """The symbol point by point, then the correction from what that leaves.

    `n` is the size of the matrices, or infinite to demand that the whole curves be apart.
    """
    tol, scale = current().tol, kernel.size(size(A), size(B))
    isolated = outliers(A), outliers(B)
    _require_gap(kernel, *isolated, 1e-13 * scale)
    curves = A.symbol._curve(), B.symbol._curve()
    radii = [np.abs(np.append(*pair)).max() for pair in zip(curves, isolated, strict=True)]
    contracts = kernel is STEIN and radii[0] * radii[1] < 0.999
    if not contracts:
        curves = separated_curves(kernel, A.symbol, B.symbol, n)
    with options(max(tol / 16, 1e-16)):
        try:
            x = Symbol.from_rational(C.symbol, kernel.value(A.symbol, B.symbol))
        except SingularError:  # only finite matrices get here, when their curves just touch
            x = Symbol([0])
        X = QT.from_symbol(x, shape=C.shape)
        goal = tol * size(C) / 8
        K = combine(C, *kernel.terms(A, B, X), atol=goal)
        E = doubling(A, B, K, goal) if contracts else None
        if E is None:
            points = [np.append(*pair) for pair in zip(curves, isolated, strict=True)]
            E = alternating(kernel, A, B, K, points, goal)
    is_real = all(M.dtype.kind != "c" for M in (A, B, C))
    return combine(X, real_part(E) if is_real else E, tol=tol / 4)
