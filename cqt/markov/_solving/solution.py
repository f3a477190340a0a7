"""What a route returns: the probabilities of a `Chain`, as something that can be summed."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Sequence

import numpy as np

from cqt._basis import ENDLESS, Basis, Sums
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._solving.levels import Levels

# The mass, the mean, and the mean of x (x - 1) / 2.
_MOMENTS = Sums(np.array([1, 2, 3]), np.array([0, 1, 2]))
TOTAL = Sums.of(1, [0])
# Under this, a probability is near underflow and has no relative accuracy to speak of.
UNDERFLOW = 1e-280


class Solution(abc.ABC):
    axes: int

    @abc.abstractmethod
    def table(self, wanted: Sequence[Sums]) -> Array:
        """For one list of sums per axis, all their combinations; the last index is the mode."""

    def along(self, axis: int, wanted: Sums) -> Array:
        """Sums of the marginal distribution of one axis."""
        table = self.table([wanted if k == axis else TOTAL for k in range(self.axes)])
        return table.sum(axis=-1).ravel()

    def reach(self, axis: int, small: float) -> int:
        """A state from which on the axis has at most this probability."""
        stop = 16 + int(min(abs(self.means[axis]), 1e15))
        for _ in range(60):
            places = np.linspace(stop, 2 * stop, 9).astype(np.int64)[:-1]
            is_small = np.abs(self.along(axis, Sums.of(1, places))) <= small
            if is_small[-1] or stop > 2**60:
                return int(
                    places[len(places) - is_small[::-1].cumprod().sum() - (not is_small[-1])]
                )
            stop *= 2
        return stop

    def masses(self, starts: Sequence[Array], stops: Sequence[Array]) -> Array:
        """For one list of ranges per axis, the probabilities of all boxes, by mode."""
        wanted, closed = [], []
        for start, stop in zip(starts, stops, strict=True):
            is_wide = stop - start > 1
            closed.append(np.flatnonzero(is_wide & (stop < ENDLESS)))
            orders = np.append(is_wide, np.ones(len(closed[-1]), int))
            wanted.append(Sums(orders, np.append(start, stop[closed[-1]])))
        table = self.table(wanted)
        for axis, (start, ends) in enumerate(zip(starts, closed, strict=True)):
            if len(ends):
                table = table.swapaxes(0, axis)
                table[ends] -= table[len(start) :]
                table = table[: len(start)].swapaxes(0, axis)
        return table

    def table_and_moments(self, wanted: Sequence[Sums]) -> Array:
        """`table`, which leaves `moments` known at no further cost."""
        both = self.table([Sums(*map(np.append, _MOMENTS, sums)) for sums in wanted])
        self.__dict__["moments"] = both[(slice(3),) * self.axes].copy()
        return both[(slice(3, None),) * self.axes]

    @functools.cached_property
    def moments(self) -> Array:
        """Entry [i, j, ..., mode] is the mean of C(x, i) C(y, j) ... on that mode, for i, j ≤ 2."""
        return self.table([_MOMENTS] * self.axes)

    @functools.cached_property
    def means(self) -> Array:
        total = self.moments.sum(axis=-1)
        return np.array([total[tuple(unit)] for unit in np.eye(self.axes, dtype=int)])


def _in_bases(X: Array, bases: Sequence[tuple[int, Basis]], wanted: Sequence[Sums]) -> Array:
    """Replace the coordinates along these axes of X by sums, the shortest lists first."""
    for axis, basis in sorted(bases, key=lambda pair: len(wanted[pair[0]].places)):
        X = X.swapaxes(0, axis)
        check_dense_size(len(wanted[axis].places), X[0].size, "this table of probabilities")
        sums = basis.sums(X.reshape(len(X), X[0].size), wanted[axis])
        X = sums.reshape(len(sums), *X.shape[1:]).swapaxes(0, axis)
    return X


class TensorSolution(Solution):
    """Coordinates in one basis for each axis."""

    def __init__(self, coordinates: Array, bases: Sequence[Basis]) -> None:
        self.coordinates, self.bases, self.axes = coordinates, list(bases), len(bases)

    def table(self, wanted: Sequence[Sums]) -> Array:
        if not all(len(sums.places) for sums in wanted):
            return np.zeros([*(len(sums.places) for sums in wanted), self.coordinates.shape[-1]])
        return np.array(_in_bases(self.coordinates, list(enumerate(self.bases)), wanted))


class LevelSolution(Solution):
    """One axis is the level. Each row holds coordinates in the bases of the others, then modes."""

    # Entries of the rows that are held at once.
    _CHUNK = 2**21

    def __init__(self, levels: Levels, axis: int, bases: Sequence[Basis]) -> None:
        self.levels, self.axis, self.axes = levels, axis, len(bases) + 1
        self.bases = dict(zip([k for k in range(self.axes) if k != axis], bases, strict=True))
        sizes = [basis.size for basis in bases]
        self._order = [*range(1, axis + 1), 0, *range(axis + 1, self.axes + 1)]
        self.row_shape = (*sizes, levels.width // math.prod(sizes))

    def table(self, wanted: Sequence[Sums]) -> Array:
        shape = [*(len(sums.places) for sums in wanted), self.row_shape[-1]]
        check_dense_size(math.prod(shape[:-1]), shape[-1], "this table of probabilities")
        if 0 in shape:
            return np.zeros(shape)
        (orders, places), pieces = wanted[self.axis], []
        count = max(self._CHUNK // self.levels.width, 1)
        for k in range(0, len(places), count):
            rows = self.levels.sums(Sums(orders[k : k + count], places[k : k + count]))
            X = rows.reshape(len(rows), *self.row_shape).transpose(self._order)
            pieces.append(_in_bases(X, list(self.bases.items()), wanted))
        return np.concatenate(pieces, self.axis)
