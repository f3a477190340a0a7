"""A symbol on the unit circle: its values, winding number and largest modulus."""

import cmath
import math
from collections.abc import Callable
from types import ModuleType

import numpy as np
import scipy.fft
import scipy.special

from cqt._errors import SingularError
from cqt._kernels.block_series import as_stack, weighted
from cqt._types import EPS, Array

# Taylor terms that describe a symbol to rounding level on the arcs of `_arcs`.
_TERMS = 14
_POWERS = np.arange(_TERMS)
# Re-expansion of a polynomial on [-1, 1] about the middle of its right and left halves.
_RIGHT = scipy.special.comb(_POWERS[:, None], _POWERS) / 2.0 ** _POWERS[:, None]
_LEFT = _RIGHT * (-1.0) ** (_POWERS[:, None] - _POWERS)


def grid_size(least: float) -> int:
    return 1 << max(math.ceil(math.log2(max(least, 1))), 6)


def _library(size: int) -> ModuleType:
    """NumPy's transforms start sooner, and SciPy's run faster."""
    return np.fft if size <= 1024 else scipy.fft


def sample(coefficients: Array, lowest: int, size: int) -> Array:
    """The values at exp(2πik/size), for a size no less than the number of coefficients."""
    padded = np.zeros((size, *coefficients.shape[1:]), coefficients.dtype)
    start = lowest % size
    padded[start : start + len(coefficients)] = coefficients[: size - start]
    padded[: max(start + len(coefficients) - size, 0)] = coefficients[size - start :]
    return evaluated(padded)


def evaluated(series: Array) -> Array:
    """The same from rows that are as long as the grid, or from such a stack of blocks."""
    return _library(series.size).ifft(series, axis=0 if series.ndim > 2 else -1, norm="forward")


def interpolate(values: Array) -> Array:
    """The inverse of `sample`: entry k, also for negative k, belongs to z**k."""
    return _library(values.size).fft(values, axis=0 if values.ndim > 2 else -1, norm="forward")


def vanishing(angle: float | None = None, what: str = "the symbol") -> SingularError:
    where = "everywhere"
    if angle is not None:
        z = cmath.exp(1j * angle)
        z = complex(round(z.real, 4) + 0.0, round(z.imag, 4) + 0.0)
        where = f"near z = {z.real if z.imag == 0 else z:g}"
    return SingularError(
        f"{what} vanishes on the unit circle ({where}) to working precision, so it has no winding "
        "number, and T(a) is singular or too ill-conditioned for double precision"
    )


def _arcs(coefficients: Array, middle: int) -> tuple[Array, Array, float]:
    """Cover the circle with short arcs, and expand z**-middle p(z) in t in [-1, 1] on each.

    Returns one row of Taylor coefficients per arc, the central angles, and the half-width.
    """
    size = grid_size(max(8 * abs(middle), 8 * abs(len(coefficients) - middle)))
    half_width = math.pi / size
    rate = 1j * half_width * (np.arange(len(coefficients)) - middle)
    taylor = np.empty((size, _TERMS), complex)
    for order in range(_TERMS):
        taylor[:, order] = sample(coefficients, -middle, size)
        coefficients = coefficients * rate / (order + 1)
    return taylor, 2 * half_width * np.arange(size), half_width


def _halved(taylor: Array, angles: Array, half_width: float) -> tuple[Array, Array, float]:
    half_width /= 2
    halves = np.concatenate([taylor @ _LEFT, taylor @ _RIGHT])
    return halves, np.concatenate([angles - half_width, angles + half_width]), half_width


def survey(coefficients: Array, lowest: int) -> tuple[int, float]:
    """The winding number, and roughly how close a zero comes to the circle (inf if none does).

    An arc on which the constant term outweighs the others cannot turn around 0. The rest are
    halved until that holds, so the cost grows only with the logarithm of the distance.
    """
    norm = np.abs(coefficients).sum()
    if norm == 0:
        raise vanishing()
    taylor, angles, half_width = _arcs(coefficients / norm, len(coefficients) // 2)
    turn, distance = 0.0, math.inf
    # Each pass at least halves the variable terms, so within 60 they are under rounding level.
    for _ in range(64):
        sizes = np.abs(taylor)
        if sizes[:, 0].min() <= 4 * EPS:
            raise vanishing(angles[sizes[:, 0].argmin()])
        clear = sizes[:, 0] > 1.5 * sizes[:, 1:].sum(axis=1)
        ends = taylor[clear].sum(axis=1) / (taylor[clear] * (-1.0) ** _POWERS).sum(axis=1)
        turn += np.angle(ends).sum()
        if clear.all():
            break
        taylor, angles, half_width = _halved(taylor[~clear], angles[~clear], half_width)
        distance = 2 * half_width
    return round(turn / (2 * math.pi)) + len(coefficients) // 2 + lowest, distance


def winding_number(coefficients: Array, lowest: int) -> int:
    return survey(coefficients, lowest)[0]


def closest_approach(coefficients: Array, lowest: int, distance: Callable[[Array], Array]) -> float:
    """Roughly how near the curve comes to a set, given the distance of points from that set."""
    taylor, angles, half_width = _arcs(coefficients, -lowest)
    least = math.inf
    for _ in range(52):
        gaps, radii = distance(taylor[:, 0]), np.abs(taylor[:, 1:]).sum(axis=1)
        least = min(least, float(gaps.min()))
        open_arcs = np.argsort(gaps - radii)[:512]
        open_arcs = open_arcs[(gaps - radii)[open_arcs] < least / 2]
        if not len(open_arcs):
            break
        taylor, angles, half_width = _halved(taylor[open_arcs], angles[open_arcs], half_width)
    return least


def largest_modulus(coefficients: Array) -> float:
    """The maximum of |a| on the circle, by halving the arcs that could hold it."""
    norm = np.abs(coefficients).sum()
    if norm == 0:
        return 0.0
    taylor, angles, half_width = _arcs(coefficients / norm, len(coefficients) // 2)
    best = 0.0
    for _ in range(64):
        best = max(best, np.abs(taylor[:, 0]).max())
        linear = np.maximum(abs(taylor[:, 0] + taylor[:, 1]), abs(taylor[:, 0] - taylor[:, 1]))
        bounds = linear + np.abs(taylor[:, 2:]).sum(axis=1)
        # Where |a| is nearly constant every arc stays open; the most promising ones then do.
        open_arcs = np.argsort(-bounds)[: max(1024, len(coefficients))]
        open_arcs = open_arcs[bounds[open_arcs] > best * (1 + 2 * EPS)]
        if not len(open_arcs):
            break
        taylor, angles, half_width = _halved(taylor[open_arcs], angles[open_arcs], half_width)
    return float(best * norm)


def unwinding_radius(coefficients: Array, lowest: int) -> float:
    """A ρ for which a(ρz) does not wind around 0, if there is one. Blocks count by determinants.

    By Jensen's formula, the mean of log |a| is least on such a circle.
    """
    powers, size = lowest + np.arange(len(coefficients)), 8 * max(len(coefficients), 64)
    unit, bound = as_stack(coefficients) / np.abs(coefficients).max(), 300 / np.abs(powers).max()

    def mean_logarithm(t: float) -> float:
        values = scipy.fft.fft(weighted(unit, np.exp(t * powers)), size, axis=0)
        return np.maximum(np.linalg.slogdet(values)[1], -700).mean()

    best = scipy.optimize.minimize_scalar(mean_logarithm, bounds=(-bound, bound), method="bounded")
    return math.exp(best.x)
