"""About how likely a state can be, far beyond the states that a solution resolves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt._basis import Sums
from cqt._types import Array
from cqt.markov._form.knots import Knots, continued_knots
from cqt.markov._solving.solution import Solution


class Envelope:
    """A state is at most as likely as the tail of any of its queues."""

    def __init__(self, knots: Sequence[Knots]) -> None:
        self.knots = list(knots)

    def logs(self, places: Any) -> Array:
        """Of the tails at these places; the first index is the queue."""
        logs = [np.interp(x, *knots) for x, knots in zip(places, self.knots, strict=True)]
        return np.reshape(logs, np.shape(places))

    def bounds(self, places: Any) -> Any:
        return np.exp(self.logs(places).min(axis=0, initial=0))

    def place(self, k: int, logs: Array | float) -> Array:
        places, known = self.knots[k]
        return np.ceil(np.interp(np.negative(logs), -known, places)).astype(np.int64)

    def sharpened(self, solution: Solution, legible: float) -> "Envelope":
        knots = [knots_of_queue(solution, axis, legible) for axis in range(solution.axes)]
        return Envelope([*knots, *self.knots[len(knots) :]])


class Gap(NamedTuple):
    """What a sum misses: all beyond its `reaches`, and a probability of `small` anywhere.

    States beyond the `tops` of the queues that are cut are left to a wider cut.
    """

    envelope: Envelope
    small: float
    reaches: Sequence[int]
    tops: Mapping[int, int]

    def probabilities(self, lows: Array, highs: Array) -> Array:
        """The most that is missed in each of these boxes; the first index is the queue."""
        missed = np.full(lows.shape[1], self.small, float)
        for k, reach in enumerate(self.reaches):
            tail = math.exp(np.interp(reach, *self.envelope.knots[k]))
            missed = np.maximum(missed, tail * (highs[k] >= reach))
        for k, top in self.tops.items():
            missed *= lows[k] <= top
        return np.minimum(missed, self.envelope.bounds(lows))


def knots_of_queue(solution: Solution, axis: int, legible: float) -> Knots:
    """The solution is believed down to a tail of `legible`."""
    grid = np.unique(np.geomspace(1, solution.reach(axis, legible), 100).astype(np.int64))
    tails = np.maximum.accumulate(np.abs(solution.along(axis, Sums.of(1, grid)))[::-1])[::-1]
    return continued_knots(np.append(0, grid), np.append(1, tails), legible)
