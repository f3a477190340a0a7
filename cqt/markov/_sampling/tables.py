"""The stepper for a function of many queues whose tables have been read."""

import math
from collections.abc import Sequence

import numpy as np

from cqt._basis import ENDLESS
from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._form.factored import FactoredChain
from cqt.markov._form.space import Rule, State
from cqt.markov._reading.contradictions import contradictions
from cqt.markov._sampling.stepper import GOING, Choices, Stepper

# Each cell is a row that is made in Python.
_MOST_CELLS = 50_000
# One in so many states is kept, to check the tables on.
_WITNESSED = 500
# Of those, a batch checks so many.
_MOST_WITNESSES = 7000


class Contradicted(Exception):
    """The function is not as tabulated in the states that are its argument."""


class TableStepper(Stepper):
    """The terms that depend on the same axes are one clock. Its *cells* are their lengths, up to
    the heads."""

    def __init__(self, factored: FactoredChain, rule: Rule, is_discrete: bool) -> None:
        self._coding, self.is_discrete, chain = factored.coding, is_discrete, factored.chain
        self._chain, self._rule = chain, rule
        self._heads = np.array(chain.thresholds)[:, None]
        # The last term stays put.
        self._steps = np.pad(chain.step, ((0, 1), (0, 0))).T.copy()
        self._is_kept = ~np.pad(chain.is_reset, ((0, 1), (0, 0))).T
        depends = (chain.start > 0) | (chain.stop < ENDLESS)
        sets, owners = np.unique(depends, axis=0, return_inverse=True)
        self._axes = [np.flatnonzero(own).tolist() for own in sets]
        self._shapes = [[chain.thresholds[k] + 1 for k in axes] for axes in self._axes]
        self._offsets = np.cumsum([0, *map(math.prod, self._shapes)])
        if not 0 < self._offsets[-1] <= _MOST_CELLS:
            raise SizeLimitError("its tables are too large")
        rows: list[list[tuple[float, int]]] = [[] for _ in range(self._offsets[-1])]
        for term, clock in enumerate(owners.ravel().tolist()):
            cells = np.arange(*self._offsets[clock : clock + 2]).reshape(self._shapes[clock])
            box = [slice(chain.start[term, k], chain.stop[term, k]) for k in self._axes[clock]]
            for cell in np.ravel(cells[tuple(box)]).tolist():
                rows[cell].append((factored.rates[term], term))
        self._paces = np.array([sum(rate for rate, _ in row) for row in rows], float)
        self._choices = Choices(1)
        self._rows = self._choices.added([row or [(1.0, len(chain.rates))] for row in rows])
        self._has_resets = bool(chain.is_reset.any())
        self._cells, self._witnesses = np.zeros((0, 0), np.intp), list[Array]()

    def begun(self, states: Sequence[State], rng: np.random.Generator) -> tuple[Array, Array]:
        points = self._coding.points(states)
        if points.min() < 0:  # a mode has a value that was never read
            raise Contradicted([states[k] for k in np.flatnonzero(points.min(axis=1) < 0).tolist()])
        return points.T.copy(), np.full(len(states), GOING)

    def check(self) -> None:
        witnesses, self._witnesses = self._witnesses, []
        if witnesses:
            points = np.hstack(witnesses).T
            points = np.unique(points[:: len(points) // _MOST_WITNESSES + 1], axis=0)
            if len(missed := contradictions(self._rule, self._chain, self._coding, points)):
                raise Contradicted(self._coding.states(missed))

    def columns(self, codes: Array) -> list[list]:
        return self._coding.columns(codes.T)

    def rates(self, codes: Array) -> Array:
        near = np.minimum(codes, self._heads)
        self._cells = np.empty((len(self._axes), codes.shape[1]), np.intp)
        for cells, axes, shape, offset in zip(
            self._cells, self._axes, self._shapes, self._offsets, strict=False
        ):
            index = near[axes[0]] if axes else 0
            for k, side in zip(axes[1:], shape[1:], strict=True):
                index = index * side + near[k]
            np.add(index, offset, out=cells)
        return self._paces.take(self._cells)

    def jump(self, codes: Array, clocks: Array, rng: np.random.Generator) -> Array:
        """It must follow `rates` on the same codes."""
        count = codes.shape[1]
        self._witnesses.append(codes[:, rng.integers(count, size=count // _WITNESSED + 1)])
        rows = self._rows.take(self._cells.take(clocks * count + np.arange(count)))
        terms = self._choices.fields[0].take(self._choices.drawn(rows, rng))
        if self._has_resets:
            codes *= self._is_kept.take(terms, axis=1)
        codes += self._steps.take(terms, axis=1)
        return np.full(count, GOING)
