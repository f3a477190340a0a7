"""Stability along queues whose rates never settle, from chains with their rates very far out."""

from collections.abc import Iterable

from cqt._types import Array
from cqt.markov._form.graph import Graph
from cqt.markov._solving.stability import Regime, regimes_of, verdict_of
from cqt.markov._solving.verdict import Verdict, Wording

# A drift under this share of the steps may be one that fades with the distance.
_FADING = 1e-5


def far_verdict(chains: Iterable[tuple[Graph, Array, list[int]]], wording: Wording) -> Verdict:
    """Each chain, with its reached nodes, holds while these axes are in falling order."""
    regimes: list[Regime] = []
    for graph, reached, order in chains:
        for drifts, spreads in regimes_of(graph, reached, wording):
            count = len(set(order) & set(drifts))
            if count and set(order[:count]) <= set(drifts):
                kept = {k: v * (abs(v) > _FADING * spreads[k]) for k, v in drifts.items()}
                regimes.append(Regime(kept, spreads))
    return verdict_of(None, regimes, list(range(len(wording.queues))), wording)
