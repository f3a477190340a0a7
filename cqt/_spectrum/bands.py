"""The whole spectrum of a Hermitian matrix: its bands, and the values between them."""

from typing import NamedTuple

import numpy as np

from cqt._kernels.block_series import as_stack
from cqt._matrix.parts import Parts, ends
from cqt._matrix.qt import QT
from cqt._spectrum.eigenvalues import eig
from cqt._symbols.matrix_valued import least_value
from cqt._symbols.symbol import Symbol
from cqt._types import Array


class RealSpectrum(NamedTuple):
    bands: list[tuple[float, float]]  # disjoint, in ascending order
    values: Array

    @property
    def hull(self) -> tuple[float, float]:
        points = np.append(self.bands, self.values)
        return float(points.min()), float(points.max())


def real_spectrum(A: Parts) -> RealSpectrum | None:
    """A finite matrix has that of its two ends. None if those feel each other."""
    if not (both := ends(A)):
        return None
    found = [eig(QT._of(end)) for end in both if end.top.rank or end.block_size > 1]
    if any(2 * len(result.vectors) > A.shape[0] for result in found):
        return None
    values = np.concatenate([np.zeros(0), *(result.values.real for result in found)])
    return RealSpectrum(bands(A.symbol), values)


def bands(a: Symbol) -> list[tuple[float, float]]:
    merged: list[tuple[float, float]] = []
    for k in range(a.block_size):
        low, high = _extreme(a, k, 1), _extreme(a, k, -1)
        if merged and low <= merged[-1][1]:
            low = merged.pop()[0]
        merged.append((low, high))
    return merged


def _extreme(a: Symbol, k: int, sign: int) -> float:
    """The least value of the k-th eigenvalue for the sign 1, and the largest for -1."""

    def score(values: Array) -> Array:
        return sign * np.linalg.eigvalsh(as_stack(values))[:, k]

    return sign * least_value(a.coefficients, a.lowest, score)
