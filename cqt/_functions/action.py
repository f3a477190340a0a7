"""The exponential times a vector, by products of the matrix with vectors alone.

Time goes in steps. A step sums a series, and is repeated at half its length if the terms cancel.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol, overload

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from cqt._errors import ConvergenceError, SizeLimitError, overflow
from cqt._functions.exponential import expm
from cqt._inputs import as_array
from cqt._kernels.arrays import column_norms, padded_sum, resized, support
from cqt._matrix.apply import is_hermitian, times
from cqt._matrix.blocks import plus_identity, size
from cqt._matrix.norms import infinity_norm
from cqt._matrix.operands import as_columns
from cqt._matrix.parts import Parts, require_square
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.two_sided import (
    TwoSided,
    also_vectors,
)
from cqt._matrix.vector import Vector
from cqt._options import check_dense_size, current
from cqt._progress import steps
from cqt._spectrum.bands import bands
from cqt._types import EPS, Array, quiet_underflow

# A step whose terms are this many times their sum is repeated.
_CANCELLED = 200
# Under this, the next is longer.
_CLEAN = 10
# The longest step of a Taylor series, times the norm. Its terms then stay within a float.
_LONGEST = 250
# The first step of a Taylor series, times the norm.
_FIRST = 3
# Past so many products, a matrix that damps is cheaper by squaring.
_MOST_PRODUCTS = 100_000
# A small matrix is so from this many products on, for each of its rows.
_SMALL, _PER_ROW = 300, 10
# Entries under this share of their column are dropped from its end.
_NEGLIGIBLE = EPS**2
_MOST_STEPS = 10**6


class _Series(Protocol):
    first: float  # the first step to try
    longest: float

    def products(self, time: float) -> float:
        """About how many this time takes."""

    def step(self, X: Array, time: float) -> tuple[Array, complex, Array]:
        """The result over exp(c); that c; and the size of the terms of each column."""


class _Taylor:
    """Of A less its diagonal. For a generator nothing cancels, and this is uniformization."""

    def __init__(self, A: QT) -> None:
        self._shift = A.symbol._mean_diagonal()
        self._B = plus_identity(A, -self._shift)._parts
        self._norm = self._B.size()
        self.first, self.longest = _FIRST / self._norm, _LONGEST / self._norm

    def products(self, time: float) -> float:
        return 2 * self._norm * time

    def step(self, X: Array, time: float) -> tuple[Array, complex, Array]:
        B, total, peaks = self._B.scaled(time), X, np.abs(X).max(axis=0)
        reach = self._norm * abs(time)
        for k in range(1, int(3 * reach) + 40):
            X = times(B, X) / k
            total, sizes = padded_sum(total, X), np.abs(X).max(axis=0, initial=0)
            peaks = np.maximum(peaks, sizes)
            if k > reach and (sizes <= EPS / 16 * peaks).all():
                break
        lengths = column_norms(total) / np.maximum(np.abs(total).max(axis=0), 1e-300)
        return total, self._shift * time, peaks * lengths


class _Chebyshev:
    """Of ``shift + unit H``, with a Hermitian H whose spectrum lies in [-1, 1]."""

    first = longest = math.inf

    def __init__(self, H: Parts, shift: complex, unit: complex) -> None:
        self._twice, self._shift, self.unit = H.scaled(2), shift, unit

    def products(self, time: float) -> float:
        z = self.unit * time
        return abs(z.imag) + 12 * abs(z.imag) ** (1 / 3) + 9 * math.sqrt(abs(z.real)) + 25

    def step(self, X: Array, time: float) -> tuple[Array, complex, Array]:
        z = self.unit * time
        terms = 2 * scipy.special.ive(np.arange(int(self.products(time))), z)
        terms = terms[: max(support(np.abs(terms) > EPS / 100), 2)]
        before, now, sizes = X, times(self._twice, X) / 2, column_norms(X)
        total = padded_sum(terms[0] / 2 * before, terms[1] * now)
        for term in terms[2:].tolist():
            before, now = now, padded_sum(times(self._twice, now), -before)
            if len(total) < len(now):
                total = resized(total, min(2 * len(now), self._twice.shape[0]))
            total[: len(now)] += term * now
        return total, self._shift * time + abs(z.real), sizes


@overload
def expm_multiply(A: QT, v: Array | list | tuple, t: ArrayLike = ...) -> Array: ...
@overload
def expm_multiply(
    A: QT | TwoSided, v: Vector | Array | list | tuple, t: ArrayLike = ...
) -> Any: ...
@also_vectors
@quiet_underflow
def expm_multiply(A: QT, v: Array | list | tuple, t: ArrayLike = 1) -> Array:
    """``expm(t * A) @ v``, without the exponential of the matrix.

    Parameters
    ----------
    A
        A square matrix without a limit.
    v
        A `Vector`, or an array of columns. If `A` is semi-infinite, an array and its result
        stand for themselves followed by zeros.
    t
        A real time, or a list of them. A list gives one result for each, along the first axis, or
        as a list of vectors.

    Notes
    -----
    A Hermitian or skew-Hermitian matrix takes Chebyshev's series. That needs about ``t ‖A‖``
    products with a vector for a wave, and the root of that for diffusion. Any other matrix takes
    steps of Taylor's series, which for a generator is uniformization.

    Examples
    --------
    >>> import cqt
    >>> wave = cqt.expm_multiply(-1j * cqt.QT([0, -1], [0, -1]), [1], 100)
    >>> int(abs(wave).argmax()), round(float((abs(wave) ** 2).sum()), 10)
    (194, 1.0)
    """
    require_square(parts := as_parts(A), "expm_multiply")
    if len(parts.limit):
        raise ValueError(
            "the result tends to a constant, because the matrix has a limit, and so is not an "
            "array followed by zeros; take a section of cqt.expm(t * A)"
        )
    V, is_vector = as_columns(v, A.shape, from_left=False)
    moments = as_array(t, "t")
    if moments.ndim > 1 or moments.dtype.kind == "c":
        raise ValueError(f"t must be a real number or a flat list of them, got {t!r}")
    found = _results(A, V, np.unique(moments))
    rows = A.shape[0] if parts.is_finite else max(map(len, [V, *found.values()]))
    check_dense_size(moments.size * rows, V.shape[1], "the results")
    results = np.zeros((moments.size, rows, V.shape[1]), np.result_type(A.dtype, V))
    for result, moment in zip(results, moments.ravel().tolist(), strict=True):
        X = found[moment]
        result[: len(X)] = X if results.dtype.kind == "c" else X.real
    return results.reshape(moments.shape + ((rows,) if is_vector else results.shape[1:]))


def _results(A: QT, V: Array, moments: Array) -> dict[float, Array]:
    shift = A.symbol._mean_diagonal()
    if not V.any() or plus_identity(A, -shift)._parts.is_zero:
        return {t: _grown(V, shift * t) for t in moments.tolist()}
    series, span = _series(A), float(np.abs(moments).max(initial=0))
    products, n = series.products(span), A.shape[0]
    is_wave = isinstance(series, _Chebyshev) and series.unit.imag != 0
    if products > (_PER_ROW * n * len(moments) if n <= _SMALL else _MOST_PRODUCTS):
        if not is_wave or n <= _SMALL:
            return {t: expm(t * A) @ V for t in moments.tolist()}
        length = min(len(V) + products * max(A._parts.bandwidths), n)
        if products * length * V.shape[1] > 1000 * current().max_dense_size:
            raise SizeLimitError(
                f"{products:.0e} products with {length:.0e} rows exceed 1000 times max_dense_size "
                "in operations; raise it with cqt.options(max_dense_size=...)"
            )
    found = {}
    for run in moments[moments >= 0], moments[moments < 0][::-1]:
        state = _State(V, np.zeros(V.shape[1], complex), 0.0, series.first)
        for t in run.tolist():
            state = _advanced(series, state, t)
            found[t] = _grown(_trimmed(state.units, EPS / 100), state.logarithms)
    return found


def _series(A: QT) -> _Series:
    shift = A.symbol._mean_diagonal()
    for phase in 1, 1j:
        H = plus_identity(A, -shift) / phase
        if is_hermitian(H._parts):
            H = H if H.dtype.kind != "c" or size(H.imag) else H.real
            low, high = _hull(H)
            centre, radius = (low + high) / 2, (high - low) / 2 * (1 + 8 * EPS)
            unit = plus_identity(H, -centre) / radius
            return _Chebyshev(unit._parts, shift + phase * centre, phase * radius)
    return _Taylor(A)


def _hull(H: QT) -> tuple[float, float]:
    """An interval that holds the spectrum: by the bands and the corners, or Gershgorin's discs."""
    edges, corner = bands(H.symbol), H._parts.correction_norm(exact=True)
    low, high = edges[0][0] - corner, edges[-1][1] + corner
    if corner and max(*H._parts.top.shape, *H._parts.bottom.shape) <= 1000:
        norm = size(H)
        low = max(low, norm - infinity_norm(plus_identity(-H, norm)._parts))
        high = min(high, infinity_norm(plus_identity(H, norm)._parts) - norm)
    margin = 4 * EPS * size(H)
    return low - margin, high + margin


class _State(NamedTuple):
    """The columns are `units` times the exponentials of the `logarithms`."""

    units: Array
    logarithms: Array
    time: float
    step: float  # the length of the next


def _advanced(series: _Series, state: _State, end: float) -> _State:
    X, logarithms, time, step = state
    for _ in steps(_MOST_STEPS, "expm_multiply", open_ended=True):
        if time == end:
            return _State(X, logarithms, time, step)
        norms = column_norms(X)
        norms[norms == 0] = 1
        X, logarithms = X / norms, logarithms + np.log(norms)
        stop = end if abs(end - time) <= step else time + math.copysign(step, end - time)
        Y, exponent, terms = series.step(X, stop - time)
        sizes = column_norms(Y)
        if (terms > _CANCELLED * sizes).any():
            step = abs(stop - time) / 2
            continue
        if (terms <= _CLEAN * sizes).all():
            step = min(max(step, 2 * abs(stop - time)), series.longest)
        X, logarithms, time = _trimmed(Y, _NEGLIGIBLE), logarithms + exponent, stop
    raise ConvergenceError(f"{_MOST_STEPS} steps do not reach the time {end:g}")


def _trimmed(X: Array, share: float) -> Array:
    return X[: max(support(np.abs(X) > share * column_norms(X)), 1)]


def _grown(X: Array, logarithms: Any) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        half = np.exp(logarithms / 2) * X.any(axis=0)
        result = X * half * half
    if not np.isfinite(result).all():
        raise overflow()
    return result
