"""The time that a sparse chain spends in each state before it exits."""

import functools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components

from cqt._generators.elimination import Panel, banded_order, net_inflows, panels, reached
from cqt._generators.finite import FLOOR, finite_row
from cqt._options import check_dense_size
from cqt._types import Array, Solve

# SuperLU subtracts, and so loses a factor of the mean number of jumps before the chain exits.
_JUMPS = 1e4
# Refinement with an exact balance of the flows makes up for that this far.
_REFINED_JUMPS = 3e10
_PANEL = 64
# A class of up to so many states that lead to each other may be eliminated in any order.
_LARGEST_CLASS = 300
# Under so many states, sparse factors are cheap in any dimension.
_FEW = 5000
# They cost about the cube of the width of the band, and an iteration this much for each state.
_CUBE = 5000
# An iteration aims at this relative error.
_ITERATED = 1e-10
# It cannot weigh exits that are rarer than this.
_SELDOM = 1e-17


def occupation_solver(rates: scipy.sparse.csr_array, exits: Array) -> Solve:
    """x -> x (-Q)⁻¹, for rates without a diagonal, from which the chain is sure to exit."""
    order, width = banded_order(rates)
    if (width > _PANEL or len(exits) > 20 * _PANEL) and (solve := _sparse(rates, exits, width)):
        return solve
    return _eliminated(rates, exits, order, width)


def occupation_of_starts(rates: scipy.sparse.csr_array, exits: Array) -> Solve:
    """The same, for rows x that are not negative. It also serves three or more dimensions."""
    n = len(exits)
    if n < _FEW or _falling_classes(rates) is not None or banded_order(rates)[1] ** 3 < _CUBE * n:
        return occupation_solver(rates, exits)

    def solve(x: Array) -> Array:
        """A chain that starts anew at each exit spends its time in the same proportions."""
        if not x.any():
            return x
        anew = scipy.sparse.block_array([[rates, exits[:, None]], [x[None], None]], format="csr")
        used = np.flatnonzero(reached(anew, np.array([n])))
        y = np.zeros(n + 1)
        y[used] = finite_row(
            anew[used][:, used], rtol=_ITERATED, flops=0, floor=FLOOR
        ).probabilities
        if not y[n] > _SELDOM * y.max():
            return occupation_solver(rates, exits)(x)
        return y[:n] / y[n]

    return solve


def _falling_classes(rates: scipy.sparse.csr_array) -> Array | None:
    """Numbers small classes so that the chain never goes back, as when a queue only drains."""
    labels = connected_components(rates, connection="strong")[1]
    is_falling = (labels.repeat(np.diff(rates.indptr)) >= labels[rates.indices]).all()
    return -labels if is_falling and np.bincount(labels).max() <= _LARGEST_CLASS else None


def sparse_factors(A: scipy.sparse.sparray) -> scipy.sparse.linalg.SuperLU:
    # Relaxed supernodes can make the factors of a long band dense.
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", 0, relax=1, options=options)


class _ClassFactors:
    """Solves with a block triangular matrix, of which only the classes are factored.

    With their factors ``L U`` and the rest B, ``L z = x - B y`` and ``U y = z`` are one triangular
    system. So nothing fills in between the classes.
    """

    def __init__(self, A: scipy.sparse.sparray, classes: Array) -> None:
        n, entries = len(classes), A.tocoo()
        is_own = classes[entries.row] == classes[entries.col]
        places = entries.row[is_own], entries.col[is_own]
        own = scipy.sparse.coo_array((entries.data[is_own], places), A.shape)
        lu = sparse_factors(own)
        order = np.argsort(lu.perm_c)
        between = (A - own).tocsr()[order][:, order]
        both = scipy.sparse.block_array(
            [[lu.L, between], [-scipy.sparse.eye_array(n), lu.U]]
        ).tocsr()
        # In each class z comes first, and then y from the last entry back.
        turns = np.concatenate([np.arange(n), 2 * n - np.arange(n)])
        sequence = np.lexsort([turns, np.tile(classes[order], 2)])
        self._pivots = both.diagonal()[sequence]
        self._unit = (both[sequence][:, sequence] / self._pivots).tocsc()
        self._places = np.argsort(sequence).reshape(2, n)[:, lu.perm_c]

    def solve(self, x: Array, trans: str = "N") -> Array:
        given, found = self._places if trans == "N" else self._places[::-1]
        right = np.zeros(2 * len(x))
        right[given] = x
        solve = functools.partial(
            scipy.sparse.linalg.spsolve_triangular, overwrite_A=True, unit_diagonal=True
        )
        if trans == "N":
            return (solve(self._unit, right) / self._pivots)[found]
        return solve(self._unit.T, right / self._pivots, lower=False)[found]


def _sparse(rates: scipy.sparse.csr_array, exits: Array, width: int) -> Solve | None:
    """By SuperLU; None where its subtractions cost too many digits."""
    totals, classes = rates.sum(axis=1) + exits, _falling_classes(rates)
    A = (scipy.sparse.diags_array(totals) - rates).T
    if classes is None:
        check_dense_size(len(exits), min(width, 5 * width**0.5), "the elimination")
    try:
        lu = sparse_factors(A) if classes is None else _ClassFactors(A, classes)
    except RuntimeError:  # singular to rounding
        return None
    jumps = lu.solve(totals, "T")
    if not 0 < jumps.min() <= jumps.max() <= _REFINED_JUMPS:
        return None
    return lu.solve if jumps.max() <= _JUMPS else _refined(lu.solve, rates, exits)


def _eliminated(rates: scipy.sparse.csr_array, exits: Array, order: Array, width: int) -> Solve:
    stages = _stages(rates, exits, order, width)

    def solve(x: Array) -> Array:
        y = x[order]
        for first, start, _, N, back in stages:
            y[start : start + len(N)] = own = y[start : start + len(N)] @ N
            y[first:start] += own @ back
        for first, start, visits, N, _ in reversed(stages):
            y[start : start + len(N)] += y[first:start] @ visits
        result = np.empty(len(y))
        result[order] = y
        return result

    return solve


def _stages(rates: scipy.sparse.csr_array, exits: Array, order: Array, width: int) -> list[Panel]:
    check_dense_size(len(exits), 2 * width + _PANEL, "the elimination")
    return list(panels(rates[order][:, order], width, _PANEL, exits[order], 0))


def expected_gains(rates: scipy.sparse.csr_array, exits: Array, gains: Array) -> Array:
    """``(-Q)⁻¹ gains``: what the chain gathers from each state on, at these rates."""
    order, width = banded_order(rates)
    stages, Y = _stages(rates, exits, order, width), gains[order]
    for first, start, visits, N, _ in stages:
        Y[first:start] += visits @ Y[start : start + len(N)]
    for first, start, _, N, back in reversed(stages):
        Y[start : start + len(N)] = N @ (Y[start : start + len(N)] + back @ Y[first:start])
    return Y[np.argsort(order)]


def _refined(solve: Solve, rates: scipy.sparse.csr_array, exits: Array) -> Solve:
    moves = rates.tocoo()

    def refined(x: Array) -> Array:
        y = solve(x)
        for _ in range(2):
            y = y + solve(x - y * exits + net_inflows(y, moves))
        return y

    return refined
