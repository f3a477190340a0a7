"""Functions with a branch cut along the negative axis: square root, logarithm and powers."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import overload

import numpy as np

from cqt._errors import ConvergenceError, DomainError, SingularError, slight_doubt
from cqt._functions.dense_roots import principal
from cqt._functions.exponential import exponential
from cqt._functions.partial_fractions import fractional
from cqt._functions.symbolic import apply_function, follows_symbol, of_array, square
from cqt._inputs import as_scalar
from cqt._matrix.apply import is_hermitian
from cqt._matrix.blocks import combine, identity_like, invert, plus_identity, size, size_of_sum
from cqt._matrix.fallback import dense_only
from cqt._matrix.parts import Parts
from cqt._matrix.qt import QT
from cqt._matrix.sections import METERED, fits_whole
from cqt._matrix.two_sided import (
    Kind,
    also_two_sided,
)
from cqt._options import check_dense_size, current, fits_dense, options
from cqt._progress import steps
from cqt._residuals import check_residual
from cqt._symbols.circle import closest_approach
from cqt._symbols.matrix_valued import least_value
from cqt._symbols.sampling import composed_coefficients
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array, Matrix, quiet_underflow
from cqt._work import charge

_MAX_POLES = 24
# An iteration of this total order resolves eigenvalues down to 1e-13 of the others. More would
# only let rounding errors push an eigenvalue off the cut.
_MAX_ORDER = 1e8
# Past this size, the spectrum of a finite matrix is too sensitive to stay clear of its symbol.
_LARGE = 2000
# From this amplification of the truncation errors on, dense arithmetic is worth a try.
_AMPLIFIED = 300
# Within this distance of I, a dozen nodes give the logarithm: fewer than one more root would cost.
_RADIUS = 0.7


@overload
def sqrtm(A: Kind) -> Kind: ...
@overload
def sqrtm(A: Matrix) -> Array: ...
@also_two_sided
@quiet_underflow
def sqrtm(A: QT | Matrix) -> QT | Array:
    """The principal square root, whose spectrum lies in the right half-plane.

    Parameters
    ----------
    A
        A square `QT`, or a square array. An array gives an array.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the spectrum touches the branch cut ``(-∞, 0]``. The error is also a `QTError`. An
        isolated eigenvalue 0 with a full set of eigenvectors is allowed, as is a zero symbol.

    Notes
    -----
    It evaluates ``√A = (1/π) ∫ A (A + s)⁻¹ ds / √s`` over s > 0, where each inverse is Toeplitz
    plus low rank. With a limit or a corner of high rank, it takes the coupled Padé iteration.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.gallery.square_root_example(32)
    >>> B = cqt.sqrtm(A)
    >>> cqt.norm(B @ B - A) < 1e-13
    True
    """
    if not isinstance(A, QT):
        return of_array(_dense(0.5, "square root"), A, "sqrtm")
    return _principal(square(A, "sqrtm"), 0.5, "square root", lambda: _square_root(A), 1.0)


@overload
def logm(A: Kind) -> Kind: ...
@overload
def logm(A: Matrix) -> Array: ...
@also_two_sided
@quiet_underflow
def logm(A: QT | Matrix) -> QT | Array:
    """The principal logarithm: the `X` with ``expm(X) = A`` and eigenvalues with ``|Im| < π``.

    It raises as `sqrtm` does, and also for an eigenvalue at 0.

    Parameters
    ----------
    A
        A square `QT`, or a square array. An array gives an array.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> cqt.expm(cqt.logm(A))[0, :2].round(12)
    array([3., 1.])
    """
    if not isinstance(A, QT):
        return of_array(_dense(None, "logarithm"), A, "logm")
    # Near the identity the result is small, but the rounding errors are not.
    smallness = min(size(square(A, "logm") - identity_like(A)), 1) or 1
    return _principal(A, None, "logarithm", lambda: _logarithm(A), 1 / smallness)


@overload
def fractional_matrix_power(A: Kind, t: complex) -> Kind: ...
@overload
def fractional_matrix_power(A: Matrix, t: complex) -> Array: ...
@also_two_sided
@quiet_underflow
def fractional_matrix_power(A: QT | Matrix, t: complex) -> QT | Array:
    """The principal power ``A**t = expm(t * logm(A))``.

    Unless `t` is whole, the spectrum must avoid the branch cut. The eigenvalue 0 is allowed as for
    `sqrtm` if the real part of `t` is positive.

    Parameters
    ----------
    A
        A square `QT`, or a square array. An array gives an array.
    t
        A real or complex number.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> (cqt.fractional_matrix_power(A, 0.25) ** 4)[0, :2].round(12)
    array([3., 1.])
    """
    t = as_scalar(t, "t")
    if not isinstance(A, QT):
        return of_array(_dense(t, "fractional power"), A, "fractional_matrix_power")
    square(A, "fractional_matrix_power")
    whole = round(t.real)
    if t == whole:
        return A**whole

    def compute() -> QT:
        if (t - whole) ** 2 == 0.25:
            below, rest = math.floor(t.real), _square_root(A)
        else:
            below, rest = whole, exponential((t - whole) * _logarithm(A))
        return _times_power(A, below, rest)

    return _principal(A, t, "fractional power", compute, max(abs(t), 1))


def _on_the_cut(name: str, cause: Exception) -> DomainError:
    return DomainError(
        f"the spectrum touches the branch cut (-inf, 0], so there is no principal {name}: {cause}"
    )


def _dense(t: complex | None, name: str) -> Callable[[Array], Array]:
    def function(X: Array) -> Array:
        if t is not None and t == round(t.real):
            base = X if t.real >= 0 else invert(X)
            return np.linalg.matrix_power(base, abs(round(t.real))).copy()
        try:
            return principal(X, t, 0.0)
        except DomainError as error:
            raise _on_the_cut(name, error) from error

    return function


def _times_power(A: QT, k: int, rest: QT) -> QT:
    if not k:
        return rest
    result = (power := A**k) @ rest
    if size(power) * size(rest) > _AMPLIFIED * size(result):
        slight_doubt()
    return result


def _principal(
    A: QT, t: complex | None, name: str, compute: Callable[[], QT], sensitivity: float
) -> QT:
    """A**t, or log A for None. Any breakdown is reported as a spectrum on the cut."""
    a, n = A.symbol, A.shape[0]
    allows_zero = t is not None and t.real > 0

    def f(z: Array) -> Array:
        return np.log(z) if t is None else np.sqrt(z) if t == 0.5 else z**t

    def structured() -> QT:
        if not (follows_symbol(A) or _root_decays(A) or not (a._norm or fits_dense(n, n))):
            check_dense_size(n, n, "a root whose entries do not decay within the matrix")
            charge(math.inf)
            return QT._of(dense_only(dense, [A._parts]))
        if not a._norm:
            raise SingularError("the symbol is zero")
        return compute()

    def shortcut(X: Parts) -> Parts | None:
        whole = 0 if t is None or abs(t.real) <= 0.9 else round(t.real)
        F = fractional(X, t and t - whole)
        return _times_power(A, whole, QT._of(F))._parts if F else None

    # An entry that is the sum of the symbol's and the corner's carries the rounding of both.
    dense = functools.partial(principal, t=t, noise=4 * EPS * min(a._norm, size(A) - a._norm))
    try:
        if n > _LARGE and 4 * A.correction.rank < n and (a._norm or not allows_zero):
            # A finite matrix keeps clear of 0 where its symbol only touches it, as the Laplacian.
            offset = 0 if follows_symbol(A) else 100 * a._norm / (n / a._m) ** 2
            if not fits_whole(n) and _gap(a, offset) <= 8 * EPS * a._norm:
                raise DomainError("the values of the symbol reach the cut")
        if 0 < n < METERED and not _root_decays(A):
            return QT._of(dense_only(dense, [A._parts]))
        products = 7 if n < math.inf and fits_whole(n) and is_hermitian(A._parts) else 30
        return apply_function(
            A, f, structured, dense, _spread(A) * sensitivity, products=products, shortcut=shortcut
        )
    except (SingularError, DomainError) as error:
        raise _on_the_cut(name, error) from error


def _gap(a: Symbol, offset: float = 0) -> float:
    """Roughly the distance of the curve a(𝕋) + offset from the cut."""
    a = a + offset
    if a._m == 1:
        return closest_approach(a.coefficients, a.lowest, _from_the_cut)
    gap = least_value(
        a.coefficients, a.lowest, lambda X: _from_the_cut(np.linalg.eigvals(X)).min(axis=1)
    )
    return gap * (gap > 1e-13 * a._norm)


def _from_the_cut(z: Array) -> Array:
    return abs(np.where(z.real > 0, z, z.imag))


def _spread(A: QT) -> float:
    least = float(np.abs(A.symbol._curve()).min())
    return size(A) / least if least else 1.0


def _root_decays(A: QT) -> bool:
    """Whether the root of the symbol fits in the finite A.

    A symbol that is cut off before it has decayed gives products a correction of full rank.
    """
    n, a = A.shape[0], A.symbol
    if 4 * (A.correction.rank + A.bottom.rank) < n and _gap(a) > 8 * EPS * a._norm:
        with contextlib.suppress(ConvergenceError), options(max_symbol_length=2 * n // a._m):
            series, lowest = composed_coefficients(np.sqrt, a.coefficients, a.lowest)
            return max(-lowest, lowest + len(series)) * a._m < n
    return False


def _centre(A: QT) -> tuple[float, float]:
    """A scale c for the spectrum, and the largest |√λ - √c| / |√λ + √c| to be expected."""
    values = A.symbol._curve(256)
    moduli = np.abs(values)
    if not moduli.min():
        raise SingularError("the symbol is lost in the rounding of the corner")
    scale = math.sqrt(moduli.min()) * math.sqrt(moduli.max())
    roots = np.sqrt(values / scale)
    return scale, float(np.abs((roots - 1) / (roots + 1)).max())


def _pole_count(rate: float) -> float:
    """The terms that a Padé approximant needs if each gains the square of `rate`."""
    if rate >= 1:
        return _MAX_ORDER
    return math.ceil(math.log(current().tol / 4) / (2 * math.log(max(rate, 1e-20))))


def _inverse_root(M: QT, count: int) -> QT:
    """M^(-1/2) = (2/π) ∫ (M cos²θ + I sin²θ)⁻¹ dθ by the midpoint rule: a Padé approximant."""
    angles = (np.arange(count) + 0.5) * math.pi / (2 * count)
    shifts, weights = np.tan(angles) ** 2, 1 / (count * np.cos(angles) ** 2)
    return combine(*(w * invert(plus_identity(M, s)) for s, w in zip(shifts, weights, strict=True)))


def _square_root(A: QT) -> QT:
    """Y and Z tend to the root of A / scale and its inverse, so M = Z Y tends to I."""
    scale, rate = _centre(A)
    check_dense_size(_pole_count(rate), 200, "the root of a spectrum so near the branch cut")
    # The margin is for eigenvalues that the correction adds near the curve.
    count = int(min(_pole_count(rate + 0.05 * (1 - rate)), _MAX_POLES))
    I, B, tol = identity_like(A), A / scale, max(current().tol, 4 * EPS)
    Z = _inverse_root(B, count)
    Y, order = B @ Z, 2 * count
    residual = _root_residual(Y, B)
    # The residual is blind to an eigenvalue near 0, but that would give Z the norm 2 count.
    done = residual <= 4 * tol and size(Z) < 1.5 * count
    for _ in steps(0 if done else 64, "sqrtm", open_ended=True):
        M = Z @ Y
        distance = size(M - I)
        if distance**2 <= tol:
            Y = combine(Y, (Y, (I - M) / 2))
            residual = _root_residual(Y, B)
            break
        if order > _MAX_ORDER:
            raise SingularError("an eigenvalue lies on the cut, or within rounding of it")
        count = int(min(_pole_count(distance / 2), 3))
        step = _inverse_root(M, count)
        Y, Z, order = Y @ step, step @ Z, order * 2 * count
    check_residual(residual, "the square root", size(Z) * size(Y))
    # A residual R moves the root by up to ‖Z‖ ‖R‖ if it is normal, and by more if ‖Y‖² > ‖B‖.
    excess = size(Z) * size(Y) * max(size(Y) ** 2 / size(B), 1)
    if excess > _AMPLIFIED:
        slight_doubt()
    return Y * math.sqrt(scale)


def _root_residual(Y: QT, B: QT) -> float:
    return size_of_sum((Y, Y), -B) / size(Y) ** 2


def _logarithm(A: QT) -> QT:
    """Take roots until the matrix is I + X with ‖X‖ < 1, then log(I + X) = ∫ X (I + tX)⁻¹ dt."""
    I = identity_like(A)
    scale = 1.0 if size(A - I) <= _RADIUS else _centre(A)[0]
    B = A / scale
    power = 1.0
    for _ in steps(64, "logm", open_ended=True):
        X = B - I
        if (radius := size(X)) <= _RADIUS:
            break
        B, power = _square_root(B), 2 * power
    else:
        raise SingularError("repeated square roots do not approach the identity")
    # By Kenney and Laub, the error of Gauss quadrature is at most the scalar one at -‖X‖.
    edge = math.sqrt(1 - radius)
    nodes, weights = np.polynomial.legendre.leggauss(int(_pole_count((1 - edge) / (1 + edge))) + 1)
    terms = (
        w / 2 * invert(plus_identity((x + 1) / 2 * X, 1))
        for x, w in zip(nodes, weights, strict=True)
    )
    return combine((X * power, combine(*terms)), math.log(scale) * I)
