"""Pictures of a Hermitian matrix: its bands, and the density of its states."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from cqt._errors import held_doubts
from cqt._inputs import as_count, as_real
from cqt._matrix.apply import is_hermitian
from cqt._matrix.parts import SEMI_INFINITE, Parts
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.sections import reach
from cqt._matrix.two_sided import (
    TwoSided,
    as_folded,
    common_fold,
)
from cqt._matrix.vector import as_position
from cqt._spectrum.eigenvalues import eig
from cqt._spectrum.limiting import band_values
from cqt._spectrum.resolvent import resolvent
from cqt._symbols.symbol import Symbol, as_symbol
from cqt._types import Array, quiet_underflow
from cqt.plot._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ANGLES = np.linspace(-math.pi, math.pi, 601)
# The weight of a pole is read off at this distance from it, relative to the norm.
_HEIGHT = 1e-9


def _isolated(A: Parts, what: str) -> Array:
    """The eigenvalues at each end of a Hermitian matrix."""
    ends = [A.corner(), A.flipped().corner()] if A.is_finite else [A]
    size = (4 * reach(A) + 4) * A.block_size
    if len(A.limit) or not all(is_hermitian(X.corner((size, size))) for X in ends):
        raise ValueError(f"{what} needs a Hermitian matrix, but A differs from A.H")
    return np.unique(np.concatenate([eig(QT._of(X)).values.real for X in ends]))


@quiet_underflow
def bands(A: QT | TwoSided | Symbol, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of a Hermitian symbol against the wave number, and the isolated ones.

    Parameters
    ----------
    A
        A Hermitian matrix or symbol. A symbol has no isolated eigenvalues. Those of a finite matrix
        are those that each end has when the other is far away. A left band is green.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> ax = cqt.plot.bands(cqt.QT([0, -1], [0, -1], [[2]]))
    """
    a = A.symbol if isinstance(A, QT | TwoSided) else as_symbol(A, "A")
    if not a._is_hermitian():
        raise ValueError("bands needs a Hermitian symbol, whose a[-k] is the adjoint of a[k]")
    values = (
        _isolated(as_folded(A)._parts, "bands") if isinstance(A, QT | TwoSided) else np.zeros(0)
    )
    ax = axes_or_new(ax)
    ax.plot(_ANGLES, band_values(a, _ANGLES), color="C0", linewidth=1.2)
    if isinstance(A, TwoSided) and A._left:
        ax.plot(_ANGLES, band_values(A.left, _ANGLES), color="C2", linewidth=1.2)
    if len(values):
        ax.hlines(values, -math.pi, math.pi, "C1", "dashed", label="isolated eigenvalues")
        ax.legend(fontsize="small", loc="upper right")
    ax.set_xticks([-math.pi, 0, math.pi], ["−π", "0", "π"])
    ax.set(xlim=(-math.pi, math.pi), xlabel="wave number", ylabel="energy")
    return ax


@quiet_underflow
def density(
    A: QT | TwoSided, row: int = 0, *, broadening: float = 0.0, ax: Axes | None = None
) -> Axes:
    """The local density of states, ``-Im resolvent(A, E)[row, row] / π``, against the energy E.

    Parameters
    ----------
    A
        A semi-infinite or two-sided Hermitian matrix.
    row
        The site.
    broadening
        The imaginary part of the energies. At 0, each isolated eigenvalue and flat band is a stem
        whose height is its weight.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> ax = cqt.plot.density(cqt.QT([0, -1], [0, -1], [[2]]))
    """
    label = f"row {row}"
    if isinstance(A, TwoSided):
        fold = common_fold([A], as_position(row, "row"))
        A, row = A._folded_at(fold), int(fold.indices(np.array(row)))
    parts, row = as_parts(A), as_count(row, "row", 0)
    if A.shape != SEMI_INFINITE:
        raise ValueError(f"density needs a semi-infinite matrix, got shape {A.shape}")
    if as_real(broadening, "broadening") < 0:
        raise ValueError(f"broadening must not be negative, got {broadening!r}")
    poles, curves = _isolated(parts, "density"), band_values(A.symbol, _ANGLES)
    height, is_flat = _HEIGHT * (parts.size() or 1), np.ptp(curves, axis=0) < 1e-12 * parts.size()
    poles, ends = np.append(poles, curves[0, is_flat]), np.append(poles, curves)
    margin = 0.1 * (np.ptp(ends) or 1) + 5 * broadening
    # The margins differ, so that no energy falls on the middle of the spectrum or on a band edge.
    energies = np.linspace(ends.min() - margin, ends.max() + margin * math.pi / 3, 1200)
    with held_doubts():  # a picture needs few digits
        G = resolvent(A, np.append(energies + 1j * broadening, poles + 1j * height), row + 1)
    values, weights = np.split(-G[:, row, row].imag, [len(energies)])
    ax = axes_or_new(ax)
    (line,) = ax.plot(energies, values / math.pi, label=label)
    if not broadening and (is_seen := weights * height > 1e-4).any():
        ax.vlines(poles[is_seen], 0, weights[is_seen] * height, line.get_color())
        ax.plot(poles[is_seen], weights[is_seen] * height, "o", color=line.get_color())
    ax.set(xlabel="energy", ylabel="density of states")
    ax.legend(fontsize="small")
    return ax
