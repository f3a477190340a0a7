"""The interface of a stepper, and the draws that all of them make."""

import abc
from collections.abc import Sequence

import numpy as np

from cqt._types import Array
from cqt.markov._form.space import State

# What has become of a path. They are negative, since others number the messages of a network.
GOING, REACHED, LOST = -1, -2, -3


class Stepper(abc.ABC):
    is_discrete = False

    @abc.abstractmethod
    def begun(self, states: Sequence[State], rng: np.random.Generator) -> tuple[Array, Array]:
        """Their codes, and what has become of each at time 0."""

    @abc.abstractmethod
    def columns(self, codes: Array) -> list[list]:
        """The values of each coordinate."""

    @abc.abstractmethod
    def rates(self, codes: Array) -> Array:
        """A fresh array with a row for each clock."""

    @abc.abstractmethod
    def jump(self, codes: Array, clocks: Array, rng: np.random.Generator) -> Array:
        """Changes the codes by a move of each path's clock. Returns what has become of each."""

    def check(self) -> None:  # noqa: B027
        """Raises `Contradicted` if it has followed other rates than the model's."""

    def states(self, codes: Array) -> list[State]:
        return list(zip(*self.columns(codes), strict=True))


def grown(array: Array, size: int, filler: float) -> Array:
    """With at least so many rows. It doubles, so that growing costs little in all."""
    if size <= len(array):
        return array
    more = np.full((max(size, len(array)), *array.shape[1:]), filler, array.dtype)
    return np.concatenate([array, more])


class Choices:
    """Rows of outcomes, one after another. A row is known by the place of its first outcome.

    Each outcome has a few whole numbers, one in each of the `fields`.
    """

    def __init__(self, width: int) -> None:
        self.fields = [np.zeros(0, np.intp) for _ in range(width)]
        self._bounds, self._size = np.zeros(0), 0

    def added(self, rows: Sequence[Sequence[tuple]]) -> Array:
        """Each outcome is a weight and its numbers. Returns the places of the rows."""
        firsts, bounds, numbers = list[int](), list[float](), list[list[int]]()
        for row in rows:
            firsts.append(self._size + len(bounds))
            total, running = sum([outcome[0] for outcome in row]), 0.0
            # The likeliest come first, so that most draws end at once.
            for weight, *own in sorted(row, key=lambda outcome: -outcome[0]):
                running += weight
                bounds.append(running / total)
                numbers.append(own)
            bounds[-1] = 2.0
        places = slice(self._size, self._size + len(bounds))
        self._size, self._bounds = places.stop, grown(self._bounds, places.stop, 0)
        self._bounds[places] = bounds
        self.fields = [grown(field, places.stop, 0) for field in self.fields]
        for field, values in zip(self.fields, zip(*numbers, strict=True), strict=True):
            field[places] = values
        return np.array(firsts)

    def drawn(self, rows: Array, rng: np.random.Generator) -> Array:
        """The place of an outcome of each of these rows. It is written into `rows`."""
        bounds = self._bounds.take(rows)
        pending = (bounds < 1).nonzero()[0]
        levels = rng.random(len(pending))
        later = (levels >= bounds.take(pending)).nonzero()[0]
        while len(later):
            pending, levels = pending.take(later), levels.take(later)
            rows[pending] = places = rows.take(pending) + 1
            later = (levels >= self._bounds.take(places)).nonzero()[0]
        return rows
