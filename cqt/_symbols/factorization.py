"""The Wiener–Hopf factorization a(z) = u(z) l(z), on plain arrays."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from cqt._errors import SingularError, SizeLimitError
from cqt._kernels.arrays import droppable, resized
from cqt._kernels.convolution import convolve
from cqt._kernels.dense import lu_solver
from cqt._kernels.roots import roots
from cqt._options import check_symbol_length, current, fits_dense
from cqt._symbols.circle import (
    evaluated,
    grid_size,
    interpolate,
    sample,
    survey,
    vanishing,
    winding_number,
)
from cqt._symbols.series import kept_range, series_reciprocal
from cqt._types import EPS, Array, Size
from cqt._work import FLOP, STEP, charge

# At these degrees, dense algebra on the coefficients takes seconds, and so does finding all roots.
_MAX_DENSE, _MAX_ROOTS = 2048, 8192
# From this degree on, the Ehrlich–Aberth iteration beats the companion matrix.
_LONG = 100
# Grid points that the cepstrum needs, times the distance of the nearest zero from the circle.
_POINTS_BY_DISTANCE = 64


@dataclasses.dataclass(frozen=True)
class Factor:
    """A polynomial with no zero in the closed unit disc, and its reciprocal if already known."""

    coefficients: Array
    known_reciprocal: Array | None = None

    def reciprocal(self, length: Size = math.inf) -> Array:
        if self.known_reciprocal is None:
            return series_reciprocal(self.coefficients, length)
        return self.known_reciprocal[: min(length, len(self.known_reciprocal))]


@dataclasses.dataclass(frozen=True)
class Factorization:
    """`upper` holds the powers 0, 1, ... of z, and `lower` the powers 0, -1, ...."""

    upper: Factor
    lower: Factor
    residual: float  # of the product, relative, in the Wiener norm

    def transposed(self) -> Factorization:
        """The factorization of a(1/z)."""
        return Factorization(self.lower, self.upper, self.residual)


def factorize(coefficients: Array, lowest: int) -> Factorization:
    """Factor by the cepstrum, or through the roots where those are cheaper than a fine grid."""
    norm = np.abs(coefficients).sum()
    if norm == 0:
        raise vanishing()
    a, degree = coefficients / norm, len(coefficients) - 1
    has_constant = lowest <= 0 <= lowest + degree
    size = grid_size(max(4 * len(a), 128))
    result = (
        (_cepstrum(a, lowest, size) or _cepstrum(a, lowest, 2 * size)) if has_constant else None
    )
    if result is None:
        charge(4 * STEP + 1e5 * FLOP * len(a))
        winding, distance = survey(a, lowest)
        if winding:
            # Where a symbol is under its own errors, those wind as they like.
            moduli = np.abs(sample(a, lowest, size))
            if moduli.min() < max(current().tol, 100 * EPS):
                raise vanishing(2 * math.pi * moduli.argmin() / size)
            raise winding_error(winding)
        size = max(4 * size, grid_size(_POINTS_BY_DISTANCE / distance))
        result = _near_circle(a, lowest, size, distance)
    if result.residual > 32 * EPS and is_dense_affordable(degree):
        result = _refined(a, result)
    u, reciprocal = result.upper.coefficients, result.upper.known_reciprocal
    upper = Factor(u * norm, None if reciprocal is None else reciprocal / norm)
    return Factorization(upper, result.lower, result.residual)


def winding_error(winding: int, what: str = "the symbol") -> SingularError:
    times = {1: "once", 2: "twice"}.get(abs(winding), f"{abs(winding)} times")
    return SingularError(
        f"{what} winds {times} around 0 (winding number {winding}), so it has no Wiener–Hopf "
        "factorization and the semi-infinite T(a) has no inverse; check the order of the "
        "coefficients and which of them lies on the diagonal"
    )


def is_dense_affordable(degree: int) -> bool:
    return degree <= _MAX_DENSE and fits_dense(degree + 1, degree + 1)


def _near_circle(a: Array, lowest: int, size: int, distance: float) -> Factorization:
    degree = len(a) - 1
    largest = 2 * current().max_symbol_length
    if degree <= _MAX_ROOTS:
        # The grid that costs about as much as the roots do.
        largest = min(largest, max(4096, degree**2, 4 * min(degree, _LONG) ** 2))
    while size <= largest:
        if result := _cepstrum(a, lowest, size):
            return result
        size *= 2
    if degree > _MAX_ROOTS:
        raise SizeLimitError(
            f"a symbol of {len(a)} coefficients with a zero about {distance:.0e} from the unit "
            f"circle needs a grid of {size} points; raise cqt.options(max_symbol_length=...)"
        )
    return _from_roots(a, lowest)


def _cepstrum(a: Array, lowest: int, size: int) -> Factorization | None:
    """Split log a into its two halves and exponentiate. None if this grid does not resolve it."""
    charge(STEP + 15e3 * FLOP * size)
    values = sample(a, lowest, size)
    moduli, logarithm = np.abs(values), np.empty(size, complex)
    if moduli.min() <= 4 * EPS:
        raise vanishing(2 * math.pi * moduli.argmin() / size)
    angles = np.arctan2(values.imag, values.real)
    if np.abs(angles).max() >= math.pi / 2:
        jumps = np.rint(np.diff(angles, append=angles[0]) / (2 * math.pi)).cumsum()
        if jumps[-1]:
            return None
        angles[1:] -= 2 * math.pi * jumps[:-1]
    logarithm.real, logarithm.imag = np.log(moduli), angles
    series = interpolate(logarithm)
    rounding = (
        2 * EPS * math.hypot(blas.dnrm2(1 / moduli), blas.dznrm2(logarithm)) / math.sqrt(size)
    )
    half, noise = size // 2, np.abs(series[3 * size // 8 : 5 * size // 8]).max()
    if noise > rounding:
        return None
    # l is read backwards, so that both factors become series in ascending powers.
    halves = np.zeros((2, size), complex)
    halves[0, :half], halves[1, 1:half] = series[:half], series[:half:-1]
    # Noise left in the logarithm would give the reciprocal a false tail.
    tails = np.maximum(np.abs(halves[:, half - 1 :: -1]) - 2 * noise, 0).cumsum(axis=1)
    halves[:, half - 1 :: -1] *= tails > EPS / 2
    pair = np.exp(evaluated(halves))
    rows = interpolate(np.concatenate([pair, 1 / pair]))
    u, l, inverse_u, inverse_l = rows if a.dtype.kind == "c" else rows.real
    u, l = u[: lowest + len(a)].copy(), l[: 1 - lowest].copy()
    l[0] = 1
    # A reciprocal can outlast the logarithm; the recurrence then supplies it on demand.
    upper, lower = (
        Factor(u, _decayed(inverse_u, rounding)),
        Factor(l, _decayed(inverse_l, rounding)),
    )
    return Factorization(upper, lower, _residual(a, u, l)[1])


def _decayed(series: Array, rounding: float) -> Array | None:
    sizes = np.abs(series[::-1])
    noise, total = sizes[: len(series) // 4].max(), sizes.sum()
    if noise > rounding * sizes.max():
        return None
    return series[: len(series) - droppable(np.maximum(sizes - noise, 0), EPS * total)].copy()


def _residual(a: Array, u: Array, l: Array) -> tuple[Array, float]:
    difference = a - convolve(u, l[::-1])[0]
    return difference, float(np.abs(difference).sum())


def _from_roots(a: Array, lowest: int) -> Factorization:
    def factors(zeros: Array) -> Factorization:
        zeros = zeros[np.argsort(np.abs(zeros))]
        return from_zeros(a, zeros[:-lowest], zeros[-lowest:], is_real=a.dtype.kind != "c")

    if len(a) > _LONG and a[0] and a[-1]:
        charge(STEP + 4000 * FLOP * len(a) ** 2)
        # Each root is accurate by itself, but only the companion matrix makes their product so.
        if (result := factors(roots(a))).residual < 1e-9 or not is_dense_affordable(len(a) - 1):
            return result
    charge(STEP + 60 * FLOP * len(a) ** 3)
    return factors(np.roots(a[::-1]))


def from_zeros(a: Array, inner: Array, outer: Array, *, is_real: bool) -> Factorization:
    """The factors of a in which l has the first zeros and u the others."""
    size = grid_size(len(a))
    circle = np.exp(2j * math.pi * np.arange(size) / size)

    def expand(reciprocal_zeros: Array) -> Array:
        # Multiplying out on the circle is stable in any order; multiplying coefficients is not.
        logarithm = np.zeros(size, complex)
        with np.errstate(divide="ignore"):
            for w in reciprocal_zeros:
                logarithm += np.log(1 - w * circle)
        series = interpolate(np.exp(logarithm))[: len(reciprocal_zeros) + 1]
        return series.real.copy() if is_real else series

    l, u = expand(inner), expand(1 / outer)
    l[0] = 1
    product = np.convolve(u, l[::-1])
    u = u * (np.vdot(product, a) / np.vdot(product, product))
    return Factorization(Factor(u), Factor(l), _residual(a, u, l)[1])


def product_jacobian(u: Array, l: Array) -> Array:
    """Of the coefficients of u l, by those of u and then by l[:0:-1]."""
    by_u = scipy.linalg.convolution_matrix(l[::-1], len(u))
    return np.hstack([by_u, scipy.linalg.convolution_matrix(u, len(l))[:, :-1]])


def _refined(a: Array, start: Factorization) -> Factorization:
    """Newton's method on u l = a with l[0] fixed, for as long as it gains."""
    best = start
    u, l = start.upper.coefficients, start.lower.coefficients
    # No factors can do better than the rounding of their own product.
    floor = 8 * EPS * np.abs(u).sum() * np.abs(l).sum()
    for _ in range(8):
        if best.residual <= floor:
            break
        charge(2 * FLOP * len(a) ** 3)
        step = lu_solver(product_jacobian(u, l))(_residual(a, u, l)[0])
        u, l = u + step[: len(u)], l + resized(step[len(u) :], len(l))[::-1]
        residual = _residual(a, u, l)[1]
        if not residual < best.residual / 2:
            break
        best = Factorization(Factor(u), Factor(l), residual)
    return best


def laurent_reciprocal(coefficients: Array, lowest: int) -> tuple[Array, int]:
    """The coefficients and the lowest power of 1/a, whatever the winding number."""
    winding = winding_number(coefficients, lowest)
    factors = factorize(coefficients, lowest - winding)
    upper, lower = factors.upper.reciprocal(), factors.lower.reciprocal()
    check_symbol_length(len(upper) + len(lower) - 1, "the reciprocal")
    values, noise = convolve(upper, lower[::-1])
    start, stop = kept_range(values, EPS * np.abs(values).sum(), noise)
    return values[start:stop], start + 1 - len(lower) - winding
