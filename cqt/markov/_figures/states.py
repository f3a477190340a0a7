"""The states of a distribution as the user's functions see them: one value for each coordinate."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._basis import Sums
from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._form.layout import Label, Layout, Queue, space_of
from cqt.markov._form.space import State
from cqt.markov._inspection.boxes import Builder
from cqt.markov._solving.solution import Solution
from cqt.markov._solving.sums import chunks

# Less probability than this changes no figure that is read to absolute accuracy.
ZERO_MASS = 1e-17


class States:
    """Turns the places and modes of a solution into states.

    `noise` is the probability that a state may seem to have although it cannot be reached.
    """

    def __init__(self, solution: Solution, layout: Layout, noise: float) -> None:
        self.solution, self.layout, self.noise = solution, layout, noise
        self.queues = sorted((c for c in layout if isinstance(c, Queue)), key=lambda c: c.axis)
        self.places = [layout.index(c) for c in self.queues]
        self.space = space_of(layout)
        self.masses = solution.moments[(0,) * solution.axes]
        self._reaches: dict[float, list[int]] = {}

    def reaches(self, small: float) -> list[int]:
        if small not in self._reaches:
            found = (min(self.solution.reach(c.axis, small), c.size) for c in self.queues)
            self._reaches[small] = [max(reach, 1) for reach in found]
        return list(self._reaches[small])

    def at(self, numbers: Sequence[Array], modes: Array) -> list[State]:
        """From equally long lists: one of places on each axis, and one of modes."""
        columns = []
        for c in self.layout:
            if isinstance(c, Label):
                columns.append(c.values(modes))
            else:
                x = np.minimum(numbers[c.axis], min(c.size - 1, 2**62))
                columns.append((c.size - 1 - x if c.mirrored else x).tolist())
        return list(zip(*columns, strict=True))

    def builders(self, modes: Array, places: Sequence[int] = ()) -> list[Builder]:
        """For each mode, what makes a state of a number for each queue, then for these places."""
        places = [*self.places, *places]

        def build(numbers: list[Any], first: State) -> State:
            state = list(first)
            for k, x in zip(places, numbers, strict=True):
                is_mirrored = isinstance(c := self.layout[k], Queue) and c.mirrored
                state[k] = c.size - 1 - x if is_mirrored else x
            return tuple(state)

        firsts = self.at([np.zeros(len(modes), int)] * len(self.queues), modes)
        return [functools.partial(build, first=first) for first in firsts]

    def likely(self, small: float, most: int, what: str) -> tuple[list[State], Array]:
        """All but about `small` of the probability, state by state."""
        wanted = [Sums.of(0, np.arange(n)) for n in self.reaches(small)]
        noise = self.noise / 1000 * min(small / ZERO_MASS, 1)
        least = small / math.prod(len(sums.places) ** 0.5 for sums in wanted) if wanted else 0
        states, masses = list[State](), []
        for part in chunks(wanted, 0, len(self.masses)) if wanted else [wanted]:
            table = self.solution.table(part)
            *index, modes = found = np.nonzero(table > max(least, noise))
            if len(states) + len(modes) > most:
                raise SizeLimitError(f"{what} needs a list of over {most} likely states")
            states += self.at([s.places[k] for s, k in zip(part, index, strict=True)], modes)
            masses.append(table[found])
        return states, np.concatenate(masses)
