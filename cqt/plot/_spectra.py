"""Pictures of a spectrum in the complex plane."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy  # its submodules load on first use

from cqt._inputs import as_count
from cqt._matrix.parts import require_square
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.two_sided import (
    TwoSided,
    as_folded,
)
from cqt._options import check_dense_size
from cqt._spectrum.eigenvalues import Spectrum, eig, normalized
from cqt._spectrum.limiting import limiting_spectrum
from cqt._spectrum.newton import converge, local_scale
from cqt._spectrum.outline import outlines
from cqt._spectrum.pseudospectra import least_singular_values
from cqt._symbols.symbol import Symbol, as_symbol
from cqt._types import Array, quiet_underflow
from cqt.plot._axes import axes_or_new, load_pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Box = tuple[float, float, float, float]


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


def _curve_and_values(
    ax: Axes, curve: Array, values: Array, box: _Box, color: str = "0.15"
) -> None:
    closed = (
        np.vstack([curve, np.full(curve.shape[1], np.nan)]).ravel("F")
        if curve.shape[1] > 1
        else curve[:, 0]
    )
    ax.plot(closed.real, closed.imag, color=color, linewidth=1, label="symbol curve")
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
def spectrum(
    A: QT | TwoSided | Symbol,
    result: Spectrum | None = None,
    *,
    limiting: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The symbol curve, the regions that it winds around, and the isolated eigenvalues.

    In a red region, every point is an eigenvalue. With blocks, the curve is that of the eigenvalues
    of the symbol.

    Parameters
    ----------
    A
        A matrix or a symbol. Isolated eigenvalues are drawn only for a semi-infinite matrix without
        a limit.
    result
        What `cqt.eig` gave, which saves calling it again.
    limiting
        Whether to add the set on which the eigenvalues of finite sections gather.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> ax = cqt.plot.spectrum(cqt.QT([0, 2], [0, 1]), limiting=True)
    """
    A = as_folded(A)
    a = A.symbol if isinstance(A, QT) else as_symbol(A, "A")
    ax, colors = axes_or_new(ax), load_pyplot().get_cmap("RdBu_r")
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
    if limiting:
        points = limiting_spectrum(a, 3000)
        ax.plot(
            points.real, points.imag, ".", color="teal", markersize=2, label="limiting spectrum"
        )
    for w in np.unique(masked.compressed()).tolist()[-6:]:
        ax.fill([], [], color=colors(0.5 + w / (2 * top)), label=f"winding number {w}")
    ax.legend(fontsize="small", loc="best")
    return ax


@quiet_underflow
def basins(
    A: QT | TwoSided, box: _Box | None = None, *, resolution: int = 100, ax: Axes | None = None
) -> Axes:
    """Which eigenvalue Newton's method reaches from each point; white where it reaches none.

    Parameters
    ----------
    A
        A semi-infinite matrix.
    box
        ``(left, right, bottom, top)``. The default holds the spectrum.
    resolution
        The number of starting points along each side.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> ax = cqt.plot.basins(cqt.QT([0, 1], [0, 1], [[2]]), resolution=20)
    """
    _, problem, chart = normalized(as_folded(A))
    check_dense_size(as_count(resolution, "resolution", 2), resolution, "the picture")
    ax, curve, values = (
        axes_or_new(ax),
        _branches(as_folded(A).symbol),
        eig(A).values.astype(complex),
    )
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


@quiet_underflow
def pseudospectra(
    A: QT | TwoSided, box: _Box | None = None, *, resolution: int = 60, ax: Axes | None = None
) -> Axes:
    """Contours of the least singular value of ``z I - A``, on a logarithmic scale.

    A change of `A` by ε in the 2-norm can move an eigenvalue anywhere inside the contour of ε. The
    darkest colour is the spectrum itself, and all that lies under the least level.

    Parameters
    ----------
    A
        A square matrix without a limit.
    box
        ``(left, right, bottom, top)``. The default holds the spectrum.
    resolution
        The number of points along each side.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Notes
    -----
    The values are right to a few percent. For one exact value, use ``cqt.norm(z * I - A, -2)``.

    Examples
    --------
    >>> import cqt
    >>> ax = cqt.plot.pseudospectra(cqt.QT([0, 2], [0, 1]), resolution=20)
    """
    require_square(parts := as_parts(as_folded(A)), "pseudospectra")
    if len(parts.limit) or not A.shape[0]:
        raise ValueError("pseudospectra needs a matrix that is not empty and has no limit")
    check_dense_size(as_count(resolution, "resolution", 2), resolution, "the picture")
    ax, curve = axes_or_new(ax), _branches(parts.symbol)
    values = np.zeros(0, complex) if parts.is_finite else eig(A).values.astype(complex)
    if box is None:
        box = _wide_box(np.concatenate([curve.ravel(), values, next(outlines(as_folded(A)))]))
    x, y = np.linspace(*box[:2], resolution), np.linspace(*box[2:], resolution)
    sizes = least_singular_values(parts, (x + 1j * y[:, None]).ravel()).reshape(len(y), len(x))
    levels = _levels(sizes)
    heights = np.log10(np.maximum(sizes, 10 ** (levels[0] - 0.5)))
    filled = ax.contourf(x, y, heights, levels, cmap="YlGnBu_r", extend="both")
    ax.figure.colorbar(filled, ax=ax, label="log₁₀ of the least singular value")
    _curve_and_values(ax, curve, values, box, "orangered")
    return ax


def _wide_box(points: Array) -> _Box:
    left, right, bottom, top = _box(points)
    margin = 0.15 * max(right - left, top - bottom)
    return left - margin, right + margin, bottom - margin, top + margin


def _levels(sizes: Array) -> Array:
    """Round logarithms, down to where the grid still resolves them."""
    logarithms = np.log10(sizes[sizes > 1e-15 * sizes.max()]) if sizes.any() else np.zeros(1)
    low, high = np.quantile(logarithms, 0.03), logarithms.max()
    step = next(x for x in (0.25, 0.5, 1, 2, 4) if high - low <= 9 * x)
    return step * np.arange(math.floor(low / step), math.floor(high / step) + 2)
