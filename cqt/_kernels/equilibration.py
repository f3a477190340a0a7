"""Units for the rows and columns of blocks, in which a decision on rank or size means something."""

import numpy as np

from cqt._types import Array

# Units that differ by less than this factor cost under two digits, and are left as they are.
EVEN = 2.0**6
_MOST_ROUNDS = 1000
# The sums of the rows need be no nearer to each other than this share.
_ROUGH = 0.05


def equilibration(blocks: Array) -> tuple[Array, Array]:
    """Powers of 2 for the rows and the columns of a stack, which even out the sums of its sizes.

    This is Sinkhorn's iteration. Entries that are already small beside the others stay small.
    """
    sizes, ones = np.abs(blocks).max(axis=0), np.ones(blocks.shape[1])
    if not (sizes.any(axis=0).all() and sizes.any(axis=1).all()):
        return ones, ones
    sizes, rows = sizes / sizes.max(), ones
    with np.errstate(all="ignore"):  # it drifts off where the determinant is zero by its pattern
        for _ in range(_MOST_ROUNDS):
            columns = 1 / (rows @ sizes)
            rows, before = 1 / (sizes @ columns), rows
            if np.abs(rows / before - 1).max() < _ROUGH:
                rows, columns = (2.0 ** np.round(np.log2(x / x.max())) for x in (rows, columns))
                is_even = min(rows.min(), columns.min()) * EVEN > 1
                return (ones, ones) if is_even else (rows, columns)
    return ones, ones


def equilibrated(blocks: Array) -> Array:
    """A stack whose determinant has the same zeros. Numbers stay as they are."""
    if blocks.ndim == 1:
        return blocks
    rows, columns = equilibration(blocks)
    return blocks * rows[:, None] * columns
