"""Checks that blocks form a Markov chain, with messages that say where they do not."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt._generators.rows import ZERO_RATE, precision_of
from cqt._matrix.block_queries import diagonal_like, least_entry, row_sums
from cqt._matrix.blocks import Block, combine, size
from cqt._matrix.qt import QT
from cqt._types import Array

# `normalize=True` repairs a row that is off by at most this share of its size.
_PRINTED = 0.01


def require_real(blocks: Mapping[str, QT | Array]) -> None:
    for name, X in blocks.items():
        if X.dtype.kind == "c":
            raise ValueError(f"{name} is complex, but rates and probabilities are real")
        if 0 in X.shape:
            raise ValueError(f"{name} has shape {X.shape}, but a chain needs at least one state")


class Rounding(NamedTuple):
    """How far the user's rows may be off: by what their dtype explains, or as if printed."""

    precision: float
    normalize: bool

    @staticmethod
    def of(values: Sequence[Any], normalize: Any) -> "Rounding":
        if normalize not in (True, False):
            raise TypeError(f"normalize must be True or False, got {normalize!r}")
        return Rounding(precision_of(values), bool(normalize))

    @property
    def repairs(self) -> bool:
        return self.normalize or self.precision > ZERO_RATE


def row_total(
    blocks: Sequence[Block],
    own: int,
    where: str,
    rounding: Rounding,
    expected: int | None = None,
    scale: float = 0.0,
) -> int:
    """0 or 1: what every row of this block row sums to. Block `own` holds the diagonal.

    `scale` is the size of any terms that cancelled when the blocks were formed.
    """
    rows, sums = row_sums(blocks)
    scale = max(scale, sum(size(X) for X in blocks))
    # The far rows decide, and tiny rates must not be mistaken for probabilities.
    total = expected if expected is not None else int(abs(float(np.median(sums)) - 1) < 0.5 < scale)
    misses = np.abs(sums - total)
    wrong = misses > rounding.precision * scale
    if not wrong.any():
        return total
    if expected is None and total and blocks[own][rows, rows].min() < -0.5:
        return row_total(blocks, own, where, rounding, 0, scale)  # large rates, printed roughly
    is_rounded = misses <= _PRINTED * (1 if total else 2 * np.abs(blocks[own][rows, rows]))
    if rounding.normalize:
        wrong &= ~is_rounded
        if not wrong.any():
            return total
    k, hint = int(wrong.argmax()), ""
    wanted = f"{total}, like the other rows"
    if expected is None and wrong.all():
        wanted = "0 (for rates) or 1 (for probabilities)"
    if _columns_add_up(blocks, max(rounding.precision, 1e-3)) and not is_rounded.all():
        hint = "; its columns do, so pass the transpose: a row holds the moves out of one state"
    elif rounding.normalize:
        hint = "; that is over 1% of its size, which normalize=True does not repair"
    elif is_rounded[wrong].all():
        hint = "; if the numbers were rounded for print, pass normalize=True, or give them in full"
    raise ValueError(
        f"row {rows[k]} of {where} sums to {sums[k]:.15g}, but must sum to {wanted}{hint}"
    )


def _columns_add_up(blocks: Sequence[Block], precision: float) -> bool:
    if any(X.shape != blocks[0].shape[::-1] or np.size(getattr(X, "limit", ())) for X in blocks):
        return False
    sums, scale = row_sums([X.T for X in blocks])[1], sum(size(X) for X in blocks)
    return min(np.abs(sums).max(), np.abs(sums - 1).max()) <= precision * min(scale, 1e3)


def repaired(blocks: Sequence[Block], own: int, free: Sequence[int], total: int) -> list[Block]:
    """With rows that sum right, by changing only the `free` blocks.

    Probabilities are rescaled. Rates stay as they are, and only their diagonal is reset.
    """
    rows, sums = row_sums(blocks)
    result = list(blocks)
    if total:
        movable = row_sums([X if k in free else 0 * X for k, X in enumerate(blocks)] + list(blocks))
        share = movable[1] - sums
        factors = np.where(share > 0, np.maximum(1 + (1 - sums) / np.maximum(share, 1e-300), 0), 1)
        for k in free:
            result[k] = combine((diagonal_like(blocks[k], rows, factors), blocks[k]))
    elif own in free:
        result[own] = combine(blocks[own], diagonal_like(blocks[own], rows, -sums))
    return result


def require_nonnegative(X: Block, name: str, scale: float, *, has_diagonal: bool = False) -> None:
    """`has_diagonal` marks a block of a generator whose diagonal is meant to be negative."""
    value, i, j = least_entry(X, skip_diagonal=has_diagonal)
    if value < -ZERO_RATE * scale:
        raise ValueError(
            f"{name}[{i}, {j}] is {value:.6g}, but a rate or probability cannot be negative"
        )
