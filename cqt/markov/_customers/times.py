"""The choice of a method for a customer's wait, and for its whole time."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cqt._errors import QTError, warn_accuracy
from cqt._progress import logger
from cqt.markov._customers.entries import Entry, after, at_station, from_outside
from cqt.markov._customers.flows import StationaryFlows
from cqt.markov._customers.tagged import Tagged
from cqt.markov._customers.turns import Turns
from cqt.markov._figures.distribution import Distribution
from cqt.markov._form.space import Space
from cqt.markov._reading.rule import CheckedRule, Source
from cqt.markov._sampling.batches import Settings
from cqt.markov._stations.ordered import Mingled, Preemptive
from cqt.markov._stations.station import Goal, Station
from cqt.markov._stations.wiring import Moves, Wiring
from cqt.markov._time.goals import Passage
from cqt.markov._time.solved_timing import ConditionalTiming, SolvedTiming
from cqt.markov._time.start import Start
from cqt.markov._time.timing import Deferred, Timing

# A list of so many tagged states takes about as long as a sample.
_AS_A_SAMPLE = 20_000
# A service level is a bare number, which cannot say that it is sampled. So it may take longer.
_FOR_A_NUMBER = 300_000


def _no_time() -> Timing:
    return ConditionalTiming(Source(lambda state: {}, Space(["end"], [])), {(0,): 1.0}, (0,), 0)


class CustomerTimes:
    """Of the customers of some classes, in a network with these stationary `flows`."""

    def __init__(self, flows: StationaryFlows, classes: Sequence[int], settings: Settings) -> None:
        self._flows = flows
        self._plan = flows.plan
        self._classes = classes
        self._settings = settings

    def _wait(self, station: Station, goal: Goal, most: int) -> tuple[Timing, float]:
        """With the rate of its customers."""
        flows = self._flows
        classes = [cls for cls in self._classes if cls in station.visitors]
        joined = sum(flows.joined(station, cls) for cls in classes)
        if not joined:
            raise ValueError(f"a customer joining {station.name}: the event never happens")
        if not station.has_waits:
            return _no_time(), joined
        entries = [x for cls in classes for x in at_station(flows, station, cls)]
        if station.serves_in_turn:
            return Turns(self._plan, station, goal).timing(entries)
        is_preempted = isinstance(station.discipline, Preemptive) and len(station.visitors) > 1
        is_preempted &= not isinstance(station.discipline, Mingled)
        has_little = not (is_preempted or any(station.patience[cls] for cls in classes))
        mean = sum(flows.waiting(station, cls) for cls in classes) / joined if has_little else None
        find = functools.partial(self._among_all, entries, {station.index: goal}, mean, most)
        timing = find() if mean is None or goal is Goal.SERVICE else Deferred(find, mean)
        return timing, sum(x.rate for x in entries)

    def waiting(self, station: Station) -> Timing:
        return self._wait(station, Goal.PATIENT_SERVICE, _AS_A_SAMPLE)[0]

    def service_level(self, station: Station, within: np.ndarray) -> np.ndarray:
        timing, rate = self._wait(station, Goal.SERVICE, _FOR_A_NUMBER)
        if timing.is_sampled:
            warn_accuracy(f"this service level is sampled, and right to {timing.error:.0e} at 95%")
        classes = [cls for cls in self._classes if cls in station.visitors]
        arrived = sum(self._flows.arrived(station, cls) for cls in classes)
        return np.clip(timing.probabilities(within)[..., 0] * timing.chance * rate / arrived, 0, 1)

    def sojourn(self) -> Timing:
        plan = self._plan
        flows = self._flows
        entries = list[Entry]()
        goals = dict[int, Goal]()
        for cls in self._classes:
            if plan.traffic[cls].is_closed:
                goals[plan.traffic[cls].first] = Goal.RETURN
                entries += at_station(flows, plan.stations[plan.traffic[cls].first], cls)
            else:
                entries += from_outside(flows, cls)
        if not entries:
            raise ValueError("no customer enters the network")
        k, *others = {x.customer.to for x in entries}
        goes_on = any(to for x in entries for to, _ in plan.stations[k].routes[x.customer.cls])
        if not (others or goes_on) and plan.stations[k].serves_in_turn:
            return Turns(plan, plan.stations[k], Goal.NONE).timing(entries)[0]
        if plan.is_in_order and len(plan.stations) == 2 and (timing := self._drained()):
            return timing
        return self._among_all(entries, goals, self._mean_sojourn(), _AS_A_SAMPLE)

    def _mean_sojourn(self) -> float | None:
        """By Little's law, which needs that all who have entered leave served."""
        plan, flows = self._plan, self._flows
        pairs = [(x, cls) for x in plan.stations for cls in self._classes if cls in x.visitors]
        if any(x.patience[cls] or plan.turns_away(x, cls, inside=True) for x, cls in pairs):
            return None
        return sum(flows.count(*pair) for pair in pairs) / sum(map(flows.finished, self._classes))

    def _among_all(
        self, entries: list[Entry], goals: Mapping[int, Goal], mean: float | None, most: int
    ) -> Timing:
        tagged = Tagged(self._plan, entries, goals)
        return tagged.listed(most) or tagged.sampled(self._settings, mean)

    def _drained(self) -> Timing | None:
        """Where nobody overtakes, a customer leaves when all who were there have. Of two queues."""
        wiring, solved = self._plan.wiring, self._flows.solved
        space, stations = solved.space, range(len(wiring.stations))

        work = CheckedRule(
            functools.partial(_moves_of, wiring, stations), space, "", is_discrete=False
        )
        try:
            found = Distribution._of(after(self._flows, _admissions, wiring))
            heads = {k: head + 1 for k, head in self._plan.source.settles.items()}
            source = Source(work, self._plan.source.space, settles=heads)
            start = Start(found, source.space)
            timing = SolvedTiming(
                Passage(source, lambda a, b, *_: not a + b, start, False, self._plan)
            )
            timing.mean()
        except QTError as error:
            logger.debug("the line cannot be drained: %s", error)
            return None
        return timing


def _admissions(wiring: Wiring, *x: Any) -> Moves:
    return [(y, rate) for y, rate in wiring.moves(x, [len(wiring.stations)]) if y[:2] != x[:2]]


def _moves_of(wiring: Wiring, movers: Sequence[int], *x: Any) -> Moves:
    return wiring.moves(x, movers)
