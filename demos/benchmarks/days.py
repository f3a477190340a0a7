"""Rates and staff that change over a day, and arrivals that are fitted to a log."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cqt.markov import PhaseType, Schedule, fit_arrivals, network

from timing import Bench, heading, once, row, yardstick

# Calls per minute in each half hour, and the agents of the square-root rule.
CALLS = 5 + 35 * np.sin(np.pi * (np.arange(48) + 0.5) / 48) ** 2
AGENTS = np.ceil(4 * CALLS + np.sqrt(CALLS)).astype(int)
LOADS = 0.3, 0.6, 0.8


def _half_hour(calls: float, agents: int) -> Any:
    return network(calls, 0.25, [[0]], servers=agents, patience=0.5)


def _day() -> Schedule:
    return Schedule(list(map(_half_hour, CALLS, AGENTS)), 30)


def _figures(day: Schedule) -> Any:
    return day.average(lambda count, *_: count), day.service_level(0, 1 / 3)


def _roster() -> list[int]:
    """Each period in turn gets the fewest agents that answer 80% of its calls in time."""
    roster, now = [], None
    for calls in CALLS:

        def is_enough(agents: int, calls: float = calls, now: Any = now) -> bool:
            return Schedule([_half_hour(calls, agents)], 30).service_level(0, 1 / 3, now)[0] >= 0.8

        agents = math.ceil(4 * calls)
        while not is_enough(agents):
            agents += 1
        while is_enough(agents - 1):
            agents -= 1
        now = Schedule([_half_hour(calls, agents)], 30).transient(30, now)
        roster.append(agents)
    return roster


def _erlang_day() -> Any:
    calls, handling = (
        3 + 3.5 * np.sin(np.pi * (np.arange(24) + 0.5) / 24) ** 2,
        PhaseType.erlang(2, 4),
    )
    hours = [network(x, handling, [[0]], servers=int(4 * x + 4)) for x in calls]
    return Schedule(hours, 60).average(lambda count, _: count)


def _sinusoid() -> Any:
    day = Schedule(lambda t: network(10 + 6 * np.sin(t), 1, [[0]], servers=math.inf), 6 * np.pi)
    return day.transient([1, 5, 18])


DAYS: dict[str, Callable[[], Any]] = {
    "a sinusoidal rate into endless servers, for three cycles": _sinusoid,
    "48 half hours of Erlang-A with up to 167 agents: means and service levels": (
        lambda: _figures(_day())
    ),
    "its `periodic()`": lambda: _day().periodic(),
    "its fewest agents for a service level": _roster,
    "24 hours with up to 30 agents and Erlang-2 handling": _erlang_day,
}


def _by_spells(lengths: np.ndarray, rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson arrivals, at a rate that is constant in each spell."""
    counts, begins = rng.poisson(lengths * rates), lengths.cumsum() - lengths
    return np.sort(begins.repeat(counts) + lengths.repeat(counts) * rng.random(counts.sum()))


def _modulated(rng: np.random.Generator) -> np.ndarray:
    lengths = rng.exponential(np.tile([100, 30], 2000))
    return _by_spells(lengths, np.tile([0.4, 3], 2000), rng)


def _on_and_off(shape: float, rng: np.random.Generator) -> np.ndarray:
    lengths = np.column_stack([3 * (1 + rng.pareto(shape, 20_000)), rng.exponential(10, 20_000)])
    return _by_spells(lengths.ravel(), np.tile([3, 0], 20_000), rng)


LOGS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "modulated": _modulated,
    "on and off, bursts of Pareto shape 2.5": lambda rng: _on_and_off(2.5, rng),
    "the same of shape 1.7, without a variance": lambda rng: _on_and_off(1.7, rng),
}


def _replayed_wait(gaps: np.ndarray, load: float, rng: np.random.Generator) -> float:
    """By Lindley's recursion, as the mean of ten replays."""
    walks = np.cumsum(rng.exponential(load * gaps.mean(), (10, len(gaps))) - gaps, axis=1)
    return float(np.mean(walks - np.minimum(np.minimum.accumulate(walks, axis=1), 0)))


def days(bench: Bench) -> None:
    heading("Schedules, in yardsticks", "day", "time")
    for name, work in list(DAYS.items())[: 1 if bench.quick else None]:
        row(name, bench.yardsticks(work))
    columns = "source", "yardsticks", "phases", *(f"load {x}" for x in LOADS)
    heading("Fits of 200,000 arrivals: the mean wait over that of a replay", *columns)
    rng = np.random.default_rng(0)
    for name, draw in list(LOGS.items())[: 1 if bench.quick else None]:
        times = draw(rng)[: 20_000 if bench.quick else 200_000]
        gaps, unit = np.diff(times), bench.seconds(yardstick)[0]
        seconds, fit = once(lambda times=times: fit_arrivals(times))
        waits = [network(fit, 1 / x / gaps.mean(), [[0]]).waiting_time(0).mean() for x in LOADS]
        replays = [_replayed_wait(gaps, x, rng) for x in LOADS]
        row(name, seconds / unit, len(fit[0]), *np.divide(waits, replays))
