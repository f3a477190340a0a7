"""The exact likelihood of a long series of fractional noise, and its Hurst exponent."""

import argparse

import numpy as np
from scipy.optimize import minimize_scalar

from cqt.structured import slogdet_toeplitz, solve_toeplitz


def covariances(hurst: float, n: int) -> np.ndarray:
    """The second differences of |k|^(2H) / 2, written so that little cancels."""
    k, power = np.arange(2.0, n), 2 * hurst
    far = k**power * (np.expm1(power * np.log1p(1 / k)) + np.expm1(power * np.log1p(-1 / k))) / 2
    return np.concatenate([[1, 2 ** (power - 1) - 1], far])


def sample(c: np.ndarray, seed: int) -> np.ndarray:
    """By the circulant embedding of Davies and Harte."""
    ring = np.concatenate([c, c[-2:0:-1]])
    noise = np.random.default_rng(seed).standard_normal(len(ring))
    return np.fft.irfft(np.sqrt(np.fft.rfft(ring).real) * np.fft.rfft(noise))[: len(c)]


def deviance(hurst: float, x: np.ndarray) -> float:
    """-2 log L up to a constant, at the best variance."""
    c = covariances(hurst, len(x))
    return len(x) * np.log(x @ solve_toeplitz(c, x) / len(x)) + slogdet_toeplitz(c)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=int, default=2**16)
    parser.add_argument("--hurst", type=float, default=0.8)
    arguments = parser.parse_args()
    x = sample(covariances(arguments.hurst, arguments.length), seed=0)
    best = minimize_scalar(deviance, bounds=(0.02, 0.98), args=(x,), options={"xatol": 1e-4})
    bend = (deviance(best.x + 0.005, x) + deviance(best.x - 0.005, x) - 2 * best.fun) / 0.005**2
    print(f"Hurst exponent {best.x:.4f}, standard error {(2 / bend) ** 0.5:.4f}")
    print(f"The series has {len(x)} values, and was drawn with {arguments.hurst}.")


if __name__ == "__main__":
    main()
