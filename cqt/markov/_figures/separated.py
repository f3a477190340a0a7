"""A function of many coordinates, separated where a distribution puts its probability."""

import abc
from collections.abc import Sequence

import numpy as np

from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._figures.function import Function
from cqt.markov._figures.separation import Product, Separation, misses, neighbours
from cqt.markov._form.factored import Coding
from cqt.markov._reading.random_states import RandomStates

# Likely states on which each step of the separation is tried.
_PROBES = 500
_MOST_SEPARATIONS = 6
# So often the search goes on from the states that a condition picks out. Each doubles its reach.
_SEARCHES = 3
# About so many states are tried each time.
_SEARCHED = 6000


class Separated(abc.ABC):
    """A subclass weighs the `products`, whose axes are the factors of the `coding` in this `order`.

    `masses` are the marginals of the factors, and `witnesses` a sample, both in their own order.
    `size` is the ordinary size of the function.
    """

    def __init__(
        self,
        f: Function,
        coding: Coding,
        order: Sequence[int],
        masses: Sequence[Array],
        witnesses: Array,
    ) -> None:
        self._f, self._coding, self._order = f, coding, list(order)
        self._masses, self._drawn = masses, witnesses[:, self._order]
        self._rng = rng = np.random.default_rng(0)
        self._likely = np.array([rng.choice(len(p), _PROBES, p=p / p.sum()) for p in masses]).T
        self.size = float(np.abs(self._values(self._likely[:, self._order])).mean())

    def _separate(self, reaches: Sequence[int]) -> None:
        """For each factor up to its reach."""
        inspector, likely = self._f.inspector, self._likely
        self._sizes = [reaches[k] for k in self._order]
        states = RandomStates(self._coding, inspector.marks)
        probes = [0 * likely[:1], likely, states.proposed(2 * _PROBES), states.special(inspector)]
        inside = np.minimum(self._rng.permutation(np.vstack(probes)), np.array(reaches) - 1)
        self._products = self._separated(inside[:, self._order], self._rng)
        pieces = (piece for x in self._products for piece in x.pieces)
        self._used = {self._order[k] for piece in pieces for k in piece.axes}

    def _unseen(self, reaches: dict[int, int], small: float) -> float:
        """What the function may add beyond these reaches of the queues, where `small` is left."""
        own = [reach for k, reach in reaches.items() if k in self._used]
        # A number that the function mentions may be a threshold beyond all that is looked at.
        has_far_mark = max(self._f.inspector.marks, default=0) + 1 >= min(own or reaches.values())
        return small * self._f.inspector.largest * (has_far_mark or not self._used)

    def _separated(self, probes: Array, rng: np.random.Generator) -> list[Product]:
        """A separation that holds in all witnesses. Those that it misses become probes."""
        points, values = self._witnesses(probes, rng)
        for _ in range(_MOST_SEPARATIONS):
            products = Separation(self._values, self._sizes, probes).products()
            missed = points[misses(products, points, values)]
            if not len(missed):
                return products
            probes = np.vstack([rng.permutation(missed)[:_PROBES], probes])
        raise SizeLimitError("it is no short sum or product of terms in a few queues each")

    def _witnesses(self, probes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """States that are drawn from the solution, and the function's values there.

        A condition holds, or fails, in few of them. So the others that it picks out are looked for
        beside those, and in line with them.
        """
        last = np.array(self._sizes) - 1
        points = np.vstack([np.minimum(self._drawn, last), probes])
        values = self._values(points)
        distinct, counts = np.unique(values, return_counts=True)
        if counts.max() < len(values) / 4:
            return points, values
        usual = distinct[counts.argmax()]
        for _ in range(_SEARCHES):
            odd = np.unique(points[values != usual], axis=0)
            if not len(odd):
                break
            centres = rng.permutation(odd)[: _SEARCHED // len(last) ** 2]
            a, b, c = odd[rng.integers(len(odd), size=(3, _SEARCHED // 4))]
            fresh = np.vstack([neighbours(centres, self._sizes), np.clip(a + b - c, 0, last)])
            fresh = np.unique(fresh, axis=0)
            points = np.vstack([points, fresh])
            values = np.append(values, self._values(fresh))
        return points, values

    def _values(self, points: Array) -> Array:
        points = points[:, np.argsort(self._order)]
        states = self._coding.states(points)
        return np.nan_to_num(self._f.values(states, lambda k: self._is_likely(points[k])))

    @abc.abstractmethod
    def _is_likely(self, point: Array) -> bool:
        """Whether it is an error that the function fails there."""
