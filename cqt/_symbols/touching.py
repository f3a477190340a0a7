"""The Wiener–Hopf factors of a symbol that has zeros on the unit circle."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from cqt._kernels.arrays import resized
from cqt._symbols.factorization import (
    Factor,
    Factorization,
    from_zeros,
    is_dense_affordable,
    product_jacobian,
)
from cqt._types import EPS, Array

# A symbol of norm 1 vanishes where it is under this. The margin is for the errors of the roots.
_VANISHING = 64 * EPS


def factorize_touching(coefficients: Array, lowest: int) -> Factorization | None:
    """None if no sharing of the zeros on the circle gives l as many zeros as it has powers."""
    degree, norm = len(coefficients) - 1, np.abs(coefficients).sum()
    if not (lowest <= 0 <= lowest + degree and is_dense_affordable(degree)):
        return None
    a = coefficients / norm
    inside, outside, points, counts = _sorted_zeros(a)
    room = -lowest - len(inside)
    if not (len(points) and 0 <= room <= counts.sum()):
        return None
    shares = _shares(points, counts, room, a.dtype.kind != "c")
    inner = np.concatenate([inside, points.repeat(shares)])
    outer = np.concatenate([outside, points.repeat(counts - shares)])
    is_real = a.dtype.kind != "c" and (shares == shares[_mirrors(points)]).all()
    result = _polished(a, from_zeros(a, inner, outer, is_real=bool(is_real)))
    return Factorization(Factor(result.upper.coefficients * norm), result.lower, result.residual)


def _sorted_zeros(a: Array) -> tuple[Array, Array, Array, Array]:
    """The zeros inside and outside the circle, those on it, and the multiplicities of the last.

    Rounding splits a multiple zero into a ring, on which the symbol still vanishes and whose
    centre is accurate.
    """
    roots = np.roots(a[::-1]).astype(complex)

    def vanishes(z: Array) -> Array:
        return np.abs(np.polyval(a[::-1], z)) <= _VANISHING * len(a) ** 0.5

    with np.errstate(over="ignore", invalid="ignore"):
        nearest = np.exp(1j * np.angle(roots))
        touching = vanishes(nearest) & vanishes(0.4 * nearest + 0.6 * roots)
    ring, rest = roots[touching], roots[~touching]
    linked = np.abs(ring[:, None] - ring) < 0.5
    i, j = np.nonzero(linked)
    linked[i, j] = vanishes(0.43 * ring[i] + 0.57 * ring[j])
    count, labels = connected_components(linked, directed=False)
    points = np.exp(1j * np.angle([ring[labels == k].sum() for k in range(count)]))
    return rest[np.abs(rest) < 1], rest[np.abs(rest) >= 1], points, np.bincount(labels)


def _mirrors(points: Array) -> Array:
    return np.abs(points[:, None] - points.conj()).argmin(axis=1)


def _shares(points: Array, counts: Array, room: int, is_real: bool) -> Array:
    """How often l takes each zero: half of its multiplicity if possible, and conjugates alike."""
    shares = counts // 2
    mirrors = _mirrors(points) if is_real else np.arange(len(points))
    groups = [np.unique([k, m]) for k, m in enumerate(mirrors) if k <= m]
    while (missing := room - shares.sum()) != 0:
        step = 1 if missing > 0 else -1
        free = (shares + step >= 0) & (shares + step <= counts)
        whole = [g for g in groups if free[g].all() and len(g) <= abs(missing)]
        # A real zero is taken when that leaves an even number, for the conjugate pairs to fill.
        whole.sort(key=lambda g: ((missing - len(g)) % 2, step * (2 * shares - counts)[g[0]]))
        shares[whole[0] if whole else free.argmax()] += step
    return shares


def _polished(a: Array, start: Factorization) -> Factorization:
    """Newton steps by least squares, since a zero that u and l share makes them singular."""
    best = start
    for _ in range(4):
        u, l = best.upper.coefficients, best.lower.coefficients
        if best.residual <= 8 * EPS * np.abs(u).sum() * np.abs(l).sum():
            break
        step = np.linalg.lstsq(product_jacobian(u, l), a - np.convolve(u, l[::-1]), rcond=1e-8)[0]
        u, l = u + step[: len(u)], l + resized(step[len(u) :], len(l))[::-1]
        residual = float(np.abs(a - np.convolve(u, l[::-1])).sum())
        if not residual < best.residual / 2:
            break
        best = Factorization(Factor(u), Factor(l), residual)
    return best
