"""The Laurent polynomial type."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import overflow
from cqt._inputs import as_array, as_integer, as_scalar, as_vector, is_scalar
from cqt._kernels.arrays import frozen
from cqt._kernels.convolution import convolve
from cqt._kernels.dense import absolute_sum
from cqt._options import check_symbol_length, current
from cqt._symbols.circle import grid_size, sample, winding_number
from cqt._symbols.factorization import laurent_reciprocal
from cqt._symbols.sampling import fourier_coefficients
from cqt._symbols.series import kept_range
from cqt._types import EPS, Array, Size, quiet_underflow


class Symbol:
    """The Laurent polynomial ``a(z) = Σ coefficients[k] z**(lowest + k)``.

    Zeros at either end are dropped; the zero symbol is the constant 0.

    Examples
    --------
    >>> from cqt import Symbol
    >>> a = Symbol([-1, 3, -1], lowest=-1)
    >>> a * a
    Symbol([ 1., -6., 11., -6.,  1.], lowest=-2)
    >>> float(a[0]), float(a[7]), float(a(1)), a.winding_number()
    (3.0, 0.0, 1.0, 0)
    """

    __slots__ = ("_coefficients", "_lowest", "_norm")
    _coefficients: Array
    _lowest: int
    _norm: float  # the Wiener norm, Σ|a[k]|

    __array_ufunc__ = None
    # a[k] exists for every k, so the default iteration would never end.
    __iter__ = None

    def __init__(self, coefficients: ArrayLike, lowest: int = 0) -> None:
        values = as_vector(coefficients, "coefficients", allow_empty=True)
        check_symbol_length(len(values))
        self._store(values.copy(), as_integer(lowest, "lowest"))

    def _store(self, values: Array, lowest: int, norm: float | None = None) -> None:
        if not (len(values) and values[0] and values[-1]):
            nonzero = np.flatnonzero(values)
            if len(nonzero):
                values, lowest = values[nonzero[0] : nonzero[-1] + 1], lowest + int(nonzero[0])
            else:
                values, lowest = np.zeros(1, values.dtype), 0
        self._norm = absolute_sum(values) if norm is None else norm
        if not self._norm < np.inf:
            raise overflow("the symbol")
        self._coefficients, self._lowest = frozen(values), lowest

    @staticmethod
    def _of(values: Array, lowest: int = 0, norm: float | None = None) -> Symbol:
        """Build from a clean array, without validation or a copy."""
        symbol = object.__new__(Symbol)
        symbol._store(values, lowest, norm)
        return symbol

    @classmethod
    @quiet_underflow
    def from_function(cls, f: Callable[[Any], Any]) -> Symbol:
        """The Laurent series of `f` on the unit circle, cut off at the current tolerance.

        `f` is called with an array of points, or with one point at a time if that fails.
        The coefficients are real if ``f(conj(z)) = conj(f(z))``. The series is confirmed on at
        least 8192 points, so any feature of `f` that is 0.001 radians wide is seen.
        """
        if not callable(f):
            raise TypeError(f"f must be a function of z, got {f!r}")
        return cls._of(*fourier_coefficients(f))._rounded()

    @classmethod
    @quiet_underflow
    def from_rational(cls, numerator: Symbol, denominator: Symbol) -> Symbol:
        """The Laurent series of ``numerator / denominator`` on the unit circle.

        The denominator may wind around 0, but raises `SingularError` if it vanishes on the circle.
        """
        numerator = as_symbol(numerator, "numerator")
        denominator = as_symbol(denominator, "denominator")
        reciprocal = laurent_reciprocal(denominator._coefficients, denominator._lowest)
        return (numerator * cls._of(*reciprocal))._rounded()

    @property
    def coefficients(self) -> Array:
        """The coefficients from the lowest power to the highest, read-only."""
        return self._coefficients

    @property
    def lowest(self) -> int:
        """The lowest power."""
        return self._lowest

    @property
    def highest(self) -> int:
        """The highest power."""
        return self._lowest + len(self._coefficients) - 1

    @property
    def dtype(self) -> np.dtype:
        return self._coefficients.dtype

    @quiet_underflow
    def winding_number(self) -> int:
        """How often ``a(z)`` turns counterclockwise around 0 as `z` goes round the unit circle.

        Raises `SingularError` if the symbol vanishes on the circle.
        """
        return winding_number(self._coefficients, self._lowest)

    def __getitem__(self, power: Any) -> Any:
        powers = np.asarray(power)
        if powers.dtype.kind not in "iu":
            raise TypeError(f"a power must be an integer or an array of integers, got {power!r}")
        places = powers.astype(np.int64) - self._lowest
        inside = (places >= 0) & (places < len(self._coefficients))
        return np.where(inside, self._coefficients.take(places, mode="clip"), 0)[()]

    @quiet_underflow
    def __call__(self, z: ArrayLike) -> Any:
        points = as_array(z, "z")
        if self._lowest < 0 and not points.all():
            raise ZeroDivisionError(f"the symbol has the power {self._lowest}, so a pole at z = 0")
        # Horner's rule on each side of the constant term, so that no large power cancels.
        pivot = min(max(self._lowest, 0), self.highest)
        split = pivot - self._lowest
        value: Array = np.polyval(self._coefficients[split:][::-1], points)
        if split:
            value = value + np.polyval(self._coefficients[:split], 1 / points) / points
        return (value * points**pivot)[()]

    def __add__(self, other: Symbol | complex) -> Symbol:
        if not (isinstance(other, Symbol) or is_scalar(other)):
            return NotImplemented
        return symbol_sum([self, as_symbol(other, "the term")])

    __radd__ = __add__

    def __neg__(self) -> Symbol:
        return Symbol._of(-self._coefficients, self._lowest, self._norm)

    def __sub__(self, other: Symbol | complex) -> Symbol:
        if not (isinstance(other, Symbol) or is_scalar(other)):
            return NotImplemented
        return self + -as_symbol(other, "the term")

    def __rsub__(self, other: complex) -> Symbol:
        return (-self).__add__(other)

    @quiet_underflow
    def __mul__(self, other: Symbol | complex) -> Symbol:
        if not isinstance(other, Symbol):
            return self * as_symbol(other, "the factor") if is_scalar(other) else NotImplemented
        if not self._norm * other._norm < np.inf:
            raise overflow()
        check_symbol_length(len(self._coefficients) + len(other._coefficients) - 1, "the product")
        values, noise = convolve(self._coefficients, other._coefficients)
        product = Symbol._of(values, self._lowest + other._lowest)
        return product._truncated(EPS * product._norm, noise) if noise else product

    __rmul__ = __mul__

    @quiet_underflow
    def __truediv__(self, divisor: complex) -> Symbol:
        if not is_scalar(divisor):
            return NotImplemented
        divisor = as_scalar(divisor, "the divisor")
        if divisor == 0:
            raise ZeroDivisionError("division of a symbol by zero")
        with np.errstate(over="ignore", invalid="ignore"):
            return Symbol._of(self._coefficients / divisor, self._lowest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Symbol):
            return NotImplemented
        return self._lowest == other._lowest and np.array_equal(
            self._coefficients, other._coefficients
        )

    def __hash__(self) -> int:
        return hash((self._lowest, *self._coefficients.tolist()))

    def __reduce__(self) -> tuple:
        return Symbol._of, (self._coefficients, self._lowest)

    def __repr__(self) -> str:
        values = np.array2string(self._coefficients, separator=", ", threshold=12, prefix="Symbol(")
        return f"Symbol({values}, lowest={self._lowest})"

    def _at_one(self) -> complex:
        return self._coefficients.sum().item()

    def _curve(self, least: int = 64, turn: float = 0.0) -> Array:
        """The values on a grid of at least this size, turned by this share of a step."""
        reach = max(-self._lowest, self.highest)
        check_symbol_length(reach)
        size, values = grid_size(max(least, 4 * reach)), self._coefficients
        if turn:
            values = values * np.exp(
                2j * np.pi * turn / size * (self._lowest + np.arange(len(values)))
            )
        return sample(values, self._lowest, size)

    def _range(self, first: int, last: int) -> Array:
        """The coefficients of the powers first, ..., last."""
        if self._lowest <= first <= last <= self.highest:
            return self._coefficients[first - self._lowest : last - self._lowest + 1]
        check_symbol_length(last - first + 1)
        values = np.zeros(max(last - first + 1, 0), self.dtype)
        low, high = max(first, self._lowest), min(last, self.highest) + 1
        if low < high:
            source = self._coefficients[low - self._lowest : high - self._lowest]
            values[low - first : high - first] = source
        return values

    def _reflected(self, shift: int = 0) -> Symbol:
        """z**shift a(1/z)."""
        other = object.__new__(Symbol)
        other._coefficients, other._norm = self._coefficients[::-1], self._norm
        other._lowest = shift - self.highest if self._norm else 0
        return other

    def _clipped(self, first: Size, last: Size) -> Symbol:
        """Only the powers first, ..., last."""
        if first <= self._lowest and self.highest <= last:
            return self
        first, last = max(first, self._lowest), min(last, self.highest)
        return Symbol._of(self._range(first, last), first)

    def _truncated(self, budget: float, noise: float = 0.0) -> Symbol:
        if min(abs(self._coefficients[0]), abs(self._coefficients[-1])) > budget + noise:
            return self
        start, stop = kept_range(self._coefficients, budget, noise)
        if stop - start == len(self._coefficients):
            return self
        return Symbol._of(self._coefficients[start:stop].copy(), self._lowest + start)

    def _rounded(self) -> Symbol:
        return self._truncated(current().tol * self._norm / 2)


def as_symbol(value: Any, name: str) -> Symbol:
    if isinstance(value, Symbol):
        return value
    if not is_scalar(value):
        raise TypeError(
            f"{name} must be a Symbol, got {type(value).__name__}; "
            "write cqt.Symbol(coefficients, lowest)"
        )
    return Symbol._of(np.array([as_scalar(value, name)]))


def symbol_sum(symbols: Sequence[Symbol]) -> Symbol:
    if len(symbols) == 1:
        return symbols[0]
    lowest, stop, bound, dtype = math.inf, -math.inf, 0.0, symbols[0]._coefficients.dtype
    for a in symbols:
        dtype = a._coefficients.dtype if a._coefficients.dtype.kind == "c" else dtype
        if a._norm:
            lowest, stop = min(lowest, a._lowest), max(stop, a._lowest + len(a._coefficients))
            bound += a._norm
    if not bound:
        return Symbol._of(np.zeros(1, dtype))
    if not bound < math.inf:
        raise overflow()
    check_symbol_length(stop - lowest, "the sum")
    first, total = int(lowest), np.zeros(int(stop - lowest), dtype)
    for a in symbols:
        if a._norm:
            total[a._lowest - first : a._lowest - first + len(a._coefficients)] += a._coefficients
    return Symbol._of(total, first)
