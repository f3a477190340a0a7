"""Where a chain starts: a state or a distribution, read in the coordinates of the chain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._basis import ENDLESS, Sums
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.states import ZERO_MASS, States
from cqt.markov._form.layout import Label, layout_of
from cqt.markov._form.space import Space, State
from cqt.markov._form.state_list import most_states
from cqt.markov._reading.forms import Support
from cqt.markov._solving.solution import TensorSolution

# Far out, so many neighbouring states are looked at together.
_RESIDUES = 4
# States that have this share of the error of a start, all together, do not matter.
_NEGLIGIBLE = 1e-4


def graded_cells(singles: int, last: int, ratio: float) -> Array:
    """The first states of ranges: single ones, then ever longer ones. The last has no end."""
    count = max(int(np.log(max(last, 1) / singles) / np.log(ratio)), 0) + 2
    return np.union1d(np.arange(singles), (singles * ratio ** np.arange(count)).astype(np.int64))


def require_coordinates(start: Distribution, space: Space) -> None:
    if (names := start._backend.space.names) != space.names:
        raise ValueError(f"the start has the coordinates {names}, but the model has {space.names}")


class Start:
    """Gives the probabilities at time 0, in whatever form a stage needs them.

    `given` is a state, or a `Distribution`. Once `prepare` has been told the places
    of the chain's axes, the other coordinates make up its modes.
    """

    def __init__(self, given: Any, space: Space) -> None:
        self.space, self.error, self._refinement = space, 0.0, None
        self.is_one_state = not isinstance(given, Distribution)
        if self.is_one_state:
            self.key: Any = space.start(given)  # equal for equal starts
            self.states = _listed(space, [self.key], np.ones(1))
            return
        self.key = given._backend
        require_coordinates(given, space)
        given = given._backend.gridded("a start from this distribution")
        self.states, self.error = given.states, given.error
        self._refinement = given.refinable.refinement

    @property
    def is_finite(self) -> bool:
        """Whether it lies on finitely many states."""
        return not (self.states.queues or self.error)

    def prepare(self, places: Sequence[int]) -> None:
        """List the states if an axis of the distribution is none of the chain's."""
        if any(self.states.layout.index(c) not in places or c.mirrored for c in self.states.queues):
            self.states = _listed(self.space, *self.listed())
        states, count = self.states, len(self.states.masses)
        self._places = list(places)
        self._kept = np.flatnonzero(states.masses > states.noise / 1000)
        firsts = states.at([np.zeros(count, int)] * len(states.queues), np.arange(count))
        firsts = [self.space.start(firsts[k]) for k in self._kept.tolist()]
        others = [k for k in range(len(self.space.names)) if k not in places]
        self.modes = [tuple([state[k] for k in others]) for state in firsts]
        self._numbers = np.array([[state[k] for k in places] for state in firsts], np.int64)

    def listed(self) -> tuple[list[State], Array]:
        return self.states.likely(ZERO_MASS, most_states(), "this start")

    def trimmed(self) -> dict[State, float]:
        """Listed, less the states that weigh far less than its error. Or a list would only grow."""
        states, masses = self.listed()
        order = masses.argsort()
        kept = np.sort(order[masses[order].cumsum() >= self.error * _NEGLIGIBLE])
        return {states[k]: masses[k] for k in kept.tolist()}

    def extent(self, axis: int, small: float) -> tuple[int, int]:
        """The first states, which need not lie on a smooth curve; and where `small` is left."""
        c = self.states.layout[self._places[axis]]
        if isinstance(c, Label):
            return (int(self._numbers[:, axis].max()) + 1,) * 2
        head = self._refinement.head([c.axis]) + 1 if self._refinement else 1
        return head, self.states.solution.reach(c.axis, max(small, self.states.noise / 1e6))

    def masses(self, cells: Sequence[Array], modes: dict[State, int]) -> Array:
        """Of all boxes of these ranges, by the chain's modes."""
        shape = [*map(len, cells), max(modes.values()) + 1]
        check_dense_size(np.prod(shape[:-1], dtype=float), shape[-1], "the start")
        smooth = [self._places.index(k) for k in self.states.places]
        listed = [axis for axis in range(len(cells)) if axis not in smooth]
        starts = [cells[axis] for axis in smooth]
        table = self.states.solution.masses(starts, [np.append(x[1:], ENDLESS) for x in starts])
        # A mode that the chain lacks was too unlikely to be read.
        known = [k for k, mode in enumerate(self.modes) if mode in modes]
        index = [cells[k].searchsorted(self._numbers[known, k], side="right") - 1 for k in listed]
        result = np.zeros(shape)
        np.add.at(
            result.transpose([*listed, len(cells), *smooth]),
            (*index, np.array([modes[self.modes[k]] for k in known])),
            np.moveaxis(table, -1, 0)[self._kept[known]],
        )
        return result

    def support(self, singles: Sequence[int]) -> Support:
        """States that have a probability: all within these lengths, and a spread of far ones."""
        states, numbers = self.states, self._numbers
        if not states.queues:
            return Support(numbers, self.modes, np.arange(len(numbers)))
        smooth = [self._places.index(k) for k in states.places]
        # Each far place has its neighbours with it, in case only one residue occurs.
        spreads = (graded_cells(singles[k], self.extent(k, 1e-15)[1], 2) for k in smooth)
        places = [np.unique(x[:, None] + np.arange(_RESIDUES)) for x in spreads]
        table = states.solution.table([Sums.of(0, x) for x in places])[..., self._kept]
        *index, modes = np.nonzero(table > states.noise)
        numbers = numbers[modes]
        numbers[:, smooth] = np.column_stack([x[k] for x, k in zip(places, index, strict=True)])
        return Support(numbers, self.modes, modes)

    def seeds(self, heads: Sequence[int]) -> list[tuple[list[int], State]]:
        """A state that has a probability in each mode and each cell of a chain with these heads."""
        numbers, modes, index = self.support([head + 7 for head in heads])
        # The farthest of a list falls through all states before it.
        order = np.argsort(numbers.sum(axis=1) * (1 if self.states.queues else -1), kind="stable")
        keys = np.column_stack([np.minimum(numbers, heads), _codes(modes)[index]])[order]
        chosen = order[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
        return [(numbers[k].tolist(), modes[index[k]]) for k in np.sort(chosen).tolist()]

    def extremes(self) -> list[State]:
        """One state of each likely mode, with each axis about as far out as it gets."""
        states = self.states
        modes = np.flatnonzero(states.masses > states.noise)
        far = [np.full(len(modes), n - 1) for n in states.reaches(1e-12)]
        return states.at(far, modes)


def _codes(modes: Sequence[State]) -> Array:
    known: dict[State, int] = {}
    return np.array([known.setdefault(mode, len(known)) for mode in modes])


def _listed(space: Space, states: list[State], masses: Array) -> States:
    # Counts would be indices of their own, and a queue may start at any length.
    layout = layout_of(Space(space.names, ()), [], states)
    return States(TensorSolution(masses, []), layout, 0.0)
