"""Clocks, memory and tables for the benchmarks."""

import contextlib
import dataclasses
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import scipy.fft
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits

Work = Callable[[], Any]
DEFAULT_THREADS = max((pool["num_threads"] for pool in threadpool_info()), default=1)
_YARDSTICK = np.random.default_rng(0).standard_normal((600, 600))


def yardstick() -> None:
    """The unit of time that carries over between machines."""
    np.linalg.svd(_YARDSTICK)


def once(work: Work) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


@dataclasses.dataclass
class Bench:
    """With `quick`, everything runs once and small: a check of the code, not a measurement."""

    quick: bool

    def seconds(self, work: Work) -> tuple[float, Any]:
        """The median of five runs, or of fewer once they have taken three seconds."""
        times: list[float] = []
        while not times or (len(times) < 5 and sum(times) < 3 and not self.quick):
            elapsed, result = once(work)
            times.append(elapsed)
        return statistics.median(times), result

    def yardsticks(self, work: Work) -> float:
        return self.seconds(work)[0] / self.seconds(yardstick)[0]

    def against_yardstick(self, work: Work) -> tuple[float, float, float, Any]:
        """Seconds, yardsticks, the slowdown with default threads, and the result.

        The three runs take turns, so that a busy spell of the machine slows them alike.
        """
        result, rounds = work(), []
        for _ in range(1 if self.quick else 7):
            unit, single = once(yardstick)[0], once(work)[0]
            with threadpool_limits(DEFAULT_THREADS):
                rounds.append((single, single / unit, once(work)[0] / single))
            time.sleep(0 if self.quick else 0.2)  # until idle BLAS threads stop spinning
        seconds, yardsticks, slowdown = map(statistics.median, zip(*rounds, strict=True))
        return seconds, yardsticks, slowdown, result


def megabytes(work: Work) -> float:
    """The peak of what the work itself allocates."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def kernel_share(work: Work) -> float:
    """The share of the time in BLAS, LAPACK and FFT calls, timed by wrapping each of them."""
    spent = [0.0]

    def timed(kernel: Callable) -> Callable:
        def call(*arguments: Any, **keywords: Any) -> Any:
            elapsed, result = once(lambda: kernel(*arguments, **keywords))
            spent[0] += elapsed
            return result

        return call

    kernels = [(m, k) for m in (np.fft, scipy.fft) for k in ("fft", "ifft", "rfft", "irfft")]
    for module in (scipy.linalg.blas, scipy.linalg.lapack):
        kernels += [(module, k) for k, f in vars(module).items() if type(f).__name__ == "fortran"]
    with contextlib.ExitStack() as stack:
        for module, name in kernels:
            stack.enter_context(mock.patch.object(module, name, timed(getattr(module, name))))
        total = once(work)[0]
    return spent[0] / total


def process_megabytes() -> str:
    """The peak size of the whole process so far."""
    if sys.platform == "win32":
        return "unknown"
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB"


def heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(_text, cells)) + " |", flush=True)


def _text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.0e}" if 0 < cell < 1e-4 else f"{cell:.0f}" if cell >= 100 else f"{cell:.3g}"
