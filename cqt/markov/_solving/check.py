"""Evidence for a solution: the balance of the chain as stated, and agreement with another."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cqt._basis import Move, Sums
from cqt._types import EPS, Array
from cqt.markov._form.chain import Chain, Term
from cqt.markov._solving.problem import Evidence, Rougher
from cqt.markov._solving.solution import Solution

# Beyond the first states, each checked state is this much farther out than the one before, up to
# this many times the mean.
_SPACING, _REACH = 1.45, 25
_OFFSETS = np.unique((_SPACING ** np.arange(100)).astype(np.int64)) - 1
# No marginal probability is taken to be over this many times the largest share of the flow.
_PEAK = 2


def sample_states(first: int, last: float) -> Array:
    """All states under `first`, then ever sparser ones up to `last`."""
    return np.concatenate(
        [np.arange(first), first + _OFFSETS[: _OFFSETS.searchsorted(last - first) + 1]]
    )


def inflows(terms: list[Term], solution: Solution, states: Sequence[Array]) -> tuple[Array, Array]:
    """On a grid of sorted states: the flow that these terms bring, and the sum of its sizes."""
    plans, starts, stops = [], [], []
    for axis, targets in enumerate(states):
        moves = list(dict.fromkeys([term[0][axis] for term in terms]))
        start, stop, step, is_reset = np.array(moves).T
        sources = np.unique(targets[:, None] - np.unique(step * (1 - is_reset)))
        sources = sources[sources >= 0]
        firsts = targets.searchsorted(np.where(is_reset, step, start + step)).tolist()
        lasts = targets.searchsorted(np.where(is_reset, step + 1, stop + step)).tolist()
        plan: dict[Move, tuple[slice, Array]] = {}
        resets = [move for move in moves if move.is_reset]
        for move, first, last in zip(moves, firsts, lasts, strict=True):
            if move.is_reset:
                origins = np.full(last - first, len(sources) + resets.index(move))
            else:
                origins = sources.searchsorted(targets[first:last] - move.step)
            plan[move] = slice(first, last), origins
        plans.append(plan)
        starts.append(np.append(sources, start[is_reset != 0]))
        stops.append(np.append(sources + 1, stop[is_reset != 0]))
    table = solution.masses(starts, stops)
    net, gross = np.zeros((2, *map(len, states), terms[0][1].shape[1]))
    for term, rates in terms:
        X, place = table, []
        for axis, move in enumerate(term):
            window, origins = plans[axis][move]
            X = X.take(origins, axis)
            place.append(window)
        flow = X * rates[0, 0] if rates.size == 1 else X @ rates
        net[tuple(place)] += flow
        gross[tuple(place)] += np.abs(flow)
    return net, gross


class Balance(NamedTuple):
    residual: float
    peak: float  # the largest share of all flow that passes one value of one queue


def balance(chain: Chain, solution: Solution) -> Balance:
    """The residual is Σ w |inflow - outflow| over Σ w (inflow + outflow).

    The sums run over all first states and a thinning grid of far ones, each of which stands for
    those around it. The weight w grows as the square of each queue, as does the effect of an
    imbalance on the mean.
    """
    if not chain.terms:
        return Balance(0.0, 1.0)
    states, widths, weights = [], [], []
    for head, jump, mean in zip(chain.thresholds, chain.jumps, solution.means, strict=True):
        x = sample_states(head + min(jump, 50) + 2, head + jump + _REACH * (abs(mean) + 1))
        states.append(x)
        widths.append(np.append(x[1:] - x[:-1], 1))
        weights.append(widths[-1] * (1 + x / (1 + abs(mean))) ** 2)
    net, gross = inflows(chain.terms + chain.diagonal, solution, states)
    weight = functools.reduce(np.multiply.outer, [*weights, np.ones(1)])
    if not (flow := float((weight * gross).sum())):
        return Balance(0.0, 1.0)
    peak = 1.0
    if chain.axes == 2:
        first, second = gross.sum(axis=2) @ widths[1], widths[0] @ gross.sum(axis=2)
        peak = float(max(first.max(), second.max()) / (first @ widths[0]))
    return Balance(float((weight * np.abs(net)).sum() / flow), peak)


def fingerprint(chain: Chain, solution: Solution) -> Array:
    """Probabilities and marginal probabilities by which two solutions are compared."""
    wanted = []
    for head in chain.thresholds:
        places = np.append(sample_states(head + 6, head + 64), 0)
        wanted.append(Sums(np.arange(1, len(places) + 1) // len(places), places))
    table = solution.table_and_moments(wanted)
    return np.concatenate([table, table.sum(axis=-1, keepdims=True)], axis=-1)


def amplification(chain: Chain, mean: float) -> float:
    """About the most by which the residual understates relative errors, if no mean is larger.

    An imbalance does harm for as long as the chain takes to mix. That time grows as the square of
    the mean, and by the spread of the rates for each of the two edges. With modes, thresholds or
    long jumps, nothing so simple holds.
    """
    rates = chain.rates[chain.rates > 0]
    if (
        max(chain.modes, *chain.thresholds, *chain.jumps) > 1
        or chain.axes > 2
        or chain.is_reset.any()
    ):
        return math.inf
    return float(rates.max() / rates.min()) ** 2 * (1 + mean) ** 2


def direct(chain: Chain, solution: Solution, error: float) -> list[Evidence]:
    """For a method that knows its own error."""
    return [Evidence(error, lambda: balance(chain, solution).residual)]


class SeriesCheck:
    """Judges each solution of one series by the one before it."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self._previous: tuple[Array, Solution] | None = None

    def evidence(self, solution: Solution, rougher: Rougher | None = None) -> Iterator[Evidence]:
        """With `rougher`, which some figures want, the residual alone may vouch for it."""
        balanced = functools.cache(lambda: balance(self._chain, solution))
        if rougher:
            (residual, peak), means = balanced(), abs(solution.means)
            relative = max(residual, 4 * EPS) * amplification(self._chain, means.max())
            error = relative * min(_PEAK * peak, 1)
            yield Evidence(error, lambda: residual, (means, relative * means), rougher)
        sample = fingerprint(self._chain, solution)
        previous, self._previous = self._previous, (sample, solution)
        if previous:
            change, before = float(np.abs(sample - previous[0]).max()), previous[1]
            error = 2 * max(change, -sample.min()) + 8 * EPS
            means = np.abs(solution.means)
            of_means = means, np.abs(means - np.abs(before.means))
            yield Evidence(error, lambda: balanced().residual, of_means, before)
