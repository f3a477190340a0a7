"""Figures that are read off a tail: quantiles, and the rate of decay."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from cqt._errors import ConvergenceError, held_doubts, warn_accuracy
from cqt._inputs import as_array
from cqt._types import EPS, Array

# P(axis > n) for sorted integers n.
Tail: TypeAlias = Callable[[Array], Array]

# A tail that is this close to 1 - p, relatively, counts as equal to it.
_TIE = 1e-12
# The decay is fitted where the tail has fallen by up to each of these factors, in turn.
_FALLS = (1e-40, 1e-120, 1e-240)
_POINTS = 9


def as_levels(p: Any) -> Array:
    levels = np.asarray(p)
    if levels.dtype.kind not in "iufO" or np.iscomplexobj(levels := as_array(p, "p")):
        raise TypeError(f"p must be a real number or an array of them, got {p!r}")
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"p must lie strictly between 0 and 1, got {p!r}")
    return levels.astype(float)


def inverse_tail(tail: Tail, rests: Array, lowest: int, mean: float) -> Array:
    """For each of the `rests`, the least n ≥ `lowest` whose tail is at most that."""
    goals = (rests + np.minimum(rests, 1 - rests) * _TIE).ravel()
    known = np.array([lowest - 1])
    values, top = np.ones(1), max(mean - lowest, 1.0)
    for _ in range(200):
        # A tail never rises, but for rounding.
        stops = (-np.minimum.accumulate(values)).searchsorted(-np.minimum(goals, 1 - EPS / 2))
        if (stops == len(known)).any():
            fresh = lowest + np.linspace(top / 1.5, top := top * 1.5, 8).astype(np.int64)
        else:
            gaps = [np.linspace(known[k - 1], known[k], 34) for k in np.unique(stops)]
            fresh = np.setdiff1d(np.array(gaps).round().astype(np.int64), known)
            if not len(fresh):
                return known[stops].reshape(rests.shape)
        fresh = np.setdiff1d(fresh, known)
        order = (known := np.append(known, fresh)).argsort()
        known, values = known[order], np.append(values, tail(fresh) if len(fresh) else [])[order]
    raise ConvergenceError("the tail does not fall to 1 - p")


def decay_rate(tail: Tail, head: int, period: int) -> float:
    """The r of ``tail(n) ≈ rⁿ nᵃ (c + d / n + ...)``, which covers poles and branch points.

    From `head` on, the rates no longer change. Steps of `period` hide what is periodic.
    """
    with held_doubts():
        first = float(tail(np.array([head]))[0])
    results, distance, slope = list[tuple[float, float]](), period * 4.0, math.nan
    for fall in _FALLS:
        depth = -math.log(max(fall, 1e-270 / max(first, 1e-270)))
        for _ in range(80):  # walk out, so that no tail is asked for that is far too small
            distance = min(3 * distance, depth / slope) if slope > 0 else 3 * distance
            n = np.unique(np.linspace(distance / 3, distance, _POINTS) // period).astype(np.int64)
            with held_doubts() as doubts:
                values = tail(head + (n := n * period))
            if (values <= 0).any() and distance > 2 * period and not slope > 0:
                distance /= 6
                continue
            if (values <= 0).any() or not depth or doubts:
                break
            slope = -math.log(values[-1] / first) / n[-1] if n[-1] else 0.0
            if slope * distance > depth / 1.5:
                break
        if (values <= 0).any() or len(n) < 2 or (doubts and results):
            break
        if len(n) < _POINTS - 2:  # it falls so fast that few values are left to read
            slopes = np.diff(np.log(values)) / np.diff(n)
            results.append((math.exp(slopes[-1]), abs(slopes[0] / slopes[-1] - 1)))
        else:
            results.append(_fitted(n + 0.0, np.log(values)))
        if results[-1][1] < 1e-7:
            break
    if not results:
        if first > 1e-250 or head == 0:
            return 0.0  # the axis ends
        raise ConvergenceError(f"the tail underflows before its rates settle, at {head}")
    rate, error = min(results, key=lambda result: result[1])
    if error > 1e-3:
        warn_accuracy(f"the ratios of the tail approach {rate:.6g} too slowly to be sure of it")
    return min(rate, 1.0)


def _fitted(n: Array, logs: Array) -> tuple[float, float]:
    """The rate, and the error of its logarithm relative to that."""
    slopes = np.diff(logs) / np.diff(n)
    if abs(slopes[-1] - slopes[-3]) <= 1e-9 * abs(slopes[-1]):
        return math.exp((logs[-1] - logs[-3]) / (n[-1] - n[-3])), 1e-9
    # Ratios that fall like 1 / n, as under impatience, end at 0.
    drops = -np.diff(slopes) / np.diff(np.log(n[1:] + n[:-1]))
    if drops[-1] > 0.2 and drops[-1] > 0.8 * drops[-4]:
        return 0.0, 0.0
    t = n / n[-1]
    powers = np.array([t, t**0, np.log(t), 1 / t, t**-2, t**-3]).T
    fits = [np.linalg.lstsq(powers[:, :k], logs)[0][0] / n[-1] for k in (5, 6)]
    # A second pole dies out geometrically, and then the last ratio is better than any fit.
    steps = np.abs(np.diff(slopes))
    if steps[-1] < 0.5 * steps[-2] and steps[-1] < abs(fits[1] - fits[0]):
        return math.exp(slopes[-1]), steps[-1] / abs(slopes[-1])
    return math.exp(fits[1]), abs(fits[1] / fits[0] - 1)
