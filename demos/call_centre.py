"""From a log of calls to a roster, with callers who hang up.

The goal is to answer 80% of the calls of each half hour within 20 seconds. Staffing each period
as if it were stationary misses the lag: calls of the last period are still in hand. The log is
made up; put your own in its place.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cqt import markov

GOAL, WITHIN, PERIOD, DAYS = 0.8, 1 / 3, 30, 20  # times are in minutes
OPENING = np.timedelta64(8, "h")
SECOND, MINUTE = np.timedelta64(1, "s"), np.timedelta64(1, "m")
TRUE_CALLS = np.array([30, 70, 120, 150, 140, 100, 60, 55, 95, 125, 110, 70, 35, 15])


class Log(NamedTuple):
    arrivals: np.ndarray  # dates
    handling: np.ndarray  # durations, of those who were answered
    waits: np.ndarray  # durations, of all
    hung_up: np.ndarray


def generated() -> Log:
    rng = np.random.default_rng(0)
    counts = rng.poisson(TRUE_CALLS, (DAYS, len(TRUE_CALLS)))
    days, periods = (x.ravel().repeat(counts.ravel()) for x in np.indices(counts.shape))
    seconds = (60 * PERIOD * (periods + rng.random(len(periods)))).astype(int)
    arrivals = np.datetime64("2026-03-02") + days + OPENING + seconds * SECOND
    patience, offered = rng.exponential([[180], [25]], (2, len(arrivals)))
    hung_up = patience < offered
    handling = rng.exponential(540, np.count_nonzero(~hung_up))
    waits = np.minimum(patience, offered)
    return Log(arrivals, handling.round() * SECOND, waits.round() * SECOND, hung_up)


class Centre:
    """What the log says of it."""

    def __init__(self, log: Log) -> None:
        since_opening = log.arrivals - log.arrivals.astype("datetime64[D]") - OPENING
        self.rates = np.bincount(since_opening // (PERIOD * MINUTE)) / (DAYS * PERIOD)
        self.handling = np.mean(log.handling / MINUTE)
        # Those who were answered count too: they show patience that lasted.
        self.patience = log.hung_up.sum() / np.sum(log.waits / MINUTE)

    def period(self, rate: float, agents: int) -> markov.QueueingNetwork:
        keywords = {"servers": agents, "patience": self.patience}
        return markov.network(rate, 1 / self.handling, [[0]], **keywords)

    def day(self, roster: list[int], first: int = 0) -> markov.Schedule:
        rates = self.rates[first : first + len(roster)]
        return markov.Schedule(list(map(self.period, rates, roster)), PERIOD)


def fewest(level: Callable[[int], float], guess: int) -> int:
    while level(guess) < GOAL:
        guess += 1
    while guess > 1 and level(guess - 1) >= GOAL:
        guess -= 1
    return guess


def as_if_stationary(centre: Centre, rate: float) -> int:
    guess = round(rate * centre.handling)
    return fewest(lambda agents: centre.period(rate, agents).service_level(0, WITHIN), guess)


def in_turn(centre: Centre, guesses: list[int]) -> list[int]:
    """Each period starts from what the one before has left."""
    roster, now = [], None
    for k, guess in enumerate(guesses):

        def level(agents: int, k: int = k, now: markov.Distribution | None = now) -> float:
            return centre.day([agents], k).service_level(0, WITHIN, now)[0]

        roster.append(fewest(level, guess))
        now = centre.day(roster[-1:], k).transient(PERIOD, now)
    # A wait at the end of a period may meet fewer agents in the next.
    while (short := np.flatnonzero(centre.day(roster).service_level(0, WITHIN) < GOAL)).size:
        roster[short[0]] += 1
    return roster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="save both rosters and their service levels to this file")
    parser.add_argument("--periods", type=int, help="plan only the first so many")
    arguments, centre = parser.parse_args(), Centre(generated())
    steady = [as_if_stationary(centre, rate) for rate in centre.rates[: arguments.periods]]
    rosters = {"as if stationary": steady, "with the lag": in_turn(centre, steady)}
    levels = [centre.day(roster).service_level(0, WITHIN) for roster in rosters.values()]
    lost = centre.day(rosters["with the lag"]).summary()["abandoned"].values()
    hours = 8 + np.arange(len(steady) + 1) * PERIOD / 60
    print("hour  calls   as if stationary   with the lag  hang up")
    for k, share in enumerate(lost):
        plans = [f"{x[k]:8d} {y[k]:7.1%}" for x, y in zip(rosters.values(), levels, strict=True)]
        print(f"{hours[k]:4.1f} {centre.rates[k] * PERIOD:6.0f} ", *plans, f"{share:7.1%}")
    if arguments.figure:
        from matplotlib import pyplot

        left, right = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
        for (name, roster), level in zip(rosters.items(), levels, strict=True):
            left.stairs(roster, hours, baseline=None, label=name)
            right.stairs(level, hours, baseline=None)
        right.axhline(GOAL, color="gray", linestyle=":")
        left.set(xlabel="hour", ylabel="agents", ylim=0)
        right.set(xlabel="hour", ylabel="share answered in 20 seconds")
        left.legend()
        pyplot.savefig(arguments.figure)


if __name__ == "__main__":
    main()
