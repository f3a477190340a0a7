"""The Laurent series of a function that can only be evaluated."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from cqt._errors import ConvergenceError, warn_accuracy
from cqt._inputs import as_array
from cqt._kernels.arrays import column_norms
from cqt._kernels.block_series import term_sizes, weighted
from cqt._options import current, fits_dense
from cqt._symbols.circle import grid_size, interpolate, sample
from cqt._symbols.series import kept_range
from cqt._types import EPS, Array

# (size, turn) -> the values on that grid, turned by that angle, and their root mean square noise.
Sampler: TypeAlias = Callable[[int, float], tuple[Array, float]]

# A level tail on a smaller grid may still be a slowly decaying term rather than noise in f.
_PLATEAU_SIZE = 2**16
# An irrational part of a turn: a power that the grid aliases shows on the grid turned by it.
_OFFSET = 2 * math.pi * (math.sqrt(2) - 1)
# A series is confirmed on at least this many points, 0.00077 apart. A narrower bump can hide.
_FINEST_CHECK = 2**13


def evaluate(
    f: Callable[[Any], Any], points: Array, name: str = "f", *, may_be_blocks: bool = False
) -> Array:
    """The values of a user's function, which may take arrays or only scalars."""
    with np.errstate(all="ignore"):
        try:
            values = f(points.copy())
        except (TypeError, ValueError):
            values = [f(point) for point in points.tolist()]
        if may_be_blocks and np.ndim(f(points[0]) if _is_nested(values) else 0) == 2:
            return _blocks(f, points, values, name)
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


def _is_nested(values: Any) -> bool:
    first = values[0] if isinstance(values, list | tuple) and values else None
    return isinstance(first, list | tuple | np.ndarray) or np.ndim(values) > 1


def _blocks(f: Callable[[Any], Any], points: Array, values: Any, name: str) -> Array:
    """`values` are what f gave for all points at once, which broadcasting may have garbled."""
    shape = np.shape(f(points[0]))
    if shape[0] != shape[1]:
        raise ValueError(f"{name} must return square blocks, got shape {shape}")
    is_stack = len(values) == len(points) != shape[0] and np.shape(values[0]) == shape
    stack = np.asarray(values if is_stack else [f(point) for point in points.tolist()])
    if stack.dtype.kind in "fc" and not (is_finite := np.isfinite(stack).all(axis=(1, 2))).all():
        raise ValueError(f"{name} is not finite at z = {points[is_finite.argmin()]:.6g}")
    stack = as_array(stack, f"the value of {name}")
    return stack.ravel() if shape == (1, 1) else stack


def fourier_coefficients(f: Callable[[Any], Any]) -> tuple[Array, int]:
    """The coefficients and the lowest power of f."""

    def values(size: int, turn: float) -> tuple[Array, float]:
        points = np.exp(1j * (2 * math.pi * np.fft.fftfreq(size) + turn))
        return evaluate(f, points, may_be_blocks=True), 0.0

    return adaptive_series(values, 32)


def composed_coefficients(
    f: Callable[[Any], Any], a: Array, lowest: int, *, is_confirmed: bool = True
) -> tuple[Array, int]:
    """The coefficients and the lowest power of f(a(z)).

    For blocks they are those of its trace, which tells how long the series is.
    """
    powers, nudge = lowest + np.arange(len(a)), 2 * EPS * np.abs(a).sum()

    def values(size: int, turn: float) -> tuple[Array, float]:
        points = sample(weighted(a, np.exp(1j * turn * powers)) if turn else a, lowest, size)
        points = np.linalg.eigvals(points).ravel() if a.ndim > 1 else points
        result = evaluate(f, points)
        # The values that are too small to add any noise are not tried again.
        loud = np.flatnonzero((sizes := np.abs(result)) >= EPS * sizes.max())
        change = evaluate(f, points[loud] + nudge) - result[loud]
        result = result.reshape(size, -1).sum(axis=1) if a.ndim > 1 else result
        return result, float(column_norms(change)) / math.sqrt(size)

    return adaptive_series(values, grid_size(4 * max(-lowest, lowest + len(a))), is_confirmed)


def adaptive_series(sampler: Sampler, size: int, is_confirmed: bool = True) -> tuple[Array, int]:
    """The coefficients and the lowest power of a function, from grids of growing size."""
    tol, limit = current().tol, current().max_symbol_length
    previous = math.inf
    while True:
        values, noise = sampler(size, 0.0)
        series = interpolate(values)
        outer = term_sizes(series[3 * size // 8 : 5 * size // 8 + 1])
        series, powers = (
            np.concatenate([series[size // 2 :], series[: size // 2]]),
            np.arange(size) - size // 2,
        )
        norm, error = float(column_norms(series.ravel())), 2 * float(column_norms(outer))
        # The points themselves are rounded, which costs the more the faster the function turns.
        rounding = noise + EPS * (4 * norm + float(column_norms(weighted(series, powers).ravel())))
        level = size >= _PLATEAU_SIZE and 0.8 * previous < error < 1e-6 * norm
        if error <= max(rounding, tol * norm / math.sqrt(size)) or level:
            if not is_confirmed:
                break
            fine = max(size, _FINEST_CHECK)
            turn, fine_powers = _OFFSET / size, np.arange(fine) - fine // 2
            turned = np.fft.fftshift(interpolate(sampler(fine, turn)[0]), axes=0)
            difference = weighted(turned, np.exp(-1j * turn * fine_powers))
            difference[fine // 2 + powers] -= series
            if column_norms(difference.ravel()) <= 8 * max(error, rounding):
                break
        if size >= limit or not fits_dense(series.size, 16 * (series.ndim > 1)):
            raise ConvergenceError(
                f"the Laurent series has not converged with {size} coefficients (relative error "
                f"{error / (norm or 1):.0e}); the function must be smooth on the unit circle, or "
                "raise cqt.options(max_symbol_length=...)"
            )
        is_far = size >= _PLATEAU_SIZE or (size < 512 and error > 1e-2 * norm)
        size, previous = size * (4 if is_far else 2), error
    if error > 100 * max(rounding, tol * norm):
        warn_accuracy(f"the values of the function carry noise of relative size {error / norm:.0e}")
    if column_norms(series.imag.ravel()) <= 2 * max(error, rounding):
        series = series.real
    budget = min(rounding, max(4 * error, 2 * EPS * norm))
    start, stop = kept_range(series, budget, 1.5 * outer.max())
    return series[start:stop].copy(), start - size // 2
