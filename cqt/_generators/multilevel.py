"""The stationary row of a large sparse chain, by a Krylov method with two levels.

Gauss–Seidel sweeps settle each state against its neighbours. The slow balance between distant parts
is left to a small chain, in which neighbours are lumped into groups and which is solved directly.
The unknowns are the factors by which the flows are off, so small probabilities are accurate too.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import dijkstra

from cqt._generators.elimination import net_inflows
from cqt._progress import steps
from cqt._types import Array

# A group has about this many states, unless there would be more groups than the second number.
_GROUP, _MOST_GROUPS = 30, 4000
# With fewer states within 10 jumps, a chain is like a grid in the plane. Its sparse factors are
# cheap, so up to the second number each state is a group of its own.
_FLAT, _MOST_FLAT = 450, 1_000_000
_MOST_ROUNDS, _MOST_STEPS = 12, 60
# The error is taken to be this many times the correction that one more cycle would make.
_CAUTION = 10
_LEAST_FLOW = 1e-290
# Rounding leaks 1e-16 of the flow in each jump, which outweighs a way that takes far more.
_MOST_JUMPS = 1e14


def iterated_row(
    Q: scipy.sparse.csr_array, guess: Array | None, goal: float, floor: float, *, whole: bool
) -> tuple[Array, float]:
    """Of an irreducible chain without a diagonal; and the relative error that was reached.

    A flow under `floor` is accurate only relative to that. The error is 1 if the chain must be
    `whole`, and has parts between which it moves too seldom for their weights to be found.
    """
    exits = Q.sum(axis=1)
    cycle = _Cycle(scipy.sparse.csr_array(Q / exits[:, None]))
    flows, error, is_rough = np.ones(len(exits)) if guess is None else guess * exits, np.inf, True
    for _ in steps(_MOST_ROUNDS, "iterating", open_ended=True):
        if is_rough:  # a Krylov method mends a factor of 2, but not one of a million
            flows = cycle.swept(cycle.lump(cycle.swept(flows)))
        if whole and cycle.is_direct and not cycle.mixes():
            break
        scales = flows + floor
        change = cycle.error_of(-net_inflows(flows, cycle.jumps)) / scales
        size = float(np.abs(change).max())
        before, error = error, _CAUTION * size
        if error <= goal or before / 3 < error < 1e-10:  # the last is the level of rounding
            break
        if not cycle.is_direct:
            rtol = np.clip(goal / error / 4, 1e-3 if size > 0.1 else 1e-7, 0.1)
            change = size * cycle.solved(change / size, scales, rtol)
        change = np.nan_to_num(change)
        flows = np.clip(flows - scales * change, flows / 100, 100 * scales)
        is_rough = abs(change).max() > 0.9
    if whole and not cycle.mixes():
        error = 1
    return flows / exits / (flows / exits).sum(), float(np.nan_to_num(error, nan=1))


class _Cycle:
    """Of the chain of jumps P, whose flows x satisfy A x = 0."""

    def __init__(self, P: scipy.sparse.csr_array) -> None:
        self._A = A = scipy.sparse.csr_array(scipy.sparse.eye_array(P.shape[0]) - P.T)
        self._lower, self._upper = (
            scipy.sparse.linalg.splu(
                part(A, format="csc"), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1
            )
            for part in (scipy.sparse.tril, scipy.sparse.triu)
        )
        # Where each state is a group of its own, one cycle solves the chain but for rounding.
        self.is_direct = is_flat(P)
        self._groups = np.arange(P.shape[0]) if self.is_direct else _groups(P)
        self.jumps = jumps = P.tocoo()
        crossing = self._groups[jumps.row] != self._groups[jumps.col]
        self._crossings = jumps.row[crossing], jumps.col[crossing], jumps.data[crossing]

    def swept(self, flows: Array) -> Array:
        for _ in range(2):
            for part in self._lower, self._upper:
                flows = np.maximum(flows - part.solve(self._A @ flows), 1e-12 * flows)  # rounding
        return np.maximum(flows / flows.sum(), _LEAST_FLOW)

    def lump(self, flows: Array) -> Array:
        """Factor the chain of groups, weighted by these flows. Returns them with it in balance."""
        (source, target, share), groups = self._crossings, self._groups
        self._totals = totals = np.bincount(groups, flows)
        self._shares = flows / totals[groups]
        entries = share * flows[source], (groups[target], groups[source])
        C = scipy.sparse.coo_array(entries, shape=(len(totals),) * 2).tocsc()
        # The heaviest group is held fixed, which makes the matrix regular.
        pin = np.eye(1, len(totals), int(totals.argmax()))[0]
        C = scipy.sparse.diags_array(1 / totals) @ (
            scipy.sparse.diags_array(C.sum(axis=0) + pin * totals) - C
        )
        self._coarse = scipy.sparse.linalg.splu(
            C.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        return flows * np.abs(self._coarse.solve(pin))[groups]

    def mixes(self) -> bool:
        """Whether all groups reach the heaviest in so few jumps that rounding does not tell."""
        jumps = self._coarse.solve(self._totals, "T") / self._totals
        return bool(0 < jumps.min() <= jumps.max() < _MOST_JUMPS)

    def error_of(self, rest: Array) -> Array:
        """An estimate from one cycle, for the flows x with ``A x = rest``."""
        error = self._lower.solve(rest)
        lumped = np.bincount(self._groups, rest - self._A @ error) / self._totals
        error += self._shares * (self._totals * self._coarse.solve(lumped))[self._groups]
        return error + self._upper.solve(rest - self._A @ error)

    def solved(self, change: Array, scales: Array, rtol: float) -> Array:
        """The error of which one cycle makes this `change`. Both are relative to the `scales`."""
        operator = scipy.sparse.linalg.LinearOperator(
            self._A.shape, lambda x: self.error_of(self._A @ (scales * x)) / scales, dtype=float
        )
        return scipy.sparse.linalg.bicgstab(operator, change, rtol=rtol, maxiter=_MOST_STEPS)[0]


def is_flat(Q: scipy.sparse.csr_array) -> bool:
    """Whether the chain is like a grid in the plane, so that its sparse factors are cheap."""
    n, edges = Q.shape[0], (abs(Q) + abs(Q.T)).tocsr()
    centres = np.random.default_rng(0).permutation(n)[:8]
    balls = (dijkstra(edges, indices=k, unweighted=True, limit=10) for k in centres)
    return n <= _MOST_FLAT and all(np.isfinite(ball).sum() < _FLAT for ball in balls)


def _groups(P: scipy.sparse.csr_array) -> Array:
    """Each state joins the nearest of some random ones. A rare jump is a long way."""
    n, lengths = P.shape[0], (P + P.T).tocsr()
    lengths.data = 1 / lengths.data
    centres = np.random.default_rng(0).permutation(n)[: min(n // _GROUP + 1, _MOST_GROUPS)]
    nearest = dijkstra(lengths, indices=centres, min_only=True, return_predecessors=True)[2]
    return np.unique(nearest, return_inverse=True)[1]
