"""The interface of a stage."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._types import Array
from cqt.markov._form.layout import Layout
from cqt.markov._solving.solution import Solution


class Stage(abc.ABC):
    """A finite stand-in for a chain in time.

    A *row* has the `inner` coordinates, then the probability of the goal, then what has been lost.
    """

    @property
    @abc.abstractmethod
    def inner(self) -> int: ...

    @property
    @abc.abstractmethod
    def mass(self) -> Array:
        """A row times this is its total probability."""

    @property
    @abc.abstractmethod
    def method(self) -> str:
        """What the user is told of the latest `at`."""

    @property
    def is_exact(self) -> bool:
        """Whether the latest `at` has given each probability accurate relative to itself."""
        return False

    @abc.abstractmethod
    def at(self, times: Sequence[float], small: float, *, is_exact: bool = False) -> Array:
        """A row for each time. Ways there that are less likely than `small` may be left out."""

    @abc.abstractmethod
    def occupations(self) -> Array:
        """start (-Q)⁻¹; then that row, scaled to a mass of 1, times (-Q)⁻¹; and perhaps more."""

    @abc.abstractmethod
    def solution(self, row: Array) -> tuple[Solution, Layout]: ...

    @abc.abstractmethod
    def error(self, row: Array, change: float) -> float:
        """Of any probability. `change` is the difference from a rougher stage, if there is one."""

    def losses(self, row: Array) -> Array:
        return np.abs(row[self.inner + 1 :])

    @property
    def has_traps(self) -> bool:
        """Whether the start leads to states from which there is no way out."""
        return False

    def with_wells(self) -> Any:
        """A `Region` with every place where the chain may stay long, if there can be such."""
        return None
