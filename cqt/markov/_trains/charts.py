"""A basis for each factor of a chain, and the generator in those bases.

A train is accurate in the 2-norm of its coordinates. So each probability is divided by a power of
its marginals, the *tilt*, and unlikely states count for more. With the power 1/2, a reversible
network has a symmetric generator. Queues that are long together need less.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cqt._basis import ENDLESS, Move, Plain, Rational, Sums, graded_poles
from cqt._train.arithmetic import Train, sum_of_products
from cqt._types import Array
from cqt.markov._form.chain import Chain
from cqt.markov._form.factored import FactoredChain

# The lowest pole.
_LOWEST = -0.25
# The same where customers come in groups, so that probabilities alternate.
_LOWEST_FOR_RIPPLES = -0.6
# Each ripple after the first takes so many poles at 0.
_ZEROS = 5
# The distance of the highest pole from 1, over that of the tilted queue's decay.
_MARGIN = 0.45
# The power of the tilt applies to a ratio of neighbouring probabilities up to this.
_STEEPEST = 1e3
# Two wells are so many times as likely as a state between them.
_VALLEY = 1e6
# A peak under this is noise.
_LEAST_PEAK = 1e-9
# The user's own order of the factors stands, unless another has less than this share of its cost.
_WORTHWHILE = 0.85
# Smaller masses of a queue are too rough to scale by.
_NOISE = 1e-10
# A rarer value of a mode is scaled as if it had this mass, or its noise would be blown up.
_RAREST_MODE = 1e-8
# Every mass gets this on top, so that ratios exist.
_LEAST_MASS = 1e-200
# No tail is taken to be shorter, since the poles would crowd at 0.
_LEAST_EXCESS = 0.2


class Profile(NamedTuple):
    """A rough marginal."""

    # Of each value. For a queue without end, the last is that of all from its head on.
    masses: Array
    excess: float = 0.0  # the mean length beyond the head, given that it is reached

    @property
    def has_valley(self) -> bool:
        p = self.masses
        peaks = np.minimum(np.maximum.accumulate(p), np.maximum.accumulate(p[::-1])[::-1])
        return bool((peaks > np.maximum(_VALLEY * p, _LEAST_PEAK)).any())

    @property
    def mean(self) -> float:
        return float(self.masses @ np.arange(len(self.masses)) + self.masses[-1] * self.excess)


class Tilt(NamedTuple):
    power: float
    stretch: float  # the tail is taken to be that of a queue with so many times the mean excess
    more: int = 0  # poles, for a far tail


class Chart:
    """The coordinates of one factor: those of a `basis`, each over its own scale."""

    def __init__(self, basis: Plain | Rational, scales: Array, head: int, poles: Array) -> None:
        self.basis, self.scales, self.head, self._poles = basis, scales, head, poles
        self.size, self.mass = basis.size, basis.mass * scales
        self.is_endless = isinstance(basis, Rational)

    @staticmethod
    def of(profile: Profile, tilt: Tilt, poles: int, ripples: int = 0) -> Chart:
        """Customers who come in groups leave `ripples`, which need poles at 0 and below."""
        (masses, excess), power, poles = profile, tilt.power, poles + tilt.more
        if not excess:
            scales = np.maximum(masses, _RAREST_MODE) ** max(power, 0.5)
            return Chart(Plain(len(masses)), scales, len(masses), np.zeros(0))
        head, decay = len(masses) - 1, 1 / (1 + 1 / (tilt.stretch * excess))
        weight = decay**power
        lowest, count = (_LOWEST_FOR_RIPPLES, poles) if ripples else (_LOWEST, poles - 3)
        spread = graded_poles(lowest, _MARGIN * (1 - decay / weight), count)
        # With the weight as a triple pole, all quadratic polynomials are test functions.
        own = np.concatenate([[weight, weight], np.zeros(_ZEROS * max(ripples - 1, 0)), spread])
        basis = Rational(own, head, 1, 1 / weight)
        masses = masses + _NOISE * masses.max()
        ratios = np.append(masses[1:-1], masses[-1] / (1 + excess)) / masses[:-1]
        scales = np.ones(basis.size)
        # A very fast server keeps its queue empty. Only the root of such a fall evens out its rate.
        plunges = np.minimum(ratios * _STEEPEST, 1) ** 0.5
        steps = weight / np.clip(ratios, 1 / _STEEPEST, _STEEPEST) ** power / plunges
        scales[:head] = steps[::-1].cumprod()[::-1]
        return Chart(basis, scales / np.linalg.norm(basis.mass * scales), head, own)

    def with_head(self, head: int) -> Chart:
        """It holds all that this one does, and more of the first states on their own."""
        if not isinstance(self.basis, Rational):
            scales = np.pad(self.scales, (0, max(head - self.size, 0)), "edge")
            return Chart(Plain(len(scales)), scales, len(scales), self._poles)
        scales = np.pad(self.scales, (0, max(head - self.head, 0)), "edge")
        head = max(head, self.head)
        return Chart(Rational(self._poles, head, 1, self.basis.tilt), scales, head, self._poles)

    def matrix(self, move: Move) -> Array:
        """It acts on columns."""
        rows, columns, block = self.basis.action(move)
        M = np.zeros((self.size, self.size))
        M[rows, columns] = block
        return M.T * self.scales / self.scales[:, None]

    def sums(self, wanted: Sums) -> Array:
        """A row for each."""
        return self.basis.sums(np.diag(self.scales), wanted)

    def between(self, starts: Array, stops: Array) -> Array:
        """A row for the mass of each range. They begin within the head, and end there or never."""
        index = np.arange(self.size)
        return self.mass * ((starts[:, None] <= index) & (index < stops[:, None]))

    @functools.cached_property
    def moments(self) -> Array:
        """The mass, the mean and that of x (x - 1) / 2."""
        return self.sums(Sums(np.arange(1, 4), np.arange(3)))

    def on_grid(self, count: int) -> Array:
        """A row for each of the first states. The last takes in all beyond it."""
        return self.sums(Sums(np.arange(1, count + 1) // count, np.arange(count)))

    def running(self, tails: Array, core: Array) -> Array:
        """Row k of `tails` belongs to a sum of at least k. The same with this queue added."""
        down = self.matrix(Move(1, ENDLESS, -1, False))
        flat, result = core.reshape(len(core), -1), np.empty((len(tails), core.shape[2]))
        # Under 0, the tail is the same as at 0.
        state = np.linalg.solve(np.eye(self.size) - down, (tails[0] @ flat).reshape(self.size, -1))
        for k, row in enumerate(tails):
            state = down @ state + (row @ flat).reshape(self.size, -1)
            result[k] = state[0]
        return result * self.scales[0]

    def profile(self, coordinates: Array) -> Profile:
        """The excess is infinite where these make no sense as a queue that settles."""
        masses = np.abs(self.mass * coordinates)[: self.head] + _LEAST_MASS
        if not self.is_endless:
            return Profile(masses)
        wanted = Sums(np.array([1, 2]), self.head + np.arange(2))
        tail, excess = self.sums(wanted) @ coordinates
        is_sound = tail < 1 and excess / (tail or 1) > -1
        excess = max(excess / (tail or 1), _LEAST_EXCESS) if is_sound else math.inf
        return Profile(np.append(masses, abs(tail) + _LEAST_MASS), excess)

    def coordinates(self, profile: Profile) -> Array:
        """Of these masses, with a geometric tail."""
        masses, excess = profile
        x = np.pad(masses, (0, self.size - len(masses)))
        if isinstance(basis := self.basis, Rational):
            x *= basis.tilt ** np.minimum(np.arange(self.size), self.head)
            # The first state of the tail is spread over the coordinates from the head on.
            step, first = basis.down * basis.tilt, np.eye(self.size)[self.head - 1]
            tail = step @ first * x[self.head] / (1 + excess)
            ratio, x[self.head] = basis.tilt * excess / (1 + excess), 0
            x += np.linalg.solve(np.eye(self.size) - ratio * step, tail)
        return x / self.scales

    def taking(self, other: Chart, nudge: float = 0) -> Array:
        """It projects the other's coordinates on these. A queue grows by about the `nudge`."""
        if not (isinstance(self.basis, Rational) and isinstance(other.basis, Rational)):
            return np.eye(self.size, other.size) * other.scales / self.scales[:, None]
        A, B = (x.down * x.tilt for x in (self.basis, other.basis))
        # A tail that is too slow for this tilt is made to fall faster.
        a, b = A.diagonal().max(), B.diagonal().max()
        ratio = min(self.basis.tilt / other.basis.tilt, (a * b) ** -0.5)
        ratio *= self.basis.tilt ** (3 * nudge)
        A, B, overlaps = A * (b * ratio), B / b, np.zeros((self.size, other.size))
        overlaps[0, 0] = 1
        for _ in range(int(math.log2(self.size + 50 / (1 - a * b * ratio))) + 2):
            overlaps, A, B = overlaps + A @ overlaps @ B.T, A @ A, B @ B
        return overlaps * other.scales / self.scales[:, None]


def operator_of(moves: Array, rates: Array, charts: Sequence[Chart]) -> Train:
    """The sum of these terms. The axes of `moves` are in the order of the charts."""
    choices, matrices = [], []
    for k, chart in enumerate(charts):
        distinct, index = np.unique(moves[:, k], axis=0, return_inverse=True)
        choices.append(index.ravel())
        matrices.append(np.array([chart.matrix(Move(*move)) for move in distinct.tolist()]))
    return sum_of_products(rates, np.array(choices).T, matrices)


def generator_terms(factored: FactoredChain) -> tuple[Array, Array]:
    """Moves and rates, with the diagonal, in a unit of time in which the fastest queue moves at 1.

    States that cannot occur lose their mass, or they might form a closed class of their own.
    """
    chain, ranges, (i, j) = factored.chain, factored.pairs.ranges, factored.pairs.voids
    voids = np.tile(np.array([0, ENDLESS, 0, 0]), (len(i), chain.axes, 1))
    for own in (i, j):
        voids[np.arange(len(i)), ranges.axis[own], :2] = np.c_[ranges.start[own], ranges.stop[own]]
    rates = factored.rates / _pace(chain, factored.queues)
    moves = np.concatenate([chain.moves, chain.moves * [1, 1, 0, 0], voids])
    return moves, np.concatenate([rates, -rates, np.full(len(i), -2 * rates.max())])


def _pace(chain: Chain, queues: int) -> float:
    return float(chain.rates[chain.moves[:, :queues, 2:].any(axis=(1, 2))].max())


def core_order(factored: FactoredChain) -> list[int]:
    """Factors that interact go side by side: few and slow moves should span each rank."""
    groups, index = np.unique(factored.involved, axis=0, return_inverse=True)
    weights = np.sqrt(np.bincount(index.ravel(), factored.rates))

    def costs(orders: Array) -> Array:
        passed = groups[:, orders].cumsum(axis=2)
        spans = (passed > 0) & (passed < passed[..., -1:])
        return (np.tensordot(weights, spans, 1) ** 2).sum(axis=1)

    count = factored.chain.axes
    links = groups.T * (weights / groups.sum(axis=1)) @ groups
    fiedler = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)[1][:, min(1, count - 1)]
    # Row by row, these take one factor out and put it in elsewhere. The first leaves all alone.
    moves = np.array(
        [np.insert(np.delete(np.arange(count), i), j, i) for i, j in np.ndindex(count, count)]
    )
    orders = np.array([np.arange(count), fiedler.argsort()])
    for _ in range(count**2):
        order = orders[costs(orders).round(9).argmin()]
        if np.array_equal(orders, order[moves]):
            break
        orders = order[moves]
    own, best = costs(np.array([np.arange(count), order]))
    return order.tolist() if best < _WORTHWHILE * own else list(range(count))
