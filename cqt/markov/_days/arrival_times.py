"""The moments at which a cohort is taken to arrive, and the pieces that its waits run into."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cqt._types import Array
from cqt.markov._days.pieces import Piece, gauss_rule, plan_of

# Panels grow by this factor from both ends of a piece.
_GRADING = 3
# In between there are at most so many, for a backlog that clears at some moment.
_MOST_PANELS = 40
_ORDER = 6
# Beside the errors of samples, a rule of two nodes on so many panels is exact enough.
_COARSE_PANELS = 4
# Past the last period, a wait is followed through so many more pieces at most.
_MOST_LATER = 10_000


class ArrivalTimes:
    """Each wait has its deadline `within` this time of its begin.

    After the last of the `pieces` come the first, if they `repeat`; or else the last goes on.
    """

    def __init__(
        self, pieces: Sequence[Piece], within: float, *, repeat: bool, is_coarse: bool
    ) -> None:
        self.pieces, self.within = pieces, within
        self._repeat, self._is_coarse = repeat, is_coarse

    @functools.cached_property
    def beyond(self) -> Piece:
        last = self.pieces[-1]
        return dataclasses.replace(last, regimes=last.regimes[-1:])

    def onwards(self, piece: Piece) -> Iterator[tuple[Piece, float, float]]:
        """Each piece from this one on, with its begin and its end."""
        later, clock = self.pieces[self.pieces.index(piece) :], piece.begin
        beyond = itertools.cycle(self.pieces) if self._repeat else itertools.repeat(self.beyond)
        for turn, own in enumerate(itertools.chain(later, itertools.islice(beyond, _MOST_LATER))):
            doublings = turn - len(later) if own is self.beyond else 0
            duration = own.duration * 2.0 ** min(doublings, 60)
            yield own, clock, clock + duration
            clock += duration

    def is_mostly_plain(self, piece: Piece) -> bool:
        """Whether most waits of its cohort meet their deadlines under its own, constant rates."""
        return len(piece.regimes) == 1 and self.within < piece.duration

    def rule(self, piece: Piece) -> tuple[Array, Array]:
        """Gauss's, over the times of arrival. Its panels end where a deadline meets a new piece."""
        length, within = piece.duration, self.within
        pace = max(plan_of(x).pace for x in piece.regimes)
        ends = itertools.takewhile(
            lambda end: end < piece.end + within, (x[2] for x in self.onwards(piece))
        )
        kinks = [end - piece.begin - within for end in ends] if within < math.inf else []
        low = length - within if self.is_mostly_plain(piece) else 0
        span, order = length - low, 2 if self._is_coarse else _ORDER
        if not span:
            return np.zeros(0), np.zeros(0)
        if self._is_coarse:
            edges = np.linspace(0, span, 2 if low else _COARSE_PANELS + 1)
        else:
            count = min(
                math.ceil((pace * span) ** 0.5 / 4) + (len(piece.regimes) + 2) // 4, _MOST_PANELS
            )
            edges = np.linspace(0, span, max(count, 1) + 1)
            grades = edges[1] / _GRADING ** np.arange(
                1, math.log(pace * edges[1] / 4 + 1, _GRADING)
            )
            edges = np.concatenate([edges, grades, span - grades])
        return gauss_rule(np.union1d(low + edges, np.clip(kinks, low, length)), order)

    def times(self, piece: Piece) -> Array:
        return self.rule(piece)[0]
