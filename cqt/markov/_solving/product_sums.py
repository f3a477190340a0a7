"""Moments, distributions of sums, and samples of a product form."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from cqt._errors import SizeLimitError
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._solving.product_form import ProductForm, convolved

# No sample is so large that it would show a probability of this, against the largest.
_NEVER_DRAWN = 1e-14
_MOST_DOUBLINGS = 60


def _shares(form: ProductForm) -> Array:
    """Entry [place, other] is the share of a customer of their site and chain that both count."""
    shares = np.zeros((len(form.names),) * 2)
    for site in form.sites:
        for load, chain, places in zip(site.loads, site.chains, site.counted_in, strict=True):
            shares[np.ix_(places, places)] += load / (site.load(chain) or 1)
    return shares


def _factorial_moments(form: ProductForm, k: int, chain: int, order: int) -> Array:
    """A table of the mean of n (n - 1) ..., for the count n of a chain at site k."""
    if chain < form.open:
        return np.asarray(math.prod(form.counts[chain] - j for j in range(order)))
    site = form.sites[k]
    return site.factorial_moment(form.counts.sum(axis=0), site.load(chain), order)


def _mean(form: ProductForm, k: int, table: Array) -> float:
    return float((table * form.tables[k] * np.flip(form.rest([k]))).sum() / form.constant)


def means(form: ProductForm) -> Array:
    totals = {x: _mean(form, x[0], _factorial_moments(form, *x, 1)) for x in set(form.homes)}
    return _shares(form).diagonal() * [totals[home] for home in form.homes]


def covariance(form: ProductForm) -> Array:
    """The count of a chain at a site is split between its coordinates at random."""
    homes = sorted(set(form.homes))
    firsts = {home: _factorial_moments(form, *home, 1) for home in homes}
    mixed = np.zeros((len(homes),) * 2)
    for i, (k, chain) in enumerate(homes):
        running = form.times(form.before[k], firsts[k, chain] * form.tables[k])
        for other, group in itertools.groupby(range(i, len(homes)), lambda j: homes[j][0]):
            if other == k:
                for j in group:
                    square = _factorial_moments(form, k, chain, 2)
                    mixed[i, j] = _mean(
                        form, k, square if i == j else firsts[homes[i]] * firsts[homes[j]]
                    )
                continue
            around = np.flip(form.times(running, form.onwards[other + 1])) / form.constant
            for j in group:
                mixed[i, j] = (around * firsts[homes[j]] * form.tables[other]).sum()
            running = form.times(running, form.tables[other])
    index = [*map(homes.index, form.homes)]
    shares = _shares(form)
    mean = means(form)
    own = shares.diagonal()
    totals = [_mean(form, home[0], firsts[home]) for home in form.homes]
    mixed = (mixed + np.triu(mixed, 1).T)[np.ix_(index, index)]
    return np.asarray(np.outer(own, own) * mixed + shares * totals - np.outer(mean, mean))


def sum_masses(form: ProductForm, places: Sequence[int], length: int) -> Array:
    """The distribution of a sum of coordinates, for fewer than `length` open customers in it.

    Its tables have two axes for each closed class: those who are in the sum, and the others. The
    last axis is for the open ones.
    """
    sites = sorted({form.homes[place][0] for place in places})
    shape = [*form.shape, *form.shape, length]
    tables = (_split_table(form, k, places, shape) for k in sites)
    table = functools.reduce(lambda a, b: convolved(a, b, shape), tables)
    *counts, outer = np.ix_(*map(range, table.shape))
    inside, others = counts[: form.open], counts[form.open :]
    chances = table * form.completed(sites, list(map(np.add, inside, others)))
    totals = np.broadcast_to(sum(inside) + outer, table.shape)
    return np.bincount(totals.ravel(), chances.ravel())


def _split_table(form: ProductForm, k: int, places: Sequence[int], shape: Sequence[int]) -> Array:
    site = form.sites[k]
    times = np.sum([form.parts_of(k, place) for place in places], axis=0)
    if times.max() > 1:
        raise SizeLimitError("the sum counts a phase twice")
    marks = [
        (site.chains == chain) & (times == own) for own in (1, 0) for chain in range(form.open)
    ]
    marks.append((site.chains == form.open) & (times == 1))
    sides = [n if site.loads[parts].any() else 1 for parts, n in zip(marks, shape, strict=True)]
    check_dense_size(math.prod(sides), 20, "the distribution of this sum")
    return form.weights(k, list(zip(marks, np.indices(sides, sparse=True), strict=True)))


def decay(form: ProductForm, places: Sequence[int]) -> float:
    """That of the slowest site."""
    rates = [0.0]
    for k, site in enumerate(form.sites):
        parts = np.any([form.parts_of(k, place) for place in places], axis=0)
        rates.append(site.decay(site.load(form.open, parts), site.load(form.open, ~parts)))
    return max(rates)


def _drawn(weights: Array, count: int, rng: np.random.Generator) -> Array:
    totals = weights.cumsum()
    return totals.searchsorted(rng.random(count) * totals[-1], "right")


def _groups(keys: Array) -> list[Array]:
    order = keys.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _open_weights(form: ProductForm, k: int, closed: int) -> Array:
    site, length = form.sites[k], 64
    for _ in range(_MOST_DOUBLINGS):
        check_dense_size(length, 5, "the queue of a station")
        groups = [(1.0, np.array(closed)), (site.load(form.open), np.arange(length))]
        logs = site.log_weights(groups, 0)
        if logs[-1] < logs.max() + math.log(_NEVER_DRAWN):
            break
        length *= 2
    return np.exp(logs - logs.max())


def sample(form: ProductForm, count: int, rng: np.random.Generator) -> Array:
    """A row for each state. Each site is drawn from, given those before it."""
    points = np.zeros((len(form.names), count), np.int64)
    left = np.tile(np.array(form.populations, np.int64)[:, None], count)
    for k, site in enumerate(form.sites):
        totals = np.zeros((form.open + 1, count), np.int64)
        for own in _groups(np.ravel_multi_index(tuple(left), form.shape)) if form.open else ():
            box = tuple(map(slice, left[:, own[0]] + 1))
            weights = form.tables[k][box] * np.flip(form.onwards[k + 1][box])
            totals[:-1, own] = np.unravel_index(_drawn(weights, len(own), rng), weights.shape)
        left, closed = left - totals[:-1], totals.sum(axis=0)
        for own in _groups(closed) if site.load(form.open) else ():
            totals[-1, own] = _drawn(_open_weights(form, k, closed[own[0]]), len(own), rng)
        for chain, total in enumerate(totals):
            parts = np.flatnonzero((site.chains == chain) & (site.loads > 0))
            shares = site.loads[parts] / (site.load(chain) or 1)
            split = rng.multinomial(total, shares).T if len(parts) > 1 else [total]
            for part, numbers in zip(parts.tolist(), split, strict=False):
                points[list(site.counted_in[part])] += numbers
    return points.T


def count_of_states(form: ProductForm) -> float:
    """Infinite if there are open customers."""
    if any(site.load(form.open) for site in form.sites):
        return math.inf
    used = np.concatenate([site.chains[site.loads > 0] for site in form.sites])
    parts = np.bincount(used, minlength=form.open).tolist()
    return math.prod(math.comb(n + m - 1, n) for n, m in zip(form.populations, parts, strict=False))


def all_states(form: ProductForm) -> Array:
    """Of a closed network, a row for each."""
    points = np.zeros((1, len(form.names)), np.int64)
    for chain, population in enumerate(form.populations):
        left = np.full(len(points), population)
        *firsts, last = [
            list(places)
            for site in form.sites
            for places, load, own in zip(site.counted_in, site.loads, site.chains, strict=True)
            if own == chain and load
        ]
        for places in firsts:
            rows = np.arange(len(points)).repeat(left + 1)
            numbers = np.arange(len(rows)) - (np.cumsum(left + 1) - left - 1)[rows]
            points, left = points[rows], left[rows] - numbers
            points[:, places] += numbers[:, None]
        points[:, last] += left[:, None]
    return points
