"""The quadratic equation of banded blocks, projected on a rational basis.

The symbols of W, G and R come point by point from the scalar equation. Their corners are what
dense cyclic reduction gives in the basis, less the projection of those symbols.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from cqt._errors import ConvergenceError, SingularError, slight_doubt
from cqt._generators.drift import generator_sign
from cqt._generators.reduction import signed_reduction
from cqt._kernels.dense import lu_solver, matmul
from cqt._matrix.apply import times
from cqt._matrix.frame import Frame, greedy_poles
from cqt._matrix.parts import Parts
from cqt._matrix.qt import QT
from cqt._matrix.sections import reach
from cqt._matrix.truncation import Draft, truncate
from cqt._options import check_dense_size, check_symbol_length, current
from cqt._symbols.circle import grid_size
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array, Size

# A geometric sequence has fallen to rounding after this many of its own lengths.
_LENGTHS = 34
# How far the poles reach beyond the known singularities in each try, in artanh.
_MARGINS = (0.0, 1.0, 2.2)
# Up to these sizes the basis takes about a quarter of the time of cyclic reduction, on random
# walks. Beyond them the gain shrinks, and a try that fails costs more.
_WIDEST_BAND, _LARGEST_CORNER = 6, 40
# A branch point nearer to the circle makes factors of gigabytes.
_NEAREST = 6e-5
# An update or an inverse this large costs digits, which pivoting between blocks would keep.
_GROWTH = 300
# A chain whose G may have a limit is reduced as if its level had this mean.
_SLOW = 30
# A basis is this fine at any tolerance, or a limit could not be told from its errors.
_ROUGHEST = 1e-13


class Factors(NamedTuple):
    W: Parts | None  # left out, as is R, where only G comes in closed form
    G: Parts
    R: Parts | None
    history: list[float]


class _End(NamedTuple):
    """The solution for semi-infinite blocks, with the dense G and R that it was read from."""

    matrices: list[Parts]
    dense: tuple[Array, Array]
    history: list[float]


def is_banded(*blocks: Parts) -> bool:
    """Whether the band and the corners are small enough for the basis to beat QT arithmetic."""
    return _band(blocks) <= _WIDEST_BAND and _extent(blocks) <= _LARGEST_CORNER


def _band(blocks: Sequence[Parts]) -> int:
    return max(max(*X.bandwidths, 1) for X in blocks)


def _extent(blocks: Sequence[Parts]) -> int:
    return max(max(*X.top.shape, *X.bottom.shape, len(X.limit)) for X in blocks)


def candidates(blocks: Sequence[Parts], most_poles: int, max_steps: int) -> Iterator[Factors]:
    """In ever wider bases. Only a residual can tell whether one is right."""
    check_dense_size(
        _extent(blocks) + _band(blocks), 50 * (_extent(blocks) + _band(blocks)), "the basis"
    )
    m, tops = blocks[0].shape[0], _ends(blocks, most_poles, max_steps)
    if m == math.inf:
        for (W, G, R), _, history in filter(None, tops):
            yield Factors(W, G, R, history)
        return
    bottoms = _ends([X.flipped() for X in blocks], most_poles, max_steps)
    for top, bottom in zip(tops, bottoms, strict=True):
        if top and bottom:
            yield _strip(top, bottom, m)


def _ends(blocks: Sequence[Parts], most_poles: int, max_steps: int) -> Iterator[_End | None]:
    roots = _Roots(*(X.symbol for X in blocks))
    symbols, points = roots.series(blocks[0].shape[0])
    has_limit = (
        any(len(X.limit) for X in blocks) or abs(roots(np.ones(1, complex))[2, 0] - 1) < 1e-11
    )
    # The error of the far end must travel back, which damps it again, but not if G has a limit.
    goal = min(current().tol, _ROUGHEST)
    spare = goal ** (0.7 if has_limit else 0.45)
    for margin in _MARGINS:
        found = greedy_poles(*_singular_set(points, margin), goal, spare, most_poles)
        if found is None:
            raise ConvergenceError(f"the basis would need over {most_poles} poles")
        frame = Frame(found[0], _extent(blocks) + _band(blocks), found[1], keeps_ones=has_limit)
        try:
            yield _projected(frame, blocks, roots, symbols, max_steps)
        except (ConvergenceError, SingularError):  # the projected equation can be singular
            yield None


def _strip(top: _End, bottom: _End, m: int) -> Factors:
    """Each end of a long strip is the corner of a semi-infinite one."""
    pairs = list(zip(top.matrices, bottom.matrices, strict=True))
    if max(reach(X) + reach(Y) for X, Y in pairs) > m:
        raise ConvergenceError("the strip is so short that its two ends see each other")
    radii = [
        max(np.abs(scipy.linalg.eigvals(end.dense[k])).max() for end in (top, bottom))
        for k in (0, 1)
    ]
    limits = top.matrices[1].limit, bottom.matrices[1].limit
    if math.prod(radii) > 1 + 1e-6 or all(map(len, limits)):
        raise ConvergenceError("the minimal solutions of the two ends make no minimal solution")
    W, G, R = (Parts((m, m), X.symbol, X.top, Y.top) for X, Y in pairs)
    if not any(map(len, limits)):
        return Factors(W, G, R, top.history)
    # The chain is recurrent, and all that the rows lack of the sum 1 arrives at one end.
    check_dense_size(m, 30, "G, whose correction spans every row here,")
    G, v = (G, limits[0]) if len(limits[0]) else (G.flipped(), limits[1])
    draft = Draft.of(G)
    draft.add_outer(1 - times(G, np.ones((m, 1))), v[:, None] / v.sum())
    G = truncate(draft)
    return Factors(None, G if len(limits[0]) else G.flipped(), None, top.history)


class _Roots:
    """The scalar equation c + b g + a g² = 0 on the unit circle."""

    def __init__(self, *symbols: Symbol) -> None:
        self._scale = max(a._norm for a in symbols) or 1.0
        self._reach = reach = max(max(-a.lowest, a.highest) for a in symbols)
        self._table = np.array([a._range(-reach, reach) for a in symbols]) / self._scale
        self.is_real = self._table.dtype.kind != "c"

    def __call__(self, z: Array) -> Array:
        """The values of w = b + a g, g and r, for the smaller root g."""
        values = self._table[:, -1:] * np.ones_like(z)
        for column in self._table.T[-2::-1]:
            values = values * z + column[:, None]
        c, b, a = values * z.conj() ** self._reach
        root = np.sqrt(b * b - 4 * a * c)
        w = (b + np.where((b.conj() * root).real < 0, -root, root)) / 2
        return np.array([w * self._scale, -c / w, -a / w])

    def _branch_points(self) -> Array:
        """Each reflected into the unit disc, where it is the ratio of a geometric sequence."""
        c, b, a = self._table
        discriminant = np.convolve(b, b) - 4 * np.convolve(a, c)
        discriminant[np.abs(discriminant) < 1e-30] = 0
        points = np.roots(discriminant) + 0j
        outside = np.abs(points) > 1
        points[outside] = 1 / points[outside]
        return np.append(points, 0.1)

    def series(self, room: Size) -> tuple[list[Symbol], Array]:
        """The symbols of W, G and R, and the points that govern their decay."""
        points = self._branch_points()
        distance = 1 - np.abs(points).max()
        if not distance * room > _LENGTHS / 2 or distance < _NEAREST:
            raise ConvergenceError(
                f"the symbol of G has a branch point {distance:.0e} from the unit circle"
            )
        size = grid_size(1.5 * _LENGTHS / distance + 8 * self._reach)
        for _ in range(4):  # a zero of w may lie nearer than any branch point
            values = self(
                np.exp(-2j * np.pi / size * np.arange(size // 2 + 1 if self.is_real else size))
            )
            if not np.isfinite(values).all():
                break
            if np.abs(values[1]).max() * np.abs(values[2]).max() >= 1:
                raise ConvergenceError("no circle separates the two roots of the symbols' equation")
            rows = (scipy.fft.irfft if self.is_real else scipy.fft.ifft)(values, size)
            sizes = np.abs(rows) / np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
            # The two tails meet where the coefficients are least, and all there must be noise.
            stretches = sizes.max(axis=0).reshape(16, -1).max(axis=1)
            if (noise := stretches.min()) <= 2 * EPS / math.sqrt(size * distance):
                cut = (2 * int(stretches.argmin()) + 1) * size // 32
                rows, peaks = np.roll(rows, -cut, axis=1), np.abs(values).max(axis=1)
                symbols = [Symbol._of(row, cut - size) for row in rows]
                tol = 0.2 * current().tol
                symbols = [
                    a._truncated(tol * a._norm, noise * p)
                    for a, p in zip(symbols, peaks, strict=True)
                ]
                longest = max(max(-a.lowest, a.highest) for a in symbols)
                return symbols, np.append(
                    points, math.exp(-_LENGTHS / max(longest - 2 * self._reach, 1))
                )
            size *= 2
            check_symbol_length(size / 2, "the symbol of G")
        raise ConvergenceError("the smaller root of the symbols' equation is not smooth")


def _singular_set(points: Array, margin: float) -> tuple[Array, Array]:
    """Cuts run from these points towards 0. The corners may add poles, anywhere but far out."""
    places = np.arctanh(points)
    top = places.real.max() + margin
    low = min(places.real.min(), 0) - margin / 4
    line = np.linspace(low, top + 0.6, int(14 * (top + 0.6 - low)))
    off_line = places[np.abs(places.imag) > 0.02]
    rays = np.outer(np.tanh(off_line), [1, 0.85, 0.6]).ravel()
    weights = np.exp(-12 * np.maximum(line - top, 0))
    return np.append(np.tanh(line), rays), np.append(weights, np.ones(len(rays)))


def _projected(
    frame: Frame, blocks: Sequence[Parts], roots: _Roots, symbols: list[Symbol], max_steps: int
) -> _End:
    dtype = np.result_type(*(X.dtype for X in blocks))
    C, B, A = (frame.project(X).astype(dtype, copy=False) for X in blocks)
    # Where the level drifts up at far phases, the roots of G and R meet at 1.
    is_chain = frame.keeps_ones and generator_sign(*map(QT._of, blocks))
    W, history = signed_reduction(
        C, B, A, _SLOW * bool(is_chain), max_steps=max_steps, rows=frame.kept
    )
    unit = np.eye(len(B))
    G = matmul(N := -lu_solver(W)(unit), C)
    if not max(history) < _GROWTH or not np.abs(N).max() * np.abs(W).max() < _GROWTH:
        slight_doubt()
    bands, r = frame.toeplitz(roots, is_real=roots.is_real), frame.kept
    lack = frame.ones - G @ frame.ones
    if frame.keeps_ones and np.abs(lack[:r]).max() < 1e-9:
        # In a recurrent chain the rows of G sum to 1, which the reduction knows to fewer digits.
        v = frame.limit(G[:r, :r] - bands[1])
        if abs(total := v @ frame.ones[:r]) > 1e-6:
            G[:, :r] += np.outer(lack * (np.abs(lack) < 1e-9), v / total)
            N = -lu_solver(W := B + matmul(A, G))(unit)
    dense = W, G, matmul(A, N)
    lifted = [frame.lifted(X[:r, :r] - T, a) for X, T, a in zip(dense, bands, symbols, strict=True)]
    return _End(lifted, dense[1:], history)
