"""The exact product of two matrices, as a draft."""

import dataclasses
import math

import numpy as np

from cqt._kernels.arrays import resized, smooth_step
from cqt._kernels.block_series import rounded_up, term_sizes, weighted
from cqt._kernels.convolution import convolution_block
from cqt._kernels.dense import absolute_sum, matmul
from cqt._lowrank.compression import Term
from cqt._lowrank.factored import EMPTY, Full, LowRank, from_block
from cqt._lowrank.implicit import HankelProduct, toeplitz_term
from cqt._matrix.apply import row_sums, times, toeplitz_times, transpose_times
from cqt._matrix.entries import leading, toeplitz_block
from cqt._matrix.parts import SEMI_INFINITE, ZERO, Parts, in_common_blocks
from cqt._matrix.truncation import Draft, is_dense
from cqt._options import check_dense_size, current, fits_dense
from cqt._symbols.symbol import Symbol, symbol_sum
from cqt._types import Array, Shape
from cqt._work import FLOP, STEP, charge

# Up to this size, a product has little rank to save.
_SMOOTHED = 150
# Up to this size, a corner is cheaper whole than as factors.
_SMALL = 16
# The nominal operations for each entry of a factor that is multiplied by a band.
_TRANSFORM = 1500


def product(A: Parts, B: Parts) -> Draft:
    shape = A.shape[0], B.shape[1]
    if (m := A.symbol._m) != B.symbol._m:
        return product(*in_common_blocks(A, B))
    if m == 1 and A.shape == B.shape == SEMI_INFINITE and (draft := _small_product(A, B)):
        return draft
    if A.is_zero or B.is_zero:
        return Draft(shape, [A.symbol._zero() * np.result_type(A.dtype, B.dtype).type(1)])
    # An overflow shows in the scales of the draft, where truncation reports it.
    with np.errstate(over="ignore", invalid="ignore"):
        draft = _decaying_product(A.without_limit(), B.without_limit())
        if len(B.limit):
            constant, head = row_sums(A)
            if isinstance(shape[0], int):
                head = resized(head, shape[0]) + np.tile(constant, (shape[0] // m, 1))
                constant = 0 * constant
            draft.top.append(LowRank._of(head, B.limit_columns))
            draft.add_limit(B.limit_columns @ constant.T)
            draft.corner_scale += A.size() * B.limit_norm()
        if len(A.limit):
            draft.add_limit(transpose_times(B, A.limit_columns))
        if draft.limits:
            draft.limit_scale = A.symbol._norm * B.limit_norm() + A.limit_norm() * B.size()
    return draft


def _small_product(A: Parts, B: Parts) -> Draft | None:
    """The same by a few small arrays, if bands and corners are short and of ordinary size."""
    a, b, E, F = A.symbol, B.symbol, A.top, B.top
    below, above = max(-a._lowest, 0), max(b.highest, 0)
    (e_rows, e_columns), (f_rows, f_columns) = E.shape, F.shape
    rows, columns = max(e_rows, f_rows + below), max(f_columns, e_columns + above)
    lengths = len(a._coefficients), len(b._coefficients), abs(a._lowest), abs(b._lowest)
    if not 0 < min(rows, columns) <= max(rows, columns, e_columns, f_rows, *lengths) <= _SMALL:
        return None
    left, right, inner = E._norm(), F._norm(), min(below, above)
    scale = a._norm * right + left * (b._norm + right)
    if (
        len(A.limit)
        or len(B.limit)
        or not 0 < scale <= (a._norm + left) * (b._norm + right) < 1e300
    ):
        return None
    # Both bands, with the columns and the rows before the first, which make the Hankel term.
    P = convolution_block(a._coefficients[::-1], a.highest + inner, rows, inner + f_rows)
    Q = convolution_block(b._coefficients, inner - b._lowest, columns, inner + e_columns).T
    corner, other = E._U.dot(E._V.T), F._U.dot(F._V.T)
    K = P[:, :inner].dot(-Q[:inner]).astype(np.result_type(P, Q, corner, other), copy=False)
    scale += absolute_sum(K.ravel())
    K[:, :f_columns] += P[:, inner:].dot(other)
    K[:e_rows] += corner.dot(Q[inner:])
    K[:e_rows, :f_columns] += corner[:, :f_rows].dot(other[:e_columns])
    symbol = Symbol._of(np.convolve(a._coefficients, b._coefficients), a._lowest + b._lowest)
    return Draft(SEMI_INFINITE, [symbol], [from_block(K)], [], [], a._norm * b._norm, scale)


def _decaying_product(A: Parts, B: Parts) -> Draft:
    """Widom's formula, T(a) T(b) = T(ab) - H(a⁻) H(b⁺) - (the same term of the flipped pair)."""
    (rows, inner), columns = A.shape, B.shape[1]
    shape = rows, columns
    if isinstance(inner, int):
        sides = rows, inner, columns
        if (
            4 * min(sides) > max(sides)
            and fits_dense(max(sides), max(sides))
            and (is_dense(A) or is_dense(B))
        ):
            return _dense_product(A, B)
        if 2 * inner <= min(shape):
            # The Toeplitz part would run on far past the last nonzero entry, only to be cancelled.
            draft = Draft(shape, [ZERO._reblocked(A.block_size)])
            draft.add_outer(_columns(A), _columns(B.transposed()))
            return draft
        m = A.block_size
        reach = inner + sum(A.bandwidths) + sum(B.bandwidths)
        used = (
            _cropped(rows, rounded_up(max(A.used_rows(), columns + reach), m)),
            _cropped(columns, rounded_up(max(B.transposed().used_rows(), rows + reach), m)),
        )
        if used != shape:
            return _with_zeros_appended(A, B, used)
        if max(A.top.shape[1] + B.bottom.shape[0], A.bottom.shape[1] + B.top.shape[0]) > inner:
            # Opposite corners multiply into the other two corners.
            A, B = A.merged(), B.merged()
    a, b = A.symbol._norm, B.symbol._norm
    draft = Draft(shape, [A.symbol * B.symbol], top_terms(A, B), symbol_scale=a * b)
    if isinstance(inner, int):
        draft.bottom = top_terms(A.flipped(), B.flipped())
    hankel = (term.bound() for term in draft.top + draft.bottom if isinstance(term, HankelProduct))
    left, right = A.correction_norm(), B.correction_norm()
    draft.corner_scale = a * right + left * (b + right) + max(hankel, default=0.0)
    if rows == inner == columns and _SMOOTHED < rows < math.inf:
        _smooth(draft, A.symbol, B.symbol)
    return draft


def _smooth(draft: Draft, a: Symbol, b: Symbol) -> None:
    """Move the kink of the Hankel terms into the symbol, if the bands are cut off by the edge.

    Entry (i, j) of H(a⁻) H(b⁺) sums a[-u] b[u + j - i] from u = i + 1 until one band ends. Which
    one that is changes on the diagonal, and such a kink has no low rank. But the last terms of the
    sum depend on j - i alone. So they are faded out of it, into a Toeplitz matrix.
    """
    n, allowed = draft.shape[0] // a._m, current().tol * draft.symbol_scale
    moved = []
    for side, (x, y) in enumerate([(a._reflected(), b), (a, b._reflected())]):
        if min(x.highest, y.highest) < 0.9 * n:
            continue
        pair = x._range(1, x.highest), y._range(1, y.highest)
        if math.prod(n * float(term_sizes(v[-8:]).max()) for v in pair) <= allowed:
            continue
        size = math.prod(n * float(term_sizes(v[n // 2 :]).max()) for v in pair)
        # The rough first terms must stay out of it, though both windows leak a little there.
        contrast = max(size / allowed, current().tol ** -0.5)
        left, right = (Symbol._of(weighted(v, smooth_step(len(v), contrast)), 1) for v in pair)
        sums = left._reflected() * right
        moved.append(sums._reflected() if side else sums)
    if moved:
        sums = symbol_sum(moved)
        draft.symbols.append(-sums)
        draft.top.append(toeplitz_term(sums._range(1 - n, n - 1), draft.shape))


def _dense_product(A: Parts, B: Parts) -> Draft:
    shape, symbol = (A.shape[0], B.shape[1]), A.symbol * B.symbol
    charge(STEP + FLOP * math.prod(shape) * (2 * A.shape[1] + 500))
    X = matmul(leading(B, *B.shape).T, leading(A, *A.shape).T).T
    if symbol._norm:
        X -= toeplitz_block(symbol, *shape)
    a, b = A.symbol._norm, B.symbol._norm
    return Draft(
        shape, [symbol], [Full.of(X)], symbol_scale=a * b, corner_scale=A.size() * B.size()
    )


def top_terms(A: Parts, B: Parts) -> list[Term]:
    """Those of the top corner of A B."""
    columns, m = B.shape[1], A.block_size
    terms: list[Term] = []
    charge(FLOP * _TRANSFORM * (B.top._U.size + A.top._V.size))
    if B.top.rank:
        terms.append(LowRank._of(times(A.corner(A.shape), B.top.U), B.top.V))
    if A.top.rank:
        terms.append(LowRank._of(A.top.U, toeplitz_times(B.symbol._transposed(), A.top.V, columns)))
    below, above = -A.symbol._lowest, B.symbol.highest
    if below > 0 < above:
        left, right = A.symbol._range(-below, -1)[::-1], B.symbol._range(1, above)
        block = min(below * m, A.shape[0]), min(above * m, columns)
        terms.append(HankelProduct(-left, right, block, min(below, above) * m))
    return terms


def _columns(A: Parts) -> Array:
    """A as an array, without its zero rows."""
    check_dense_size(max(A.used_rows(), A.shape[1]), A.shape[1], "this product")
    return times(A, np.eye(A.shape[1], order="F"))


def _cropped(side: float, used: float) -> float:
    return used if side > 2 * used else side


def _with_zeros_appended(A: Parts, B: Parts, used: Shape) -> Draft:
    """The product of a very tall A or a very wide B, from its nonzero leading block."""
    draft = _decaying_product(
        A._replace(shape=(used[0], A.shape[1])),
        B._replace(shape=(B.shape[0], used[1])),
    )
    flipped = [term._flipped(used) for term in draft.bottom if term.rank]
    shape = A.shape[0], B.shape[1]
    return dataclasses.replace(draft, shape=shape, top=[*draft.top, *flipped], bottom=[EMPTY])
