"""The norms that are sums over entries."""

import math

import numpy as np

from cqt._kernels.arrays import column_norms
from cqt._kernels.block_series import term_sizes, total_size, weighted
from cqt._kernels.dense import inner, matmul
from cqt._lowrank.factored import Full, LowRank
from cqt._matrix.apply import toeplitz_times
from cqt._matrix.entries import leading, section
from cqt._matrix.parts import Parts
from cqt._matrix.rows import band_sums, corner_extent, telling_rows
from cqt._symbols.circle import grid_size, sample
from cqt._types import Array

_DENSE_ENTRIES = 2**22


def gauge(A: Parts) -> float:
    """A cheap size for following how products grow: about 1 for any unitary or stochastic matrix.

    Σ|a[k]| is large for a symbol that oscillates, and ‖E‖₂ for a column of probabilities.
    """
    a, corner = A.symbol, A.correction_norm()
    band = total_size(a.coefficients.sum(axis=0, keepdims=True))
    if band < a._norm / 2:
        values = sample(a.coefficients, 0, grid_size(2 * len(a.coefficients)))
        band = float(term_sizes(values).max())
    if corner > 2 * band:
        corner = max(_shorter_line(A.top, band), _shorter_line(A.bottom, band))
    return max(band + A.limit_norm(), corner)


def _shorter_line(E: LowRank, enough: float) -> float:
    """The length of the longest row, or of the longest column if that is less and it matters."""
    if not (E.rank and (norm := E._norm())):
        return 0.0
    if isinstance(E, Full):
        X = E._block(slice(None), slice(None))
        return float(min(column_norms(X).max(), column_norms(X.T).max()))
    with np.errstate(all="ignore"):
        lines = [math.inf]
        for X, Y in ((E._U / norm, E._V), (E._V, E._U / norm)):
            squares = np.einsum("ik,ik->i", matmul(X, matmul(Y.T, Y.conj())), X.conj()).real
            lines.append(norm * math.sqrt(peak) if 0 < (peak := squares.max()) < math.inf else norm)
            if lines[-1] <= enough:
                break
    return min(lines)


def infinity_norm(A: Parts) -> float:
    """The largest absolute row sum."""
    if A.is_zero:
        return 0.0
    n, a = A.shape[0], A.symbol
    top_rows, top_columns = corner_extent(A)
    rows = telling_rows(A)
    sums = band_sums(np.abs(a.coefficients), a.lowest, A.shape[1], rows)
    near = rows < top_rows
    sums[near] += _excess(Parts(A.shape, a, A.top, limit=A.limit), rows[near], top_columns)
    sums[~near] += np.abs(A.limit_columns).sum(axis=0)[rows[~near] % A.block_size]
    if A.bottom.rank:
        near = rows >= n - A.bottom.shape[0]
        flipped = A.flipped().corner(A.shape)
        sums[near] += _excess(flipped, n - 1 - rows[near], A.bottom.shape[1])
    return float(sums.max())


def _excess(A: Parts, rows: Array, width: int) -> Array:
    """What the corner adds to the absolute sums of these rows of T(a)."""
    columns, pieces = np.arange(width), []
    for i in np.array_split(rows, len(rows) * width // 2**20 + 1):
        difference = np.abs(section(A, i, columns)) - np.abs(A.symbol._entries(i[:, None], columns))
        pieces.append(difference.sum(axis=1))
    return np.concatenate(pieces)


def frobenius_norm(A: Parts) -> float:
    """For a matrix with a finite side and no limit."""
    if A.is_zero:
        return 0.0
    (n, m), scale = A.shape, A.size()
    if n * m <= _DENSE_ENTRIES:
        return float(column_norms(column_norms(leading(A, n, m))))
    A = A.scaled(1 / scale)
    powers = np.arange(A.symbol.lowest, A.symbol.highest + 1, dtype=float)
    counts = np.minimum(n / A.block_size, m / A.block_size - powers) - np.maximum(0, -powers)
    total = float(weighted(np.abs(A.symbol.coefficients) ** 2, counts).sum())
    for B in (A, A.flipped()) if A.is_finite else (A,):
        U, V = B.top.U, B.top.V
        # ‖T + E‖² = ‖T‖² + 2 Re⟨T, E⟩ + ‖E‖²
        total += 2 * np.trace(inner(U.conj(), toeplitz_times(B.symbol, V.conj(), len(U)))).real
        total += float(np.square(B.top._singular_values()).sum())
    return scale * math.sqrt(max(total, 0.0))
