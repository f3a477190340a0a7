"""Pictures. They need matplotlib; each draws on `ax`, or on new axes, and returns the axes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # its submodules load on first use

from cqt._equations.quadratic import QuadraticSolution
from cqt._inputs import as_count, as_real, as_vector
from cqt._kernels.arrays import column_norms
from cqt._kernels.block_series import term_sizes
from cqt._kernels.dense import QR, matmul
from cqt._matrix.qt import QT, as_parts
from cqt._options import check_dense_size
from cqt._spectrum.eigenvalues import Spectrum, eig, normalized
from cqt._spectrum.newton import converge, local_scale
from cqt._symbols.symbol import Symbol, as_symbol
from cqt._types import Array, quiet_underflow
from cqt.markov import Distribution, PassageTime
from cqt.markov._form.layout import Label, Signed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["basins", "convergence", "decay", "distribution", "spectrum", "survival", "tail"]

_Box = tuple[float, float, float, float]


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'cqt.plot needs matplotlib; install it, or this package with the "plot" extra'
        ) from None
    return pyplot


def _axes(ax: Axes | None) -> Axes:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _branches(a: Symbol) -> Array:
    """One column for each eigenvalue of the symbol, followed once round the circle and back."""
    X = a._curve(2048).reshape(-1, a.block_size)
    X = np.vstack([X, X[:1]])
    for k in range(1, len(X)) if a.block_size > 1 else ():
        X[k] = X[k, scipy.optimize.linear_sum_assignment(np.abs(X[k - 1, :, None] - X[k]) ** 2)[1]]
    return X


def _box(points: Array) -> _Box:
    margin = 0.1 * (max(np.ptp(points.real), np.ptp(points.imag)) or abs(points[0]) or 1)
    x, y = points.real, points.imag
    return x.min() - margin, x.max() + margin, y.min() - margin, y.max() + margin


def _curve_and_values(ax: Axes, curve: Array, values: Array, box: _Box) -> None:
    closed = (
        np.vstack([curve, np.full(curve.shape[1], np.nan)]).ravel("F")
        if curve.shape[1] > 1
        else curve[:, 0]
    )
    ax.plot(closed.real, closed.imag, color="0.15", linewidth=1, label="symbol curve")
    if len(values):
        style: dict[str, Any] = {
            "color": "gold",
            "markeredgecolor": "black",
            "markersize": 11,
            "zorder": 4,
        }
        ax.plot(values.real, values.imag, "*", label="isolated eigenvalues", **style)
    ax.set(xlim=box[:2], ylim=box[2:], xlabel="real part", ylabel="imaginary part", aspect="equal")


def _windings(curve: Array, box: _Box, size: int) -> Array:
    """The winding number at each pixel, from the signed crossings to its left."""
    x = (curve.real - box[0]) / (box[1] - box[0]) * size - 0.5
    y = (curve.imag - box[2]) / (box[3] - box[2]) * size - 0.5
    x, y, next_x, next_y = (z.ravel() for z in (x[:-1], y[:-1], x[1:], y[1:]))
    table = np.zeros((size, size + 1), int)
    for row in range(size):
        k = np.flatnonzero((y <= row) != (next_y <= row))
        crossings = x[k] + (row - y[k]) / (next_y[k] - y[k]) * (next_x[k] - x[k])
        columns = np.clip(np.ceil(crossings), 0, size).astype(int)
        np.add.at(table[row], columns, np.where(next_y[k] < y[k], 1, -1))
    return table.cumsum(axis=1)[:, :-1]


@quiet_underflow
def spectrum(A: QT | Symbol, result: Spectrum | None = None, *, ax: Axes | None = None) -> Axes:
    """The symbol curve, the regions that it winds around, and the isolated eigenvalues.

    In a red region every point is an eigenvalue. `result` saves calling `cqt.eig` again. For a
    symbol, a finite matrix or one with a limit, only the curve and the regions are drawn. With
    blocks, the curve is that of the eigenvalues of the symbol.
    """
    a = A.symbol if isinstance(A, QT) else as_symbol(A, "A")
    ax, colors = _axes(ax), _pyplot().get_cmap("RdBu_r")
    if result is None and isinstance(A, QT) and min(A.shape) == math.inf and not A.limit.size:
        result = eig(A)
    curve, values = _branches(a), np.array([] if result is None else result.values, complex)
    box = _box(np.append(curve, values))
    windings = _windings(curve, box, 600)
    top = np.abs(windings).max() + 1.5
    masked = np.ma.masked_equal(windings, 0)
    style: dict[str, Any] = {"origin": "lower", "interpolation": "nearest"}
    ax.imshow(masked, extent=box, cmap=colors, vmin=-top, vmax=top, **style)
    _curve_and_values(ax, curve, values, box)
    for w in np.unique(masked.compressed()).tolist()[-6:]:
        ax.fill([], [], color=colors(0.5 + w / (2 * top)), label=f"winding number {w}")
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax


@quiet_underflow
def decay(A: QT, *, ax: Axes | None = None) -> Axes:
    """How the symbol, the rows and columns of the correction, and the limit fall off."""
    parts, ax = as_parts(A), _axes(ax)
    a, E = parts.symbol, parts.top
    lines = [("symbol", np.arange(a.lowest, a.highest + 1), term_sizes(a.coefficients))]
    if E.rank:
        rows, columns = (column_norms(matmul(QR(Y).R, X.T)) for X, Y in ((E.U, E.V), (E.V, E.U)))
        lines.append(("rows of the correction", -np.arange(len(rows)), rows))
        lines.append(("columns of the correction", np.arange(len(columns)), columns))
    if len(parts.limit):
        lines.append(
            ("limit", np.arange(len(parts.limit)), np.abs(parts.limit_columns).max(axis=1))
        )
    for label, x, y in lines:
        ax.plot(x, np.where(y > 0, y, np.nan), marker="." if len(x) < 60 else None, label=label)
    if not parts.is_zero:
        ax.set_yscale("log")
    ax.set(xlabel="power of z; minus the row; the column", ylabel="size")
    ax.legend(fontsize="small")
    return ax


def _require(value: object, kind: type, name: str, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must come from {source}, got {type(value).__name__}")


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
    """A heat map of the joint probabilities of two `axes`: upwards, and to the right.

    They default to the first two, queues before modes. `levels` and `phases` are how many values
    of each to show, by default out to five standard deviations. One coordinate gives a bar chart.
    """
    _require(pi, Distribution, "pi", ".stationary()")
    if axes is not None and (isinstance(axes, str) or len(axes) != 2):
        raise ValueError(f"axes must be a pair of names, got {axes!r}")
    default = sorted(pi.axes, key=lambda name: pi.shape[pi.axes.index(name)] < math.inf)[:2]
    coordinates = pi._summed(tuple(axes or default))
    means, spreads = pi.mean(), 5 * np.sqrt(pi.covariance().diagonal()) + 2
    ranges = []
    for c, n, what in zip(coordinates, (levels, phases), ("levels", "phases"), strict=False):
        mean, spread = means[k := pi.axes.index(c.name)], spreads[k]
        reach = 2 * spread if isinstance(c, Signed) else np.nan_to_num(mean + spread, nan=1002)
        count = min(as_count(int(np.clip(reach, 8, 1000)) if n is None else n, what), c.size)
        ranges.append(np.arange(count) + (round(mean - count / 2) if isinstance(c, Signed) else 0))
    pairs = zip(coordinates, ranges, strict=True)
    indices = [x if isinstance(c, Label) else c.indices(x) for c, x in pairs]
    table, ax = pi._grid(coordinates, indices), _axes(ax)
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
    for c, x, side in zip(coordinates[::-1], ranges[::-1], (ax.xaxis, ax.yaxis), strict=False):
        side.set_label_text(c.name)
        if isinstance(c, Label) and not c.is_count:
            ticks = range(0, len(x), len(x) // 20 + 1)
            side.set_ticks(ticks, [str(c.labels[k]) for k in ticks])
        else:
            side.set_major_locator(_pyplot().MaxNLocator(integer=True))
    return ax


@quiet_underflow
def tail(
    pi: Distribution,
    axis: str | tuple[str, ...],
    smallest: float | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """``P(axis > n)`` on a log scale, down to `smallest`. A tuple of names stands for their sum.

    By default that is 1e-15, or 1e-9 for a large network.
    """
    _require(pi, Distribution, "pi", ".stationary()")
    smallest = pi._plotted if smallest is None else smallest
    if not 1e-250 <= as_real(smallest, "smallest") < 1:
        raise ValueError(f"smallest must lie between 1e-250 and 1, got {smallest!r}")
    last = pi._beyond(axis, smallest)
    first = pi._beyond(axis, 0.999) if any(isinstance(c, Signed) for c in pi._summed(axis)) else 0
    n = np.unique(np.linspace(min(last - 1, first), last, 300).astype(np.int64))
    values, name = pi.tail(axis, n), axis if isinstance(axis, str) else " + ".join(axis)
    ax = _axes(ax)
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

    It runs to the time `last`; by default, until 99.9% of the passages that end have ended, or 90%
    if the mean is infinite.
    """
    _require(time, PassageTime, "time", ".passage_time()")
    if last is None:
        share = 0.999 if time.mean() < math.inf else 0.9 * time.cdf(math.inf)
        last = (share and time.ppf(share)) or 1.0
    t, is_discrete = np.linspace(0, as_real(last, "last"), 200), time._passage.is_discrete
    t, ax = np.unique(np.floor(t)) if is_discrete else t, _axes(ax)
    ax.plot(t, time.sf(t), drawstyle="steps-post" if is_discrete else "default")
    ax.set(xlabel="steps" if is_discrete else "time", ylabel="probability of taking longer")
    ax.set(yscale="log") if log else ax.set_ylim(0, 1.02)
    return ax


@quiet_underflow
def convergence(
    runs: QuadraticSolution | Sequence[float] | Mapping[str, Any], *, ax: Axes | None = None
) -> Axes:
    """The history of a solution, a list of residuals, or a dictionary of these by label."""
    ax = _axes(ax)
    for label, run in runs.items() if isinstance(runs, Mapping) else [(None, runs)]:
        history = as_vector(getattr(run, "history", run), "the history", allow_empty=True)
        marker = "o" if len(history) < 40 else None
        ax.semilogy(
            np.arange(1, len(history) + 1), np.maximum(history, 1e-17), marker=marker, label=label
        )
    ax.set(xlabel="step", ylabel="relative residual")
    ax.locator_params(axis="x", integer=True)
    if isinstance(runs, Mapping):
        ax.legend()
    return ax


@quiet_underflow
def basins(
    A: QT, box: _Box | None = None, *, resolution: int = 100, ax: Axes | None = None
) -> Axes:
    """Which eigenvalue Newton's method reaches from each point; white where it reaches none.

    `box` is ``(left, right, bottom, top)``, with `resolution` starting points along each side.
    """
    _, problem, chart = normalized(A)
    check_dense_size(as_count(resolution, "resolution", 2), resolution, "the picture")
    ax, curve, values = _axes(ax), _branches(A.symbol), eig(A).values.astype(complex)
    left, right, bottom, top = box = _box(np.append(curve, values)) if box is None else box
    centres = (np.arange(resolution) + 0.5) / resolution
    starts = left + (right - left) * centres + 1j * (bottom + (top - bottom) * centres[:, None])
    limits = converge(problem, chart.inward(starts.ravel()))
    labels = np.full(len(limits), np.nan)
    for k, value in enumerate(values):
        labels[np.abs(limits - chart.inward(value)) < 1e-6 * local_scale(limits)] = k % 10
    style: dict[str, Any] = {
        "cmap": "tab10",
        "vmin": -0.5,
        "vmax": 9.5,
        "alpha": 0.7,
        "interpolation": "nearest",
    }
    ax.imshow(labels.reshape(starts.shape), extent=box, origin="lower", **style)
    _curve_and_values(ax, curve, values, box)
    return ax
