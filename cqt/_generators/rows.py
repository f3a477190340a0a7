"""Quasi-Toeplitz generators: linear algebra at the zero that their symbols have at z = 1."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._generators.elimination import closed_classes, stationary_row
from cqt._kernels.arrays import padded_sum, resized, tail_sums
from cqt._kernels.block_series import as_stack, block_rows, from_block_rows, weighted
from cqt._lowrank.factored import LowRank, stacked
from cqt._matrix.block_queries import flipped, top_corner
from cqt._matrix.blocks import parts_of, size
from cqt._matrix.linear_system import Solver
from cqt._matrix.parts import Parts, repeated_limit
from cqt._matrix.qt import QT
from cqt._matrix.rows import corner_extent
from cqt._symbols.symbol import Symbol
from cqt._types import Array, Solve

# A row sum, rate or drift under this share of the total rate is taken for a rounded zero.
ZERO_RATE = 1e-13
# From this size on, it pays to look for the mass of a finite chain at one end.
LONG_CHAIN = 2000


def far_average(a: Symbol, values: Array) -> float:
    """Of one value for each row of a block, far from the ends of the chain with these rates.

    If the rows of a block form several closed classes, it is the largest of their averages.
    """
    return float(values[0]) if a._m == 1 else dense_drift(a._at_one(), values)


def dense_drift(phases: Array, steps: Array) -> float:
    """The largest stationary mean of `steps` over the closed classes of a generator."""
    classes = closed_classes(phases > 0)
    return max(
        float(stationary_row(np.maximum(phases[np.ix_(c, c)], 0)) @ steps[c]) for c in classes
    )


def mean_step(a: Symbol) -> float:
    """How many blocks a chain with these rates moves per unit of time, far from its ends."""
    steps = weighted(a.coefficients, np.arange(a.lowest, a.highest + 1))
    return far_average(a, as_stack(steps).sum(axis=(0, 2)))


def reset_rate(A: QT) -> float:
    """The largest of those of the rows of a block."""
    return float(parts_of(A).limit_columns.sum(axis=0).max())


def row_solver(M: QT, *, deflate: bool = False) -> Solve:
    """f -> the summable row x with x M = f.

    With `deflate`, the symbol of the semi-infinite M vanishes at 1 and its mean step is negative.
    Tail sums along the rows of M and f then divide that zero out.
    """
    parts, stride = parts_of(M), 0
    if deflate and parts.block_size > 1:
        a, stride = parts.symbol, 1
        rows = tail_sums(block_rows(a.coefficients).T).T
        rows[:, 0] = 0  # the sum of a whole row, but for rounding
        quotient = Symbol._of(from_block_rows(rows), a.lowest)
        corner = LowRank._of(parts.top.U, tail_sums(parts.top.V))
        parts = Parts(parts.shape, quotient, corner, limit=tail_sums(parts.limit))
    elif deflate:
        # Rounding leaves a(1) slightly off zero; on the diagonal, the repair changes no drift.
        a = parts.symbol - parts.symbol._at_one()
        # If all steps are multiples of d, the symbol vanishes at every d-th root of unity.
        steps = a.lowest + np.flatnonzero(np.abs(a.coefficients) > ZERO_RATE * a._norm)
        stride = int(np.gcd.reduce(steps)) or 1
        quotient = Symbol._of(_sums(a.coefficients, stride)[stride:], a.lowest + stride)
        corner = LowRank._of(parts.top.U, _sums(parts.top.V, stride))
        parts = Parts(parts.shape, quotient, corner, limit=_sums(parts.limit, stride))
    solver = Solver(parts, transpose=True)
    return lambda f: solver((_sums(f, stride) if stride else f)[:, None])[:, 0]


def _sums(X: Array, stride: int) -> Array:
    """Entry i is X[i] + X[i + stride] + ...."""
    result = np.empty_like(X)
    for start in range(stride):
        result[start::stride] = tail_sums(X[start::stride])
    return result


def null_row(M: QT) -> Array:
    """The stationary row of a positive recurrent generator: x M = 0 and x 1 = 1.

    Subtracting 1 e₀ᵀ makes M regular and puts the normalization into the first equation.
    """
    n, scale = M.shape[0], size(M) or 1.0
    if n == 1:
        return np.ones(1)
    first = np.array([-scale])
    parts = parts_of(M)
    if parts.is_finite:
        ones = LowRank._of(resized(np.ones((0, 1)), n) + 1, first[:, None])
        regular = Parts(parts.shape, parts.symbol, stacked([parts.merged().top, ones]))
        return row_solver(QT._of(regular))(resized(first, n))
    limit = repeated_limit(np.zeros(1), parts.block_size)
    limit = padded_sum(parts.limit, limit) if len(parts.limit) else limit
    limit[0] -= scale
    deflate = reset_rate(M) <= ZERO_RATE * scale
    return row_solver(QT._of(parts._replace(limit=limit)), deflate=deflate)(first)


def stationary_average(M: QT, W: QT) -> float:
    """θ W 1, for the stationary row θ of the positive recurrent generator M."""
    n, step = M.shape[0], mean_step(M.symbol)
    if LONG_CHAIN < n < math.inf and abs(step) * n / M.block_size > 100 * size(M):
        if step > 0:
            M, W = flipped(M), flipped(W)
        if max(corner_extent(parts_of(M))) < n // 2:
            theta = null_row(top_corner(M))
            if len(theta) < n // 2:
                return float((theta @ top_corner(W)).sum())
    return float((null_row(M) @ W).sum())


def precision_of(values: Sequence[Any]) -> float:
    """How far the sums of their rows may be off, by their dtypes."""
    dtypes = [X.dtype if hasattr(X, "dtype") else np.asarray(X).dtype for X in values]
    precisions = [4 * float(np.finfo(dtype).eps) for dtype in dtypes if dtype.kind == "f"]
    return max([ZERO_RATE, *precisions])
