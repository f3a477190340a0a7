"""A chain in time, with every axis in a rational basis. Its size does not grow with the time."""

import math
from collections.abc import Sequence

import numpy as np

from cqt._basis import Rational, Sums
from cqt._errors import ConvergenceError, SizeLimitError
from cqt._generators.flows import DenseFlow
from cqt._kernels.dense import lu_solver
from cqt._types import Array
from cqt.markov._form.layout import Layout
from cqt.markov._solving.bases import mean_excess
from cqt.markov._solving.matrix_geometric import joint_mass, level_blocks
from cqt.markov._solving.solution import Solution, TensorSolution
from cqt.markov._time.initial_value import InitialValueProblem
from cqt.markov._time.stage import Stage
from cqt.markov._time.start import graded_cells

# The projected generator is dense, and takes minutes beyond this size.
_LARGEST = 6000
# Poles per unit of artanh, which measures how near 1 they must come.
_DENSITY = 11
# Poles on top, which even a short queue needs.
_SPARE = 10
# A start that the bases miss by more than this is not followed.
_FIT = 1e-8


class Projection(Stage):
    """A stage that loses nothing. `means` say how far each queue reaches."""

    method = "projection"

    def __init__(self, problem: InitialValueProblem, means: Sequence[float], share: float) -> None:
        chain, self._problem = problem.chain, problem
        self._heads, poles, self._shape = _plan(problem, means, share)
        n = math.prod(self._shape)
        if n > _LARGEST or not chain.terms:
            raise SizeLimitError(f"the projected chain would have {n} states")
        self._bases = [Rational(p, head) for p, head in zip(poles, self._heads, strict=True)]
        terms = [*chain.terms, *chain.diagonal, *((box, -np.diag(x)) for box, x in problem.exits)]
        (block,) = level_blocks(terms, None, self._bases).values()
        Q, mass = np.zeros((n + 1, n + 1)), joint_mass(self._bases, chain.modes)
        Q[:n, :n], Q[:n, n] = block, -block @ mass if problem.exits else 0
        start = self._start([1 / (1 - p[-1]) for p in poles], share)
        self.flow = DenseFlow(
            Q, start / (start @ np.append(mass, 1)), np.append(mass, 1), problem.is_discrete
        )

    @property
    def inner(self) -> int:
        return math.prod(self._shape)

    @property
    def mass(self) -> Array:
        return self.flow.mass

    def at(self, times: Sequence[float], small: float, *, is_exact: bool = False) -> Array:
        return self.flow.at(times)

    def error(self, row: Array, change: float) -> float:
        return 2 * change + 1e-12

    def _start(self, scales: list[float], share: float) -> Array:
        """By least squares on ever longer ranges of states, as there may be no end to list."""
        problem, cells, fits = self._problem, [], []
        for k, (basis, scale) in enumerate(zip(self._bases, scales, strict=True)):
            last = max(problem.start.extent(k, 1e-15)[1], int(60 * scale))
            cells.append(x := graded_cells(self._heads[k] + 50, last, 1.04))
            tails = basis.sums(np.eye(basis.size), Sums.of(1, x))
            fits.append(tails - np.vstack([tails[1:], 0 * tails[:1]]))
        wanted, arrived = problem.initial(cells)
        y = wanted
        for x, B in zip(cells, fits, strict=True):
            weights = np.diff(x, append=2 * x[-1]) ** -0.5
            y = np.tensordot(y, np.linalg.pinv(B * weights[:, None]) * weights, (0, 1))
        fitted = y = np.moveaxis(y, 0, -1)
        for B in fits:
            fitted = np.tensordot(fitted, B, (0, 1))
        if np.abs(np.moveaxis(fitted, 0, -1) - wanted).sum() > (_FIT if share > 1 else 0.1):
            raise ConvergenceError("the bases do not hold the start")
        return np.append(y, arrived)

    def solution(self, row: Array) -> tuple[Solution, Layout]:
        return TensorSolution(row[:-1].reshape(self._shape), self._bases), self._problem.layout

    def reaches(self, row: Array) -> list[float]:
        """The `means` that would suit this row."""
        solution = self.solution(row / (abs(row[:-1] @ self.flow.mass[:-1]) or 1))[0]
        return [mean_excess(solution, k, head - 1) for k, head in enumerate(self._heads)]

    def occupations(self) -> Array:
        """Only if the goal is sure to be reached."""
        M = -self.flow.Q[:-1, :-1]
        unused = np.flatnonzero(~M.any(axis=1))  # states that are never entered have no rates
        M[unused, unused] = self._problem.pace
        first = (solve := lu_solver(M.T))(self.flow.start[:-1])
        return np.pad([first, solve(first / (first @ self.flow.mass[:-1]))], [(0, 0), (0, 1)])


def _plan(
    problem: InitialValueProblem, means: Sequence[float], share: float
) -> tuple[list[int], list[Array], tuple[int, ...]]:
    """The heads and the poles of the bases, and the shape of the coordinates."""
    chain = problem.chain
    heads = [max(h, problem.start.extent(k, 1)[0]) + 1 for k, h in enumerate(problem.thresholds)]
    poles = [_poles(mean, jump, share) for mean, jump in zip(means, chain.jumps, strict=True)]
    return heads, poles, (*(len(p) + h for p, h in zip(poles, heads, strict=True)), chain.modes)


def projection_flops(problem: InitialValueProblem, means: Sequence[float], share: float) -> float:
    """Of this projection and the next: their factors, and the solves with them."""
    n = float(math.prod(_plan(problem, means, share)[2]))
    return 2 * n**3 + 5000 * n**2


def _poles(mean: float, jump: int, share: float) -> Array:
    """A tail at a finite time falls faster than geometrically, so poles crowd near the highest."""
    top = math.atanh(1 - min(0.4, 1.25 / (1 + mean)) / max(share / 1.2, 1) ** 2)
    lowest, count = -0.1 * max(share, 1) ** 2, round(share * (_SPARE + _DENSITY * top))
    zeros = np.zeros(round(8 * share * (jump - 1) ** 0.75))
    return np.append(zeros, np.tanh(top - (top - lowest) * np.linspace(1, 0, count) ** 1.7))
