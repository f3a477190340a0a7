"""A v = λ v as a small nonlinear eigenproblem M(λ) c = 0, evaluated at many λ at once.

Write A = T(a) + U Vᵀ and a - λ = u(z) z⁻ᵈ l(z), where -d is the winding number and d ≥ 0. With
c = Vᵀv, the equation reads T(z⁻ᵈ l) v = -Y c for Y = T(u)⁻¹ U. So the first d entries of Y c must
vanish, v = -T(l)⁻¹ Y[d:] c, and c = Vᵀv closes the system. M(λ) has rank + d rows and rank columns.
For a positive winding number there are more unknowns than equations, and every λ is an eigenvalue.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from cqt._errors import SingularError, SizeLimitError
from cqt._kernels.arrays import column_norms, resized
from cqt._kernels.convolution import convolve
from cqt._matrix.parts import Parts
from cqt._options import current, options
from cqt._symbols.circle import winding_number
from cqt._symbols.factorization import factorize
from cqt._symbols.series import series_reciprocal
from cqt._types import EPS, Array

# The winding number reported for a point on the curve; positive, so that it is never searched.
ON_CURVE = 2**30
# Up to this degree, the roots of a whole batch are cheaper than FFT factorizations.
_ROOTS_DEGREE = 24


class Chart(NamedTuple):
    """The problem is solved for (A - shift) / scale."""

    shift: complex
    scale: float

    def inward(self, values: Any) -> Any:
        return (values - self.shift) / self.scale

    def outward(self, values: Any) -> Any:
        return values * self.scale + self.shift


class Factors(NamedTuple):
    """One row for each λ."""

    windings: Array
    u: Array  # degree + 1 coefficients in ascending powers of z
    l: Array  # the same, in powers of 1/z
    gaps: Array  # roughly the distance from the curve, where that is small


class Problem:
    """For a matrix whose symbol has norm about 1, or is zero. The corner may be of any size."""

    def __init__(self, A: Parts) -> None:
        self.below, above = A.bandwidths
        self.coefficients = A.symbol._range(-self.below, above)
        self.degree = self.below + above
        # Powers of 2 balance the factors without rounding them.
        weights = 2.0 ** np.frexp(column_norms(A.top.V))[1]
        self.U, self.V = A.top.U * weights, A.top.V / weights
        self.rank, self.bound = A.top.rank, 2 * A.size()
        self.is_narrow, self.is_tractable = self.degree <= _ROOTS_DEGREE, self.degree > 0
        # Of the back substitutions that a batch holds for each λ.
        self.entries = self.rank * (len(self.U) + len(self.V)) + self.degree**2

    def windings(self, values: Array) -> Array:
        return self.factors(values).windings

    def polynomials(self, values: Array) -> Array:
        """Row k holds a - values[k], from the lowest power up."""
        rows = np.tile(self.coefficients.astype(np.result_type(values, complex)), (len(values), 1))
        rows[:, self.below] -= values
        return rows

    def factors(self, values: Array) -> Factors:
        rows = self.polynomials(values)
        if self.is_narrow:
            return self._from_roots(rows)
        windings, u, l = np.full(len(rows), ON_CURVE), np.zeros_like(rows), np.zeros_like(rows)
        for k, row in enumerate(rows):
            # The limits stop the search short of points where a factorization is too dear.
            with (
                contextlib.suppress(SingularError, SizeLimitError),
                options(max_symbol_length=2**16, max_dense_size=100**2),
            ):
                winding = winding_number(row, -self.below)
                if winding <= 0:
                    result = factorize(row, -self.below - winding)
                    u[k], l[k] = (
                        resized(f.coefficients, len(row)) for f in (result.upper, result.lower)
                    )
                windings[k] = winding
        return Factors(windings, u, l, np.ones(len(rows)))

    def _from_roots(self, rows: Array) -> Factors:
        count, d = len(rows), self.degree
        lead = np.where(np.abs(rows[:, -1]) > EPS**2, rows[:, -1], EPS**2)
        companion = np.tile(np.eye(d, k=-1, dtype=complex), (count, 1, 1))
        companion[:, :1] = -(rows[:, -2::-1] / lead[:, None])[:, None, :d]
        roots = np.linalg.eigvals(companion)
        moduli = np.abs(roots)
        inside = moduli < 1
        u, l = np.zeros_like(rows), np.zeros_like(rows)
        u[:, 0], l[:, 0] = lead, 1
        for root, is_inside in zip(roots.T[:, :, None], inside.T[:, :, None], strict=True):
            l[:, 1:] -= np.where(is_inside, root, 0) * l[:, :-1]
            u = np.where(is_inside, u, np.roll(u, 1, axis=1) - root * u)
        # λ is on the curve if some root, moved to the circle, is still a root up to rounding.
        z, residue = np.exp(1j * np.angle(roots)), np.zeros_like(roots)
        for column in rows.T[::-1]:
            residue = residue * z + column[:, None]
        gap = np.minimum(np.abs(residue).min(axis=1, initial=np.inf), np.abs(rows).sum(axis=1))
        windings = np.where(
            gap > 8 * EPS * np.abs(rows).sum(axis=1), inside.sum(axis=1) - self.below, ON_CURVE
        )
        return Factors(windings, u, l, gap)

    def matrices(self, u: Array, l: Array, d: int) -> Array:
        """M for each row of u and l, which may also hold mpmath numbers."""
        Y, Z = back_substitute(u, self.U), back_substitute(l, self.V)
        common = max(min(len(self.V), len(self.U) - d), 0)
        coupling = Z[:, :common].transpose(0, 2, 1) @ Y[:, d : d + common]
        return np.concatenate([np.eye(self.rank) + coupling, Y[:, :d]], axis=1)

    def vector(self, u: Array, l: Array, d: int, c: Array) -> Array:
        """The eigenvector for the null vector c, cut off at the limit on lengths."""
        head = (back_substitute(u[None], self.U)[0] @ c)[d:]
        series = series_reciprocal(l[: self.below - d + 1], current().max_symbol_length)
        return convolve(head, series)[0] if len(head) else head


def back_substitute(p: Array, X: Array) -> Array:
    """T(p)⁻¹ X for the upper triangular Toeplitz matrix of each row of p."""
    width = min(p.shape[1], len(X))
    Y = np.zeros((len(p), len(X) + width, X.shape[1]), p.dtype)
    rest, scale = p[:, None, 1:width], 1 / p[:, :1]
    for i in range(len(X) - 1, -1, -1):
        Y[:, i] = (X[i] - (rest @ Y[:, i + 1 : i + width])[:, 0]) * scale
    return Y[:, : len(X)]
