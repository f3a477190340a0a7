"""The algebra of quasiseparable matrices, on their diagonal and their two triangles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import get_lapack_funcs

from cqt._kernels.arrays import resized
from cqt._kernels.block_series import in_blocks
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.structured._superfast import not_definite
from cqt.structured._triangles import Triangle, overlaps


class Realization(NamedTuple):
    diagonal: Array
    lower: Triangle
    upper: Triangle

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.diagonal, *self.lower, *self.upper)

    def transposed(self) -> Realization:
        return Realization(self.diagonal, self.upper, self.lower)

    def flipped(self) -> Realization:
        return Realization(self.diagonal[::-1], self.upper.flipped(), self.lower.flipped())

    def scaled(self, factor: complex) -> Realization:
        lower, upper = (
            self.lower._replace(p=self.lower.p * factor),
            self.upper._replace(q=self.upper.q * factor),
        )
        return Realization(self.diagonal * factor, lower, upper)


def _form(x: Array, M: Array, y: Array) -> Array:
    return np.einsum("ir,irs,is->i", x, M, y)


def product(A: Realization, B: Realization) -> Realization:
    """The formulas of Eidelman and Gohberg. The ranks add up."""
    before = overlaps(A.lower, B.upper)
    after = overlaps(A.upper.flipped(), B.lower.flipped())[::-1]
    diagonal = (
        A.diagonal * B.diagonal
        + _form(A.lower.p, before, B.upper.p)
        + _form(A.upper.q, after, B.lower.q)
    )

    def lower(A: Realization, B: Realization, before: Array, after: Array) -> Triangle:
        mine, its = A.lower, B.lower
        p = A.diagonal[:, None] * its.p + np.einsum("is,isr,irt->it", A.upper.q, after, its.a)
        q = mine.q * B.diagonal[:, None] + np.einsum("itr,irs,is->it", mine.a, before, B.upper.p)
        both = mine._replace(q=q).plus(its._replace(p=p))
        a = both.a.astype(np.result_type(*both, mine.q, its.p))
        a[:, : mine.rank, mine.rank :] = mine.q[:, :, None] * its.p[:, None]
        return both._replace(a=a)

    upper = lower(B.transposed(), A.transposed(), before.swapaxes(1, 2), after.swapaxes(1, 2))
    return Realization(diagonal, lower(A, B, before, after), upper)


def cholesky(A: Realization) -> Realization:
    (p, a, q), n = A.lower, len(A.diagonal)
    roots, inputs, S = np.empty(n), np.empty(q.shape, A.dtype), np.zeros(a.shape[1:], A.dtype)
    adjoints, columns = a.conj().swapaxes(1, 2), p.conj()
    for i, entry in enumerate(A.diagonal.real.tolist()):
        known = S.dot(columns[i])
        if not (pivot := entry - p[i].dot(known).real) > 0:
            raise not_definite(i + 1)
        roots[i] = root = math.sqrt(pivot)
        inputs[i] = fresh = (q[i] - a[i].dot(known)) / root
        S = a[i].dot(S).dot(adjoints[i]) + fresh[:, None] * fresh.conj()
    return Realization(roots, Triangle(p, a, inputs), Triangle.zero(n))


def inverse(A: Realization) -> Realization:
    """For a regular matrix with balanced states. It needs no regular minors, and keeps the ranks.

    The rows before row i tie together the two states that pass there, and so do the rows after
    it. With row i itself, those relations give x[i] from b[i] and what each side carries of b.
    """
    (n, r), s = A.lower.p.shape, A.upper.rank
    left, forward = _relations(A)
    right, backward = (X[::-1] for X in _relations(A.flipped()))
    (p, a, q), (h, b, g) = A.lower, A.upper
    # The unknowns: the lower state that arrives, x[i], and the upper state that arrives.
    upper_move = np.concatenate([np.zeros((n, s, r)), h[:, :, None], b.swapaxes(1, 2)], axis=2)
    lower_move = np.concatenate([a, q[:, :, None], np.zeros((n, r, s))], axis=2)
    I = np.eye(r + 1 + s)
    rows = [
        left[:, :, :r] @ I[:r] + left[:, :, r:] @ upper_move,
        np.hstack([p, A.diagonal[:, None], g])[:, None],
        right[:, :, :s] @ I[r + 1 :] + right[:, :, s:] @ lower_move,
    ]
    reading = np.linalg.solve(np.concatenate(rows, axis=1).swapaxes(1, 2), I[None, :, r : r + 1])[
        :, :, 0
    ]
    lower = Triangle(reading[:, :r], forward[:, :, :r], forward[:, :, r])
    upper = Triangle(backward[:, :, s], backward[:, :, :s].swapaxes(1, 2), reading[:, r + 1 :])
    return Realization(reading[:, r], lower, upper)


def _relations(A: Realization) -> tuple[Array, Array]:
    """Before each row, L with L (lower state, upper state) = c; and M with c' = M (c, b[i]).

    Each step eliminates the old lower state and x[i] by reflections, so nothing can grow.
    """
    (n, r), s, (p, a, q), (h, b, g) = A.lower.p.shape, A.upper.rank, A.lower, A.upper
    relations, moves = np.zeros((n + 1, r, r + s), A.dtype), np.zeros((n, r, r + 1), A.dtype)
    relations[0] = np.eye(r, r + s)
    # The columns: the old lower state, x[i], the new lower state, the next upper state, c, b[i].
    W, k = np.zeros((2 * r + 1, 3 * r + s + 2), A.dtype), r + 1
    W[:k, -k:], W[k:, k : k + r] = np.eye(k), -np.eye(r)
    geqrf, ormqr = get_lapack_funcs(("geqrf", "ormqr"), (W,))
    trans = "C" if A.dtype.kind == "c" else "T"
    own, lower_move = np.column_stack([p, A.diagonal]), np.concatenate([a, q[:, :, None]], axis=2)
    for i in range(n if r else 0):
        L = relations[i]
        W[:r, :r], W[:r, r], W[:r, k + r : -k] = L[:, :r], L[:, r:].dot(h[i]), L[:, r:].dot(b[i].T)
        W[r, :k], W[r, k + r : -k], W[k:, :k] = own[i], g[i], lower_move[i]
        rest = ormqr("L", trans, *geqrf(W[:, :k])[:2], W[:, k:], 64 * W.shape[1])[0][k:]
        relations[i + 1], moves[i] = rest[:, :-k], rest[:, -k:]
    return relations[:-1], moves


class Embedding:
    """A band with the same determinant, whose unknowns are x and the states between groups of rows.

    Each group holds the upper state that leaves it, its part of x, and the lower state that leaves.
    """

    def __init__(self, A: Realization) -> None:
        (n, r), s = A.lower.p.shape, A.upper.rank
        size = min(max(r + s, 4), n)
        count, width = in_blocks(n, size), s + size + r
        self.below, above = width + r - 1, width + s - 1
        check_dense_size(2 * self.below + above + 1, count * width, "the band of the states")
        (L, P, lower_step, Q), (U, H, upper_step, G) = (_grouped(X, size, A.dtype) for X in A[1:])
        diagonal = np.append(A.diagonal, np.ones(count * size - n)).reshape(count, size)
        height = 2 * self.below + above + 1
        band, own = np.zeros((count + 2) * width * height, A.dtype), slice(r + s, r + s + size)
        # A view of each group's rows, from the lower state before it to the upper state after it.
        first = (width - r) * height + self.below + above + r
        strides = [k * band.itemsize for k in (width * height, 1, height - 1)]
        rows = as_strided(band[first:], (count, width, r + width + s), strides)
        rows[:, np.arange(width), r + np.arange(width)] = np.pad(
            diagonal, [(0, 0), (s, r)], constant_values=-1
        )
        rows[:, :s, own], rows[:, :s, r + width :] = H.swapaxes(1, 2), upper_step.swapaxes(1, 2)
        middle = rows[:, s : s + size]
        middle[:, :, :r], middle[:, :, r + width :] = P, G.swapaxes(1, 2)
        middle[:, :, own] += L + U.swapaxes(1, 2)
        rows[:, s + size :, :r], rows[:, s + size :, own] = lower_step, Q
        self.band = band.reshape(-1, height)[width:-width].T
        self.places = (np.arange(count)[:, None] * width + s + np.arange(size)).ravel()[:n]
        self.sign = (-1) ** (count * (r + s))


def _grouped(T: Triangle, size: int, dtype: np.dtype) -> tuple[Array, Array, Array, Array]:
    """For each group of rows: its own entries, and its p, a and q as blocks."""
    n, r = T.p.shape
    count = in_blocks(n, size)
    p, a, q = (resized(X, count * size).reshape(count, size, *X.shape[1:]) for X in T)
    # The state, as a function of the one that entered the group and of the inputs so far.
    state = np.tile(np.eye(r, r + size, dtype=dtype), (count, 1, 1))
    outputs = np.empty((count, size, r + size), dtype)
    for k in range(size):
        outputs[:, k] = (p[:, k, None] @ state)[:, 0]
        state = a[:, k] @ state
        state[:, :, r + k] = q[:, k]
    return outputs[:, :, r:], outputs[:, :, :r], state[:, :, :r], state[:, :, r:]
