"""Toeplitz matrices on a grid of any dimension."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, lsmr

from cqt._errors import ConvergenceError, SingularError
from cqt._inputs import as_array, as_count, as_real
from cqt._kernels.arrays import column_norms, frozen, on_rows
from cqt._kernels.dense import lu_solver
from cqt._kernels.krylov import Indefinite, conjugate_gradients, gmres
from cqt._kernels.refinement import System
from cqt._options import fits_dense
from cqt._progress import steps
from cqt._types import EPS, Array, Matrix, Solve, quiet_underflow
from cqt.structured._grid import Convolution

# Up to these sizes, dense algebra is the first choice, and a last resort.
_SMALL, _AFFORDABLE = 500, 5000
_MAX_STEPS = 5000
_UNEVEN = 100
# With a damp under this share of the norm, the normal equations have under six digits.
_LEAST_DAMP = 9e-6


class MultilevelToeplitz(LinearOperator):
    """A convolution on a grid: ``T @ x`` is ``scipy.signal.convolve(x, kernel, "same")``.

    Parameters
    ----------
    kernel
        An array with one axis of odd length for each axis of the grid. Its centre is the diagonal.
    shape
        The shape of the grid. It is kept as `grid`, since `shape` is that of the matrix.
    blocks
        Whether the last two axes of `kernel` are an m x m block. The grid then has m numbers at
        each point, in a last axis of its own.

    Notes
    -----
    It is a SciPy `LinearOperator`. An operand has the shape of the grid, is flat, or holds flat
    columns, and the result has the same shape.

    Examples
    --------
    >>> import numpy as np
    >>> from cqt.structured import MultilevelToeplitz
    >>> lag = np.arange(-63, 64)
    >>> T = MultilevelToeplitz(np.exp(-np.hypot(lag[:, None], lag) / 20), (64, 64))
    >>> x = T.solve(np.ones((64, 64)), plus=0.01)
    >>> bool(np.allclose(T @ x + 0.01 * x, 1))
    True
    """

    def __init__(
        self, kernel: ArrayLike, shape: int | Sequence[int], *, blocks: bool = False
    ) -> None:
        self.kernel, self.blocks = frozen(as_array(kernel, "kernel").copy()), bool(blocks)
        sides: Any = shape if np.ndim(shape) else [shape]
        self.grid = tuple(as_count(n, "each side of shape") for n in sides)
        stack = self.kernel if blocks else self.kernel[..., None, None]
        if (
            not self.grid
            or stack.ndim != len(self.grid) + 2
            or not stack.shape[-1] == stack.shape[-2] > 0
        ):
            raise ValueError(
                f"kernel must have one axis for each of the grid {self.grid}"
                f"{', and two for a square block' * self.blocks}; got shape {self.kernel.shape}"
            )
        if not all(k % 2 for k in stack.shape[:-2]):
            raise ValueError(
                f"kernel must have odd sides, to have a centre; got shape {self.kernel.shape}"
            )
        self._convolution = Convolution(stack, self.grid)
        self._field = self.grid + stack.shape[-1:] * self.blocks
        super().__init__(stack.dtype, (self._convolution.n,) * 2)

    def _applied(self, function: Solve, value: Any, name: str) -> Array:
        X, n = as_array(value, name), self.shape[0]
        if X.shape != self._field and (X.ndim not in (1, 2) or len(X) != n):
            raise ValueError(
                f"{name} must have the shape {self._field}, or {n} rows; got shape {X.shape}"
            )
        return function(X.reshape(n, -1)).reshape(X.shape) if X.size else X.copy()

    @quiet_underflow
    def dot(self, x: Any) -> Any:
        """The product with an array, a number or another operator.

        Parameters
        ----------
        x
            An array may have the shape of the grid.
        """
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        return self._applied(self._convolution.multiply, x, "x")

    def _matvec(self, x: Array) -> Array:
        return on_rows(self._convolution.multiply, np.asarray(x), self.shape[1])

    def _matmat(self, X: Array) -> Array:
        return self._convolution.multiply(np.asarray(X))

    def _adjoint(self) -> MultilevelToeplitz:
        kernel = self._convolution.adjoint().kernel
        return MultilevelToeplitz(
            kernel if self.blocks else kernel[..., 0, 0], self.grid, blocks=self.blocks
        )

    def _transpose(self) -> MultilevelToeplitz:
        return MultilevelToeplitz(self._adjoint().kernel.conj(), self.grid, blocks=self.blocks)

    def toarray(self) -> Array:
        """The dense matrix."""
        return self._convolution.toarray()

    def preconditioner(self) -> LinearOperator:
        """An approximate inverse, for ``M=`` in SciPy's solvers; definite if the matrix is."""
        apply, adjoint = (
            C.preconditioner() for C in (self._convolution, self._convolution.adjoint())
        )
        n = self.shape[0]
        return LinearOperator(
            self.shape,
            lambda x: on_rows(apply, x, n),
            lambda x: on_rows(adjoint, x, n),
            apply,
            self.dtype,
        )

    @quiet_underflow
    def solve(self, b: ArrayLike, *, plus: Matrix | None = None, rtol: float = 1e-10) -> Array:
        """Solve ``(T + plus) x = b``, by conjugate gradients if the matrix is definite, or GMRES.

        Parameters
        ----------
        b
            The right side.
        plus
            A number or a diagonal, such as the noise of measurements, or a sparse matrix.
        rtol
            The residual to reach, relative to `b`. It is raised to what rounding `x` would cause.

        Raises
        ------
        ConvergenceError
            If the iteration stalls. A small matrix that is singular raises `SingularError`.
        """
        if not 0 < as_real(rtol, "rtol") < 1:
            raise ValueError(f"rtol must lie between 0 and 1, got {rtol!r}")
        system = _Sum(self._convolution, self._as_sparse(plus))
        return self._applied(lambda B: system.solve(B, rtol), b, "b")

    def _as_sparse(self, plus: Any) -> scipy.sparse.csr_array:
        n = self.shape[0]
        if scipy.sparse.issparse(plus) and plus.shape == self.shape:
            S = scipy.sparse.csr_array(plus, copy=True)
            S.data = as_array(S.data, "the entries of plus")
            return S
        diagonal = as_array(0 if plus is None else plus, "plus")
        if diagonal.shape not in ((), (n,), self._field):
            raise ValueError(
                f"plus must be a number, a diagonal of shape {self._field} or ({n},), or a sparse "
                f"matrix of shape {self.shape}; got shape {diagonal.shape}"
            )
        return scipy.sparse.diags_array(np.broadcast_to(diagonal.ravel(), n), format="csr")

    @quiet_underflow
    def lstsq(self, b: ArrayLike, *, damp: float = 0) -> Array:
        """The `x` that minimizes ``‖T x - b‖² + damp² ‖x‖²``, by SciPy's LSMR.

        Parameters
        ----------
        b
            The right side, such as a blurred image.
        damp
            The weight of Tikhonov's regularization. Of several minimizers, the shortest is taken.
        """
        if as_real(damp, "damp") < 0:
            raise ValueError(f"damp must not be negative, got {damp!r}")
        return self._applied(lambda B: _least_squares(self._convolution, B, float(damp)), b, "b")


class _Sum:
    """A convolution plus a sparse matrix."""

    def __init__(self, T: Convolution, S: scipy.sparse.csr_array) -> None:
        self._T, self._S = T, S
        self._norm = T.norm + float(abs(S).sum(axis=1).max())

    def multiply(self, X: Array) -> Array:
        return self._T.multiply(X) + self._S @ X if self._S.nnz else self._T.multiply(X)

    def solve(self, B: Array, rtol: float) -> Array:
        n = len(B)
        if n > _SMALL:
            try:
                return self._iterated(B, rtol)
            except ConvergenceError as error:
                if n > _AFFORDABLE or not fits_dense(n, n):
                    raise ConvergenceError(
                        f"no convergence: {error}. The matrix may be nearly singular, which a "
                        "diagonal in plus=, or lstsq with damp=, would cure"
                    ) from None
        system = System(self.multiply, self._norm, n)
        return system.checked(
            system.first_stable([lambda: lu_solver(self._T.toarray() + self._S.toarray())]), B
        )

    def _preconditioner(self) -> Solve:
        """The median of each diagonal of S joins the kernel."""
        T, S, m = self._T, self._S.tocoo(), self._T.m
        if not S.nnz:
            return T.preconditioner()
        own = np.tile(T.kernel[tuple(T.reach)].diagonal(), T.n // m) + S.diagonal()
        sizes = np.abs(own).reshape(-1, m)
        # No convolution is near a diagonal as uneven as that of a grid with missing data.
        if sizes.all() and (sizes.max(axis=0) > _UNEVEN * sizes.min(axis=0)).any():
            return lambda X: X / own[:, None]
        (*i, p), (*j, q) = (np.unravel_index(k, (*T.grid, m)) for k in (S.row, S.col))
        lags = np.subtract(i, j)
        reach = np.maximum(np.abs(lags).max(axis=1), T.reach)
        kernel = np.pad(T.kernel, [(k, k) for k in (*(reach - T.reach), 0, 0)]).astype(
            np.result_type(T.kernel, S.dtype)
        )
        places = np.ravel_multi_index((*(lags + reach[:, None]), p, q), kernel.shape)
        room = np.prod(np.array(T.grid)[:, None] - np.abs(lags), axis=0)
        # A diagonal that is mostly empty, as that of a periodic boundary, is left out.
        for place in np.unique(places[2 * np.bincount(places)[places] > room]):
            entries = np.sort(S.data[places == place])
            kernel.flat[place] += entries[len(entries) // 2]
        return Convolution(kernel, T.grid).preconditioner()

    def _iterated(self, B: Array, rtol: float) -> Array:
        T, S, precondition = self._T, self._S, self._preconditioner()
        is_definite = T.is_hermitian and abs(S - S.conj().T).max() <= 16 * EPS * self._norm
        B = B.astype(np.result_type(B, T.kernel, S.dtype))
        X, R, sizes = np.zeros_like(B), B, column_norms(B) + 1e-300
        # The residual that an iteration carries along drifts from the true one, so it is restarted.
        for _ in range(5):
            goal = rtol / 2 / (column_norms(R) / sizes).max(initial=rtol)
            if is_definite:
                try:
                    X = X + conjugate_gradients(self.multiply, precondition, R, goal, _MAX_STEPS)
                except Indefinite:
                    is_definite = False
            if not is_definite:
                X = X + gmres(self.multiply, precondition, R, goal, 2)
            R, rounding = (
                B - self.multiply(X),
                4 * EPS * (T.norm * column_norms(X) + column_norms(abs(S) @ np.abs(X))),
            )
            if (rounding > 0.01 * sizes).any():
                raise SingularError("the matrix is singular to working precision")
            if (column_norms(R) <= np.maximum(rtol * sizes, rounding)).all():
                return X
        raise ConvergenceError(
            f"the relative residual stays at {(column_norms(R) / sizes).max():.0e}"
        )


def _least_squares(T: Convolution, B: Array, damp: float) -> Array:
    n, adjoint, dtype = T.n, T.adjoint(), np.result_type(T.kernel, B)
    if n <= _SMALL:
        return _dense_least_squares(T, B, damp)
    if not damp:  # a regular matrix has a solution, and a preconditioner finds it far sooner
        with contextlib.suppress(ConvergenceError, SingularError):
            return _Sum(T, scipy.sparse.csr_array((n, n))).solve(B, 1e-12)
    scale = T.norm or 1.0

    def solved(b: Array) -> Array:
        progress, size = steps(_MAX_STEPS + 1, "LSMR", open_ended=True), column_norms(b) or 1.0

        def times(x: Array) -> Array:
            next(progress, None)
            return on_rows(T.multiply, x, n) / scale

        A = LinearOperator(
            (n, n), times, lambda x: on_rows(adjoint.multiply, x, n) / scale, dtype=dtype
        )
        x, stop, count, *_ = lsmr(
            A, b.astype(dtype) / size, damp / scale, 1e-14, 1e-14, 1e12, _MAX_STEPS
        )
        if stop in (3, 6, 7):
            raise ConvergenceError(
                f"no convergence in {count} steps of LSMR; a larger damp would help"
            )
        return x * (size / scale)

    try:
        return np.column_stack([solved(b) for b in B.T])
    except ConvergenceError:
        if n <= _AFFORDABLE and fits_dense(2 * n, n):
            return _dense_least_squares(T, B, damp)
        # The normal equations square the condition number, which only a damp keeps in bounds.
        if damp > _LEAST_DAMP * scale:
            with contextlib.suppress(ConvergenceError):
                return _by_normal_equations(T, B.astype(dtype), damp)
        raise


def _by_normal_equations(T: Convolution, B: Array, damp: float) -> Array:
    adjoint = T.adjoint()

    def multiply(X: Array) -> Array:
        return adjoint.multiply(T.multiply(X)) + damp**2 * X

    rtol = max(1e-6 * (damp / T.norm) ** 2, 10 * EPS)
    right = adjoint.multiply(B)
    return conjugate_gradients(multiply, T.damped_inverse(damp), right, rtol, 10 * _MAX_STEPS)


def _dense_least_squares(T: Convolution, B: Array, damp: float) -> Array:
    stacked = np.vstack([T.toarray(), damp * np.eye(T.n)])
    return scipy.linalg.lstsq(stacked, np.vstack([B, 0 * B]), T.n * EPS, lapack_driver="gelsy")[0]
