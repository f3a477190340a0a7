"""Leading sections of (z I - A)⁻¹: Green's functions."""

import contextlib
import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import SingularError, SizeLimitError, warn_accuracy
from cqt._inputs import as_array, as_count
from cqt._kernels.dense import inverses
from cqt._matrix.entries import leading
from cqt._matrix.inverse import inverse
from cqt._matrix.linear_system import Solver
from cqt._matrix.parts import Parts, require_square
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.two_sided import (
    TwoSided,
    common_fold,
)
from cqt._matrix.units import in_even_units
from cqt._matrix.vector import as_positions
from cqt._options import check_dense_size
from cqt._progress import steps
from cqt._spectrum.recurrence import Recurrence, no_resolvent
from cqt._types import EPS, Array, quiet_underflow
from cqt._work import FLOP, within

# Past this size of the recurrence, only the arithmetic of the matrix itself is tried.
_WIDEST = 4000
# Operations to close the section at one point, over the cube of the width; and of its side.
_PER_WIDTH, _PER_SIDE = 1500, 16
# Where they take longer than this, in nominal seconds, the arithmetic gets half that time first.
_QUICK = 0.01
# From this size on, a finite matrix is inverted, since that costs the same at every size.
_LONG = 10**5
# Entries of the arrays of one batch of points.
_BATCH = 2**19
# A point is solved a second time, some roundings away, if the condition number is over the first
# of these or two roots are nearer than the second.
_ILL_CONDITIONED, _CLOSE_ROOTS, _NUDGE = 1e6, 1e-2, 16 * EPS
# The relative changes at which that warns, and at which it leaves no digit.
_DOUBTFUL, _HOPELESS = 1e-4, 0.2
_POLE = (
    "is an eigenvalue, or a band edge at which the resolvent is infinite, to working precision; "
    "add a small imaginary part"
)


@quiet_underflow
def resolvent(A: QT | TwoSided, z: ArrayLike, n: int | range | None = None) -> Array:
    """The leading section of ``(z I - A)⁻¹``, which physics calls the surface Green's function.

    Parameters
    ----------
    A
        A square matrix.
    z
        A point or an array of points. If the symbol is Hermitian and a real point lies in one of
        its bands, the result is the limit from above.
    n
        The side of the section. The default is one block. For a `TwoSided`, the section begins at
        0, or `n` is a ``range`` of positions.

    Returns
    -------
    ndarray
        Complex, of shape ``z.shape + (n, n)``.

    Raises
    ------
    SingularError
        If a point is an eigenvalue, or the resolvent is infinite there for another reason.

    Notes
    -----
    Past the corner, each column follows a linear recurrence. Its decaying solutions close a
    finite section exactly. They come from decimation or from a QZ decomposition, so the cost
    hardly depends on the distance from the spectrum.

    Examples
    --------
    >>> import cqt
    >>> cqt.resolvent(cqt.QT([0, -1], [0, -1]), [1, 2.5])[:, 0, 0].round(6) + 0
    array([0.5-0.866025j, 0.5+0.j      ])
    """
    if isinstance(A, TwoSided):
        return _of_two_sided(A, z, A.block_size if n is None else n)
    require_square(parts := as_parts(A), "resolvent")
    points, n = (
        as_array(z, "z").astype(complex),
        parts.block_size if n is None else as_count(n, "n"),
    )
    if n > A.shape[0]:
        raise ValueError(f"n is {n}, but the matrix has only {A.shape[0]} rows")
    check_dense_size(points.size * n, n, "the sections of the resolvent")
    parts, units = in_even_units(parts)
    values, recurrence = points.ravel(), Recurrence(parts, n)
    is_open = not (parts.is_finite or len(parts.limit)) and recurrence.degree <= _WIDEST
    seconds = FLOP * (_PER_WIDTH * recurrence.width**3 + _PER_SIDE * recurrence.columns**3)
    is_quick = is_open and seconds <= _QUICK
    count = max(_BATCH // recurrence.columns**2, 1) if is_quick else 1
    result = np.empty((len(values), n, n), complex)
    for step in steps(-(-len(values) // count), "resolvent"):
        batch = slice(step * count, (step + 1) * count)
        if not is_open:
            result[batch] = _by_arithmetic(parts, values[step], n)
            continue
        if not is_quick:
            with contextlib.suppress(SingularError, SizeLimitError):
                G = within(seconds / 2, functools.partial(_by_arithmetic, parts, values[step], n))
                if G is not None:
                    result[batch] = G
                    continue
        result[batch] = _confirmed(parts, recurrence, values[batch], n)
    units = np.resize(units, n)
    return (result * (units[:, None] / units)).reshape(*points.shape, n, n)


def _of_two_sided(A: TwoSided, z: ArrayLike, n: int | range) -> Array:
    span = n if isinstance(n, range) else range(as_count(n, "n"))
    if not span:
        raise ValueError(f"n must hold a position, got {n!r}")
    fold = common_fold([A], span[len(span) // 2])
    indices = fold.indices(as_positions(slice(span.start, span.stop, span.step)))
    return resolvent(A._folded_at(fold), z, int(indices.max()) + 1)[..., indices[:, None], indices]


def _by_arithmetic(A: Parts, z: complex, n: int) -> Array:
    B = A.scaled(-1)._replace(symbol=(z if z.imag else z.real) - A.symbol)
    try:
        if len(A.limit) or _LONG < A.shape[0] < math.inf:
            return leading(inverse(B), n, n)
        return Solver(B)(np.eye(A.shape[0] if A.is_finite else n, n))[:n]
    except SingularError as error:
        where = "is in the spectrum"
        if A.is_finite and not A.symbol._is_hermitian():
            where = "is an eigenvalue, or A is so far from normal that rounding cannot tell"
        raise no_resolvent(z, f"{where}: {error}") from None


def _confirmed(A: Parts, recurrence: Recurrence, values: Array, n: int) -> Array:
    """At a singularity, rounding leaves a large and plausible number. A second solve exposes it."""
    G, is_delicate = _closed(A, recurrence, values, n)
    if is_delicate.any():
        z, first = values[is_delicate], G[is_delicate]
        nudges = _NUDGE * (A.symbol._norm + np.abs(z)) * np.where(z.imag < 0, 1 - 1j, 1 + 1j)
        changes = np.abs(_closed(A, recurrence, z + nudges, n)[0] - first).max(axis=(1, 2))
        changes /= np.maximum(np.abs(first).max(axis=(1, 2)), 1 / (A.size() + np.abs(z)))
        worst = int(changes.argmax())
        if not changes[worst] < _HOPELESS:
            raise no_resolvent(z[worst], _POLE)
        if changes[worst] > _DOUBTFUL:
            warn_accuracy(
                f"z = {z[worst]:.12g} is so near a singularity that a few roundings change the "
                f"resolvent by a relative {changes[worst]:.0e}"
            )
    return G


def _closed(A: Parts, recurrence: Recurrence, values: Array, n: int) -> tuple[Array, Array]:
    """The sections, and which of them may be sensitive."""
    rows, size = recurrence.rows, recurrence.columns
    check_dense_size(size, 4 * size, "the resolvent of so large a corner")
    conditions, gaps = recurrence.conditions(values)
    M = np.zeros((len(values), size, size), complex)
    M[:, :rows] = values[:, None, None] * np.eye(rows, size) - leading(A, rows, size)
    # Rows of a large corner must not drown the others.
    weights = np.maximum(np.abs(M[:, :rows]).max(axis=2, keepdims=True), A.symbol._norm + 1e-300)
    M[:, :rows] /= weights
    M[:, rows:, size - recurrence.degree :] = conditions
    X = inverses(M)
    condition = np.abs(X).max(axis=(1, 2))
    if not np.isfinite(condition).all():
        raise no_resolvent(values[np.isfinite(condition).argmin()], _POLE)
    G = X[:, :n, :n] / weights[:, None, :n, 0]
    return G, (condition > _ILL_CONDITIONED) | (gaps < _CLOSE_ROOTS)
