"""The identity and Hankel matrices."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cqt._inputs import as_size, as_vector
from cqt._kernels.arrays import support
from cqt._lowrank.implicit import HankelBlock
from cqt._matrix.parts import SEMI_INFINITE, ZERO, identity
from cqt._matrix.qt import QT
from cqt._matrix.truncation import Draft, truncate
from cqt._types import Size, quiet_underflow


def eye(n: Size = math.inf) -> QT:
    """The identity of size `n`, semi-infinite by default."""
    return QT._of(identity(as_size(n, "n")))


@quiet_underflow
def hankel(h: ArrayLike) -> QT:
    """The semi-infinite Hankel matrix ``H[i, j] = h[i + j]``, where `h` continues with zeros.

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
