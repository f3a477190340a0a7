"""Closed curves around a spectrum, chosen by how well they integrate f at scalars."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from cqt._errors import DomainError
from cqt._inputs import as_real, as_scalar, is_scalar
from cqt._kernels.arrays import column_norms
from cqt._options import current
from cqt._symbols.sampling import evaluate, fourier_coefficients
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array

# Angles -> the points z and dz/dθ of a smooth closed curve that runs counterclockwise.
Curve: TypeAlias = Callable[[Array], tuple[Array, Array]]
Function: TypeAlias = Callable[[Any], Any]

# The terms of a rule may be this much larger than their sum, which costs two or three digits.
CANCELLATION = 300
MAX_NODES = 4096
_FIRST_NODES = 16


class Rule(NamedTuple):
    """A contour, and the nodes per curve with which it integrates f at scalars."""

    curves: Sequence[Curve]
    nodes: int


def quadrature(
    curves: Sequence[Curve], count: int, *, new_only: bool = False
) -> tuple[Array, Array]:
    """Nodes and weights of the trapezoidal rule for (1/2πi) ∮; or those that count / 2 lacks."""
    angles = 2 * math.pi * np.fft.fftfreq(count)[slice(1, None, 2) if new_only else slice(None)]
    nodes, slopes = map(np.concatenate, zip(*(curve(angles) for curve in curves), strict=True))
    return nodes, slopes / (1j * count)


def user_contour(contour: Any) -> list[Curve]:
    """One piece, or a list of them; a piece is ``(center, radius)`` or a function of the angle."""
    is_sequence = isinstance(contour, list | tuple)
    is_one = not is_sequence or all(map(is_scalar, contour))
    return [_user_curve(piece) for piece in ([contour] if is_one else contour)]


def _user_curve(piece: Any) -> Curve:
    if callable(piece):
        path = Symbol._of(*fourier_coefficients(lambda w: piece(np.angle(w) % (2 * math.pi))))
    elif isinstance(piece, list | tuple) and len(piece) == 2:
        radius = as_real(piece[1], "the radius of the contour")
        if radius <= 0:
            raise ValueError(f"the radius of the contour must be positive, got {radius}")
        path = Symbol([as_scalar(piece[0], "the center of the contour"), radius])
    else:
        raise TypeError(
            "contour must be (center, radius), a function from the angle in [0, 2π) to a point, "
            f"or a list of these; got {piece!r}"
        )
    powers = np.arange(path.lowest, path.highest + 1)
    if (powers * np.abs(path.coefficients / (path._norm or 1)) ** 2).sum() < 0:  # clockwise
        path, powers = path._reflected(), -powers[::-1]
    slope = Symbol._of(1j * powers * path.coefficients, path.lowest)
    return lambda angles: (path(np.exp(1j * angles)), slope(np.exp(1j * angles)))


def _ellipse(center: complex, major: complex, minor: complex, logarithmic: bool) -> Curve:
    def curve(angles: Array) -> tuple[Array, Array]:
        cosine, sine = np.cos(angles), np.sin(angles)
        z, slope = center + major * cosine + minor * sine, minor * cosine - major * sine
        return (np.exp(z), np.exp(z) * slope) if logarithmic else (z, slope)

    return curve


def _ellipses(points: Array, symmetric: bool, logarithmic: bool, least: float) -> Iterator[Curve]:
    """Confocal families around the points, from close to wide."""
    axis: complex = 1
    spread = float(np.abs(points - points.mean()).max())
    if not symmetric and spread:
        axis = np.exp(0.5j * np.angle((((points - points.mean()) / spread) ** 2).sum()))
    turned = points / axis
    x, y = turned.real, turned.imag
    center = (x.min() + x.max()) / 2 + (0 if symmetric else 0.5j * (y.min() + y.max()))
    x, y = np.abs(x - center.real), np.abs(y - center.imag)
    width = max(x.max(), y.max(), least)
    # A point or a segment is widened a little, so that the nodes keep their distance.
    box = max(x.max(), width / 1000), max(y.max(), width / 1000)
    for aspect in (1, 0.5, 2):
        stretch = max(np.hypot(x / box[0], y / (aspect * box[1])).max(), 1)
        a, b = stretch * box[0], stretch * aspect * box[1]
        for r in (0.004, 0.01, 0.025, 0.06, 0.12, 0.25, 0.5, 1, 1.6):
            major, minor = a * math.cosh(r) + b * math.sinh(r), b * math.cosh(r) + a * math.sinh(r)
            major, minor = max(major, r * least), max(minor, r * least)
            if not (logarithmic and max(major, minor) > 30):
                yield _ellipse(center * axis, major * axis, 1j * minor * axis, logarithmic)


def candidates(points: Array, symmetric: bool, blur: float) -> list[list[Curve]]:
    """Ellipses in z and, to slip past a singularity at 0, ellipses in log z.

    `blur` is a distance from the spectrum at which the resolvent is of moderate size.
    """
    curves = list(_ellipses(points, symmetric, False, blur))
    if np.abs(points).min() > 0 and np.abs(np.angle(points)).max() < 3:
        curves += _ellipses(np.log(points), symmetric, True, min(blur / np.abs(points).max(), 1))
    return [[curve] for curve in curves]


def scalar_rules(contours: list[list[Curve]], f: Function, points: Array) -> Iterator[Rule]:
    """The contours on which Cauchy's formula gives f at these points, the cheapest first."""
    try:
        exact = evaluate(f, points)
    except ValueError as error:
        raise DomainError(f"{error}, a point of the spectrum") from None
    size = max(float(np.abs(exact).max()), 1e-300)
    goal = max(10 * current().tol, 64 * EPS)
    count, pending = _FIRST_NODES, contours
    while count <= MAX_NODES and pending:
        errors = np.array([_scalar_error(c, count, f, points, exact) for c in pending]) / size
        # Where f is huge on the contour, the sum cancels and its digits are lost.
        passed = (errors[:, 0] <= goal * np.maximum(errors[:, 1] / 10, 1)) & (
            errors[:, 1] < CANCELLATION
        )
        for k in sorted(np.flatnonzero(passed), key=lambda k: errors[k, 1]):
            yield Rule(pending[k], count)
        pending = list(itertools.compress(pending, ~passed & np.isfinite(errors[:, 0])))
        count *= 2


def _scalar_error(
    curves: Sequence[Curve], count: int, f: Function, points: Array, exact: Array
) -> tuple[float, float]:
    """The largest error of the rule, and the largest sum of the sizes of its terms."""
    nodes, weights = quadrature(curves, count)
    try:
        values = evaluate(f, nodes)
    except (ValueError, ArithmeticError):
        return math.inf, math.inf
    with np.errstate(all="ignore"):
        kernel = weights / (nodes - points[:, None])
        terms = kernel * values
        # The formula must hold for the constant 1 too, or the contour misses a point.
        missed = np.abs(kernel.sum(axis=1) - 1).max() * np.abs(exact).max()
        error = max(np.abs(terms.sum(axis=1) - exact).max(), missed)
        return float(error), float(column_norms(terms.T).max()) * math.sqrt(len(nodes))


def explain_failure(curves: Sequence[Curve], f: Function, points: Array) -> DomainError:
    """Why a user's contour fails at scalars."""
    nodes, weights = quadrature(curves, MAX_NODES)
    try:
        evaluate(f, nodes)
    except ValueError as error:
        return DomainError(f"{error}, a point of the contour")
    with np.errstate(all="ignore"):
        turns = np.abs((weights / (nodes - points[:, None])).sum(axis=1) - 1)
    if not turns.max() < 1e-10:
        return DomainError(
            "the contour must enclose the whole spectrum once, with room to spare, but it fails "
            f"to at {points[np.argmax(turns)]:.6g}"
        )
    return DomainError(
        "Cauchy's formula fails on this contour: f has a singularity or a branch cut inside it or "
        "close to it, or is far larger there than on the spectrum"
    )
