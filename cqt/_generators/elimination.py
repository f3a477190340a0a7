"""Elimination without subtraction, after Grassmann, Taksar and Heyman.

A diagonal entry of a generator is never read. It is minus the sum of the other rates of its row,
and is formed as that sum when it is needed. No step then cancels, and every probability, however
small, keeps its relative accuracy.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee

from cqt._errors import SingularError
from cqt._kernels.dense import matmul
from cqt._types import Array

# LAPACK subtracts, which costs a factor of the mean number of jumps before the chain leaves. Its
# inverse is kept where that is at most _JUMPS, and tried on blocks of up to _LEAF states.
_JUMPS, _LEAF = 100, 160
# States that are eliminated at once. Fewer are taken if their probabilities span over 1e300.
_PANELS = (64, 8, 1)


def closed_classes(edges: Array | scipy.sparse.sparray) -> list[Array]:
    """The strongly connected sets of states that no edge leaves."""
    graph = scipy.sparse.coo_array(edges)
    count, labels = connected_components(graph, connection="strong")
    source, target = labels[graph.row], labels[graph.col]
    closed = np.setdiff1d(np.arange(count), source[source != target])
    return [np.flatnonzero(labels == label) for label in closed]


def reached(rates: scipy.sparse.sparray, seeds: Array) -> Array:
    """Marks the states that these lead to."""
    rates, n = scipy.sparse.csr_array(rates), rates.shape[0]
    columns, ends = np.append(rates.indices, seeds), np.append(rates.indptr, rates.nnz + len(seeds))
    indices = columns.astype(np.int32), ends.astype(np.int32)
    graph = scipy.sparse.csr_array((np.ones(len(columns)), *indices), shape=(n + 1, n + 1))
    order = breadth_first_order(graph, n, return_predecessors=False)
    return np.bincount(order, minlength=n + 1)[:n] > 0


def net_inflows(x: Array, rates: scipy.sparse.coo_array) -> Array:
    """Inflow less outflow of each state. Rounding changes the rates a little, but loses no mass."""
    flows, n = x[rates.row] * rates.data, len(x)
    states, terms = np.concatenate([rates.col, rates.row]), np.concatenate([flows, -flows])
    # Rounded to the last digit of a larger number, the terms of a state add up exactly.
    grid = (4 * np.bincount(states, np.abs(terms), n))[states]
    heads = (terms + grid) - grid
    return np.bincount(states, heads, n) + np.bincount(states, terms - heads, n)


def occupation(rates: Array, exits: Array) -> Array:
    """The mean time in state j before the chain exits, from state i: the inverse of -Q.

    `rates` are those between the states, and `exits` the rates of leaving them all.
    """
    n = len(exits)
    if n == 1:
        if not exits[0] > 0:
            raise SingularError("some states can never be left")
        return 1 / exits[:, None]
    if n <= _LEAF:
        M = np.negative(rates, order="C")
        M.flat[:: n + 1] = 0
        M.flat[:: n + 1] = totals = exits - M.sum(axis=1)
        # The transpose is dominant by columns, so no rows are exchanged and all signs are kept.
        lu, pivots, info = lapack.dgetrf(M.T, overwrite_a=True)
        if not info:
            N = lapack.dgetri(lu, pivots, overwrite_lu=True)[0].T
            if N.min() >= 0 and (N @ totals).max() <= _JUMPS:
                return N
    k = n // 2
    second = occupation(rates[k:, k:], exits[k:] + rates[k:, :k].sum(axis=1))
    visits, returns = matmul(rates[:k, k:], second), matmul(second, rates[k:, :k])
    first = occupation(
        rates[:k, :k] + matmul(visits, rates[k:, :k]), exits[:k] + visits @ exits[k:]
    )
    N = np.empty((n, n))
    N[:k, :k], N[:k, k:], N[k:, :k] = first, matmul(first, visits), matmul(returns, first)
    N[k:, k:] = second + matmul(returns, N[:k, k:])
    return N


def banded_order(Q: scipy.sparse.csr_array) -> tuple[Array, int]:
    """An order of the states that keeps all jumps short, and the longest jump in it."""
    entries, orders = Q.tocoo(), [np.arange(Q.shape[0]), reverse_cuthill_mckee(Q)]
    places = map(np.argsort, orders)
    widths = [int(np.abs(p[entries.row] - p[entries.col]).max(initial=0)) for p in places]
    return orders[np.argmin(widths)], min(widths)


def stationary_row(Q: Array | scipy.sparse.csr_array, width: int | None = None) -> Array:
    """Of a chain that can reach state 0 from everywhere, and jumps by at most `width`."""
    if Q.shape[0] == 1:
        return np.ones(1)
    width = Q.shape[0] if width is None else width
    for panel in _PANELS:
        with np.errstate(all="ignore"):
            try:
                stages = panels(Q, width, panel, np.zeros(Q.shape[0]), 1)
                x, is_whole = _substituted([(s.first, s.visits) for s in stages], Q.shape[0])
            except SingularError:
                continue
        if is_whole or (panel == 1 and np.isfinite(x).all()):
            return x
    raise SingularError("the rates of the chain span too many orders of magnitude for a float")


class Panel(NamedTuple):
    """The states from `start` on, in the chain that is watched only on them and those before."""

    first: int  # the first state that leads into them
    start: int
    visits: Array  # the time in each, per unit of time in an earlier state
    occupation: Array
    back: Array  # the rates to the earlier states


def panels(
    Q: Array | scipy.sparse.csr_array, width: int, panel: int, exits: Array, kept: int
) -> Iterator[Panel]:
    """Eliminate all but the first `kept` states, from the last."""
    stop = held = Q.shape[0]
    window, exits = np.zeros((0, 0)), exits.copy()
    while stop > kept:
        start = max(stop - panel * (1 + width // 1024), kept)
        first = max(start - width, 0)
        if first < held:
            fresh = _window(Q, first, stop)
            fresh[held - first :, held - first :] = window
            window, held = fresh, first
        k = start - held
        back = window[k:, :k].copy()
        N = occupation(window[k:, k:], back.sum(axis=1) + exits[start:stop])
        visits = matmul(window[:k, k:], N)
        exits[held:start] += visits @ exits[start:stop]
        censored = matmul(back.T, visits.T).T
        censored += window[:k, :k]
        window, stop = censored, start
        yield Panel(held, start, visits, N, back)


def _window(Q: Array | scipy.sparse.csr_array, first: int, stop: int) -> Array:
    if isinstance(Q, np.ndarray):
        return Q[first:stop, first:stop].copy()
    # SciPy's slicing costs more than a narrow panel does.
    ends, block = Q.indptr[first : stop + 1], np.zeros((stop - first,) * 2)
    rows, columns = np.arange(stop - first).repeat(np.diff(ends)), Q.indices[ends[0] : ends[-1]]
    inside = (first <= columns) & (columns < stop)
    block[rows[inside], columns[inside] - first] = Q.data[ends[0] : ends[-1]][inside]
    return block


def _substituted(stages: list[tuple[int, Array]], n: int) -> tuple[Array, bool]:
    """The probabilities, and whether none has left the range of a float on the way.

    Each has its own binary exponent meanwhile, so that a valley of any depth can be crossed.
    """
    x, exponents, is_whole = np.ones(n), np.zeros(n, np.int64), True
    for first, visits in reversed(stages):
        known = first + np.flatnonzero(visits.any(axis=1))
        scale = exponents[known].max(initial=-(2**30))
        panel = np.ldexp(x[known], exponents[known] - scale) @ visits[known - first]
        is_whole &= bool(np.isfinite(panel).all() and panel[panel > 0].min(initial=1) > 1e-250)
        fresh = slice(first + len(visits), first + len(visits) + len(panel))
        x[fresh], exponents[fresh] = np.frexp(panel)
        exponents[fresh] += np.where(panel > 0, scale, -(2**30))
    x = np.ldexp(x, exponents - exponents.max())
    return x / x.sum(), is_whole
