"""What every solver does with its residual."""

import math

from cqt._errors import ConvergenceError, warn_accuracy
from cqt._options import current
from cqt._types import EPS


def check_residual(residual: float, what: str, amplification: float = 1.0) -> None:
    """Warn of a relative residual far above the tolerance; fail if half the digits are gone."""
    tol = max(current().tol, 1e-14) * amplification
    message = f"{what} has a relative residual of {residual:.1e}"
    if not residual <= max(math.sqrt(tol), 100 * tol):
        raise ConvergenceError(f"no convergence: {message}")
    if residual > 100 * tol:
        warn_accuracy(f"{message}, far above the tolerance {current().tol:.0e}")


def require_digits(norm: float) -> None:
    """Scaling and squaring has no residual, but its rounding errors grow with the norm."""
    if norm * EPS > 1e-3:
        raise ConvergenceError(
            f"no convergence: at a norm of {norm:.0e}, rounding leaves no digit of the result"
        )
