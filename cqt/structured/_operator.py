"""The inverse of a Toeplitz matrix, or of its preconditioner, as a SciPy operator."""

from collections.abc import Callable
from typing import Any

from scipy.sparse.linalg import LinearOperator

from cqt._kernels.arrays import on_rows
from cqt._options import current, run_with
from cqt._types import Array, Solve, quiet_underflow
from cqt.structured._toeplitz import Toeplitz, for_columns


class InverseOperator(LinearOperator):
    """Applies ``factor(T, *arguments)``.

    The matrix is persymmetric: its transpose is itself with rows and columns reversed. A pickle
    holds the matrix and the options, and is factored again when it is loaded.
    """

    def __init__(self, factor: Callable[..., Solve], T: Toeplitz, *arguments: Any) -> None:
        super().__init__(T.dtype, (T.n, T.n))
        self._solve = factor(T, *arguments)
        self._recipe = current(), InverseOperator, factor, Toeplitz(T.c, T.r), *arguments

    def __reduce__(self) -> tuple:
        return run_with, self._recipe

    @quiet_underflow
    def _matmat(self, B: Array) -> Array:
        if B.ndim > 2:
            return self._matvec(B.swapaxes(-1, -2)).swapaxes(-1, -2)
        return for_columns(self._solve, B, self.shape[1])

    def _rmatmat(self, B: Array) -> Array:
        return self._matmat(B[..., ::-1, :].conj())[..., ::-1, :].conj()

    def _matvec(self, x: Array) -> Array:
        return on_rows(self._matmat, x, self.shape[1])

    def _rmatvec(self, x: Array) -> Array:
        return on_rows(self._rmatmat, x, self.shape[1])
