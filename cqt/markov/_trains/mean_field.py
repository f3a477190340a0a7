"""Rough marginals of a chain, as if its stations were independent.

A *station* is a queue with the modes that concern it most. Each is solved in turn, with the rates
averaged over all the others. That is exact for a Jackson network, and keeps the flows right in any.
"""

import functools
import math

import numpy as np

from cqt._basis import Move, Sums
from cqt._types import Array
from cqt.markov._form.factored import FactoredChain
from cqt.markov._trains.charts import Chart, Profile, Tilt, generator_terms

# One wide basis serves every load, since the first moments are among its test functions.
_EXCESS = 8.0
_TILT = Tilt(0.5, 1)
_POLES = 12
# A station is solved densely, so it takes no more modes than this.
_MOST_MODES = 40
# After so many rounds, the steps are damped.
_UNDAMPED = 20
_MOST_ROUNDS = 80
# The rounds end when no probability changes by more. A guess needs no more digits.
_SETTLED = 3e-4


class _Station:
    def __init__(self, axes: list[int], charts: list[Chart], moves: Array) -> None:
        self.axes, self._charts = axes, charts
        distinct, index = np.unique(moves[:, axes], axis=0, return_inverse=True)
        self._index, self._mass = index.ravel(), _product([chart.mass for chart in charts])
        self._matrices = np.array(
            [
                _product(
                    [chart.matrix(Move(*move)) for chart, move in zip(charts, own, strict=True)]
                )
                for own in distinct.tolist()
            ]
        )

    def solved(self, rates: Array) -> Array:
        """Returns the probability that each term applies here."""
        A = np.tensordot(np.bincount(self._index, rates), self._matrices, 1)
        # A slight pull to the first state settles a mode that nothing moves yet.
        first = np.eye(len(A))[0] / self._mass[0]
        self._x = np.linalg.solve(1e-11 * np.eye(len(A)) + np.outer(first, self._mass) - A, first)
        return np.clip(self._matrices @ self._x @ self._mass, 0, 1)[self._index]

    def profiles(self, is_phase: Array) -> dict[int, Profile]:
        found = {}
        for axis, own in zip(self.axes, self._charts, strict=True):
            rows = [np.eye(x.size) if x is own else x.mass for x in self._charts]
            found[axis] = own.profile(_product(rows) @ self._x)
            if (queue := self._charts[0]).is_endless and is_phase[axis]:
                # A phase of service must be scaled as it is while its queue is long.
                rows[0] = queue.sums(Sums.of(1, [queue.head]))[0]
                masses = np.abs(own.mass * (_product(rows) @ self._x)) + 1e-100
                found[axis] = Profile(np.maximum(masses / masses.sum(), found[axis].masses / 5))
        return found


def _product(factors: list[Array]) -> Array:
    return functools.reduce(np.kron, factors)


def _stations(factored: FactoredChain) -> list[list[int]]:
    involved, count = factored.involved, factored.queues
    links = involved.T * factored.rates @ involved
    # A mode that cannot occur with some length of a queue belongs to that queue.
    links += factored.ties * links.max()
    stations = [[k] for k in range(count)]
    for mode in range(count, factored.chain.axes):
        station = stations[links[:count, mode].argmax()]
        if math.prod(factored.sizes[k] for k in [*station[1:], mode]) > _MOST_MODES:
            stations.append(station := [])
        station.append(mode)
    return stations


def mean_field(factored: FactoredChain) -> list[Profile]:
    """For each factor. A queue that seems overloaded has an infinite excess."""
    charts = []
    for size, head in zip(factored.sizes, factored.heads, strict=True):
        masses = np.append(np.ones(head), [1 + _EXCESS] * (size == math.inf))
        charts.append(Chart.of(Profile(masses, _EXCESS * (size == math.inf)), _TILT, _POLES))
    moves, rates = generator_terms(factored)
    stations = [_Station(axes, [charts[k] for k in axes], moves) for axes in _stations(factored)]
    # At first each station is mostly empty, and every term has a chance.
    shares = np.array([np.where(moves[:, x.axes, 0].any(axis=1), 0.05, 1) for x in stations])
    for count in range(_MOST_ROUNDS):
        before = shares.copy()
        for k, station in enumerate(stations):
            shares[k] = 1
            shares[k] = station.solved(rates * shares.prod(axis=0))
        if np.abs(shares - before).max() < _SETTLED:
            break
        if count >= _UNDAMPED:  # a control loop can swing for ever
            shares = before + (shares - before) / (2 + (count - _UNDAMPED) / 4)
    is_phase = factored.tied_queues == 1
    found = {axis: x for station in stations for axis, x in station.profiles(is_phase).items()}
    return [found[axis] for axis in range(len(charts))]
