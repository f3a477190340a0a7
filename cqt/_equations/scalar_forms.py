"""The two linear matrix equations, each described by its scalar form k(a, b) x = c."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cqt._errors import SingularError
from cqt._matrix.blocks import plus_identity
from cqt._matrix.qt import QT
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array


class Kernel(NamedTuple):
    # k(a, b), for numbers or symbols.
    value: Callable[[Any, Any], Any]
    # k(M, shift), for a matrix.
    pencil: Callable[[QT, complex], QT]
    # The terms of minus the left-hand side, of either kind of block, for `combine`.
    terms: Callable[[Any, Any, Any], list]
    # The a at which k(a, b) = 0.
    pole: Callable[[Array], Array]
    # A bound of |k|, from those of |a| and |b|.
    size: Callable[[float, float], float]
    condition: str


def _reciprocal(b: Array) -> Array:
    return 1 / np.where(np.abs(b) > 1e-100, b, 1e-100)


SYLVESTER = Kernel(
    lambda a, b: a + b,
    plus_identity,
    lambda A, B, X: [(-A, X), (X, -B)],
    np.negative,
    lambda a, b: a + b,
    "the spectra of A and -B overlap",
)
STEIN = Kernel(
    lambda a, b: 1 - a * b,
    lambda M, shift: plus_identity(-shift * M, 1),
    lambda A, B, X: [-X, (A @ X, B)],
    _reciprocal,
    lambda a, b: 1 + a * b,
    "the spectrum of A overlaps the reciprocals of that of B",
)


def overlap(kernel: Kernel, detail: object) -> SingularError:
    return SingularError(f"{kernel.condition}, so the equation has no single solution: {detail}")


def separated_curves(kernel: Kernel, a: Symbol, b: Symbol, size: float) -> tuple[Array, Array]:
    """Points of both symbol curves, fine enough to show that neither meets or holds the other.

    The eigenvalues of a finite matrix of this `size` stop short of the ends of a curve that is an
    arc, so its grid is no finer than theirs and avoids z = ±1.
    """
    from scipy.spatial import KDTree  # slow to load, and needed only here

    is_finite, size = size < math.inf, size / a._m
    finest = 2**17 // a._m**2
    for count in sorted({2**10, min(2**13, finest), finest}):
        x, y = (s._curve(int(min(count, size)), 0.5 * is_finite) for s in (a, b))
        poles = kernel.pole(y)
        unit = np.abs(x).max() or 1.0
        distinct = np.unique(poles, return_index=True)[1]  # a tree cannot split equal points
        plane = np.column_stack([poles.real, poles.imag])[distinct] / unit
        tree = KDTree(plane, compact_nodes=False)
        gaps, nearest = tree.query(np.column_stack([x.real, x.imag]) / unit, eps=0.3)
        steps = _steps(x, a._m) / unit + _steps(poles, a._m)[distinct[nearest]] / unit
        if (gaps > 16 * EPS).all() and (gaps > steps * (0.1 if count >= size else 0.6)).all():
            break
        if count >= size or count >= finest or (gaps.min() <= 16 * EPS and not is_finite):
            raise overlap(kernel, f"the symbol curves meet near {x[(gaps - steps).argmin()]:.4g}")
    for p, q in zip(x[: a._m].tolist(), y[: a._m].tolist(), strict=True):
        if kernel.value(a, q).winding_number() or kernel.value(p, b).winding_number():
            raise overlap(kernel, "one symbol curve winds around the other")
    return x, y


def _steps(points: Array, m: int) -> Array:
    """How far each is from its neighbours along a curve of m branches."""
    X = points.reshape(-1, m)
    before, after = (np.abs(X[:, :, None] - np.roll(X, k, 0)[:, None]).min(axis=2) for k in (1, -1))
    return np.maximum(before, after).ravel()
