"""Rounding in the QT norm: from the exact terms of a result to its short representation."""

from __future__ import annotations

import dataclasses
import functools
import math

from cqt._errors import overflow
from cqt._kernels.arrays import column_norms, gaussian, padded_sum, without_tail
from cqt._lowrank.compression import Term, compress, compress_or_keep, joint_shape, rough_norm
from cqt._lowrank.factored import EMPTY, LowRank, stacked
from cqt._lowrank.implicit import toeplitz_term
from cqt._matrix.apply import times, toeplitz_times
from cqt._matrix.parts import (
    ALPHA,
    NO_LIMIT,
    SEMI_INFINITE,
    ZERO,
    Parts,
    clipped,
    corners_meet,
    limit_norm,
    repeated_limit,
)
from cqt._options import current, fits_dense
from cqt._symbols.symbol import Symbol, symbol_sum
from cqt._types import EPS, Array, Shape

# Shares of the error budget.
_SYMBOL_SHARE, _CORRECTION_SHARE, _LIMIT_SHARE = 0.4, 0.5, 0.1
# Up to this size, exact factors of any rank are cheap. A whole corner needs a few arrays of room.
_ALWAYS_FACTORED, _ARRAYS_OF_A_SUM = 80, 4


@dataclasses.dataclass(slots=True)
class Draft:
    """An exact result, as lists of terms. Any number of drafts add up for one truncation.

    Each scale bounds the terms of its kind before they cancel, and so sets the rounding level.
    """

    shape: Shape
    symbols: list[Symbol] = dataclasses.field(default_factory=list)
    top: list[Term] = dataclasses.field(default_factory=list)
    bottom: list[Term] = dataclasses.field(default_factory=list)
    limits: list[Array] = dataclasses.field(default_factory=list)
    symbol_scale: float = 0.0
    corner_scale: float = 0.0
    limit_scale: float = 0.0

    @staticmethod
    def of(A: Parts) -> Draft:
        scales = A.symbol._norm, A.correction_norm(), A.limit_norm()
        return Draft(A.shape, [A.symbol], [A.top], [A.bottom], [A.limit], *scales)

    def __add__(self, other: Draft) -> Draft:
        return Draft(
            self.shape,
            self.symbols + other.symbols,
            self.top + other.top,
            self.bottom + other.bottom,
            self.limits + other.limits,
            self.symbol_scale + other.symbol_scale,
            self.corner_scale + other.corner_scale,
            self.limit_scale + other.limit_scale,
        )

    def add_limit(self, columns: Array) -> None:
        self.limits.append(columns[:, 0] if columns.shape[1] == 1 else columns)

    def limit(self, m: int) -> Array:
        """The sum of its limits, for blocks of this size."""
        terms = [repeated_limit(limit, m) for limit in self.limits if len(limit)]
        return padded_sum(*terms) if terms else NO_LIMIT

    def add_outer(self, U: Array, V: Array) -> None:
        """Add U Vᵀ to the top corner."""
        self.top.append(LowRank._of(U, V))
        self.corner_scale += math.hypot(*(column_norms(U) * column_norms(V)).tolist())


def truncate(draft: Draft, tol: float | None = None, atol: float = 0.0) -> Parts:
    """The draft to within ``tol·‖result‖ + atol`` in the QT norm, plus rounding."""
    tol = current().tol if tol is None else tol
    if not draft.symbol_scale + draft.corner_scale + draft.limit_scale < math.inf:
        raise overflow()
    exact = clipped(symbol_sum(draft.symbols or [ZERO]), draft.shape)
    limit = draft.limit(exact._m) if draft.limit_scale else NO_LIMIT
    # The size of a block may overstate its norm, by at most the root of its side.
    norm = ALPHA * exact._norm / exact._m**0.5 + (limit_norm(limit) if len(limit) else 0.0)
    rtol, allowed = _CORRECTION_SHARE * tol, _CORRECTION_SHARE * (tol * norm + atol)
    is_endless = draft.shape == SEMI_INFINITE
    if is_endless:
        top, bottom = compress(draft.top, rtol, allowed, draft.corner_scale), EMPTY
    else:
        top, bottom = _corners(draft, rtol, allowed, draft.corner_scale)
    budget = tol * (norm + max(top._norm(), bottom._norm())) + atol
    symbol = exact._truncated(max(_SYMBOL_SHARE * budget / ALPHA, EPS * draft.symbol_scale))
    if len(limit):
        limit = without_tail(limit, max(_LIMIT_SHARE * budget, EPS * draft.limit_scale))
    result = Parts(draft.shape, symbol, top, bottom, limit)
    if not is_endless and _cancels(result):
        return _without_symbol(draft, exact, _CORRECTION_SHARE * tol, atol / 2)._replace(
            limit=limit
        )
    return result


def _are_apart(draft: Draft) -> bool:
    """Whether the corners keep clear of each other, and leave most of the band as it is."""
    sides = [joint_shape([EMPTY, *terms]) for terms in (draft.top, draft.bottom)]
    return 2 * (max(sides[0]) + max(sides[1])) < min(draft.shape)


def gathered(draft: Draft) -> Parts:
    """The draft with its terms side by side, where that is cheaper than to compress them."""
    terms = draft.top + draft.bottom
    if not _are_apart(draft) or any(not isinstance(E, LowRank) and E.rank > 8 for E in terms):
        return truncate(draft, 1e-15)
    top, bottom = (
        stacked([E if isinstance(E, LowRank) else E.factored() for E in side])
        for side in (draft.top, draft.bottom)
    )
    top, bottom = (LowRank._of(E.U, E.V, draft.corner_scale * bool(E.rank)) for E in (top, bottom))
    symbol = clipped(symbol_sum(draft.symbols), draft.shape)
    return Parts(draft.shape, symbol, top, bottom, draft.limit(symbol._m))


def rough_size(draft: Draft) -> float:
    """`Parts.size` of the draft, to about a digit."""
    if not _are_apart(draft):
        return truncate(draft, 1e-2).size()
    if not draft.symbol_scale + draft.corner_scale + draft.limit_scale < math.inf:
        raise overflow()
    symbol = clipped(symbol_sum(draft.symbols), draft.shape)
    rest = Parts(draft.shape, symbol, limit=draft.limit(symbol._m))
    return rest.size() + max(rough_norm(draft.top), rough_norm(draft.bottom))


def _without_symbol(draft: Draft, symbol: Symbol, tol: float, atol: float) -> Parts:
    """A result with its Toeplitz part moved into the correction."""
    shape = draft.shape
    (rows, columns), m = _band_extent(symbol, shape), symbol._m
    block = toeplitz_term(symbol._range(1 - rows // m, columns // m - 1), (rows, columns))
    terms = [block, *draft.top, *(term._flipped(shape) for term in draft.bottom if term.rank)]
    whole = _compress(shape, terms, tol, atol, draft.symbol_scale + draft.corner_scale)
    return Parts(shape, symbol._zero(), whole)


def most_rank(shape: Shape) -> float:
    """From this rank on, a correction that fills the shape costs more as factors than whole."""
    if min(shape) <= _ALWAYS_FACTORED or not fits_dense(shape[0], _ARRAYS_OF_A_SUM * shape[1]):
        return math.inf
    return max(_ALWAYS_FACTORED * 2 / 3, min(shape) / 16)


def is_dense(A: Parts) -> bool:
    """Whether a corner of high rank fills so much of the matrix that structure saves nothing."""
    most = 1.5 * most_rank(A.shape)
    return any(E.rank > most and 2 * max(E.shape) > max(A.shape) for E in (A.top, A.bottom))


def _compress(shape: Shape, terms: list[Term], rtol: float, atol: float, scale: float) -> LowRank:
    if terms and (most := most_rank(shape)) < min(joint_shape(terms)):
        return compress_or_keep(terms, rtol, atol, scale, most)
    return compress(terms, rtol, atol, scale)


def _overlap_widely(upper: tuple[int, int], lower: tuple[int, int], shape: Shape) -> bool:
    return min(shape) > _ALWAYS_FACTORED and all(
        a + b > 1.9 * n for a, b, n in zip(upper, lower, shape, strict=True)
    )


def _corners(draft: Draft, rtol: float, atol: float, scale: float) -> tuple[LowRank, LowRank]:
    """Compress the two corners, apart while they are apart and as one when they meet."""
    shape = draft.shape
    compress = functools.partial(_compress, shape)
    tops, bottoms = ([term for term in side if term.rank] for side in (draft.top, draft.bottom))
    if not (tops and bottoms):
        E = compress(tops or bottoms, rtol, atol, scale)
        return (E, EMPTY) if tops else (EMPTY, E)
    upper, lower = joint_shape(tops), joint_shape(bottoms)
    if shape not in (upper, lower) and not _overlap_widely(upper, lower, shape):
        if upper[0] + lower[0] > shape[0] or upper[1] + lower[1] > shape[1]:
            # The errors of the corners may add up, and a merge may follow.
            rtol, atol = rtol / 3.2, atol / 3.2
        top = compress(tops, rtol, atol, scale)
        bottom = compress(bottoms, rtol, atol, scale)
        if not corners_meet(top.shape, bottom.shape, shape):
            return top, bottom
        whole = compress([top, bottom._flipped(shape)], rtol, atol, scale)
        # Each was cut relative to its own size, which is too coarse if they cancel.
        if top._norm() + bottom._norm() <= 2.2 * whole._norm():
            return whole, EMPTY
    flipped = [term._flipped(shape) for term in bottoms]
    return compress([*tops, *flipped], rtol, atol, scale), EMPTY


def _cancels(A: Parts) -> bool:
    """Whether the correction of a matrix with a finite side cancels most of its Toeplitz part.

    The QT norm is then far above the size of the matrix, and so would be the error of every later
    operation. High powers of a small matrix get there, as does exp(tA) for large t.
    """
    if min(A.shape) == math.inf or not A.symbol._norm:
        return False
    a, (n, m) = A.symbol, _band_extent(A.symbol, A.shape)
    rows, columns = (A.top.shape[axis] + A.bottom.shape[axis] for axis in (0, 1))
    if 2 * max(rows, columns) < max(n, m) or (A.bottom.rank and max(A.shape) > 8 * max(n, m)):
        return False
    probes = gaussian(A.shape[1] if A.bottom.rank else max(m, columns), 4)
    probes = probes / max(A.size(), 1)  # so that nothing overflows
    whole, toeplitz = times(A, probes), toeplitz_times(a, probes, A.shape[0])
    return bool(column_norms(whole).max() < column_norms(toeplitz).max() / 8)


def _band_extent(a: Symbol, shape: Shape) -> tuple[int, int]:
    """The leading block outside which T(a) is zero."""
    return min(shape[0], shape[1] - a.lowest * a._m), min(shape[1], shape[0] + a.highest * a._m)
