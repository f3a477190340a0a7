"""The sign of a matrix, by Newton's iteration."""

from __future__ import annotations

import math
from typing import overload

import numpy as np
import scipy.linalg

from cqt._errors import DomainError, SingularError
from cqt._functions.symbolic import follows_symbol, of_array, square
from cqt._kernels.block_series import as_stack
from cqt._kernels.dense import matmul
from cqt._matrix.blocks import combine, dependable, identity_like, invert, size, size_of_sum
from cqt._matrix.fallback import dense_only
from cqt._matrix.qt import QT
from cqt._matrix.sections import METERED
from cqt._matrix.two_sided import (
    Kind,
    also_two_sided,
)
from cqt._options import current, options
from cqt._progress import steps
from cqt._residuals import check_residual
from cqt._symbols.matrix_valued import least_value
from cqt._types import EPS, Array, Matrix, quiet_underflow

# Each step doubles the angle from the axis. A few more would let rounding decide a sign.
_MOST_STEPS = 38
# Under this relative change, scaling would only disturb the convergence.
_NEAR = 1e-2
# A curve that comes this near to the axis, against its radius, touches it.
_TOUCHING = 1e-9
# What the dense route costs, in products.
_PRODUCTS = 40


@overload
def signm(A: Kind) -> Kind: ...
@overload
def signm(A: Matrix) -> Array: ...
@also_two_sided
@quiet_underflow
def signm(A: QT | Matrix) -> QT | Array:
    """The matrix sign: 1 on the spectrum right of the imaginary axis, and -1 left of it.

    So ``(I - signm(A - μ I)) / 2`` projects on the states whose real part is under μ.

    Parameters
    ----------
    A
        A square `QT`, or a square array. An array gives an array.

    Raises
    ------
    DomainError
        If the spectrum touches the imaginary axis.

    Examples
    --------
    >>> import cqt
    >>> S = cqt.signm(cqt.QT([3, 1], [3, 1], [[-6]]))
    >>> round(float((cqt.eye() - S).trace()) / 2, 10)  # one state lies under 0
    1.0
    """
    if not isinstance(A, QT):
        return of_array(dense_sign, A, "signm")
    if square(A, "signm").shape[0] == 0:
        return A
    if A.shape[0] < METERED:
        return QT._of(dense_only(dense_sign, [A._parts]))
    if follows_symbol(A):
        require_clear_curve(A)

    def structured() -> QT:
        with options(max(current().tol / 16, 1e-16)):
            S = newton_sign(A)
        return combine(S)

    def checked(S: QT) -> QT:
        square_rest = size_of_sum((S, S), -identity_like(A)) / size(S) ** 2
        commutator = size_of_sum((S, A), (-A, S)) / (size(S) * size(A))
        check_residual(max(square_rest, commutator), "the sign", 10)
        return S

    return dependable(structured, dense_sign, [A], checked, products=_PRODUCTS)


def _on_the_axis(what: str) -> DomainError:
    return DomainError(f"the spectrum touches the imaginary axis, where there is no sign: {what}")


def require_clear_curve(A: QT) -> None:
    a = A.symbol

    def distances(values: Array) -> Array:
        return np.abs(np.linalg.eigvals(as_stack(values)).real).min(axis=1)

    if least_value(a.coefficients, a.lowest, distances) <= _TOUCHING * np.abs(a._curve()).max():
        raise _on_the_axis("the curve of the symbol does")


def newton_sign(A: QT) -> QT:
    """X becomes the mean of X and its inverse, once the two are scaled to one size."""
    X, tol, change = A, current().tol, math.inf
    for _ in steps(_MOST_STEPS, "sign iteration", open_ended=True):
        try:
            inverse = invert(X)
        except SingularError:
            break
        scale = math.sqrt(size(inverse) / size(X)) if change > _NEAR else 1.0
        X, inverse = X * scale, inverse / scale
        difference = size_of_sum(X, -inverse) / 2
        # Any finer, and the rounding of the inverse would be kept as a long tail.
        X = combine(X / 2, inverse / 2, tol=max(tol, EPS * size(X)))
        before, change = change, difference / (size(X) or math.inf)
        # The error is now about the square of the change, or the level of rounding.
        if difference**2 * size(inverse) <= tol * size(X) or 1e-7 > change > before / 2:
            return X
    raise _on_the_axis("an eigenvalue lies on it, or too near it")


def dense_sign(A: Array) -> Array:
    """From the Schur form with the left half plane first."""
    B, (scales, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    output = "complex" if A.dtype.kind == "c" else "real"
    try:
        T, Z, k = scipy.linalg.schur(B, output, sort="lhp")
    except np.linalg.LinAlgError:
        raise _on_the_axis("rounding moves an eigenvalue across it") from None
    if np.abs(T.diagonal().real).min() <= 16 * EPS * np.abs(T).sum(axis=1).max():
        raise _on_the_axis("an eigenvalue lies on it")
    S = np.diag(np.where(np.arange(len(A)) < k, -1, 1)).astype(A.dtype)
    if 0 < k < len(A):
        trsyl = scipy.linalg.get_lapack_funcs("trsyl", [T])
        Y, factor, _ = trsyl(T[:k, :k], T[k:, k:], -2 * T[:k, k:], isgn=-1)
        S[:k, k:] = Y / factor
        S = scales[:, None] * matmul(matmul(Z, S), Z.conj().T) / scales
    return S
