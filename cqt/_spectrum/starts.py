"""Where to start looking for isolated eigenvalues."""

import numpy as np

from cqt._kernels.arrays import column_norms
from cqt._matrix.parts import Parts
from cqt._spectrum.problem import Problem
from cqt._spectrum.regions import beside_curve
from cqt._spectrum.section import Section
from cqt._types import Array


def starting_points(A: Parts, problem: Problem, section: Section) -> Array:
    """The eigenvalues of a finite section, and points close to the curve.

    An eigenvalue near the curve has a long eigenvector, which no section of modest size shows.
    """
    values = section.values
    if not problem.is_narrow:
        # Each start is dear, so keep those whose vector has decayed before the cut.
        return values[column_norms(section.vectors[-section.size // 8 :]) < 0.1]
    count = min(16 + 4 * problem.degree + 2 * max(A.top.shape), 256)
    near = [beside_curve(A.symbol, count, offset) for offset in (1e-3, -1e-3)]
    # M has branch points at the critical values of a, where Newton's basins are smallest.
    powers = np.arange(problem.degree + 1) - problem.below
    critical = np.roots((powers * problem.coefficients)[::-1])
    critical = critical[np.abs(np.abs(critical) - 1) < 0.5]
    ring = np.outer([1e-3, 1e-8, 1e-13], np.exp(2j * np.pi * np.array([0.01, 0.26, 0.51, 0.76])))
    rings = (A.symbol(critical)[:, None] + ring.ravel()).ravel()
    return np.concatenate([values, *near, rings])
