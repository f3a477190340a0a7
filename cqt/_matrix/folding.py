"""A matrix on all the integers, folded into a semi-infinite one with blocks twice as large.

Folded block k holds the k-th block from the *origin* on, and then the k-th before it. So the folded
symbol is ``diag(a(z), b(1/z))``, for the right band a and the left band b. The entries of the band
that pass over the origin are the *crossing*. They are part of the folded corner.
"""

from typing import NamedTuple

import numpy as np

from cqt._kernels.block_series import as_stack, in_blocks
from cqt._lowrank.factored import EMPTY, LowRank, stacked
from cqt._lowrank.implicit import HankelBlock
from cqt._matrix.parts import SEMI_INFINITE, Parts
from cqt._matrix.truncation import Draft, truncate
from cqt._options import check_dense_size, current
from cqt._symbols.symbol import Symbol, symbol_sum
from cqt._types import Array

# A crossing of up to this rank is kept exactly as it was typed.
_EXACT = 64
# What is left of a computed corner without its crossing is noise, up to so many tolerances.
_NOISE = 4


class Fold(NamedTuple):
    """Where a matrix with blocks of size m is folded. The origin is a multiple of m."""

    origin: int
    m: int

    def indices(self, positions: Array) -> Array:
        blocks, rows = np.divmod(positions - self.origin, self.m)
        return rows + self.m * np.where(blocks < 0, -2 * blocks - 1, 2 * blocks)

    def folded(self, X: Array, start: int) -> Array:
        """Rows that begin at this position, in their folded order."""
        indices = self.indices(start + np.arange(len(X)))
        rows = int(indices.max(initial=0)) + 1
        check_dense_size(rows, X[:1].size, "what lies so far from the rest of the matrix")
        result = np.zeros((rows, *X.shape[1:]), X.dtype, order="F")
        result[indices] = X
        return result

    def unfolded(self, X: Array, rows: int = 0) -> tuple[Array, int]:
        """The reverse, as if X had at least so many rows; and the position of the first."""
        half = in_blocks(max(len(X), rows), 2 * self.m) * self.m
        padded = np.zeros((2 * half, *X.shape[1:]), X.dtype)
        padded[: len(X)] = X
        return padded[self.indices(self.origin + np.arange(-half, half))], self.origin - half


def folded_symbol(right: Symbol, left: Symbol) -> Symbol:
    halves = zip(np.eye(2), (right, left._reflected()), strict=True)
    return symbol_sum(
        [
            Symbol._of(np.kron(np.diag(e)[None], as_stack(a.coefficients)), a.lowest)
            for e, a in halves
        ]
    )


def bands_of(symbol: Symbol) -> tuple[Symbol, Symbol]:
    """The right and the left one."""
    m, terms = symbol.block_size // 2, symbol.coefficients
    right, left = (
        Symbol._of((X if m > 1 else X[:, 0, 0]).copy(), symbol.lowest)
        for X in (terms[:, :m, :m], terms[:, m:, m:])
    )
    return right, left._reflected()


def couples_the_sides(symbol: Symbol) -> bool:
    m, terms = symbol.block_size // 2, symbol.coefficients
    return bool(terms[:, :m, m:].any() or terms[:, m:, :m].any())


def _crossing(a: Symbol) -> HankelBlock:
    m, count = a.block_size, max(-a.lowest, a.highest, 1)
    check_dense_size(count * 2 * m, 2 * m, "the folded band")
    h = np.zeros((count, 2 * m, 2 * m), a.dtype)
    h[:, :m, m:], h[:, m:, :m] = as_stack(a._range(-count, -1))[::-1], as_stack(a._range(1, count))
    return HankelBlock(h, (2 * m * count,) * 2)


def folded(right: Symbol, left: Symbol, E: LowRank, at: int, fold: Fold) -> Parts:
    """The bands, plus a correction whose first entry is at (at, at)."""
    symbol, crossing = folded_symbol(right, left), _crossing(right)
    if E.rank:
        E = LowRank._of(fold.folded(E.U, at), fold.folded(E.V, at))
    if not crossing.h.any():
        corner = EMPTY
    elif crossing.rank <= _EXACT:
        corner = crossing.factored()._trimmed()
    else:
        draft = Draft(SEMI_INFINITE, [symbol], [crossing], corner_scale=right._norm)
        corner = truncate(draft, 1e-15).top
    return Parts(SEMI_INFINITE, symbol, stacked([corner, E]))


def correction_of(A: Parts, fold: Fold) -> tuple[LowRank, int]:
    """What a folded matrix has beyond its bands, and the position of its first row and column."""
    crossing = _crossing(-bands_of(A.symbol)[0])
    draft = Draft(SEMI_INFINITE, top=[A.top, crossing], corner_scale=A.size())
    E = truncate(draft, 0.0, _NOISE * current().tol * A.size()).top
    if not E.rank:
        return EMPTY, fold.origin
    (U, start), (V, _) = (fold.unfolded(X, max(E.shape)) for X in (E.U, E.V))
    sizes = np.maximum(
        np.abs(U).max(axis=1) / np.abs(U).max(), np.abs(V).max(axis=1) / np.abs(V).max()
    )
    used = np.flatnonzero(sizes > 1e-17)
    kept = slice(used[0], used[-1] + 1)
    return LowRank._of(U[kept].copy(), V[kept].copy()), start + int(used[0])
