"""Padé approximants."""

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import SingularError
from cqt._inputs import as_count, as_vector
from cqt._kernels.arrays import resized
from cqt._kernels.convolution import convolve
from cqt._types import Array
from cqt.structured._solvers import solve_toeplitz


def pade(coefficients: ArrayLike, m: int, n: int) -> tuple[Array, Array]:
    """The `p` of degree `m` and `q` of degree `n` for which ``p / q`` matches a power series.

    All three have the constant term first, and ``q[0] = 1``. If lower degrees already match the
    first ``m + n + 1`` coefficients, the rest of `p` and `q` is zero. If no such quotient exists,
    `SingularError` is raised.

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
    used = max(m - n + 1, 0) + np.flatnonzero(series[max(m - n + 1, 0) :])
    slope = np.polyfit(used, np.log2(np.abs(series[used])), 1)[0] if len(used) > 1 else 0.0
    weights = 2.0 ** np.clip(-slope * np.arange(len(series)), -1000, 1000)
    c = series * weights
    for lower in range(n, -1, -1):
        upper = max(m - n + lower, 0)
        q = np.ones(1, c.dtype)
        if lower:
            row = resized(c[upper::-1], lower)
            try:
                tail = solve_toeplitz(
                    (c[upper : upper + lower], row), -c[upper + 1 : upper + lower + 1]
                )
            except SingularError:
                continue
            q = np.append(q, tail)
        product = convolve(c, q)[0][: len(c)]
        if np.abs(product[m + 1 :]).max(initial=0) <= 1e-12 * np.abs(c).max() * np.abs(q).sum():
            q = q / weights[: len(q)]
            return np.convolve(series[: m + 1], q)[: m + 1], resized(q, n + 1)
    raise SingularError(f"no quotient of degrees {m} and {n} with q[0] = 1 matches the series")
