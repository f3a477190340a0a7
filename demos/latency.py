"""The replicas that a service of three tiers needs, for a target on its 99th percentile.

A request passes the web tier, and then the application, which may query the database several
times. Replicas are added one at a time, each where it takes the most off the exact mean.
"""

import argparse

import numpy as np

from cqt import markov

TIERS = "web", "application", "database"
REQUESTS = 0.3  # per millisecond
MILLISECONDS = np.array([4, 12, 6])
ROUTING = np.array([[0, 1, 0], [0, 0, 0.4], [0, 1, 0]])


def service(replicas: np.ndarray) -> markov.QueueingNetwork:
    return markov.network(REQUESTS, 1 / MILLISECONDS, ROUTING, servers=replicas)


def plans(target: float, most: int = 12) -> list[tuple[np.ndarray, markov.PassageTime]]:
    """From the fewest replicas that are stable to the first that meet the target."""
    visits = np.linalg.solve(np.eye(3) - ROUTING.T, [1, 0, 0])
    replicas, found = (REQUESTS * visits * MILLISECONDS + 1e-9).astype(int) + 1, []
    for _ in range(most):
        found.append((replicas, time := service(replicas).sojourn_time()))
        if time.ppf(0.99) <= target:
            return found
        larger = replicas + np.eye(3, dtype=int)
        replicas = min(larger, key=lambda x: service(x).stationary().mean().sum())
    raise SystemExit(f"{replicas.sum() - 1} replicas still miss the target")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=float, default=150, help="in milliseconds")
    parser.add_argument("--figure", help="save the survival functions to this file")
    arguments = parser.parse_args()
    found = plans(arguments.target)
    print(*TIERS, "mean ms", "99% under", sep="  ")
    for (web, application, database), time in found:
        print(f"{web:3d} {application:12d} {database:9d} {time.mean():8.2f} {time.ppf(0.99):10.0f}")
    if arguments.figure:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
        for replicas, time in found:
            t = np.linspace(0, time.ppf(0.998), 200)
            ax.semilogy(t, time.sf(t), label=" + ".join(map(str, replicas)))
        ax.plot(arguments.target, 0.01, "k*", label="the target")
        ax.set(xlabel="milliseconds", ylabel="share of the requests that take longer")
        ax.legend(title="replicas")
        pyplot.savefig(arguments.figure)


if __name__ == "__main__":
    main()
