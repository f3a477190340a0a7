"""The stationary distribution of a network whose weights are a product over its stations.

A *table* has an axis for the count of each closed class. Buzen's convolution of the sites' tables
gives the constant that normalizes the weights, and no state is ever listed.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import logsumexp

from cqt._errors import ConvergenceError, SizeLimitError
from cqt._options import check_dense_size, current
from cqt._types import EPS, Array
from cqt.markov._solving.sites import Site

# A convolution may take this many times `max_dense_size` in operations, which is some seconds.
_WORK = 300
# Rounds and steps of the search for the scales. They need be right only to a large factor.
_ROUNDS, _STEPS = 3, 60
# Smaller numbers are dropped, since subnormal ones are slow.
_SUBNORMAL = 1e-305


def convolved(a: Array, b: Array, shape: Sequence[int]) -> Array:
    """Cut to this shape, and without any subtraction."""
    a, b = sorted((a, b), key=np.size)
    if a.size * b.size > _WORK * current().max_dense_size * 2 ** (a.ndim - 1):
        raise SizeLimitError(f"a convolution of {a.size} and {b.size} weights takes too long")
    result = np.zeros([min(i + j - 1, n) for i, j, n in zip(a.shape, b.shape, shape, strict=True)])
    long = [axis for axis, n in enumerate(result.shape) if n > 1]
    if len(long) < 2:
        return np.convolve(a.ravel(), b.ravel())[: result.size].reshape(result.shape)
    for index in np.argwhere(a > _SUBNORMAL if a.min() >= 0 else a).tolist():
        target = result[tuple([slice(i, i + n) for i, n in zip(index, b.shape, strict=True)])]
        target += a[tuple(index)] * b[tuple(map(slice, target.shape))]
    return result


class ProductForm:
    """Its coordinates have these `names`. `residual` is that of the traffic equations.

    The loads of each closed class are scaled so that, if the sites were independent, they would
    hold about its population. Then each table is a distribution, and none overflows.
    """

    def __init__(
        self,
        sites: Sequence[Site],
        populations: Sequence[int],
        names: Sequence[str],
        residual: float,
    ) -> None:
        self.sites = list(sites)
        self.populations = list(populations)
        self.names = tuple(names)
        self.open, self.residual = len(populations), residual
        self.shape = tuple(n + 1 for n in populations)
        check_dense_size(math.prod(self.shape), 20 * len(sites), "the table of the populations")
        self.counts = np.indices(self.shape)
        logs = np.array([self._log_table(site) for site in sites])
        # The factor by which the loads of each closed class have been scaled.
        self.scales = np.exp(self._log_scales(logs))
        factors = np.append(self.scales, 1)
        self.sites = [dataclasses.replace(x, loads=x.loads * factors[x.chains]) for x in sites]
        logs = np.array([self._log_table(site) for site in self.sites])
        self._shifts = logsumexp(logs.reshape(len(sites), -1), axis=1)
        self.tables = [np.exp(x - shift) for x, shift in zip(logs, self._shifts, strict=True)]
        self._rests: dict[frozenset[int], Array] = {}
        self.constant = self.at_the_populations(self.rest([]))
        if not self.constant > 1e-200:
            raise ConvergenceError("the weights of the product form could not be scaled")

    def _log_table(self, site: Site) -> Array:
        groups = [(site.load(chain), counts) for chain, counts in enumerate(self.counts)]
        return site.log_weights(groups, site.load(self.open))

    def _log_scales(self, logs: Array) -> Array:
        """Bisects for each class in turn."""
        scales, logs = np.zeros(self.open), logs.reshape(len(logs), -1)
        for chain in [*range(self.open)] * (_ROUNDS if self.open > 1 else 1):
            counts, (low, high) = self.counts[chain].ravel(), (-100.0, 100.0)
            for _ in range(_STEPS):
                middle = (low + high) / 2
                tilted = logs + middle * counts
                weights = np.exp(tilted - tilted.max(axis=1, keepdims=True))
                excess = (weights @ counts / weights.sum(axis=1)).sum() - self.populations[chain]
                if abs(excess) < 0.5:
                    break
                low, high = (low, middle) if excess > 0 else (middle, high)
            scales[chain], logs = scales[chain] + middle, tilted
        return scales

    @property
    def error(self) -> float:
        """Relative, of any probability. It grows with the logarithms, and as a load nears 1."""
        size = sum(self.populations) + sum(x.load(self.open) for x in self.sites) + 10
        slack = min(1 - x.decay(x.load(self.open), 0) for x in self.sites)
        return 4 * EPS * (size * math.log(size) + 1 / slack) + self.residual

    def with_one_fewer(self, chain: int) -> ProductForm:
        """What a customer of this closed class finds, by the arrival theorem."""
        populations = [n - (k == chain) for k, n in enumerate(self.populations)]
        return ProductForm(self.sites, populations, self.names, self.residual)

    def throughput(self, chain: int) -> float:
        """Of a closed class, over the flows that its loads were made from."""
        if not self.populations[chain]:
            return 0.0
        fewer = tuple(n - (k == chain) for k, n in enumerate(self.populations))
        return float(self.scales[chain] * self.rest([])[fewer] / self.constant)

    def times(self, a: Array, b: Array) -> Array:
        return convolved(a, b, self.shape)

    def at_the_populations(self, table: Array) -> float:
        return float(table[tuple(self.populations)])

    def _running(self, tables: Sequence[Array]) -> list[Array]:
        products = [np.eye(1, math.prod(self.shape)).reshape(self.shape)]
        for table in tables:
            products.append(self.times(products[-1], table))
        return products

    @functools.cached_property
    def before(self) -> list[Array]:
        """Entry k is the product of the tables before site k."""
        return self._running(self.tables)

    @functools.cached_property
    def onwards(self) -> list[Array]:
        """Entry k is the product of the tables from site k on."""
        return self._running(self.tables[::-1])[::-1]

    def rest(self, without: Iterable[int]) -> Array:
        """The product of all other tables."""
        if not (key := frozenset(without)):
            return self.before[-1]
        if key not in self._rests:
            between = [self.tables[k] for k in range(min(key), max(key)) if k not in key]
            factors = [self.before[min(key)], *between, self.onwards[max(key) + 1]]
            self._rests[key] = functools.reduce(self.times, factors)
        return self._rests[key]

    def completed(self, without: Iterable[int], used: Sequence[Array]) -> Array:
        """What turns weights of some sites, with these counts of closed classes, into chances."""
        left = [n - counts for n, counts in zip(self.populations, used, strict=True)]
        fits = functools.reduce(np.logical_and, [x >= 0 for x in left], np.array(True))
        rest = self.rest(without)[tuple(np.maximum(x, 0) for x in left)]
        return np.asarray(rest * fits / self.constant)

    def weights(self, k: int, groups: Sequence[tuple[Array, Array]]) -> Array:
        """Of site k, whose marked parts have these counts. Only open parts may be left out."""
        site = self.sites[k]
        rest = ~np.any([np.zeros(len(site.loads), bool), *(parts for parts, _ in groups)], axis=0)
        loads = [(float(site.loads[parts].sum()), counts) for parts, counts in groups]
        return np.exp(site.log_weights(loads, site.load(self.open, rest)) - self._shifts[k])

    def parts_of(self, k: int, place: int) -> Array:
        """Marks those that this coordinate counts at site k."""
        return np.array([place in places for places in self.sites[k].counted_in])

    @functools.cached_property
    def homes(self) -> list[tuple[int, int]]:
        """The site and the chain of each coordinate."""
        found = {
            place: (k, int(chain))
            for k, site in enumerate(self.sites)
            for places, chain in zip(site.counted_in, site.chains, strict=True)
            for place in places
        }
        return [found[place] for place in range(len(found))]

    def size(self, place: int) -> float:
        """How many values a coordinate has."""
        chain = self.homes[place][1]
        return math.inf if chain == self.open else self.shape[chain]

    def spread(
        self, k: int, values: dict[int, Array], first_axis: int
    ) -> tuple[Array, list[Array]]:
        """The weights of site k at these values of some coordinates, and its count of each class.

        The closed customers that these do not count get axes of their own, from `first_axis` on.
        Those are counted from the end, and the values must broadcast against them.
        """
        site, groups = self.sites[k], list[tuple[Array, Array]]()
        taken = np.zeros(len(site.loads), bool)
        # The count of a phase comes first, since that of its class includes it.
        for place in sorted(values, reverse=True):
            parts = self.parts_of(k, place)
            inner = sum(counts for own, counts in groups if (own <= parts).all())
            groups.append((parts & ~taken, values[place] - inner))
            taken |= parts
        for chain in range(self.open):
            parts = (site.chains == chain) & ~taken
            if site.load(chain, parts):
                groups.append(
                    (parts, np.arange(self.shape[chain]).reshape(-1, *[1] * (first_axis + chain)))
                )
        check_dense_size(
            math.prod(np.broadcast_shapes(*(x.shape for _, x in groups))), 5, "this table"
        )
        used = [
            np.asarray(
                sum(np.maximum(x, 0) for parts, x in groups if (site.chains[parts] == chain).any())
            )
            for chain in range(self.open)
        ]
        return self.weights(k, groups), used

    def probabilities(self, values: dict[int, Array]) -> Array:
        """That some coordinates have these values, which are broadcast against each other."""
        depth = max(x.ndim for x in values.values())
        sites = sorted({self.homes[place][0] for place in values})
        weights, used = np.ones(()), [np.zeros((), int)] * self.open
        for turn, k in enumerate(sites):
            own = {place: x for place, x in values.items() if self.homes[place][0] == k}
            factor, counts = self.spread(k, own, depth + turn * self.open)
            check_dense_size(
                math.prod(np.broadcast_shapes(weights.shape, factor.shape)), 3, "this table"
            )
            weights, used = weights * factor, list(map(np.add, used, counts))
        chances = weights * self.completed(sites, used)
        return np.asarray(chances.sum(axis=tuple(range(chances.ndim - depth))))
