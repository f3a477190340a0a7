"""The decaying solutions of a block tridiagonal recurrence, by dropping every other block.

This is cyclic reduction, which physics knows as the decimation of López Sancho, López Sancho and
Rubio. It takes only products, but more steps the nearer a point is to the spectrum.
"""

import numpy as np

from cqt._kernels.dense import inverses
from cqt._types import EPS, Array

# Each step doubles the distance that is bridged. These reach to about 1e-10 from the spectrum.
_MOST_STEPS = 40
# A small pivot on the way costs digits, so Newton's method follows, for at most so many steps.
_MOST_CORRECTIONS = 2
# The result stands once its relative residual is under this.
_RESIDUAL = 1e-14
# After more steps than these, rounding may have put a root on the wrong side of the circle.
_SAFE_STEPS = 20
# A correction needs only this relative accuracy.
_ROUGH = 1e-7


@np.errstate(all="ignore")
def decaying_steps(back: Array, stay: Array, forth: Array) -> tuple[Array, Array]:
    """G with ``back + stay G + forth G² = 0`` whose powers die out, for a stack of `stay`.

    Also the number of steps that each has taken, which is infinite where it has failed.
    """
    surface, counts = _decimated(back, stay, forth)
    G = -inverses(surface) @ back
    active = np.flatnonzero(counts < np.inf)
    for turn in range(_MOST_CORRECTIONS + 1):
        own = G[active]
        surface = stay[active] + forth @ own
        rest = back + surface @ own
        is_poor = ~(_largest(rest) <= _RESIDUAL * _largest(surface) * _largest(own))
        active = active[is_poor]
        if turn == _MOST_CORRECTIONS or not len(active):
            break
        G[active] += _correction(own[is_poor], surface[is_poor], forth, rest[is_poor])
    counts[active] = np.inf
    near = np.flatnonzero((counts > _SAFE_STEPS) & (counts < np.inf))
    counts[near[~_dies_out(G[near])]] = np.inf
    return G, counts


def _decimated(back: Array, stay: Array, forth: Array) -> tuple[Array, Array]:
    """The first block once all others are eliminated, and the numbers of steps."""
    # Rows and columns that are 0 in a coupling stay so, and a lead has many.
    (lows, lefts), (highs, rights) = _support(back), _support(forth)
    rows, columns = np.append(lows, highs), np.append(lefts, rights)
    backs, forths = back[np.ix_(lows, lefts)][None], forth[np.ix_(highs, rights)][None]
    small, i, j = EPS * max(np.abs(back).max(), np.abs(forth).max()), len(lows), len(lefts)
    surface, bulk = stay.copy(), stay.copy()
    active, counts = np.arange(len(stay)), np.full(len(stay), np.inf)
    for count in range(_MOST_STEPS):
        g = inverses(bulk)[:, columns[:, None], rows]
        right = np.concatenate([g[:, :, :i] @ backs, g[:, :, i:] @ forths], axis=2)
        lower, upper = backs @ right[:, :j], forths @ right[:, j:]
        surface[active[:, None, None], highs[:, None], lefts] -= upper[:, :, :j]
        bulk[:, highs[:, None], lefts] -= upper[:, :, :j]
        bulk[:, lows[:, None], rights] -= lower[:, :, j:]
        backs, forths = -lower[:, :, :j], -upper[:, :, j:]
        sizes = np.maximum(_largest(backs), _largest(forths))
        goes_on = (small < sizes) & (sizes < np.inf)
        if not goes_on.all():
            counts[active[sizes <= small]] = count
            active, bulk, backs, forths = (X[goes_on] for X in (active, bulk, backs, forths))
        if not len(active):
            break
    return surface, counts


def _correction(G: Array, surface: Array, forth: Array, rest: Array) -> Array:
    """E with ``surface E + forth E G = -rest``, by Smith's doubling."""
    inverse, rights = -inverses(surface), _support(forth)[1]
    lefts = np.flatnonzero(G.any(axis=(0, 1)))
    first, step = inverse @ rest, inverse @ forth[:, rights]
    E, P, Q = first[:, rights[:, None], lefts], step[:, rights], G[:, lefts[:, None], lefts]
    for _ in range(_MOST_STEPS):
        if not (_largest(P) * _largest(Q) > _ROUGH).any():
            break
        E, P, Q = E + P @ E @ Q, P @ P, Q @ Q
    return first + step @ E @ G[:, lefts]


def _dies_out(G: Array) -> Array:
    for _ in range(_MOST_STEPS):
        if not (_largest(G) > _ROUGH).any():
            break
        G = G @ G
    return _largest(G) <= _ROUGH


def _support(X: Array) -> tuple[Array, Array]:
    return np.flatnonzero(X.any(axis=1)), np.flatnonzero(X.any(axis=0))


def _largest(X: Array) -> Array:
    return np.abs(X).max(axis=(1, 2), initial=0)
