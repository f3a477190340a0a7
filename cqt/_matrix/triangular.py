"""The triangular Toeplitz factors of a matrix, and their inverses."""

from __future__ import annotations

import functools

from cqt._kernels.convolution import toeplitz_product
from cqt._matrix.apply import toeplitz_times
from cqt._matrix.parts import Parts, clipped
from cqt._matrix.product import product
from cqt._matrix.truncation import Draft, truncate
from cqt._symbols.factorization import Factorization
from cqt._symbols.symbol import Symbol
from cqt._types import Array, Size


def ul_parts(
    A: Parts, u: Symbol, l: Symbol, tol: float | None = None
) -> tuple[Parts, Parts, Parts]:
    """(U, L, E) with A = U L + E, given the Wiener–Hopf factors of the symbol."""
    # With the longer side as the inner one, U L falls short of T(a) only in the bottom corner.
    (rows, columns), inner = A.shape, max(A.shape)
    U = Parts((rows, inner), clipped(u, (rows, inner)))
    L = Parts((inner, columns), clipped(l, (inner, columns)))
    rest = Draft.of(A) + product(U.scaled(-1), L)
    rest.symbols = [A.symbol * 0]
    return U, L, truncate(rest, tol)


class TriangularInverse:
    """(U L)⁻¹ = T(1/l) T(1/u), which is exact for finite sizes too."""

    def __init__(self, factors: Factorization, size: Size) -> None:
        self.factors, self.size = factors, size

    @functools.cached_property
    def upper(self) -> Symbol:
        return Symbol._of(self.factors.upper.reciprocal(self.size))

    @functools.cached_property
    def lower(self) -> Symbol:
        return Symbol._of(self.factors.lower.reciprocal(self.size))._reflected()

    def transposed(self) -> TriangularInverse:
        other = TriangularInverse(self.factors.transposed(), self.size)
        other.upper, other.lower = self.lower._reflected(), self.upper._reflected()
        return other

    def back_substitute(self, X: Array) -> Array:
        """U⁻¹ X. It needs only len(X) terms of 1/u, however slowly that series decays."""
        known = self.__dict__.get("upper")
        series = known.coefficients if known else self.factors.upper.reciprocal(max(len(X), 1))
        return toeplitz_product(series, 0, X, len(X))

    def __call__(self, X: Array) -> Array:
        return toeplitz_times(self.lower, self.back_substitute(X), self.size)

    def draft(self) -> Draft:
        shape = self.size, self.size
        return product(Parts(shape, self.lower), Parts(shape, self.upper))

    def remainder(self, A: Parts) -> Parts:
        """A - U L, to rounding level, with both corners in `top`."""
        if not A.is_finite:
            return A
        u = Symbol._of(self.factors.upper.coefficients)
        l = Symbol._of(self.factors.lower.coefficients)._reflected()
        return ul_parts(A, u, l, tol=0.0)[2].merged()
