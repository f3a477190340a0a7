"""Each size in small steps, to find where a change of method makes the time jump."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import job_models as models
import numpy as np
import scipy.stats

import cqt
from cqt.markov import Model, PhaseType, network

from timing import Bench, heading, once, row, yardstick

# Times under so many yardsticks are too short to be felt, and count as this.
_SHORT = 0.2


class Sweep(NamedTuple):
    work: Callable[[Any], Any]
    sizes: Sequence[float]
    power: float  # the job's own growth is this power of the size


def _steps(first: float, last: float, count: int, multiple: int = 1) -> list[int]:
    return (
        np.unique((np.geomspace(first, last, count) / multiple).round() * multiple)
        .astype(int)
        .tolist()
    )


def _banded(width: int, rank: int = 0, m: int = 1) -> cqt.QT:
    """Dominant, with entries that fall off from the diagonal."""
    rng = np.random.default_rng(0)
    weights = 0.2 / m**0.5 / (1 + np.arange(width + 1))[:, None, None]
    below, above = weights * rng.standard_normal((2, width + 1, m, m))
    below[0] = above[0] = 2 * np.eye(m)
    rows = m * (2 * rank + 1)
    corner = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, rows)) / rows / 5
    return cqt.QT(*((below, above) if m > 1 else (below.ravel(), above.ravel())), corner)


def _ribbon(z: complex, m: int) -> cqt.QT:
    return cqt.resolvent(models.lead(*models.zigzag_ribbon(m)), z)


def _wait(servers: int, law: PhaseType) -> float:
    station = network(0.9 * servers / law.mean(), law, [[0]], servers=servers)
    return station.waiting_time(0).mean()


def _means(statement: Callable[[int], Any], size: int) -> np.ndarray:
    return Model(*statement(size)).stationary().mean()


def _line(**options: Any) -> np.ndarray:
    return network(0.9, [1, 1.2], np.eye(2, k=1), **options).stationary().mean()


def all_sweeps() -> dict[str, Sweep]:
    lognormal = PhaseType.fit(scipy.stats.lognorm(1))
    chain = cqt.QT([0, -1], [0, -1])
    tandem = functools.partial(cqt.gallery.tandem, 1, (2, 1.5))
    return {
        "`resolvent`, block size": Sweep(
            functools.partial(_ribbon, 0.3 + 1e-4j), _steps(4, 128, 14, 4), 3
        ),
        "the same on the axis": Sweep(functools.partial(_ribbon, 0.3), _steps(4, 128, 14, 4), 3),
        "`inv`, block size": Sweep(lambda m: cqt.inv(_banded(1, 2, m)), _steps(2, 48, 12), 3),
        "`inv`, bandwidth": Sweep(lambda p: cqt.inv(_banded(p)), _steps(2, 700, 17), 2),
        "`expm`, bandwidth": Sweep(lambda p: cqt.expm(_banded(p)), _steps(2, 200, 14), 2),
        "`sqrtm`, bandwidth": Sweep(lambda p: cqt.sqrtm(_banded(p)), _steps(2, 200, 14), 2),
        "`inv`, rank of the corner": Sweep(lambda r: cqt.inv(_banded(3, r)), _steps(1, 500, 16), 3),
        "`expm`, rank of the corner": Sweep(
            lambda r: cqt.expm(_banded(3, r)), _steps(1, 300, 16), 3
        ),
        "`eig`, random sites": Sweep(
            lambda n: cqt.eig(models.disordered_chain(n)), _steps(2, 400, 16), 2
        ),
        "`eig`, bandwidth": Sweep(lambda p: cqt.eig(_banded(p, 3)), _steps(1, 16, 9), 3),
        "`resolvent`, 1 / distance from the spectrum": Sweep(
            lambda k: cqt.resolvent(chain, 0.3 + 1j / k), _steps(1, 1e8, 17), 0
        ),
        "`inv`, 1 / distance from the spectrum": Sweep(
            lambda k: cqt.inv(chain + (2 + 1 / k) * cqt.eye()), _steps(1, 1e7, 15), 0.5
        ),
        "the wait with lognormal service, servers": Sweep(
            lambda c: _wait(c, lognormal), _steps(1, 80, 16), 3
        ),
        "the wait at one server, phases": Sweep(
            lambda k: _wait(1, PhaseType.erlang(k, k)), _steps(1, 100, 14), 3
        ),
        "the wait at three servers, phases": Sweep(
            lambda k: _wait(3, PhaseType.erlang(k, k)), _steps(1, 8, 8), 9
        ),
        "a tandem, the first capacity": Sweep(
            lambda n: _line(capacity=[n, np.inf]), _steps(2, 2000, 18), 3
        ),
        "a tandem, both capacities": Sweep(lambda n: _line(capacity=n), _steps(2, 400, 16), 3),
        "the same as a function": Sweep(
            functools.partial(_means, models.bounded_tandem), _steps(2, 400, 16), 3
        ),
        "three stations, population": Sweep(
            functools.partial(_means, models.thinking_users), _steps(2, 80, 14), 3
        ),
        "`transient` of a tandem, time": Sweep(
            lambda t: tandem().transient(t).mean(), _steps(1, 1e6, 19), 1
        ),
        "`transient` of Erlang-A, time": Sweep(
            lambda t: models.erlang_a(40, 165).transient(t).mean(), _steps(1, 1e6, 19), 1
        ),
    }


def seconds_of(sweep: Sweep) -> np.ndarray:
    """The better of two runs, unless the first is long."""
    times = []
    for size in sweep.sizes:
        work = functools.partial(sweep.work, size)
        first = once(work)[0]
        times.append(first if first > 0.5 else min(first, once(work)[0]))
    return np.array(times)


def jumps(sweep: Sweep, yardsticks: np.ndarray) -> np.ndarray:
    """By how much each step is dearer than the job's growth explains, or cheaper than the last."""
    felt, sizes = np.maximum(yardsticks, _SHORT), np.array(sweep.sizes)
    rises, growth = felt[1:] / felt[:-1], (sizes[1:] / sizes[:-1]) ** sweep.power
    return np.maximum(np.maximum(rises / growth, 1 / rises), 1)


def sweeps(bench: Bench) -> None:
    columns = "sizes", "first", "last", "own growth", "worst jump", "at"
    heading("Sweeps of each size, in yardsticks", "job, and what grows", *columns)
    unit = bench.seconds(yardstick)[0]
    for name, sweep in all_sweeps().items():
        if bench.quick:
            sweep = sweep._replace(sizes=sweep.sizes[:2])
        times, sizes = seconds_of(sweep) / unit, sweep.sizes
        found = jumps(sweep, times)
        span, worst = f"{sizes[0]} to {sizes[-1]}", sizes[found.argmax() + 1]
        row(name, span, times[0], times[-1], sweep.power, found.max(), worst)
