"""Networks from rates and routing, and the same in Ciw's simulation."""

import functools
import importlib.util
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats

from cqt.markov import PhaseType, network

from timing import Bench, heading, once, row

LOGNORMAL = scipy.stats.lognorm(0.8)
BURSTS = PhaseType([0.8, 0.2], np.diag([-2.0, -1 / 3]))
SIMULATED = 20


def _waiting(*arguments: Any, **keywords: Any) -> float:
    wait = network(*arguments, [[0]], **keywords).waiting_time(0)
    return wait.mean() + wait.sf(1)


def _tandem() -> Any:
    return network(0.9 / LOGNORMAL.mean(), LOGNORMAL, np.eye(2, k=1))


WORKLOADS: dict[str, Callable[[], Any]] = {
    "100 servers, with the wait": lambda: _waiting(95, 1, servers=100),
    "one server with 20 phases, with the wait": lambda: _waiting(0.9, PhaseType.erlang(20, 1)),
    "two lognormal stations, load 0.9": lambda: _tandem().stationary(),
}
FEEDBACK = np.eye(4, k=1) + 0.2 * np.eye(4, k=-3)
# Each with its arrival, service, routing and servers for Ciw.
RIVALS: dict[str, tuple[Callable[[], Any], Callable[[Any], tuple]]] = {
    "two lognormal stations, load 0.9": (
        _tandem,
        lambda d: (d.Exponential(0.9 / LOGNORMAL.mean()), d.Lognormal(0, 0.8), np.eye(2, k=1), 1),
    ),
    "three stations of two Erlang servers, load 0.8": (
        lambda: network(1.6, PhaseType.erlang(2, 1), np.eye(3, k=1), servers=2),
        lambda d: (d.Exponential(1.6), d.Erlang(2, 2), np.eye(3, k=1), 2),
    ),
    "four stations with bursts and feedback, load 0.83": (
        lambda: network(BURSTS, 1.5, FEEDBACK),
        lambda d: (d.HyperExponential([2, 1 / 3], [0.8, 0.2]), d.Exponential(1.5), FEEDBACK, 1),
    ),
}


def _simulated(parts: Callable[[Any], tuple], seconds: float) -> np.ndarray:
    """The mean numbers, by Little's law, after a twentieth of the run."""
    import ciw

    ciw.seed(0)
    arrival, service, routing, servers = parts(ciw.dists)
    count, end, horizon = len(routing), time.perf_counter() + seconds, 0
    model = ciw.create_network(
        arrival_distributions=[arrival] + [None] * (count - 1),
        service_distributions=[service] * count,
        routing=routing.tolist(),
        number_of_servers=[servers] * count,
    )
    simulation = ciw.Simulation(model)
    while time.perf_counter() < end:
        simulation.simulate_until_max_time(horizon := horizon + 1000)
    records = [x for x in simulation.get_all_records() if x.arrival_date > horizon / 20]
    stays = [x.exit_date - x.arrival_date for x in records]
    return np.bincount([x.node - 1 for x in records], stays) / (0.95 * horizon)


def stations(bench: Bench) -> None:
    heading("Stations and routing, in yardsticks", "model", "time")
    for name, work in list(WORKLOADS.items())[: 1 if bench.quick else None]:
        row(name, bench.yardsticks(work))
    heading(
        f"Against {SIMULATED} seconds of Ciw",
        "model",
        "cqt seconds",
        "largest difference of a mean",
    )
    has_ciw = importlib.util.find_spec("ciw")
    for name, (build, parts) in list(RIVALS.items())[: 1 if bench.quick else None]:
        seconds, pi = once(functools.partial(lambda f: f().stationary(rtol=1e-6), build))
        means = _simulated(parts, 0.1 if bench.quick else SIMULATED) if has_ciw else np.zeros(0)
        miss = f"{np.abs(means / pi.mean()[: len(means)] - 1).max():.1%}" if has_ciw else "no Ciw"
        row(name, seconds, miss)
