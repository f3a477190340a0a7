"""Preconditioned iterations for several right sides, which give up in good time."""

import numpy as np
import scipy.sparse.linalg

from cqt._errors import ConvergenceError
from cqt._kernels.arrays import column_norms
from cqt._progress import steps
from cqt._types import Array, Solve


class Indefinite(ConvergenceError):
    """Conjugate gradients met a direction of negative curvature."""


def conjugate_gradients(
    multiply: Solve, precondition: Solve, B: Array, rtol: float, most: int
) -> Array:
    """For a definite matrix of either sign. Unlike SciPy's, it takes all columns at once."""
    scales = column_norms(B) + 1e-300
    R = np.divide(B, scales, order="F")
    P = np.asfortranarray(precondition(R))
    X, sizes = np.zeros_like(P), np.einsum("ij,ij->j", R.conj(), P).real
    for _ in steps(most, "conjugate gradients", open_ended=True):
        if not (is_open := column_norms(R) > rtol).any():
            return X * scales
        Q = multiply(P)
        curvatures = np.einsum("ij,ij->j", P.conj(), Q).real
        if not (np.sign(curvatures) * np.sign(sizes) > 0)[is_open].all():
            raise Indefinite("the matrix is not definite")
        lengths = np.divide(sizes, curvatures, np.zeros(len(sizes)), where=is_open)
        X, R = X + lengths * P, R - lengths * Q
        Z, previous = precondition(R), sizes
        sizes = np.einsum("ij,ij->j", R.conj(), Z).real
        P = Z + np.divide(sizes, previous, np.zeros(len(sizes)), where=is_open) * P
    raise ConvergenceError(
        f"{most} steps of conjugate gradients left a residual of {column_norms(R).max():.0e}"
    )


def gmres(multiply: Solve, precondition: Solve, B: Array, rtol: float, gain: float = 10) -> Array:
    """Preconditioned on the right. Each cycle must shrink the residual by the factor `gain`.

    It also returns if it stalls with five digits, which refinement can add to.
    """
    n = len(B)
    operator = scipy.sparse.linalg.LinearOperator(
        (n, n), lambda x: multiply(precondition(x.reshape(-1, 1))), dtype=B.dtype
    )
    restart = int(np.clip(2**25 // (n * B.itemsize // 8), 10, 600 / gain))

    def solve_one(b: Array) -> Array:
        y, scale, rest = np.zeros_like(b), float(column_norms(b)) or 1.0, 1.0
        for _ in steps(int(160 / gain), "GMRES", open_ended=True):
            y, info = scipy.sparse.linalg.gmres(
                operator, b / scale, y, rtol=rtol, restart=restart, maxiter=1
            )
            previous = rest
            rest = 0.0 if info == 0 else float(column_norms(b / scale - operator @ y))
            if rest <= rtol or previous / gain < rest < 1e-5:
                return scale * y
            if not rest <= previous / gain:
                break
        raise ConvergenceError(f"GMRES stalled at a relative residual of {rest:.0e}")

    return precondition(np.array([solve_one(b) for b in B.T]).T)
