"""Functions as sums of resolvents of the circulant form. Their cost hardly grows with the norm."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from cqt._errors import ConvergenceError, QTError, SingularError
from cqt._kernels.arrays import column_norms, gaussian, padded_sum
from cqt._kernels.dense import inner
from cqt._lowrank.compression import TooWide
from cqt._lowrank.factored import EMPTY, LowRank, stacked
from cqt._matrix.apply import is_hermitian, times
from cqt._matrix.linear_system import Solver
from cqt._matrix.norms import infinity_norm
from cqt._matrix.parts import Parts
from cqt._matrix.truncation import Draft, truncate
from cqt._matrix.wrapped import Wrapped
from cqt._options import current, options
from cqt._symbols.sampling import composed_coefficients
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array

# Under this size, and over this rank of a corner, other routes are cheaper.
_SMALLEST, _MOST_RANK = 100, 60
# From this norm on, the squarings cost more than the resolvents, and lose more digits.
_STIFF = 500
# The terms may be this much larger than their sum.
_CANCELLATION = 1000
# The nodes on Talbot's contour, and Weideman's parameters for it.
_TALBOT_NODES, _TALBOT = (26, 32, 40), (0.5017, 0.6407, 0.6122, 0.2645)


def _suits(A: Parts) -> bool:
    return A.shape[0] >= _SMALLEST and A.top.rank + A.bottom.rank <= _MOST_RANK and not len(A.limit)


def decay_length(f: Callable[[Any], Any], a: Symbol, most: float) -> float:
    """How far the series of f(a) reaches; infinite if that is over about `most`."""
    with contextlib.suppress(QTError, ValueError), options(max_symbol_length=int(max(2 * most, 1))):
        series, lowest = composed_coefficients(f, a.coefficients, a.lowest, is_confirmed=False)
        return max(-lowest, lowest + len(series))
    return math.inf


def _checked(A: Parts, draft: Draft, condition: float) -> Parts:
    """Woodbury's formula can lose digits unseen. The result then fails to commute with A."""
    F = truncate(draft)
    if not draft.corner_scale <= _CANCELLATION * F.size():
        raise ConvergenceError("the partial fractions cancel")
    is_thin = 0 < F.top.rank < min(F.top.shape)
    X = F.top.V[:, :2].conj() if is_thin else gaussian(max(F.top.shape[1], 1), 2)
    rest = padded_sum(times(A, times(F, X)), -times(F, times(A, X)))
    allowed = 30 * max(current().tol, 1e-14, EPS * math.sqrt(condition)) * A.size() * F.size()
    if not (column_norms(rest) <= allowed * column_norms(X)).all():
        raise ConvergenceError("the sum of the partial fractions does not commute with the matrix")
    return F


def stiff_exponential(A: Parts) -> Parts | None:
    """exp(A) for a finite A whose numerical range hugs the negative axis; None for any other.

    Also None if the result is a narrow band, which squaring finds at a cost that n does not enter.
    """
    n, a = A.shape[0], A.symbol
    if not (_suits(A) and A.size() > _STIFF and n < current().max_symbol_length / 2):
        return None
    top = float(a._curve().real.max())
    if decay_length(lambda z: np.exp(z - top), a, n / 8) < n / 8:
        return None
    with contextlib.suppress(TooWide, QTError), np.errstate(all="ignore"):
        form = Wrapped(A, has_real_poles=False)
        points = _numerical_range(A, form.values)
        shift = float(points.real.max())
        for count in _TALBOT_NODES if abs(shift) < 600 else ():
            poles, weights = _talbot(count)
            error = np.abs(
                (weights / (points[:, None] - shift - poles)).sum(axis=1) - np.exp(points - shift)
            )
            if error.max() <= 10 * max(current().tol, 1e-14):
                if form.is_real:  # the lower half adds the conjugate
                    poles, weights = poles[count // 2 :], 2 * weights[count // 2 :]
                terms = form.resolvents(poles + shift)
                weights = weights * math.exp(shift) / terms.units**2
                return _checked(
                    A, form.function(np.exp, terms, weights, is_real=form.is_real), A.size()
                )
    return None


def _numerical_range(A: Parts, values: Array) -> Array:
    """Points along the edge of a region that holds the numerical range of A, and these values."""
    corner, values = A.correction_norm(), np.append(values, A.symbol._curve().real.max())
    if corner and is_hermitian(A):
        # A boundary condition is as large as the band, but Gershgorin's discs are not misled.
        top = infinity_norm(A._replace(symbol=A.symbol + A.size())) - A.size()
        values, corner = np.array([max(top, values.real.max()), -A.size()], complex), 0.0
    edge = values.real.max() + corner
    depths = np.append(0, np.geomspace(1e-3, edge - values.real.min() + corner + 1, 300))
    # No point farther left than these lies higher, or lower, than the highest or lowest so far.
    values = values[np.argsort(-values.real)]
    reached = np.minimum((edge - values.real - 2 * corner).searchsorted(depths), len(values) - 1)
    high, low = (
        _majorant(depths, np.maximum.accumulate(s * values.imag)[reached]) for s in (1, -1)
    )
    return np.concatenate(
        [edge - depths + 1j * (high + corner), edge - depths - 1j * (low + corner)]
    )


def _majorant(x: Array, y: Array) -> Array:
    """The least concave function above these points: a numerical range is convex."""
    kept = [0]
    while (k := kept[-1]) < len(x) - 1:
        slopes = (y[k + 1 :] - y[k]) / (x[k + 1 :] - x[k])
        kept.append(len(x) - 1 - int(slopes[::-1].argmax()))
    return np.interp(x, x[kept], y[kept])


def _talbot(count: int) -> tuple[Array, Array]:
    """Poles z and weights w with exp(x) ≈ Σ w / (x - z) near the negative axis."""
    a, b, c, d = _TALBOT
    angles = math.pi * (2 * np.arange(count) + 1 - count) / count
    # More nodes on a contour of the same size add accuracy off the axis, and no cancellation.
    size = min(count, 24 + (count - 24) / 3)
    poles = size * (a * angles / np.tan(b * angles) - c + 1j * d * angles)
    slopes = size * (a / np.tan(b * angles) - a * b * angles / np.sin(b * angles) ** 2 + 1j * d)
    return poles, 1j / count * np.exp(poles) * slopes


def fractional(A: Parts, t: complex | None) -> Parts | None:
    """A**t for -0.9 ≤ Re t ≤ 0.9, or log A for None. None if this route cannot vouch for it.

    Notes
    -----
    With ``R(s) = (A + s)⁻¹ - (C + s)⁻¹``, ``A**t - C**t = -sin(πt) / π ∫ s**t R(s) ds`` over s > 0,
    and the logarithm has the factor -1 at t = 0. A long or semi-infinite matrix is read off from a
    section that holds its corner.
    """
    n, a = A.shape[0], A.symbol
    if not (_suits(A) and a._norm):
        return None
    extent = max(*A.top.shape, *A.bottom.shape) + max(A.bandwidths)
    length = decay_length(lambda z: z**-0.5, a, min(n / 4, current().max_symbol_length / 4))
    with contextlib.suppress(TooWide, QTError), np.errstate(all="ignore"):
        if 2 * extent + 4 * length >= n:
            return _of_whole(A, t) if n < math.inf else None
        kept = int(extent + length)
        size = 2 * scipy.fft.next_fast_len((kept + int(length)) // 2 + 8)
        ends = [A, A.flipped()] if A.is_finite else [A]
        top, *bottom = (_by_quadrature(X.corner(), X.corner((size, size)), t, kept) for X in ends)
        return Parts(A.shape, top.symbol, top.top, bottom[0].top if bottom else EMPTY)
    return None


def _of_whole(A: Parts, t: complex | None) -> Parts:
    """A simple eigenvalue 0, as of a Laplacian with free ends, is moved away and back again."""
    try:
        return _by_quadrature(A, A, t, 0)
    except SingularError:
        if t is None or t.real <= 0:
            raise
    right, left = (_null_vector(X) for X in (A, A.transposed()))
    if not abs(overlap := inner(left, right).item()) > 1e-3:
        raise ConvergenceError("the eigenvalue 0 is ill-conditioned")
    shift = A.size() / 4
    B = Parts(
        A.shape, A.symbol, stacked([A.merged().top, LowRank._of(right * (shift / overlap), left)])
    )
    result = Draft.of(_by_quadrature(B, B, t, 0))
    result.add_outer(right * (-(shift**t) / overlap), left)
    return truncate(result)


def _null_vector(A: Parts) -> Array:
    solve = Solver(A._replace(symbol=A.symbol + 1000 * EPS * A.size())).unchecked
    x = gaussian(A.shape[0], 1)
    for _ in range(5):
        x = (y := solve(x)) / column_norms(y)
    if not column_norms(times(A, x))[0] <= 8 * EPS * A.size():
        raise ConvergenceError("an eigenvalue is too near to 0")
    return x


def _by_quadrature(A: Parts, section: Parts, t: complex | None, kept: int) -> Parts:
    """The trapezoidal rule in log s, with tails that fall doubly exponentially."""
    form, power = Wrapped(section), t or 0.0
    angle, digits = (
        float(np.abs(np.angle(form.values)).max()),
        8 - math.log(max(current().tol, EPS)),
    )
    at_zero = form.resolvents(np.zeros(1))
    inverse = 1 / np.abs(form.values).min() + np.abs(at_zero.samples).max() / at_zero.units[0] ** 2
    if not inverse * A.size() * EPS < 1e-3:
        raise SingularError("the matrix is too near to singular")
    low, high = -math.log(inverse) - 1, math.log(A.size()) + 1
    tails = [math.log(digits / (1 + min(side * power.real, 0))) for side in (1, -1)]
    # The integrand is analytic in a strip that the spectrum narrows, and so do the tails.
    step = min(5.6 * (math.pi - angle), 12.3) / digits
    for step in step / 2 ** np.arange(3):  # noqa: B020
        if not (count := math.ceil((high - low + sum(tails)) / max(step, 1e-9))) < 1000:
            break
        x = low - tails[0] + step * np.arange(count + 1)
        outer = np.exp(low - x), np.exp(x - high)
        logs = np.clip(x - outer[0] + outer[1], -700, 700)
        terms = form.resolvents(-np.exp(logs))
        # Each weight is s ds / unit², by its logarithm. With them, all eigenvalues count alike.
        shares = logs + np.log(step * (1 + outer[0] + outer[1])) - 2 * np.log(terms.units)
        # What half of the nodes miss is about the root of what all miss.
        miss = np.abs(((-1.0) ** np.arange(len(x)) * np.exp(shares)) @ terms.samples).max()
        if miss <= math.sqrt(max(current().tol, 1e-14)):
            factor = -1 if t is None else -np.sin(math.pi * t) / math.pi
            f = np.log if t is None else np.sqrt if t == 0.5 else lambda z: z**t
            is_real = form.is_real and not isinstance(t, complex)
            weights = factor * np.exp(shares + power * logs)
            return _checked(
                A, form.function(f, terms, weights, is_real=is_real, kept=kept), inverse * A.size()
            )
    raise ConvergenceError("the quadrature does not converge; an eigenvalue is near the cut")
