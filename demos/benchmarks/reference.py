"""The reference problems, against recorded times of the MATLAB cqt-toolbox.

The toolbox's figures are for commit 73ce2c6f at tolerance 1e-12, in GNU Octave 7.3 with OpenBLAS on
one thread of an AMD EPYC. MATLAB itself is faster than Octave.
"""

import functools
import statistics
import timeit
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import cqt
from cqt import gallery

from timing import Bench, Work, heading, kernel_share, megabytes, process_megabytes, row

JACKSON = {1: 13.6, 2: 4.9, 4: 13.3, 6: 9.3, 7: 106, 8: 9.9, 10: 6.6}


class Workload(NamedTuple):
    work: Work
    accuracy: Callable[[Any], float]


def quadratic(*blocks: cqt.QT) -> Workload:
    return Workload(lambda: cqt.solve_quadratic(*blocks), lambda solution: solution.residual)


def strip(m: int) -> Workload:
    down, local, up = gallery.strip(m)
    return quadratic(down, local - cqt.eye(m), up)


def inverse(b: int) -> Workload:
    A = gallery.wide_band(b)
    return Workload(lambda: cqt.inv(A), lambda X: cqt.norm(A @ X - cqt.eye()))


def merton(n: int) -> Workload:
    A = gallery.merton(n)

    def commutator(X: cqt.QT) -> float:
        return cqt.norm(A @ X - X @ A, "fro") / cqt.norm(A, 1) / cqt.norm(X, "fro")

    return Workload(lambda: cqt.expm(A), commutator)


def root(support: int) -> Workload:
    A = gallery.square_root_example(support)
    return Workload(lambda: cqt.sqrtm(A), lambda B: cqt.norm(B @ B - A))


def mm1(t: float) -> Workload:
    Q = t * gallery.mm1()
    return Workload(lambda: cqt.expm(Q), lambda P: float(abs(P[0, 0] - 1 / 3)))


def spectrum() -> Workload:
    A = gallery.eigenvalue_example()
    return Workload(lambda: cqt.eig(A), lambda result: float(np.max(result.residuals)))


def _others(quick: bool) -> Iterator[tuple[str, Workload, float | None]]:
    rate = 0.6 * (0.8 if quick else 0.99)
    heavy = cqt.markov.jackson_network((rate, rate), (1, 1), (0.4, 0.4))
    yield "Jackson, loads 0.99", quadratic(heavy.down, heavy.local, heavy.up), None
    yield "strip, m = 262144", strip(262144), 74
    yield "`inv`, wide band, b = 2000", inverse(2000), 58
    yield "`expm`, Merton, n = 4096", merton(256 if quick else 4096), 100
    yield "`sqrtm`, support 1024", root(1024), 2.5
    yield "`expm`, M/M/1, t = 1000", mm1(1000), 1.8
    yield "`eig`, the example", spectrum(), None


def problems(bench: Bench) -> None:
    columns = "seconds", "yardsticks", "toolbox in Octave", "times faster"
    heading(
        "Reference problems",
        "workload",
        *columns,
        "accuracy",
        "MB",
        "LAPACK and FFT",
        "default threads",
    )

    def measure(name: str, load: Workload, toolbox: float | None) -> float:
        seconds, yardsticks, slowdown, result = bench.against_yardstick(load.work)
        ratio = toolbox / yardsticks if toolbox else "-"
        cells = (
            load.accuracy(result),
            megabytes(load.work),
            f"{kernel_share(load.work):.0%}",
            slowdown,
        )
        row(name, seconds, yardsticks, toolbox or "-", ratio, *cells)
        return (toolbox or 0) / yardsticks

    ratios = []
    for case in (2, 9) if bench.quick else range(1, 11):
        network, toolbox = gallery.jackson(case), JACKSON.get(case)
        load = quadratic(network.down, network.local, network.up)
        ratios.append(measure(f"Jackson {case}", load, toolbox))
    process = process_megabytes()
    for workload in _others(bench.quick):
        measure(*workload)
    mean = statistics.geometric_mean(filter(None, ratios))
    print(f"\nJackson, geometric mean: {mean:.0f} times. Whole process: {process}.")


def growth(bench: Bench) -> None:
    heading("Growth", "workload", "size", "seconds", "against the row above", "accuracy", "MB")
    families = [
        ("`inv`, bandwidth", inverse, (2000, 20_000)),
        ("`sqrtm`, support", root, (1024, 10_240)),
        ("`expm`, M/M/1, t", mm1, (1000, 10_000)),
        ("strip, m", strip, (10**4, 10**5, 10**9)),
        ("`expm`, Merton, n", merton, (64, 128) if bench.quick else (4096, 40_960, 131_072)),
    ]
    for name, family, sizes in families:
        previous = None
        for size in sizes[: 1 if bench.quick else None]:
            load = family(size)
            seconds, result = bench.seconds(load.work)
            factor = seconds / previous if previous else "-"
            row(name, size, seconds, factor, load.accuracy(result), megabytes(load.work))
            previous = seconds
    print(f"\nLast rank: {result.correction.rank}. Whole process: {process_megabytes()}.")


def methods(bench: Bench) -> None:
    heading("Methods of `solve_quadratic`, Jackson 1", "method", "steps", "seconds")
    network = gallery.jackson(10 if bench.quick else 1)
    solve = functools.partial(cqt.solve_quadratic, network.down, network.local, network.up)
    for method in ("projection", "cyclic_reduction", "newton", "fixed_point"):
        seconds, solution = bench.seconds(functools.partial(solve, method=method))
        row(method, solution.iterations, seconds)


def small(bench: Bench) -> None:
    """What each step of a user's own loop costs at the least."""
    heading("Small operations", "operation", "microseconds")
    A = cqt.QT([4, -1, 0.3], [4, -1.5, 0.2], [[1, 0.5], [0.2, 0.3]])
    B = cqt.QT([3, 1], [3, 0.5, 0.1], [[0.4, 0.1, 0.2], [0.3, 0.7, 0.1]])
    operations = {
        "`A + B`": lambda: A + B,
        "`A @ B`": lambda: A @ B,
        "`inv(A)`": lambda: cqt.inv(A),
    }
    for name, work in operations.items():
        row(name, min(timeit.repeat(work, number=10, repeat=1 if bench.quick else 50)) * 1e5)
