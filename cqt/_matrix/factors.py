"""The Wiener–Hopf factorization of a `Symbol`."""

import numpy as np

from cqt._errors import ConvergenceError, SingularError, held_doubts, warn_accuracy
from cqt._kernels.block_series import from_block_rows, rounded_up
from cqt._kernels.equilibration import equilibration
from cqt._matrix.entries import leading
from cqt._matrix.inverse import inverse
from cqt._matrix.parts import SEMI_INFINITE, Parts
from cqt._options import current
from cqt._symbols.block_factors import BlockFactors, from_constant, improved
from cqt._symbols.circle import grid_size
from cqt._symbols.factorization import factorize
from cqt._symbols.symbol import Symbol, as_symbol
from cqt._symbols.touching import factorize_touching
from cqt._types import EPS, quiet_underflow

# Block factors from a constant start are taken if their residual is under this.
_ACCURATE = 2e-14


@quiet_underflow
def wiener_hopf(a: Symbol) -> tuple[Symbol, Symbol]:
    """Factor a symbol as ``a = u * l``, so that ``T(a) = T(u) T(l)``.

    Parameters
    ----------
    a
        A `Symbol`.

    Returns
    -------
    u, l
        `u` has the powers 0, 1, ... and no zero inside the unit circle. `l` has the powers
        0, -1, ..., no zero outside it, and ``l[0] = 1``. A zero on the circle goes to the factor
        that has room for it, and a double one to both; ``T(a)`` then has no bounded inverse.
        The zero symbol gives ``(0, 1)``. For blocks, the zeros are those of the determinants, and
        ``l[0] = I``.

    Raises
    ------
    SingularError
        If `a` winds around 0, however its zeros on the circle are counted. For blocks, also if the
        determinant vanishes on the circle, or if the partial indices are not all 0.

    Notes
    -----
    The default route splits ``log a`` on an FFT grid, in O(b log b) for b coefficients. The grid
    grows as a zero nears the circle; once the roots are cheaper, they are used instead and
    refined by Newton's method. Block factors come from Newton's method on a grid. It starts from
    a constant, or else from the factors that ``T(a)⁻¹ = T(l⁻¹) T(u⁻¹)`` shows.

    Examples
    --------
    >>> import cqt
    >>> u, l = cqt.wiener_hopf(cqt.Symbol([-2, 5, -2], lowest=-1))
    >>> u.coefficients.round(12), l.coefficients.round(12)
    (array([ 4., -2.]), array([-0.5,  1. ]))
    """
    a = as_symbol(a, "a")
    if not a._norm:
        return a, Symbol([1])._reblocked(a._m)
    u, l, residual = _of_numbers(a) if a._m == 1 else _of_blocks(a)
    message = f"the Wiener–Hopf factors reproduce the symbol only to {residual:.1e}"
    if not residual < 1e-3:
        raise ConvergenceError(f"{message}: it is too ill-conditioned for double precision")
    if residual > 100 * max(current().tol, 16 * EPS):
        warn_accuracy(message)
    return u, l


def _of_numbers(a: Symbol) -> tuple[Symbol, Symbol, float]:
    try:
        factors = factorize(a.coefficients, a.lowest)
    except SingularError:
        touching = factorize_touching(a.coefficients, a.lowest)
        if touching is None:
            raise
        factors = touching
    u, l = (Symbol._of(factor.coefficients) for factor in (factors.upper, factors.lower))
    return u, l._reflected(), factors.residual


def _of_blocks(a: Symbol) -> tuple[Symbol, Symbol, float]:
    """If R a C = u l, then a = (R⁻¹ u C⁻¹) (C l C⁻¹)."""
    rows, columns = equilibration(a.coefficients)
    even = Symbol._of(rows[:, None] * a.coefficients * columns, a.lowest)
    u, l, residual = from_constant(even, _ACCURATE) or _from_inverse(even)
    first = l[0]
    u_terms, l_terms = u.coefficients @ first, np.linalg.inv(first) @ l.coefficients
    l_terms[-1] = np.eye(len(first))
    upper = Symbol._of(u_terms / rows[:, None] / columns, u.lowest)
    return upper, Symbol._of(columns[:, None] * l_terms / columns, l.lowest), residual


def _from_inverse(a: Symbol) -> BlockFactors:
    """The first block row of the inverse is u⁻¹, and its first block column is l⁻¹ u[0]⁻¹."""
    with held_doubts():  # the residual of the factors decides
        X, m = inverse(Parts(SEMI_INFINITE, a), 1e-16), a._m
    length = rounded_up(max(*X.bandwidths, *X.top.shape, 1), m)
    row, column = from_block_rows(leading(X, m, length)), leading(X, length, m).reshape(-1, m, m)
    inverse_u = Symbol._of(row)
    inverse_l = Symbol._of(column @ np.linalg.inv(row[0]))._reflected()
    u, l = (a * inverse_l)._clipped(0, a.highest), (inverse_u * a)._clipped(a.lowest, -1) + 1
    return improved(a, u, l, grid_size(3 * max(length // m, len(a.coefficients))))
