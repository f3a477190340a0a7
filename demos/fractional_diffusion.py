"""Fractional diffusion on an interval, with matrices whose bands never die out.

Two operators of order 1.5 are used, each with the value 0 outside (0, 1). The spectral one is a
power of the Laplacian. The Riemann–Liouville one is a Toeplitz matrix of Grünwald's weights.
"""

import math
import sys
import time

import numpy as np

import cqt

ORDER, TIME = 1.5, 0.05


def spectral(n: int) -> tuple[int, float]:
    """u' = -(-Δ)^(ORDER / 2) u. The rank of exp, and its error on two eigenvectors."""
    x, k = np.arange(1, n + 1) / (n + 1), np.array([1, 3])
    laplacian = cqt.QT([2, -1], [2, -1], shape=(n, n)) * (n + 1) ** 2
    flow = cqt.expm(-TIME * cqt.fractional_matrix_power(laplacian, ORDER / 2))
    waves, rates = (
        np.sin(np.pi * np.outer(x, k)),
        (2 * (n + 1) * np.sin(np.pi * k * x[0] / 2)) ** ORDER,
    )
    return flow.correction.rank, np.abs(flow @ waves - waves * np.exp(-TIME * rates)).max()


def one_sided(n: int) -> float:
    """The error of the grid in the steady state of Dᵃu = f, for u = x²(1 - x)."""
    x = np.arange(1, n + 1) / (n + 1)
    weights = np.append(1, np.cumprod(1 - (ORDER + 1) / np.arange(1, n + 1))) * (n + 1) ** ORDER
    derivative = cqt.QT(weights[1:], weights[1::-1], shape=(n, n))
    f = 2 * x ** (2 - ORDER) / math.gamma(3 - ORDER) - 6 * x ** (3 - ORDER) / math.gamma(4 - ORDER)
    return np.abs(cqt.inv(derivative) @ f - x**2 * (1 - x)).max()


def main() -> None:
    print("      n  rank  spectral: error  one-sided: error of the grid  seconds")
    for n in [*map(int, sys.argv[1:])] or (255, 1023, 4095, 16383):
        start = time.perf_counter()
        (rank, error), steady = spectral(n), one_sided(n)
        print(f"{n:7}{rank:6}{error:17.1e}{steady:30.1e}{time.perf_counter() - start:9.2f}")


if __name__ == "__main__":
    main()
