"""Least squares, and the least singular value."""

import math
from collections.abc import Callable
from typing import overload

import numpy as np
import scipy.linalg

from cqt._errors import ConvergenceError, SingularError, SizeLimitError, held_doubts
from cqt._kernels.arrays import column_norms, padded_sum, resized, without_tail
from cqt._matrix.apply import times
from cqt._matrix.blocks import combine, plus_identity
from cqt._matrix.entries import leading
from cqt._matrix.linear_system import Solver
from cqt._matrix.operands import as_columns
from cqt._matrix.parts import ZERO, Parts
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.sections import fits_whole
from cqt._matrix.slices import without_zeros
from cqt._matrix.spectral_norm import lanczos, spectral_norm
from cqt._matrix.two_sided import (
    TwoSided,
    also_vectors,
)
from cqt._matrix.vector import Vector
from cqt._options import current, fits_dense
from cqt._types import EPS, Array, quiet_underflow

# Up to so many entries, a dense decomposition is the fastest.
_SMALL = 300**2
# The normal equations are shifted by this, at the norm 1, which makes them regular.
_SHIFT = 1e-11
# Each step divides the error by 1 + σ² / shift. So many serve singular values σ down to 3e-6.
_MOST_STEPS = 60
# The steps end when they change the residual by under this share of the terms in it.
_SETTLED = 2e-14
# Singular values under this share of the norm count as 0.
_RCOND = 1e-12
# From this condition number on, the least singular values tend to be well apart.
_NEARLY_SINGULAR = 1e6


def is_small(A: Parts) -> bool:
    return A.is_finite and A.shape[0] * A.shape[1] <= _SMALL


def has_room(A: Parts) -> bool:
    """For a dense decomposition."""
    return A.is_finite and fits_whole(math.sqrt(A.shape[0] * A.shape[1]))


def square_summable(A: QT, what: str) -> Parts:
    """Its parts, less the zeros along a single infinite side."""
    if len((parts := as_parts(A)).limit):
        raise ValueError(f"{what} needs a matrix without a limit, whose columns have a 2-norm")
    return without_zeros(parts)


def least_singular_value(A: QT) -> float:
    parts = square_summable(A, "the least singular value")
    if parts.is_zero:
        return 0.0
    is_square = parts.shape[0] == parts.shape[1]
    if is_small(parts) or (has_room(parts) and not is_square):
        return float(scipy.linalg.svdvals(leading(parts, *parts.shape))[-1])
    B = QT._of(parts) / parts.size()
    if not is_square:
        B = B.H @ B if B.shape[0] > B.shape[1] else B @ B.H
    try:
        least = 1 / (_largest_of_inverse(B._parts) or spectral_norm((B**-1)._parts))
    except SingularError:
        return 0.0
    return parts.size() * (least if is_square else math.sqrt(least))


def _largest_of_inverse(A: Parts) -> float | None:
    """Where A is near to singular, its inverse is long, but Lanczos's method is quick."""
    if not fits_dense(A.shape[0], 100) or (solver := Solver(A)).condition() < _NEARLY_SINGULAR:
        return None
    adjoint = Solver(A.transposed().conjugated())
    value, error = lanczos(lambda x: adjoint(solver(x)), A.shape[0], 40)
    return math.sqrt(value) if error <= 1e-7 * value else None


@overload
def lstsq(A: QT, b: Array | list | tuple) -> Array: ...
@overload
def lstsq(A: QT, b: Vector) -> Vector: ...
@overload
def lstsq(A: TwoSided, b: Vector | Array | list | tuple) -> Vector: ...
@also_vectors
@quiet_underflow
def lstsq(A: QT, b: Array | list | tuple) -> Array:
    """The `x` of least norm among those that make ``‖A x - b‖₂`` least.

    Parameters
    ----------
    A
        A matrix of any shape, without a limit. Its symbol may wind around 0. Singular values under
        about 1e-12 of its norm count as 0.
    b
        A `Vector`, or an array of columns. Along an infinite side, an array and its result stand
        for themselves followed by zeros.

    Raises
    ------
    SingularError
        If `A` is semi-infinite and its symbol vanishes on the unit circle. The least is then not
        attained in general.

    Notes
    -----
    The normal equations get a small shift, whose effect an iteration removes again. A second such
    solve removes what lies in the kernel.

    Examples
    --------
    >>> import cqt
    >>> cqt.lstsq(cqt.QT([0, 2], [0]), [1, 2, 3]).round(12)  # the shift loses the first entry
    array([1. , 1.5])
    """
    parts = square_summable(A, "lstsq")
    B, is_vector = as_columns(b, A.shape[::-1], from_left=False)
    if parts.is_zero or not B.size:
        X = np.zeros((parts.shape[1] if parts.is_finite else len(B), B.shape[1]))
    else:
        X = _least_squares(parts, resized(B, parts.shape[0]) if parts.is_finite else B)
    X = X.astype(np.result_type(A.dtype, B), copy=False)
    return X[:, 0] if is_vector else X


def _least_squares(A: Parts, B: Array) -> Array:
    if not A.is_finite and not A.symbol._norm:
        rows, columns = A.top.shape
        A, B = A._replace(shape=(rows, columns), symbol=ZERO), resized(B, rows)
    if not A.is_finite:
        A.symbol.winding_number()  # it raises if the symbol vanishes
    if not is_small(A):
        try:
            return _of_regular(A, B)
        except SingularError:
            pass
        try:
            return _by_normal_equations(QT._of(A) / A.size(), B / A.size())
        except (ConvergenceError, SizeLimitError):
            if not has_room(A):
                raise
    return scipy.linalg.lstsq(leading(A, *A.shape), B, cond=_RCOND)[0]


def _of_regular(A: Parts, B: Array) -> Array:
    if A.shape[0] != A.shape[1]:
        raise SingularError("it is not square")
    solver = Solver(A)
    if A.is_finite and solver.condition() * _RCOND > 1e-2:
        raise SingularError("a singular value may count as 0")
    return solver(B)


def _by_normal_equations(A: QT, B: Array) -> Array:
    """For a matrix of norm at most 1."""
    own, adjoint = A._parts, A.H._parts
    with held_doubts():  # the iteration corrects the solves
        by_columns, by_rows = _shifted_solver(A.H, A), _shifted_solver(A, A.H)
        X = _iterated(own, B, lambda R: by_columns(_product(adjoint, R)))
        # Rounding has left a part in the kernel. This right side has no residual to cause that.
        return _iterated(own, _product(own, X), lambda R: _product(adjoint, by_rows(R)))


def _product(A: Parts, X: Array) -> Array:
    Y = times(A, X)
    return resized(Y, A.shape[0] if A.is_finite else max(len(Y), 1))


def _shifted_solver(left: QT, right: QT) -> Callable[[Array], Array]:
    return Solver(plus_identity(combine((left, right), tol=1e-15), _SHIFT)._parts).unchecked


def _iterated(A: Parts, B: Array, solve: Callable[[Array], Array]) -> Array:
    X = np.zeros((1, B.shape[1]))
    for _ in range(_MOST_STEPS):
        step = solve(padded_sum(B, -_product(A, X)))
        X = padded_sum(X, step)
        sizes = column_norms(X)
        if (column_norms(_product(A, step)) <= _SETTLED * (column_norms(B) + sizes)).all():
            return X if A.is_finite else _trimmed(X / np.maximum(sizes, 1e-300), X)
    raise ConvergenceError(
        "the least-squares problem is too ill-conditioned: the matrix has a singular value "
        "between about 1e-12 and 3e-6 of its norm"
    )


def _trimmed(units: Array, X: Array) -> Array:
    kept = without_tail(np.abs(units).max(axis=1), max(current().tol / 10, EPS))
    return X[: max(len(kept), 1)]
