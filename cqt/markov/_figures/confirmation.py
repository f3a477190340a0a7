"""A figure of a train stands when two solves agree on it. Small ones need tilts of their own."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from cqt._errors import QTError
from cqt.markov._figures.quantiles import inverse_tail
from cqt.markov._form.chain import Chain
from cqt.markov._form.factored import Coding
from cqt.markov._trains.solution import TrainSolution
from cqt.markov._trains.solves import TAIL_POWERS, Trains

Pair = tuple[TrainSolution, TrainSolution]

# Under this, the bases of the first two solves are too much alike to confirm a tail.
_PLAIN = 3e-6
# The decay of a tail is read between these levels.
_LEVELS = np.array([1e-3, 1e-5])
# The operations that may be spent on one tail.
_ALLOWANCE = 3e12
# Sweeps do not reach a tolerance under this.
_LEAST_TOLERANCE = 1e-11


class Solves:
    """The stationary `pair`, the better first, as seen just after these `events`."""

    def __init__(
        self, trains: Trains, pair: Pair, events: Sequence[tuple[Chain, Coding]] = ()
    ) -> None:
        self._trains, self._stationary, self._events = trains, pair, events
        self.pair = self._viewed(pair[0]), self._viewed(pair[1])
        self._tilted: dict[tuple[int, ...], tuple[float, Pair]] = {}

    def after(self, event: Chain, coding: Coding) -> Solves:
        return Solves(self._trains, self._stationary, [*self._events, (event, coding)])

    def _viewed(self, solution: TrainSolution) -> TrainSolution:
        for event, coding in self._events:
            solution = solution.pushed(event, [len(x.values) for x in coding.factors])
        return solution

    def pairs(self, queues: Sequence[int], depth: float, agreement: float) -> Iterator[Pair]:
        """Ever better for the sum of these queues, out to where its tail is `depth`."""
        key, start = tuple(sorted(queues)), self._stationary[0]
        is_endless = any(start.chart(k).is_endless for k in key)
        if depth >= _PLAIN or not is_endless:
            yield self.pair
        if key in self._tilted and depth > self._tilted[key][0] / 10:
            yield self._tilted[key][1]
        tolerance = min(4 * agreement * depth ** (1 - TAIL_POWERS[0]), 1e-5)
        if tolerance < _LEAST_TOLERANCE or not is_endless:
            return
        near, far = inverse_tail(
            lambda n: start.at_least(dict.fromkeys(key), n + 1),
            _LEVELS,
            0,
            start.means[list(key)].sum(),
        )
        tails = start.at_least(dict.fromkeys(key), np.array([near, far + 1]))
        decay = (abs(tails[1]) / tails[0]) ** (1 / (far + 1 - near))
        solves = self._trains.with_allowance(_ALLOWANCE).tilted(
            start, key, max(decay, 0.02), tolerance
        )
        with contextlib.suppress(QTError):
            for rougher, solution in itertools.pairwise(map(self._viewed, solves)):
                self._tilted[key] = depth, (solution, rougher)
                yield solution, rougher
