"""A user's function of the state, called with its answers checked."""

import contextlib
import functools
import itertools
import math
import numbers
import reprlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cqt._types import Array
from cqt.markov._form.space import Space, State, failure
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._reading.rule import CheckedRule, Known

# So many states of each batch show whether NumPy's integers have wrapped around.
_COMPARED = 16


class Function:
    """A function whose mean is asked."""

    # What messages call it.
    what = "f"
    # The time of a call, in calls of a plain function.
    cost = 1

    def __init__(self, space: Space, f: Any) -> None:
        if not callable(f):
            raise TypeError(f"{self.what} must be a function of the state, got {f!r}")
        self._f, self._space = f, space

    @functools.cached_property
    def inspector(self) -> Inspector:
        return Inspector(self._f)

    def _unchecked(self, states: list[State]) -> Iterator[Any]:
        return itertools.starmap(self._f, states)

    def _results(self, state: State) -> Iterable[Any]:
        """The numbers that it gives, as they come."""
        return [self._f(*state)]

    @np.errstate(all="ignore")  # far states may overflow, and likely ones get an error
    def values(self, states: list[State], matters: Callable[[int], bool] | None = None) -> Array:
        """NaN where the function fails. That is an error if the state at that index `matters`."""
        values = self._all_at_once(states)
        if values is None:
            values = np.full(len(states), math.nan)
            for k, state in enumerate(states):
                try:
                    values[k] = self._number(state)
                except (TypeError, ValueError):
                    if matters and matters(k):
                        raise
        known = np.flatnonzero(~np.isnan(values))
        compared = known[:: -(len(known) // _COMPARED + 1)].tolist()
        if any(self._unwrapped(states[k], values[k]) != values[k] for k in compared):
            values[known] = [self._unwrapped(states[k], values[k]) for k in known.tolist()]
        return values

    def _all_at_once(self, states: list[State]) -> Array | None:
        with contextlib.suppress(Exception):
            values = np.array(list(self._unchecked(states)))
            if values.dtype.kind in "biuf" and values.ndim == 1 and np.isfinite(values).all():
                return values.astype(float)
        return None

    def _unwrapped(self, state: State, value: float) -> float:
        """NumPy's integers wrap around in silence. Where they have, floats give another value."""
        if not any(isinstance(x, np.number) for x in self._results(state)):
            return value
        floats = [float(x) if k in self._space.queues else x for k, x in enumerate(state)]
        try:
            other = self._number(tuple(floats))
        except (TypeError, ValueError):  # an index, say, must be whole
            return value
        return value if math.isclose(other, value, rel_tol=1e-6, abs_tol=1e-6) else other

    def _number(self, state: State) -> float:
        space = self._space
        try:
            value = self._f(*state)
        except Exception as error:
            raise failure(self.what, space, state, error) from error
        value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
        is_real = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
        if not (is_real and abs(value) < 1e308):
            raise (ValueError if is_real else TypeError)(
                f"in the state {space.describe(state)}, {self.what} returned "
                f"{reprlib.repr(value)}, which is not a finite real number"
            )
        return float(value)


class Event(Function):
    """A function that gives next states and their rates. Its value is the sum of the rates."""

    what = "the event"
    cost = 5

    def __init__(self, space: Space, f: Any, known: Known | None = None) -> None:
        """Some moves of a `known` model settle where it does, and hide no huge rates."""
        super().__init__(space, f)
        self.known = known
        self.rule = CheckedRule(f, space, self.what, is_discrete=False)

    @functools.cached_property
    def inspector(self) -> Inspector:
        return Inspector() if self.known else Inspector(self._f)

    def _unchecked(self, states: list[State]) -> Iterator[Any]:
        return map(self.rule.total, states)

    def _results(self, state: State) -> Iterable[Any]:
        result = self._f(*state)
        if isinstance(result, Mapping):
            return result.values()
        return [] if result is None else [rate for _, rate in result]

    def _number(self, state: State) -> float:
        return self.rule.total(state)
