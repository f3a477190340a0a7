"""Cyclic reduction for C + B G + A G² = 0."""

import math

from cqt._errors import ConvergenceError, SingularError, slight_doubt
from cqt._matrix.blocks import Block, combine, invert, parts_of, size
from cqt._matrix.qt import QT
from cqt._options import current
from cqt._progress import steps
from cqt._types import EPS

# Each step squares the number of levels covered, so 64 steps exhaust double precision.
MAX_STEPS = 64
# Even a critical chain halves its update in each step, so far less than that over several steps is
# a stall. It is worth stopping once the support is so long that a step takes a tenth of a second.
_PATIENCE, _LEAST_GAIN, _LONG_SUPPORT = 4, 0.7, 4000
# There is no pivoting between blocks, so an update this far above B must cancel, and costs digits.
_GROWTH = 300


def cyclic_reduction(C: Block, B: Block, A: Block, max_steps: int) -> tuple[Block, list[float]]:
    """The block ``W = B + A G``, and the relative size of each step's update to it."""
    tol, scale = current().tol, size(B)
    if not isinstance(B, QT):
        tol *= 1e-8  # one more dense step is cheap, and gives rows of small rates their digits too
    goal, terms = tol * scale / 4, [B]
    history: list[float] = []
    # An update of size u needs only the relative accuracy goal / u, and the small ones are dearest.
    digits = tol
    for step in steps(max_steps, "cyclic reduction", open_ended=True):
        try:
            S = invert(B, digits)
        except SingularError as error:
            raise ConvergenceError(
                f"cyclic reduction broke down in step {step + 1}, where the middle block is "
                f"singular: {error}"
            ) from error
        SC = combine((S, C), tol=digits)
        update = combine((-A, SC), tol=tol, atol=goal)
        terms.append(update)
        history.append(size(update) / scale)
        if history[-1] > _GROWTH:
            slight_doubt()
        if history[-1] <= tol:
            return combine(*terms), history
        _require_progress(history, update)
        SA = combine((S, A), tol=digits)
        left, right = size(A) * size(SA), size(C) * size(SC)
        next_update = left * (size(S) * right)
        if next_update <= goal:
            return combine(*terms), history
        digits = min(max(goal / next_update, tol), 1e-2)
        B = combine(B, update, (-C, SA), tol=digits)
        # Only products of A and C count. Balancing them keeps one from overflowing.
        balance = math.sqrt(right) / math.sqrt(left)
        A = combine((A * balance, SA), tol=digits)
        C = combine((C / balance, SC), tol=digits)
    if max_steps >= MAX_STEPS and history[-1] <= EPS:  # at a double root, each step only halves it
        return combine(*terms), history
    raise ConvergenceError(
        f"cyclic reduction did not converge in {max_steps} steps (last update {history[-1]:.1e}); "
        "the equation has no minimal solution, or it needs more steps"
    )


def _require_progress(history: list[float], update: Block) -> None:
    """Stop a stalled iteration on infinite blocks, in which every step would cost double."""
    if not isinstance(update, QT) or len(history) <= _PATIENCE:
        return
    parts = parts_of(update)
    length = max(len(parts.symbol.coefficients), *parts.top.shape)
    is_stalled = history[-1] > _LEAST_GAIN * history[-1 - _PATIENCE]
    if is_stalled and _LONG_SUPPORT < length < update.shape[0] / 100:
        raise ConvergenceError(
            f"cyclic reduction does not converge: after {len(history)} steps the updates stay near "
            f"{history[-1]:.1e} while their support has grown to {length}, so the minimal "
            "solution is not quasi-Toeplitz"
        )
