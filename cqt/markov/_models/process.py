"""What all models share: from the internal form to stability and the stationary distribution."""

import abc
from typing import Any

from cqt._inputs import as_real
from cqt._types import quiet_underflow
from cqt.markov._figures.backend import Backend
from cqt.markov._figures.distribution import Distribution
from cqt.markov._form.translation import PLAIN


class Process(abc.ABC):
    _is_discrete: bool
    # From the user's coordinates to those of the solvers.
    _translation = PLAIN
    # What another model must know of this one, to start from its distributions.
    _origin: Any = None

    @abc.abstractmethod
    def _is_stable(self) -> bool: ...

    @abc.abstractmethod
    def _stationary(self, rtol: float | None) -> Backend: ...

    def _distribution(self, solved: Backend) -> Distribution:
        return Distribution._of(solved, self._translation, self._origin)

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
            If the drifts cannot decide, and no solution can be found either.
        ValueError
            If the chain has several closed classes.
        """
        return self._is_stable()

    @quiet_underflow
    def stationary(self, *, rtol: float | None = None) -> Distribution:
        """The stationary distribution.

        Parameters
        ----------
        rtol
            The relative accuracy that is asked of the means, and then of tails and `expect`. By
            default it is 1e-9 for one or two unbounded queues, 1e-8 for three, and 1e-6 for more.

        Raises
        ------
        UnstableModelError
            If there is none. The message says which queue grows, and how fast.
        ValueError
            If the chain has several closed classes.
        ConvergenceError
            If no method succeeds. The message says what was tried.
        """
        if rtol is not None and not 1e-14 <= (rtol := as_real(rtol, "rtol")) <= 0.1:
            raise ValueError(f"rtol must lie between 1e-14 and 0.1, got {rtol:g}")
        return self._distribution(self._stationary(rtol))
