"""The time of one customer among all others, as a passage of the tagged network."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from cqt._errors import SizeLimitError, held_doubts
from cqt._progress import logger
from cqt.markov._customers.entries import Entry, drawn
from cqt.markov._customers.scope import ENDS, Scope
from cqt.markov._figures.marginals import likely
from cqt.markov._form.space import Row, Space, State
from cqt.markov._form.state_list import most_states, with_most_states
from cqt.markov._reading.rule import Source
from cqt.markov._sampling.automata import NetworkStepper
from cqt.markov._sampling.batches import Batches, Settings
from cqt.markov._sampling.jobs import Passages, timing_of
from cqt.markov._stations.counted import Priority, Sharing
from cqt.markov._stations.nodes import End
from cqt.markov._stations.ordered import Mingled
from cqt.markov._stations.plan import Plan
from cqt.markov._stations.station import Goal
from cqt.markov._time.solved_timing import ConditionalTiming
from cqt.markov._time.timing import Timing

# A count reaches about this many times as far as its quantile at the level below.
_REACH = 3.7
_LEVEL = np.array(1e-3)
# The states that a list starts from may leave out this probability.
_DROPPED = 1e-11
# What the order of the other classes may change. Lists of every customer show about a tenth.
_UNORDERED = 1e-3


class Tagged:
    """The customers of some `entries`, until the `goals`."""

    def __init__(self, plan: Plan, entries: Sequence[Entry], goals: Mapping[int, Goal]) -> None:
        self._plan, self._entries = plan, entries
        self._scope = Scope(plan, [x.customer for x in entries], goals)
        self._only, self._wiring = self._scope.only, self._scope.wiring

    @functools.cached_property
    def _forgotten(self) -> list[int]:
        """The classes at the only station whose waiting customers do not matter."""
        only = self._only
        if only is None or isinstance(only.discipline, Sharing | Mingled):
            return []
        return [
            cls
            for cls in only.visitors
            if cls > self._scope.last and cls not in self._scope.rivals(only)
        ]

    @functools.cached_property
    def _places(self) -> list[int]:
        """Of the coordinates that matter."""
        places = self._plan.wiring.places
        dropped = [places[self._only.index][cls] for cls in self._forgotten if self._only]
        return [place for place in self._scope.live_places if place not in dropped]

    def _completed(self, values: Sequence) -> State:
        """The others get any values that go with these."""
        state = list(self._plan.start)
        for place, value in zip(self._places, values, strict=True):
            state[place] = value
        if self._only and self._forgotten:
            places = self._plan.wiring.places[self._only.index]
            is_counted = isinstance(self._only.discipline, Priority)
            for cls in self._forgotten:
                state[places[cls]] = (
                    sum(state[places[self._only.leading]][cls]) if is_counted else 0
                )
        return (*state, *[None] * len(self._plan.stations))

    def _foreseen_states(self) -> float:
        found, coordinates = self._entries[0].found, self._plan.wiring.coordinates
        reaches, count = [], 1.0
        for place in self._places:
            c = found.layout[place]
            if coordinates[place].cls is None:
                count *= c.size
            else:
                with held_doubts():
                    reaches.append(min(_REACH * (found.inverse_tails([c], _LEVEL) + 1), c.size))
        stations = (
            self._plan.stations[k] for k in self._scope.live if k < len(self._plan.stations)
        )
        is_shared = all(isinstance(x.discipline, Sharing) for x in stations)
        has_later = not (is_shared or self._only or self._plan.is_in_order)
        places = max(reaches) / 2 if has_later else 2
        return count * math.prod(reaches) / math.factorial(len(reaches)) * places

    def _listed(self) -> ConditionalTiming:
        start: Row = {}
        total = sum(x.rate for x in self._entries)
        for entry in self._entries:
            columns, masses = likely(entry.found, self._places)
            order = masses.argsort()
            kept = order[masses[order].cumsum() > _DROPPED].tolist()
            if len(kept) > most_states():
                raise SizeLimitError("a customer can find too many states")
            for k in kept:
                state = self._completed([column[k] for column in columns])
                try:
                    moves = self._wiring.delivered(state, entry.customer)
                except ValueError:  # it cannot occur, and its probability is noise
                    continue
                self._scope.collapsed(moves, start, masses[k] * entry.rate / total)
        source = Source(self._scope.rule, Space(self._wiring.names, [0]))
        return ConditionalTiming(source, start, ENDS[End.REACHED], self._error + _DROPPED)

    @property
    def _error(self) -> float:
        own = _UNORDERED if self._plan.unordered and not self._only else 0
        return own + max(x.found.error for x in self._entries)

    def listed(self, most: int) -> ConditionalTiming | None:
        """Exact, if that takes no more than so many states."""
        if self._foreseen_states() > most:
            return None
        try:
            return with_most_states(most, self._listed)
        except SizeLimitError as error:
            logger.debug("the time is sampled, since %s", error)
            return None

    def sampled(self, settings: Settings, mean: float | None) -> Timing:
        job = Passages([functools.partial(NetworkStepper, self._wiring)])
        starts = functools.partial(drawn, self._entries)
        parts = Batches(job, starts, len(self._wiring.names), settings).run()
        return timing_of(parts, False, self._error, mean)
