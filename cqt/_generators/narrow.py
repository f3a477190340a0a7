"""The stationary row of a long chain with short jumps, by eliminating every other block at once.

As in `elimination`, nothing is subtracted. The steps work on all blocks together, so there are only
log n of them, but the probabilities must stay within the range of a float.
"""

import numpy as np
import scipy.sparse

from cqt._generators.elimination import stationary_row
from cqt._types import Array

_SMALLEST = 1e-250


@np.errstate(all="ignore")
def narrow_row(Q: scipy.sparse.csr_array, width: int) -> Array | None:
    """Of an irreducible chain that jumps by at most `width`; None if a probability is too small."""
    n, entries = Q.shape[0], Q.tocoo()
    blocks = np.zeros((3, -(-n // width), width, width))
    (level, i), (target, j) = np.divmod(entries.row, width), np.divmod(entries.col, width)
    blocks[1 + target - level, level, i, j] = entries.data
    down, local, up = blocks
    local[-1, (n - 1) % width + 1 :, 0] = 1  # states that fill the last block are never entered
    stages = []
    while len(local) > 1:
        N = _occupations(local[1::2], (down[1::2] + up[1::2]).sum(axis=2))
        falls, rises, k = down[1::2], up[1::2], len(N)
        down, local, up = down[::2].copy(), local[::2].copy(), up[::2].copy()
        from_below, from_above = up[:k] @ N, down[1:] @ N[: len(down) - 1]
        local[:k] += from_below @ falls
        local[1:] += from_above @ rises[: len(down) - 1]
        up[:k], down[1:] = from_below @ rises, from_above @ falls[: len(down) - 1]
        stages.append((from_below, from_above))
    if not np.isfinite(local).all() or not (local[0].sum(axis=1) > 0).all():
        return None
    try:
        x = stationary_row(local[0])[None, None]
    except np.linalg.LinAlgError:
        return None
    for from_below, from_above in reversed(stages):
        between = x[: len(from_below)] @ from_below
        between[: len(from_above)] += x[1:] @ from_above
        x, kept = np.empty((len(x) + len(between), 1, width)), x
        x[::2], x[1::2] = kept, between
    x = x.ravel()[:n] / x.sum()
    return x if x.min() > _SMALLEST else None


def _occupations(rates: Array, exits: Array) -> Array:
    """`elimination.occupation` of a stack of small blocks, by Gauss–Jordan steps."""
    width = rates.shape[1]
    M = np.concatenate([rates, exits[..., None], np.broadcast_to(np.eye(width), rates.shape)], 2)
    for k in range(width):
        M[:, k, k] = 0
        M[:, k] /= M[:, k, : width + 1].sum(axis=1)[:, None]
        column, M[:, :, k] = M[:, :, k, None].copy(), 0
        M += column * M[:, None, k]
    return M[:, :, width + 1 :]
