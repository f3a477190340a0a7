"""The determinant and the inertia of a Toeplitz matrix."""

import contextlib
import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from cqt._errors import SingularError, warn_accuracy
from cqt._kernels.arrays import column_norms, resized
from cqt._kernels.banded import toeplitz_band
from cqt._kernels.determinants import confirmed, eliminated, product_of
from cqt._options import fits_dense
from cqt._symbols.circle import unwinding_radius
from cqt._types import EPS, quiet_underflow
from cqt.structured._schur import definite, hermitian_column, toeplitz_steps
from cqt.structured._toeplitz import Toeplitz, toeplitz_routes

# The fast factorizations are stable only in norm, and lose a multiple of the condition number.
_WELL_CONDITIONED = 1e5
# Rough limits under which LU is the faster: three times the diagonals, and the size.
_NARROW, _SMALL = 300, 200


def _condition(T: Toeplitz) -> float:
    system = T.system()
    try:
        return system.probe(system.first_stable(toeplitz_routes(T, "auto")), T.n)[1]
    except SingularError:
        return math.inf


@quiet_underflow
def slogdet_toeplitz(c_or_cr: Any) -> tuple[complex, float]:
    """The sign and the logarithm of the size of the determinant, as `numpy.linalg.slogdet`.

    A narrow band is eliminated as such. Otherwise a well-conditioned matrix takes the Schur
    algorithm if it is positive definite, or pivoted elimination on its generators, and an
    ill-conditioned one dense LU. If one rounding of the entries can change the determinant by its
    own size, the result is ``(0, -inf)``.
    """
    T = Toeplitz.parse(c_or_cr)
    if not (T.c[1:].any() and T.r[1:].any()):
        return product_of(np.full(T.n, T.c[0]))
    condition = _condition(T)
    if condition > _WELL_CONDITIONED:
        condition, T = min((condition, T), _rescaled(T), key=lambda pair: pair[0])
    is_narrow = 3 * len(T.band[0]) < min(T.n, _NARROW)
    if (
        not is_narrow
        and T.n > _SMALL
        and (condition <= _WELL_CONDITIONED or not fits_dense(T.n, T.n))
    ):
        if condition == math.inf:
            return 0.0, -math.inf
        if condition * EPS > 1e-8:
            warn_accuracy(f"the determinant may have a relative error of {condition * EPS:.0e}")
        return _by_generators(T)
    form = (toeplitz_band(*T.band, T.n), T.band[1]) if is_narrow else (T.toarray(), None)
    return confirmed(*form, warn=False) if condition == math.inf else eliminated(*form)


def _by_generators(T: Toeplitz) -> tuple[complex, float]:
    if np.array_equal(T.c, T.r.conj()):
        with contextlib.suppress(SingularError):
            steps = definite(toeplitz_steps(T.c), T.n)
            return 1.0, 2 * math.fsum(math.log(column[0].real) for column, _ in steps)
    return T.generators().slogdet()


def _rescaled(T: Toeplitz) -> tuple[float, Toeplitz]:
    """The condition and the matrix of a(ρz), which has the same determinant."""
    diagonals, below = T.band
    powers = np.arange(len(diagonals)) - below
    with np.errstate(over="ignore"):
        scaled = diagonals * unwinding_radius(diagonals, -below) ** powers.astype(float)
    if not np.isfinite(scaled).all():
        return math.inf, T
    S = Toeplitz(resized(scaled[below::-1], T.n), resized(scaled[below:], T.n))
    return _condition(S), S


@quiet_underflow
def inertia_toeplitz(c: ArrayLike) -> tuple[int, int, int]:
    """The numbers of positive, negative and zero eigenvalues of a Hermitian Toeplitz matrix.

    They come from the signs of Schur's pivots. Where a leading minor is so near singular that
    those signs cannot be trusted, the dense matrix is used.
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
