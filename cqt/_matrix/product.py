"""The exact product of two matrices, as a draft."""

import dataclasses

import numpy as np

from cqt._kernels.arrays import resized
from cqt._lowrank.compression import Term
from cqt._lowrank.factored import EMPTY, LowRank
from cqt._lowrank.implicit import HankelProduct
from cqt._matrix.apply import row_sums, times, toeplitz_times, transpose_times
from cqt._matrix.parts import Parts
from cqt._matrix.truncation import Draft
from cqt._options import check_dense_size
from cqt._symbols.symbol import Symbol
from cqt._types import Array, Shape


def product(A: Parts, B: Parts) -> Draft:
    shape = A.shape[0], B.shape[1]
    if A.is_zero or B.is_zero:
        return Draft(shape, [Symbol._of(np.zeros(1, np.result_type(A.dtype, B.dtype)))])
    # An overflow shows in the scales of the draft, where truncation reports it.
    with np.errstate(over="ignore", invalid="ignore"):
        draft = _decaying_product(A.without_limit(), B.without_limit())
        if len(B.limit):
            constant, head = row_sums(A.without_limit())
            if isinstance(shape[0], int):
                head, constant = resized(head, shape[0]) + constant, 0
            draft.top.append(LowRank._of(head[:, None], B.limit[:, None]))
            draft.limits.append(constant * B.limit)
            draft.corner_scale += A.size() * B.limit_norm()
        if len(A.limit):
            draft.limits.append(transpose_times(B, A.limit[:, None])[:, 0])
        if draft.limits:
            draft.limit_scale = A.symbol._norm * B.limit_norm() + A.limit_norm() * B.size()
    return draft


def _decaying_product(A: Parts, B: Parts) -> Draft:
    """Widom's formula, T(a) T(b) = T(ab) - H(a⁻) H(b⁺) - (the same term of the flipped pair)."""
    (rows, inner), columns = A.shape, B.shape[1]
    shape = rows, columns
    if isinstance(inner, int):
        if 2 * inner <= min(shape):
            # The Toeplitz part would run on far past the last nonzero entry, only to be cancelled.
            draft = Draft(shape)
            draft.add_outer(_columns(A), _columns(B.transposed()))
            return draft
        reach = inner + sum(A.bandwidths) + sum(B.bandwidths)
        used = (
            _cropped(rows, max(A.used_rows(), columns + reach)),
            _cropped(columns, max(B.transposed().used_rows(), rows + reach)),
        )
        if used != shape:
            return _with_zeros_appended(A, B, used)
        if max(A.top.shape[1] + B.bottom.shape[0], A.bottom.shape[1] + B.top.shape[0]) > inner:
            # Opposite corners multiply into the other two corners.
            A, B = A.merged(), B.merged()
    a, b = A.symbol._norm, B.symbol._norm
    draft = Draft(shape, [A.symbol * B.symbol], _top_terms(A, B), symbol_scale=a * b)
    if isinstance(inner, int):
        draft.bottom = _top_terms(A.flipped(), B.flipped())
    hankel = (term.bound() for term in draft.top + draft.bottom if isinstance(term, HankelProduct))
    left, right = A.correction_norm(), B.correction_norm()
    draft.corner_scale = a * right + left * (b + right) + max(hankel, default=0.0)
    return draft


def _top_terms(A: Parts, B: Parts) -> list[Term]:
    columns = B.shape[1]
    terms: list[Term] = []
    if B.top.rank:
        terms.append(LowRank._of(times(A.corner(A.shape), B.top.U), B.top.V))
    if A.top.rank:
        terms.append(LowRank._of(A.top.U, toeplitz_times(B.symbol._reflected(), A.top.V, columns)))
    below, above = A.bandwidths[0], B.bandwidths[1]
    if below and above:
        left, right = A.symbol._range(-below, -1)[::-1], B.symbol._range(1, above)
        terms.append(HankelProduct(-left, right, (below, above), min(below, above)))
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
