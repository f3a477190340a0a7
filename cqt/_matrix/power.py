"""Whole powers, by repeated squaring."""

import math

import numpy as np

from cqt._errors import ResultOverflowError, SingularError
from cqt._kernels.dense import lu_solver
from cqt._kernels.ledger import Ledger
from cqt._matrix.fallback import with_fallback
from cqt._matrix.inverse import inverse
from cqt._matrix.norms import gauge
from cqt._matrix.parts import Parts, identity
from cqt._matrix.product import product
from cqt._matrix.truncation import truncate
from cqt._options import check_dense_size, check_symbol_length, current
from cqt._symbols.sampling import composed_coefficients
from cqt._symbols.symbol import Symbol
from cqt._types import Array


def power(A: Parts, k: int) -> Parts:
    """A**k for a square A."""
    if k == 0 or A.shape[0] == 0:
        return identity(A.shape[0]).scaled(A.dtype.type(1)).reblocked(A.block_size)
    if k == 1:
        return A
    a, has_corner = A.symbol, A.top.rank or A.bottom.rank
    if k > 0 and not has_corner and k * a._m * max(a.lowest, -a.highest) >= A.shape[0]:
        return A.scaled(0)  # strictly triangular

    def dense(X: Array) -> Array:
        try:
            return np.linalg.matrix_power(X if k > 0 else lu_solver(X)(np.eye(len(X))), abs(k))
        except np.linalg.LinAlgError as error:
            raise SingularError(str(error)) from None

    def structured() -> Parts:
        return _squared(A, k, 0.0) if k > 0 else _squared(inverse(A), -k, current().tol)

    def symbol() -> Symbol:
        return Symbol._of(*composed_coefficients(lambda z: z**k, a.coefficients, a.lowest))

    # The inverse keeps its own account, and tells a singular matrix.
    products = math.inf if k < 0 else 1.5 * math.log2(k)
    return with_fallback(
        structured,
        dense,
        [A],
        lambda X: X,
        (ResultOverflowError,),
        products=products,
        symbol=symbol,
    )


def _squared(A: Parts, k: int, error: float) -> Parts:
    if k == 1:
        return A
    _check_size(A, k)
    ledger, X, exponent = Ledger(gauge(A), error), A, 1
    for bit in bin(k)[3:]:
        for factor, step in [(X, exponent), (A, 1)][: 1 + int(bit)]:
            # The error of this product will be counted k / exponent times.
            tol = max(current().tol * ((exponent + step) / k), 1e-16)
            X = truncate(product(X, factor), tol)
            ledger.product(exponent, step, norm := gauge(X), tol)
            exponent += step
    if k < 1e300:
        ledger.report_power(k, norm, "its power")
    return X


def _check_size(A: Parts, k: int) -> None:
    """Refuse a power at once that would reach a size limit only after minutes of squaring.

    Seen from where |a| is largest, the coefficients of a**k are a sum of k steps of a random walk.
    """
    a = A.symbol
    if k < 10**4 or min(A.shape) < k or not a._norm or a._m > 1:
        return
    moduli = np.abs(a._curve())
    if abs(k * math.log(moduli.max())) > 700:  # it overflows or dies out first
        return
    powers = np.arange(a.lowest, a.highest + 1)
    weights = a.coefficients * np.exp(2j * np.pi * moduli.argmax() / len(moduli) * powers)
    mean = (powers @ weights / weights.sum()).real
    spread = 7 * math.sqrt(k * abs((powers - mean) ** 2 @ weights / weights.sum()))
    check_symbol_length(2 * spread, "this power")
    if min(A.bandwidths):
        check_dense_size(int(k * abs(mean) + spread), 20, "this power")
