"""The block Wiener–Hopf factorization of the far levels of a chain.

For blocks A[k] that move the level by k, with -p <= k <= q,

    Σ A[k] z**k = (I - Σ R[k] z**k) (Σ L[k] z**k),

where R has the powers 1, ..., q and L the powers -p, ..., 0. L is the row of one level in the chain
that is watched only at that level and below, and π[n] = Σ π[n - k] R[k] far from the boundary.
"""

import contextlib

import numpy as np
import scipy.linalg

from cqt._errors import ConvergenceError
from cqt._generators.power_series import minimal_solution, tail_series
from cqt._generators.reduction import nonnegative_reduction, signed_reduction
from cqt._options import check_dense_size
from cqt._types import Array

# Up to this size, levels are simply grouped until the chain moves by at most one group.
_GROUPED = 200
# Beyond it, a power series pays if the jumps one way are this many times those the other way.
_LOPSIDED = 5
# Its errors are absolute, which spoils a phase that is rarer than this. Levels are then grouped
# after all, up to the second size, which takes a second or two.
RARE, _GROUPED_IF_RARE = 1e-6, 800


def takes_series(blocks: Array, below: int, *, is_signed: bool) -> bool:
    """Whether `lower_factor` tries the power series on these blocks."""
    n, (short, long) = blocks.shape[1], sorted([below, len(blocks) - below - 1])
    if not (short and long * n > _GROUPED and long >= _LOPSIDED * short):
        return False
    if is_signed or long * n > _GROUPED_IF_RARE:
        return True
    Q = blocks.sum(axis=0)
    Q -= np.diag(Q.sum(axis=1))
    shares = scipy.linalg.lstsq(Q.T / (np.abs(Q).max() or 1) + 1, np.ones(n))[0]
    return bool(shares.min() > RARE)


def lower_factor(
    blocks: Array,
    below: int,
    mass: Array | None = None,
    exits: Array | None = None,
    *,
    is_recurrent: bool = True,
    mean: float = 0.0,
    is_thorough: bool = False,
) -> Array:
    """L[-p], ..., L[0], for blocks from A[-p] up, with p = `below`.

    `mass` is given for projected blocks, as the coordinates of the vector of ones. `exits` are the
    rates of resets of the level, which are no part of the blocks. A guess of the level's `mean`
    saves steps, but suits no tilted basis. That needs the rarest excursions, and `is_thorough`.
    """
    n, above = blocks.shape[1], len(blocks) - below - 1
    if not (above and below):
        return blocks[: below + 1]
    is_certain = is_recurrent and exits is None
    if n == below == 1 and is_certain:  # one way down, and it is certain: G = 1
        return np.array([blocks[0], -blocks[0]])
    if takes_series(blocks, below, is_signed=mass is not None):
        ones = None if not is_certain else np.ones(n) if mass is None else mass
        for shift in [None] if ones is None or below > above else [ones, None]:
            with contextlib.suppress(ConvergenceError):
                return _by_power_series(blocks, below, shift)
    group = max(below, above)
    down, local, up = (grouped(blocks, below, group, step) for step in (-1, 0, 1))
    if mass is None:
        W = nonnegative_reduction(
            down, local, up, exits if exits is None else np.tile(exits, group)
        )[0]
    else:
        W = signed_reduction(down, local, up, mean / group, is_thorough=is_thorough)[0]
    return _last_row([down, W], n, below)


def grouped(blocks: Array, below: int, group: int, step: int) -> Array:
    """The block that leads `step` groups up, when each `group` levels count as one."""
    n = blocks.shape[1]
    if group == 1 and 0 <= below + step < len(blocks):
        return blocks[below + step]
    check_dense_size(group * n, 8 * group * n, "a group of as many levels as the longest jump")
    k = below + step * group + np.arange(group) - np.arange(group)[:, None]
    inside = (k >= 0) & (k < len(blocks))
    table = blocks.take(k, axis=0, mode="clip") * inside[:, :, None, None]
    return table.transpose(0, 2, 1, 3).reshape(group * n, group * n)


def _last_row(factor: list[Array], n: int, below: int) -> Array:
    """L in single levels, from L in groups: the top level of a group has only lower ones left."""
    row = np.hstack([X[-n:] for X in factor])[:, -(below + 1) * n :]
    return row.reshape(n, below + 1, n).swapaxes(0, 1)


def _by_power_series(blocks: Array, below: int, mass: Array | None) -> Array:
    n, above = blocks.shape[1], len(blocks) - below - 1
    group = min(below, above)
    span = range(-1, 1 - -above // group) if below < above else range(1, -below // group - 1, -1)
    series = np.array([grouped(blocks, below, group, step) for step in span])
    if below < above:
        G = minimal_solution(series, None if mass is None else np.tile(mass, group))
        return _last_row([series[0], tail_series(series[1:], G)[0]], n, below)
    series = series.swapaxes(1, 2)
    tails = tail_series(series[1:], minimal_solution(series))
    return _last_row(list(tails.swapaxes(1, 2)[::-1]), n, below)
