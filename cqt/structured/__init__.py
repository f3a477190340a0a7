"""Fast solvers for finite Toeplitz, Hankel and related matrices. Arrays go in and come out.

A Toeplitz matrix is given as ``(c, r)``, its first column and row, or as `c` alone if it is
Hermitian. As in `scipy.linalg.toeplitz` and `scipy.linalg.hankel`, ``r[0]`` is ignored.
"""

from cqt._naming import publish as _publish
from cqt.structured._determinants import inertia_toeplitz, slogdet_toeplitz
from cqt.structured._eigenvalues import rational_eigvalsh
from cqt.structured._exponential import expm_block_triangular
from cqt.structured._least_squares import lstsq_toeplitz
from cqt.structured._multilevel import MultilevelToeplitz
from cqt.structured._pade import pade
from cqt.structured._polynomials import polyeig
from cqt.structured._preconditioners import (
    band_preconditioner,
    chan_preconditioner,
    strang_preconditioner,
    tau_preconditioner,
)
from cqt.structured._quasiseparable import Quasiseparable
from cqt.structured._schur import (
    cholesky_displacement,
    cholesky_toeplitz,
    levinson_durbin,
    reflection_coefficients,
)
from cqt.structured._solvers import (
    solve_displacement,
    solve_hankel,
    solve_toeplitz,
    solve_toeplitz_plus_hankel,
    toeplitz_inverse,
)
from cqt.structured._split import zw_toeplitz

__all__ = [
    "MultilevelToeplitz",
    "Quasiseparable",
    "band_preconditioner",
    "chan_preconditioner",
    "cholesky_displacement",
    "cholesky_toeplitz",
    "expm_block_triangular",
    "inertia_toeplitz",
    "levinson_durbin",
    "lstsq_toeplitz",
    "pade",
    "polyeig",
    "rational_eigvalsh",
    "reflection_coefficients",
    "slogdet_toeplitz",
    "solve_displacement",
    "solve_hankel",
    "solve_toeplitz",
    "solve_toeplitz_plus_hankel",
    "strang_preconditioner",
    "tau_preconditioner",
    "toeplitz_inverse",
    "zw_toeplitz",
]


_publish(__name__)
