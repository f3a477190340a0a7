"""The determinant of a finite matrix, or of the identity plus a corner."""

import cmath
import contextlib
import math

import numpy as np

from cqt._errors import SingularError, SizeLimitError, warn_accuracy
from cqt._kernels.arrays import resized
from cqt._kernels.block_series import as_stack, in_blocks, term_sizes, weighted
from cqt._kernels.dense import inner
from cqt._kernels.determinants import SINGULAR, Determinant, confirmed, difference
from cqt._lowrank.factored import LowRank
from cqt._matrix.entries import leading
from cqt._matrix.linear_system import Solver
from cqt._matrix.parts import Parts, require_square
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.slices import finite_part
from cqt._matrix.sparse_form import band_form, sparse_form
from cqt._matrix.two_sided import (
    TwoSided,
    as_folded,
)
from cqt._options import current, fits_dense, options
from cqt._symbols.circle import grid_size, sample, unwinding_radius
from cqt._symbols.symbol import Symbol
from cqt._types import quiet_underflow
from cqt.structured import polyeig, slogdet_toeplitz

# Up to these sizes, dense elimination is the fastest, and is worth its cost for its accuracy.
_SMALL, _AFFORDABLE = 100, 1500
_NARROW, _FEW_ROOTS = 300, 60
# The determinant lemma loses this condition number of the Toeplitz part.
_WELL_CONDITIONED = 1e7
# A change of the logarithm by more than this is worth a warning.
_NOTICED = 1e-6


@quiet_underflow
def slogdet(A: QT | TwoSided) -> tuple[complex, float]:
    """The sign and the logarithm of the size of the determinant, as `numpy.linalg.slogdet`.

    Parameters
    ----------
    A
        A square matrix. An infinite one must have the symbol 1.

    Returns
    -------
    sign, logarithm
        They are ``(0, -inf)`` if rounding the entries can change the determinant by its own size.

    Notes
    -----
    By the Szegő–Widom theorem, once the two ends are far apart each further block adds the mean
    of ``log det a`` on the circle. The cost then does not depend on the size. Otherwise a narrow
    band is eliminated as such, and a wide one goes to `cqt.structured.slogdet_toeplitz`.

    Examples
    --------
    >>> import cqt
    >>> sign, logarithm = cqt.slogdet(cqt.QT([5, -2], [5, -2], shape=(10**9, 10**9)))
    >>> sign, round(logarithm, 3)
    (1.0, 1386294361.408)
    """
    require_square(parts := as_parts(as_folded(A)), "slogdet")
    if not parts.is_finite:
        parts = finite_part(parts, 1, "slogdet")
    parts = _unwound(parts) if A.shape[0] else parts
    try:
        sign, logarithm = _extended(parts) or _whole(parts)
    except SizeLimitError as error:
        raise SizeLimitError(
            "the two ends of this matrix feel each other, as when its symbol vanishes on the unit "
            f"circle or it has an edge state at 0. So all of it must be eliminated, but {error}"
        ) from None
    return complex(sign) if A.dtype.kind == "c" else float(np.sign(sign.real)), logarithm


def _unwound(A: Parts) -> Parts:
    """A similar matrix, with the symbol a(ρz) for a circle far from the zeros of a.

    A symbol that winds around 0 makes A ill-conditioned, and one near 0 ties its ends together.
    """
    a, m = A.symbol, A.block_size
    if not a.lowest < 0 < a.highest or a._is_hermitian():
        return A
    radius = 1.0
    with contextlib.suppress(SingularError):
        if m * len(a.coefficients) <= _FEW_ROOTS:
            zeros = polyeig(a.coefficients) if m > 1 else np.roots(a.coefficients[::-1])
            inner, outer = np.sort(np.abs(zeros))[-m * a.lowest - 1 :][:2]
            if not inner < 0.8 < 1.25 < outer:
                radius = math.sqrt(
                    max(inner, min(outer, 1) / 1e4) * min(outer, max(inner, 1) * 1e4)
                )
        elif a.winding_number():
            radius = unwinding_radius(a.coefficients, a.lowest)
    if not 0 < radius < math.inf:
        return A
    powers = np.arange(a.lowest, a.highest + 1.0)
    symbol = Symbol._of(weighted(a.coefficients, radius**powers), a.lowest)
    _doubt_cut_series(a, symbol, A.shape[0] // m)
    # A corner far from the diagonal would grow, as that of a ring does.
    if abs(math.log(radius)) * (max(*A.top.shape, *A.bottom.shape) / m - len(a.coefficients)) > 5:
        return A

    def scaled(E: LowRank, rho: float) -> LowRank:
        left, right = (rho ** (np.arange(side) // m)[:, None] for side in E.shape)
        return LowRank._of(E.U / left, E.V * right)

    return Parts(A.shape, symbol, scaled(A.top, radius), scaled(A.bottom, 1 / radius))


def _doubt_cut_series(a: Symbol, unwound: Symbol, n: int) -> None:
    """A last coefficient at the level of rounding shows a series that was cut off there."""
    ends = np.array([k for k in (a.lowest, a.highest) if abs(k) < n - 1], int)
    before, after = (term_sizes(x[ends]) / x._norm for x in (a, unwound))
    if ((before < 100 * max(current().tol, 1e-14)) & (n * after > _NOTICED)).any():
        warn_accuracy(
            "the symbol winds around 0, so its coefficients under the tolerance decide the "
            "determinant; if it stands for a longer series, that may have quite another"
        )


def _extended(A: Parts) -> Determinant | None:
    """From a shorter matrix with the same ends; None if they are not apart in a far shorter one."""
    n, m = A.shape[0] // A.block_size, A.block_size
    ends = in_blocks(max(A.top.shape) + max(A.bottom.shape) + sum(A.bandwidths), m) + 1
    if A.shape[0] <= _SMALL or 4 * ends > n or not (growth := _growth(A.symbol, n)):
        return None
    rate, length = growth

    def grown(size: int, to: int) -> Determinant:
        sign, logarithm = _whole(A._replace(shape=(size * m, size * m)))
        turns = (to - size) * (rate.imag / math.pi) % 2
        return sign * cmath.exp(1j * math.pi * turns), logarithm + (to - size) * rate.real

    # An edge state at or near 0 ties the ends together for longer, which a second size shows.
    size = ends + length
    while 3 * size < n and size < 100 * (ends + length):
        longer = size + size // 2 + 1
        first, second = grown(size, longer), grown(longer, longer)
        if difference(first, second) < 1e-11 + 1e-13 * (abs(second[1]) + longer * m):
            return grown(longer, n)
        if first == SINGULAR:
            break
        size *= 3
    return None


def _growth(a: Symbol, most: int) -> tuple[complex, int] | None:
    """The mean of log det a, and over how many blocks the entries of the inverse die out."""
    if not a.lowest < 0 < a.highest:
        sign, logarithm = np.linalg.slogdet(as_stack(a._range(0, 0))[0])
        return (complex(logarithm, cmath.phase(sign)), 8) if sign else None
    try:
        with options(max_symbol_length=min(4 * most + 4096, 2**22)):
            if a.winding_number():
                return None
            length = len(a._reciprocal().coefficients)
    except (SingularError, SizeLimitError):
        return None
    size = grid_size(2 * length + 4 * a._m * len(a.coefficients))
    signs, logarithms = np.linalg.slogdet(as_stack(sample(a.coefficients, a.lowest, size)))
    angle = float(np.unwrap(np.angle(signs)).mean())
    if a.dtype.kind != "c" or a._is_hermitian():  # n times its rounding would spoil a real sign
        angle = math.pi * round(angle / math.pi)
    return complex(logarithms.mean(), angle), length // 2 + 1


def _whole(A: Parts) -> Determinant:
    n = A.shape[0]
    if n == 0:
        return 1.0, 0.0
    if n > _SMALL:
        if not A.symbol._norm and A.top.rank + A.bottom.rank < n:
            return SINGULAR
        S = sparse_form(A, most := min(_NARROW, n / 3))
        if S is not None and (band := band_form(S, most)):
            return confirmed(*band)
    if n > _AFFORDABLE or not fits_dense(n, n):
        with contextlib.suppress(SingularError):
            if result := _by_lemma(A):
                return result
    return confirmed(leading(A, n, n), None)


def _by_lemma(A: Parts) -> Determinant | None:
    """det(T + U Vᵀ) = det T · det(I + Vᵀ T⁻¹ U), unless T is ill-conditioned."""
    a, E, n = A.symbol, A.merged().top, A.shape[0] // A.block_size
    if 4 * E.rank > A.shape[0]:
        return None
    capacitance: Determinant = 1.0, 0.0
    if E.rank:
        solver = Solver(Parts(A.shape, a))
        if solver.condition() > _WELL_CONDITIONED and fits_dense(*A.shape):
            return None
        U = resized(E.U, A.shape[0])
        capacitance = confirmed(np.eye(E.rank) + inner(E.V, solver(U)), None)
    sign, logarithm = slogdet_toeplitz((a._range(1 - n, 0)[::-1], a._range(0, n - 1)))
    return sign * capacitance[0], logarithm + capacitance[1]
