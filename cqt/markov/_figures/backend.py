"""The questions that every kind of solution answers."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt._basis import Sums
from cqt._errors import held_doubts, warn_accuracy
from cqt._kernels.arrays import resized, without_tail
from cqt._options import check_dense_size, check_symbol_length, current
from cqt._types import Array
from cqt.markov._figures.function import Event, Function
from cqt.markov._figures.indexing import selected
from cqt.markov._form.layout import Label, Layout, Queue, mode_offsets
from cqt.markov._form.space import Space, State
from cqt.markov._solving.solution import Solution


class Report(NamedTuple):
    """How a solution was found, and how good it is."""

    method: str
    residual: float
    error: float

    def truncated(self) -> Report:
        is_said = "truncation" in self.method
        return self if is_said else self._replace(method=f"{self.method}, truncation")


class Backend(abc.ABC):
    """One kind of solution behind a `Distribution`. Its arguments have been checked.

    *Coordinates* are entries of its `layout`. Where several are given for a tail, they stand for
    their sum. Functions take the states of its `space`.
    """

    solution: Solution  # it has an axis for each queue of the layout
    layout: Layout
    space: Space
    report: Report
    # Whether each probability is accurate relative to itself.
    is_exact = False
    # Down to this, a curve of tails can be had quickly.
    least_quick_tail = 1e-15

    @property
    def error(self) -> float:
        return self.report.error

    @abc.abstractmethod
    def grid(self, coordinates: Layout, indices: Sequence[Array]) -> Array:
        """All combinations of these distinct indices, summed over the other coordinates."""

    def select(self, key: Any) -> Any:
        """The probabilities at a NumPy index."""
        return selected(self.layout, key, functools.partial(self.grid, self.layout))

    @abc.abstractmethod
    def outcomes(self, labels: Sequence[Label]) -> tuple[list[Label], Array]:
        """These labels on a list of outcomes that they share, and the probability of each."""

    def marginal(self, c: Queue | Label) -> Any:
        """An array for whole numbers from 0, or else a dict."""
        small = current().tol / 4
        if isinstance(c, Label):
            (label,), masses = self.outcomes([c])
            values = np.bincount(label.codes, masses, len(label.labels))
            if not c.is_count:
                return dict(zip(c.labels, values.tolist(), strict=True))
        else:
            count = self.solution.reach(c.axis, small)
            check_symbol_length(count, "the marginal distribution")
            values = np.maximum(self.solution.along(c.axis, Sums.of(0, np.arange(count))), 0)
        if c.size == math.inf:
            return without_tail(values, small)
        check_dense_size(c.size, 1, "the marginal distribution")
        is_mirrored = isinstance(c, Queue) and c.mirrored
        return resized(values, c.size)[:: -1 if is_mirrored else 1]

    def marginal_of_sum(self, counts: Layout) -> Array:
        """It is accurate only beside 1, as any marginal is."""
        if len(counts) == 1 and isinstance(masses := self.marginal(counts[0]), np.ndarray):
            return masses
        if all(isinstance(c, Label) for c in counts):
            labels, masses = self.outcomes([c for c in counts if isinstance(c, Label)])
            return np.bincount(mode_offsets(labels, len(masses)).astype(np.int64), masses)
        with held_doubts():
            last = int(self.inverse_tails(counts, np.array(max(self.error, current().tol))))
            return np.maximum(-np.diff(self.tails(counts, np.arange(last + 1)), prepend=1), 0)

    @abc.abstractmethod
    def means(self) -> Array:
        """Of all coordinates."""

    def mean(self, coordinates: Layout) -> float:
        means = dict(zip((c.name for c in self.layout), self.means(), strict=True))
        for field in coordinates:
            if isinstance(field, Label) and field.name not in means:
                (label,), masses = self.outcomes([field])
                means[field.name] = label.numbers @ masses
        return float(sum(means[c.name] for c in coordinates))

    @abc.abstractmethod
    def covariance(self) -> Array: ...

    @abc.abstractmethod
    def tails(self, coordinates: Layout, bounds: Array) -> Array:
        """The probability of exceeding each of the sorted `bounds`, confirmed or warned of."""

    @abc.abstractmethod
    def inverse_tails(self, coordinates: Layout, rests: Array) -> Array:
        """The least n whose tail is at most each of these."""

    def doubt_levels(self, levels: Array, *, is_listed: bool) -> None:
        """Warns of quantiles that it cannot place. Coordinates are listed if they are labels."""
        if levels.min(initial=1) < 100 * self.error and not (is_listed and self.is_exact):
            warn_accuracy(f"p is too close to the absolute error, {self.error:.0e}, to be placed")

    @abc.abstractmethod
    def decay(self, coordinates: Layout) -> float: ...

    @abc.abstractmethod
    def expect(self, f: Function) -> float: ...

    @abc.abstractmethod
    def after(self, event: Event) -> Backend: ...

    @abc.abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> list[State]:
        """Independent states of its `space`."""

    @abc.abstractmethod
    def gridded(self, what: str) -> Any:
        """The same as a `GridBackend`, whose states can be summed one by one.

        Raises `SizeLimitError` if they are too many, and says that `what` needs them.
        """
