"""How many paths are drawn, and where their batches run."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from cqt._errors import SizeLimitError
from cqt._inputs import as_choice, as_size
from cqt._options import check_dense_size, current, run_with
from cqt._progress import steps
from cqt.markov._form.space import State

# The first batch is so small that it shows within seconds whether the paths end.
_PROBE = 200
# The second tells how many paths the goal needs.
_PILOT = 20_000
_BATCH = 50_000
# A batch holds no more codes than this.
_BATCH_NUMBERS = 2_000_000
# So many batches wait on an executor at a time.
_AHEAD = 16
# Without a number of samples, there are no more than this.
_MOST = 2_000_000
# As multiples of `max_dense_size`: nor do they take more jumps, which is some ten seconds.
_USUAL_JUMPS = 2
# But there are at least so many.
_LEAST = 2000
# More jumps are refused.
_MOST_JUMPS = 100
# The goal is this many standard errors, which are exceeded once in a hundred runs.
CONFIDENCE = 2.6

Part = TypeVar("Part")
# Draws so many starts.
Starts = Callable[[int, np.random.Generator], list[State]]


class Job(Protocol[Part]):
    """What is done with each batch. It must bear pickling."""

    def __call__(self, states: list[State], rng: np.random.Generator) -> tuple[Part, int]:
        """The result, and the number of jumps."""

    def fresh(self) -> "Job[Part]":
        """A copy that shares no tables with this one."""

    def needed(self, parts: list[Part]) -> float:
        """The paths that meet the usual goal."""

    def learn(self, parts: list[Part]) -> None:
        """From the first batch, if the usual goal is to be met."""


class Settings(NamedTuple):
    samples: int | None
    entropy: int
    executor: Any

    @staticmethod
    def of(samples: Any, seed: Any, executor: Any) -> "Settings":
        if samples is not None:
            samples = as_size(samples, "samples")
            if not 1 < samples < math.inf:
                raise ValueError(f"samples must be at least 2 and finite, got {samples}")
            check_dense_size(samples, 5, "a sample of this size")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must have a submit method, got {type(executor).__name__}")
        entropy = np.random.default_rng(0 if seed is None else seed).integers(2**63)
        return Settings(samples, int(entropy), executor)

    @staticmethod
    def asked(method: Any, samples: Any, seed: Any, executor: Any) -> "Settings | None":
        if as_choice(method, "method", ("auto", "sample")) == "sample":
            return Settings.of(samples, seed, executor)
        if any(x is not None for x in (samples, seed, executor)):
            raise ValueError('samples, seed and executor need method="sample"')
        return None


class Batches(Generic[Part]):
    """Their sizes and seeds depend only on the results, so any executor gives the same."""

    def __init__(self, job: Job[Part], starts: Starts, width: int, settings: Settings) -> None:
        self._job, self._starts, self._settings = job, starts, settings
        self._largest = min(_BATCH, max(_BATCH_NUMBERS // width, _PROBE))
        self._seeds = np.random.SeedSequence(settings.entropy)
        self._parts, self._paths, self._jumps = list[Part](), 0, 0

    def run(self) -> list[Part]:
        samples, limit = self._settings.samples, current().max_dense_size
        self._draw_up_to(min(samples or _PROBE, _PROBE))
        each = max(self._jumps / self._paths, 1)
        if samples is None:
            self._job.learn(self._parts)
            most = int(np.clip(_USUAL_JUMPS * limit / each, _LEAST, _MOST))
            self._draw_up_to(min(_PILOT, most))
            samples = math.ceil(min(self._job.needed(self._parts), most))
        if samples * each > _MOST_JUMPS * limit:
            raise SizeLimitError(
                f"{samples} paths would take {samples * each:.0e} jumps; ask for fewer samples=, "
                "or raise cqt.options(max_dense_size=...)"
            )
        self._draw_up_to(samples)
        return self._parts

    def _draw_up_to(self, total: int) -> None:
        missing = max(total - self._paths, 0)
        count = math.ceil(missing / self._largest)
        sizes = [(missing + k) // count for k in range(count)]
        results = self._results(sizes)
        for _ in steps(count, "sampling paths"):
            part, jumps = next(results)
            self._parts.append(part)
            self._jumps += jumps
        self._paths += missing

    def _results(self, sizes: list[int]) -> Iterator[tuple[Part, int]]:
        executor, waiting = self._settings.executor, collections.deque[Any]()
        for size, seed in zip(sizes, self._seeds.spawn(len(sizes)), strict=True):
            rng = np.random.default_rng(seed)
            states = self._starts(size, rng)
            if executor is None:
                yield self._job(states, rng)
                continue
            waiting.append(
                executor.submit(run_with, current(), _Task(self._job.fresh(), states, rng))
            )
            if len(waiting) == _AHEAD:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


class _Task:
    """One object, since Dask would look into each state of a list."""

    def __init__(self, job: Job, states: list[State], rng: np.random.Generator) -> None:
        self._job, self._states, self._rng = job, states, rng

    def __call__(self) -> tuple[Any, int]:
        return self._job(self._states, self._rng)
