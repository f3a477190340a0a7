"""A block matrix in other units, with the same spectrum."""

import numpy as np

from cqt._kernels.equilibration import EVEN, equilibration
from cqt._lowrank.factored import LowRank
from cqt._matrix.parts import Parts
from cqt._symbols.symbol import Symbol
from cqt._types import Array


def in_even_units(A: Parts) -> tuple[Parts, Array]:
    """``D⁻¹ A D`` if its symbol is far smaller, or else A; and one block of the diagonal of D."""
    a, ones = A.symbol, np.ones(A.block_size)
    if A.block_size == 1 or len(A.limit):
        return A, ones
    # A shift does not change the choice, so the diagonal is one that suits any units.
    sizes = np.abs(a.coefficients).max(axis=0)
    diagonal = np.sqrt(sizes * sizes.T).max() or 1.0
    rows, columns = equilibration(np.maximum(sizes, diagonal * np.diag(ones))[None])
    units = 2.0 ** np.round(np.log2(columns / rows) / 2)
    symbol = Symbol._of(a.coefficients / units[:, None] * units, a.lowest)
    if not symbol._norm * EVEN < a._norm:
        return A, ones

    def scaled(E: LowRank, own: Array) -> LowRank:
        left, right = (np.resize(own, side)[:, None] for side in E.shape)
        return LowRank._of(E.U / left, E.V * right)

    return Parts(A.shape, symbol, scaled(A.top, units), scaled(A.bottom, units[::-1])), units
