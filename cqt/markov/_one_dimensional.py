"""Chains on 0, 1, 2, ... whose generator or transition matrix is one matrix."""

import contextlib
import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._equations.generators import NEGLIGIBLE, flipped, mean_step, null_row, reset_rate
from cqt._errors import QTError, SingularError, UnstableModelError
from cqt._functions.exponential import expm
from cqt._inputs import as_real, as_vector
from cqt._kernels.arrays import padded_sum, resized, without_tail
from cqt._matrix.blocks import as_blocks, identity_like, size
from cqt._matrix.parts import require_square
from cqt._matrix.qt import QT
from cqt._matrix.rows import corner_extent
from cqt._options import check_dense_size, current, options
from cqt._residuals import check_residual
from cqt._types import Array
from cqt.markov._levels import row_times
from cqt.markov._stability import growth
from cqt.markov._stationary import imbalance
from cqt.markov._validation import require_nonnegative, require_one_class, require_real, row_total

# Jumps per stage of a transient solution, before it looks whether the chain has settled.
_FIRST_STAGE = 20_000


def _checked(P: Any) -> tuple[QT, int]:
    """The matrix, and whether its rows sum to 0 or 1."""
    (M,) = as_blocks(P=P)
    if not isinstance(M, QT):
        M = QT([0], [0], M, shape=M.shape)
    require_square(M._parts, "a Markov chain")
    require_real({"P": M})
    total = row_total([M], "P")
    require_nonnegative(M, "P", size(M), has_diagonal=not total)
    return M, total


def _probabilities(x: Array, states: float) -> Array:
    x = np.maximum(x, 0)
    return resized(x, int(states)) if states < math.inf else without_tail(x, current().tol / 10)


def stationary(P: QT | ArrayLike) -> Array:
    """The stationary distribution of the chain with generator or transition matrix `P`.

    For infinitely many states, the array ends where the rest is under the tolerance.

    Raises
    ------
    UnstableModelError
        If the mean step far from 0 is not negative.

    Examples
    --------
    >>> import cqt
    >>> cqt.markov.stationary(cqt.gallery.mm1(arrival=1, service=2))[:3].round(12)
    array([0.5  , 0.25 , 0.125])
    """
    M, total = _checked(P)
    Q, n = M - total * identity_like(M), M.shape[0]
    _require_irreducible(M, reverse=False)
    if 1000 < n < math.inf:
        _require_irreducible(flipped(M), reverse=True)
    small = NEGLIGIBLE * size(Q)
    if n == math.inf and reset_rate(Q) <= small:
        unit = "step" if total else "unit of time"
        if reason := growth("the queue", mean_step(Q.symbol), small, unit):
            raise UnstableModelError(f"the model is unstable: {reason}")
    try:
        x = null_row(Q)
    except SingularError as error:
        raise SingularError(f"the chain is reducible, or too close to it: {error}") from error
    imbalance([[(x, Q)]])
    return _probabilities(x, n)


def _require_irreducible(M: QT, reverse: bool) -> None:
    n, jump = M.shape[0], max(M._parts.bandwidths)
    core = n if n <= 1000 else max(corner_extent(M._parts)) + jump + 2
    count = min(core + 2 * jump + 8, n)
    if count <= 3000:  # a larger search is left to the condition check of the solver
        states = np.arange(count)
        edges = M[:count, :count] > NEGLIGIBLE * M._parts.correction_norm()
        require_one_class(edges, n - 1 - states if reverse else states, states < core)


def transient(P: QT | ArrayLike, initial: int | ArrayLike, t: float) -> Array:
    """The distribution at time `t` of the chain with generator or transition matrix `P`.

    Parameters
    ----------
    initial
        The starting state, or the starting probabilities followed by zeros.
    t
        The time; for a transition matrix, a whole number of steps.

    Examples
    --------
    >>> import cqt
    >>> cqt.markov.transient(cqt.gallery.mm1(), 0, 10)[:2].round(6)
    array([0.36029 , 0.237...])
    """
    M, total = _checked(P)
    x, t = _initial(initial, M.shape[0]), as_real(t, "t")
    if t < 0 or (total and t != int(t)):
        raise ValueError(f"t must be {'a whole number of steps, ' * total}at least 0; got {t}")
    stage, settled = _FIRST_STAGE if total else _FIRST_STAGE / (size(M) or 1), None
    if t > 4 * stage:
        with contextlib.suppress(QTError, ValueError):
            settled = stationary(M)
    if settled is None:
        stage = t
    elapsed = 0.0
    # The stages double, so there are at most a thousand or so.
    while elapsed < t:
        stage = min(max(stage, elapsed), t - elapsed)
        with options(max(current().tol / 100, 1e-16)):
            x = row_times(x, M ** int(stage) if total else expm(stage * M))
        elapsed = t if stage == t - elapsed else elapsed + stage
        check_residual(abs(x.sum() - 1), "the total probability", max(elapsed * size(M) / 100, 1))
        x = x / x.sum()
        # No later distribution is further from the stationary one.
        if settled is not None and np.abs(padded_sum(x, -settled)).sum() < 1000 * current().tol:
            return settled
    return _probabilities(x, M.shape[0])


def _initial(initial: Any, states: float) -> Array:
    if isinstance(initial, numbers.Integral):
        state = int(initial)
        if not 0 <= state < states:
            raise ValueError(f"the initial state {state} is not one of the {states} states")
        check_dense_size(state + 1, 1, "the initial distribution")
        return np.eye(1, state + 1, state)[0]
    x = as_vector(initial, "initial")
    require_real({"initial": x})
    if len(x) > states:
        raise ValueError(f"initial has {len(x)} entries, but the chain has {states} states")
    if x.min() < 0:
        raise ValueError(f"initial[{x.argmin()}] is {x.min():g}, but must be a probability")
    if abs(x.sum() - 1) > 1e-11:
        raise ValueError(f"initial sums to {x.sum():.15g}, but must sum to 1")
    return x / x.sum()
