"""A function of many whole numbers, as a sum of products of small trains. It is found by calls.

The *anchor* is a fixed point, and the function *on a set of axes* holds all others at the anchor.
A sum of terms in a few axes each is a signed sum of the function on those sets and on their
intersections. Each of these may be a product. A factor is tabulated, or else interpolated from a
cross of its rows and columns. Every step must reproduce the function at all the *probes*.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg

from cqt._errors import SizeLimitError
from cqt._train.arithmetic import Train, rounded, split
from cqt._types import Array

Axes: TypeAlias = frozenset[int]

# Values that differ by less than this share differ by rounding.
_SAME = 1e-10
# A train that is rounded to this loses nothing.
_EXACT = 1e-15
# So many calls take a few seconds.
_MOST_CALLS = 3_000_000
# With more terms, the function is no short sum.
_MOST_TERMS = 150
_MOST_PASSES = 12
# Up to this many points, a table is cheaper than a cross.
_SMALL = 20_000


class Piece(NamedTuple):
    axes: list[int]  # ascending
    train: Train  # or a single core with an index for each axis

    def at(self, points: Array) -> tuple[Array, Array]:
        """The values, and the sizes against which they are rounded."""
        own = points[:, self.axes]
        if len(self.train) < len(self.axes):
            values = self.train[0][0, *own.T, 0]
            return values, np.abs(values)
        values = _entries(self.train, own)
        return values, _rounded_against(self.train, own, np.abs(values))

    def weighed(self, rows: list[Array]) -> Train:
        """The train of the sums over each axis, which its rows weigh."""
        if len(self.train) == len(rows):
            return rounded([X.T @ core for X, core in zip(rows, self.train, strict=True)], _EXACT)
        (rest,), train = self.train, []
        for X in rows:
            rest = np.moveaxis(np.tensordot(rest, X, (1, 0)), -1, -2)
        for X in rows[:-1]:
            core, rest = split(rest.reshape(len(rest), X.shape[1], -1), _EXACT)
            train.append(core)
        return [*train, rest.reshape(len(rest), -1, 1)]


class Product(NamedTuple):
    weight: float
    pieces: list[Piece]  # no two share an axis


def misses(products: list[Product], points: Array, values: Array) -> Array:
    """Marks where their sum differs from these values by more than rounding."""
    total, scale = np.zeros((2, len(points)))
    for weight, pieces in products:
        factors = [piece.at(points) for piece in pieces]
        total += weight * math.prod(x for x, _ in factors)
        scale += abs(weight) * math.prod(x for _, x in factors)
    return np.abs(total - values) > 1000 * _SAME * scale


class Separation:
    """`f` takes points as rows. Each axis has values up to its size."""

    def __init__(self, f: Callable[[Array], Array], sizes: list[int], probes: Array) -> None:
        self._f, self._sizes, self._probes, self._calls = f, sizes, probes, 0

    def _values(self, points: Array) -> Array:
        self._afford(points[..., 0].size)
        self._calls += points[..., 0].size
        return self._f(points.reshape(-1, len(self._sizes))).reshape(points.shape[:-1])

    def _afford(self, calls: float) -> None:
        if self._calls + calls > _MOST_CALLS:
            raise SizeLimitError("it is no short sum or product of terms in a few queues each")

    def _on(self, sets: list[Axes], points: Array, anchor: Array) -> Array:
        """A row for each set."""
        masks = np.array([[k in axes for k in range(len(anchor))] for axes in sets])
        return self._values(np.where(masks[:, None], points, anchor))

    def _culprits(self, fails: Callable[[Array], Array], probes: Array, anchor: Array) -> Axes:
        """A least set of axes on which a probe fails; none if all pass."""
        for batch in np.array_split(probes, [8, 64]):
            if len(batch) and len(failing := batch[fails(batch)]):
                point = failing[0].copy()
                for k in range(len(point)):
                    trial = np.where(np.arange(len(point)) == k, anchor, point)
                    point = trial if fails(trial[None])[0] else point
                # Terms may cancel, so that no single axis can be left out, but several can.
                axes = np.flatnonzero(point != anchor).tolist()
                sets = [*itertools.combinations(axes, 1), *itertools.combinations(axes, 2), axes]
                trials = np.where([np.isin(range(len(point)), x) for x in sets], point, anchor)
                return frozenset(sets[fails(trials).argmax()])
        return frozenset()

    def products(self) -> list[Product]:
        anchor, sets = 0 * self._probes[0], list[Axes]()
        weights = Counter({frozenset[int](): 1})

        def fails(points: Array) -> Array:
            terms = np.array([*weights.values()])[:, None] * self._on([*weights], points, anchor)
            return np.abs(terms.sum(axis=0) - self._values(points)) > _SAME * np.abs(terms).sum(
                axis=0
            )

        while axes := self._culprits(fails, self._probes, anchor):
            # Terms in many axes that overlap are one, or there might be no end of them.
            while wide := [
                x for x in sets if len(x & axes) > 1 and len(axes) > 2 and not x <= axes
            ]:
                axes = axes.union(*wide)
            sets = [x for x in sets if not x <= axes] + [axes]
            weights = _signs(sets)
            if len(weights) > _MOST_TERMS:
                self._afford(math.inf)
        return [self._product(axes, weight) for axes, weight in weights.items()]

    def _product(self, axes: Axes, weight: float) -> Product:
        probes = self._probes * np.isin(np.arange(len(self._sizes)), list(axes))
        values = self._values(probes)
        sizes = np.where(values != 0, np.abs(np.log(np.abs(values) + (values == 0))), math.inf)
        anchor, scale = probes[sizes.argmin()], values[sizes.argmin()]
        groups = [frozenset([k]) for k in axes] if scale else [axes] * bool(axes)

        def fails(points: Array) -> Array:
            product = scale * (self._on(groups, points, anchor) / scale).prod(axis=0)
            return ~np.isclose(product, self._values(points), _SAME, 1e-300)

        while len(groups) > 1 and (tied := self._culprits(fails, probes, anchor)):
            joined = tied.union(*(x for x in groups if x & tied))
            groups = [x for x in groups if not x & tied] + [joined]
        pieces = [self._piece(sorted(group), probes, anchor, scale or 1) for group in groups]
        return Product(weight * (scale or bool(axes)), pieces)

    def _piece(self, axes: list[int], probes: Array, anchor: Array, scale: float) -> Piece:
        def f(points: Array) -> Array:
            whole = np.tile(anchor, (*points.shape[:-1], 1))
            whole[..., axes] = points
            return self._values(whole) / scale

        sizes = [self._sizes[k] for k in axes]
        count = math.prod(sizes)
        if count > _SMALL and len(axes) > 2:
            spare = _MOST_CALLS - self._calls - count
            if train := _crossed(
                f,
                sizes,
                probes[:, axes],
                min(count / 4, spare) if spare > 0 else (spare + count) / 2,
            ):
                return Piece(axes, train)
        self._afford(count)
        return Piece(axes, [f(np.moveaxis(np.indices(sizes), 0, -1))[None, ..., None]])


def _signs(sets: list[Axes]) -> Counter[Axes]:
    """Inclusion and exclusion."""
    weights = Counter({frozenset[int](): 1})
    for axes in sets:
        for other, weight in list(weights.items()):
            weights[other & axes] -= weight
        weights[axes] += 1
        weights = Counter({x: weight for x, weight in weights.items() if weight})
    return weights


def _crossed(
    f: Callable[[Array], Array], sizes: list[int], probes: Array, calls: float
) -> Train | None:
    """None if that takes more calls. Each core interpolates from a few of its rows, which are
    chosen by looking at the ends of the *pivots*. A probe that is missed becomes a pivot."""
    probes, rng = np.unique(probes, axis=0), np.random.default_rng(0)
    values = f(probes)
    fresh = probes[[np.abs(values).argmax()]]
    ends = [fresh[:, k + 1 :] for k in range(len(sizes))]
    for count in range(_MOST_PASSES):
        # A function that lives on a thin set shows itself only near the points that are known.
        near = neighbours(fresh, sizes)
        probes, values = np.vstack([probes, near]), np.append(values, f(near))
        starts, train = np.zeros((1, 0), int), []
        for k, size in enumerate(sizes):
            rows, is_last = _joined(starts, np.arange(size)[:, None]), k == len(sizes) - 1
            if not is_last:
                ends[k] = np.unique(np.vstack([ends[k], fresh[:, k + 1 :]]), axis=0)
            if (calls := calls - len(rows) * len(ends[k])) < 0:
                return None
            table, rank = f(_joined(rows, ends[k])).reshape(len(rows), -1), len(starts)
            if not is_last:
                chosen, kept, table = _skeleton(table)
                ends[k], starts = ends[k][kept], rows[chosen]
            train.append(table.reshape(rank, size, -1))
        if not len(missed := probes[_misses(train, probes, values)]):
            return train
        fresh = rng.permutation(missed)[: 2 + 2 * count]
    return None


def _joined(starts: Array, ends: Array) -> Array:
    """Each start, followed by each end."""
    return np.c_[starts.repeat(len(ends), axis=0), np.tile(ends, (len(starts), 1))]


def neighbours(points: Array, sizes: list[int]) -> Array:
    """With one more on an axis, one less on another, or both."""
    units = np.eye(len(sizes) + 1, len(sizes), dtype=int)
    shifts = np.unique((units[:, None] - units).reshape(-1, len(sizes)), axis=0)
    return np.clip(points[:, None] + shifts, 0, np.array(sizes) - 1).reshape(-1, len(sizes))


def _entries(train: Train, points: Array) -> Array:
    partial = np.ones((len(points), 1))
    for core, x in zip(train, points.T, strict=True):
        following = np.empty((len(points), core.shape[2]))
        for value in np.unique(x).tolist():
            following[x == value] = partial[x == value] @ core[:, value]
        partial = following
    return partial[:, 0]


def _misses(train: Train, points: Array, values: Array) -> Array:
    """Marks where the train differs from the values by more than rounding."""
    allowed = 100 * _SAME * _rounded_against(train, points, np.abs(values))
    return np.abs(_entries(train, points) - values) > allowed


def _rounded_against(train: Train, points: Array, sizes: Array) -> Array:
    terms = _entries([np.abs(core) for core in train], points)
    return sizes + np.median(sizes) + 1e-4 * terms + 1e-5 * sizes.max()


def _skeleton(table: Array) -> tuple[Array, Array, Array]:
    """Rows and columns that span the table, and the factors that give all rows from those."""
    scales = np.abs(table).max(axis=0) + 1e-300
    Q, R, columns = scipy.linalg.qr(table / scales, mode="economic", pivoting=True)
    rank = max(np.count_nonzero(np.abs(R.diagonal()) > 1e-13 * abs(R[0, 0])), 1)
    rows = scipy.linalg.qr(Q[:, :rank].T, mode="r", pivoting=True)[1][:rank]
    return rows, columns[:rank], Q[:, :rank] @ np.linalg.inv(Q[rows, :rank])
