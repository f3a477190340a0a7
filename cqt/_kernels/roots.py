"""All roots of a polynomial in O(n²), by the Ehrlich–Aberth iteration from tropical starts.

Coefficients come with the constant term first. The method follows Bini (1996).
"""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from cqt._errors import ConvergenceError
from cqt._kernels.dense import matmul
from cqt._progress import steps
from cqt._types import EPS, Array

# At points z: Newton's step f / f', and the backward error in units of what rounding explains.
Newton = Callable[[Array], tuple[Array, Array]]

# Entries of a table of differences that still fit in the cache.
_TILE = 2**15
# So many terms are worth evaluating in extended precision.
_EXACT = 2500
# The highest multiplicity that is looked for.
_MULTIPLE = 40


def tropical_roots(sizes: Array) -> Array:
    """Estimates of the moduli of the roots, ascending, from the upper hull of log(sizes).

    The first and the last size must be positive.
    """
    with np.errstate(divide="ignore"):
        y, hull = np.log(sizes).tolist(), [0]
    for k in np.flatnonzero(sizes)[1:].tolist():
        while len(hull) > 1:
            i, j = hull[-2:]
            if (y[j] - y[i]) * (k - i) > (y[k] - y[i]) * (j - i):
                break
            hull.pop()
        hull.append(k)
    slopes = -np.diff(np.take(y, hull)) / np.diff(hull)
    return np.exp(np.clip(slopes, -700, 700)).repeat(np.diff(hull))


def on_circles(radii: Array) -> Array:
    """Points of these moduli, evenly spread on each circle and off the real axis."""
    _, first, circle, counts = np.unique(radii, True, True, True)
    share = (np.arange(len(radii)) - first[circle]) / counts[circle]
    return radii * np.exp(1j * (math.tau * share + 2.399963229728653 * circle + 0.7))


def values(columns: Array, z: Array) -> Array:
    """Of the polynomial in each column, with a row for each point. Horner's rule, in blocks."""
    width = math.isqrt(len(columns) - 1) + 1
    powers = np.vander(z, width + 1, increasing=True)
    result = np.zeros((len(z), columns.shape[1]), np.result_type(columns, z))
    for start in range(0, len(columns), width)[::-1]:
        block = columns[start : start + width]
        result = result * powers[:, -1:] + matmul(powers[:, : len(block)], block)
    return result


def derivative(c: Array) -> Array:
    """Along the first axis, and as long as c."""
    return np.roll((c.T * np.arange(len(c))).T, -1, axis=0)


def from_both_ends(
    inside: Callable[[Array, Array], tuple[Array, Array]], c: Array, degree: int
) -> Newton:
    """`inside(c, z)` serves the unit disc. Outside, the reversed polynomial avoids overflow."""

    def newton(z: Array) -> tuple[Array, Array]:
        step, error, is_far = np.empty_like(z), np.empty(len(z)), np.abs(z) > 1
        with np.errstate(all="ignore"):
            step[~is_far], error[~is_far] = inside(c, z[~is_far])
            reversed_step, error[is_far] = inside(c[::-1], 1 / z[is_far])
            product = reversed_step * z[is_far]
            step[is_far] = z[is_far] * product / (degree * product - 1)
        return step, error

    return newton


def _scalar_step(c: Array, z: Array) -> tuple[Array, Array]:
    value, slope = values(np.column_stack([c, derivative(c)]), z).T
    # The second term is what rounding z itself does to the value.
    rounding = EPS * (4 * values(np.abs(c)[:, None], np.abs(z))[:, 0] + 2 * np.abs(z * slope))
    return value / slope, np.abs(value) / rounding


def aberth(z: Array, newton: Newton, active: Array, most: int = 300) -> Array:
    """Move the `active` points until each is a root to working precision. All repel each other."""
    z = z.astype(complex)
    for count in steps(most if len(active) else 0, "Ehrlich–Aberth", open_ended=True):
        step, error = newton(z[active])
        # The goal is relaxed slowly, so that the noise of the values cannot keep a point moving.
        is_open = ~(error <= max(1, count / 10))
        active, step = active[is_open], step[is_open]
        if not len(active):
            return z
        with np.errstate(all="ignore"):
            for part in np.array_split(np.arange(len(active)), len(active) * len(z) // _TILE + 1):
                k = active[part]
                differences = z[k, None] - z
                differences[np.arange(len(k)), k] = math.inf
                move = 1 / (
                    1 / step[part] - np.reciprocal(differences, out=differences).sum(axis=1)
                )
                z[k] -= np.where(np.isfinite(move), move, 1e-8j * z[k] * (1 + k / len(z)))
    if len(active):
        raise ConvergenceError(f"{len(active)} roots did not converge in {most} steps")
    return z


def roots(c: Array) -> Array:
    """For a polynomial whose first and last coefficients are not zero."""
    if len(c) == 1:
        return np.zeros(0, complex)
    exponents = np.frexp(np.abs(c[c != 0]))[1]
    c = c / 2.0 ** max((exponents.min() + exponents.max()) // 2, exponents.max() - 990)
    newton = from_both_ends(_scalar_step, c, len(c) - 1)
    z = aberth(on_circles(tropical_roots(np.abs(c))), newton, np.arange(len(c) - 1))
    step, error = newton(z)
    # How far a rounding of the coefficients can move each root. One more step gets within that.
    with np.errstate(all="ignore"):
        radii = np.nan_to_num(np.abs(step) / error, nan=0, posinf=0)
    is_sensitive = radii > 1e-11 * np.abs(z)
    z[~is_sensitive] -= np.nan_to_num(step[~is_sensitive])
    for group in _clusters(z, 8 * radii, is_sensitive):
        if (centre := _multiple(c, z[group])) is not None:
            z[group], is_sensitive[group] = centre, False
    if len(c) * is_sensitive.sum() <= _EXACT:
        with contextlib.suppress(ConvergenceError):
            z = aberth(z, functools.partial(_exact_step, c), np.flatnonzero(is_sensitive), 40)
    return z if c.dtype.kind == "c" else in_conjugate_pairs(z, newton)


def _exact_step(c: Array, z: Array) -> tuple[Array, Array]:
    """In more digits, where rounding hides a root from the values: Wilkinson's, for one."""
    import mpmath  # slow to load

    mp = mpmath.mp.clone()
    mp.dps = 40
    terms, x = (np.array([mp.mpc(y) for y in X.tolist()]) for X in (c[::-1], z))
    pairs = zip(np.polyval(terms, x), np.polyval(np.polyder(terms), x), strict=True)
    step = np.array([value / slope if slope else 0 for value, slope in pairs], complex)
    return step, np.abs(step / z) / (2 * EPS)


def _clusters(z: Array, radii: Array, is_wide: Array) -> list[Array]:
    """Groups of points whose discs overlap."""
    (wide,) = np.nonzero(is_wide)
    near = [
        np.flatnonzero(np.abs(z - z[k]) < 2 * np.minimum(radii[k], abs(z[k]) / 2))[: 2 * _MULTIPLE]
        for k in wide
    ]
    if not near:
        return []
    pairs = wide.repeat(list(map(len, near))), np.concatenate(near)
    labels = connected_components(
        scipy.sparse.coo_array((np.ones(len(pairs[0])), pairs), (len(z),) * 2)
    )[1]
    sizes = np.bincount(labels)
    return [np.flatnonzero(labels == k) for k in np.flatnonzero((sizes > 1) & (sizes <= _MULTIPLE))]


def _multiple(c: Array, ring: Array) -> Array | None:
    """Rounding splits a k-fold root into a ring, centred on a simple root of derivative k - 1."""
    if is_far := abs(ring.mean()) > 1:
        c = c[::-1]
    derivatives, z = [c], np.mean(1 / ring if is_far else ring, keepdims=True)
    for _ in ring[1:]:
        derivatives.append(derivative(derivatives[-1]) / len(c))
    with np.errstate(all="ignore"):
        for _ in range(8):
            z = z - _scalar_step(derivatives[-1], z)[0]
        is_multiple = all(_scalar_step(d, z)[1][0] <= 2 for d in derivatives)
    return (1 / z if is_far else z) if is_multiple else None


def in_conjugate_pairs(z: Array, newton: Newton) -> Array:
    """The roots of a real polynomial, made exactly real or conjugate wherever they nearly are."""
    mirrors = np.concatenate(
        [
            np.abs(part[:, None].conj() - z).argmin(axis=1)
            for part in np.array_split(z, len(z) ** 2 // _TILE + 1)
        ]
    )
    is_mutual = z[mirrors[mirrors]] == z
    tidy = np.where(is_mutual, z / 2 + z[mirrors].conj() / 2, z)
    return np.where(newton(tidy)[1] <= np.maximum(newton(z)[1], 4), tidy, z)
