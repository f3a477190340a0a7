"""Gaussian elimination with partial pivoting on a Cauchy-like matrix, from its generators.

This is the algorithm of Gohberg, Kailath and Olshevsky, a panel of columns at a time. The left
generator is kept orthonormal, as Gu proposed, so that the generators cannot grow and cancel.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from cqt._errors import SingularError
from cqt._kernels.dense import QR, matmul
from cqt._progress import steps
from cqt._types import Array

# (rows, start, stop) -> 1 / (t[i] - s[j]) for these rows i and start <= j < stop, row-major.
Kernel: TypeAlias = Callable[[Array, int, int], Array]


# The most entries of the right generator's stages that are kept at once.
_KEPT = 2**23


class _Stage(NamedTuple):
    """What is kept of one panel. The rows of U are not: the generators give them again."""

    stop: int
    head: Array  # the LU factors of the pivot block
    rows: Array
    top: Array  # the left generator and the right sides, in these rows
    rescaling: Array  # of the right generator, for an orthonormal left one
    pivot_generator: Array

    def beside(self, H: Array, kernel: Kernel, start: int) -> Array:
        """The pivot rows, in the columns from `start` on that have the generator H."""
        block = matmul(H, self.top[:, : H.shape[1]].T).T
        block *= kernel(self.rows, start, start + len(H))
        return block

    def advanced(self, H: Array, kernel: Kernel, start: int) -> Array:
        return H - matmul(self.beside(H, kernel, start).T, self.pivot_generator)


def eliminate(G: Array, H: Array, kernel: Kernel, B: Array) -> tuple[Array, Array]:
    """X with C X = B for C[i, j] = G[i] · H[j] / (t[i] - s[j]), and factors of det C."""
    (n, rank), dtype, first_H = G.shape, np.result_type(G, H, B), H
    width = 32 if n <= 16384 else 128
    # The columns are taken in chunks, so that the memory is linear in n.
    chunk = width * max(2 * _KEPT // (n * rank), 16)
    edges = [0, *range(0, n, chunk)[1:], n]
    work, rows = np.hstack([G, B]).astype(dtype), np.arange(n)
    getrf, laswp = get_lapack_funcs(("getrf", "laswp"), (work,))
    trsm = get_blas_funcs("trsm", (work,))
    stages, pivots, kept = [], [], []
    for step in steps(-(-n // width), "pivoted elimination"):
        start, stop = step * width, min(step * width + width, n)
        k, R = stop - start, np.eye(rank)
        if len(rows) >= rank:
            qr = QR(work[:, :rank])
            work[:, :rank], R = qr.basis(rank), qr.R.T
        H = matmul(H, R)
        panel = matmul(H[:k], work[:, :rank].T).T
        panel *= kernel(rows, start, stop)
        lu, swaps, info = getrf(panel, overwrite_a=True)
        if info:
            raise SingularError("the matrix is singular: elimination met a zero pivot")
        pivots.append(np.where(swaps == np.arange(k), 1, -1) * lu.diagonal())
        for i, j in enumerate(swaps.tolist()):
            rows[i], rows[j] = rows[j], rows[i]
        work, head = laswp(work, swaps), np.array(lu[:k], order="F")
        left = trsm(1, head, trsm(1, head, H[:k], trans_a=1), lower=1, diag=1, trans_a=1)
        stages.append(stage := _Stage(stop, head, rows[:k].copy(), work[:k].copy(), R, left))
        kept.append(H[max(k, edges[-2] - start) :].copy("F"))
        work = work[k:] - matmul(lu[k:], trsm(1, head, work[:k], lower=1, diag=1))
        H, rows = stage.advanced(H[k:], kernel, stop), rows[k:]
    X = np.zeros((n, B.shape[1]), dtype, order="F")
    for start, stop in list(itertools.pairwise(edges))[::-1] if B.size else []:
        stages = [stage for stage in stages if stage.stop <= stop]
        kept = kept if stop == n else _replayed(stages, first_H[start:stop], kernel, stop)
        for stage, H in zip(stages[::-1], kept[::-1], strict=True):
            right = stage.top[:, rank:]
            right -= matmul(stage.beside(H, kernel, stop - len(H)), X[stop - len(H) : stop])
            if stage.stop > start:
                solved = trsm(1, stage.head, trsm(1, stage.head, right, lower=1, diag=1))
                X[stage.stop - len(solved) : stage.stop] = solved
    return X, np.concatenate(pivots)


def _replayed(stages: list[_Stage], H: Array, kernel: Kernel, stop: int) -> list[Array]:
    """At each stage, the right generator of the columns that end at `stop`."""
    kept = []
    for stage in stages:
        kept.append(H := matmul(H[max(stage.stop - stop + len(H), 0) :], stage.rescaling))
        H = stage.advanced(H, kernel, stop - len(H))
    return kept
