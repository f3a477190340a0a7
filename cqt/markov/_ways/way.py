"""The interface of a way."""

from __future__ import annotations

import abc
from typing import NamedTuple

from cqt._options import current
from cqt.markov._figures.backend import Backend
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._reading.reading import Reading
from cqt.markov._ways.diagnosis import Diagnosis

# The relative accuracy of the means over the tolerance, by the number of queues up to four.
_GOALS = (1e5, 1e5, 1e5, 1e6, 1e8)
# A way that costs up to this is asked for one figure that another cannot give. It is some seconds.
AFFORDABLE = 8e11


class Pause(NamedTuple):
    """The way has stopped, since it would need more than its budget."""

    reason: str
    cure: str = ""  # what the user can do, if no budget is enough


class Makeshift(NamedTuple):
    """A result that has missed its goal. It stands, with these warnings, if no way does better."""

    solved: Backend
    doubts: list[str]


class Way(abc.ABC):
    """One method of solving a model to one accuracy. It goes on where it last stopped."""

    # What an error says was tried.
    name: str

    def __init__(self, diagnosis: Diagnosis, rtol: float | None) -> None:
        self._diagnosis, self._space, self._rtol = diagnosis, diagnosis.source.space, rtol
        usual = _GOALS[min(len(self._space.queues), len(_GOALS) - 1)]
        # The relative accuracy that is asked of the means.
        self._goal = rtol or min(max(current().tol, 1e-14) * usual, 0.1)

    @property
    def _reading(self) -> Reading:
        return self._diagnosis.reading

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """The least budget that is worth a turn; infinite if the way does not suit the model."""

    @abc.abstractmethod
    def advance(self, budget: float) -> Backend | Pause | Makeshift:
        """Raises `ConvergenceError` or `SizeLimitError` if no larger budget would help."""

    def widened(self, edge: float, aim: float) -> tuple[GridBackend, float] | None:
        """As a `Wider`. A way that leaves out nothing has none."""
        return None
