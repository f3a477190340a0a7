"""The φ functions of exponential integrators."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import Any, overload

import numpy as np
import scipy.special

from cqt._errors import ConvergenceError, overflow
from cqt._functions.contour_integral import of_hermitian
from cqt._functions.exponential import expm
from cqt._functions.symbolic import square
from cqt._inputs import as_count, as_matrix
from cqt._matrix.apply import is_hermitian
from cqt._matrix.blocks import combine, identity_like, parts_of, size
from cqt._matrix.qt import QT
from cqt._matrix.special import block, part_of
from cqt._matrix.two_sided import (
    Kind,
    also_two_sided,
)
from cqt._types import Array, Matrix, quiet_underflow

# A result under this share of the exponential that holds it is computed again, scaled up.
_FAINT = 1e-2
# Past this, k! overflows.
_HIGHEST = 150


@overload
def phim(A: Kind, k: int = ...) -> Kind: ...
@overload
def phim(A: Matrix, k: int = ...) -> Array: ...
@also_two_sided
@quiet_underflow
def phim(A: QT | Matrix, k: int = 1) -> QT | Array:
    """``φₖ(A) = Σ A**j / (j + k)!``. So ``φ₁(A)`` is ``A⁻¹ (exp(A) - I)``, also for a singular `A`.

    Parameters
    ----------
    A
        A square `QT`, or a square array. An array gives an array.
    k
        A whole number from 0, which gives the exponential.

    Notes
    -----
    A Hermitian matrix is treated as in `funm`. For any other, ``φₖ(A)`` is a part of the
    exponential of a matrix that is k + 1 times as large.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([-2, 1], [-2, 1])
    >>> cqt.norm(A @ cqt.phim(A) + cqt.eye() - cqt.expm(A)) < 1e-12
    True
    """
    if as_count(k, "k", 0) > _HIGHEST:
        raise ValueError(f"k must be at most {_HIGHEST}, got {k}")
    if not isinstance(A, QT):
        return phim(QT._of(parts_of(as_matrix(A, "A"))), k).toarray()
    if square(A, "phim").shape[0] == 0 or k == 0:
        return expm(A)
    if is_hermitian(A._parts):
        with contextlib.suppress(ConvergenceError):
            return of_hermitian(A, functools.partial(_phi, k))
    F, whole = _from_exponential(A, k, 1)
    return _from_exponential(A, k, whole / size(F))[0] if 0 < size(F) < _FAINT * whole else F


def _phi(k: int, x: Array) -> Array:
    if x.real.max(initial=0) > 709:
        raise overflow(f"the result, which reaches exp({x.real.max():.6g}),")
    x = x.real
    is_near = np.abs(x) < k + 1
    # Near 0 the series has falling terms. Farther out, the recurrence does not cancel.
    near, far = np.where(is_near, x, 0), np.where(is_near, 1, x)
    series, recurred = np.ones(x.shape), np.exp(far)
    for j in range(40 + 2 * k, 0, -1):
        series = 1 + series * near / (k + j)
    for j in range(k):
        recurred = (recurred - 1 / math.factorial(j)) / far
    return np.where(is_near, series / scipy.special.factorial(k), recurred)


def _from_exponential(A: QT, k: int, scale: float) -> tuple[QT, float]:
    """Also the size of the exponential. Its last part has φₖ times k! and the scale."""
    rows: list[list[Any]] = [[None] * (k + 1) for _ in range(k + 1)]
    rows[0][0] = A
    for j in range(k):
        rows[j][j + 1] = identity_like(A) * (j + 1 if j else scale)
    E, factor = expm(block(rows)), scale * math.factorial(k)
    return combine(part_of(E, k + 1, 0, k) / factor), size(E) / factor
