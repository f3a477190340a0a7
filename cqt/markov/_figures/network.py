"""The distribution of a network. Its figures come from a tensor train, without any grid."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._basis import Sums
from cqt._errors import QTError, SizeLimitError, warn_accuracy
from cqt._options import check_dense_size
from cqt._types import Array, quiet_underflow
from cqt.markov._figures.confirmation import Solves
from cqt.markov._figures.distribution import Distribution, Report
from cqt.markov._figures.indexing import selected
from cqt.markov._figures.integrand import Function
from cqt.markov._figures.network_mean import NetworkMean
from cqt.markov._figures.quantiles import inverse_tail
from cqt.markov._figures.tails import RefinableSolution
from cqt.markov._form.layout import Label, Layout, Queue
from cqt.markov._form.network import Coding
from cqt.markov._reading.networks import read_event
from cqt.markov._reading.rule import CheckedRule
from cqt.markov._solving.train_solution import TrainSolution


class NetworkDistribution(Distribution):
    """Two solves must confirm a figure to the relative `agreement`. If they do not, or a train
    cannot give it, the model is solved again by `other`, where that can be afforded."""

    _solution: TrainSolution
    _gridded: Distribution | None = None

    def __init__(
        self,
        solves: Solves,
        coding: Coding,
        report: Report,
        agreement: float,
        other: Callable[[], Distribution] | None,
    ) -> None:
        self._solves, self._coding, self._report = solves, coding, report
        self._agreement, self._other = agreement, other
        self._solution, self._refinable = solves.pair[0], RefinableSolution(solves.pair[0])
        self._plotted, names = 1e-9 if coding.space.queues[3:] else 1e-15, coding.space.names
        # The codes of a label are those of its own factor.
        coordinates: dict[int, Queue | Label] = {}
        self._factor: dict[str, int] = {}
        for axis, factor in enumerate(coding.factors):
            for k, place in enumerate(factor.places):
                values, name = [x[k] for x in factor.values], names[place]
                coordinates[place] = Label(name, values) if values else Queue(name, axis)
                self._factor[name] = axis
        self._layout = [coordinates[k] for k in range(len(names))]

    def _on_a_grid(self, what: str) -> Distribution:
        try:
            if not self._other:
                raise SizeLimitError("there are too many of them")
            self._gridded = self._gridded or self._other()
        except QTError as error:
            raise SizeLimitError(
                f"{what} needs the likely states one by one, but {error}"
            ) from None
        return self._gridded

    def _doubted(self, value: Any, what: str, figure: Callable[[Distribution], Any]) -> Any:
        try:
            other = self._on_a_grid(what)
        except SizeLimitError:
            warn_accuracy(
                f"{what} could not be confirmed to relative accuracy; the absolute error of a "
                f"probability is under {self.error:.0e}"
            )
            return value
        return figure(other)

    def _rows(self, coordinates: Layout, indices: Sequence[Array]) -> dict[int, Array]:
        """For each factor, a row for each entry of these equally long lists of indices."""
        rows: dict[int, Array] = {}
        for c, index in zip(coordinates, indices, strict=True):
            frame = self._solution.frame(axis := self._factor[c.name])
            if isinstance(c, Queue):
                rows[axis] = frame.sums(Sums.of(0, index))
            else:
                rows[axis] = rows.get(axis, frame.mass) * (index[:, None] == c.codes)
        return rows

    def _grid(self, coordinates: Layout, indices: Sequence[Array]) -> Array:
        shape = [len(x) for x in indices]
        check_dense_size(np.prod(shape[:-1], dtype=float), shape[-1], "this section")
        if 0 in shape:
            return np.zeros(shape)
        rows, order = dict[int, Array](), []
        for axis in {self._factor[c.name] for c in coordinates}:
            order += (own := [k for k, c in enumerate(coordinates) if self._factor[c.name] == axis])
            mesh = np.meshgrid(*(indices[k] for k in own), indexing="ij")
            rows |= self._rows([coordinates[k] for k in own], [x.ravel() for x in mesh])
        table = self._solution.crossed(rows).reshape([shape[k] for k in order])
        return np.maximum(table.transpose(np.argsort(order)), 0)

    @quiet_underflow
    def __getitem__(self, key: Any) -> Any:
        def listed(states: Array) -> Array:
            return np.maximum(self._solution.paired(self._rows(self._layout, list(states))), 0)

        return selected(self._layout, key, lambda x: self._grid(self._layout, x), listed)

    def _outcomes(self, labels: Sequence[Label]) -> tuple[list[Label], Array]:
        axes = list({self._factor[c.name] for c in labels})
        if not axes:
            return [], np.ones(1)
        masses = self._solution.crossed({k: np.diag(self._solution.frame(k).mass) for k in axes})
        codes = np.indices(masses.shape).reshape(len(axes), -1)
        shared = [Label(c.name, c.values(codes[axes.index(self._factor[c.name])])) for c in labels]
        return shared, np.maximum(masses.ravel(), 0)

    def _variables(self) -> list[tuple[int, Array | None]]:
        return [
            (self._factor[c.name], c.numbers if isinstance(c, Label) else None)
            for c in self._layout
        ]

    def _first_moments(self) -> tuple[Array, Array]:
        means = self._solution.means_of(self._variables())
        return means[:, None], means

    @quiet_underflow
    def covariance(self) -> Array:
        result = self._solution.covariance(self._variables())
        return result - np.diag(np.minimum(result.diagonal(), 0))

    def _tail(self, coordinates: Layout) -> Callable[[TrainSolution, Array], Array]:
        addends: dict[int, Any] = {c.axis: None for c in coordinates if isinstance(c, Queue)}
        for c in coordinates:
            if isinstance(c, Label):
                addends[self._factor[c.name]] = addends.get(self._factor[c.name], 0) + c.numbers
        if sum(x is not None and (x % 1).any() for x in addends.values()) > 1:
            raise ValueError("in a network, a sum can have only one mode that is no whole number")
        addends = {k: x if x is None else np.ceil(x).astype(np.int64) for k, x in addends.items()}
        return lambda solution, bounds: solution.at_least(addends, bounds + 1)

    def _tails(self, coordinates: Layout, bounds: Array) -> Array:
        tail, names = self._tail(coordinates), tuple(c.name for c in coordinates)
        values, least = tail(self._solution, bounds), np.full(len(bounds), math.inf)
        depth, doubtful = np.abs(values).min(initial=1), least > 0
        for pair in self._solves.pairs(_queues(coordinates), depth, self._agreement):
            found, rougher = (tail(solution, bounds) for solution in pair)
            errors = np.abs(found - rougher) / np.maximum(found, 1e-300)
            values, least = np.where(errors < least, found, values), np.minimum(errors, least)
            if not (doubtful := least > self._agreement).any():
                return values
        what = f"a tail probability of about {max(values[doubtful].max(), 0):.0e}"
        return self._doubted(values, what, lambda pi: pi.tail(names, bounds))

    def _beyond(self, axis: Any, rests: ArrayLike) -> Any:
        coordinates, rests = self._numeric(axis), np.asarray(rests)
        tail, mean = self._tail(coordinates), self.mean(axis)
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
            found = inverse_tail(functools.partial(tail, self._solution), levels, lowest, mean)
        return self._doubted(found, "a quantile", lambda pi: pi._beyond(axis, rests))

    def decay(self, axis: str | tuple[str, ...]) -> float:
        if not _queues(self._numeric(axis)):
            return 0.0
        return self._on_a_grid("the limit of the decay").decay(axis)

    def _mean(self, f: Function, figure: Callable[[Distribution], float]) -> float:
        try:
            mean = NetworkMean(f, self._coding, self._solution, self.error, self._agreement)
        except SizeLimitError as cause:
            return figure(self._on_a_grid(f"{cause}, so the mean of {f.what}"))
        value, least = mean(self._solution), math.inf
        depth = min(abs(value) / f.inspector.largest, 1) if not mean.size else 1e-4
        for solution, rougher in self._solves.pairs(mean.queues, depth, self._agreement):
            found = mean(solution)
            error = abs(found - mean(rougher, 0.9)) + mean.unseen
            value, least = (found, error) if error < least else (value, least)
            if least <= self._agreement * max(abs(value), mean.size):
                return value
        return self._doubted(value, f"the mean of {f.what}, about {value:.3g},", figure)

    @quiet_underflow
    def expect(self, f: Callable[..., Any]) -> float:
        return self._mean(Function(self._coding.space, f, "f"), lambda pi: pi.expect(f))

    def _event(self, event: Any) -> tuple[CheckedRule, Function]:
        """Its rule, and its total rate."""
        rule = CheckedRule(event, space := self._coding.space, "the event", is_discrete=False)
        return rule, Function(space, rule.total, "the event", event)

    @quiet_underflow
    def rate(self, event: Callable[..., Any]) -> float:
        return max(self._mean(self._event(event)[1], lambda pi: pi.rate(event)), 0.0)

    @quiet_underflow
    def after(self, event: Callable[..., Any]) -> Distribution:
        (rule, total), coding = self._event(event), copy.deepcopy(self._coding)
        try:
            chain, has_failed = read_event(rule, total.inspector, coding)
            if has_failed:  # which is an error if the state is likely
                with contextlib.suppress(SizeLimitError):
                    NetworkMean(total, self._coding, self._solution, self.error, 1)
            solves = self._solves.after(chain, coding) if len(chain.rates) else None
        except SizeLimitError as cause:
            return self._on_a_grid(f"{cause}, so the event").after(event)
        error = max(solves.pair[0].distance(solves.pair[1]), self.error) if solves else math.inf
        if not (solves and solves.pair[0].total > 0 and error < 1e3 * self.error):
            with contextlib.suppress(SizeLimitError):
                return self._on_a_grid("the event").after(event)
        if not (solves and solves.pair[0].total > 0 and error < 1e-2):
            raise ValueError("the event never happens, or too rarely to be told from rounding")
        other = self._other and (lambda: self._on_a_grid("the event").after(event))
        return NetworkDistribution(
            solves, coding, self._report._replace(error=error), self._agreement, other
        )

    def __getstate__(self) -> dict[str, Any]:
        """A function of the user's is left behind."""
        is_free = isinstance(self._other, functools.partial)
        return vars(self) | {"_other": self._other if is_free else None}


def _queues(coordinates: Layout) -> list[int]:
    return [c.axis for c in coordinates if isinstance(c, Queue)]
