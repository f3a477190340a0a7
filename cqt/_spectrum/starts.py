"""Where to start looking for isolated eigenvalues."""

import numpy as np

from cqt._kernels.arrays import column_norms
from cqt._matrix.parts import Parts
from cqt._spectrum.closure import Closure
from cqt._spectrum.problem import Problem
from cqt._spectrum.regions import beside_curve
from cqt._spectrum.section import Section
from cqt._types import Array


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
    third, a, m = section.size // 3, A.symbol, A.block_size
    middle = column_norms(section.vectors[third:-third])
    if not problem.is_narrow:
        return section.values[(middle < 0.3) & (column_norms(section.vectors[:third]) > 0.01)]
    # A branch turns back at the edge of a band, where its steps are shortest.
    X = a._curve(256).reshape(-1, m)
    nearest = [np.abs(X[:, :, None] - np.roll(X, k, 0)[:, None]).argmin(axis=2) for k in (1, -1)]
    before, after = (
        np.take_along_axis(np.roll(X, k, 0), j, 1) for k, j in zip((1, -1), nearest, strict=True)
    )
    edges = X[((X - before) * (after - X).conj()).real < 0]
    edges = np.unique(edges.round(12))[: 8 * m]
    near = [beside_curve(a, 24, offset) for offset in (1e-3, -1e-3)]
    return np.concatenate([section.values[middle < 0.55], *near, _rings(edges, [1e-3, 1e-6, 1e-9])])
