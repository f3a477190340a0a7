"""Checks that blocks form a Markov chain, with messages that say where they do not."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse

from cqt._equations.generators import NEGLIGIBLE, closed_classes
from cqt._matrix.blocks import Block, parts_of, size
from cqt._matrix.qt import QT
from cqt._matrix.rows import least_entry, sums_of_rows, telling_rows
from cqt._types import Array

_GRAPH_EDGES = 2 * 10**7


def require_real(blocks: Mapping[str, Block]) -> None:
    for name, X in blocks.items():
        if X.dtype.kind == "c":
            raise ValueError(f"{name} is complex, but rates and probabilities are real")
        if 0 in X.shape:
            raise ValueError(f"{name} has shape {X.shape}, but a chain needs at least one state")


def row_total(blocks: Sequence[Block], where: str, expected: int | None = None) -> int:
    """0 or 1: what every row of this block row sums to."""
    parts = [parts_of(X) for X in blocks]
    rows = np.unique(np.concatenate([telling_rows(A) for A in parts]))
    sums = sum(sums_of_rows(A, rows) for A in parts) + np.zeros(len(rows))
    scale = sum(map(size, blocks))
    # The far rows decide, and tiny rates must not be mistaken for probabilities.
    total = expected if expected is not None else int(abs(float(np.median(sums)) - 1) < 0.5 < scale)
    wrong = np.abs(sums - total) > NEGLIGIBLE * scale
    if wrong.any():
        k = int(wrong.argmax())
        wanted = f"{total}, like the other rows"
        if expected is None and wrong.all():
            wanted = "0 (for rates) or 1 (for probabilities)"
        hint = ""
        if abs(sums[k] - total) < 0.02 * scale:
            hint = "; if the numbers are rounded, give them in full, as 1/3 for 0.333"
        raise ValueError(
            f"row {rows[k]} of {where} sums to {sums[k]:.15g}, but must sum to {wanted}{hint}"
        )
    return total


def require_nonnegative(X: Block, name: str, scale: float, *, has_diagonal: bool = False) -> None:
    """`has_diagonal` marks a block of a generator whose diagonal is meant to be negative."""
    value, i, j = least_entry(parts_of(X), skip_diagonal=has_diagonal)
    if value < -NEGLIGIBLE * scale:
        raise ValueError(
            f"{name}[{i}, {j}] is {value:.6g}, but a rate or probability cannot be negative"
        )


def require_irreducible(
    block: Callable[[int, int], Block | None],
    neighbours: Callable[[int], range],
    widths: Sequence[int],
    core: tuple[int, int],
) -> None:
    """Search a box of levels with these numbers of phases for a second closed class.

    A box that is too large is left to the condition check of the solver.
    """
    if len(widths) * len(neighbours(len(widths))) * (max(widths) ** 2 + 100) > _GRAPH_EDGES:
        return
    starts = np.cumsum([0, *widths])
    patterns: dict[tuple[int, int, int], tuple[Block, tuple[Array, ...]]] = {}
    sources, targets = [], []
    for level, width in enumerate(widths):
        for target in neighbours(level):
            if target >= len(widths) or (X := block(level, target)) is None:
                continue
            key = id(X), width, widths[target]
            if key not in patterns:
                floor = NEGLIGIBLE * parts_of(X).correction_norm() if isinstance(X, QT) else 0
                # The block is kept with its pattern, so that its id stays its own.
                patterns[key] = X, np.nonzero(X[:width, : widths[target]] > floor)
            sources.append(patterns[key][1][0] + starts[level])
            targets.append(patterns[key][1][1] + starts[target])
    i, j = np.concatenate(sources), np.concatenate(targets)
    edges = scipy.sparse.coo_array((np.ones(len(i), bool), (i, j)), shape=(starts[-1],) * 2)
    levels = np.repeat(np.arange(len(widths)), widths)
    phases = np.arange(starts[-1]) - starts[levels]
    require_one_class(
        edges, np.column_stack([levels, phases]), (levels <= core[0]) & (phases < core[1])
    )


def require_one_class(edges: Array | scipy.sparse.sparray, states: Array, core: Array) -> None:
    """Fail if two closed classes of a finite part of the chain both reach into its core.

    Classes near the cut may only seem closed. `states` names each node, one per row.
    """
    classes = [members for members in closed_classes(edges) if core[members].any()]
    if len(classes) > 1:
        first, second = (states[members[0]].tolist() for members in classes[:2])
        names = (tuple(s) if isinstance(s, list) else s for s in (first, second))
        raise ValueError(
            "the chain is reducible: states {} and {} can never reach each other, so it has no "
            "single stationary distribution".format(*names)
        )
