"""The two things that the function of a controlled model yields beside moves."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any


class Cost:
    """A cost per unit of time, or per step, for `optimal_policy`. A negative one is a reward.

    Parameters
    ----------
    rate
        A real number.

    Examples
    --------
    >>> from cqt.markov import Cost
    >>> Cost(2.5)
    Cost(2.5)
    """

    __slots__ = ("rate",)

    def __init__(self, rate: float) -> None:
        self.rate = rate

    def __repr__(self) -> str:
        return f"Cost({self.rate!r})"


class Choice:
    """A decision in one state, for `optimal_policy`. Just one of its options holds.

    Parameters
    ----------
    name
        Any hashable. The choices of a state have different names, and are made independently.
    options
        From the label of each option to its list of moves and costs, which may be empty. Where
        several are equally good, the first is taken.

    Examples
    --------
    >>> from cqt.markov import Choice, Cost
    >>> Choice("door", {"open": [(4, 0.9)], "shut": [Cost(9)]})
    Choice('door', {'open': [(4, 0.9)], 'shut': [Cost(9)]})
    """

    __slots__ = ("name", "options")

    def __init__(self, name: Hashable, options: Mapping[Any, Iterable[Any]]) -> None:
        self.name, self.options = name, options

    def __repr__(self) -> str:
        return f"Choice({self.name!r}, {self.options!r})"
