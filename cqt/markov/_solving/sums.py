"""The distribution of a sum of queues."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cqt._basis import Rational, Sums
from cqt._kernels.arrays import tail_sums
from cqt._kernels.dense import lu_solver, matmul
from cqt._kernels.powers import MatrixPowers
from cqt._options import check_dense_size
from cqt._progress import steps
from cqt._types import Array
from cqt.markov._solving.levels import DenseRecurrence
from cqt.markov._solving.solution import TOTAL, LevelSolution, Solution

# Up to this size, the recurrence of a sum is raised to powers as one matrix.
_LARGEST = 3000
# Entries of a table of probabilities that are held at once.
CHUNK = 2**21


class QueueSum:
    """P(Σ queues ≥ k and the mode), for any k."""

    def __init__(self, solution: Solution, axes: Sequence[int]) -> None:
        self._solution, self._axes = solution, axes
        self._powers: MatrixPowers | None = None
        if len(axes) > 1 and isinstance(solution, LevelSolution) and _is_foldable(solution):
            self._fold(solution)

    def at_least(self, places: Array) -> Array:
        solution, places = self._solution, np.maximum(places, 0)
        if len(self._axes) == 1:
            wanted = [
                Sums.of(1, places) if k in self._axes else TOTAL for k in range(solution.axes)
            ]
            return solution.table(wanted).reshape(len(places), -1)
        if self._powers is None:
            return self._from_tables(places)
        beyond = np.maximum(places - len(self._head) + 1, 0)
        states = self._powers.rows(self._state[None], 0 * places, beyond)
        listed = self._head.take(places, axis=0, mode="clip")
        return np.where(beyond[:, None] > 0, matmul(states, self._output), listed)

    def _fold(self, solution: LevelSolution) -> None:
        """Add the axes to the sum one by one. Each extends the linear recurrence of its rows.

        If row k belongs to the sum k so far, v[k] = v[k - 1] D + row[k] holds the coordinates of
        an axis whose step down is D, and their first is the probability of the new sum k.
        """
        levels, shape = solution.levels, list(solution.row_shape)
        assert isinstance(levels.recurrence, DenseRecurrence)
        (head, state), C = levels.order(0), levels.recurrence.matrix()
        if solution.axis not in self._axes:
            head, state, C = levels.sums(TOTAL), np.zeros(0), np.zeros((0, 0))
        output = np.eye(len(state), levels.width)
        for axis, basis in solution.bases.items():
            assert isinstance(basis, Rational)
            rest, reading = math.prod(shape := shape[1:]), basis.mass
            if axis in self._axes:
                D, v, rows = np.kron(basis.down, np.eye(rest)), np.zeros(head.shape[1]), []
                for row in head:
                    rows.append(v := v @ D + row)
                head, state = np.array(rows), np.append(state, v @ D + state @ output)
                C = np.block([[C, matmul(C, output)], [np.zeros((len(D), len(C))), D]])
                output, reading = np.eye(len(C), len(D), len(D) - len(C)), np.eye(basis.size)[0]
            head, output = (reading @ X.reshape(len(X), basis.size, rest) for X in (head, output))
        self._state = lu_solver(np.eye(len(C)) - C.T)(state)
        self._output, self._powers = output, MatrixPowers(C)
        self._head = tail_sums(np.vstack([head, self._state @ output]))

    def _from_tables(self, places: Array) -> Array:
        solution, first = self._solution, self._axes[0]
        top = int(places.max(initial=0))
        counts = [min(solution.reach(k, 1e-300 if top < 1000 else 1e-17), top) for k in self._axes]
        # Each axis ends in its tail, which makes the sum large enough whatever the others are.
        wanted = [TOTAL] * solution.axes
        for axis, count in zip(self._axes, counts, strict=True):
            wanted[axis] = Sums(
                np.arange(count + 1) // max(count, 1) + (count == 0), np.arange(count + 1)
            )
        masses = np.zeros((sum(counts) + 2, solution.moments.shape[-1]))
        for part in chunks(wanted, first, masses.shape[1]):
            totals = sum(np.ix_(*(sums.places for sums in part))).ravel()  # type: ignore[union-attr]
            table = solution.table(part).reshape(len(totals), -1)
            masses += np.column_stack([np.bincount(totals, x, len(masses)) for x in table.T])
        return tail_sums(masses).take(places, axis=0, mode="clip")


def _is_foldable(solution: LevelSolution) -> bool:
    recurrence = solution.levels.recurrence
    return (
        isinstance(recurrence, DenseRecurrence)
        and all(isinstance(basis, Rational) for basis in solution.bases.values())
        and recurrence.rates.shape[1] + solution.levels.width <= _LARGEST
    )


def chunks(wanted: Sequence[Sums], axis: int, modes: int) -> Iterator[list[Sums]]:
    """The same lists of sums, with that of one axis in pieces whose tables are of modest size."""
    sizes = [len(sums.places) for sums in wanted]
    across = modes * math.prod(sizes) // sizes[axis]
    check_dense_size(sizes[axis], across // 20, "a sum over all likely states")
    count = max(CHUNK // across, 1)
    for k in steps(-(-sizes[axis] // count), "summing over the states"):
        piece = Sums(*(x[k * count : (k + 1) * count] for x in wanted[axis]))
        yield [*wanted[:axis], piece, *wanted[axis + 1 :]]
