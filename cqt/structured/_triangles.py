"""The strictly lower triangle of a quasiseparable matrix, as a linear system with a small state.

Row i reads the state by p[i]. The state then moves on by a[i], and takes in x[i] by q[i]. An upper
triangle is held as its transpose.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from cqt._kernels.arrays import gaussian
from cqt._kernels.dense import any_dtype, svd
from cqt._types import Array


class Triangle(NamedTuple):
    """Entry (i, j) is p[i] a[i - 1] ... a[j + 1] q[j]."""

    p: Array
    a: Array
    q: Array

    @property
    def rank(self) -> int:
        return self.p.shape[1]

    @staticmethod
    def zero(n: int) -> Triangle:
        return Triangle(np.zeros((n, 0)), np.zeros((n, 0, 0)), np.zeros((n, 0)))

    @staticmethod
    def of_array(A: Array, least: float) -> Triangle:
        """With the least state that keeps the singular values over `least` of each lower block."""
        n, rest, rows = len(A), A[:, :0], []
        for i in range(n - 1):
            U, sizes, V = svd(np.column_stack([rest[1:], A[i + 1 :, i]]))
            rank = int(np.sum(sizes > least))
            rows.append((rest[0].copy(), V[:, :rank].T))
            rest = U[:, :rank] * sizes[:rank]
        rows.append((rest[0], np.zeros((0, rest.shape[1] + 1))))
        r = max(len(p) for p, _ in rows)
        result = Triangle(*(np.zeros(shape, A.dtype) for shape in ((n, r), (n, r, r), (n, r))))
        for i, (p, step) in enumerate(rows):
            result.p[i, : len(p)], result.q[i, : len(step)] = p, step[:, -1]
            result.a[i, : len(step), : len(p)] = step[:, :-1]
        return result

    def flipped(self) -> Triangle:
        """Its transpose, with rows and columns in reverse."""
        return Triangle(self.q[::-1], self.a[::-1].swapaxes(1, 2), self.p[::-1])

    def conjugated(self) -> Triangle:
        return Triangle(*map(np.conj, self))

    def plus(self, other: Triangle) -> Triangle:
        a = np.pad(self.a, [(0, 0), (0, other.rank), (0, other.rank)]).astype(
            np.result_type(self.a, other.a)
        )
        a[:, self.rank :, self.rank :] = other.a
        return Triangle(np.hstack([self.p, other.p]), a, np.hstack([self.q, other.q]))

    def balanced(self, moves: Moves) -> Triangle:
        """With each part of the state scaled so that a random input makes it about 1."""
        first, second = np.abs(moves.states(gaussian(len(self.p), 2))).transpose(2, 0, 1)
        sizes = np.where(first + second > 1e-290, first + second, 0)
        before, after = np.concatenate([0 * sizes[:1], sizes[:-1]]), np.where(sizes, sizes, 1)
        a = self.a * before[:, None]
        a /= after[:, :, None]
        return Triangle(self.p * before, a, self.q / after)


class Moves:
    """The equations of a triangle's states as one band, which LAPACK runs through."""

    def __init__(self, triangle: Triangle) -> None:
        self._triangle, (n, r) = triangle, triangle.p.shape
        band = np.zeros((n, r, 2 * r), np.result_type(*triangle))
        for j in range(r):
            band[:-1, j, r - j : 2 * r - j] = -triangle.a[1:, :, j]
        self._band = band.reshape(n * r, 2 * r).T

    def _run(self, inputs: Array, trans: str) -> Array:
        if not inputs.size:
            return inputs
        tbtrs, flat = get_lapack_funcs("tbtrs", (self._band,)), inputs.reshape(-1, inputs.shape[2])
        solve = any_dtype(
            lambda B: tbtrs(self._band, B, "L", trans, "U")[0], self._band.dtype.kind == "c"
        )
        return solve(flat).reshape(inputs.shape)

    def states(self, X: Array) -> Array:
        """After each row, for each column."""
        return self._run(self._triangle.q[:, :, None] * X[:, None], "N")

    def times(self, X: Array) -> Array:
        Y = np.einsum("ir,irk->ik", self._triangle.p[1:], self.states(X)[:-1])
        return np.concatenate([np.zeros_like(X[:1]), Y])

    def transpose_times(self, X: Array) -> Array:
        inputs = np.roll(self._triangle.p[:, :, None] * X[:, None], -1, axis=0)
        inputs[-1] = 0
        return np.einsum("ir,irk->ik", self._triangle.q, self._run(inputs, "T"))


def overlaps(first: Triangle, second: Triangle) -> Array:
    """For each row, the sum over earlier inputs of the first state times the second, transposed."""
    inputs = first.q[:, :, None] * second.q[:, None]
    result = np.zeros(inputs.shape, np.result_type(inputs, first.a, second.a))
    for i in range(len(inputs) - 1 if inputs.size else 0):
        result[i + 1] = first.a[i].dot(result[i]).dot(second.a[i].T) + inputs[i]
    return result
