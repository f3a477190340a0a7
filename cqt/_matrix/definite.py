"""The factorizations of Cholesky and QR.

The Cholesky factor of a leading section is that section of the factor. Far from the ends, its rows
are those of the spectral factor of the symbol.
"""

import contextlib
import math

import numpy as np
import scipy.linalg

from cqt._errors import ConvergenceError, DomainError, SingularError, SizeLimitError, held_doubts
from cqt._kernels.arrays import support
from cqt._kernels.block_series import as_stack, rounded_up
from cqt._lowrank.factored import EMPTY, LowRank, from_block
from cqt._matrix.apply import is_hermitian
from cqt._matrix.blocks import identity_like, size, size_of_sum
from cqt._matrix.entries import leading, toeplitz_block
from cqt._matrix.factors import wiener_hopf
from cqt._matrix.inverse import inverse
from cqt._matrix.least_squares import has_room, is_small, square_summable
from cqt._matrix.parts import Parts, clipped, ends, require_square
from cqt._matrix.qt import QT
from cqt._matrix.sections import fits_whole, from_array
from cqt._matrix.two_sided import one_sided
from cqt._options import current, options
from cqt._residuals import check_residual
from cqt._symbols.matrix_valued import least_value
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array, quiet_underflow

# The first section has so many blocks beyond its corners and its band.
_MARGIN = 48
# A computed matrix is Hermitian only to so many tolerances.
_SLACK = 100
# From this condition number on, truncation could have made a semidefinite matrix definite.
_SINGULAR = 1e13


def is_nearly_hermitian(A: Parts) -> bool:
    return is_hermitian(A, _SLACK * max(current().tol, 1e-14))


def require_hermitian(A: Parts, name: str, what: str) -> None:
    if not is_nearly_hermitian(A):
        raise ValueError(f"{what} needs a Hermitian {name}, but {name} differs from {name}.H")


def least_eigenvalue(a: Symbol) -> float:
    """Of a Hermitian symbol on the unit circle."""
    return least_value(a.coefficients, a.lowest, lambda X: np.linalg.eigvalsh(as_stack(X))[:, 0])


@quiet_underflow
def cholesky(A: QT) -> QT:
    """The lower triangular `L` with a positive diagonal and ``L @ L.H = A``.

    Parameters
    ----------
    A
        A Hermitian positive definite matrix.

    Raises
    ------
    DomainError
        If `A` is not positive definite.

    Notes
    -----
    The correction of `L` is triangular, so its rank is about its length. That grows as the least
    value of the symbol nears 0. To solve a system, `solve` is cheaper.

    Examples
    --------
    >>> import cqt
    >>> L = cqt.cholesky(cqt.QT([5, -2], [5, -2]))
    >>> L[:2, :2].round(4), L[99, 98:100].round(12)
    (array([[ 2.2361,  0.    ],
           [-0.8944,  2.0494]]), array([-1.,  2.]))
    """
    require_square(parts := one_sided(A, "cholesky"), "cholesky")
    require_hermitian(parts, "A", "cholesky")
    return QT._of(_factor(parts)) if A.shape[0] else A


def _factor(A: Parts) -> Parts:
    n, m, a = A.shape[0], A.block_size, A.symbol
    least = least_eigenvalue(a)
    if least > 16 * EPS * a._norm and ends(A):
        if not A.is_finite:
            _require_regular(A)
        with contextlib.suppress(*(ConvergenceError, SingularError) if A.is_finite else ()):
            if L := _by_sections(A, _spectral_factor(a), math.sqrt(a._norm / least)):
                return L
    elif not A.is_finite:
        raise DomainError(
            f"the matrix is not positive definite: its symbol falls to {least:.3g} on the circle"
        )
    if not fits_whole(n):
        raise SizeLimitError(
            f"the rows of the factor do not settle in a section that max_dense_size allows, since "
            f"the symbol falls to {least:.3g}. For a system, use cqt.solve, which needs no factor"
        )
    return from_array(_dense(leading(A, n, n))).reblocked(m)


def _require_regular(A: Parts) -> None:
    """The rows of the factor of a semidefinite matrix would not settle for long."""
    with contextlib.suppress(SingularError):
        if A.size() * inverse(A, 1e-3, checked=False).size() < _SINGULAR:
            return
    raise DomainError("the matrix is not positive definite: it is singular to working precision")


def _spectral_factor(a: Symbol) -> Symbol:
    """l with a = l l.H, no positive power, and a lower triangular l[0]."""
    u = wiener_hopf(((a + a.H) / 2)._reflected())[0]
    terms = as_stack(u.coefficients)
    first = _dense(terms[0])
    terms = terms @ np.linalg.inv(first).conj().T
    terms[0] = first
    return Symbol._of(terms.reshape(u.coefficients.shape))._reflected()


def _dense(X: Array) -> Array:
    potrf = scipy.linalg.get_lapack_funcs("potrf", [X])
    L, failure = potrf(X, lower=True, clean=True)
    if failure:
        raise DomainError("the matrix is not positive definite: a pivot is not positive")
    return L


def _by_sections(A: Parts, l: Symbol, amplification: float) -> Parts | None:
    """From ever longer matrices with the same ends. None if those grow too long."""
    m, band = A.block_size, max(A.bandwidths)
    last = rounded_up(max(A.bottom.shape), m)
    n = rounded_up(max(A.top.shape) + 2 * band + last + _MARGIN * m, m)
    rest = np.abs((A.symbol - l * l.H).coefficients).max() / A.symbol._norm
    noise = max(current().tol / 4, 2 * (EPS + rest) * amplification) * l._norm
    while n < A.shape[0] and fits_whole(n):
        K = _dense(leading(A._replace(shape=(n, n)), n, n)) - toeplitz_block(l, n, n)
        used = support(np.abs(K[: n - last]) > noise)
        if used + band + m <= n - last:
            tail = K[n - last :, n - last - band :][::-1, ::-1]
            return Parts(A.shape, clipped(l, A.shape), _corner(K[:used, :used]), _corner(tail))
        n = rounded_up(3 * n // 2, m)
    return None


def _corner(X: Array) -> LowRank:
    """With its zeros kept exactly."""
    return from_block(X.copy()) if X.any() else EMPTY


@quiet_underflow
def qr(A: QT) -> tuple[QT, QT]:
    """``(Q, R)`` with ``A = Q @ R``, orthonormal columns in `Q`, and an upper triangular `R`.

    `Q` has the shape of `A`. `R` is square, with a positive diagonal.

    Parameters
    ----------
    A
        A matrix that is bounded below: ``‖A x‖ ≥ c ‖x‖`` for some c > 0. Its symbol may wind
        clockwise around 0.

    Raises
    ------
    SingularError
        If `A` is not bounded below. Unless it is finite and fits a dense array, that is so from a
        condition number of about 3e6 on.

    Notes
    -----
    `R` is the Cholesky factor of ``A.H @ A``. If that leaves `Q` short of orthonormal, `Q` is
    factored again.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([1, 2], [1])
    >>> Q, R = cqt.qr(A)
    >>> cqt.norm(Q.H @ Q - cqt.eye()) < 1e-13, cqt.norm(Q @ R - A) < 1e-13
    (True, True)
    """
    one_sided(A, "qr")
    parts = square_summable(A, "qr")
    if A.shape[0] < A.shape[1]:
        raise SingularError(f"qr needs independent columns, which the shape {A.shape} rules out")
    if 0 in A.shape:
        return A, QT._of(Parts((0, 0)))
    if parts.is_zero:
        raise _not_bounded_below()
    Q, R = _qr(parts)
    return Q if Q.shape == A.shape else _longer(Q), R


def _longer(Q: QT) -> QT:
    """With infinitely many rows of zeros after its own."""
    n, k = Q.shape
    return QT._of(from_array(leading(Q._parts, n, k))._replace(shape=(math.inf, k)))


def _qr(A: Parts) -> tuple[QT, QT]:
    if not is_small(A):
        try:
            Q, R = _by_cholesky(QT._of(A) / A.size())
            return Q, R * A.size()
        except (ConvergenceError, SingularError, SizeLimitError):
            if not has_room(A):
                raise
    X, Y = scipy.linalg.qr(leading(A, *A.shape), mode="economic")
    diagonal = Y.diagonal()
    if not np.abs(diagonal).min() > 8 * EPS * np.abs(Y).max():
        raise _not_bounded_below()
    signs = diagonal / np.abs(diagonal)
    return QT._of(from_array(X * signs)), QT._of(from_array(Y / signs[:, None]))


def _by_cholesky(A: QT) -> tuple[QT, QT]:
    def loss(Q: QT) -> float:
        return size_of_sum((Q.H, Q), -identity_like(R))

    goal = 30 * max(current().tol, 1e-14)
    with held_doubts(), options(max(current().tol / 10, 1e-16)):
        Q, R = _cholesky_pass(A)
        # A factor that is too long for a second pass keeps its loss, of which the check tells.
        with contextlib.suppress(SizeLimitError):
            if loss(Q) > goal:
                Q, second = _cholesky_pass(Q)
                R = second @ R
    check_residual(max(loss(Q), size_of_sum((Q, R), -A)) / size(Q), "the QR factorization", 10)
    return Q, R


def _cholesky_pass(A: QT) -> tuple[QT, QT]:
    try:
        R = QT._of(_factor((A.H @ A)._parts)).H
        return A / R, R
    except (DomainError, SingularError):
        raise _not_bounded_below() from None


def _not_bounded_below() -> SingularError:
    return SingularError(
        "the matrix is not bounded below, to working precision: its symbol vanishes on the unit "
        "circle or winds counterclockwise around 0, or its columns are dependent"
    )
