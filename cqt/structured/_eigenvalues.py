"""Eigenvalues of symmetric Toeplitz matrices with a rational symbol."""

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from cqt._errors import warn_accuracy
from cqt._inputs import as_count, as_vector
from cqt._kernels.arrays import resized, support
from cqt._kernels.banded import pencil_eigenvalues
from cqt._kernels.convolution import hankel_product
from cqt._options import check_dense_size, fits_dense
from cqt._symbols.circle import grid_size, sample, winding_number
from cqt._symbols.factorization import factorize
from cqt._symbols.series import series_reciprocal
from cqt._types import EPS, Array, quiet_underflow

# Up to this size, the dense solver is worth its cost where the pencil would lose digits.
_DENSE = 1500


@quiet_underflow
def rational_eigvalsh(numerator: ArrayLike, denominator: ArrayLike, n: int) -> Array:
    """All eigenvalues, ascending, of the symmetric Toeplitz matrix of ``c(z) / (a(z) a(1/z))``.

    Parameters
    ----------
    numerator
        ``[c0, ..., cl]``, for ``c(z) = c0 + Σ ck (z**k + z**-k)``.
    denominator
        ``[a0, ..., aq]``, with no zero on the unit circle.
    n
        The size of the matrix.

    Notes
    -----
    With `L` the lower triangular Toeplitz matrix of `a`, both ``L T Lᵀ`` and ``L Lᵀ`` are banded,
    and their pencil has the eigenvalues of `T`. That takes O(n²) time and O(n) memory. Errors are
    relative to the largest eigenvalue; an `AccuracyWarning` comes if they may exceed 1e-12.

    Examples
    --------
    >>> from cqt.structured import rational_eigvalsh
    >>> rational_eigvalsh([0.75], [1, -0.5], 2).round(12)  # the entries are 0.5**|i - j|
    array([0.5, 1.5])
    """
    c, a = as_vector(numerator, "numerator"), as_vector(denominator, "denominator")
    if np.result_type(c, a).kind == "c":
        raise ValueError("numerator and denominator must be real")
    n, c, a = as_count(n, "n", 0), c[: max(support(c), 1)], a[: max(support(a), 1)]
    scale = np.abs(a).sum() or 1.0
    a = _outer_factor(a / scale)
    if n == 0 or not c.any():
        return np.zeros(n)
    c_scale = np.abs(c).sum()
    c, width = c / c_scale, min(max(len(c), len(a)), n)
    check_dense_size(2 * width, n, "the banded pencil")
    h = series_reciprocal(a)
    moduli = np.abs(sample(a, 0, grid_size(min(8 * (len(h) + len(a)), 2**18))))
    # The band's rounding errors are divided by |a|² on their way to the eigenvalues.
    amplification = min(moduli.max() / moduli.min(), np.abs(h[:n]).sum()) ** 2
    if EPS * amplification > 1e-13 and n <= _DENSE and fits_dense(n, n):
        values = scipy.linalg.eigvalsh(scipy.linalg.toeplitz(_entries(c, h, n)))
        amplification = moduli.max() / moduli.min()
    else:
        corner = min(len(a) + width, n)
        L = scipy.linalg.toeplitz(resized(a, corner), np.zeros(corner))
        T = scipy.linalg.toeplitz(_entries(c, h, corner))
        A = _band(L @ T @ L.T, resized(c, width), len(a) - 1, n)
        B = _band(L @ L.T, np.correlate(a, a, "full")[len(a) - 1 :][:n], len(a) - 1, n)
        values = pencil_eigenvalues(A, B)
    if EPS * amplification > 1e-12:
        warn_accuracy(
            f"the denominator nearly vanishes on the unit circle, so the eigenvalues may be off by "
            f"{EPS * amplification:.0e} times the largest"
        )
    return values * (c_scale / scale / scale)


def _outer_factor(a: Array) -> Array:
    """The polynomial of the same modulus on the circle that has no zero inside it."""
    if winding_number(a, 0) == 0:
        return a
    a = np.trim_zeros(a)
    factors = factorize(a, -winding_number(a, 0))
    return np.convolve(factors.upper.coefficients, factors.lower.coefficients)


def _entries(c: Array, h: Array, count: int) -> Array:
    """The first entries of the matrix, where h is the series of 1/a."""
    reach = len(c) - 1
    s = hankel_product(h, h[:, None], count + reach)[:, 0]
    return np.convolve(np.append(s[reach:0:-1], s), np.append(c[:0:-1], c), "valid")


def _band(corner: Array, diagonals: Array, columns: int, n: int) -> Array:
    """The lower band of a symmetric Toeplitz matrix whose first columns are those of `corner`."""
    band = np.repeat(diagonals[:, None], n, axis=1)
    for k in range(len(diagonals)):
        values = corner.diagonal(-k)[:columns]
        band[k, : len(values)] = values
    return band
