"""A log of arrivals beside its fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from cqt._types import quiet_underflow
from cqt.markov._laws.arrivals import dispersion, observed_dispersion
from cqt.markov._laws.logs import as_moments
from cqt.markov._stations.laws import checked_pair, is_pair
from cqt.plot._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The longest window fits into the log so many times. Fewer say little of a variance.
_LEAST_WINDOWS = 20


@quiet_underflow
def arrivals(fit: Any, times: Any, *, unit: str | None = None, ax: Axes | None = None) -> Axes:
    """The variance of the counts over their mean, against the length of the window.

    It is 1 for Poisson arrivals, and rises over the time scales on which there are bursts.

    Parameters
    ----------
    fit
        A pair ``(D0, D1)``.
    times, unit
        The log, as for `markov.fit_arrivals`.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> import numpy as np
    >>> times = np.random.default_rng(0).gamma(3, 1, 2000).cumsum()
    >>> ax = cqt.plot.arrivals(cqt.markov.fit_arrivals(times), times)
    """
    if not is_pair(fit):
        raise TypeError(f"fit must be a pair (D0, D1), got {type(fit).__name__}")
    (D0, D1), moments = checked_pair(fit), as_moments(times, unit)
    gap = moments[-1] / (len(moments) - 1)
    windows = np.geomspace(gap / 30, max(moments[-1] / _LEAST_WINDOWS, gap / 2), 40)
    ax = axes_or_new(ax)
    ax.loglog(windows, observed_dispersion(moments, windows), "o", markersize=4, label="the log")
    ax.loglog(
        windows,
        dispersion(D0, D1, windows),
        label=f"the fit, of {len(D0)} phase{'s' * (len(D0) > 1)}",
    )
    ax.axhline(1, color="gray", linestyle=":", label="Poisson")
    ax.set_xlabel("length of the window" + (f" ({unit})" if unit else ""))
    ax.set_ylabel("variance of the count over its mean")
    ax.legend()
    return ax
