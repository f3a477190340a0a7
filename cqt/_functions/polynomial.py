"""Polynomials in a matrix."""

from __future__ import annotations

import contextlib
import math
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import QTError, ResultOverflowError, slight_doubt
from cqt._functions.dense_series import horner
from cqt._functions.symbolic import of_array, square, symbol_of
from cqt._inputs import as_vector
from cqt._kernels.arrays import support
from cqt._kernels.ledger import Ledger, Loss
from cqt._matrix.blocks import combine, dependable, growth_size, identity_like
from cqt._matrix.qt import QT
from cqt._matrix.two_sided import (
    Kind,
    also_two_sided,
)
from cqt._options import current
from cqt._types import Array, Matrix, quiet_underflow


@overload
def polyvalm(coefficients: ArrayLike, A: Kind) -> Kind: ...
@overload
def polyvalm(coefficients: ArrayLike, A: Matrix) -> Array: ...
@also_two_sided
@quiet_underflow
def polyvalm(coefficients: ArrayLike, A: QT | Matrix) -> QT | Array:
    """The polynomial ``Σ coefficients[k] A**k``.

    Parameters
    ----------
    coefficients
        The constant term comes first, as in `numpy.polynomial`.
    A
        A square `QT`, or a square array. An array gives an array.

    Notes
    -----
    Degree d takes about 2√d products, by the scheme of Paterson and Stockmeyer.

    Examples
    --------
    >>> import cqt
    >>> cqt.polyvalm([1, 0, 2], cqt.QT([0, 1], [0, 1]))[:2, :4].round(12)
    array([[3., 0., 2., 0.],
           [0., 5., 0., 2.]])
    """
    if hasattr(coefficients, "deriv"):
        raise TypeError(
            "pass the coefficients themselves, constant term first; a polynomial object may have "
            "another order, basis or domain"
        )
    values = as_vector(coefficients, "coefficients", allow_empty=True)
    if not isinstance(A, QT):
        return of_array(lambda X: horner(values if len(values) else np.zeros(1), X), A, "polyvalm")
    I = identity_like(square(A, "polyvalm")) * A.dtype.type(1)
    if not (values.any() and A.shape[0]):
        return I * values.dtype.type(0)
    values = values[: support(values)]

    def structured() -> QT:
        powers = Powers(A)
        result = powers.polynomial(values) * A.dtype.type(1)
        if powers.loss(values, result).error > 100 * current().tol:
            slight_doubt()
            # Only the norms of the higher powers tell cancellation among terms from that within.
            powers.look_ahead(len(values) - 1)
            powers.loss(values, result).report("the polynomial")
        return result

    return dependable(
        structured,
        lambda X: horner(values, X),
        [A],
        breakdowns=(ResultOverflowError,),
        products=2 * math.sqrt(len(values)),
        symbol=lambda: symbol_of(np.polynomial.Polynomial(values), A),
    )


class Powers:
    """I, A, A², ..., formed as they are needed, with the ledger of their errors."""

    def __init__(self, A: QT, error: float = 0.0) -> None:
        self._list, self._ledger = [identity_like(A), A], Ledger(growth_size(A), error)

    def __getitem__(self, exponent: int) -> QT:
        for k in range(len(self._list), exponent + 1):
            self._list.append(self._list[k // 2] @ self._list[k - k // 2])
            self._ledger.product(k // 2, k - k // 2, growth_size(self._list[k]), current().tol)
        return self._list[exponent]

    def polynomial(self, coefficients: Array, factor: float = 1.0) -> QT:
        """In `factor` times A, by Horner's rule in a power near the root of the degree."""
        degree = len(coefficients) - 1
        width = max(math.isqrt(degree), len(self._list) - 1)
        scaled = [self[k] * factor**k if factor != 1 else self[k] for k in range(width + 1)]
        result: QT | None = None
        for start in range(max(degree - 1, 0) // width * width, -1, -width):
            block = coefficients[start : start + width + (result is None)]
            terms = [c * P for c, P in zip(block.tolist(), scaled, strict=False)]
            result = combine(*terms) if result is None else combine((result, scaled[width]), *terms)
        assert result is not None
        return result

    def look_ahead(self, degree: int) -> None:
        """Observe the norms of powers up to about this degree, by squaring."""
        exponent, X = len(self._list) - 1, self._list[-1]
        with contextlib.suppress(QTError):
            while exponent < degree:
                exponent, X = 2 * exponent, combine((X, X))
                self._ledger.observe(exponent, growth_size(X))

    def loss(self, coefficients: Array, result: QT, factor: float = 1.0) -> Loss:
        """Of a result that is about this polynomial in `factor` times A."""
        k = np.flatnonzero(coefficients)
        weights = np.log(np.abs(coefficients[k])) + k * math.log(factor)
        return self._ledger.loss(k, weights, growth_size(result))


def product_count(degree: int, known: int) -> int:
    """What `Powers.polynomial` costs if the powers up to `known` are at hand."""
    width = max(math.isqrt(degree), known)
    return width - known + (degree - 1) // width
