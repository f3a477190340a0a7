"""Aliases and constants that every layer shares."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]


class Sparse(Protocol):
    """A sparse array or matrix of SciPy."""

    def tocoo(self) -> Any: ...


Matrix: TypeAlias = ArrayLike | Sparse
Number: TypeAlias = complex | np.number[Any]
# An int or math.inf. Typed loosely, since min(size, k) is an int and serves as an index.
Size: TypeAlias = Any
Shape: TypeAlias = tuple[Size, Size]
# A linear map on the columns of an array.
Solve: TypeAlias = Callable[[Array], Array]

# Decorates every public computation. Tails underflow by design, whatever `np.seterr` asks for.
quiet_underflow = np.errstate(under="ignore")

EPS = float(np.finfo(np.float64).eps)
# Past this condition number, rounding cannot tell a matrix from a singular one.
SINGULAR_CONDITION = 1 / (8 * EPS)
