"""A parameter sweep on any executor: a process pool, or with --dask a Dask cluster."""

import argparse
import math
import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor

import cqt


def network(arrival: float) -> cqt.markov.Model:
    """Two nodes. After the first, 60% go on to the second, and 20% of those come back."""

    def transitions(first, second):
        yield (first + 1, second), arrival
        if first:
            yield (first - 1, second + 1), 2 * 0.6
            yield (first - 1, second), 2 * 0.4
        if second:
            yield (first + 1, second - 1), 1.5 * 0.2
            yield (first, second - 1), 1.5 * 0.8

    return cqt.markov.Model(transitions, start=(0, 0), unbounded=("first", "second"))


def solve(arrival: float, tol: float) -> cqt.markov.Distribution | None:
    """None if it is overloaded. A distribution travels back without the function."""
    # A worker starts with the default options, so the tolerance travels as an argument.
    with cqt.options(tol):
        model = network(arrival)
        return model.stationary() if model.is_stable() else None


def sweep(executor: Executor, arrivals: list[float], tol: float = 1e-12) -> list[float]:
    """The mean times in the network, by Little's law."""
    futures = [executor.submit(solve, arrival, tol) for arrival in arrivals]
    results = zip((future.result() for future in futures), arrivals, strict=True)
    return [pi.mean().sum() / arrival if pi else math.inf for pi, arrival in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dask", action="store_true", help="use a local Dask cluster")
    arrivals = [0.2, 0.6, 1.0, 1.4, 1.7, 1.8]
    if parser.parse_args().dask:
        from dask.distributed import Client, LocalCluster

        # For a real cluster, give Client the address of its scheduler instead.
        settings = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(**settings) as cluster, Client(cluster) as client:
            delays = sweep(client, arrivals)
    else:
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            delays = sweep(pool, arrivals)
    print("arrival rate  mean delay")
    for arrival, delay in zip(arrivals, delays, strict=True):
        print(f"{arrival:12}{delay:12.6f}")


if __name__ == "__main__":
    main()
