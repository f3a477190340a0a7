"""The Laurent series of a function that can only be evaluated."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cqt._errors import ConvergenceError, warn_accuracy
from cqt._inputs import as_array
from cqt._kernels.arrays import column_norms
from cqt._options import current
from cqt._symbols.circle import interpolate
from cqt._symbols.series import kept_range
from cqt._types import EPS, Array

# A level tail on a smaller grid may still be a slowly decaying term rather than noise in f.
_PLATEAU_SIZE = 2**16
# An irrational part of a turn: a power that the grid aliases shows on the grid turned by it.
_OFFSET = 2 * math.pi * (math.sqrt(2) - 1)


def evaluate(f: Callable[[Any], Any], points: Array, name: str = "f") -> Array:
    """The values of a user's function, which may take arrays or only scalars."""
    with np.errstate(all="ignore"):
        try:
            values = f(points.copy())
        except (TypeError, ValueError):
            values = [f(point) for point in points.tolist()]
    raw = np.asarray(values)
    if raw.shape not in ((), points.shape):
        raise ValueError(
            f"{name} must return one value per point: {len(points)} points gave shape {raw.shape}"
        )
    raw = np.broadcast_to(raw, points.shape)
    if raw.dtype.kind in "fc" and not np.isfinite(raw).all():
        bad = np.argmin(np.isfinite(raw))
        kind = "an infinite value" if np.isinf(raw[bad]) else "NaN"
        raise ValueError(f"{name} returned {kind} at z = {points[bad]:.6g}")
    return as_array(raw, f"the value of {name}")


def fourier_coefficients(f: Callable[[Any], Any]) -> tuple[Array, int]:
    """The coefficients and the lowest power of f, from grids of doubling size."""
    tol, limit = current().tol, current().max_symbol_length
    size, previous = 32, math.inf
    while True:
        angles = 2 * math.pi * np.fft.fftfreq(size)
        series = np.fft.fftshift(interpolate(evaluate(f, np.exp(1j * angles))))
        powers = np.arange(size) - size // 2
        norm = float(column_norms(series))
        error = 2 * float(column_norms(series[np.abs(powers) >= 3 * size // 8]))
        # The points themselves are rounded, which costs the more the faster f turns.
        rounding = EPS * (4 * norm + float(column_norms(powers * series)))
        level = size >= _PLATEAU_SIZE and 0.8 * previous < error < 1e-6 * norm
        if error <= max(rounding, tol * norm / math.sqrt(size)) or level:
            shift = _OFFSET / size
            turned = interpolate(evaluate(f, np.exp(1j * (angles + shift))))
            mismatch = np.fft.fftshift(turned) * np.exp(-1j * shift * powers) - series
            if column_norms(mismatch) <= 8 * max(error, rounding):
                break
        if size >= limit:
            raise ConvergenceError(
                f"the series of f has not converged with {size} coefficients (relative error "
                f"{error / (norm or 1):.0e}); f must be smooth on the unit circle, or raise "
                "cqt.options(max_symbol_length=...)"
            )
        size, previous = size * (2 if size < _PLATEAU_SIZE else 4), error
    if error > 100 * max(rounding, tol * norm):
        warn_accuracy(f"the values of f carry noise of relative size {error / norm:.0e}")
    if column_norms(series.imag) <= 2 * max(error, rounding):
        series = series.real
    start, stop = kept_range(series, rounding, 4 * error / math.sqrt(size))
    return series[start:stop].copy(), start - size // 2
