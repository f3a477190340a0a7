"""Isolated eigenvalues of a semi-infinite matrix."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from cqt._errors import warn_accuracy
from cqt._inputs import as_count, as_scalar
from cqt._kernels.arrays import column_norms, frozen, padded_sum, side_by_side, without_tail
from cqt._kernels.dense import inner
from cqt._matrix.apply import times
from cqt._matrix.parts import SEMI_INFINITE, Parts, shape_text
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.two_sided import (
    TwoSided,
)
from cqt._matrix.units import in_even_units
from cqt._matrix.vector import Vector
from cqt._spectrum.bound_states import bound_states
from cqt._spectrum.closure import Closure
from cqt._spectrum.newton import converge, local_scale
from cqt._spectrum.problem import Chart, Problem
from cqt._spectrum.refinement import refine
from cqt._spectrum.regions import Region, find_regions
from cqt._spectrum.section import DEAD, Section
from cqt._spectrum.starts import starting_points
from cqt._types import EPS, Array, quiet_underflow


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """What `eig` and `eig_near` return.

    Attributes
    ----------
    values
        The isolated eigenvalues, by real and then imaginary part. One with several independent
        eigenvectors is repeated.
    vectors
        Column `k` is the eigenvector of ``values[k]``, of unit length and followed by zeros. For a
        `TwoSided`, it is a tuple with a `Vector` for each value.
    residuals
        ``‖A v - λ v‖₂`` for each pair, relative to the norm of `A`, in double precision.
    regions
        The sets in which every point is an eigenvalue.

    Examples
    --------
    >>> import cqt
    >>> result = cqt.eig(cqt.QT([0, 1], [0, 1], [[2]]))
    >>> result.values.round(12), (result.vectors[:3, 0] / result.vectors[0, 0]).round(12)
    (array([2.5]), array([1.  , 0.5 , 0.25]))
    """

    values: Array
    vectors: Any = dataclasses.field(repr=False)
    residuals: Array
    regions: tuple[Region, ...]

    def __reduce__(self) -> tuple:
        # mpmath would round a number to the global precision when it is unpickled.
        values: Any = self.values
        if values.dtype == object:
            values = [getattr(x, "_mpc_", None) or (x._mpf_,) for x in values]
        return _restored, (values, self.vectors, self.residuals, self.regions)


def _restored(values: Any, vectors: Any, residuals: Array, regions: tuple) -> Spectrum:
    if isinstance(values, list):
        import mpmath  # slow to load, and needed only here

        numbers = [mpmath.mp.make_mpc(x) if x[1:] else mpmath.mp.make_mpf(*x) for x in values]
        values = np.array(numbers, object)
    vectors = vectors if isinstance(vectors, tuple) else frozen(vectors)
    return Spectrum(frozen(values), vectors, frozen(residuals), regions)


class _Pair(NamedTuple):
    value: complex
    null: Array
    vector: Array
    residual: float


@quiet_underflow
def eig(A: QT | TwoSided, *, digits: int | None = None) -> Spectrum:
    """The isolated eigenvalues of a semi-infinite matrix, with square-summable eigenvectors.

    Parameters
    ----------
    A
        A semi-infinite matrix without a limit, or a `TwoSided`.
    digits
        Refine the values to this many digits, and return them as mpmath numbers. It needs a
        scalar symbol.

    Notes
    -----
    A finite section gives the eigenvectors that die out inside it. Newton's method finds the
    others, from the eigenvalues of that section and from points beside the curve of the symbol.
    Each value is checked by its residual. One can be missed; `eig_near` looks where you suspect it.
    Those of a Hermitian matrix with a scalar symbol are counted, by Sylvester's law of inertia.

    Examples
    --------
    >>> import cqt
    >>> cqt.eig(cqt.QT([0, 1], [0, 1], [[2]])).values
    array([2.5])
    """
    if isinstance(A, TwoSided):
        return _unfolded(eig(A.folded, digits=digits), A)
    A, units = _in_even_units(A)
    unit, problem, chart = normalized(A)
    digits = _as_digits(digits, A)
    return _result(A, units, problem, chart, _search(unit, problem), digits)


@quiet_underflow
def eig_near(A: QT | TwoSided, guess: complex, *, digits: int | None = None) -> Spectrum:
    """The isolated eigenvalue near a guess, as a `Spectrum`.

    Parameters
    ----------
    A, digits
        As for `eig`.
    guess
        Where Newton's method starts.

    Notes
    -----
    The result is the nearest among the eigenvalues of a section and the one that Newton's method
    reaches. If it reaches none, the nearest of those that `eig` finds is taken. The result is empty
    if there is none.

    Examples
    --------
    >>> import cqt
    >>> cqt.eig_near(cqt.QT([0, 1], [0, 1], [[2]]), 3).values.round(12)
    array([2.5])
    """
    if isinstance(A, TwoSided):
        return _unfolded(eig_near(A.folded, guess, digits=digits), A)
    A, units = _in_even_units(A)
    unit, problem, chart = normalized(A)
    start = chart.inward(as_scalar(guess, "guess"))
    digits = _as_digits(digits, A)
    pairs = _search(unit, problem, np.array([start], complex)) or _search(unit, problem)
    nearest = min((pair.value for pair in pairs), key=lambda z: abs(z - start), default=None)
    pairs = [pair for pair in pairs if pair.value == nearest]
    return _result(A, units, problem, chart, pairs, digits)


def _unfolded(spectrum: Spectrum, A: TwoSided) -> Spectrum:
    vectors: Any = tuple(Vector._of(*A._fold.unfolded(v)) for v in spectrum.vectors.T)
    return dataclasses.replace(spectrum, vectors=vectors)


def _in_even_units(A: QT) -> tuple[QT, Array]:
    parts, units = in_even_units(as_parts(A))
    return QT._of(parts), units


def _as_digits(digits: int | None, A: QT) -> int | None:
    if digits is not None and (m := A.block_size) > 1:
        raise ValueError(f"digits= needs a scalar symbol, but A has blocks of shape {(m, m)}")
    return digits if digits is None else as_count(digits, "digits")


def normalized(A: QT) -> tuple[Parts, Problem | Closure, Chart]:
    """A less its diagonal, over a power of 2 near its symbol; and its nonlinear problem."""
    parts = as_parts(A)
    if parts.shape != SEMI_INFINITE:
        raise ValueError(
            f"eig needs a semi-infinite matrix, got shape {shape_text(parts.shape)}; for a finite "
            "one, use cqt.eigvalsh, scipy.linalg.eig(A.toarray()) or scipy.sparse.linalg.eigs(A)"
        )
    if len(parts.limit):
        raise ValueError(
            "eig needs a matrix without a limit, which acts on square-summable vectors"
        )
    shift = parts.symbol._mean_diagonal()
    band = parts._replace(symbol=parts.symbol - shift)
    size = max(band.symbol._norm, 1e-100 * band.size()) if band.symbol._norm else band.size()
    scale = 2.0 ** math.frexp(size)[1]
    unit = band.scaled(1 / scale)
    return unit, (Problem if unit.block_size == 1 else Closure)(unit), Chart(shift, scale)


def _search(A: Parts, problem: Problem | Closure, guess: Array | None = None) -> list[_Pair]:
    """The pairs of the section and of Newton's method; none if that fails from the guess."""
    if not problem.rank:
        return []
    section, is_real = Section(A, problem), A.dtype.kind != "c" and guess is None
    if guess is None and (pairs := _counted(A, problem, section)) is not None:
        return _merged(A, problem, pairs, section)
    limits = np.zeros(0, complex)
    if problem.is_tractable:
        starts = starting_points(A, problem, section) if guess is None else guess
        limits = converge(problem, starts[starts.imag >= 0] if is_real else starts)
    pairs = _pairs(A, problem, limits.real + 1j * np.abs(limits.imag) if is_real else limits)
    if guess is not None and not pairs:
        return []
    for p in [p for p in pairs if is_real and p.value.imag]:
        pairs.append(_Pair(p.value.conjugate(), p.null.conj(), p.vector.conj(), p.residual))
    pairs = _merged(A, problem, pairs, section)
    return [p for p in pairs if not isinstance(problem, Closure) or problem.is_isolated(p.value)]


def _counted(A: Parts, problem: Problem | Closure, section: Section) -> list[_Pair] | None:
    """All that the section does not hold, if they can be counted and each is borne out."""
    if not (section.is_hermitian and isinstance(problem, Problem) and problem.is_tractable):
        return None
    values = bound_states(A, problem, section.values[section.has_died])
    pairs = [] if values is None else _pairs(A, problem, values)
    return pairs if values is not None and len(pairs) == len(values) else None


def _merged(
    A: Parts, problem: Problem | Closure, pairs: list[_Pair], section: Section
) -> list[_Pair]:
    """Newton's pairs and the section's, each eigenvalue once.

    Newton's vector is not cut off, so it is taken where the values agree. Newton's method stalls
    near a defective eigenvalue, and loses digits to a corner far from normal.
    """
    kept: list[_Pair] = []
    clusters = section.clusters()
    for value, radius, count, vectors in clusters:
        reach = 8 * radius + 1e-12 * local_scale(value)
        same = [p for p in pairs if abs(p.value - value) <= reach]
        pairs = [p for p in pairs if abs(p.value - value) > reach]
        best = min(same, key=lambda p: abs(p.value - value), default=None)
        if count == 1 and best and abs(best.value - value) <= DEAD * local_scale(value):
            kept.append(best)
            continue
        if A.block_size > 1 and len(same) > vectors.shape[1]:  # the section has cut some off
            kept += same
            continue
        for v in vectors.T:
            null = inner(problem.V, v[:, None])[:, 0] if isinstance(problem, Problem) else v
            kept.append(_pair(A, value, null / (column_norms(null) or 1), v)[0])

    def is_stalled(p: _Pair) -> bool:
        has_died = column_norms(p.vector[section.size :]) <= DEAD
        near = (
            c for c in clusters if has_died or abs(c.value - p.value) < 1e-5 * local_scale(p.value)
        )
        return any(_overlap(c.vectors, p.vector) > 1 - 1e-4 for c in near)

    return kept + [p for p in pairs if not is_stalled(p)]


def _overlap(vectors: Array, v: Array) -> float:
    """The length of the part of v that these vectors span."""
    return float(column_norms(inner(np.linalg.qr(vectors)[0].conj(), v[:, None]))[0])


def _pairs(A: Parts, problem: Problem | Closure, limits: Array) -> list[_Pair]:
    """The distinct eigenpairs among the limits of Newton's method, each checked."""
    limits = limits[np.isfinite(limits)]
    candidates: list[_Pair] = []
    while len(limits):
        same = np.abs(limits - limits[0]) <= 1e-12 * local_scale(limits[0])
        value = complex(np.median(limits[same].real), np.median(limits[same].imag))
        if A.dtype.kind != "c" and abs(value.imag) < 100 * EPS * local_scale(value):
            value = complex(value.real)
        limits, found = limits[~same], _eigenpairs(A, problem, value)
        if A.dtype.kind != "c" and 0 < abs(value.imag) < 1e-6 * local_scale(value):
            # The imaginary part is only rounding if the real part does as well without it.
            allowed = max(4 * found[0].residual, 1e-14) if found else 1
            real = _eigenpairs(A, problem, complex(value.real))
            found = [pair for pair in real if pair.residual <= allowed] or found
        candidates += found
    pairs: list[_Pair] = []
    # An ill-conditioned eigenvalue comes as several nearby values with one eigenvector.
    for pair in sorted(candidates, key=lambda pair: pair.residual):
        reach = 1e-5 * local_scale(pair.value)
        near = [p.vector[:, None] for p in pairs if abs(p.value - pair.value) < reach]
        if not near or _overlap(side_by_side(near), pair.vector) < 1 - 1e-7:
            pairs.append(pair)
    return pairs


def _eigenpairs(A: Parts, problem: Problem | Closure, value: complex) -> list[_Pair]:
    unit = local_scale(value)
    with np.errstate(all="ignore"):
        windings, u, l, gaps = problem.factors(np.array([value]))
        if windings[0] > 0:
            return []
        d = -int(windings[0])
        M, nudge = problem.matrices(u, l, d)[0], min(gaps[0] / 20, 1e-9 * unit)
        beside = problem.matrices(*problem.factors(np.array([value + nudge]))[1:3], d)[0]
        slope = np.abs(beside - M).max() / nudge
    if not np.isfinite(slope):
        return []
    _, sizes, Zh = np.linalg.svd(M)
    pairs = []
    for size, c in zip(sizes[::-1], Zh[::-1].conj(), strict=True):
        if size > 1e-10 * max(sizes[0], 1) + 16 * EPS * unit * slope:
            break
        v = problem.vector(u[0], l[0], d, c)
        if not v.any():
            continue
        pair, rest = _pair(A, value, c, v)
        # A vector that was cut off at the limit on lengths misses its equation only at the cut.
        head = rest[: max(len(pair.vector) - problem.degree, 100 + A.top.shape[0])]
        if column_norms(head) <= 1e-11 * unit + 1e-13 * A.size():
            pairs.append(pair)
    return pairs


def _pair(A: Parts, value: complex, null: Array, v: Array) -> tuple[_Pair, Array]:
    """With the vector in its standard form; and its residual vector."""
    v = v / v[np.abs(v).argmax()]
    v = without_tail(v.real if A.dtype.kind != "c" and not value.imag else v, EPS)
    v = v / column_norms(v)
    rest = padded_sum(times(A, v[:, None])[:, 0], -value * v)
    return _Pair(value, null, v, float(column_norms(rest)) / A.size()), rest


def _result(
    A: QT,
    units: Array,
    problem: Problem | Closure,
    chart: Chart,
    pairs: list[_Pair],
    digits: int | None,
) -> Spectrum:
    pairs = sorted(pairs, key=lambda pair: (pair.value.real, pair.value.imag))
    values = chart.outward(np.array([pair.value for pair in pairs], complex))
    share = problem.bound / 2 * chart.scale / (A._parts.size() or 1)
    residuals = np.array([pair.residual * share for pair in pairs])
    for value in values[residuals > 1e-10]:
        warn_accuracy(
            f"the eigenvector for {value:.15g} decays so slowly that it was cut off at "
            "max_symbol_length; the eigenvalue itself is not affected"
        )
    if digits is not None and isinstance(problem, Problem):
        values = np.array([refine(problem, p.value, p.null, chart, digits) for p in pairs], object)
    elif A.dtype.kind != "c" and not values.imag.any():
        values = values.real
    vectors = side_by_side([p.vector[:, None] for p in pairs]) if pairs else np.zeros((0, 0))
    if units.min() < units.max():
        vectors = vectors * np.resize(units, len(vectors))[:, None]
        vectors /= column_norms(vectors)
    regions = find_regions(A.symbol, problem, chart)
    return Spectrum(frozen(values), frozen(vectors), frozen(residuals), regions)
