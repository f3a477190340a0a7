"""The solvers of cqt.structured against SciPy."""

import numpy as np
import scipy.linalg

from cqt import structured

from timing import Bench, Work, heading, megabytes, row


def _system(n: int, decay: float) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    c, r, b = np.random.default_rng(0).standard_normal((3, n))
    if decay:
        c, r = (x / np.arange(1, n + 1) ** decay for x in (c, r))
        c[0] = 7
    return (c, r), b


def toeplitz(bench: Bench) -> None:
    columns = "n", "seconds", "rival", "rival seconds", "times faster", "difference", "MB"
    heading("Toeplitz solvers", "workload", *columns)

    def compare(name: str, n: int, ours: Work, rival: str, theirs: Work) -> None:
        (seconds, x), (rival_seconds, y) = bench.seconds(ours), bench.seconds(theirs)
        difference = float(np.linalg.norm(x - y) / np.linalg.norm(y))
        ratio = rival_seconds / seconds
        row(name, n, seconds, rival, rival_seconds, ratio, difference, megabytes(ours))

    shrink = 50 if bench.quick else 1
    cr, b = _system(32768 // shrink, 1.2)
    solvers = lambda: structured.solve_toeplitz(cr, b), lambda: scipy.linalg.solve_toeplitz(cr, b)
    compare("well conditioned", len(b), solvers[0], "SciPy's Levinson", solvers[1])

    cr, b = _system(10**6 // shrink, 1.2)
    seconds, x = bench.seconds(solvers[0])
    residual = float(np.linalg.norm(scipy.linalg.matmul_toeplitz(cr, x) - b) / np.linalg.norm(b))
    row("well conditioned", len(b), seconds, "-", "-", "-", residual, megabytes(solvers[0]))

    cr, b = _system(8192 // shrink, 0)
    T = scipy.linalg.toeplitz(*cr)
    pivoted = lambda: structured.solve_toeplitz(cr, b, method="pivoted")  # noqa: E731
    compare("random, pivoted", len(b), pivoted, "dense LU", lambda: np.linalg.solve(T, b))

    n, numerator, denominator = 4000 // shrink, [1, 2, -1, 1], [1, -0.4, -0.47, 0.21]
    z = np.exp(2j * np.pi * np.arange(2**14) / 2**14)
    symbol = (2 * np.polyval(numerator[::-1], z).real - 1) / abs(
        np.polyval(denominator[::-1], z)
    ) ** 2
    T = scipy.linalg.toeplitz(np.fft.ifft(symbol).real[:n])
    banded = lambda: structured.rational_eigvalsh(numerator, denominator, n)  # noqa: E731
    compare("`rational_eigvalsh`", n, banded, "dense `eigvalsh`", lambda: np.linalg.eigvalsh(T))
