"""Validation of the arguments of the public constructors."""

import math
from typing import Any

import numpy as np

from cqt._errors import overflow
from cqt._inputs import as_array, as_shape, as_terms, as_vector
from cqt._kernels.arrays import support
from cqt._lowrank.factored import LowRank, as_lowrank
from cqt._matrix.parts import (
    NO_LIMIT,
    Parts,
    clipped,
    corners_meet,
    repeated_limit,
    require_whole_blocks,
    shape_text,
)
from cqt._options import check_symbol_length
from cqt._symbols.symbol import Symbol
from cqt._types import Array, Shape


def symbol_from_sides(column: Any, row: Any, shape: Any) -> Symbol:
    empty = 0 in as_shape(shape)
    below = as_terms(column, "column", allow_empty=empty)
    above = as_terms(row, "row", allow_empty=empty)
    if below.shape[1:] != above.shape[1:]:
        raise ValueError(
            f"column and row must hold blocks of one shape, got the shapes {below.shape} and "
            f"{above.shape}"
        )
    if len(below) and len(above) and below[:1].tolist() != above[:1].tolist():
        raise ValueError(
            f"the first entries of column and row are both the main diagonal and must be equal; "
            f"got column[0] = {below[0]} and row[0] = {above[0]}"
        )
    zero = np.zeros((1, *above.shape[1:]))
    below, above = below[: support(below)], above[: support(above)]
    check_symbol_length(len(below) + len(above) - 1)
    lower = below[:0:-1]
    return Symbol._of(np.concatenate([lower, above if len(above) else zero]), -len(lower))


def assemble(symbol: Symbol, correction: Any, bottom: Any, limit: Any, shape: Any) -> Parts:
    shape = as_shape(shape)
    lower = as_lowrank(bottom, "bottom")
    if math.inf in shape and lower.shape != (0, 0):
        raise ValueError(f"bottom needs a finite shape, got shape {shape_text(shape)}")
    if symbol._m > 1:
        require_whole_blocks(shape, symbol._m)
    far_row = NO_LIMIT if limit is None else _as_limit(limit, symbol._m)
    if len(far_row) and shape[0] < math.inf:
        raise ValueError(f"limit needs infinitely many rows, got shape {shape_text(shape)}")
    if len(far_row) > shape[1]:
        raise ValueError(f"limit has {len(far_row)} entries, but the shape is {shape_text(shape)}")
    top = _fitted(as_lowrank(correction, "correction"), "correction", shape)
    lower = _fitted(lower._flipped(), "bottom", shape)
    A = Parts(shape, clipped(symbol, shape), top, lower, far_row[: support(far_row)].copy())
    with np.errstate(over="ignore"):
        if not A.size() < math.inf:
            raise overflow("the norm of the matrix")
    return A.merged() if corners_meet(top.shape, lower.shape, shape) else A


def _as_limit(value: Any, m: int) -> Array:
    """One row serves every row of a block."""
    if m == 1 or (rows := as_array(value, "limit")).ndim < 2 or not rows.size:
        return repeated_limit(as_vector(value, "limit", allow_empty=True), m)
    if rows.ndim > 2 or len(rows) not in (1, m):
        raise ValueError(
            f"limit has shape {rows.shape}, but blocks of shape {(m, m)} need {m} rows"
        )
    return repeated_limit(rows.T, m)


def _fitted(E: LowRank, name: str, shape: Shape) -> LowRank:
    if E.shape[0] > shape[0] or E.shape[1] > shape[1]:
        raise ValueError(
            f"{name} has shape {E.shape}, which does not fit in a matrix of shape "
            f"{shape_text(shape)}"
        )
    E = E._trimmed()
    return E if E._norm() else E._scaled(0)
