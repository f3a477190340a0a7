"""What the routes are given, and what they give back."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from cqt._matrix.qt import QT
from cqt._types import Array
from cqt.markov._form.blocks import Blocks
from cqt.markov._form.stable import StableChain
from cqt.markov._solving.solution import Solution


class Problem(NamedTuple):
    """A chain in the forms that it has. Each route needs one of them."""

    stable: StableChain | None = None
    blocks: Callable[[], Blocks[QT]] | None = None  # built on demand, since that is slow
    rtol: float | None = None  # asked of the means; None for the usual goals
    may_list: bool = True  # a `Model` lists its states itself, under a budget

    @property
    def stable_chain(self) -> StableChain:
        assert self.stable
        return self.stable

    @property
    def axes(self) -> int:
        return self.stable.chain.axes if self.stable else 0

    @property
    def queues(self) -> int:
        """How many axes are ever far out."""
        return len(self.stable.guesses) if self.stable else 0


# A less accurate solution to compare with, or the way to get one.
Rougher: TypeAlias = Solution | Callable[[], Solution]


class Evidence(NamedTuple):
    """One reason to believe a solution."""

    error: float  # of any probability or marginal probability
    residual: Callable[[], float]  # computed only if the errors are small enough for it to matter
    # The means and their errors; None for a direct method, which only rounding limits.
    means: tuple[Array, Array] | None = None
    rougher: Rougher | None = None


class Refinement(Protocol):
    """Solves a chain again, so that small tails are accurate relative to themselves."""

    def head(self, axes: Sequence[int]) -> int:
        """From where the rates no longer change along any of these axes."""

    def period(self, axes: Sequence[int]) -> int:
        """Of the steps of their sum."""

    def underflow(self, axes: Sequence[int]) -> float | None:
        """About where the tail of their sum underflows; None if they are all bounded."""

    def along(self, axes: list[int], target: Callable[[], int]) -> Iterator[Iterator[Solution]]:
        """Series of ever better solutions for the tail of their sum, as far as the target."""

    def along_each(self, target: Callable[[int], int]) -> Iterator[Iterator[Solution]]:
        """The same for one axis after another, each with its own target."""


class Candidate(NamedTuple):
    solution: Solution
    cost: float  # roughly, in floating-point operations
    evidence: Iterable[Evidence]  # the cheapest first; none if only a later candidate can tell
    refinement: Refinement | None = None
    is_exact: bool = False  # whether each probability is accurate relative to itself
    method: str | None = None  # if it is not the route's usual one


# Whether a candidate of this cost is still worth computing.
Budget: TypeAlias = Callable[[float], bool]
# Ever better candidates.
Series: TypeAlias = Iterator[Candidate]


class Route(NamedTuple):
    method: str  # what the user is told
    takes: Callable[[Problem], bool]
    series: Callable[[Problem, Budget], Iterable[Series]]
    most_queues: float = 0  # beyond this, it is better to cut them all
