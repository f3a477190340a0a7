"""A function of quasi-Toeplitz matrices, read off from the same function of dense arrays."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cqt._errors import held_doubts, overflow
from cqt._kernels.arrays import jittered
from cqt._kernels.block_series import as_stack, from_block_rows, rounded_up
from cqt._lowrank.compression import TooWide, compress
from cqt._lowrank.factored import EMPTY, Full, as_lowrank, from_block
from cqt._lowrank.implicit import Operator
from cqt._matrix.entries import leading, toeplitz_block
from cqt._matrix.parts import NO_LIMIT, Parts, clipped
from cqt._matrix.truncation import is_dense, most_rank
from cqt._options import current, fits_dense
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array
from cqt._work import FLOP, STEP

_FIRST_SECTION = 64
# About how many arrays of the full size a dense routine holds at once.
WORK_ARRAYS = 8
# Under this size every route is quick, so the structured one is given its time.
METERED = 100
# More noise than this could hide that a correction does not decay.
_LOUDEST_NOISE = 1e-8


class DenseResult(NamedTuple):
    parts: Parts
    # The relative change when the entries are rounded anew: about the error of the result.
    sensitivity: float
    doubts: list[str]


def from_array(X: Array) -> Parts:
    """A zero symbol, and every entry in the correction exactly as it is."""
    zero = Symbol._of(np.zeros(1, X.dtype))
    if not X.any():
        return Parts(X.shape, zero)
    return Parts(X.shape, zero, from_block(X))


def with_symbol(X: Array, symbol: Symbol | None) -> Parts:
    """As T(symbol) and corners, unless those would cancel most of it."""
    (n, m), peak = X.shape, float(np.abs(X).max())
    if symbol is None or not 0 < np.abs(symbol.coefficients).max() <= 8 * peak:
        return from_array(X)
    symbol = clipped(symbol, X.shape)
    K, i, j = X - toeplitz_block(symbol, n, m), n // 2, m // 2
    norm = max(symbol._norm, peak)
    # The rounding of a dense routine has full rank, and a 2-norm that grows with the size.
    atol, scale = current().tol * norm / 2, norm * math.sqrt(max(n, m)) / 2
    are_apart = max(np.abs(K[:i, j:]).max(), np.abs(K[i:, :j]).max()) <= 4 * EPS * norm
    try:
        corners = [
            compress([Operator.of(Full.of(E.copy()))], 0, atol, scale, most_rank(X.shape))
            for E in ([K[:i, :j], K[i:, j:][::-1, ::-1]] if are_apart else [K])
        ]
    except TooWide:
        return Parts(X.shape, symbol, Full.of(K))
    return Parts(
        X.shape, symbol._truncated(atol / 4), corners[0], corners[1] if are_apart else EMPTY
    )


def fits_whole(n: float) -> bool:
    """Whether a dense routine has room for a matrix of this size."""
    return fits_dense(n, WORK_ARRAYS * n)


def dense_allowance(A: Parts, products: float) -> float:
    """The work that a structured route may spend, if the dense one takes this many products.

    Giving up there keeps the whole within about twice the time of the better of the two.
    """
    n = max(A.shape)
    if not (n >= METERED and fits_whole(n)):
        return math.inf
    if is_dense(A):
        return 0.0
    return 10 * STEP + products * FLOP * n**3 * (4 if A.dtype.kind == "c" else 1)


def reach(A: Parts) -> int:
    """The rows and columns that the corners, the limit and the band take up."""
    return max(*A.top.shape, *A.bottom.shape, len(A.limit), *A.bandwidths)


def densely(
    function: Callable[..., Array],
    operands: Sequence[Parts],
    largest: int,
    longest_section: int = 0,
    least_reach: int = 0,
) -> DenseResult | None:
    """The result, of the shape of the last operand, from arrays with at most `largest` rows.

    Small matrices are taken whole. Of large and infinite ones, leading sections are taken until
    the middle row of the result has settled into a symbol. None if that does not happen.
    """
    shape = operands[-1].shape
    if max(shape) <= largest:
        X, noise, doubts = _twice(function, [leading(A, *A.shape) for A in operands])
        return DenseResult(
            from_array(X).reblocked(operands[-1].block_size), _relative(noise, X), doubts
        )
    least_reach = max(least_reach, *map(reach, operands))
    largest = min(largest, longest_section)
    if math.inf in shape:
        # A finite side is taken whole, so only what lies along an infinite one counts.
        return (
            _corner(function, operands, largest, least_reach) if _can_cut(shape, largest) else None
        )
    if shape[0] != shape[1]:
        return None
    ends = [[A.corner() for A in operands], [A.flipped().corner() for A in operands]]
    top = _corner(function, ends[0], largest, least_reach)
    bottom = top and _corner(function, ends[1], largest, least_reach)
    if not (top and bottom):
        return None
    parts = Parts(shape, clipped(top.parts.symbol, shape), top.parts.top, bottom.parts.top)
    return DenseResult(parts, max(top.sensitivity, bottom.sensitivity), top.doubts + bottom.doubts)


def _can_cut(shape: tuple[float, float], largest: int) -> bool:
    return all(side == math.inf or side <= largest for side in shape)


def _twice(function: Callable[..., Array], arrays: list[Array]) -> tuple[Array, Array, list[str]]:
    """The result, how far each entry moves if the arguments are rounded anew, and its warnings."""
    with np.errstate(all="ignore"), held_doubts() as doubts:
        X = function(*arrays)
        if not np.isfinite(X).all():
            raise overflow()
        try:
            with held_doubts():
                moved = function(*(jittered(A, k) for k, A in enumerate(arrays)))
        except np.linalg.LinAlgError:
            moved = 0 * X
        return X, np.nan_to_num(np.abs(moved - X), nan=math.inf), doubts


def _relative(noise: Array, X: Array) -> float:
    return float(noise.max(initial=0)) / max(float(np.abs(X).max(initial=0)), 1e-290)


def _corner(
    function: Callable[..., Array], operands: Sequence[Parts], largest: int, least_reach: int
) -> DenseResult | None:
    """For a result with an infinite side."""
    shape, has_limit = operands[-1].shape, any(len(A.limit) for A in operands)
    m, tol = operands[-1].block_size, current().tol
    size = rounded_up(max(_FIRST_SECTION, 16 * m, 8 * math.ceil(least_reach / 2.5)), 8 * m)
    while size <= largest:
        sections = [leading(A, *(size if n == math.inf else n for n in A.shape)) for A in operands]
        X, noise, doubts = _twice(function, sections)
        # The far end of a section is wrong; only the first 5/8 of each cut side is looked at.
        seen = tuple(slice(5 * size // 8 if n == math.inf else None) for n in shape)
        peak, near = float(np.abs(X[seen]).max()), 3 * size // 8
        symbol, limit, K, ends = _split(X, shape, m, has_limit)
        outside = np.ones(K.shape, bool)
        outside[tuple(slice(near if n == math.inf else None) for n in shape)] = False
        left = max(float(np.abs(K[outside]).max()), ends)
        floor = min(4 * float(noise[seen][outside].max()), _LOUDEST_NOISE * peak)
        # A corner far above the symbol must not hide the symbol, while sections are cheap.
        scale = (
            peak if 2 * size > min(largest, 512) or not symbol._norm else min(symbol._norm, peak)
        )
        if left <= max(tol * scale, floor) and _is_symbol(symbol, function, operands, peak):
            corner = K[: _used(K, left), : _used(K.T, left)]
            top = as_lowrank(corner, "the correction")._trimmed()
            rest = limit[: _used(limit.reshape(len(limit), m), left)]
            parts = Parts(shape, clipped(symbol._truncated(0, m * left), shape), top, limit=rest)
            return DenseResult(parts, _relative(noise[seen], X[seen]), doubts)
        if size >= 256 and min(left / peak if peak else 1, 1) ** (2 * largest / size) > tol:
            return None  # not even at twice the present rate of decay
        size *= 2
    return None


def _is_symbol(
    symbol: Symbol, function: Callable[..., Array], operands: Sequence[Parts], peak: float
) -> bool:
    """Whether it is the function of the operands' symbols. A band can drift out of a section."""
    if min(operands[-1].shape) < math.inf:
        return True
    points = np.exp(2j * np.pi * np.fft.fftfreq(32))
    values = zip(*(as_stack(A.symbol(points)) for A in operands), strict=True)
    with np.errstate(all="ignore"), held_doubts():
        expected = np.array([function(*blocks) for blocks in values])
    error = np.abs(as_stack(symbol(points)) - expected).max()
    return error <= 1e-4 * max(np.abs(expected).max(), peak)


def _split(
    X: Array, shape: tuple[float, float], m: int, has_limit: bool
) -> tuple[Symbol, Array, Array, float]:
    """The symbol and the limit that the middle row shows, the rest, and the symbol's end values."""
    size = len(X) if shape[0] == math.inf else X.shape[1]
    middle, half, seen = size // 2, size // 4, 5 * size // 8
    symbol, limit, ends = Symbol._of(np.zeros(1, X.dtype))._reblocked(m), NO_LIMIT, 0.0
    K = X[: seen if shape[0] == math.inf else None, : seen if shape[1] == math.inf else None]
    if has_limit and shape[0] == math.inf:
        far = X[middle : middle + m, : half if shape[1] == math.inf else None]
        K = K - np.tile(np.pad(far, [(0, 0), (0, K.shape[1] - far.shape[1])]), (seen // m, 1))
        limit = (far[0] if m == 1 else far.T).copy()
    if min(shape) == math.inf:
        band = X[middle : middle + m, middle - half : middle + half + m]
        ends = float(np.abs(np.append(band[:, : half // 4], band[:, -half // 4 :])).max())
        symbol = Symbol._of(from_block_rows(band.copy()), -half // m)
        K = K - toeplitz_block(symbol, seen, seen)
    return symbol, limit, K, ends


def _used(X: Array, noise: float) -> int:
    """The rows up to the last that stands out of the noise."""
    return int(np.flatnonzero((np.abs(X) > noise).any(axis=1)).max(initial=-1)) + 1
