"""Whether some queue of a factored chain cannot keep up, whatever the others do.

In a stationary chain each queue has a mean drift of 0, each value of a mode is entered as often as
it is left, and each queue is sometimes short. These are linear conditions on the probabilities of
the ranges of a few factors at a time. If a linear program cannot meet them, the chain is unstable.
"""

import numpy as np
import scipy.sparse  # `scipy.optimize` is slow to load, and comes on first use

from cqt._basis import ENDLESS
from cqt._types import Array
from cqt.markov._form.factored import FactoredChain
from cqt.markov._solving.verdict import Verdict

# A larger linear program takes longer than the solve that it would save.
_MOST_CELLS = 30_000
# The status by which `linprog` says so.
_INFEASIBLE = 2
# In the mean field, a queue may be overloaded from this length on.
_LONG = 50
# From this length on, it is.
_SATURATED = 1e4
# A queue that can be short for no more than this share of the time never is.
_NEVER = 1e-9


def _cells(factored: FactoredChain) -> tuple[Array, Array, Array] | None:
    """Factors are grouped as the terms depend on them. Returns the group of each term; and of each
    cell, its group and the number of its range on each axis, or -1."""
    chain, ranges = factored.chain, factored.pairs.ranges
    depends = (chain.start > 0) | (chain.stop < ENDLESS)
    depends[:, factored.queues :] |= factored.involved[:, factored.queues :]
    sets = np.unique(np.vstack([depends, np.eye(chain.axes, dtype=bool)]), axis=0)
    groups = sets[(sets[:, None] <= sets).all(axis=2).sum(axis=1) == 1]
    shapes = np.where(groups, np.diff(ranges.offsets), 1)
    if shapes.prod(axis=1, dtype=float).sum() > _MOST_CELLS:
        return None
    grids = [np.indices(shape).reshape(chain.axes, -1).T for shape in shapes]
    owners = np.arange(len(groups)).repeat([len(grid) for grid in grids])
    cells = np.where(groups[owners], np.vstack(grids) + ranges.offsets[:-1], -1)
    allowed = np.pad(factored.pairs.allowed, (0, 1), constant_values=True)
    occurs = allowed[cells[:, :, None], cells[:, None]].all(axis=(1, 2))
    return (depends[:, None] <= groups).all(axis=2).argmax(axis=1), owners[occurs], cells[occurs]


def _drifts(factored: FactoredChain, groups: Array, owners: Array, cells: Array) -> Array:
    """A column for each cell, and a row for each range of a mode and each first one of a queue."""
    chain, ranges, queues = factored.chain, factored.pairs.ranges, factored.queues
    drifts, boxes = (
        np.zeros((len(ranges.start), len(cells))),
        ranges.meeting(chain.start, chain.stop),
    )
    steps = chain.shifts[:, :queues] * ~chain.is_reset[:, :queues].any(axis=0)
    for term, rate in enumerate(factored.rates):
        own = np.flatnonzero(owners == groups[term])
        own = own[np.append(boxes[term], True)[cells[own]].all(axis=1)]
        drifts[np.ix_(ranges.offsets[:queues], own)] += rate * steps[term, :, None]
        for k in queues + np.flatnonzero(factored.involved[term, queues:]):
            target = np.where(chain.is_reset[term, k], ranges.offsets[k], cells[own, k])
            drifts[target + chain.step[term, k], own] += rate
            drifts[cells[own, k], own] -= rate
    return drifts / (np.abs(drifts).max(axis=1, keepdims=True) + 1e-300)


def _is_overloaded(factored: FactoredChain, long: int | None = None) -> bool:
    """With `long`, whether that queue would grow on, once it is beyond all its thresholds.

    The unknowns are the cells, the ranges, and the least share of time that a queue is short.
    """
    ranges, queues = factored.pairs.ranges, factored.queues
    can_grow = np.isinf(factored.sizes[:queues]) & ~factored.chain.is_reset[:, :queues].any(axis=0)
    if not (can_grow.any() and (found := _cells(factored))):
        return False
    (_, owners, cells), count, drifts = found, len(ranges.start), _drifts(factored, *found)
    lasts, costs = len(cells) + ranges.offsets[1 : queues + 1] - 1, np.zeros(len(cells) + count + 1)
    bounds = np.tile([0.0, 1.0], (len(costs), 1))
    if long is None:
        costs[-1] = -1
    else:
        costs[: len(cells)], bounds[lasts[long], 0] = drifts[ranges.offsets[long]], 1
        drifts[ranges.offsets[long]] = 0
    # All groups give a range the same probability, and each sums to 1.
    cell, axis = np.nonzero(cells >= 0)
    keys, rows = np.unique(owners[cell] * count + cells[cell, axis], return_inverse=True)
    marginals = scipy.sparse.csr_array((np.ones(len(cell)), (rows, cell)))
    totals = np.eye(owners.max() + 1)[:, owners]
    equations = scipy.sparse.block_array(
        [[drifts, None], [marginals, -np.eye(count + 1)[keys % count]], [totals, None]]
    )
    right = np.append(np.zeros(count + len(keys)), np.ones(len(totals)))
    far = np.zeros((can_grow.sum(), len(costs)))
    far[np.arange(len(far)), lasts[can_grow]], far[:, -1] = 1, 1
    result = scipy.optimize.linprog(costs, far, np.ones(len(far)), equations, right, bounds)
    if result.status == _INFEASIBLE:
        return long is None
    return bool(result.success and result.fun > -_NEVER and (long is None or can_grow[long]))


def _slackening(factored: FactoredChain) -> list[int]:
    """The queues that seem to drain worse when they are long than at some shorter length."""
    chain, ranges = factored.chain, factored.pairs.ranges
    boxes = ranges.meeting(chain.start, chain.stop)
    flows = chain.shifts.T * factored.rates
    drifts = [flows[k] @ boxes[:, ranges.of(k)] for k in range(factored.queues)]
    return [k for k, x in enumerate(drifts) if x[-1] > x.min() + _NEVER * factored.rates.max()]


def overload_verdict(factored: FactoredChain, lengths: list[float]) -> Verdict:
    """`lengths` are the means by the mean field. A chain may be unstable without an overload."""
    name = factored.coding.name
    if max(lengths) >= _LONG and _is_overloaded(factored):
        least = min(max(lengths), _SATURATED)
        names = " and ".join(name(k) for k, x in enumerate(lengths) if x >= least)
        return Verdict(f"{names} would grow without bound, at a load of 1 or more")
    late = [k for k in _slackening(factored) if _is_overloaded(factored, k)]
    return Verdict(
        ", and ".join(f"{name(k)} is overloaded from {factored.heads[k]} on" for k in late)
    )
