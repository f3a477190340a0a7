"""A block symbol on the unit circle: its determinant, its inverse, and its extreme values."""

import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from cqt._errors import SingularError
from cqt._kernels.arrays import column_norms
from cqt._kernels.block_series import term_sizes, total_size
from cqt._kernels.dense import matmul
from cqt._options import check_dense_size, check_symbol_length
from cqt._symbols.circle import grid_size, sample, vanishing
from cqt._symbols.series import NEAR_SPECTRUM, kept_range
from cqt._types import EPS, Array, Size
from cqt._work import FLOP, STEP, charge

DETERMINANT = "the determinant of the symbol"
# Between neighbouring points, the logarithm of the determinant may change by this much.
_SMOOTH = 0.7
# A grid of more points is not tried before the zeros of the determinant have been looked for.
_BLIND_GRID = 2048
# So many local minima are followed, each through ever shorter arcs of this many points.
_MINIMA, _ZOOM = 6, 17


def values_at(a: Array, lowest: int, angles: Array) -> Array:
    powers, pieces = lowest + np.arange(len(a)), []
    for part in np.array_split(angles, len(angles) * len(a) // 2**20 + 1):
        pieces.append(matmul(np.exp(1j * np.outer(part, powers)), a.reshape(len(a), -1)))
    return np.concatenate(pieces).reshape(len(angles), *a.shape[1:])


def _log_determinants(values: Array, angles: Array) -> Array:
    signs, logs = np.linalg.slogdet(values)
    least = int(logs.argmin())
    if not signs[least] or np.linalg.svd(values[least], compute_uv=False)[-1] <= 4 * EPS:
        raise vanishing(angles[least], DETERMINANT)
    return logs + 1j * np.angle(signs)


def survey(a: Array, lowest: int) -> tuple[int, float]:
    """The winding number of the determinant, and roughly how near a zero is to the circle.

    Its coefficients would lose its small values, so its logarithm is followed along the circle.
    """
    if not (norm := total_size(a)):
        raise vanishing(None, DETERMINANT)
    m, middle = a.shape[-1], len(a) // 2
    size = grid_size(4 * m * len(a))
    check_dense_size(size * m, m, "the values of the symbol")
    a, angles = a / norm, 2 * math.pi * np.arange(size + 1) / size
    logs = _log_determinants(sample(a, -middle, size), angles)
    logs, distance = np.append(logs, logs[0]), math.inf
    for _ in range(52):
        steps = np.diff(logs)
        steps.imag = (steps.imag + math.pi) % (2 * math.pi) - math.pi
        if not (is_rough := np.abs(steps) > _SMOOTH).any():
            return round(steps.imag.sum() / (2 * math.pi)) + m * (middle + lowest), distance
        # A double zero in the middle of an arc shows only on its neighbours.
        arcs = np.flatnonzero(is_rough | np.roll(is_rough, 1) | np.roll(is_rough, -1))
        fresh, distance = (angles[arcs] + angles[arcs + 1]) / 2, np.diff(angles)[arcs].min()
        if distance < 8 * EPS or len(angles) > 100 * size:
            break
        logs = np.insert(logs, arcs + 1, _log_determinants(values_at(a, -middle, fresh), fresh))
        angles = np.insert(angles, arcs + 1, fresh)
    raise vanishing(angles[logs.real.argmin()], DETERMINANT)


def _aliased_inverse(a: Array, lowest: int, size: int) -> tuple[Array, float] | None:
    """The coefficients that this grid gives, and the rounding in each. None at a singular value."""
    m = a.shape[-1]
    check_dense_size(size * m, 4 * m, "the inverse of a symbol so close to singular")
    charge(STEP + FLOP * size * m * m * (40 * m + 2000))
    line = np.zeros((size, m, m), a.dtype)
    line[np.arange(lowest, lowest + len(a))] = a
    is_real = a.dtype.kind != "c"
    forward, back = (
        (scipy.fft.rfft, scipy.fft.irfft) if is_real else (scipy.fft.fft, scipy.fft.ifft)
    )
    try:
        values = np.linalg.inv(forward(line, axis=0))
    except np.linalg.LinAlgError:
        return None
    sizes = term_sizes(values)
    if not sizes.max() * EPS < 0.1:
        return None
    rounding = 2 * EPS * float(column_norms(sizes**2)) / math.sqrt(len(sizes) * size)
    return np.fft.fftshift(back(values, size, axis=0), axes=0), rounding


def reciprocal(a: Array, lowest: int, longest: Size = math.inf) -> tuple[Array, int] | None:
    """The coefficients and the lowest power of the inverse; None if it has over `longest`."""
    if not (norm := total_size(a)):
        raise vanishing(None, DETERMINANT)
    a, middle, is_surveyed = a / norm, len(a) // 2, False
    size = grid_size(max(2 * len(a), 24 * min(len(a), 40)))
    while size <= 4 * longest + 1024:
        check_symbol_length(
            size // 2, "the inverse of a symbol so close to singular", NEAR_SPECTRUM
        )
        tail = 1.0
        if result := _aliased_inverse(a, -middle, size):
            series, rounding = result
            sizes = term_sizes(series)
            noise, inner = (max(sizes[:k].max(), sizes[-k:].max()) for k in (size // 16, size // 6))
            is_level = inner <= 2 * noise <= 100 * rounding
            # A series with gaps can alias itself unseen, and then does not invert the symbol.
            if (noise <= rounding or is_level) and _inverts(a, series, size // 2 + middle):
                start, stop = kept_range(sizes, EPS * sizes.sum() / 4, 1.5 * noise)
                return series[start:stop] / norm, start - size // 2 - middle - lowest
            tail = noise / sizes.max()
        size *= 2 if tail < 1e-7 else 4
        if not is_surveyed and (size > _BLIND_GRID or not result):
            size, is_surveyed = max(size, grid_size(16 / survey(a, lowest)[1])), True
        elif not result:
            raise SingularError(f"{DETERMINANT} vanishes on the unit circle, to working precision")
    return None


def _inverts(a: Array, series: Array, shift: int) -> bool:
    """At a point that lies on no grid."""
    angle = np.array([2.399963229728653])
    first, second = values_at(a, 0, angle)[0], values_at(series, -shift, angle)[0]
    return bool(np.abs(first @ second - np.eye(len(first))).max() <= 1e-9 * np.abs(series).sum())


def least_value(a: Array, lowest: int, score: Callable[[Array], Array]) -> float:
    """The least score of a value on the circle. `score` takes a stack of them."""
    size = grid_size(16 * len(a))
    scores, step = score(sample(a, lowest, size)), 2 * math.pi / size
    minima = np.flatnonzero((scores <= np.roll(scores, 1)) & (scores <= np.roll(scores, -1)))
    angles, least = step * minima[scores[minima].argsort()[:_MINIMA]], float(scores.min())
    while step > EPS:
        arcs = angles[:, None] + step * np.linspace(-1, 1, _ZOOM)
        scores = score(values_at(a, lowest, arcs.ravel())).reshape(arcs.shape)
        angles, least = arcs[np.arange(len(arcs)), scores.argmin(axis=1)], min(least, scores.min())
        step *= 2 / (_ZOOM - 1)
    return float(least)
