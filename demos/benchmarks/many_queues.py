"""Networks of many queues, as tensor trains."""

import functools
from collections.abc import Callable

import network_models as nets
import numpy as np
from numpy.typing import ArrayLike

from cqt.markov import Model

from timing import Bench, heading, megabytes, once, process_megabytes, row, yardstick

LOADS = np.linspace(0.6, 0.95, 8)
PAIRS = np.linspace(0.7, 0.9, 6)


def _servers(count: int, load: float) -> float:
    """The mean of M/M/c."""
    ratios = count * load / np.minimum(np.arange(1, 2000), count)
    return float(np.average(np.arange(2000), weights=np.append(1, ratios.cumprod())))


# Each with its first means where a closed form gives them.
MODELS: dict[str, tuple[Callable[[], Model], ArrayLike]] = {
    "4 in a helping ring": (lambda: nets.helping_ring(4, 0.5), []),
    "6 in a helping ring, arrivals at 0.9": (lambda: nets.helping_ring(6, 0.9), []),
    "bursty line of 3, load 0.95": (lambda: nets.bursty_line(3, 0.95), []),
    "bursty line of 6, load 0.9": (lambda: nets.bursty_line(6, 0.9), []),
    "bursty line of 10, load 0.8": (lambda: nets.bursty_line(10, 0.8), []),
    "Jackson network of 8, loads to 0.95": (
        lambda: nets.full_routing(LOADS),
        1 / (1 / LOADS - 1),
    ),
    "12 in a row, load 0.9": (lambda: nets.line(12, 0.9), [9] * 12),
    "6 with feedback, arrivals in pairs": (lambda: nets.line_with_feedback(PAIRS, 2), []),
    "4 priority classes, load 0.9": (
        lambda: nets.priority(4, 0.9),
        nets.priority_means(4, 0.9),
    ),
    "6 priority classes, load 0.9": (
        lambda: nets.priority(6, 0.9),
        nets.priority_means(6, 0.9),
    ),
    "Lu and Kumar's line": (lambda: nets.lu_kumar(0.3), []),
    "fork-join of 4, load 0.9": (lambda: nets.fork_join(4, 0.9), [9] * 4),
    "5 in a row with 3 servers, load 0.9": (
        lambda: nets.line(5, 0.9, 3),
        [_servers(3, 0.9)] * 5,
    ),
    "Erlang-6 tandem, load 0.85": (
        lambda: nets.erlang_tandem(6, 0.85),
        [0.85 + 0.85**2 / 0.3 * 7 / 6],
    ),
    "Erlang-10 tandem, load 0.85": (
        lambda: nets.erlang_tandem(10, 0.85),
        [0.85 + 0.85**2 / 0.3 * 1.1],
    ),
}


def _solved(build: Callable[[], Model]) -> tuple[np.ndarray, float]:
    pi = build().stationary(rtol=1e-6)
    return pi.mean()[np.isinf(pi.shape)], pi.error


def many(bench: Bench) -> None:
    title = "Many queues, in yardsticks at `rtol=1e-6`"
    heading(title, "model", "time", "`.error`", "error of the means")
    for name, (build, exact) in list(MODELS.items())[: 1 if bench.quick else None]:
        unit = bench.seconds(yardstick)[0]
        seconds, (means, error) = bench.seconds(functools.partial(_solved, build))
        miss = float(np.abs(means[: np.size(exact)] / exact - 1).max()) if np.size(exact) else ""
        row(name, seconds / unit, error, miss)
    title = "The bursty line at load 0.8, by its number of queues"
    heading(title, "queues", "seconds to read", "seconds in all", "MB")
    for count in (4,) if bench.quick else (3, 4, 6, 8, 10, 12):
        build = functools.partial(nets.bursty_line, count, 0.8)
        solve = functools.partial(_solved, build)
        row(count, once(build)[0], once(solve)[0], megabytes(solve))
    print(f"\nThe process has peaked at {process_megabytes()}.")
