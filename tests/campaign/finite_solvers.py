"""Trials of `cqt.structured`."""

import math
from fractions import Fraction

import numpy as np
import scipy.linalg

from cqt import structured

from campaign.families import dtype_of, pick, symbol
from campaign.judging import compare, compare_determinant
from support import fit, random


def sides(rng, n=None):
    """The first column and row of a hostile Toeplitz matrix."""
    n = n or (260 if rng.random() < 0.04 else pick(rng, 1, 2, 3, 5, 9, 20, 50, 130))
    dtype, k = dtype_of(rng), np.arange(n)
    kind = pick(rng, "band", "band", "full", "integers", "kernel", "graded")
    if kind == "band":
        c, r = (fit(x, n) for x in symbol(rng, dtype))
    elif kind == "integers":
        c, r = rng.integers(-2, 3, (2, n)) * 1.0
    elif kind == "kernel":
        c = pick(rng, np.exp(-((k / rng.uniform(1, 12)) ** 2) / 2), np.sinc(k / 2), 1 / (1.0 + k))
        c = r = c + (k == 0) * 10 ** rng.uniform(-12, 0)
    else:
        c, r = random(rng, (2, n), dtype) * (0.1 ** (rng.random() * k) if kind == "graded" else 1)
    return c, np.append(c[0], r[1:])


def definite(rng):
    """Autocovariances, as an FFT leaves them."""
    n, dtype = pick(rng, 1, 2, 5, 20, 60), dtype_of(rng)
    power = np.abs(np.fft.fft(random(rng, rng.integers(1, 2 * n + 1), dtype), 4 * n)) ** 2
    c = np.fft.ifft(power ** pick(rng, 1, 3) + 1e-17j * power)[:n]
    return c if dtype is complex else c.real


def hermitian(c):
    return scipy.linalg.toeplitz(np.append(c[0].real, c[1:]))


def systems(rng):
    c, r = sides(rng)
    n, T = len(c), scipy.linalg.toeplitz(c, r)
    b, h = random(rng, (n, 2), dtype_of(rng)), sides(rng, n)
    G, H = random(rng, (2, n, 2))
    lower = [scipy.linalg.toeplitz(x, fit(x[:1], n)) for x in (*G.T, *H.T)]
    compute, X = pick(
        rng,
        (lambda: structured.solve_toeplitz((c, r), b), T),
        (lambda: structured.solve_toeplitz((c, r), b), T),
        (lambda: structured.toeplitz_inverse((c, r)).H @ b, T.conj().T),
        (lambda: structured.solve_hankel((c, r), b), scipy.linalg.hankel(c, r)),
        (lambda: structured.solve_toeplitz_plus_hankel((c, r), h, b), T + scipy.linalg.hankel(*h)),
        (
            lambda: structured.solve_displacement(G, H, b),
            lower[0] @ lower[2].T + lower[1] @ lower[3].T,
        ),
    )
    return compare(rng, compute, lambda X: np.linalg.solve(X, b), [X], normwise=True)


def least_squares(rng):
    c, r = sides(rng)
    r, b = r[: rng.integers(1, len(c) + 1)], random(rng, len(c))

    def reference(X):
        Q, R = np.linalg.qr(X)
        return scipy.linalg.solve_triangular(R, Q.conj().T @ b)

    T = scipy.linalg.toeplitz(c, r)
    return compare(rng, lambda: structured.lstsq_toeplitz((c, r), b), reference, [T], normwise=True)


def determinant(rng):
    c, r = sides(rng)
    T = scipy.linalg.toeplitz(c, r)
    return compare_determinant(rng, lambda: structured.slogdet_toeplitz((c, r)), T, normwise=False)


def inertia(rng):
    c = sides(rng)[0]
    c = np.append(c[0].real, c[1:])

    def reference(X):
        values = np.linalg.eigvalsh(X)
        if np.abs(values).min() <= 1e-12 * np.abs(values).max():
            raise ValueError("a sign is in doubt")
        return np.array([(values > 0).sum(), (values < 0).sum(), 0])

    compute = lambda: np.array(structured.inertia_toeplitz(c))  # noqa: E731
    return compare(rng, compute, reference, [hermitian(c)], normwise=True)


def factorizations(rng):
    c = definite(rng)
    n, g = len(c), c / np.sqrt(c[0].real)
    G = np.column_stack([g, np.append(0, g[1:])])

    def prediction(X):
        x = np.linalg.solve(X, np.eye(len(X))[0])
        return x / x[0]

    def reflections(X):
        return np.array([prediction(X[:k, :k])[-1] for k in range(2, n + 1)])

    compute, reference = pick(
        rng,
        (lambda: structured.cholesky_toeplitz(c), np.linalg.cholesky),
        (lambda: structured.cholesky_displacement(G, [1, -1]), np.linalg.cholesky),
        (lambda: structured.levinson_durbin(c)[0], prediction),
        (lambda: structured.reflection_coefficients(c), reflections),
    )
    return compare(rng, compute, reference, [hermitian(c)], normwise=True, floor=1e-3)


def preconditioners(rng):
    c = definite(rng).real
    n, k = len(c), np.arange(len(c))
    b, wrapped = random(rng, n), np.roll(c[::-1], 1)
    tau = scipy.linalg.toeplitz(c) - scipy.linalg.hankel(fit(c[2:], n), fit(c[2:], n)[::-1])
    build, M = pick(
        rng,
        (structured.strang_preconditioner, scipy.linalg.circulant(np.where(2 * k < n, c, wrapped))),
        (structured.chan_preconditioner, scipy.linalg.circulant(c + k / n * (wrapped - c))),
        (structured.tau_preconditioner, tau),
    )
    return compare(rng, lambda: build(c) @ b, lambda X: np.linalg.solve(X, b), [M], normwise=True)


def exact_pade(series, m, n, z):
    """The value of the approximant in rational arithmetic, by Gauss–Jordan elimination."""
    c = [Fraction(float(x)) for x in series]
    rows = [
        [c[i - j] if i >= j else 0 for j in (*range(1, n + 1), 0)] for i in range(m + 1, m + n + 1)
    ]
    for k in range(n):
        rows[k:] = sorted(rows[k:], key=lambda row: row[k] == 0)
        rows[k] = [Fraction(x) / rows[k][k] for x in rows[k]]
        for i in set(range(n)) - {k}:
            rows[i] = [x - rows[i][k] * y for x, y in zip(rows[i], rows[k], strict=True)]
    q = [1, *(-row[n] for row in rows)]
    p = [sum(c[i - j] * q[j] for j in range(min(i, n) + 1)) for i in range(m + 1)]
    numerator, denominator = (sum(x * Fraction(z) ** k for k, x in enumerate(y)) for y in (p, q))
    return float(numerator / denominator)


def pade(rng):
    m, n = rng.integers(0, 15, 2).tolist()
    k, unit = np.arange(m + n + 1), pick(rng, 1, 1, 1e-3, 50)
    series = pick(
        rng,
        1 / np.array([math.factorial(j) for j in k], float),
        np.append(0, (-1.0) ** k[:-1] / k[1:]),
        np.where(k % 2, (-1.0) ** (k // 2) / np.maximum(k, 1), pick(rng, 0, 1e-63) * (k == 2)),
        0.5**k + (-0.3) ** k,
        random(rng, len(k)),
        rng.integers(-2, 3, len(k)) * 1.0,
    )
    series, z = series * float(unit) ** k, 0.37 / unit

    def compute():
        p, q = structured.pade(series, m, n)
        return np.polyval(p[::-1], z) / np.polyval(q[::-1], z)

    # An odd series has no approximant of an even degree over an odd one, but for its tiny entry.
    posed = bool(m % 2 or n % 2 == 0 or np.abs(series * z**k)[::2].max() > 1e-30)
    keywords = {"normwise": False, "accuracy": 1e-10, "floor": 1e-2, "posed": posed}
    return compare(rng, compute, lambda x: exact_pade(x, m, n, z), [series], **keywords)


def eigenvalues(rng):
    c, n = random(rng, rng.integers(1, 4)), pick(rng, 1, 2, 7, 40)
    a = np.atleast_1d(np.poly(rng.uniform(-0.95, 0.95, rng.integers(3))))[:: pick(rng, 1, -1)]
    z = np.exp(2j * np.pi * np.arange(4096) / 4096)
    values = (2 * np.polyval(c[::-1], z).real - c[0]) / np.abs(np.polyval(a[::-1], z)) ** 2
    T = scipy.linalg.toeplitz(np.fft.ifft(values).real[:n])
    compute = lambda: structured.rational_eigvalsh(c, a, n)  # noqa: E731
    return compare(rng, compute, np.linalg.eigvalsh, [T], normwise=True)


def exponential(rng):
    count, m = pick(rng, 1, 3, 8, 20, 30), rng.integers(1, 4)
    blocks = random(rng, (count, m, m), dtype_of(rng)) * pick(rng, 0.1, 1, 5)
    blocks *= pick(rng, 1, 0.3 ** np.arange(count)[:, None, None], np.triu(np.ones((m, m)), 1) * 30)
    X = sum(np.kron(np.eye(count, k=k), block) for k, block in enumerate(blocks))
    return compare(
        rng,
        lambda: np.hstack(list(structured.expm_block_triangular(blocks))),
        lambda X: scipy.linalg.expm(X)[:m],
        [X],
        normwise=False,
        accuracy=1e-9,
    )


TRIALS = {
    "Toeplitz systems": (systems, 7),
    "least squares": (least_squares, 2),
    "slogdet": (determinant, 4),
    "inertia": (inertia, 1),
    "Cholesky, Levinson": (factorizations, 3),
    "preconditioners": (preconditioners, 1),
    "pade": (pade, 2),
    "rational_eigvalsh": (eigenvalues, 1),
    "block exponential": (exponential, 2),
}
