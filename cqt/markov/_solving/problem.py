"""What the routes are given, and what they give back."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

from cqt._matrix.qt import QT
from cqt._types import Array
from cqt.markov._form.blocks import Blocks
from cqt.markov._form.chain import Chain
from cqt.markov._form.graph import Graph
from cqt.markov._solving.solution import Solution


@dataclasses.dataclass
class Table:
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


class Problem(NamedTuple):
    """Either may be missing: QT blocks can be too wide for a table, and few models have them."""

    table: Table | None
    blocks: Callable[[], Blocks[QT]] | None = None


class Candidate(NamedTuple):
    solution: Solution
    cost: float  # roughly, in floating-point operations
    # Left out if only the comparison with the candidate before it can tell.
    error: float | None = None
    # Given if there is no table to check the solution on.
    residual: float | None = None
    # Given if its residual alone may vouch for it. Some figures still want a second opinion.
    rougher: Callable[[], Solution] | None = None


# A less accurate solution to compare with, or the way to get one.
Rougher: TypeAlias = Solution | Callable[[], Solution]
# Whether a candidate of this cost is still worth computing.
Budget: TypeAlias = Callable[[float], bool]
# A route gives series of ever better candidates, each with the name of its method.
Series: TypeAlias = tuple[str, Iterator[Candidate]]
Route: TypeAlias = Callable[[Problem, Budget], Iterator[Series]]
