"""States as the user's functions see them."""

import math
import numbers
import reprlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

State: TypeAlias = tuple[Any, ...]
# The next states and their rates, all positive.
Row: TypeAlias = dict[State, float]
Rule: TypeAlias = Callable[[State], Row]


class Space:
    """The coordinates of a state: their names, and the places of the queues."""

    def __init__(self, names: Sequence[str], queues: Sequence[int]) -> None:
        self.names, self.queues = tuple(names), tuple(queues)
        self.others = tuple(k for k in range(len(names)) if k not in queues)

    def mode(self, state: State) -> State:
        """All of the state but its queues."""
        return tuple([state[k] for k in self.others])

    def named(self, places: Iterable[int]) -> str:
        return " and ".join(self.names[k] for k in places)

    def lengths(self, point: Iterable[float]) -> str:
        pairs = zip(self.queues, point, strict=True)
        return f"({', '.join(f'{self.names[k]}={x:.0f}' for k, x in pairs)})"

    def describe(self, state: State) -> str:
        pairs = zip(self.names, state, strict=True)
        return f"({', '.join(f'{name}={reprlib.repr(x)}' for name, x in pairs)})"

    def state(self, value: Any) -> State:
        """The value as a clean state. The error is a phrase that continues a description of it."""
        value = value.tolist() if isinstance(value, np.ndarray) else value
        is_sequence = isinstance(value, tuple | list)
        if len(self.names) == 1 and not (is_sequence and len(value) == 1):
            value = (value,)
        elif not is_sequence or len(value) != len(self.names):
            raise ValueError(f"is not a tuple of the {len(self.names)} coordinates {self.names}")
        state = [x.item() if isinstance(x, np.generic) else x for x in value]
        for k in self.queues:
            x = state[k]
            if not (type(x) is int or (isinstance(x, numbers.Real) and x % 1 == 0)):
                raise ValueError(f"has {self.names[k]} = {x!r}, but a queue is a whole number")
            if x < 0:
                raise ValueError(
                    f"has {self.names[k]} = {x}, but a queue cannot be below zero; a count that "
                    "can be belongs in signed="
                )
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


def replaced(state: State, place: int, value: Any) -> State:
    return (*state[:place], value, *state[place + 1 :])


def failure(what: str, space: Space, state: State, error: Exception) -> ValueError:
    return ValueError(
        f"in the state {space.describe(state)}, {what} raised {type(error).__name__}: {error}"
    )
