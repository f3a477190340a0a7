"""Padé approximants."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from cqt._errors import SingularError
from cqt._inputs import as_count, as_vector
from cqt._kernels.arrays import resized
from cqt._options import check_dense_size
from cqt._types import EPS, Array, quiet_underflow
from cqt.structured._solvers import solve_toeplitz


@quiet_underflow
def pade(coefficients: ArrayLike, m: int, n: int) -> tuple[Array, Array]:
    """The `p` of degree `m` and `q` of degree `n` for which ``p / q`` matches a power series.

    Parameters
    ----------
    coefficients
        Those of the series, with the constant term first.
    m, n
        The degrees of the numerator and of the denominator.

    Returns
    -------
    p, q
        Arrays with the constant term first, and ``q[0] = 1``.

    Notes
    -----
    If the system for `q` is singular to working precision, the result has the lowest degrees that
    match the first ``m + n + 1`` coefficients, and is padded with zeros. If there are none,
    `SingularError` is raised. `scipy.interpolate.pade` takes the degree of the denominator first,
    and returns polynomials with the highest power first.

    Examples
    --------
    >>> from cqt.structured import pade
    >>> pade([1, 1, 1 / 2], 1, 1)
    (array([1. , 0.5]), array([ 1. , -0.5]))
    """
    series, m, n = as_vector(coefficients, "coefficients"), as_count(m, "m", 0), as_count(n, "n", 0)
    if len(series) <= m + n:
        raise ValueError(f"degrees {m} and {n} need {m + n + 1} coefficients, got {len(series)}")
    series = series[: m + n + 1]
    # A change of scale in z evens out the coefficients, and with them the Toeplitz matrix.
    weights = 2.0 ** np.clip(-_slope(series, m - n + 1) * np.arange(len(series)), -1000, 1000)
    c = series * weights
    q, degree = _regular_denominator(c, m, n), m
    if q is None:
        q, degree = _least_denominator(c, m, n)
    q = q / weights[: len(q)]
    return resized(np.convolve(series[: m + 1], q)[: degree + 1], m + 1), resized(q, n + 1)


def _slope(series: Array, first: int) -> float:
    """Of log₂|series| from `first` on: that of its upper hull, which no tiny entry can sway."""
    used = max(first, 0) + np.flatnonzero(series[max(first, 0) :])
    if len(used) < 3:  # too few to tell an outlier
        used = np.flatnonzero(series)
    if len(used) < 2:
        return 0.0
    heights, offsets = np.log2(np.abs(series[used])), used - (used[0] + used[-1] + 0.5) / 2
    # The line above all points that is lowest at their middle.
    low, high = -2200.0, 2200.0
    for _ in range(40):
        slope = (low + high) / 2
        touches_right = offsets[(heights - slope * offsets).argmax()] > 0
        low, high = (slope, high) if touches_right else (low, slope)
    return round(slope * 64) / 64


def _regular_denominator(c: Array, m: int, n: int) -> Array | None:
    if n == 0:
        return np.ones(1, c.dtype)
    try:
        T = c[m : m + n], resized(c[m::-1], n)
        return np.append(1, solve_toeplitz(T, -c[m + 1 :]))
    except SingularError:
        return None


def _least_denominator(c: Array, m: int, n: int) -> tuple[Array, int]:
    """With a singular system, q and the degree of p for the lowest degrees that match to rounding.

    Lowering both degrees by one only adds a condition, so bisection finds them.
    """
    check_dense_size(m + n, n, "a degenerate Padé approximant")

    def matching(degree: int, upper: int, tolerance: float) -> Array | None:
        T = scipy.linalg.toeplitz(c, resized(c[:1], degree + 1))[upper + 1 :]
        sizes = np.maximum(np.abs(T).max(axis=1, initial=0), EPS * np.abs(c).max() + 1e-300)
        T = T / sizes[:, None]
        q = np.ones(1, c.dtype)
        if degree:
            q = np.append(q, scipy.linalg.lstsq(T[:, 1:], -T[:, 0], cond=EPS / 4)[0])
        # A q so large that q[0] = 1 hardly counts has a zero at z = 0, and matches nothing.
        allowed = min(tolerance * np.abs(q).sum(), 1e-6) * np.abs(c).max()
        return q if (np.abs(T @ q) * sizes).max(initial=0) <= allowed else None

    for tolerance in (2 * EPS, 1e-14, 1e-12):
        best, low, high = matching(n, m, tolerance), 0, n
        while best is not None and low < high:
            middle = (low + high) // 2
            q = matching(middle, max(m - n + middle, 0), tolerance)
            best, low, high = (best, middle + 1, high) if q is None else (q, low, middle)
        if best is not None:
            return best, max(m - n + high, 0)
    raise SingularError(f"no quotient of degrees {m} and {n} with q[0] = 1 matches the series")
