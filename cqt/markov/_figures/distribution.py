"""A distribution on the states of a model, and the figures that are read off it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._inputs import as_count
from cqt._options import check_dense_size
from cqt._types import Array, Size, quiet_underflow
from cqt.markov._figures.backend import Backend
from cqt.markov._figures.function import Event, Function
from cqt.markov._figures.quantiles import as_levels
from cqt.markov._figures.signed_backend import SignedBackend
from cqt.markov._figures.summary import Summary
from cqt.markov._form.layout import Label, Layout, Queue, field_of, mode_offsets
from cqt.markov._form.translation import PLAIN, Translation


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

    _backend: Backend
    _translation: Translation
    _origin: Any

    def __init__(self) -> None:
        raise TypeError("a Distribution comes from the .stationary() method of a model")

    @staticmethod
    def _of(backend: Backend, translation: Translation = PLAIN, origin: Any = None) -> Distribution:
        """`backend` has the coordinates of the solvers, and `translation` leads to the user's."""
        pi = object.__new__(Distribution)
        pi._backend = SignedBackend(backend, translation) if translation.signed else backend
        pi._translation, pi._origin = translation, origin
        return pi

    @property
    def _layout(self) -> Layout:
        return self._backend.layout

    @property
    def method(self) -> str:
        """How it was solved, in a word or two."""
        return self._backend.report.method

    @property
    def residual(self) -> float:
        """``Σ w |inflow - outflow| / Σ w (inflow + outflow)``, with weights w that grow far out."""
        return self._backend.report.residual

    @property
    def error(self) -> float:
        """An estimate of the largest absolute error of any probability or marginal probability."""
        return self._backend.report.error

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
        return self._backend.select(self._translation.flat(key))

    def _coordinate(self, axis: Any) -> Queue | Label:
        if isinstance(axis, str):
            if axis in self.axes:
                return self._layout[self.axes.index(axis)]
            if field := field_of(self._layout, axis):
                return field
        names = ", ".join(f'"{name}"' for name in (*self.axes, *self._translation.sums))
        raise ValueError(f"axis must be one of {names}; got {axis!r}")

    def _is_sum(self, axis: Any) -> bool:
        return isinstance(axis, str) and axis in self._translation.sums

    def _summed(self, axis: Any) -> list[Queue | Label]:
        """The coordinates of an axis, or of a tuple of them."""
        names = axis if isinstance(axis, tuple | list) and axis else [axis]
        sums = self._translation.sums
        names = [x for name in names for x in (sums[name] if self._is_sum(name) else [name])]
        coordinates = [self._coordinate(name) for name in names]
        if len(set(names)) < len(names):
            raise ValueError(f"a sum of axes must name each once, got {axis!r}")
        return coordinates

    def _numeric(self, axis: Any) -> list[Queue | Label]:
        """The same, if they must be numbers."""
        coordinates = self._summed(axis)
        for c in coordinates:
            if isinstance(c, Label) and np.isnan(c.numbers).any():
                raise ValueError(
                    f"{c.name} takes values that are not numbers, such as {c.labels[0]!r}"
                )
        return coordinates

    def _event(self, event: Any) -> Event:
        return Event(self._backend.space, self._translation.rule(event))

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
        if self._is_sum(axis):
            return self._backend.marginal_of_sum(self._summed(axis))
        return self._backend.marginal(self._coordinate(axis))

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
        values = self._backend.tails(coordinates, wanted)
        return np.clip(values[places].reshape(bounds.shape), 0, 1)[()]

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
        labels, masses = self._backend.outcomes([c for c in coordinates if isinstance(c, Label)])
        values, is_listed = mode_offsets(labels, len(masses)), len(labels) == len(coordinates)
        is_whole = not (values % 1).any()
        self._backend.doubt_levels(levels, is_listed=is_listed)
        if is_listed and (levels.max(initial=0) < 1 - 1e-6 or not is_whole):
            order = values.argsort()
            places = masses[order].cumsum().searchsorted(levels * (1 - 1e-13))
            found = values[order].take(places, mode="clip")
            found = found.astype(np.int64) if is_whole else found
        else:
            found = self._backend.inverse_tails(coordinates, np.asarray(1 - levels))
        return found if found.ndim else found.item()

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
        return self._backend.decay(self._numeric(axis))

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
        return self._backend.expect(Function(self._backend.space, self._translation.function(f)))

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
        return max(self._backend.expect(self._event(event)), 0.0)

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
        pi = copy.copy(self)
        pi._backend = self._backend.after(self._event(event))
        return pi

    @quiet_underflow
    def sample(self, n: int, seed: Any = None) -> list[Any]:
        """A list of independent states, each written like the start of the model.

        Parameters
        ----------
        n
            How many.
        seed
            Whatever `numpy.random.default_rng` takes. Without one, each call gives other states.

        Examples
        --------
        >>> import cqt
        >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
        >>> states = pi.sample(100_000, seed=0)
        >>> round(sum(second for first, second in states) / len(states), 1)
        2.0
        """
        count, rng = as_count(n, "n", 0), np.random.default_rng(seed)
        check_dense_size(count, 2 * len(self.axes) + 8, "this list of states")
        return list(map(self._translation.outer, self._backend.sample(count, rng))) if count else []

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
            figures = [float(means[k]), math.sqrt(variances[k]), self._chance_of_zero(c)]
            figures += self.quantile(c.name, list(levels.values())).tolist()
            for column, value in zip(table.values(), figures, strict=True):
                column[c.name] = value
        return table

    def _chance_of_zero(self, c: Queue | Label) -> float:
        if isinstance(c, Queue):
            return float(self._backend.grid([c], [c.indices([0])])[0])
        (label,), masses = self._backend.outcomes([c])
        return float(masses @ (label.numbers == 0))

    @quiet_underflow
    def mean(self, axis: str | tuple[str, ...] | None = None) -> Any:
        """The mean of a coordinate. It is NaN for a mode whose values are not numbers.

        Parameters
        ----------
        axis
            The name of a coordinate, or a tuple of names for their sum. The default gives an array
            of all means.
        """
        return self._backend.means() if axis is None else self._backend.mean(self._summed(axis))

    @quiet_underflow
    def covariance(self) -> Array:
        """The covariance matrix of all coordinates."""
        return self._backend.covariance()
