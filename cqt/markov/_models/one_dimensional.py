"""Chains on 0, 1, 2, ... whose generator or transition matrix is one matrix."""

import contextlib
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cqt._errors import QTError, SingularError
from cqt._functions.exponential import expm
from cqt._generators.elimination import closed_classes
from cqt._generators.finite import finite_row, imbalance
from cqt._generators.rows import ZERO_RATE, mean_step, null_row, reset_rate
from cqt._inputs import as_array, as_real, as_vector
from cqt._kernels.arrays import padded_sum, resized, without_tail
from cqt._labels import aligned, by_label, is_frame, is_series, place_of, states_of
from cqt._matrix.block_queries import extent, positive_runs, row_times
from cqt._matrix.blocks import as_blocks, identity_like, size
from cqt._matrix.qt import QT
from cqt._options import check_dense_size, current, fits_dense, options
from cqt._residuals import check_residual
from cqt._types import Array, quiet_underflow
from cqt.markov._figures.grid_backend import stationary_of
from cqt.markov._form.blocks import entries, is_narrow, phase_moves
from cqt.markov._form.chain import Chain
from cqt.markov._form.graph import reducible
from cqt.markov._form.layout import Queue
from cqt.markov._models.interleaving import interleaved
from cqt.markov._models.validation import (
    Rounding,
    repaired,
    require_nonnegative,
    require_real,
    row_total,
)
from cqt.markov._solving.acceptance import accepted
from cqt.markov._solving.problem import Candidate, Evidence, Problem, Series
from cqt.markov._solving.solution import TensorSolution
from cqt.markov._solving.stability import examined
from cqt.markov._solving.verdict import Wording, growth

# Jumps per stage of a transient solution, before it looks whether the chain has settled.
_FIRST_STAGE = 20_000
# Up to this many states, a finite QT of any band is eliminated as an array.
_DENSE_STATES = 3000


def _checked(P: Any, normalize: bool) -> tuple[Any, int]:
    """The matrix, a `QT` or an array, and whether its rows sum to 0 or 1."""
    P = aligned({"P": P})["P"]
    (M,) = as_blocks(P=P)
    if M.shape[0] != M.shape[1]:
        raise ValueError(f"a Markov chain needs a square matrix, got shape {M.shape}")
    require_real({"P": M})
    rounding = Rounding.of([P], normalize)
    total = row_total([M], 0, "P", rounding)
    require_nonnegative(M, "P", size(M), has_diagonal=not total)
    return repaired([M], 0, [0], total)[0] if rounding.repairs else M, total


def finite_rates(P: Any) -> scipy.sparse.csr_array:
    """Those between different states. The matrix may also be sparse."""
    M = _checked_sparse(P) if scipy.sparse.issparse(P) else _checked(P, False)[0]
    if M.shape[0] == math.inf:
        raise ValueError(
            "P must be finite; for infinitely many states, use passage_time of a Model"
        )
    if isinstance(M, QT):
        M = _sparse(M) if M.shape[0] > _DENSE_STATES and is_narrow(M) else entries(M)
    R = scipy.sparse.coo_array(M)
    kept = (R.row != R.col) & (R.data > 0)
    return scipy.sparse.csr_array((R.data[kept] * 1.0, (R.row[kept], R.col[kept])), shape=R.shape)


def _checked_sparse(P: Any) -> scipy.sparse.coo_array:
    M = scipy.sparse.coo_array(P, copy=True)
    if M.ndim != 2 or M.shape[0] != M.shape[1]:
        raise ValueError(f"a Markov chain needs a square matrix, got shape {M.shape}")
    M.sum_duplicates()
    require_real({"P": M})
    as_array(M.data, "P")
    sums, scales = M.sum(axis=1), abs(M).sum(axis=1)
    total = int(abs(np.median(sums) - 1) < 0.5)
    if (wrong := np.abs(sums - total) > Rounding.of([M], False).precision * scales.max()).any():
        raise ValueError(
            f"row {wrong.argmax()} of P sums to {sums[wrong][0]:.15g}, but all rows must sum to 0 "
            "(for rates) or to 1 (for probabilities)"
        )
    if (wrong := (M.data < -ZERO_RATE * scales.max()) & ((M.row != M.col) | bool(total))).any():
        i, j, value = M.row[wrong][0], M.col[wrong][0], M.data[wrong][0]
        raise ValueError(
            f"P[{i}, {j}] is {value:.6g}, but a rate or probability cannot be negative"
        )
    return M


def _probabilities(x: Array, states: float) -> Array:
    x = np.maximum(x, 0)
    return resized(x, int(states)) if states < math.inf else without_tail(x, current().tol / 10)


@quiet_underflow
def stationary(P: QT | ArrayLike, *, normalize: bool = False) -> Array:
    """The stationary distribution of a chain that is given as one matrix.

    For infinitely many states, the array ends where the rest is under the tolerance. Nothing is
    subtracted, so each probability is accurate relative to itself.

    Parameters
    ----------
    P
        A generator or a transition matrix: a `QT`, an array or a pandas frame. The columns of a
        frame are matched to its rows by their labels, and the result is in the order of the rows.
    normalize
        Whether to repair rows that were rounded for print, as `QBD` does.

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
    return _stationary(*_checked(P, normalize))


def _stationary(M: QT | Array, total: int) -> Array:
    n, wording = M.shape[0], Wording(["the queue"], "step" if total else "unit of time")
    if not isinstance(M, QT) or n <= _DENSE_STATES:
        return _finite(entries(M))
    if is_narrow(M) and n == math.inf:
        m = M.block_size
        chain = Chain.of([((move,), rate) for move, rate in phase_moves(M)], 1, m)
        verdict = examined(chain, np.zeros((1, 2), int), wording, lambda x: m * x[0] + x[1])
        verdict.require()
        pi = stationary_of(Problem(verdict.stable), [Queue("queue", 0)])
        return interleaved(pi, m).marginal(pi.layout[0])
    if is_narrow(M) and fits_dense(n, 8 * (extent(M)[1] + 8)):
        return _finite(_sparse(M))
    return _probabilities(_in_qt_arithmetic(M - total * identity_like(M), wording), n)


def _sparse(M: QT) -> scipy.sparse.csr_array:
    m, parts = M.block_size, [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for start, stop, place, _, block in positive_runs(M):
        (i, j), firsts = np.nonzero(block), m * np.arange(start, stop)[:, None]
        parts.append((block[i, j] + 0 * firsts, firsts + i, firsts + m * place + j))
    values, rows, columns = (np.concatenate(x, axis=None) for x in zip(*parts, strict=True))
    return scipy.sparse.coo_array((values, (rows, columns)), shape=M.shape).tocsr()


def _finite(rates: Array | scipy.sparse.csr_array) -> Array:
    members, *more = sorted(closed_classes(rates > 0), key=min)
    if more:
        raise reducible(members[0], more[0][0])
    x = np.zeros(rates.shape[0])
    series = _finite_candidates(rates[members][:, members])
    x[members] = accepted("elimination", series, None).candidate.solution.moments
    return x


def _finite_candidates(rates: Array | scipy.sparse.csr_array) -> Series:
    x, error, _ = finite_row(rates)
    residual = imbalance(x, rates)
    evidence = [Evidence(error + residual, lambda: residual)]
    yield Candidate(TensorSolution(np.maximum(x, 0), []), math.inf, evidence)


def _in_qt_arithmetic(Q: QT, wording: Wording) -> Array:
    """For a band or a corner too wide to be listed."""
    small = ZERO_RATE * size(Q)
    if Q.shape[0] == math.inf and reset_rate(Q) <= small:
        growth(wording.queues[0], mean_step(Q.symbol), small, wording.unit).require()
    try:
        x = null_row(Q)
    except SingularError as error:
        raise SingularError(f"the chain is reducible, or too close to it: {error}") from error
    check_residual(np.abs(row_times(x, Q)).sum() / size(Q), "the stationary row", 10)
    return x


@quiet_underflow
def transient(
    P: QT | ArrayLike, initial: int | ArrayLike, t: float, *, normalize: bool = False
) -> Array:
    """The distribution at time `t` of the chain with generator or transition matrix `P`.

    Parameters
    ----------
    P
        A generator or a transition matrix: a `QT`, an array or a pandas frame.
    initial
        The starting state, or the starting probabilities: in order and followed by zeros, or as a
        series or a mapping. The states of a pandas frame go by its labels.
    t
        The time; for a transition matrix, a whole number of steps.
    normalize
        Whether to repair rows that were rounded for print, as `QBD` does.

    Examples
    --------
    >>> import cqt
    >>> cqt.markov.transient(cqt.gallery.mm1(), 0, 10)[:2].round(6)
    array([0.36029 , 0.237...])
    """
    given, total = _checked(P, normalize)
    M = given if isinstance(given, QT) else QT([0], [0], given, shape=given.shape)
    x, t = _initial(_unlabelled(initial, P, M.shape[0]), M.shape[0], normalize), as_real(t, "t")
    if t < 0 or (total and t != int(t)):
        raise ValueError(f"t must be {'a whole number of steps, ' * total}at least 0; got {t}")
    stage, settled = _FIRST_STAGE if total else _FIRST_STAGE / (size(M) or 1), None
    if t > 4 * stage:
        with contextlib.suppress(QTError, ValueError):
            settled = _stationary(given, total)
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


def _unlabelled(initial: Any, P: Any, size: float) -> Any:
    """A label becomes its row's number, and a series or a mapping a vector in the rows' order."""
    if is_frame(P):
        states = states_of(P, len(P), "P")
        return by_label(place_of(initial, states, "initial"), [states], "initial", 0.0)
    if not (is_series(initial) or isinstance(initial, Mapping)):
        return initial
    # The states of a plain matrix are labelled by their numbers.
    whole = [int(x) for x in dict(initial) if isinstance(x, numbers.Integral)]
    count = int(min(max(whole, default=-1) + 1, size))
    check_dense_size(count, 1, "the initial distribution")
    return by_label(initial, [range(count)], "initial", 0.0)


def _initial(initial: Any, states: float, normalize: bool) -> Array:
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
    if abs(x.sum() - 1) > (
        0.01 if normalize else max(Rounding.of([initial], False).precision, 1e-11)
    ):
        raise ValueError(f"initial sums to {x.sum():.15g}, but must sum to 1")
    return x / x.sum()
