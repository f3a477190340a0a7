"""What a batch of paths is followed for: the time to a goal, or the states at some times."""

from __future__ import annotations

import bisect
import collections
import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from cqt._types import Array
from cqt.markov._form.space import State
from cqt.markov._sampling.batches import CONFIDENCE
from cqt.markov._sampling.paths import follow
from cqt.markov._sampling.results import SampledTiming
from cqt.markov._sampling.stepper import GOING, LOST, Stepper

# The usual goal of a time: the relative error of its 99th percentile.
_OF_PERCENTILE = 0.01
# That of a distribution: the relative error of its largest mean.
_OF_MEAN = 0.005
_LEVEL = 0.99
# The density at that level is read between these.
_AROUND = 0.98, 0.995
# A path that outlasts this share of all is copied.
_FORK = 0.85
# So many copies halve the work for the percentile.
_COPIES = 6
# Fewer paths say little of a percentile.
_TELLING = 1000
# The paths of a model without a queue.
_WITHOUT_A_MEAN = 100_000


class _Following:
    """Makes its steppers where it runs."""

    def __init__(self, builds: Sequence[Callable[[], Stepper]]) -> None:
        self._builds = builds

    @functools.cached_property
    def _steppers(self) -> list[Stepper]:
        return [build() for build in self._builds]

    def learn(self, parts: list[Any]) -> None:
        pass

    def fresh(self) -> Self:
        job = copy.copy(self)
        vars(job).pop("_steppers", None)
        return job


class Times(NamedTuple):
    """Of a batch. A lost customer has the time NaN. The copies of one path share its weight."""

    times: Array
    weights: Array
    paths: Array  # the number of the path that each stems from


class Passages(_Following):
    """Once it has `learnt` the scale, a path that lasts long goes on as several copies.

    That spends the jumps where the far percentiles are decided, and is as unbiased.
    """

    _fork = math.inf

    def learn(self, parts: list[Times]) -> None:
        times = np.concatenate([x.times for x in parts])
        if np.isfinite(times).any():
            self._fork = float(np.quantile(times[np.isfinite(times)], _FORK, method="lower"))

    def __call__(self, states: list[State], rng: np.random.Generator) -> tuple[Times, int]:
        (stepper,) = self._steppers
        first = follow(stepper, *stepper.begun(states, rng), rng, self._fork)
        is_forked = (first.fates == GOING) & (self._fork < math.inf)
        ended = np.flatnonzero(~is_forked)
        forked = np.flatnonzero(is_forked).repeat(_COPIES)
        second = follow(stepper, first.codes[:, forked], first.fates[forked], rng)
        stepper.check()
        times = np.append(first.times[ended], self._fork + second.times)
        times[np.append(first.fates[ended], second.fates) == LOST] = np.nan
        weights = np.repeat([1, 1 / _COPIES], [len(ended), len(forked)])
        return Times(times, weights, np.append(ended, forked)), first.jumps + second.jumps

    def needed(self, parts: list[Times]) -> float:
        """The last batch shows how much the paths differ in their weight beyond the percentile."""
        times, weights, paths = parts[-1]
        weights = weights * np.isfinite(times)
        if weights.sum() < _TELLING:
            return np.inf
        levels = [_AROUND[0], _LEVEL, _AROUND[1]]
        own = np.nan_to_num(times, posinf=0)
        low, middle, high = np.quantile(own, levels, method="inverted_cdf", weights=weights)
        excess = np.bincount(paths, weights * ((own > middle) - (1 - _LEVEL)))
        of_tail = np.linalg.norm(excess) / weights.sum() / (1 - _LEVEL)
        # Under an exponential tail, the time is linear in the logarithm of the survival.
        scale = (high - low) / np.log((1 - _AROUND[0]) / (1 - _AROUND[1]))
        error = CONFIDENCE * scale * of_tail
        return float(len(excess) * (error / (_OF_PERCENTILE * middle)) ** 2) if middle else np.inf


def timing_of(
    parts: list[Times], is_discrete: bool, inherited: float, mean: float | None = None
) -> SampledTiming:
    times, weights, _ = map(np.concatenate, zip(*parts, strict=True))
    counts = ~np.isnan(times)
    timing = SampledTiming(times[counts], weights[counts], is_discrete, inherited, mean)
    timing.chance = float(weights[counts].sum() / weights.sum())
    return timing


Counts = collections.Counter[State]


class Span(NamedTuple):
    """A time under one model, at whose begin the states make a move of the `handover`, if any."""

    handover: Any
    times: Sequence[float]  # sorted, and since its begin
    # With a duration, it also gives the state of each path at a random time within that.
    duration: float | None = None


class Snapshots(_Following):
    """Counts the states at the times of each span. The usual goal is for the means at `places`."""

    def __init__(
        self, builds: Sequence[Callable[[], Stepper]], spans: Sequence[Span], places: Sequence[int]
    ) -> None:
        super().__init__(builds)
        self._spans, self._places = spans, places

    def __call__(self, states: list[State], rng: np.random.Generator) -> tuple[list[Counts], int]:
        snapshots, jumps = [], 0
        for stepper, span in zip(self._steppers, self._spans, strict=True):
            codes, fates = stepper.begun(moved(states, span.handover, rng), rng)
            moments = _moments(len(states), span.duration, stepper.is_discrete, rng)
            witnessed = codes.copy()
            ends = [*span.times, *filter(None, [span.duration])]
            for turn, (begin, end) in enumerate(itertools.pairwise([0, *ends])):
                is_inside = (begin <= moments) & (moments < end)
                spans = np.where(is_inside, moments - begin, end - begin)
                first = follow(stepper, codes, fates, rng, spans)
                codes, witnessed[:, is_inside] = first.codes, first.codes[:, is_inside]
                rest = follow(
                    stepper, codes[:, is_inside], fates[is_inside], rng, end - moments[is_inside]
                )
                codes[:, is_inside], jumps = rest.codes, jumps + first.jumps + rest.jumps
                if turn < len(span.times):
                    snapshots.append(Counts(stepper.states(codes)))
            if span.duration:
                snapshots.append(Counts(stepper.states(witnessed)))
                states = stepper.states(codes)
            stepper.check()
        return snapshots, jumps

    def needed(self, parts: list[list[Counts]]) -> float:
        return max(_mean_and_paths(counts, self._places) for counts in merged(parts))[1]


def _moments(
    count: int, duration: float | None, is_discrete: bool, rng: np.random.Generator
) -> Array:
    if duration is None:
        return np.full(count, math.inf)
    moments = duration * rng.random(count)
    return np.floor(moments) if is_discrete else moments


def merged(parts: list[list[Counts]]) -> list[Counts]:
    totals = [Counts() for _ in parts[0]]
    for part in parts:
        for total, counts in zip(totals, part, strict=True):
            total.update(counts)
    return totals


def _mean_and_paths(counts: Counts, places: Sequence[int]) -> tuple[float, float]:
    """The largest mean of these coordinates, and the paths that it needs."""
    values = np.array([[state[k] for k in places] for state in counts], float)
    numbers = np.array(list(counts.values()))
    means = numbers @ values / numbers.sum()
    if not means.max(initial=0) > 0:
        return 0, _WITHOUT_A_MEAN
    k = means.argmax()
    error = (numbers @ (values[:, k] - means[k]) ** 2) ** 0.5 / numbers.sum()
    return means[k], float(numbers.sum() * (CONFIDENCE * error / (_OF_MEAN * means[k])) ** 2)


def moved(states: list[State], event: Any, rng: np.random.Generator) -> list[State]:
    """Each state makes one move of the event, which gives probabilities; or none without one."""
    if event is None:
        return states
    rows = {state: event(*state) for state in dict.fromkeys(states)}
    bounds = {
        state: list(itertools.accumulate(p for _, p in row))[:-1] for state, row in rows.items()
    }
    levels = rng.random(len(states)).tolist()
    return [rows[x][bisect.bisect(bounds[x], u)][0] for x, u in zip(states, levels, strict=True)]
