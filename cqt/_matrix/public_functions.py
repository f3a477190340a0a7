"""The public functions of linear algebra."""

import math
from typing import Any, overload

import scipy.linalg

from cqt._errors import SingularError
from cqt._matrix.factors import wiener_hopf
from cqt._matrix.least_squares import least_singular_value
from cqt._matrix.norms import frobenius_norm, infinity_norm
from cqt._matrix.operands import require_chain, solve_array
from cqt._matrix.parts import require_square
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.slices import finite_part
from cqt._matrix.spectral_norm import spectral_norm
from cqt._matrix.triangular import ul_parts
from cqt._matrix.two_sided import (
    Kind,
    TwoSided,
    also_vectors,
    as_folded,
    one_sided,
)
from cqt._matrix.vector import Vector
from cqt._types import Array, quiet_underflow


def inv(A: Kind) -> Kind:
    """The inverse of a square matrix.

    Parameters
    ----------
    A
        A square matrix.

    Raises
    ------
    SingularError
        If the matrix is singular. A semi-infinite one is so whenever its symbol vanishes on the
        unit circle or winds around 0. For blocks, that is said of the determinant.
    SizeLimitError
        If a finite matrix has only a dense inverse and is too large for it; `solve` still works.

    Notes
    -----
    With ``a = u l``, ``T(a)⁻¹ = T(1/a) - H(1/l) H(1/u)``. The Sherman–Morrison–Woodbury formula
    adds the correction and the limit. A block matrix needs no factors: ``A T(a⁻¹)`` is the identity
    plus low rank, which the same formula inverts.

    Examples
    --------
    >>> import cqt
    >>> cqt.inv(cqt.QT([5, -2], [5, -2]))[:2, :3].round(12)
    array([[0.25   , 0.125  , 0.0625 ],
           [0.125  , 0.3125 , 0.15625]])
    """
    as_parts(as_folded(A))
    return A**-1


@overload
def solve(A: Kind, B: Kind) -> Kind: ...
@overload
def solve(A: QT, B: Array | list | tuple) -> Array: ...
@overload
def solve(A: QT, B: Vector) -> Vector: ...
@overload
def solve(A: TwoSided, B: Vector | Array | list | tuple) -> Vector: ...
@also_vectors
@quiet_underflow
def solve(A: QT, B: Any) -> Any:
    """The solution `X` of ``A @ X = B``, of the same kind as `B`.

    For ``X @ A = B``, write ``B / A``.

    Parameters
    ----------
    A
        A square matrix.
    B
        A matrix, a `Vector` or an array. For an array, no inverse is formed. If `A` is
        semi-infinite, the array and the result stand for themselves followed by zeros.

    Examples
    --------
    >>> import cqt
    >>> cqt.solve(cqt.QT([2, -1], [2, -1], shape=(3, 3)), [1, 0, 1]).round(12)
    array([1., 1., 1.])
    """
    parts = as_parts(A)
    if not isinstance(B, QT):
        return solve_array(parts, B)
    require_square(parts, "solve")
    require_chain(A.shape, B.shape)
    return A**-1 @ B


@quiet_underflow
def ul(A: QT) -> tuple[QT, QT, QT]:
    """The factors ``(U, L, E)`` with ``A = U @ L + E``.

    `U` and `L` are the upper and lower triangular Toeplitz matrices of the Wiener–Hopf factors. `E`
    has a zero symbol.

    Parameters
    ----------
    A
        A matrix of any shape; the longer side is the inner one. If its symbol winds around 0,
        `SingularError` is raised.

    Examples
    --------
    >>> import cqt
    >>> U, L, E = cqt.ul(cqt.QT([5, -2], [5, -2]))
    >>> U[0, :2].round(12), L[:2, 0].round(12)
    (array([ 4., -2.]), array([ 1. , -0.5]))
    """
    parts = one_sided(A, "ul")
    U, L, E = ul_parts(parts, *wiener_hopf(A.symbol))
    return QT._of(U), QT._of(L), QT._of(E)


@quiet_underflow
def norm(A: QT | TwoSided | Vector, ord: str | float = "qt") -> float:
    """A norm of the matrix.

    Parameters
    ----------
    A
        A matrix, or a `Vector`, whose default is the 2-norm. The QT norm of a `TwoSided` is that of
        its folded form.
    ord
        ``"qt"`` is ``α Σ|a[k]| + ‖E‖₂ + ‖v‖₁`` with ``α = (1 + √5) / 2``, the norm in which
        results are truncated. For a block, ``|a[k]|`` is its 2-norm. ``1``, ``2`` and
        ``math.inf`` are the operator norms; with a limit, the first two are infinite. ``"fro"``
        needs a finite side, or the symbol 0. ``-2`` is the least singular value, which is 0 for a
        square matrix that has no inverse.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> round(cqt.norm(A, 2), 9), round(cqt.norm(A), 4)
    (5.0, 8.0902)
    """
    if isinstance(A, Vector):
        return _of_vector(A, ord)
    parts = as_parts(as_folded(A))
    if ord == "qt":
        return parts.qt_norm()
    if ord in (math.inf, "inf"):
        return infinity_norm(parts)
    if ord not in (1, 2, -2, "fro"):
        raise ValueError(f'ord must be "qt", 1, 2, -2, math.inf or "fro", got {ord!r}')
    if ord == -2:
        return least_singular_value(QT._of(parts))
    if ord == "fro" and min(A.shape) == math.inf:
        parts = finite_part(parts, 0, "the Frobenius norm")
    if as_folded(A).limit.size:
        return math.inf
    if ord == 1:
        return infinity_norm(parts.transposed())
    return spectral_norm(parts) if ord == 2 else frobenius_norm(parts)


def _of_vector(v: Vector, ord: str | float) -> float:
    if ord not in ("qt", 1, 2, math.inf, "inf"):
        raise ValueError(f"for a vector, ord must be 1, 2 or math.inf, got {ord!r}")
    return float(scipy.linalg.norm(v[v.start : v._stop + 1], 2 if ord == "qt" else float(ord)))


@quiet_underflow
def cond(A: QT | TwoSided, ord: str | float = "qt") -> float:
    """The condition number. As in NumPy, it is infinite for a singular matrix.

    Parameters
    ----------
    A
        A square matrix.
    ord
        The norm, as for `norm`.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> round(cqt.cond(A, 2), 9)
    5.0
    """
    require_square(as_parts(as_folded(A)), "cond")
    if ord == -2:
        return 1 / cond(A, 2)
    size = norm(A, ord)
    try:
        return size * norm(A**-1, ord)
    except SingularError:
        return math.inf
