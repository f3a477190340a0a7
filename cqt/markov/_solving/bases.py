"""Which axis is the level, which bases suit the others, and what a solve with them costs."""

import math
from collections.abc import Sequence

import numpy as np

from cqt._basis import ENDLESS, Basis, Plain, Rational, Sums, graded_poles
from cqt._errors import SizeLimitError
from cqt.markov._form.stable import StableChain
from cqt.markov._solving.solution import Solution

# The mean of a queue about which the drifts say nothing.
FIRST_GUESS = 4.0
# The lowest pole. Slightly negative ones serve the fast, alternating parts of a sequence.
_LOWEST = -0.25
# Poles per unit of artanh, and poles on top, for 11 digits on most walks.
_DENSITY, _SPARE = 11.5, 6
# Poles at 0 for jumps of 2. Then the poles at 0, and the others, that a joint step adds.
_ZEROS, _JOINT_ZEROS, _JOINT_POLES = 10, 2, 6
# The calls for one level take as long as this many operations.
_LEVEL = 4e6
# Past this cost, one solve would take minutes.
MAX_FLOPS = 2e12
# A longer stride multiplies the size by more than it can save.
_LONGEST_STRIDE = 6


def cost_of(stable: StableChain, axis: int, sizes: Sequence[float]) -> float:
    """The operations of one solve along this axis."""
    chain = stable.confined
    steps = chain.shifts[chain.stop[:, axis] == ENDLESS, axis]
    short, long = sorted([max(-steps.min(initial=0), 1), max(steps.max(initial=0), 1)])
    work = (
        150 * min(long**3, 30 * long * short**2) + 8 * (chain.thresholds[axis] + 1) * long * short
    )
    return float(work) * (chain.modes * math.prod(sizes)) ** 3


def bounded_basis(stable: StableChain, axis: int) -> Plain:
    return Plain(
        max(stable.exact_states(axis), stable.graph.states[stable.members, axis].max() + 1)
    )


def pole_range(mean: float, widening: float) -> tuple[float, float]:
    """The lowest pole, and the distance of the highest from 1: half that of the queue's decay."""
    lowest = math.tanh(math.atanh(_LOWEST) - math.log(widening) / 2)
    return lowest, min(0.3, 0.5 / (1 + mean)) / widening


def pole_count(mean: float, widening: float = 1) -> float:
    lowest, distance = pole_range(mean, widening)
    return _SPARE + _DENSITY * (math.atanh(1 - distance) - math.atanh(lowest))


def stride_of(stable: StableChain, axis: int) -> int:
    stride = stable.chain.strides[axis]
    return stride if stride <= _LONGEST_STRIDE else 1


def _has_joint_steps(stable: StableChain, axis: int) -> bool:
    """Whether this queue and another can move the same way at once."""
    steps = stable.chain.shifts
    return bool(((steps * steps[:, axis, None] > 0).sum(axis=1) > 1).any())


def rational_basis(
    stable: StableChain, axis: int, mean: float, share: float, tilt: float = 1.0
) -> Basis:
    """For a queue that, once past its exact states, is on average `mean` past them.

    `share` scales the size. Beyond 1 it also widens the range, and adds poles at 0: those serve the
    oscillating parts of a sequence, which batches and joint steps bring about.
    """
    if axis not in stable.guesses:
        return bounded_basis(stable, axis)
    chain, stride = stable.chain, stride_of(stable, axis)
    is_joint, is_dear = _has_joint_steps(stable, axis), len(stable.guesses) > 2
    zeros = _ZEROS * max(chain.jumps[axis] / stride - 1, 0) ** 0.75
    widening = max(share / 1.4, 1) ** 3
    lowest = pole_range(mean / stride, widening * (1 + zeros / 12))[0]
    distance, count = pole_range(mean / stride, widening)[1], pole_count(mean / stride, widening)
    if is_dear and share < 1:  # few poles do best in a narrower range
        lowest, distance = lowest + (0.1 if is_joint else 0.2), 1.3 * distance
        share *= 1.06 if is_joint else 1
    elif is_joint and not is_dear:  # mass that moves along the diagonal needs the poles closer
        zeros, count, distance = zeros + _JOINT_ZEROS, count + _JOINT_POLES, 1.4 * distance
    extra = max(share - 1, 0)
    zeros = round(share * zeros + extra * count / 2)
    poles = graded_poles(lowest, distance, round((share - extra / 4) * count))
    return Rational(poles, stable.exact_states(axis) + zeros * stride, stride, tilt)


def level_axes(stable: StableChain) -> list[int]:
    """The unbounded axes, the best level first.

    While the level is far out, the other queues should be stable, or their bases must hold mass
    that runs off. Among such axes, the cheapest is the one that spares the largest basis.
    """

    def rank(axis: int) -> tuple[bool, float]:
        sizes = [
            stable.exact_states(k) + 20 + 5 * math.log1p(stable.guesses.get(k) or FIRST_GUESS)
            for k in stable.others(axis)
        ]
        cost = cost_of(stable, axis, sizes) * (1 if stable.guesses[axis] else 30)
        return cost > MAX_FLOPS, cost

    return sorted(stable.guesses, key=rank)


def mean_excess(solution: Solution, axis: int, first: int) -> float:
    """The mean number past `first`, given that the queue has got that far."""
    tail, excess = solution.along(axis, Sums(np.array([1, 2]), np.array([first, first])))
    return float(np.clip(excess / tail, 1, 1e9)) if min(tail, excess) > 1e-13 else 1.0


def checked_cost(stable: StableChain, axis: int, bases: Sequence[Basis]) -> float:
    cost = cost_of(stable, axis, [basis.size for basis in bases])
    if cost > MAX_FLOPS:
        rows = stable.chain.modes * math.prod(basis.size for basis in bases)
        raise SizeLimitError(f"blocks of {rows} rows would take {cost:.0e} operations")
    return cost + _LEVEL * stable.confined.thresholds[axis]
