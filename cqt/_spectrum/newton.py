"""Newton's method for the nonlinear eigenproblem, from many starting points at once."""

from typing import Any

import numpy as np

from cqt._spectrum.closure import Closure
from cqt._spectrum.problem import Problem
from cqt._types import EPS, Array

_MAX_STEPS = 30
_BATCH_ENTRIES = 2**22


def local_scale(values: Any) -> Any:
    """What errors in an eigenvalue are measured against: itself or the symbol, never the corner."""
    return np.maximum(np.abs(values), 1)


def converge(problem: Problem | Closure, starts: Array) -> Array:
    """The eigenvalue that each start leads to, or NaN."""
    limits = np.full(len(starts), np.nan, complex)
    if problem.rank == 0:
        return limits
    count = len(starts) * problem.entries // _BATCH_ENTRIES + 1
    for batch in np.array_split(np.arange(len(starts)), count):
        with np.errstate(all="ignore"):
            windings, u, l, gaps = problem.factors(starts[batch])
            nudges = np.minimum(gaps / 20, 1e-9 * local_scale(starts[batch])) * (1j - 0.3)
            for winding in np.unique(windings[windings <= 0]).tolist():
                chosen = windings == winding
                M = problem.matrices(u[chosen], l[chosen], -winding)
                k = batch[chosen]
                limits[k] = _secant(problem, starts[k], nudges[chosen], M, winding)
    return limits


def _secant(
    problem: Problem | Closure, values: Array, step: Array, M: Array, winding: int
) -> Array:
    """Solve the linear problem M + step · slope at each point, with the slope from the last two.

    M is analytic only where the winding number stays the same, so a step that leaves is cut.
    """
    limits = np.full(len(values), np.nan, complex)
    active, strikes = np.arange(len(values)), np.zeros(len(values), int)
    for count in range(_MAX_STEPS):
        if not len(active):
            break
        trial = values + step
        windings, u, l, gaps = problem.factors(trial)
        stays = np.flatnonzero(windings == winding)
        fresh = problem.matrices(u[stays], l[stays], -winding)
        slope = (fresh - M[stays]) / (trial - values)[stays, None, None]
        previous = np.abs(step)
        step, strikes = step / 3, strikes + (windings != winding)
        step[stays] = _linear_step(fresh, slope)
        values[stays], M[stays] = trial[stays], fresh
        # The slope is mostly rounding once two points nearly coincide, so stop before that.
        unit = local_scale(values)
        done = (np.abs(step) <= EPS * unit + 1e-6 * previous) & (previous < 1e-8 * unit)
        # At a defective eigenvalue, the steps level off at the root of the rounding errors.
        done |= (np.abs(step) < 1e-6 * unit) & (count == _MAX_STEPS - 1)
        # Steps that are not small beside the gap only creep up to the curve.
        done &= (windings == winding) & (np.abs(step) < gaps / 100) & (gaps > 200 * EPS)
        limits[active[done]] = (values + step)[done]
        keep = ~done & (np.abs(values + step) < problem.bound) & (strikes < 6)
        active, values, M, step, strikes = (X[keep] for X in (active, values, M, step, strikes))
    return limits


def _linear_step(M: Array, slope: Array) -> Array:
    """The least μ for which M + μ slope loses rank, in the least-squares sense."""
    step = np.full(len(M), np.nan, complex)
    good = np.isfinite(M).all(axis=(1, 2)) & np.isfinite(slope).all(axis=(1, 2))
    W, sizes, Zh = np.linalg.svd(M[good], full_matrices=False)
    sizes = np.maximum(sizes, EPS**2)
    ratio = W.conj().transpose(0, 2, 1) @ slope[good] @ Zh.conj().transpose(0, 2, 1)
    inverse_steps = np.linalg.eigvals(ratio / sizes[:, :, None])
    largest = np.take_along_axis(inverse_steps, np.abs(inverse_steps).argmax(axis=1)[:, None], 1)
    step[good] = -1 / largest[:, 0]
    return step
