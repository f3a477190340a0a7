"""LAPACK's routines for band matrices."""

import ctypes

import numpy as np
from scipy.linalg import cython_lapack, get_lapack_funcs

from cqt._errors import ConvergenceError, SingularError
from cqt._kernels.arrays import resized
from cqt._kernels.dense import any_dtype
from cqt._options import check_dense_size
from cqt._types import Array, Solve


def toeplitz_band(diagonals: Array, below: int, n: int) -> Array:
    """The diagonals, lowest first, laid out for `gbtrf`: entry (i, j) is in row kl + ku + i - j.

    Each is one number, or a row of those that repeat along it.
    """
    check_dense_size(below + len(diagonals), n, "the banded LU factorization")
    band = np.zeros((below + len(diagonals), n), diagonals.dtype, order="F")
    lines = diagonals[::-1].reshape(len(diagonals), -1)
    for k, line in enumerate(lines.T):
        band[below:, k :: lines.shape[1]] = line[:, None]
    return band


class BandedLU:
    """The factors of a band, with partial pivoting. They overwrite it."""

    def __init__(self, band: Array, below: int) -> None:
        self._widths = below, len(band) - 2 * below - 1
        gbtrf, self._gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        self._lu, self._swaps, self.is_singular = gbtrf(band, *self._widths, overwrite_ab=True)

    def solve(self, B: Array) -> Array:
        def solve(X: Array) -> Array:
            # SciPy renumbers the pivots in place during the call, so threads must not share them.
            swaps = self._swaps.copy()
            return self._gbtrs(self._lu, *self._widths, resized(X, len(swaps)), swaps)[0]

        return any_dtype(solve, self._lu.dtype == complex)(B)

    def pivots(self) -> Array:
        """Factors of the determinant: the pivots, each with the sign of its exchange of rows."""
        signs = np.where(self._swaps == np.arange(len(self._swaps)), 1, -1)
        return signs * self._lu[sum(self._widths)]


def banded_solver(band: Array, below: int) -> Solve:
    if (lu := BandedLU(band, below)).is_singular:
        raise SingularError("the matrix is singular: elimination met a zero pivot")
    return lu.solve


def pencil_eigenvalues(A: Array, B: Array) -> Array:
    """The eigenvalues of A x = λ B x, for real symmetric bands in lower form with B definite.

    SciPy offers `dsbgv` only through its Cython interface, so it is called by its address.
    """
    capsule, api = cython_lapack.__pyx_capi__["dsbgv"], ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(capsule)
    address = pointer_type(("PyCapsule_GetPointer", api))(capsule, signature)
    integer = np.intc if b"char *, int *" in signature else np.int64
    A, B, n = np.array(A, float, order="F"), np.array(B, float, order="F"), A.shape[1]
    values, info = np.empty(n), np.zeros(1, integer)
    size, ka, kb, lda, ldb, one = (
        np.array([k], integer) for k in (n, len(A) - 1, len(B) - 1, len(A), len(B), 1)
    )
    job, lower, unused, work = np.array(b"N"), np.array(b"L"), np.empty(1), np.empty(3 * n)
    arguments = job, lower, size, ka, kb, A, lda, B, ldb, values, unused, one, work, info
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 14)(address)(*(X.ctypes.data for X in arguments))
    if info[0]:
        raise ConvergenceError(f"LAPACK's banded eigenvalue solver failed with code {info[0]}")
    return values
