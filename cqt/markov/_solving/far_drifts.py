"""Stability along queues whose rates never settle, from chains with their rates very far out."""

import contextlib
from collections.abc import Iterable
from typing import Protocol

from cqt._errors import ConvergenceError
from cqt._types import Array
from cqt.markov._form.chain import Unsettled
from cqt.markov._form.graph import Graph
from cqt.markov._solving.stability import Regime, regimes_of, verdict_of
from cqt.markov._solving.verdict import Verdict, Wording

# A drift under this share of the steps may be one that fades with the distance.
_FADING = 1e-5


class FarChains(Protocol):
    """The chains of a model far out, whose rates may repeat with this `period`."""

    period: int

    def chains(self, offset: int) -> Iterable[tuple[Graph, Array, list[int]]]: ...


def unsettled_verdict(far: FarChains, wording: Wording, names: str) -> Verdict:
    """The rates may depend on a residue, so neighbouring far states must give one verdict."""
    with contextlib.suppress(Unsettled):
        offsets = range(max(far.period, 2))
        first, *others = (_far_verdict(far.chains(offset), wording) for offset in offsets)
        if all(x.is_stable == first.is_stable for x in others) and not first.is_critical:
            return first
    raise ConvergenceError(
        f"the rates of {names} never settle, and the drifts cannot decide stability"
    )


def _far_verdict(chains: Iterable[tuple[Graph, Array, list[int]]], wording: Wording) -> Verdict:
    """Each chain, with its reached nodes, holds while these axes are in falling order."""
    regimes: list[Regime] = []
    for graph, reached, order in chains:
        for drifts, spreads in regimes_of(graph, reached, wording):
            count = len(set(order) & set(drifts))
            if count and set(order[:count]) <= set(drifts):
                kept = {k: v * (abs(v) > _FADING * spreads[k]) for k, v in drifts.items()}
                regimes.append(Regime(kept, spreads))
    return verdict_of(None, regimes, list(range(len(wording.queues))), wording)
