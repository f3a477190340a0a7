"""The inverse of a Toeplitz matrix, or of its preconditioner, as a SciPy operator."""

import functools
from collections.abc import Callable
from typing import Any

from scipy.sparse.linalg import LinearOperator

from cqt._kernels.arrays import on_rows
from cqt._options import current, run_with
from cqt._types import Array, Solve, quiet_underflow
from cqt.structured._toeplitz import Toeplitz, for_columns


class InverseOperator(LinearOperator):
    """Applies ``factor(T, *arguments)``.

    A pickle holds the matrix and the options, and is factored again when it is loaded. A `solve`
    that is already known spares the first factorization.
    """

    def __init__(
        self, factor: Callable[..., Solve], T: Toeplitz, *arguments: Any, solve: Solve | None = None
    ) -> None:
        super().__init__(T.dtype, (T.n, T.n))
        self._solve, self._T = solve or factor(T, *arguments), Toeplitz(T.c, T.r)
        self._recipe: tuple = current(), InverseOperator, factor, self._T, *arguments

    @functools.cached_property
    def _transposed(self) -> Solve:
        if self._T.m == 1:  # the transpose is the matrix itself in reverse order
            return lambda B: self._solve(B[::-1])[::-1]
        settings, _, factor, T, *arguments = self._recipe
        return run_with(settings, factor, T.transposed(), *arguments)

    def __reduce__(self) -> tuple:
        return run_with, self._recipe

    @quiet_underflow
    def _matmat(self, B: Array) -> Array:
        if B.ndim > 2:
            return self._matvec(B.swapaxes(-1, -2)).swapaxes(-1, -2)
        return for_columns(self._solve, B, self.shape[1])

    @quiet_underflow
    def _rmatmat(self, B: Array) -> Array:
        if B.ndim > 2:
            return self._rmatvec(B.swapaxes(-1, -2)).swapaxes(-1, -2)
        return for_columns(self._transposed, B.conj(), self.shape[1]).conj()

    def _matvec(self, x: Array) -> Array:
        return on_rows(self._matmat, x, self.shape[1])

    def _rmatvec(self, x: Array) -> Array:
        return on_rows(self._rmatmat, x, self.shape[1])
