"""The inverse: of a Toeplitz part, and then by the Sherman–Morrison–Woodbury formula."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from cqt._errors import (
    ResultOverflowError,
    SingularError,
    SizeLimitError,
    slight_doubt,
    warn_accuracy,
)
from cqt._kernels.arrays import column_norms, gaussian, padded_sum, side_by_side, tail_sums
from cqt._kernels.dense import capacitance_solver, inner, lu_solver, matmul
from cqt._kernels.refinement import require_regular
from cqt._lowrank.compression import TooWide
from cqt._matrix.apply import transpose_times
from cqt._matrix.entries import leading
from cqt._matrix.linear_system import Solver
from cqt._matrix.parts import Parts, identity
from cqt._matrix.pointwise import (
    finite_drafts,
    inverse_draft,
    regular_reciprocal,
    require_no_winding,
    short_reciprocal,
    why_singular,
)
from cqt._matrix.product import product
from cqt._matrix.sections import METERED, dense_allowance, from_array
from cqt._matrix.triangular import TriangularInverse
from cqt._matrix.truncation import Draft, is_dense, truncate
from cqt._matrix.wrapped import Wrapped, is_cut
from cqt._options import current, fits_dense
from cqt._symbols.factorization import Factorization, factorize
from cqt._symbols.symbol import Symbol
from cqt._types import EPS
from cqt._work import FLOP, STEP, charge, within

_ILL_CONDITIONED = 1e4
# From this size on, a dense inverse is dear enough to test a narrow band for singularity first.
_LARGE = 1000


def inverse(A: Parts, tol: float | None = None, *, checked: bool = True) -> Parts:
    """A⁻¹ for a square A. An iteration that checks its own residual may leave `checked` off."""
    tol = current().tol if tol is None else tol
    if A.shape[0] == 0:
        return A
    if A.is_finite:
        X = within(dense_allowance(A, 1.5) + 12 * STEP, lambda: _finite(A, tol, checked))
        return X or _dense(A).reblocked(A.block_size)
    a = A.symbol
    base = factorize(a.coefficients, a.lowest) if a._m == 1 else regular_reciprocal(a)
    return _semi_infinite(A, base, tol, checked)


def _semi_infinite(A: Parts, base: Factorization | Symbol, tol: float, checked: bool) -> Parts:
    """From the factors of a scalar symbol, or the reciprocal of a block one."""
    try:
        if isinstance(base, Symbol):
            X = truncate(inverse_draft(A, base), tol)
        else:
            X = truncate(_woodbury(TriangularInverse(base, math.inf), A), tol)
        _require_regular(A, X.size())
    except SingularError as error:
        if isinstance(base, Symbol):
            raise why_singular(A, base) from None
        if not (A.top.rank or len(A.limit)):
            raise
        raise SingularError(
            f"{error}: the symbol factors, but the correction is singular"
        ) from None
    if not checked:
        return X
    X, residual = _refined(A, X, tol)
    if residual > 10 * max(tol, 16 * EPS):
        warn_accuracy(f"the inverse has a relative residual of {residual:.1e}")
    return _doubted(A, X)


def _doubted(A: Parts, X: Parts) -> Parts:
    """Truncation costs the condition number in norm, where elimination may cost far less."""
    if A.size() * X.size() > _ILL_CONDITIONED:
        slight_doubt()
    return X


def _is_nearly_singular(A: Parts, inverse_norm: float) -> bool:
    """Whether rounding, in sums as long as the corners, could have made all of the inverse."""
    length = max(*A.top.shape, *A.bottom.shape, 100)
    return not A.size() * inverse_norm * EPS * length < 0.01


def _require_regular(A: Parts, inverse_norm: float) -> None:
    """Near the limit, the verdict is that of `solve`, which does not rest on one rounding."""
    if _is_nearly_singular(A, inverse_norm):
        require_regular(A.size() * inverse_norm / 1000)
        Solver(A, transpose=bool(len(A.limit)))


def _woodbury(T_inverse: TriangularInverse, K: Parts) -> Draft:
    """The inverse of U L plus the correction and the limit of K.

    The limit 1 vᵀ is one more column of the update, and (U L)⁻¹ 1 is constant but for its head.
    """
    draft = T_inverse.draft()
    if not (K.top.rank or len(K.limit)):
        return draft
    U, V = K.top.U, K.top.V
    X = T_inverse(U)
    if len(K.limit):
        upper_sum = T_inverse.upper._at_one()
        tails = tail_sums(T_inverse.lower.coefficients[::-1])
        constant = tails[0] * upper_sum
        X = side_by_side([X, -upper_sum * tails[1:, None]])
        V = side_by_side([V, K.limit[:, None]])
    coupling, weights = inner(V, X), column_norms(X)
    if len(K.limit):
        coupling[:, -1] += constant * V.sum(axis=0)
        weights[-1] += abs(constant)
    with np.errstate(over="ignore", invalid="ignore"):
        Z = -capacitance_solver(coupling, weights)(T_inverse.transposed()(V).T).T
        draft.add_outer(X, Z)
    if len(K.limit):
        draft.limits.append(constant * Z[:, -1])
        draft.limit_scale = float(np.abs(draft.limits[-1]).sum())
    return draft


def _backward_error(A: Parts, X: Parts) -> float:
    """‖A X - I‖ / (‖A‖ ‖X‖), estimated on the rows that the corrections reach."""
    if X.is_zero:  # all of it has cancelled
        return math.inf
    rows = max(A.top.shape[0], X.top.shape[0] + A.bandwidths[0], 8)
    probes = gaussian(A.shape[0] if A.is_finite else rows, 2, seed=1)
    residual = padded_sum(transpose_times(X, transpose_times(A, probes)), -probes)
    return float(
        max(column_norms(residual).tolist()) / math.sqrt(len(probes)) / A.size() / X.size()
    )


def _refined(A: Parts, X: Parts, tol: float) -> tuple[Parts, float]:
    """Newton steps, which restore the digits lost where T(a) is worse conditioned than A."""
    error = _backward_error(A, X)
    for _ in range(4):
        if error <= max(tol, 16 * EPS) or not error * A.size() * X.size() < 0.01:
            break
        residual = truncate(Draft.of(identity(A.shape[0])) + product(A.scaled(-1), X), tol)
        better = truncate(Draft.of(X) + product(X, residual), tol)
        better_error = _backward_error(A, better)
        if not better_error < error / 2:
            break
        X, error = better, better_error
    return X, error


def _short_series(A: Parts) -> TriangularInverse | None:
    """A series that is cut off leaves a correction of full rank, and a far longer one cancels."""
    n = A.shape[0]
    longest = 200 * n if n < METERED else 2 * n
    with contextlib.suppress(SingularError, SizeLimitError):
        if n < METERED or not is_cut(A):
            T_inverse = TriangularInverse(
                factorize(A.symbol.coefficients, A.symbol.lowest), n, longest
            )
            return T_inverse if T_inverse.reach < longest else None
    return None


def _wrapped(A: Parts) -> Draft:
    with np.errstate(all="ignore"):
        form = Wrapped(A, (math.pi, 0, 1.9))
        terms = form.resolvents(np.zeros(1))
        return form.function(np.reciprocal, terms, terms.units**-2, is_real=form.is_real)


def _ends_are_apart(A: Parts, length: int) -> bool:
    """In the inverse, if its band has this length."""
    return length + max(A.top.shape) + max(A.bottom.shape) + max(A.bandwidths) <= A.shape[0]


def _finite(A: Parts, tol: float, checked: bool) -> Parts | None:
    """None if only a dense inverse can help."""
    n, drafts = A.shape[0], list[Callable[[], Draft]]()
    if is_dense(A):
        return None
    if A.block_size > 1:
        b = short_reciprocal(A)
        if b and _ends_are_apart(A, 2 * b._m * max(-b.lowest, b.highest)):
            require_no_winding(A.symbol, b)
            top = _semi_infinite(A.corner(), b, tol, checked)
            bottom = _semi_infinite(A.flipped().corner(), b._flipped(0), tol, checked)
            return Parts(A.shape, top.symbol, top.top, bottom.top)
        if n >= METERED and A.symbol._norm:
            drafts += finite_drafts(A, b)
    elif T_inverse := _short_series(A):
        if _ends_are_apart(A, 2 * T_inverse.reach):
            # Neither end sees the other, so each is the corner of a semi-infinite inverse.
            top = _semi_infinite(A.corner(), T_inverse.factors, tol, checked)
            bottom = _semi_infinite(
                A.flipped().corner(), T_inverse.factors.transposed(), tol, checked
            )
            return Parts(A.shape, top.symbol, top.top, bottom.top)
        drafts.append(lambda: _woodbury(T_inverse, T_inverse.remainder(A)))
    if n >= METERED and A.symbol._norm and A.block_size == 1:
        drafts.append(lambda: _wrapped(A))
    for draft in drafts:
        try:
            X, residual = _refined(A, truncate(draft(), tol), tol)
            if residual <= max(tol, 16 * EPS):
                _require_regular(A, X.size())
                return _doubted(A, X) if checked else X
        except (TooWide, SizeLimitError):
            continue
        except (SingularError, ResultOverflowError):
            pass
        if draft is drafts[-1] and not fits_dense(n, n):
            raise SingularError("the matrix is singular, or too near it for a structured inverse")
    if drafts and n > max(_LARGE, 30 * sum(A.bandwidths)) and fits_dense(n, n):
        Solver(A)  # it finds a singular band far sooner than dense elimination would
    return None


def _dense(A: Parts) -> Parts:
    """The inverse with a zero symbol and every entry in the correction."""
    n = A.shape[0]
    if not fits_dense(n, n):
        raise SizeLimitError(
            f"no form of the inverse of this {n} x {n} matrix was found that stays within "
            f"max_dense_size = {current().max_dense_size}, be it dense or Toeplitz plus low rank. "
            "Use cqt.solve(A, b), which needs no inverse"
        )
    charge(STEP + 4 * FLOP * n**3)
    dense, unit = leading(A, n, n), np.eye(n, dtype=A.dtype, order="F")
    X = lu_solver(dense)(unit)
    with np.errstate(over="ignore", invalid="ignore"):
        _require_regular(A, float(column_norms(column_norms(X))))
        residual = matmul(dense, matmul(X, gaussian(n, 1))) - gaussian(n, 1)
    if column_norms(residual).max() > 1e3 * EPS * n * A.size() * column_norms(X).max():
        warn_accuracy("elimination was unstable, so the inverse has a large residual")
    return from_array(X)
