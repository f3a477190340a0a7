"""The six blocks of a quasi-birth-death process, and any blocks as a `Chain`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cqt._basis import ENDLESS, Move
from cqt._generators.rows import ZERO_RATE
from cqt._kernels.arrays import resized
from cqt._matrix.block_queries import extent, positive_runs
from cqt._matrix.blocks import size
from cqt._matrix.qt import QT
from cqt._types import Array, Size
from cqt.markov._form.chain import Chain

# A table lists every entry of a corner and every diagonal. Larger blocks stay QT matrices.
_TALLEST_CORNER, LONGEST_JUMP, _MOST_ENTRIES = 512, 128, 40_000

_Kind = TypeVar("_Kind", bound=QT | Array)


class Blocks(NamedTuple, Generic[_Kind]):
    down: _Kind
    local: _Kind
    up: _Kind
    boundary: _Kind
    boundary_up: _Kind
    boundary_down: _Kind

    @property
    def phases(self) -> Size:
        return self.local.shape[0]

    @property
    def small(self) -> float:
        """The rate under which a drift or a sum counts as zero."""
        return ZERO_RATE * size(self.local)

    def mapped(self, function: Callable[[_Kind], _Kind]) -> Blocks[_Kind]:
        return Blocks(*map(function, self))

    def block(self, level: int, step: int) -> _Kind:
        """The block that leads from `level` to `level + step`."""
        if level == 0:
            return self.boundary_up if step else self.boundary
        return (self.local, self.up, self.boundary_down if level == 1 else self.down)[step]


def is_narrow(A: QT) -> bool:
    """Whether the corners and the band are small enough for a table."""
    corner, jump = extent(A)
    if corner > _TALLEST_CORNER * A.block_size or jump > LONGEST_JUMP * A.block_size:
        return False
    return corner**2 <= _MOST_ENTRIES or len(positive_runs(A)) <= _MOST_ENTRIES


def phase_moves(A: QT) -> list[tuple[Move, Array]]:
    """With blocks, the axis counts them, and their rows are the modes."""
    return [
        (Move(start, min(stop, ENDLESS), place, is_column), value)
        for start, stop, place, is_column, value in positive_runs(A)
    ]


def entries(A: QT | Array) -> Array:
    """The rates of a finite block, free of rounding noise."""
    if not isinstance(A, QT):
        return np.maximum(A, 0)
    m = A.block_size
    X = np.zeros((A.shape[0] // m, m, A.shape[1] // m, m))
    for start, stop, place, is_column, value in positive_runs(A):
        rows = np.arange(start, stop)
        X[rows, :, place if is_column else rows + place] += value
    return X.reshape(A.shape)


def with_phase_axis(pieces: Sequence[tuple[Move, QT]], first: Size) -> Chain:
    """From blocks and their moves of the level, with infinitely many phases above level 0."""
    m = math.lcm(*(X.block_size for _, X in pieces))
    terms = [
        ((level, move), rate) for level, X in pieces for move, rate in phase_moves(_in_blocks(X, m))
    ]
    if first < math.inf:
        # The states that level 0 lacks are never entered, but need a way out.
        (whole, rest), level, way_out = divmod(first, m), Move(0, 1, 0, False), np.zeros((m, m))
        way_out[:, 0] = _typical(terms)
        terms.append(((level, Move(whole + bool(rest), ENDLESS, 0, True)), way_out))
        if rest:
            terms.append(
                (
                    (level, Move(whole, whole + 1, 0, True)),
                    way_out * (np.arange(m) >= rest)[:, None],
                )
            )
    return Chain.of(terms, 2, m)


def _in_blocks(A: QT, m: int) -> QT:
    """A side that is no multiple of m, as level 0 may have, gets zeros appended."""
    if all(side == math.inf or side % m == 0 for side in A.shape):
        return QT._of(A._parts.reblocked(m))
    rows, columns = (min(side, min(A.shape) + sum(extent(A))) for side in A.shape)
    corner = np.maximum(A[:rows, :columns], 0) - resized(A.limit, columns)
    return QT._of(QT([0], [0], corner, limit=A.limit)._parts.reblocked(m))


def with_phases_as_modes(pieces: Sequence[tuple[Move, Array]], first: int, phases: int) -> Chain:
    """The same for `first` phases at level 0, and `phases` above."""
    modes = max(first, phases)
    terms = [
        ((level,), np.pad(X, [(0, modes - n) for n in X.shape]) if X.shape != (modes, modes) else X)
        for level, X in pieces
    ]
    if first != phases:
        way_out = np.zeros((modes, modes))
        way_out[min(first, phases) :, 0] = _typical(terms)
        terms.append(
            ((Move(0, 1, 0, False) if first < phases else Move(1, ENDLESS, -1, False),), way_out)
        )
    return Chain.of(terms, 1, modes)


def _typical(terms: Sequence[tuple[object, Array | float]]) -> float:
    return max((float(np.max(rates)) for _, rates in terms), default=1.0) or 1.0
