"""The identity, Hankel matrices and Kronecker products."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cqt._inputs import as_matrix, as_size, as_vector
from cqt._kernels.arrays import support
from cqt._kernels.block_series import as_stack
from cqt._lowrank.factored import LowRank
from cqt._lowrank.implicit import HankelBlock
from cqt._matrix.parts import SEMI_INFINITE, ZERO, identity
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.truncation import Draft, truncate
from cqt._options import check_dense_size
from cqt._symbols.symbol import Symbol
from cqt._types import Size, quiet_underflow


def eye(n: Size = math.inf) -> QT:
    """The identity matrix.

    Parameters
    ----------
    n
        Its size. The default is infinite.

    Examples
    --------
    >>> import cqt
    >>> (2 * cqt.eye())[:2, :3]
    array([[2., 0., 0.],
           [0., 2., 0.]])
    """
    return QT._of(identity(as_size(n, "n")))


@quiet_underflow
def hankel(h: ArrayLike) -> QT:
    """The semi-infinite Hankel matrix ``H[i, j] = h[i + j]``.

    Parameters
    ----------
    h
        Its first column, which continues with zeros.

    Examples
    --------
    >>> import cqt
    >>> cqt.hankel([1, 2, 3])[:3, :4]
    array([[1., 2., 3., 0.],
           [2., 3., 0., 0.],
           [3., 0., 0., 0.]])
    """
    values = as_vector(h, "h", allow_empty=True)
    zero = ZERO * values.dtype.type(1)
    H = HankelBlock(values, (support(values),) * 2)
    if H.rank <= 24:  # kept exactly as typed
        return QT.from_symbol(zero, H.factored())
    scale = float(np.abs(values).sum())
    return QT._of(truncate(Draft(SEMI_INFINITE, [zero], [H], corner_scale=scale)))


@quiet_underflow
def kron(A: QT, M: ArrayLike) -> QT:
    """Each entry of `A` times the square array `M`: a matrix with blocks.

    Parameters
    ----------
    A
        A `QT`.
    M
        A square array.

    Examples
    --------
    >>> import cqt
    >>> cqt.kron(cqt.QT([1], [1, 10]), [[1, 2], [3, 4]])[:2, :6]
    array([[ 1.,  2., 10., 20.,  0.,  0.],
           [ 3.,  4., 30., 40.,  0.,  0.]])
    """
    parts = as_parts(A)
    if isinstance(M, QT) and math.inf in M.shape:
        raise ValueError("M must be a square array; only the first factor can be infinite")
    block = as_matrix(M, "M")
    if not len(block) == block.shape[1] > 0:
        raise ValueError(f"M must be a square array, got shape {block.shape}")
    k, a = len(block), as_stack(A.symbol.coefficients)
    check_dense_size(a.size, k * k, "the symbol of this product")

    def corner(E: LowRank) -> LowRank:
        check_dense_size(k * max(E.shape), k * E.rank, "the corner of this product")
        return LowRank(np.kron(E.U, block), np.kron(E.V, np.eye(k)))

    return QT.from_symbol(
        Symbol(np.kron(a, block[None]), A.symbol.lowest),
        corner(A.correction),
        bottom=corner(A.bottom),
        limit=np.kron(parts.limit_columns.T, block),
        shape=(A.shape[0] * k, A.shape[1] * k),
    )
