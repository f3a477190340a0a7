"""Linear systems with array right sides: pick a route, refine, and check the residual."""

import math

import numpy as np

from cqt._errors import SingularError, SizeLimitError, overflow, warn_accuracy
from cqt._kernels.arrays import column_norms, gaussian, padded_sum, resized, without_tail
from cqt._matrix.apply import times
from cqt._matrix.inverse import require_regular
from cqt._matrix.parts import Parts
from cqt._matrix.routes import Solve, finite_routes, triangular
from cqt._options import current
from cqt._types import EPS, Array

_ROUNDING = 4 * EPS
_STABLE = 1e-13


class Solver:
    """One factorization of a square A, for any number of right sides.

    With `transpose`, it solves Aᵀ X = B. Only then may A have a limit, since A⁻¹ b would not decay.
    """

    def __init__(self, A: Parts, *, transpose: bool = False) -> None:
        self._size = A.size()
        self._sum_column = A.limit if len(A.limit) else None
        self._A = A.without_limit().transposed() if transpose else A
        if A.is_finite:
            self._choose_route()
            return
        try:
            self._solve = triangular(self._A, self._sum_column)
        except SingularError:
            if transpose:
                triangular(Parts(A.shape, A.symbol))  # to report the winding number of A itself
            raise
        if A.top.rank or len(A.limit):
            require_regular(self._probe(self._solve, max(*A.top.shape, len(A.limit)))[1])

    def _choose_route(self) -> None:
        failure: Exception | None = None
        for route in finite_routes(self._A):
            try:
                self._solve = route(self._A)
            except (SingularError, SizeLimitError) as error:
                # A singular base says little about A, but more than the size of a dense copy does.
                if isinstance(error, SingularError) or failure is None:
                    failure = error
                continue
            backward_error, condition = self._probe(self._solve, self._A.shape[0])
            if backward_error <= _STABLE:
                # With a small residual, a huge solution proves that A is nearly singular.
                require_regular(condition * max(backward_error / EPS, 1))
                return
            failure = SingularError("the matrix is singular, or too near it for a stable solution")
        assert failure is not None
        if isinstance(failure, SizeLimitError):
            raise failure
        raise SingularError(
            "the matrix is singular to working precision: every route to a solution broke down"
        ) from failure

    def _probe(self, solve: Solve, rows: int) -> tuple[float, float]:
        """The backward error on random right sides, and the condition number that they show."""
        X, error = self._refined(solve, gaussian(rows, 2, seed=1) * self._size)
        if not error < math.inf:
            return math.inf, math.inf
        return error, float(column_norms(X).max())

    def _residual(self, X: Array, B: Array) -> tuple[Array, float]:
        product = times(self._A, X)
        if self._sum_column is not None:
            product = padded_sum(product, np.outer(self._sum_column, X.sum(axis=0)))
        residual = padded_sum(B, -product)
        errors = column_norms(residual) / (self._size * column_norms(X) + column_norms(B) + 1e-323)
        return residual, float(errors.max(initial=0))

    def _refined(self, solve: Solve, B: Array) -> tuple[Array, float]:
        with np.errstate(all="ignore"):
            X = solve(B)
            residual, error = self._residual(X, B)
            for _ in range(10):
                if not _ROUNDING < error < math.inf:
                    break
                better = self._trimmed(padded_sum(X, solve(residual)), len(B))
                residual, better_error = self._residual(better, B)
                if not better_error < error / 2:
                    break
                X, error = better, better_error
        return X, error

    def _trimmed(self, X: Array, least: int) -> Array:
        if self._A.is_finite:
            return resized(X, self._A.shape[0])
        relative = X / np.maximum(np.abs(X).sum(axis=0), np.finfo(float).tiny)
        return resized(X, max(len(without_tail(relative, EPS)), least))

    def unchecked(self, B: Array) -> Array:
        """A solution without refinement, for iterations that correct themselves."""
        return self._solve(B)

    def __call__(self, B: Array) -> Array:
        if B.size == 0:
            return np.zeros(B.shape, np.result_type(B, self._A.dtype))
        X, error = self._refined(self._solve, B)
        if not error < math.inf:
            raise overflow("the solution")
        if error > max(10 * current().tol, _STABLE):
            warn_accuracy(f"the solution has a relative residual of {error:.1e}")
        return self._trimmed(X, len(B))
