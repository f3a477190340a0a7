"""The states in which a function contradicts the tables that were read of it."""

import itertools

import numpy as np

from cqt._basis import ENDLESS
from cqt._types import Array
from cqt.markov._form.chain import Chain
from cqt.markov._form.factored import Coding
from cqt.markov._form.space import Row, Rule

# Two sums of rates that differ by less than this share of their terms are the same.
_SAME = 1e-11
# The rows of so many states are held at a time. More would keep the garbage collector busy.
_BATCH = 200


def contradictions(rule: Rule, chain: Chain, coding: Coding, points: Array) -> Array:
    """Those of these points. Where the function fails, it counts as having no moves.

    Each row is compared by one number: the sum of its rates, each times a hash of its step.
    """
    direction: Array = np.random.default_rng(0).uniform(size=(chain.axes,))

    def hashed(steps: Array) -> Array:
        return np.sin(steps @ direction) + np.sin(steps @ direction[::-1] / 2) ** 2

    def sums(batch: Array) -> list[Array]:
        rows = [_row(rule, state) for state in coding.states(batch)]
        owners = np.arange(len(rows)).repeat(list(map(len, rows)))
        rates = np.fromiter(itertools.chain.from_iterable(map(dict.values, rows)), float)
        targets = coding.points(list(itertools.chain.from_iterable(rows)))
        terms = rates * hashed(targets - batch[owners])
        return [np.bincount(owners, x, len(rows)) for x in (terms, np.abs(terms))]

    batches = np.array_split(points, len(points) // _BATCH + 1)
    excess, sizes = np.hstack(list(map(sums, batches)), dtype=float)
    columns = np.ascontiguousarray(points.T)
    for moves, rate in zip(chain.moves, chain.rates[:, 0, 0], strict=True):
        start, stop, step, is_reset = moves.T
        applies = np.ones(len(points), bool)
        for k in np.flatnonzero((start > 0) | (stop < ENDLESS)):
            applies &= (start[k] <= columns[k]) & (columns[k] < stop[k])
        excess[applies] -= rate * hashed(
            step - points[applies] * is_reset if is_reset.any() else step
        )
    return points[np.abs(excess) > _SAME * sizes]


def _row(rule: Rule, state: tuple) -> Row:
    try:
        return rule(state)
    except (TypeError, ValueError):
        return {}
