"""The drift criterion for a QBD whose QT blocks are too wide, or too long, for a table."""

import math

from cqt._errors import ConvergenceError, SizeLimitError
from cqt._generators.drift import interior_drift, level_drift
from cqt._generators.rows import mean_step, reset_rate
from cqt._matrix.qt import QT
from cqt.markov._form.blocks import Blocks
from cqt.markov._solving.verdict import Verdict, Wording, growth


def block_verdict(blocks: Blocks[QT], wording: Wording) -> Verdict:
    names, unit = wording
    down, local, up, small = blocks.down, blocks.local, blocks.up, blocks.small
    if blocks.phases < math.inf:
        return growth(names[0], level_drift(down, local, up), small, unit)
    if local.block_size > 1:
        raise SizeLimitError("the bands or corners of these block matrices are too wide for a QBD")
    level = interior_drift(down, local, up)
    phase = mean_step(down.symbol + local.symbol + up.symbol)
    resets = sum(map(reset_rate, (down, local, up))) > small
    drifts: list[float | None] = [None, None]
    if resets or phase < -small:
        drifts[0] = level_drift(down, local, up)
    if resets or level < -small:
        drifts[1] = _phase_drift(blocks, resets)
    elif drifts[0] is None:
        if max(level, phase) <= small:
            raise ConvergenceError(
                "both interior drifts are zero: the drifts cannot decide whether it is stable"
            )
        drifts = [level if level > small else None, phase if phase > small else None]
    pairs = zip(names, drifts, strict=True)
    reasons = [growth(name, drift, small, unit) for name, drift in pairs if drift is not None]
    return Verdict.joined(reasons)


def _phase_drift(blocks: Blocks[QT], resets: bool) -> float | None:
    """The mean change of phase at far phases, where the level is a birth-death chain.

    None if resets bring the phase back anyway.
    """
    if blocks.boundary.shape[0] < math.inf:
        return None
    leave = blocks.boundary_up.symbol._at_one().real
    if sum(map(reset_rate, (blocks.boundary, blocks.boundary_up))) > blocks.small:
        return None
    at_zero = mean_step(blocks.boundary.symbol + blocks.boundary_up.symbol)
    if leave <= blocks.small:
        return at_zero
    if resets or reset_rate(blocks.boundary_down) > blocks.small:
        return None
    down, up = blocks.down.symbol._at_one().real, blocks.up.symbol._at_one().real
    # The times spent at level 1 and above it, per unit of time at level 0.
    first = leave / down
    higher = first * up / (down - up)
    rest = mean_step(blocks.local.symbol + blocks.up.symbol)
    at_one, above = (rest + mean_step(X.symbol) for X in (blocks.boundary_down, blocks.down))
    return (at_zero + first * at_one + higher * above) / (1 + first + higher)
