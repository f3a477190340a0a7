"""exp(A / 2**s) of a narrow band, read off from a dense section while its corner is still small.

That spares the Taylor series and the first squarings, which in QT arithmetic are all overhead.
"""

import math

import numpy as np

from cqt._functions.dense_series import dense_exponential
from cqt._lowrank.compression import compress
from cqt._lowrank.factored import from_block
from cqt._lowrank.implicit import Operator
from cqt._matrix.entries import leading, toeplitz_block
from cqt._matrix.parts import SEMI_INFINITE, Parts
from cqt._symbols.circle import interpolate, sample
from cqt._symbols.symbol import Symbol
from cqt._types import EPS

# The largest section, the rows by which it is checked, and the grid that foresees the band.
_SECTION, _RIM, _GRID = 104, 4, 256
# Norms of the scaled band that are tried, the largest first. Under the last, nothing is saved.
_NORMS = 2.0 ** np.arange(6, 1, -1)


def head_start(A: Parts) -> tuple[Parts, int, float] | None:
    """The exponential, the squarings that remain, and its relative error; or None."""
    a, extent = A.symbol, max(A.top.shape)
    norm = a._norm - abs(a._range(0, 0)[0])
    if A.shape != SEMI_INFINITE or len(A.limit) or min(A.bandwidths) == 0 or norm < _NORMS[-1] / 2:
        return None
    if extent + max(A.bandwidths) > _SECTION / 8 or A.size() > 4 * norm:
        return None
    halvings = np.maximum(np.ceil(np.log2(norm / _NORMS)), 0)
    values = sample(a.coefficients, a.lowest, _GRID) / 2 ** halvings[:, None]
    series = np.abs(interpolate(np.exp(values - values.real.max(axis=1, keepdims=True))))
    is_seen = series > 1e-14  # what lies under the noise of the transform gets a margin
    for s, seen in zip(halvings.astype(int).tolist(), is_seen, strict=True):
        powers = (np.flatnonzero(seen) + _GRID // 2) % _GRID - _GRID // 2
        below, above = (max(int(1.06 * k), 0) + _RIM for k in (-powers.min(), powers.max()))
        if below + above + 2 * (extent + _RIM) <= _SECTION:
            return _from_section(A.scaled(2.0**-s), below, above, s)
    return None


def _from_section(A: Parts, below: int, above: int, s: int) -> tuple[Parts, int, float] | None:
    extent = max(A.top.shape)
    rows, columns = extent + below + _RIM, extent + above + _RIM
    X = dense_exponential(leading(A, rows + columns, rows + columns))
    symbol = Symbol._of(X[rows - _RIM, extent : extent + below + above + 1].copy(), -below)
    K = X[:rows, :columns] - toeplitz_block(symbol, rows, columns)
    scale = max(symbol._norm, float(np.abs(K).max())) * math.sqrt(A.size())
    ends = symbol._range(-below, above)[[0, -1]]
    if not max(np.abs(E).max() for E in (K[-_RIM:], K[:, -_RIM:], ends)) <= EPS * scale / 4:
        return None
    corner = compress([Operator.of(from_block(K))._replace(likely_rank=8)], 0, 0, scale / 4)
    return Parts(A.shape, symbol._truncated(EPS * symbol._norm / 4), corner), s, EPS * A.size()
