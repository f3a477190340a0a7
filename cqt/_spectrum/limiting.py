"""Where the eigenvalues of ever larger sections gather."""

import math

import numpy as np

from cqt._errors import SizeLimitError
from cqt._inputs import as_count
from cqt._kernels.block_series import as_stack, in_blocks
from cqt._matrix.parts import require_square
from cqt._matrix.qt import QT
from cqt._options import check_dense_size
from cqt._symbols.matrix_valued import values_at
from cqt._symbols.symbol import Symbol, as_symbol
from cqt._types import Array, quiet_underflow

# Each point costs a few eigenvalue problems of the size of the band.
_WIDEST = 100
# Two moduli this close, relatively, are the same.
_TIE = 1e-6


@quiet_underflow
def limiting_spectrum(A: QT | Symbol, points: int = 1000) -> Array:
    """Points of the set on which the eigenvalues of ``A[:n, :n]`` gather as `n` grows.

    Parameters
    ----------
    A
        A square matrix or a symbol. Only the symbol counts, so the few eigenvalues that belong to
        an end of the matrix are left out.
    points
        About how many points to return. They are spread as the eigenvalues are.

    Returns
    -------
    ndarray
        Sorted. It is real if the symbol is Hermitian.

    Notes
    -----
    For a Hermitian symbol, the set holds its eigenvalues on the unit circle (Szegő). For another
    scalar band with `p` lower diagonals, it holds each λ at which roots `p` and ``p + 1`` of
    ``a(z) = λ`` have the same modulus (Schmidt and Spitzer). Other block symbols are refused.

    Examples
    --------
    >>> import cqt
    >>> values = cqt.limiting_spectrum(cqt.QT([0, 4], [0, 1]))
    >>> print(f"{values.real.min():.3f} {values.real.max():.3f} {abs(values.imag).max():.3f}")
    -4.000 4.000 0.000
    """
    if isinstance(A, QT):
        require_square(A._parts, "limiting_spectrum")
    a, points = A.symbol if isinstance(A, QT) else as_symbol(A, "A"), as_count(points, "points")
    check_dense_size(points, a._m, "the limiting spectrum")
    if a._is_hermitian():
        count, is_even = in_blocks(points, a._m), a.dtype.kind != "c"
        angles = np.linspace(0, math.pi * (2 - is_even), count, endpoint=is_even)
        return np.sort(band_values(a, angles), axis=None)
    if not a.lowest < 0 < a.highest:
        values = np.linalg.eigvals(as_stack(a._range(0, 0))[0]).astype(complex)
        return np.sort(values).repeat(in_blocks(points, a._m))
    if a._m > 1:
        raise ValueError("limiting_spectrum needs a block symbol to be Hermitian or triangular")
    values = np.sort(_schmidt_spitzer(a - a[0], points) + a[0])
    return values[np.linspace(0, len(values) - 1, min(len(values), points + 1)).round().astype(int)]


def band_values(a: Symbol, angles: Array) -> Array:
    """The eigenvalues of a Hermitian symbol: a row for each angle, in ascending order."""
    return np.linalg.eigvalsh(values_at(as_stack(a.coefficients), a.lowest, angles))


def _schmidt_spitzer(a: Symbol, points: int) -> Array:
    """Two roots of one modulus are z exp(±iφ), where Σ a[k] sin(kφ) zᵏ = 0 (Beam and Warming).

    Equal steps in φ give each arc its share of the eigenvalues.
    """
    stride = math.gcd(*(a.lowest + np.flatnonzero(a.coefficients)).tolist())
    c, p = a.coefficients[::stride], -a.lowest // stride
    if len(c) > _WIDEST + 1:
        raise SizeLimitError(
            f"the limiting spectrum of a band that is not Hermitian takes at most {_WIDEST + 1} "
            f"diagonals, got {len(c)}"
        )
    # Scaling z changes no section's eigenvalues. It is chosen to make the two ends alike.
    powers = np.arange(len(c)) - p
    c = c * np.exp((math.log(abs(c[0])) - math.log(abs(c[-1]))) / (len(c) - 1) * powers)
    # More than two roots share a modulus if the band is now Hermitian but for a factor.
    turn = np.sqrt(c[0] / c[-1].conj() + 0j)
    if np.abs(c / turn - (c / turn)[::-1].conj()).sum() < 1e-13 * np.abs(
        c
    ).sum() and 2 * p + 1 == len(c):
        angles = math.tau * (np.arange(points) + 0.25) / points
        return turn * band_values(Symbol._of(c / turn, -p), angles)[:, 0]
    count, found = in_blocks(points, 2), []
    # The odd offset keeps the sines of the end coefficients from vanishing.
    angles = (np.arange(count) + 0.49 + math.pi / 1000) * math.pi / (2 * count)
    for part in np.array_split(angles, count * len(c) ** 3 // 2**20 + 1):
        z = (_roots(c * np.sin(np.outer(part, powers))) * np.exp(1j * part)[:, None]).ravel()
        with np.errstate(all="ignore"):
            terms = c * z[:, None] ** powers
            terms[:, p] = -terms.sum(axis=1)
            terms = terms[np.isfinite(terms).all(axis=1) & _may_be_middle(terms, p)]
        moduli = np.sort(np.abs(_roots(terms)), axis=1)[:, p - 1 : p + 1]
        found.append(-terms[(np.abs(moduli - 1) < _TIE).all(axis=1), p])
    return np.concatenate(found)


def _roots(rows: Array) -> Array:
    """Of each row's polynomial, whose constant term comes first."""
    companions = np.tile(np.eye(rows.shape[1] - 1, k=-1, dtype=rows.dtype), (len(rows), 1, 1))
    companions[:, 0] = -rows[:, -2::-1] / rows[:, -1:]
    return np.linalg.eigvals(companions)


def _may_be_middle(rows: Array, p: int) -> Array:
    """A cheap first test: winding numbers count the roots just inside and outside the circle."""
    size, powers = 16 * rows.shape[1], np.arange(rows.shape[1])
    counts = []
    for step in (-math.tau / size, math.tau / size):
        values = np.fft.ifft(rows * np.exp(step * powers), size)
        counts.append(np.rint(np.angle(np.roll(values, -1, 1) / values).sum(axis=1) / math.tau))
    return (counts[0] <= p) & (counts[1] >= p)
