"""Toeplitz least squares."""

import contextlib
import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from cqt._errors import SingularError
from cqt._kernels.arrays import column_norms, gaussian
from cqt._kernels.dense import any_dtype
from cqt._kernels.refinement import require_regular
from cqt._types import EPS, Array, quiet_underflow
from cqt.structured._displacement import shifted, unit
from cqt.structured._schur import lower_factor, schur_steps
from cqt.structured._toeplitz import Toeplitz, for_columns


@quiet_underflow
def lstsq_toeplitz(c_or_cr: Any, b: ArrayLike) -> Array:
    """The `x` that minimizes ``‖T x - b‖₂``. Dependent columns raise `SingularError`.

    Parameters
    ----------
    c_or_cr
        The first column and row as a tuple, or the first column of a Hermitian matrix. The row is
        no longer than the column.
    b
        One right side, or one in each column.

    Notes
    -----
    The Schur algorithm gives the `R` of ``T = Q R`` in O(n²), and the seminormal equations are then
    refined. Past a condition number of about 1e6, dense QR takes over.

    Examples
    --------
    >>> from cqt import structured
    >>> structured.lstsq_toeplitz(([1, 2, 0], [1, 0]), [1, 5, 6]).round(12)
    array([1., 3.])
    """
    T = Toeplitz.parse(c_or_cr, square=False)
    if len(T.c) < T.n:
        raise ValueError(
            f"the matrix needs at least as many rows as columns, got {(len(T.c), T.n)}"
        )
    scale = T.norm or 1.0
    return for_columns(
        lambda B: _least_squares(Toeplitz(T.c / scale, T.r / scale), B) / scale, b, len(T.c)
    )


def _least_squares(T: Toeplitz, B: Array) -> Array:
    with contextlib.suppress(SingularError), np.errstate(all="ignore"):
        return _seminormal(T, B)
    X, _, _, sizes = scipy.linalg.lstsq(T.toarray(), B)
    require_regular(sizes[0] / sizes[-1] if sizes[-1] else math.inf)
    return X


def _seminormal(T: Toeplitz, B: Array) -> Array:
    adjoint, rest = Toeplitz(T.r.conj(), T.c.conj()), 1 - unit(T.n)
    first = adjoint.multiply(T.c[:, None])[:, 0]
    first = first / np.sqrt(first[0].real)
    last_row = np.concatenate([T.c[::-1], T.r[1:]])[: T.n]
    positive, negative = [first, T.r.conj() * rest], [first * rest, shifted(last_row.conj())]
    L = lower_factor(schur_steps(np.array(positive), np.array(negative)), T.n, T.dtype)
    solve = any_dtype(
        lambda Y: scipy.linalg.cho_solve((L, True), Y, check_finite=False), T.dtype.kind == "c"
    )
    condition = float(column_norms(solve(gaussian(T.n, 2))).max()) ** 0.5
    if condition < 1e6:
        X = solve(adjoint.multiply(B))
        for _ in range(6):
            step = solve(adjoint.multiply(B - T.multiply(X)))
            X = X + step
            # What rounding leaves in the step, by the perturbation bound of least squares.
            floor = (
                8
                * EPS
                * condition
                * (column_norms(X) + condition * column_norms(B - T.multiply(X)))
            )
            if (column_norms(step) <= floor).all():
                return X
    raise SingularError("the seminormal equations are too ill-conditioned")
