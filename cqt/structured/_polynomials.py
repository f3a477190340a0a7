"""The roots of polynomials, and the eigenvalues of matrix polynomials."""

import math

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from cqt._errors import SingularError
from cqt._inputs import as_terms
from cqt._kernels.arrays import support
from cqt._kernels.block_series import as_stack
from cqt._kernels.dense import inverses
from cqt._kernels.equilibration import equilibrated
from cqt._kernels.roots import (
    aberth,
    derivative,
    from_both_ends,
    in_conjugate_pairs,
    on_circles,
    roots,
    tropical_roots,
    values,
)
from cqt._options import check_dense_size
from cqt._types import EPS, Array, quiet_underflow

# A singular value this small, for each row of the block, counts as 0.
_RANK = 16 * EPS


@quiet_underflow
def polyeig(coefficients: ArrayLike) -> Array:
    """The roots of a polynomial, or the λ at which a matrix polynomial is singular.

    Parameters
    ----------
    coefficients
        Numbers, or square arrays of one shape, among which 0 stands for zeros.
        The constant term comes first.

    Returns
    -------
    ndarray
        Complex, by ascending modulus: ``m d`` values for the degree d and blocks of size m. A last
        coefficient that is zero or singular gives infinite ones.

    Raises
    ------
    SingularError
        If the polynomial, or its determinant, is zero everywhere.

    Notes
    -----
    Each value is exact for coefficients that differ by a few roundings, each of its own size. The
    moduli are first estimated by the tropical roots. A scalar polynomial then takes the
    Ehrlich–Aberth iteration, in O(d²). A matrix one takes the Smith companion form of Bini and
    Robol, and that iteration for any value that needs it.

    Examples
    --------
    >>> from cqt.structured import polyeig
    >>> polyeig([0, -4, 8, -5, 1]).real.round(12)  # x (x - 1) (x - 2)²
    array([0., 1., 2., 2.])
    """
    c = as_terms(coefficients, "coefficients")
    if not c.any():
        raise SingularError("the polynomial is zero, so every number is a root")
    m, total = as_stack(c).shape[1], len(c) - 1
    first = len(c) - support(c[::-1])
    c = equilibrated(c[first : support(c)])
    finite = roots(c) if m == 1 else _eigenvalues(c / np.abs(c).max())
    zeros, infinite = np.zeros(m * first), np.full(m * (total - first) - len(finite), math.inf)
    result = np.concatenate([zeros, finite, infinite])
    return result[np.lexsort((result.imag, np.abs(result)))]


def _sizes(P: Array) -> Array:
    return np.linalg.norm(P, 2, axis=(1, 2))


def _eigenvalues(P: Array) -> Array:
    """The finite ones."""
    m, degree = P.shape[1], len(P) - 1
    check_dense_size(m * degree, 4 * m * degree, "the companion matrix")
    radii = tropical_roots(_sizes(P)) if degree else np.ones(1)
    errors = from_both_ends(_matrix_step, P, m * degree)(on_circles(radii))[1]
    if not errors.max() > 1:
        raise _singular()
    # In the reversed polynomial, the eigenvalues 0 are the infinite ones.
    zeros = sum(count for _, count in _regularized(P[::-1], 1 / radii[-1])[1])
    regular, added = _regularized(P, radii[-1])
    z = _companion_values(regular)
    for point, count in [*added, (0, zeros)]:
        z = z[np.argsort(np.abs(z - point))[count:]]
    inner = from_both_ends(_matrix_step, P, m * degree)

    def newton(z: Array) -> tuple[Array, Array]:
        step, error = inner(z)
        with np.errstate(all="ignore"):
            return step / (1 - zeros * step / z), error

    if len(z):
        z = aberth(z, newton, np.arange(len(z)))
        z = z if P.dtype.kind == "c" else in_conjugate_pairs(z, newton)
    return np.append(np.zeros(zeros), z)


def _singular() -> SingularError:
    return SingularError("the matrix polynomial is singular: its determinant is zero everywhere")


def _regularized(P: Array, radius: float) -> tuple[Array, list[tuple[complex, int]]]:
    """A polynomial with a regular last coefficient, and the eigenvalues that replace infinite ones.

    Each column of too low a degree is multiplied by x - s, for a new point s in each round.
    """
    m, added = P.shape[1], list[tuple[complex, int]]()
    for k in range(m * (len(P) - 1) + 1):
        _, sizes, rows = np.linalg.svd(P[-1])
        if not (count := int(np.sum(sizes <= _RANK * m * (k + 1) * sizes[0]))):
            return P, added
        point, P = radius * np.exp(1j * (1 + k)), P @ rows.conj().T + 0j
        low = P[:-1, :, -count:] * (sizes[0] / (_sizes(P[-2:-1])[0] or sizes[0]))
        P[:, :, -count:] = 0
        P[1:, :, -count:] += low
        P[:-1, :, -count:] -= point * low
        added.append((point, count))
    raise _singular()


def _companion_values(P: Array) -> Array:
    """The eigenvalues of diag(b) - 1 Wᵀ, with W[i] = P(b[i]) / Π (b[i] - b[j]) for a monic P."""
    m, degree = P.shape[1], len(P) - 1
    if not degree:
        return np.zeros(0, complex)
    P = np.linalg.solve(P[-1], P)
    nodes = on_circles(tropical_roots(_sizes(P) + 1e-300))
    logarithms = np.log(nodes[:, None] - nodes + np.eye(degree)).sum(axis=1)
    # Through logarithms, since the powers and the products may overflow where their ratio does not.
    weights = np.exp(
        np.outer(np.log(nodes), np.arange(degree + 1))
        - logarithms[:, None]
        + np.log(sizes := _sizes(P) + 1e-300)
    )
    W = np.tensordot(weights, P / sizes[:, None, None], 1)
    return scipy.linalg.eigvals(np.diag(nodes.repeat(m)) - np.tile(np.hstack(list(W)), (degree, 1)))


def _matrix_step(P: Array, z: Array) -> tuple[Array, Array]:
    """Newton's step for det P is 1 / trace(P⁻¹ P'). The backward error is 1 / ‖P⁻¹‖."""
    m, steps, errors = P.shape[1], [z[:0]], [np.zeros(0)]
    sizes = values(_sizes(P)[:, None], np.abs(z))[:, 0]
    for k in np.array_split(np.arange(len(z)), len(z) * m * m // 2**20 + 1):
        value, slope = (
            values(X.reshape(len(X), -1), z[k]).reshape(-1, m, m) / sizes[k, None, None]
            for X in (P, derivative(P))
        )
        X = inverses(value)
        steps.append(1 / np.einsum("kij,kji->k", X, slope))
        errors.append(np.nan_to_num(1 / np.linalg.norm(X, axis=(1, 2))))
    return np.concatenate(steps), np.concatenate(errors) / (4 * EPS * (m + len(P)))
