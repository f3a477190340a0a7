"""Gaussian elimination with partial pivoting on a Cauchy-like matrix, from its generators.

This is the algorithm of Gohberg, Kailath and Olshevsky, a panel of columns at a time. The left
generator is kept orthonormal, as Gu proposed, so that the generators cannot grow and cancel.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from cqt._errors import SingularError
from cqt._kernels.dense import QR, matmul
from cqt._options import check_dense_size
from cqt._progress import steps
from cqt._types import Array

# (rows, start, stop) -> 1 / (t[i] - s[j]) for these rows i and start <= j < stop, row-major.
Kernel: TypeAlias = Callable[[Array, int, int], Array]


def eliminate(G: Array, H: Array, kernel: Kernel, B: Array) -> tuple[Array, Array]:
    """X with C X = B for C[i, j] = G[i] · H[j] / (t[i] - s[j]), and factors of det C."""
    n, rank = G.shape
    width = 32 if n <= 16384 else 128
    check_dense_size(n // (2 * width) + 1, n * rank, "pivoted elimination")
    dtype = np.result_type(G, H, B)
    work, rows = np.hstack([G, B]).astype(dtype), np.arange(n)
    (getrf, laswp), trsm = (
        get_lapack_funcs(("getrf", "laswp"), (work,)),
        get_blas_funcs("trsm", (work,)),
    )
    stages, pivots = [], []
    for step in steps(-(-n // width), "pivoted elimination"):
        start, stop = step * width, min(step * width + width, n)
        k, qr = stop - start, QR(work[:, :rank])
        if len(rows) >= rank:
            work[:, :rank], H = qr.basis(rank), matmul(H, qr.R.T)
        panel = matmul(H[:k], work[:, :rank].T).T
        panel *= kernel(rows, start, stop)
        lu, swaps, info = getrf(panel, overwrite_a=True)
        if info:
            raise SingularError("the matrix is singular: elimination met a zero pivot")
        pivots.append(np.where(swaps == np.arange(k), 1, -1) * lu.diagonal())
        for i, j in enumerate(swaps.tolist()):
            rows[i], rows[j] = rows[j], rows[i]
        work, head = laswp(work, swaps), np.asfortranarray(lu[:k])
        # The rows of U are not kept: the generators give them again for the back substitution.
        stages.append((head, rows[:k].copy(), work[:k].copy(), H[k:], stop))
        work = work[k:] - matmul(lu[k:], trsm(1, head, work[:k], lower=1, diag=1))
        left = trsm(1, head, trsm(1, head, H[:k], trans_a=1), lower=1, diag=1, trans_a=1)
        H = H[k:] - matmul(_beside(stages[-1], kernel, rank, n).T, left)
        rows = rows[k:]
    X = np.zeros((n, B.shape[1]), dtype, order="F")
    for stage in stages[::-1] if B.size else []:
        head, _, top, _, stop = stage
        right = top[:, rank:] - matmul(_beside(stage, kernel, rank, n), X[stop:])
        X[stop - len(head) : stop] = trsm(1, head, trsm(1, head, right, lower=1, diag=1))
    return X, np.concatenate(pivots)


def _beside(stage: tuple, kernel: Kernel, rank: int, n: int) -> Array:
    """The pivot rows of a stage, to the right of its panel."""
    _, rows, top, H, stop = stage
    block = matmul(H, top[:, :rank].T).T
    block *= kernel(rows, stop, n)
    return block
