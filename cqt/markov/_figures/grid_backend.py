"""The backend for a solution with a few axes and a list of modes."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from cqt._types import Array
from cqt.markov._figures.backend import Backend, Report
from cqt.markov._figures.events import after_event, confirmed_after, event_table
from cqt.markov._figures.expectation import Expectation, confirmed_mean
from cqt.markov._figures.function import Event, Function
from cqt.markov._figures.indexing import grid
from cqt.markov._figures.integrand import Integrand
from cqt.markov._figures.quantiles import decay_rate, inverse_tail
from cqt.markov._figures.sampling import drawn
from cqt.markov._figures.states import ZERO_MASS, States
from cqt.markov._figures.tails import CutSolution, RefinableSolution, Wider
from cqt.markov._form.layout import Label, Layout, Queue, mode_offsets, space_of
from cqt.markov._form.space import State
from cqt.markov._solving import ladder
from cqt.markov._solving.acceptance import Result
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.solution import TensorSolution

# A tail this far above the absolute error can be placed without being refined.
_PLAIN = 1e6
# No sample is so large that it would show a tail of this.
_NEVER_DRAWN = 1e-12


class GridBackend(Backend):
    """Reads figures off `Solution.table`. Each label has one value in each mode."""

    def __init__(self, refinable: RefinableSolution, layout: Layout, report: Report) -> None:
        self.refinable, self.layout, self.report = refinable, layout, report
        self.solution, self.is_exact = refinable.solution, refinable.is_exact
        self.space = space_of(layout)

    @staticmethod
    def of_result(result: Result, layout: Layout, rtol: float | None) -> GridBackend:
        candidate = result.candidate
        refinable = RefinableSolution(
            candidate.solution,
            candidate.refinement,
            exact=candidate.is_exact,
            rougher=result.rougher,
            rtol=rtol or 0.0,
        )
        return GridBackend(refinable, layout, Report(result.method, result.residual, result.error))

    @staticmethod
    def of_list(masses: Array, layout: Layout, report: Report, rtol: float = 0.0) -> GridBackend:
        """Each state is a mode, and its probability is accurate relative to itself."""
        refinable = RefinableSolution(TensorSolution(masses, []), exact=True, rtol=rtol)
        return GridBackend(refinable, layout, report)

    def with_report(self, report: Report) -> GridBackend:
        return GridBackend(self.refinable, self.layout, report)

    def cut_at(self, edge: float, wider: Wider | None) -> GridBackend:
        """Of a model that is cut where this much probability is left."""
        report = self.report._replace(error=self.error + edge)
        return GridBackend(CutSolution(self.refinable, edge, wider), self.layout, report)

    def gridded(self, what: str) -> GridBackend:
        return self

    @property
    def states(self) -> States:
        return States(self.solution, self.layout, 0 if self.is_exact else self.error)

    @property
    def masses(self) -> Array:
        """The probability of each mode."""
        return np.maximum(self.solution.moments[(0,) * self.solution.axes], 0)

    def grid(self, coordinates: Layout, indices: Sequence[Array]) -> Array:
        return grid(self.solution, coordinates, indices)

    def outcomes(self, labels: Sequence[Label]) -> tuple[list[Label], Array]:
        return list(labels), self.masses

    def _means_by_mode(self) -> Array:
        """A row for each coordinate, as the chain counts it, not divided by the modes' masses."""
        moments, units = self.solution.moments, np.eye(self.solution.axes, dtype=int)
        masses = self.masses
        return np.array(
            [
                c.numbers * masses if isinstance(c, Label) else moments[tuple(units[c.axis])]
                for c in self.layout
            ]
        )

    def means(self) -> Array:
        means = self._means_by_mode().sum(axis=1)
        for k, c in enumerate(self.layout):
            if isinstance(c, Queue):
                means[k] = c.size - 1 - means[k] if c.mirrored else max(means[k], 0)
        return means

    def covariance(self) -> Array:
        by_mode, moments = self._means_by_mode(), self.solution.moments.sum(axis=-1)
        means, units = by_mode.sum(axis=1), np.eye(self.solution.axes, dtype=int)
        result = np.empty((len(means), len(means)))
        for i, a in enumerate(self.layout):
            for j, b in enumerate(self.layout[: i + 1]):
                if isinstance(a, Queue) and isinstance(b, Queue):
                    mixed = moments[tuple(units[a.axis] + units[b.axis])]
                    value = (2 * mixed + means[i] if i == j else mixed) - means[i] * means[j]
                else:
                    label, own, other = (a, i, j) if isinstance(a, Label) else (b, j, i)
                    assert isinstance(label, Label)
                    centred = by_mode[other] - means[other] * self.masses
                    value = (label.numbers - means[own]) @ centred
                result[i, j] = result[j, i] = np.maximum(value, 0) if i == j else value
        signs = np.array([-1 if isinstance(c, Queue) and c.mirrored else 1 for c in self.layout])
        return result * np.outer(signs, signs)

    def tails(self, coordinates: Layout, bounds: Array) -> Array:
        return self.refinable.beyond(coordinates, bounds, self.error)

    def inverse_tails(self, coordinates: Layout, rests: Array) -> Array:
        is_plain = np.min(rests, initial=1) > _PLAIN * self.error
        solved = RefinableSolution(self.solution, exact=True) if is_plain else self.refinable
        tail = functools.partial(solved.beyond, coordinates, error=self.error)
        lowest = math.floor(mode_offsets(coordinates, len(self.masses)).min())
        return inverse_tail(tail, rests, lowest, self.mean(coordinates))

    def decay(self, coordinates: Layout) -> float:
        if self.refinable.is_thin or all(c.size < math.inf for c in coordinates):
            return 0.0
        tail = functools.partial(self.tails, coordinates)
        return decay_rate(tail, *self.refinable.regular(coordinates))

    def sample(self, count: int, rng: np.random.Generator) -> list[State]:
        states = self.states
        *places, modes = drawn(self.solution, states.reaches(_NEVER_DRAWN), count, rng).T
        return states.at(places, modes)

    def _expectation(self, f: Function) -> Expectation:
        states = self.states
        return Expectation(Integrand(f, states), states, self.refinable, self.refinable.edge)

    def expect(self, f: Function) -> float:
        return confirmed_mean(self._expectation(f)).sum.total

    def after(self, event: Event) -> GridBackend:
        if event.known:
            table = event_table(self.states, event.rule, event.inspector, event.known)
            moved, rate = (
                after_event(self.states, self.refinable, event.rule, table, ZERO_MASS),
                None,
            )
        else:
            moved, rate = confirmed_after(self._expectation(event), event.rule)
        base, edge = rate.wider if rate and rate.wider else (self, self.refinable.edge)
        gain, error = max(moved.gain, 1), base.error
        if not base.is_exact:
            error = min(10 * rate.error if rate else math.inf, error * gain)
        require_event(moved.total, error)
        moved.solved.rtol = self.refinable.rtol
        result = GridBackend(moved.solved, moved.layout, self.report._replace(error=error))

        def wider(least: float, aim: float) -> tuple[GridBackend, float] | None:
            step = self.refinable.widened(min(least / gain, edge), aim / gain)
            return step and (step[0].after(event), step[1] * gain)

        lost = min(edge * gain + moved.edge, 1)
        return result.cut_at(lost, wider) if lost else result


def stationary_of(problem: Problem, layout: Layout) -> GridBackend:
    return GridBackend.of_result(ladder.solve(problem), layout, problem.rtol)


def require_event(rate: float, error: float) -> None:
    """`error` is that of the distribution after the event."""
    if not (rate > 0 and error <= 1e-2):
        raise ValueError("the event never happens, or too rarely to be told from rounding")
