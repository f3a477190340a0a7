"""Rows of probabilities, carried through one piece on a fixed list of states."""

from __future__ import annotations

import abc

import numpy as np
import scipy.sparse  # `scipy.integrate` is slow to load, and comes on first use
from scipy.special import pdtrc

from cqt._errors import ConvergenceError
from cqt._generators.flows import SparseFlow
from cqt._types import Array
from cqt.markov._days.pieces import RATE_ERROR, Piece, gauss_rule

# What a Poisson sum may leave out.
_SMALL = 1e-16
# Up to so many jumps, several rows are carried together.
_TOGETHER = 20_000
# After so many jumps, it is checked whether they have all come to rest.
_CHUNK = 64
# Past so many jumps, an implicit method is the quicker, for up to the second number of states.
_STIFF, _MOST_IMPLICIT = 1000, 20_000


class Carrier(abc.ABC):
    """Times are counted from the begin of the piece."""

    error: float  # of any probability, beside what leaves the list
    pace: float  # the largest total rate

    @abc.abstractmethod
    def through(self, row: Array, begin: float, end: float) -> tuple[Array, Array]:
        """The row at the end; and its integral, weighted by the share of each regime."""

    @abc.abstractmethod
    def at(self, row: Array, times: Array) -> Array:
        """From time 0, a row for each of these sorted times."""

    def each(self, rows: Array, begins: Array, ends: Array) -> tuple[Array, Array]:
        """Each row between its own times: where it ends, and its integral. It may have any sign."""
        lasts, integrals = np.zeros((2, *rows.shape))
        for k, row in enumerate(rows):
            for sign in (1, -1):
                if (part := np.maximum(sign * row, 0)).any():
                    last, integral = self.through(part / part.sum(), begins[k], ends[k])
                    lasts[k] += sign * part.sum() * last
                    integrals[k] += sign * part.sum() * integral.sum(axis=0)
        return lasts, integrals


class Constant(Carrier):
    error = 3e-13

    def __init__(self, rates: scipy.sparse.csr_array, is_discrete: bool) -> None:
        self._flow = SparseFlow(rates, np.zeros(rates.shape[0]), is_discrete)
        self._is_moving = rates.sum(axis=1) > 0
        self.pace = self._flow.pace

    def through(self, row: Array, begin: float, end: float) -> tuple[Array, Array]:
        if not end > begin:
            return row, 0 * row[None]
        last, mean = self._flow.starting_at(row).with_average(end - begin, _SMALL)
        return last, (end - begin) * mean[None]

    def at(self, row: Array, times: Array) -> Array:
        if times[0] > times[-1] / 2 and len(times) > 1:  # most of the way is shared
            return self.at(self.at(row, times[:1])[0], times - times[0])
        return self._flow.starting_at(row).at(times.tolist(), _SMALL, is_exact=True)

    def each(self, rows: Array, begins: Array, ends: Array) -> tuple[Array, Array]:
        jumps = self.pace * (ends - begins)
        if self._flow.is_discrete or jumps.max() > _TOGETHER:
            return super().each(rows, begins, ends)
        X, before, rests = rows.T, np.ones(len(rows)), jumps
        lasts, integrals = np.zeros((2, *X.shape))
        chunk = min(int(jumps.max() + 8 * jumps.max() ** 0.5) + 10, _CHUNK)
        for first in range(0, 2 * _TOGETHER, chunk):
            # The chance of more than so many jumps, for each row.
            for tails in pdtrc(np.arange(first, first + chunk)[:, None], jumps):
                lasts += X * (before - tails)
                integrals += X * tails
                rests = rests - tails
                X, before = self._flow.step @ X, tails
            if np.abs(X[self._is_moving]).sum(axis=0) @ before <= _SMALL * np.abs(rows).sum():
                break
        # What is left stays where it is for the rest of its time.
        return (lasts + X * before).T, (integrals + X * rests).T / self.pace


class Varying(Carrier):
    """`rates` has a row for each regime, and a column for each entry of the `pattern`."""

    error = 10 * RATE_ERROR

    def __init__(self, piece: Piece, pattern: scipy.sparse.coo_array, rates: Array) -> None:
        n, sources, targets = pattern.shape[0], pattern.row, pattern.col
        totals = np.array([np.bincount(sources, x, n) for x in rates])
        self._piece, self.pace = piece, float(totals.max(initial=0))
        places = np.append(targets, np.arange(n)), np.append(sources, np.arange(n))
        entries = np.arange(1.0, len(places[0]) + 1)
        self._generator = scipy.sparse.csr_array((entries, places), (n, n))
        self._entries = np.hstack([rates, -totals])[:, self._generator.data.astype(int) - 1]

    def _transposed(self, t: float) -> scipy.sparse.csr_array:
        self._generator.data = self._piece.weights(np.array([t]))[0] @ self._entries
        return self._generator

    def _solved(self, row: Array, begin: float, end: float) -> scipy.integrate.OdeSolution:
        options: dict = {"method": "DOP853", "rtol": RATE_ERROR, "atol": RATE_ERROR / 1000}
        if self.pace * (end - begin) > _STIFF and len(row) <= _MOST_IMPLICIT:
            options |= {"method": "Radau", "rtol": 10 * RATE_ERROR}
            options["jac"] = lambda t, x: self._transposed(t).tocsc()
        result = scipy.integrate.solve_ivp(
            lambda t, x: self._transposed(t) @ x, (begin, end), row, dense_output=True, **options
        )
        if not result.success:
            raise ConvergenceError(f"in period {self._piece.period}: {result.message}")
        return result.sol

    def through(self, row: Array, begin: float, end: float) -> tuple[Array, Array]:
        integral = np.zeros((len(self._piece.regimes), len(row)))
        if not end > begin:
            return row, integral
        solution = self._solved(row, begin, end)
        edges = np.union1d(solution.ts, np.linspace(begin, end, len(integral)))
        nodes, weights = gauss_rule(edges, 5)
        for part in np.array_split(np.arange(len(nodes)), len(nodes) // 200 + 1):
            integral += weights[part] * self._piece.weights(nodes[part]).T @ solution(nodes[part]).T
        return np.maximum(solution(end), 0), integral

    def at(self, row: Array, times: Array) -> Array:
        if not times[-1] > 0:
            return np.tile(row, (len(times), 1))
        return np.maximum(self._solved(row, 0, times[-1])(times).T, 0)
