"""Independent states from a solution whose grid may be far too large to be listed."""

import numpy as np

from cqt._types import Array
from cqt.markov._solving.solution import Solution

# A table of so many probabilities takes about as long as the calls around it.
_CELLS = 2**16
# With many modes, a side is still split into so many parts.
_LEAST_PARTS = 8


def drawn(solution: Solution, reaches: list[int], count: int, rng: np.random.Generator) -> Array:
    """A row for each state: its place on each axis, then its mode.

    The states are shared out among the cells of a box, and each cell that gets any is the next box.
    """
    modes = solution.moments.shape[-1]
    parts = max(int((_CELLS / modes) ** (1 / max(solution.axes, 1))), _LEAST_PARTS)
    pending, rows = [([(0, reach) for reach in reaches], count)], []
    while pending:
        box, count = pending.pop()
        edges = [_edges(*ends, parts) for ends in box]
        table = np.maximum(solution.masses([x[:-1] for x in edges], [x[1:] for x in edges]), 0)
        is_fine = all(stop - start <= parts for start, stop in box)
        table = table if is_fine else table.sum(axis=-1)
        totals = table.cumsum()
        cells = totals.searchsorted(rng.random(count) * totals[-1], "right")
        cells = np.minimum(cells, table.size - 1)
        if is_fine:
            corner = [*(start for start, _ in box), 0]
            rows.append(np.column_stack(np.unravel_index(cells, table.shape)) + corner)
            continue
        for cell, share in zip(*np.unique(cells, return_counts=True), strict=True):
            index = np.unravel_index(cell, table.shape)
            pending.append(([(x[k], x[k + 1]) for x, k in zip(edges, index, strict=True)], share))
    return rng.permutation(np.vstack(rows))


def _edges(start: int, stop: int, parts: int) -> Array:
    """Of single states if they are few; or else of the widest cells that will split into such."""
    width = 1
    while width * parts < stop - start:
        width *= parts
    return np.append(np.arange(start, stop, width), stop)
