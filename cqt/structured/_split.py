"""Recurrences of three terms on the even and odd vectors of a symmetric Toeplitz matrix.

They follow Heinig and Rost, "Fast algorithms for Toeplitz and Hankel matrices" (2011).
"""

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import ConvergenceError, SingularError
from cqt._inputs import as_vector
from cqt._kernels.arrays import column_norms, gaussian, resized
from cqt._options import check_dense_size
from cqt._residuals import check_residual
from cqt._types import EPS, Array, Solve, quiet_underflow
from cqt.structured._displacement import Generators, shifted
from cqt.structured._toeplitz import Toeplitz


def split_inverse(T: Toeplitz) -> Solve:
    """The split Levinson algorithm. It solves for a right side of ones, at each size in turn."""
    if T.m > 1 or not (T.is_hermitian or np.array_equal(T.c, T.r)):
        raise ValueError('method="split" needs a symmetric or Hermitian matrix of numbers')
    mirror, c = np.conj if T.is_hermitian else np.positive, T.c
    older, old, gap = c[:0], 1 / c[:1], -1.0
    # T [old, 0] is all ones but for its last entry, which is 1 + gap.
    for k in range(1, T.n):
        previous, gap = gap, c[k:0:-1] @ old - 1
        weight, half = previous / gap, k // 2 + 1
        new = np.empty(k + 1, c.dtype)
        new[:half] = weight * old[:half]
        new[1:half] += mirror(weight) * old[: half - 1] - older[: half - 1]
        new[:half] /= weight + mirror(weight) - 1
        new[half:] = mirror(new[: k + 1 - half][::-1])
        older, old = old, new
    last = (np.append(older, 0) - old) / gap
    if not np.isfinite(last).all():
        raise ConvergenceError("the split recursion met a singular leading minor")
    first = mirror(last[::-1])
    G, H = (
        np.column_stack([x, shifted(y)]) for x, y in ((first, last), (last[::-1], -first[::-1]))
    )
    inverse = Generators(G, H / first[0])
    return lambda B: inverse.multiply(resized(B, T.n))


@quiet_underflow
def zw_toeplitz(c: ArrayLike) -> tuple[Array, Array]:
    """The factors of ``T = Z X Zᵀ``, which keep the symmetry of `T` about its centre.

    Parameters
    ----------
    c
        The first column of a symmetric Toeplitz matrix. A complex one is not conjugated.

    Returns
    -------
    Z, X
        `Z` has the shape of an hourglass, with 1 on its diagonal and 0 on the other diagonal. `X`
        is zero off the two diagonals.

    Raises
    ------
    SingularError
        If a submatrix about the centre is singular.

    Examples
    --------
    >>> from cqt.structured import zw_toeplitz
    >>> Z, X = zw_toeplitz([2, -1, 0])
    >>> Z + 0
    array([[ 1. , -0.5,  0. ],
           [ 0. ,  1. ,  0. ],
           [ 0. , -0.5,  1. ]])
    """
    c = as_vector(c, "c")
    n, T = len(c), Toeplitz(c, c)
    check_dense_size(n, 2 * n, "the ZW factors")
    Z, X = np.zeros((2, n, n), c.dtype)
    line, places = np.pad(np.append(c[:0:-1], c), 1), np.arange(-n, 2 * n)
    for sign in (1, -1):
        right = n // 2 + (n % 2 and sign < 0)
        # T times a vector of this parity about the centre, continued past both ends.
        r = line.take(n + places - right, mode="clip")
        if 2 * right >= n:
            r = r + sign * r[::-1]
        before = 0 * r
        for k in range(right, n):
            pivot, other = r[n + k], n - 1 - k
            if not abs(pivot) > 8 * EPS * T.norm:
                raise SingularError(f"the central submatrix of order {k - other + 1} is singular")
            r[n + other + 1 : n + k] = 0
            column, share = r[n : 2 * n] / pivot, 1 if k == other else 0.5
            for i, s in {other: sign, k: 1}.items():
                Z[:, i] += share * s * column
                for j, t in {other: sign, k: 1}.items():
                    X[i, j] += share * s * t * pivot
            after = np.roll(r, 1) + np.roll(r, -1)
            if k > right:
                after -= after[n + k - 1] / before[n + k - 1] * before
            before, r = r, after - after[n + k] / pivot * r
    x = gaussian(n, 1)
    rest = column_norms(Z @ (X @ (Z.T @ x)) - T.multiply(x))[0] / T.norm / column_norms(x)[0]
    check_residual(float(rest), "the ZW factorization", n)
    return Z, X
