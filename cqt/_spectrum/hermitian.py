"""The eigenvalues of a finite Hermitian matrix."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from cqt._errors import SizeLimitError
from cqt._inputs import as_integer
from cqt._kernels.arrays import gaussian, padded_sum
from cqt._matrix.apply import times, transpose_times
from cqt._matrix.entries import leading
from cqt._matrix.parts import Parts, require_finite_square
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.sparse_form import band_form, sparse_form
from cqt._options import current, fits_dense
from cqt._types import Array, quiet_underflow

# LAPACK's reduction of a band beats the dense one up to about this share of the diagonals.
_NARROW = 1 / 20


@quiet_underflow
def eigvalsh(A: QT, subset_by_index: tuple[int, int] | None = None) -> Array:
    """The eigenvalues of a finite Hermitian matrix, in ascending order.

    Parameters
    ----------
    A
        A finite Hermitian matrix.
    subset_by_index
        The first and the last index to return, counted from 0, as in `scipy.linalg.eigvalsh`.

    Notes
    -----
    A narrow band, also one closed to a ring, goes to LAPACK as a band. A real matrix that is the
    same from both ends splits into an even and an odd half, and a complex one becomes real. The
    time is O(n² b) for b diagonals. A few eigenvalues of three diagonals take only O(n).

    Examples
    --------
    >>> import cqt
    >>> cqt.eigvalsh(cqt.QT([2, -1], [2, -1], shape=(3, 3))).round(6)
    array([0.585786, 2.      , 3.414214])
    """
    require_finite_square(parts := as_parts(A), "eigvalsh")
    n = A.shape[0]
    first, last = _subset(subset_by_index, n)
    if n == 0:
        return np.zeros(0)
    x = gaussian(n, 1)
    if not _agree(parts, times(parts, x), transpose_times(parts, x).conj()):
        raise ValueError("eigvalsh needs a Hermitian matrix, but A differs from A.H")
    S = sparse_form(parts, _NARROW * n)
    band = None if S is None else band_form(S, _NARROW * n)
    if band and 10 * (last - first) < n:
        return _of_band(*band, (first, last))
    whole = S.tocsr() if band and S is not None else leading(parts, n, n)
    is_mirrored = _agree(parts, times(parts, x), times(parts.flipped(), x).conj())
    is_split = is_mirrored and n > 1 and not (band and A.dtype.kind == "c")
    pieces = _halves(whole) if is_split else [whole]
    return np.sort(np.concatenate([_all(X) for X in pieces]))[first : last + 1]


def _subset(pair: Any, n: int) -> tuple[int, int]:
    if pair is None:
        return 0, n - 1
    if np.shape(pair) == (2,):
        first, last = (as_integer(k, "each entry of subset_by_index") for k in pair)
        if 0 <= first <= last < n:
            return first, last
    raise ValueError(
        f"subset_by_index must be (first, last) with 0 <= first <= last < {n}, got {pair!r}"
    )


def _agree(A: Parts, first: Array, second: Array) -> bool:
    """Up to the truncation of a matrix that was computed."""
    rest = padded_sum(first, -second)
    return bool(np.abs(rest).max(initial=0) <= 10 * max(current().tol, 1e-14) * A.size())


def _halves(X: Any) -> list[Any]:
    """X on the even and on the odd vectors, for an array or a sparse matrix with J X J = conj X."""
    n = X.shape[0]
    I, J = scipy.sparse.eye_array(n, format="csc"), scipy.sparse.eye_array(n, format="csc")[::-1]
    weights = np.append(np.full(n // 2, 0.5**0.5), [0.5] * (n % 2))
    even = (I + J)[:, : len(weights)] @ scipy.sparse.diags_array(weights)
    odd = (I - J)[:, : n // 2] * 0.5**0.5
    bases = [scipy.sparse.hstack([even, 1j * odd])] if X.dtype.kind == "c" else [even, odd]
    return [(P.T @ (P.conj().T @ X).T).real for P in bases]


def _all(X: Any) -> Array:
    if not scipy.sparse.issparse(X):
        return scipy.linalg.eigvalsh(X, check_finite=False)
    band = band_form(X.tocoo(), np.inf)
    assert band is not None
    return _of_band(*band, None)


def _of_band(band: Array, below: int, subset: tuple[int, int] | None) -> Array:
    lower, n = band[-below - 1 :], band.shape[1]
    choice: dict[str, Any] = {"select": "i", "select_range": subset} if subset else {}
    if below > 1 or not subset:
        _require_affordable(n, below)
    if below > 1 or n == 1:
        return scipy.linalg.eigvals_banded(lower, lower=True, check_finite=False, **choice)
    return scipy.linalg.eigvalsh_tridiagonal(
        lower[0].real, np.abs(lower[-1, :-1]) * below, **choice
    )


def _require_affordable(n: int, below: int) -> None:
    if not fits_dense(n, n * max(below, 1) / 1000):
        raise SizeLimitError(
            f"the eigenvalues of a band of {n} rows take O(n²) time. For a few of them, "
            "use scipy.sparse.linalg.eigsh; or raise cqt.options(max_dense_size=...)"
        )
