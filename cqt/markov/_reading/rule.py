"""A user's transition function, called with every answer checked."""

import inspect
import math
import numbers
import reprlib
from collections.abc import Callable, Mapping, Sequence
from types import GeneratorType
from typing import Any, TypeAlias

import numpy as np

from cqt.markov._inspection.mentions import Hints

State: TypeAlias = tuple[Any, ...]
# The next states and their rates, all positive.
Row: TypeAlias = dict[State, float]
Rule: TypeAlias = Callable[[State], Row]

_PLAIN = float, int, bool
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def coordinate_names(function: Any, count: int) -> tuple[str, ...]:
    """The names of the first parameters. Any further ones need defaults."""
    if not callable(function):
        raise TypeError(f"transitions must be a function of the state, got {function!r}")
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind in _POSITIONAL]
    names, least = [p.name for p in named], sum(p.default is p.empty for p in named)
    for p in parameters:
        if p.kind is p.VAR_POSITIONAL:
            names += [f"{p.name}{k}" for k in range(count - len(names))]
    if not (least <= count <= len(names) and count):
        raise ValueError(
            f"start has {count} coordinates, but the function takes ({', '.join(names)})"
        )
    return tuple(names[:count])


class Space:
    """The coordinates of a state: their names, and the places of the unbounded ones.

    `hints` tell which states the user's functions may single out.
    """

    def __init__(
        self, names: Sequence[str], queues: Sequence[int], hints: Hints | None = None
    ) -> None:
        self.names, self.queues, self.hints = tuple(names), tuple(queues), hints or Hints()
        self.others = tuple(k for k in range(len(names)) if k not in queues)

    def describe(self, state: State) -> str:
        pairs = zip(self.names, state, strict=True)
        return f"({', '.join(f'{name}={reprlib.repr(x)}' for name, x in pairs)})"

    def state(self, value: Any) -> State:
        """The value as a clean state. The error is a phrase that continues a description of it."""
        is_sequence = isinstance(value, tuple | list) or (
            isinstance(value, np.ndarray) and value.ndim
        )
        if len(self.names) == 1 and not (is_sequence and len(value) == 1):
            value = (value,)
        elif not is_sequence or len(value) != len(self.names):
            raise ValueError(f"is not a tuple of the {len(self.names)} coordinates {self.names}")
        state = [x.item() if isinstance(x, np.generic) else x for x in value]
        for k in self.queues:
            x = state[k]
            if not (isinstance(x, numbers.Real) and math.isfinite(x) and x == math.floor(x)):
                raise ValueError(f"has {self.names[k]} = {x!r}, but a queue is a whole number")
            if x < 0:
                raise ValueError(f"has {self.names[k]} = {x}, but a queue cannot be below zero")
            state[k] = math.floor(x)
        try:
            hash(tuple(state))
        except TypeError:
            raise ValueError("has a mode that is not hashable; use a tuple for a list") from None
        return tuple(state)

    def start(self, value: Any) -> State:
        try:
            return self.state(value)
        except ValueError as error:
            raise ValueError(f"the start {value!r} {error}") from None


class CheckedRule:
    """Rates to one state are added up, and zero rates dropped before their states are looked at."""

    def __init__(self, function: Any, space: Space, what: str, *, is_discrete: bool) -> None:
        if not callable(function):
            raise TypeError(f"{what} must be a function of the state, got {function!r}")
        self._function, self._space, self._what = function, space, what
        self._is_discrete = is_discrete

    def __call__(self, state: State) -> Row:
        try:
            result = self._function(*state)
            is_mapping = type(result) is not GeneratorType and isinstance(result, Mapping)
            pairs = result.items() if is_mapping else () if result is None else result
            pairs = list(pairs) if hasattr(pairs, "__iter__") else None
        except Exception as error:
            raise failure(self._what, self._space, state, error) from error
        if pairs is None:
            raise TypeError(f"{self._at(state)} returned {result!r}, not (state, rate) pairs")
        row: Row = {}
        count, queues = len(state), self._space.queues
        for pair in pairs:
            # Nearly every pair is in order, and this is the inner loop of all probing.
            try:
                target, rate = pair
                if type(rate) in _PLAIN and type(target) is tuple and len(target) == count:
                    if rate == 0:
                        continue
                    for k in queues:
                        if type(x := target[k]) is not int or x < 0:
                            break
                    else:
                        if 0 < rate < math.inf:
                            row[target] = row.get(target, 0.0) + rate
                            continue
            except (TypeError, ValueError):
                pass
            target, rate = self._cleaned(state, pair)
            if rate:
                row[target] = row.get(target, 0.0) + rate
        if self._is_discrete and (total := sum(row.values())) > 1 + 1e-12:
            raise ValueError(
                f"{self._at(state)} gives probabilities that sum to {total:.15g}, which is over 1: "
                f"{reprlib.repr(row)}"
            )
        return row

    def _at(self, state: State) -> str:
        return f"in the state {self._space.describe(state)}, {self._what}"

    def _cleaned(self, state: State, pair: Any) -> tuple[State, float]:
        where = f"{self._at(state)} gives {reprlib.repr(pair)}"
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"{where}, which is not a pair (state, rate)")
        target, rate = pair
        rate = rate.item() if isinstance(rate, np.ndarray | np.generic) and rate.ndim == 0 else rate
        word = "probability" if self._is_discrete else "rate"
        if not isinstance(rate, numbers.Number) or isinstance(rate, complex):
            raise TypeError(f"{where}, whose {word} is not a real number")
        rate = float(rate)  # type: ignore[arg-type]
        if not 0 <= rate < math.inf:
            kind = "NaN" if math.isnan(rate) else "negative" if rate < 0 else "infinite"
            raise ValueError(f"{where}, whose {word} is {kind}")
        try:
            return self._space.state(target) if rate else state, rate
        except ValueError as error:
            raise ValueError(f"{where}, whose next state {error}") from None


def failure(what: str, space: Space, state: State, error: Exception) -> ValueError:
    return ValueError(
        f"in the state {space.describe(state)}, {what} raised {type(error).__name__}: {error}"
    )
