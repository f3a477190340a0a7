"""A parameter sweep on any executor: a process pool, or with --dask a Dask cluster."""

import argparse
import math
import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor

import cqt


def mean_delay(arrival: float, tol: float) -> float:
    """The mean time in a two-node network, by Little's law; infinite if it is overloaded."""
    # A worker starts with the default options, so the tolerance travels as an argument.
    with cqt.options(tol):
        network = cqt.markov.jackson_network((arrival, 0), (2, 1.5), (0.6, 0.2))
        return network.stationary().mean().sum() / arrival if network.is_stable() else math.inf


def sweep(executor: Executor, arrivals: list[float], tol: float = 1e-12) -> list[float]:
    futures = [executor.submit(mean_delay, arrival, tol) for arrival in arrivals]
    return [future.result() for future in futures]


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
