"""Landauer's transmission, by Caroli's formula.

The *centre* holds the correction and the junction of the bands. Each *lead* beyond it adds its
self-energy to the rows at that end. The centre is then solved as a band.
"""

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from cqt._errors import SingularError, held_doubts, warn_accuracy
from cqt._inputs import as_array
from cqt._kernels.block_series import rounded_up
from cqt._lowrank.factored import LowRank
from cqt._matrix.entries import toeplitz_block
from cqt._matrix.qt import QT
from cqt._matrix.two_sided import TwoSided
from cqt._options import check_dense_size, current
from cqt._progress import steps
from cqt._spectrum.resolvent import resolvent
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array, quiet_underflow

# An energy at which a lead has a state of its own is moved by this share of the norm.
_NUDGE = 1e-9
# The centre absorbs at this share of the norm, so that a state which no wave reaches is harmless.
_ABSORPTION = EPS / 4
# Transmission and reflection may miss the incoming current by this much.
_LEAK = 1e-6
# Entries of the self-energies that are held at a time.
_BATCH = 2**18


@quiet_underflow
def transmission(H: TwoSided, energies: ArrayLike) -> Array:
    """The transmission from left to right, summed over the open channels.

    In units of ``e² / h``, it is the conductance of one spin.

    Parameters
    ----------
    H
        A Hermitian `TwoSided`.
    energies
        A real number or an array of them. The result has its shape.

    Notes
    -----
    The cost is linear in the length of a banded correction. Give a long one as a sparse matrix.
    Where a channel opens, the transmission jumps, and at that very energy it is between the two.

    Examples
    --------
    >>> import cqt
    >>> cqt.transmission(cqt.TwoSided([0, -1], [0, -1], [[1]]), [0, 1, 3]).round(12)
    array([0.8 , 0.75, 0.  ])
    """
    if not isinstance(H, TwoSided):
        raise TypeError(
            f"H must be a cqt.TwoSided, with a lead on each side; got {type(H).__name__}"
        )
    points = as_array(energies, "energies")
    if points.dtype.kind == "c":
        raise ValueError("the energies must be real; the limit from above is taken exactly")
    blocks = max(1, *(max(-a.lowest, a.highest) for a in (H.symbol, H.left)))
    width = H.block_size * blocks
    centre = _centre(H, width)
    scale = max(H.symbol._norm, H.left._norm, np.abs(centre.data).max(initial=0)) or 1.0
    differences = (H.symbol - H.symbol.H)._norm, (H.left - H.left.H)._norm
    if (
        max(*differences, abs(centre - centre.conj().T).max())
        > 100 * max(current().tol, EPS) * scale
    ):
        raise ValueError("transmission needs a Hermitian matrix, but H differs from H.H")
    band, result = _Band(centre, width, scale), np.empty(points.size)
    count = max(_BATCH // width**2, 1)
    for step in steps(-(-points.size // count), "transmission"):
        batch = slice(step * count, (step + 1) * count)
        E = points.ravel()[batch]
        left = _self_energies(H.left._flipped(0), width, E)[:, ::-1, ::-1]
        result[batch] = _caroli(band, E, left, _self_energies(H.symbol, width, E))
    return result.reshape(points.shape)[()]


def _centre(H: TwoSided, width: int) -> scipy.sparse.coo_array:
    """With so many rows of pure lead at each end."""
    (E, at), m = H._correction, H.block_size
    E = _sparse(E, H.symbol._norm) if isinstance(E, LowRank) else E
    at = at if E.nnz else 0
    low, high = at, at + max(E.shape)
    if H._left:
        low, high = min(low, 0), max(high, 0)
    first, stop = low // m * m - width, rounded_up(high, m) + width
    check_dense_size(stop - first, 16 * (width + m), "the centre")
    rows = np.arange(first, stop)[:, None].repeat(2 * (width + m) - 1, axis=1)
    columns = rows + np.arange(1 - width - m, width + m)
    is_left = (rows < 0) & (columns < 0)
    values = np.where(is_left, H.left._entries(rows, columns), H.symbol._entries(rows, columns))
    kept = (values != 0) & (first <= columns) & (columns < stop)
    i, j = (
        np.append(x[kept], at + y.astype(np.int64)) - first
        for x, y in zip((rows, columns), E.coords, strict=True)
    )
    centre = scipy.sparse.coo_array((np.append(values[kept], E.data), (i, j)), (stop - first,) * 2)
    return centre.tocsr().tocoo()


def _sparse(E: LowRank, scale: float) -> scipy.sparse.coo_array:
    """Without the entries that are only the rounding of its factors."""
    if 10 * (np.count_nonzero(E.U) + np.count_nonzero(E.V)) < E.U.size + E.V.size:
        return (scipy.sparse.csr_array(E.U) @ scipy.sparse.csr_array(E.V).T).tocoo()
    X = E.toarray()
    noise = min(current().tol, 1e-13) * max(scale, np.abs(X).max(initial=0))
    return scipy.sparse.coo_array(X * (np.abs(X) > noise))


def _self_energies(a: Symbol, width: int, energies: Array) -> Array:
    """What a lead on the right adds to the last rows before it."""
    coupling = toeplitz_block(a, width, 2 * width)[:, width:]
    if not coupling.any():
        return np.zeros((len(energies), width, width), complex)
    with held_doubts():  # the balance of the currents is checked instead
        return coupling @ _surface(QT.from_symbol(a), width, energies) @ coupling.conj().T


def _surface(lead: QT, width: int, energies: Array) -> Array:
    try:
        return resolvent(lead, energies, width)
    except SingularError:
        if len(energies) == 1:  # it is that of an edge state, a flat band, or a band edge
            return resolvent(lead, energies + _NUDGE * lead.symbol._norm * (1 + 1e-3j), width)
    return np.concatenate([_surface(lead, width, half) for half in np.array_split(energies, 2)])


class _Band:
    """Minus the centre, in the layout of LAPACK's `gbsv`."""

    def __init__(self, centre: scipy.sparse.coo_array, width: int, scale: float) -> None:
        n, offsets = centre.shape[0], centre.row - centre.col
        self._reach = reach = max(int(np.abs(offsets).max(initial=0)), width - 1)
        check_dense_size(n, 6 * reach, "the band of the centre")
        self._entries = np.zeros((3 * reach + 1, n), complex, order="F")
        self._entries[2 * reach + offsets, centre.col] = -centre.data
        self._entries[2 * reach] += 1j * _ABSORPTION * scale
        i, j = np.indices((width, width))
        self._first, self._last = (2 * reach + i - j, j), (2 * reach + i - j, n - width + j)
        self._units = np.eye(n, width, dtype=complex, order="F")

    def columns(self, energy: float, left: Array, right: Array) -> Array:
        """The first ones of the Green's function."""
        band = self._entries.copy("F")
        band[2 * self._reach] += energy
        band[self._first] -= left
        band[self._last] -= right
        *_, X, failure = lapack.zgbsv(
            self._reach, self._reach, band, self._units, overwrite_ab=True
        )
        if failure:
            raise SingularError(f"the centre has a state at the energy {energy:.12g}")
        return X


def _caroli(band: _Band, energies: Array, left: Array, right: Array) -> Array:
    width = left.shape[-1]
    back, through = np.empty((2, *left.shape), complex)
    for k, energy in enumerate(energies.tolist()):
        X = band.columns(energy, left[k], right[k])
        back[k], through[k] = X[:width], X[-width:]
    inlet, outlet = _broadening(left), _broadening(right)

    def current_into(end: Array, G: Array) -> Array:
        return np.einsum("kij,kij->k", end @ G @ inlet, G.conj()).real

    result = current_into(outlet, through)
    incoming = np.einsum("kij,kji->k", inlet, _broadening(back)).real
    leaks = np.abs(incoming - current_into(inlet, back) - result)
    if not leaks.max() <= _LEAK:
        warn_accuracy(
            f"at the energy {energies[leaks.argmax()]:.12g}, the currents balance only to "
            f"{leaks.max():.0e}; it is too near a sharp resonance or the edge of a band"
        )
    return np.maximum(result, 0)


def _broadening(X: Array) -> Array:
    return 1j * (X - X.conj().swapaxes(1, 2))
