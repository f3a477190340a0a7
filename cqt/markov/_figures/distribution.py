"""A distribution on the states of a model, and the figures that are read off it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cqt._basis import Sums
from cqt._errors import warn_accuracy
from cqt._kernels.arrays import resized, without_tail
from cqt._options import check_dense_size, check_symbol_length, current
from cqt._types import Array, Size, quiet_underflow
from cqt.markov._figures.events import confirmed_after
from cqt.markov._figures.expectation import Expectation, confirmed_mean
from cqt.markov._figures.indexing import grid, probabilities
from cqt.markov._figures.integrand import Integrand
from cqt.markov._figures.quantiles import as_levels, decay_rate, inverse_tail
from cqt.markov._figures.states import States
from cqt.markov._figures.summary import Summary
from cqt.markov._figures.tails import CutSolution, RefinableSolution, Wider
from cqt.markov._form.layout import Label, Layout, Queue, Signed, field_of, mode_offsets
from cqt.markov._form.space import Rule
from cqt.markov._reading.rule import CheckedRule
from cqt.markov._solving import ladder
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.solution import Solution


class Report(NamedTuple):
    method: str
    residual: float
    error: float
    is_truncated: bool = False

    def truncated(self) -> Report:
        method = self.method if self.is_truncated else f"{self.method}, truncation"
        return self._replace(method=method, is_truncated=True)


class Distribution:
    """The probabilities of the states of a model, as ``.stationary()`` returns them.

    Index it by the coordinates, with integers, slices and integer arrays: ``pi[level, phase]``.
    Sums over an unbounded queue are taken in closed form, so nothing is cut off.

    The errors of probabilities are absolute, and `error` estimates the largest. None is returned
    below zero. `tail` is accurate relative to its own value.

    Examples
    --------
    >>> import cqt
    >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
    >>> pi.axes, pi[0, :2].round(6), pi.mean().round(6)
    (('first', 'second'), array([0.166667, 0.111111]), array([1., 2.]))
    """

    # pi[i] is a row for every i, so the default iteration would never end.
    __iter__ = None

    # By default, a tail is drawn down to this.
    _plotted = 1e-15

    _solution: Solution
    _layout: Layout
    _report: Report
    _refinable: RefinableSolution

    def __init__(self) -> None:
        raise TypeError("a Distribution comes from the .stationary() method of a model")

    @staticmethod
    def _of(refinable: RefinableSolution, layout: Layout, report: Report) -> Distribution:
        pi = object.__new__(Distribution)
        pi._solution, pi._layout, pi._refinable, pi._report = (
            refinable.solution,
            layout,
            refinable,
            report,
        )
        return pi

    def _cut_at(self, edge: float, wider: Wider | None) -> Distribution:
        """Of a model that is cut where this much mass is left."""
        report = self._report._replace(error=self.error + edge)
        return Distribution._of(CutSolution(self._refinable, edge, wider), self._layout, report)

    def _on_a_grid(self, what: str) -> Distribution:
        """The same, with states that can be summed one by one."""
        return self

    @property
    def _states(self) -> States:
        return States(self._solution, self._layout, 0 if self._refinable.is_exact else self.error)

    @property
    def method(self) -> str:
        """How it was solved, in a word or two."""
        return self._report.method

    @property
    def residual(self) -> float:
        """``Σ w |inflow - outflow| / Σ w (inflow + outflow)``, with weights w that grow far out."""
        return self._report.residual

    @property
    def error(self) -> float:
        """An estimate of the largest absolute error of any probability or marginal probability."""
        return self._report.error

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the coordinates."""
        return tuple(coordinate.name for coordinate in self._layout)

    @property
    def shape(self) -> tuple[Size, ...]:
        """How many values each coordinate has."""
        return tuple(coordinate.size for coordinate in self._layout)

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.shape))
        return f"<Distribution on {shape} states, by {self.method}, error {self.error:.0e}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if math.inf in self.shape:
            raise ValueError(
                "a distribution has infinitely many states; take a section, pi[:10, :10]"
            )
        return np.asarray(self[...], dtype)

    @quiet_underflow
    def __getitem__(self, key: Any) -> Any:
        return probabilities(self._solution, self._layout, key)

    def _coordinate(self, axis: Any) -> Queue | Label:
        if (
            isinstance(axis, str)
            and axis not in self.axes
            and (field := field_of(self._layout, axis))
        ):
            return field
        if not (isinstance(axis, str) and axis in self.axes):
            names = ", ".join(f'"{name}"' for name in self.axes)
            raise ValueError(f"axis must be one of {names}; got {axis!r}")
        return self._layout[self.axes.index(axis)]

    def _summed(self, axis: Any) -> list[Queue | Label]:
        """The coordinates of an axis, or of a tuple of them, which must be numbers."""
        names = axis if isinstance(axis, tuple | list) and axis else [axis]
        coordinates = [self._coordinate(name) for name in names]
        if len(set(names)) < len(names):
            raise ValueError(f"a sum of axes must name each once, got {axis!r}")
        return coordinates

    def _numeric(self, axis: Any) -> list[Queue | Label]:
        coordinates = self._summed(axis)
        for c in coordinates:
            if isinstance(c, Label) and np.isnan(c.numbers).any():
                raise ValueError(
                    f"{c.name} takes values that are not numbers, such as {c.labels[0]!r}"
                )
        return coordinates

    def _modes(self) -> Array:
        return np.maximum(self._solution.moments[(0,) * self._solution.axes], 0)

    def _outcomes(self, labels: Sequence[Label]) -> tuple[list[Label], Array]:
        """These labels on a list of outcomes that they share, and the probability of each."""
        return list(labels), self._modes()

    def _grid(self, coordinates: Sequence[Queue | Label], indices: Sequence[Array]) -> Array:
        """All combinations of these distinct indices, summed over the other coordinates."""
        return grid(self._solution, coordinates, indices)

    def _at_zero(self, c: Queue | Label) -> float:
        if isinstance(c, Label):
            (label,), masses = self._outcomes([c])
            return float(masses @ (label.numbers == 0))
        return float(max(self._solution.along(c.axis, Sums.of(0, [int(c.indices(0))]))[0], 0))

    @quiet_underflow
    def marginal(self, axis: str) -> Any:
        """The distribution of one coordinate: an array for whole numbers from 0, or else a dict.

        An unbounded axis ends where the rest of the probability is under the tolerance.

        Parameters
        ----------
        axis
            The name of the coordinate.

        Examples
        --------
        >>> import cqt
        >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
        >>> pi.marginal("first")[:3].round(6)
        array([0.5  , 0.25 , 0.125])
        """
        coordinate, small = self._coordinate(axis), current().tol / 4
        if isinstance(coordinate, Label):
            (label,), masses = self._outcomes([coordinate])
            values = np.bincount(label.codes, masses, len(label.labels))
            if not coordinate.is_count:
                return dict(zip(coordinate.labels, values.tolist(), strict=True))
        else:
            count = self._solution.reach(coordinate.axis, small)
            check_symbol_length(count, "the marginal distribution")
            values = np.maximum(
                self._solution.along(coordinate.axis, Sums.of(0, np.arange(count))), 0
            )
        if coordinate.size == math.inf:
            return without_tail(values, small)
        check_dense_size(coordinate.size, 1, "the marginal distribution")
        is_mirrored = isinstance(coordinate, Queue) and coordinate.mirrored
        return resized(values, coordinate.size)[:: -1 if is_mirrored else 1]

    @quiet_underflow
    def tail(self, axis: str | tuple[str, ...], n: ArrayLike) -> Any:
        """The probability that a coordinate exceeds `n`.

        The result is accurate relative to itself, however small it is, or it comes with an
        `AccuracyWarning`.

        Parameters
        ----------
        axis
            The name of a coordinate, or a tuple of names for their sum.
        n
            An integer or an array of them.

        Examples
        --------
        >>> import cqt
        >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
        >>> print(f"{pi.tail('first', 99):.6e} {0.5**100:.6e}")
        7.888609e-31 7.888609e-31
        """
        coordinates, bounds = self._numeric(axis), np.asarray(n)
        if bounds.dtype.kind not in "iu" and bounds.size:
            raise TypeError(f"n must be an integer or an array of integers, got {n!r}")
        wanted, places = np.unique(np.minimum(bounds.astype(np.int64), 2**61), return_inverse=True)
        return np.clip(self._tails(coordinates, wanted)[places].reshape(bounds.shape), 0, 1)[()]

    def _tails(self, coordinates: Sequence[Queue | Label], bounds: Array) -> Array:
        return self._refinable.beyond(coordinates, bounds, self.error)

    @quiet_underflow
    def quantile(self, axis: str | tuple[str, ...], p: ArrayLike) -> Any:
        """The least `n` with ``P(axis ≤ n) ≥ p``.

        Parameters
        ----------
        axis
            The name of a coordinate, or a tuple of names for their sum.
        p
            A number strictly between 0 and 1, or an array of them.

        Examples
        --------
        >>> import cqt
        >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
        >>> pi.quantile("first", [0.9, 0.999])
        array([3, 9])
        """
        coordinates, levels = self._numeric(axis), as_levels(p)
        labels, masses = self._outcomes([c for c in coordinates if isinstance(c, Label)])
        offsets, is_listed = mode_offsets(labels, len(masses)), len(labels) == len(coordinates)
        if levels.min(initial=1) < 100 * self.error and not (
            is_listed and self._refinable.is_exact
        ):
            warn_accuracy(f"p is too close to the absolute error, {self.error:.0e}, to be placed")
        if is_listed and (levels.max(initial=0) < 1 - 1e-6 or (offsets % 1).any()):
            order = offsets.argsort()
            places = masses[order].cumsum().searchsorted(levels * (1 - 1e-13))
            found = offsets[order].take(places, mode="clip")
            found = found if (offsets % 1).any() else found.astype(np.int64)
        else:
            found = self._beyond(axis, 1 - levels)
        return found if found.ndim else found.item()

    def _beyond(self, axis: Any, rests: ArrayLike) -> Any:
        """The least n whose tail is at most each of these."""
        coordinates = self._numeric(axis)
        # Far above the absolute error, a tail can be placed without being refined.
        is_plain = np.min(rests, initial=1) > 1e6 * self.error
        tails = RefinableSolution(self._solution, exact=True) if is_plain else self._refinable
        tail = functools.partial(tails.beyond, coordinates, error=self.error)
        lowest = math.floor(mode_offsets(coordinates, len(self._modes())).min())
        return inverse_tail(tail, np.asarray(rests), lowest, self.mean(axis))

    @quiet_underflow
    def decay(self, axis: str | tuple[str, ...]) -> float:
        """The limit of ``tail(axis, n + 1) / tail(axis, n)``.

        It is 0 for an axis that ends or falls faster than geometrically. Where the ratios are
        periodic, it is their geometric mean.

        Parameters
        ----------
        axis
            The name of a coordinate, or a tuple of names for their sum.

        Examples
        --------
        >>> import cqt
        >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
        >>> round(pi.decay("first"), 6)
        0.5
        """
        coordinates = self._numeric(axis)
        if self._refinable.is_thin or all(c.size < math.inf for c in coordinates):
            return 0.0
        tail = functools.partial(self._refinable.beyond, coordinates, error=self.error)
        return decay_rate(tail, *self._refinable.regular(coordinates))

    @quiet_underflow
    def expect(self, f: Callable[..., Any]) -> float:
        """The mean of a function of the state. That of a condition is its probability.

        Parameters
        ----------
        f
            A function of the coordinates, written for plain numbers, with ``if`` and ``max``.

        Notes
        -----
        A function that is a polynomial of degree 6 or less beyond some thresholds takes the same
        time at any load. Any other is called on every likely state. A rare condition is accurate
        relative to its own probability, or comes with an `AccuracyWarning`. A private copy of `f`
        is also called with objects that stand for whole ranges of states.

        Examples
        --------
        >>> import cqt
        >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
        >>> round(pi.expect(lambda first, second: first > second), 6)
        0.25
        """
        return confirmed_mean(self._expectation(f, "f")).sum.total

    def _expectation(self, f: Any, what: str, event: Any = None) -> Expectation:
        states, solved = self._states, self._refinable
        return Expectation(Integrand(states, f, what, event), states, solved, solved.edge)

    def _rate(self, event: Any) -> tuple[Expectation, Rule]:
        rule = CheckedRule(event, self._states.space, "the event", is_discrete=False)
        return self._expectation(rule.total, "the event", event), rule

    @quiet_underflow
    def rate(self, event: Callable[..., Any]) -> float:
        """How often an event happens: ``Σ π(x) q(x, y)`` over all states x and y.

        Parameters
        ----------
        event
            A function that gives the next states y and their rates q, as the function of a `Model`
            does.

        Examples
        --------
        >>> import cqt
        >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
        >>> def arrival(first, second):
        ...     yield (first + 1, second), 1
        >>> round(pi.rate(arrival), 6)
        1.0
        """
        return max(confirmed_mean(self._rate(event)[0]).sum.total, 0.0)

    @quiet_underflow
    def after(self, event: Callable[..., Any]) -> Distribution:
        """The distribution just after an event.

        Each state counts in proportion to the rate of the event there, so arrivals need not be
        Poisson.

        Parameters
        ----------
        event
            As for `rate`.

        Examples
        --------
        >>> import cqt
        >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
        >>> def arrival(first, second):
        ...     yield (first + 1, second), 1
        >>> pi.after(arrival).mean().round(6)
        array([2., 2.])
        """
        moved, rate = confirmed_after(*self._rate(event))
        base, edge = rate.wider if rate and rate.wider else (self, self._refinable.edge)
        gain, error = max(moved.gain, 1), base.error
        if not base._refinable.is_exact:
            error = min(10 * rate.error if rate else math.inf, error * gain)
        if not moved.total > 0 or error > 1e-2:
            raise ValueError("the event never happens, or too rarely to be told from rounding")
        pi = Distribution._of(moved.solved, moved.layout, self._report._replace(error=error))

        def wider(least: float, aim: float) -> tuple[Distribution, float] | None:
            step = self._refinable.widened(min(least / gain, edge), aim / gain)
            return step and (step[0].after(event), step[1] * gain)

        pi._refinable.rtol = self._refinable.rtol
        lost = min(edge * gain + moved.edge, 1)
        return pi._cut_at(lost, wider) if lost else pi

    @quiet_underflow
    def summary(self) -> Summary:
        """A table of each queue's mean, deviation, probability of being empty, and quantiles.

        It prints as text, shows as HTML in Jupyter, and is a dict that ``pandas.DataFrame`` takes.
        Without an unbounded queue, it lists every coordinate that is a number.
        """
        means, variances = self.mean(), self.covariance().diagonal()
        shown = [
            k for k, c in enumerate(self._layout) if isinstance(c, Queue) or c.size == math.inf
        ]
        levels = {"50%": 0.5, "90%": 0.9, "99%": 0.99, "99.9%": 0.999}
        table = Summary({name: {} for name in ("mean", "std", "P(empty)", *levels)})
        for k in shown or np.flatnonzero(~np.isnan(means)).tolist():
            c = self._layout[k]
            figures = [float(means[k]), math.sqrt(variances[k]), self._at_zero(c)]
            figures += self.quantile(c.name, list(levels.values())).tolist()
            for column, value in zip(table.values(), figures, strict=True):
                column[c.name] = value
        return table

    def _first_moments(self) -> tuple[Array, Array]:
        """For each coordinate: its mean on each mode, not divided by the mode's mass; its mean."""
        moments, axes = self._solution.moments, np.eye(self._solution.axes, dtype=int)
        by_mode = np.array(
            [
                c.numbers * self._modes() if isinstance(c, Label) else moments[tuple(axes[c.axis])]
                for c in self._layout
            ]
        )
        return by_mode, by_mode.sum(axis=1)

    @quiet_underflow
    def mean(self, axis: str | tuple[str, ...] | None = None) -> Any:
        """The mean of a coordinate. It is NaN for a mode whose values are not numbers.

        Parameters
        ----------
        axis
            The name of a coordinate, or a tuple of names for their sum. The default gives an array
            of all means.
        """
        means = self._first_moments()[1]
        for k, c in enumerate(self._layout):
            if isinstance(c, Queue) and not isinstance(c, Signed):
                means[k] = c.size - 1 - means[k] if c.mirrored else max(means[k], 0)
        if axis is None:
            return means
        known = dict(zip(self.axes, means, strict=True))
        return float(
            sum(
                self._mean_of(c) if c.name not in known else known[c.name]
                for c in self._summed(axis)
            )
        )

    def _mean_of(self, field: Queue | Label) -> float:
        assert isinstance(field, Label)
        return float(field.numbers @ self._modes())

    @quiet_underflow
    def covariance(self) -> Array:
        """The covariance matrix of all coordinates."""
        (by_mode, means), total = self._first_moments(), self._solution.moments.sum(axis=-1)
        axes, result = np.eye(self._solution.axes, dtype=int), np.empty((len(means),) * 2)
        for i, a in enumerate(self._layout):
            for j, b in enumerate(self._layout[: i + 1]):
                if isinstance(a, Queue) and isinstance(b, Queue):
                    mixed = total[tuple(axes[a.axis] + axes[b.axis])]
                    value = (2 * mixed + means[i] if i == j else mixed) - means[i] * means[j]
                else:
                    label, own, other = (a, i, j) if isinstance(a, Label) else (b, j, i)
                    assert isinstance(label, Label)
                    value = (label.numbers - means[own]) @ (
                        by_mode[other] - means[other] * self._modes()
                    )
                result[i, j] = result[j, i] = np.maximum(value, 0) if i == j else value
        signs = np.array([-1 if isinstance(c, Queue) and c.mirrored else 1 for c in self._layout])
        return result * np.outer(signs, signs)


def stationary_of(problem: Problem, layout: Layout | Callable[[], Layout]) -> Distribution:
    """The layout of a listing is known only after the solve."""
    candidate, route, residual, error, _, rougher = ladder.solve(problem)
    refinable = RefinableSolution(
        candidate.solution, candidate.refinement, exact=candidate.is_exact, rougher=rougher
    )
    report = Report(candidate.method or route.method, residual, error, route.is_truncated)
    refinable.rtol = problem.rtol or 0.0
    return Distribution._of(refinable, layout() if callable(layout) else layout, report)
