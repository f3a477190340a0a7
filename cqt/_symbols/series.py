"""Power series as plain arrays: where to cut them, and their reciprocals."""

import math

import numpy as np
from scipy.linalg import get_blas_funcs

from cqt._kernels.arrays import droppable, without_tail
from cqt._kernels.block_series import term_sizes
from cqt._options import check_symbol_length
from cqt._types import EPS, Array, Size

NEAR_SPECTRUM = ". For the first entries of an inverse near the spectrum, use cqt.resolvent"


def kept_range(coefficients: Array, budget: float, noise: float = 0.0) -> tuple[int, int]:
    """The range left when the two tails, together at most `budget` in absolute sum, are dropped.

    The first `noise` of each entry is free. Otherwise rounding errors along a long tail would use
    up the budget, and lengths would grow with every operation.
    """
    sizes = term_sizes(coefficients)
    if noise:
        sizes = np.maximum(sizes - noise, 0)
    if min(sizes[0], sizes[-1]) > budget:
        return 0, len(sizes)
    # Tails decay geometrically, so an even split is within a few entries of the best one.
    start = droppable(sizes, budget / 2)
    stop = len(sizes) - droppable(sizes[start:][::-1], budget - sizes[:start].sum())
    return start, stop


def series_reciprocal(p: Array, length: Size = math.inf) -> Array:
    """At most `length` coefficients of 1/p(z), ending where they fall to rounding level.

    It runs the recurrence in blocks. That is backward stable, unlike Newton doubling, which matters
    here: this route serves the factors whose zeros are close to the circle.
    """
    degree = len(p) - 1
    if degree == 0:
        return 1 / p
    block = max(degree, min(2**14, 2**20 // degree))
    block = min(block, length)
    band = np.asfortranarray(np.broadcast_to(p[:block, None], (min(len(p), block), block)))
    tbsv = get_blas_funcs("tbsv", (band,))
    right = np.zeros(block, p.dtype)
    right[0] = 1
    pieces: list[Array] = []
    total = 0.0
    while True:
        piece = tbsv(len(band) - 1, band, right, lower=1)
        pieces.append(piece)
        size = np.abs(piece).sum()
        total += size
        if len(pieces) * block >= length or not size > EPS * total / 64:
            break
        check_symbol_length(
            len(pieces) * block, "the reciprocal of a symbol so close to 0", NEAR_SPECTRUM
        )
        right[:degree] = -np.convolve(p, piece[-degree:])[degree:]
        right[degree:] = 0
    values = np.concatenate(pieces)
    return without_tail(values[: min(length, len(values))], EPS * total / 8)
