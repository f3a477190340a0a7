"""The determinant and the inertia of a Toeplitz matrix."""

import contextlib
import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from cqt._errors import SingularError
from cqt._kernels.arrays import column_norms
from cqt._types import EPS
from cqt.structured._schur import definite, hermitian_column, toeplitz_steps
from cqt.structured._toeplitz import Toeplitz, toeplitz_routes


def _condition(T: Toeplitz) -> float:
    system = T.system()
    try:
        return system.probe(system.first_stable(toeplitz_routes(T, "auto")), T.n)[1]
    except SingularError:
        return math.inf


def slogdet_toeplitz(c_or_cr: Any) -> tuple[complex, float]:
    """The sign and the logarithm of the size of the determinant, as `numpy.linalg.slogdet`.

    A positive definite matrix takes the Schur algorithm, and any other pivoted elimination. One
    that is singular to working precision gives ``(0, -inf)``.
    """
    T = Toeplitz.parse(c_or_cr)
    if _condition(T) == math.inf:
        return 0.0, -math.inf
    if np.array_equal(T.c, T.r.conj()):
        with contextlib.suppress(SingularError):
            steps = definite(toeplitz_steps(T.c), T.n)
            return 1.0, 2 * math.fsum(math.log(column[0].real) for column, _ in steps)
    return T.generators().slogdet()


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
