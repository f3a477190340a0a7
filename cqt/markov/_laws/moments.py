"""Phase types with given moments. Each is a pair: the initial phases and the generator."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from cqt._inputs import as_array
from cqt._options import check_dense_size
from cqt._types import Array

Phases = tuple[Array, Array]

_SAME = 1e-9


def moments_of(law: Any) -> Array:
    """The first three, of a frozen distribution, an array of samples or a constant."""
    if hasattr(law, "support") and hasattr(law, "moment"):
        try:
            lowest = law.support()[0]
        except TypeError:
            raise TypeError(
                "the law lacks its parameters, as in scipy.stats.lognorm(0.8)"
            ) from None
        if np.ndim(lowest) or math.isnan(lowest):
            raise ValueError("the law must have valid parameters, and one number for each")
        # An end that is computed, as that of a truncated law, may be under 0 by rounding.
        if lowest < 0 and not lowest > -_SAME * law.median():
            raise ValueError(f"the law takes negative values, from {lowest:g}; truncate it at 0")
        mean, variance, skew = _statistics(law)
        third = (skew * variance**1.5 if variance else 0) + 3 * mean * variance + mean**3
        found = np.array([mean, variance + mean**2, third], float)
        # Where a moment diverges, SciPy gives infinity, NaN, or a formula beyond its range.
        if not (
            np.isfinite(found).all()
            and found[0] * found[2] >= found[1] ** 2 * (1 - _SAME)
            and variance >= 0
        ):
            raise ValueError("the law has no finite third moment; truncate it, or fit samples")
    else:
        if isinstance(law, bool) or not (isinstance(law, numbers.Real) or np.ndim(law) == 1):
            raise TypeError(
                "the law must be a frozen distribution, a flat array of samples or a constant "
                f"time, got {type(law).__name__}"
            )
        times = as_array(law, "the law").ravel()
        if np.iscomplexobj(times) or not len(times):
            raise ValueError("the law must have at least one sample, and only real ones")
        if times.min() < 0:
            raise ValueError(f"the law takes negative values, such as {times.min():g}")
        found = np.array([np.mean(times.astype(float) ** k) for k in (1, 2, 3)])
    if not found[0] > 0:
        raise ValueError("the law must have a positive mean")
    return found


def _statistics(law: Any) -> tuple[float, float, float]:
    """The mean, variance and skewness."""
    if not hasattr(law, "stats"):
        return law.mean(), law.variance(), law.skewness()
    # For a table, SciPy takes powers of its entries as they are, and whole numbers overflow.
    table = getattr(law, "dist", law)
    is_discrete = hasattr(table, "xk")
    if not (is_discrete or hasattr(table, "_hbins")):
        return law.stats("mvs")
    points = np.array(table.xk if is_discrete else table._hbins, float)
    masses = table.pk if is_discrete else np.diff(table.cdf(points))
    (low, high), span = law.support(), np.ptp(points)
    points = low + (points - points[0]) * ((high - low) / span if span else 0)
    widths = 0 * points if is_discrete else np.diff(points)
    centres = points[: len(widths)] + widths / 2
    mean = masses @ centres
    variance = masses @ ((centres - mean) ** 2 + widths**2 / 12)
    third = masses @ ((centres - mean) ** 3 + (centres - mean) * widths**2 / 4)
    return mean, variance, third / variance**1.5 if variance else 0.0


def in_series(means: list[float], entries: dict[int, float]) -> Phases:
    """Phases with these means, one after another. The time begins in one of the `entries`."""
    check_dense_size(len(means), len(means), "a phase type of so many phases")
    rates = 1 / np.array(means)
    initial = np.bincount([*entries], [*entries.values()], len(means))
    return initial, np.diag(rates[:-1], 1) - np.diag(rates)


def matched(moments: Array, most: int) -> tuple[Phases, int]:
    """With the fewest phases, and at most so many; and how many moments it matches."""
    mean = moments[0]
    second, third = moments[1] / mean / mean, moments[2] / mean / mean / mean
    least = math.ceil((1 - _SAME) / max(second - 1, 1e-100))
    for n in range(max(least, 1), most + 1):
        if np.allclose([second, third], [1 + 1 / n, (1 + 1 / n) * (1 + 2 / n)], _SAME, 0):
            return in_series([mean / n] * n, {0: 1}), 3
        for sure, maybe in ((1, n - 1), (n - 1, 1)) if n > 1 else ():
            if found := _two_parts(second, third, sure, maybe):
                return (found[0], found[1] / mean), 3
    if max(least, 2) > most:
        return in_series([mean / most] * most, {0: 1}), 1 + math.isclose(second, 1 + 1 / most)
    if second > 2:  # Marie's two phases
        share = 1 / (2 * (second - 1))
        return in_series([mean / 2 / share, mean / 2], {0: share, 1: 1 - share}), 2
    # Tijms's mixture of two Erlang laws.
    n = max(least, 2)
    skip = (n * (second - 1) - math.sqrt(max(n * second - n * n * (second - 1), 0))) / second
    skip = min(max(skip, 0), 1)
    return in_series([mean / (n - skip)] * n, {0: 1 - skip, 1: skip}), 2


def _two_parts(second: float, third: float, sure: int, maybe: int) -> Phases | None:
    """Of mean 1: an Erlang law of `maybe` phases that may be skipped, then one of `sure` phases.

    Bobbio, Horváth and Telek show that no acyclic phase type needs fewer phases than such a one.
    """
    y = Polynomial([0, 1])  # the mean of a sure phase
    # Cumulants add up, which gives the moments of the first part.
    a, b, c = 1 - sure * y, second - 1 - sure * y**2, third - 3 * second + 2 - 2 * sure * y**3
    m1, m2, m3 = a, b + a**2, c + 3 * a * b + a**3
    for root in np.sort(((maybe + 1) * m1 * m3 - (maybe + 2) * m2**2).roots().real)[::-1]:
        if root > 0 and m1(root) > 0 and (z := m2(root) / m1(root) / (maybe + 1)) > 0:
            share = min(m1(root) / (maybe * z), 1)
            initial, T = in_series([z] * maybe + [root] * sure, {0: share, maybe: 1 - share})
            if np.allclose(
                [moment(initial, T, k) for k in (1, 2, 3)], [1, second, third], _SAME, 0
            ):
                return initial, T
    return None


def moment(initial: Array, generator: Array, order: int) -> float:
    x = np.ones(len(initial))
    for k in range(1, order + 1):
        x = k * np.linalg.solve(-generator, x)
    return float(initial @ x)
