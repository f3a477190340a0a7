"""The errors that a chain of products leaves in the powers of one matrix X.

Each product is rounded relative to its norm. An error δ in X**e reaches X**k as about k / e terms
``X**i δ X**j`` with ``i + j = k - e``. If X is normal, these are no larger than δ's share of
``‖X**k‖``. Far from normal, ``‖X**i‖ ‖X**j‖`` can exceed ``‖X**(i + j)‖`` by any factor, and what
one step dropped comes back larger than the result. Every squaring, double-angle and Horner loop
enters its norms here, and asks at its end whether that has happened.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import slight_doubt, warn_accuracy
from cqt._options import current
from cqt._types import EPS, Array

# Stands for the norm 0: an error under it cannot be told from underflow.
_TINY = 1e-290
# Amplifications beyond those of a normal matrix. Loose norms alone can explain the first.
_SLIGHT, _GRAVE = 30, 1000


class Loss(NamedTuple):
    """An estimated relative error, and how many times it exceeds that of a normal matrix."""

    error: float
    excess: float

    @property
    def is_slight(self) -> bool:
        return self.error > (30 if self.excess > _SLIGHT else 1e4) * max(current().tol, 1e-14)

    @property
    def is_grave(self) -> bool:
        return self.excess > _GRAVE and self.error > min(1e4 * max(current().tol, 1e-14), 0.5)

    def report(self, what: str) -> None:
        if self.is_grave:
            size = f"of {self.error:.0e}" if self.error < 1 else "as large as itself"
            warn_accuracy(
                f"the matrix is so far from normal that {what} may have a relative error {size}"
            )
        elif self.is_slight:
            slight_doubt()


def _log(norm: float) -> float:
    return math.log(max(norm, _TINY))


class Ledger:
    """The norms of the powers at hand, and the error made in forming each, as logarithms.

    `error` is the relative error that X itself has, and `excess` how far that is above normal.
    """

    def __init__(self, norm: float, error: float = 0.0, excess: float = 1.0) -> None:
        self._norms = {0: 0.0, 1: _log(norm)}
        # For each exponent: the error, and the relative error if no norm had cancelled.
        self._errors = {1: (_log(max(error, EPS)) + _log(norm), max(error / max(excess, 1), EPS))}

    def product(self, i: int, j: int, norm: float, tol: float) -> None:
        """Enter X**(i + j), formed from X**i and X**j to this tolerance."""
        rounding = math.log(EPS) + self._norms[i] + self._norms[j]
        # A product that has cancelled to 0 may be as large as its rounding.
        self._norms[i + j] = _log(norm) if norm else max(rounding, _log(0))
        self._errors[i + j] = float(np.logaddexp(rounding, math.log(tol) + _log(norm))), tol + EPS

    def observe(self, exponent: int, norm: float) -> None:
        """Enter the norm of a power that the result does not use."""
        self._norms[exponent] = _log(norm)

    def loss(self, exponents: ArrayLike, log_weights: ArrayLike, norm: float) -> Loss:
        """For a sum of these powers with these weights, whose norm came out as `norm`."""
        k, scales = np.array(exponents, float), np.array(log_weights, float)
        formed = np.array(list(self._errors), float)
        made, normal = np.array(list(self._errors.values())).T
        uses = np.floor(k[:, None] / formed)
        rests, places = np.unique(np.maximum(k[:, None] - formed, 0), return_inverse=True)
        terms = scales[:, None] + made + self._spread(rests)[places.reshape(uses.shape)]
        error = _log_sum(terms, uses)
        expected = _log_sum(scales + self._between(k), uses @ normal + EPS)
        if error < math.log(_TINY):
            return Loss(0.0, 1.0)
        return Loss(*(math.exp(min(error - x, 700)) for x in (_log(norm), expected)))

    def report_power(self, k: int, norm: float, what: str) -> None:
        """Of X**k. Where all norms are near 1, a bound shows that there is none."""
        first, normal = self._errors[1]
        spread = 4 * max(map(abs, self._norms.values()))
        excess = math.exp(min(spread + max(first - math.log(normal), 0), 10))
        if excess <= _SLIGHT:
            error = sum(math.exp(made) * (k // j) for j, (made, _) in self._errors.items())
            if not Loss(excess * error, excess).is_slight:
                return
        self.loss([k], [0], norm).report(what)

    def _between(self, exponents: Array) -> Array:
        """The log of the norm of any power: interpolated, or bounded beyond the last one known."""
        known = sorted(self._norms)
        logs = [self._norms[k] for k in known]
        beyond = np.maximum(np.ceil(exponents / float(known[-1])) - 1, 0)
        rest = exponents - beyond * float(known[-1])
        return beyond * logs[-1] + np.interp(rest, np.array(known, float), logs)

    def _spread(self, totals: Array) -> Array:
        """The log of the largest ‖X**i‖ ‖X**j‖ with i + j = total."""
        i = np.minimum(np.array([*self._norms, math.inf], float), totals[:, None] / 2)
        return (self._between(i) + self._between(totals[:, None] - i)).max(axis=1)


def _log_sum(logs: Array, weights: Array) -> float:
    """log Σ weights · exp(logs)."""
    logs = logs[weights > 0] + np.log(weights[weights > 0])
    return float(np.logaddexp.reduce(logs, initial=-math.inf))
