"""A user's array as the other operand of a product or a linear system."""

import math
from typing import Any

import numpy as np

from cqt._errors import overflow
from cqt._inputs import as_array
from cqt._kernels.arrays import column_norms, resized
from cqt._kernels.dense import inner
from cqt._matrix.apply import times, transpose_times
from cqt._matrix.inverse import inverse
from cqt._matrix.parts import Parts, require_square
from cqt._matrix.solver import Solver
from cqt._options import current
from cqt._types import Array, Shape


def require_chain(left: tuple, right: tuple) -> None:
    if left[-1] != right[0]:
        raise ValueError(
            f"shapes {left} and {right} do not match: {left[-1]} columns meet {right[0]} rows"
        )


def _as_columns(value: Any, shape: Shape, from_left: bool) -> tuple[Array, bool]:
    """The array as columns, transposed if it stands on the left, and whether it is 1-D."""
    X = as_array(value, "the array")
    if X.ndim not in (1, 2):
        raise ValueError(f"the array must be 1-D or 2-D, got shape {X.shape}")
    if shape[0 if from_left else 1] < math.inf:
        require_chain(*((X.shape, shape) if from_left else (shape, X.shape)))
    return (X[:, None], True) if X.ndim == 1 else (X.T if from_left else X, False)


def _as_given(Y: Array, A: Parts, is_vector: bool, from_left: bool) -> Array:
    Y = Y.astype(np.result_type(Y, A.dtype), copy=False)
    return Y[:, 0] if is_vector else Y.T if from_left else Y


def times_array(A: Parts, value: Any, *, from_left: bool = False) -> Array:
    """A X, or X A."""
    X, is_vector = _as_columns(value, A.shape, from_left)
    if len(A.limit) and not from_left:
        v = A.limit[:, None]
        if (np.abs(inner(v, X)) > current().tol * column_norms(v) * column_norms(X)).any():
            raise ValueError(
                "the result tends to a constant, because the matrix has a limit, and so is "
                "not an array followed by zeros; take a section, as in A[:100, :len(x)] @ x"
            )
    with np.errstate(over="ignore", invalid="ignore"):
        Y = (transpose_times if from_left else times)(A, X)
    if not np.isfinite(Y).all():
        raise overflow()
    rows = A.shape[1 if from_left else 0]
    Y = resized(Y, rows if rows < math.inf else max(len(Y), len(X)))
    return _as_given(Y, A, is_vector, from_left)


def solve_array(A: Parts, value: Any, *, from_left: bool = False) -> Array:
    """A⁻¹ B, or B A⁻¹."""
    require_square(A, "solve")
    B, is_vector = _as_columns(value, A.shape, from_left)
    if len(A.limit) and not from_left:
        return times_array(inverse(A), value)
    X = Solver(A, transpose=from_left)(B) if A.shape[0] else B.copy()
    return _as_given(X, A, is_vector, from_left)
