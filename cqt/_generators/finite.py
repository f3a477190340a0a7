"""The stationary row of an irreducible chain with finitely many states."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cqt._errors import ConvergenceError
from cqt._generators.elimination import banded_order, stationary_row
from cqt._generators.narrow import narrow_row
from cqt._kernels.arrays import gaussian
from cqt._options import fits_dense
from cqt._progress import steps
from cqt._types import EPS, Array

# Up to this many states, looking for a band costs more than it saves.
_SMALL = 200
# Up to this width of the band, the calls of panels would cost more than their arithmetic.
_NARROW = 12
# Elimination takes 2 n w² operations in a band of width w. Past this, an iteration is tried first.
_MAX_FLOPS = 6e10


class FiniteRow(NamedTuple):
    probabilities: Array
    error: float
    is_exact: bool  # whether each probability is accurate relative to itself


def finite_row(Q: Array | scipy.sparse.csr_array) -> FiniteRow:
    """The diagonal of Q is not read."""
    n, is_array = Q.shape[0], isinstance(Q, np.ndarray)
    error = 8 * EPS * n**0.5
    if n <= _SMALL or (is_array and np.count_nonzero(Q) > n * n / 20):
        return FiniteRow(
            stationary_row(Q if isinstance(Q, np.ndarray) else Q.toarray()), error, True
        )
    Q = scipy.sparse.csr_array(Q)
    order, width = banded_order(Q)
    Q, x, fits = Q[order][:, order], np.empty(n), fits_dense(n, width + 1)
    if width <= _NARROW and fits_dense(n, 8 * width) and (row := narrow_row(Q, width)) is not None:
        x[order] = row
        return FiniteRow(x, error, True)
    if 2 * n * width**2 > _MAX_FLOPS or not fits:
        x[order], change = _iterated(Q)
        if change <= 1e-12 or (change <= 1e-9 and not fits):
            return FiniteRow(x, error + change, False)
        if not fits:
            raise ConvergenceError(
                f"the iteration for {n} states stays at an error of {change:.0e}, and elimination "
                f"needs {n * width} entries; raise cqt.options(max_dense_size=...)"
            )
    x[order] = stationary_row(Q, width)
    return FiniteRow(x, error, True)


def _iterated(Q: scipy.sparse.csr_array) -> tuple[Array, float]:
    """BiCGSTAB with symmetric Gauss–Seidel, from two starts; and how far the results differ.

    The unknowns are the flows out of the states, whose equations are all of one scale.
    """
    n, linalg = Q.shape[0], scipy.sparse.linalg
    Q = Q - scipy.sparse.diags_array(Q.diagonal())
    exits = Q.sum(axis=1)
    A = (scipy.sparse.eye_array(n) - Q.T / exits).tocsr()
    lower, upper = (
        linalg.splu(part(A, format="csc"), "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)
        for part in (scipy.sparse.tril, scipy.sparse.triu)
    )
    sweeps = linalg.LinearOperator((n, n), lambda r: upper.solve(lower.solve(r)), dtype=float)
    results = []
    for flows in (np.ones(n), np.abs(gaussian(n, 1)[:, 0]) * np.linspace(0.1, 2, n)):
        for _ in range(20):  # plain sweeps keep the flows positive while they find their place
            flows = flows - sweeps @ (A @ flows)
        size = np.inf
        for _ in steps(12, "iterating", open_ended=True):
            flows /= flows.sum()
            rest = A @ flows
            before, size = size, np.abs(rest).sum()
            if not size > 8 * EPS or before / 10 < size < 1e-13:
                break
            flows -= size * linalg.bicgstab(A, rest / size, rtol=1e-7, maxiter=300, M=sweeps)[0]
        results.append(flows / exits / (flows / exits).sum())
    return results[0], float(np.nan_to_num(np.abs(results[0] - results[1]).sum(), nan=1.0))
