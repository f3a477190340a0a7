"""The mean of a function of a train's state, by its separation."""

import numpy as np

from cqt._types import Array
from cqt.markov._figures.function import Function
from cqt.markov._figures.separated import Separated
from cqt.markov._figures.separation import Product
from cqt.markov._form.factored import Coding
from cqt.markov._trains.solution import TrainSolution

# The function is looked at until the tail of each queue is under this share of the accuracy.
_SHARE = 1e-6
# One that lives on unlikely states is looked at down to this tail.
_SMALL = 1e-14


class TrainMean(Separated):
    """The mean of one function, under any solution of one chain.

    `queues` are those on which the function depends.
    """

    def __init__(
        self, f: Function, coding: Coding, solution: TrainSolution, noise: float, accuracy: float
    ) -> None:
        self._solution, self._noise = solution, noise
        reaches = [
            len(x.values) or solution.reach(k, _SMALL) + 1 for k, x in enumerate(coding.factors)
        ]
        masses = [
            np.abs(solution.crossed({k: solution.chart(k).on_grid(n)}))
            for k, n in enumerate(reaches)
        ]
        super().__init__(f, coding, solution.order, masses, solution.witnesses)
        # A huge number that it mentions may be its value somewhere further out.
        share = min(_SHARE, self.size / f.inspector.largest / 10)
        small = max(share * accuracy, _SMALL)
        far = {k: solution.reach(k, small) + 1 for k in range(len(coding.space.queues))}
        self._separate([*far.values(), *reaches[len(far) :]])
        self.queues = sorted(self._used & set(far))
        self.unseen = self._unseen(far, small)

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
