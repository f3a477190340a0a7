"""A retry storm: a service that looks healthy for ages, and in the long run is not.

Once the backlog passes about 50, clients time out and retry, which triples the load. The backlog
then grows until enough of them give up.
"""

import argparse

import numpy as np
from scipy.special import expit

from cqt import markov

TIMEOUT, STORM = 50, 300


def arriving(backlog):
    return 0.7 + 1.5 * expit((backlog - TIMEOUT) / 4)


def leaving(backlog):
    return 1 + 0.002 * backlog


def service(backlog):
    yield backlog + 1, arriving(backlog)
    if backlog:
        yield backlog - 1, leaving(backlog)


def birth_and_death_time(goal: int) -> float:
    """The textbook recursion for the time from 0 to the goal, one step up after another."""
    step, total = 0.0, 0.0
    for backlog in range(goal):
        step = (1 + leaving(backlog) * step) / arriving(backlog)
        total += step
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="save the two wells and the way down to this file")
    figure, model = parser.parse_args().figure, markov.Model(service, 0, unbounded="backlog")
    pi, early = model.stationary(), model.transient(10_000)
    p = pi.marginal("backlog")
    print("A retry storm, in units of one service time")
    print(
        f"The mean backlog that a simulation of 10000 units would see: {early.mean('backlog'):.2f}"
    )
    print(f"The good well, at {p[:TIMEOUT].argmax()}, holds {p[:TIMEOUT].sum():.2e}")
    print(f"The bad well, at {p.argmax()}, holds {pi.tail('backlog', TIMEOUT - 1):.6f}")
    print(f"The mean backlog in the long run: {pi.mean('backlog'):.2f}")
    fall = model.passage_time(lambda backlog: backlog >= STORM)
    print(f"The mean time until the storm: {fall.mean():.6e}")
    print(f"By the birth-and-death formula: {birth_and_death_time(STORM):.6e}")
    if figure:
        from matplotlib import pyplot

        left, right = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
        left.semilogy(p)
        left.set(xlabel="backlog", ylabel="probability in the long run")
        times = fall.mean() * np.geomspace(1e-3, 10, 40)
        right.semilogx(times, fall.cdf(times))
        right.set(xlabel="time", ylabel="probability that the storm has come")
        pyplot.savefig(figure)


if __name__ == "__main__":
    main()
