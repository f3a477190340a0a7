"""Eigenpairs that a finite section holds whole, because their vectors die out before its edge.

LAPACK balances the section, so a corner far from normal or far above the symbol costs no digits,
and a defective eigenvalue needs no iteration.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from cqt._kernels.arrays import column_norms, gaussian, resized
from cqt._kernels.block_series import rounded_up
from cqt._kernels.schur import balanced
from cqt._matrix.apply import is_hermitian
from cqt._matrix.entries import leading
from cqt._matrix.parts import Parts
from cqt._spectrum.closure import Closure
from cqt._spectrum.problem import Problem
from cqt._types import EPS, Array

# A vector has died out if its last entries are under this.
DEAD = 1e-13
# Up to this size, two more eigenvalue computations are always spent on measuring the errors.
_CHEAP = 400
# A corner of this size, against its symbol, counts as far above it.
_HUGE = 1000
# The margin of a Hermitian section is as long as the corner, up to this.
_LONG = 400


class Cluster(NamedTuple):
    """One eigenvalue, which rounding may have split into `members` values within `radius`."""

    value: complex
    radius: float
    members: int
    vectors: Array


class Section:
    def __init__(self, A: Parts, problem: Problem | Closure) -> None:
        # Under a corner far above the symbol, Newton's method needs the more help.
        margin = min(4 * problem.degree, 400) + (40 if A.size() < _HUGE else 160) * min(
            A.block_size, 4
        )
        margin = (
            margin if problem.is_tractable or A.block_size == 1 else min(3 * problem.degree, 1500)
        )
        self.is_hermitian = A.size() < _HUGE and is_hermitian(A)
        if self.is_hermitian:
            margin += min(max(A.top.shape), _LONG)
        self.size = n = rounded_up(
            max(A.top.shape) + (margin if problem.degree else 0), A.block_size
        )
        self._A, self._problem, self._block = A, problem, leading(A, n, n)
        eig: Any = np.linalg.eigh if self.is_hermitian else scipy.linalg.eig
        self.values, self.vectors = eig(self._block)
        edge = column_norms(self.vectors[n - min(problem.degree, n - max(A.top.shape)) :])
        self.has_died = edge <= DEAD

    def clusters(self) -> list[Cluster]:
        whole = np.flatnonzero(self.has_died)
        whole = whole[self._problem.windings(self.values[whole]) <= 0]
        if not len(whole):
            return []
        values, vectors = self.values[whole], self.vectors[:, whole]
        radii = self._errors(values, vectors)
        linked = np.abs(values[:, None] - values) <= 4 * (radii[:, None] + radii)
        count, labels = connected_components(linked, directed=False)
        groups = (labels == k for k in range(count))
        clusters = (self._cluster(values[k], radii[k], vectors[:, k]) for k in groups)
        return [cluster for cluster in clusters if cluster is not None]

    def _errors(self, values: Array, vectors: Array) -> Array:
        """How far each value moves when the entries are rounded anew."""
        n, top, radii = self.size, self._A.top, 4 * EPS * np.abs(values)
        if self.is_hermitian:
            return radii + 16 * EPS * self._A.size()
        overlaps = np.abs(vectors.conj().T @ vectors) - np.eye(len(values))
        if n > _CHEAP and overlaps.max() < 0.9:
            return radii + 16 * EPS * np.abs(balanced(self._block)[0]).max()
        sizes = np.abs(self._block) + resized(np.abs(top.U), n) @ resized(np.abs(top.V), n).T
        for seed in (0, 1):
            moved = scipy.linalg.eigvals(self._block + 2 * EPS * sizes * gaussian(n, n, seed))
            radii = np.maximum(radii, np.abs(values[:, None] - moved).min(axis=1))
        return radii

    def _cluster(self, values: Array, radii: Array, vectors: Array) -> Cluster | None:
        # The mean of a split eigenvalue is as accurate as a simple one.
        value = complex(values.mean())
        radius = float((np.abs(values - value) + radii).max())
        if self._A.dtype.kind != "c" and abs(value.imag) <= radius:
            value, vectors = complex(value.real), np.hstack([vectors.real, vectors.imag])
        if np.abs(self._A.symbol._curve(256) - value).min() <= 4 * radius:
            return None  # rounding has moved it off the curve
        basis, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
        basis = basis[:, : min(np.count_nonzero(sizes > DEAD * sizes[0]), len(values))]
        if self.is_hermitian:
            return Cluster(value, radius, len(values), basis)
        shifted = self._block @ basis - (value if value.imag else value.real) * basis
        _, misses, turn = np.linalg.svd(shifted, full_matrices=False)
        scale = abs(value) + float(column_norms(np.abs(self._block) @ np.abs(basis)).max())
        count = max(np.count_nonzero(misses <= 100 * DEAD * scale), 1)
        return Cluster(value, radius, len(values), basis @ turn[::-1][:count].conj().T)
