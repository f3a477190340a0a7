"""The cost rate, the values and the probabilities of one policy.

With A the discount less the generator, ``A values + rate = costs``, and the value of the reference
state is 0.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cqt._generators.absorption import sparse_factors
from cqt._types import Array, Solve

# The share of a full step of Jacobi's that smooths best.
_DAMPING = 0.8
# A breakdown of BiCGSTAB is cured by a restart.
_RESTARTS, _MOST_STEPS = 20, 35
# No state of a cell weighs less, so that unlikely cells have plain averages.
_LEAST_WEIGHT = 1e-12


class Direct:
    """By sparse factors. With a leak at the reference state, A is regular for any discount."""

    def __init__(self, A: scipy.sparse.csr_array, reference: int, leak: float) -> None:
        self._reference, self._unit = reference, np.eye(1, A.shape[0], reference)[0]
        self._factors = sparse_factors(A + scipy.sparse.diags_array(leak * self._unit))
        self._times = self._factors.solve(np.ones(A.shape[0]))
        self._stays = self._factors.solve(self._unit, "T")

    def sums(self, costs: Array, guess: Array | None = None) -> Array:
        """The values plus the rate."""
        totals = self._factors.solve(costs)
        rate = totals[self._reference] / self._times[self._reference]
        return np.asarray(totals + rate * (1 - self._times))

    def transposed(self, x: Array) -> Array:
        """The transposed map of `sums`."""
        rest = self._factors.solve(x - self._unit * x.sum(), "T")
        return np.asarray(rest + (x.sum() - rest.sum()) / self._stays.sum() * self._stays)

    def probabilities(self) -> Array:
        return np.abs(self._stays / self._stays.sum())


class Iterated:
    """By BiCGSTAB, for three queues and more. The `cells` of states make a coarse chain.

    That averages each cell by the probabilities of the last policy, its `guess`.
    """

    def __init__(
        self,
        A: scipy.sparse.csr_array,
        reference: int,
        paces: Array,
        cells: Array,
        guess: Array,
        rtol: float,
    ) -> None:
        self._A, self._reference, self._paces, self._cells = A, reference, paces, cells
        self._rtol, self._rest = rtol, 1 - A[[reference]].sum()
        self._average_by(guess)

    def _average_by(self, guess: Array) -> None:
        cells, count, self._guess = self._cells, len(self._cells), guess
        weights = guess + _LEAST_WEIGHT
        self._shares = weights / np.bincount(cells, weights)[cells]
        means = scipy.sparse.csr_array((self._shares, (cells, np.arange(count))))
        spread = scipy.sparse.csr_array((np.ones(count), (np.arange(count), cells)))
        leak = self._paces[self._reference]
        self._coarse = Direct(means @ self._A @ spread, cells[self._reference], leak)

    def _improved(
        self, product: Solve, coarse: Solve, right: Array, x: Array | None
    ) -> tuple[Array, bool]:
        """And whether it has converged."""
        steps = _DAMPING / self._paces

        def cycle(v: Array) -> Array:
            z = steps * v
            z += steps * (v - product(z))
            z += coarse(v - product(z))
            z += steps * (v - product(z))
            return z + steps * (v - product(z))

        A, M = (
            scipy.sparse.linalg.LinearOperator(self._A.shape, f, dtype=float)
            for f in (product, cycle)
        )
        x, failed = scipy.sparse.linalg.bicgstab(
            A, right, x, M=M, rtol=self._rtol, maxiter=_MOST_STEPS
        )
        return x, not failed

    def _direct(self) -> Direct:
        return Direct(self._A, self._reference, self._paces[self._reference])

    def sums(self, costs: Array, guess: Array | None = None) -> Array:
        def product(x: Array) -> Array:
            return np.asarray(self._A @ x + self._rest * x[self._reference])

        def coarse(x: Array) -> Array:
            return self._coarse.sums(np.bincount(self._cells, self._shares * x))[self._cells]

        for _ in range(_RESTARTS):
            guess, has_converged = self._improved(product, coarse, costs, guess)
            if has_converged:
                return guess
        return self._direct().sums(costs)

    def probabilities(self) -> Array:
        transposed = self._A.T.tocsr()
        unit = np.eye(1, len(self._cells), self._reference)[0]

        def product(x: Array) -> Array:
            y = transposed @ x
            y[self._reference] += self._rest * x.sum()
            return np.asarray(y)

        def coarse(x: Array) -> Array:
            return self._shares * self._coarse.transposed(np.bincount(self._cells, x))[self._cells]

        for _ in range(_RESTARTS):
            found, has_converged = self._improved(product, coarse, unit, self._guess)
            if has_converged:
                return np.abs(found)
            if np.isfinite(found).all():  # a new policy may have moved the mass
                self._average_by(np.abs(found) / np.abs(found).sum())
        return self._direct().probabilities()
