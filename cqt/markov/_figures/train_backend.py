"""The backend for a tensor train, which has no grid."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt._basis import Sums
from cqt._errors import QTError, SizeLimitError, warn_accuracy
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._figures.backend import Backend, Report
from cqt.markov._figures.confirmation import Solves
from cqt.markov._figures.function import Event, Function
from cqt.markov._figures.grid_backend import GridBackend, require_event
from cqt.markov._figures.indexing import selected
from cqt.markov._figures.quantiles import inverse_tail
from cqt.markov._figures.train_mean import TrainMean
from cqt.markov._form.factored import Coding
from cqt.markov._form.layout import Label, Layout, Queue, same_in
from cqt.markov._form.space import State
from cqt.markov._reading.factoring import read_event
from cqt.markov._trains.solution import TrainSolution

# A tail that has one ratio between these levels is taken to keep it.
_FALLS = np.array([1e-6, 1e-8, 1e-10, 1e-12])


class Fallback(NamedTuple):
    """Solves the same model on a grid."""

    solve: Callable[[], GridBackend]
    solve_quickly: Callable[[], GridBackend]  # it gives up after a few seconds
    survives_pickling: bool = False  # it does not if it calls the user's function


class TrainBackend(Backend):
    """Reads figures off two solves, which must confirm each other to the relative `agreement`.

    If they do not, or a train cannot give a figure, the `fallback` is asked, where there is one.
    """

    solution: TrainSolution

    def __init__(
        self,
        solves: Solves,
        coding: Coding,
        report: Report,
        agreement: float,
        fallback: Fallback | None,
    ) -> None:
        self._solves, self._coding, self._agreement = solves, coding, agreement
        self.solution, self.space, self.report = solves.pair[0], coding.space, report
        self._fallback = fallback
        self._gridded: GridBackend | None = None
        if len(self.space.queues) > 3:
            self.least_quick_tail = 1e-9
        names = self.space.names
        # The codes of a label are those of its own factor.
        coordinates: dict[int, Queue | Label] = {}
        self._factor: dict[str, int] = {}
        for axis, factor in enumerate(coding.factors):
            for k, place in enumerate(factor.places):
                values, name = [x[k] for x in factor.values], names[place]
                coordinates[place] = Label(name, values) if values else Queue(name, axis)
                self._factor[name] = axis
        self.layout = [coordinates[k] for k in range(len(names))]

    def gridded(self, what: str, *, is_needed: bool = True) -> GridBackend:
        try:
            if not self._fallback:
                raise SizeLimitError("there are too many of them")
            solve = self._fallback.solve if is_needed else self._fallback.solve_quickly
            self._gridded = self._gridded or solve()
        except QTError as error:
            raise SizeLimitError(
                f"{what} needs the likely states one by one, but {error}"
            ) from None
        return self._gridded

    def _doubted(self, value: Any, what: str, figure: Callable[[Backend], Any]) -> Any:
        """The figure from a grid; or else this value, with a warning."""
        try:
            gridded = self.gridded(what, is_needed=False)
        except SizeLimitError:
            warn_accuracy(
                f"{what} could not be confirmed to relative accuracy; the absolute error of a "
                f"probability is under {self.error:.0e}"
            )
            return value
        return figure(gridded)

    def _rows(self, coordinates: Layout, indices: Sequence[Array]) -> dict[int, Array]:
        """For each factor, a row for each entry of these equally long lists of indices."""
        rows: dict[int, Array] = {}
        for c, index in zip(coordinates, indices, strict=True):
            chart = self.solution.chart(axis := self._factor[c.name])
            if isinstance(c, Queue):
                rows[axis] = chart.sums(Sums.of(0, index))
            else:
                rows[axis] = rows.get(axis, chart.mass) * (index[:, None] == c.codes)
        return rows

    def grid(self, coordinates: Layout, indices: Sequence[Array]) -> Array:
        shape = [len(x) for x in indices]
        check_dense_size(np.prod(shape[:-1], dtype=float), shape[-1], "this section")
        if 0 in shape:
            return np.zeros(shape)
        rows, order = dict[int, Array](), []
        for axis in {self._factor[c.name] for c in coordinates}:
            own = [k for k, c in enumerate(coordinates) if self._factor[c.name] == axis]
            order += own
            mesh = np.meshgrid(*(indices[k] for k in own), indexing="ij")
            rows |= self._rows([coordinates[k] for k in own], [x.ravel() for x in mesh])
        table = self.solution.crossed(rows).reshape([shape[k] for k in order])
        return np.maximum(table.transpose(np.argsort(order)), 0)

    def select(self, key: Any) -> Any:
        def listed(states: Array) -> Array:
            return np.maximum(self.solution.paired(self._rows(self.layout, list(states))), 0)

        return selected(self.layout, key, functools.partial(self.grid, self.layout), listed)

    def outcomes(self, labels: Sequence[Label]) -> tuple[list[Label], Array]:
        axes = list({self._factor[c.name] for c in labels})
        if not axes:
            return [], np.ones(1)
        masses = self.solution.crossed({k: np.diag(self.solution.chart(k).mass) for k in axes})
        codes = np.indices(masses.shape).reshape(len(axes), -1)
        shared = [Label(c.name, c.values(codes[axes.index(self._factor[c.name])])) for c in labels]
        return shared, np.maximum(masses.ravel(), 0)

    def _variables(self) -> list[tuple[int, Array | None]]:
        return [
            (self._factor[c.name], c.numbers if isinstance(c, Label) else None) for c in self.layout
        ]

    def means(self) -> Array:
        means = self.solution.means_of(self._variables())
        is_queue = [isinstance(c, Queue) for c in self.layout]
        return np.where(is_queue, np.maximum(means, 0), means)

    def covariance(self) -> Array:
        result = self.solution.covariance(self._variables())
        return result - np.diag(np.minimum(result.diagonal(), 0))

    def _tail(self, coordinates: Layout) -> Callable[[TrainSolution, Array], Array]:
        addends: dict[int, Any] = {c.axis: None for c in coordinates if isinstance(c, Queue)}
        for c in coordinates:
            if isinstance(c, Label):
                addends[self._factor[c.name]] = addends.get(self._factor[c.name], 0) + c.numbers
        if sum(x is not None and (x % 1).any() for x in addends.values()) > 1:
            raise ValueError(
                "with so many queues, a sum can have only one mode that is no whole number"
            )
        addends = {k: x if x is None else np.ceil(x).astype(np.int64) for k, x in addends.items()}
        return lambda solution, bounds: solution.at_least(addends, bounds + 1)

    def tails(self, coordinates: Layout, bounds: Array) -> Array:
        tail = self._tail(coordinates)
        values, least = tail(self.solution, bounds), np.full(len(bounds), math.inf)
        depth, doubtful = np.abs(values).min(initial=1), least > 0
        for pair in self._solves.pairs(_queues(coordinates), depth, self._agreement):
            found, rougher = (tail(solution, bounds) for solution in pair)
            errors = np.abs(found - rougher) / np.maximum(found, 1e-300)
            values, least = np.where(errors < least, found, values), np.minimum(errors, least)
            doubtful = least > self._agreement
            if not doubtful.any():
                return values
        what = f"a tail probability of about {max(values[doubtful].max(), 0):.0e}"
        return self._doubted(
            values, what, lambda x: x.tails(same_in(coordinates, x.layout), bounds)
        )

    def inverse_tails(self, coordinates: Layout, rests: Array) -> Array:
        tail, mean = self._tail(coordinates), self.mean(coordinates)
        lowest = math.floor(sum(c.numbers.min() for c in coordinates if isinstance(c, Label)))
        # A tail that meets its level but for the error does meet it.
        levels = rests + np.minimum(rests, 1 - rests) * self._agreement / 10
        found = None
        for pair in self._solves.pairs(_queues(coordinates), rests.min(initial=1), self._agreement):
            found = inverse_tail(functools.partial(tail, pair[0]), levels, lowest, mean)
            values, rougher = (tail(x, np.append(found - 1, found)) for x in pair)
            margins = np.abs(values - np.append(levels, levels)) / 3 + self._agreement * values
            if (np.abs(values - rougher) <= margins).all():
                return found
        if found is None:
            found = inverse_tail(functools.partial(tail, self.solution), levels, lowest, mean)
        return self._doubted(
            found, "a quantile", lambda x: x.inverse_tails(same_in(coordinates, x.layout), rests)
        )

    def decay(self, coordinates: Layout) -> float:
        if not _queues(coordinates):
            return 0.0
        if rate := self._plain_decay(coordinates):
            return rate
        gridded = self.gridded("the limit of the decay")
        return gridded.decay(same_in(coordinates, gridded.layout))

    def _plain_decay(self, coordinates: Layout) -> float | None:
        """That of a tail which is geometric as far out as two solves confirm it."""
        tail, queues = self._tail(coordinates), _queues(coordinates)
        if not any(self.solution.chart(k).is_endless for k in queues):
            return None
        for pair in self._solves.pairs(queues, _FALLS[-1], self._agreement):
            own = functools.partial(tail, pair[0])
            n = inverse_tail(own, _FALLS, 0, self.mean(coordinates))
            # Equal steps hide what is periodic only if they are multiples of the period.
            n = n[0] + (n - n[0]) // 2 * 2
            if n[0] < sum(self.solution.chart(k).head for k in queues) or not np.diff(n).all():
                return None
            slopes = np.array([np.diff(np.log(np.abs(tail(x, n)))) / np.diff(n) for x in pair])
            if np.ptp(slopes) <= self._agreement * abs(slopes[0, -1]):
                return math.exp(slopes[0].mean())
        return None

    def expect(self, f: Function) -> float:
        try:
            mean = TrainMean(f, self._coding, self.solution, self.error, self._agreement)
        except SizeLimitError as cause:
            return self.gridded(f"{cause}, so the mean of {f.what}").expect(f)
        value, least = mean(self.solution), math.inf
        depth = min(abs(value) / f.inspector.largest, 1e-4 if mean.size else 1)
        for solution, rougher in self._solves.pairs(mean.queues, depth, self._agreement):
            found = mean(solution)
            error = abs(found - mean(rougher, 0.9)) + mean.unseen
            if error < least:
                value, least = found, error
            if least <= self._agreement * max(abs(value), mean.size):
                return value
        what = f"the mean of {f.what}, about {value:.3g},"
        return self._doubted(value, what, lambda gridded: gridded.expect(f))

    def after(self, event: Event) -> Backend:
        coding = copy.deepcopy(self._coding)
        try:
            chain, has_failed = read_event(
                event.rule, event.inspector, coding, self.solution.witnesses
            )
            if has_failed:  # which is an error if the state is likely
                with contextlib.suppress(SizeLimitError):
                    TrainMean(event, self._coding, self.solution, self.error, 1)
            solves = self._solves.after(chain, coding) if len(chain.rates) else None
        except SizeLimitError as cause:
            return self.gridded(f"{cause}, so the event").after(event)

        def on_a_grid(is_needed: bool = True) -> GridBackend:
            return self.gridded("the event", is_needed=is_needed).after(event)

        rate, error = 0.0, math.inf
        if solves:
            better, rougher = solves.pair
            rate, error = better.total, max(better.distance(rougher), self.error)
        if not (rate > 0 and error < 1e3 * self.error):
            with contextlib.suppress(SizeLimitError):
                return on_a_grid()
        require_event(rate, error)
        assert solves
        report = self.report._replace(error=error)
        fallback = Fallback(on_a_grid, lambda: on_a_grid(False)) if self._fallback else None
        return TrainBackend(solves, coding, report, self._agreement, fallback)

    def sample(self, count: int, rng: np.random.Generator) -> list[State]:
        return self._coding.states(self.solution.sample(count, rng))

    def __getstate__(self) -> dict[str, Any]:
        is_kept = self._fallback and self._fallback.survives_pickling
        return vars(self) | {"_fallback": self._fallback if is_kept else None}


def _queues(coordinates: Layout) -> list[int]:
    return [c.axis for c in coordinates if isinstance(c, Queue)]
