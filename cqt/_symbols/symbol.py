"""The Laurent polynomial type."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import overflow
from cqt._inputs import as_array, as_integer, as_scalar, as_terms, is_scalar
from cqt._kernels.arrays import frozen
from cqt._kernels.block_series import from_block_rows, in_blocks, term_sizes, weighted
from cqt._kernels.convolution import convolve
from cqt._kernels.dense import absolute_sum
from cqt._kernels.equilibration import equilibrated
from cqt._options import check_dense_size, check_symbol_length, current
from cqt._symbols import matrix_valued
from cqt._symbols.circle import grid_size, sample, winding_number
from cqt._symbols.factorization import laurent_reciprocal
from cqt._symbols.sampling import fourier_coefficients
from cqt._symbols.series import kept_range
from cqt._types import EPS, Array, Size, quiet_underflow


class Symbol:
    """The Laurent polynomial ``a(z) = Σ coefficients[k] z**(lowest + k)``.

    Parameters
    ----------
    coefficients
        Numbers, or m x m blocks in an array of shape ``(n, m, m)``. Zeros at either end are
        dropped. The zero symbol is the constant 0.
    lowest
        The power of the first coefficient.

    Notes
    -----
    A symbol has ``+``, ``-``, ``*``, ``/``, ``**`` and ``==``. A quotient is the Laurent series on
    the unit circle, cut off at the tolerance. ``a[k]`` is a coefficient, and ``a(z)`` a value.
    Symbols of two block sizes combine in blocks of the least common multiple.

    Examples
    --------
    >>> from cqt import Symbol
    >>> a = Symbol([-1, 3, -1], lowest=-1)
    >>> a * a
    Symbol([ 1., -6., 11., -6.,  1.], lowest=-2)
    >>> float(a[0]), float(a[7]), float(a(1)), a.winding_number()
    (3.0, 0.0, 1.0, 0)
    """

    __slots__ = ("_coefficients", "_lowest", "_m", "_norm")
    _coefficients: Array
    _lowest: int
    _m: int
    _norm: float  # the Wiener norm Σ|a[k]|, by `term_sizes`

    __array_ufunc__ = None
    # a[k] exists for every k, so the default iteration would never end.
    __iter__ = None

    def __init__(self, coefficients: ArrayLike, lowest: int = 0) -> None:
        values = as_terms(coefficients, "coefficients", allow_empty=True)
        check_symbol_length(len(values))
        self._store(values.copy(), as_integer(lowest, "lowest"))

    def _store(self, values: Array, lowest: int, norm: float | None = None) -> None:
        self._m, sizes = (1, values) if values.ndim == 1 else (values.shape[-1], term_sizes(values))
        if not (len(values) and sizes[0] and sizes[-1]):
            if len(nonzero := np.flatnonzero(sizes)):
                kept, lowest = slice(nonzero[0], nonzero[-1] + 1), lowest + int(nonzero[0])
                values, sizes = values[kept], sizes[kept]
            else:
                values, lowest = np.zeros((1, *values.shape[1:]), values.dtype), 0
                sizes = np.zeros(1)
        self._norm = absolute_sum(sizes) if norm is None else norm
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

        Parameters
        ----------
        f
            It is called with an array of points, or with one point at a time if that fails. It
            returns numbers or square arrays.

        Notes
        -----
        The coefficients are real if ``f(conj(z)) = conj(f(z))``. The series is checked on at least
        8192 points, so a feature of `f` under 0.001 radians wide can be missed.

        Examples
        --------
        >>> import numpy as np
        >>> from cqt import Symbol
        >>> Symbol.from_function(np.exp)[[0, 1, 2, 3]].round(4)
        array([1.    , 1.    , 0.5   , 0.1667])
        """
        if not callable(f):
            raise TypeError(f"f must be a function of z, got {f!r}")
        return cls._of(*fourier_coefficients(f))._rounded()

    @classmethod
    @quiet_underflow
    def from_rational(cls, numerator: Symbol, denominator: Symbol) -> Symbol:
        """The Laurent series of ``numerator / denominator`` on the unit circle.

        Parameters
        ----------
        numerator
            A symbol.
        denominator
            A symbol that may wind around 0. If it vanishes on the circle, `SingularError` is
            raised. For blocks, its inverse stands on the right.

        Examples
        --------
        >>> from cqt import Symbol
        >>> Symbol.from_rational(Symbol([1]), Symbol([1, -0.5]))[[0, 1, 2]].round(12)
        array([1.  , 0.5 , 0.25])
        """
        numerator = as_symbol(numerator, "numerator")
        denominator = as_symbol(denominator, "denominator")
        return (numerator * denominator._reciprocal())._rounded()

    @classmethod
    @quiet_underflow
    def from_samples(cls, values: ArrayLike) -> Symbol:
        """The shortest Laurent polynomial about the power 0 that has these values.

        Parameters
        ----------
        values
            Numbers or square blocks. Of n, the k-th is the value at ``exp(2πi k / n)``. That is
            ``n * numpy.fft.ifft`` of the coefficients; `numpy.fft.fft` goes round the other way.

        Notes
        -----
        For an even n, the powers ``±n / 2`` share one term, so real values give a symbol that is
        real on the whole circle.

        Examples
        --------
        >>> from cqt import Symbol
        >>> Symbol.from_samples([1, 3, 5, 3])
        Symbol([-1.,  3., -1.], lowest=-1)
        """
        samples = as_terms(values, "values")
        check_symbol_length(n := len(samples))
        series: Array = np.fft.fftshift(np.fft.fft(samples / n, axis=0), axes=0)
        noise = 2 * EPS * float(term_sizes(samples).max())
        if np.abs(series.imag).max() <= noise:
            series = series.real.copy()
        if n % 2 == 0:
            series = np.concatenate([series[:1] / 2, series[1:], series[:1] / 2])
        return cls._of(series, -(n // 2))._truncated(0, 4 * noise / n**0.5)

    @property
    def H(self) -> Symbol:
        """The symbol of ``T(a).H``. Its values on the unit circle are the adjoints."""
        other = self._transposed()
        return Symbol._of(other._coefficients.conj(), other._lowest)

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
    def block_size(self) -> int:
        """The side of each coefficient; 1 for numbers."""
        return self._m

    @property
    def dtype(self) -> np.dtype:
        return self._coefficients.dtype

    @quiet_underflow
    def winding_number(self) -> int:
        """How often ``a(z)`` turns counterclockwise around 0 as `z` goes round the unit circle.

        For blocks it is that of the determinant. Raises `SingularError` if that vanishes on the
        circle.
        """
        if self._m > 1:
            return matrix_valued.survey(equilibrated(self._coefficients), self._lowest)[0]
        return winding_number(self._coefficients, self._lowest)

    def __getitem__(self, power: Any) -> Any:
        powers = np.asarray(power)
        if powers.dtype.kind not in "iu":
            raise TypeError(f"a power must be an integer or an array of integers, got {power!r}")
        places = powers.astype(np.int64) - self._lowest
        inside = (places >= 0) & (places < len(self._coefficients))
        inside = inside if self._m == 1 else inside[..., None, None]
        return np.where(inside, self._coefficients.take(places, 0, mode="clip"), 0)[()]

    @quiet_underflow
    def __call__(self, z: ArrayLike) -> Any:
        points = as_array(z, "z")
        if self._lowest < 0 and not points.all():
            raise ZeroDivisionError(f"the symbol has the power {self._lowest}, so a pole at z = 0")
        # Horner's rule on each side of the constant term, so that no large power cancels.
        pivot = min(max(self._lowest, 0), self.highest)
        split, points = pivot - self._lowest, points if self._m == 1 else points[..., None, None]
        value = _horner(self._coefficients[split:][::-1], points)
        if split:
            value = value + _horner(self._coefficients[:split], 1 / points) / points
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
        if self._m != other._m:
            return operator.mul(*in_common_blocks([self, other]))
        check_symbol_length(len(self._coefficients) + len(other._coefficients) - 1, "the product")
        values, noise = convolve(self._coefficients, other._coefficients)
        product = Symbol._of(values, self._lowest + other._lowest)
        return product._truncated(EPS * product._norm, noise) if noise else product

    __rmul__ = __mul__

    @quiet_underflow
    def __truediv__(self, divisor: Symbol | complex) -> Symbol:
        if isinstance(divisor, Symbol):
            return Symbol.from_rational(self, divisor)
        if not is_scalar(divisor):
            return NotImplemented
        divisor = as_scalar(divisor, "the divisor")
        if divisor == 0:
            raise ZeroDivisionError("division of a symbol by zero")
        with np.errstate(over="ignore", invalid="ignore"):
            return Symbol._of(self._coefficients / divisor, self._lowest)

    def __rtruediv__(self, other: complex) -> Symbol:
        return as_symbol(other, "the numerator") / self if is_scalar(other) else NotImplemented

    def __pow__(self, exponent: int | np.integer[Any]) -> Symbol:
        k = as_integer(exponent, "the exponent (see Symbol.from_function for others)")
        base, result = self if k >= 0 else 1 / self, self._zero() + 1
        for digit in f"{abs(k):b}":
            result = result * result * base if digit == "1" else result * result
        return result if k >= 0 else result._rounded()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Symbol):
            return NotImplemented
        return self._lowest == other._lowest and np.array_equal(
            self._coefficients, other._coefficients
        )

    def __hash__(self) -> int:
        return hash((self._lowest, *self._coefficients.ravel().tolist()))

    def __reduce__(self) -> tuple:
        return Symbol._of, (self._coefficients, self._lowest)

    def __repr__(self) -> str:
        values = np.array2string(
            self._coefficients, separator=", ", threshold=12 * self._m**2, prefix="Symbol("
        )
        return f"Symbol({values}, lowest={self._lowest})"

    def _at_one(self) -> Any:
        return self._coefficients.sum().item() if self._m == 1 else self._coefficients.sum(axis=0)

    def _zero(self) -> Symbol:
        """Of its kind."""
        return Symbol._of(np.zeros_like(self._coefficients[:1]))

    def _mean_diagonal(self) -> complex:
        block = self._range(0, 0)[0]
        return (block if self._m == 1 else (block.diagonal() / self._m).sum()).item()

    def _exact_norm(self) -> float:
        """The Wiener norm with the 2-norm of each block."""
        if self._m == 1:
            return self._norm
        return float(np.linalg.svd(self._coefficients, compute_uv=False)[:, 0].sum())

    def _reciprocal(self) -> Symbol:
        invert = laurent_reciprocal if self._m == 1 else matrix_valued.reciprocal
        return Symbol._of(*invert(self._coefficients, self._lowest))  # type: ignore[misc]

    def _entries(self, rows: Array, columns: Array) -> Array:
        """Of T(a), at indices that broadcast."""
        if self._m == 1:
            return self[columns - rows]
        (i, p), (j, q) = np.divmod(rows, self._m), np.divmod(columns, self._m)
        places = j - i - self._lowest
        inside = (places >= 0) & (places < len(self._coefficients))
        return np.where(inside, self._coefficients[places * inside, p, q], 0)

    def _reblocked(self, m: int) -> Symbol:
        """The same T(a) in blocks of this size, a multiple of its own."""
        if m == self._m:
            return self
        first, last = self._lowest * self._m // m, in_blocks(self.highest * self._m, m)
        check_dense_size((last - first + 1) * m, m, "the symbol in larger blocks")
        rows = self._entries(np.arange(m)[:, None], np.arange(first * m, (last + 1) * m))
        return Symbol._of(from_block_rows(rows), first)

    def _curve(self, least: int = 64, turn: float = 0.0) -> Array:
        """The values on a grid of at least this size, turned by this share of a step.

        For blocks, the m eigenvalues at one point after another.
        """
        reach = max(-self._lowest, self.highest)
        check_symbol_length(reach)
        size, values = grid_size(max(least, 4 * reach)), self._coefficients
        if turn:
            powers = self._lowest + np.arange(len(values))
            values = weighted(values, np.exp(2j * np.pi * turn / size * powers))
        points = sample(values, self._lowest, size)
        return points if self._m == 1 else np.linalg.eigvals(points).ravel()

    def _range(self, first: int, last: int) -> Array:
        """The coefficients of the powers first, ..., last."""
        if self._lowest <= first <= last <= self.highest:
            return self._coefficients[first - self._lowest : last - self._lowest + 1]
        check_symbol_length(last - first + 1)
        values = np.zeros((max(last - first + 1, 0), *self._coefficients.shape[1:]), self.dtype)
        low, high = max(first, self._lowest), min(last, self.highest) + 1
        if low < high:
            source = self._coefficients[low - self._lowest : high - self._lowest]
            values[low - first : high - first] = source
        return values

    def _reflected(self, shift: int = 0) -> Symbol:
        """z**shift a(1/z)."""
        other = object.__new__(Symbol)
        other._coefficients, other._norm = self._coefficients[::-1], self._norm
        other._lowest, other._m = shift - self.highest if self._norm else 0, self._m
        return other

    def _transposed(self) -> Symbol:
        """The symbol of T(a)ᵀ."""
        other = self._reflected()
        if self._m > 1:
            other._coefficients = other._coefficients.swapaxes(1, 2)
        return other

    def _is_hermitian(self) -> bool:
        """On the circle, up to rounding."""
        return (self - self.H)._norm <= 64 * EPS * self._norm

    def _flipped(self, excess: int) -> Symbol:
        """The symbol of J T(a) J, for a matrix with so many more columns than rows."""
        other = self._reflected(excess // self._m)
        if self._m > 1:
            other._coefficients = other._coefficients[:, ::-1, ::-1]
        return other

    def _clipped(self, first: Size, last: Size) -> Symbol:
        """Only the powers first, ..., last."""
        if first <= self._lowest and self.highest <= last:
            return self
        first, last = max(first, self._lowest), min(last, self.highest)
        return Symbol._of(self._range(first, last), first)

    def _truncated(self, budget: float, noise: float = 0.0) -> Symbol:
        values = self._coefficients
        if self._m == 1 and min(abs(values[0]), abs(values[-1])) > budget + noise:
            return self
        start, stop = kept_range(values, budget, noise)
        if stop - start == len(values):
            return self
        return Symbol._of(values[start:stop].copy(), self._lowest + start)

    def _rounded(self) -> Symbol:
        return self._truncated(current().tol * self._norm / (2 * self._m**0.5))


def _horner(terms: Array, points: Array) -> Array:
    """As `numpy.polyval`, which takes no blocks."""
    value = np.zeros_like(points)
    for term in terms:
        value = value * points + term
    return value


def as_symbol(value: Any, name: str) -> Symbol:
    if isinstance(value, Symbol):
        return value
    if not is_scalar(value):
        raise TypeError(
            f"{name} must be a Symbol, got {type(value).__name__}; "
            "write cqt.Symbol(coefficients, lowest)"
        )
    return Symbol._of(np.array([as_scalar(value, name)]))


def in_common_blocks(symbols: Sequence[Symbol]) -> list[Symbol]:
    m = math.lcm(*(a._m for a in symbols))
    return [a._reblocked(m) for a in symbols]


def symbol_sum(symbols: Sequence[Symbol]) -> Symbol:
    if len(symbols) == 1:
        return symbols[0]
    lowest, stop, bound, dtype = math.inf, -math.inf, 0.0, symbols[0]._coefficients.dtype
    m = symbols[0]._m
    for a in symbols:
        if a._m != m:
            return symbol_sum(in_common_blocks(symbols))
        dtype = a._coefficients.dtype if a._coefficients.dtype.kind == "c" else dtype
        if a._norm:
            lowest, stop = min(lowest, a._lowest), max(stop, a._lowest + len(a._coefficients))
            bound += a._norm
    block = () if m == 1 else (m, m)
    if not bound:
        return Symbol._of(np.zeros((1, *block), dtype))
    if not bound < math.inf:
        raise overflow()
    check_symbol_length(stop - lowest, "the sum")
    first, total = int(lowest), np.zeros((int(stop - lowest), *block), dtype)
    for a in symbols:
        if a._norm:
            total[a._lowest - first : a._lowest - first + len(a._coefficients)] += a._coefficients
    return Symbol._of(total, first)
