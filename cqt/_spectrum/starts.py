"""Where to start looking for isolated eigenvalues."""

import numpy as np

from cqt._kernels.arrays import column_norms
from cqt._matrix.parts import Parts
from cqt._spectrum.closure import Closure
from cqt._spectrum.problem import Problem
from cqt._spectrum.regions import beside_curve
from cqt._spectrum.section import Section
from cqt._symbols.matrix_valued import least_value
from cqt._symbols.symbol import Symbol
from cqt._types import Array

# Starts beside the edge of a band, over its width. Newton's method overshoots from further out
# than the eigenvalue, so one must lie nearer.
_OFFSETS = [1e-2, 1e-5, 1e-9, 1e-12]


def starting_points(A: Parts, problem: Problem | Closure, section: Section) -> Array:
    """The eigenvalues of a finite section, and points close to the curve.

    An eigenvalue near the curve has a long eigenvector, which no section of modest size shows.
    """
    values = section.values
    if isinstance(problem, Closure):
        return _for_blocks(A, problem, section)
    if not problem.is_narrow:
        # Each start is dear, so keep those whose vector has decayed before the cut.
        return values[column_norms(section.vectors[-section.size // 8 :]) < 0.1]
    count = min(16 + 4 * problem.degree + 2 * max(A.top.shape), 256)
    near = [beside_curve(A.symbol, count, offset) for offset in (1e-3, -1e-3)]
    # M has branch points at the critical values of a, where Newton's basins are smallest.
    powers = np.arange(problem.degree + 1) - problem.below
    critical = np.roots((powers * problem.coefficients)[::-1])
    critical = critical[np.abs(np.abs(critical) - 1) < 0.5]
    return np.concatenate([values, *near, _rings(A.symbol(critical), [1e-3, 1e-8, 1e-13])])


def _rings(centres: Array, radii: list[float]) -> Array:
    ring = np.outer(radii, np.exp(2j * np.pi * np.array([0.01, 0.26, 0.51, 0.76])))
    return (centres[:, None] + ring.ravel()).ravel()


def _for_blocks(A: Parts, problem: Closure, section: Section) -> Array:
    """A state at the far end of the section can mix with one at its start, half and half."""
    third, a = section.size // 3, A.symbol
    branches = a._curve(256).reshape(-1, a.block_size)
    if np.abs(np.append(branches, section.values).imag).max() < 1e-12 * A.size():
        bands = np.sort(branches.real, axis=1)
        low, high = bands.min(axis=0), bands.max(axis=0)
        values = section.values.real[~(section.has_died & section.is_hermitian)]
        if not problem.is_narrow:  # each start is dear
            return _in_gaps(low, high, values, [])
        return _in_gaps(*_edges(a, low, high), values, _OFFSETS)
    middle = column_norms(section.vectors[third:-third])
    if not problem.is_narrow:
        return section.values[(middle < 0.55) & (column_norms(section.vectors[:third]) > 0.01)]
    near = [beside_curve(a, 24, offset) for offset in (1e-3, -1e-3)]
    rings = _rings(_turning_points(branches), [1e-3, 1e-6, 1e-9])
    return np.concatenate([section.values[middle < 0.55], *near, rings])


def _edges(a: Symbol, low: Array, high: Array) -> tuple[Array, Array]:
    """Those that border on a gap, to all digits. On a grid, they fall short of the true ones."""

    def extreme(band: int, sign: int) -> float:
        def scores(X: Array) -> Array:
            return sign * np.sort(np.linalg.eigvals(X).real, axis=1)[:, band]

        return sign * least_value(a.coefficients, a.lowest, scores)

    low, high = low.copy(), high.copy()
    is_gap = np.append(low, np.inf) > np.append(-np.inf, high)
    for band in np.flatnonzero(is_gap[:-1]).tolist():
        low[band] = min(low[band], extreme(band, 1))
    for band in np.flatnonzero(is_gap[1:]).tolist():
        high[band] = max(high[band], extreme(band, -1))
    return low, high


def _in_gaps(low: Array, high: Array, values: Array, offsets: list[float]) -> Array:
    """For a real spectrum: the values between the bands, and points just past their edges."""
    steps = np.outer(offsets, high - low)
    starts = np.concatenate([values, *(low - steps), *(high + steps)])[:, None]
    return starts[((starts < low) | (starts > high)).all(axis=1), 0].astype(complex)


def _turning_points(X: Array) -> Array:
    """Where a branch of the curve turns back, as at the edge of a band."""
    nearest = [np.abs(X[:, :, None] - np.roll(X, k, 0)[:, None]).argmin(axis=2) for k in (1, -1)]
    before, after = (
        np.take_along_axis(np.roll(X, k, 0), j, 1) for k, j in zip((1, -1), nearest, strict=True)
    )
    turns = ((X - before) * (after - X).conj()).real < 0
    return np.unique(X[turns].round(12))[: 8 * X.shape[1]]
