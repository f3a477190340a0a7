"""Bases for sequences x[0], x[1], ... along one unbounded axis.

A sequence is held as a short row of coordinates. `Rational` spans sums of geometric sequences, and
`Plain` the first states as they are. Both answer the same two questions: what a move along the axis
does to the coordinates, and what the sums of a sequence are.

The *sum of order p at k* is x[k] for p = 0, and otherwise the sum of those of order p - 1 from k
on. So order 1 is a tail, and the mean is the sum of order 2 at 1.
"""

import functools
import math
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from cqt._kernels.arrays import tail_sums
from cqt._kernels.dense import matmul
from cqt._kernels.powers import MatrixPowers
from cqt._types import Array

# The end of a range of states that has none. Any index stays below it.
ENDLESS = 2**62


class Move(NamedTuple):
    """From the states start <= j < stop, by `step`; or to the state `step` if it is a reset."""

    start: int
    stop: int
    step: int
    is_reset: bool


class Sums(NamedTuple):
    """A list of sums, each of its own order and at its own place."""

    orders: Array
    places: Array

    @staticmethod
    def of(order: int, places: Array | list[int] | range) -> "Sums":
        places = np.asarray(places, np.int64)
        return Sums(np.full(len(places), order), places)


# A move acts on coordinates as a matrix that is zero outside these rows and columns.
Action: TypeAlias = tuple[slice, slice, Array]


class Plain:
    """The first `size` states. A step beyond them ends at the last."""

    def __init__(self, size: int) -> None:
        self.size, self.mass = size, np.ones(size)

    def action(self, move: Move) -> Action:
        states = np.arange(min(move.start, self.size), min(move.stop, self.size))
        if not len(states):
            return slice(0), slice(0), np.zeros((0, 0))
        targets = np.minimum(move.step + states * (not move.is_reset), self.size - 1)
        columns = np.arange(targets[0], targets[-1] + 1)
        rows = slice(states[0], states[-1] + 1)
        return rows, slice(targets[0], targets[-1] + 1), 1.0 * (targets[:, None] == columns)

    def sums(self, X: Array, wanted: Sums) -> Array:
        """One row for each sum, of the sequences whose coordinates are the columns of X."""
        result = np.zeros((len(wanted.places), X.shape[1]))
        for order in range(wanted.orders.max(initial=0) + 1):
            X = tail_sums(X) if order else X
            chosen = (wanted.orders == order) & (wanted.places < self.size)
            result[chosen] = X[wanted.places[chosen]]
        return result


class Rational:
    """The orthonormal basis of Takenaka and Malmquist, for poles in (-1, 1).

    The first `exact` states are coordinates of their own. With a `stride` g, each residue of the
    state modulo g has its own copy of the basis, which suits steps that are all multiples of g.
    With a `tilt` η, the basis spans ``x[j] η**j`` instead of x, so that far states keep their
    relative accuracy. Then 1 / η is made a pole, and no step loses any mass.

    Notes
    -----
    With ``c = sqrt(1 - p²)``, the lower triangular `A` and the column `b` are:

        A[k, k] = p[k],   A[k, i] = c[k] c[i] Π_{i<j<k} (-p[j]),   b[k] = c[k] Π_{i<k} (-p[i]).

    Then ``A Aᵀ + b bᵀ = I``, so ``Φ = [b, A b, A² b, ...]`` has orthonormal rows, and the row `y`
    stands for the sequence ``y Φ``. A step down is exactly ``y A``. A step up is projected to
    ``y Aᵀ``, and the mass that this loses is put into the last coordinate.
    """

    def __init__(self, poles: Array, exact: int, stride: int = 1, tilt: float = 1.0) -> None:
        own = [] if tilt == 1 else [tilt**-stride]
        p = np.concatenate([np.zeros(-(-exact // stride)), own, poles])
        c, r = np.sqrt((1 - p) * (1 + p)), len(p)
        below = np.tri(r, k=-1, dtype=bool)
        # products[k, i] is the product of -p[j] over i < j <= k.
        products = np.where(below, -p[:, None], 1.0).cumprod(axis=0)
        A = np.diag(p)
        A[1:] += below[1:] * products[:-1] * c[1:, None] * c
        up = A.T.copy()
        if tilt == 1:
            mass = np.sqrt((1 + p) / (1 - p))
            # The loss in closed form. As a difference, its rounding would drift far out.
            up[:, -1] += c * np.append((-p[:0:-1]).cumprod()[::-1], 1) / mass[-1]
        else:
            w = tilt**-stride
            mass = c / (1 - p * w) * np.append(1, ((w - p) / (1 - p * w)).cumprod()[:-1])
        if stride > 1:
            turn, wrap = np.eye(stride, k=-1), np.eye(stride, k=stride - 1)
            A = np.kron(np.eye(r), turn) + np.kron(A, wrap)
            up = np.kron(np.eye(r), turn.T) + np.kron(up, wrap.T)
        self.size, self.mass = len(A), np.outer(mass, tilt ** -np.arange(stride * 1.0)).ravel()
        self._exact, self.tilt, self.down, self.up = exact, tilt, A / tilt, up * tilt
        self._columns = MatrixPowers(self.down.T)

    def action(self, move: Move) -> Action:
        start, stop, step, is_reset = move
        rows = slice(start, min(stop, self.size))
        if is_reset:
            return rows, slice(step, step + 1), self.mass[rows, None] * self.tilt**step
        if step == 0 or stop + max(step, 0) <= self._exact:
            return (
                rows,
                slice(start + step, rows.stop + step),
                np.eye(rows.stop - start) * self.tilt**step,
            )
        X = self.up if step > 0 else self.down
        return (
            rows,
            slice(None),
            (X if abs(step) == 1 else np.linalg.matrix_power(X, abs(step)))[rows],
        )

    @functools.cached_property
    def _summing(self) -> tuple[Array, Array]:
        return lapack.dgetrf(np.eye(self.size) - self.down)[:2]

    def sums(self, X: Array, wanted: Sums) -> Array:
        """One row for each sum, of the sequences whose coordinates are the columns of X."""
        starts = [np.eye(1, self.size)[0], self.mass]
        for _ in range(wanted.orders.max(initial=0) - 1):
            lu, pivots = self._summing
            starts.append(lapack.dgetrs(lu, pivots.copy(), starts[-1])[0])
        return matmul(self._columns.rows(np.array(starts), *wanted), X)


Basis: TypeAlias = Plain | Rational


def graded_poles(lowest: float, distance: float, count: int) -> Array:
    """From `lowest` to ``1 - distance``, evenly spaced in artanh, which crowds them towards 1."""
    return np.tanh(np.linspace(math.atanh(lowest), math.atanh(1 - distance), count))
