"""A run through all periods, from one start."""

from __future__ import annotations

import functools
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cqt._errors import ConvergenceError
from cqt._progress import steps
from cqt._types import Array
from cqt.markov._days.carrying import Carrier
from cqt.markov._days.legs import Leg
from cqt.markov._days.pieces import Piece, Regime, Resolution
from cqt.markov._figures.backend import Backend, Report
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._form.layout import layout_of
from cqt.markov._form.space import State
from cqt.markov._sampling.jobs import Span
from cqt.markov._sampling.models import Sampler
from cqt.markov._sampling.results import SampledBackend
from cqt.markov._stations.nodes import blamed
from cqt.markov._stations.wiring import Handover

# The pieces of a period are chosen on about so many states.
_PROBES = 8
# They are chosen anew at most so often, with a state in which they have failed.
_MOST_TRIES = 12
# Errors are absolute. A tail comes with a warning once they pass this share of it.
_TAIL_RTOL = 1e-3

# The times since the begin of a piece at which its rows are wanted, sorted.
Wanted = Callable[[Piece], Array]


class Stretch(NamedTuple):
    """Each row has a probability for each of the `states`."""

    piece: Piece
    states: Sequence[State]
    rows: Array  # at the times that were wanted
    averages: Array  # weighted by the share of each regime; their sum is the time average
    backend: Callable[[Array], Backend]  # of a row
    first: Array | None = None
    last: Array | None = None


def _to_the_end(piece: Piece, carrier: Carrier, row: Array) -> tuple[Array, Array]:
    return carrier.through(row, 0, piece.duration)


class Timeline:
    """The periods between these `edges`: a regime for each, or a function of the time.

    It keeps the legs, and so needs its `lock`.
    """

    def __init__(
        self, regimes: Sequence[Regime] | Callable[[float], Regime], edges: Array, is_discrete: bool
    ) -> None:
        self._regimes, self.edges, self.is_discrete = regimes, edges, is_discrete
        self.periods = len(edges) - 1
        self.lock = threading.RLock()
        self._legs: dict[int, list[Leg]] = {}
        self._handovers: dict[tuple[Piece, Piece], Handover | None] = {}

    @property
    def is_smooth(self) -> bool:
        return callable(self._regimes) and not self.is_discrete

    def listed_pieces(self, period: int) -> list[Piece]:
        """Of a timeline that is not smooth."""
        begin, end = self.edges[period : period + 2].tolist()
        if callable(self._regimes):
            return [Piece(period, t, 1, [self._regimes(t)]) for t in range(int(begin), int(end))]
        return [Piece(period, begin, end - begin, [self._regimes[period]])]

    def _leg(self, piece: Piece) -> Leg:
        return Leg(piece, [x.source.rule for x in piece.regimes], self.is_discrete)

    def handover(self, before: Piece, after: Piece) -> Handover | None:
        if (before, after) not in self._handovers:
            with blamed(f"period {after.period}"):
                self._handovers[before, after] = after.regimes[0].handover(before.regimes[-1])
        return self._handovers[before, after]

    @property
    def legs(self) -> list[Leg]:
        """After a run through all periods."""
        return [leg for period in range(self.periods) for leg in self._legs[period]]

    def _new_legs(self, period: int, probes: Sequence[State]) -> list[Leg]:
        if not (callable(self._regimes) and self.is_smooth):
            return list(map(self._leg, self.listed_pieces(period)))
        begin, end = self.edges[period : period + 2].tolist()
        return list(map(self._leg, Resolution(period, self._regimes).pieces(begin, end, probes)))

    def _through(
        self, legs: list[Leg], at: _Position
    ) -> tuple[list[Stretch], _Position, State | None]:
        """It stops at a state whose rates the pieces do not follow."""
        stretches = []
        for leg in legs:
            piece = leg.piece
            handover = self.handover(at.piece, piece) if at.piece else None
            with blamed(f"period {piece.period}"):
                (first,) = leg.taken(at.states, at.row[None], handover)
                first /= first.sum()
                last, integrals = leg.carried(first, functools.partial(_to_the_end, piece))
            if (rough := leg.roughest(integrals.sum(axis=0) / piece.duration)) is not None:
                return [], at, rough
            lost, states = leg.lost(last), leg.states[: len(last)]
            at = _Position(states, last - lost, at.error + leg.carrier.error + lost.sum(), piece)
            backend = Listing(piece.regimes[-1], states, at.error).backend
            averages = integrals / piece.duration
            stretches.append(
                Stretch(piece, states, np.zeros(0), averages, backend, leg.padded(first), at.row)
            )
        return stretches, at, None

    def run(
        self,
        start: dict[State, float],
        error: float,
        before: Piece | None = None,
        until: int | None = None,
    ) -> list[Stretch]:
        """Through the first periods. The start lies at the end of the piece `before`, if any."""
        at = _Position(list(start), np.array(list(start.values())), error, before)
        stretches: list[Stretch] = []
        for period in steps(until or self.periods, "following the periods"):
            likely = np.flatnonzero(at.row > 1e-9 * at.row.max())
            probes = [at.states[k] for k in likely[:: len(likely) // _PROBES + 1].tolist()]
            for _ in range(_MOST_TRIES):
                self._legs[period] = self._legs.get(period) or self._new_legs(period, probes)
                found, following, rough = self._through(self._legs[period], at)
                if rough is None:
                    break
                del self._legs[period]
                probes.append(rough)
            else:
                raise ConvergenceError(f"in period {period}, the rates are not smooth in the time")
            at, stretches = following, stretches + found
        return stretches

    def with_rows(self, stretch: Stretch, wanted: Wanted) -> Stretch:
        times = wanted(stretch.piece)
        if not len(times):
            return stretch._replace(rows=np.zeros((0, len(stretch.states))))
        (leg,) = (x for x in self._legs[stretch.piece.period] if x.piece is stretch.piece)
        assert stretch.first is not None
        return stretch._replace(
            rows=leg.carrier.at(leg.padded(stretch.first), times)[:, : len(stretch.states)]
        )


class _Position(NamedTuple):
    states: Sequence[State]
    row: Array
    error: float
    piece: Piece | None  # that has just ended


class Listing(NamedTuple):
    """Makes a backend of a row over these states."""

    regime: Regime
    states: Sequence[State]
    error: float

    def backend(self, row: Array) -> Backend:
        kept = np.flatnonzero(row > 0)
        layout = layout_of(self.regime.source.space, [], [self.states[k] for k in kept.tolist()])
        residual = abs(float(row.sum()) - 1)
        report = Report("the periods in turn", residual, 0)
        listed = GridBackend.of_list(row[kept] / row.sum(), layout, report, _TAIL_RTOL)
        return listed.cut_at(self.error, None)


def sampled_stretches(
    sampler: Sampler, pieces: Sequence[Piece], wanted: Wanted
) -> Iterator[Stretch]:
    """Each path adds one state, at a random time, to the average of a piece."""
    handovers = [
        None,
        *(b.regimes[0].handover(a.regimes[0]) for a, b in itertools.pairwise(pieces)),
    ]
    spans = [
        Span(handover, wanted(piece).tolist(), piece.duration)
        for piece, handover in zip(pieces, handovers, strict=True)
    ]
    counts = iter(
        sampler.counts([x.regimes[0].portable(x.regimes[0].source) for x in pieces], spans)
    )
    for piece, span in zip(pieces, spans, strict=True):
        own = list(itertools.islice(counts, len(span.times) + 1))
        states, paths = list(dict.fromkeys(itertools.chain(*own))), own[0].total()
        rows = np.array([[x.get(state, 0) for state in states] for x in own]) / paths

        def backend(row: Array, states: list[State] = states, paths: int = paths) -> Backend:
            numbers = {
                state: round(x * paths) for state, x in zip(states, row.tolist(), strict=True) if x
            }
            return SampledBackend.of(numbers, pieces[0].regimes[0].source.space, sampler.inherited)

        yield Stretch(piece, states, rows[:-1], rows[-1:], backend)
