"""A rational basis in which the top corner of a banded matrix is a small dense one."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from cqt._basis import Rational
from cqt._errors import ConvergenceError
from cqt._kernels.arrays import tail_sums
from cqt._kernels.dense import matmul, svd
from cqt._lowrank.factored import EMPTY, LowRank
from cqt._matrix.parts import ALPHA, NO_LIMIT, SEMI_INFINITE, Parts
from cqt._options import check_dense_size, current
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array

# Sequences are written out this many entries at a time.
_BLOCK = 512
# The coordinates from which a limit is read.
_LAST = 5
# A sequence that outlasts the symbol so many times, and is not short, is the rounding of a basis.
_OVERDUE, _SHORT = 10, 30_000


class Frame:
    """The rows of Φ, for `exact` first states and then these poles.

    A function of the projected matrices is wrong near the last coordinates, as that of a section
    is. So only the first `kept` are read, and the rest keep that end away from them. With
    `keeps_ones`, that end is closed so that a step up maps the vector of ones to itself.
    """

    def __init__(self, poles: Array, exact: int, kept: int, *, keeps_ones: bool = False) -> None:
        basis, self.kept = Rational(poles, exact), exact + kept
        self.down, self.ones = basis.down, basis.mass
        self._exact, self.keeps_ones = exact, keeps_ones
        self._up = basis.up if keeps_ones else basis.down.T
        self._poles = self.down.diagonal()[: self.kept]

    def project(self, A: Parts) -> Array:
        """Φ A Φᵀ, if the corner and the limit lie within the exact states."""
        (below, above), a, m = A.bandwidths, A.symbol, len(self.down)
        lower, upper = a._range(-below, 0)[::-1], a._range(0, above)
        X = np.diag(np.full(m, lower[0], A.dtype))
        for side, step in ((lower, self.down), (upper, self._up)):
            for c, power in zip(
                side[1:], itertools.accumulate(itertools.repeat(step), matmul), strict=False
            ):
                X += c * power
        X[: A.top.shape[0], : A.top.shape[1]] += matmul(A.top.U, A.top.V.T)
        if len(A.limit):
            X[:, : len(A.limit)] += np.outer(self.ones, A.limit)
        return X

    def toeplitz(self, symbols: Callable[[Array], Array], *, is_real: bool) -> list[Array]:
        """The kept block of Φ T(f) Φᵀ, for each f of which `symbols` gives a row of values.

        It is the mean of φ(z) f(z) φ(1/z)ᵀ over the circle. A Möbius map centres the poles, so
        that the points needed grow only as the root of the longest sequence's length.
        """
        places = np.arctanh(self._poles)
        centre = (places.max() + places.min()) / 2
        q, a = np.tanh(places - centre)[:, None], math.tanh(centre)
        half = math.ceil((20 + 0.6 * len(q)) / (1 - q.max()))
        u = np.exp(1j * math.pi / half * (np.arange(half if is_real else 2 * half) + 0.5))
        inverse = 1 / (1 - q * u)
        phi = np.sqrt((1 - q) * (1 + q)) * inverse
        phi[1:] *= ((u - q[:-1]) * inverse[:-1]).cumprod(axis=0)
        values = symbols((u + a) / (1 + a * u)) / len(u)
        if is_real:
            return [matmul((phi * f).view(float), phi.view(float).T) for f in values]
        return [matmul(phi * f, phi.conj().T) for f in values]

    @functools.cached_property
    def _block(self) -> tuple[Array, Array]:
        """The first columns of Φ as rows, and the power of Aᵀ that leads on to the next ones."""
        power = np.asfortranarray(self.down[: self.kept, : self.kept].T)
        longest = 30 / (1 - np.abs(self._poles).max())
        rows = np.eye(1, self.kept)
        while len(rows) < min(longest, _BLOCK):
            rows, power = np.concatenate([rows, matmul(rows, power)]), matmul(power, power)
            if len(rows) > 16:  # products that are subnormal take a hundred times as long
                power[np.abs(power) < 1e-100] = 0
        return rows, power

    def _sequences(self, Y: Array, weights: Array, allowed: float, due: int, noise: float) -> Array:
        """Φᵀ Y, less the last rows, which weigh `allowed` at most when the columns are weighted.

        Rounding spreads over the whole basis, and so outlasts the sequences. If they weigh only
        `noise` from where they are `due` to end, they end there.
        """
        (rows, power), pieces, rests = self._block, list[Array](), list[Array]()
        while True:
            pieces.append(matmul(rows, Y))
            # The rows of Φ are orthonormal, so a state has the norm of all that it stands for.
            rest = np.square(np.abs(Y := matmul(power, Y))).sum(axis=0) @ weights
            rests.append(rest + tail_sums(np.square(np.abs(pieces[-1])) @ weights))
            length = len(pieces) * len(rows)
            check_dense_size(length, Y.shape[1], "a factor of the correction")
            if length > _OVERDUE * due + _SHORT:
                raise ConvergenceError("the correction is far longer than its symbol")
            if not rest > (allowed if length < due else max(noise, allowed)) ** 2:
                break
        tails = np.concatenate(rests)
        stop = min(
            np.count_nonzero(tails > allowed**2), max(np.count_nonzero(tails > noise**2), due)
        )
        return np.asfortranarray(np.concatenate(pieces)[: max(stop, 1)])

    def _corner(self, K: Array, scale: float, due: Sequence[int]) -> LowRank:
        """Φᵀ K Φ, to within the tolerance of a matrix of this `scale`, or rounding."""
        (Y, sizes, Z), budget = svd(K), current().tol * scale / 2
        # The least third of the singular values are rounding, which grows with the condition.
        noise = min(float(sizes[2 * len(sizes) // 3]), budget)
        if not (rank := int(np.count_nonzero(sizes > max(budget / 2, 6 * noise)))):
            return EMPTY
        weights, allowed = np.square(sizes[:rank] / sizes[0]), budget / 5 / sizes[0]
        # The longer the symbol, the nearer the equation is to singular, and the more is rounding.
        loudest = max(2 * budget, 20 * noise, EPS * max(due) * scale / 8) / sizes[0]
        U, V = (
            self._sequences(X[:, :rank], weights, allowed, n, loudest)
            for X, n in zip((Y, Z), due, strict=True)
        )
        return LowRank._of(U * sizes[:rank], V, float(sizes[0]))

    def limit(self, K: Array) -> Array:
        """The coordinates of v, if K is the kept block of a corner plus 1 vᵀ.

        The corner has no part in the last coordinates, while the vector of ones has.
        """
        ones = self.ones[self.kept - _LAST : self.kept]
        return ones @ K[-_LAST:] / (ones @ ones)

    def lifted(self, K: Array, symbol: Symbol) -> Parts:
        """The matrix with this symbol, of whose corner and limit K is the kept block."""
        tol, norm, limit = current().tol, ALPHA * symbol._norm, NO_LIMIT
        due = [self._exact + int(1.15 * max(n, 8)) for n in (-symbol.lowest, symbol.highest)]
        if self.keeps_ones and np.abs(v := self.limit(K)).max() > tol * norm:
            K, norm = K - np.outer(self.ones[: self.kept], v), norm + np.abs(v).max()
            limit = self._sequences(
                v[:, None], np.ones(1), tol * norm / 50, due[1], tol * norm / 5
            )[:, 0]
        corner = self._corner(K, norm + np.abs(K).max(), due)
        return Parts(SEMI_INFINITE, symbol, corner, limit=limit)


def greedy_poles(
    points: Array, weights: Array, goal: float, spare: float, most: int
) -> tuple[Array, int] | None:
    """Real poles for sequences that are sums of sʲ over these points s, with these weights.

    What the basis misses of sʲ is the Blaschke product of its poles at s. Each pole is put where
    that is largest. Returns the poles that reach ``goal * spare``, and how many of them reach the
    goal; None if those are over `most`.
    """
    nearest = np.tanh(np.arctanh(points).real)
    factors = np.abs((points - nearest[:, None]) / (1 - points * nearest[:, None]))
    # A pole also serves the points around its own, which stand between those listed.
    np.maximum(factors, 0.04, out=factors)
    misses, chosen, kept = weights.copy(), list[int](), 0
    while len(chosen) < 2 * most and (worst := misses[k := int(misses.argmax())]) > goal * spare:
        kept += bool(worst > goal)
        chosen.append(k)
        misses *= factors[k]
    return (nearest[chosen], kept) if kept <= most else None
