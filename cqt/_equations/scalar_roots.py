"""The quadratic equation of the symbols, solved point by point on the circle."""

import math

import numpy as np
import scipy.linalg

from cqt._errors import ConvergenceError, SingularError
from cqt._matrix.qt import QT
from cqt._options import check_dense_size, check_symbol_length
from cqt._symbols.circle import grid_size, sample, survey
from cqt._symbols.symbol import Symbol
from cqt._types import Array


def _unit_symbols(blocks: tuple[QT, ...]) -> list[Symbol]:
    scale = max(X.symbol._norm for X in blocks) or 1.0
    return [X.symbol / scale for X in blocks]


def branch_distance(minus: QT, zero: QT, plus: QT) -> float:
    """About how close the symbol of G comes to a branch point; its length is about 30 over this."""
    c, b, a = _unit_symbols((minus, zero, plus))
    discriminant = b * b - 4 * a * c
    try:
        if len(discriminant.coefficients) > 12:
            return survey(discriminant.coefficients, discriminant.lowest)[1]
        discriminant.winding_number()
    except SingularError:
        return 0.0
    moduli = np.abs(np.roots(discriminant.coefficients))
    return float(np.abs(np.log(moduli[moduli > 0])).min(initial=math.inf))


def _middle_moduli(c: Array, b: Array, a: Array) -> Array:
    """Of the roots of det(c + b z + a z²), as angles: the last that G has, and the next."""
    I, m = np.eye(len(b)), len(b)
    pencil = np.block([[0 * I, I], [-c, -b]]), scipy.linalg.block_diag(I, a)
    alpha, beta = np.abs(scipy.linalg.eigvals(*pencil, homogeneous_eigvals=True))
    return np.sort(np.arctan2(alpha, beta))[m - 1 : m + 1]


def require_separated_roots(minus: QT, zero: QT, plus: QT) -> None:
    """Fail at once where the iteration would only make its symbols longer and longer."""
    symbols = _unit_symbols((minus, zero, plus))
    size = grid_size(8 * max(len(a.coefficients) for a in symbols))
    c, b, a = (sample(s.coefficients, s.lowest, size) for s in symbols)
    if zero.block_size > 1:
        every = slice(None, None, size // 32)
        first, second = np.transpose(list(map(_middle_moduli, c[every], b[every], a[every])))
    else:
        root = np.sqrt(b * b - 4 * a * c)
        first, second = np.abs(b + root), np.abs(b - root)
    gap = float((np.abs(first - second) / (np.maximum(first, second) + 1e-300)).min())
    # For blocks, a double root is split by the root of the rounding, and no distance is known.
    if gap > (0.02 if zero.block_size == 1 else 1e-7):
        return
    distance = branch_distance(minus, zero, plus) if gap > 1e-12 and zero.block_size == 1 else 0.0
    if distance == 0:
        raise ConvergenceError(
            "the iteration cannot converge: the two roots of the symbols' quadratic equation have "
            "the same modulus on the unit circle, so G is not quasi-Toeplitz. For a Markov chain "
            "this means a level drift of zero far from the boundary"
        )
    what = f"G, whose symbol has a branch point {distance:.0e} from the unit circle,"
    check_symbol_length(30 / distance, what)
    check_dense_size(int(30 / distance), 200, what)
