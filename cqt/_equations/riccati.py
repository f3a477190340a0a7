"""Algebraic Riccati equations, by the sign of their Hamiltonian.

The columns of ``[I; X]`` span the part of the Hamiltonian's spectrum left of the axis. Cayley's
transform turns a discrete problem into such a one.
"""

from __future__ import annotations

import math
from typing import Any, overload

import numpy as np
import scipy.linalg

from cqt._errors import DomainError, SingularError, held_doubts
from cqt._functions.sign import newton_sign, require_clear_curve, signm
from cqt._functions.symbolic import follows_symbol
from cqt._matrix.blocks import (
    as_blocks,
    combine,
    dependable,
    identity_like,
    invert,
    of_one_block_size,
    parts_of,
    plus_identity,
    size,
)
from cqt._matrix.definite import least_eigenvalue, require_hermitian
from cqt._matrix.fallback import BREAKDOWNS
from cqt._matrix.qt import QT
from cqt._matrix.sections import METERED, fits_whole
from cqt._matrix.special import block, part_of
from cqt._options import current, options
from cqt._residuals import check_residual
from cqt._types import EPS, Array, Matrix, quiet_underflow

# What SciPy's solvers cost, in products.
_PRODUCTS = 1000
# A residual over so many tolerances is corrected, by the same equation about the first solution.
_POOR = 30
# The tolerance at which the closed loop is found to be stable.
_ROUGH = 1e-8


class _Continuous:
    """``Aᴴ X + X A - X G X + Q = 0``."""

    boundary = "the imaginary axis"
    dense = staticmethod(scipy.linalg.solve_continuous_are)

    def __init__(self, A: QT, G: QT, Q: QT) -> None:
        self.A, self.G, self.Q = A, G, Q

    def hamiltonian(self) -> QT:
        return block([[self.A, -self.G], [-self.Q, -self.A.H]])

    def about(self, X: QT) -> tuple[_Continuous, float]:
        """The equation of the error of X, and the size of the terms of its residual."""
        A, G, Q = self.A, self.G, self.Q
        closed = combine(A, (-G, X))
        rest = combine((A.H, X), (X, closed), Q)
        return _Continuous(closed, G, rest), (size(A) + size(closed)) * size(X) + size(Q)

    def with_stable_half(self) -> QT:
        """A matrix whose spectrum is left of the axis just if A is stable."""
        return self.A


class _Discrete(_Continuous):
    """``Aᴴ X (I + G X)⁻¹ A - X + Q = 0``."""

    boundary = "the unit circle"
    dense = staticmethod(scipy.linalg.solve_discrete_are)

    def hamiltonian(self) -> QT:
        I = identity_like(self.A)
        left = block([[self.A, None], [-self.Q, I]])
        right = block([[I, self.G], [None, self.A.H]])
        return invert(left + right) @ (left - right)

    def about(self, X: QT) -> tuple[_Continuous, float]:
        A, G, Q = self.A, self.G, self.Q
        damping = invert(plus_identity(G @ X, 1))
        closed = damping @ A
        rest = combine((A.H @ X, closed), -X, Q)
        terms = (size(A) * size(closed) + 1) * size(X) + size(Q)
        return _Discrete(closed, damping @ G, rest), terms

    def with_stable_half(self) -> QT:
        return plus_identity(-2 * invert(plus_identity(self.A, 1)), 1)


@overload
def solve_continuous_are(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Array: ...  # type: ignore[overload-overlap]
@overload
def solve_continuous_are(A: QT | Matrix, B: QT | Matrix, Q: QT | Matrix, R: QT | Matrix) -> QT: ...
@quiet_underflow
def solve_continuous_are(A: Any, B: Any, Q: Any, R: Any) -> QT | Array:
    """The stabilizing solution `X` of ``Aᴴ X + X A - X B R⁻¹ Bᴴ X + Q = 0``.

    The feedback ``u = -R⁻¹ Bᴴ X x`` is then the best regulator of ``x' = A x + B u``.

    Parameters
    ----------
    A, B, Q, R
        `QT` matrices or arrays. `Q` and `R` are Hermitian, and `R` has an inverse. Where each site
        has fewer inputs than states, pad `B` with columns of zeros, and give those any weight.

    Raises
    ------
    DomainError
        If no solution stabilizes: `B` cannot reach a mode that is not stable, or `Q` does not
        weigh one that is on the imaginary axis.

    Examples
    --------
    >>> import cqt
    >>> A, I = cqt.QT([0, 1], [0, 1]), cqt.eye()
    >>> X = cqt.solve_continuous_are(A, I, I, I)
    >>> cqt.norm(X - A - cqt.sqrtm(A @ A + I)) < 1e-12
    True
    """
    return _solve(_Continuous, A, B, Q, R)


@overload
def solve_discrete_are(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Array: ...  # type: ignore[overload-overlap]
@overload
def solve_discrete_are(A: QT | Matrix, B: QT | Matrix, Q: QT | Matrix, R: QT | Matrix) -> QT: ...
@quiet_underflow
def solve_discrete_are(A: Any, B: Any, Q: Any, R: Any) -> QT | Array:
    """The stabilizing solution `X` of ``Aᴴ X A - X - Aᴴ X B (R + Bᴴ X B)⁻¹ Bᴴ X A + Q = 0``.

    It raises as `solve_continuous_are` does, with the unit circle in place of the axis.

    Parameters
    ----------
    A, B, Q, R
        As for `solve_continuous_are`.

    Examples
    --------
    >>> import cqt
    >>> I = cqt.eye()
    >>> round(float(cqt.solve_discrete_are(I, I, I, I)[0, 0]), 10)  # the golden ratio
    1.6180339887
    """
    return _solve(_Discrete, A, B, Q, R)


def _solve(kind: type[_Continuous], *given: Any) -> QT | Array:
    blocks = as_blocks(**dict(zip("ABQR", given, strict=True)))
    equation = kind(*_checked(*(QT._of(parts_of(X)) for X in blocks)))
    X = _solution(equation) if equation.A.shape[0] else equation.A
    return X if isinstance(blocks[0], QT) else X.toarray()


def _checked(A: QT, B: QT, Q: QT, R: QT) -> list[QT]:
    """A, G = B R⁻¹ Bᴴ and Q."""
    n, k = B.shape
    if (A.shape, Q.shape, R.shape) != ((n, n), (n, n), (k, k)):
        raise ValueError(
            f"B has shape {B.shape}, so A and Q need the shape {(n, n)}, and R {(k, k)}; "
            f"got {A.shape}, {Q.shape} and {R.shape}"
        )
    if A.limit.size or B.limit.size:
        raise ValueError("a Riccati equation needs matrices without a limit")
    require_hermitian(Q._parts, "Q", "a Riccati equation")
    require_hermitian(R._parts, "R", "a Riccati equation")
    try:
        G = B / R @ B.H
    except SingularError as error:
        raise SingularError(
            f"R must have an inverse, so give the padded inputs a weight too: {error}"
        ) from None
    return of_one_block_size([A, _symmetrized(G), Q])


def _symmetrized(X: QT) -> QT:
    return combine(X / 2, X.H / 2)


def _solution(equation: _Continuous) -> QT:
    operands, n = [equation.A, equation.G, equation.Q], equation.A.shape[0]

    def dense(A: Array, G: Array, Q: Array) -> Array:
        weights, directions = np.linalg.eigh(G)
        B, R = directions * np.abs(weights) ** 0.5, np.diag(np.where(weights < 0, -1.0, 1.0))
        try:
            return equation.dense(A, B, (Q + Q.conj().T) / 2, R)
        except (np.linalg.LinAlgError, ValueError):
            raise _no_solution(equation) from None

    def structured() -> QT:
        with options(max(current().tol / 4, 1e-16)):
            return _corrected(equation, _by_sign(equation))

    if n < METERED:
        X = QT._of(parts_of(dense(*(M.toarray() for M in operands))))
        return _verified(equation, QT._of(X._parts.reblocked(equation.A.block_size)))
    breakdowns = BREAKDOWNS if fits_whole(2 * n) else ()
    return dependable(
        structured,
        dense,
        operands,
        lambda X: _verified(equation, X),
        breakdowns=breakdowns,
        products=_PRODUCTS,
    )


def _no_solution(equation: _Continuous) -> DomainError:
    return DomainError(
        "the equation has no stabilizing solution: B cannot reach a mode of A that is not stable, "
        f"or Q does not weigh one that lies on {equation.boundary}"
    )


def _by_sign(equation: _Continuous) -> QT:
    A, G, Q = equation.A, equation.G, equation.Q
    unit = _unit(size(A), size(G), size(Q))
    try:
        H = type(equation)(A, G * unit, Q / unit).hamiltonian()
        if follows_symbol(H):
            require_clear_curve(H)
        W = plus_identity(newton_sign(H), 1)
    except (DomainError, SingularError):
        raise DomainError(
            f"the equation has no stabilizing solution: A has a mode on {equation.boundary} that "
            "B cannot reach, or that Q does not weigh"
        ) from None
    # W [I; X] = 0 is solved by least squares.
    (W11, W12), (W21, W22) = ([part_of(W, 2, p, q) for q in (0, 1)] for p in (0, 1))
    gram = combine((W12.H, W12), (W22.H, W22))
    try:
        if follows_symbol(gram) and least_eigenvalue(gram.symbol) <= 100 * EPS * size(W) ** 2:
            raise SingularError("its symbol vanishes")
        X = invert(gram) @ combine((W12.H, W11), (W22.H, W21))
    except SingularError:
        raise DomainError(
            "the pair (A, B) cannot be stabilized: B does not reach a mode of A that is not stable"
        ) from None
    return _symmetrized(X * -unit)


def _unit(a: float, g: float, q: float) -> float:
    """The size of X that makes the two couplings of the Hamiltonian alike."""
    if g and q:
        return math.sqrt(q / g)
    return (a or 1) / g if g else q / (a or 1) or 1.0


def _corrected(equation: _Continuous, X: QT) -> QT:
    error, terms = equation.about(X)
    if size(error.Q) <= _POOR * max(current().tol, 1e-15) * terms:
        return X
    error.G, error.Q = _symmetrized(error.G), _symmetrized(error.Q)
    return X + _by_sign(error)


def _verified(equation: _Continuous, X: QT) -> QT:
    try:
        error, terms = equation.about(X)
        with held_doubts(), options(max(current().tol, _ROUGH)):
            is_stable = size(plus_identity(signm(error.with_stable_half()), 1)) < 0.5
    except (DomainError, SingularError):
        is_stable = False
    if not is_stable:
        raise _no_solution(equation)
    check_residual(size(error.Q) / (terms or 1), "the Riccati equation", 10)
    return X
