"""A sequence on all the integers that is 0 outside finitely many places."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import overflow
from cqt._inputs import as_integer, as_scalar, as_vector, is_scalar
from cqt._kernels.arrays import frozen
from cqt._options import check_dense_size
from cqt._types import Array, Number, Size, quiet_underflow

# Sums of two positions must not wrap around.
_FARTHEST = 2**60


class Vector:
    """The sequence with ``v[start + k] = values[k]``, and 0 at all other integers.

    It has ``+``, ``-``, ``==``, ``*`` and ``/`` by a number, and ``@`` with a matrix or another
    vector. ``v @ w`` conjugates neither. ``v[i]`` is an entry, and ``v[a:b]`` an array. A negative
    index is a position. Whatever takes an array as a vector takes this too, and then returns one.

    Parameters
    ----------
    values
        A flat list of numbers.
    start
        The position of the first.

    Examples
    --------
    >>> import cqt
    >>> v = cqt.Vector([1, 2], start=3)
    >>> (cqt.QT([0, 1], [0]) @ v + v)[2:7]
    array([0., 1., 3., 2., 0.])
    """

    __slots__ = ("_start", "_values")
    _values: Array
    _start: int

    __array_ufunc__ = None
    # v[k] exists for every k, so the default iteration would never end.
    __iter__ = None

    def __init__(self, values: ArrayLike, start: int = 0) -> None:
        self._values = frozen(as_vector(values, "values", allow_empty=True).copy())
        self._start = as_position(start, "start")

    @staticmethod
    def _of(values: Array, start: int) -> Vector:
        """From a fresh array, less the zeros at its ends."""
        if not np.isfinite(values).all():
            raise overflow()
        used, vector = np.flatnonzero(values), object.__new__(Vector)
        first, stop = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)
        vector._values, vector._start = frozen(values[first:stop].copy()), start + first
        return vector

    @property
    def values(self) -> Array:
        """The entries from `start` on, read-only."""
        return self._values

    @property
    def start(self) -> int:
        """The position of the first of the `values`."""
        return self._start

    @property
    def dtype(self) -> np.dtype:
        """float64 or complex128."""
        return self._values.dtype

    @property
    def _stop(self) -> int:
        return self._start + len(self._values)

    def conj(self) -> Vector:
        """The complex conjugate."""
        return Vector._of(self._values.conj(), self._start)

    def __getitem__(self, key: Any) -> Any:
        places = as_positions(key) - self._start
        is_inside = (places >= 0) & (places < len(self._values))
        result = np.zeros(places.shape, self.dtype)
        result[is_inside] = self._values[places[is_inside]]
        return result[()]

    def _on_a_side(self, size: Size) -> Array:
        """As an array for a side of a `QT`."""
        v = Vector._of(self._values, self._start)
        if len(v.values) and not 0 <= v.start < v._stop <= size:
            cure = "; for negative places, use a cqt.TwoSided" if v.start < 0 else ""
            raise ValueError(
                f"the vector has entries from {v.start} to {v._stop - 1}, but this side of the "
                f"matrix runs from 0 to {size - 1}{cure}"
            )
        return v[0 : size if size < np.inf else max(v._stop * bool(len(v.values)), 1)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        raise TypeError("a Vector has no ends; take a section, as in v[0:10], or v.values")

    def __repr__(self) -> str:
        values = np.array2string(self._values, separator=", ", threshold=12, prefix="Vector(")
        return f"Vector({values}, start={self._start})"

    def __reduce__(self) -> tuple:
        return Vector, (self._values, self._start)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Vector):
            return NotImplemented
        v, w = (Vector._of(x.values, x.start) for x in (self, other))
        return np.array_equal(v.values, w.values) and (v.start == w.start or not len(v.values))

    def __neg__(self) -> Vector:
        return self * -1

    def __pos__(self) -> Vector:
        return self

    @quiet_underflow
    def __add__(self, other: Vector | ArrayLike) -> Vector:
        if is_scalar(other) and other == 0:  # where the built-in sum starts
            return self
        if not _is_sequence(other):
            return NotImplemented
        terms = [v for v in (self, as_sequence(other)) if len(v.values)] or [self]
        start, stop = min(v.start for v in terms), max(v._stop for v in terms)
        check_dense_size(stop - start, 1, "the sum of these vectors")
        total = np.zeros(stop - start, np.result_type(self.dtype, *(v.dtype for v in terms)))
        with np.errstate(over="ignore", invalid="ignore"):
            for v in terms:
                total[v.start - start : v._stop - start] += v.values
        return Vector._of(total, start)

    __radd__ = __add__

    def __sub__(self, other: Vector | ArrayLike) -> Vector:
        return -(-self).__add__(other) if _is_sequence(other) else NotImplemented

    def __rsub__(self, other: ArrayLike) -> Vector:
        return (-self).__add__(other)

    @quiet_underflow
    def __mul__(self, factor: Number) -> Vector:
        if not is_scalar(factor):
            return NotImplemented
        with np.errstate(over="ignore", invalid="ignore"):
            return Vector._of(self._values * as_scalar(factor, "the factor"), self._start)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Number) -> Vector:
        return (
            self * (1 / as_scalar(divisor, "the divisor")) if is_scalar(divisor) else NotImplemented
        )

    @quiet_underflow
    def __matmul__(self, other: Any) -> Any:
        if not _is_sequence(other):
            return NotImplemented
        return self._values @ as_sequence(other)[self._start : self._stop]

    __rmatmul__ = __matmul__


def _is_sequence(value: Any) -> bool:
    return isinstance(value, Vector | np.ndarray | list | tuple)


def as_sequence(value: Any) -> Vector:
    """An array starts at 0."""
    return value if isinstance(value, Vector) else Vector(value)


def as_position(value: Any, name: str) -> int:
    if abs(position := as_integer(value, name)) > _FARTHEST:
        raise ValueError(f"{name} must lie within 2**60 of 0, got {value!r}")
    return position


def as_positions(key: Any) -> Array:
    """An index among all the integers."""
    if isinstance(key, slice):
        if key.start is None or key.stop is None:
            raise IndexError(
                "the positions have no end in either direction, so a slice needs both ends, as in "
                "[-5:5]"
            )
        step = 1 if key.step is None else operator.index(key.step)
        span = range(as_position(key.start, "a slice"), as_position(key.stop, "a slice"), step)
        check_dense_size(len(span), 1, "this slice")
        return np.arange(span.start, span.stop, span.step)
    index = np.asarray(key)
    if (index.dtype.kind not in "iu" and index.size) or np.abs(index).max(initial=0) > _FARTHEST:
        raise IndexError(
            f"a position must be an integer within 2**60 of 0, a slice or an array of them; got "
            f"{key!r}"
        )
    return index.astype(np.int64)
