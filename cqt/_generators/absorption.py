"""The time that a sparse chain spends in each state before it exits."""

import contextlib

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cqt._generators.elimination import Panel, banded_order, panels
from cqt._options import check_dense_size
from cqt._types import Array, Solve

# SuperLU subtracts, and so loses a factor of the mean number of jumps before the chain exits.
_JUMPS = 1e4
# Refinement with an exact balance of the flows makes up for that this far.
_REFINED_JUMPS = 3e10
_PANEL = 64


def occupation_solver(rates: scipy.sparse.csr_array, exits: Array) -> Solve:
    """x -> x (-Q)⁻¹, for rates without a diagonal, from which the chain is sure to exit."""
    totals = rates.sum(axis=1) + exits
    order, width = banded_order(rates)
    if width > _PANEL or len(exits) > 20 * _PANEL:
        check_dense_size(len(exits), min(width, 10 * width**0.5), "the elimination")
        with contextlib.suppress(RuntimeError):  # singular to rounding
            lu = scipy.sparse.linalg.splu(
                scipy.sparse.csc_array((scipy.sparse.diags_array(totals) - rates).T),
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                relax=1,  # relaxed supernodes can make the factors of a long band dense
                options={"SymmetricMode": True},
            )
            jumps = lu.solve(totals, "T")
            if 0 < jumps.min() <= jumps.max() <= _JUMPS:
                return lu.solve
            if 0 < jumps.min() <= jumps.max() <= _REFINED_JUMPS:
                return _refined(lu.solve, rates, exits)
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
    moves, n = rates.tocoo(), len(exits)
    states = np.concatenate([moves.col, moves.row])

    def refined(x: Array) -> Array:
        y = solve(x)
        for _ in range(2):
            flows = y[moves.row] * moves.data
            terms = np.concatenate([flows, -flows])
            # Rounded to the last digit of a larger number, the terms of a state add up exactly.
            grid = (4 * np.bincount(states, np.abs(terms), n))[states]
            heads = (terms + grid) - grid
            balance = np.bincount(states, heads, n) + np.bincount(states, terms - heads, n)
            y = y + solve(x - y * exits + balance)
        return y

    return refined
