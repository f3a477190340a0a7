"""The inverse of a block matrix, from that of its symbol at each point of the circle.

With B = T(a⁻¹), the product A B is I + U Vᵀ, and so A⁻¹ = B (I + U Vᵀ)⁻¹ by Woodbury's formula.
That needs no Wiener–Hopf factors, which a regular block matrix need not have.
"""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.fft

from cqt._errors import SingularError, SizeLimitError
from cqt._kernels.arrays import column_norms, gaussian, resized, side_by_side
from cqt._kernels.block_series import term_sizes, weighted
from cqt._kernels.dense import QR, capacitance_solver, inner, matmul, svd
from cqt._lowrank.compression import Term, compress, joint_shape
from cqt._lowrank.factored import LowRank, stacked
from cqt._lowrank.implicit import HankelProduct
from cqt._matrix.apply import row_sums, sums_of_blocks, times, transpose_times
from cqt._matrix.parts import Parts, clipped, limit_norm
from cqt._matrix.product import top_terms
from cqt._matrix.truncation import Draft, most_rank, truncate
from cqt._options import check_dense_size
from cqt._symbols.factorization import winding_error
from cqt._symbols.matrix_valued import DETERMINANT, reciprocal, survey
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array

# Up to this rank, and this condition number of the symbol, U Vᵀ is used without a compression.
_THIN, _PARALLEL = 24, 1e6
# The terms of the inverse may be this much larger than their sum, before B is taken for singular.
_CANCELLATION = 200
_TWISTS = (math.pi, 1.9, -2.3)


def regular_reciprocal(a: Symbol) -> Symbol:
    """a⁻¹, for a symbol whose determinant neither vanishes nor winds."""
    require_no_winding(a, b := a._reciprocal())
    return b


def require_no_winding(a: Symbol, b: Symbol) -> None:
    powers = np.arange(a.lowest, a.highest + 1)
    # The winding number is the constant term of the trace of z a' a⁻¹.
    turns = np.einsum("k,kij,kji", powers, a.coefficients, b[-powers])
    if abs(turns) > 0.1 and (winding := survey(a.coefficients, a.lowest)[0]):
        raise winding_error(winding, DETERMINANT)


def why_singular(A: Parts, b: Symbol) -> SingularError:
    """For a semi-infinite matrix whose symbol has the reciprocal b, and does not wind."""
    with contextlib.suppress(SingularError):
        X = truncate(inverse_draft(Parts(A.shape, A.symbol), b))
        if (A.top.rank or len(A.limit)) and X.size() * A.symbol._norm * EPS < 1e-4:
            return SingularError("the symbol factors, but the correction is singular")
    return SingularError(
        "the matrix is singular: the symbol has no Wiener–Hopf factors, though its determinant "
        "neither vanishes on the unit circle nor winds. Its partial indices are not all 0, so T(a) "
        "has a null vector, such as an edge state"
    )


def short_reciprocal(A: Parts) -> Symbol | None:
    """a⁻¹, if it has a series that is not far longer than the finite A."""
    a = A.symbol
    with contextlib.suppress(SingularError, SizeLimitError):
        if series := reciprocal(a.coefficients, a.lowest, 2 * A.shape[0] // a._m):
            return Symbol._of(*series)
    return None


def finite_drafts(A: Parts, b: Symbol | None) -> list[Callable[[], Draft]]:
    """Ways to the inverse, given `short_reciprocal`."""

    def twisted() -> Draft:
        return inverse_draft(A, _twisted_reciprocal(A.symbol, A.shape[0] // A.block_size))

    return [functools.partial(inverse_draft, A, b), twisted] if b else [twisted]


def _twisted_reciprocal(a: Symbol, n: int) -> Symbol:
    """The inverse of the twisted circulant of n blocks, continued as far as a product reads it.

    It exists where a⁻¹ has no series, or a longer one than the matrix has room for.
    """
    m, powers = a._m, np.arange(a.lowest, a.highest + 1)
    check_dense_size(n * m, 8 * m, "the circulant form")

    def values(twist: float) -> Array:
        line = np.zeros((n, m, m), complex)
        np.add.at(line, powers % n, weighted(a.coefficients, np.exp(1j * twist / n * powers)))
        return scipy.fft.ifft(line, axis=0, norm="forward")

    inverses = []
    for twist in _TWISTS:
        with contextlib.suppress(np.linalg.LinAlgError):
            inverses.append((term_sizes(X := np.linalg.inv(values(twist))).max(), twist, X))
    if not inverses:
        raise SingularError(f"{DETERMINANT} vanishes on the whole unit circle")
    # The first twist keeps a real matrix real.
    _, twist, X = min(inverses, key=lambda x: x[0] / (10 if x[1] == _TWISTS[0] else 1))
    wanted = np.arange(-n - max(a.highest, 0), n + max(-a.lowest, 0) + 1)
    series = scipy.fft.fft(X, axis=0, norm="forward")[wanted % n]
    series = weighted(series, np.exp(-1j * twist / n * wanted))
    # For a real symbol, the real part solves the same equations.
    return Symbol._of(series if a.dtype.kind == "c" else series.real.copy(), int(wanted[0]))


def inverse_draft(A: Parts, b: Symbol) -> Draft:
    """From a symbol with a b = I on all the diagonals of A. It may be longer than A is."""
    B = Parts(A.shape, b)
    K = _excess(A, B)
    B = Parts(A.shape, clipped(b, A.shape))
    plain = _Woodbury(A, B, K)
    if plain.cancellation <= _CANCELLATION:
        return plain.draft()
    # Where A B is nearly singular, B may be to blame. A random corner then mends it.
    null = plain.null_vectors()
    rows = min(max(A.bandwidths) + 1, A.shape[0])
    left = gaussian(rows, null.shape[1], seed=3) * _envelope(A, rows)
    if A.is_finite:
        left = resized(left, A.shape[0]) + resized(left[:, ::-1], A.shape[0])[::-1] / 2
    shake = LowRank._of(left * (b._norm / column_norms(left)), null.conj())
    K = stacked([K, LowRank._of(times(A, shake.U), shake.V)])
    shaken = _Woodbury(A, B._replace(top=shake), K)
    return min(plain, shaken, key=lambda form: form.cancellation).draft()


def _envelope(A: Parts, rows: int) -> Array:
    """The rows in which T(a⁻¹) can lack rank fall off as the symbol does."""
    a, blocks = A.symbol, np.arange(rows) // A.block_size
    sizes = term_sizes(a[blocks]) + term_sizes(a[-blocks])
    return (
        np.maximum.accumulate(sizes[::-1])[::-1, None] / sizes.max()
        if sizes.any()
        else np.ones((rows, 1))
    )


def _excess(A: Parts, B: Parts) -> LowRank:
    """A B - I, without the limit."""
    terms: list[Term] = top_terms(A, B)
    if A.is_finite:
        terms += [term._flipped(A.shape) for term in top_terms(A.flipped(), B.flipped())]
    # Near a zero of the symbol, the rows of B are nearly parallel and would cancel later.
    if sum(term.rank for term in terms) <= _THIN and A.symbol._norm * B.symbol._norm < _PARALLEL:
        return stacked([E if isinstance(E, LowRank) else E.factored() for E in terms])
    scale = A.correction_norm() * B.symbol._norm
    scale += max((E.bound() for E in terms if isinstance(E, HankelProduct)), default=0)
    most = 2 * most_rank(A.shape)
    return compress(terms, 0, EPS, scale, most if most < min(joint_shape(terms)) else math.inf)


class _Woodbury:
    """A B = I + K + 1 wᵀ. The last term, from the limit of A, adds m columns to the update."""

    def __init__(self, A: Parts, B: Parts, K: LowRank) -> None:
        self._B, self._K, self._Z, self.cancellation = B, K, None, math.inf
        m, (U, V) = A.block_size, (K.U, K.V)
        self._X, self._constant = times(B, U), np.zeros((m, 0))
        if len(A.limit):
            self._constant, head = row_sums(B)
            self._X, V = (
                side_by_side([self._X, head]),
                side_by_side([V, transpose_times(B, A.limit_columns)]),
            )
        self._coupling = np.hstack(
            [inner(V, U), sums_of_blocks(V, m).T[:, : self._constant.shape[1]]]
        )
        self._weights = np.append(column_norms(U), np.ones(self._constant.shape[1]))
        if not V.size:
            self._Z, self.cancellation = V, 1.0
            return
        with contextlib.suppress(SingularError), np.errstate(all="ignore"):
            self._Z = Z = -capacitance_solver(self._coupling, self._weights)(V.T).T
            if np.isfinite(Z).all():
                terms = (
                    float(column_norms(self._weights * column_norms(Z))) / len(self._weights) ** 0.5
                )
                result = LowRank._of(self._X, Z)._rough_norm() / B.size()
                self.cancellation = terms / (1 + result + self._limit_share(Z))

    def _limit_share(self, Z: Array) -> float:
        return limit_norm(self._limit(Z)) / self._B.size() if self._constant.size else 0.0

    def _limit(self, Z: Array) -> Array:
        return Z[:, -len(self._constant) :] @ self._constant.T

    def null_vectors(self) -> Array:
        """Orthonormal columns on which A B is small."""
        w = np.where(self._weights, self._weights, 1)
        _, sizes, right = svd(np.eye(len(w)) + w[:, None] * self._coupling / w)
        count = max(int((sizes < 10 / _CANCELLATION).sum()), 1)
        vectors = matmul(self._K.U, (right[:, -count:].conj() / w[:, None])[: self._K.rank])
        vectors = vectors if vectors.size else gaussian(self._B.block_size, 1)
        return QR(vectors).basis(min(vectors.shape))

    def draft(self) -> Draft:
        if self._Z is None or self.cancellation == math.inf:
            raise SingularError("the matrix is singular")
        draft = Draft.of(self._B)
        if self._Z.size:
            draft.add_outer(self._X, self._Z)
        if self._constant.size:
            draft.add_limit(limit := self._limit(self._Z))
            draft.limit_scale = limit_norm(limit)
        return draft
