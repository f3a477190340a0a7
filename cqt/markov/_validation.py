"""Checks that blocks form a Markov chain, with messages that say where they do not."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse

from cqt._equations.generators import NEGLIGIBLE, closed_classes
from cqt._matrix.blocks import Block, parts_of, size
from cqt._matrix.rows import least_entry, sums_of_rows, telling_rows
from cqt._types import Array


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


def require_one_class(edges: scipy.sparse.sparray, states: Array, core: Array) -> None:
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
