"""Cyclic reduction for A₋₁ + A₀ G + A₁ G² + ... = 0 with dense blocks (Bini and Meini)."""

import numpy as np
import scipy.fft

from cqt._errors import ConvergenceError
from cqt._kernels.arrays import resized
from cqt._options import check_dense_size, current
from cqt._progress import steps
from cqt._residuals import check_residual
from cqt._types import EPS, Array

# Each step squares the number of levels covered, so 64 steps exhaust double precision.
_MAX_STEPS = 64


def tail_series(blocks: Array, G: Array) -> Array:
    """Entry i is Σ blocks[j] G^(j - i) over j ≥ i."""
    sums = np.array(blocks)
    for i in range(len(sums) - 2, -1, -1):
        sums[i] += sums[i + 1] @ G
    return sums


def minimal_solution(blocks: Array, right: Array | None = None) -> Array:
    """G, for real blocks [A₋₁, A₀, A₁, ...]. A root 1 of G is shifted by its vector `right`."""
    scale = _norms(blocks).sum()
    shifted = blocks / scale
    if right is not None:
        projector = np.outer(right, np.ones(len(right))) / right.sum()
        shifted -= shifted.cumsum(axis=0) @ projector
    try:
        G = np.linalg.solve(_reduce(shifted), -blocks[0] / scale)
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(f"cyclic reduction broke down: {error}") from error
    size = max(float(_norms(G[None])[0]), 1)
    residual = float(_norms(tail_series(blocks, G)[:1])[0] / scale / size)
    check_residual(residual, "the matrix equation")
    return G


def _norms(blocks: Array) -> Array:
    return np.abs(blocks).sum(axis=2).max(axis=1, initial=0)


def _reduce(series: Array) -> Array:
    """Σ Aᵢ Gⁱ over i ≥ 0, as the limit of the first block after ever more even-odd reductions."""
    first_row = series[1:]
    for _ in steps(_MAX_STEPS, "cyclic reduction", open_ended=True):
        previous = first_row[0]
        series, first_row = _reduced(series, first_row)
        change = _norms((first_row[0] - previous)[None])[0]
        coupling = _norms(series[:1])[0] * _norms(first_row[1:]).sum()
        if max(change**2, coupling) <= current().tol * EPS**0.5:
            return first_row[0]
    raise ConvergenceError(f"no convergence in {_MAX_STEPS} steps")


def _reduced(series: Array, first_row: Array) -> tuple[Array, Array]:
    """One step, point by point on a grid that is doubled until both new series have decayed."""
    size, m = 1 << max(len(series), len(first_row), 4).bit_length(), series.shape[1]
    halves = series[::2], series[1::2], first_row[::2], first_row[1::2]
    while True:
        check_dense_size(4 * size, m * m, "cyclic reduction of this power series")
        even, odd, row_even, row_odd = (scipy.fft.rfft(resized(X, size), axis=0) for X in halves)
        z = np.exp(-2j * np.pi * np.arange(len(even)) / size)[:, None, None]
        quotient = np.linalg.solve(odd, even)
        values = z * odd - even @ quotient, row_even - row_odd @ quotient
        results = [scipy.fft.irfft(X, size, axis=0) for X in values]
        noise = 4 * EPS * max(_norms(odd).max(), 1e-300) * max(_norms(quotient).max(), 1)
        lengths = [
            np.flatnonzero(_norms(X) > noise / size**0.5).max(initial=1) + 1 for X in results
        ]
        if max(_norms(X[-size // 4 :]).max() for X in results) <= noise:
            new_series, new_row = (
                X[: min(n, size - size // 4)] for X, n in zip(results, lengths, strict=True)
            )
            return new_series, new_row
        size *= 2
