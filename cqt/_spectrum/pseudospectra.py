"""The least singular value of ``z I - A`` at many points, to the two digits of a picture."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from cqt._kernels.arrays import gaussian
from cqt._kernels.block_series import as_stack, rounded_up
from cqt._matrix.entries import leading
from cqt._matrix.parts import Parts, ends
from cqt._matrix.sparse_form import sparse_form
from cqt._options import check_dense_size
from cqt._symbols.circle import grid_size, sample
from cqt._symbols.symbol import Symbol
from cqt._types import Array

# A section has so many blocks beyond its corner.
_MARGIN = 60
# From so many rows on, a finite matrix is drawn by its two ends.
_LONG = 5000
# Steps of the inverse iteration. They leave an error of a few percent where the values are dense.
_STEPS = 10

_Solves = tuple[Callable[[Array], Array], Callable[[Array], Array]]


@np.errstate(all="ignore")
def least_singular_values(A: Parts, points: Array) -> Array:
    if A.shape[0] < _LONG or not (both := ends(A)):
        return _of_finite(A, points)
    values = _of_symbol(A.symbol, points)
    outside = values > 0
    for end in both:
        for B in end, end.transposed():
            values[outside] = np.minimum(values[outside], _of_first_columns(B, points[outside]))
    return values


def _of_symbol(a: Symbol, points: Array) -> Array:
    """The least on the circle; or 0 where the curve winds around the point."""
    values = as_stack(
        sample(a.coefficients, a.lowest, grid_size(max(256, 16 * len(a.coefficients))))
    )
    curve, result = np.linalg.eigvals(values), np.empty(len(points))
    for k, z in enumerate(points.tolist()):
        phases = np.angle(z - curve).sum(axis=1)
        turns = (np.diff(phases, append=phases[0]) + np.pi) % (2 * np.pi) - np.pi
        if abs(turns.sum()) > np.pi:
            result[k] = 0
        elif a.block_size == 1:
            result[k] = np.abs(z - curve).min()
        else:
            shifted = z * np.eye(a.block_size) - values[::4]
            least = np.linalg.svd(shifted, compute_uv=False).min()
            result[k] = min(least, np.abs(z - curve).min())
    return result


def _of_first_columns(A: Parts, points: Array) -> Array:
    """Of a tall section, which has all that is in its columns. So it is never too small."""
    m, (below, above) = A.block_size, A.bandwidths
    n = rounded_up(max(A.top.shape) + below + above + _MARGIN * m, m)
    C = leading(A, n + below, n)
    gram, width = C.conj().T @ C, min(max(below + above, max(A.top.shape) + above), n - 1)

    def band(X: Array) -> Array:
        return np.array([np.pad(X.diagonal(-k), (0, k)) for k in range(width + 1)], complex)

    squares, own, adjoint, unit = map(band, (gram, C[:n], C[:n].conj().T, np.eye(n)))
    least = [
        scipy.linalg.eigvals_banded(
            squares - z.conjugate() * own - z * adjoint + abs(z) ** 2 * unit,
            lower=True,
            select="i",
            select_range=(0, 0),
            check_finite=False,
        )[0]
        for z in points.tolist()
    ]
    return np.sqrt(np.maximum(least, 0))


def _of_finite(A: Parts, points: Array) -> Array:
    n = A.shape[0]
    factored = _sparse_solves(S) if (S := sparse_form(A, n / 10)) is not None else _schur_solves(A)
    start, result = gaussian(n, 1)[:, 0] + 0j, np.zeros(len(points))
    for k, z in enumerate(points.tolist()):
        try:
            solve, solve_adjoint = factored(z)
            x, growth = start, 0.0
            for step in (solve, solve_adjoint) * _STEPS:
                x = step(x / np.linalg.norm(x))
                before, growth = growth, float(np.linalg.norm(x))
                if not growth > 1.001 * before:
                    break
        except (RuntimeError, np.linalg.LinAlgError):  # the point is an eigenvalue
            continue
        result[k] = np.nan_to_num(1 / growth)
    return result


def _sparse_solves(S: scipy.sparse.coo_array) -> Callable[[complex], _Solves]:
    matrix, unit = S.tocsc(), scipy.sparse.eye_array(S.shape[0], format="csc", dtype=complex)

    def factored(z: complex) -> _Solves:
        lu = scipy.sparse.linalg.splu(z * unit - matrix, "NATURAL")
        return lu.solve, lambda x: lu.solve(x, "H")

    return factored


def _schur_solves(A: Parts) -> Callable[[complex], _Solves]:
    n = A.shape[0]
    check_dense_size(n, 100 * n, "the pseudospectra of a matrix without a narrow band")
    T = np.asfortranarray(scipy.linalg.schur(leading(A, n, n), "complex")[0])
    diagonal = T.diagonal().copy()

    def factored(z: complex) -> _Solves:
        np.fill_diagonal(T, diagonal - z)
        trsv = scipy.linalg.blas.ztrsv
        return lambda x: trsv(T, x), lambda x: trsv(T, x, trans=2)

    return factored
