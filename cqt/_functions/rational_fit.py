"""A function on a set of real numbers, as a sum of simple poles and a polynomial.

The poles are those of the AAA algorithm of Nakatsukasa, Sète and Trefethen. Far ones would have
large weights that cancel, so Chebyshev polynomials stand in for them. All weights come from least
squares.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from cqt._errors import ConvergenceError, DomainError
from cqt._kernels.arrays import support
from cqt._options import current
from cqt._progress import logger
from cqt._spectrum.bands import RealSpectrum
from cqt._types import EPS, Array

RealFunction = Callable[[Array], Array]

# The first points of each band.
_POINTS = 120
# A fit is tested on so many times as many.
_FINER = 12
# An isolated value stands for an interval of this radius, against the whole, so no pole is on it.
_BLUR = 1e-7
_MOST_POLES = 110
_MOST_ROUNDS = 9
# A step between points is halved while f changes in it by this share.
_STEEP = 0.1
_MOST_HALVINGS = 20
# The points that a round adds where the fit is worst.
_ADDED = 60
# The degrees of the polynomial, in turn.
_DEGREES = (0, 12, 24, 48)
# A polynomial alone is tried on so many points, and may have half that degree.
_NODES = 2048
# It is preferred unless each pole saves so many of its degrees.
_PER_POLE = 4
# A pole farther from the middle than so many half widths may be left to the polynomial.
_FAR = 1.6
# A pole that is nearer to the spectrum than this share of the step between points is spurious.
_HIDDEN = 0.05
# AAA may stall a little short of its goal. With an error over this, it has too few poles.
_HOPELESS = 1e-12
# The terms may be this much larger than their sum.
_CANCELLATION = 300


class Fit(NamedTuple):
    """Σ weights / (x - poles) + Σ series[k] T_k(x), for x in [-1, 1]; or its real part."""

    poles: Array
    weights: Array
    series: Array
    is_real: bool

    def terms(self, x: Array) -> Array:
        polynomial = np.polynomial.chebyshev.chebval(x, self.series)
        return np.column_stack([self.weights / (x[:, None] - self.poles), polynomial])

    def __call__(self, x: Array) -> Array:
        values = self.terms(x).sum(axis=1)
        return values.real if self.is_real else values


@np.errstate(all="ignore")
def fitted(f: RealFunction, spectrum: RealSpectrum, centre: float, radius: float) -> Fit:
    """Of ``f(centre + radius x)``. Raises `DomainError` if f jumps on the spectrum."""
    blurred = [(x - _BLUR * radius, x + _BLUR * radius) for x in spectrum.values.tolist()]
    pieces = [_graded(f, _chebyshev_points(*band, _POINTS)) for band in spectrum.bands]
    pieces += [np.linspace(*interval, 2) for interval in blurred]
    polynomial = _polynomial(lambda x: f(centre + radius * x), abs(centre) / radius + 1)
    for _ in range(_MOST_ROUNDS):
        tests = [_refined(piece) for piece in pieces]
        x, fine = np.unique(np.concatenate(pieces)), np.concatenate(tests)
        values = f(fine)
        for piece in tests:
            _require_no_jump(f, piece, np.abs(values).max())
        goal = _goal(tests, f, abs(centre) + radius)
        scaled, y = (x - centre) / radius, f(x)
        most = len(polynomial.series) // _PER_POLE if polynomial else _MOST_POLES
        poles = _poles(scaled, y, goal, min(most, _MOST_POLES))
        if polynomial and poles is None:
            fit, polynomial = polynomial, None
        else:
            found = np.zeros(0, complex) if poles is None else poles
            fit = _fit(scaled, y, _resolved(found, [(p - centre) / radius for p in pieces]), goal)
        errors = np.nan_to_num(np.abs(fit((fine - centre) / radius) - values), nan=np.inf)
        logger.debug(
            "%d points, %d poles: %.0e times the goal", len(x), len(fit.poles), errors.max() / goal
        )
        if errors.max() <= 3 * goal:
            return fit
        worst = _worst(fine, errors > goal, errors)
        pieces = [np.union1d(p, worst[(p[0] <= worst) & (worst <= p[-1])]) for p in pieces]
    raise ConvergenceError("f has no short rational fit on the spectrum; it may have a kink there")


def _polynomial(f: RealFunction, scale: float) -> Fit | None:
    """Chebyshev's series on [-1, 1], if it ends soon. It does for a wave, which poles fit badly."""
    x = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    try:
        y = f(x)
    except (ArithmeticError, TypeError, ValueError):  # it need not exist in a gap
        return None
    series = scipy.fft.dct(y) / _NODES
    series[0] /= 2
    noise = np.abs(series[_NODES // 2 :]).max()
    if noise > _goal([x], f, scale) / 20:
        return None
    kept = max(support(np.abs(series) > max(2 * noise, EPS * np.abs(y).max())), 1)
    return Fit(np.zeros(0), np.zeros(0), series[:kept], y.dtype.kind != "c")


def _chebyshev_points(low: float, high: float, count: int) -> Array:
    shares = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
    return np.unique(np.clip(low + (high - low) * shares, low, high))


def _graded(f: RealFunction, points: Array) -> Array:
    """With ever shorter steps towards the few places where f changes much in one."""
    for _ in range(_MOST_HALVINGS):
        values = f(points)
        steep = np.flatnonzero(np.abs(np.diff(values)) > _STEEP * np.abs(values).max())
        if not 0 < len(steep) <= _POINTS / 6:
            break
        near = np.clip(steep[:, None] + np.arange(-2, 3), 0, len(points) - 2)
        points = np.union1d(points, (points[near] + points[near + 1]) / 2)
    return points


def _refined(points: Array) -> Array:
    """At shares of each step that do not repeat a period."""
    shares = (np.arange(_FINER) / _FINER) ** 1.1
    return np.append(points[:-1, None] + np.diff(points)[:, None] * shares, points[-1])


def _goal(pieces: list[Array], f: RealFunction, scale: float) -> float:
    """The tolerance, and what rounding its argument does to f."""
    values = [f(x) for x in pieces]
    slopes = [np.abs(np.diff(y) / np.diff(x)) for x, y in zip(pieces, values, strict=True)]
    slope = np.nan_to_num(np.concatenate(slopes), posinf=0).max(initial=0)
    size = max(np.abs(y).max() for y in values)
    return max(current().tol, 1e-14) * size + min(EPS * scale * slope, 1e-10 * size)


def _worst(points: Array, is_bad: Array, errors: Array) -> Array:
    bad = np.flatnonzero(is_bad)
    spread = bad[:: len(bad) // _ADDED + 1]
    return points[np.append(spread, errors.argsort()[-_ADDED // 3 :])]


def _require_no_jump(f: RealFunction, points: Array, size: float) -> None:
    """Follows the step that stands out most from its neighbours, down to rounding."""
    if len(points) < 3:
        return
    shortest = 100 * EPS * np.abs(points).max()
    for _ in range(20):
        values = f(points)
        bends = np.diff(np.diff(values) / np.diff(points)) * (points[2:] - points[:-2])
        k = np.nan_to_num(np.abs(bends)).argmax()
        low, high = points[k], points[k + 2]
        if abs(values[k + 2] - values[k]) <= 1e-6 * size:
            return
        if high - low <= shortest:
            break
        points = np.linspace(low, high, 65)
    raise DomainError(
        f"f jumps or is infinite near {(low + high) / 2:.6g}, which lies in the spectrum. A step "
        "must lie in a gap"
    )


def _fit(x: Array, y: Array, poles: Array, goal: float) -> Fit:
    """The first that meets the goal at these points without cancellation, or else the nearest."""
    fits = []
    for degree in _DEGREES:
        if degree > len(x) / 2:
            break
        fit = _weighted(x, y, poles[np.abs(poles) < _FAR] if degree else poles, degree)
        sizes = np.abs(fit.terms(x)).sum(axis=1).max()
        error = np.abs(fit(x) - y).max()
        if sizes <= _CANCELLATION * np.abs(y).max():
            if error <= goal:
                return fit
            fits.append((error, degree, fit))
    return min(fits)[2] if fits else _weighted(x, y, poles[:0], 0)


def _poles(x: Array, y: Array, goal: float, most: int) -> Array | None:
    """None if so many are too few for any use."""
    if np.ptp(y.real) + np.ptp(y.imag) <= goal or most < 4:
        return None
    size = np.abs(y).max()
    aaa = functools.partial(
        scipy.interpolate.AAA, x, rtol=goal / size, max_terms=most, clean_up=False
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            approximant = aaa(y / size)
        except ValueError:  # it divides by 0 if all points that are left have one value
            approximant = aaa(y / size + x)
    if len(approximant.support_points) == most and approximant.errors[-1] > _HOPELESS:
        return None
    poles = approximant.poles()
    return poles if y.dtype.kind == "c" else poles[poles.imag >= 0]  # the real part adds the rest


def _resolved(poles: Array, pieces: list[Array]) -> Array:
    """Without those that hide between two neighbouring points, and so are spurious."""
    is_kept = np.ones(len(poles), bool)
    for x in (piece for piece in pieces if len(piece) > 1):
        places = np.clip(x.searchsorted(poles.real), 1, len(x) - 1)
        distances = np.abs(poles - np.clip(poles.real, x[0], x[-1]))
        is_kept &= distances > _HIDDEN * np.diff(x)[places - 1]
    return poles[is_kept]


def _weighted(x: Array, y: Array, poles: Array, degree: int) -> Fit:
    is_real, fractions = y.dtype.kind != "c", 1 / (x[:, None] - poles)
    columns = [fractions.real, -fractions.imag] if is_real else [fractions]
    basis = np.hstack([*columns, np.polynomial.chebyshev.chebvander(x, degree)])
    scales = np.abs(basis).max(axis=0)
    scales[scales == 0] = np.inf  # a real pole has no imaginary part
    solution = scipy.linalg.lstsq(basis / scales, y, cond=4 * EPS)[0] / scales
    count = len(poles)
    weights = solution[:count] + (1j * solution[count : 2 * count] if is_real else 0)
    return Fit(poles, weights, solution[-degree - 1 :], is_real)
