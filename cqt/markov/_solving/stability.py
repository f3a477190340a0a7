"""Positive recurrence, decided from mean drifts before anything is solved.

While some queues are far out, the others and the modes form an *induced chain*. Each of its
positive recurrent classes is a *regime*, in which the far queues move with a constant mean drift.
The chain is stable if these drifts lead back from everywhere (Malyshev and Menshikov).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cqt._basis import ENDLESS
from cqt._errors import ConvergenceError
from cqt._generators.rows import ZERO_RATE
from cqt._types import Array
from cqt.markov._form.chain import Chain
from cqt.markov._form.graph import Graph, graph_of, require_one_class
from cqt.markov._form.stable import StableChain
from cqt.markov._solving import ladder
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.solution import Solution
from cqt.markov._solving.verdict import Verdict, Wording, growth


class Regime(NamedTuple):
    drifts: dict[int, float]  # of each far axis; 0 where rounding cannot tell, and -inf with resets
    spreads: dict[int, float]  # the mean square step per unit of time

    @property
    def is_frozen(self) -> bool:
        """Whether no far axis moves at all."""
        return not (any(self.drifts.values()) or any(self.spreads.values()))


class _Face(NamedTuple):
    """An induced chain."""

    graph: Graph
    axes: list[int]  # its axes, as those of the whole chain
    terms: Array  # its terms, likewise
    resets: Chain  # the terms that reset a far queue, and so end any regime


def examined(
    chain: Chain,
    starts: Array,
    wording: Wording,
    describe: Callable[[tuple[int, ...]], Any],
    *,
    everywhere: bool = True,
) -> Verdict:
    """As `analyse`, from these states. Several closed classes are an error.

    They count `everywhere`, or only where the starts lead.
    """
    graph, reached = graph_of(chain).explored(starts)
    require_one_class(graph, np.ones(graph.size, bool) if everywhere else reached, describe)
    return analyse(graph, reached, wording)


def analyse(graph: Graph, reached: Array, wording: Wording) -> Verdict:
    """From the nodes `reached`. A stable chain comes with it, ready to be solved."""
    chain, axes = graph.chain, list(range(graph.chain.axes))
    regimes = regimes_of(graph, reached, wording)
    if not (verdict := verdict_of(chain, regimes, axes, wording)).is_stable:
        return verdict
    classes = graph.closed_classes(reached)
    if not classes:
        raise ConvergenceError("the chain never returns to its first states, so it has no base")
    members = classes[0]
    if members.sum() < reached.sum():
        regimes = regimes_of(graph, graph.reached(np.flatnonzero(members)[:1]), wording)
    return Verdict(stable=StableChain(graph, members, _guesses(regimes, axes)))


def regimes_of(graph: Graph, reached: Array, wording: Wording) -> list[Regime]:
    chain = graph.chain
    no_resets = Chain(chain.moves[:0], chain.rates[:0])
    whole = _Face(graph, list(range(chain.axes)), np.arange(len(chain.rates)), no_resets)
    return _regimes(chain, whole, reached, wording)


def _regimes(chain: Chain, face: _Face, nodes: Array, wording: Wording) -> list[Regime]:
    """Those in which at least one more axis is far out, and which these nodes lead to."""
    graph, found = face.graph, []
    for k in range(len(face.axes)):
        states = graph.states[nodes & (graph.states[:, k] >= graph.window.far[k])]
        if not len(states):
            continue
        if (simple := _birth_and_death(chain, face, k)) is not None:
            found += simple
            continue
        inner = _induced(face, k)
        reached = inner.graph.reached(inner.graph.nodes(np.delete(states, k, axis=1)))
        found += (deeper := _regimes(chain, inner, reached, wording))
        for members in inner.graph.closed_classes(reached):
            if inner.graph.meets(inner.resets, members):
                far = [axis for axis in range(chain.axes) if axis not in inner.axes]
                found.append(Regime(dict.fromkeys(far, -math.inf), dict.fromkeys(far, 0.0)))
                continue
            own = deeper
            if members.sum() < reached.sum():
                around = inner.graph.reached(np.flatnonzero(members)[:1])
                own = _regimes(chain, inner, around, wording)
            if verdict_of(inner.graph.chain, own, inner.axes, wording).is_stable:
                found.append(_regime(chain, inner, members, own))
    return found


def _birth_and_death(chain: Chain, face: _Face, k: int) -> list[Regime] | None:
    """The regimes of the commonest induced chain, from detailed balance; None for any other.

    That is one queue without modes, which can always step up and down by 1.
    """
    own = face.graph.chain
    if (
        (own.axes, own.modes) != (2, 1)
        or own.jumps[1 - k] > 1
        or own.is_reset.any()
        or face.resets.terms
    ):
        return None
    kept = np.flatnonzero(own.stop[:, k] == ENDLESS)
    states = np.arange(own.thresholds[1 - k] + 1)[:, None]
    rates = own.rates[kept, 0, 0] * (
        (own.start[kept, 1 - k] <= states) & (states < own.stop[kept, 1 - k])
    )
    steps = own.step[kept, 1 - k]
    up, down = rates @ (steps > 0), rates @ (steps < 0)
    if not (up.all() and down[1:].all() and down[-1]):
        return None
    far = [axis for axis in range(chain.axes) if axis != face.axes[1 - k]]
    regimes = [_averaged(chain, face.terms[kept], rates[-1], list(range(chain.axes)))]
    if regimes[0].drifts[face.axes[1 - k]] < 0:
        logs = np.append(0, np.log(up[:-1] / down[1:]).cumsum())
        x = np.exp(logs - logs.max())
        x[-1] *= down[-1] / (down[-1] - up[-1])  # the last stands for all from there on
        regimes.append(_averaged(chain, face.terms[kept], x @ rates / x.sum(), far))
    return regimes


def _induced(face: _Face, k: int) -> _Face:
    chain = face.graph.chain
    (rest, kept), resets = chain.far_along(k), face.resets.far_along(k)[0]
    ends = chain.is_reset[kept, k]
    if ends.any():
        resets = resets.plus(Chain(rest.moves[ends], rest.rates[ends]))
        rest, kept = Chain(rest.moves[~ends], rest.rates[~ends]), kept[~ends]
    axes = face.axes[:k] + face.axes[k + 1 :]
    return _Face(Graph(rest, face.graph.window.without(k)), axes, face.terms[kept], resets)


def _regime(chain: Chain, face: _Face, members: Array, deeper: list[Regime]) -> Regime:
    induced, error = face.graph.chain, 0.0
    if face.graph.size == 1:
        flows = induced.rates[:, 0, 0]
    else:
        result = ladder.solve(
            Problem(StableChain(face.graph, members, _guesses(deeper, face.axes)))
        )
        flows = term_flows(induced, result.candidate.solution)
        error = result.error if induced.axes > 1 else 0.0
    far = [axis for axis in range(chain.axes) if axis not in face.axes]
    return _averaged(chain, face.terms, flows, far, error)


def _averaged(chain: Chain, terms: Array, flows: Array, far: list[int], error: float = 0) -> Regime:
    steps = chain.step[terms][:, far].astype(float)
    drifts, spreads = flows @ steps, flows @ steps**2
    drifts[np.abs(drifts) <= max(ZERO_RATE, 10 * error) * (flows @ np.abs(steps))] = 0
    return Regime(*(dict(zip(far, x.tolist(), strict=True)) for x in (drifts, spreads)))


def term_flows(chain: Chain, solution: Solution) -> Array:
    """How often each term fires."""
    ranges = [
        list(zip(*ends, strict=True))
        for ends in zip(chain.start.T.tolist(), chain.stop.T.tolist(), strict=True)
    ]
    distinct = [{pair: k for k, pair in enumerate(dict.fromkeys(pairs))} for pairs in ranges]
    ends = [np.array(list(pairs), np.int64).reshape(-1, 2) for pairs in distinct]
    masses = solution.masses([x[:, 0] for x in ends], [x[:, 1] for x in ends])
    index = tuple(
        [known[pair] for pair in pairs] for known, pairs in zip(distinct, ranges, strict=True)
    )
    return (masses[index] * chain.rates.sum(axis=2)).sum(axis=1)


def _guesses(regimes: list[Regime], axes: list[int]) -> dict[int, float | None]:
    """In heavy traffic, a queue's mean is its spread over twice its drift."""
    guesses: dict[int, float | None] = {}
    for drifts, spreads in regimes:
        far = [axis for axis in axes if axis in drifts]
        for axis in far:
            is_alone = len(far) == 1 and drifts[axis] < 0
            guess = spreads[axis] / -drifts[axis] / 2 if is_alone else None
            guesses[axes.index(axis)] = max(guess or 0, guesses.get(axes.index(axis)) or 0) or None
    return guesses


def verdict_of(
    chain: Chain | None, regimes: list[Regime], axes: list[int], wording: Wording
) -> Verdict:
    """Whether the chain on these axes can run off."""
    fields = [{k: v for k, v in regime.drifts.items() if k in axes} for regime in regimes]
    reasons, is_undecided = [], False
    for drifts in fields:
        if min(drifts.values()) >= 0:
            named = {k: v for k, v in drifts.items() if v > 0 or len(drifts) == 1}
            reasons += [growth(wording.queues[k], v, 0, wording.unit) for k, v in named.items()]
            is_undecided |= not named
    if reasons:
        return Verdict.joined(reasons)
    if is_undecided:
        return _without_drift(chain)
    vectors = np.array([[drifts.get(k, 0.0) for k in axes] for drifts in fields])
    # Otherwise queues can still pass work around in a circle, each growing while another empties.
    rising = {tuple(np.sign(v)) for v in vectors if v.max() > 0}
    return _circling(vectors, [wording.queues[k] for k in axes]) if len(rising) > 1 else Verdict()


def _circling(drifts: Array, queues: list[str]) -> Verdict:
    """A weighted sum of the queues that falls in every regime, or rises in the circling ones."""
    from scipy.optimize import linprog  # slow to load, and needed only here

    def margin(V: Array) -> float:
        """The largest t with V w ≤ -t, for weights w ≥ 0 that sum to 1."""
        V, d = V / np.abs(V).max(axis=1, keepdims=True), V.shape[1]
        goal, bounds = np.append(np.zeros(d), -1), [(0, None)] * d + [(None, None)]
        A = np.column_stack([V, np.ones(len(V))])
        weights = linprog(goal, A, np.zeros(len(V)), [1 + goal], [1], bounds).x[:-1]
        return float(-(V @ weights).max())

    mixed = drifts[drifts.max(axis=1) > 0]
    if margin(mixed) > 1e-12:
        return Verdict()
    rise = margin(-(mixed if len(queues) == 2 else drifts))
    names = " and ".join(queues)
    if rise > 1e-12:
        reason = "each empties in its turn, but the work in all grows"
        return Verdict(f"{names} grow without bound: {reason}")
    if rise > -1e-12:
        reason = f"the work in {names} has a mean drift of 0, so they are critically loaded"
        return Verdict(reason, is_critical=True)
    raise ConvergenceError(
        f"the drifts cannot decide whether the chain is stable: {names} pass work around, and no "
        "weighted sum of them always falls or always rises"
    )


def _without_drift(chain: Chain | None) -> Verdict:
    """With no drift inside, a walk is a reflected Brownian motion in a wedge, seen from afar.

    It is positive recurrent if the two reflections lean towards the corner by more than twice the
    angle of the wedge (Aspandiiarov, Iasnogorodski and Menshikov).
    """
    problem = (
        "both interior drifts are zero"
        if chain and chain.axes == 2
        else "two or more queues have no drift"
    )
    if (
        chain
        and (chain.axes, chain.modes, chain.thresholds) == (2, 1, [1, 1])
        and not chain.is_reset.any()
    ):

        def rates_at(*state: int) -> Array:
            return chain.rates[:, 0, 0] * ((chain.start <= state) & (chain.stop > state)).all(
                axis=1
            )

        far, steps = ENDLESS - 1, chain.step
        (xx, xy), (_, yy) = steps.T * rates_at(far, far) @ steps
        # For each side, the mean step along it and away from it.
        sides = rates_at(far, 0) @ steps, (rates_at(0, far) @ steps)[::-1]
        if xx * yy - xy**2 > 1e-9 * xx * yy and min(away for _, away in sides) > 0:
            root, wedge = math.sqrt(xx * yy - xy**2), math.acos(-xy / math.sqrt(xx * yy))
            pairs = zip(sides, (yy, xx), strict=True)
            lean = sum(math.atan2(away * xy - along * v, away * root) for (along, away), v in pairs)
            if lean > 2 * wedge + 1e-9:
                return Verdict()
            if lean < 2 * wedge - 1e-9:
                reason = f"{problem}, so both queues are critically loaded and never settle"
                return Verdict(reason, is_critical=True)
    raise ConvergenceError(f"{problem}: the drifts cannot decide whether the chain is stable")
