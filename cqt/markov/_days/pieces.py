"""The pieces of a period, found where its rates are a function of the time."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from cqt._errors import ConvergenceError
from cqt._types import Array
from cqt.markov._form.space import State
from cqt.markov._reading.rule import Source
from cqt.markov._stations.plan import Plan
from cqt.markov._stations.wiring import Handover

# The nodes of a piece. Each set includes the one before.
_NODES = (9, 17, 33)
# The relative error of the interpolated rates.
RATE_ERROR = 1e-9
# The first and last node lie inside by this share, since a jump belongs to only one side.
_INSIDE = 1e-10
# A search for a jump or a kink halves its interval so often.
_HALVINGS = 42
# From the first to the second of these halvings, it shows whether there is one.
_TELLING = 5, 11
_MOST_PIECES = 2000


class Regime(NamedTuple):
    """The model of one moment."""

    source: Source
    distribution: Callable[[Any], Any]  # from a backend
    portable: Callable[[Source], Source]  # for another process

    @property
    def plan(self) -> Plan | None:
        return self.source.known if isinstance(self.source.known, Plan) else None

    def handover(self, before: Regime) -> Handover | None:
        return self.plan.wiring.handover(before.plan.wiring) if self.plan and before.plan else None


def plan_of(regime: Regime) -> Plan:
    assert regime.plan
    return regime.plan


@functools.cache
def _to_series(count: int) -> Array:
    """Takes values at the nodes to Chebyshev's coefficients."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(count), count - 1))


def last_terms(values: Array) -> Array:
    """The size of the last terms of the series, for values with a row for each node."""
    return np.asarray(np.abs(_to_series(len(values))[-3:] @ values).max(axis=0))


@dataclasses.dataclass(frozen=True, eq=False)
class Piece:
    """It has one regime, or one at each of Chebyshev's nodes."""

    period: int
    begin: float
    duration: float
    regimes: Sequence[Regime]

    @property
    def end(self) -> float:
        return self.begin + self.duration

    def weights(self, offsets: Array) -> Array:
        """A row for each time since its begin, with the share of each regime in the rates."""
        if len(self.regimes) == 1:
            return np.ones((len(offsets), 1))
        angles = np.arccos(np.clip(2 * offsets / self.duration - 1, -1, 1))
        return np.cos(np.outer(angles, np.arange(len(self.regimes)))) @ _to_series(
            len(self.regimes)
        )

    @property
    def shares(self) -> Array:
        """The mean of the `weights`."""
        offsets, weights = gauss_rule(np.array([0, self.duration]), len(self.regimes))
        return np.asarray(weights @ self.weights(offsets) / self.duration)


@functools.cache
def _legendre(order: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(order)


def gauss_rule(edges: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights on the panels between these edges."""
    (nodes, weights), halves = _legendre(order), np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


class Resolution:
    """Splits a period where its rates jump, kink or swing, as far as some `probes` show."""

    def __init__(self, period: int, regime_at: Callable[[float], Regime]) -> None:
        self._period, self._regime_at = period, functools.lru_cache(500)(regime_at)
        self._count = 0

    def _fingerprint(self, t: float, probes: Sequence[State]) -> Array:
        """Two sums of the rates out of each probe; and any staff, whose change moves the phases."""
        regime, sums = self._regime_at(t), []
        for state in probes:
            try:
                row = regime.source.rule(state)
            except ValueError:  # it belongs to another staff
                row = {}
            sums += [
                sum(row.values()),
                sum(x * (1 + math.sin(hash(y) % 997) / 2) for y, x in row.items()),
            ]
        staff = [min(x.servers, 1e9) for x in regime.plan.stations] if regime.plan else []
        return np.array([*sums, *staff])

    def _smooth(self, begin: float, end: float, probes: Sequence[State]) -> Piece | None:
        inside = max(_INSIDE * (end - begin), 8 * math.ulp(end))
        nodes = begin + (end - begin) * (chebyshev.chebpts2(_NODES[-1]) + 1) / 2
        nodes = np.clip(nodes, begin + inside, end - inside)
        fingerprint = functools.cache(lambda t: self._fingerprint(t, probes))
        for count in _NODES:
            times = nodes[:: (len(nodes) - 1) // (count - 1)].tolist()
            values = np.array(list(map(fingerprint, times)))
            if (
                last_terms(values)
                <= RATE_ERROR * np.maximum(values.max(axis=0), 0.1 / (end - begin))
            ).all():
                return Piece(self._period, begin, end - begin, list(map(self._regime_at, times)))
        return None

    def _edge(self, begin: float, end: float, probes: Sequence[State]) -> float:
        """Where the second differences fall more slowly than those of a smooth function; or else
        the middle."""
        fingerprint = functools.cache(lambda t: self._fingerprint(t, probes))
        inside, sizes = 4 * _INSIDE * (end - begin), []
        times = np.linspace(begin + inside, end - inside, 5).tolist()
        scales = np.max(list(map(fingerprint, times)), axis=0) + 1e-300
        for halving in range(_HALVINGS):
            values = np.array(list(map(fingerprint, times))) / scales
            bends = np.abs(np.diff(values, 2, axis=0)).max(axis=1)
            sizes.append(bends.max())
            early, late = _TELLING
            if halving == late and sizes[late] <= sizes[early] * 3.0 ** (early - late):
                return (begin + end) / 2
            if halving > late and sizes[-1] < 1e-13:
                break
            a, b, c = times[bends.argmax() :][:3]
            times = [a, (a + b) / 2, b, (b + c) / 2, c]
        is_inner = 10 * inside < min(times[2] - begin, end - times[2])
        return times[2] if is_inner else (begin + end) / 2

    def pieces(self, begin: float, end: float, probes: Sequence[State]) -> Iterator[Piece]:
        pending = [(begin, end)]
        while pending:
            begin, end = pending.pop()
            self._count += 1
            if self._count > _MOST_PIECES:
                raise ConvergenceError(
                    f"in period {self._period}, the rates are not smooth near t = {begin:g}; give "
                    "a list of models instead, with a period for each"
                )
            if piece := self._smooth(begin, end, probes):
                yield piece
            else:
                edge = self._edge(begin, end, probes)
                pending += [(edge, end), (begin, edge)]
