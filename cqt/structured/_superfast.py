"""Linear prediction for a definite Toeplitz matrix, by Schur's algorithm in O(n log² n).

A pair of filters, forward and backward, leaves two series of residuals. Each step mixes the pair so
that the next forward residual vanishes, and delays the backward one. A run of steps is thus a 2 x 2
matrix of polynomials. The first half of a run needs only the first half of the residuals, and one
FFT product then gives those for the second half (Ammar and Gragg). With blocks, the steps are those
of Whittle's recursion.

A pair is an array indexed by the power of z, with the forward member in its first m columns.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from cqt._errors import SingularError
from cqt._kernels.arrays import resized
from cqt._kernels.block_series import as_stack
from cqt._types import Array, Solve
from cqt.structured._displacement import Generators

# So many steps are taken one by one, of numbers and of blocks.
_LEAF, _BLOCK_LEAF = 512, 64


def not_definite(order: int) -> SingularError:
    return SingularError(
        f"the matrix is not positive definite: its leading minor of order {order} is not positive"
    )


class Predictors(NamedTuple):
    """T forward = (errors[0], 0, ...), and T backward = (..., 0, errors[1]), all in blocks."""

    forward: Array
    backward: Array
    errors: tuple[Array, Array]
    reflections: Array
    log_determinant: float

    def inverse(self) -> Solve:
        """By the formula of Gohberg and Semencul."""
        m = self.forward.shape[1]
        pair = self.forward, np.concatenate([0 * self.backward[:1], self.backward[:-1]])
        weights = np.linalg.inv(self.errors[0]), -np.linalg.inv(self.errors[1])
        columns = [X.reshape(-1, m) for X in pair]
        H = np.hstack([X @ W for X, W in zip(columns, weights, strict=True)]).conj()
        inverse = Generators(np.hstack(columns), H, m)
        return lambda B: inverse.multiply(resized(B, inverse.n))


def predictors(c: Array) -> Predictors:
    """For the Hermitian matrix with this first column."""
    c, scale = as_stack(c), float(np.abs(c).max()) or 1.0
    c, m = c / scale, c.shape[1]
    c[0] = (c[0] + c[0].conj().T) / 2
    run = _Run(c[0])
    theta = run.steps(np.concatenate([c[1:], c[:-1]], axis=2))
    # The filters start as I and z I. The backward one ends with a delay, which is taken off.
    pair = np.pad(theta[:, :m], [(0, 1), (0, 0), (0, 0)])
    pair[1:] += theta[:, m:]
    pair[0, :, :m] = np.eye(m)
    errors = scale * run.forward_error, scale * run.backward_error
    logarithm = math.fsum(np.log(np.concatenate(run.pivots))) + len(c) * m * math.log(scale)
    reflections = np.concatenate([c[:0], *run.reflections])
    return Predictors(pair[:-1, :, :m], pair[1:, :, m:], errors, reflections, logarithm)


class _Run:
    """It keeps the errors of prediction, and records the pivots and the reflections."""

    def __init__(self, variance: Array) -> None:
        self.forward_error = self.backward_error = variance
        self._m, self._order = len(variance), 0
        self._potrf, self._potrs = get_lapack_funcs(("potrf", "potrs"), (variance,))
        self.pivots: list[Array] = []
        self.reflections: list[Array] = []
        self._factor = self._recorded(variance)

    def _recorded(self, error: Array) -> Array:
        """The Cholesky factor of the next backward error."""
        factor, info = self._potrf(error)
        if info or not factor[-1, -1].real > 0:
            raise not_definite(self._order + (info or 1))
        self._order += self._m
        self.pivots.append(factor.diagonal().real ** 2)
        return factor

    def steps(self, residuals: Array) -> Array:
        """The matrix of polynomials for as many steps as there are residuals."""
        count, half = len(residuals), len(residuals) // 2
        if count <= (_LEAF if self._m == 1 else _BLOCK_LEAF):
            return self._scalar_steps(residuals) if self._m == 1 else self._block_steps(residuals)
        fft, is_complex = scipy.fft, residuals.dtype.kind == "c"
        forward, back = (fft.fft, fft.ifft) if is_complex else (fft.rfft, fft.irfft)
        size = fft.next_fast_len(count + 1, True)
        first = forward(self.steps(residuals[:half]), size, 0)
        rest = back(_times(forward(residuals, size, 0), first), size, 0)[half:count]
        return back(_times(first, forward(self.steps(rest), size, 0)), size, 0)[: count + 1]

    def _scalar_steps(self, residuals: Array) -> Array:
        """Two calls of BLAS a step. The factor of the backward member is kept apart."""
        count, (u, v) = len(residuals), (X.ravel() for X in _laid_out(residuals))
        axpy, length = get_blas_funcs("axpy", (u,)), len(u) - count
        error, factor, pivots, reflections = self.forward_error.real.item(), 1.0, [], []
        for k in range(count):
            rho = -u.item(k) / (factor * v.item(0).real)
            if not (shrink := (1 - abs(rho)) * (1 + abs(rho))) > 0:
                raise not_definite(self._order + k + 1)
            axpy(v, u, length, rho * factor, 0, 1, k, 1)
            factor *= shrink
            axpy(u, v, length, rho.conjugate() / factor, k, 1, 0, 1)
            pivots.append(error * factor)
            reflections.append(rho)
        self._order += count
        self.forward_error = self.backward_error = np.array([[error * factor]])
        self.pivots.append(np.array(pivots))
        self.reflections.append(as_stack(np.array(reflections)))
        return _polynomials(as_stack(u), as_stack(v * factor), count)

    def _block_steps(self, residuals: Array) -> Array:
        count, m, I = len(residuals), self._m, np.eye(self._m)
        u, v = (X.reshape(-1, m) for X in _laid_out(residuals))
        length, reflections = len(u) - count * m, np.empty((count, m, m), u.dtype)
        backward = v[:length]
        for k in range(count):
            forward = u[k * m : k * m + length]
            gap = -forward[:m].conj().T
            reflections[k] = ahead = self._potrs(self._factor, gap.conj().T)[0]
            factor, info = self._potrf(self.forward_error)
            if info:
                raise not_definite(self._order)
            behind = self._potrs(factor, gap)[0]
            self.forward_error = self.forward_error - gap.dot(ahead)
            # The second update uses the result of the first, which is the stable order.
            forward += backward.dot(ahead)
            backward = backward.dot(I - ahead.dot(behind)) + forward.dot(behind)
            self._factor = self._recorded(backward[:m])
        self.backward_error, v[:length] = backward[:m], backward
        self.reflections.append(reflections)
        return _polynomials(u.reshape(-1, m, m), v.reshape(-1, m, m), count)


def _laid_out(residuals: Array) -> tuple[Array, Array]:
    """For each member of the pair: its residuals, and then its two polynomials, in one array.

    Step k reads the first array from place k on, and the second from 0, which is the delay.
    """
    count, m = residuals.shape[:2]
    u, v = np.zeros((2, 6 * count + 3, m, m), residuals.dtype)
    u[:count], v[:count] = residuals[:, :, :m], residuals[:, :, m:]
    u[2 * count], v[4 * count + 1] = np.eye(m), np.eye(m)
    return u, v


def _polynomials(u: Array, v: Array, count: int) -> Array:
    rows = [
        np.concatenate([u[k : k + count + 1], v[k - count : k + 1]], axis=2)
        for k in (2 * count, 4 * count + 1)
    ]
    return np.concatenate(rows, axis=1)


def _times(X: Array, Y: Array) -> Array:
    if Y.shape[1] > 2:
        return X @ Y
    return X[:, :, :1] * Y[:, :1] + X[:, :, 1:] * Y[:, 1:]
