"""The mean of a function of a train's state, by its separation."""

import numpy as np

from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._figures.function import Function
from cqt.markov._figures.separation import Product, Separation, misses, neighbours
from cqt.markov._form.factored import Coding
from cqt.markov._reading.random_states import RandomStates
from cqt.markov._trains.solution import TrainSolution

# The function is looked at until the tail of each queue is under this share of the accuracy.
_SHARE = 1e-6
# One that lives on unlikely states is looked at down to this tail.
_SMALL = 1e-14
# Likely states on which each step of the separation is tried.
_PROBES = 500
_MOST_SEPARATIONS = 6
# So often the search goes on from the states that a condition picks out. Each doubles its reach.
_SEARCHES = 3
# About so many states are tried each time.
_SEARCHED = 6000


class TrainMean:
    """The mean of one function, under any solution of one chain.

    `queues` are those on which the function depends, and `size` is its ordinary size.
    """

    def __init__(
        self, f: Function, coding: Coding, solution: TrainSolution, noise: float, accuracy: float
    ) -> None:
        self._f, self._coding, self._solution, self._noise = f, coding, solution, noise
        order, rng = list(solution.order), np.random.default_rng(0)
        reaches = [
            len(x.values) or solution.reach(k, _SMALL) + 1 for k, x in enumerate(coding.factors)
        ]
        self._masses = [
            np.abs(solution.crossed({k: solution.chart(k).on_grid(n)}))
            for k, n in enumerate(reaches)
        ]
        likely = np.array([rng.choice(len(p), _PROBES, p=p / p.sum()) for p in self._masses]).T
        self.size = float(np.abs(self._values(likely[:, order])).mean())
        # A huge number that it mentions may be its value somewhere further out.
        share = min(_SHARE, self.size / f.inspector.largest / 10)
        small = max(share * accuracy, _SMALL)
        reaches[: len(coding.space.queues)] = [
            solution.reach(k, small) + 1 for k in range(len(coding.space.queues))
        ]
        self._sizes = [reaches[k] for k in order]
        states = RandomStates(coding, f.inspector.marks)
        probes = np.vstack(
            [0 * likely[:1], likely, states.proposed(2 * _PROBES), states.special(f.inspector)]
        )
        probes = np.minimum(rng.permutation(probes), np.array(reaches) - 1)
        self._products = self._separated(probes[:, order], rng)
        used = {order[k] for x in self._products for piece in x.pieces for k in piece.axes}
        self.queues = sorted(k for k in used if coding.factors[k].is_queue)
        # A number that the function mentions may be a threshold beyond all that is looked at.
        nearest = (
            min(reaches[: len(coding.space.queues)])
            if not self.queues
            else min(reaches[k] for k in self.queues)
        )
        self.unseen = (
            small
            * f.inspector.largest
            * (max(f.inspector.marks, default=0) + 1 >= nearest or not used)
        )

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
        last, drawn = np.array(self._sizes) - 1, self._solution.witnesses[:, self._solution.order]
        points = np.vstack([np.minimum(drawn, last), probes])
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
            points, values = np.vstack([points, fresh]), np.append(values, self._values(fresh))
        return points, values

    def _values(self, points: Array) -> Array:
        points = points[:, np.argsort(self._solution.order)]
        states = self._coding.states(points)
        return np.nan_to_num(self._f.values(states, lambda k: self._is_likely(points[k])))

    def _is_likely(self, point: Array) -> bool:
        """Not just by noise, as a state is that cannot be reached."""
        solution, masses = self._solution, [p[x] for p, x in zip(self._masses, point, strict=True)]
        if min(masses) < 1e3 * self._noise:
            return False
        rows = {k: solution.chart(k).on_grid(x + 2)[[x]] for k, x in enumerate(point.tolist())}
        return bool(solution.paired(rows)[0] > 0.01 * np.prod(masses))

    def __call__(self, solution: TrainSolution, share: float = 1) -> float:
        """With a `share`, the function is taken to be constant beyond that part of each reach."""
        rows = []
        for chart, size in zip(solution.charts, self._sizes, strict=True):
            count = int(share * size) if chart.is_endless else size
            rows.append(np.pad(chart.on_grid(count), ((0, size - count), (0, 0))))
        return float(sum(x.weight * _mean(x, rows, solution) for x in self._products))


def _mean(product: Product, rows: list[Array], solution: TrainSolution) -> float:
    """The partial sum has the rank of each piece as an index, and last that of the solution."""
    cores: dict[int, tuple[int, Array]] = {}
    for index, piece in enumerate(product.pieces):
        train = piece.weighed([rows[k] for k in piece.axes])
        cores |= {k: (index, core) for k, core in zip(piece.axes, train, strict=True)}
    partial = np.ones([1] * (len(product.pieces) + 1))
    for k, (chart, core) in enumerate(zip(solution.charts, solution.train, strict=True)):
        if k in cores:
            index, own = cores[k]
            both = np.tensordot(np.tensordot(partial, core, 1), own, ((index, -2), (0, 1)))
            partial = np.moveaxis(both, -1, index)
        else:
            partial = partial @ (chart.mass @ core)
    return partial.item()
