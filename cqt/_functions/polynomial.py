"""Polynomials in a matrix."""

import math

from numpy.typing import ArrayLike

from cqt._functions.symbolic import square
from cqt._inputs import as_vector
from cqt._kernels.arrays import support
from cqt._matrix.blocks import combine, identity_like
from cqt._matrix.qt import QT
from cqt._types import Array


def polyvalm(coefficients: ArrayLike, A: QT) -> QT:
    """``Σ coefficients[k] A**k``: the constant term comes first, as in `numpy.polynomial`.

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
    I = identity_like(square(A, "polyvalm")) * A.dtype.type(1)
    return evaluate(values[: support(values)], [I, A]) if values.any() else I * values.dtype.type(0)


def extend(powers: list[QT], count: int) -> None:
    """Grow the list I, A, A², ... up to this power."""
    for k in range(len(powers), count + 1):
        powers.append(powers[k // 2] @ powers[k - k // 2])


def evaluate(coefficients: Array, powers: list[QT]) -> QT:
    """The polynomial, by Horner's rule in the highest of `powers`, which it extends as needed."""
    degree = len(coefficients) - 1
    extend(powers, math.isqrt(degree))
    width = len(powers) - 1
    result: QT | None = None
    for start in range(max(degree - 1, 0) // width * width, -1, -width):
        block = coefficients[start : start + width + (result is None)]
        terms = [c * P for c, P in zip(block.tolist(), powers, strict=False)]
        result = combine(*terms) if result is None else combine((result, powers[width]), *terms)
    assert result is not None
    return result


def product_count(degree: int, known: int) -> int:
    """What `evaluate` costs if the powers up to `known` are at hand."""
    width = max(math.isqrt(degree), known)
    return width - known + (degree - 1) // width
