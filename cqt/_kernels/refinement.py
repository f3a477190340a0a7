"""Around every linear solver: refinement, a residual check, and a test for singularity."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from cqt._errors import ConvergenceError, SingularError, SizeLimitError, overflow, warn_accuracy
from cqt._kernels.arrays import column_norms, gaussian, padded_sum, resized, without_tail
from cqt._kernels.dense import inner
from cqt._options import current
from cqt._types import EPS, SINGULAR_CONDITION, Array, Size, Solve

_ROUNDING = 4 * EPS
_STABLE = 5e-14
# Condition times residual is what a solution misses of a right side with entries of size 1. For a
# singular matrix that is about 1 however the roundings fall, unlike the condition number itself.
_LARGEST_ERROR = 0.25
_ILL_CONDITIONED = 1e6
# Beyond this size, two stable routes without a digit are enough: the last ones take O(n²).
_LARGE = 5000


class ProvenSingular(Exception):
    """From a route whose breakdown settles the matter, so that no dearer one is tried."""


def require_regular(condition: float) -> None:
    if not condition < SINGULAR_CONDITION:
        raise SingularError(
            f"the matrix is singular to working precision (condition number about {condition:.0e})"
        )


def _largest_singular_value(X: Array) -> float:
    """Of M, from X = M G for a Gaussian G.

    The length of one column is the Frobenius norm, which is far larger if many singular values σ
    are alike. The inner products of different columns give Σσ⁴, and Σσ⁴ / Σσ² is then still σ².
    """
    length = float(column_norms(X).max())
    gram = np.abs(inner(X.conj() / length, X / length))
    across = gram[np.triu_indices(len(gram), 1)]
    return length * math.sqrt(np.mean(across**2) / gram.diagonal().mean())


def norm_from_below(multiply: Solve, transpose_times: Solve, n: int, rounds: int = 1) -> float:
    """An estimate of the 2-norm, by the power method."""
    X = gaussian(n, 1)
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            Y = multiply(X / (column_norms(X) + 1e-323))
            X = transpose_times(Y.conj() / (column_norms(Y) + 1e-323)).conj()
    if not np.isfinite(X).all():
        raise overflow("the matrix")
    return float(column_norms(X)[0])


class System(NamedTuple):
    """A square matrix, known by its product and a bound of its norm."""

    multiply: Solve
    norm: float
    rows: Size

    def first_stable(self, routes: Iterable[Callable[[], Solve]]) -> Solve:
        """Build each solver in turn, until one has a small residual on random right sides."""
        failure: Exception | None = None
        hopeless = 0
        for route in routes:
            try:
                with np.errstate(all="ignore"):
                    solve = route()
                error, condition = self.probe(solve, self.rows)
            except ProvenSingular as proof:
                raise SingularError(str(proof)) from None
            except (SingularError, ConvergenceError, SizeLimitError) as problem:
                # A breakdown says little about the matrix, but more than a size limit does.
                if not isinstance(failure, SingularError):
                    failure = problem
                continue
            if error <= _STABLE:
                # With a small residual, a huge solution proves that the matrix is nearly singular.
                require_regular(condition / (1 + condition * error / 2))
                if condition * error < _LARGEST_ERROR:
                    return solve
                hopeless += 1
            failure = SingularError(f"the residual stays at {error:.0e}")
            if hopeless > 1 and self.rows > _LARGE:
                break
        if isinstance(failure, SizeLimitError | ConvergenceError):
            raise failure
        raise SingularError(
            f"the matrix is singular to working precision, or the method cannot solve it: {failure}"
        )

    def solved_once(self, routes: Iterable[Callable[[], Solve]], B: Array) -> Array:
        """For solvers that start afresh in each call: B goes along with their first probe."""

        def carrying(route: Callable[[], Solve]) -> Solve:
            solve, known = route(), list[Array]()

            def solve_both(P: Array) -> Array:
                if known:
                    return known[0] if P is B else solve(P)
                X = solve(np.hstack([P, B]))
                known.append(X[:, P.shape[1] :])
                return X[:, : P.shape[1]]

            return solve_both

        return self.checked(self.first_stable(functools.partial(carrying, r) for r in routes), B)

    def probe(self, solve: Solve, rows: int) -> tuple[float, float]:
        """The backward error on random right sides, and the condition number that they show."""
        X, error = self._refined(solve, gaussian(rows, 2, seed=1) * self.norm)
        if not error < math.inf:
            return math.inf, math.inf
        condition = float(column_norms(X).max())
        if error <= _STABLE and 1e-4 < condition * max(error, EPS) < 1e4:
            X, error = self._refined(solve, gaussian(rows, 8, seed=1) * self.norm)
            condition = _largest_singular_value(X) if error < math.inf else math.inf
        if condition > _ILL_CONDITIONED and error <= _STABLE:
            # A random right side has a huge solution, beside which any residual looks small.
            error = max(
                error, self._refined(solve, self.multiply(gaussian(rows, 2, seed=2)))[1] / 8
            )
        return error, condition

    def require_solved(self, solve: Solve, rows: int) -> None:
        """For a matrix with one route: fail if that gives no digit on these first rows."""
        error, condition = self.probe(solve, rows)
        require_regular(condition)
        if condition * error >= _LARGEST_ERROR:
            raise SingularError(
                "the matrix is singular to working precision: no solution has a correct digit"
            )

    def checked(self, solve: Solve, B: Array) -> Array:
        """The refined solution, with a warning if its residual is not small."""
        X, error = self._refined(solve, B)
        if not error < math.inf:
            raise overflow("the solution")
        if error > max(10 * current().tol, 1e-13):
            warn_accuracy(f"the solution has a relative residual of {error:.1e}")
        return self._trimmed(X, len(B))

    def _residual(self, X: Array, B: Array) -> tuple[Array, float]:
        residual = padded_sum(B, -self.multiply(X))
        errors = column_norms(residual) / (self.norm * column_norms(X) + column_norms(B) + 1e-323)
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
        if self.rows < math.inf:
            return resized(X, self.rows)
        relative = X / np.maximum(np.abs(X).sum(axis=0), np.finfo(float).tiny)
        return resized(X, max(len(without_tail(relative, EPS)), least))
