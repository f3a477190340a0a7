"""A user's array as the other operand of a product or a linear system."""

import inspect
import math
from types import CodeType
from typing import Any

import numpy as np

from cqt._errors import overflow
from cqt._inputs import as_array
from cqt._kernels.arrays import column_norms, resized
from cqt._kernels.dense import inner
from cqt._lowrank.factored import as_lowrank
from cqt._matrix.apply import times, transpose_times
from cqt._matrix.inverse import inverse
from cqt._matrix.linear_system import Solver
from cqt._matrix.parts import ZERO, Parts, require_square, shape_text
from cqt._options import current
from cqt._symbols.symbol import Symbol
from cqt._types import Array, Shape

_SPARSE_OPERATORS = ("__mul__", "__imul__", "__matmul__", "dot", "__eq__", "__ne__")
# Up to this size, the rank of a corner costs nothing.
_SMALL = 64


def require_chain(left: tuple, right: tuple) -> None:
    if left[-1] != right[0]:
        raise ValueError(
            f"shapes {left} and {right} do not match: {left[-1]} columns meet {right[0]} rows"
        )


def require_addable(shape: Shape, other: Shape, fits: bool) -> None:
    if not fits:
        raise ValueError(f"cannot add shapes {shape_text(shape)} and {shape_text(other)}")


def array_term(value: Any, shape: Shape) -> Parts:
    """An array, a sparse matrix or a `LowRank` as a corner in this shape."""
    name = "an array that is added to a QT"
    if isinstance(value, np.ndarray) and value.shape == shape and shape[0] == shape[1] > _SMALL:
        # SciPy shifts a matrix by a dense identity, which as a corner would have full rank.
        diagonal = as_array(value.diagonal(), name)
        if (diagonal == diagonal[0]).all() and np.count_nonzero(value) == np.count_nonzero(
            diagonal
        ):
            return Parts(shape, Symbol._of(diagonal[:1].copy()))
    E = as_lowrank(value, name, math.inf if math.inf in shape else _SMALL // 2)
    fits = all(mine in (its, math.inf) for mine, its in zip(shape, E.shape, strict=True))
    require_addable(shape, E.shape, fits)
    return Parts(shape, ZERO, E._trimmed())


def is_sparse_operator_asking() -> bool:
    """Whether ``S * A``, ``S @ A`` or ``S == A`` is converting A, for a SciPy sparse S.

    SciPy leaves an operator to the other operand only if that converts to an array of one object.
    It has no other hook, so `QT.__array__` must look at who calls it.
    """
    frame = inspect.currentframe()
    callers: list[CodeType] = []
    while frame is not None and len(callers) < 8:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("scipy.sparse._"):
            callers.append(frame.f_code)
        elif callers or not module.startswith(("cqt.", "numpy.")):
            break
        frame = frame.f_back
    if not (callers and callers[-1].co_name in _SPARSE_OPERATORS):
        return False
    if "NotImplemented" not in callers[0].co_names:
        raise TypeError("this SciPy cannot leave the operator to a QT; for a product, write S @ A")
    return True


def as_columns(value: Any, shape: Shape, from_left: bool) -> tuple[Array, bool]:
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
    X, is_vector = as_columns(value, A.shape, from_left)
    if len(A.limit) and not from_left:
        v = A.limit_columns
        if (np.abs(inner(v, X)) > current().tol * column_norms(v)[:, None] * column_norms(X)).any():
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
    B, is_vector = as_columns(value, A.shape, from_left)
    if len(A.limit) and not from_left:
        return times_array(inverse(A), value)
    X = Solver(A, transpose=from_left)(B) if A.shape[0] else B.copy()
    return _as_given(X, A, is_vector, from_left)
