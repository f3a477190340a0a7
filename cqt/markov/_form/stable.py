"""A chain that is known to be stable, as the routes take it."""

import dataclasses
import functools

from cqt._types import Array
from cqt.markov._form.chain import Chain
from cqt.markov._form.graph import Graph


@dataclasses.dataclass
class StableChain:
    """A stable chain, with what was learnt in deciding that."""

    graph: Graph
    members: Array  # marks the nodes of its closed class
    # For each axis that is ever far out: a guess of its mean, if it can be far out alone.
    guesses: dict[int, float | None]

    @property
    def chain(self) -> Chain:
        return self.graph.chain

    @functools.cached_property
    def confined(self) -> Chain:
        return self.graph.confined(self.members)

    @functools.cached_property
    def anchor(self) -> tuple[int, ...]:
        return self.graph.anchor(self.members)

    def exact_states(self, axis: int) -> int:
        """The first states that get a coordinate each: those with their own rates, and one more."""
        return max(self.confined.thresholds[axis], self.anchor[axis]) + 1

    def others(self, axis: int) -> list[int]:
        return [k for k in range(self.chain.axes) if k != axis]
