"""A line of six machines under CONWIP: the fewest cards that meet a target for the throughput.

A job enters only when another leaves and frees its card, so the line is a closed network.
"""

import argparse

import numpy as np

from cqt import markov

HOURS = np.array([0.9, 1.9, 0.8, 1.0, 2.4, 0.7])  # the mean time of a job on a machine
MACHINES = np.array([1, 2, 1, 1, 3, 1])
CARDS = np.arange(1, 61)


def line(cards: int) -> markov.QueueingNetwork:
    ring = np.roll(np.eye(len(HOURS)), 1, axis=1)
    return markov.network(None, 1 / HOURS, ring, servers=MACHINES, population=cards)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=0.9, help="jobs per hour")
    parser.add_argument("--figure", help="save the throughput against the cycle time to this file")
    arguments = parser.parse_args()
    throughputs = np.array([line(cards).throughput() for cards in CARDS])
    cycle_times = CARDS / throughputs  # Little's law
    if throughputs[-1] < arguments.target:
        parser.error(f"{CARDS[-1]} cards give only {throughputs[-1]:.3f} jobs per hour")
    k = int(np.argmax(throughputs >= arguments.target))
    cycle = line(CARDS[k]).sojourn_time()
    print(line(CARDS[k]).summary())
    print(f"\n{CARDS[k]} cards give {throughputs[k]:.4f} jobs per hour.")
    print(f"A job takes {cycle.mean():.2f} hours on average, and 95% under {cycle.ppf(0.95):.1f}.")
    if arguments.figure:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
        ax.plot(cycle_times, throughputs, ".-", label="one more card at each dot")
        ax.axhline(min(MACHINES / HOURS), color="gray", linestyle=":", label="the bottleneck")
        ax.plot(cycle_times[k], throughputs[k], "o", color="C1", label=f"{CARDS[k]} cards")
        ax.set(xlabel="mean cycle time in hours", ylabel="jobs per hour", xlim=0, ylim=0)
        ax.legend(loc="lower right")
        pyplot.savefig(arguments.figure)


if __name__ == "__main__":
    main()
