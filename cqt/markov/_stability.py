"""Positive recurrence, decided from mean drifts before any iteration.

The criterion for the quarter plane is that of Fayolle, Malyshev and Menshikov: along each axis
that the interior drift pulls the chain towards, the chain must drift back to the origin.
"""

import math

import numpy as np

from cqt._equations.drift import interior_drift, level_drift
from cqt._equations.generators import mean_step, reset_rate
from cqt._errors import ConvergenceError
from cqt.markov._chain import Chain


def growth(queue: str, drift: float, small: float, unit: str) -> str | None:
    """What a drift that is not negative means for a queue."""
    if drift < -small:
        return None
    if drift <= small:
        return f"{queue} has a mean drift of 0, so it is critically loaded and never settles"
    return f"{queue} grows without bound, with a mean drift of {drift:+.6g} per {unit}"


def instability(chain: Chain, names: tuple[str, str], unit: str) -> str | None:
    """Why the chain has no stationary distribution, or None if it has one."""
    down, local, up, small = chain.down, chain.local, chain.up, chain.small
    if chain.phases < math.inf:
        return growth(names[0], level_drift(down, local, up), small, unit)
    level = interior_drift(down, up)
    phase = mean_step(down.symbol + local.symbol + up.symbol)
    resets = sum(map(reset_rate, (down, local, up))) > small
    drifts: list[float | None] = [None, None]
    if resets or phase < -small:
        drifts[0] = level_drift(down, local, up)
    if resets or level < -small:
        drifts[1] = _phase_drift(chain, resets)
    elif drifts[0] is None:
        if max(level, phase) <= small:
            return _without_drift(chain)
        drifts = [level if level > small else None, phase if phase > small else None]
    pairs = zip(names, drifts, strict=True)
    reasons = [growth(name, drift, small, unit) for name, drift in pairs if drift is not None]
    return ", and ".join(reason for reason in reasons if reason) or None


def _without_drift(chain: Chain) -> str | None:
    """With no drift inside, the walk is a reflected Brownian motion in a wedge, seen from afar.

    It is positive recurrent if the two reflections lean towards the corner by more than twice the
    angle of the wedge (Aspandiiarov, Iasnogorodski and Menshikov).
    """
    problem = "both interior drifts are zero"
    if chain.swapped() and chain.boundary_down == chain.down:
        # rates[k, j] is for the step (k - 1, j - 1).
        inside, wall = (np.array([X[i, :3] for X in chain[:3]]) for i in (1, 0))
        floor = np.array([X[1, :3] for X in (chain.boundary, chain.boundary_up)])
        step = np.array([-1, 0, 1])
        xx, yy, xy = (
            inside.sum(axis=1) @ step**2,
            inside.sum(axis=0) @ step**2,
            step @ inside @ step,
        )
        # For each side, the mean step along it and away from it.
        sides = (
            (step @ wall.sum(axis=1), wall[:, 1].sum()),
            (floor.sum(axis=0) @ step, floor[1].sum()),
        )
        if xx * yy - xy**2 > 1e-9 * xx * yy and min(away for _, away in sides) > chain.small:
            root, wedge = math.sqrt(xx * yy - xy**2), math.acos(-xy / math.sqrt(xx * yy))
            pairs = zip(sides, (yy, xx), strict=True)
            lean = sum(math.atan2(away * xy - along * v, away * root) for (along, away), v in pairs)
            if lean > 2 * wedge + 1e-9:
                return None
            if lean < 2 * wedge - 1e-9:
                return f"{problem}, so both queues are critically loaded and never settle"
    raise ConvergenceError(
        f"{problem}: the drifts cannot decide whether the chain is stable, and its G is not "
        "quasi-Toeplitz along either axis"
    )


def _phase_drift(chain: Chain, resets: bool) -> float | None:
    """The mean change of phase at far phases, where the level is a birth-death chain.

    None if resets bring the phase back anyway.
    """
    if chain.boundary.shape[0] < math.inf:
        return None
    leave = chain.boundary_up.symbol._at_one().real
    if sum(map(reset_rate, (chain.boundary, chain.boundary_up))) > chain.small:
        return None
    at_zero = mean_step(chain.boundary.symbol + chain.boundary_up.symbol)
    if leave <= chain.small:
        return at_zero
    if resets or reset_rate(chain.boundary_down) > chain.small:
        return None
    down, up = chain.down.symbol._at_one().real, chain.up.symbol._at_one().real
    # The times spent at level 1 and above it, per unit of time at level 0.
    first = leave / down
    higher = first * up / (down - up)
    rest = mean_step(chain.local.symbol + chain.up.symbol)
    at_one, above = (rest + mean_step(X.symbol) for X in (chain.boundary_down, chain.down))
    return (at_zero + first * at_one + higher * above) / (1 + first + higher)
