"""The determinant and the inertia of a Toeplitz matrix."""

import contextlib
import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from cqt._errors import SingularError, warn_accuracy
from cqt._kernels.arrays import column_norms, resized
from cqt._kernels.block_series import as_stack, weighted
from cqt._kernels.determinants import SINGULAR, Determinant, confirmed, eliminated
from cqt._options import fits_dense
from cqt._symbols.circle import unwinding_radius
from cqt._types import EPS, quiet_underflow
from cqt.structured._routes import toeplitz_routes
from cqt.structured._schur import hermitian_column, toeplitz_steps
from cqt.structured._superfast import predictors
from cqt.structured._toeplitz import Toeplitz

# The fast factorizations are stable only in norm, and lose a multiple of the condition number.
# They are used up to the first of these, or up to the second for a definite matrix.
_WELL_CONDITIONED, _DEFINITE = 1e5, 1e7
# Rough limits under which LU is the faster: three times the diagonals, and the size.
_NARROW, _SMALL = 300, 200


def _condition(T: Toeplitz) -> float:
    system = T.system()
    try:
        return system.probe(system.first_stable(toeplitz_routes(T, "auto", 1)), T.n)[1]
    except SingularError:
        return math.inf


@quiet_underflow
def slogdet_toeplitz(c_or_cr: Any) -> tuple[complex, float]:
    """The sign and the logarithm of the size of the determinant, as `numpy.linalg.slogdet`.

    Parameters
    ----------
    c_or_cr
        As for `solve_toeplitz`.

    Returns
    -------
    sign, logarithm
        They are ``(0, -inf)`` if rounding the entries can change the determinant by its own size.

    Notes
    -----
    A narrow band is eliminated as such. A definite matrix takes the superfast Schur algorithm, in
    O(n log² n), and any other pivoted elimination on its generators. An ill-conditioned one takes
    dense LU if that fits.

    Examples
    --------
    >>> from cqt.structured import slogdet_toeplitz
    >>> sign, logarithm = slogdet_toeplitz([2, -1, 0])
    >>> sign, round(logarithm, 6)
    (1.0, 1.386294)
    """
    T = Toeplitz.parse(c_or_cr, blocks=True)
    if not (T.c[1:].any() and T.r[1:].any()):
        sign, logarithm = confirmed(as_stack(T.c)[0], None)
        return sign ** len(T.c), logarithm * len(T.c)
    is_narrow, fits = 3 * T.bandwidth < min(T.n, _NARROW), fits_dense(T.n, T.n)
    is_long = not is_narrow and T.n > _SMALL
    result, condition = _superfast(T) if is_long and T.is_hermitian else (None, math.inf)
    condition = condition if result else _condition(T)
    if condition > _WELL_CONDITIONED and not T.is_hermitian:
        condition, T = min((condition, T), _rescaled(T), key=lambda pair: pair[0])
    if is_long and (condition <= (_DEFINITE if result else _WELL_CONDITIONED) or not fits):
        if condition == math.inf:
            return SINGULAR
        sign, logarithm = result or T.generators().slogdet()
        if condition * EPS > 1e-8 + 1e-10 * abs(logarithm):
            error = condition * EPS * T.n**0.5
            warn_accuracy(f"the logarithm of the determinant may be off by {error:.0e}")
        return sign, logarithm
    form = T.band_form() if is_narrow else (T.toarray(), None)
    return confirmed(*form, warn=False) if condition == math.inf else eliminated(*form)


def _superfast(T: Toeplitz) -> tuple[Determinant | None, float]:
    """With the condition number. It counts only if the inverse from the same steps is accurate."""
    system = T.system()
    with contextlib.suppress(SingularError), np.errstate(all="ignore"):
        found = predictors(T.c)
        error, condition = system.probe(found.inverse(), T.n)
        if error < 1e-13 and condition * max(error, EPS) < 0.01:
            return (1.0, found.log_determinant), condition
    return None, math.inf


def _rescaled(T: Toeplitz) -> tuple[float, Toeplitz]:
    """The condition and the matrix of a(ρz), which has the same determinant."""
    diagonals, below = T.band
    powers = np.arange(len(diagonals)) - below
    with np.errstate(over="ignore"):
        scaled = weighted(diagonals, unwinding_radius(diagonals, -below) ** powers.astype(float))
    if not np.isfinite(scaled).all():
        return math.inf, T
    S = Toeplitz(resized(scaled[below::-1], len(T.c)), resized(scaled[below:], len(T.c)))
    return _condition(S), S


@quiet_underflow
def inertia_toeplitz(c: ArrayLike) -> tuple[int, int, int]:
    """The numbers of positive, negative and zero eigenvalues of a Hermitian Toeplitz matrix.

    They come from the signs of Schur's pivots. Where a leading minor is so near singular that
    those signs cannot be trusted, the dense matrix is used.

    Parameters
    ----------
    c
        The first column.

    Examples
    --------
    >>> from cqt import structured
    >>> structured.inertia_toeplitz([0, 1, 0])
    (1, 1, 1)
    """
    c = hermitian_column(c)
    T, signs, growth = Toeplitz(c, c.conj()), [], 0.0
    with np.errstate(all="ignore"):
        for sign, column, _ in toeplitz_steps(c):
            signs.append(sign)
            growth += float(column_norms(column)) ** 2
    if len(signs) == T.n and 100 * EPS * growth * _condition(T) < T.norm:
        return signs.count(1), signs.count(-1), 0
    values = scipy.linalg.eigvalsh(T.toarray())
    zero = max(T.n**0.5, 8) * EPS * np.abs(values).max()
    positive, negative = int((values > zero).sum()), int((values < -zero).sum())
    return positive, negative, T.n - positive - negative
