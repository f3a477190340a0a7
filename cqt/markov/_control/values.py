"""The cost and the values of a solved policy, in the user's terms."""

import math

import numpy as np

from cqt.markov._control.search import Search
from cqt.markov._form.space import State

# Rounding and the least discount move the cost rate by under this share of the mean size of costs.
_ROUNDING = 1e-9


class Values:
    """Of the latest round. `error` is that of the `cost`, to whose rate ties have added `loss`."""

    def __init__(self, search: Search, discount: float, is_discrete: bool, loss: float) -> None:
        latest, self._index = search.latest, search.region.index
        # In discrete time, the first step is not discounted.
        factor = 1 + discount * is_discrete
        per_rate = factor / discount if discount else 1
        self.cost = float(latest.rate * per_rate)
        self.error = float((search.error + loss + _ROUNDING * latest.scale) * per_rate)
        self._values = factor * (latest.values - latest.values[0]) + (self.cost if discount else 0)
        shifts = latest.doubts()[0]
        usual = latest.scale / latest.paces.mean()
        self._doubts = np.abs(shifts - shifts[0]) / (np.abs(self._values) + usual)

    def of(self, state: State) -> tuple[float, float]:
        """Its value, and the share of that which the edge decides; infinite if it was not read."""
        place = self._index.get(state, len(self._values))
        if place >= len(self._values):
            return math.nan, math.inf
        return float(self._values[place]), float(self._doubts[place])
