"""The sum of a function over the likely states, weighted by their probabilities.

The first states are summed one by one. Where the function is a polynomial along the rest of an
axis, a few more calls and the moments in closed form stand for all of that rest.
"""

from typing import NamedTuple

import numpy as np

from cqt._basis import Sums
from cqt._errors import SizeLimitError
from cqt._options import current
from cqt._types import Array
from cqt.markov._figures.function import Function
from cqt.markov._figures.polynomial_tails import Axis, PolynomialTails, count_of
from cqt.markov._figures.states import ZERO_MASS, States
from cqt.markov._solving.solution import UNDERFLOW, Solution
from cqt.markov._solving.sums import chunks

# Where tracing fails, so many calls are made rather than trust a sample.
_PATIENCE = 3 * 10**7


class Sum(NamedTuple):
    total: float
    size: float  # the same sum of the function's size
    edge: float  # the part of that near the end of the sum
    change: float  # of the total, with another solution
    largest: float  # of the sizes that were met
    peaks: list[tuple[list[int], int, float]]  # places, mode and size of the largest terms
    is_sampled: bool  # whether the function was taken for a polynomial without proof


class Integrand:
    """Sums a function against a solution."""

    def __init__(self, f: Function, states: States) -> None:
        self.what, self.inspector, self.values = f.what, f.inspector, f.values
        self._patience = _PATIENCE // f.cost
        if states.queues:  # a function that is wrong from the start is reported before any search
            table = states.solution.table([Sums.of(0, [0, 1])] * len(states.queues))
            *places, modes = found = np.nonzero(table > states.noise)
            self.values(states.at(places, modes), (table[found] > UNDERFLOW).__getitem__)

    def sum(
        self,
        states: States,
        reaches: list[int],
        rims: list[float],
        other: Solution | None,
        *,
        is_lean: bool,
    ) -> Sum:
        """Out to the `reaches`, whose last `rims` count as the edge.

        A lean sum leaves out the corner of the box, where all queues are long at once.
        """
        axes, is_sampled = self._axes(states, reaches)
        wanted = [axis.sums() for axis in axes]
        # The nodes of an axis must stay in one piece, so the longest direct one is cut up.
        long = max(range(len(axes)), key=lambda k: axes[k].head * (not axes[k].spacing), default=0)
        is_cut = axes and not axes[long].spacing
        total = size = scale = edge = change = largest = 0.0
        has_both_signs, peaks = False, []
        for part in chunks(wanted, long, 8 * len(states.masses)) if is_cut else [wanted]:
            places, modes, weights, others = _weighted(states, other, axes, part, is_lean)
            matters = np.abs(weights) > max(states.noise, UNDERFLOW)
            values = np.nan_to_num(self.values(states.at(places, modes), matters.__getitem__))
            if (terms := values * weights).any():
                top = np.abs(terms).argmax()
                peaks.append(([x[top] for x in places], modes[top], abs(values[top])))
                largest = max(largest, np.abs(values[terms != 0]).max())
            change += values @ (weights - others)
            total, size = total + terms.sum(), size + np.abs(terms).sum()
            has_both_signs |= values.min(initial=0) < 0 < values.max(initial=0)
            scale += abs(terms.sum())
            for x, axis, queue, rim in zip(places, axes, states.queues, rims, strict=True):
                if not axis.spacing and 16 < axis.head < queue.size:
                    edge += np.abs(terms[x >= axis.head - rim]).sum()
        # The nodes' weights alternate in sign, so the terms overstate the size of the function.
        size = size if has_both_signs else scale
        return Sum(float(total), float(size), edge, abs(change), largest, peaks, is_sampled)

    def _axes(self, states: States, reaches: list[int]) -> tuple[list[Axis], bool]:
        """What tracing proves, unless that leaves too much to sum and a sample leaves far less."""
        tails, most = PolynomialTails(states, reaches), 3 * current().max_dense_size
        (axes, is_followed), is_sampled = tails.proven(self.inspector), False
        patience = most if is_followed else self._patience
        if (count := count_of(axes, states)) > min(patience, most):
            sampled = tails.sampled(self.values, self.inspector.marks)
            if 2 * count_of(sampled, states) < count:
                axes, count, is_sampled = sampled, count_of(sampled, states), True
        if count > most:
            raise SizeLimitError(
                f"{self.what} is no polynomial far out, and its sum has {count:.0e} likely "
                "states; raise cqt.options(max_dense_size=...), or use tail() for a threshold"
            )
        return axes, is_sampled


def _weighted(
    states: States, other: Solution | None, axes: list[Axis], part: list[Sums], is_lean: bool
) -> tuple[list[Array], Array, Array, Array]:
    """The places and modes of the terms, and their weights in both solutions."""
    tables = np.array([s.table(part) for s in (states.solution, other) if s])
    grids, ends = [sums.places.copy() for sums in part], []
    for k, axis in enumerate(axes):
        if axis.spacing:
            far, grids[k][axis.head :] = np.moveaxis(tables, k + 1, -1), axis.nodes
            far[..., axis.head :] = far[..., axis.head :] @ axis.differences()
        last = states.solution.along(k, Sums.of(1, grids[k]))[-1]
        ends.append(abs(last) * (ZERO_MASS if axis.spacing else 1))
    least = min(ends, default=0) * is_lean * ZERO_MASS**0.5
    *index, modes = found = np.nonzero(np.abs(tables[0]) > least * np.abs(states.masses))
    places = [grid[k] for grid, k in zip(grids, index, strict=True)]
    return places, modes, tables[0][found], tables[-1][found]
