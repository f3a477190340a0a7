"""Routes that keep one axis exact, as the level, and write the others in finite bases."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cqt._basis import ENDLESS, Basis, Plain, Rational, Sums, graded_poles
from cqt._errors import ConvergenceError, SingularError, SizeLimitError
from cqt._types import EPS, Array
from cqt.markov._solving.check import amplification
from cqt.markov._solving.matrix_geometric import solve_by_levels
from cqt.markov._solving.problem import Budget, Candidate, Problem, Series, Table
from cqt.markov._solving.solution import Solution

# The mean of a queue about which the drifts say nothing.
_FIRST_GUESS = 4.0
# The lowest pole. Slightly negative ones serve the fast, alternating parts of a sequence.
_LOWEST = -0.25
# Poles per unit of artanh, and poles on top, for 11 digits on most walks.
_DENSITY, _SPARE = 11.5, 6
# Poles at 0 for jumps of 2. Then the poles at 0, and the others, that a joint step adds.
_ZEROS, _JOINT_ZEROS, _JOINT_POLES = 10, 2, 6
# The shares of those numbers in successive tries.
_SHARES = (1.0, 1.12, 1.33, 1.6, 2.0, 2.6, 3.4)
# With three queues the cost grows as the sixth power of the share, so they start lower.
_THREE_SHARES = (0.8, 0.93, 1.1, 1.35, 1.7, 2.2)
# Rows of a block from which pilot solves pay: if the drifts give no guess, and always.
_SMALL, _LARGE = 70, 330
_PILOTS, _PILOT_SHARE = 5, 0.45
# With more amplification than this, times the least mean, a residual at rounding level cannot show
# the goal to be met.
_QUICK = 4000
# With less, one solve may do. At this share it does for nearly all random walks.
_QUICK_SHARE = 1.22
# The calls for one level take as long as this many operations.
_LEVEL = 4e6
# Past this cost, one solve would take minutes.
_DEAREST = 2e12
# A longer stride multiplies the size by more than it can save.
_LONGEST_STRIDE = 6


def cost_of(table: Table, axis: int, sizes: Sequence[float]) -> float:
    """The operations of one solve along this axis."""
    chain = table.confined
    steps = (chain.step * ~chain.is_reset)[chain.stop[:, axis] == ENDLESS, axis]
    short, long = sorted([max(-steps.min(initial=0), 1), max(steps.max(initial=0), 1)])
    work = (
        150 * min(long**3, 30 * long * short**2) + 8 * (chain.thresholds[axis] + 1) * long * short
    )
    return float(work) * (chain.modes * math.prod(sizes)) ** 3


def exact_states(table: Table, axis: int) -> int:
    """The first states that get a coordinate each: all with rates of their own, and one more."""
    return max(table.confined.thresholds[axis], table.anchor[axis]) + 1


def others(table: Table, axis: int) -> list[int]:
    return [k for k in range(table.chain.axes) if k != axis]


def _bounded(table: Table, axis: int) -> Plain:
    return Plain(max(exact_states(table, axis), table.graph.states[table.members, axis].max() + 1))


def dense_blocks(problem: Problem, is_affordable: Budget) -> Iterator[Series]:
    """For one unbounded queue. Any other axis keeps to its first states."""

    def candidates(table: Table, axis: int) -> Iterator[Candidate]:
        bases = [_bounded(table, k) for k in others(table, axis)]
        solution = solve_by_levels(table.confined, axis, bases, table.anchor)
        # Only the sum over the far levels subtracts, in I - R. That misweighs them as a whole.
        far, excess = solution.along(
            axis, Sums(np.array([1, 2]), np.full(2, exact_states(table, axis)))
        )
        spread = solution.levels.width**0.5 + table.chain.jumps[axis] + abs(excess * (1 - far))
        yield Candidate(solution, 0, 8 * EPS * (2 + spread))

    table = problem.table
    if table and table.chain.axes and len(table.guesses) <= 1:
        yield "cyclic reduction", candidates(table, next(iter(table.guesses), 0))


def pole_range(mean: float, widening: float) -> tuple[float, float]:
    """The lowest pole, and the distance of the highest from 1: half that of the queue's decay."""
    lowest = math.tanh(math.atanh(_LOWEST) - math.log(widening) / 2)
    return lowest, min(0.3, 0.5 / (1 + mean)) / widening


def pole_count(mean: float, widening: float = 1) -> float:
    lowest, distance = pole_range(mean, widening)
    return _SPARE + _DENSITY * (math.atanh(1 - distance) - math.atanh(lowest))


def stride_of(table: Table, axis: int) -> int:
    stride = table.chain.strides[axis]
    return stride if stride <= _LONGEST_STRIDE else 1


def _has_joint_steps(table: Table, axis: int) -> bool:
    """Whether this queue and another can move the same way at once."""
    steps = table.chain.step * ~table.chain.is_reset
    return bool(((steps * steps[:, axis, None] > 0).sum(axis=1) > 1).any())


def rational_basis(table: Table, axis: int, mean: float, share: float, tilt: float = 1.0) -> Basis:
    """For a queue that, once past its exact states, is on average `mean` past them.

    `share` scales the size. Beyond 1 it also widens the range, and adds poles at 0: those serve the
    oscillating parts of a sequence, which batches and joint steps bring about.
    """
    if axis not in table.guesses:
        return _bounded(table, axis)
    chain, stride = table.chain, stride_of(table, axis)
    is_joint, is_dear = _has_joint_steps(table, axis), len(table.guesses) > 2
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
    return Rational(poles, exact_states(table, axis) + zeros * stride, stride, tilt)


def level_axes(table: Table) -> list[int]:
    """The unbounded axes, the best level first.

    While the level is far out, the other queues should be stable, or their bases must hold mass
    that runs off. Among such axes, the cheapest is the one that spares the largest basis.
    """

    def rank(axis: int) -> tuple[bool, float]:
        sizes = [
            exact_states(table, k) + 20 + 5 * math.log1p(table.guesses.get(k) or _FIRST_GUESS)
            for k in others(table, axis)
        ]
        cost = cost_of(table, axis, sizes) * (1 if table.guesses[axis] else 30)
        return cost > _DEAREST, cost

    return sorted(table.guesses, key=rank)


def mean_excess(solution: Solution, axis: int, first: int) -> float:
    """The mean number past `first`, given that the queue has got that far."""
    tail, excess = solution.along(axis, Sums(np.array([1, 2]), np.array([first, first])))
    return float(np.clip(excess / tail, 1, 1e9)) if min(tail, excess) > 1e-13 else 1.0


def _revised(table: Table, solution: Solution, axis: int, guess: float) -> float:
    """The mean excess. A guess that the plain mean bears out saves reading it."""
    first = exact_states(table, axis) - 1
    is_borne_out = first == 1 and abs((1 + solution.means[axis]) / guess - 1) < 0.3
    return guess if is_borne_out else mean_excess(solution, axis, first)


def _second_opinion(table: Table, axis: int, means: list[float]) -> Solution:
    """With poles over another range, so that its errors far out are not the same."""
    pairs = zip(others(table, axis), means, strict=True)
    bases = [rational_basis(table, k, 2 * mean, _SHARES[0]) for k, mean in pairs]
    return solve_by_levels(table.confined, axis, bases, table.anchor, table.guesses[axis] or 0)


def projection(problem: Problem, is_affordable: Budget) -> Iterator[Series]:
    """Each solve tells the next how far the queues reach, and so where its poles belong."""

    def candidates(table: Table, axis: int) -> Iterator[Candidate]:
        rest, failures = others(table, axis), 0
        means = [table.guesses.get(k) or table.guesses[axis] or _FIRST_GUESS for k in rest]
        full = [exact_states(table, k) + pole_count(m) for k, m in zip(rest, means, strict=True)]
        rows = table.chain.modes * math.prod(full)
        # Where solves are dear, rough ones first find out how far the queues reach.
        pilots = _PILOTS if rows > _LARGE or (rows > _SMALL and not table.guesses[axis]) else 0
        shares = [*[_PILOT_SHARE] * pilots, *(_SHARES if len(rest) < 2 else _THREE_SHARES)]
        if rows > _LARGE and len(rest) < 2:  # a little more at first saves a third solve
            shares = [share * (1.07 if share > _PILOT_SHARE else 1) for share in shares]
        guesses = table.guesses[axis] or math.inf, *means
        is_quick = amplification(table.confined, max(guesses) - 0.5) < _QUICK * (1 + min(guesses))
        if is_quick:
            shares = [_QUICK_SHARE, *(share for share in shares if share > 1.1 * _QUICK_SHARE)]
        while shares:
            share = shares.pop(0)
            bases = [rational_basis(table, k, m, share) for k, m in zip(rest, means, strict=True)]
            cost = checked_cost(table, axis, bases)
            if not is_affordable(cost):
                return
            try:
                solution = solve_by_levels(
                    table.confined, axis, bases, table.anchor, table.guesses[axis] or 0
                )
            except (ConvergenceError, SingularError):  # the projected chain can be singular
                if (failures := failures + 1) > 2:
                    raise
                continue
            if share > _PILOT_SHARE:
                rougher = functools.partial(_second_opinion, table, axis, means)
                yield Candidate(solution, cost, rougher=rougher if is_quick else None)
            before, means = (
                means,
                [_revised(table, solution, k, m) for k, m in zip(rest, means, strict=True)],
            )
            if max(np.divide(means, before)) < 2:
                shares = [share for share in shares if share > _PILOT_SHARE]

    if problem.table and len(problem.table.guesses) > 1:
        for axis in level_axes(problem.table):
            yield "projection", candidates(problem.table, axis)


def checked_cost(table: Table, axis: int, bases: Sequence[Basis]) -> float:
    cost = cost_of(table, axis, [basis.size for basis in bases])
    if cost > _DEAREST:
        rows = table.chain.modes * math.prod(basis.size for basis in bases)
        raise SizeLimitError(f"blocks of {rows} rows would take {cost:.0e} operations")
    return cost + _LEVEL * table.confined.thresholds[axis]


def doubled(margins: Array, tails: Array, history: list[float], room: float) -> Array:
    """The next cuts, given the mass beyond half of each. They can grow `room` times in all.

    A geometric tail is squared by each doubling. Once cuts are dear, a slower one is hopeless.
    """
    tail = min(float(tails.max()), 1)
    is_slow = bool(history) and tail > max(history[-1] ** 1.4, 1e-12)
    if room < 8 and (is_slow or not tail ** (2 * room) < 1e-10):
        raise ConvergenceError("the queues spread too far")
    history.append(tail)
    # An axis whose last half is already empty needs to grow but little.
    return np.where(tails > 1e-15, 2 * margins, margins + 4)


def truncation(problem: Problem, is_affordable: Budget) -> Iterator[Series]:
    """The other axes are cut off, and the cuts doubled. Every rate stays nonnegative."""

    def candidates(table: Table, axis: int) -> Iterator[Candidate]:
        rest = others(table, axis)
        heads = np.array([exact_states(table, k) for k in rest])
        margins, failures = np.array([max(12, 4 * table.chain.jumps[k]) for k in rest]), 0
        history: list[float] = []
        for _ in range(20):
            bases = [Plain(int(size)) for size in heads + margins]
            cost = checked_cost(table, axis, bases)
            if not is_affordable(cost):
                return
            try:
                solution = solve_by_levels(table.confined, axis, bases, table.anchor)
            except (ConvergenceError, SingularError):  # a short cut can make the level unstable
                if (failures := failures + 1) > 2:
                    raise
                margins = 2 * margins
                continue
            yield Candidate(solution, cost)
            middles = zip(rest, heads + margins // 2, strict=True)
            tails = np.abs([solution.along(k, Sums.of(1, [n]))[0] for k, n in middles])
            margins = doubled(margins, tails, history, (_DEAREST / cost) ** (1 / 3 / len(rest)))

    if problem.table and len(problem.table.guesses) > 1:
        for axis in level_axes(problem.table):
            yield "truncation", candidates(problem.table, axis)
