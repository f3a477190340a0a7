"""What a user would write instead, in twenty lines. Each is told a size that is just enough."""

import itertools

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from job_models import half_hours, site_energies

import cqt

from listed_models import Statement


def decimation(cell: np.ndarray, hopping: np.ndarray, z: complex) -> np.ndarray:
    """The surface Green's function, after López Sancho, López Sancho and Rubio."""
    bulk = z * np.eye(len(cell)) - cell
    surface, forth, back = bulk.copy(), hopping + 0j, hopping.T + 0j
    while np.abs(forth).max() > 1e-14:
        g = np.linalg.inv(bulk)
        out, home = forth @ g, back @ g
        surface = surface - out @ back
        bulk = bulk - out @ back - home @ forth
        forth, back = out @ forth, home @ back
    return np.linalg.inv(surface)


def wilson(a: cqt.Symbol, size: int = 2048) -> np.ndarray:
    """The coefficients of the spectral factor, by Newton's iteration on a grid."""
    line = np.zeros((size, *a[0].shape))
    line[np.arange(a.lowest, a.highest + 1)] = a.coefficients
    S = np.fft.rfft(line, axis=0)
    factor = np.linalg.cholesky(a[0]) + 0 * S
    for _ in range(50):
        inverse = np.linalg.inv(factor)
        rest = inverse @ S @ inverse.conj().swapaxes(1, 2) - np.eye(len(a[0]))
        if np.abs(rest).max() < 1e-10:
            break
        step = np.fft.irfft(rest, size, axis=0)
        step[0], step[size // 2 :] = step[0] / 2, 0
        factor = factor + factor @ np.fft.rfft(step, axis=0)
    return np.fft.irfft(factor, size, axis=0)[: a.highest + 1]


def bound_states(count: int) -> np.ndarray:
    diagonal = np.pad(site_energies(count), (0, 1000))
    values = scipy.linalg.eigh_tridiagonal(diagonal, -np.ones(len(diagonal) - 1))[0]
    return values[np.abs(values) > 2]


def dense_day(periods: int, size: int = 280) -> float:
    """The mean number who wait at its end."""
    n, p = np.arange(size), np.eye(size)[0]
    for rate, agents in half_hours(periods):
        waiting = np.maximum(n - agents, 0)
        Q = rate * np.eye(size, k=1) + np.diag(((n - waiting) / 4 + waiting / 2)[1:], -1)
        step = scipy.linalg.expm(3 * (Q - np.diag(Q.sum(axis=1))))
        for _ in range(10):
            p = p @ step
    return float(p @ waiting)


def on_a_box(statement: Statement, *sides: int) -> np.ndarray:
    """The means, by SuperLU on the states of a box that the start leads to."""
    index, states, entries = {statement.start: 0}, [statement.start], []
    for i, state in enumerate(states):
        for target, rate in statement.transitions(*state):
            if rate and all(itertools.starmap(int.__lt__, zip(target, sides, strict=True))):
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries.append((index[target], i, rate))
    target, source, rates = np.array(entries).T
    R = scipy.sparse.csc_array((rates, (target.astype(int), source.astype(int))))
    pin = np.eye(1, len(states))[0]
    x = scipy.sparse.linalg.spsolve(scipy.sparse.diags_array(R.sum(axis=0) + pin) - R, pin)
    return x @ np.array(states) / x.sum()
