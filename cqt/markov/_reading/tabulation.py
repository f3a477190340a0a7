"""From the rows that probing has read, cell by cell, to the few terms of a `Chain`."""

import itertools
import operator
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from cqt._basis import ENDLESS
from cqt._options import check_dense_size
from cqt.markov._form.chain import Chain

# The start and stop on each axis; the moves; and the rates.
_Run = tuple[tuple, tuple, tuple]


class Transition(NamedTuple):
    cell: list[int]  # on each axis, a state before the head, or the head for all from there on
    moves: tuple[tuple[int, bool], ...]  # on each axis, a step and whether it is a reset
    mode: int
    next_mode: int
    rate: float


def chain_of(transitions: list[Transition], heads: list[int], modes: int) -> Chain:
    """One term for each move from each run of cells with equal rates."""
    far_moves = [
        {t.moves[axis] for t in transitions if t.cell[axis] == head}
        for axis, head in enumerate(heads)
    ]
    entries = defaultdict(list)
    for cell, moves, mode, next_mode, rate in transitions:
        box = tuple([(x, x + 1 if x < h else ENDLESS) for x, h in zip(cell, heads, strict=True)])
        entries[box, tuple(map(_as_far_out, cell, moves, far_moves))].append(
            (mode, next_mode, rate)
        )
    terms = [(box, moves, tuple(sorted(rates))) for (box, moves), rates in entries.items()]
    for axis in range(len(heads)):
        terms = merged_runs(terms, axis)
    check_dense_size(len(terms), modes**2, "the table of the chain's rates")
    table = np.zeros((len(terms), modes, modes))
    for X, term in zip(table, terms, strict=True):
        for i, j, rate in term[2]:
            X[i, j] += rate
    rows = [list(map(operator.add, box, moves)) for box, moves, _ in terms]
    return Chain(np.array(rows, np.int64).reshape(len(terms), len(heads), 4), table)


def _as_far_out(
    x: int, move: tuple[int, bool], far_moves: set[tuple[int, bool]]
) -> tuple[int, bool]:
    """From one state, a step down is also a reset. It is called one unless far states make it."""
    step, is_reset = move
    is_long = not is_reset and step < -1 and move not in far_moves and -step > x + step
    return (x + step, True) if is_long else move


def merged_runs(terms: list[_Run], axis: int) -> list[_Run]:
    """Boxes that touch along this axis become one, if their moves and rates are the same."""
    runs = defaultdict(list)
    for box, moves, rates in terms:
        runs[box[:axis], box[axis + 1 :], moves, rates].append(box[axis])
    merged = []
    for (before, after, moves, rates), ranges in runs.items():
        ranges.sort()
        start = ranges[0][0]
        for (_, stop), (following, _) in itertools.pairwise([*ranges, (-1, -1)]):
            if following != stop:
                merged.append(((*before, (start, stop), *after), moves, rates))
                start = following
    return merged
