"""Determinants by elimination, as a sign and the logarithm of the size."""

import math
from typing import TypeAlias

import numpy as np

from cqt._errors import warn_accuracy
from cqt._kernels.arrays import jittered
from cqt._kernels.banded import BandedLU
from cqt._types import Array

Determinant: TypeAlias = tuple[complex, float]
SINGULAR: Determinant = (0.0, -math.inf)


def product_of(factors: Array) -> Determinant:
    if not factors.all():
        return SINGULAR
    sign = np.prod(factors / np.abs(factors))
    return (sign / abs(sign)).item(), float(np.log(np.abs(factors)).sum())


def eliminated(entries: Array, below: int | None) -> Determinant:
    """By LU with partial pivoting: of an array, or of a band with so many lower diagonals."""
    if below is not None:
        return product_of(BandedLU(entries.copy("F"), below).pivots())
    sign, logarithm = np.linalg.slogdet(entries)
    return sign.item(), float(logarithm)


def difference(first: Determinant, second: Determinant) -> float:
    """Relative, as far as it is small."""
    return abs(first[0] - second[0]) + abs(first[1] - second[1]) if first[0] and second[0] else 1.0


def confirmed(entries: Array, below: int | None, *, warn: bool = True) -> Determinant:
    """`eliminated`, but 0 if one rounding of the entries can change it by its own size."""
    result = eliminated(entries, below)
    change = max(difference(result, eliminated(jittered(entries, k), below)) for k in (0, 1))
    if change >= 0.1:
        return SINGULAR
    if warn and change > 1e-6:
        warn_accuracy(
            f"one rounding of the entries changes the determinant by a relative {change:.0e}"
        )
    return result
