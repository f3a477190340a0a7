"""Lists a box of states around a well, where following the flows does not find the mass.

That happens when one queue changes fast and spreads far, as a protein does beside its mRNA. The
flows then lead along thin streaks, at whose ends the blocked chain is trapped. A box has none.
"""

import math

import numpy as np

from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._form.space import Rule, Space, State
from cqt.markov._form.state_list import StateList, most_states
from cqt.markov._solving.listing import Listing

# A round moves a side of the box by between these shares of its distance from the well.
_LEAST_MOVE, _MOST_MOVE = 0.1, 1.0
# The fall of the probabilities is read at these shares of that distance, clear of the side.
_READ_AT = np.array([0.7, 0.85])


class BoxListing(Listing):
    """Each round moves out the sides of the box at which too much is blocked."""

    def __init__(self, rule: Rule, space: Space, well: State) -> None:
        super().__init__(StateList(rule, [well]), space)
        self._centre = np.array([well[k] for k in space.queues])
        # The distances of the lower sides, and of the upper.
        self._distances = np.tile(6 * self._centre**0.5 + 8, (2, 1))

    def size_for(self, fall: float) -> float:
        return len(self.list.states)

    def _ends(self) -> tuple[Array, Array]:
        return np.maximum(self._centre - self._distances[0], 0), self._centre + self._distances[1]

    def _begin(self) -> None:
        lows, highs = self._ends()
        sides = list(zip(self.space.queues, lows.tolist(), highs.tolist(), strict=True))

        def is_inside(state: State) -> bool:
            return all([low <= state[k] <= high for k, low, high in sides])

        if np.prod(highs - lows) > most_states() or not self.list.fill(most_states(), is_inside):
            raise SizeLimitError(f"a box around the mass has over {most_states()} states")

    def _extend(self, aim: float) -> dict[int, float]:
        blocked, (lows, highs) = self.latest.blocked, self._ends()
        beyond = np.array([self.list.states[j] for j in blocked], object)[:, self.space.queues]
        losses = np.array(list(blocked.values())) @ np.array([beyond < lows, beyond > highs])
        allowed = aim / losses.size
        for side, axis in np.argwhere(losses > allowed):
            self._distances[side, axis] += self._move(side, axis, losses[side, axis] / allowed)
        self._begin()
        return {}

    def _move(self, side: int, axis: int, excess: float) -> float:
        """How far a side must move for its loss to fall by the factor `excess`."""
        last, distance = self.latest, self._distances[side, axis]
        offsets = (last.lengths[axis] - self._centre[axis]) * (1 if side else -1)
        near, far = ((offsets // 1 == x // 1) @ last.probabilities for x in distance * _READ_AT)
        if not near > far > 0:
            return _MOST_MOVE * distance
        slope = math.log(near / far) / (distance * np.ptp(_READ_AT))
        return np.clip(math.log(excess) / slope, _LEAST_MOVE * distance, _MOST_MOVE * distance)
