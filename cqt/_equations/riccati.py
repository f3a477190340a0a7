"""Algebraic Riccati equations, by the doubling algorithm of Anderson, and of Chu, Fan and Lin.

Step k gives the cost of the best control over 2ᵏ periods. Cayley's transform makes a continuous
problem a discrete one with the same solution.
"""

from __future__ import annotations

import abc
import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, Self, overload

import numpy as np
import scipy.linalg

from cqt._errors import DomainError, SingularError, warn_accuracy
from cqt._functions.symbolic import follows_symbol
from cqt._matrix.blocks import (
    as_blocks,
    combine,
    dependable,
    hermitian_part,
    identity_like,
    invert,
    of_one_block_size,
    parts_of,
    plus_identity,
    size,
)
from cqt._matrix.definite import require_hermitian
from cqt._matrix.fallback import BREAKDOWNS
from cqt._matrix.qt import QT
from cqt._matrix.sections import METERED, fits_whole
from cqt._matrix.special import block
from cqt._matrix.two_sided import (
    TwoSided,
    also_two_sided,
)
from cqt._options import current
from cqt._progress import steps
from cqt._residuals import check_residual
from cqt._symbols.matrix_valued import least_value
from cqt._types import EPS, Array, Matrix, quiet_underflow

# What SciPy's solvers cost, in products.
_PRODUCTS = 1000
# These serve a closed loop that damps by 1e-8 of its norm.
_MOST_STEPS = 32
# Truncation alone can damp a mode that takes more steps than these.
_SAFE_STEPS = 24
# The powers of a stable closed loop end by falling at least this much in one step.
_COLLAPSE = 1e-2
# No product is computed to fewer digits than this.
_ROUGH = 1e-6
# Powers that grow past this leave no digit.
_DIVERGED = 1e7
# A mode of the symbol that is coupled by less than this share is not coupled at all.
_UNCOUPLED = 1e-12
# A residual of over so many tolerances is worth a second start.
_POOR = 1000
# A matrix with a residual over this is no solution at all.
_NONSENSE = 1e-3


class _Equation(abc.ABC):
    """With ``G = B R⁻¹ Bᴴ``."""

    boundary: str
    dense: Any  # SciPy's solver

    def __init__(self, A: QT, G: QT, Q: QT) -> None:
        self.A, self.G, self.Q = A, G, Q

    @abc.abstractmethod
    def about(self, X: QT) -> tuple[Self, float]:
        """The equation of the error of X, and the size of the terms of its residual."""

    @abc.abstractmethod
    def discrete(self) -> _Discrete: ...

    @abc.abstractmethod
    def growth(self, values: Array) -> Array:
        """Of modes with these eigenvalues: negative for those that are stable."""

    @abc.abstractmethod
    def closed_loop(self, A: Array, GX: Array) -> Array: ...


class _Continuous(_Equation):
    """``Aᴴ X + X A - X G X + Q = 0``."""

    boundary = "the imaginary axis"
    dense = staticmethod(scipy.linalg.solve_continuous_are)

    def about(self, X: QT) -> tuple[Self, float]:
        A, G, Q = self.A, self.G, self.Q
        closed = combine(A, (-G, X))
        terms = (size(A) + size(closed)) * size(X) + size(Q)
        rest = combine((A.H, X), (X, closed), Q, atol=current().tol * terms / 4)
        return type(self)(closed, G, rest), terms

    def discrete(self) -> _Discrete:
        A, G, Q = self.A, self.G, self.Q
        shift = 1.5 * size(A) + math.sqrt(size(G) * size(Q)) or 1.0
        shifted = plus_identity(A, -shift)
        V = invert(shifted)
        VG = V @ G
        W = 2 * shift * invert(combine(shifted.H, (Q, VG)))
        return _Discrete(plus_identity(W.H, 1), VG @ W, W @ Q @ V)

    def growth(self, values: Array) -> Array:
        return values.real

    def closed_loop(self, A: Array, GX: Array) -> Array:
        return A - GX


class _Discrete(_Equation):
    """``Aᴴ X (I + G X)⁻¹ A - X + Q = 0``."""

    boundary = "the unit circle"
    dense = staticmethod(scipy.linalg.solve_discrete_are)

    def about(self, X: QT) -> tuple[Self, float]:
        A, G, Q = self.A, self.G, self.Q
        damping = invert(plus_identity(G @ X, 1))
        closed = damping @ A
        terms = (size(A) * size(closed) + 1) * size(X) + size(Q)
        rest = combine((A.H @ X, closed), -X, Q, atol=current().tol * terms / 4)
        return type(self)(closed, damping @ G, rest), terms

    def discrete(self) -> _Discrete:
        return self

    def growth(self, values: Array) -> Array:
        return np.abs(values) - 1

    def closed_loop(self, A: Array, GX: Array) -> Array:
        return np.linalg.solve(np.eye(len(A)) + GX, A)


@overload
def solve_continuous_are(A: Matrix, B: Matrix, Q: Matrix, R: Matrix) -> Array: ...  # type: ignore[overload-overlap]
@overload
def solve_continuous_are(A: QT | Matrix, B: QT | Matrix, Q: QT | Matrix, R: QT | Matrix) -> QT: ...
@overload
def solve_continuous_are(A: TwoSided, B: TwoSided, Q: TwoSided, R: TwoSided) -> TwoSided: ...
@also_two_sided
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
@overload
def solve_discrete_are(A: TwoSided, B: TwoSided, Q: TwoSided, R: TwoSided) -> TwoSided: ...
@also_two_sided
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


def _solve(kind: type[_Equation], *given: Any) -> QT | Array:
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
    return of_one_block_size([A, hermitian_part(G), Q])


def _solution(equation: _Equation) -> QT:
    operands, n = [equation.A, equation.G, equation.Q], equation.A.shape[0]

    def checked(X: QT) -> QT:
        check_residual(_residual(equation, X), "the Riccati equation", 10)
        return X

    dense = functools.partial(_dense, equation)
    if n < METERED:
        X = parts_of(dense(*(M.toarray() for M in operands)))
        small = QT._of(X.reblocked(equation.A.block_size))
        if _is_good(equation, small):  # it is not where X is tiny
            return small
    if follows_symbol(equation.A):
        _require_coupled_modes(equation)
    structured = functools.partial(_structured, equation)
    breakdowns = BREAKDOWNS if fits_whole(2 * n) else ()
    return dependable(
        structured, dense, operands, checked, breakdowns=breakdowns, products=_PRODUCTS
    )


def _residual(equation: _Equation, X: QT) -> float:
    error, terms = equation.about(X)
    return size(error.Q) / (terms or 1)


def _is_good(equation: _Equation, X: QT) -> bool:
    return _residual(equation, X) <= _POOR * max(current().tol, 1e-15)


def _no_solution(equation: _Equation) -> DomainError:
    return DomainError(
        "the equation has no stabilizing solution: B cannot reach a mode of A that is not stable, "
        f"or Q does not weigh one that lies on {equation.boundary}"
    )


def _dense(equation: _Equation, A: Array, G: Array, Q: Array) -> Array:
    weights, directions = np.linalg.eigh(G)
    B, R = directions * np.abs(weights) ** 0.5, np.diag(np.where(weights < 0, -1.0, 1.0))
    try:
        X = equation.dense(A, B, (Q + Q.conj().T) / 2, R)
        values = np.linalg.eigvals(equation.closed_loop(A, G @ X))
    except (np.linalg.LinAlgError, ValueError):
        raise _no_solution(equation) from None
    if not equation.growth(values).max() < -100 * EPS * np.abs(values).max():
        raise _no_solution(equation)
    return X


def _require_coupled_modes(equation: _Equation) -> None:
    """Hautus's test, at each point of the circle. Doubling would fail only after a long time."""
    A = equation.A
    if _least_coupling(equation, A, equation.G, lambda x: np.maximum(-x, 0)) <= _UNCOUPLED:
        raise DomainError(
            "the pair (A, B) cannot be stabilized: at some wavelength, B does not reach a mode of "
            "A that is not stable"
        )
    if _least_coupling(equation, A.H, equation.Q, np.abs) <= _UNCOUPLED:
        raise DomainError(
            "the equation has no stabilizing solution: at some wavelength, Q does not weigh a mode "
            f"of A that lies on {equation.boundary}"
        )


def _least_coupling(equation: _Equation, A: QT, C: QT, distance: Callable[[Array], Array]) -> float:
    """The least singular value of [A - λ, C], plus the `distance` of the growth of the mode λ."""
    scale = A.symbol._norm or 1.0
    both = block([[A / scale, C / (C.symbol._norm or 1)], [None, None]]).symbol

    def scores(values: Array) -> Array:
        own, coupling = values[:, ::2, ::2], values[:, ::2, 1::2]
        modes, least = np.linalg.eigvals(own), np.full(len(values), np.inf)
        for mode in modes.T:
            rows = np.dstack([own - mode[:, None, None] * np.eye(own.shape[1]), coupling])
            margins = distance(equation.growth(scale * mode)) / scale
            least = np.minimum(least, np.linalg.svd(rows, compute_uv=False)[:, -1] + margins)
        return least

    return least_value(both.coefficients, both.lowest, scores)


def _structured(equation: _Equation) -> QT:
    X = _doubled(equation)
    if X and _is_good(equation, X):
        return X
    # Where Q hardly weighs an unstable mode, a cost at the end of time must.
    a, g, q = size(equation.A), size(equation.G), size(equation.Q)
    final = identity_like(equation.A) * ((a + math.sqrt(g * q)) / (g or math.inf))
    rest = _doubled(equation.about(final)[0])
    found = [(_residual(equation, Y), Y) for Y in (X, rest and final + rest) if Y]
    # Where only rounding couples a mode, the steps may end in a huge X that solves nothing.
    residual, best = min(found, key=lambda pair: pair[0], default=(math.inf, final))
    if residual > _NONSENSE:
        raise _no_solution(equation)
    return best


def _doubled(equation: _Equation) -> QT | None:
    """None unless A dies out. It is a power of the closed loop, which is thereby stable."""
    tol = current().tol
    with contextlib.suppress(SingularError, OverflowError):
        first = equation.discrete()
        A, G, X = first.A, first.G, first.Q
        for step in steps(_MOST_STEPS, "doubling", open_ended=True):
            before, W = size(A), invert(plus_identity(G @ X, 1))
            # What A adds is of second order in it, so it needs few digits once it is small.
            product = functools.partial(combine, tol=min(max(tol / (before**2 or 1), tol), _ROUGH))
            V = product((W, A))
            X = combine(X, (A.H, product((X, V))))
            following = product((A, V))
            if size(following) ** 2 <= tol and size(following) <= _COLLAPSE * before:
                if step > _SAFE_STEPS:
                    warn_accuracy(
                        "the closed loop is barely stable, so the solution may have only half its "
                        "digits, and rounding may be all that makes it stabilize"
                    )
                return hermitian_part(X)
            if not size(following) < _DIVERGED * max(size(first.A), 1):
                break
            A, G = following, combine(G, (product((A, W)), product((G, A.H))))
    return None
