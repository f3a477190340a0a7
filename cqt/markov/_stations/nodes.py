"""What a node is, and what nodes tell each other."""

from __future__ import annotations

import abc
import contextlib
import enum
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from cqt._errors import QTError
from cqt._types import Array, Size
from cqt.markov._form.space import State


class Customer(NamedTuple):
    """One who heads for the station `to`."""

    to: int
    cls: int
    holder: int | None = None  # the station that counts the customer until it gets a `Release`
    blocks: bool = False  # whether a full station makes it wait, and does not turn it away
    is_tagged: bool = False
    is_entering: bool = False  # whether it has got the tag just now


class Release(NamedTuple):
    """A customer who was held at the station `to` has gone."""

    to: int
    cls: int


class End(enum.Enum):
    """What has become of the tagged customer."""

    REACHED = "reached"
    LOST = "lost"


Message: TypeAlias = Customer | Release | None
# The node's next own coordinates; a rate, or in an answer a probability; and what it sends.
Outcome: TypeAlias = tuple[State, float, Message]


class Coordinate(NamedTuple):
    name: str
    # For a count of customers: its class, and the length from which the rates stay the same.
    cls: int | None = None
    head: Size = 0


class Node(abc.ABC):
    """Its first `leading` coordinates come before all others in a state of the network."""

    coordinates: list[Coordinate]
    leading = 0

    def excess(self, own: State) -> list[int]:
        """By how much its leading counts could be less, with the same moves and answers."""
        return []

    @abc.abstractmethod
    def moves(self, own: State) -> list[Outcome]: ...

    def answers(self, own: State, message: Customer | Release) -> list[Outcome]:
        raise NotImplementedError


def positive_entries(row: Array) -> list[tuple[int, float]]:
    return [(k, x) for k, x in enumerate(row.tolist()) if x > 0]


@contextlib.contextmanager
def blamed(part: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        # The class of a foreign error may take other arguments.
        plain = TypeError if isinstance(error, TypeError) else ValueError
        kind = type(error) if isinstance(error, QTError) else plain
        raise kind(f"{part}: {error}") from None
