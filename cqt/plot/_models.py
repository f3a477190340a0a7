"""Pictures of distributions and passage times."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from cqt._inputs import as_count, as_real
from cqt._types import Array, quiet_underflow
from cqt.markov import Distribution, PassageTime
from cqt.markov._form.layout import Label, Signed
from cqt.plot._axes import axes_or_new, load_pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _require(value: object, kind: type, name: str, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must come from {source}, got {type(value).__name__}")


def _table(pi: Distribution, groups: list[list[Any]], ranges: list[Array]) -> Array:
    """An axis for the sum of each group of coordinates."""
    pairs = [(c, x[x < c.size]) for own, x in zip(groups, ranges, strict=True) for c in own]
    indices = [x if isinstance(c, Label) else c.indices(x) for c, x in pairs]
    table = pi._backend.grid([c for c, _ in pairs], indices)
    if len(pairs) == len(groups):
        return table
    places = iter(np.indices(table.shape))
    sums = [sum(next(places) for _ in own).ravel() for own in groups]  # type: ignore[union-attr]
    edges = [np.arange(len(x) + 1) - 0.5 for x in ranges]
    return np.histogramdd(sums, edges, weights=table.ravel())[0]


@quiet_underflow
def distribution(
    pi: Distribution,
    levels: int | None = None,
    phases: int | None = None,
    *,
    axes: tuple[str, str] | None = None,
    log: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of the joint probabilities of two coordinates. One coordinate gives bars.

    Parameters
    ----------
    pi
        A `Distribution`.
    levels, phases
        How many values to show upwards, and to the right. The default reaches five standard
        deviations.
    axes
        The names of the two coordinates. The default is the first two, queues before modes.
    log
        Whether the scale is logarithmic.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
    >>> ax = cqt.plot.distribution(pi)
    """
    _require(pi, Distribution, "pi", ".stationary()")
    if axes is not None and (isinstance(axes, str) or len(axes) != 2):
        raise ValueError(f"axes must be a pair of names, got {axes!r}")
    default = sorted(pi.axes, key=lambda name: pi.shape[pi.axes.index(name)] < math.inf)[:2]
    names = list(axes or default)
    pi._summed(tuple(names))  # it raises for a name that is unknown, or given twice
    groups, covariance, ranges = list(map(pi._summed, names)), pi.covariance(), []
    for own, n, what in zip(groups, (levels, phases), ("levels", "phases"), strict=False):
        places = [pi.axes.index(c.name) for c in own]
        mean, spread = (
            pi.mean()[places].sum(),
            5 * np.abs(covariance[np.ix_(places, places)].sum()) ** 0.5 + 2,
        )
        is_signed, size = isinstance(own[0], Signed), sum(c.size - 1 for c in own) + 1
        reach = 2 * spread if is_signed else np.nan_to_num(mean + spread, nan=1002)
        count = min(as_count(int(np.clip(reach, 8, 1000)) if n is None else n, what), size)
        ranges.append(np.arange(count) + (round(mean - count / 2) if is_signed else 0))
    table, ax = _table(pi, groups, ranges), axes_or_new(ax)
    if table.ndim == 1:
        ax.bar(ranges[0], table, log=log)
        ax.set_ylabel("probability")
    else:
        # Smaller probabilities are lost in the absolute error.
        floor = max(table.min(), 1e-14) if log else 0
        style: dict[str, Any] = {"norm": "log" if log else "linear", "origin": "lower"}
        style["extent"] = [end for x in ranges[::-1] for end in (x[0] - 0.5, x[-1] + 0.5)]
        image = ax.imshow(np.maximum(table, floor), interpolation="nearest", aspect="auto", **style)
        ax.figure.colorbar(image, ax=ax, label="probability")
    shown = list(zip(names, groups, ranges, strict=True))
    for (name, (c, *_), x), side in zip(shown[::-1], (ax.xaxis, ax.yaxis), strict=False):
        side.set_label_text(name)
        if isinstance(c, Label) and not c.is_count:
            ticks = range(0, len(x), len(x) // 20 + 1)
            side.set_ticks(ticks, [str(c.labels[k]) for k in ticks])
        else:
            side.set_major_locator(load_pyplot().MaxNLocator(integer=True))
    return ax


@quiet_underflow
def tail(
    pi: Distribution,
    axis: str | tuple[str, ...],
    smallest: float | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The probability that a coordinate exceeds n, on a logarithmic scale.

    Parameters
    ----------
    pi
        A `Distribution`.
    axis
        The name of a coordinate, or a tuple of names for their sum.
    smallest
        The least probability to show. The default is 1e-15, or 1e-9 for a large network.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> pi = cqt.gallery.tandem(1, (2, 1.5)).stationary()
    >>> ax = cqt.plot.tail(pi, "first")
    """
    _require(pi, Distribution, "pi", ".stationary()")
    smallest = pi._backend.least_quick_tail if smallest is None else smallest
    if not 1e-250 <= as_real(smallest, "smallest") < 1:
        raise ValueError(f"smallest must lie between 1e-250 and 1, got {smallest!r}")
    coordinates = pi._numeric(axis)
    last = pi._backend.inverse_tails(coordinates, np.array(smallest))
    first = pi.quantile(axis, 0.001) if any(isinstance(c, Signed) for c in coordinates) else 0
    n = np.unique(np.linspace(min(last - 1, first), last, 300).astype(np.int64))
    values, name = pi.tail(axis, n), axis if isinstance(axis, str) else " + ".join(axis)
    ax = axes_or_new(ax)
    ax.plot(
        n, np.where(values > 0, values, np.nan), marker="." if len(n) < 60 else None, label=name
    )
    if values.any():
        ax.set_yscale("log")
    ax.set(xlabel="n", ylabel="probability of more than n")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


@quiet_underflow
def survival(
    time: PassageTime, last: float | None = None, *, log: bool = False, ax: Axes | None = None
) -> Axes:
    """The probability that a passage takes longer than t.

    Parameters
    ----------
    time
        A `PassageTime`.
    last
        The last time to show. By default, 99.9% of the passages that end have ended by then, or 90%
        if the mean is infinite.
    log
        Whether the scale is logarithmic.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> ax = cqt.plot.survival(cqt.markov.network(1, 2, [[0]]).waiting_time(0))
    """
    _require(time, PassageTime, "time", ".passage_time()")
    if last is None:
        share = 0.999 if time.mean() < math.inf else 0.9 * time.cdf(math.inf)
        share = min(share, 1 - 100 * time.error**2)  # as far as samples reach
        last = (share > 0 and time.ppf(share)) or 1.0
    t, is_discrete = np.linspace(0, as_real(last, "last"), 200), time._timing.is_discrete
    t, ax = np.unique(np.floor(t)) if is_discrete else t, axes_or_new(ax)
    ax.plot(t, time.sf(t), drawstyle="steps-post" if is_discrete else "default")
    ax.set(xlabel="steps" if is_discrete else "time", ylabel="probability of taking longer")
    ax.set(yscale="log") if log else ax.set_ylim(0, 1.02)
    return ax
