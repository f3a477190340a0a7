"""The exponential, sine and cosine, by scaling and squaring."""

import cmath
import math
from collections.abc import Callable

import numpy as np
import scipy.special

from cqt._errors import overflow, warn_accuracy
from cqt._functions.polynomial import evaluate, extend, product_count
from cqt._functions.symbolic import apply_function, follows_symbol, square
from cqt._inputs import as_choice
from cqt._matrix.blocks import combine, identity_like, invert, plus_identity, size
from cqt._matrix.qt import QT
from cqt._options import current, options
from cqt._progress import steps
from cqt._residuals import require_digits
from cqt._types import EPS, Array

_LARGEST_EXPONENT = math.log(np.finfo(float).max)
# The approximants lose up to exp(norm) to cancellation, which caps the norm that they are used at.
_LARGEST_NORM = 2.0
_TAYLOR_DEGREES = (3, 6, 9, 12, 16, 20, 25)
_PADE_DEGREES = (3, 5, 7, 9)


def expm(A: QT, *, method: str = "auto") -> QT:
    """The matrix exponential.

    Parameters
    ----------
    method
        The approximant of the scaled matrix: ``"taylor"``, ``"pade"``, or ``"auto"`` for the
        cheaper one. Padé saves products but needs an inverse.

    Raises
    ------
    OverflowError
        If the result is too large for double precision.

    Examples
    --------
    >>> import cqt
    >>> round(float(cqt.expm(10 * cqt.gallery.mm1())[0, 0]), 10)
    0.3602902827
    """
    as_choice(method, "method", ("auto", "taylor", "pade"))
    _require_representable(square(A, "expm"), lambda values: values.real)
    return apply_function(A, np.exp, lambda: exponential(A, method), size(A))


def _require_representable(A: QT, exponent: Callable[[Array], Array]) -> None:
    if follows_symbol(A):
        require_digits((A.symbol - A.symbol[0])._norm)
        if (peak := exponent(A.symbol._curve()).max()) > _LARGEST_EXPONENT:
            raise overflow(f"the result, which reaches exp({peak:.6g}),")


def exponential(A: QT, method: str = "auto") -> QT:
    I = identity_like(A)
    shift = A.symbol[0].item()
    powers, scale, growth = _normalized_powers(plus_identity(A, -shift))
    if scale == 0:
        return _exp(shift) * I
    is_pade, degree, squarings = _plan(powers[1], growth, method)
    tol = current().tol
    with options(_share(tol, squarings)):
        powers = [P * math.ldexp(scale, -squarings) ** k for k, P in enumerate(powers)]
        if is_pade:
            X = _pade(powers, degree)
        else:
            X = evaluate(1 / scipy.special.factorial(np.arange(degree + 1)), powers)
    X = X * _exp(shift * 2.0**-squarings)
    error = EPS
    for k in steps(squarings, "expm"):
        before, X = size(X), combine((X, X), tol=_share(tol, squarings - 1 - k))
        # A square far smaller than its factors inherits their errors. 16 allows for loose norms.
        error *= 2 * max(before / (size(X) or math.inf) * before / 16, 1)
    if not X._parts.is_zero:
        require_digits(growth)
        if error > 1e-3:
            warn_accuracy(
                "the matrix is so far from normal that its exponential, of norm "
                f"{size(X):.0e}, may have few correct digits or none"
            )
    return X


def _exp(x: complex) -> complex:
    if x.real > _LARGEST_EXPONENT:
        raise overflow(f"the result, which reaches exp({x.real:.6g}),")
    return cmath.exp(x) if isinstance(x, complex) else math.exp(x)


def _share(tol: float, doublings: int) -> float:
    """The tolerance of a step whose error will be doubled this often."""
    return max(math.ldexp(tol, -doublings), 1e-16)


def _normalized_powers(A: QT) -> tuple[list[QT], float, float]:
    """I, B, B², B³ for B = A / scale, that scale, and the rate at which the powers of A grow.

    For a matrix far from normal, that rate is well under the norm, and saves squarings.
    """
    scale = size(A)
    powers = [identity_like(A), A / (scale or 1)]
    with options(1e-16):
        extend(powers, 3)
    return powers, scale, scale * max(size(powers[2]) ** (1 / 2), size(powers[3]) ** (1 / 3))


def _squarings(growth: float, order: int, log_constant: float) -> int:
    """The least s for which 2**s times the error, constant · (growth / 2**s)**order, is small."""
    if growth == 0:
        return 0
    allowed = math.log(max(current().tol / 4, EPS * growth / 8))
    least = (log_constant + order * math.log(growth) - allowed) / ((order - 1) * math.log(2))
    return max(math.ceil(max(least, math.log2(growth / _LARGEST_NORM))), 0)


def _plan(A: QT, growth: float, method: str) -> tuple[bool, int, int]:
    """(Padé or not, degree, squarings) at the least cost, counted in products."""
    parts = A._parts
    # Next to a product of full cost an inverse is cheap. But the powers of a narrow band cost
    # almost nothing, and a finite matrix whose corners meet is dear to invert.
    is_dense = 8 * sum(parts.bandwidths) + max(parts.top.shape) >= A.shape[0]
    inverse_cost = 1.0 if parts.top.rank >= 16 and not is_dense else 4.0
    plans = []
    if method != "pade":
        for m in _TAYLOR_DEGREES:
            s = _squarings(growth, m + 1, -math.lgamma(m + 2))
            plans.append((product_count(m, 3) + s, s, False, m))
    if method != "taylor":
        for m in _PADE_DEGREES:
            constant = 2 * math.lgamma(m + 1) - math.lgamma(2 * m + 1) - math.lgamma(2 * m + 2)
            s = _squarings(growth, 2 * m + 1, constant)
            plans.append((math.ceil(m // 2 + inverse_cost) + s, s, True, m))
    _, squarings, is_pade, degree = min(plans)
    return is_pade, degree, squarings


def _pade(powers: list[QT], m: int) -> QT:
    k = np.arange(m + 1)
    b = (scipy.special.comb(m, k) / scipy.special.perm(2 * m, k)).tolist()
    squares = [powers[0], powers[2]]
    extend(squares, m // 2)
    even, odd = (combine(*(c * P for c, P in zip(b[i::2], squares, strict=True))) for i in (0, 1))
    odd = powers[1] @ odd
    # (even - odd)⁻¹ (even + odd), written so that the identity is added last.
    return combine(powers[0], (invert(even - odd), 2 * odd))


def sinm(A: QT) -> QT:
    """The matrix sine. Real input is worked on in real arithmetic."""
    _require_representable(square(A, "sinm"), lambda values: abs(values.imag))
    return apply_function(A, np.sin, lambda: _cosine_and_sine(A)[1], size(A))


def cosm(A: QT) -> QT:
    """The matrix cosine. Real input is worked on in real arithmetic."""
    _require_representable(square(A, "cosm"), lambda values: abs(values.imag))
    return apply_function(A, np.cos, lambda: _cosine_and_sine(A)[0], size(A))


def _cosine_and_sine(A: QT) -> tuple[QT, QT]:
    """Taylor series, then the double-angle formulas in the stable form that squares exp(iA)."""
    powers, scale, growth = _normalized_powers(A)
    require_digits(growth)
    tol, doublings = current().tol, _squarings(growth, 24, -math.lgamma(25))
    series = (-1.0) ** (np.arange(24) // 2) / scipy.special.factorial(np.arange(24))
    with options(_share(tol, doublings)):
        factor = math.ldexp(scale, -doublings)
        squares = [powers[0], powers[2] * factor**2]
        C, S = (
            evaluate(series[::2], squares),
            (powers[1] * factor) @ evaluate(series[1::2], squares),
        )
    for k in steps(doublings, "sine and cosine"):
        share = _share(tol, doublings - 1 - k)
        C, S = combine((C, C), (-S, S), tol=share), combine((C, S), (S, C), tol=share)
    return C, S
