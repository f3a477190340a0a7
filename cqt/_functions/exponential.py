"""The exponential, sine and cosine, by scaling and squaring."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from typing import overload

import numpy as np
import scipy.linalg
import scipy.special

from cqt._errors import overflow
from cqt._functions.dense_series import cosine, dense_exponential, sine
from cqt._functions.narrow_bands import first_power, quick_square
from cqt._functions.partial_fractions import stiff_exponential
from cqt._functions.polynomial import Powers, product_count
from cqt._functions.symbolic import apply_function, follows_symbol, of_array, square
from cqt._inputs import as_choice
from cqt._kernels.ledger import Ledger, Loss
from cqt._matrix.blocks import combine, growth_size, identity_like, invert, plus_identity, size
from cqt._matrix.qt import QT
from cqt._matrix.two_sided import (
    Kind,
    also_two_sided,
)
from cqt._options import current, fits_dense, options
from cqt._progress import steps
from cqt._residuals import require_digits
from cqt._types import EPS, Array, Matrix, quiet_underflow

_LARGEST_EXPONENT = math.log(np.finfo(float).max)
# The approximants lose up to exp(norm) to cancellation, which caps the norm that they are used at.
_LARGEST_NORM = 2.0
_TAYLOR_DEGREES = (3, 6, 9, 12, 16, 20, 25)
_PADE_DEGREES = (3, 5, 7, 9)
_SERIES = 1 / scipy.special.factorial(np.arange(_TAYLOR_DEGREES[-1] + 1))


@overload
def expm(A: Kind, *, method: str = ...) -> Kind: ...
@overload
def expm(A: Matrix, *, method: str = ...) -> Array: ...
@also_two_sided
@quiet_underflow
def expm(A: QT | Matrix, *, method: str = "auto") -> QT | Array:
    """The matrix exponential ``Σ A**k / k!``, of a `QT` or of an array.

    Parameters
    ----------
    A
        A square `QT`, or a square array. An array gives an array.
    method
        The approximant of the scaled matrix: ``"taylor"``, ``"pade"``, or ``"auto"`` for the
        fastest route. Padé saves products but needs an inverse. It has no effect on an array.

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
    if not isinstance(A, QT):
        return of_array(dense_exponential, A, "expm")
    _require_representable(square(A, "expm"), lambda values: values.real)
    return apply_function(
        A,
        np.exp,
        lambda: exponential(A, method),
        dense_exponential,
        size(A),
        products=_products(A),
        is_short=fits_dense(3 * (size(A) + 30) * len(A.symbol.coefficients), 1000),
        shortcut=stiff_exponential if method == "auto" else lambda A: None,
    )


def _products(A: QT) -> float:
    """What a dense exponential costs."""
    return 6 + math.log2(1 + size(A) / 4)


def _require_representable(A: QT, exponent: Callable[[Array], Array]) -> None:
    if follows_symbol(A):
        a, centre = A.symbol, np.array([A.symbol._mean_diagonal()])
        radius = a._norm - abs(centre[0]) if a._m == 1 else (a - centre[0])._norm
        require_digits(radius)
        if exponent(centre)[0] + radius + 8 * EPS * a._norm > _LARGEST_EXPONENT and (
            (peak := exponent(a._curve()).max()) > _LARGEST_EXPONENT
        ):
            raise overflow(f"the result, which reaches exp({peak:.6g}),")


def exponential(A: QT, method: str = "auto") -> QT:
    shift = A.symbol._mean_diagonal()
    B = plus_identity(A, -shift)
    if method == "auto" and abs(shift.real) < 50 * size(B) and (first := first_power(B._parts)):
        X, squarings = QT._of(first[0].scaled(_exp(shift * 2.0 ** -first[1]))), first[1]
        return _squared(X, squarings, Loss(4 * EPS, 1.0), size(B), is_narrow=True)
    powers, scale, growth = _normalized_powers(B)
    if scale == 0:
        return _exp(shift) * identity_like(A)
    is_pade, degree, squarings = _plan(powers[1], growth, method)
    tol, factor = current().tol, math.ldexp(scale, -squarings)
    with options(_share(tol, squarings)):
        X = (
            _pade(powers, degree, factor)
            if is_pade
            else powers.polynomial(_SERIES[: degree + 1], factor)
        )
    start = powers.loss(_SERIES[: degree + 1], X, factor)
    return _squared(X * _exp(shift * 2.0**-squarings), squarings, start, growth)


def _squared(X: QT, squarings: int, start: Loss, growth: float, *, is_narrow: bool = False) -> QT:
    ledger, tol = Ledger(norm := growth_size(X), *start), current().tol
    for k in steps(squarings, "expm"):
        share = _share(tol, squarings - 1 - k)
        quick = quick_square(X._parts, share) if is_narrow else None
        X = QT._of(quick) if quick else combine((X, X), tol=share)
        ledger.product(2**k, 2**k, norm := growth_size(X), share)
    if not X._parts.is_zero:
        require_digits(growth)
    ledger.report_power(2**squarings, norm, "its exponential")
    return X


def _exp(x: complex) -> complex:
    if x.real > _LARGEST_EXPONENT:
        raise overflow(f"the result, which reaches exp({x.real:.6g}),")
    return cmath.exp(x) if isinstance(x, complex) else math.exp(x)


def _share(tol: float, doublings: int) -> float:
    """The tolerance of a step whose error will be doubled this often."""
    return max(math.ldexp(tol, -doublings), 1e-16)


def _normalized_powers(A: QT) -> tuple[Powers, float, float]:
    """The powers of B = A / scale up to B³, that scale, and the rate at which those of A grow.

    For a matrix far from normal, that rate is well under the norm, and saves squarings.
    """
    scale = size(A)
    powers = Powers(A / (scale or 1))
    with options(1e-16):
        rate = max(size(powers[2]) ** (1 / 2), size(powers[3]) ** (1 / 3))
    return powers, scale, scale * rate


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


def _pade(powers: Powers, m: int, factor: float) -> QT:
    k = np.arange(m + 1)
    b = scipy.special.comb(m, k) / scipy.special.perm(2 * m, k)
    squares = Powers(powers[2] * factor**2)
    squares[m // 2]  # with all of these at hand, neither half needs a product
    even, odd = squares.polynomial(b[::2]), (powers[1] * factor) @ squares.polynomial(b[1::2])
    # (even - odd)⁻¹ (even + odd), written so that the identity is added last.
    return combine(powers[0], (invert(even - odd), 2 * odd))


@overload
def sinm(A: Kind) -> Kind: ...
@overload
def sinm(A: Matrix) -> Array: ...
@also_two_sided
@quiet_underflow
def sinm(A: QT | Matrix) -> QT | Array:
    """The matrix sine. Real input is worked on in real arithmetic.

    Parameters
    ----------
    A
        A square `QT`, or a square array. An array gives an array.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> cqt.sinm(A)[0, :2].round(6)
    array([ 0.081387, -0.698606])
    """
    if not isinstance(A, QT):
        return of_array(sine, A, "sinm")
    _require_representable(square(A, "sinm"), lambda values: abs(values.imag))
    return apply_function(
        A, np.sin, lambda: _cosine_or_sine(A, 1), sine, size(A), products=3 * _products(A)
    )


@overload
def cosm(A: Kind) -> Kind: ...
@overload
def cosm(A: Matrix) -> Array: ...
@also_two_sided
@quiet_underflow
def cosm(A: QT | Matrix) -> QT | Array:
    """The matrix cosine. Real input is worked on in real arithmetic.

    Parameters
    ----------
    A
        A square `QT`, or a square array. An array gives an array.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> cqt.cosm(A)[0, :2].round(6)
    array([-0.570953, -0.099584])
    """
    if not isinstance(A, QT):
        return of_array(cosine, A, "cosm")
    _require_representable(square(A, "cosm"), lambda values: abs(values.imag))
    return apply_function(
        A, np.cos, lambda: _cosine_or_sine(A, 0), cosine, size(A), products=3 * _products(A)
    )


def _cosine_or_sine(A: QT, which: int) -> QT:
    """Taylor series, then the double-angle formulas in the stable form that squares exp(iA)."""
    powers, scale, growth = _normalized_powers(A)
    require_digits(growth)
    tol, doublings = current().tol, _squarings(growth, 24, -math.lgamma(25))
    series, factor = (-1.0) ** (np.arange(24) // 2) * _SERIES[:24], math.ldexp(scale, -doublings)
    with options(_share(tol, doublings)):
        squares = Powers(powers[2] * factor**2)
        C = squares.polynomial(series[::2])
        S = (powers[1] * factor) @ squares.polynomial(series[1::2])
    start = powers.loss(series, max(C, S, key=growth_size), factor or 1.0)
    ledger = Ledger(norm := max(growth_size(C), growth_size(S)), *start)
    for k in steps(doublings, "sine and cosine"):
        share = _share(tol, doublings - 1 - k)
        C, S = combine((C, C), (-S, S), tol=share), combine((C, S), (S, C), tol=share)
        ledger.product(2**k, 2**k, norm := max(growth_size(C), growth_size(S)), share)
    # The one that is asked for may be far smaller than the other, whose errors it shares.
    wanted = max(growth_size((C, S)[which]), 1)
    error, excess = ledger.loss([2**doublings], [0], wanted)
    Loss(error, excess * max(norm / wanted, 1)).report(("its cosine", "its sine")[which])
    return (C, S)[which]
