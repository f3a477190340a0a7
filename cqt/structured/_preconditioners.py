"""Preconditioners for Toeplitz systems. Each applies an inverse, as ``M=`` in SciPy expects."""

import contextlib
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from cqt._errors import SingularError
from cqt._inputs import as_vector
from cqt._kernels.dense import any_dtype
from cqt._types import EPS, SINGULAR_CONDITION, Array, Solve, quiet_underflow
from cqt.structured._grid import sine_window
from cqt.structured._operator import InverseOperator
from cqt.structured._schur import hermitian_column
from cqt.structured._toeplitz import Toeplitz, circulant_solver

# The bandwidths that are tried, and the power of the window: half the highest order of a zero.
_BANDWIDTHS, _WINDOW = (16, 12, 8, 6, 4, 3, 2, 1, 0), 6


def _regular(eigenvalues: Array, name: str) -> Array:
    sizes = np.abs(eigenvalues)
    if not sizes.max() < SINGULAR_CONDITION * sizes.min():
        raise SingularError(f"the {name} preconditioner of this matrix is singular; try another")
    return eigenvalues


def _circulant(T: Toeplitz, eigenvalues: Array, name: str) -> Solve:
    return circulant_solver(_regular(eigenvalues, name), T.dtype.kind == "c")


@quiet_underflow
def strang_preconditioner(c_or_cr: Any) -> LinearOperator:
    """The inverse of the circulant that copies the central diagonals (Strang).

    Parameters
    ----------
    c_or_cr
        The first column and row as a tuple, or the first column of a Hermitian matrix.

    Examples
    --------
    >>> from cqt import structured
    >>> (structured.strang_preconditioner([4, 1, 0, 0]) @ [1, 1, 1, 1]).round(4)
    array([0.1667, 0.1667, 0.1667, 0.1667])
    """
    return InverseOperator(_strang, Toeplitz.parse(c_or_cr))


def _strang(T: Toeplitz) -> Solve:
    # For even n the two middle diagonals are averaged, which keeps a Hermitian matrix Hermitian.
    share = (1 + np.sign(2 * np.arange(T.n) - T.n)) / 2
    return _circulant(T, scipy.fft.fft((1 - share) * T.c + share * np.roll(T.r[::-1], 1)), "Strang")


@quiet_underflow
def chan_preconditioner(c_or_cr: Any) -> LinearOperator:
    """The inverse of the nearest circulant (T. Chan), which is definite if the matrix is.

    Parameters
    ----------
    c_or_cr
        The first column and row as a tuple, or the first column of a Hermitian matrix.

    Examples
    --------
    >>> from cqt import structured
    >>> (structured.chan_preconditioner([4, 1, 0, 0]) @ [1, 1, 1, 1]).round(4)
    array([0.1818, 0.1818, 0.1818, 0.1818])
    """
    return InverseOperator(_chan, Toeplitz.parse(c_or_cr))


def _chan(T: Toeplitz) -> Solve:
    return _circulant(T, T.optimal_circulant(), "T. Chan")


@quiet_underflow
def tau_preconditioner(c: ArrayLike) -> LinearOperator:
    """The inverse of the natural τ matrix, which the sine transform diagonalizes.

    It suits a symbol with zeros of order 2 at most. For higher orders, take `band_preconditioner`.

    Parameters
    ----------
    c
        The first column of a symmetric Toeplitz matrix.

    Examples
    --------
    >>> from cqt import structured
    >>> (structured.tau_preconditioner([4, 1, 0, 0]) @ [1, 1, 1, 1]).round(4)
    array([0.2105, 0.1579, 0.1579, 0.2105])
    """
    column = as_vector(c, "c")
    return InverseOperator(_tau, Toeplitz(column, column))


def _tau(T: Toeplitz) -> Solve:
    eigenvalues = _regular(scipy.fft.dct(np.append(T.c, [0, 0]), 1)[1:-1], "τ")[:, None]
    return lambda X: scipy.fft.idst(scipy.fft.dst(X, 1, axis=0) / eigenvalues, 1, axis=0)


@quiet_underflow
def band_preconditioner(c: ArrayLike) -> LinearOperator:
    """The inverse of a narrow definite band whose symbol has the same zeros as that of the matrix.

    Parameters
    ----------
    c
        The first column of a positive definite Toeplitz matrix. Its symbol may have zeros of any
        even order, anywhere on the circle.

    Notes
    -----
    The band is fitted so that the ratio of the two symbols is near 1 (R. Chan and Tang). Both are
    seen through one window of the matrix's length, so the zeros need not be known. The steps of
    conjugate gradients then hardly grow with the size.

    Examples
    --------
    >>> from cqt.structured import band_preconditioner
    >>> (band_preconditioner([2, -1, 0]) @ [1, 0, 1]).round(12)
    array([1., 1., 1.])
    """
    column = hermitian_column(c)
    return InverseOperator(_band, Toeplitz(column, column.conj()))


def _band(T: Toeplitz) -> Solve:
    n, window, is_complex = T.n, sine_window(T.n, _WINDOW), T.dtype.kind == "c"
    # Each value is a Rayleigh quotient. The fit takes the smallest, and a sample of the others.
    values = 2 * scipy.fft.fft(T.c * window, 2 * n).real - T.c[0].real
    if not values.min() > -1e3 * EPS * T.norm or not T.norm:
        raise SingularError("the band preconditioner needs a positive definite matrix")
    points = np.union1d(np.argsort(values)[:1000], np.arange(0, 2 * n, n // 1000 + 1))
    points = points[np.argsort(values[points])]
    values = np.maximum(values[points], 16 * EPS * T.norm)
    for width in _BANDWIDTHS if n > 4 * _BANDWIDTHS[0] else [n - 1]:
        lags = np.arange(width + 1)
        waves = np.exp(-1j * np.pi / n * np.outer(points, lags)) * window[lags] * (1 + (lags > 0))
        basis = np.hstack([waves.real, -waves.imag[:, 1:]]) if is_complex else waves.real
        column = T.c
        if width < n - 1:
            fit = scipy.linalg.lstsq(
                basis / values[:, None], np.ones(len(points)), 0, lapack_driver="gelsy"
            )[0]
            column = fit[: width + 1] + 1j * np.append(0, fit[width + 1 :]) if is_complex else fit
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = scipy.linalg.cholesky_banded(np.tile(column[:, None], n), lower=True), True
            break
    else:
        raise SingularError("the band preconditioner needs a positive definite matrix")
    return any_dtype(lambda X: scipy.linalg.cho_solve_banded(factor, X), is_complex)
