"""Models whose likely states are listed, beside a plain sparse truncation."""

import functools
import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cqt.markov import Model

from listed_models import MODELS, Statement
from timing import Bench, heading, once, process_megabytes, row, yardstick

RTOL = 1e-6
# The truncation gives up after so many yardsticks.
PATIENCE = 300


def _means(statement: Statement, rtol: float | None) -> np.ndarray:
    pi = Model(*statement).stationary(rtol=rtol)
    return np.array([pi.mean(name) for name in statement.unbounded])


def truncated(statement: Statement, places: list[int], exact: np.ndarray, seconds: float) -> int:
    """Bound the sum of the queues, and raise the bound until the means are right.

    It is told the exact means, so it spends nothing on checks. Returns its states, or 0.
    """
    index, states, waiting = {statement.start: 0}, [statement.start], [0]
    entries, x, end = [], np.ones(1), time.perf_counter() + seconds
    for bound in (8 * 1.25**k for k in range(40)):
        pending, waiting = waiting, []
        for i in pending:
            if time.perf_counter() > end:
                return 0
            if sum([states[i][k] for k in places]) > bound:
                waiting.append(i)
                continue
            for target, rate in statement.transitions(*states[i]):
                if rate and target not in index:
                    index[target] = len(states)
                    pending.append(len(states))
                    states.append(target)
                if rate:
                    entries.append((i, index[target], rate))
        source, target, rates = np.array(entries).T
        kept = np.setdiff1d(np.arange(len(states)), waiting)
        R = scipy.sparse.csr_array((rates, (source, target)), shape=(len(states),) * 2)
        x = np.pad(x, (0, len(states) - len(x)))
        x[kept] = _stationary(R[kept][:, kept], x[kept], len(places) < 2)
        if np.abs(x @ np.array(states, float)[:, places] / exact - 1).max() < RTOL:
            return len(kept)
    return 0


def _stationary(R: scipy.sparse.csr_array, guess: np.ndarray, is_direct: bool) -> np.ndarray:
    """By SuperLU in the plane, and otherwise by BiCGSTAB with Gauss–Seidel sweeps."""
    pin = np.eye(1, len(guess), guess.argmax())[0]
    A = (scipy.sparse.diags_array(R.sum(axis=1) + pin) - R).T.tocsc()
    if is_direct:
        x = scipy.sparse.linalg.spsolve(A, pin)
    else:
        sweep = scipy.sparse.linalg.splu(scipy.sparse.tril(A, format="csc"), "NATURAL", 0)
        M = scipy.sparse.linalg.LinearOperator(A.shape, sweep.solve, dtype=float)
        x = scipy.sparse.linalg.bicgstab(
            A, pin, guess / guess.max(), rtol=1e-10, maxiter=1000, M=M
        )[0]
    return x / x.sum()


def listed(bench: Bench) -> None:
    title = "Models that are listed, in yardsticks"
    heading(title, "model", f"`rtol={RTOL}`", "default", "truncation", "its states")
    for name, statement in list(MODELS.items())[: 1 if bench.quick else None]:
        unit = bench.seconds(yardstick)[0]
        ours = bench.seconds(functools.partial(_means, statement, RTOL))[0]
        finer, exact = once(functools.partial(_means, statement, 1e-7 if bench.quick else None))
        places = [Model(*statement).transient(0).axes.index(x) for x in statement.unbounded]
        seconds = 0 if bench.quick else PATIENCE * unit
        theirs, states = once(functools.partial(truncated, statement, places, exact, seconds))
        rival = (theirs / unit, states) if states else (f"over {PATIENCE}", "")
        row(name, ours / unit, finer / unit, *rival)
    print(f"\nThe process has peaked at {process_megabytes()}, the truncations included.")
