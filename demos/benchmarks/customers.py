"""Stations with classes, patience and blocking, and the latency of whole networks."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from cqt.markov import PhaseType, network

from timing import Bench, heading, once, row, yardstick

HAS_CIW = importlib.util.find_spec("ciw") is not None
ERLANG, SPEEDS = PhaseType.erlang(2, 1), [1, 1.2, 0.9, 1.5, 1.1, 1.3]
ARRIVALS = {"a": 0.3, "b": 0.25, "c": 0.3}
BRANCHES = np.array([[0, 0.6, 0.4, 0], [0, 0, 0.5, 0.5], [0, 0, 0, 1], [0.25, 0, 0, 0]])
BRANCH_RATES = np.linalg.solve(np.eye(4) - BRANCHES.T, np.eye(4)[0]) / [0.7, 0.85, 0.8, 0.75]
# Ciw is run until so many units of time.
HORIZON = 100_000


def _line(count: int) -> np.ndarray:
    return np.eye(count, k=1)


def _ring(count: int) -> np.ndarray:
    return np.roll(np.eye(count), 1, axis=1)


def _sharing() -> Any:
    service, population = {"a": [1, 2, 3, 1.5], "b": [2, 1, 1, 4]}, {"a": 30, "b": 20}
    keywords = {"population": population, "classes": ["a", "b"], "discipline": "ps"}
    return network(None, service, _ring(4), **keywords)


def _three_classes(discipline: str) -> Any:
    return network(ARRIVALS, ERLANG, [[0]], classes=list(ARRIVALS), discipline=discipline)


def _hospital() -> Any:
    beds = {"servers": [30, 20], "capacity": [30, 20], "blocking": True}
    return network(4, [1 / 6, 1 / 14], [[0, 0.3], [0, 0]], **beds)


def _buffered() -> Any:
    return network(0.9, 1, _line(4), capacity=5, blocking=True)


def _impatient() -> Any:
    return network(50, 0.25, [[0]], servers=200, patience=0.5)


def _bursty_line(load: float) -> Any:
    D1, speeds = np.diag([0.5, 2.0]), (1 + 0.03 * (np.arange(6) % 3)) / load
    return network((np.array([[-0.1, 0.1], [0.2, -0.2]]) - D1, D1), speeds, _line(6))


STATIONS: dict[str, Callable[[], Any]] = {
    "a closed ring of six, with 30": lambda: network(None, SPEEDS, _ring(6), population=30),
    "the same with 1000": lambda: network(None, SPEEDS, _ring(6), population=1000),
    "four sharing stations, closed classes of 30 and 20": _sharing,
    "6 stations in a row": lambda: network(0.9, 1, _line(6)),
    "50 stations in a row": lambda: network(0.9, 1, _line(50)),
    "four stations of 600 servers": lambda: network(570, 1, _line(4), servers=600),
    "200 agents with patience": _impatient,
    "three priority classes, Erlang service, load 0.85": lambda: _three_classes("priority"),
    "the same with preemption": lambda: _three_classes("preemptive"),
    "30 beds that block for 20": _hospital,
    "a line of four with buffers of 5": _buffered,
}


def _for_ciw(arrivals: list, services: list, routing: Any, servers: list, **more: Any) -> dict:
    """Arrivals come to the first station."""
    return {
        "arrival_distributions": arrivals + [None] * (len(routing) - 1),
        "service_distributions": services,
        "routing": np.asarray(routing, float).tolist(),
        "number_of_servers": servers,
        **more,
    }


def _ciw_classes(d: Any, preempts: Any) -> dict:
    return {
        "arrival_distributions": {c: [d.Exponential(x)] for c, x in ARRIVALS.items()},
        "service_distributions": {c: [d.Erlang(2, 2)] for c in ARRIVALS},
        "number_of_servers": [1],
        "priority_classes": ({c: k for k, c in enumerate(ARRIVALS)}, [preempts]),
    }


def _ciw_hospital(d: Any) -> dict:
    stays, routing = [d.Exponential(1 / 6), d.Exponential(1 / 14)], [[0, 0.3], [0, 0]]
    return _for_ciw([d.Exponential(4)], stays, routing, [30, 20], queue_capacities=[0, 0])


def _ciw_buffered(d: Any) -> dict:
    parts = [d.Exponential(0.9)], [d.Exponential(1)] * 4, _line(4), [1] * 4
    return _for_ciw(*parts, queue_capacities=[4] * 4)


def _ciw_impatient(d: Any) -> dict:
    parts = [d.Exponential(2.8)], [d.Erlang(2, 2)], [[0]], [3]
    return _for_ciw(*parts, reneging_time_distributions=[d.Exponential(0.3)])


def _ciw_branches(d: Any) -> dict:
    return _for_ciw([d.Exponential(1)], list(map(d.Exponential, BRANCH_RATES)), BRANCHES, [1] * 4)


RIVALS: dict[str, tuple[Callable[[], Any], Callable[[Any], dict]]] = {
    "four stations with branches and feedback": (
        lambda: network(1, BRANCH_RATES, BRANCHES),
        _ciw_branches,
    ),
    "three Erlang servers with patience": (
        lambda: network(2.8, ERLANG, [[0]], servers=3, patience=0.3),
        _ciw_impatient,
    ),
    "three priority classes": (
        lambda: _three_classes("priority"),
        lambda d: _ciw_classes(d, False),
    ),
    "the same with preemption": (
        lambda: _three_classes("preemptive"),
        lambda d: _ciw_classes(d, "resume"),
    ),
    "30 beds that block for 20": (_hospital, _ciw_hospital),
    "a line of four with buffers of 5": (_buffered, _ciw_buffered),
}
LATENCIES: dict[str, Callable[[], Any]] = {
    "three Erlang servers": lambda: network(2.4, ERLANG, [[0]], servers=3),
    "one sharing server, Erlang service": lambda: network(0.8, ERLANG, [[0]], discipline="ps"),
    "two single servers in a row": lambda: network(0.9, [1, 1.1], _line(2)),
    "8 servers, then 2": lambda: network(150, [25, 125], _line(2), servers=[8, 2]),
    "four stations with branches and feedback": lambda: network(1, BRANCH_RATES, BRANCHES),
    "the bursty line of six, load 0.85": lambda: _bursty_line(0.85),
}


def _whole_time(build: Callable[[], Any]) -> tuple[float, float, str]:
    time = build().sojourn_time()
    return time.mean(), time.ppf(0.99), time.method


def _simulated_times(parts: Callable[[Any], dict], horizon: float) -> np.ndarray:
    """Of those who came after a twentieth of the run, and have left served."""
    import ciw

    ciw.seed(0)
    simulation = ciw.Simulation(ciw.create_network(**parts(ciw.dists)))
    simulation.simulate_until_max_time(horizon)
    records = (x.data_records for x in simulation.nodes[-1].all_individuals)
    served = (x for x in records if x[-1].record_type == "service")
    spans = np.array([(x[0].arrival_date, x[-1].exit_date) for x in served])
    return np.diff(spans[spans[:, 0] > horizon / 20]).ravel()


def classes(bench: Bench) -> None:
    heading("Classes, patience and blocking: `summary()`, in yardsticks", "network", "time")
    for name, build in list(STATIONS.items())[: 1 if bench.quick else None]:
        row(name, bench.yardsticks(functools.partial(lambda f: f().summary(), build)))


def latency(bench: Bench) -> None:
    columns = "network", "time", "mean", "99% under", "method"
    heading("The time through a network, in yardsticks", *columns)
    for name, build in list(LATENCIES.items())[: 1 if bench.quick else None]:
        unit = bench.seconds(yardstick)[0]
        seconds, (mean, top, method) = bench.seconds(functools.partial(_whole_time, build))
        row(name, seconds / unit, f"{mean:.6g}", f"{top:.4g}", method)
    if not bench.quick:
        overloaded = network(1.2, 1, _line(6))
        paths = bench.yardsticks(lambda: overloaded.transient(100, method="sample"))
        row("six stations, 100 units of time into an overload", paths, "", "", "sampling")


def against_ciw(bench: Bench) -> None:
    columns = "network", "cqt", "Ciw", "difference of the mean", "of the 99th percentile"
    heading(f"The same beside Ciw until t = {HORIZON:,}, in seconds", *columns)
    for name, (build, parts) in RIVALS.items() if HAS_CIW and not bench.quick else ():
        own, (mean, top, _) = once(functools.partial(_whole_time, build))
        rival, times = once(functools.partial(_simulated_times, parts, HORIZON))
        misses = times.mean() / mean - 1, np.quantile(times, 0.99) / top - 1
        row(name, own, rival, *(f"{abs(x):.1%}" for x in misses))
