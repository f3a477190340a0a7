"""From measured handling times to the agents that each hour needs.

The goal is to answer 80% of the calls within 20 seconds. Each hour is taken to be long enough for
its queue to settle. The handling times are made up; put your own in their place.
"""

import argparse
import itertools
import math

import numpy as np

from cqt import markov

GOAL, SECONDS = 0.8, 20
CALLS = {8: 35, 9: 80, 10: 120, 11: 140, 12: 100, 13: 85, 14: 115, 15: 105, 16: 70, 17: 30}


def measured() -> np.ndarray:
    """Seconds: mostly short calls, and some long ones."""
    rng = np.random.default_rng(0)
    return np.append(rng.lognormal(math.log(110), 0.6, 1800), rng.gamma(2, 400, 200))


def staffed(calls: float, handling: markov.PhaseType) -> tuple[int, float]:
    """The fewest agents that meet the goal, and the share that they answer in time."""
    rate = calls / 3600
    for agents in itertools.count(math.floor(rate * handling.mean()) + 1):
        centre = markov.network(rate, handling, [[0]], servers=agents)
        if (share := centre.waiting_time(0).cdf(SECONDS)) >= GOAL:
            break
    return agents, share


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="save the fit and the plan to this file")
    parser.add_argument("--hours", type=int, help="plan only the first so many")
    arguments, times = parser.parse_args(), measured()
    figure, day = arguments.figure, dict(list(CALLS.items())[: arguments.hours])
    handling = markov.PhaseType.fit(times)
    print(f"hour  calls  agents  in time, with the handling times as {handling}")
    plan = [staffed(calls, handling) for calls in day.values()]
    for (hour, calls), (agents, share) in zip(day.items(), plan, strict=True):
        print(f"{hour:4d} {calls:6d} {agents:7d} {share:8.1%}")
    if figure:
        from matplotlib import pyplot

        left, right = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
        t = np.sort(times)
        left.semilogy(t, np.arange(len(t), 0, -1) / len(t), ".", markersize=3, label="samples")
        left.semilogy(t, handling.sf(t), label=f"{handling.phases} phases")
        left.set(xlabel="seconds", ylabel="share of the calls that last longer")
        right.bar(list(day), [agents for agents, _ in plan], label="agents")
        work = [calls / 3600 * times.mean() for calls in day.values()]
        right.plot(list(day), work, "o-", color="C1", label="busy on average")
        right.set(xlabel="hour", ylabel="agents")
        left.legend()
        right.legend()
        pyplot.savefig(figure)


if __name__ == "__main__":
    main()
