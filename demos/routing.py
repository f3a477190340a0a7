"""Where to send a customer when two servers are unequal, and what that saves over a simple rule."""

import argparse
import itertools

import cqt
from cqt import markov

FAST, SLOW = 0.8, 0.2


def services(fast: int, slow: int) -> list:
    return [((fast - 1, slow), FAST * (fast > 0)), ((fast, slow - 1), SLOW * (slow > 0))]


def best_routing(load: float) -> markov.Policy:
    def transitions(fast, slow):
        yield markov.Cost(fast + slow)
        options = {"fast": [((fast + 1, slow), load)], "slow": [((fast, slow + 1), load)]}
        yield markov.Choice("to", options)
        yield from services(fast, slow)

    return markov.optimal_policy(transitions, (0, 0), unbounded=("fast", "slow"))


def shortest_queue(load: float) -> markov.Model:
    def transitions(fast, slow):
        yield (fast + 1, slow) if fast <= slow else (fast, slow + 1), load
        yield from services(fast, slow)

    return markov.Model(transitions, (0, 0), unbounded=("fast", "slow"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loads", type=float, nargs="*", default=[0.5, 0.7, 0.9])
    parser.add_argument("--figure", help="save the switching curve of the last load to this file")
    arguments = parser.parse_args()
    print(
        "load   best  shortest   saved   the slow queue of 0, 1, 2, 3 is joined from a fast one of"
    )
    for load in arguments.loads:
        best, simple = best_routing(load), shortest_queue(load).stationary().mean().sum()
        curve = [
            next(fast for fast in itertools.count() if best(fast, slow)["to"] == "slow")
            for slow in range(4)
        ]
        print(f"{load:4.2f} {best.cost:6.3f} {simple:9.3f} {1 - best.cost / simple:7.1%}  ", *curve)
    if arguments.figure:
        cqt.plot.policy(best).figure.savefig(arguments.figure)


if __name__ == "__main__":
    main()
