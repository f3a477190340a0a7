"""Compress a sum of factored matrices and Hankel products to its numerical rank and support."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from cqt._errors import overflow
from cqt._kernels.arrays import droppable, gaussian, padded_sum, side_by_side
from cqt._kernels.dense import QR, matmul, svd
from cqt._lowrank.factored import EMPTY, Full, LowRank, stacked
from cqt._lowrank.implicit import HankelBlock, HankelProduct, Operator
from cqt._types import EPS, Array, Solve
from cqt._work import FLOP, STEP, charge

Term: TypeAlias = LowRank | HankelProduct | HankelBlock | Operator

# Up to this inner dimension, the Hankel matrices themselves are the cheapest factors.
_EXACT_HANKEL = 24
# A sum no longer than this, and of nearly full rank, is decomposed as it is.
_SHORT = 32
# Columns of a sketch beyond the expected rank; the last _WITNESSES of them measure its error.
_OVERSAMPLING = 10
_WITNESSES = 4
# Shares of the error budget. The errors of the range and of the rank are orthogonal, as are those
# of the rows and of the columns, so the total stays under 1.
_CROP_SHARE, _RANGE_SHARE, _RANK_SHARE, _SUPPORT_SHARE = 0.05, 0.25, 0.5, 0.2


class TooWide(Exception):
    """The rank is over the most that was asked for."""


def compress(
    terms: Sequence[Term], rtol: float, atol: float, scale: float, most: float = math.inf
) -> LowRank:
    """The sum E of top-left aligned terms, to within ``rtol·‖E‖₂ + atol`` plus rounding.

    `scale` bounds the size of the terms, and so tells what is only rounding left by cancellation.
    In the result, V has orthonormal columns up to the dropped rows, and U carries the size.
    It raises `TooWide` as soon as the rank shows to be over `most`.
    """
    if not scale < math.inf:
        raise overflow()
    explicit: list[LowRank] = []
    implicit: list[Term] = []
    rows = columns = total = 0
    for term in terms:
        if not isinstance(term, LowRank):
            term = term.cropped(_CROP_SHARE * atol / len(terms))
        (height, length), rank = term.shape, term.rank
        if not (rank and height and length):
            continue
        rows, columns, total = max(rows, height), max(columns, length), total + rank
        if isinstance(term, LowRank):
            explicit.append(term)
        elif rank <= _EXACT_HANKEL and not isinstance(term, Operator):
            explicit.append(term.factored())
        else:
            implicit.append(term)
    if not total or scale <= _RANK_SHARE * atol:
        return EMPTY
    noise = EPS * scale
    if not implicit and max(rows, columns) <= min(2 * total + 4, _SHORT):
        charge(STEP / 2)
        (W, sizes, Z), left, right = svd(_entries(explicit, rows, columns)), None, None
    else:
        left, (W, sizes, Z), right = _decomposed(explicit, implicit, rtol, atol, noise, most)
    values = sizes.tolist()
    norm, budget = values[0], rtol * values[0] + atol
    least = max(_RANK_SHARE * budget, 3 * noise)
    if not (rank := sum([value > least for value in values])):
        return EMPTY
    U, V, sizes = W[:, :rank], Z[:, :rank], sizes[:rank]
    if left and right:
        U, V = left(U), right(V)
    allowed, weights = max(_SUPPORT_SHARE * budget, 2 * noise) / norm, sizes / norm
    U, V = _shortened(U, weights, allowed), _shortened(V, weights, allowed)
    return LowRank._of(U * sizes, np.asfortranarray(V), norm)


def _entries(terms: list[LowRank], rows: int, columns: int) -> Array:
    blocks = [E._U.dot(E._V.T) for E in terms]
    if len(blocks) == 1:
        return blocks[0]
    X = np.zeros((rows, columns), np.result_type(*blocks))
    for block in blocks:
        X[: len(block), : block.shape[1]] += block
    return X


def _decomposed(
    terms: list[LowRank], implicit: list[Term], rtol: float, atol: float, noise: float, most: float
) -> tuple[Solve, tuple[Array, Array, Array], Solve]:
    """The SVD of a small core, between the orthonormal factors that expand it on each side."""
    explicit: list[LowRank] = []
    for term in terms:
        _include(explicit, term)
    # On short factors a second pass costs more than spare columns do; on long ones, less.
    is_short = max([term.shape[0] for term in implicit], default=0) < 20_000
    least = 14 if is_short and max([E.rank for E in explicit], default=0) < 8 else 0
    likely = [min(T.likely_rank, most) for T in implicit if isinstance(T, Operator)]
    width = int(max([least, *likely, *[E.rank for E in explicit]])) + _OVERSAMPLING
    pieces: list[Term] = [*implicit, *([stacked(explicit)] if explicit else [])]
    if width > most + _OVERSAMPLING:  # only cancellation could help, and that shows at once
        width, most = 2 * _OVERSAMPLING, _OVERSAMPLING
    basis = _range(pieces, width, _RANGE_SHARE * rtol, _RANGE_SHARE * atol, noise, most)
    if basis is not None:
        right = QR(_adjoint_times(pieces, basis))
        return functools.partial(matmul, basis), svd(right.R.T), right.expand
    E = stacked([P if isinstance(P, LowRank) else P.factored() for P in pieces])
    _charge(E.shape, E.rank, 0)
    left, right = QR(E._U), QR(E._V)
    return left.expand, svd(matmul(left.R, right.R.T)), right.expand


def rough_norm(terms: Sequence[Term]) -> float:
    """The 2-norm of the sum from below, by one round of subspace iteration on three vectors."""
    if not (terms := [term for term in terms if term.rank and 0 not in term.shape]):
        return 0.0
    probes = gaussian(joint_shape(terms)[1], 3)
    sketch = _times(terms, probes)
    return float(svd(_adjoint_times(terms, QR(sketch).basis(min(sketch.shape))))[1][0])


def joint_shape(terms: Sequence[Term]) -> tuple[int, int]:
    rows = columns = 0
    for term in terms:
        height, length = term.shape
        rows, columns = max(rows, height), max(columns, length)
    return rows, columns


def _times(terms: Sequence[Term], X: Array) -> Array:
    total = terms[0]._times(X)
    for term in terms[1:]:
        Y = term._times(X)
        if len(Y) <= len(total) and Y.dtype == total.dtype and total.flags.f_contiguous:
            total[: len(Y)] += Y
        else:
            total = padded_sum(total, Y)
    return total


def _adjoint_times(terms: list[Term], Q: Array) -> Array:
    """(Qᴴ E)ᵀ."""
    conjugate = Q.conj() if Q.dtype.kind == "c" else Q
    return _times([term._transposed() for term in terms], conjugate)


def _include(terms: list[LowRank], new: LowRank) -> None:
    """Append a term, or add it to one with the same right factor, so that E - E is exactly 0."""
    for i, old in enumerate(terms):
        alike = old.V.shape == new.V.shape and old.V[0, 0] == new.V[0, 0]
        if alike and np.array_equal(old.V, new.V):
            terms[i] = LowRank._of(padded_sum(old.U, new.U), old.V)
            return
    terms.append(new)


def _shortened(Q: Array, weights: Array, allowed: float) -> Array:
    """Q less the last rows that weigh `allowed` at most, given the weights of its columns."""
    if abs(Q[-1, 0]) > allowed:
        return Q
    squares = np.square(np.abs(Q) if Q.dtype.kind == "c" else Q)
    spare = droppable(matmul(squares, np.square(weights)[:, None])[::-1, 0], allowed**2)
    return Q[: max(len(Q) - spare, 1)]


def _range(
    terms: list[Term], width: int, rtol: float, atol: float, noise: float, most: float
) -> Array | None:
    """An orthonormal basis of the range of the sum, or None if exact factors are as cheap.

    This is the randomized range finder of Halko, Martinsson and Tropp. In the QR factorization of
    the sketch, |R[j, j]| estimates the Frobenius norm of what the first j columns miss.
    """
    rows, columns = joint_shape(terms)
    exact_width = min(rows, columns, sum(term.rank for term in terms) / 1.25)
    sketch, previous, seed = EMPTY.U, math.inf, 0
    # The width grows with every pass, so this ends.
    while width < exact_width:
        _charge((rows, columns), width, sum(not isinstance(T, LowRank) for T in terms))
        fresh = _times(terms, gaussian(columns, width - sketch.shape[1], seed))
        sketch = fresh = side_by_side([sketch, fresh]) if seed else fresh
        qr = QR(sketch)
        misses = np.abs(qr.R.diagonal()).tolist()
        norm = math.hypot(*np.abs(qr.R[0]).tolist()) / math.sqrt(width)
        if not norm < math.inf:
            raise overflow()
        goal = max(rtol * norm + atol, 2 * noise)
        miss = max(misses[-_WITNESSES:])
        if miss <= goal:
            enough = max([j for j in range(width) if misses[j] > goal], default=0) + 1 + _WITNESSES
            return qr.basis(min(enough, width))
        # A miss that has stopped falling is the noise of the products.
        if miss <= 8 * noise and min(previous / 2, misses[-2 * _WITNESSES] / 3) < miss:
            return qr.basis(width)
        # That noise can follow the length of the probes. A round of subspace iteration, on vectors
        # of length 1, removes it.
        level = min(previous / 2, misses[-2 * _WITNESSES] / 3) if width > most else previous / 2
        if level < miss <= max(64, 4 * math.sqrt(columns)) * noise:
            right = QR(_adjoint_times(terms, qr.basis(width))).basis(width)
            return QR(_times(terms, right.conj())).basis(width)
        # Singular values tend to fall geometrically, which predicts the width needed.
        peak = max(misses)
        gained = math.log(peak / miss)
        growth = math.log(peak / goal) / gained if gained > 0 and goal > 0 else math.inf
        # Where the terms allow a high rank and nothing has fallen yet, a wider sketch is a bad bet.
        if width > most or (
            gained < 2
            and exact_width > 2 * most > 2 * _OVERSAMPLING
            and seed == 0
            and width > most / 6
        ):
            raise TooWide
        width = int(min(width * min(max(growth, 1.1), 2.5), most + _OVERSAMPLING)) + _WITNESSES
        previous, seed = miss, seed + 1
    if exact_width > most + _OVERSAMPLING:
        raise TooWide
    return None


def _charge(shape: tuple[int, int], width: int, transforms: int) -> None:
    """Thin QR factors and an SVD run far under the speed of a product."""
    charge(STEP + FLOP * width * (sum(shape) * (12 * width + 2000 * transforms) + 200 * width**2))


def compress_or_keep(
    terms: Sequence[Term], rtol: float, atol: float, scale: float, most: float
) -> LowRank:
    """`compress`, or else every entry of the sum."""
    if not any(isinstance(term, Full) for term in terms):
        with contextlib.suppress(TooWide):
            return compress(terms, rtol, atol, scale, most)
    (rows, columns), first = joint_shape(terms), terms[0]
    if len(terms) == 1 and isinstance(first, Full):
        whole = first
    else:
        work = (100 if isinstance(T, Full) else 100 + 2 * min(T.rank, 500) for T in terms)
        charge(STEP + FLOP * rows * columns * sum(work))
        X = np.zeros((rows, columns), np.result_type(*(term.dtype for term in terms)))
        for term in terms:
            term._add_to(X)
        whole = Full.of(X)
    # Large corners that cancel may leave a small one.
    has_cancelled = sum(isinstance(T, Full) for T in terms) > 1 or whole._norm() < scale / 4
    if has_cancelled and not _is_wide(whole, (rtol + 10 * EPS) * scale + atol):
        with contextlib.suppress(TooWide):
            return compress([Operator.of(whole)], rtol, atol, scale, _OVERSAMPLING)
    return whole


def _is_wide(E: Full, small: float) -> bool:
    """Whether a few rows and columns already have more rank than the first sketch could hold."""
    rows, columns = (slice(None, None, max(n // (3 * _OVERSAMPLING), 1)) for n in E.shape)
    return bool((svd(E._block(rows, columns))[1] > small).sum() > 2 * _OVERSAMPLING)
