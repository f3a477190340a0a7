"""The public type of quasiseparable matrices."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import SingularError, overflow
from cqt._inputs import as_array, as_matrix, as_real, as_scalar, as_vector, is_array, is_scalar
from cqt._kernels.arrays import column_norms, frozen, gaussian
from cqt._kernels.banded import BandedLU
from cqt._kernels.determinants import SINGULAR, product_of
from cqt._kernels.refinement import System, norm_from_below
from cqt._options import check_dense_size
from cqt._residuals import check_residual
from cqt._types import EPS, Array, Solve, quiet_underflow
from cqt.structured._state_space import Embedding, Realization, cholesky, inverse, product
from cqt.structured._toeplitz import for_columns
from cqt.structured._triangles import Moves, Triangle


class Quasiseparable:
    """A square matrix in which every block below or above the diagonal has a low rank.

    Bands, their inverses, and the covariances of Markov processes at uneven times are of this kind.
    Memory and time are linear in the size.

    Parameters
    ----------
    diagonal
        The n entries of the diagonal.
    lower
        ``(p, a, q)``, for ``A[i, j] = p[i] @ a[i - 1] @ ... @ a[j + 1] @ q[j]`` where ``i > j``.
        `p` and `q` have the shape ``(n, r)``, and `a` the shape ``(n, r, r)``, or ``(n, r)`` if its
        blocks are diagonal. For ``r = 1``, all three may be vectors. None is a zero triangle.
    upper
        ``(g, b, h)``, for ``A[i, j] = g[i] @ b[i + 1] @ ... @ b[j - 1] @ h[j]`` where ``i < j``.

    Notes
    -----
    It has ``+``, ``-``, ``@``, ``*`` by a number, and `T`. In sums and products, the ranks add up.

    Examples
    --------
    The covariance ``exp(-|s - t|)`` at uneven times:

    >>> import numpy as np
    >>> from cqt.structured import Quasiseparable
    >>> t = np.array([0, 0.5, 2, 2.1])
    >>> decay, ones = np.exp(-np.diff(t, prepend=0)), np.ones(4)
    >>> K = Quasiseparable(ones, (decay, decay, ones), (ones, decay, decay))
    >>> bool(np.allclose(K.toarray(), np.exp(-abs(t[:, None] - t)))), K.inv().ranks
    (True, (1, 1))
    """

    __array_ufunc__ = None

    def __init__(self, diagonal: ArrayLike, lower: Any, upper: Any) -> None:
        d = frozen(as_vector(diagonal, "diagonal").copy())
        g, b, h = _as_triangle(upper, "upper", len(d))
        self._A = Realization(
            d, _as_triangle(lower, "lower", len(d)), Triangle(h, b.swapaxes(1, 2), g)
        )

    @staticmethod
    def _of(A: Realization) -> Quasiseparable:
        matrix = object.__new__(Quasiseparable)
        matrix._A = A
        return matrix

    def __reduce__(self) -> tuple:
        return Quasiseparable, (self.diagonal, self.lower, self.upper)

    def __repr__(self) -> str:
        return (
            f"<Quasiseparable {self.shape[0]} x {self.shape[1]}, ranks {self.ranks}, {self.dtype}>"
        )

    @classmethod
    @quiet_underflow
    def from_array(cls, A: ArrayLike, tol: float | None = None) -> Quasiseparable:
        """The form of a square array that has the least ranks, in O(n²).

        Parameters
        ----------
        A
            The array.
        tol
            Singular values of the blocks under this share of the norm are dropped. The default is
            the size of the array times the precision, as in `numpy.linalg.matrix_rank`.
        """
        X = as_matrix(A, "A")
        if not len(X) == X.shape[1] > 0:
            raise ValueError(f"A must be square and not empty, got shape {X.shape}")
        if tol is not None and not 0 <= as_real(tol, "tol") < 1:
            raise ValueError(f"tol must lie between 0 and 1, got {tol!r}")
        share = max(len(X), 16) * EPS if tol is None else tol
        least = share * norm_from_below(X.dot, X.T.dot, len(X))
        return cls._of(
            Realization(
                X.diagonal().copy(), Triangle.of_array(X, least), Triangle.of_array(X.T, least)
            )
        )

    @property
    def diagonal(self) -> Array:
        """The diagonal, read-only."""
        return frozen(self._A.diagonal)

    @property
    def lower(self) -> tuple[Array, ...]:
        """The generators ``(p, a, q)``, read-only."""
        return tuple(map(frozen, self._A.lower))

    @property
    def upper(self) -> tuple[Array, ...]:
        """The generators ``(g, b, h)``, read-only."""
        h, b, g = self._A.upper
        return tuple(map(frozen, (g, b.swapaxes(1, 2), h)))

    @property
    def ranks(self) -> tuple[int, int]:
        """The sizes of the lower and of the upper generators."""
        return self._A.lower.rank, self._A.upper.rank

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._A.diagonal), len(self._A.diagonal)

    @property
    def dtype(self) -> np.dtype:
        return self._A.dtype

    @property
    def T(self) -> Quasiseparable:
        """The transpose."""
        return self._of(self._A.transposed())

    def conj(self) -> Quasiseparable:
        """The complex conjugate."""
        d, lower, upper = self._A
        return self._of(Realization(d.conj(), lower.conjugated(), upper.conjugated()))

    @functools.cached_property
    def _moves(self) -> tuple[Moves, Moves]:
        return Moves(self._A.lower), Moves(self._A.upper)

    def _times(self, X: Array, *, transposed: bool = False) -> Array:
        lower, upper = self._moves[:: -1 if transposed else 1]
        with np.errstate(all="ignore"):
            return self._A.diagonal[:, None] * X + lower.times(X) + upper.transpose_times(X)

    def _finite_times(self, X: Array) -> Array:
        if not np.isfinite(Y := self._times(X)).all():
            raise overflow()
        return Y

    def toarray(self) -> Array:
        """The dense matrix."""
        n = self.shape[0]
        check_dense_size(n, n, "toarray()")
        return np.hstack(
            [self._finite_times(np.eye(n, min(64, n - k), -k)) for k in range(0, n, 64)]
        )

    def matvec(self, x: Any) -> Array:
        """``A @ x``, for `scipy.sparse.linalg`.

        Parameters
        ----------
        x
            A vector, or an array of columns.
        """
        return for_columns(self._finite_times, x, self.shape[0])

    def _same_shape(self, other: Quasiseparable) -> Realization:
        if self.shape != other.shape:
            raise ValueError(f"shapes {self.shape} and {other.shape} do not match")
        return other._A

    @quiet_underflow
    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Quasiseparable):
            return self._of(product(self._A, self._same_shape(other)))
        return self.matvec(other) if is_array(other) else NotImplemented

    def __rmatmul__(self, other: Any) -> Array:
        return (self.T @ np.transpose(other)).T if is_array(other) else NotImplemented

    def __add__(self, other: Quasiseparable) -> Quasiseparable:
        if not isinstance(other, Quasiseparable):
            return NotImplemented
        A, B = self._A, self._same_shape(other)
        return self._of(
            Realization(A.diagonal + B.diagonal, A.lower.plus(B.lower), A.upper.plus(B.upper))
        )

    def __mul__(self, factor: complex) -> Quasiseparable:
        return (
            self._of(self._A.scaled(as_scalar(factor, "the factor")))
            if is_scalar(factor)
            else NotImplemented
        )

    __rmul__ = __mul__

    def __neg__(self) -> Quasiseparable:
        return self * -1

    def __sub__(self, other: Quasiseparable) -> Quasiseparable:
        return self + -other if isinstance(other, Quasiseparable) else NotImplemented

    @functools.cached_property
    def _system(self) -> System:
        n, transposed = self.shape[0], functools.partial(self._times, transposed=True)
        return System(self._times, norm_from_below(self._times, transposed, n), n)

    def _balanced(self) -> Realization:
        """Of norm about 1, and with states of about that size, so that pivots compare."""
        d, lower, upper = self._A
        upper = upper.flipped()
        A = Realization(d, lower.balanced(self._moves[0]), upper.balanced(Moves(upper)).flipped())
        return A.scaled(1 / (self._system.norm or 1))

    @functools.cached_property
    def _factors(self) -> tuple[Solve, tuple[complex, float]]:
        """A solver that has passed its test, and the determinant."""
        embedding, norm = Embedding(self._balanced()), self._system.norm
        lu, places, rows = (
            BandedLU(embedding.band, embedding.below),
            embedding.places,
            embedding.band.shape[1],
        )

        def solve(B: Array) -> Array:
            padded = np.zeros((rows, B.shape[1]), B.dtype, order="F")
            padded[places] = B / norm
            return lu.solve(padded)[places]

        checked = self._system.first_stable([lambda: solve])
        sign, logarithm = product_of(lu.pivots())
        return checked, (sign * embedding.sign, logarithm + len(places) * math.log(norm))

    @quiet_underflow
    def solve(self, b: ArrayLike) -> Array:
        """The `x` with ``A @ x = b``, by elimination with pivoting. The factors are kept.

        Parameters
        ----------
        b
            One right side, or one in each column.
        """
        return for_columns(lambda B: self._system.checked(self._factors[0], B), b, self.shape[0])

    @quiet_underflow
    def slogdet(self) -> tuple[complex, float]:
        """As `numpy.linalg.slogdet`; ``(0, -inf)`` if it is singular to working precision."""
        try:
            return self._factors[1]
        except SingularError:
            return SINGULAR

    @quiet_underflow
    def inv(self) -> Quasiseparable:
        """The inverse, which has the same ranks."""
        system, solve = self._system, self._factors[0]
        X = self._of(inverse(self._balanced()).scaled(1 / system.norm))
        x = solve(probe := gaussian(self.shape[0], 2))
        condition = system.norm * float(column_norms(x).max())
        error = float(column_norms(X._times(probe) - x).max() / column_norms(x).max())
        check_residual(error / condition, "the inverse")
        return X

    @quiet_underflow
    def cholesky(self) -> Quasiseparable:
        """The lower triangular `L` with ``L Lᴴ = A``, for a Hermitian positive definite matrix."""
        x = gaussian(self.shape[0], 1)
        y, size = self._times(x), self._system.norm * float(column_norms(x)[0])
        if column_norms(y - self._times(x, transposed=True).conj())[0] > 1e-10 * size:
            raise ValueError("cholesky needs a Hermitian matrix, but the two triangles differ")
        L = self._of(cholesky(self._A._replace(lower=self._A.lower.balanced(self._moves[0]))))
        rest = L._times(L._times(x, transposed=True).conj()) - y
        check_residual(
            float(column_norms(rest)[0]) / size, "the Cholesky factorization", 10 * len(x) ** 0.5
        )
        return L


def _as_triangle(value: Any, name: str, n: int) -> Triangle:
    if value is None:
        return Triangle.zero(n)
    if not is_array(value) or len(value) != 3:
        raise ValueError(f"{name} must be three arrays of generators, or None")
    p, a, q = (as_array(X, f"{name}[{k}]") for k, X in enumerate(value))
    shapes = p.shape, a.shape, q.shape
    p, a, q = (X[:, None] if X.ndim == 1 else X for X in (p, a, q))
    a = a[:, :, None] * np.eye(a.shape[1]) if a.ndim == 2 else a
    if not (
        p.ndim == 2 and len(p) == n and q.shape == p.shape and a.shape == (*p.shape, p.shape[1])
    ):
        raise ValueError(
            f"the generators in {name} must have the shapes ({n}, r), ({n}, r, r) and ({n}, r); "
            f"got {shapes}"
        )
    return Triangle(p.copy(), a.copy(), q.copy())
