"""Block and multilevel Toeplitz matrices, and their relatives, against NumPy and SciPy."""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import cg

import cqt
from cqt import structured

from timing import Bench, Work, heading, megabytes, once, row, yardstick


def fractional_noise(n: int, hurst: float = 0.8) -> np.ndarray:
    """The second differences of |k|^(2H) / 2, without cancellation."""
    k, power = np.arange(2.0, n), 2 * hurst
    far = k**power * (np.expm1(power * np.log1p(1 / k)) + np.expm1(power * np.log1p(-1 / k))) / 2
    return np.concatenate([[1, 2 ** (power - 1) - 1], far])


def channels(n: int, m: int = 4) -> np.ndarray:
    """Covariances of a moving average whose taps fall off as 1 / k, plus noise."""
    taps = np.random.default_rng(0).standard_normal((n, m, m)) / np.arange(1, n + 1)[:, None, None]
    F = np.fft.rfft(taps, 2 * n, axis=0)
    c = np.fft.irfft(F.conj().swapaxes(1, 2) @ F, axis=0)[:n]
    c[0] += np.eye(m)
    return c


def relatives(bench: Bench) -> None:
    heading(
        "More structured solvers, in yardsticks",
        "workload",
        "yardsticks",
        "MB",
        "rival",
        "its yardsticks",
    )
    shrink, rng, unit = (
        16 if bench.quick else 1,
        np.random.default_rng(1),
        bench.seconds(yardstick)[0],
    )

    def measure(name: str, ours: Work, rival: str = "-", theirs: Work | None = None) -> None:
        row(
            name,
            bench.yardsticks(ours),
            megabytes(ours),
            rival,
            once(theirs)[0] / unit if theirs else "-",
        )

    n = 256 // shrink
    lag, field = np.arange(1 - n, n), rng.standard_normal(n * n)
    kernel = np.exp(-np.hypot(lag[:, None], lag) / 20)
    grid = lambda: structured.MultilevelToeplitz(kernel, (n, n))  # noqa: E731
    plain = lambda: cg(grid(), field, rtol=1e-8)  # noqa: E731
    measure(
        f"kriging on a {n}² grid, to 1e-8",
        lambda: grid().solve(field, rtol=1e-8),
        "`cg`, no preconditioner",
        plain,
    )

    c = channels(1000 // shrink)
    b, name = rng.standard_normal(4 * len(c)), f"{len(c)} blocks of 4 × 4"
    dense = cqt.QT(c, c.swapaxes(1, 2), shape=(len(b), len(b))).toarray()
    measure(
        f"{name}, solve",
        lambda: structured.solve_toeplitz(c, b),
        "dense LU",
        lambda: np.linalg.solve(dense, b),
    )
    measure(f"{name}, predictor", lambda: structured.levinson_durbin(c))
    measure(f"{name}, determinant", lambda: structured.slogdet_toeplitz(c))

    for n in 2**15 // shrink, 2**20 // shrink**2:
        c = fractional_noise(n)
        measure(
            f"`slogdet_toeplitz`, fractional noise, n = {n}",
            lambda c=c: structured.slogdet_toeplitz(c),
        )
    c = fractional_noise(2**13 // shrink)
    b = rng.standard_normal(len(c))
    for method in "superfast", "split":
        work = lambda method=method: structured.solve_toeplitz(c, b, method=method)  # noqa: E731
        measure(
            f'`method="{method}"`, n = {len(c)}',
            work,
            "SciPy's Levinson",
            lambda: scipy.linalg.solve_toeplitz(c, b),
        )

    p = rng.standard_normal(2000 // shrink + 1)
    measure(
        f"`polyeig`, degree {len(p) - 1}",
        lambda: structured.polyeig(p),
        "`numpy.roots`",
        lambda: np.roots(p),
    )

    x = np.arange(4000.0 // shrink)
    (G, H), b = rng.standard_normal((2, len(x), 2)), rng.standard_normal(len(x))
    cauchy = lambda: structured.solve_displacement(G, H, b, nodes=(x, x + 0.5))  # noqa: E731
    measure(
        f"Cauchy-like, n = {len(x)}, rank 2",
        cauchy,
        "dense LU",
        lambda: np.linalg.solve(G @ H.T / (x[:, None] - x - 0.5), b),
    )

    n = 10**5 // shrink
    decays, ones = np.exp(-rng.exponential(1, (n, 1)) / [1, 3, 10, 30]), np.ones((n, 4))

    def likelihood() -> None:
        K = structured.Quasiseparable(
            np.full(n, 4.1), (decays, decays, ones), (ones, decays, decays)
        )
        K.solve(ones[:, 0]), K.slogdet()

    measure(f"`Quasiseparable`, {n} rows, rank 4: solve and determinant", likelihood)
