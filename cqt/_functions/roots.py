"""Functions with a branch cut along the negative axis: square root, logarithm and powers."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from cqt._errors import ConvergenceError, DomainError, SingularError
from cqt._functions.exponential import exponential
from cqt._functions.symbolic import apply_function, follows_symbol, square
from cqt._inputs import as_scalar
from cqt._matrix.blocks import Block, combine, identity_like, invert, parts_of, plus_identity, size
from cqt._matrix.qt import QT
from cqt._options import check_dense_size, current, options
from cqt._progress import steps
from cqt._residuals import check_residual
from cqt._symbols.circle import closest_approach
from cqt._symbols.sampling import composed_coefficients
from cqt._symbols.symbol import Symbol
from cqt._types import EPS

_MAX_POLES = 24
# An iteration of this total order resolves eigenvalues down to 1e-13 of the others. More would
# only let rounding errors push an eigenvalue off the cut.
_MAX_ORDER = 1e8
# Past this size, the spectrum of a finite matrix is too sensitive to stay clear of its symbol.
_LARGE = 2000


def sqrtm(A: QT) -> QT:
    """The principal square root, whose spectrum lies in the right half-plane.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the spectrum touches the branch cut ``(-∞, 0]``. The error is also a `QTError`.

    Notes
    -----
    This is the coupled Padé iteration, of which Denman–Beavers is the lowest order. The symbol
    tells what order converges in one step, and that step inverts only shifts of `A` itself, which
    are far shorter than later iterates.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.gallery.square_root_example(32)
    >>> B = cqt.sqrtm(A)
    >>> cqt.norm(B @ B - A) < 1e-13
    True
    """
    with _off_the_cut(square(A, "sqrtm"), "square root"):
        return apply_function(
            A, np.sqrt, lambda: _as_qt(_square_root(_working_form(A))), _spread(A)
        )


def logm(A: QT) -> QT:
    """The principal logarithm, by inverse scaling and squaring. It raises as `sqrtm` does."""
    with _off_the_cut(square(A, "logm"), "logarithm"):
        # Near the identity the result is small, but the rounding errors are not.
        smallness = min(size(A - identity_like(A)), 1) or 1
        return apply_function(
            A, np.log, lambda: _as_qt(_logarithm(_working_form(A))), _spread(A) / smallness
        )


def fractional_matrix_power(A: QT, t: complex) -> QT:
    """The principal power ``A**t``. Unless `t` is whole, it raises as `sqrtm` does."""
    square(A, "fractional_matrix_power")
    t = as_scalar(t, "t")
    whole = round(t.real)
    if t == whole:
        return A**whole

    def compute() -> QT:
        B = _working_form(A)
        if (t - whole) ** 2 == 0.25:
            below, rest = math.floor(t.real), _square_root(B)
        else:
            exp = exponential if isinstance(B, QT) else scipy.linalg.expm
            below, rest = whole, exp((t - whole) * _logarithm(B))
        return A**below @ _as_qt(rest) if below else _as_qt(rest)

    with _off_the_cut(A, "fractional power"):
        return apply_function(A, lambda z: z**t, compute, _spread(A) * max(abs(t), 1))


def _gap(a: Symbol, offset: float = 0) -> float:
    """Roughly the distance of the curve a(𝕋) + offset from the cut."""
    a = a + offset
    return closest_approach(
        a.coefficients, a.lowest, lambda z: abs(np.where(z.real > 0, z, z.imag))
    )


@contextlib.contextmanager
def _off_the_cut(A: QT, name: str) -> Iterator[None]:
    """Check the symbol, and report a breakdown further on as the same kind of error."""
    problem = f"the spectrum touches the branch cut (-inf, 0], so there is no principal {name}"
    a = A.symbol
    if A.shape[0] > _LARGE:
        # A finite matrix keeps clear of 0 where its symbol only touches it, as the Laplacian does.
        offset = 0 if follows_symbol(A) else 100 * a._norm / A.shape[0] ** 2
        if _gap(a, offset) <= 8 * EPS * a._norm and 4 * A.correction.rank < A.shape[0]:
            raise DomainError(f"{problem}: the values of the symbol reach the cut")
    try:
        yield
    except SingularError as error:
        raise DomainError(f"{problem}: {error}") from error


def _spread(A: QT) -> float:
    least = float(np.abs(A.symbol._curve()).min())
    return size(A) / least if least else 1.0


def _working_form(A: QT) -> Block:
    """A itself, or its array if it is finite and the root of its symbol would not fit in it.

    A symbol that is cut off before it has decayed gives products a correction of full rank.
    """
    n, a = A.shape[0], A.symbol
    if follows_symbol(A):
        return A
    if 4 * (A.correction.rank + A.bottom.rank) < n and _gap(a) > 8 * EPS * a._norm:
        with contextlib.suppress(ConvergenceError), options(max_symbol_length=2 * n):
            series, lowest = composed_coefficients(np.sqrt, a.coefficients, a.lowest)
            if max(-lowest, lowest + len(series)) < n:
                return A
    check_dense_size(n, n, "a root whose entries do not decay within the matrix")
    return A.toarray()


def _as_qt(X: Block) -> QT:
    return X if isinstance(X, QT) else QT._of(parts_of(X))


def _centre(A: Block) -> tuple[float, float]:
    """A scale c for the spectrum, and the largest |√λ - √c| / |√λ + √c| to be expected."""
    if isinstance(A, QT):
        values = A.symbol._curve(256)
    else:
        values = np.array([size(A), 1 / size(invert(A))], complex)
    moduli = np.abs(values)
    scale = math.sqrt(moduli.min()) * math.sqrt(moduli.max())
    roots = np.sqrt(values / scale)
    return scale, float(np.abs((roots - 1) / (roots + 1)).max())


def _pole_count(rate: float) -> float:
    """The terms that a Padé approximant needs if each gains the square of `rate`."""
    if rate >= 1:
        return _MAX_ORDER
    return math.ceil(math.log(current().tol / 4) / (2 * math.log(max(rate, 1e-20))))


def _inverse_root(M: Block, count: int) -> Block:
    """M^(-1/2) = (2/π) ∫ (M cos²θ + I sin²θ)⁻¹ dθ by the midpoint rule: a Padé approximant."""
    angles = (np.arange(count) + 0.5) * math.pi / (2 * count)
    shifts, weights = np.tan(angles) ** 2, 1 / (count * np.cos(angles) ** 2)
    return combine(*(w * invert(plus_identity(M, s)) for s, w in zip(shifts, weights, strict=True)))


def _square_root(A: Block) -> Block:
    """Y and Z tend to the root of A / scale and its inverse, so M = Z Y tends to I."""
    scale, rate = _centre(A)
    if isinstance(A, QT):
        check_dense_size(_pole_count(rate), 200, "the root of a spectrum so near the branch cut")
    # The margin is for eigenvalues that the correction adds near the curve.
    count = int(min(_pole_count(rate + 0.05 * (1 - rate)), _MAX_POLES if isinstance(A, QT) else 4))
    I, B, tol = identity_like(A), A / scale, max(current().tol, 4 * EPS)
    Z = _inverse_root(B, count)
    Y, order = B @ Z, 2 * count
    residual = _root_residual(Y, B)
    # The residual is blind to an eigenvalue near 0, but that would give Z the norm 2 count.
    done = residual <= 4 * tol and size(Z) < 1.5 * count
    for _ in steps(0 if done else 64, "sqrtm", open_ended=True):
        M = Z @ Y
        distance = size(M - I)
        if distance**2 <= tol:
            Y = combine(Y, (Y, (I - M) / 2))
            residual = _root_residual(Y, B)
            break
        if order > _MAX_ORDER:
            raise SingularError("an eigenvalue lies on the cut, or within rounding of it")
        count = int(min(_pole_count(distance / 2), 3))
        step = _inverse_root(M, count)
        Y, Z, order = Y @ step, step @ Z, order * 2 * count
    check_residual(residual, "the square root", size(Z) * size(Y))
    return Y * math.sqrt(scale)


def _root_residual(Y: Block, B: Block) -> float:
    return size(combine((Y, Y), -B, tol=1e-2)) / size(Y) ** 2


def _logarithm(A: Block) -> Block:
    """Take roots until the matrix is I + X with ‖X‖ < 1, then log(I + X) = ∫ X (I + tX)⁻¹ dt."""
    I = identity_like(A)
    scale = 1.0 if size(A - I) <= 0.7 else _centre(A)[0]
    B = A / scale
    power = 1.0
    for _ in steps(64, "logm", open_ended=True):
        X = B - I
        if (radius := size(X)) <= 0.7:
            break
        B, power = _square_root(B), 2 * power
    else:
        raise SingularError("repeated square roots do not approach the identity")
    # By Kenney and Laub, the error of Gauss quadrature is at most the scalar one at -‖X‖.
    edge = math.sqrt(1 - radius)
    nodes, weights = np.polynomial.legendre.leggauss(int(_pole_count((1 - edge) / (1 + edge))) + 1)
    terms = (
        w / 2 * invert(plus_identity((x + 1) / 2 * X, 1))
        for x, w in zip(nodes, weights, strict=True)
    )
    return combine((X * power, combine(*terms)), math.log(scale) * I)
