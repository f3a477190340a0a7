"""Thin wrappers of BLAS and LAPACK for the inner loops.

NumPy and SciPy each ship a BLAS with its own thread pool, and the idle pool spins while the other
works. So the inner loops use SciPy's alone.
"""

import contextlib
import math

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from cqt._errors import SingularError, overflow
from cqt._types import Array, Solve

# Past this many entries, OpenBLAS wakes its threads for each column of `geqrf`, which doubles the
# time of a compression. The recursive `geqrt` works in a few large products instead.
_UNTHREADED_ENTRIES = 8_000
_UPPER = np.triu(np.ones((128, 128)))


def _is_complex(X: Array) -> bool:
    return X.dtype.kind == "c"


def matmul(A: Array, B: Array) -> Array:
    """A @ B for 2-D arrays, in Fortran order."""
    if A.size == 0 or B.size == 0:
        return np.zeros((len(A), B.shape[1]), np.result_type(A, B), order="F")
    gemm = blas.zgemm if A.dtype.kind == "c" or B.dtype.kind == "c" else blas.dgemm
    # Row-major input is passed as its transpose, which saves a copy.
    flip_a, flip_b = A.strides[0] > A.strides[1], B.strides[0] > B.strides[1]
    return gemm(1.0, A.T if flip_a else A, B.T if flip_b else B, 0.0, None, flip_a, flip_b)


def absolute_sum(x: Array) -> float:
    """Σ|x[k]| of a vector that is not empty; infinite, without a warning, if it overflows."""
    return blas.dasum(np.abs(x) if _is_complex(x) else x)


def inner(V: Array, X: Array) -> Array:
    """V.T @ X, where the shorter array continues with zeros."""
    rows = min(len(V), len(X))
    return matmul(V[:rows].T, X[:rows])


class QR:
    """Householder QR, with Q left implicit."""

    def __init__(self, A: Array) -> None:
        size, self._is_complex = min(A.shape), _is_complex(A)
        self._is_blocked = A.size > _UNTHREADED_ENTRIES or size > len(_UPPER)
        if self._is_blocked:
            geqrt = lapack.zgeqrt if self._is_complex else lapack.dgeqrt
            packed, self._scalars, _ = geqrt(min(size, 32), A)
        else:
            packed, self._scalars, _, _ = (lapack.zgeqrf if self._is_complex else lapack.dgeqrf)(A)
        self._reflectors, head = packed[:, :size], packed[:size]
        is_small = A.shape[1] <= len(_UPPER)
        self.R = head * _UPPER[:size, : A.shape[1]] if is_small else np.triu(head)

    def basis(self, columns: int) -> Array:
        """The first columns of Q."""
        if self._is_blocked:
            return self.expand(np.eye(columns))
        orgqr = lapack.zungqr if self._is_complex else lapack.dorgqr
        return orgqr(self._reflectors[:, :columns], self._scalars[:columns])[0]

    def expand(self, X: Array) -> Array:
        """Q @ X."""
        if not self._is_blocked:
            return matmul(self.basis(len(X)), X)
        is_complex = self._is_complex or _is_complex(X)
        shape = len(self._reflectors), X.shape[1]
        padded = np.zeros(shape, complex if is_complex else float, order="F")
        padded[: len(X)] = X
        gemqrt = lapack.zgemqrt if is_complex else lapack.dgemqrt
        return gemqrt(self._reflectors, self._scalars, padded, overwrite_c=True)[0]


def svd(A: Array) -> tuple[Array, Array, Array]:
    """(U, s, V) with A = U diag(s) V.T, V not conjugated."""
    if not (absolute_sum(A.ravel("K")) < math.inf or np.isfinite(A).all()):
        raise overflow()
    gesdd = lapack.zgesdd if _is_complex(A) else lapack.dgesdd
    U, s, Vh, info = gesdd(A, full_matrices=False)
    if info:  # divide and conquer fails on rare inputs that QR iteration handles
        U, s, Vh = scipy.linalg.svd(A, full_matrices=False, lapack_driver="gesvd")
    return U, s, Vh.T


def lu_solver(A: Array) -> Solve:
    """Factor A once and return B -> A⁻¹B. Only a pivot that is exactly zero is an error."""
    is_complex = _is_complex(A)
    lu, pivots, info = (lapack.zgetrf if is_complex else lapack.dgetrf)(A)
    if info:
        raise SingularError("the matrix is singular: elimination met a zero pivot")
    getrs = lapack.zgetrs if is_complex else lapack.dgetrs
    # SciPy renumbers the pivots in place during the call, so threads must not share them.
    return any_dtype(lambda B: getrs(lu, pivots.copy(), B)[0], is_complex)


def inverses(X: Array) -> Array:
    """Of a stack of matrices; NaN for those that are singular."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.inv(X)
    is_regular, result = np.linalg.slogdet(X)[0] != 0, np.full_like(X, np.nan)
    result[is_regular] = np.linalg.inv(X[is_regular])
    return result


def capacitance_solver(C: Array, weights: Array) -> Solve:
    """B -> (I + C)⁻¹B for Woodbury's C = Vᵀ Z, where `weights` are the sizes of the columns of Z.

    How each term splits its scale between V and Z is arbitrary, and must not sway the pivoting.
    """
    w = weights[:, None] / (max(weights.tolist(), default=0) or 1)
    w[w == 0] = 1
    scaled = w * C / w.T
    scaled.flat[:: len(C) + 1] += 1
    solve = lu_solver(scaled)
    return lambda B: solve(w * B) / w


def any_dtype(solve: Solve, is_complex: bool) -> Solve:
    """Let a real solver take complex right sides, which LAPACK would cast to real."""
    if is_complex:
        return solve
    return lambda B: solve(B.real) + 1j * solve(B.imag) if _is_complex(B) else solve(B)
