"""Computing with quasi-Toeplitz matrices: ``A = T(a) + E``, infinite or of any finite size."""

from cqt import gallery, markov, plot, structured
from cqt._equations.linear import solve_lyapunov, solve_stein, solve_sylvester
from cqt._equations.quadratic import QuadraticSolution, solve_quadratic
from cqt._equations.riccati import solve_continuous_are, solve_discrete_are
from cqt._errors import (
    AccuracyWarning,
    ConvergenceError,
    DomainError,
    QTError,
    SingularError,
    SizeLimitError,
    UnstableModelError,
)
from cqt._functions.action import expm_multiply
from cqt._functions.contour_integral import funm
from cqt._functions.exponential import cosm, expm, sinm
from cqt._functions.phi import phim
from cqt._functions.polynomial import polyvalm
from cqt._functions.roots import fractional_matrix_power, logm, sqrtm
from cqt._functions.sign import signm
from cqt._lowrank.factored import LowRank
from cqt._matrix.definite import cholesky, qr
from cqt._matrix.factors import wiener_hopf
from cqt._matrix.least_squares import lstsq
from cqt._matrix.public_functions import cond, inv, norm, solve, ul
from cqt._matrix.qt import QT
from cqt._matrix.special import block, eye, hankel, kron
from cqt._matrix.two_sided import TwoSided
from cqt._matrix.vector import Vector
from cqt._naming import publish as _publish
from cqt._options import options
from cqt._spectrum.determinant import slogdet
from cqt._spectrum.eigenvalues import Spectrum, eig, eig_near
from cqt._spectrum.hermitian import eigvalsh
from cqt._spectrum.limiting import limiting_spectrum
from cqt._spectrum.regions import Region
from cqt._spectrum.resolvent import resolvent
from cqt._spectrum.transmission import transmission
from cqt._storage import load, save
from cqt._symbols.symbol import Symbol

__version__ = "0.4.0"

__all__ = [
    "QT",
    "AccuracyWarning",
    "ConvergenceError",
    "DomainError",
    "LowRank",
    "QTError",
    "QuadraticSolution",
    "Region",
    "SingularError",
    "SizeLimitError",
    "Spectrum",
    "Symbol",
    "TwoSided",
    "UnstableModelError",
    "Vector",
    "block",
    "cholesky",
    "cond",
    "cosm",
    "eig",
    "eig_near",
    "eigvalsh",
    "expm",
    "expm_multiply",
    "eye",
    "fractional_matrix_power",
    "funm",
    "gallery",
    "hankel",
    "inv",
    "kron",
    "limiting_spectrum",
    "load",
    "logm",
    "lstsq",
    "markov",
    "norm",
    "options",
    "phim",
    "plot",
    "polyvalm",
    "qr",
    "resolvent",
    "save",
    "signm",
    "sinm",
    "slogdet",
    "solve",
    "solve_continuous_are",
    "solve_discrete_are",
    "solve_lyapunov",
    "solve_quadratic",
    "solve_stein",
    "solve_sylvester",
    "sqrtm",
    "structured",
    "transmission",
    "ul",
    "wiener_hopf",
]

_publish(__name__)
