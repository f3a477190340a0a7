"""The eigenvalues of a Hermitian matrix beyond the band of its scalar symbol, by counting.

Write the corner as W J Wᴴ, with signs J. By Sylvester's law of inertia, the eigenvalues beyond λ
are as many as the signs that change from J to K(λ) = J + Wᴴ T(a - λ)⁻¹ W. So none is missed, and
each is the zero of one eigenvalue of K.
"""

import functools
import math
from collections.abc import Iterator

import numpy as np
import scipy  # its submodules load on first use

from cqt._kernels.arrays import resized
from cqt._kernels.dense import inner, matmul
from cqt._matrix.parts import Parts
from cqt._spectrum.problem import Problem, back_substitute
from cqt._symbols.matrix_valued import least_value
from cqt._types import EPS, Array

# The count is taken this far from the band, or at the next distance where the symbol factors.
_DISTANCES = 500 * EPS, 1e-10, 1e-7, 1e-4
# A value this near to one that is known is the same.
_SAME = 1e-12


class _Side:
    """Of the band: above it for the `sign` 1, and below it for -1."""

    def __init__(self, A: Parts, problem: Problem, W: Array, J: Array, sign: int) -> None:
        self._problem, self._W, self._J, self._sign = problem, W, J, sign
        a, self._inertia = A.symbol, functools.cache(self._eigenvalues)
        self._edge = -sign * least_value(a.coefficients, a.lowest, lambda x: -sign * x.real)
        self._is_real = A.dtype.kind != "c"

    def _eigenvalues(self, value: float) -> Array:
        """Of K, less those that are negative at infinity. One is negative for each beyond."""
        windings, u, l, _ = self._problem.factors(np.array([value]))
        if windings[0]:
            raise FloatingPointError("rounding puts the point on the curve")
        u, l = (u.real, l.real) if self._is_real else (u, l)
        K = inner(back_substitute(l, self._W.conj())[0], back_substitute(u, self._W)[0])
        values = scipy.linalg.eigvalsh(self._sign * (np.diag(self._J) + K), check_finite=False)
        return values[np.count_nonzero(self._sign * self._J < 0) :]

    def _at(self, depth: float) -> float:
        return self._edge + self._sign * math.exp(depth)

    def _excess(self, depth: float, k: int) -> float:
        """K has a pole at the edge, which this flattens."""
        return math.asinh(self._inertia(self._at(depth))[k])

    def missing(self, known: Array) -> Iterator[float]:
        """From the band outwards, until they and the `known` ones are all."""
        distances = _DISTANCES if self._problem.is_narrow else _DISTANCES[2:]
        depths = np.log(distances)
        windings = self._problem.windings(np.array([self._at(x) for x in depths]))
        near, far = depths[(windings == 0).argmax()], math.log(self._problem.bound)
        known = known[self._sign * (known - self._at(near)) > 0].tolist()
        count = np.count_nonzero(self._inertia(self._at(near)) < 0)
        for k in range(count - 1, -1, -1):
            if len(known) > k:
                return
            depth = scipy.optimize.brentq(self._excess, near, far, (k,), xtol=EPS, maxiter=200)
            yield (value := self._at(depth))
            same = [x for x in known if abs(x - value) < _SAME * max(abs(value), 1)]
            if same:
                known.remove(same[0])


def bound_states(A: Parts, problem: Problem, known: Array) -> Array | None:
    """Those that are not `known`, and perhaps some that are. None if rounding upsets the count."""
    side = max(A.top.shape)
    Q, R = np.linalg.qr(resized(A.top.U, side))
    sizes, turn = np.linalg.eigh(matmul(R, inner(A.top.V, Q)))
    kept = np.abs(sizes) > EPS * np.abs(sizes).max()
    W, J = matmul(Q, turn[:, kept]) * np.abs(sizes[kept]) ** 0.5, np.sign(sizes[kept])
    try:
        sides = [_Side(A, problem, W, J, sign) for sign in (1, -1)]
        return np.array([value for side in sides for value in side.missing(known)], complex)
    except (FloatingPointError, ValueError):
        return None
