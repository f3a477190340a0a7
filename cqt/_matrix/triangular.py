"""The triangular Toeplitz factors of a matrix, and their inverses."""

from __future__ import annotations

import functools

from cqt._kernels.convolution import toeplitz_product
from cqt._lowrank.implicit import HankelProduct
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
    rest.symbols = [A.symbol._zero()]
    return U, L, truncate(rest, tol)


class TriangularInverse:
    """(U L)⁻¹ = T(1/l) T(1/u), which is exact for finite sizes too.

    The two series are cut after `length` terms, by default as many as the matrix has room for.
    """

    def __init__(self, factors: Factorization, size: Size, length: Size = None) -> None:
        self.factors, self.size, self.length = factors, size, length or size

    @functools.cached_property
    def upper(self) -> Symbol:
        return Symbol._of(self.factors.upper.reciprocal(self.length))

    @functools.cached_property
    def lower(self) -> Symbol:
        return Symbol._of(self.factors.lower.reciprocal(self.length))._reflected()

    @property
    def reach(self) -> int:
        return max(len(self.upper.coefficients), len(self.lower.coefficients))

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
        """The leading block of the semi-infinite product, whose Hankel term has low rank."""
        lower, upper = self.lower, self.upper
        draft = Draft(
            (self.size, self.size), [lower * upper], symbol_scale=lower._norm * upper._norm
        )
        left, right = lower.coefficients[-2::-1], upper.coefficients[1:]
        if len(left) and len(right):
            block = min(len(left), self.size), min(len(right), self.size)
            draft.top.append(term := HankelProduct(-left, right, block, min(len(left), len(right))))
            draft.corner_scale = term.bound()
        return draft

    def remainder(self, A: Parts) -> Parts:
        """A - U L, to rounding level, with both corners in `top`."""
        if not A.is_finite:
            return A
        u = Symbol._of(self.factors.upper.coefficients)
        l = Symbol._of(self.factors.lower.coefficients)._reflected()
        return ul_parts(A, u, l, tol=0.0)[2].merged()
