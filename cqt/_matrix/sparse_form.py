"""A finite matrix as a sparse one, and that as a band for LAPACK."""

import numpy as np
import scipy.sparse

from cqt._kernels.dense import matmul
from cqt._matrix.parts import Parts
from cqt._options import check_dense_size
from cqt._types import Array


def sparse_form(A: Parts, most: float) -> scipy.sparse.coo_array | None:
    """None if the band has over `most` diagonals, or a corner so many entries for each row."""
    n, m, (below, above) = A.shape[0], A.block_size, A.bandwidths
    if below + above > most:
        return None
    check_dense_size(n, 4 * (below + above + 1), "the band of the matrix")
    rows = np.arange(n)[:, None].repeat(below + above + 1, axis=1)
    columns = rows + np.arange(-below, above + 1)
    values = np.tile(A.symbol._entries(rows[:m], columns[:m]), (n // m, 1))
    pieces = [(values, rows, columns)]
    for E, place in ((A.top, lambda k: k), (A.bottom, lambda k: n - 1 - k)):
        i, j = np.flatnonzero(E.U.any(axis=1)), np.flatnonzero(E.V.any(axis=1))
        if len(i) * len(j) > most * n:
            return None
        pieces.append((matmul(E.U[i], E.V[j].T), *np.meshgrid(place(i), place(j), indexing="ij")))
    values, i, j = (np.concatenate([X.ravel() for X in part]) for part in zip(*pieces, strict=True))
    kept = (values != 0) & (j >= 0) & (j < n)
    return scipy.sparse.coo_array((values[kept], (i[kept], j[kept])), shape=(n, n))


def band_form(S: scipy.sparse.coo_array, most: float) -> tuple[Array, int] | None:
    """A similar matrix in the layout of `gbtrf`, and its lower diagonals; None if over `most`.

    A ring is folded: in the order 0, n - 1, 1, n - 2, ... its two ends are neighbours.
    """
    k = np.arange(n := S.shape[0])
    folded = np.minimum(2 * k, 2 * (n - k) - 1)
    i, j = min(
        ((order[S.row], order[S.col]) for order in (k, folded)),
        key=lambda pair: np.abs(pair[0] - pair[1]).max(initial=0),
    )
    below, above = int((i - j).max(initial=0)), int((j - i).max(initial=0))
    if below + above > most:
        return None
    check_dense_size(2 * below + above + 1, n, "the band of the matrix")
    places = j, below + above + i - j
    return scipy.sparse.coo_array((S.data, places), (n, 2 * below + above + 1)).toarray().T, below
