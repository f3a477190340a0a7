"""The stationary row of an irreducible chain with finitely many states."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from cqt._errors import ConvergenceError
from cqt._generators.elimination import banded_order, stationary_row
from cqt._generators.multilevel import is_flat, iterated_row
from cqt._generators.narrow import narrow_row
from cqt._options import fits_dense
from cqt._types import EPS, Array

# Up to this many states, looking for a band costs more than it saves.
_SMALL = 200
# Up to this width of the band, the calls of panels would cost more than their arithmetic.
_NARROW = 12
# Elimination takes 2 n w² operations in a band of width w. Past this, an iteration is tried first.
MAX_FLOPS = 6e10
# In the plane, sparse factors beat a band from this width on.
_WIDE = 200
# An iteration keeps a probability accurate relative to itself at least down to this.
FLOOR = 1e-20
# With sparse factors of the whole chain, it does down to this.
_TINY = 1e-280


class FiniteRow(NamedTuple):
    probabilities: Array
    error: float
    is_exact: bool  # whether each probability is accurate relative to itself


def finite_row(
    Q: Array | scipy.sparse.csr_array,
    guess: Array | None = None,
    rtol: float = 1e-12,
    flops: float = MAX_FLOPS,
    floor: float | None = None,
) -> FiniteRow:
    """The diagonal of Q is not read. Past so many `flops`, an iteration is tried first.

    It aims at `rtol`, in each state whose share of the flow is over `floor`. Without one, the
    chain is the whole model, and each probability counts.
    """
    n, is_array = Q.shape[0], isinstance(Q, np.ndarray)
    error = 8 * EPS * n**0.5
    if n <= _SMALL or (is_array and np.count_nonzero(Q) > n * n / 20):
        return FiniteRow(
            stationary_row(Q if isinstance(Q, np.ndarray) else Q.toarray()), error, True
        )
    Q = scipy.sparse.csr_array(Q)
    order, width = banded_order(Q)
    x, fits = np.empty(n), fits_dense(n, width + 1)
    is_sharp = floor is None and width > _WIDE and is_flat(Q)
    if is_sharp or (width > _NARROW and (2 * n * width**2 > flops or not fits)):
        moves, least = Q - scipy.sparse.diags_array(Q.diagonal()), _TINY if is_sharp else FLOOR
        x, change = iterated_row(moves, guess, rtol, floor or least, whole=floor is None)
        if is_sharp and change <= rtol:
            return FiniteRow(x, error + change, True)
        is_too_dear = not fits or 2 * n * width**2 > 5 * MAX_FLOPS
        if change <= max(rtol, 1e-10) * (100 if is_too_dear else 1):
            return FiniteRow(x, error + change, False)
        if not fits:
            raise ConvergenceError(
                f"the iteration for {n} states stays at an error of {change:.0e}, and elimination "
                f"needs {n * width} entries; raise cqt.options(max_dense_size=...)"
            )
    Q = Q[order][:, order]
    if width <= _NARROW and fits_dense(n, 8 * width) and (row := narrow_row(Q, width)) is not None:
        x[order] = row
        return FiniteRow(x, error, True)
    x[order] = stationary_row(Q, width)
    return FiniteRow(x, error, True)


def imbalance(x: Array, rates: Array | scipy.sparse.csr_array) -> float:
    """``Σ |inflow - outflow| / Σ (inflow + outflow)`` over all states."""
    exits = rates.sum(axis=1)
    return float(np.abs(x @ rates - x * exits).sum() / (2 * x @ exits or 1))
