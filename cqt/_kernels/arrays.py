"""Arrays that stand for themselves followed by zeros."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.special
from scipy.linalg import blas

from cqt._options import check_dense_size
from cqt._types import EPS, Array, Solve

_POOL_SIZE = 2**18
_TINY = float(np.finfo(float).tiny)


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


def resized(X: Array, rows: int) -> Array:
    """The first `rows` rows of X followed by zeros; a view where no zeros are needed."""
    if len(X) >= rows:
        return X[:rows]
    check_dense_size(rows, X.shape[1] if X.ndim > 1 else 1, "this operation")
    result = np.zeros((rows, *X.shape[1:]), X.dtype, order="F")
    result[: len(X)] = X
    return result


def padded_sum(*arrays: Array) -> Array:
    if len(arrays) == 2 and arrays[0].shape == arrays[1].shape:
        return np.add(*arrays, order="F")
    longest, *others = sorted(arrays, key=len, reverse=True)
    total = longest.astype(np.result_type(*arrays), order="F")
    for X in others:
        total[: len(X)] += X
    return total


def side_by_side(blocks: Sequence[Array]) -> Array:
    """The columns of all blocks in one new Fortran array."""
    shape = max(map(len, blocks)), sum([X.shape[1] for X in blocks])
    check_dense_size(*shape, "a factor of the correction")
    result = np.zeros(shape, np.result_type(*blocks), order="F")
    start = 0
    for X in blocks:
        result[: len(X), start : start + X.shape[1]] = X
        start += X.shape[1]
    return result


def tail_sums(X: Array) -> Array:
    """Entry i is the sum of X[i:]."""
    return X[::-1].cumsum(0)[::-1]


def support(X: Array) -> int:
    """The number of rows up to the last one that is not zero."""
    rows = np.flatnonzero(X.any(axis=tuple(range(1, X.ndim))) if X.ndim > 1 else X)
    return int(rows[-1]) + 1 if len(rows) else 0


def on_rows(function: Solve, x: Array, length: float) -> Array:
    """A map of columns, applied as SciPy's `matvec` is: to a vector, or to a batch of rows.

    One column of this length is a vector too, and so is any array whose rows have another length.
    """
    if x.ndim == 1:
        return function(x[:, None])[:, 0]
    if x.shape == (length, 1) or x.shape[-1:] != (length,):
        return function(x)
    Y = function(x.reshape(-1, x.shape[-1]).T).T
    return Y.reshape(*x.shape[:-1], Y.shape[1])


def droppable(sizes: Array, budget: float) -> int:
    """How many leading entries of `sizes` add up to no more than `budget`."""
    return int(sizes.cumsum().searchsorted(budget, "right"))


def without_tail(X: Array, budget: float) -> Array:
    """X less the last rows whose absolute sum is within `budget`."""
    sizes = np.abs(X[::-1])
    return X[: len(X) - droppable(sizes.sum(axis=1) if X.ndim > 1 else sizes, budget)]


def column_norms(X: Array) -> Array:
    """Euclidean norms that neither overflow nor underflow."""
    if X.size and X.ndim in (1, 2) and X.size <= 4 * len(X) and X.dtype.char in "dD":
        norm = blas.dnrm2 if X.dtype.char == "d" else blas.dznrm2
        return np.array(norm(X) if X.ndim == 1 else [norm(x) for x in X.T])
    sizes = np.abs(X)
    peak = sizes.max(axis=0, initial=_TINY)
    return peak * np.sqrt(np.square(sizes / peak).sum(axis=0))


def smooth_step(length: int, contrast: float) -> Array:
    """From 0 to 1, with the least bandwidth that is exceeded by only 1 / contrast (Kaiser)."""
    x = (2 * np.arange(length) + 1) / length - 1
    sums = scipy.special.i0(min(math.log(contrast + 3), 40) * np.sqrt(1 - x * x)).cumsum()
    return sums / sums[-1]


def gaussian(rows: int, columns: int, seed: int = 0) -> Array:
    """Standard normal numbers that repeat from run to run and touch no global state."""
    check_dense_size(rows, columns, "a random probe")
    count = rows * columns
    numbers = _pool(seed)[:count] if count <= _POOL_SIZE else _draw(count, seed)
    return numbers.reshape(columns, rows).T


def jittered(X: Array, seed: int) -> Array:
    """X with each entry moved by about one rounding, to show what rounding does to a result."""
    return X * (1 + 2 * EPS * np.sign(gaussian(len(X), X.shape[1], seed)))


def _draw(count: int, seed: int) -> Array:
    return np.random.default_rng([0x517A, seed]).standard_normal(count)


@functools.lru_cache(maxsize=8)
def _pool(seed: int) -> Array:
    # Drawing the numbers would cost as much as a small compression does.
    return frozen(_draw(_POOL_SIZE, seed))
