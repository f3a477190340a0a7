"""The parts of the plane in which every point is an eigenvalue."""

import dataclasses

import numpy as np

from cqt._errors import SingularError
from cqt._inputs import as_scalar
from cqt._kernels.block_series import weighted
from cqt._spectrum.closure import Closure
from cqt._spectrum.problem import ON_CURVE, Chart, Problem
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array


@dataclasses.dataclass(frozen=True)
class Region:
    """All points that the symbol curve winds around `winding` times counterclockwise.

    Each is an eigenvalue with at least that many independent eigenvectors. The set is open, and
    need not be connected. Test a point with ``z in region``. For blocks, the curve is that of the
    eigenvalues of the symbol, and the turns of all its branches count together.

    Attributes
    ----------
    winding
        A positive integer.
    point
        One point of the region.
    symbol
        The symbol whose curve bounds it.

    Examples
    --------
    >>> import cqt
    >>> (region,) = cqt.eig(cqt.QT([0], [0, 1])).regions
    >>> region.winding, 0.5j in region, 2 in region
    (1, True, False)
    """

    winding: int
    point: complex
    symbol: Symbol = dataclasses.field(repr=False)

    def __contains__(self, z: complex) -> bool:
        try:
            return (self.symbol - as_scalar(z, "z")).winding_number() == self.winding
        except SingularError:
            return False


def beside_curve(a: Symbol, count: int, offset: float) -> Array:
    """Points to the left of the curve, or to its right for a negative offset."""
    z = np.exp(2j * np.pi * (np.arange(count) + 0.3) / count)
    slope = Symbol._of(weighted(a.coefficients, np.arange(a.lowest, a.highest + 1)), a.lowest)
    points = a(z) - offset * slope(z)
    return points if a._m == 1 else np.linalg.eigvals(points).ravel()


def find_regions(a: Symbol, problem: Problem | Closure, chart: Chart) -> tuple[Region, ...]:
    """Every region borders the curve, so points beside the curve find them all but slivers."""
    unit, count = (a - chart.shift) / chart.scale, 16 + 6 * min(problem.degree, 8)
    curve = unit._curve(256)
    if np.abs(curve.imag).max() <= 8 * a.block_size * EPS:  # a real curve encloses nothing
        return ()
    offsets = (0.5, 0.05, 1e-6) if problem.is_narrow else (0.1 / problem.degree,)
    points = np.concatenate([beside_curve(unit, count, offset) for offset in offsets])
    points = points[:: len(points) // 300 + 1]
    with np.errstate(all="ignore"):
        windings = problem.windings(points)
    room = np.abs(points[:, None] - curve).min(axis=1)
    return tuple(
        Region(w, complex(chart.outward(points[np.where(windings == w, room, -1).argmax()])), a)
        for w in np.unique(windings[(windings > 0) & (windings != ON_CURVE)]).tolist()
    )
