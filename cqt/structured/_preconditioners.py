"""Preconditioners for Toeplitz systems. Each applies an inverse, as ``M=`` in SciPy expects."""

from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from cqt._errors import SingularError
from cqt._inputs import as_vector
from cqt._types import SINGULAR_CONDITION, Array, Solve, quiet_underflow
from cqt.structured._operator import InverseOperator
from cqt.structured._toeplitz import Toeplitz, circulant_solver


def _regular(eigenvalues: Array, name: str) -> Array:
    sizes = np.abs(eigenvalues)
    if not sizes.max() < SINGULAR_CONDITION * sizes.min():
        raise SingularError(f"the {name} preconditioner of this matrix is singular; try another")
    return eigenvalues


def _circulant(T: Toeplitz, eigenvalues: Array, name: str) -> Solve:
    return circulant_solver(_regular(eigenvalues, name), T.dtype.kind == "c")


@quiet_underflow
def strang_preconditioner(c_or_cr: Any) -> LinearOperator:
    """The inverse of the circulant that copies the central diagonals (Strang)."""
    return InverseOperator(_strang, Toeplitz.parse(c_or_cr))


def _strang(T: Toeplitz) -> Solve:
    # For even n the two middle diagonals are averaged, which keeps a Hermitian matrix Hermitian.
    share = (1 + np.sign(2 * np.arange(T.n) - T.n)) / 2
    return _circulant(T, scipy.fft.fft((1 - share) * T.c + share * np.roll(T.r[::-1], 1)), "Strang")


@quiet_underflow
def chan_preconditioner(c_or_cr: Any) -> LinearOperator:
    """The inverse of the nearest circulant (T. Chan), which is definite if the matrix is."""
    return InverseOperator(_chan, Toeplitz.parse(c_or_cr))


def _chan(T: Toeplitz) -> Solve:
    return _circulant(T, T.optimal_circulant(), "T. Chan")


@quiet_underflow
def tau_preconditioner(c: ArrayLike) -> LinearOperator:
    """The inverse of the natural τ matrix of the symmetric Toeplitz matrix with first column `c`.

    The sine transform diagonalizes it. It is the best of the three where the symbol has a zero.
    """
    column = as_vector(c, "c")
    return InverseOperator(_tau, Toeplitz(column, column))


def _tau(T: Toeplitz) -> Solve:
    eigenvalues = _regular(scipy.fft.dct(np.append(T.c, [0, 0]), 1)[1:-1], "τ")[:, None]
    return lambda X: scipy.fft.idst(scipy.fft.dst(X, 1, axis=0) / eigenvalues, 1, axis=0)
