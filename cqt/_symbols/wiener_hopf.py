"""The Wiener–Hopf factorization of a `Symbol`."""

from cqt._errors import ConvergenceError, SingularError, warn_accuracy
from cqt._options import current
from cqt._symbols.factorization import factorize
from cqt._symbols.symbol import Symbol, as_symbol
from cqt._symbols.touching import factorize_touching
from cqt._types import EPS, quiet_underflow


@quiet_underflow
def wiener_hopf(a: Symbol) -> tuple[Symbol, Symbol]:
    """Factor a symbol as ``a = u * l``, so that ``T(a) = T(u) T(l)``.

    Returns
    -------
    u, l
        `u` has the powers 0, 1, ... and no zero inside the unit circle. `l` has the powers
        0, -1, ..., no zero outside it, and ``l[0] = 1``. A zero on the circle goes to the factor
        that has room for it, and a double one to both; ``T(a)`` then has no bounded inverse.
        The zero symbol gives ``(0, 1)``.

    Raises
    ------
    SingularError
        If `a` winds around 0, however its zeros on the circle are counted.

    Notes
    -----
    The default route splits ``log a`` on an FFT grid, in O(b log b) for b coefficients. The grid
    grows as a zero nears the circle; once the roots are cheaper, they are used instead and
    refined by Newton's method.

    Examples
    --------
    >>> import cqt
    >>> u, l = cqt.wiener_hopf(cqt.Symbol([-2, 5, -2], lowest=-1))
    >>> u.coefficients.round(12), l.coefficients.round(12)
    (array([ 4., -2.]), array([-0.5,  1. ]))
    """
    a = as_symbol(a, "a")
    if not a._norm:
        return a, Symbol([1])
    try:
        factors = factorize(a.coefficients, a.lowest)
    except SingularError:
        touching = factorize_touching(a.coefficients, a.lowest)
        if touching is None:
            raise
        factors = touching
    message = f"the Wiener–Hopf factors reproduce the symbol only to {factors.residual:.1e}"
    if not factors.residual < 1e-3:
        raise ConvergenceError(f"{message}: it is too ill-conditioned for double precision")
    if factors.residual > 100 * max(current().tol, 16 * EPS):
        warn_accuracy(message)
    return Symbol._of(factors.upper.coefficients), Symbol._of(
        factors.lower.coefficients
    )._reflected()
