"""The bottleneck of a line of eight stations behind a bursty source, and what a server buys."""

import argparse

from cqt import markov

SPEEDS = (1.5, 1.7, 1.45, 1.8, 1.2, 1.6, 1.5, 1.9)


def line(servers):
    def transitions(burst, *q):
        yield (1 - burst, *q), 0.2 if burst else 0.1
        yield (burst, q[0] + 1, *q[1:]), 2.0 if burst else 0.5
        for k, speed in enumerate(SPEEDS[: len(q)]):
            moved = [n - (j == k) + (j == k + 1) for j, n in enumerate(q)]
            yield (burst, *moved), speed * min(q[k], servers[k])

    names = tuple(f"q{k}" for k in range(len(servers)))
    return markov.Model(transitions, (0,) * (1 + len(names)), names), names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, default=8, choices=range(5, 9))
    servers = [1] * parser.parse_args().stations
    model, names = line(servers)
    pi = model.stationary(rtol=1e-4)
    print(pi.summary())
    worst = max(names, key=pi.mean)
    servers[names.index(worst)] += 1
    better = line(servers)[0].stationary(rtol=1e-4)
    print(f"\nThe bottleneck is {worst}. With one more server there:")
    # Customers come at a mean rate of 1, so by Little's law their number is their time.
    print(f"the mean time in the line falls from {pi.mean(names):.2f} to {better.mean(names):.2f},")
    top, new = (x.quantile(names, 0.99) for x in (pi, better))
    print(f"and room that is enough nearly always from {top} to {new}.")


if __name__ == "__main__":
    main()
