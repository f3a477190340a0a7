"""Isolated eigenvalues of a semi-infinite matrix."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from cqt._errors import warn_accuracy
from cqt._inputs import as_count, as_scalar
from cqt._kernels.arrays import column_norms, frozen, padded_sum, side_by_side, without_tail
from cqt._kernels.dense import inner
from cqt._matrix.apply import times
from cqt._matrix.parts import SEMI_INFINITE, Parts, shape_text
from cqt._matrix.qt import QT, as_parts
from cqt._spectrum.newton import converge
from cqt._spectrum.problem import Problem
from cqt._spectrum.refinement import refine
from cqt._spectrum.regions import Region, find_regions
from cqt._spectrum.starts import starting_points
from cqt._types import EPS, Array


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """What `eig` and `eig_near` return.

    Attributes
    ----------
    values
        The isolated eigenvalues, by real and then imaginary part. One with several independent
        eigenvectors is repeated.
    vectors
        Column `k` is the eigenvector of ``values[k]``, of unit length and followed by zeros.
    residuals
        ``‖A v - λ v‖₂`` for each pair, relative to the norm of `A`, in double precision.
    regions
        The sets in which every point is an eigenvalue.
    """

    values: Array
    vectors: Array = dataclasses.field(repr=False)
    residuals: Array
    regions: tuple[Region, ...]


class _Pair(NamedTuple):
    value: complex
    null: Array
    vector: Array
    residual: float


def eig(A: QT, *, digits: int | None = None) -> Spectrum:
    """The isolated eigenvalues of a semi-infinite matrix, with square-summable eigenvectors.

    Parameters
    ----------
    digits
        Refine the values to this many digits, and return them as mpmath numbers.

    Notes
    -----
    Newton's method runs on an exact small form of the problem, from the eigenvalues of a finite
    section and from points beside the symbol curve. So no value is spurious. The search is not a
    proof that none is missing; `eig_near` looks wherever else one is suspected.

    Examples
    --------
    >>> import cqt
    >>> cqt.eig(cqt.QT([0, 1], [0, 1], [[2]])).values
    array([2.5])
    """
    unit, problem, scale = normalized(A)
    digits = digits if digits is None else as_count(digits, "digits")
    return _result(A, problem, scale, _search(unit, problem), digits)


def eig_near(A: QT, guess: complex, *, digits: int | None = None) -> Spectrum:
    """The isolated eigenvalue that Newton's method reaches from `guess`.

    If it reaches none, the nearest of those that `eig` finds. The result is empty if there is none.
    """
    unit, problem, scale = normalized(A)
    start = as_scalar(guess, "guess") / scale
    digits = digits if digits is None else as_count(digits, "digits")
    pairs = _pairs(unit, problem, converge(problem, np.array([start], complex)))
    if not pairs and (pairs := _search(unit, problem)):
        nearest = min((pair.value for pair in pairs), key=lambda value: abs(value - start))
        pairs = [pair for pair in pairs if pair.value == nearest]
    return _result(A, problem, scale, pairs, digits)


def normalized(A: QT) -> tuple[Parts, Problem, float]:
    """A divided by a power of 2 near its norm, its nonlinear problem, and that power."""
    parts = as_parts(A)
    if parts.shape != SEMI_INFINITE:
        raise ValueError(
            f"eig needs a semi-infinite matrix, got shape {shape_text(parts.shape)}; for a finite "
            "one, use scipy.linalg.eig(A.toarray()) or scipy.sparse.linalg.eigs(A)"
        )
    if len(parts.limit):
        raise ValueError(
            "eig needs a matrix without a limit, which acts on square-summable vectors"
        )
    scale = 2.0 ** math.frexp(parts.size())[1]
    unit = parts.scaled(1 / scale)
    return unit, Problem(unit), scale


def _search(A: Parts, problem: Problem) -> list[_Pair]:
    if not problem.rank:
        return []
    starts = starting_points(A, problem)
    if A.dtype.kind == "c":
        return _pairs(A, problem, converge(problem, starts))
    limits = converge(problem, starts[starts.imag >= 0])
    pairs = _pairs(A, problem, limits.real + 1j * np.abs(limits.imag))
    mirrored = (p for p in pairs if p.value.imag)
    return pairs + [
        _Pair(p.value.conjugate(), p.null.conj(), p.vector.conj(), p.residual) for p in mirrored
    ]


def _pairs(A: Parts, problem: Problem, limits: Array) -> list[_Pair]:
    """The distinct eigenpairs among the limits of Newton's method, each checked."""
    limits = limits[np.isfinite(limits)]
    candidates: list[_Pair] = []
    while len(limits):
        same = np.abs(limits - limits[0]) <= 1e-12
        value = complex(np.median(limits[same].real), np.median(limits[same].imag))
        limits, found = limits[~same], _eigenpairs(A, problem, value)
        if A.dtype.kind != "c" and 0 < abs(value.imag) < 1e-6:
            # The imaginary part is only rounding if the real part does as well without it.
            allowed = max(4 * found[0].residual, 1e-14) if found else 1
            real = _eigenpairs(A, problem, complex(value.real))
            found = [pair for pair in real if pair.residual <= allowed] or found
        candidates += found
    pairs: list[_Pair] = []
    # An ill-conditioned eigenvalue comes as several nearby values with one eigenvector.
    for pair in sorted(candidates, key=lambda pair: pair.residual):
        near = [p.vector[:, None] for p in pairs if abs(p.value - pair.value) < 1e-5]
        basis = np.linalg.qr(side_by_side(near))[0] if near else np.zeros((0, 1))
        if column_norms(inner(basis.conj(), pair.vector[:, None]))[0] < 1 - 1e-7:
            pairs.append(pair)
    return pairs


def _eigenpairs(A: Parts, problem: Problem, value: complex) -> list[_Pair]:
    with np.errstate(all="ignore"):
        windings, u, l, gaps = problem.factors(np.array([value]))
        if windings[0] > 0:
            return []
        d = -int(windings[0])
        M, nudge = problem.matrices(u, l, d)[0], min(gaps[0] / 20, 1e-9)
        beside = problem.matrices(*problem.factors(np.array([value + nudge]))[1:3], d)[0]
        slope = np.abs(beside - M).max() / nudge
    if not np.isfinite(slope):
        return []
    _, sizes, Zh = np.linalg.svd(M)
    pairs = []
    for size, c in zip(sizes[::-1], Zh[::-1].conj(), strict=True):
        if size > 1e-10 * max(sizes[0], 1) + 16 * EPS * slope:
            break
        v = problem.vector(u[0], l[0], d, c)
        if not v.any():
            continue
        v = v / v[np.abs(v).argmax()]
        v = without_tail(v.real if A.dtype.kind != "c" and not value.imag else v, EPS)
        v = v / column_norms(v)
        rest = padded_sum(times(A, v[:, None])[:, 0], -value * v)
        # A vector that was cut off at the limit on lengths misses its equation only at the cut.
        if column_norms(rest[: max(len(v) - problem.degree, 100 + len(problem.U))]) <= 1e-11:
            pairs.append(_Pair(value, c, v, float(column_norms(rest)) / A.size()))
    return pairs


def _result(
    A: QT, problem: Problem, scale: float, pairs: list[_Pair], digits: int | None
) -> Spectrum:
    pairs = sorted(pairs, key=lambda pair: (pair.value.real, pair.value.imag))
    values = scale * np.array([pair.value for pair in pairs], complex)
    residuals = np.array([pair.residual for pair in pairs])
    for value in values[residuals > 1e-10]:
        warn_accuracy(
            f"the eigenvector for {value:.15g} decays so slowly that it was cut off at "
            "max_symbol_length; the eigenvalue itself is not affected"
        )
    if digits is not None:
        values = np.array([refine(problem, p.value, p.null, scale, digits) for p in pairs], object)
    elif A.dtype.kind != "c" and not values.imag.any():
        values = values.real
    vectors = side_by_side([p.vector[:, None] for p in pairs]) if pairs else np.zeros((0, 0))
    regions = find_regions(A.symbol, problem, scale)
    return Spectrum(frozen(values), frozen(vectors), frozen(residuals), regions)
