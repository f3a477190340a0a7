"""A Markovian arrival process from a log, and the burstiness of both."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from cqt._errors import warn_accuracy
from cqt._generators.elimination import closed_classes, stationary_row
from cqt._inputs import as_count
from cqt._types import Array, quiet_underflow
from cqt.markov._laws.hidden_chain import fitted
from cqt.markov._laws.logs import as_moments

# Arrivals with one stamp are spread over at least this share of the mean gap.
_LEAST_SPREAD = 1e-3
# A shorter log cannot show a trend.
_LEAST_FOR_A_TREND = 100
# A rhythm of the rate is looked for up to so many cycles in the log, but no fewer than the second.
_MOST_CYCLES, _LEAST_CYCLES = 2000, 40
# Its power is compared with the median of so many frequencies, which begin this far above it.
_NEIGHBOURS, _APART = 25, 6
# Bursts on all time scales stay under this ratio.
_STRIKING = 40
# A rhythm that moves the rate by less than this share does not matter.
_LEAST_SWING = 0.05


class ArrivalFit(tuple[Array, Array]):
    """The pair ``(D0, D1)``, which says what it has matched."""

    matched = ""

    def __repr__(self) -> str:
        D0, D1 = self
        size = f"{len(D0)} phase{'s' * (len(D0) > 1)}"
        return f"<(D0, D1) of {size}, rate {mean_rate(D0, D1):.6g}; it matches {self.matched}>"


def long_run_phases(D0: Array, D1: Array) -> Array:
    if len(D0) == 1:
        return np.ones(1)
    members, *more = closed_classes((D0 > 0) | (D1 > 0))
    if more:
        raise ValueError("its phases have several closed classes")
    return np.bincount(members, stationary_row((D0 + D1)[np.ix_(members, members)]), len(D0))


def mean_rate(D0: Array, D1: Array) -> float:
    return float(long_run_phases(D0, D1) @ D1.sum(axis=1))


def dispersion(D0: Array, D1: Array, windows: Array) -> Array:
    """The variance of the count in a window of each length, over its mean."""
    shares, rate, Q = long_run_phases(D0, D1), mean_rate(D0, D1), D0 + D1
    Z = np.linalg.inv(rate * shares - Q)
    after, ahead = shares @ D1 - rate * shares, Z @ D1.sum(axis=1)
    settled = [after @ (Z @ ahead - scipy.linalg.expm(Q * t) @ Z @ ahead) for t in windows.tolist()]
    return np.asarray(1 + 2 * (after @ ahead - np.array(settled) / windows) / rate)


def observed_dispersion(moments: Array, windows: Array) -> Array:
    starts = [np.linspace(0, moments[-1] - t, min(4 * len(moments), 20_000)) for t in windows]
    counts = [
        moments.searchsorted(x + t) - moments.searchsorted(x)
        for x, t in zip(starts, windows, strict=True)
    ]
    return np.array([x.var() / x.mean() for x in counts])


def _gaps(moments: Array) -> Array:
    """Of mean 1. Ties show that stamps are rounded, so each moves at random within its tick."""
    gaps = np.diff(moments)
    if not gaps.all():
        tick = max(gaps[gaps > 0].min(), _LEAST_SPREAD * gaps.mean())
        gaps = np.diff(np.sort(moments + tick * np.random.default_rng(0).random(len(moments))))
    return np.maximum(gaps / gaps.mean(), 1e-12)


def _warn_of_a_profile(moments: Array) -> None:
    """A trend or a rhythm is a peak in the spectrum of the counts, far over its neighbours."""
    cycles = int(np.clip(len(moments) // 20, _LEAST_CYCLES, _MOST_CYCLES))
    counts = np.histogram(moments, 32 * cycles)[0]
    swings = 2 * np.abs(np.fft.rfft(counts))[1:] / len(moments)
    usual = np.median(sliding_window_view(swings[_APART:], _NEIGHBOURS)[:cycles], axis=1)
    is_striking = (swings[:cycles] ** 2 > _STRIKING * usual**2) & (swings[:cycles] > _LEAST_SWING)
    if is_striking.any():
        count = 1 + int((swings[:cycles] * is_striking).argmax())
        kind = (
            "a trend or a profile"
            if count < 3
            else f"a profile, about every {moments[-1] / count:.3g}"
        )
        warn_accuracy(
            f"the rate of these arrivals has {kind}. One stationary process is then a poor fit, "
            "and its waits can be far off; give each period its own rate in a Schedule"
        )


@quiet_underflow
def fit_arrivals(
    times: Any, *, unit: str | None = None, max_phases: int = 12
) -> tuple[Array, Array]:
    """A Markovian arrival process with the bursts of a log: a pair ``(D0, D1)`` for `network`.

    It has the log's mean rate exactly. Its phases are those of a hidden chain that makes the gaps
    likeliest in their order, and they are as few as the log supports.

    Parameters
    ----------
    times
        The moments of arrival, in any order: numbers, dates or durations. Several may be equal.
    unit
        For dates and durations, the unit of the result, such as ``"s"``, ``"min"`` or ``"h"``.
    max_phases
        The most phases.

    Warns
    -----
    AccuracyWarning
        If the rate has a trend or a daily profile. Such a log needs a `Schedule`.

    Examples
    --------
    >>> import numpy as np
    >>> from cqt import markov
    >>> times = np.random.default_rng(0).exponential(0.5, 5000).cumsum()
    >>> markov.fit_arrivals(times)
    <(D0, D1) of 1 phase, rate 1.97...; it matches the mean rate, and 4999 gaps as independent>
    """
    most, moments = as_count(max_phases, "max_phases"), as_moments(times, unit)
    if len(moments) >= _LEAST_FOR_A_TREND:
        _warn_of_a_profile(moments)
    chain = fitted(_gaps(moments), most)
    D0, D1 = chain.pair()
    factor = (len(moments) - 1) / moments[-1] / mean_rate(D0, D1)
    fit, states = ArrivalFit((D0 * factor, D1 * factor)), chain.means.shape[1]
    order = "as independent" if states == 1 else f"in their order, by {states} hidden states"
    fit.matched = f"the mean rate, and {len(moments) - 1} gaps {order}"
    return fit
