"""A user's function of the state, called with its answers checked."""

import contextlib
import itertools
import math
import numbers
import reprlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cqt._types import Array
from cqt.markov._form.space import Space, State, failure
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._reading.rule import CheckedRule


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
        self.inspector = Inspector(f)

    def _unchecked(self, states: list[State]) -> Iterator[Any]:
        return itertools.starmap(self._f, states)

    @np.errstate(all="ignore")  # far states may overflow, and likely ones get an error
    def values(self, states: list[State], matters: Callable[[int], bool] | None = None) -> Array:
        """NaN where the function fails. That is an error if the state at that index `matters`."""
        with contextlib.suppress(Exception):
            values = np.array(list(self._unchecked(states)))
            if values.dtype.kind in "biuf" and values.ndim == 1 and np.isfinite(values).all():
                return values.astype(float)
        values = np.full(len(states), math.nan)
        for k, state in enumerate(states):
            try:
                values[k] = self._number(state)
            except (TypeError, ValueError):
                if matters and matters(k):
                    raise
        return values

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

    def __init__(self, space: Space, f: Any) -> None:
        super().__init__(space, f)
        self.rule = CheckedRule(f, space, self.what, is_discrete=False)

    def _unchecked(self, states: list[State]) -> Iterator[Any]:
        return map(self.rule.total, states)

    def _number(self, state: State) -> float:
        return self.rule.total(state)
