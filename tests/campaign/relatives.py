"""Trials of block and multilevel Toeplitz matrices, and of their relatives."""

import mpmath
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from cqt import structured

from campaign.families import dtype_of, pick
from campaign.finite_solvers import definite, hermitian, sides
from campaign.judging import (
    RIGHT,
    WARNED,
    WRONG,
    Verdict,
    attempt,
    compare,
    compare_determinant,
    refusal,
)
from support import block_toeplitz, convolution_matrix, quasiseparable, random


def covariances(rng):
    """Of a moving average of several channels, which may be nearly or exactly dependent."""
    m, n, dtype = pick(rng, 2, 2, 3, 5), pick(rng, 1, 2, 7, 30, 70, 220), dtype_of(rng)
    taps = random(rng, (pick(rng, 1, 3, n), m, m), dtype)
    taps *= pick(rng, 1, 0.8) ** np.arange(len(taps))[:, None, None] * pick(
        rng, 1, 1, 1e-2
    ) ** np.arange(m)
    F = np.fft.fft(taps, 4 * n + 4, axis=0)
    c = np.fft.ifft(F.conj().swapaxes(1, 2) @ F, axis=0)[:n]
    c[0] = (c[0] + c[0].conj().T) / 2 + pick(rng, 0, 1e-6, 1, 1) * np.eye(m)
    return c if dtype is complex else c.real


def block_sides(rng):
    c = covariances(rng)
    kind, r = (
        pick(rng, "definite", "definite", "indefinite", "any", "any", "band"),
        c.conj().swapaxes(1, 2),
    )
    if kind == "indefinite":
        c[0] = r[0] = pick(rng, 0, 1) * c[0] - np.diag(np.arange(c.shape[1]))
    elif kind != "definite":
        c, r = random(rng, (2, *c.shape), dtype_of(rng)) / np.arange(1, len(c) + 1)[
            :, None, None
        ] ** pick(rng, 0, 1.5)
        c[0] = r[0] = pick(rng, 0, 1, 1) * c[0] + pick(rng, 0, 9) * np.eye(c.shape[1])
        if kind == "band":
            c[3:] = r[2:] = 0
    return c, r


def solved(rng, compute, X, b, **keywords):
    return compare(rng, compute, lambda X: np.linalg.solve(X, b), [X], normwise=True, **keywords)


def block_systems(rng):
    cr = block_sides(rng)
    T = block_toeplitz(*cr)
    b = random(rng, (len(T), pick(rng, 1, 7)), dtype_of(rng))
    compute, X = pick(
        rng,
        (lambda: structured.solve_toeplitz(cr, b), T),
        (lambda: structured.solve_toeplitz(cr, b, method="pivoted"), T),
        (lambda: structured.toeplitz_inverse(cr) @ b, T),
        (lambda: structured.toeplitz_inverse(cr).H @ b, T.conj().T),
    )
    return solved(rng, compute, X, b)


def block_determinants(rng):
    cr = block_sides(rng)
    return compare_determinant(rng, lambda: structured.slogdet_toeplitz(cr), block_toeplitz(*cr))


def block_factorizations(rng):
    c = covariances(rng)[:70]
    m = c.shape[1]

    def prediction(X):
        np.linalg.cholesky(X)
        x = np.linalg.solve(X, np.eye(len(X), m))
        return (x @ np.linalg.inv(x[:m])).reshape(-1, m, m)

    compute, reference = pick(
        rng,
        (lambda: structured.cholesky_toeplitz(c), np.linalg.cholesky),
        (lambda: structured.levinson_durbin(c)[0], prediction),
        (lambda: structured.reflection_coefficients(c)[-1:], lambda X: prediction(X)[1:][-1:]),
    )
    return compare(rng, compute, reference, [block_toeplitz(c)], normwise=True, floor=1e-3)


def long_series(rng):
    n, hurst, k = pick(rng, 5, 300, 600, 1100), rng.uniform(0.05, 0.99), np.arange(1100.0)
    noise = abs(k + 1) ** (2 * hurst) + abs(k - 1) ** (2 * hurst) - 2 * k ** (2 * hurst)
    smooth = np.exp(-((k / rng.uniform(1, 50)) ** 2)) + (k == 0) * 10 ** rng.uniform(-10, 0)
    c = pick(
        rng, noise, noise, smooth, rng.uniform(-0.999, 0.999) ** k, np.sinc(k / 3) + (k == 0) * 1e-4
    )
    c = (c * pick(rng, 1, 1, np.exp(0.7j * k)) * pick(rng, 1, 1e-30, 1e30))[:n]
    b, T, method = random(rng, n), hermitian(c), pick(rng, "superfast", "split", None)
    if not method:
        return compare_determinant(rng, lambda: structured.slogdet_toeplitz(c), T)
    # A route that is forced may refuse what only the stable ones can solve.
    posed = lambda: np.linalg.cond(T) < 1e6  # noqa: E731
    return solved(rng, lambda: structured.solve_toeplitz(c, b, method=method), T, b, posed=posed)


def newton(rng):
    c, r = pick(rng, sides, block_sides)(rng)
    T, change = block_toeplitz(c, r), 10 ** rng.uniform(-8, 0.5)
    near = T + change * np.abs(T).max() * block_toeplitz(*random(rng, (2, *c.shape))) / len(T)
    b, start = random(rng, len(T)), np.linalg.pinv(near)
    return solved(rng, lambda: structured.toeplitz_inverse((c, r), initial=start) @ b, T, b)


def grids(rng):
    grid, m = (
        pick(rng, (1,), (40,), (700,), (5, 4), (30, 24), (1, 9), (9, 8, 9)),
        pick(rng, 0, 0, 0, 2),
    )
    grid = grid if np.prod(grid) < 100 or not m else (18, 16)
    lags = np.meshgrid(
        *(np.arange(-k, k + 1) for k in (pick(rng, n - 1, n + 1, 2) for n in grid)), indexing="ij"
    )
    r = np.sqrt(sum(x * x for x in lags) + pick(rng, 0, 1) * lags[0] * lags[-1])
    kernel = pick(
        rng,
        np.exp(-r / rng.uniform(1, 30)),
        np.exp(-r * r / 8) + (r == 0) * 10 ** rng.uniform(-6, 0),
        np.exp(1j * r) / (r + 0.1),
        (r == 0) * (1 / (r + 1) ** 3.5).sum()
        - 1 / (r + 1) ** 3.5 * (1 + pick(rng, 0, 0.5) * np.sign(lags[0])),
        random(rng, r.shape) / (1 + r) ** 2 + (r == 0) * pick(rng, 0, 6),
    )
    if m:
        kernel = kernel[..., None, None] * pick(
            rng, np.array([[2, 1], [1, 3]]), random(rng, (2, 2))
        )
    T, X = (
        structured.MultilevelToeplitz(kernel, grid, blocks=bool(m)),
        convolution_matrix(kernel, grid),
    )
    n, b = len(X), random(rng, len(X), dtype_of(rng))
    if rng.random() < 0.2:
        damp = np.abs(X).sum(axis=1).max() * 10 ** rng.uniform(-2, 0) + 1e-3
        reference = lambda X: np.linalg.solve(X.conj().T @ X + damp**2 * np.eye(n), X.conj().T @ b)  # noqa: E731
        return compare(
            rng, lambda: T.lstsq(b, damp=damp), reference, [X], normwise=True, accuracy=1e-8
        )
    band = scipy.sparse.diags_array(
        [-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n + 1, n + 1)
    ).tocsr()[:n, :n]
    plus = pick(rng, None, None, 0.1, rng.random(n), np.where(rng.random(n) < 0.2, 1e6, 0.01), band)
    X = X + (band.toarray() if plus is band else np.eye(n) * (0 if plus is None else plus))
    # An iteration promises a residual, so the error may be that times the condition number.
    accuracy = 1e-11 + 1e-13 * np.linalg.cond(X, 1).real
    return solved(
        rng, lambda: T.solve(b, plus=plus, rtol=1e-13), X, b, accuracy=min(accuracy, 1e-3)
    )


def band_preconditioners(rng):
    """The spectrum must be tight for a symbol with zeros of any even order."""
    z, n = np.exp(2j * np.pi * np.arange(8192) / 8192), pick(rng, 30, 100, 200)
    f = np.exp(rng.uniform(-1, 1) * z.real) + rng.random() * np.angle(z) ** 2
    for point in pick(
        rng, [0], [0, 0], [np.pi, np.pi], [0, np.pi], [x := rng.uniform(1, 2), -x], [x, x]
    ):
        f = f * abs(z - np.exp(1j * point)) ** 2
    c = np.real_if_close(np.fft.ifft(f)[:n])
    product, error, _ = attempt(lambda: structured.band_preconditioner(c) @ hermitian(c))
    if error:
        return refusal(error, True)
    values = np.linalg.eigvals(product).real
    return Verdict(
        RIGHT if 0 < values.max() < 3 * values.min() else WRONG, f"{values.min()} {values.max()}"
    )


def nodes(rng):
    n, rank, dtype = pick(rng, 1, 2, 6, 20, 70, 150), pick(rng, 1, 2, 3), dtype_of(rng)
    G, H, b = *random(rng, (2, n, rank), dtype), random(rng, n, dtype_of(rng))
    k = rng.permutation(n) + rng.uniform(-0.3, 0.3, n)
    if rng.random() < 0.5:
        x, y = pick(
            rng,
            (k, np.arange(n) + 0.5),
            random(rng, (2, n), dtype),
            (k // 2, np.arange(n) // 2 + 0.5),
            (k + 1, -1.0 - np.arange(n)),
        )
        X = G @ H.T / (x[:, None] - y)
    else:
        x, y = (
            pick(
                rng, np.exp(2j * np.pi * k / n), np.cos(np.pi * (k + 0.5) / n), np.linspace(0, 1, n)
            ),
            None,
        )
        if rng.random() < 0.5:
            G, H = np.ones((n, 1)), np.eye(n, 1)
        lower = (scipy.linalg.toeplitz(h, 0 * h) for h in H.T)
        X = sum(
            g[:, None] * np.vander(x, increasing=True) @ L.T
            for g, L in zip(G.T, lower, strict=True)
        )
    return solved(rng, lambda: structured.solve_displacement(G, H, b, nodes=(x, y)), X, b)


def pick_matrices(rng):
    n = pick(rng, 1, 3, 8, 40)
    f = pick(
        rng,
        rng.uniform(-1, 1, n),
        (1 - 10 ** rng.uniform(-4, -0.5, n)) * np.exp(7j * rng.random(n)),
    )
    u, size = random(rng, n, dtype_of(rng)), pick(rng, 0, 0.5, 0.999, 1.2)
    G = np.column_stack(
        [u, u * size * f * (f - 0.3) / (1 - 0.3 * f), pick(rng, 0, 1) * random(rng, n)]
    )
    X = G * [1, -1, 1] @ G.conj().T / (1 - np.outer(f, f.conj()))

    def compute():
        L = structured.cholesky_displacement(G, [1, -1, 1], nodes=f)
        return np.tril(L) @ L.conj().T

    product, error, _ = attempt(compute)
    if error:
        values = np.linalg.eigvalsh(X)
        return refusal(error, values[0] > 1e-10 * values[-1])
    miss = np.abs(product - X).max() / np.abs(X).max()
    return Verdict(RIGHT if miss < 1e-10 else WRONG, f"error {miss:.1e}")


def polynomials(rng):
    """Against mpmath, where the error may be what a rounding of each coefficient explains."""
    d, dtype = pick(rng, 1, 2, 5, 12, 25), dtype_of(rng)
    c = pick(
        rng,
        random(rng, d + 1, dtype),
        random(rng, d + 1, dtype) * np.exp(8 * random(rng, d + 1)),
        np.poly(random(rng, d, dtype))[::-1],
        np.poly(np.arange(1.0, min(d, 14) + 1))[::-1],
        np.append(np.eye(1, d)[0], 10 ** rng.uniform(-50, 50)),
    )
    z, error, _ = attempt(lambda: structured.polyeig(c))
    if error:
        return refusal(error, True)
    mp = mpmath.mp.clone()
    mp.dps, terms = 40, np.array([mp.mpc(x) for x in c[::-1].tolist()])
    exact = []
    for x in z.tolist():
        for _ in range(8):
            value, slope = np.polyval(terms, x), np.polyval(np.polyder(terms), x)
            x = x - value / slope
        rounding = np.polyval(np.abs(terms), abs(x)) / abs(slope) * 1e-16
        exact.append((complex(x), float(rounding)))
    x, rounding = np.transpose(exact)
    is_distinct = np.sum(np.abs(x[:, None] - x) < 1e-14 * np.abs(x)) == len(c) - 1
    miss = (np.abs(z - x) / (rounding.real + 1e-16 * np.abs(x))).max()
    return Verdict(RIGHT if is_distinct and miss < 100 else WRONG, f"{miss:.0f} roundings")


def matrix_polynomials(rng):
    """A triangular one with known roots, some zero, infinite or double, in mixed bases."""
    m, d, dtype = pick(rng, 1, 2, 4), pick(rng, 1, 2, 3, 5), dtype_of(rng)
    known = random(rng, (m, d), dtype) * 10 ** (pick(rng, 0, 2) * rng.uniform(-1, 1, d))
    for value in (known[0, 0], 0, 0, np.inf, np.inf):
        if rng.random() < 0.3:
            known[rng.integers(m), rng.integers(d)] = value
    P = np.zeros((d + 1, m, m), dtype)
    for k, row in enumerate(known):
        c = np.atleast_1d(np.poly(row[np.isfinite(row)]))[::-1]
        P[: len(c), k, k] = c
    P += (
        np.triu(random(rng, P.shape), 1)
        * np.abs(P).max(axis=(1, 2), keepdims=True)
        * pick(rng, 0, 0.3)
    )
    left, right = (pick(rng, np.eye(m), np.linalg.qr(random(rng, (m, m)))[0]) for _ in range(2))
    P = left @ P @ right
    z, error, _ = attempt(lambda: structured.polyeig(P))
    if error:
        return refusal(error, True)
    angles = [
        np.arctan(np.abs(x)) * np.exp(1j * np.angle(x) * (np.abs(x) < 1e9))
        for x in (z, known.ravel())
    ]
    distances = np.abs(angles[0][:, None] - angles[1])
    miss = distances[scipy.optimize.linear_sum_assignment(distances)].max()
    finite = z[np.isfinite(z)]
    sizes = np.polynomial.polynomial.polyval(np.abs(finite), np.linalg.norm(P, 2, axis=(1, 2)))
    values = np.moveaxis(np.polynomial.polynomial.polyval(finite, P), -1, 0)
    is_stable = (np.linalg.svd(values, compute_uv=False)[:, -1] <= 1e-12 * sizes).all()
    is_right = is_stable and miss < 1e-3 and len(finite) == np.isfinite(known).sum()
    return Verdict(RIGHT if is_right else WRONG, f"error {miss:.1e}, {len(finite)} finite")


def generators(rng, n):
    r, dtype = pick(rng, 0, 1, 2, 4), dtype_of(rng)
    a = pick(
        rng,
        random(rng, (n, r, r), dtype) / (r + 1),
        np.eye(r) * rng.uniform(0.9, 1, (n, r, 1)),
        np.tile(np.eye(r, k=1), (n, 1, 1)),
    )
    return random(rng, (n, r), dtype), a, random(rng, (n, r), dtype)


def quasiseparables(rng):
    n = pick(rng, 1, 2, 5, 17, 60)
    parts, other = (
        [
            random(rng, n) * pick(rng, 0, 1, 1) + pick(rng, 0, 8),
            generators(rng, n),
            generators(rng, n),
        ]
        for _ in range(2)
    )
    X, Y, b = quasiseparable(*parts), quasiseparable(*other), random(rng, n, dtype_of(rng))
    # The scale of the state is arbitrary, as in exp(-s) exp(t).
    (p, a, q), scales = parts[1], np.exp(pick(rng, 0, 3) * np.arange(n + 1))[:, None]
    parts[1] = p / scales[:-1], a * (scales[1:] / scales[:-1])[:, None], q * scales[1:]
    A, B = structured.Quasiseparable(*parts), structured.Quasiseparable(*other)
    if rng.random() < 0.2:
        return compare_determinant(rng, A.slogdet, X, posed=lambda: np.linalg.cond(X) < 1e12)
    shift = structured.Quasiseparable(np.ones(n), None, None)
    compute, reference = pick(
        rng,
        (lambda: A.solve(b), lambda X: np.linalg.solve(X, b)),
        (lambda: A.inv().toarray(), np.linalg.inv),
        (lambda: (A @ B.T - 2 * B).toarray(), lambda X: X @ Y.T - 2 * Y),
        (
            lambda: (A @ A.T.conj() + shift).cholesky().toarray(),
            lambda X: np.linalg.cholesky(X @ X.conj().T + np.eye(n)),
        ),
        (lambda: structured.Quasiseparable.from_array(X).solve(b), lambda X: np.linalg.solve(X, b)),
    )
    return compare(rng, compute, reference, [X], normwise=True)


def butterflies(rng):
    c = pick(rng, definite(rng).real, sides(rng)[0][:30])
    T = scipy.linalg.toeplitz(c, c)
    factors, error, warned = attempt(lambda: structured.zw_toeplitz(c))
    if error:
        central = (T[k : len(T) - k, k : len(T) - k] for k in range((len(T) + 1) // 2))
        return refusal(
            error, min(scipy.linalg.svdvals(X)[-1] for X in central) > 1e-4 * np.abs(T).max()
        )
    (Z, X), depth = factors, np.abs(2 * np.arange(len(c)) - len(c) + 1)
    has_shapes = not (
        np.abs(Z - np.eye(len(c)))[depth[:, None] <= depth].max() > 1e-14
        or X[depth[:, None] != depth].any()
    )
    miss = np.abs(Z @ X @ Z.T - T).max() / np.abs(T).max()
    return Verdict(
        WARNED if warned else RIGHT if has_shapes and miss < 1e-9 else WRONG, f"error {miss:.1e}"
    )


TRIALS = {
    "block systems": (block_systems, 4),
    "block determinants": (block_determinants, 2),
    "block Cholesky, Whittle": (block_factorizations, 2),
    "superfast, split": (long_series, 2),
    "Newton's inversion": (newton, 1),
    "grids": (grids, 2),
    "band preconditioner": (band_preconditioners, 1),
    "Cauchy, Vandermonde": (nodes, 3),
    "Pick": (pick_matrices, 2),
    "polyeig": (polynomials, 2),
    "polyeig, matrices": (matrix_polynomials, 2),
    "quasiseparable": (quasiseparables, 4),
    "ZW": (butterflies, 1),
}
