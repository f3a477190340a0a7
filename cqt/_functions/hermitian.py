"""A function of a Hermitian matrix, from its values on the spectrum alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from cqt._errors import ConvergenceError
from cqt._functions.rational_fit import Fit, RealFunction, fitted
from cqt._kernels.dense import matmul
from cqt._matrix.blocks import combine, hermitian_part, identity_like, plus_identity, real_part
from cqt._matrix.entries import leading
from cqt._matrix.parts import Parts, ends
from cqt._matrix.qt import QT
from cqt._progress import steps
from cqt._spectrum.bands import real_spectrum
from cqt._symbols.sampling import evaluate
from cqt._types import EPS, Array
from cqt._work import charge

# Resolvents that are held and compressed together.
_BATCH = 16
# The work of the spectrum and the fit, in nominal seconds.
_FIT = 0.03


def on_the_axis(f: Callable[[Any], Any]) -> RealFunction:
    """f for real numbers. It gets them as complex ones if it is not finite otherwise."""

    def values(x: Array) -> Array:
        try:
            y = evaluate(f, x.real)
        except (ArithmeticError, AttributeError, TypeError, ValueError) as first:
            try:
                y = evaluate(f, x.real + 0j)
            except TypeError:
                raise first from None
        is_real = np.abs(y.imag).max(initial=0) <= 4 * EPS * np.abs(y).max(initial=0)
        return y.real if is_real else y

    return values


def by_eigenvectors(X: Array, f: RealFunction) -> Array:
    values, vectors = scipy.linalg.eigh(X, driver="evd", check_finite=False)
    return matmul(vectors * f(values), vectors.conj().T)


def by_fit(A: QT, f: RealFunction, resolvents: Callable[[QT, list[complex]], list[QT]]) -> QT:
    """Raises `ConvergenceError` if the spectrum is not known, or f has no short fit on it."""
    charge(_FIT)
    a = A.symbol
    if A.block_size == len(a.coefficients) == 1 and a.lowest == 0 and ends(A._parts):
        return _of_corners(A._parts, f)
    A = hermitian_part(A)
    if not (spectrum := real_spectrum(A._parts)):
        raise ConvergenceError("the two ends of the matrix feel each other")
    low, high = spectrum.hull
    centre, radius = (low + high) / 2, (high - low) / 2
    if radius <= 4 * EPS * abs(centre):
        return f(np.array([centre])).item() * identity_like(A)
    fit = fitted(f, spectrum, centre, radius)
    return _evaluated(fit, plus_identity(A, -centre) / radius, resolvents)


def _of_corners(A: Parts, f: RealFunction) -> QT:
    """For a multiple of the identity with corners, which has no band to fit on."""
    far, corners = f(A.symbol.coefficients), []
    for end in ends(A):
        n = max(*end.top.shape, 1)
        corners.append(by_eigenvectors(leading(end, n, n), f) - far * np.eye(n))
    bottom = corners[1][::-1, ::-1] if A.is_finite else None
    return QT(far, far, corners[0], bottom=bottom, shape=A.shape)


def _evaluated(fit: Fit, X: QT, resolvents: Callable[[QT, list[complex]], list[QT]]) -> QT:
    total = _chebyshev_sum(fit.series, X)
    for batch in steps(-(-len(fit.poles) // _BATCH), "funm"):
        part = slice(batch * _BATCH, (batch + 1) * _BATCH)
        poles = [p if p.imag else p.real for p in fit.poles[part].tolist()]
        terms = [-w * R for w, R in zip(fit.weights[part], resolvents(X, poles), strict=True)]
        if fit.is_real and X.dtype.kind != "c":
            terms = list(map(real_part, terms))
        total = combine(total, *terms)
    return hermitian_part(total) if fit.is_real else total


def _chebyshev_sum(series: Array, X: QT) -> QT:
    """By Clenshaw's recurrence."""
    series = np.polynomial.chebyshev.chebtrim(series, EPS * np.abs(series).max())
    now = before = 0 * X
    for term in series[:0:-1].tolist():
        now, before = plus_identity(combine((2 * X, now), -before), term), now
    return plus_identity(combine((X, now), -before), series[0].item())
