"""What all models share: from the internal form to stability and the stationary distribution."""

import abc
import functools

from cqt._types import quiet_underflow
from cqt.markov._figures.distribution import Distribution
from cqt.markov._solving.verdict import Verdict


class Process(abc.ABC):
    _is_discrete: bool

    @abc.abstractmethod
    def _judged(self) -> Verdict: ...

    @functools.cached_property
    def _verdict(self) -> Verdict:
        return self._judged()

    @abc.abstractmethod
    def _stationary(self) -> Distribution: ...

    @property
    def _unit(self) -> str:
        return "step" if self._is_discrete else "unit of time"

    @property
    def _time(self) -> str:
        return "discrete time" if self._is_discrete else "continuous time"

    @quiet_underflow
    def is_stable(self) -> bool:
        """Whether the chain has a stationary distribution, decided from its mean drifts.

        Raises
        ------
        ConvergenceError
            If the drifts cannot decide.
        ValueError
            If the chain has several closed classes.
        """
        return self._verdict.is_stable

    @quiet_underflow
    def stationary(self) -> Distribution:
        """The stationary distribution.

        Raises
        ------
        UnstableModelError
            If there is none. The message says which queue grows, and how fast.
        ValueError
            If the chain has several closed classes.
        ConvergenceError
            If the drifts cannot decide, or if no method succeeds. The message says what was tried.
        """
        self._verdict.require()
        return self._stationary()
