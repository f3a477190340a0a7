"""Any analytic function of an array, by the Schur–Parlett method (Davies and Higham).

The triangular factor is split between groups of eigenvalues for as long as that is well
conditioned. A group that cannot be split gets a Taylor series, whose coefficients come from values
of f on circles, so that f needs no derivatives.
"""

import functools
import math

import numpy as np
import scipy.fft
from scipy.linalg import blas

from cqt._errors import ConvergenceError, DomainError, warn_accuracy
from cqt._functions.contours import Function
from cqt._functions.dense_series import horner
from cqt._kernels.arrays import gaussian
from cqt._kernels.dense import matmul
from cqt._kernels.schur import Schur, reordered, triangular_sylvester
from cqt._symbols.sampling import evaluate
from cqt._types import EPS, Array

# Points on each circle; half as many Taylor coefficients come of them.
_POINTS = 512
# A split or a series that amplifies rounding by no more than this is taken without a rival.
_HARMLESS = 50
# From this size on, a few vectors choose the terms of a series, which saves most products.
_LARGE, _PROBES = 40, 4


def schur_parlett(X: Array, f: Function) -> Array:
    spectra = []

    def of_form(form: Schur) -> Array:
        spectra.append(form.values + 0j)
        return _of_schur_form(form, f)

    F = Schur.apply(X, of_form)
    # A small imaginary part is only rounding if f(conj z) = conj f(z) on the spectrum.
    is_real = X.dtype.kind != "c" and np.abs(F.imag).max() <= 1e-7 * np.abs(F).max()
    if is_real:
        points = spectra[-1]
        values = evaluate(f, points)
        is_real = (
            np.abs(evaluate(f, points.conj()).conj() - values).max() <= 1e-13 * abs(values).max()
        )
    return F.real.copy() if is_real else F


def _of_schur_form(form: Schur, f: Function) -> Array:
    values = _analytic_values(f, form.values.astype(complex), form.rounding)
    if form.T is None:
        return values
    # Where one short series serves, it costs less than the first split.
    F, error = _taylor(form.T, f, _HARMLESS) if len(form.T) > _LARGE else (form.T, math.inf)
    if not error <= _HARMLESS * EPS * np.abs(F).max():
        F, error = _triangular(form.T, f, math.inf)
    peak = float(np.abs(F).max())
    if not error <= 1e-3 * peak:
        raise ConvergenceError("neither Parlett's recurrence nor a Taylor series is accurate here")
    if error > 1e-9 * peak:
        warn_accuracy(f"the Schur–Parlett method may have a relative error of {error / peak:.0e}")
    return F


def _on_circles(f: Function, centres: Array, radii: Array, count: int) -> tuple[Array, Array]:
    """The Fourier coefficients of f on each circle, and their noise; infinite if f is not analytic.

    On a disc where f is analytic, it has no negative powers, and its mean is its central value.
    """
    circles = centres[:, None] + radii[:, None] * np.exp(2j * np.pi * np.arange(count) / count)
    values = _by_rows(f, np.column_stack([circles, centres]))
    with np.errstate(all="ignore"):
        series = scipy.fft.fft(values[:, :-1], norm="forward")
        # The points are rounded too, which counts where the circle is small beside its centre.
        slopes = np.abs(np.diff(values[:, :-1])).max(axis=1) * count / (2 * np.pi * radii)
        levels = EPS * (np.abs(values).max(axis=1) + slopes * np.abs(circles).max(axis=1)) + 1e-300
        defects = np.maximum(
            np.abs(series[:, count // 2 :]).max(axis=1), np.abs(series[:, 0] - values[:, -1]) / 4
        )
        return series, np.where(defects <= 16 * levels, np.maximum(levels / 4, defects), math.inf)


def _by_rows(f: Function, points: Array) -> Array:
    """NaN in each row in which f fails."""
    try:
        return evaluate(f, points.ravel()).reshape(points.shape)
    except (ValueError, ArithmeticError):
        if len(points) == 1:
            return np.full(points.shape, math.nan)
    return np.vstack([_by_rows(f, half) for half in np.array_split(points, 2)])


def _analytic_values(f: Function, points: Array, rounding: float) -> Array:
    """f at the eigenvalues, each of which must have a disc around it where f is analytic."""
    try:
        values = evaluate(f, points)
    except ValueError as error:
        raise DomainError(f"{error}, a point of the spectrum") from None
    pending = np.unique(points)
    for share in (1e-3, 1e-6, 1e-9):
        radii = np.maximum(share * np.where(pending != 0, np.abs(pending), 1), 4 * rounding)
        pending = pending[_on_circles(f, pending, radii, 32)[1] == math.inf]
        if not len(pending):
            return values
    raise DomainError(
        f"f has a singularity or a branch cut at the eigenvalue {pending[0]:.6g}, or is not "
        "analytic"
    )


def _triangular(T: Array, f: Function, failed_size: float) -> tuple[Array, float]:
    """f(T) and an estimate of its error. No series is tried near a size at which one failed."""
    values = T.diagonal()
    if len(T) == 1 or not np.triu(T, 1).any():
        F = np.diag(evaluate(f, values.copy()).astype(complex))
        return F, EPS * float(np.abs(F).max())
    best, first = (np.zeros_like(T), math.inf), _across_the_gap(values)
    if first is not None:
        (S, Q), k = reordered(T, first), np.count_nonzero(first)
        Y = triangular_sylvester(S[:k, :k], -S[k:, k:], S[:k, k:])
        growth = float(np.abs(Y).sum(axis=1).max())
    if first is None or not (growth <= _HARMLESS or len(T) > 0.8 * failed_size):
        best, failed_size = _taylor(T, f), len(T)
    if first is None or best[1] <= _HARMLESS * EPS * np.abs(best[0]).max() or not growth < math.inf:
        return best
    (F1, first_error), (F2, second_error) = (
        _triangular(B, f, failed_size) for B in (S[:k, :k], S[k:, k:])
    )
    F = np.block([[F1, matmul(F1, Y) - matmul(Y, F2)], [np.zeros((len(T) - k, k)), F2]])
    error = max(first_error, second_error) * max(float(np.abs(Y).max()), 1)
    if len(T) <= 0.8 * failed_size and error > 10 * _HARMLESS * EPS * np.abs(F).max():
        best = _taylor(T, f)  # harmless splits have added up
    return (matmul(matmul(Q, F), Q.conj().T), error) if error < best[1] else best


def _across_the_gap(values: Array) -> Array | None:
    """Marks the eigenvalues on one side of a wide gap, weighted towards an even split."""
    along = values.real if np.ptp(values.real) >= np.ptp(values.imag) else values.imag
    line = np.sort(along)
    sizes = np.arange(1, len(line))
    scores = np.diff(line) * np.minimum(sizes, len(line) - sizes) ** 0.5
    return along <= line[scores.argmax()] if scores.max() > 0 else None


def _taylor(T: Array, f: Function, most_loss: float = math.inf) -> tuple[Array, float]:
    F, error = _series(T, f, most_loss)
    # The circles do not see an f that is another function near some eigenvalues.
    return F, max(error, float(np.abs(F.diagonal() - evaluate(f, T.diagonal() + 0j)).max()))


def _series(T: Array, f: Function, most_loss: float) -> tuple[Array, float]:
    """The series about the mean eigenvalue, each coefficient from the circle that suits it best.

    It is not summed if it is seen to amplify rounding by over `most_loss`.
    """
    centre, I = T.diagonal().mean(), np.eye(len(T), dtype=complex, order="F")
    M = np.asfortranarray(T - centre * I)
    spread, norm = np.abs(M.diagonal()).max(), float(np.abs(M).sum(axis=1).max())
    least = max(1.05 * spread, 1e-10 * abs(centre) or 1e-10 * min(norm, 1))
    radii = np.geomspace(least, max(4 * norm, 2 * least), 60)
    series, noise = _on_circles(f, np.full(len(radii), centre), radii, _POINTS)
    usable = noise < math.inf
    if not usable.any():
        return I, math.inf
    radii, series, noise = radii[usable], series[usable], noise[usable]
    X = gaussian(len(T), _PROBES) + 0j if len(T) > _LARGE else I
    F, error, P, log_size, quiet, chosen = 0 * X, 0.0, X / np.abs(X).max(), 0.0, 0, list[int]()
    for k in range(_POINTS // 2):
        # P is M**k X divided by exp(log_size), which keeps it in range.
        chosen.append(circle := int((np.log(noise) - k * np.log(radii)).argmin()))
        factor = np.exp(log_size - k * math.log(radii[circle]))
        F, error = F + series[circle, k] * factor * P, error + noise[circle] * factor
        P = blas.ztrmm(1.0, M, P)
        size = float(np.abs(P).max())
        is_small = np.abs(series[circle, k:][: _POINTS // 8]).max() * factor <= max(
            error, EPS * np.abs(F).max()
        )
        quiet = quiet + 1 if is_small else 0
        if size == 0 or quiet == 6:
            break
        P, log_size = P / size, log_size + math.log(size)
    else:
        return I, math.inf
    if not (np.isfinite(F).all() and error <= most_loss * EPS * max(np.abs(F).max(), 1e-290)):
        return I, math.inf
    if X is I:
        return F, float(error)
    with np.errstate(all="ignore"):
        powers, rate = np.arange(len(chosen)), np.exp(log_size / max(len(chosen) - 1, 1))
        coefficients = series[chosen, powers] * (rate / radii[chosen]) ** powers
        whole = horner(coefficients, M / rate, times=functools.partial(blas.ztrmm, 1.0))
        # Far from normal, that order of the products can lose more, which the vectors show.
        error += np.abs(matmul(whole, X) / np.abs(X).max() - F).max()
        error *= np.abs(whole).max() / max(np.abs(F).max(), 1e-290)
    return (whole, float(error)) if error < math.inf else (I, math.inf)
