"""A v = λ v for blocks, as a small nonlinear eigenproblem M(λ) y = 0 on the first entries y of v.

A solution of the `Recurrence` decays just when its window lies in the span of the roots inside the
unit circle. So M has the first rows of A - λ, and then rows that vanish on that span. It has more
rows than columns, which lets it depend smoothly on λ.
"""

import contextlib
import math

import numpy as np
import scipy.linalg

from cqt._errors import SingularError, SizeLimitError
from cqt._kernels.dense import inverses
from cqt._matrix.entries import leading
from cqt._matrix.parts import Parts
from cqt._options import current
from cqt._spectrum.problem import ON_CURVE, Factors
from cqt._spectrum.recurrence import Recurrence
from cqt._symbols.matrix_valued import survey, values_at
from cqt._types import EPS, Array

# Up to the first size of M, every start is tried. Past the second, none is.
_NARROW, _WIDEST = 48, 300
# The map z -> (z + w) / (z - w) takes the inside of the circle to the left half-plane.
_POLE = np.exp(2.399963229728653j)


class Closure:
    """It serves as a `Problem` does. Its `Factors` hold each projector on the span, and each λ."""

    def __init__(self, A: Parts) -> None:
        self._A, self._m, self._recurrence = A, A.block_size, (steps := Recurrence(A))
        self.degree, self.rank, self.bound = steps.degree, steps.columns, 2 * A.size()
        self.is_narrow, self.is_tractable = self.rank <= _NARROW, self.rank <= _WIDEST
        # Of the matrices that a batch holds for each λ.
        self.entries = 8 * self.rank**2

    def _cayley(self, values: Array) -> Array:
        """The step from one window to the next, under that map; singular blocks have one too."""
        left, right = self._recurrence.pencil(values)
        return inverses(left - _POLE * right) @ (left + _POLE * right)

    def windings(self, values: Array) -> Array:
        if self.is_narrow:
            return self.factors(values).windings
        windings = np.full(len(values), ON_CURVE)
        for k, value in enumerate(values.tolist()):
            with contextlib.suppress(SingularError, SizeLimitError):
                a = self._A.symbol - value
                windings[k] = survey(a.coefficients, a.lowest)[0]
        return windings

    def factors(self, values: Array) -> Factors:
        S, a = self._cayley(values), self._A.symbol
        is_regular = np.isfinite(S).all(axis=(1, 2))
        S[~is_regular] = np.eye(self.degree)
        roots = np.linalg.eigvals(S)
        # λ is on the curve if the nearest root, moved to the circle, is still one up to rounding.
        nearness = np.abs(roots.real) / (1 + np.abs(roots) ** 2)
        nearest = np.take_along_axis(roots, nearness.argsort(axis=1)[:, :3], 1)
        angles = np.angle(_POLE * (nearest + 1) * (nearest - 1).conj())
        there = values_at(a.coefficients, a.lowest, angles.ravel()).reshape(
            *angles.shape, *a[0].shape
        )
        there = there - np.where(is_regular, values, 0)[:, None, None, None] * np.eye(self._m)
        gaps = (
            np.linalg.svd(there, compute_uv=False)[..., -1].min(axis=1, initial=math.inf)
            * is_regular
        )
        is_clear = gaps > 64 * EPS * (1 + np.abs(values))
        S[~is_clear] = np.eye(self.degree)
        windings = (roots.real < 0).sum(axis=1) - self._recurrence.decaying
        projectors = (np.eye(self.degree) - _sign(S)) / 2
        return Factors(np.where(is_clear, windings, ON_CURVE), projectors, values.copy(), gaps)

    def matrices(self, projectors: Array, values: Array, d: int) -> Array:
        rows, n, window = self._recurrence.rows, self.rank, self.degree
        M = np.zeros((len(values), rows + window, n), complex)
        M[:, :rows] = leading(self._A, rows, n) - values[:, None, None] * np.eye(rows, n)
        M[:, rows:, n - window :] = np.eye(window) - projectors
        # Rows of a large corner must not drown the others. The weights do not depend on λ.
        weights = np.abs(leading(self._A, rows, n)).max(axis=1, initial=1)
        M[:, :rows] /= weights[:, None]
        return M

    def vector(self, projector: Array, value: Array, d: int, y: Array) -> Array:
        """It is continued until it has died out, or up to the limit on lengths."""
        # An orthonormal basis keeps the digits that the projector loses near the edge of a band.
        T, Q, k = scipy.linalg.schur(self._cayley(np.array([value]))[0], "complex", sort="lhp")
        T, Q, I = T[:k, :k], Q[:, :k], np.eye(k)
        step = _POLE * np.linalg.solve(T - I, T + I)
        windows = step @ Q.conj().T @ y[-self.degree :, None]
        while (
            np.abs(windows[:, -1]).max(initial=0) > EPS / 100
            and windows.shape[1] * self.degree < 2 * current().max_symbol_length
        ):
            windows, step = np.hstack([windows, step @ windows]), step @ step
        return np.append(y, (Q[-self._m :] @ windows).T)

    def is_isolated(self, value: complex) -> bool:
        """Where the partial indices are not all 0, a whole region can consist of eigenvalues."""
        if not self.is_tractable:
            return True
        gap = self.factors(np.array([value])).gaps[0]
        M = self.matrices(*self.factors(np.array([value + min(gap, 1) * (0.3 + 0.4j)]))[1:3], 0)[0]
        sizes = np.linalg.svd(M, compute_uv=False)
        return bool(sizes[-1] > 10 * EPS * len(M) * sizes[0])


def _sign(S: Array) -> Array:
    """By Newton's iteration, which needs no eigenvectors."""
    S, active = S.copy(), np.arange(len(S))
    for _ in range(70):
        if not len(active):
            break
        X = S[active]
        S[active] = Y = (X + inverses(X)) / 2
        change, size = (np.abs(Z).max(axis=(1, 2)) for Z in (Y - X, Y))
        active = active[change > np.maximum(1e-9, 10 * EPS * size**2)]
    return S
