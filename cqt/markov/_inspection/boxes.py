"""Boxes of states, and what can be said of a function on one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

# Takes a number for each variable to a state.
Builder: TypeAlias = Callable[[list[Any]], tuple[Any, ...]]

# A variable that cannot be followed is tried value by value if it has no more than these.
_NARROW = 32


class Box(NamedTuple):
    """Both ends are included."""

    build: Builder
    lows: list[int]
    highs: list[int]

    def halves(self, variables: Sequence[int], cut: int | None) -> tuple["Box", "Box"]:
        """At the cut, or else across the variable whose ends differ by the largest factor."""
        k = max(variables, key=lambda k: (self.highs[k] + 1) / (self.lows[k] + 1))
        cut = (self.lows[k] + self.highs[k] + 1) // 2 if cut is None else cut
        lower, upper = [*self.highs], [*self.lows]
        lower[k], upper[k] = cut - 1, cut
        return Box(self.build, self.lows, lower), Box(self.build, upper, self.highs)

    @property
    def variables(self) -> list[int]:
        return [k for k, low in enumerate(self.lows) if low < self.highs[k]]

    @property
    def narrow(self) -> list[int]:
        return [k for k in self.variables if self.highs[k] - self.lows[k] < _NARROW]


class Survey(NamedTuple):
    """The function's size on a box. Splitting it along the `variables` may lower the ceiling."""

    ceiling: float  # infinite if nothing is known before a split
    first: float  # at the nearest state; 0 where the function fails
    variables: Sequence[int] = ()
    cut: int | None = None
    is_opaque: bool = False  # whether the ceiling leaves out calls that could not be followed


class Undecided(BaseException):
    """The box must be split along one of these variables. No `except Exception` swallows this.

    If there is only one, the answer may be known to stay the same from `cut` on.
    """

    def __init__(self, variables: Sequence[int], cut: int | None = None) -> None:
        self.variables, self.cut = variables, cut
