"""What the symbol says about f(A) in advance: the symbol of f(A) is f(a)."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cqt._errors import QTError
from cqt._inputs import as_matrix
from cqt._matrix.blocks import combine, dependable, size
from cqt._matrix.entries import leading
from cqt._matrix.fallback import BREAKDOWNS, dense_only, once
from cqt._matrix.parts import Parts, require_square
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.sections import METERED, from_array
from cqt._options import check_dense_size, current, options
from cqt._residuals import check_residual
from cqt._symbols.circle import grid_size, sample
from cqt._symbols.matrix_valued import values_at
from cqt._symbols.sampling import composed_coefficients, evaluate
from cqt._symbols.symbol import Symbol
from cqt._types import Array

# From this size on, a finite matrix has to follow its symbol as an infinite one does.
_PRACTICALLY_INFINITE = 10**7
# The first is where the symbol of a Markov chain is largest.
_ANGLES = np.array([0, 0.9, -2.4])


def square(A: Any, name: str) -> QT:
    require_square(as_parts(A), name)
    return A


def of_array(dense: Callable[[Array], Array], value: Any, name: str) -> Array:
    """A function of a plain matrix, with the warnings of the dense fallback."""
    X = as_matrix(value, "A")
    require_square(parts := from_array(X), name)
    if not X.size:
        return X.copy()
    F = dense_only(dense, [parts]) if len(X) < METERED else from_array(once(dense, [X]))
    return leading(F, *X.shape)


def follows_symbol(A: QT) -> bool:
    return A.shape[0] >= _PRACTICALLY_INFINITE


def symbol_of(f: Callable[[Any], Any], A: QT, *, is_confirmed: bool = False) -> Symbol:
    a = A.symbol
    return Symbol._of(
        *composed_coefficients(f, a.coefficients, a.lowest, is_confirmed=is_confirmed)
    )


def _values(
    b: Symbol, a: Symbol, f: Callable[[Any], Any], dense: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Of b and of f(a): on a grid, or for blocks at a few points."""
    if a._m == 1:
        count = grid_size(max(len(b.coefficients), len(a.coefficients)))
        points = sample(a.coefficients, a.lowest, count)
        return sample(b.coefficients, b.lowest, count), evaluate(f, points)
    found, points = (values_at(x.coefficients, x.lowest, _ANGLES) for x in (b, a))
    return found, np.array([once(dense, [X]) for X in points])


def apply_function(
    A: QT,
    f: Callable[[Any], Any],
    compute: Callable[[], QT],
    dense: Callable[[Array], Array],
    sensitivity: float = 1.0,
    breakdowns: tuple[type[QTError], ...] = BREAKDOWNS,
    *,
    products: float,
    is_short: bool = False,
    shortcut: Callable[[Parts], Parts | None] = lambda A: None,
) -> QT:
    """f(A) by `compute`, run at a tighter tolerance, or else by `dense`; checked against f(a).

    f(a) is the whole answer for a triangular Toeplitz matrix. It also shows at once if the result
    would be too long, unless that `is_short` for sure. `sensitivity` is how much f may amplify a
    relative error, and `products` what the dense route costs. A `shortcut` that gives a result
    spares `compute`; it is for scalar symbols.
    """
    if A.shape[0] == 0:
        return A
    parts, a = A._parts, A.symbol
    has_corner = parts.top.rank or parts.bottom.rank or len(parts.limit)
    if follows_symbol(A) and min(parts.bandwidths) == 0 and not has_corner:
        below, above = (reach and A.shape[0] - 1 for reach in parts.bandwidths)
        whole = symbol_of(f, A, is_confirmed=True) * A.dtype.type(1)
        return combine(QT._of(Parts(A.shape, whole._clipped(-below, above))))
    if follows_symbol(A) and not is_short:
        sizes = np.abs((series := symbol_of(f, A)).coefficients)
        reach = np.abs(series.lowest + np.flatnonzero(sizes >= 1e-6 * sizes.max())).max()
        check_dense_size(int(reach), 100, "the correction of f(A)")

    def structured() -> QT:
        if a._m == 1 and (parts := shortcut(A._parts)):
            return QT._of(parts)
        with options(max(current().tol / 16, 1e-16)):
            F = compute()
        return combine(F)

    def checked(F: QT) -> QT:
        if follows_symbol(A) and size(F) > 1e-290:
            found, expected = _values(F.symbol, a, f, dense)
            error = np.abs(found - expected).max() / max(size(F), np.abs(expected).max())
            what = "the symbol of f(A), compared with f(a),"
            check_residual(error, what, 10 * max(sensitivity, 1))
        return F if F.dtype == A.dtype else F * A.dtype.type(1)

    return dependable(
        structured,
        dense,
        [A],
        checked,
        breakdowns=breakdowns,
        products=products,
        symbol=functools.partial(symbol_of, f, A),
    )
